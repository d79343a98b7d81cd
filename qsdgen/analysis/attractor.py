"""The attractor of Theorem 1, for the paper's ideal loop: real gains, exact sensors, no limits.

xi = [x; held command] is in the spec's units, and the clock tau is the time since the last sample.
"""

import heapq
import itertools
import math
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import expm

from qsdgen.common import Array
from qsdgen.errors import ClaimError, InputError
from qsdgen.kernel import balls
from qsdgen.kernel.flow import Flow
from qsdgen.kernel.theorem import flow_matrix, flow_rate, jump_matrix, supply_matrix, theorem_holds
from qsdgen.model.design import Design
from qsdgen.spec.types import Spec

SECTOR_SHARES = (1.0, 0.9, 0.5)
"""Any multiple of S2 up to 1 gives a true bound. Less than all of it is tighter for a fast state."""
_RATE_SHARES = (1e-4, 1e-8, 1e-12)
"""Of rho: how much stricter the theorem is tried, to find a rate at which V falls between samples."""
_SLACK = 1 + 1e-9
"""Covers the rounding of the few float operations beside it."""
_OUTLINE_POINTS = 129
_FLATTEST = 1e-12
"""An ellipsoid whose axes differ by more has no shadow that doubles can give."""
_MOST_HALVINGS, _TIGHT = 400, 1.001
"""Intervals are halved at most so often, and only while a bound is this many times a width that was seen."""


class Attractor:
    """The set V(xi, tau) <= 1, which the ideal loop of a `paper` design enters and never leaves.

    The emitted C has rounded gains and sensors, so what is claimed of it is the build's `bound` instead.
    """

    sigma: float
    """The rate, 1/s, at which V falls between samples. The theorem is proved to hold with it."""

    def __init__(self, design: Design) -> None:
        if design.multipliers is None:
            raise InputError(
                f'an attractor needs a design by method "paper", but this one is by "{design.spec.method}"'
            )
        assert design.K is not None
        assert design.P is not None
        self._K, self._P, self._multipliers, self._spec = design.K, design.P, design.multipliers, design.spec
        rho = self._multipliers.rho
        for share in _RATE_SHARES:
            # The proof needs M < 0 with (1 - rho) exp(-sigma T) in place of 1 - rho.
            stricter = replace(self._multipliers, rho=rho + share * rho)
            if theorem_holds(self._spec, design.K, design.P, stricter):
                break
        if not all(theorem_holds(self._spec, design.K, design.P, m) for m in (self._multipliers, stricter)):
            raise ClaimError("K, P and the multipliers of this design do not satisfy Theorem 1")
        self.sigma = share * rho / (2 * self._spec.period)
        self._level = math.exp(self.sigma * self._spec.period)

    def V(self, xi: ArrayLike, tau: ArrayLike) -> Array:
        """exp(-sigma tau) |exp(A_cl (T - tau)) xi|_P^2, for one xi or rows, and one tau or one a row."""
        states, clocks, size = np.asarray(xi, dtype=float), np.asarray(tau, dtype=float), len(self._P)
        if states.shape[-1:] != (size,):
            raise InputError(f"xi needs {size} entries, the states and then the held commands")
        if clocks.ndim and states.ndim > 1 and clocks.shape != states.shape[:-1]:
            raise InputError(f"tau has shape {clocks.shape}, but xi has {states.shape}")
        if not ((clocks >= 0) & (clocks <= self._spec.period * _SLACK)).all():
            raise InputError(f"tau must lie between 0 and the period, {self._spec.period:g}")
        distinct, which = np.unique(clocks, return_inverse=True)
        shape = np.broadcast_shapes(clocks.shape, states.shape[:-1])
        states, which = np.broadcast_to(states, (*shape, size)), np.broadcast_to(which, shape or (1,))
        values = np.empty(shape)
        for index, clock in enumerate(distinct):
            chosen = (which == index).reshape(shape)
            values[chosen] = np.square(states[chosen] @ self._root(clock).T).sum(axis=-1)
        return np.exp(-self.sigma * clocks) * values

    def contains(self, xi: ArrayLike, tau: ArrayLike) -> Array:
        """Whether V(xi, tau) <= 1."""
        return self.V(xi, tau) <= 1

    def outer_estimate(self, slices: int = 33) -> Array:
        """Matrices Q, for evenly spaced tau from 0 to T, with xi' Q xi <= 1 all over the attractor at tau.

        Q = exp(-sigma T) exp(A_cl (T - tau))' P exp(A_cl (T - tau)). The paper's outer estimate is the
        union of these ellipsoids over every tau.
        """
        roots = [self._root(clock) for clock in self._clocks(slices)]
        return np.array([root.T @ root for root in roots]) / self._level

    def projection(self, first: int, second: int, slices: int = 33, *, reached: bool = False) -> Array:
        """Closed outlines, slices x 129 x 2, of the outer estimate's shadows on two coordinates of xi.

        On a stiff plant the attractor reaches astronomically far along modes that die before the next
        sample, and an outline too long for doubles is NaN. With `reached`, the outlines are instead of
        ellipsoids that hold the loop from its first sample in the attractor on; those are always finite.
        """
        pair, size = [first, second], len(self._P)
        if first == second or not all(isinstance(k, int | np.integer) and 0 <= k < size for k in pair):
            raise InputError(f"a projection needs two different coordinates from 0 to {size - 1}, not {pair}")
        clocks = self._clocks(slices)
        if reached:
            rows = np.array([self._flow(clock)[pair] for clock in clocks])
            options = [rows @ balls.middle(W) @ rows.transpose(0, 2, 1) for W in self._after_sample]
            shapes = min(options, key=lambda W: W[:, 0, 0].max() * W[:, 1, 1].max())
        else:
            shapes = np.array([self._shadow(clock, pair) for clock in clocks])
        widths = np.sqrt(shapes[:, [0, 1], [0, 1]])
        lead = np.arccos(np.clip(shapes[:, 0, 1] / widths.prod(axis=1), -1, 1))[:, None]
        angle = np.linspace(0, 2 * np.pi, _OUTLINE_POINTS) + np.zeros_like(lead)
        return widths[:, None] * np.stack([np.cos(angle), np.cos(angle - lead)], axis=-1)

    @cached_property
    def bound(self) -> Array:
        """A proved bound on each |x_i(t)| of the ideal loop, from its first sample in the attractor on."""
        with balls.working_precision():
            period = Flow(flow_rate(self._spec))
            return np.min([_widest(self._spec, period, W) for W in self._after_sample], axis=0)

    @cached_property
    def _after_sample(self) -> list[balls.Balls]:
        """Shapes W of ellipsoids xi' W^-1 xi <= 1, each holding xi just after a sample in the attractor.

        The quantizer's two conditions give [xi; v]' N [xi; v] <= (1 - rho) xi' P xi + rho for its error v
        and the theorem's N > 0, and the jump is linear in [xi; v].
        """
        K, P, multipliers = self._K, self._P, self._multipliers
        with balls.working_precision():
            level = (balls.number(self.sigma) * self._spec.period * _SLACK).exp()
            jump = balls.matrix(jump_matrix(K))
            supplies = [
                supply_matrix(K, P, replace(multipliers, S2=multipliers.S2 * s)) for s in SECTOR_SHARES
            ]
            return [jump * N.solve(jump.transpose()) * level for N in supplies]

    def _clocks(self, slices: int) -> Array:
        if not isinstance(slices, int | np.integer) or slices < 2:
            raise InputError(f"slices must be a whole number of at least 2, not {slices!r}")
        return np.linspace(0, self._spec.period, slices)

    @cached_property
    def _sizes(self) -> Array:
        return np.diag(self._P) ** -0.5

    def _flow(self, time: float) -> Array:
        """exp(A_cl time), computed in coordinates of like size."""
        ratios = self._sizes / self._sizes[:, None]
        return expm(flow_matrix(self._spec) * ratios * time) / ratios

    def _root(self, clock: float) -> Array:
        """R, with R' R the matrix of V at this clock but for the factor in sigma."""
        return np.linalg.cholesky(self._P).T @ self._flow(max(self._spec.period - clock, 0.0))

    def _shadow(self, clock: float, pair: list[int]) -> Array:
        _, lengths, axes = np.linalg.svd(self._root(clock) * self._sizes)
        if not lengths[-1] > _FLATTEST * lengths[0]:
            return np.full((2, 2), np.nan)
        rows = (self._sizes[:, None] * axes.T / lengths)[pair]
        return self._level * rows @ rows.T


