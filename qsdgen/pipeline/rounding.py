"""`actuator.rounding = "best"`: of the three roundings, the one that proves the least ripple.

Each rounding gets a design of its own, since the best gains depend on it. The designs are ranked by their
float estimates, and only those that may yet win are proved.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from qsdgen.analysis.estimate import has_ellipsoid, sector_helps
from qsdgen.certify.record import Record
from qsdgen.common import Progress, silent
from qsdgen.design.candidate import Candidate
from qsdgen.errors import InfeasibleError
from qsdgen.model.design import BEST_ROUNDING_NOTICE, is_filtered
from qsdgen.spec.types import Rounding, Spec

Designer = Callable[[Spec, Progress], list[Candidate]]
"""Gives the designs for a spec, the most promising first, or raises InfeasibleError."""
Prover = Callable[[Spec, Callable[[], list[Candidate]], Progress], tuple[Candidate, Record]]
"""Proves one of the designs that its second argument gives, or raises InfeasibleError."""

_ROUNDINGS: tuple[Rounding, ...] = ("shaped", "nearest", "toward-zero")
"""The likeliest winner first."""
_CLOSE = 1.05
"""Estimates this close to the leader's are told apart by their proofs."""
_CLOSE_UNDER_JITTER = 1.25
"""Likewise under jitter, where a proof comes out below its estimate by a share that varies by design."""
_SHAPING_MATTERS = 1.1
"""Where shaping gains less than this over `nearest`, where each search happens to end decides the order."""
_SAME_GOAL = 0.05
"""Default goals move a little with the room that the rounding takes. Within this share they count as one."""


@dataclass(frozen=True, eq=False)
class _Contender:
    """One rounding's spec, with its designs or the reason that it has none."""

    spec: Spec
    outcome: list[Candidate] | InfeasibleError
    notices: tuple[str, ...] = ()
    """About goals that the user left out, but that `spec` has from another contender."""

    def designs(self) -> list[Candidate]:
        if isinstance(self.outcome, InfeasibleError):
            raise self.outcome
        return self.outcome

    @property
    def first(self) -> Candidate | None:
        """The most promising design, unless its proof is expected to fail."""
        if isinstance(self.outcome, InfeasibleError) or self.outcome[0].ripple == math.inf:
            return None
        return self.outcome[0]

    @property
    def estimate(self) -> float:
        return self.first.ripple if self.first else math.inf


def _designed(spec: Spec, design: Designer, progress: Progress) -> _Contender:
    try:
        return _Contender(spec, design(spec, lambda stage: progress(f"{spec.rounding}: {stage}")))
    except InfeasibleError as error:
        return _Contender(spec, error)


def _heeded_goals(spec: Spec) -> tuple[str, ...]:
    """The goals that bear on the design or its ripple, under the spec's method."""
    if spec.method in ("optimal", "pid"):
        return ("start", "scale", "decay", "peak_sensitivity")
    return ("start", "scale", "decay") if spec.method == "lqr" else ("start", "scale")


def _same_goals(one: Spec, other: Spec) -> bool:
    return all(
        np.allclose(getattr(one, goal), getattr(other, goal), rtol=_SAME_GOAL, atol=0.0)
        for goal in _heeded_goals(one)
    )


class _Contest:
    """The roundings that have been designed for, all under the goals of the first that had a design."""

    def __init__(self, spec: Spec, design: Designer, progress: Progress) -> None:
        self._spec, self._design, self._progress = spec, design, progress
        self.contenders: dict[Rounding, _Contender] = {}

    def enter(self, rounding: Rounding) -> None:
        """Design as a build with this rounding would. If that chooses other goals, design again."""
        spec = replace(self._spec, rounding=rounding)
        entered = _designed(spec, self._design, self._progress)
        reference = next((each.first for each in self.contenders.values() if each.first), None)
        if reference and entered.first and not _same_goals(entered.first.design.spec, reference.design.spec):
            settled = {goal: getattr(reference.design.spec, goal) for goal in _heeded_goals(spec)}
            entered = _designed(replace(spec, **settled), self._design, self._progress)
            told = tuple(reference.design.notices[place] for place in reference.design.chosen.values())
            entered = replace(entered, notices=told)
        self.contenders[rounding] = entered

    def nearest_may_win(self) -> bool:
        """It is `shaped` with no error feedback, so it cannot beat a filter that only `shaped` gets."""
        shaped = self.contenders["shaped"].first
        return shaped is None or not is_filtered(shaped.design) or bool(self._spec.filter)

    def _shaping_leads(self, shaped: Candidate) -> bool:
        nearest = self.contenders.get("nearest")
        return nearest is None or _SHAPING_MATTERS * shaped.ripple <= nearest.estimate < math.inf

    def truncation_may_win(self) -> bool:
        """By the impulse sums its error is twice that of `nearest`, so it needs the ellipsoid, or a tie."""
        shaped = self.contenders["shaped"].first
        if shaped is None or not self._shaping_leads(shaped):
            return True
        plant = replace(shaped.plant, spec=replace(shaped.design.spec, rounding="toward-zero"))
        if not has_ellipsoid(plant):
            return False
        if sector_helps(plant):
            return True
        # An unstable plant may have its ripple set by a stable part. Gains that need no search show that.
        quick = plant.spec if plant.spec.method == "given" else replace(plant.spec, method="lqr")
        truncating = _designed(quick, self._design, silent)
        rounding = _designed(replace(quick, rounding="nearest"), self._design, silent)
        return truncating.estimate <= rounding.estimate


