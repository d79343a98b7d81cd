"""The compiled equations and their integrator, against scipy and closed forms."""

from itertools import pairwise

import numpy as np
import pytest
from rigs import equations, physical
from scipy.integrate import solve_ivp

from qsdgen.codegen.source import render_source
from qsdgen.harness.equations import is_linear, statements
from qsdgen.harness.simulation import simulate
from qsdgen.spec.evaluate import evaluate, nominal_parameters


def run(certified, **options):
    return simulate(certified, render_source(certified), trace=True, **options)


def by_scipy(spec, trace):
    """The states under the trace's own inputs, restarted wherever those change."""
    changes = np.flatnonzero(np.diff(trace.inputs[:-1], axis=0).any(axis=1)) + 1
    states, parameters = [trace.states[0]], nominal_parameters(spec)
    for first, last in pairwise([0, *changes, len(trace.times) - 1]):
        times = trace.times[first : last + 1]
        found = solve_ivp(
            lambda t, x, u=trace.inputs[first]: evaluate(spec.equations, x, u, [], parameters)[0],
            times[[0, -1]],
            states[-1],
            method="LSODA",
            t_eval=times[1:],
            rtol=1e-12,
            atol=1e-14,
        )
        states += list(found.y.T)
    return np.array(states)


PLANTS = {
    "a pendulum, swinging far": ("x' = v; v' = u - 9*sin(x) - v*abs(v)/10", [2.5, 0]),
    "every function": (
        "x' = tanh(v) - atan(x) + cos(pi*x)/4 + tan(x/9); "
        "v' = u - log(2 + x^2) - sqrt(1 + v^4)*v + exp(-x^2) - (3 + x)^-2 + (2 + v^2)^0.7/9 - (-x)^5/99",
        [1, -1],
    ),
    "a mode a million times as fast as the period": (
        "x' = v*(1 + v^2) - x^3; v' = 1e7*(u - v - v^3/5)",
        [1, 1],
    ),
    "stiffness that comes and goes": ("x' = v; v' = u - x - 0.6*tanh(v/1e-5)", [1, 0.3]),
    "many swings in one period": ("x' = 200*v; v' = u - 200*x*(1 + x^2) - v", [0.3, 0]),
}


@pytest.mark.parametrize("name", PLANTS)
def test_the_integrator_agrees_with_scipy_to_a_small_share_of_the_bound(name):
    text, start = PLANTS[name]
    certified = physical(
        equations("x v", text), [-0.5, -0.25], bound=0.01, period=0.1, timing={"delay": 0.03}
    )
    trace = run(certified, start=start, duration=0.3 if "swings" in name else 2.5).trace
    assert np.ptp(trace.inputs) > 0.01
    assert np.abs(trace.states - by_scipy(certified.spec, trace)).max() < 2e-5 * 0.01


@pytest.mark.parametrize(("share", "verdict"), [(1.0001, "held"), (0.9999, "broken")])
def test_a_bound_that_is_tight_to_a_ten_thousandth_is_judged_rightly(share, verdict):
    # x = 1 / sqrt(1 + 2 t) falls steadily, so it is furthest out at settle_time, after 50,000 ticks.
    certified = physical(equations("x", "x' = u - x^3"), [0], bound=share * 101**-0.5, period=0.01)
    assert run(certified).verdict == verdict


@pytest.mark.parametrize("text", ["x' = u + x^2", "x' = u - 1 - sqrt(x + 1)"])
def test_a_plant_that_escapes_or_leaves_its_domain_has_diverged(text):
    found = run(physical(equations("x", text), [0], bound=1.0, start=0.5))
    assert found.verdict == "broken"
    assert "diverged or stopped being a number" in "".join(found.faults)
    assert found.duration < 2.2


def test_a_discrete_plant_is_stepped_and_its_sensors_may_be_nonlinear():
    plant = equations("x", "x' = x/2 + sin(x)/4 + u", measured=["tanh(x) + u/8"], discrete=True)
    trace = run(physical(plant, [-0.25], bound=1.0), duration=8).trace
    x, u = trace.states[:, 0], trace.inputs[:-1, 0]
    assert trace.times.tolist() == list(range(9))
    assert x[1:] == pytest.approx(x[:-1] / 2 + np.sin(x[:-1]) / 4 + u, abs=1e-15)
    assert (
        trace.sensors[:, 0].tolist() == np.rint(1024 * (np.tanh(x[:-1]) + np.append(0, u[:-1]) / 8)).tolist()
    )


@pytest.mark.parametrize(
    ("text", "linear"),
    [
        ("x' = (u - x*sin(k))/k^2 + 1", True),
        ("x' = u - x*u", False),
        ("x' = u/(k + x)", False),
        ("x' = u - abs(x)", False),
        ("x' = u - k^x", False),
    ],
)
def test_only_linear_equations_are_left_to_matrices(text, linear):
    spec = physical(equations("x", text), [0], bound=1.0, parameters={"k": [1, 2]}).spec
    assert is_linear(spec.equations) == linear


def test_no_name_from_the_spec_reaches_the_c():
    plant = equations("double", "main = goto*double^3; double' = while - main # */ #error", inputs="while")
    certified = physical(plant, [-0.5], bound=0.01, parameters={"goto": [1, 2]})
    text = "".join(statements(certified.spec.equations, certified.spec.equations.rates))
    assert not any(word in text for word in ("main", "goto", "while", "error"))
    assert run(certified).verdict == "held"
