"""Rounds a controller's gains together, so that their errors cancel in the closed loop's poles.

A search leaves several poles close together, just inside the circle of the decay goal. Rounding each gain
by itself scatters them far more than it changes anything else. Let chi(z) be the loop's characteristic
polynomial, and r(z) = chi_rounded(z) / chi(z) - 1. By Rouché's theorem no pole crosses the circle while
|r| < 1 on it. To first order, changing the weight from signal j into node i by e adds -e G_ji(z) to r,
G being the closed loop's response from that node to that signal. So keeping r small is a least-squares
problem in integers, for which Babai's rounding gives a good answer.
"""

import math

import numpy as np

from qsdgen.common import Array
from qsdgen.model.loop import Loop

_GRID = 24
_AROUND_A_POLE = np.array([-2.0, -0.7, 0.0, 0.7, 2.0])
"""Angles from a pole's own, in units of its distance from the circle."""
_NEAR_THE_CIRCLE = 0.5
"""Poles get those angles if they are nearer the circle than this share of their distance from 1."""
_PASSES = 3


def _angles(loop: Loop, A: Array, rate: float) -> Array:
    """Where r is looked at: over all frequencies, and beside each pole that is near the circle."""
    grid = np.append(0.0, np.geomspace(min(rate / 8, 0.1), math.pi, _GRID))
    if loop.is_delayed:
        return grid
    poles = np.linalg.eigvals(A)
    gaps = np.abs(math.exp(-rate) - np.abs(poles))
    near = (gaps < _NEAR_THE_CIRCLE * np.abs(1 - poles)) & (poles.imag >= 0)
    return np.append(grid, np.angle(poles[near, None]) + gaps[near, None] * _AROUND_A_POLE)


class _Case:
    """r for one loop, at points of the circle."""

    def __init__(self, loop: Loop, weights: Array, decay: float) -> None:
        rows, rate = loop.close(weights), decay * loop.plant.spec.period
        z = np.exp(-rate + 1j * _angles(loop, rows[loop.core_block], rate))
        self._loop, self._A = loop, rows[loop.core_block]
        shifts = (z[:, None] ** loop.lags[loop.core])[:, :, None] * np.eye(len(loop.core))
        self._resolvent = np.linalg.inv(shifts - self._A)
        responses = rows[loop.signals][:, loop.core] @ self._resolvent @ loop.injection(weights)[loop.core]
        self.slopes = -responses.transpose(0, 2, 1)
        """point x node x signal: the derivative of r by each weight."""

    def residual(self, weights: Array) -> Array:
        change = self._loop.close(weights)[self._loop.core_block] - self._A
        return np.linalg.det(np.eye(len(change)) - self._resolvent @ change) - 1


def _nearest_plane(Q: Array, R: Array, target: Array) -> Array:
    """Whole numbers x with Q R x near the target. From the last on, each makes up for those before it."""
    x, aim = np.zeros(len(R)), Q.T @ target
    for k in reversed(range(len(R))):
        x[k] = np.round((aim[k] - R[k] @ x) / R[k, k])
    return x


class PoleKeeper:
    """For one real-valued controller, whose poles must decay at `decay` in each of the loop's cases."""

    def __init__(self, loop: Loop, weights: Array, decay: float) -> None:
        self._weights, self._cases = weights, [_Case(case, weights, decay) for case in loop.cases]
        self._slopes = np.concatenate([case.slopes for case in self._cases])

    def _residual(self, weights: Array) -> Array:
        return np.concatenate([case.residual(weights) for case in self._cases])

    def harm(self, weights: Array) -> Array:
        """For each node, the largest r that the errors of its row can add up to."""
        return (np.abs(self._slopes) * np.abs(weights - self._weights)).sum(axis=2).max(axis=0)

    def adjusted(self, rounded: Array, steps: Array, leeway: Array) -> Array:
        """`rounded`, with each weight moved by a whole number of its `steps`; by none where that is 0.

        A weight that ends `leeway` from its real value counts as much as r = 1 at one point. The weights
        whose steps matter most are rounded first. Later passes take up what is of second order.
        """
        free = np.nonzero(steps)
        slopes = self._slopes[:, free[0], free[1]]
        matrix = np.vstack([slopes.real, slopes.imag, np.diag(1 / leeway[free])]) * steps[free]
        order = np.argsort(np.linalg.norm(matrix, axis=0))
        Q, R = np.linalg.qr(matrix[:, order])

        def errors(weights: Array) -> Array:
            r = self._residual(weights)
            return np.concatenate([r.real, r.imag, (weights - self._weights)[free] / leeway[free]])

        tried = [(rounded, errors(rounded))]
        for _ in range(_PASSES):
            weights, last = tried[-1][0].copy(), tried[-1][1]
            weights[free] += steps[free] * _nearest_plane(Q, R, -last)[np.argsort(order)]
            tried.append((weights, errors(weights)))
        return min(tried, key=lambda each: np.linalg.norm(each[1]))[0]