@dataclass(frozen=True, eq=False)
class _Proved:
    contender: _Contender
    first: Candidate
    record: Record

    @property
    def ripple(self) -> float:
        return self.record.certified.ripple

    def beats(self, other: "_Proved") -> bool:
        """On the other's scale. A proof that had to fall back on other goals wins nothing by that."""
        own, others = self.record.certified, other.record.certified
        assert others.spec.scale is not None
        ripple = (own.claim.bound / others.spec.scale).max()
        return _same_goals(own.spec, others.spec) and ripple < other.ripple


def _notice(winner: _Proved, contest: _Contest, proved: dict[Rounding, _Proved | None]) -> str:
    """Which rounding was chosen, and how each of the others fared."""
    others = []
    for rounding in _ROUNDINGS:
        contender, rival = contest.contenders.get(rounding), proved.get(rounding)
        if rival is winner:
            continue
        if contender is None:
            others.append(f'"{rounding}" was not expected to win, and was not tried')
        elif rival:
            others.append(f'"{rounding}" proves {rival.ripple / winner.ripple:.3g} times that')
        elif rounding in proved or contender.first is None:
            others.append(f'"{rounding}" could not be certified')
        else:
            ratio = contender.estimate / winner.contender.estimate
            others.append(f'"{rounding}" has an estimated {ratio:.3g} times that')
    chosen = winner.contender.spec.rounding
    return f'{BEST_ROUNDING_NOTICE} "{chosen}", with a ripple of {winner.ripple:.3g}: {"; ".join(others)}.'


def prove_best(spec: Spec, design: Designer, prove: Prover, progress: Progress) -> tuple[Candidate, Record]:
    """What `prove` gives for the best rounding. If none is proved, raises the most promising one's error."""
    if spec.method == "paper":
        only = replace(spec, rounding="toward-zero")
        first, record = prove(only, lambda: design(only, progress), progress)
        notice = f'{BEST_ROUNDING_NOTICE} "toward-zero", the only one that the method "paper" covers.'
        return first, record.with_notices([notice])

    contest = _Contest(spec, design, progress)
    contest.enter("shaped")
    if contest.nearest_may_win():
        contest.enter("nearest")
    if contest.truncation_may_win():
        contest.enter("toward-zero")

    close = _CLOSE_UNDER_JITTER if spec.jitter else _CLOSE
    winner: _Proved | None = None
    proved: dict[Rounding, _Proved | None] = {}
    failures: list[InfeasibleError] = []
    while waiting := [each for rounding, each in contest.contenders.items() if rounding not in proved]:
        contender = min(waiting, key=lambda each: each.estimate)
        if winner and contender.estimate > max(winner.ripple, close * winner.contender.estimate):
            break
        rounding = contender.spec.rounding
        try:
            proved[rounding] = rival = _Proved(contender, *prove(contender.spec, contender.designs, progress))
        except InfeasibleError as error:
            proved[rounding] = None
            failures.append(error)
        else:
            winner = rival if winner is None or rival.beats(winner) else winner
        untried = [each for each in _ROUNDINGS if each not in contest.contenders]
        if winner is None and len(waiting) == 1 and untried:
            contest.enter(untried[0])
    if winner is None:
        raise failures[0]
    notices = [*winner.contender.notices, _notice(winner, contest, proved)]
    return winner.first, winner.record.with_notices(notices)
