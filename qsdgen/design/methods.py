"""From a spec to candidate controllers, by the method that it names."""

import math
from dataclasses import dataclass, replace

import numpy as np

from qsdgen.analysis.estimate import expected_ripple, sector_helps
from qsdgen.analysis.frequency import margins
from qsdgen.common import Array, Progress
from qsdgen.design import headroom
from qsdgen.design.goals import settle_goals
from qsdgen.design.layout import Layout
from qsdgen.design.lqr import AGILITIES, with_observer
from qsdgen.design.objective import SENSITIVITY_MARGIN, Point
from qsdgen.design.optimal import Search, with_shaping
from qsdgen.design.regulator import lyapunov_matrix, regulator, worths
from qsdgen.errors import InfeasibleError, InputError
from qsdgen.model.controller import Controller
from qsdgen.model.design import Design
from qsdgen.model.loop import Loop
from qsdgen.model.plant import Plant
from qsdgen.numerics.linalg import spectral_radius
from qsdgen.spec.types import Spec

_RUNAWAY = (
    "this controller is stable only in closed loop. While the plant is held or a sensor is stuck it drifts "
    "to its limits, so call {}_init when the plant is let go."
)


@dataclass(frozen=True, eq=False)
class Candidate:
    """A design with its controller, and the ripple that the proof should give; infinite if it will fail."""

    design: Design
    plant: Plant
    controller: Controller
    ripple: float
    by_ellipsoid: bool


def _runs_away(layout: Layout, weights: Array) -> bool:
    """Whether the controller is unstable by itself, as it is when the plant does not answer."""
    controller = layout.controller
    first, sources = controller.first_node, [word.source for word in controller.memory]
    nodes = np.linalg.solve(np.eye(len(weights)) - weights[:, first:], weights[:, :first])
    return spectral_radius(np.vstack([np.eye(first), nodes])[sources, controller.first_memory :]) > 1 + 1e-6


def _candidate(layout: Layout, loop: Loop, spec: Spec, weights: Array, notices: list[str]) -> Candidate:
    plant, weights = replace(layout.plant, spec=spec), headroom.ramped(layout, loop, weights)
    K = layout.gain(weights)
    P = lyapunov_matrix(plant, K)
    if P is None:
        raise InfeasibleError("the loop is too near instability to be worked with. Raise goal.decay.")
    if np.all(np.abs(K[:, : spec.n]).sum(axis=1) < 0.5) and not spec.tracked and spec.method == "optimal":
        notices = [
            *notices,
            "the plant meets the goals with almost no feedback. To get some, raise goal.decay.",
        ]
    K = K * spec.actuator.step[:, None] / worths(plant)
    if _runs_away(layout, weights):
        notices = [*notices, _RUNAWAY.format(spec.name)]
    design = Design(spec, K, P, margins(loop, loop.close(weights)), None, tuple(notices))
    return Candidate(design, plant, layout.finish(weights), *expected_ripple(loop, weights))


def _completed(layout: Layout, loop: Loop, K: Array, rate: float) -> Array:
    """Weights for K, with error feedback, and the Kalman filter nearest the nominal that leaves room."""
    best, least = None, math.inf
    for agility in AGILITIES[: 1 if layout.plant.spec.full_state else None]:
        if gains := with_observer(layout.plant, K, rate, agility):
            weights = layout.weights(gains)
            used = headroom.usage(loop, layout.with_ramp(weights, headroom.SLOWEST_RAMP)).max()
            if best is None or used < least:
                best, least = weights, used
            if used < 0.97:
                break
    if best is None:
        raise InfeasibleError("found no observer for this plant. Check plant.C.")
    return with_shaping(layout, loop, best)


