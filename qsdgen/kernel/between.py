"""The plant between samples: rows for x on a grid of instants, and a proved remainder for the gaps.

Within a segment, with s running from 0 to 1, the rate R, and pushes P times signals p(t) of known sizes,

    xi(s) = exp(R s) xi(0) + the integral from 0 to s of exp(R (s - t)) P p(t) dt.

At an instant of the grid, the first term is a linear function of the plant vector, which the proofs bound.
Over a gap it lies within a **sag** of the chord between its ends, and a chord is largest at an end. The
second term is at most the sizes times the integral of |exp(R t) P| from 0 to the end of the gap. Over each
gap, that integrand is at most the chord between its magnitudes at the ends, plus its own sag.

That counts the first term at one end of a gap and the second at the other, which is dear on a fast state. So
the integral is also taken to be within a **bulge** of its own chord. For an integrand that falls linearly by
f over a gap h, the bulge is f h / 8. The sum of both chords' magnitudes is then largest at an end.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from qsdgen.errors import ClaimError
from qsdgen.kernel import balls
from qsdgen.kernel.arrays import Array
from qsdgen.kernel.balls import Balls, inflate
from qsdgen.kernel.channels import Channel, channel_sizes, fixed_sizes, swing_sizes
from qsdgen.kernel.flow import Levels, covers
from qsdgen.kernel.sampled import SampledPlant, Segment


def most_gaps(states: int, segments: int) -> int:
    """How many gaps a segment may have. The grid then has about 3000 rows at most."""
    return max(32, 3000 // (states * segments))


@dataclass(frozen=True, eq=False)
class _Stretch:
    """The grid over one segment."""

    entry: slice
    """The rows of xi at the segment's start."""
    points: Array
    """instant x n: the rows of x."""
    sag: Array
    """gap x n x xi: the sag for each unit of xi(0)."""
    pushed: Array
    """instant x n x push: the integral above."""
    bulge: Array
    """gap x n x push."""
    push_channels: tuple[Channel, ...]


class Grid:
    """`rows`, over the plant vector: the swings, then each segment's first xi and its later x.

    A discrete plant has only its samples, and so its rows are those of x.
    """

    def __init__(self, plant: SampledPlant, levels: Levels) -> None:
        n, segments = plant.n, plant.segments
        if len(levels) != len(segments) or not all(
            covers(gaps, segment.flow.finest, most_gaps(n, len(segments)))
            for segment, gaps in zip(segments, levels, strict=True)
        ):
            raise ClaimError("the certificate's grid does not cover the period")
        self.n, self.swings = n, slice(0, len(plant.swings))
        self._blocks, self._count = [balls.matrix(plant.swings)], len(plant.swings)
        self._stretches = [self._add(segment, gaps) for segment, gaps in zip(segments, levels, strict=True)]
        if segments:
            self.points = np.vstack([stretch.points for stretch in self._stretches])
        else:
            self.points = self._append(balls.matrix(np.eye(n, plant.following.ncols()))) + np.arange(n)[None]
        self.rows = balls.stack([[block] for block in self._blocks])
        self.entries = [stretch.entry for stretch in self._stretches]
        self.instants = [stretch.points for stretch in self._stretches]
        """The `points` of each segment."""

    def _append(self, block: Balls) -> int:
        self._blocks.append(block)
        self._count += block.nrows()
        return self._count - block.nrows()

    def _add(self, segment: Segment, gaps: Sequence[int]) -> _Stretch:
        n, flow, P = self.n, segment.flow, segment.pushes
        firsts = [self._append(segment.entry)]
        entry = slice(firsts[0], self._count)
        before, squared = balls.identity(flow.rate.nrows()), flow.rate * flow.rate
        sags, pushed, bulges = [], [np.zeros((n, P.ncols()))], []
        for level in gaps:
            # `before` and `after` are exp(R s) at the two ends of the gap.
            curvature, after = squared * before, flow.step[level] * before
            sags.append(flow.sag(level, balls.magnitude(curvature))[:n])
            first, last = balls.magnitude(before * P), balls.magnitude(after * P)
            mean = (first + last) / 2 + flow.sag(level, balls.magnitude(curvature * P))
            pushed.append(pushed[-1] + np.ldexp(mean[:n], -level))
            bulges.append(np.ldexp(np.maximum(first - last, 0.0)[:n], -level - 3))
            before = after
            firsts.append(self._append(balls.part(after, slice(n)) * segment.entry))
        points = np.add.outer(firsts, np.arange(n))
        return _Stretch(
            entry,
            points,
            np.array(sags),
            inflate(np.array(pushed)),
            inflate(np.array(bulges)),
            segment.push_channels,
        )

    def strays(self, values: Array) -> list[Array]:
        """For each segment, gap x n: how far x can be from the chord between its rows at the gap's ends."""
        return [
            each.sag @ values[each.entry]
            + each.pushed[1:] @ channel_sizes(each.push_channels, values[self.swings])
            for each in self._stretches
        ]

    def bound(self, values: Array, at_points: Array | None = None) -> Array:
        """A bound on |x| at every instant of a period, from bounds on the magnitudes of the rows.

        Where x is measured from another origin, `at_points` holds the bounds for the rows of `points`.
        """
        at_points = values if at_points is None else at_points
        bounds = [at_points[self.points[0]]]
        for stretch, stray in zip(self._stretches, self.strays(values), strict=True):
            ends, sizes = at_points[stretch.points], channel_sizes(stretch.push_channels, values[self.swings])
            by_chords = self._by_chords(stretch, ends + stretch.pushed @ sizes, values)
            bounds.append(np.minimum(np.maximum(ends[:-1], ends[1:]) + stray, by_chords).max(axis=0))
        return inflate(np.max(bounds, axis=0))

    def _by_chords(self, stretch: _Stretch, ends: Array, values: Array) -> Array:
        """gap x n, from bounds on both terms together at each instant."""
        sizes = channel_sizes(stretch.push_channels, values[self.swings])
        return np.maximum(ends[:-1], ends[1:]) + stretch.sag @ values[stretch.entry] + stretch.bulge @ sizes

    def _signs(self, stretch: _Stretch) -> list[Array]:
        """push x swing, for each choice of a sign for each swing that pushes in this segment."""
        by_swing = swing_sizes(stretch.push_channels, self.swings.stop)
        choices = product(*[(-1, 1) if row.any() else (0,) for row in by_swing])
        return [np.array(signs).reshape(-1, 1) * by_swing for signs in choices]

    def swung_rows(self) -> Balls:
        """The rows of x with what the pending commands can add to them, for each choice of signs.

        The largest of their magnitudes is |x| plus the integral times the swings of that very period.
        """
        swings, blocks = balls.part(self.rows, self.swings), []
        for stretch in self._stretches:
            x = balls.part(self.rows, stretch.points.ravel())
            pushed = stretch.pushed.reshape(x.nrows(), len(stretch.push_channels))
            blocks += [x + balls.matrix(pushed @ signs) * swings for signs in self._signs(stretch)]
        return balls.stack([[block] for block in blocks])

    def swung_bound(self, values: Array, swung: Array) -> Array:
        """`bound`, given also bounds on the magnitudes of the `swung_rows`."""
        bounds = []
        for stretch in self._stretches:
            own, swung = np.split(swung, [len(self._signs(stretch)) * stretch.points.size])
            ends = own.reshape(-1, *stretch.points.shape).max(axis=0)
            ends += stretch.pushed @ fixed_sizes(stretch.push_channels)
            bounds.append(self._by_chords(stretch, ends, values).max(axis=0))
        return inflate(np.max(bounds, axis=0))
