"""Why a family is not certified: a plant in range that really fails, or a proof that falls short."""

import math
from dataclasses import dataclass, replace

import numpy as np

from qsdgen.common import Array
from qsdgen.design import goals, headroom
from qsdgen.design.advice import obstacle
from qsdgen.design.candidate import Candidate
from qsdgen.design.family import Caution, Family, Place, RestError
from qsdgen.design.family_escape import find_escape
from qsdgen.design.family_remedies import Remedy
from qsdgen.design.family_survey import DECAY, USAGE, Survey
from qsdgen.errors import ClaimError, InfeasibleError

_RANGE_SHARES = (0.7, 0.5, 0.35, 0.25, 0.15, 0.1, 0.05)
"""Of their widths: the narrower ranges that an unstable loop is tried on."""
_HOPEFUL_SHARES = (0.6, 0.3)
_SEARCHES = ("optimal", "pid")
_ALONG_A_RAY = 16
_ESCAPE_HALVINGS = 6
_SUGGESTED_DECAY = 0.9
"""Of the fastest found."""
_ROOM_GIVEN_UP = 0.15
"""After a proof has failed, the next design uses this share less of the converters than the last did."""
_NARROWER = (
    Remedy(ranges=0.5),
    Remedy(ranges=0.5, demands=0.5),
    Remedy(start=0.25, ranges=0.125, demands=0.125),
)
_NEARER_LINEAR = (
    Remedy(start=0.5),
    Remedy(start=0.125),
    Remedy(demands=0.5),
    Remedy(start=0.25, ranges=0.5, demands=0.25),
    Remedy(start=0.05, ranges=0.125, demands=0.05),
)
"""These two are what is tried where nothing says how much would do: for a linear family, and for another."""


@dataclass(frozen=True)
class Finding:
    """What is in the way, and what to try."""

    cause: str
    """Whole sentences, the first in lower case."""
    remedies: tuple[Remedy, ...] = ()
    """The mildest first."""
    unstable: Place | None = None
    """A member under which the loop is unstable."""
    usage: float | None = None
    """Where the linearised members fit the converters: the share that they use."""

    def next_caution(self, found: Candidate, caution: Caution) -> Caution | None:
        """What another design should heed; None if it would come out the same."""
        searched = found.design.spec.method in _SEARCHES
        if self.unstable is not None and searched and self.unstable not in caution.suspects:
            return replace(caution, suspects=(*caution.suspects, self.unstable))
        if self.usage is not None and (searched or found.controller.path) and found.ripple < math.inf:
            return replace(caution, reserve=1 - (1 - _ROOM_GIVEN_UP) * min(self.usage, 1 - caution.reserve))
        return None


class FamilyError(InfeasibleError):
    """The design stage found a plant in range that rules its controller out."""

    def __init__(self, finding: Finding) -> None:
        super().__init__(finding.cause)
        self.finding = finding


def _stable_share(survey: Survey, weights: Array, unstable: Place) -> float:
    """A share of the ranges that keeps clear of the instability on the way to this member."""

    def stable(share: float) -> bool:
        ray = np.outer(np.linspace(-share, share, _ALONG_A_RAY), unstable) / (
            np.abs(unstable).max(initial=0) or 1
        )
        return all(survey.figures(weights, tuple(place))[DECAY] < 0 for place in ray.tolist())

    return next(filter(stable, _RANGE_SHARES), _RANGE_SHARES[-1])


def rest_finding(error: RestError) -> Finding:
    """The finding where a member cannot even be linearised."""
    return Finding(str(error), (Remedy(demands=0.5), *_NARROWER))


def _instability(survey: Survey, weights: Array, place: Place) -> Finding:
    spec = survey.family.plant.spec
    pole = math.exp(-survey.decay(weights, place) * spec.period)
    share = _stable_share(survey, weights, place)
    # A method that designs for the narrower ranges may well cope with more than this controller does.
    hopeful = [each for each in _HOPEFUL_SHARES if each > share and spec.method in _SEARCHES]
    remedies = [Remedy(ranges=each) for each in (*hopeful, share, share / 2)]
    whose = {"optimal": "the best controller found", "pid": "the best PID found", "given": "your controller"}
    return Finding(
        f"a plant in range is really unstable under {whose.get(spec.method, f'the {spec.method} design')}: "
        f"with {survey.family.describe(place)}, the loop has a pole of magnitude {pole:.6g}.",
        (*remedies, Remedy(start=0.25, ranges=share / 8, demands=0.25)),
        unstable=place,
    )


