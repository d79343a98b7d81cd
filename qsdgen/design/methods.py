"""From a spec to candidate controllers, by the method that it names."""

import math
from dataclasses import replace

import numpy as np

from qsdgen.analysis.estimate import sector_helps
from qsdgen.analysis.frequency import sensitivity_of
from qsdgen.common import Array, Progress
from qsdgen.design import filtering, goals, headroom
from qsdgen.design.box import with_useful_box
from qsdgen.design.candidate import Candidate, candidate
from qsdgen.design.deadtime import predictor_candidate
from qsdgen.design.given import given_candidate
from qsdgen.design.layout import Gains, Layout
from qsdgen.design.lqr import PROCESS_NOISES, with_observer
from qsdgen.design.objective import Trial
from qsdgen.design.optimal import Search, with_shaping
from qsdgen.design.regulator import regulator, worths
from qsdgen.design.shaping import FILTERS, with_best_filter
from qsdgen.errors import InfeasibleError, InputError
from qsdgen.model.design import Notice
from qsdgen.model.loop import Loop
from qsdgen.model.plant import Plant
from qsdgen.numerics.linalg import spectral_radius
from qsdgen.spec.types import Spec

_STABLE_RADIUS = 1 - 1e-10
_STALLED = 1.2
"""An estimate this many times a known ellipsoid's ripple has missed that ellipsoid."""


def _completed(layout: Layout, loop: Loop, K: Array, rate: float) -> Array:
    """Weights for K, with error feedback, and the Kalman filter nearest the nominal that leaves room."""
    best, least = None, math.inf
    for noise in PROCESS_NOISES[: 1 if layout.plant.spec.full_state else None]:
        if gains := with_observer(layout.plant, K, rate, noise):
            weights = layout.weights(gains)
            used = headroom.usage(loop, layout.with_ramp(weights, headroom.SLOWEST_RAMP)).max()
            if best is None or used < least:
                best, least = weights, used
            if used < headroom.COMFORTABLE:
                break
    if best is None:
        raise InfeasibleError("found no observer for this plant. Check plant.C.")
    if loop.is_delayed:
        return with_best_filter(loop, headroom.ramped(layout, loop, best), layout.shaping, FILTERS)
    return with_shaping(layout, loop, best)


def _full_width(plant: Plant, K: Array) -> Array:
    """A user's gain with a column for each entry of the regulator's state."""
    spec, width = plant.spec, len(worths(plant))
    integrals = ", then the integral of each tracked sensor's error" if spec.tracked else ""
    if plant.dead:
        allowed = {spec.n + len(spec.tracked)}
        order = f"the states{integrals}. Behind a long dead time it has none for the held commands"
    else:
        allowed = {width} if spec.tracked else {spec.n, spec.n + spec.m, width}
        order = f"the states, then the held commands, newest first{integrals}"
    if K.shape[1] not in allowed:
        needed = " or ".join(map(str, sorted(allowed)))
        raise InputError(f"design.K has {K.shape[1]} columns, but needs {needed}: {order}")
    return np.insert(K, [K.shape[1] - len(spec.tracked)] * (width - K.shape[1]), 0.0, axis=1)


def _largest_pole(layout: Layout, loop: Loop, K: Array) -> float:
    """Of the loop that K closes, in magnitude. An observer's poles are stable, and its own."""
    plant = layout.plant
    if not loop.is_delayed:
        A, B = regulator(plant)
        return spectral_radius(A + B @ K)
    rows = loop.close(layout.weights(with_observer(plant, K, 0.0) or Gains(K)))
    return math.exp(-sensitivity_of(loop, rows).decay * plant.spec.period)


def _require_stable(layout: Layout, loop: Loop, K: Array) -> None:
    radius = _largest_pole(layout, loop, K)
    if not radius < _STABLE_RADIUS:
        hint = (
            " Its negative is stable: qsdgen's sign is u = +K x, so negate a gain from an `lqr` or `place`."
            if _largest_pole(layout, loop, -K) < 1
            else ""
        )
        raise InfeasibleError(
            f"design.K does not stabilize the plant: a pole has magnitude {radius:.6g}.{hint}"
        )


