"""One period of the plant about the anchor, as polynomials over a cell.

The deviation x, over its scale, obeys dx/dt = A x + B u + E w + drive + remainder(t), where w holds the
varying disturbance and the sharp sources. Over a piece of the timeline, with s running from 0 to 1, write
this for xi = [x; mean input; 0 in place of w; 1] as

    d(xi)/ds = R xi + P p(s).

The **pushes** p(s) are the remainder of each state, w, and the half swing of a pending command (see
`kernel.sampled`). With f(s) = exp(R s) P, a push adds the integral of f(1 - s) p(s) to x at the end of the
piece. For w or a swing, that is the mean of f times the mean of p, which is a generator, plus at most the
push's size times the integral of |f - mean of f|. That rest, and all that a remainder adds, is **slack**: it
is known only by a bound on each entry of x.

So at each instant of the grid, x is a row over the loop's vector, plus slack. Between instants the bounds are
those of `kernel.between`.
"""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from qsdgen.errors import ClaimError
from qsdgen.kernel import balls
from qsdgen.kernel.arrays import Array
from qsdgen.kernel.balls import inflate
from qsdgen.kernel.blocks import Blocks
from qsdgen.kernel.family.polynomial import Polynomial, column, constant, stack
from qsdgen.kernel.flow import covers

MOST_GAPS = 96
_TAYLOR_TERMS = 14


class Flow:
    """exp(R s) for s in [0, 1], at steps of 2^-level. It is `kernel.flow.Flow` for a polynomial R."""

    def __init__(self, rate: Polynomial, n: int) -> None:
        self.rate, self.basis = rate, rate.basis
        # From this level on, the infinity norm of A times a step is at most 1/2, so the series is short.
        self._short = max(0, math.ceil(math.log2(2 * rate.magnitude[:n, :n].sum(axis=1).max())))
        self.finest = self._short + 8
        self._known: dict[int, tuple[Polynomial, Array]] = {}

    def _level(self, level: int) -> tuple[Polynomial, Array]:
        if level not in self._known:
            if level >= self._short:
                self._known[level] = self._series(self.rate * column(self.basis, [Fraction(1, 2**level)]))
            else:
                half, largest = self._level(level + 1)
                self._known[level] = half @ half, np.maximum(largest, inflate(half.magnitude @ largest))
        return self._known[level]

    def _series(self, X: Polynomial) -> tuple[Polynomial, Array]:
        """exp(X), and exp(|X|). The terms from the N-th on add at most |X|^N / N! exp(|X|)."""
        identity = result = constant(self.basis, np.eye(X.shape[0]))
        for k in range(_TAYLOR_TERMS - 1, 0, -1):
            result = identity + X @ result * column(self.basis, [Fraction(1, k)])
        size = balls.matrix(X.magnitude)
        largest = size.exp()
        rest = size**_TAYLOR_TERMS * largest / math.factorial(_TAYLOR_TERMS)
        return result.widened(balls.magnitude(rest)), balls.magnitude(largest)

    def step(self, level: int) -> Polynomial:
        """exp(R 2^-level)."""
        return self._level(level)[0]

    def curvature(self, halfway: Polynomial) -> Polynomial:
        """R^2 exp(R s), from exp(R s / 2). As a square, its radius grows with |R| and not with |R|^2, which
        matters on a stiff plant once the fast modes have died."""
        speed = self.rate @ halfway
        return speed @ speed

    def sag(self, level: int, curvature: Array) -> Array:
        """How far exp(R s) X strays from its chord over one step, given |R^2 X| <= curvature."""
        return inflate(np.ldexp(self._level(level)[1] @ curvature, -2 * level - 3))


@dataclass(frozen=True, eq=False)
class Forcing:
    """What acts on the plant during one piece."""

    seconds: float
    """No less than the piece's length."""
    lags: tuple[int, int]
    """The mean input is halfway between the commands of these two lags."""
    held: Polynomial
    """The rows of xi(0) after x: the mean input, zeros for the pushes, and 1."""
    like: Array
    """xi x push: the entries of xi like which each disturbance, sharp source and swing acts."""
    push_sizes: Array
    """push x sizes."""
    generators: Polynomial
    """The rows of those pushes' generators."""


