"""Why a family is not certified: a plant in range that really fails, or a proof that falls short."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from qsdgen.common import Array
from qsdgen.design import goals, headroom
from qsdgen.design.advice import obstacle
from qsdgen.design.candidate import Candidate
from qsdgen.design.family import CLOCK, Caution, Family, Place
from qsdgen.design.family_escape import find_escape
from qsdgen.design.family_survey import DECAY, USAGE, Survey
from qsdgen.errors import ClaimError, InfeasibleError
from qsdgen.kernel.equations import Parameter
from qsdgen.spec.types import Spec

_RANGE_SHARES = (0.7, 0.5, 0.35, 0.25, 0.15, 0.1, 0.05)
"""Of their widths: the narrower ranges that an unstable loop is tried on."""
_ALONG_A_RAY = 16
_ESCAPE_HALVINGS = 6
_SUGGESTED_DECAY = 0.9
"""Of the fastest found."""
_ROOM_GIVEN_UP = 0.15
"""After a proof has failed, the next design uses this share less of the converters than the last did."""
_RANGE_DIGITS = 4
"""A narrower range is written to this many digits of its width."""

Remedy = tuple[float, float]
"""Shares of the start box and of the ranges' widths with which the job may succeed."""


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
        searched = found.design.spec.method in ("optimal", "pid")
        if self.unstable is not None and searched and self.unstable not in caution.suspects:
            return replace(caution, suspects=(*caution.suspects, self.unstable))
        if self.usage is not None and (searched or found.controller.ramp_poles) and found.ripple < math.inf:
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


def _narrower(share: float) -> tuple[Remedy, ...]:
    return (1.0, share), (1.0, share / 2), (1 / 4, share / 8)


def _instability(survey: Survey, weights: Array, place: Place) -> Finding:
    spec = survey.family.plant.spec
    pole = math.exp(-survey.decay(weights, place) * spec.period)
    whose = {"optimal": "the best controller found", "pid": "the best PID found", "given": "your controller"}
    return Finding(
        f"a plant in range is really unstable under {whose.get(spec.method, f'the {spec.method} design')}: "
        f"with {survey.family.describe(place)}, the loop has a pole of magnitude {pole:.6g}.",
        _narrower(_stable_share(survey, weights, place)),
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
    return FamilyError(Finding(cause, ((1.0, 1 / 2), (1.0, 1 / 8))))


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
        return Finding(cause, ((1 / 4, 1 / 4),))
    return Finding(cause, ((share, 1.0), (share / 2, 1.0), (share / 8, 1.0)))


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
        smaller = ((0.9 * share, 1.0), (0.6 * share, 1.0), (0.2 * share, 1.0))
        return Finding(cause, smaller if share else _narrower(1 / 2))
    nonlinear = family.is_nonlinear()
    if nonlinear and (escape := _escape(survey, found)):
        return replace(escape, usage=usage)
    looked_for = "to be unstable or to escape from the start box" if nonlinear else "to be unstable"
    cause = (
        f"{str(failure).rstrip('.')}. No plant in range was found {looked_for}, "
        "so it may be only the proof that falls short."
    )
    if not nonlinear:
        return Finding(cause, ((1.0, 1 / 2), (1 / 2, 1 / 2), (1 / 4, 1 / 8)), usage=usage)
    return Finding(cause, ((1 / 2, 1.0), (1 / 8, 1.0), (1 / 4, 1 / 4)), usage=usage)


def _narrowed(parameter: Parameter, share: float) -> Parameter:
    """The range with this share of its width, about the same middle, in few digits."""
    half = share * (parameter.high - parameter.low) / 2
    if not half:
        return parameter
    digits = _RANGE_DIGITS - 1 - math.floor(math.log10(half))
    return replace(
        parameter, low=round(parameter.nominal - half, digits), high=round(parameter.nominal + half, digits)
    )


def alternatives(spec: Spec, finding: Finding) -> Iterator[tuple[Spec, str]]:
    """Specs that may be certified where this one was not, each with its changes as a user writes them."""
    told = {""}
    for of_start, of_ranges in finding.remedies:
        other, changes = spec, []
        if of_ranges < 1:
            parameters = tuple(_narrowed(each, of_ranges) for each in spec.parameters)
            changes += [
                f"{each.name} = [{each.low!r}, {each.high!r}]" for each in parameters if each.low < each.high
            ]
            other = replace(other, parameters=parameters)
            if spec.clock:
                other = replace(other, clock=goals.round_down(of_ranges * spec.clock))
                changes.append(f"{CLOCK} = {other.clock!r}")
        if of_start < 1 and spec.start is not None:
            start = [goals.round_down(of_start * size) for size in spec.start]
            other = replace(other, start=np.array(start))
            changes.append(f"goal.start = {start}")
        if (text := ", ".join(changes)) not in told:
            told.add(text)
            yield other, text
