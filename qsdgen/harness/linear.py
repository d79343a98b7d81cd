"""A linear plant as the harness sees it, and its exact motion from one tick to the next."""

import math
from dataclasses import dataclass

import numpy as np

from qsdgen.common import Array
from qsdgen.harness.timeline import Timeline


def exponential(X: Array) -> Array:
    """exp(X), by squaring D = exp(X / 2^k) - I as D <- 2 D + D^2.

    Leaving out I keeps the slow modes of a stiff matrix from being rounded away. A needlessly large k
    then costs no accuracy, so neither does bad scaling.
    """
    halvings = max(0, math.frexp(np.abs(X).sum(axis=1).max())[1]) + 6
    small, identity = np.ldexp(X, -halvings), np.eye(len(X))
    D = np.zeros_like(small)
    for order in range(8, 0, -1):
        D = small @ (identity + D) / order
    with np.errstate(over="ignore", invalid="ignore"):  # the loop reports a plant that leaves the floats
        for _ in range(halvings):
            D = 2 * D + D @ D
    return identity + D


@dataclass(frozen=True, eq=False)
class LinearModel:
    """With x about the operating point, u and y in counts, and time in periods:

        dx/dt = A x + B u + E w + drift    and    y = C x + D u + offset.

    For a `discrete` plant, the first right side is what x changes by in one period.
    """

    A: Array
    B: Array
    E: Array
    drift: Array
    C: Array
    D: Array
    offset: Array
    discrete: bool

    @property
    def reading(self) -> Array:
        """Takes [x; u; 1] to y."""
        return np.column_stack([self.C, self.D, self.offset])

    def flows(self, timeline: Timeline) -> Array:
        """For each cut, the matrix that takes [x; u; w; 1] to x at the next cut."""
        rates = np.column_stack([self.A, self.B, self.E, self.drift])
        n, width = rates.shape
        if self.discrete:
            return np.array([np.eye(n, width) + rates])
        square = np.vstack([rates, np.zeros((width - n, width))])
        flows = {length: exponential(square * length)[:n] for length in set(timeline.lengths)}
        return np.array([flows[length] for length in timeline.lengths])
