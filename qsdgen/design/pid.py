"""The `pid` method: the simplest PID of least ripple that meets the goals."""

import math
from dataclasses import replace

from qsdgen.common import Progress
from qsdgen.design import goals
from qsdgen.design.box import with_useful_box
from qsdgen.design.candidate import Candidate
from qsdgen.design.family import Caution, Family
from qsdgen.design.family_advice import require_stable
from qsdgen.design.family_methods import first_survey, judged_over_family
from qsdgen.design.family_survey import Survey
from qsdgen.design.given import given_candidate
from qsdgen.design.pid_tuning import Goals, Terms, Tuner, Tuning
from qsdgen.errors import InfeasibleError
from qsdgen.model.design import Notice
from qsdgen.model.plant import Plant
from qsdgen.spec.types import GivenController, Pid, Spec

_SLOWEST_DEFAULT, _FASTEST_DEFAULT = 0.25, 0.7
"""A default decay is that of the other methods, but within these shares of the fastest that a PID reaches."""
_SUGGESTED_DECAY = 0.95
"""Of the fastest, in a refusal."""
_SEARCH_BOX = 0.25
"""Where the spec has no start box, the search leaves room for this share of the one that LQG would get."""
_SENSITIVITY_FOR_SPEED = 1.15
"""The least peak sensitivity is that of a very slow loop, so a default that rises goes this far past it."""
_WORTH_A_TERM = 1.03
"""A further term must cut the ripple by this factor."""
_DIGITS = 4
_NOTABLE_GAIN = 1.05
_INSTEAD = 'design.method = "optimal" searches among more controllers.'


def _tuners(plant: Plant, caution: Caution) -> list[Tuner]:
    """One for each kind of PID, the simplest first. A setpoint needs the integral."""
    family = Family(plant, caution) if plant.spec.is_family else None
    integrals = (True,) if plant.spec.tracked else (False, True)
    return [
        Tuner(plant, Terms(integral, derivative), family)
        for derivative in (False, True)
        for integral in integrals
    ]


def _tune_each(tuners: list[Tuner], wanted: Goals, earlier: list[Tuning]) -> list[Tuning]:
    """The best of each kind. It also sets out from its `earlier` gains, and from those with no derivative."""
    found: list[Tuning] = []
    for tuner in tuners:
        alike = [each.pid for each in earlier + found if bool(each.pid.ki) == tuner.terms.integral]
        starts = [tuner.extended(pid) for pid in alike if tuner.terms.derivative or not pid.kd]
        found.append(tuner.tune(wanted, [*starts, *tuner.guesses()]))
    return found


def _best(tunings: list[Tuning]) -> Tuning:
    return min(tunings, key=lambda each: each.rank)


def _fastest(tuners: list[Tuner], spec: Spec, enough: float) -> tuple[list[Tuning], float]:
    """The fastest PID of each kind, and the limit on the peak sensitivity, which rises if it may and must.

    The kinds with a derivative are left out if one without decays at `enough`.
    """
    limit = spec.peak_sensitivity or goals.DEFAULT_SENSITIVITY
    plain = [tuner for tuner in tuners if not tuner.terms.derivative]
    found = _tune_each(plain, Goals("decay", 0.0, limit), [])
    if _best(found).excess > 0 or _best(found).figures.decay < enough:
        found += _tune_each(tuners[len(plain) :], Goals("decay", 0.0, limit), found)
    if _best(found).excess == 0:
        return found, limit
    robust = _tune_each(tuners, Goals("sensitivity", 0.0, math.inf), found)
    best = _best(robust)
    if best.figures.peak_sensitivity == math.inf:
        tuner = tuners[robust.index(best)]
        if tuner.family:
            controller = tuner.controller(best.pid)
            survey = Survey(tuner.family, controller, tuner.places)
            if survey.decay(controller.weights, tuner.family.centre) > 0:
                require_stable(survey, controller.weights)
        raise InfeasibleError(f"found no PID that stabilizes this plant. {_INSTEAD}")
    least = best.figures.peak_sensitivity
    if best.excess == 0 and spec.peak_sensitivity is not None and least > limit:
        goals.raised_sensitivity(limit, least, may_rise=False)
    if spec.peak_sensitivity is None and _SENSITIVITY_FOR_SPEED * least > limit:
        limit = goals.raised_sensitivity(limit, _SENSITIVITY_FOR_SPEED * least, may_rise=True)
    return _tune_each(tuners, Goals("decay", 0.0, limit), robust) if best.excess == 0 else robust, limit


