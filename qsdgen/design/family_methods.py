"""Candidates for a family: `optimal` searches over its worst members, and they judge the other methods."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from qsdgen.analysis.estimate import expected_ripple
from qsdgen.analysis.frequency import worst_margins
from qsdgen.common import Array, Progress
from qsdgen.design import goals, headroom, methods
from qsdgen.design.box import with_useful_box
from qsdgen.design.candidate import Candidate, candidate
from qsdgen.design.deadtime import predictor_candidate
from qsdgen.design.family import Caution, Family
from qsdgen.design.family_advice import require_stable, too_slow
from qsdgen.design.family_survey import Survey
from qsdgen.design.given import given_candidate
from qsdgen.design.layout import Gains, Layout
from qsdgen.design.optimal import Search
from qsdgen.design.search import TooSlowError
from qsdgen.design.speed_up import slowest_decay
from qsdgen.model.loop import Loop
from qsdgen.model.plant import Plant, dead_periods
from qsdgen.spec.types import Spec

_LEAST_KEPT_DECAY = 0.6
"""The ranges lower a default decay to no less than this share of the nominal one, unless nothing meets it."""
_LEAST_KEPT_BOX = 0.25
"""Likewise for a default start box."""
_RETREATS = 3
"""How often a default goal is lowered, or a design is made again for the worst cases of the last."""
_REACHABLE = 0.75
"""Where a default decay proves too fast, it becomes this share of the fastest that was found."""
_LQR_RISES, _LQR_SPARE = 6, 1.02
"""How often LQR is designed for a faster nominal decay, and what it aims to have to spare."""


def _slowly(found: Candidate) -> Array:
    """The candidate's weights with the slowest ramp."""
    return found.controller.with_ramp(headroom.SLOWEST_RAMP).weights


def _surveyed(found: Candidate, caution: Caution) -> Survey:
    """The worst members under a candidate."""
    survey = Survey(Family(found.plant, caution), found.controller)
    survey.review(_slowly(found), thorough=True)
    return survey


def with_chosen_goals(found: Candidate, start: Array | None = None, decay: float | None = None) -> Candidate:
    """The candidate with other values for goals that were left out, in its notices too."""
    spec = found.design.spec
    assert spec.start is not None
    assert spec.decay is not None
    start, decay = spec.start if start is None else start, decay or spec.decay
    retold = {
        goals.start_notice(spec.start): goals.start_notice(start),
        goals.decay_notice(spec.decay): goals.decay_notice(decay),
    }
    plant = goals.with_goals(found.plant, spec, start, decay)
    notices = tuple(retold.get(notice, notice) for notice in found.design.notices)
    return replace(found, plant=plant, design=replace(found.design, spec=plant.spec, notices=notices))


def _finished(found: Candidate, survey: Survey) -> Candidate:
    """The candidate with the ramp, the cases, the margins and the ripple of the whole family."""
    controller, gains = found.controller, dict(found.design.controller)
    for _ in range(_RETREATS):
        # Which member needs the most room depends on the ramp.
        rate = headroom.fastest_ramp(survey.loop, controller.weights)
        controller = controller.with_ramp(rate)
        if not survey.review(controller.weights, thorough=True):
            break
    if controller.ramp_poles:
        gains["ramp_pole"] = ((1 - rate) * np.eye(controller.references)).tolist()
    weights = controller.weights
    require_stable(survey, weights)
    tolerances = survey.tolerances(weights)
    survey.add_least_margins(weights)
    loop = survey.loop
    design = replace(
        found.design, margins=worst_margins(loop, weights), tolerances=tolerances, controller=gains
    )
    return Candidate(
        design, replace(loop.plant, spec=design.spec), controller, *expected_ripple(loop, weights)
    )


def judged_over_family(found: Candidate, asked: Spec, caution: Caution) -> Candidate:
    """A finished controller, with the goals that were left open lowered to what the worst member meets."""
    survey, spec = _surveyed(found, caution), found.design.spec
    assert spec.start is not None
    assert spec.decay is not None
    require_stable(survey, found.controller.weights)
    decay, start = slowest_decay(survey.loop, found.controller.weights), spec.start
    if asked.decay is None and decay < goals.DECAY_TO_SPARE * spec.decay:
        found = with_chosen_goals(found, decay=goals.decay_met_by(decay, spec.period))
    if asked.start is None and 0 < (room := headroom.largest_share(survey.loop, _slowly(found))) < 2:
        found = with_chosen_goals(found, start=start * goals.round_down(room / 2))
    suspects = (*caution.suspects, *survey.places)
    return _finished(found, _surveyed(found, replace(caution, suspects=suspects)))


def _redesigned(
    design: Callable[[Plant], Candidate], plant: Plant, asked: Spec, caution: Caution
) -> Candidate:
    """For a `design` that heeds a plant's cases: give it the worst members of its last result, in turn."""
    family, places, found = Family(plant, caution), list(caution.suspects), design(plant)
    for _ in range(_RETREATS):
        survey = _surveyed(found, replace(caution, suspects=tuple(places)))
        if asked.controller is not None:
            require_stable(survey, found.controller.weights)
        new = [place for place in survey.places if place not in places]
        if not new:
            break
        places += new
        found = design(replace(plant, cases=tuple(map(family.member, places))))
    return judged_over_family(found, asked, replace(caution, suspects=tuple(places)))