def _additions(found: Candidate) -> list[str]:
    """Tells what was built around design.K, where that makes it another controller than the user wrote."""
    spec, added = found.design.spec, []
    if not spec.full_state:
        added.append("a Kalman filter that estimates the states from the sensors")
    if spec.tracked:
        added.append("feed-forward from the setpoint")
        if not spec.saturation_allowed:
            added.append("whatever slewing or smoothing the setpoint needs")
    if not added:
        return []
    listed = " and ".join([", ".join(added[:-1]), added[-1]] if added[1:] else added)
    return [
        f"around design.K, qsdgen added {listed}, so the response is not that of K alone. "
        "To ship a PID or a compensator exactly as it is, give it under [controller]."
    ]


def _fixed_gain(layout: Layout, loop: Loop, notices: list[Notice], progress: Progress) -> Candidate:
    """The `given` and `paper` methods, whose K is written as it came."""
    plant, spec = layout.plant, layout.plant.spec
    multipliers = None
    if spec.method == "paper":
        from qsdgen.design.paper.algorithm import design_paper  # cvxpy takes a second to import

        K, P, multipliers = design_paper(spec, progress)
    else:
        assert spec.K is not None
        K = spec.K
    K = _full_width(plant, K)
    scaled = K * worths(plant) / spec.actuator.step[:, None]
    _require_stable(layout, loop, scaled)
    found = candidate(layout, loop, spec, _completed(layout, loop, scaled, 0.0), notices)
    design = replace(found.design, K=K, P=P if multipliers else found.design.P, multipliers=multipliers)
    return replace(found, design=design).with_notices(_additions(found))


def _by_ellipsoid(search: Search, trial: Trial, found: Candidate) -> Candidate:
    """A candidate's estimate looks for an ellipsoid afresh, and can stall far above the one that is known."""
    if found.ripple == math.inf or trial.excess > 0:
        return found
    known = search.ellipsoid_ripple(trial)
    return replace(found, ripple=known, by_ellipsoid=True) if _STALLED * known < found.ripple else found


def _optimal(search: Search, lqr: Array, notices: list[Notice], may_relax: bool) -> list[Candidate]:
    layout, loop, spec = search.layout, search.loop, search.layout.plant.spec
    assert spec.peak_sensitivity is not None
    best, limit = search.within_goals(spec.peak_sensitivity, may_relax)
    if limit != spec.peak_sensitivity:
        notices.append(goals.sensitivity_notice(spec.peak_sensitivity, limit))
    spec = replace(spec, peak_sensitivity=limit)
    found = [candidate(layout, loop, spec, weights, notices) for weights in (best.weights, lqr)]
    promising = sector_helps(layout.plant) or any(each.by_ellipsoid for each in found)
    if promising and best.excess == 0 and (trial := search.least_ellipsoid(limit, best)):
        found.append(_by_ellipsoid(search, trial, candidate(layout, loop, spec, trial.weights, notices)))
    sound = [
        each for each in found if each.ripple < math.inf and each.design.margins.peak_sensitivity <= limit
    ]
    if not sound:
        return [replace(found[0], ripple=math.inf)]
    sound.sort(key=lambda each: each.ripple)
    return filtering.with_filtered(sound, notices, search.progress) if filtering.is_wanted(spec) else sound


def _designs(spec: Spec, progress: Progress) -> list[Candidate]:
    progress("discretising the plant")
    if spec.controller is not None:
        return [given_candidate(spec)]
    plant, gains, notices = goals.settle_goals(spec)
    if plant.dead and spec.method in ("optimal", "lqr"):
        return [predictor_candidate(spec, plant, progress)]
    layout = Layout(plant)
    loop = Loop(plant, layout.controller)
    if spec.method in ("given", "paper"):
        return [_fixed_gain(layout, loop, notices, progress)]
    assert plant.spec.decay is not None
    lqr = _completed(layout, loop, gains.K, goals.DECAY_TO_SPARE * plant.spec.decay * spec.period)
    if spec.method == "lqr":
        return [candidate(layout, loop, plant.spec, lqr, notices)]
    return _optimal(Search(layout, loop, gains, progress), lqr, notices, spec.peak_sensitivity is None)


def candidates(spec: Spec, progress: Progress) -> list[Candidate]:
    """At least one design for the spec, the most promising first."""
    found = _designs(spec, progress)
    return found if spec.start is not None else [with_useful_box(each) for each in found]
