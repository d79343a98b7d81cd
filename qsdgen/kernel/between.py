"""The plant between samples: rows for x on a grid of instants, and a proved remainder for the gaps.

Over a gap the nominal trajectory lies within a `sag` of the chord between its ends, and the pushes
of the segment so far add at most the integral of their absolute response.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from qsdgen.errors import ClaimError
from qsdgen.kernel import balls
from qsdgen.kernel.arrays import Array
from qsdgen.kernel.balls import Balls
from qsdgen.kernel.channels import Channel, channel_sizes
from qsdgen.kernel.sampled import SampledPlant, Segment

Levels = Sequence[Sequence[int]]
"""For each segment, its gaps in order: one of level j is 2^-j of the segment."""


@dataclass(frozen=True, eq=False)
class _Piece:
    entry: slice
    """The rows of xi at the segment's start."""
    points: Array
    """instant x n: the rows of x."""
    sag: Array
    """gap x n x xi."""
    pushed: Array
    """gap x n x push."""
    push_channels: tuple[Channel, ...]


class Grid:
    """`rows`, over the plant vector: the swings, then each segment's first xi and its later x."""

    def __init__(self, plant: SampledPlant, levels: Levels) -> None:
        if len(levels) != len(plant.segments) or not all(map(_covers, plant.segments, levels)):
            raise ClaimError("the certificate's grid does not cover the period")
        self.n, self.swings = plant.n, slice(0, len(plant.swings))
        self._blocks, self._count = [balls.matrix(plant.swings)], len(plant.swings)
        self._pieces = [
            self._add(segment, gaps) for segment, gaps in zip(plant.segments, levels, strict=True)
        ]
        self.rows = balls.stack([[block] for block in self._blocks])
        self.points = np.vstack([piece.points for piece in self._pieces])
        self.entries = [piece.entry for piece in self._pieces]

    def _append(self, block: Balls) -> int:
        self._blocks.append(block)
        self._count += block.nrows()
        return self._count - block.nrows()

    def _add(self, segment: Segment, gaps: Sequence[int]) -> _Piece:
        n, flow = self.n, segment.flow
        firsts = [self._append(segment.entry)]
        entry = slice(firsts[0], self._count)
        state, squared = balls.identity(flow.rate.nrows()), flow.rate * flow.rate
        sags, pushed, total = [], [], np.zeros((n, segment.pushes.ncols()))
        for level in gaps:
            curvature, after = squared * state, flow.step[level] * state
            sags.append(flow.sag(level, balls.magnitude(curvature))[:n])
            chord = (balls.magnitude(state * segment.pushes) + balls.magnitude(after * segment.pushes)) / 2
            total = (
                total
                + (chord + flow.sag(level, balls.magnitude(curvature * segment.pushes)))[:n] * 2.0**-level
            )
            pushed.append(total)
            state = after
            firsts.append(self._append(balls.part(state, slice(n)) * segment.entry))
        return _Piece(
            entry, np.add.outer(firsts, np.arange(n)), np.array(sags), np.array(pushed), segment.push_channels
        )

    def bound(self, values: Array) -> Array:
        """A bound on |x| at every instant of a period, from bounds on the magnitudes of the rows."""
        bounds = []
        for piece in self._pieces:
            ends = values[piece.points]
            slack = piece.sag @ values[piece.entry] + piece.pushed @ channel_sizes(
                piece.push_channels, values[self.swings]
            )
            bounds.append((np.maximum(ends[:-1], ends[1:]) + slack).max(axis=0))
        return balls.inflate(np.max(bounds, axis=0))


def _covers(segment: Segment, gaps: Sequence[int]) -> bool:
    known = all(level in segment.flow.step for level in gaps)
    return known and sum(Fraction(1, 2**level) for level in gaps) == 1
