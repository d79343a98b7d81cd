"""`[controller]`: the C is the user's controller, and the claim is about its loop."""

import json

import numpy as np
import pytest
from given_controllers import PERIOD, random_controller, readings, weak_plant_spec
from scipy import signal
from support import example, require

from qsdgen import InfeasibleError, MissingToolError, design_controller, load_spec
from qsdgen.codegen.source import render_source
from qsdgen.fixedpoint.interpreter import Interpreter
from qsdgen.harness.compiled import CompiledController
from qsdgen.pipeline import certify_spec
from qsdgen.targets.cost import measure_target

ROUNDINGS = ("nearest", "toward-zero", "shaped")
CURRENT_LOOP = {
    "name": "current_pi",
    "period": 0.000125,
    "plant": {"A": [[-2437.5]], "B": [[62500.0]]},
    "sensor": {"range": 80.0, "bits": 12, "noise": 0.1},
    "actuator": {"limit": 13.8, "step": 0.0079, "rounding": "nearest"},
    "timing": {"delay": 0.000125},
    "tracking": {"sensors": [0], "range": 40.0},
    "controller": {"kp": 0.016, "ki": 39.0},
}


def certify(spec):
    return certify_spec(load_spec(spec))


def tracking_spec(table, channels=1, **more):
    spec = weak_plant_spec(table, channels, channels, **more)
    spec["plant"]["B"] = 0.5 * np.eye(channels)
    return spec | {"tracking": {"sensors": list(range(channels)), "range": 0.5}}


def assert_follows(certified, stepper, system, errors):
    """The commands for these errors, in counts, are the filter's to within a count and a half."""
    spec = certified.spec
    commands, statuses = zip(*(stepper.step(row) for row in (-errors).tolist()), strict=True)
    wanted = signal.dlsim((*system, PERIOD), errors * spec.sensor.step)[1] / spec.actuator.step
    assert np.abs(wanted).max() > 20
    assert not any(statuses)
    assert np.abs(commands - wanted).max() <= 1.5


@pytest.mark.parametrize("seed", range(12))
def test_in_open_loop_the_c_is_scipys_filter(seed):
    rng = np.random.default_rng(seed)
    table, system = random_controller(rng)
    actuators, sensors = system[3].shape
    certified = certify(weak_plant_spec(table, sensors, actuators, ROUNDINGS[seed % 3])).certified
    compiled = CompiledController(certified, render_source(certified))
    assert_follows(certified, compiled, system, readings(rng, sensors))


def tustin(*system):
    return signal.cont2discrete(signal.tf2ss(*system) if len(system) == 2 else system, PERIOD, "bilinear")[:4]


MIXED = tuple(
    map(
        np.array,
        ([[0, 0, 1.0], [0, 0, 0], [0, 0, -30]], [[3, 1.0], [-1, 4], [2, 5]], [[1, 0, 2.0], [0, 1, 1]]),
    )
)
WITH_SUMS = {
    "pid": ({"kp": 2.0, "ki": 9.0, "kd": 0.02, "tf": 0.03}, tustin([0.08, 2.27, 9.0], [0.03, 1, 0])),
    "velocity form": (
        {"num": [2.6, -3.0, 0.5], "den": [1, -1, 0], "discrete": True},
        signal.tf2ss([2.6, -3.0, 0.5], [1, -1, 0]),
    ),
    "double integrator": ({"num": [2.0, 9, 2], "den": [1, 0, 0]}, tustin([2.0, 9, 2], [1, 0, 0])),
    "resonant": (
        {"num": [2.0, 12, 220, 400], "den": [1, 0, 100, 0]},
        tustin([2.0, 12, 220, 400], [1, 0, 100, 0]),
    ),
    "matrices": (dict(zip("ABCD", (*MIXED, np.eye(2)), strict=True)), tustin(*MIXED, np.eye(2))),
}


@pytest.mark.parametrize("name", WITH_SUMS)
def test_integrators_are_exact_and_do_not_wind_up(name):
    table, system = WITH_SUMS[name]
    channels = len(system[3])
    record = certify(tracking_spec(table, channels))
    certified, program = record.certified, record.certified.program
    errors = readings(np.random.default_rng(1), channels) // 8
    assert_follows(certified, Interpreter(program), system, errors)
    sums = [program.updates[k] for k, word in enumerate(program.memory) if word.name.startswith("integral")]
    assert len(sums) == record.design.controller["sections"].count("integrator") >= channels
    assert all(program.rows[number - program.first_row].shift == 0 for number in sums)

    stuck = Interpreter(program)
    for _ in range(3000):
        commands, status = stuck.step([-1000] * channels)
    assert status == 2
    assert commands[0] == program.actuators[0].high
    assert min(stuck.step([100] * channels)[0][0] for _ in range(10)) < commands[0]


