"""The choices that tighten the exact proof where it gives most away: fast states, and jitter."""

import math

import numpy as np
from scipy.linalg import expm

from qsdgen.common import Array
from qsdgen.kernel import balls
from qsdgen.kernel.arrivals import MOST_LAGS, MOST_LEAVES, MOST_SWUNG, MOST_TERMS
from qsdgen.kernel.channels import channel_sizes, fixed_sizes
from qsdgen.kernel.exact import Hindsight, Proof
from qsdgen.kernel.flow import moments
from qsdgen.kernel.sampled import MOST_GRADES, SampledPlant, Segment
from qsdgen.numerics.linalg import spectral_radius

_WORTH_GRADING = 0.05
"""Of a state's bound: what the remainders of one period's disturbance may add to it without a grading..."""
_GRADED = 0.04
"""...and with one."""
_WORTH_HINDSIGHT = 0.03
"""The share of some state's bound that the jitter must have."""
_TIME_CONSTANTS = 6
"""Of the slowest pole, over which the overlap is followed."""


class _Pushes:
    """What the disturbance does to x over gaps of one segment, in floats."""

    def __init__(self, segment: Segment, n: int, q: int) -> None:
        self._rate, self._columns = (
            balls.part(segment.flow.rate, slice(n), slice(n)),
            balls.part(segment.pushes, slice(n), slice(q)),
        )
        self._known: dict[int, list[tuple[Array, Array]]] = {}

    def over(self, begin: float, level: int) -> Array:
        """[the magnitude of the mean; the remainder] for each state, over a gap."""
        if level not in self._known:
            rate, columns = self._rate * 2.0**-level, self._columns * 2.0**-level
            found = [moments(rate, balls.part(columns, slice(None), [k])) for k in range(columns.ncols())]
            self._known[level] = [
                (balls.middle(mean), balls.middle(gramian - mean * mean.transpose()))
                for mean, gramian in found
            ]
        flow = expm(balls.middle(self._rate) * begin)
        parts = [
            [np.abs(flow @ mean)[:, 0], np.sqrt(np.abs(np.diag(flow @ shape @ flow.T)))]
            for mean, shape in self._known[level]
        ]
        return np.sum(parts, axis=0)


def _in_a_segment(plant: SampledPlant) -> Array:
    """[the magnitude of the mean; the remainder] for each state, in whichever segment they are largest."""
    if not (plant.segments and balls.magnitude(plant.varying).any()):
        return np.zeros((2, plant.n))
    return np.max([_Pushes(each, plant.n, plant.q).over(0.0, 0) for each in plant.segments], axis=0)


def own_bounds(plant: SampledPlant) -> Array | None:
    """What the disturbance of one segment does by itself; None unless some state is faster than that."""
    mean, remainder = _in_a_segment(plant)
    return mean + 1e-3 * mean.max() if np.any(remainder > mean + 1e-3 * mean.max()) else None


def at_samples(proof: Proof) -> Array:
    """The settled bounds at the samples, which do not depend on the grid."""
    return proof.values(2**62)[proof.grid.points[0]]


def bounds_to_grade_for(proof: Proof) -> Array | None:
    """A guess at the bounds without the disturbance's remainders; None if those hardly matter."""
    mean, remainder = _in_a_segment(proof.system.plant)
    bounds = at_samples(proof)
    floor = 1e-9 * bounds.max()
    if not np.any(remainder > _WORTH_GRADING * bounds + floor):
        return None
    return np.maximum(bounds - remainder, mean) + floor


def grading(plant: SampledPlant, bounds: Array) -> list[list[int]]:
    """For each segment, halve the gap with the largest remainder until all are small beside the bounds."""
    levels = []
    for segment in plant.segments:
        pushes = _Pushes(segment, plant.n, plant.q)
        shares = {(0.0, 0): pushes.over(0.0, 0)[1] / bounds}
        while len(shares) < MOST_GRADES and (total := np.sum(list(shares.values()), axis=0)).max() > _GRADED:
            begin, level = max(shares, key=lambda gap: shares[gap][total.argmax()])
            if level == segment.flow.finest:
                break
            del shares[begin, level]
            for half in (begin, begin + 2.0 ** -(level + 1)):
                shares[half, level + 1] = pushes.over(half, level + 1)[1] / bounds
        levels.append([level for _, level in sorted(shares)])
    return levels


def hindsight(proof: Proof) -> Hindsight | None:
    """As much as a second or so of work allows; None where the jitter hardly matters."""
    system, final = proof.system, proof.values(2**62)
    if not (system.plant.arrivals and system.plant.m <= MOST_SWUNG):
        return None
    sizes = channel_sizes(system.channels, proof.swings(final, final)) * (1 - fixed_sizes(system.channels))
    by_jitter = (proof.sums.sums[proof.grid.points] @ sizes).max(axis=0)
    if not np.any(by_jitter > _WORTH_HINDSIGHT * proof.bound(2**62)):
        return None
    rows, branches = proof.grid.swung_rows().nrows(), len(system.plant.arrivals)
    if rows > MOST_LEAVES:
        return None
    time_constant = -1 / math.log(max(spectral_radius(balls.middle(system.F)[:, : system.size]), 0.1))
    depth = max(0, int(math.log2(MOST_LEAVES / 2 / rows) / branches))
    if depth < time_constant / 2 or system.size > 12:  # the leaves would be nearly as loose as the rows
        depth = 0
    terms = (rows * 2 ** (depth * branches) + len(system.plant.swings)) * len(system.channels)
    lags = min(math.ceil(_TIME_CONSTANTS * time_constant) + system.size, MOST_LAGS, MOST_TERMS // 8 // terms)
    return Hindsight(depth, lags)
