"""The hunt reaches worst cases that are known in closed form, and catches planted faults."""

import json
from dataclasses import replace

import numpy as np
import pytest
from programs import oscillator
from rigs import STEP, claiming, integrator, rig, tracker, wrapped

from qsdgen.codegen.source import render_source
from qsdgen.harness import hunt as hunt_module
from qsdgen.harness.hunt import Hunt, hunt
from qsdgen.harness.simulation import simulate


@pytest.fixture(autouse=True)
def _short_hunts(monkeypatch):
    """With a tenth of the budget, aim rather than luck must find each case."""
    budget = hunt_module.work_budget
    monkeypatch.setattr(hunt_module, "work_budget", lambda spec: budget(spec) / 10)


def hunted(certified):
    return hunt(certified, render_source(certified))


def test_a_true_claim_survives_and_the_result_repeats():
    found = hunted(oscillator())
    assert found.faults == ()
    assert found.runs > 50
    assert found.bound_over_worst == pytest.approx(oscillator().claim.bound.max() / found.worst.max())
    assert 1 < found.bound_over_worst < 2.5
    data = json.loads(json.dumps(found.to_dict(), allow_nan=False))
    assert Hunt.from_dict(data).to_dict() == data == hunted(oscillator()).to_dict()


def _with_row(certified, **changes):
    rows = (replace(certified.program.rows[0], **changes),)
    return replace(certified, program=replace(certified.program, rows=rows))


FLOOR = """
    int32_t sum = 16 * sensors[0] - 72 * sensors[1] + 2048 * before;
    if (sum < 0 && sum % 32768 != 0 && actuators[0] > -127) { state->oscillator_held0 = --actuators[0]; }
"""


def _flipped_sign():
    sources = render_source(_with_row(oscillator(), terms=((0, 16), (1, 72), (2, 2048))))
    return oscillator(), sources, "not the program that was proved"


def _slightly_wrong_gain():
    sources = render_source(_with_row(oscillator(), terms=((0, 16), (1, -72), (2, 2000))))
    return oscillator(), sources, "not the program that was proved"


def _flooring():
    sources = wrapped(oscillator(), FLOOR, before="int32_t before = state->oscillator_held0;")
    return claiming(oscillator(), bound=np.full(2, 9.0)), sources, "not the program that was proved"


def _command_out_of_range():
    sources = wrapped(oscillator(), "if (actuators[0] < -5) { actuators[0] = -128; }")
    return oscillator(), sources, "the command for u0 left its range"


def _small_bound():
    sources = render_source(oscillator())
    return claiming(oscillator(), bound=np.array([2.0, 0.3])), sources, "beyond its bound of 0.3"


def _early_settling():
    sources = render_source(oscillator())
    return claiming(oscillator(), settle_time=1.0), sources, "beyond its bound"


def _large_start():
    sources = render_source(oscillator())
    return claiming(oscillator(), start=np.full(2, 63.0)), sources, "the sensor of x0 clipped"


def _saturation():
    certified = rig([[0.0]], [[0.125]], [-4.0], bound=1.0, start=9.0)
    sources = render_source(certified)
    return certified, sources, "a saturated actuator"


def _divergence():
    certified = rig([[30.0]], [[1.0]], [-0.5], bound=1.0)
    sources = render_source(certified)
    return certified, sources, "diverged"


def _wrong_rest():
    sources = render_source(tracker())
    return claiming(tracker(), rest=np.array([[0.0, 1.0], [0.9, 2.0]])), sources, "rest point of x1"


@pytest.mark.parametrize(
    "plant_fault",
    [
        _flipped_sign,
        _slightly_wrong_gain,
        _flooring,
        _command_out_of_range,
        _small_bound,
        _early_settling,
        _large_start,
        _saturation,
        _divergence,
        _wrong_rest,
    ],
)
def test_a_planted_fault_is_caught_by_hunt_and_by_simulate(plant_fault):
    certified, sources, words = plant_fault()
    found, run = hunt(certified, sources), simulate(certified, sources)
    assert words in "\n".join(found.faults)
    assert words in "\n".join(run.faults)
    assert run.verdict == "broken"
    json.dumps([found.to_dict(), run.to_dict()], allow_nan=False)


