"""Designs for setpoints that move and actuators that saturate, judged by running their integers."""

import tomllib
from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import expm
from support import ROOT, example

from qsdgen import design_controller, load_spec
from qsdgen.analysis import clamped
from qsdgen.analysis.response import Response
from qsdgen.common import silent
from qsdgen.design import goals
from qsdgen.design.layout import Layout
from qsdgen.errors import InfeasibleError
from qsdgen.fixedpoint.interpreter import Interpreter
from qsdgen.kernel.program import ACTUATOR_SATURATED
from qsdgen.model.loop import Loop
from qsdgen.pipeline import candidates, certify_spec

LAG = {
    "name": "lag",
    "period": 0.1,
    "plant": {"A": [[-0.5]], "B": [[0.5]]},
    "sensor": {"range": 4.0, "bits": 12},
    "actuator": {"limit": 2.0, "bits": 10},
    "tracking": {"sensors": [0], "range": 1.0},
}


def moving(name, **tables):
    spec = tomllib.loads((ROOT / "examples" / "moves" / f"{name}.toml").read_text(encoding="utf-8"))
    return spec | {key: spec.get(key, {}) | value for key, value in tables.items()}


def run(certified, setpoints):
    """The first sensor's true value about the operating point at each step, and every status bit seen."""
    spec, stepper, n = certified.spec, Interpreter(certified.program), certified.spec.n
    rates = np.pad(np.hstack([spec.A, spec.B]), ((0, spec.m), (0, 0)))
    before, after = expm(rates * spec.delay), expm(rates * (spec.period - spec.delay))
    state, values, seen = np.zeros(n + spec.m), [], 0
    for setpoint in setpoints:
        values.append(spec.C[0] @ state[:n])
        stepper.set_reference([round(setpoint / spec.sensor.step[0]) + int(spec.sensor.origin[0])])
        counts = np.round(spec.C @ state[:n] / spec.sensor.step).astype(int)
        commands, status = stepper.step((counts + spec.sensor.origin).tolist())
        state = before @ state
        state[n:] = (commands - spec.actuator.origin) * spec.actuator.step
        state, seen = after @ state, seen | status
    return np.array(values), seen


def step(certified, size, seconds):
    """The time to stay within 2%, the overshoot and the status bits."""
    values, seen = run(certified, [size] * round(seconds / certified.spec.period))
    late = np.flatnonzero(np.abs(values / size - 1) > 0.02)
    return (late[-1] + 1) * certified.spec.period, (values / size).max() - 1, seen


@pytest.fixture(scope="module")
def slider():
    return certify_spec(load_spec(moving("slider"))).certified


def test_a_heater_with_no_goals_makes_its_full_step_soon_and_says_what_slows_it():
    record = certify_spec(load_spec(moving("heater")))
    arrival, overshoot, seen = step(record.certified, 20.0, 400)
    assert arrival <= 150
    assert overshoot < 0.05
    assert not seen
    assert np.all(record.certified.claim.start > record.certified.claim.bound)
    assert any("the largest setpoint step takes" in notice for notice in record.design.notices)


@pytest.mark.parametrize("size", [0.5, -0.1, 0.02])
def test_a_slider_arrives_soon_and_within_its_overshoot(slider, size):
    arrival, overshoot, seen = step(slider, size, 4)
    assert arrival <= 1.2
    assert overshoot <= 0.02
    assert not seen


def test_a_slider_saturates_under_no_jumps(slider):
    random = np.random.default_rng(0)
    jumps = np.repeat(random.choice([-0.5, 0.5], 100), random.integers(1, 60, 100))
    assert not run(slider, jumps)[1]


def test_a_slider_follows_a_path_about_as_closely_as_claimed(slider):
    path = 0.2 * np.abs(np.arange(0, 20, 0.01) % 4 - 2) - 0.4
    worst = np.abs(run(slider, path)[0] - path)[round(slider.claim.settle_time / 0.01) :].max()
    assert worst <= slider.claim.following_error[0] <= 3 * worst


def test_a_rate_that_the_actuator_cannot_give_is_refused():
    with pytest.raises(InfeasibleError, match=r"lower tracking\.rate"):
        design_controller(LAG | {"tracking": LAG["tracking"] | {"rate": 5.0}}, method="lqr")


