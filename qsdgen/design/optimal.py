"""The `optimal` method: a search for the least ripple, from several LQG designs."""

import math

from qsdgen.analysis import invariant
from qsdgen.analysis.estimate import sector_problem
from qsdgen.common import Array, Progress
from qsdgen.design import headroom
from qsdgen.design.coordinates import Freedom
from qsdgen.design.family_survey import Survey
from qsdgen.design.layout import Gains, Layout
from qsdgen.design.lqr import lqg
from qsdgen.design.objective import Objective, Trial
from qsdgen.design.search import Course
from qsdgen.model.loop import Loop

_INPUT_WEIGHTS = (1.0, 1e-2, 1e2, 1e-4, 1e4)
_PROCESS_NOISES = (1.0, 1e2, 1e-2, 1e4, 1e-5, 1e-9)
"""The search sets out from an LQG design for each pair of these two, which are multiples of the usual."""
START_DECAY = 1.2
"""Those designs decay this many times faster than the goal, which puts them well inside its barrier."""
_SCOUTING, _SCOUTING_WITH_OBSERVER = 8, 40
"""Iterations for each scout. An observer brings many more local minima."""
_SLOWEST_RAMP = 1 / 64
"""During the search, as a share of the decay goal."""
_SHAPING_SHARPNESS, _SHAPING_DENSITY, _SHAPING_ITERATIONS, _SHAPING_TOLERANCE = (30.0, 300.0), 32, 60, 1e-3


def with_shaping(layout: Layout, loop: Loop, weights: Array) -> Array:
    """The weights with the error feedback of least ripple, where the spec asks for it. It moves no pole."""
    if not layout.taps:
        return weights
    trial = Trial(headroom.ramped(layout, loop, weights))
    frame = invariant.fit_frame(loop.close(trial.weights)[: loop.moving])
    objective = Objective(loop, 0.0, math.inf, "sums", trial, frame, density=_SHAPING_DENSITY)
    freedom = Freedom(layout, layout.error_feedback)
    for objective.sharpness in _SHAPING_SHARPNESS:
        trial = freedom.descend(objective, loop, trial, _SHAPING_ITERATIONS, _SHAPING_TOLERANCE)[0]
    return objective.best.weights


def search_ramp(loop: Loop, weights: Array) -> float:
    """A ramp for a search near these weights, slow enough to cost little ripple. It is sped up afterwards."""
    spec = loop.plant.spec
    assert spec.decay is not None
    rate = spec.decay * spec.period
    return max(min(headroom.fastest_ramp(loop, weights) / 2, rate), _SLOWEST_RAMP * rate)


class Search(Course):
    """The search over every free gain of a layout."""

    def __init__(
        self, layout: Layout, loop: Loop, lqr: Gains, progress: Progress, survey: Survey | None = None
    ) -> None:
        plant, spec = layout.plant, loop.plant.spec
        assert spec.decay is not None
        self.layout = layout
        rate, ramp = spec.decay * spec.period, search_ramp(loop, layout.weights(lqr))
        noises = _PROCESS_NOISES[: 1 if spec.full_state else None]
        found = [
            lqg(plant, START_DECAY * rate, weight, noise) for weight in _INPUT_WEIGHTS for noise in noises
        ]
        usable = [gains for gains in found if gains] or [lqr]
        starts = [Trial(layout.with_ramp(layout.weights(gains), ramp)) for gains in usable]
        scouting = _SCOUTING if spec.full_state else _SCOUTING_WITH_OBSERVER
        super().__init__(Freedom(layout, layout.free), loop, starts, scouting, progress, survey)

    def least_ellipsoid(self, limit: float, found: Trial) -> Trial | None:
        """The best trial by the ellipsoid, if there is any ellipsoid to set out from."""
        starts = []
        for trial in (found, self.starts[0], self.starts[min(2, len(self.starts) - 1)]):
            unknowns = invariant.search(
                *sector_problem(self.loop, self.loop.close(trial.weights)), self.frame
            )
            if unknowns is not None:
                starts.append(Trial(trial.weights, unknowns))
        return self._run(self._objective(limit, "ellipsoid"), starts, "least ellipsoid") if starts else None

    def ellipsoid_ripple(self, trial: Trial) -> float:
        """The ripple by the very ellipsoid that `least_ellipsoid` ended on."""
        problem = sector_problem(self.loop, self.loop.close(trial.weights))
        return float(invariant.Ellipsoid(*problem, self.frame, trial.multipliers).bounds.max())
