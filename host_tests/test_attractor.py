"""The attractor against the ideal loop, and the paper's experiment with the compiled C."""

from dataclasses import replace

import numpy as np
import pytest
from paper_cases import flow_over, paper_design
from scipy.linalg import solve_discrete_are

from qsdgen.analysis.attractor import Attractor
from qsdgen.codegen.source import render_source
from qsdgen.errors import ClaimError, InputError
from qsdgen.harness.simulation import simulate
from qsdgen.pipeline import certify_spec

NAMES = ["oscillator", "dc_motor_position", "batch_reactor"]


def on_the_rim(P, count=2000):
    directions = np.random.default_rng(0).normal(size=(count, len(P)))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return directions @ np.linalg.inv(np.linalg.cholesky(P))


def sampled(design, xi):
    step = design.spec.actuator.step
    return np.hstack([xi[:, : design.spec.n], step * np.trunc(xi @ design.K.T / step)])


@pytest.mark.parametrize("name", NAMES)
def test_V_falls_at_sigma_between_samples_and_falls_or_stays_inside_at_one(name):
    design = paper_design(name)
    attractor, period = Attractor(design), design.spec.period
    assert attractor.sigma > 0
    for size in (0.5, 1.0, 1.1, 30.0):
        before = size * on_the_rim(design.P)
        after = sampled(design, before)
        assert (attractor.V(after, 0.0) <= np.maximum(attractor.V(before, period), 1)).all()
    later = attractor.V(after @ flow_over(design.spec, period / 3).T, period / 3)
    assert later == pytest.approx(attractor.V(after, 0.0) * np.exp(-attractor.sigma * period / 3), rel=1e-9)


@pytest.mark.parametrize("name", NAMES)
def test_the_bound_and_the_reached_outlines_hold_the_ideal_loop_and_are_not_slack(name):
    design = paper_design(name)
    attractor, spec = Attractor(design), design.spec
    after = sampled(design, on_the_rim(design.P))
    paths = np.array([after @ flow_over(spec, time).T for time in np.linspace(0, spec.period, 41)])
    widest = np.abs(paths).max(axis=1)
    assert (widest[:, : spec.n] <= attractor.bound).all()
    assert (attractor.bound < 2.5 * widest[:, : spec.n].max(axis=0)).all()
    outlines = attractor.projection(0, 1, 41, reached=True)
    assert (widest[:, :2] <= 1.001 * outlines.max(axis=1)).all()


def test_the_outer_estimate_holds_the_attractor_only_thanks_to_the_factor_in_sigma():
    design = paper_design("oscillator")
    attractor, period = Attractor(design), design.spec.period
    for tau, Q in zip(np.linspace(0, period, 5), attractor.outer_estimate(5), strict=True):
        edge = on_the_rim(Q)
        edge /= np.sqrt(attractor.V(edge, tau))[:, None]
        assert ((edge @ Q) * edge).sum(axis=1).max() <= 1 + 1e-12
        assert attractor.contains(0.999 * edge, tau).all() and not attractor.contains(1.001 * edge, tau).any()
    assert ((edge @ design.P) * edge).sum(axis=1).min() > 1 + 1e-10


def test_a_projection_is_the_rim_of_the_ellipsoids_shadow():
    attractor = Attractor(paper_design("batch_reactor"))
    for Q, outline in zip(attractor.outer_estimate(3), attractor.projection(3, 0, 3), strict=True):
        shadow = np.linalg.inv(np.linalg.inv(Q)[np.ix_([3, 0], [3, 0])])
        assert ((outline @ shadow) * outline).sum(axis=1) == pytest.approx(1, rel=1e-6)


def test_a_stiff_plants_outer_estimate_is_too_long_to_draw_but_nothing_overflows():
    attractor = Attractor(paper_design("dc_motor_position"))
    with np.errstate(over="raise", invalid="raise"):
        outlines = attractor.projection(0, 2)
        assert np.isnan(outlines[0]).all() and np.isfinite(outlines[-1]).all()
        assert np.isfinite(attractor.outer_estimate()).all()


def test_V_takes_one_state_or_many_and_one_clock_or_many():
    attractor = Attractor(paper_design("oscillator"))
    states, clocks = np.array([[1.0, 2.0, 3.0], [0.0, 1.0, -1.0]]), [0.4, 0.1]
    singly = [float(attractor.V(xi, tau)) for xi, tau in zip(states, clocks, strict=True)]
    assert attractor.V(states, clocks) == pytest.approx(singly)
    assert attractor.V(states[0], clocks)[0] == pytest.approx(singly[0])
    assert attractor.V(states, 0.1)[1] == pytest.approx(singly[1])


def test_bad_arguments_are_named():
    design = paper_design("oscillator")
    attractor = Attractor(design)
    for call, words in [
        (lambda: Attractor(replace(design, multipliers=None)), "paper"),
        (lambda: attractor.V([1.0, 2.0], 0.0), "3 entries"),
        (lambda: attractor.V([1.0, 2.0, 3.0], 0.6), "period"),
        (lambda: attractor.V(np.ones((4, 3)), [0.0, 0.1]), "shape"),
        (lambda: attractor.projection(0, 0), "two different"),
        (lambda: attractor.projection(0, 3), "from 0 to 2"),
        (lambda: attractor.outer_estimate(1), "at least 2"),
    ]:
        with pytest.raises(InputError, match=words):
            call()
    with pytest.raises(ClaimError, match="Theorem 1"):
        Attractor(replace(design, P=2 * design.P))


def test_the_papers_experiment():
    """From x = (10, -10) with -5 held, the C enters the attractor and stays, closer in than under LQR."""
    design = paper_design("oscillator")
    spec, attractor = design.spec, Attractor(design)
    step = flow_over(spec, spec.period)
    A, B = step[:2, :2], step[:2, 2:]
    X = solve_discrete_are(A, B, np.eye(2), np.eye(1))
    lqr = replace(spec, method="given", K=-np.linalg.solve(np.eye(1) + B.T @ X @ B, B.T @ X @ A))
    starts = [(10.0, -10.0), *np.random.default_rng(0).uniform(-10, 10, (12, 2))]
    traces, residuals = {}, {}
    for name, each in (("paper", spec), ("lqr", lqr)):
        certified = certify_spec(each).certified
        sources = render_source(certified)
        traces[name] = [
            simulate(certified, sources, start=x, held=[-5], clock=0, duration=80, trace=True).trace
            for x in starts
        ]
        residuals[name] = [np.hypot(*trace.states[trace.times > 60].T).max() for trace in traces[name]]

    trace = traces["paper"][0]
    assert [*trace.states[0], *trace.inputs[0]] == [10, -10, -5]
    events = np.append(0.0, trace.sample_times)
    clocks = (trace.times - events[np.searchsorted(events, trace.times, side="right") - 1]).round(9)
    inside = attractor.contains(np.hstack([trace.states, trace.inputs]), clocks)
    entry = inside.argmax()
    assert 0 < trace.times[entry] < 30 and inside[entry:].all()
    assert residuals["paper"][0] < residuals["lqr"][0]
    assert max(residuals["paper"]) < 0.6 * max(residuals["lqr"])
