"""What a search minimises: a smooth form of the ripple, with the goals as penalties.

Every figure is the worst over `loop.cases`. A name `by_x` is the derivative of the value with respect to x.
"""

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
from qsdgen.model.loop import Loop
from qsdgen.numerics.linalg import TINY, gramian, soft_max, squarings

# What is kept back from each goal, for the rounding of the coefficients and the gaps in the estimates.
USAGE = 0.992
SENSITIVITY_MARGIN = 0.996
DECAY_MARGIN = 1.002

_FREQUENCIES = 64
"""The size of the grid on which the peaks of the sensitivity are first looked for."""
_NEAR_LIMIT = 0.8
"""A peak of the sensitivity is located precisely only where it is above this share of its limit."""
_BARRIER_WEIGHT, _LEAST_BARRIER_WEIGHT = 0.3, 0.002
"""The barrier's weight is the first over the sharpness, so that it fades, but at least the second."""
_NEGLIGIBLE = 1e-5
"""A term with less weight than this in the value is left out of the gradient."""
_STRIDES = (32, 8, 4, 2)

Aim = Literal["sums", "ellipsoid", "sensitivity"]


@dataclass(frozen=True, eq=False)
class Trial:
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


def decay_barrier(loop: Loop, rows: Array, sizes: Array, decay: float) -> tuple[float, Callable[[], Array]]:
    """A barrier that is finite only while every pole decays at `decay`, and its gradient by `core_block`.

    With M the state matrix over the radius exp(-decay T), in units of the typical `sizes` of the state,
    it is log(trace X) for X = the sum of M^k M'^k = I + M X M'. Unlike the spectral radius it is smooth,
    and it grows fastest at clusters of poles, which rounding the coefficients would move most.

    Differentiating gives dX = M dX M' + dM X M' + M X dM'. So with Y = I + M' Y M,
    trace dX = 2 trace(Y dM X M'), and the gradient by M is 2 Y M X / trace X.
    """
    sizes = sizes[loop.core]
    factor = sizes / sizes[:, None] * math.exp(decay * loop.plant.spec.period)
    powers = squarings(rows[loop.core_block] * factor)
    if powers is None:
        raise np.linalg.LinAlgError
    X = gramian(powers, np.eye(len(factor)))

    def gradient() -> Array:
        Y = gramian([power.T for power in powers], np.eye(len(factor)))
        return 2 * Y @ powers[0] @ X * factor / np.trace(X)

    return math.log(np.trace(X)), gradient


def _split(joined: Array, parts: list[Array]) -> list[Array]:
    """Undo the concatenation of arrays with the lengths of `parts`."""
    return np.split(joined, np.cumsum([len(part) for part in parts[:-1]], dtype=int))