def _decay(spec: Spec, usual: float, fastest: Tuning, limit: float) -> float:
    """The decay goal. Refuses one of the spec's that no PID reaches."""
    reached = fastest.figures.decay
    if spec.decay is None:
        return goals.round_down(min(max(usual, _SLOWEST_DEFAULT * reached), _FASTEST_DEFAULT * reached))
    if fastest.excess == 0 and reached < spec.decay:
        raise InfeasibleError(
            f"goal.decay is {spec.decay:g}/s, but the fastest PID found that saturates nothing and has a "
            f"peak sensitivity within {limit:g} decays at {reached:.3g}/s. Lower goal.decay to "
            f"{goals.round_down(_SUGGESTED_DECAY * reached):g}, or raise goal.peak_sensitivity. {_INSTEAD}"
        )
    return spec.decay


def _printable(pid: Pid) -> Pid:
    """The gains to a few digits, so that those that are printed are those that ship."""
    return Pid(*(float(f"{gain:.{_DIGITS}g}") for gain in (pid.kp, pid.ki, pid.kd, pid.tf)))


def pid_candidate(spec: Spec, progress: Progress, caution: Caution) -> Candidate:
    """The design for a spec with one sensor and one actuator."""
    progress("tuning a PID: the fastest")
    usual = goals.settle_goals(replace(spec, method="optimal", controller=None))[0]
    assert usual.spec.start is not None
    assert usual.spec.decay is not None
    spec = replace(spec, scale=usual.spec.scale)
    box = _SEARCH_BOX * usual.spec.start if spec.start is None else spec.start
    tuners = _tuners(goals.with_goals(usual, spec, box, usual.spec.decay), caution)
    wished = spec.decay or min(usual.spec.decay, goals.fastest_default_decay(usual))
    fastest, limit = _fastest(tuners, spec, wished / _FASTEST_DEFAULT)
    decay = _decay(spec, wished, _best(fastest), limit)

    progress("tuning a PID: the least ripple")
    tunings = _tune_each(tuners, Goals("ripple", decay, limit), fastest)
    best = _best(tunings)
    worth = best.value + math.log(_WORTH_A_TERM)
    pid = _printable(next(each for each in tunings if each.excess <= best.excess and each.value <= worth).pid)

    found = given_candidate(
        replace(spec, controller=GivenController(pid), decay=decay, peak_sensitivity=limit)
    )
    settled = replace(found.design.spec, controller=None)
    found = replace(
        found, design=replace(found.design, spec=settled), plant=replace(found.plant, spec=settled)
    )
    notices: list[Notice] = [goals.decay_notice(decay)] * (spec.decay is None)
    if spec.peak_sensitivity is None and limit != goals.DEFAULT_SENSITIVITY:
        notices.append(goals.sensitivity_notice(goals.DEFAULT_SENSITIVITY, limit))
    notices.append(
        f"tuned kp = {pid.kp:g}, ki = {pid.ki:g}, kd = {pid.kd:g}, tf = {pid.tf:g}. "
        "To keep these gains, write them under [controller]."
    )
    found = found.with_notices(notices)
    if spec.is_family:
        suspects = tuple(place for tuner in tuners for place in tuner.places)
        found = judged_over_family(found, spec, first_survey(found, replace(caution, suspects=suspects)))
    return found if spec.start is not None else with_useful_box(found)


def comparison_notice(pid: Candidate, full: Candidate | None) -> str:
    """What the `optimal` design for the same goals gains over a PID. `full` is None where there is none."""
    if full is None or full.ripple == math.inf:
        return 'design.method = "optimal" found no design for the same goals, so it would gain nothing here.'
    figures = f"an estimated ripple of {full.ripple:.3g}, where this PID's is {pid.ripple:.3g}"
    if pid.ripple < _NOTABLE_GAIN * full.ripple:
        return f'design.method = "optimal" would gain next to nothing for the same goals: {figures}.'
    gain = pid.ripple / full.ripple
    return f'design.method = "optimal" would have {gain:.3g} times less ripple for the same goals: {figures}.'