def test_a_hotend_heats_at_full_power_and_clamps_nothing_else():
    certified = certify_spec(load_spec(moving("hotend"))).certified
    arrival, overshoot, seen = step(certified, 180.0, 400)
    assert arrival <= 115
    assert overshoot <= 0.02
    assert seen == ACTUATOR_SATURATED


def test_a_start_box_that_saturation_loses_is_refused_with_what_recovers():
    K = design_controller(example("cart_pendulum"), method="lqr").K
    spec = example(
        "cart_pendulum", design={"K": K}, goal__saturation="allow", goal__start=[0.9, 2.7, 0.45, 5.4]
    )
    with pytest.raises(InfeasibleError, match=r"In simulation it recovers from 0\.\d+ of that box"):
        certify_spec(load_spec(spec))


def test_a_setpoint_that_full_power_cannot_hold_is_refused():
    spec = LAG | {"goal": {"saturation": "allow"}, "tracking": {"sensors": [0], "range": 2.5}}
    with pytest.raises(InfeasibleError, match=r"actuator u0 may saturate.*tracking\.range"):
        certify_spec(load_spec(spec, method="lqr"))


def test_a_tuned_pid_meets_an_overshoot_goal():
    spec = LAG | {"goal": {"overshoot": 0.02, "saturation": "allow", "decay": 0.4}}
    assert step(certify_spec(load_spec(spec, method="pid")).certified, 1.0, 40)[1] <= 0.02


def test_a_given_controller_that_overshoots_is_kept_with_a_notice():
    record = certify_spec(
        load_spec(LAG | {"controller": {"kp": 0.3, "ki": 0.6}, "goal": {"overshoot": 0.02}})
    )
    (notice,) = (each for each in record.design.notices if "goal.overshoot" in each)
    told = float(notice.rstrip(".").split()[-1])
    assert told == pytest.approx(step(record.certified, 1.0, 60)[1], abs=0.005)


def test_the_runs_with_limits_match_the_integers():
    spec = load_spec(LAG | {"goal": {"saturation": "allow", "decay": 3.0}}, method="lqr", rounding="nearest")
    (found,) = candidates(spec, silent)
    arrival = clamped.step_figures([Loop(found.plant, found.controller)], [found.controller.weights])[1][0]
    assert arrival == pytest.approx(step(certify_spec(spec).certified, 1.0, 20)[0], abs=0.11)


@pytest.mark.parametrize(
    "tables",
    [{"goal": {"saturation": "allow"}}, {"timing": {"delay": 0.03, "sample_jitter": 0.02}}],
    ids=["saturation", "sample_jitter"],
)
def test_the_gradient_of_the_peaks_holds_with_these_keys(tables):
    plant, gains, _ = goals.settle_goals(load_spec(LAG | tables))
    layout = Layout(plant)
    loop = Loop(plant, replace(layout.controller, linear_move=0.3))
    weights, direction = (
        layout.with_ramp(layout.weights(gains), 0.25),
        np.zeros(layout.controller.weights.shape),
    )
    direction[layout.free[0]] = np.random.default_rng(0).normal(size=weights[layout.free[0]].shape)

    def response(weights):
        return Response(loop, loop.close(weights), loop.guarded, 64)

    here = response(weights)
    by_rows = here.pull_back(0 * here.ripple, np.ones(len(here.peak)))
    slope = (loop.pull_back(weights, here.rows, by_rows) * direction).sum()
    ahead, behind = (response(weights + size * direction).peak.sum() for size in (1e-7, -1e-7))
    assert slope == pytest.approx((ahead - behind) / 2e-7, rel=1e-3)


def test_a_nonlinear_plant_keeps_its_ramp_and_says_how_to_get_a_limiter():
    plant = {"states": ["x"], "inputs": ["u"], "equations": "x' = 0.5*(u - x - 0.1*x^3)"}
    (found,) = candidates(load_spec(LAG | {"plant": plant}, method="lqr"), silent)
    assert "ramp_pole" in found.design.controller
    assert any('tracking.changes = "any"' in notice for notice in found.design.notices)