def _lqr(spec: Spec, progress: Progress, caution: Caution) -> Candidate:
    """LQR for the nominal plant, shifted until the slowest member meets a decay that the spec asks for."""
    found = methods.candidates(spec, progress)[0]
    if spec.decay is None:
        return judged_over_family(found, spec, caution)
    shifted, fastest = spec.decay, None
    for _ in range(_LQR_RISES):
        survey, weights = _surveyed(found, caution), found.controller.weights
        decay = slowest_decay(survey.loop, weights)
        if decay >= goals.DECAY_TO_SPARE * spec.decay:
            return judged_over_family(with_chosen_goals(found, decay=spec.decay), spec, caution)
        if fastest and decay < fastest[0]:
            break
        fastest = decay, survey, weights
        shifted = (
            max(shifted, found.design.margins.decay) * _LQR_SPARE * spec.decay / max(decay, spec.decay / 2)
        )
        found = methods.candidates(replace(spec, decay=shifted), progress)[0]
    assert fastest is not None
    raise too_slow(*fastest[1:], spec.decay)


def _default_goals(spec: Spec, plant: Plant, gains: Gains, caution: Caution) -> tuple[Array, float, Caution]:
    """The nominal plant's start box and decay. Each that was left out falls by what the ranges cost LQG."""
    layout = Layout(plant)
    loop, survey = Loop(plant, layout.controller), Survey(Family(plant, caution), layout.controller)
    weights, start, decay = (
        layout.with_ramp(layout.weights(gains), headroom.SLOWEST_RAMP),
        plant.spec.start,
        plant.spec.decay,
    )
    assert start is not None
    assert decay is not None
    survey.review(weights)
    worst = slowest_decay(survey.loop, weights)
    if spec.decay is None:
        decay = goals.round_down(
            decay * min(max(worst / slowest_decay(loop, weights), _LEAST_KEPT_DECAY), 1.0)
        )
    if spec.start is None and (room := headroom.largest_share(loop, weights)):
        kept = headroom.largest_share(survey.loop, weights) / room if worst > 0 else 0.0
        start = start * goals.round_down(min(max(kept, _LEAST_KEPT_BOX), 1.0))
    return start, decay, replace(caution, suspects=(*caution.suspects, *survey.places))


def _optimal(spec: Spec, progress: Progress, caution: Caution) -> Candidate:
    """The search. Where it finds nothing, the goals that the spec left open retreat."""
    nominal, gains, _ = goals.settle_goals(spec)
    start, decay, caution = _default_goals(spec, nominal, gains, caution)
    asked_limit = spec.peak_sensitivity or goals.DEFAULT_SENSITIVITY
    for retreats_left in reversed(range(_RETREATS + 1)):
        plant = goals.with_goals(nominal, spec, start, decay)
        layout = Layout(plant)
        loop, survey = Loop(plant, layout.controller), Survey(Family(plant, caution), layout.controller)
        try:
            best, limit = Search(layout, loop, gains, progress, survey).within_goals(
                asked_limit, spec.peak_sensitivity is None
            )
        except TooSlowError as slow:
            # Slower starting gains are gentler, so they get one try even where these were unstable.
            hopeless = slow.decay <= 0 and retreats_left < _RETREATS
            if spec.decay is not None or hopeless or not retreats_left:
                raise too_slow(survey, slow.trial.weights, decay) from None
            decay = goals.round_down(_REACHABLE * slow.decay if slow.decay > 0 else decay / 4)
            continue
        if best.excess == 0 or not retreats_left:
            break
        room = headroom.largest_share(survey.loop, best.weights)
        if spec.start is None and room:
            start = start * goals.round_down(min(room, 1.0) / 2)
        elif spec.decay is None and retreats_left == _RETREATS:
            decay = goals.round_down(decay / 2)
        else:
            break
    notices = [goals.decay_notice(decay)] * (spec.decay is None) + [goals.start_notice(start)] * (
        spec.start is None
    )
    notices += [goals.sensitivity_notice(asked_limit, limit)] * (limit != asked_limit)
    found = _finished(
        candidate(layout, loop, replace(plant.spec, peak_sensitivity=limit), best.weights, notices), survey
    )
    return found if found.design.margins.peak_sensitivity <= limit else replace(found, ripple=math.inf)


def family_candidate(spec: Spec, progress: Progress, caution: Caution) -> Candidate:
    """The design for a spec that `is_family`, by any method but `pid`."""
    progress("linearising the plant over its ranges")
    if spec.controller is not None:
        found = _redesigned(
            lambda plant: given_candidate(spec, plant), goals.provisional_plant(spec), spec, caution
        )
    elif spec.method in ("given", "paper"):
        found = judged_over_family(methods.candidates(spec, progress)[0], spec, caution)
    elif dead_periods(spec):
        nominal = goals.settle_goals(spec)[0]
        found = _redesigned(lambda plant: predictor_candidate(spec, plant, progress), nominal, spec, caution)
    else:
        found = (_lqr if spec.method == "lqr" else _optimal)(spec, progress, caution)
    return found if spec.start is not None else with_useful_box(found)
