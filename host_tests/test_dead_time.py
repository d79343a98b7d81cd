"""Long dead times: the analysis that does without their states, and the predictor."""

import numpy as np
import pytest

from qsdgen import InfeasibleError, InputError, design_controller, load_spec
from qsdgen.common import silent
from qsdgen.design.methods import candidates
from qsdgen.fixedpoint.interpreter import Interpreter
from qsdgen.fixedpoint.quantize import quantize
from qsdgen.model.delay import DelayedSystem, DelayedTrajectory


def spelt_out(A, lags):
    """The same system with a state for every word of every chain. Its first states are those of A."""
    dense, free = np.zeros((lags.sum(), lags.sum())), len(A)
    for row, lag in enumerate(lags):
        chain = [*range(free, free + lag - 1), row]
        dense[chain[0], : len(A)] = A[row]
        dense[chain[1:], chain[:-1]] = 1
        free += lag - 1
    return dense


def random_system(seed):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(5, 5)) * rng.uniform(0.1, 0.45)
    if seed % 2:  # a slow mode, which the model of first-order lags must carry
        A[0] *= 1e-3
        A[0, 0] = 0.998
    return A, np.array([1, 1, 1, rng.integers(2, 40), rng.integers(1, 20)])


@pytest.mark.parametrize("seed", range(10))
def test_the_analysis_is_that_of_the_whole_chain(seed):
    A, lags = random_system(seed)
    dense, system = spelt_out(A, lags), DelayedSystem(A, lags)
    decay = -np.log(np.abs(np.linalg.eigvals(dense)).max())
    assert system.decay == pytest.approx(decay, rel=3e-3)
    z, ends = np.exp(1j * np.array([0.0, 0.01, 0.7, 3.0])), np.eye(len(dense), 3)
    wanted = ends.T @ np.linalg.solve(z[:, None, None] * np.eye(len(dense)) - dense, ends[None])
    np.testing.assert_allclose(system.transfer(z, np.eye(3, 5), np.eye(5, 3)[:, None, :]), wanted, atol=1e-8)
    if decay > 0:
        path, state, sums = DelayedTrajectory(A, lags, A, 5), dense[:, :5], 0
        for _ in range(int(14 / decay) + 100):
            sums, state = sums + np.abs(state[:5]), dense @ state
        np.testing.assert_allclose(np.abs(path.states) @ path.weights, sums, rtol=0.03, atol=1e-3)


def first_order(pole, delay, **tables):
    return {
        "name": "late",
        "period": 1.0,
        "plant": {"A": [[pole]], "B": [[0.02]]},
        "sensor": {"range": 10.0, "bits": 12},
        "actuator": {"limit": 10.0, "bits": 10, "rounding": "nearest"},
        "timing": {"delay": delay},
        "tracking": {"sensors": [0], "range": 2.0},
    } | tables


def realised(spec):
    with np.errstate(all="ignore"):
        found = candidates(load_spec(spec), silent)[0]
        return found.design.spec, quantize(found.plant, found.controller)[0]


def step_response(spec, program, steps, load=0.0):
    """The integer program against the plant, as a share of the largest setpoint."""
    pole, gain = spec.A[0, 0], spec.B[0, 0] * spec.actuator.step[0]
    kept, gain = np.exp(pole), gain * (np.expm1(pole) / pole if pole else 1)
    stepper, commands, states = Interpreter(program), [0] * int(spec.delay), [0.0]
    stepper.set_reference(spec.setpoint_high.tolist())
    for k in range(steps):
        (command,), status = stepper.step([round(states[-1] / spec.sensor.step[0])])
        assert status == 0
        commands.append(command)
        states.append(kept * states[-1] + gain * (commands[k] + load))
    return np.array(states) / (spec.setpoint_high[0] * spec.sensor.step[0])


def test_a_stable_plant_settles_soon_after_its_dead_time_at_a_fixed_cost():
    spec, program = realised(first_order(-0.02, 200.0))
    response = step_response(spec, program, 2500)
    assert response.max() < 1.02
    assert np.abs(response[400:] - 1).max() < 0.02
    assert np.abs(step_response(spec, program, 2500, load=50.0)[1500:] - 1).max() < 0.01
    assert design_controller(first_order(-0.02, 200.0)).margins.delay > 200 / 3
    shorter = realised(first_order(-0.02, 25.0))[1]
    assert sum(len(row.terms) for row in program.rows) <= sum(len(row.terms) for row in shorter.rows)
    read = {operand for row in program.rows for operand, _ in row.terms}
    assert len(read & set(range(program.first_memory, program.first_row))) <= 4 < 200 < len(program.memory)


@pytest.mark.parametrize("delay", [25.0, 60.0, 200.0])
def test_a_steady_command_adds_nothing_to_the_integral(delay):
    program = realised(first_order(-0.02, delay))[1]
    (summed,) = (row for row in program.rows if row.signal.name == "summed0")
    taps = [k for operand, k in summed.terms if program.signals[operand].name.startswith(("command", "held"))]
    assert len(taps) == 2
    assert sum(taps) == 0


def test_an_integrating_plant_is_held_by_a_leaking_predictor():
    response = step_response(*realised(first_order(0.0, 40.0)), 1500, load=5.0)
    assert np.abs(response[800:] - 1).max() < 0.02


def test_a_decay_past_the_plants_own_is_met_or_refused_with_one_that_is():
    design = design_controller(first_order(-0.005, 40.0, goal={"decay": 0.015}))
    assert design.margins.decay >= 0.015
    assert design.margins.peak_sensitivity <= 2
    with pytest.raises(InfeasibleError, match=r"behind timing\.delay = 40 s\. Lower it to") as refusal:
        design_controller(first_order(-0.04, 40.0, goal={"decay": 1.0}))
    advised = float(str(refusal.value).split("Lower it to ")[1].split(",")[0])
    assert design_controller(first_order(-0.04, 40.0, goal={"decay": advised})).margins.decay >= advised


def test_a_given_controller_keeps_no_chain_and_has_the_margins_of_its_loop():
    pi = {"kp": 0.125, "ki": 0.0025}
    assert len(realised(first_order(-0.02, 200.0, controller=pi))[1].memory) == 1
    # The PI cancels the lag, which leaves exp(-200.5 s) / (400 s).
    margins = design_controller(first_order(-0.02, 200.0, controller=pi)).margins
    assert margins.gain_up == pytest.approx(np.pi / 2 * 400 / 200.5, rel=3e-3)
    assert margins.phase == pytest.approx(90 - np.degrees(200.5 / 400), rel=3e-3)
    with pytest.raises(InfeasibleError, match="unstable"):
        design_controller(first_order(-0.02, 200.0, controller={"kp": 0.4, "ki": 0.008}))


def test_a_given_gain_has_no_columns_for_the_chain():
    assert design_controller(first_order(-0.02, 50.0, design={"K": [[-0.5, -0.01]]})).margins.decay > 0
    with pytest.raises(InputError, match="has 3 columns, but needs 2"):
        design_controller(first_order(-0.02, 50.0, design={"K": [[-0.5, 0.0, -0.01]]}))
