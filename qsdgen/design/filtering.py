"""Filters the sensors of a plant whose every state is measured, where that lowers the ripple.

A plain state feedback passes each sensor's rounding straight to the actuators. The filter is the observer of
`design.layout`, whose gains are searched together with K and H, under the goals of the plain design.
"""

from collections.abc import Sequence
from dataclasses import replace

from qsdgen.analysis.estimate import meets_goals
from qsdgen.common import Array, Progress
from qsdgen.design.candidate import Candidate, candidate
from qsdgen.design.coordinates import Freedom
from qsdgen.design.layout import Layout
from qsdgen.design.lqr import with_kalman_filter
from qsdgen.design.objective import Trial
from qsdgen.design.optimal import START_DECAY, search_ramp
from qsdgen.design.search import Course
from qsdgen.model.design import Notice
from qsdgen.model.loop import Loop
from qsdgen.spec.types import Spec

_WORTH_A_FILTER = 1.05
"""A filter must divide the ripple by this, to pay for its instructions."""
_MOST_STATES = 20
"""A filter's step and its search grow with the square of the states. A larger plant has to ask for one."""
_PROCESS_NOISES = (1e-1, 1e-4, 1e-10)
"""Of the Kalman filters that the search sets out from, as multiples of the usual.

They are small. The filter is told each command as it was rounded, so an actuator's step is no noise to it.
"""
_SCOUTING = 12
_DROPPED = (
    "design.filter is true, but no filter was found that meets the goals and lowers the ripple by "
    f"{_WORTH_A_FILTER - 1:.0%}, so none ships."
)


def is_wanted(spec: Spec) -> bool:
    """Whether `optimal` tries a filter on this exact plant, which has no long dead time."""
    if spec.filter is not None:
        return spec.filter
    possible = spec.full_state and not spec.saturation_allowed
    return possible and spec.rounding == "shaped" and spec.n <= _MOST_STATES


def _starts(layout: Layout, plain: Candidate, ramp: float) -> list[Trial]:
    """The plain design's K and H, behind each Kalman filter."""
    plant, unfiltered = layout.plant, Layout(layout.plant)
    assert plant.spec.decay is not None
    K, rate = unfiltered.gain(plain.controller.weights), START_DECAY * plant.spec.decay * plant.spec.period
    starts = []
    for noise in _PROCESS_NOISES:
        if gains := with_kalman_filter(plant, K, rate, noise):
            weights = layout.with_ramp(layout.weights(gains), ramp)
            for block, known in zip(layout.error_feedback, unfiltered.error_feedback, strict=True):
                weights[block] = plain.controller.weights[known]
            starts.append(Trial(weights))
    return starts


def _least_ripple(layout: Layout, loop: Loop, plain: Candidate, progress: Progress) -> Array | None:
    """The best weights found, if they meet the goals."""
    limit = plain.design.spec.peak_sensitivity
    assert limit is not None
    ramp = search_ramp(Loop(plain.plant, plain.controller), plain.controller.weights)
    if not (starts := _starts(layout, plain, ramp)):
        return None
    best = Course(Freedom(layout, layout.free), loop, starts, _SCOUTING, progress, None).least_ripple(limit)
    return best.weights if best.excess == 0 else None


def _gain_notice(gain: float) -> str:
    return (
        f"the sensors are filtered, for an estimated {gain:.3g} times less ripple. The filter runs a model "
        "of the plant, so a step costs more instructions. design.filter = false turns it off."
    )


def with_filtered(found: list[Candidate], notices: Sequence[Notice], progress: Progress) -> list[Candidate]:
    """The plain designs, the best first, and before them a filtered one if that is worth its cost.

    The filtered design keeps the K and P of the best plain one, since its own state gain need not meet the
    goals without the filter. `notices` are about the goals, which all share.
    """
    plain = found[0]
    spec, layout = plain.design.spec, Layout(plain.plant, filtered=True)
    loop = Loop(plain.plant, layout.controller)
    weights = _least_ripple(layout, loop, plain, lambda stage: progress(f"filter: {stage}"))
    if weights is not None:
        filtered = candidate(layout, loop, spec, weights, notices)
        gain = plain.ripple / filtered.ripple
        if gain > _WORTH_A_FILTER and meets_goals(spec, filtered.design.margins):
            design = replace(filtered.design, K=plain.design.K, P=plain.design.P)
            return [replace(filtered, design=design).with_notices([_gain_notice(gain)]), *found]
    return [each.with_notices([_DROPPED]) for each in found] if spec.filter else found
