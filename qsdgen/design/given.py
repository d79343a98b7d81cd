"""`[controller]`: the user's own controller, closed around the plant as it is."""

import math
from dataclasses import asdict, replace
from typing import Any

from qsdgen.analysis.frequency import sensitivity_of
from qsdgen.design import goals
from qsdgen.design.candidate import Candidate, judged
from qsdgen.design.realisation import Realisation, realise
from qsdgen.design.sections import SectionLayout
from qsdgen.design.shaping import MILD_FILTERS, with_best_filter
from qsdgen.errors import InfeasibleError
from qsdgen.model.controller import Controller
from qsdgen.model.design import Notice
from qsdgen.model.loop import Loop
from qsdgen.model.plant import Plant
from qsdgen.spec.types import GivenController, Pid, Spec, TransferFunction

_LEAST_DECAY = 1e-10
"""Per period. A loop with less is not stable, as far as floats can tell."""


def given_controller(plant: Plant, given: GivenController) -> Controller:
    """The graph and the weights of a controller, with no error feedback yet."""
    return SectionLayout(plant, realise(plant.spec, given)).controller


def _decay(plant: Plant, realisation: Realisation) -> float:
    """Of the nominal loop's slowest pole, per period."""
    controller = SectionLayout(plant, realisation).controller
    loop = Loop(plant, controller)
    return sensitivity_of(loop, loop.close(controller.weights)).decay * plant.spec.period


def _require_stable(plant: Plant, realisation: Realisation) -> None:
    decay = _decay(plant, realisation)
    if decay > _LEAST_DECAY:
        return
    if _decay(plant, realisation.negated()) > _LEAST_DECAY:
        hint = (
            "With the other sign it is stable: [controller] acts on setpoint minus reading, and its output "
            "is added to the input, so negate its gains."
        )
    elif abs(decay) <= _LEAST_DECAY:
        hint = "Look for an integrator that no actuator or no sensor closes a loop around."
    else:
        hint = 'Check its units, the period and timing.delay, or let design.method = "optimal" find one.'
    raise InfeasibleError(
        f"[controller] does not stabilize the plant: the loop is unstable, with a pole of magnitude "
        f"{math.exp(-decay):.6g}. {hint}"
    )


def _as_written(given: GivenController) -> dict[str, Any]:
    if isinstance(given.law, Pid):
        return {"kind": "pid", **asdict(given.law)}
    return {"kind": "transfer function" if isinstance(given.law, TransferFunction) else "state space"}


def _missed_goals(asked: Spec, found: Candidate) -> list[str]:
    """A given controller is kept as it is, so the goals that it misses are only told."""
    margins, notices = found.design.margins, []
    if asked.decay is not None and margins.decay < asked.decay:
        notices.append(f"goal.decay is {asked.decay:g}/s, but this loop decays at {margins.decay:.3g}/s.")
    if asked.peak_sensitivity is not None and margins.peak_sensitivity > asked.peak_sensitivity:
        notices.append(
            f"goal.peak_sensitivity is {asked.peak_sensitivity:g}, "
            f"but this loop's is {margins.peak_sensitivity:.3g}."
        )
    return notices


def given_candidate(spec: Spec, plant: Plant | None = None) -> Candidate:
    """The candidate for `spec.controller`. The goals that the spec leaves open are taken from its loop.

    `plant` is that of `goals.provisional_plant`, perhaps with cases.
    """
    given, plant = spec.controller, plant or goals.provisional_plant(spec)
    assert given is not None
    realisation = realise(spec, given)
    _require_stable(plant, realisation)
    layout, notices = SectionLayout(plant, realisation), list[Notice](realisation.notices)
    controller, loop = layout.controller, Loop(plant, layout.controller)
    if spec.tracked and not controller.integrates:
        notices.append(
            "[controller] does not integrate the error of every tracked sensor, so the bound includes "
            "whatever offset a setpoint or a load leaves."
        )
    decay = spec.decay or goals.decay_met_by(_decay(plant, realisation) / spec.period, spec.period)
    start = spec.start
    if start is None:
        start = goals.default_start(loop, controller.weights)
        notices.append(goals.start_notice(start))
    plant = goals.with_goals(plant, spec, start, decay)
    loop = Loop(plant, controller)
    weights = with_best_filter(loop, controller.weights, layout.shaping, MILD_FILTERS)
    gains = _as_written(given) | layout.describe(weights)
    found = judged(loop, plant.spec, replace(controller, weights=weights), gains, notices)
    return found.with_notices(_missed_goals(spec, found))
