"""Enclosures of what a linear system does within an interval, stiff or not."""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from qsdgen.kernel import balls
from qsdgen.kernel.arrays import Array
from qsdgen.kernel.balls import Balls


def _halvings(rate: Balls) -> int:
    """How often an interval must be halved for the infinity norm of rate * interval to fall to 1."""
    norm = float(balls.magnitude(rate).sum(axis=1).max())
    return max(0, math.ceil(math.log2(max(norm, 1.0))))


Levels = Sequence[Sequence[int]]
"""For each segment, its gaps in order: one of level j is 2^-j of the segment."""


def covers(gaps: Sequence[int], finest: int, most: int) -> bool:
    """Whether these gaps are usable, and fill a segment exactly."""
    usable = len(gaps) <= most and all(0 <= level <= finest for level in gaps)
    return usable and sum(Fraction(1, 2**level) for level in gaps) == 1


class Flow:
    """d(xi)/ds = rate xi for s in [0, 1], at steps of 2^-level.

    `step[level]` encloses exp(rate 2^-level). `largest[level]` is no smaller, entry by entry, than
    |exp(rate s)| anywhere in such a step h. At the finest level that is exp(|rate| h), by the power series.
    On a stiff system that would overflow for longer steps, so those are built up by doubling: in the
    second half of a step 2 h, exp(rate s) = exp(rate h) exp(rate (s - h)).
    """

    def __init__(self, rate: Balls) -> None:
        self.rate = rate
        self.finest = _halvings(rate) + 8
        shrink = balls.number(Fraction(1, 2**self.finest))
        self.step = {self.finest: (rate * shrink).exp()}
        self.largest: dict[int, Array] = {
            self.finest: balls.magnitude((balls.matrix(balls.magnitude(rate)) * shrink).exp())
        }
        for level in range(self.finest, 0, -1):
            step, largest = self.step[level], self.largest[level]
            self.step[level - 1] = step * step
            self.largest[level - 1] = np.maximum(largest, balls.inflate(balls.magnitude(step) @ largest))

    def sag(self, level: int, curvature: Array) -> Array:
        """How far exp(rate s) X strays from its chord over one step, given |rate^2 X| <= curvature.

        Over a length h, a function is within h^2 / 8 times its largest second derivative of its chord.
        Here that derivative is exp(rate s) rate^2 X.
        """
        return balls.inflate(np.ldexp(self.largest[level] @ curvature, -2 * level - 3))


def _gramian(rate: Balls, column: Balls) -> Balls:
    """The integral over [0, 1] of f f', with f(s) = exp(rate s) column.

    Over a short length h it is G_h = X exp(rate h)', where [exp(rate h), X] is the top of the exponential
    of [[rate, column column'], [0, -rate']] h (Van Loan, Computing integrals involving the matrix
    exponential). Then G_2h = G_h + exp(rate h) G_h exp(rate h)'.
    """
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


def moments(rate: Balls, column: Balls) -> tuple[Balls, Balls]:
    """The integrals over [0, 1] of f and of f f', with f(s) = exp(rate s) column."""
    n = rate.nrows()
    held = balls.stack([[rate, column], [balls.zeros(1, n + 1)]]).exp()
    return balls.part(held, slice(n), slice(n, None)), _gramian(rate, column)


def generators(rate: Balls, column: Balls) -> Balls:
    """G such that the integral over [0, 1] of f(s) w(s) is G g with |g| <= 1, for any |w(s)| <= 1.

    Here f(s) = exp(rate s) column. The first column of G is the mean of f, driven by the mean of w.
    The remainder is r = the integral of (f - mean) w. For any v, Cauchy-Schwarz gives (v' r)^2 <= v' R v,
    with R = (integral of f f') - mean mean'. So if R <= L L', then r = L g for some g of 2-norm at most 1,
    and the columns of L are the other columns of G.
    """
    n = rate.nrows()
    size = float(balls.magnitude(column).max())
    if size == 0:
        return balls.zeros(n, 0)
    mean, gramian = moments(rate, column)
    # R may be singular. Widening it keeps every pivot positive.
    shape = gramian - mean * mean.transpose() + balls.identity(n) * (gramian.trace() * 2.0**-80)
    return balls.stack([[mean, balls.matrix(np.column_stack(_factor(shape)))]])


def graded_generators(rate: Balls, column: Balls, gaps: Sequence[int]) -> Balls:
    """The same, with [0, 1] cut into gaps of 2^-level. Short ones can follow a fast state's own response.

    Each gap j has its own mean, and its own remainder with (v' r_j)^2 <= v' R_j v. For any weights t_j > 0,
    Cauchy-Schwarz gives R = (the sum of t_j) (the sum of R_j / t_j) for the sum of those remainders.
    """
    n = rate.nrows()
    if not balls.magnitude(column).any():
        return balls.zeros(n, 0)
    short = {level: (rate * 2.0**-level, column * 2.0**-level) for level in set(gaps)}
    known = {level: (*moments(*pair), pair[0].exp()) for level, pair in short.items()}
    before, means, shapes = balls.identity(n), [], []
    for level in gaps:
        mean, gramian, step = known[level]
        means.append(before * mean)
        shapes.append(before * (gramian - mean * mean.transpose()) * before.transpose())
        before = step * before
    G = balls.stack([means])
    # The best weights for one state are its remainders. These serve whichever state needs it most.
    remainders = np.sqrt([np.diag(balls.magnitude(shape)) for shape in shapes])
    sizes = balls.magnitude(G).sum(axis=1) + remainders.sum(axis=0)
    weights = (remainders / (sizes + 1e-12 * sizes.max())).max(axis=1) + 1e-9
    total = sum(balls.number(weight) for weight in weights.tolist())
    shape = balls.identity(n) * (balls.number(float(sizes.max())) ** 2 * 2.0**-80)
    for each, weight in zip(shapes, weights.tolist(), strict=True):
        shape += each * (total / weight)
    return balls.stack([[G, balls.matrix(np.column_stack(_factor(shape)))]])
