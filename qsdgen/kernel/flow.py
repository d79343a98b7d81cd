"""Enclosures of what a linear system does within an interval, stiff or not."""

import math
from typing import Any

import numpy as np

from qsdgen.kernel import balls
from qsdgen.kernel.arrays import Array
from qsdgen.kernel.balls import Balls


def _halvings(rate: Balls) -> int:
    """How often an interval must be halved for the infinity norm of rate * interval to fall to 1."""
    norm = float(balls.magnitude(rate).sum(axis=1).max())
    return max(0, math.ceil(math.log2(max(norm, 1.0))))


class Flow:
    """d(xi)/ds = rate xi for s in [0, 1], at steps of 2^-level.

    `step[level]` encloses exp(rate 2^-level). `reach[level]` is no smaller, entry by entry, than
    |exp(rate s)| anywhere in such a step. It is built up by doubling, so it stays small on a stiff
    system, where exp(|rate|) would overflow.
    """

    def __init__(self, rate: Balls) -> None:
        self.rate = rate
        self.finest = _halvings(rate) + 8
        shrink = 2.0**-self.finest
        self.step = {self.finest: (rate * shrink).exp()}
        self.reach: dict[int, Array] = {
            self.finest: balls.magnitude((balls.matrix(balls.magnitude(rate)) * shrink).exp())
        }
        for level in range(self.finest, 0, -1):
            step, reach = self.step[level], self.reach[level]
            self.step[level - 1] = step * step
            self.reach[level - 1] = np.maximum(reach, balls.inflate(balls.magnitude(step) @ reach))

    def sag(self, level: int, curvature: Array) -> Array:
        """How far exp(rate s) X strays from its chord over one step, given |rate^2 X| <= curvature."""
        return balls.inflate(self.reach[level] @ curvature * 4.0**-level / 8)


def _gramian(rate: Balls, column: Balls) -> Balls:
    """The integral over [0, 1] of f f', with f(s) = exp(rate s) column (Van Loan, then doubling)."""
    n, halvings = rate.nrows(), _halvings(rate)
    block = balls.stack([[rate, column * column.transpose()], [balls.zeros(n, n), -rate.transpose()]])
    top = balls.part((block * 2.0**-halvings).exp(), slice(n))
    step = balls.part(top, slice(n), slice(n))
    total = balls.part(top, slice(n), slice(n, None)) * step.transpose()
    for _ in range(halvings):
        total += step * total * step.transpose()
        step = step * step
    return total


def _factor(shape: Balls) -> list[Any]:
    """The columns of L with L L' = shape, by Cholesky's method with the largest pivot first."""
    rest, columns = balls.cells(shape), []
    remaining = list(range(len(rest)))
    while remaining:
        pivot = max(remaining, key=lambda index: np.float32(float(rest[index, index].log())))
        column = np.full(len(rest), balls.number(0), dtype=object)
        column[remaining] = rest[remaining, pivot] / rest[pivot, pivot].sqrt()
        remaining.remove(pivot)
        rest[np.ix_(remaining, remaining)] -= np.outer(column[remaining], column[remaining])
        columns.append(column)
    return columns


def generators(rate: Balls, column: Balls) -> Balls:
    """G such that the integral over [0, 1] of f(s) w(s) is G g with |g| <= 1, for any |w(s)| <= 1.

    Here f(s) = exp(rate s) column. The first column of G is the mean of f, driven by the mean of w.
    By Cauchy-Schwarz the remainder lies in the ellipsoid of shape R = (integral of f f') - mean mean',
    and so in the box spanned by the columns of a square root of R.
    """
    n = rate.nrows()
    size = float(balls.magnitude(column).max())
    if size == 0:
        return balls.zeros(n, 0)
    held = balls.stack([[rate, column], [balls.zeros(1, n + 1)]]).exp()
    mean = balls.part(held, slice(n), slice(n, None))
    gramian = _gramian(rate, column)
    # R may be singular. Widening it keeps every pivot positive.
    shape = gramian - mean * mean.transpose() + balls.identity(n) * (gramian.trace() * 2.0**-80)
    return balls.stack([[mean, balls.matrix(np.column_stack(_factor(shape)))]])
