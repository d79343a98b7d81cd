"""Chooses the members of a family on which the hunt spends most of its runs.

Each candidate is scored by its linearised loop, which takes milliseconds. The search tries each parameter
alone, then corners, then inner points, and last climbs from the worst found, one parameter at a time.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from qsdgen.common import Array
from qsdgen.harness.adversary import Adversary
from qsdgen.harness.loop import ClosedLoop
from qsdgen.harness.plant import Plant

_MOST_STATES = 6
"""Of a larger plant, only the states that come nearest their bounds are scored."""
_ALL_CORNERS = 4
"""With up to this many ranges, every corner is tried."""
_INNER_POINTS = 8
_STRIDES = (1.0, 0.5, 0.25, 0.125, 0.0625)


def member_at(plant: Plant, position: Array) -> Array:
    """The member at a position in the box of its ranges, scaled to -1..1. A corner is met exactly."""
    low, high = (limit[plant.ranged] for limit in plant.limits)
    member, share = plant.nominal, (position + 1) / 2
    member[plant.ranged] = np.clip((1 - share) * low + share * high, low, high)
    return member


class MemberSearch:
    """A member's score is each scored state's `severity`, then the greatest share of a limit or a peak."""

    def __init__(self, loop: ClosedLoop, work: float) -> None:
        self._loop, self._size = loop, len(loop.plant.ranged)
        self._scores: dict[tuple[float, ...], Array] = {}
        self._adversaries: dict[tuple[float, ...], Adversary] = {}
        self._states = list(range(loop.certified.spec.n))
        self.work = 0.0
        """What the search has spent, in the units of `ClosedLoop.period_work`."""
        if not self._size:
            self._adversaries[()] = Adversary(loop, loop.plant.nominal)
            return
        if len(self._states) > _MOST_STATES:
            nominal = Adversary(loop, loop.plant.nominal)
            self._states = sorted(self._states, key=nominal.severity)[-_MOST_STATES:]
        for position in self._candidates():
            self._score(position)
            if self.work > work:
                break

    def _score(self, position: Array) -> None:
        key = tuple(position.tolist())
        if key in self._scores:
            return
        adversary = Adversary(self._loop, member_at(self._loop.plant, position))
        strain = max(strain.share for strain in adversary.strains)
        self._scores[key] = np.array([*map(adversary.severity, self._states), strain])
        self._adversaries[key] = adversary
        self._adversaries = {leader: self._adversaries[leader] for leader in self._leaders()}
        self.work += adversary.work

    def _leaders(self) -> list[tuple[float, ...]]:
        """For each entry of the score, the first position at which it is highest."""
        positions = list(self._scores)
        return [positions[index] for index in np.array([*self._scores.values()]).argmax(axis=0)]

    def _candidates(self) -> Iterator[Array]:
        """Positions to score. Later ones depend on the scores of earlier ones."""
        axes, random = np.eye(self._size), np.random.default_rng(0)
        yield np.zeros(self._size)
        for axis in axes:
            yield from (axis, -axis)
        with np.errstate(invalid="ignore"):
            slopes = np.array([self._scores[tuple(axis)] - self._scores[tuple(-axis)] for axis in axes])
        yield from np.where(slopes.T < 0, -1.0, 1.0)
        if self._size <= _ALL_CORNERS:
            yield from map(np.array, itertools.product((-1.0, 1.0), repeat=self._size))
        # A Latin hypercube, so that each range is met in every eighth of it.
        slots = random.permuted(np.tile(np.arange(_INNER_POINTS), (self._size, 1)), axis=1)
        yield from (2 * slots.T + 1) / _INNER_POINTS - 1
        for stride, axis, side in itertools.product(_STRIDES, axes, (1, -1)):
            ripple = max(self._scores, key=lambda position: self._scores[position][:-1].max())
            for leader in (ripple, self._leaders()[-1]):
                yield np.clip(np.array(leader) + side * stride * axis, -1, 1)

    def worst_for(self, state: int) -> Adversary:
        """The member that should take a state furthest from rest."""
        if not self._size:
            return self._adversaries[()]
        column = self._states.index(state) if state in self._states else len(self._states) - 1
        return self._adversaries[self._leaders()[column]]

    def suspects(self) -> list[Adversary]:
        """Each member that leads in some score, beginning with the one that comes nearest a limit."""
        positions = dict.fromkeys(reversed(self._leaders())) if self._size else [()]
        return [self._adversaries[position] for position in positions]
