"""The instants of a period at which the simulated plant is looked at."""

import math
from bisect import bisect_left
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from itertools import pairwise

import numpy as np

from qsdgen.common import Array, Counts
from qsdgen.spec.types import Spec

POINTS = 10
"""The fewest instants of a period at which a continuous plant is looked at."""
_MOST_POINTS = 80


def in_periods(spec: Spec, seconds: float) -> Fraction:
    """A time in periods, to nine decimals, so that times which differ only by rounding are one instant."""
    return round(Fraction(seconds) / Fraction(spec.period), 9)


def reading(spec: Spec, share: float) -> Fraction:
    """Periods from a period's start to its sample, at this share of the sample jitter, from -1 to 1.

    So a period starts at the earliest time at which its sample may be taken.
    """
    return in_periods(spec, (1 + share) * spec.sample_jitter)


def arrival(spec: Spec, share: float) -> Fraction:
    """Periods from a period's start to its command's effect, at this share of the jitter, from -1 to 1."""
    due = in_periods(spec, max(0.0, spec.delay + share * spec.jitter))
    return max(reading(spec, 0) + due, reading(spec, 1))


@dataclass(frozen=True, eq=False)
class Timeline:
    """The instants of a period at which the plant is looked at and its inputs may change.

    Ticks number these instants through all periods, from 0 at the first sample.
    """

    cuts: tuple[Fraction, ...]
    """In periods, rising from 0 and below 1."""

    @cached_property
    def _shares(self) -> Array:
        return np.array(self.cuts, dtype=float)

    @cached_property
    def lengths(self) -> list[float]:
        """The periods from each cut to the next."""
        return [float(end - begin) for begin, end in pairwise([*self.cuts, Fraction(1)])]

    def tick(self, periods: Fraction) -> int:
        """The first tick that is not before this time."""
        whole, part = divmod(periods, 1)
        return whole * len(self.cuts) + bisect_left(self.cuts, part)

    def periods(self, ticks: int | Counts) -> Array:
        """The time from the first sample to each tick."""
        whole, cut = np.divmod(ticks, len(self.cuts))
        return whole + self._shares[cut]


def divide_period(spec: Spec, *extra: Fraction) -> Timeline:
    """An even grid, finer for fast oscillations, with samples, arrivals of commands and `extra` added.

    A stiff plant peaks just after a command arrives, so instants are also crowded there.
    A discrete plant has only its samples.
    """
    if spec.discrete:
        return Timeline((Fraction(0),))
    poles = np.linalg.eigvals(spec.A) * spec.period
    lasting = poles[poles.real > -20]
    turns = np.abs(lasting.imag).max(initial=0.0) / (2 * np.pi)
    points = min(_MOST_POINTS, POINTS * max(1, math.ceil(2 * turns)))
    cuts = {Fraction(k, points) for k in range(points)} | {*extra}
    cuts |= {when(spec, share) for when in (reading, arrival) for share in (-1, -0.5, 0, 0.5, 1)}
    for level in range(1, 5):
        if np.abs(poles).max() / points > 4**level:
            cuts.add(arrival(spec, 0) + Fraction(1, points * 4**level))
    return Timeline(tuple(sorted({cut % 1 for cut in cuts})))