def require_stable(survey: Survey, weights: Array) -> None:
    """Raise FamilyError if the loop is unstable for one of the survey's cases."""
    place = min(survey.places, key=lambda each: survey.decay(weights, each))
    if not np.isfinite(survey.figures(weights, place)).all():
        raise FamilyError(_instability(survey, weights, place))


def too_slow(survey: Survey, weights: Array, goal: float) -> FamilyError:
    """The refusal where these, the fastest weights that were found, miss the decay goal."""
    place = survey.worst(weights, thorough=True)[DECAY]
    decay = survey.decay(weights, place)
    if not np.isfinite(survey.figures(weights, place)).all():
        return FamilyError(_instability(survey, weights, place))
    cause = (
        f"goal.decay is {goal:g}/s, but the fastest loop found decays at {decay:.3g}/s with "
        f"{survey.family.describe(place)}. No plant in range was found to be unstable. "
        f"Lower goal.decay to {goals.round_down(_SUGGESTED_DECAY * min(decay, goal)):g}, "
        "or narrow the ranges."
    )
    return FamilyError(Finding(cause, (Remedy(ranges=0.5), Remedy(ranges=0.125))))


def _smaller_boxes(share: float, kept: tuple[float, ...]) -> tuple[Remedy, ...]:
    """Parts of the share of the box that seems to work, and then that together with narrower ranges."""
    boxes = [Remedy(start=share * each) for each in kept]
    return *boxes, replace(_NARROWER[-1], start=boxes[-1].start)


def _can_simulate(family: Family) -> bool:
    """Whether to look for an escape. Those runs have no clamps, so they cannot follow saturation."""
    return not family.plant.spec.saturation_allowed and family.is_nonlinear()


def _escape(survey: Survey, found: Candidate) -> Finding | None:
    """The finding where a run of the nonlinear equations breaks the claim."""
    family, spec = survey.family, found.design.spec
    start, places = spec.start, survey.places
    assert start is not None
    escape = find_escape(family, found.controller, places, start, found.design.margins.decay)
    if escape is None:
        return None
    shares = (0.5**k for k in range(1, _ESCAPE_HALVINGS + 1))
    safe = (
        s
        for s in shares
        if not find_escape(family, found.controller, places, s * start, found.design.margins.decay)
    )
    share = next(safe, None)
    offsets = ", ".join(
        f"{name} {offset:+.4g}" for name, offset in zip(spec.states, escape.start, strict=True)
    )
    cause = (
        "the linearised loop is stable, but the nonlinear plant really escapes: in a simulation with "
        f"{family.describe(escape.place)}, from {offsets} off the operating point, {escape.event} "
        f"after {escape.time:.3g} s."
    )
    if share is None:
        cause += (
            " So it does from a far smaller box: narrow the ranges of the parameters, setpoints or loads."
        )
        return Finding(cause, _NARROWER)
    return Finding(cause, _smaller_boxes(share, (1.0, 0.5, 0.125)))


def escapes(found: Candidate) -> bool:
    """Whether a simulation breaks a candidate's claim. That is far cheaper than a proof that fails."""
    family, start = Family(found.plant, Caution(reserve=0.0)), found.design.spec.start
    assert start is not None
    if not _can_simulate(family):
        return False
    survey = Survey(family, found.controller)
    survey.review(found.controller.weights)
    return find_escape(family, found.controller, survey.places, start, found.design.margins.decay) is not None


def diagnose(found: Candidate, failure: ClaimError, caution: Caution) -> Finding:
    """Look for a plant in range that really fails under a candidate whose proof did."""
    survey = Survey(Family(found.plant, replace(caution, reserve=0.0)), found.controller)
    family, weights = survey.family, found.controller.weights
    place = survey.least_stable(weights)
    if not np.isfinite(survey.figures(weights, place)).all():
        return _instability(survey, weights, place)

    survey.review(weights, thorough=True)
    usage = float(headroom.usage(survey.loop, weights).max())
    cause, share = obstacle(replace(found, plant=survey.loop.plant))
    if cause:
        place = max(survey.places, key=lambda each: survey.figures(weights, each)[USAGE])
        cause = f"{cause}, with {family.describe(place)}. No plant in range was found to be unstable."
        return Finding(cause, _smaller_boxes(share, (0.9, 0.6, 0.2)) if share else _NARROWER)
    nonlinear, simulated = family.is_nonlinear(), _can_simulate(family)
    if simulated and (escape := _escape(survey, found)):
        return replace(escape, usage=usage)
    looked_for = "to be unstable or to escape from the start box" if simulated else "to be unstable"
    cause = (
        f"{str(failure).rstrip('.')}. No plant in range was found {looked_for}, "
        "so it may be only the proof that falls short."
    )
    return Finding(cause, _NEARER_LINEAR if nonlinear else _NARROWER, usage=usage)
