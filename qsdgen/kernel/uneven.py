"""Uneven sampling in an exact linear plant: the sensors are read up to sigma periods early or late.

A reading then misses the one that is on time by at most sigma times the largest |C dx/dt| in that window.
That is the reading's swing, and the window lies in this period and the one before. Bounds on the grid's rows
bound dx/dt throughout a period.

Those rows depend on this very reading, through the command, but the argument is no circle. The command
arrives after the window. So until then, the plant moves just as it would after a reading that is on time,
and the bounds hold for that motion.

The plant may start at any time from -sigma to 0. Until 0 its input is at count 0, and it stays in a slightly
larger box, from which the proof starts. So the bounds of step 0 cover that time too.
"""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from qsdgen.kernel import balls
from qsdgen.kernel.arrays import Array
from qsdgen.kernel.balls import inflate
from qsdgen.kernel.between import Grid
from qsdgen.kernel.channels import channel_sizes
from qsdgen.kernel.flow import Flow
from qsdgen.kernel.sampled import SampledPlant


def start_at_zero(
    plant: SampledPlant, box: Sequence[Fraction], input_bias: Sequence[Fraction], sigma: Fraction
) -> list[Fraction]:
    """A box that holds x for sigma periods, from anywhere in `box` and with the input at count 0.

    There x(t) = exp(A t) x(0) + the integral of exp(A (t - s)) (B bias + E d + E w).
    """
    n, length = plant.n, balls.number(sigma)
    largest = Flow(balls.part(plant.rates, slice(n), slice(n)) * length).largest[0]
    inputs = balls.stack([[balls.part(plant.rates, slice(n), slice(n, None)), plant.varying]])
    sizes = balls.ceiling(
        [balls.number(each) * length for each in [*input_bias, *[Fraction(1)] * (2 * plant.q)]]
    )
    first = inflate(balls.ceiling([balls.number(each) for each in box]) + balls.magnitude(inputs) @ sizes)
    return [Fraction(each) for each in inflate(largest @ first).tolist()]


class Mistiming:
    """Bounds the swings of the readings.

    In a segment, d(xi)/ds = R xi + P p(s), and R is zero on a rest point. So xi may be measured from there.
    """

    def __init__(self, plant: SampledPlant, grid: Grid, sigma: Fraction) -> None:
        self._grid, self._segments = grid, plant.segments
        reading = balls.stack([[plant.reading, balls.zeros(plant.reading.nrows(), plant.m + plant.q)]])
        self._slopes = [
            balls.magnitude(
                reading * balls.stack([[each.flow.rate, each.pushes]]) * balls.number(sigma / each.share)
            )
            for each in plant.segments
        ]

    def sizes(self, values: Array) -> Array:
        """In counts, from bounds on the grid's rows in both periods."""
        grid, found = self._grid, []
        x = grid.bound(values)
        for segment, entry, slopes in zip(self._segments, grid.entries, self._slopes, strict=True):
            pushes = channel_sizes(segment.push_channels, values[grid.swings])
            found.append(slopes @ np.concatenate([x, values[entry][grid.n :], pushes]))
        return inflate(np.max(found, axis=0))