@dataclass(frozen=True, eq=False)
class Stretch:
    """The grid over one piece."""

    flow: Flow
    instants: slice
    """Its instants, both ends included, among the period's `points`."""
    lags: tuple[int, int]
    held: Polynomial
    sag: Array
    """gap x n x xi: the sag for each unit of xi(0)."""
    slack: Array
    """gap x n x sizes: over the gap, what the piece's pushes add, and what is left of earlier slack."""


class Period:
    """Follows x through the pieces of a period, from the rows that give it at the sample.

    Slack is a matrix over the **sizes**
    [each state's remainder over its scale; 1; each swing; each sharp source].
    """

    def __init__(self, state: Polynomial, sizes: Blocks) -> None:
        self.sizes, self.state, self.points = sizes, state, [state]
        self.stretches: list[Stretch] = []
        self.slack = np.zeros((state.shape[0], sizes.size))

    def jump(self, following: Polynomial) -> None:
        """Go through the period of a discrete plant, whose remainder adds to the next x as it is."""
        self.state, self.slack = following, self.sizes.pick("remainders")

    def follow(self, flow: Flow, gaps: tuple[int, ...], forcing: Forcing) -> None:
        """Go through one piece."""
        if not covers(gaps, flow.finest, MOST_GAPS):
            raise ClaimError("the certificate's grid does not cover the period")
        basis, width, n = flow.basis, flow.rate.shape[0], self.state.shape[0]
        if self.state is not self.points[-1]:
            self.points.append(self.state)
        x, entry, first = slice(n), stack([[self.state], [forcing.held]]), len(self.points) - 1
        # A push that acts like the entries S of xi has P = R S, and so the mean of f is (exp(R) - I) S.
        like = constant(basis, forcing.like)
        means = (flow.step(0) @ like).part(x)
        P = stack([[constant(basis, np.eye(width, n)), flow.rate @ like]])
        mean = stack([[constant(basis, np.zeros((n, n))), means]])
        sizes = np.vstack([forcing.seconds * self.sizes.pick("remainders"), forcing.push_sizes])

        before = halfway = constant(basis, np.eye(width))
        whole, off_mean = np.zeros((2, n, P.shape[1]))  # the integrals so far of |f| and of |f - mean|
        sags, slack, carried = [], [], []
        for level in gaps:
            curvature, after = flow.curvature(halfway), flow.step(level) @ before
            f0, f1 = (before @ P).part(x), (after @ P).part(x)
            sag_of_f = flow.sag(level, (curvature @ P).magnitude)[x]
            whole = whole + np.ldexp((f0.magnitude + f1.magnitude) / 2 + sag_of_f, -level)
            chord = ((f0 - mean).magnitude + (f1 - mean).magnitude) / 2
            off_mean = off_mean + np.ldexp(chord + sag_of_f, -level)
            sags.append(flow.sag(level, curvature.magnitude)[x])
            slack.append(inflate(inflate(whole) @ sizes))
            # |exp(A s)| anywhere in the gap, which takes the slack of earlier pieces there.
            carried.append(inflate(np.maximum(before.magnitude, after.magnitude)[x, x] + sags[-1][:, x]))
            self.points.append(after.part(x) @ entry)
            before, halfway = after, flow.step(level + 1) @ halfway
        self.stretches.append(
            Stretch(
                flow=flow,
                instants=slice(first, len(self.points)),
                lags=forcing.lags,
                held=forcing.held,
                sag=np.array(sags),
                slack=inflate(np.array(slack) + np.array(carried) @ self.slack),
            )
        )
        self.slack = inflate(before.magnitude[x, x] @ self.slack + inflate(off_mean) @ sizes)
        self.state = self.points[-1] + means @ forcing.generators if like.shape[1] else self.points[-1]
