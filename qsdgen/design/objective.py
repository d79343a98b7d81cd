"""What the `optimal` method minimises: a smooth form of the ripple, with the goals as penalties."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
from scipy.special import expit

from qsdgen.analysis import invariant
from qsdgen.analysis.estimate import sector_problem
from qsdgen.analysis.frequency import Sensitivity
from qsdgen.analysis.response import Response
from qsdgen.common import Array
from qsdgen.design.layout import Layout
from qsdgen.model.loop import Loop
from qsdgen.numerics.linalg import gramian, soft_max, squarings

# What is kept back from each goal, for the rounding of the coefficients and the gaps in the estimates.
USAGE = 0.992
SENSITIVITY_MARGIN = 0.996
DECAY_MARGIN = 1.002

Aim = Literal["sums", "ellipsoid", "sensitivity"]


@dataclass(frozen=True, eq=False)
class Point:
    """A controller that the search has met."""

    weights: Array
    multipliers: Array = field(default_factory=lambda: np.zeros(0))
    """The unknowns of its ellipsoid, where that is the proof aimed at."""
    figure: float = math.inf
    """The logarithm of what is minimised."""
    excess: float = math.inf
    """The logarithm of the factor by which it misses its worst goal; 0 if it meets them all."""

    @property
    def rank(self) -> tuple[float, float]:
        """Less is better."""
        return self.excess, self.figure


@dataclass(eq=False)
class Objective:
    """log(aim) + price * (softened excess over each goal) + a barrier at the decay goal.

    It remembers the `best` point that it was asked about, by the unsoftened figures.
    """

    layout: Layout
    loop: Loop
    free: list[tuple[Array, ...]]
    """The blocks of the weights that may change."""
    decay: float
    peak_sensitivity: float
    aim: Aim
    best: Point
    frame: invariant.Frame
    sharpness: float = 20.0
    price: float = 8.0
    density: int = 16
    stride: int = 1

    def _barrier(self, A: Array) -> tuple[float, Callable[[], Array]]:
        """log of the sum over k of |(A / radius)^k|^2, which is finite only within the decay goal.

        Unlike the spectral radius it is smooth, and it grows fastest at clusters of poles, which are
        the ones that rounding the coefficients would move most.
        """
        spread = self.frame.amplitude[self.loop.core]
        factor = spread / spread[:, None] * math.exp(DECAY_MARGIN * self.decay * self.loop.plant.spec.period)
        powers = squarings(A * factor)
        if powers is None:
            raise np.linalg.LinAlgError
        X = gramian(powers, np.eye(len(A)))

        def gradient() -> Array:
            Y = gramian([power.T for power in powers], np.eye(len(A)))
            return 2 * Y @ powers[0] @ X * factor / np.trace(X)

        return math.log(np.trace(X)), gradient

    def _penalty(self, ratios: Array) -> tuple[float, Array]:
        """A softened max(0, log of the largest ratio), times the price, and its gradient by log(ratios)."""
        worst, weights = soft_max(np.log(ratios), self.sharpness)
        scaled = self.sharpness * worst
        return self.price * np.logaddexp(0, scaled) / self.sharpness, self.price * expit(scaled) * weights

    def _ellipsoid(self, rows: Array, multipliers: Array, gradient: Array) -> tuple[float, float, Array]:
        loop = self.loop
        ellipsoid = invariant.Ellipsoid(*sector_problem(loop, rows), self.frame, multipliers)
        value, by_multipliers, by = ellipsoid.cost(self.sharpness)
        gradient[: loop.moving] += by.F
        gradient[loop.points] += by.outputs
        gradient[loop.commands] += by.a[-len(loop.commands) :]
        by_size = (by.b - by.a)[loop.size - loop.moving :][: len(loop.channels)]
        gradient[loop.swings] += loop.swing_sizes.T @ by_size
        figure = math.log(ellipsoid.bounds.max()) - invariant.HASTE * math.log(ellipsoid.rho)
        return value, figure, by_multipliers

    def thin_out(self, weights: Array) -> None:
        """Look at only as many instants of the period as it takes to see the ripple near these weights."""
        if self.aim != "sums":
            self.stride = 0
            return
        ripple = Response(self.loop, self.loop.close(weights), self.loop.guarded, 16).ripple
        ripple = ripple.reshape(-1, self.loop.plant.spec.n)
        enough = ripple.max(axis=0) * (1 - 1 / self.sharpness)
        strides = (
            k
            for k in (32, 8, 4, 2)
            if np.all((ripple[::k].max(axis=0) >= enough) | (enough < ripple.max() / 2))
        )
        self.stride = next(strides, 1)

    def __call__(self, weights: Array, multipliers: Array) -> tuple[float, Callable[[], tuple[Array, Array]]]:
        """The value, and a way to its two gradients. Raises LinAlgError outside the barrier."""
        loop, rows = self.loop, self.loop.close(weights)
        barrier, by_core = self._barrier(rows[loop.core_block])
        response = Response(loop, rows, loop.guarded, self.density, self.stride)
        usage = response.peak / (USAGE * loop.guard_limits) + 1e-300
        value, by_usage = self._penalty(usage)
        sensitivity, limit = Sensitivity(loop, rows), SENSITIVITY_MARGIN * self.peak_sensitivity
        frequencies, heights = sensitivity.peaks(64, 0.0 if self.aim == "sensitivity" else 0.8 * limit)
        ripple = response.ripple + 1e-300
        by_ripple, by_multipliers, gradient = np.zeros_like(ripple), multipliers, np.zeros_like(rows)

        if self.aim == "sensitivity":
            aim, by_heights = soft_max(np.log(heights), self.sharpness)
            figure, worst = math.log(heights.max()), usage.max()
        else:
            penalty, by_heights = self._penalty(heights / limit + 1e-300)
            value, worst = value + penalty, max(usage.max(), heights.max() / limit)
            if self.aim == "sums":
                aim, by_ripple = soft_max(np.log(ripple), self.sharpness)
                figure = math.log(ripple.max())
            else:
                aim, figure, by_multipliers = self._ellipsoid(rows, multipliers, gradient)
        firmness = max(0.3 / self.sharpness, 0.002)
        value += aim + firmness * barrier
        if not math.isfinite(value):
            raise np.linalg.LinAlgError
        point = Point(weights, multipliers, figure, max(math.log(worst), 0.0))
        self.best = min(self.best, point, key=lambda found: found.rank)

        def differentiate() -> tuple[Array, Array]:
            total = gradient + response.pull_back(by_ripple / ripple, by_usage / (response.peak + 1e-300))
            if by_heights.max() > 1e-5:
                total += sensitivity.pull_back(frequencies, by_heights / heights)
            total[loop.core_block] += firmness * by_core()
            return self.layout.through_feedforward(loop.pull_back(weights, rows, total)), by_multipliers

        return value, differentiate

    def judge(self, point: Point) -> tuple[float, Point]:
        """The value at a point, and the point with its figures; both infinite outside the barrier."""
        trial = replace(self, best=Point(point.weights, point.multipliers))
        try:
            return trial(point.weights, point.multipliers)[0], trial.best
        except np.linalg.LinAlgError:
            return math.inf, trial.best
