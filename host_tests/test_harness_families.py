"""Parameters, clock error, and each member's own rest point, in `simulate` and in the hunt."""

import json
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest
from rigs import STEP, claiming, equations, physical

from qsdgen.codegen.source import render_source
from qsdgen.errors import InputError
from qsdgen.harness import hunt as hunt_module
from qsdgen.harness.hunt import Hunt
from qsdgen.harness.simulation import simulate


def run(certified, **options):
    return simulate(certified, render_source(certified), **options)


def hunt(certified, share=0.05):
    """With a small share of the budget, aim rather than luck must find each case."""
    with patch.object(hunt_module, "_FAMILY_WORK", share * hunt_module._FAMILY_WORK):
        return hunt_module.hunt(certified, render_source(certified))


def tanks(leak=(0.8, 1.2), **tables):
    """The level x is held at its setpoint r, so z rests at (k sqrt(r) - d)^2."""
    return physical(
        equations("x z", "x' = u + d - k*sqrt(x); z' = u^2 - z*c", measured=["x"], disturbances=["d"]),
        [-0.5],
        **{
            "bound": 0.02,
            "start": 0.1,
            "integral": [0.25],
            "parameters": {"k": list(leak), "c": 1.0},
            "operating": {"x": 4.0, "z": 4.0, "u": 2.0},
            "disturbance": {"constant": 0.1},
            "tracking": {"sensors": [0], "min": 3.0, "max": 6.0},
        }
        | tables,
    )


@pytest.mark.parametrize("k", [None, 0.8, 1.13])
def test_a_member_rests_at_its_own_rest_point(k):
    found = run(tanks(), setpoint=5, load=0.05, parameters=k and {"k": k})
    assert (found.verdict, found.parameters) == ("held", {"k": k or 1.0})
    assert found.rest == pytest.approx([5, ((k or 1.0) * 5**0.5 - 0.05) ** 2], rel=1e-10)
    assert found.final == pytest.approx(found.rest, abs=0.01)
    assert f"k = {k or 1:g}" in repr(found)


@pytest.mark.parametrize(
    ("parameters", "note"),
    [
        ({"k": 1.3}, "k is 1.3, but the spec has 0.8 to 1.2"),
        ({"c": 2}, "c is 2, but the spec has 1"),
        ({"timing.clock": 0.01}, "timing.clock is 0.01, but the spec has 0"),
        ({"c": 0}, "no rest point"),
    ],
)
def test_a_value_out_of_range_is_run_but_outside(parameters, note):
    found = run(tanks(), parameters=parameters)
    assert (found.verdict, found.faults) == ("outside", ())
    assert note in "\n".join(found.notes)
    json.dumps(found.to_dict(), allow_nan=False)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"kk": 1}, "did you mean k"),
        ({"mass": 1}, "it has k, c, timing.clock"),
        ({"k": "1"}, "finite number"),
        ({"k": float("nan")}, "finite number"),
        ({"timing.clock": -1}, "between -1 and 1"),
        ([1.0], "map names to numbers"),
    ],
)
def test_bad_parameters_are_named(parameters, message):
    with pytest.raises(InputError, match=message):
        run(tanks(), parameters=parameters)


@pytest.mark.parametrize("text", ["x' = (u - x)/L", "x' = u - x/9 + 0*x^3/L"])
def test_a_value_at_which_the_equations_have_none_is_refused(text):
    with pytest.raises(InputError, match="with L = 0, the equations have no value"):
        run(physical(equations("x", text), [0], bound=1.0, parameters={"L": [1, 2]}), parameters={"L": 0})


def test_with_a_spare_actuator_the_rest_point_is_where_the_loop_rests():
    # The integrator drives u and v as 2 to 1, so x = 1 needs u + v^3 = k with u = 2 v.
    plant = equations("x z", "x' = u + v^3 - k*x; z' = v - z", inputs="u v", measured=["x"])
    tables = {"parameters": {"k": [2, 3]}, "tracking": {"sensors": [0], "range": 1.0}}
    certified = physical(plant, [[0], [0]], integral=[0.5, 0.25], bound=0.01, **tables)
    found = run(certified, parameters={"k": 3})
    assert (found.verdict, found.rest.tolist()) == ("held", pytest.approx([1, 1]))


@pytest.mark.parametrize("text", ["x' = u - x/9", "x' = u - x/9 + 0*x^3"])
def test_a_slow_clock_stretches_the_period_and_the_delay(text):
    plant = equations("x", text)
    slow = physical(plant, [-0.5], bound=0.01, timing={"delay": 0.4, "clock": 0.25})
    longer = physical(plant, [-0.5], bound=0.01, period=1.25, timing={"delay": 0.5})
    ours = run(slow, parameters={"timing.clock": 0.25}, duration=20, trace=True).trace
    theirs = run(longer, duration=20, trace=True).trace
    assert ours.times == pytest.approx(theirs.times)
    assert ours.states == pytest.approx(theirs.states, abs=1e-12)