def _scaled_gain(plant: Plant, K: Array) -> tuple[Array, Array]:
    """A user's gain at full width, in the spec's units and in the regulator's."""
    spec, width = plant.spec, len(worths(plant))
    allowed = {width} if spec.tracked else {spec.n, spec.n + spec.m, width}
    if K.shape[1] not in allowed:
        integrals = ", then the integral of each tracked sensor's error" if spec.tracked else ""
        raise InputError(
            f"design.K has {K.shape[1]} columns, but needs {' or '.join(map(str, sorted(allowed)))}: "
            f"the states, then the held commands, newest first{integrals}"
        )
    K = np.pad(K, ((0, 0), (0, width - K.shape[1])))
    scaled = K * worths(plant) / spec.actuator.step[:, None]
    A, B = regulator(plant)
    radius = spectral_radius(A + B @ scaled)
    if not radius < 1 - 1e-10:
        hint = (
            " Its negative is stable: qsdgen's sign is u = +K x, so negate a gain from an `lqr` or `place`."
            if spectral_radius(A - B @ scaled) < 1
            else ""
        )
        raise InfeasibleError(
            f"design.K does not stabilize the plant: a pole has magnitude {radius:.6g}.{hint}"
        )
    return K, scaled


def _fixed_gain(layout: Layout, loop: Loop, notices: list[str], progress: Progress) -> Candidate:
    """The `given` and `paper` methods, whose K is written as it came."""
    plant, spec = layout.plant, layout.plant.spec
    multipliers = None
    if spec.method == "paper":
        from qsdgen.design.paper.algorithm import design_paper  # cvxpy takes a second to import

        K, P, multipliers = design_paper(spec, progress)
    else:
        assert spec.K is not None
        K = spec.K
    K, scaled = _scaled_gain(plant, K)
    found = _candidate(layout, loop, spec, _completed(layout, loop, scaled, 0.0), notices)
    design = replace(found.design, K=K, P=P if multipliers else found.design.P, multipliers=multipliers)
    return replace(found, design=design)


def _within_goals(search: Search, spec: Spec, may_relax: bool) -> tuple[Point, float]:
    """The best point, and the limit on the peak sensitivity, which rises if it may and must."""
    limit = spec.peak_sensitivity
    assert limit is not None
    best = search.least_ripple(limit)
    if best.excess == 0:
        return best, limit
    robust = search.least_sensitivity()
    if robust.excess > 0:
        return robust if may_relax else best, limit
    least = math.exp(robust.figure)
    if least > SENSITIVITY_MARGIN * limit:
        if not may_relax:
            raise InfeasibleError(
                f"goal.peak_sensitivity is {limit:g}, but the least found that meets the other goals is "
                f"{least:.3g}. Raise it to {math.ceil(103 * least) / 100:g}, "
                "or lower goal.decay or goal.start."
            )
        limit = math.ceil(110 * least) / 100
    best = search.least_ripple(limit, robust)
    return best if best.excess == 0 else robust, limit


def _optimal(search: Search, lqr: Array, notices: list[str], may_relax: bool) -> list[Candidate]:
    layout, loop, spec = search.layout, search.loop, search.layout.plant.spec
    best, limit = _within_goals(search, spec, may_relax)
    if limit != spec.peak_sensitivity:
        notices.append(
            f"no design found has a peak sensitivity within {spec.peak_sensitivity:g}; "
            f"raised the limit to {limit:g}."
        )
    spec = replace(spec, peak_sensitivity=limit)
    found = [_candidate(layout, loop, spec, weights, notices) for weights in (best.weights, lqr)]
    promising = sector_helps(layout.plant) or any(each.by_ellipsoid for each in found)
    if promising and best.excess == 0 and (point := search.least_ellipsoid(limit, best)):
        found.append(_candidate(layout, loop, spec, point.weights, notices))
    sound = [
        each for each in found if each.ripple < math.inf and each.design.margins.peak_sensitivity <= limit
    ]
    return sorted(sound, key=lambda each: each.ripple) or [replace(found[0], ripple=math.inf)]


def candidates(spec: Spec, progress: Progress) -> list[Candidate]:
    """At least one design for the spec, the most promising first."""
    progress("discretising the plant")
    plant, gains, notices = settle_goals(spec)
    layout = Layout(plant)
    loop = Loop(plant, layout.controller)
    if spec.method in ("given", "paper"):
        return [_fixed_gain(layout, loop, notices, progress)]
    assert plant.spec.decay is not None
    lqr = _completed(layout, loop, gains.K, 1.003 * plant.spec.decay * spec.period)
    if spec.method == "lqr":
        return [_candidate(layout, loop, plant.spec, lqr, notices)]
    return _optimal(Search(layout, loop, gains, progress), lqr, notices, spec.peak_sensitivity is None)
