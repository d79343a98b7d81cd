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
from qsdgen.design.candidate import Candidate, with_chosen_goals
from qsdgen.design.deadtime import predictor_candidate
from qsdgen.design.family import Caution, Family, Place
from qsdgen.design.family_advice import require_stable, too_slow
from qsdgen.design.family_optimal import optimal_candidate
from qsdgen.design.family_survey import Survey
from qsdgen.design.given import given_candidate
from qsdgen.design.speed_up import slowest_decay
from qsdgen.errors import InfeasibleError
from qsdgen.model.plant import Plant, dead_periods
from qsdgen.spec.types import Spec

_ROUNDS = 3
"""How often a design or a ramp is chosen again, for the worst members of the last."""
_LQR_RISES, _LQR_SPARE = 6, 1.02
"""How often LQR is designed for a faster nominal decay, and what it aims to have to spare."""


def _slowly(found: Candidate) -> Array:
    """The candidate's weights with the slowest ramp."""
    return found.controller.with_ramp(headroom.SLOWEST_RAMP).weights


def _surveyed(found: Candidate, earlier: Survey) -> Survey:
    """The worst members under a candidate, together with those of an earlier survey."""
    survey = earlier.carried_to(found.plant, found.controller)
    survey.review(_slowly(found), thorough=True)
    return survey


def first_survey(found: Candidate, caution: Caution) -> Survey:
    """The worst members under a candidate."""
    return _surveyed(found, Survey(Family(found.plant, caution), found.controller))


def _finished(found: Candidate, survey: Survey) -> Candidate:
    """The candidate with the ramp, the cases, the margins and the ripple of the whole family."""
    controller, gains = found.controller, dict(found.design.controller)
    for _ in range(_ROUNDS):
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


def judged_over_family(found: Candidate, asked: Spec, survey: Survey) -> Candidate:
    """A finished controller, with the goals that were left open lowered to what the worst member meets."""
    spec = found.design.spec
    assert spec.start is not None
    assert spec.decay is not None
    require_stable(survey, found.controller.weights)
    decay, start = slowest_decay(survey.loop, found.controller.weights), spec.start
    if asked.decay is None and decay < goals.DECAY_TO_SPARE * spec.decay:
        found = with_chosen_goals(found, decay=goals.decay_met_by(decay, spec.period))
    if asked.start is None and 0 < (room := headroom.largest_share(survey.loop, _slowly(found))) < 2:
        found = with_chosen_goals(found, start=start * goals.round_down(room / 2))
    return _finished(found, survey.carried_to(found.plant, found.controller))


def _redesigned(
    design: Callable[[Plant], Candidate], plant: Plant, asked: Spec, caution: Caution
) -> Candidate:
    """For a `design` that heeds a plant's cases: give it the worst members of its last result, in turn."""
    found = design(plant)
    survey, places = first_survey(found, caution), list[Place]()
    family = survey.family.with_goals_of(plant)
    for _ in range(_ROUNDS):
        if asked.controller is not None:
            require_stable(survey, found.controller.weights)
        new = [place for place in survey.places if place not in places]
        if not new:
            break
        places += new
        found = design(replace(plant, cases=tuple(map(family.member, places))))
        survey = _surveyed(found, survey)
    return judged_over_family(found, asked, survey)


def _lqr(spec: Spec, progress: Progress, caution: Caution) -> Candidate:
    """LQR for the nominal plant, shifted until the slowest member meets a decay that the spec asks for."""
    found = methods.candidates(spec, progress)[0]
    survey = first_survey(found, caution)
    if spec.decay is None:
        return judged_over_family(found, spec, survey)
    shifted, fastest = spec.decay, None
    for _ in range(_LQR_RISES):
        weights = found.controller.weights
        decay = slowest_decay(survey.loop, weights)
        if decay >= goals.DECAY_TO_SPARE * spec.decay:
            return judged_over_family(with_chosen_goals(found, decay=spec.decay), spec, survey)
        if fastest and decay < fastest[0]:
            break
        fastest = decay, survey, weights
        shifted = (
            max(shifted, found.design.margins.decay) * _LQR_SPARE * spec.decay / max(decay, spec.decay / 2)
        )
        try:
            found = methods.candidates(replace(spec, decay=shifted), progress)[0]
        except InfeasibleError:
            break
        survey = _surveyed(found, survey)
    assert fastest is not None
    raise too_slow(*fastest[1:], spec.decay)


def _optimal(spec: Spec, progress: Progress, caution: Caution) -> Candidate:
    found = _finished(*optimal_candidate(spec, progress, caution))
    limit = found.design.spec.peak_sensitivity or math.inf
    return found if found.design.margins.peak_sensitivity <= limit else replace(found, ripple=math.inf)


def family_candidate(spec: Spec, progress: Progress, caution: Caution) -> Candidate:
    """The design for a spec that `is_family`, by any method but `pid`."""
    progress("linearising the plant over its ranges")
    if spec.controller is not None:
        found = _redesigned(
            lambda plant: given_candidate(spec, plant), goals.provisional_plant(spec), spec, caution
        )
    elif spec.method in ("given", "paper"):
        found = methods.candidates(spec, progress)[0]
        found = judged_over_family(found, spec, first_survey(found, caution))
    elif dead_periods(spec):
        nominal = goals.settle_goals(spec)[0]
        found = _redesigned(lambda plant: predictor_candidate(spec, plant, progress), nominal, spec, caution)
    else:
        found = (_lqr if spec.method == "lqr" else _optimal)(spec, progress, caution)
    return found if spec.start is not None else with_useful_box(found)