def test_either_side_of_another_plant_may_have_equations():
    linear = physical({"A": [[-1.0]], "B": [[1.0]]}, [-0.5], bound=0.01)
    cubic = physical(equations("x", "x' = u - x - k*x^3"), [-0.5], bound=0.01, parameters={"k": [0, 2]})
    for built, other in ((linear, cubic), (cubic, linear)):
        found = run(built, plant=other.spec, duration=2)
        assert (found.verdict, found.final) == ("uncovered", run(other, duration=2).final)
    assert run(linear, plant=cubic.spec, parameters={"k": 0}, duration=2).final == pytest.approx(
        run(linear, duration=2).final
    )
    assert run(tanks(), plant=tanks().spec).verdict == "held"
    assert run(tanks(), plant=tanks(leak=(0.8, 1.3)).spec).verdict == "uncovered"


def test_another_plant_with_another_operating_point_keeps_the_builds_wiring():
    moved = tanks(operating={"x": 4.5, "z": 4.5, "u": 2.1}).spec
    assert run(tanks(), plant=moved, duration=3).final == pytest.approx(run(tanks(), duration=3).final)


def test_a_controller_in_deviations_is_attached_at_the_other_plants_operating_point():
    linear = physical({"A": [[-0.25]], "B": [[1.0]]}, [-0.5], bound=0.01)
    true = physical(equations("x", "x' = u - sqrt(x)"), [0], bound=1.0, operating={"x": 4.0, "u": 2.0})
    found = run(linear, plant=true.spec)
    assert (found.start, found.rest, found.final) == (5, 4, pytest.approx(4, abs=2 * STEP))


def test_the_hunt_keeps_a_true_claim_over_members_loads_and_setpoints():
    found = hunt(tanks())
    assert found.faults == ()
    assert 0 < found.worst.max() < 0.02
    assert found.peak[1] > (1.2 * 6**0.5 + 0.1) ** 2 - 4.01
    data = json.loads(json.dumps(found.to_dict(), allow_nan=False))
    assert Hunt.from_dict(data).to_dict() == data


def test_the_one_bad_corner_of_eight_ranges_is_found():
    signs = [1, -1, -1, 1, -1, 1, 1, -1]
    offset = " + ".join(f"{sign}*a{i}" for i, sign in enumerate(signs))
    ranges = {f"a{i}": [-0.01, 0.01] for i in range(8)}
    found = hunt(
        physical(equations("x", f"x' = u - x + {offset} + 0.02"), [0], bound=0.099, parameters=ranges), 0.2
    )
    assert found.worst == pytest.approx([0.1])
    assert found.parameters == {f"a{i}": 0.01 * sign for i, sign in enumerate(signs)}
    assert "beyond its bound" in found.faults[0] and "with a0 = 0.01, a1 = -0.01" in found.faults[0]


def test_a_narrow_band_of_unstable_plants_inside_the_ranges_is_found():
    plant = equations("x", "x' = u - x*((a - 0.31)^2 + (b + 0.58)^2 - 0.004)")
    found = hunt(physical(plant, [0], bound=1.0, parameters={"a": [-1, 1], "b": [-1, 1]}), 0.5)
    assert "beyond its bound" in "".join(found.faults)
    assert found.parameters == pytest.approx({"a": 0.31, "b": -0.58}, abs=0.064)


def test_the_hunt_tries_the_clock_too():
    # x+ = (1 - 1.875 T) x is unstable once T is 7% too long.
    certified = physical({"A": [[0.0]], "B": [[1.0]]}, [-1.875], bound=0.5, timing={"clock": 0.08})
    found = hunt(certified)
    assert found.faults and found.parameters["timing.clock"] > 0.066
    assert hunt(replace(certified, spec=replace(certified.spec, clock=0.01))).faults == ()


def test_the_peak_is_watched_from_the_start_and_between_samples():
    # x = (a cos t + b sin t) e^(-t / 10) is highest between samples, long before settle_time.
    plant = {"A": [[-0.1, 1.0], [-1.0, -0.1]], "B": [[0.0], [1.0]]}
    certified = physical(plant, [0, 0], bound=1.0, peak=1.32, period=2.0)
    assert (hunt(certified).faults, run(certified).verdict) == ((), "held")
    false = claiming(certified, peak=np.full(2, 1.3))
    assert "beyond its peak of 1.3" in hunt(false).faults[0]
    assert run(false).verdict == "broken"
    assert run(false).peak_seen[0] == pytest.approx(1.314, abs=0.005)
