"""The course of a search: scouting, refining, and adding a family's worst cases."""

import math

from qsdgen.analysis import invariant
from qsdgen.common import Progress
from qsdgen.design import goals, headroom
from qsdgen.design.coordinates import Freedom
from qsdgen.design.family_survey import Survey
from qsdgen.design.objective import SENSITIVITY_MARGIN, Aim, Objective, Trial
from qsdgen.design.speed_up import slowest_decay, speed_up
from qsdgen.errors import InfeasibleError
from qsdgen.model.loop import Loop

_FULL_EFFORT_SIZE, _LEAST_EFFORT = 24, 0.3
"""Past the first number of states, iterations fall with the size squared, down to the second share."""
_SCOUTS, _SCOUT_TOLERANCE = 3, 2e-2
_STAGES = ((20, 16, 100), (80, 16, 120), (400, 32, 100))
"""Sharpness, density of times and iterations of each refinement."""
_STAGE_TOLERANCE = 0.2
"""Over the sharpness: a refinement ends once it gains far less than softening blurs."""
_PRICE_RISE, _PRICE_RISES = 8, 2
_REPAIR_ITERATIONS, _REPAIR_TOLERANCE = 100, 1e-3
_FINE_USAGE, _FINE_DENSITY, _FINE_ITERATIONS = 0.998, 128, 30
"""Where a fine grid of times shows more usage than the first, the search goes on briefly on that grid."""
_LATE_REVIEWS = 6
"""How often the last refinement is run again, because its result had a worst case that it did not know."""
_DECAY_CLEARANCE = 1.03
"""A trial is brought this far past the decay goal, so that it does not set out from the barrier's foot."""


class TooSlowError(InfeasibleError):
    """No controller was found that meets the decay goal."""

    def __init__(self, trial: Trial, decay: float) -> None:
        super().__init__(f"the fastest decay found is {decay:.3g}/s")
        self.trial, self.decay = trial, decay