def _widest(spec: Spec, period: Flow, W: balls.Balls) -> Array:
    """An upper bound on each |x_i| over a period, as the ellipsoid of shape W flows forward.

    On an interval of length h a half width is at most the larger of its values at the ends, plus h^2 / 8
    times a bound on the second derivative. Intervals are halved where that remainder matters most.
    """
    n, steps, depth = spec.n, period.step, period.finest
    second_derivative = period.rate * period.rate

    def widths(shape: balls.Balls) -> Array:
        return np.sqrt(balls.ceiling([shape[k, k] for k in range(n + spec.m)]))

    def moved(shape: balls.Balls, by: balls.Balls) -> balls.Balls:
        return by * shape * by.transpose()

    order, last = itertools.count(), widths(moved(W, steps[0]))[:n]
    seen = np.maximum(widths(W)[:n], last)
    intervals: list[tuple[float, int, int, balls.Balls, Array, Array]] = []

    def add(level: int, shape: balls.Balls, end: Array) -> None:
        remainder = period.sag(level, widths(moved(shape, second_derivative)))[:n]
        above = np.nan_to_num(np.maximum(widths(shape)[:n], end) + remainder, nan=np.inf, posinf=np.inf)
        urgency = (above / seen).max() if level < depth else 0.0
        heapq.heappush(intervals, (-urgency, next(order), level, shape, end, above))

    add(0, W, last)
    for _ in range(_MOST_HALVINGS):
        if -intervals[0][0] < _TIGHT:
            break
        _, _, level, shape, end, _ = heapq.heappop(intervals)
        halfway = moved(shape, steps[level + 1])
        seen = np.maximum(seen, widths(halfway)[:n])
        add(level + 1, shape, widths(halfway)[:n])
        add(level + 1, halfway, end)
    return np.max([interval[-1] for interval in intervals], axis=0) * _SLACK