@dataclass(eq=False)
class Objective:
    """log(aim) + price * (softened excess over each goal) + a barrier at the decay goal.

    It remembers the `best` trial that it was asked about, by the unsoftened figures.
    """

    loop: Loop
    decay: float
    peak_sensitivity: float
    aim: Aim
    best: Trial
    frame: invariant.Frame
    sharpness: float = 20.0
    """Of every `soft_max`: figures within about 1 / sharpness of the worst, relatively, count too."""
    price: float = 8.0
    """Missing a goal by 1% costs as much as this many percent of the aim."""
    density: int = 16
    """This and the next say at which times a `Response` looks."""
    stride: int = 1

    def _penalty(self, ratios: Array) -> tuple[float, Array]:
        """A softened max(0, log of the largest ratio), times the price, and its gradient by log(ratios)."""
        worst, weights = soft_max(np.log(ratios), self.sharpness)
        scaled = self.sharpness * worst
        return self.price * np.logaddexp(0, scaled) / self.sharpness, self.price * expit(scaled) * weights

    def _ellipsoid(self, rows: Array, multipliers: Array, by_rows: Array) -> tuple[float, float, Array]:
        """Its softened and plain figures, and the gradient by its multipliers. Adds to `by_rows`."""
        loop = self.loop
        ellipsoid = invariant.Ellipsoid(*sector_problem(loop, rows), self.frame, multipliers)
        value, by_multipliers, by = ellipsoid.cost(self.sharpness)
        by_rows[: loop.moving] += by.F
        by_rows[loop.points] += by.outputs
        # In `conditions`, a sector has a = its command, and a channel has a = w - swing and b = w + swing.
        by_rows[loop.commands] += by.a[-len(loop.commands) :]
        by_size = (by.b - by.a)[loop.size - loop.moving :][: len(loop.channels)]
        by_rows[loop.swings] += loop.swing_sizes.T @ by_size
        figure = math.log(ellipsoid.bounds.max()) - invariant.SETTLING_WEIGHT * math.log(ellipsoid.rho)
        return value, figure, by_multipliers

    def thin_out(self, weights: Array) -> None:
        """Look at only as many instants of the period as it takes to see the ripple near these weights."""
        self.stride = (
            min(self._stride(case, weights) for case in self.loop.cases) if self.aim == "sums" else 0
        )

    def _stride(self, loop: Loop, weights: Array) -> int:
        """The longest stride that still sees the ripple of each state that has at least half the largest."""
        ripple = Response(loop, loop.close(weights), loop.guarded, Objective.density).ripple
        ripple = ripple.reshape(-1, loop.plant.spec.n)
        enough = ripple.max(axis=0) * (1 - 1 / self.sharpness)
        minor = enough < ripple.max() / 2
        return next((k for k in _STRIDES if np.all((ripple[::k].max(axis=0) >= enough) | minor)), 1)

    def __call__(self, weights: Array, multipliers: Array) -> tuple[float, Callable[[], tuple[Array, Array]]]:
        """The value, and a way to its two gradients. Raises LinAlgError outside the barrier."""
        closed = [(case, case.close(weights)) for case in self.loop.cases]
        barriers = [decay_barrier(*each, self.frame.amplitude, DECAY_MARGIN * self.decay) for each in closed]
        barrier, by_barriers = soft_max(np.array([value for value, _ in barriers]), 1.0)

        responses = [Response(case, rows, case.guarded, self.density, self.stride) for case, rows in closed]
        usages = [each.peak / (USAGE * each.loop.guard_limits) + TINY for each in responses]
        ripples = [each.ripple + TINY for each in responses]
        sensitivities, limit = (
            [Sensitivity(*each) for each in closed],
            SENSITIVITY_MARGIN * self.peak_sensitivity,
        )
        floor = 0.0 if self.aim == "sensitivity" else _NEAR_LIMIT * limit
        peaks = [each.peaks(_FREQUENCIES, floor) for each in sensitivities]
        heights = [tops for _, tops in peaks]
        usage, ripple, height = map(np.concatenate, (usages, ripples, heights))

        # The gradients here are by the logarithms of the figures.
        value, by_usage = self._penalty(usage)
        by_ripple, by_multipliers = np.zeros_like(ripple), np.zeros_like(multipliers)
        by_rows = [np.zeros_like(rows) for _, rows in closed]
        if self.aim == "sensitivity":
            aim, by_height = soft_max(np.log(height), self.sharpness)
            figure, worst = math.log(height.max()), usage.max()
        else:
            penalty, by_height = self._penalty(height / limit + TINY)
            value, worst = value + penalty, max(usage.max(), height.max() / limit)
            if self.aim == "sums":
                aim, by_ripple = soft_max(np.log(ripple), self.sharpness)
                figure = math.log(ripple.max())
            else:
                aim, figure, by_multipliers = self._ellipsoid(closed[0][1], multipliers, by_rows[0])
        barrier_weight = max(_BARRIER_WEIGHT / self.sharpness, _LEAST_BARRIER_WEIGHT)
        value += aim + barrier_weight * barrier
        if not math.isfinite(value):
            raise np.linalg.LinAlgError
        trial = Trial(weights, multipliers, figure, max(math.log(worst), 0.0))
        self.best = min(self.best, trial, key=lambda found: found.rank)

        def differentiate() -> tuple[Array, Array]:
            by_weights = np.zeros_like(weights)
            shares = zip(
                _split(by_ripple, ripples), _split(by_usage, usages), _split(by_height, heights), strict=True
            )
            for k, (of_ripple, of_usage, of_height) in enumerate(shares):
                (case, rows), response, total = closed[k], responses[k], by_rows[k].copy()
                if len(closed) == 1 or of_ripple.sum() + of_usage.sum() > _NEGLIGIBLE:
                    total += response.pull_back(of_ripple / ripples[k], of_usage / (response.peak + TINY))
                if of_height.max() > _NEGLIGIBLE:
                    total += sensitivities[k].pull_back(peaks[k][0], of_height / heights[k])
                total[case.core_block] += barrier_weight * by_barriers[k] * barriers[k][1]()
                by_weights += case.pull_back(weights, rows, total)
            return by_weights, by_multipliers

        return value, differentiate

    def judge(self, trial: Trial) -> tuple[float, Trial]:
        """The value of a trial, and the trial with its figures; both infinite outside the barrier."""
        fresh = replace(self, best=Trial(trial.weights, trial.multipliers))
        try:
            return fresh(trial.weights, trial.multipliers)[0], fresh.best
        except np.linalg.LinAlgError:
            return math.inf, fresh.best
