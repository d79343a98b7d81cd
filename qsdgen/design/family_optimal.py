"""The `optimal` method for a family: the goals that a spec leaves open, lowered until they can be met."""

from dataclasses import dataclass, replace

from qsdgen.common import Array, Progress
from qsdgen.design import goals, headroom
from qsdgen.design.candidate import Candidate, candidate
from qsdgen.design.family import Caution, Family
from qsdgen.design.family_advice import too_slow
from qsdgen.design.family_survey import Survey
from qsdgen.design.layout import Layout
from qsdgen.design.objective import Trial
from qsdgen.design.optimal import Search
from qsdgen.design.search import TooSlowError
from qsdgen.design.speed_up import slowest_decay
from qsdgen.errors import InfeasibleError
from qsdgen.model.loop import Loop
from qsdgen.spec.types import Spec

_LEAST_KEPT_DECAY = 0.6
"""The ranges lower a default decay to no less than this share of the nominal one, unless nothing meets it."""
_LEAST_KEPT_BOX = 0.25
"""Likewise for a default start box."""
_RETREATS = 3
"""How often default goals are lowered for one reason."""
_SHARE_OF_FASTEST = 0.75
"""Where a default decay proves too fast, it becomes this share of the fastest that was found."""
_GENTLER = 0.25
"""Where nothing was even stable, the search is tried once from gains with this share of the decay."""
_FRAGILE = 3.0
"""Where the default peak sensitivity has to rise past this, a slower loop is tried."""
_WORTH_HALF_THE_DECAY = 0.8
"""The slower loop is taken if it cuts the peak sensitivity, or a usage above 1, to this share."""


@dataclass(frozen=True, eq=False)
class _Outcome:
    """A search for one start box and decay."""

    start: Array
    decay: float
    limit: float
    """On the peak sensitivity."""
    best: Trial
    layout: Layout
    survey: Survey

    @property
    def usage(self) -> float:
        return float(headroom.usage(self.survey.loop, self.best.weights).max())


class _FamilySearch:
    def __init__(self, spec: Spec, progress: Progress, caution: Caution) -> None:
        self.spec, self.progress = spec, progress
        self.nominal, self.gains, _ = goals.settle_goals(spec)
        self.survey = Survey(Family(self.nominal, caution), Layout(self.nominal).controller)
        """Of the nominal LQG design, whose worst members are each search's first cases."""
        self.asked_limit = spec.peak_sensitivity or goals.DEFAULT_SENSITIVITY

    def first_goals(self) -> tuple[Array, float]:
        """The nominal start box and decay. Each that was left out falls by what the ranges cost LQG."""
        plant, layout = self.nominal, Layout(self.nominal)
        start, decay = plant.spec.start, plant.spec.decay
        assert start is not None
        assert decay is not None
        loop, survey = Loop(plant, layout.controller), self.survey
        weights = layout.with_ramp(layout.weights(self.gains), headroom.SLOWEST_RAMP)
        survey.review(weights)
        kept = slowest_decay(survey.loop, weights) / slowest_decay(loop, weights)
        if self.spec.decay is None:
            decay = goals.round_down(decay * min(max(kept, _LEAST_KEPT_DECAY), 1.0))
        if self.spec.start is None and (room := headroom.largest_share(loop, weights)):
            kept = headroom.largest_share(survey.loop, weights) / room if kept > 0 else 0.0
            start = start * goals.round_down(min(max(kept, _LEAST_KEPT_BOX), 1.0))
        return start, decay

    def search(self, start: Array, decay: float, retreats: int = _RETREATS) -> _Outcome:
        """The search for these goals, or for a lower default decay where no gain reaches this one."""
        plant = goals.with_goals(self.nominal, self.spec, start, decay)
        layout, may_retreat = Layout(plant), self.spec.decay is None and retreats > 0
        survey = self.survey.carried_to(plant, layout.controller)
        search = Search(layout, Loop(plant, layout.controller), self.gains, self.progress, survey)
        try:
            best, limit = search.within_goals(self.asked_limit, self.spec.peak_sensitivity is None)
        except TooSlowError as slow:
            if may_retreat and slow.decay > 0:
                return self.search(start, goals.round_down(_SHARE_OF_FASTEST * slow.decay), retreats - 1)
            if may_retreat and retreats == _RETREATS:
                return self.search(start, goals.round_down(_GENTLER * decay), retreats - 1)
            raise too_slow(survey, slow.trial.weights, decay) from None
        except InfeasibleError:
            # The spec's limit on the peak sensitivity counts for more than a decay of our choosing.
            if may_retreat:
                return self.search(start, goals.round_down(decay / 2), retreats - 1)
            raise
        return _Outcome(start, decay, limit, best, layout, survey)

    def improved(self, found: _Outcome) -> _Outcome | None:
        """The outcome of milder default goals, where this one lacks room or is fragile and they help."""
        cramped, fragile = found.best.excess > 0, found.limit > max(_FRAGILE, self.asked_limit)
        room = headroom.largest_share(found.survey.loop, found.best.weights) if cramped else 0.0
        if self.spec.start is None and room:
            return self.search(found.start * goals.round_down(min(room, 1.0) / 2), found.decay)
        if self.spec.decay is not None or not (cramped or fragile):
            return None
        try:
            slower = self.search(found.start, goals.round_down(found.decay / 2), retreats=0)
        except InfeasibleError:
            return None
        if cramped:
            helps = slower.best.excess == 0 or slower.usage < _WORTH_HALF_THE_DECAY * found.usage
        else:
            helps = slower.best.excess == 0 and slower.limit < _WORTH_HALF_THE_DECAY * found.limit
        return slower if helps else None


def optimal_candidate(spec: Spec, progress: Progress, caution: Caution) -> tuple[Candidate, Survey]:
    """The design, still with the nominal plant's ramp and figures, and the survey of its worst cases."""
    searching = _FamilySearch(spec, progress, caution)
    found = searching.search(*searching.first_goals())
    for _ in range(_RETREATS):
        if (better := searching.improved(found)) is None:
            break
        found = better
    notices = []
    if spec.decay is None:
        notices.append(goals.decay_notice(found.decay))
    if spec.start is None:
        notices.append(goals.start_notice(found.start))
    if found.limit != searching.asked_limit:
        notices.append(goals.sensitivity_notice(searching.asked_limit, found.limit))
    layout = found.layout
    loop, settled = (
        Loop(layout.plant, layout.controller),
        replace(layout.plant.spec, peak_sensitivity=found.limit),
    )
    return candidate(layout, loop, settled, found.best.weights, notices), found.survey
