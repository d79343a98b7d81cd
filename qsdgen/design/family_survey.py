"""Finds the members of a family that are worst under a controller, without visiting every corner.

A member has four **scores**, each the worse the larger: minus its decay, and the logarithms of its peak
sensitivity, its usage of the converters and its ripple. Each axis is first tried alone, which predicts
the worst corner for every state and converter. From the worst member for each score, the survey then
climbs along one axis at a time, through places inside the ranges too. So its work grows about in
proportion to the number of axes. It can miss a narrow peak; only the proof covers every member.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from qsdgen.analysis.estimate import estimate_case
from qsdgen.analysis.frequency import margins
from qsdgen.common import Array
from qsdgen.design.family import Family, Place
from qsdgen.model.controller import Controller
from qsdgen.model.design import Tolerances
from qsdgen.model.loop import Loop
from qsdgen.model.plant import Plant
from qsdgen.numerics.linalg import TINY

DECAY, SENSITIVITY, USAGE, RIPPLE = range(4)
_SCORES = 4
_ENDS = (-1.0, 0.0, 1.0)
_HALFWAY = (-0.5, 0.5)
_FEW_AXES = 4
"""Up to this many, every corner is tried."""
_SCATTERED = 4
"""For each axis, how many places all over the box a thorough survey tries."""
_NOTABLE = 1e-3
"""A member joins the cases only if it is worse than all of them by this much, relatively."""
_CLOSE = 0.1
"""A case stays while one of its figures is this close to the worst, relatively."""

_CLOSELY_SCATTERED, _CLOSE_POSITIONS, _ZOOMS = 256, 41, 6
"""The effort of `least_stable`: places all over the box, positions on each axis, halvings of their gap."""

Score = Callable[[Place], float]


def scattered(axes: int, count: int) -> list[Place]:
    """Places that fill the box evenly, the same ones each time."""
    from scipy.stats import qmc  # slow to import, and only a family needs it

    return [tuple(row) for row in (2 * qmc.Halton(axes, scramble=False).random(count + 1)[1:] - 1).tolist()]


def moved(place: Place, axis: int, position: float) -> Place:
    """The place, with one axis changed."""
    return (*place[:axis], position, *place[axis + 1 :])


def _climb(score: Score, seeds: list[Place], positions: Sequence[float]) -> Place:
    """From the worst seed, go along one axis at a time to the worst of these positions, until none is."""
    place = max(seeds, key=score)
    for _ in range(len(place) + 1):
        before = place
        for axis in range(len(place)):
            place = max([place, *(moved(place, axis, position) for position in positions)], key=score)
        if place == before:
            break
    return place


def _zoom(score: Score, place: Place, step: float, halvings: int) -> Place:
    """Go on from a climb by ever shorter steps, to the top of a peak that lies between its positions."""
    for _ in range(halvings):
        step /= 2
        for axis in range(len(place)):
            sides = (min(max(place[axis] + side, -1.0), 1.0) for side in (-step, step))
            place = max([place, *(moved(place, axis, position) for position in sides)], key=score)
    return place


class Survey:
    """A family under the controllers of one graph. `loop` has the worst members found so far as its cases."""

    def __init__(self, family: Family, controller: Controller, known: Sequence[Place] = ()) -> None:
        """The first cases are the `known` ones, or else the nominal plant and the suspects."""
        self.family, self._controller = family, controller
        self._loops: dict[Place, Loop] = {}
        self._figures: dict[Place, Array] = {}
        self._weights: Array | None = None
        self._pace = family.plant.spec.decay or 1 / family.plant.spec.period
        """The decay score is in units of this."""
        self._dropped: set[Place] = set()
        self._use(list(dict.fromkeys(known or [family.centre, *family.caution.suspects])))

    def _use(self, places: list[Place]) -> None:
        self.places = places
        plant = replace(self.family.plant, cases=tuple(map(self.family.member, places)))
        self.loop = Loop(plant, self._controller)

    def carried_to(self, plant: Plant, controller: Controller) -> "Survey":
        """A survey with the same cases, for other goals or another graph."""
        return Survey(self.family.with_goals_of(plant), controller, self.places)

    def case(self, place: Place) -> Loop:
        """The loop of one member."""
        if place not in self._loops:
            self._loops[place] = Loop(self.family.member(place), self._controller)
        return self._loops[place]

    def figures(self, weights: Array, place: Place) -> Array:
        """A member's scores, then the logarithms of each converter's usage and of each state's ripple."""
        if weights is not self._weights:
            self._weights, self._figures = weights, {}
        if place not in self._figures:
            found = estimate_case(self.case(place), weights, rough=True)
            sizes = [
                found.peak_sensitivity,
                found.usage.max(),
                found.bounds.max(),
                *found.usage,
                *found.bounds,
            ]
            figures = np.append(-found.decay / self._pace, np.log(np.array(sizes) + TINY))
            self._figures[place] = np.where(np.isnan(figures), math.inf, figures)
        return self._figures[place]

    def _seeds(self, weights: Array, thorough: bool) -> list[Place]:
        """Where the climbs may set out from."""
        centre, axes = self.family.centre, range(len(self.family.axes))
        seeds = [*self.places, centre]
        if not axes:
            return seeds
        # axis x position x figure
        alone = np.array([[self.figures(weights, moved(centre, k, end)) for end in _ENDS] for k in axes])
        seeds += [moved(centre, k, end) for k in axes for end in _ENDS]
        if len(axes) <= _FEW_AXES:
            seeds += itertools.product((-1.0, 1.0), repeat=len(axes))
        else:
            seeds += map(tuple, np.array(_ENDS)[alone.argmax(axis=1)].T.tolist())
            # A drift is worst at both ends, and the axes that add to it must agree in sign.
            signs = np.sign(
                [self._drift(moved(centre, k, 1.0)) - self._drift(moved(centre, k, -1.0)) for k in axes]
            )
            seeds += map(tuple, np.vstack([signs.T, -signs.T]).tolist())
        return seeds + scattered(len(axes), _SCATTERED * len(axes) if thorough else 0)

    def _drift(self, place: Place) -> Array:
        """What a member's own constant load does to each state in a period, and to each reading."""
        member = self.family.member(place)
        assert member.load_reading is not None
        return np.append(member.following[:, -len(member.generators) - 1], member.load_reading[:, -1])

    def decay(self, weights: Array, place: Place) -> float:
        """Of a member's slowest pole, in 1/s."""
        return float(-self.figures(weights, place)[DECAY] * self._pace)

    def _score(self, weights: Array, score: int) -> Score:
        return lambda place: self.figures(weights, place)[score]

    def worst(self, weights: Array, thorough: bool = False) -> list[Place]:
        """The worst member found for each score. Where one is unstable, the least stable stands for all."""
        seeds, found = self._seeds(weights, thorough), list[Place]()
        for score in range(_SCORES):
            height = self._score(weights, score)
            place = _climb(height, seeds + found, _ENDS)
            if thorough:
                place = _climb(height, [place], _HALFWAY)
                if any(abs(position) < 1 for position in place):
                    place = _zoom(height, place, _HALFWAY[-1], _ZOOMS // 2)
            found.append(place)
            if not np.isfinite(self.figures(weights, found[DECAY])).all():
                return found * _SCORES
        return found

    def review(self, weights: Array, thorough: bool = False) -> bool:
        """Add the worst members to the cases, and say whether any was worse than those known.

        Cases that have ceased to matter are dropped, but each only once, so that the search cannot cycle.
        """
        added: list[Place] = []
        for score, place in enumerate(self.worst(weights, thorough)):
            known = max(self.figures(weights, each)[score] for each in self.places + added)
            if self.figures(weights, place)[score] > known + _NOTABLE:
                added.append(place)
        if not added:
            return False
        places = self.places + added
        scores = np.array([self.figures(weights, place)[:_SCORES] for place in places])
        if np.isfinite(scores).all():
            matters = (scores >= scores.max(axis=0) - _CLOSE).any(axis=1)
            idle = {place for place, flag in zip(places, matters, strict=True) if not flag} - self._dropped
            self._dropped |= idle
            places = [place for place in places if place not in idle]
        self._use(places)
        return True

    def least_stable(self, weights: Array) -> Place:
        """The slowest member that a far closer look finds.

        A slow pole that no range moves can hide another on its way out of the unit circle. That one shows
        first in the sensitivity, so this follows both scores.
        """
        axes = len(self.family.axes)
        seeds = self._seeds(weights, thorough=False) + scattered(axes, _CLOSELY_SCATTERED if axes else 0)
        positions, found = np.linspace(-1, 1, _CLOSE_POSITIONS).tolist(), []
        for score in (self._score(weights, DECAY), self._score(weights, SENSITIVITY)):
            found.append(_zoom(score, _climb(score, seeds, positions), positions[1] - positions[0], _ZOOMS))
        return max(found, key=self._score(weights, DECAY))

    def add_least_margins(self, weights: Array) -> None:
        """Add to the cases the members whose gain, phase and delay margins are the least."""

        @cache
        def lacks(place: Place) -> tuple[float, ...]:
            found = margins(self.case(place), self.case(place).close(weights))
            upper_limits = (found.gain_up, found.phase, found.delay)
            return found.gain_down or 0.0, *(-math.inf if each is None else -each for each in upper_limits)

        def lack(margin: int) -> Score:
            return lambda place: lacks(place)[margin]

        least = [_climb(lack(margin), self.places, _ENDS) for margin in range(len(lacks(self.places[0])))]
        self._use(list(dict.fromkeys(self.places + least)))

    def tolerances(self, weights: Array) -> Tolerances | None:
        """Where the ripple is worst, and what each range adds to it; None where nothing has a range."""
        ranged = [(k, axis) for k, axis in enumerate(self.family.axes) if axis.is_tolerance]
        if not ranged:
            return None
        worst, costs = self.worst(weights, thorough=True)[RIPPLE], {}
        ripple = self.figures(weights, worst)[RIPPLE]
        for k, axis in ranged:
            # The worst of the members seen so far, moved to the middle of this range, and their neighbours.
            middles = [
                moved(place, k, 0.0) for place in (worst, *self.places, tuple(-each for each in worst))
            ]
            place = max(middles, key=lambda each: self.figures(weights, each)[RIPPLE])
            nearby = [moved(place, other, end) for other in range(len(place)) if other != k for end in _ENDS]
            without = max(self.figures(weights, each)[RIPPLE] for each in (place, *nearby))
            costs[axis.name] = max(0.0, -math.expm1(without - ripple)) if math.isfinite(ripple) else 0.0
        return Tolerances({axis.name: axis.value(worst[k]) for k, axis in ranged}, costs)
