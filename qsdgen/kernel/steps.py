"""What a moving aim adds to a signal of the loop, from that signal's step response.

Let H + c_i be the signal i steps after the aim has moved by one count: a **steady gain** and a **transient**.
By linearity, an aim a with the moves d (see `setpoints`) adds, at step k,

    H a_k + the sum over i of c_i d_(k-i).                                                            (1)

Since d_(k-i) = a_(k-i) - a_(k-i-1), any run of its terms can be summed by parts. They then become terms in
the aim itself, with the **changes** c_i - c_(i-1) for weights. Before a step nothing moves, so c_(-1) = -H.

The bounds here are for the very floats that they are given, with c = 0 after the last. A proof adds what
its floats miss.
"""

from collections.abc import Callable
from fractions import Fraction
from functools import cached_property

import numpy as np

from qsdgen.kernel import balls
from qsdgen.kernel.arrays import Array, Counts
from qsdgen.kernel.balls import inflate
from qsdgen.kernel.setpoints import Course


def upward(value: Fraction | int) -> float:
    """A float that is no smaller than a number that is not negative."""
    return float(balls.ceiling([balls.number(Fraction(value))])[0])


def _bin_start(lags: Counts, bins_in_an_octave: int) -> Counts:
    """The first lag of the bin of each lag. Bins are single lags at first, and then grow with the lag."""
    width = np.left_shift(1, np.maximum(np.frexp(lags // bins_in_an_octave)[1] - 1, 0))
    return lags - lags % width


def _from_then_on(join: Callable[..., Array], values: Array) -> Array:
    return join(values[::-1], axis=0)[::-1]


class StepResponse:
    """The step responses of an array of signals, as a few figures for each **bin** of lags.

    `add` the transients in order. Only then ask for bounds.
    """

    def __init__(self, gain: Array, bins_in_an_octave: int = 64) -> None:
        """The number of bins from any lag to twice that is a power of two."""
        self._fineness = bins_in_an_octave
        self.gain, self.length, self._last = gain, 0, -gain
        self._starts: list[int] = []
        self._bins: list[Array] = []

    def add(self, transients: Array) -> None:
        """The next few c_i, by lag first."""
        lags = self.length + np.arange(len(transients))
        starts, cuts = np.unique(_bin_start(lags, self._fineness), return_index=True)
        changes = np.abs(np.diff(transients, axis=0, prepend=self._last[None]))
        extremes = [np.maximum.reduceat(each, cuts) for each in (transients, -transients)]
        totals = [np.add.reduceat(each, cuts) for each in (np.abs(transients), changes)]
        for start, figures in zip(starts.tolist(), np.stack([*extremes, *totals], axis=1), strict=True):
            if self._starts[-1:] == [start]:
                known = self._bins[-1]
                known[:2], known[2:] = np.maximum(known[:2], figures[:2]), known[2:] + figures[2:]
            else:
                self._starts.append(start)
                self._bins.append(figures.copy())
        self.length, self._last = self.length + len(transients), transients[-1].copy()

    @cached_property
    def _figures(self) -> Array:
        """By bin: the largest c, the largest -c, the sum of |c| and that of |change|. A last bin is c = 0."""
        ending = np.zeros((4, *self.gain.shape))
        ending[3] = np.abs(self._last)
        return np.stack([*self._bins, ending], axis=1)

    @cached_property
    def _tails(self) -> tuple[Array, Array, Array]:
        """From each bin on: the largest |c|, the sum of |c|, and that of |change|."""
        highest, lowest, areas, changes = self._figures
        largest = _from_then_on(np.maximum.accumulate, np.maximum(highest, lowest))
        return largest, _from_then_on(np.cumsum, areas), _from_then_on(np.cumsum, changes)

    def _radius(self, course: Course) -> Array:
        """How far (1) can be from H times the middle of the aim's range.

        Sum the lags up to j by parts. The weights on the aim are then the changes up to j, and -c_j. They add
        up to H, so with half the range's width for the aim's distance from its middle, (1) is within

            half (the sum of |change| up to j + |c_j|) + slew (the sum of |c| after j) + jump max |c| after j.

        Any j will do. With j = -1 it is the steady gain times the range, plus an impulse sum over the moves.
        With the last, it is the exact worst case of an aim that may jump. For a signal that only lags behind
        the aim, a j in between saves counting the lag on top of the range.
        """
        highest, lowest, _, changes = self._figures
        largest, areas, _ = self._tails
        by_parts = (np.cumsum(changes, axis=0) + np.maximum(highest, lowest))[:-1]
        by_parts = np.concatenate([np.abs(self.gain)[None], by_parts])
        half = (course.high - course.low) / 2
        return inflate((half * by_parts + upward(course.slew) * areas + course.jump * largest).min(axis=0))

    def _one_way(self, sign: int, distance: int, slew: float) -> Array:
        """A bound from above on sign times (1), for an aim that rises by at most `distance` and never falls.

        Write H and c with that sign. The moves are within 0..slew, and add up to at most `distance`. So for
        any level v >= 0 with H + v >= 0, the sum of (H + c_i) d_(k-i) is at most

            (H + v) distance + slew (the sum of max(c_i - v, 0)).

        The best level is that which c exceeds for distance / slew steps.
        """
        tops, areas, gain = self._figures[0 if sign > 0 else 1], self._figures[2], sign * self.gain
        lengths = np.append(np.diff([*self._starts, self.length]), 2.0**62)
        order = np.argsort(-tops, axis=0)
        enough = np.cumsum(lengths[order], axis=0) * slew >= distance
        guess = np.take_along_axis(tops, np.take_along_axis(order, enough.argmax(axis=0)[None], 0), 0)[0]
        level = np.maximum(guess, np.maximum(-gain, 0.0))
        excess = np.maximum(tops - level, 0.0) * np.expand_dims(lengths, tuple(range(1, tops.ndim)))
        return inflate((gain + level) * distance + slew * np.minimum(excess, areas).sum(axis=0))

    def sides(self, course: Course) -> Array:
        """[below, above], neither of them negative, such that -below <= (1) <= above at every step."""
        centre = self.gain * ((course.high + course.low) / 2)
        radius = inflate(self._radius(course) + 2.0**-50 * np.abs(centre))  # with the rounding of `centre`
        sides = np.maximum([radius - centre, radius + centre], 0.0)
        if course.one_way:  # a falling aim is a rising one with the opposite response
            slew = upward(course.slew)
            each_way = [
                np.maximum(self._one_way(sign, course.high, slew), self._one_way(-sign, -course.low, slew))
                for sign in (-1, 1)
            ]
            sides = np.minimum(sides, each_way)
        return inflate(sides)

    def transient(self, course: Course, lags: Counts) -> Array:
        """For each j of `lags`, a bound on the sum in (1) from j steps after the course's `wait` on.

        Take for j the first lag of its bin. The terms from lag j on are bounded as in `_radius`, either as
        they stand or by parts. One way, the moves' magnitudes also add up to at most the reach.

        On a resting course, the earlier lags meet no move. On a following one they meet the path's moves,
        and those of e = aim - path, with |e| <= 1/2. By parts, the weights on e are c_0, the later changes
        before j, and -c_(j-1), which is no larger than all the changes after it.
        """
        bins = np.searchsorted([*self._starts, self.length], lags, side="right") - 1
        largest, areas, changes = (each[bins] for each in self._tails)
        as_they_stand = upward(course.slew) * areas + course.jump * largest
        bound = np.minimum(as_they_stand, (course.high - course.low) / 2 * (largest + changes))
        if course.one_way:
            bound = np.minimum(bound, course.reach * largest)
        if course.rate is not None:
            _, whole_area, all_changes = (each[0] for each in self._tails)
            bound = bound + upward(course.rate) * whole_area + (np.abs(self.gain) + all_changes) / 2
        return inflate(bound)
