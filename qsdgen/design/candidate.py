"""A finished real-valued controller, as the design stage hands it to the fixed-point stage."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qsdgen.analysis.estimate import expected_ripple
from qsdgen.analysis.frequency import worst_margins
from qsdgen.common import Array
from qsdgen.design import goals, headroom
from qsdgen.design.layout import Layout
from qsdgen.design.regulator import lyapunov_matrix, worths
from qsdgen.errors import InfeasibleError
from qsdgen.model.controller import Controller
from qsdgen.model.delay import DelayedSystem
from qsdgen.model.design import Design, Notice, with_notices
from qsdgen.model.loop import Loop
from qsdgen.model.plant import Plant
from qsdgen.numerics.linalg import spectral_radius
from qsdgen.spec.types import Spec

_GROWTH = 1e-6
"""A controller whose own poles grow by less in a step has only integrators, as far as floats can tell."""
_IDLE_COMMAND = 0.5
"""Counts. A gain that asks for less with every state at its full range does next to nothing."""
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
    slower: tuple["Candidate", ...] = ()
    """The same with gentler setpoint shapers, to try in turn where its proof fails."""

    def with_notices(self, more: Sequence[Notice]) -> "Candidate":
        """The candidate with more notices after its own."""
        return replace(self, design=with_notices(self.design, more))


def with_chosen_goals(found: Candidate, start: Array | None = None, decay: float | None = None) -> Candidate:
    """The candidate with other values for goals that were left out, in its notices too."""
    spec = found.design.spec
    assert spec.start is not None
    assert spec.decay is not None
    start, decay = spec.start if start is None else start, decay or spec.decay
    notices = list(found.design.notices)
    for goal, text in (goals.start_notice(start), goals.decay_notice(decay)):
        if goal in found.design.chosen:
            notices[found.design.chosen[goal]] = text
    plant = goals.with_goals(found.plant, spec, start, decay)
    design = replace(found.design, spec=plant.spec, notices=tuple(notices))
    slower = tuple(with_chosen_goals(each, start, decay) for each in found.slower)
    return replace(found, plant=plant, design=design, slower=slower)


def _runs_away(controller: Controller, weights: Array) -> bool:
    """Whether the controller is unstable by itself, as it is when the plant does not answer."""
    A = controller.next_memory(weights)[:, controller.first_memory :]
    if controller.lags.max(initial=1) > 1:
        return not DelayedSystem(A, controller.lags).decays_by(-_GROWTH)
    return bool(len(A)) and spectral_radius(A) > 1 + _GROWTH


def judged(
    loop: Loop, spec: Spec, controller: Controller, gains: dict[str, Any], notices: Sequence[Notice]
) -> Candidate:
    """The candidate for any finished controller, with no K and no P. `gains` describes it."""
    weights = controller.weights
    told = [
        *spec.notices,
        *notices,
        *([_RUNAWAY.format(spec.name)] if _runs_away(controller, weights) else []),
    ]
    design = with_notices(Design(spec, None, None, worst_margins(loop, weights), None, (), gains), told)
    return Candidate(design, replace(loop.plant, spec=spec), controller, *expected_ripple(loop, weights))


def candidate(layout: Layout, loop: Loop, spec: Spec, weights: Array, notices: Sequence[Notice]) -> Candidate:
    """The candidate for the weights of a state feedback, with its ramp and its anti-windup added."""
    plant, weights = layout.plant, headroom.ramped(layout, loop, weights)
    K = layout.gain(weights)
    P = None if plant.dead else lyapunov_matrix(plant, K)
    if P is None and not plant.dead:
        raise InfeasibleError("the loop is too near instability to be worked with. Raise goal.decay.")
    idle = np.all(np.abs(K[:, : spec.n]).sum(axis=1) < _IDLE_COMMAND)
    if idle and not spec.tracked and spec.method == "optimal":
        notices = [
            *notices,
            "the plant meets the goals with almost no feedback. To get some, raise goal.decay.",
        ]
    controller = layout.finish(weights)
    found = judged(loop, spec, controller, layout.describe(controller.weights), notices)
    return replace(
        found, design=replace(found.design, K=K * spec.actuator.step[:, None] / worths(plant), P=P)
    )