class Course:
    """A search from some `starts`. Its effort depends on the size of the problem, never on the clock.

    With a `survey` it is a search for a family. The survey is asked between the stages for the members
    that are worst under the controller so far, and these join the loop's cases.
    """

    def __init__(
        self,
        freedom: Freedom,
        loop: Loop,
        starts: list[Trial],
        scouting: int,
        progress: Progress,
        survey: Survey | None,
    ) -> None:
        """Each of the best starts gets `scouting` iterations before one is chosen."""
        decay = loop.plant.spec.decay
        assert decay is not None
        self.freedom, self.starts, self.scouting, self.progress = freedom, starts, scouting, progress
        self.decay, self.survey, self._loop = decay, survey, loop
        self.effort = min(1.0, max(_LEAST_EFFORT, (_FULL_EFFORT_SIZE / loop.size) ** 2))
        self.frame = invariant.fit_frame(loop.close(starts[0].weights)[: loop.moving])

    @property
    def loop(self) -> Loop:
        """With the worst cases found so far."""
        return self.survey.loop if self.survey else self._loop

    def _objective(self, limit: float, aim: Aim) -> Objective:
        return Objective(self.loop, self.decay, limit, aim, self.starts[0], self.frame)

    def _steps(self, count: int) -> int:
        return round(count * self.effort)

    def _descend(
        self, objective: Objective, trial: Trial, iterations: int, tolerance: float
    ) -> tuple[Trial, float]:
        return self.freedom.descend(objective, self.loop, trial, iterations, tolerance)

    def _sped_up(self, trials: list[Trial]) -> list[Trial]:
        """Those of the trials that can be brought within the decay goal. Raises TooSlowError if none can."""
        goal = _DECAY_CLEARANCE * self.decay
        found = [speed_up(self.freedom, self.loop, self.frame.amplitude, trial, goal) for trial in trials]
        fast = [trial for trial, decay in found if decay > (self.decay + goal) / 2]
        if not fast:
            raise TooSlowError(*max(found, key=lambda each: each[1]))
        return fast

    def _ranked(self, objective: Objective, starts: list[Trial]) -> list[Trial]:
        """The starts, the most promising first. Where too few meet the decay goal, some are made to."""
        judged = sorted(((objective.judge(start)[0], start) for start in starts), key=lambda each: each[0])
        inside = [start for value, start in judged if value < math.inf]
        if len(inside) >= _SCOUTS or (inside and not self.survey):
            return [start for _, start in judged]
        outside = [start for value, start in judged if value == math.inf]
        outside.sort(key=lambda start: -slowest_decay(self.loop, start.weights))
        try:
            return inside + self._sped_up(outside[: _SCOUTS - len(inside)]) if outside else inside
        except TooSlowError:
            if inside:
                return inside
            if self.survey:
                raise
            return outside

    def _review(self, objective: Objective, trial: Trial, thorough: bool = False) -> Trial | None:
        """Add the trial's worst cases. Gives the trial to go on from, or None if they were known already."""
        if not (self.survey and self.survey.review(trial.weights, thorough)):
            return None
        while objective.loop is not self.loop:
            objective.loop = self.loop
            if objective.judge(trial)[0] == math.inf:
                trial = self._sped_up([trial])[0]
                self.survey.review(trial.weights)
        objective.best = min(
            objective.judge(objective.best)[1], objective.judge(trial)[1], key=lambda t: t.rank
        )
        return trial

    def _repair(self, objective: Objective, trial: Trial) -> None:
        """Raise the price of the goals until they are met, and look for peaks between the times sampled."""
        for _ in range(_PRICE_RISES):
            if objective.judge(trial)[1].excess == 0:
                break
            objective.price *= _PRICE_RISE
            trial = self._descend(objective, trial, self._steps(_REPAIR_ITERATIONS), _REPAIR_TOLERANCE)[0]
        best = objective.best
        if best.excess == 0 and headroom.usage(self.loop, best.weights).max() > _FINE_USAGE:
            objective.density = _FINE_DENSITY
            objective.best = objective.judge(best)[1]
            self._descend(objective, best, _FINE_ITERATIONS, _REPAIR_TOLERANCE)

    def _run(self, objective: Objective, starts: list[Trial], what: str) -> Trial:
        """Try each start briefly, then follow the best under an ever sharper objective."""
        self.progress(f"{what}: trying {len(starts)} starting gains")
        objective.thin_out(starts[0].weights)
        scouts = [
            self._descend(objective, start, self._steps(self.scouting), _SCOUT_TOLERANCE)
            for start in self._ranked(objective, starts)[: max(1, self._steps(_SCOUTS))]
        ]
        trial = min(scouts, key=lambda scout: scout[1])[0]
        for sharpness, density, iterations in _STAGES:
            trial = self._review(objective, trial) or trial
            self.progress(f"{what}: refining, at {math.exp(objective.best.figure):.4g}")
            objective.sharpness, objective.density = sharpness, density
            objective.thin_out(trial.weights)
            objective.best = objective.judge(objective.best)[1]
            trial = self._descend(objective, trial, self._steps(iterations), _STAGE_TOLERANCE / sharpness)[0]
        price = objective.price
        self._repair(objective, trial)
        for reviews_left in reversed(range(_LATE_REVIEWS + 1)):
            again = self._review(objective, objective.best, thorough=True)
            if again is None or not reviews_left:
                break
            self.progress(f"{what}: refining over {len(self.loop.cases)} worst cases")
            objective.price = price
            self._repair(
                objective,
                self._descend(objective, again, self._steps(_REPAIR_ITERATIONS), _REPAIR_TOLERANCE)[0],
            )
        return objective.best

    def least_ripple(self, limit: float, extra: Trial | None = None) -> Trial:
        """The best trial by the impulse sums, with peak sensitivity within `limit`."""
        starts = [*self.starts, *([extra] if extra else [])]
        return self._run(self._objective(limit, "sums"), starts, "least ripple")

    def least_sensitivity(self) -> Trial:
        """The most robust trial that meets the other goals."""
        return self._run(self._objective(math.inf, "sensitivity"), self.starts, "least peak sensitivity")

    def within_goals(self, limit: float, may_relax: bool) -> tuple[Trial, float]:
        """The best trial, and the limit on the peak sensitivity, which rises if it may and must."""
        best = self.least_ripple(limit)
        if best.excess == 0:
            return best, limit
        robust = self.least_sensitivity()
        if robust.excess > 0:
            return robust if may_relax else best, limit
        least = math.exp(robust.figure)
        if least > SENSITIVITY_MARGIN * limit:
            limit = goals.raised_sensitivity(limit, least, may_relax)
        best = self.least_ripple(limit, robust)
        return best if best.excess == 0 else robust, limit