def test_the_one_bad_corner_among_a_million_is_found():
    # The second sensor clips only if all twenty states start with the signs of its row.
    n, signs = 20, np.random.default_rng(3).choice([-1.0, 1.0], 20)
    plant = {"C": [np.eye(n)[0].tolist(), (signs * 1.61).tolist()]}
    certified = rig((-np.eye(n)).tolist(), [[1.0]] * n, [0.0, 0.0], bound=1.0, plant=plant)
    assert "clipped at 0 s" in hunted(certified).faults[0]


def test_the_disturbance_is_aimed_within_the_period():
    # The plant turns once a period, so a push that is constant over a period achieves next to nothing.
    A = [[-0.05, 2 * np.pi], [-2 * np.pi, -0.05]]
    disturbance = {"E": [[0.0], [1.0]], "bound": 0.1}
    certified = rig(A, [[0.0], [1.0]], [0.0, 0.0], bound=9.0, settle=300.0, disturbance=disturbance)
    most = 0.1 * (2 / np.pi) / 0.05
    assert hunted(certified).worst == pytest.approx([most, most], rel=0.03)


def test_the_noise_is_aimed():
    # x+ = x - 0.875 (x + noise) a period late rings for long, which random noise is slow to exploit.
    response = [0.0, 0.875]
    for _ in range(400):
        response.append(response[-1] - 0.875 * response[-2])
    most = np.abs(response).sum() * 0.1
    certified = integrator(-0.875, bound=9.0, settle=300.0, sensor={"noise": 0.1}, timing={"delay": 1.0})
    assert hunted(certified).worst[0] == pytest.approx(most, rel=0.02)


def test_jitter_is_aimed():
    # u = x1 swings by 2 each period, so arriving early or late by 0.25 gives the leaky x0 a kick of 0.5.
    A = [[-0.02, 0.0, 0.0], [0.0, 0.0, np.pi], [0.0, -np.pi, 0.0]]
    timing = {"delay": 1.9, "jitter": 0.25}
    certified = rig(A, [[1.0], [0.0], [0.0]], [0.0, 1.0, 0.0], bound=30.0, settle=400.0, timing=timing)
    assert hunted(certified).worst[0] == pytest.approx(0.5 / 0.02, rel=0.03)
    assert simulate(certified, render_source(certified)).worst[0] < 10


def test_distances_are_from_the_rest_point_of_each_load_and_setpoint():
    found = hunted(tracker())
    assert found.faults == ()
    assert 0 < found.worst.max() < 4 * STEP


def test_a_slow_loop_is_run_past_its_settling_time():
    certified = rig([[-1e-6]], [[1.0]], [0.0], bound=0.04, settle=3e6)
    found = hunted(certified)
    assert found.worst[0] == pytest.approx(np.exp(-3))
    assert "at 3e+06 s" in found.faults[0]


def test_a_limit_cycle_has_its_period_and_amplitude():
    # With u = -2 y, x jumps between +x and -x for ever.
    found = hunted(integrator(-2.0, bound=2.0, period=1.0)).limit_cycle
    assert (found.period, found.exact) == (2.0, True)
    assert found.amplitude[0] == pytest.approx(1.0, abs=2 * STEP)


def test_free_oscillation_inside_the_dead_zone_is_nearly_periodic():
    found = hunted(oscillator()).limit_cycle
    assert not found.exact
    assert found.period == pytest.approx(2 * np.pi, rel=1e-3)


def test_a_loop_that_comes_to_rest_has_no_limit_cycle():
    assert hunted(integrator(bound=0.01)).limit_cycle is None