@pytest.mark.parametrize(
    ("den", "integrators", "told"),
    [
        ([1.0, -0.9868784, -0.01307857, -4.304251e-05], 1, "misses z = 1 by 1.2e-08; taken as an exact"),
        ([1.0, -1.60653, 0.606531], 1, "taken as an exact integrator"),
        ([1.0, -1.607, 0.6065], 1, "taken as an exact integrator"),
        ([1.0, -1.9, 0.9], 1, None),
        ([1.0, -1.499, 0.4995], 0, "kept as written"),
        ([1.0, -1.98, 0.9801], 0, None),
        ([1.0, -0.9999], 0, None),
    ],
)
def test_a_pole_that_lost_its_last_digits_is_an_integrator(den, integrators, told):
    gain = 0.02 * abs(np.polyval(np.polyder(den), 1)) if integrators else np.sum(den)
    design = design_controller(tracking_spec({"num": [gain], "den": den, "discrete": True}))
    assert design.controller["sections"].count("integrator") == integrators
    about_poles = [notice for notice in design.notices if "z = 1" in notice]
    assert [told in notice for notice in about_poles] == [True] * bool(told)


def test_without_integral_action_the_bound_includes_the_offset():
    record = certify(tracking_spec({"kp": 20.0}))
    spec = record.certified.spec
    offset = spec.setpoint_high[0] * spec.sensor.step[0] / (1 + 20.0 * 0.05)
    assert offset < record.certified.claim.bound[0] < 1.03 * offset
    assert any("offset" in notice for notice in record.design.notices)


def test_an_unstable_loop_and_a_wrong_sign_are_told_apart():
    with pytest.raises(InfeasibleError, match=r"unstable.*With the other sign it is stable"):
        certify(CURRENT_LOOP | {"controller": {"kp": -0.016, "ki": -39.0}})
    with pytest.raises(InfeasibleError, match="unstable") as refusal:
        certify(CURRENT_LOOP | {"controller": {"kp": 0.5, "ki": 39.0}})
    assert "other sign" not in str(refusal.value)


def test_a_missed_goal_is_told_and_the_controller_is_kept():
    design = design_controller(CURRENT_LOOP | {"goal": {"decay": 5000.0}})
    assert (design.K, design.P, design.controller["kp"]) == (None, None, 0.016)
    assert any("goal.decay is 5000/s, but this loop decays at" in notice for notice in design.notices)


def test_the_gains_that_are_reported_are_the_controller():
    table, system = WITH_SUMS["matrices"]
    gains = json.loads(json.dumps(design_controller(tracking_spec(table, 2)).controller))
    errors = np.random.default_rng(0).normal(size=(50, 2))
    reported = signal.dlsim((*(np.array(gains[key]) for key in "ABCD"), PERIOD), errors)[1]
    np.testing.assert_allclose(reported, signal.dlsim((*system, PERIOD), errors)[1], atol=1e-9)


@pytest.mark.parametrize(("target", "most"), [("cortex-m4", 45), ("cortex-m0", 90)])
def test_a_pi_is_cheap(target, most):
    certified = certify(CURRENT_LOOP).certified
    try:
        cost = measure_target(certified, render_source(certified), target)
    except MissingToolError as error:
        require(False, str(error))
    assert cost.instructions <= most


def test_what_is_built_around_a_given_gain_is_told():
    chosen = design_controller(example("servo_tracking"), method="lqr")
    design = design_controller(example("servo_tracking", design={"K": chosen.K}))
    (notice,) = (notice for notice in design.notices if "[controller]" in notice)
    assert "Kalman filter" in notice
    assert "feed-forward" in notice
    plain = design_controller(example("oscillator", design={"method": "given", "K": [[0.3, -1.1]]}))
    assert not any("[controller]" in notice for notice in plain.notices)


def test_the_reported_gains_of_a_state_feedback_give_its_commands():
    record = certify_spec(load_spec(example("servo_tracking"), method="lqr", rounding="nearest"))
    spec, gains = record.certified.spec, {k: np.array(v) for k, v in record.design.controller.items()}
    stepper, setpoint = Interpreter(record.certified.program), 60 * spec.sensor.step[:1]
    stepper.set_reference([60])
    estimate, held, integral = np.zeros(spec.n), np.zeros(gains["held_gain"].shape[1]), 0
    target, lag, slew = np.zeros(1), np.zeros(1), gains["slew_rate"] * spec.period
    for counts in np.random.default_rng(0).integers(-1, 2, (12, spec.p)):
        reading = counts * spec.sensor.step
        step = np.clip(setpoint - target, -slew, slew)
        target, lag = target + step, gains["smoothing_pole"] @ (lag + step)
        innovation = reading - spec.C @ estimate
        demand = gains["state_gain"] @ estimate + gains["held_gain"] @ held + gains["feedforward"] @ target
        demand += gains["lag_gain"] @ lag + gains["step_gain"] @ step
        demand += gains["innovation_gain"] @ innovation + gains["integral_gain"][:, 0] * integral
        command = np.array(stepper.step(counts.tolist())[0]) * spec.actuator.step
        assert command == pytest.approx(demand, abs=0.6 * spec.actuator.step[0])
        applied = np.concatenate([command, held])
        estimate = gains["observer_A"] @ estimate + gains["observer_gain"] @ innovation
        estimate += gains["observer_B"] @ applied[: gains["observer_B"].shape[1]]
        held, integral = applied[: len(held)], integral + spec.period * (reading[:1] - target)


def test_a_sum_that_outgrows_32_bits_is_rounded_and_still_follows():
    table, system = WITH_SUMS["pid"]
    certified = certify(tracking_spec(table) | {"sensor": {"range": 10.0, "bits": 30}}).certified
    assert certified.claim.bound[0] < 0.002
    errors = readings(np.random.default_rng(1), 1) * 2**15
    assert_follows(certified, Interpreter(certified.program), system, errors)
