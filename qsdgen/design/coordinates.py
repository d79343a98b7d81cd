"""The coordinates in which a search moves, and one run of BFGS in them."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qsdgen.common import Array
from qsdgen.design.layout import Layout
from qsdgen.design.objective import Trial
from qsdgen.model.loop import Loop
from qsdgen.numerics import bfgs
from qsdgen.numerics.linalg import TINY, gramian, squarings

_LEAST_VARIANCE = 1e-5
"""A direction that varies less than this, relatively, is not stretched any further."""
_TRANSIENT_SHARE = 0.01
"""In the typical size of a signal, the start's transient is scaled to this share of the settled noise."""
_LEAST_COMMAND_VARIANCE = 0.1
"""In counts squared: about that of a rounding. It keeps the ratio of two idle commands finite."""
_MULTIPLIER_PACE = 5.0
"""A step that changes the loop by its own size changes the logarithm of a multiplier by this."""

Cost = Callable[[Array, Array], tuple[float, Callable[[], tuple[Array, Array]]]]
"""From a trial's weights and multipliers: a value, and a way to both gradients. See `bfgs.Objective`."""


def _whitener(covariance: Array) -> Array:
    """T with T' covariance T = I, but for directions that hardly vary."""
    sizes = np.sqrt(np.diag(covariance)) + math.sqrt(TINY)
    values, vectors = np.linalg.eigh(covariance / np.outer(sizes, sizes))
    return (vectors / np.sqrt(np.maximum(values, 0) + _LEAST_VARIANCE)) @ vectors.T / sizes[:, None]


def _metric(free: list[tuple[Array, ...]], loop: Loop, weights: Array) -> list[tuple[Array, Array]]:
    """(left, right) for each free block: left @ step @ right changes the loop by |step| of its size.

    A change D of a block adds D s to its nodes, s being its operands. If s has the covariance S, and
    v' G v is the relative variance that a value v added to the nodes gives the states and commands, then
    the change is worth trace(D' G D S). So `left` whitens G, and `right` whitens S.
    """
    rows, moving = loop.close(weights), loop.moving
    powers = squarings(rows[:moving, :moving])
    if powers is None:
        raise np.linalg.LinAlgError
    noise, start = rows[:moving, loop.size :], loop.start[:moving, : loop.plant.spec.n]
    settled, transient = gramian(powers, noise @ noise.T), gramian(powers, start @ start.T)
    commands = rows[loop.commands, :moving]
    of_noise, of_start = (
        np.trace(commands @ each @ commands.T) + _LEAST_COMMAND_VARIANCE for each in (settled, transient)
    )
    typical = settled + _TRANSIENT_SHARE * (of_noise / of_start) * transient
    covariance = np.eye(rows.shape[1])
    covariance[: loop.size, : loop.size] = np.pad(typical, (0, loop.size - moving))

    def variance(of: Array) -> Array:
        return rows[of] @ covariance @ rows[of].T

    outputs = [np.arange(len(rows))[loop.points], loop.commands]
    output_weights = np.concatenate([np.full(len(of), 1 / np.trace(variance(of))) for of in outputs])
    watched = np.concatenate(outputs)
    seen, injection = rows[watched, :moving], loop.injection(weights)
    observed = gramian([power.T for power in powers], seen.T @ (output_weights[:, None] * seen))
    effect = injection[:moving].T @ observed @ injection[:moving]
    effect += injection[watched].T @ (output_weights[:, None] * injection[watched])
    return [
        (_whitener(effect[nodes, nodes.T]), _whitener(variance(loop.signals.start + columns[0])).T)
        for nodes, columns in free
    ]


@dataclass(frozen=True, eq=False)
class Freedom:
    """The blocks of a layout's weights that a search may change."""

    layout: Layout
    blocks: list[tuple[Array, ...]]

    def descend(
        self, cost: Cost, loop: Loop, origin: Trial, iterations: int, tolerance: float
    ) -> tuple[Trial, float]:
        """One run of BFGS, in coordinates fitted to where it sets out. Gives its end, and the value there."""
        try:
            metric = _metric(self.blocks, loop, origin.weights)
        except np.linalg.LinAlgError:
            return origin, math.inf
        cuts = np.cumsum([len(left) * len(right) for left, right in metric])

        def unpack(vector: Array) -> Trial:
            weights, (*steps, change) = origin.weights.copy(), np.split(vector, cuts)
            for block, step, (left, right) in zip(self.blocks, steps, metric, strict=True):
                weights[block] += left @ step.reshape(len(left), -1) @ right
            return Trial(
                self.layout.with_feedforward(weights), origin.multipliers + _MULTIPLIER_PACE * change
            )

        def pull_back(by_weights: Array, by_multipliers: Array) -> Array:
            by_weights = self.layout.through_feedforward(by_weights)
            blocks = zip(self.blocks, metric, strict=True)
            parts = [(left.T @ by_weights[block] @ right.T).ravel() for block, (left, right) in blocks]
            return np.concatenate([*parts, _MULTIPLIER_PACE * by_multipliers])

        def function(vector: Array) -> tuple[float, Callable[[], Array]]:
            trial = unpack(vector)
            value, differentiate = cost(trial.weights, trial.multipliers)
            return value, lambda: pull_back(*differentiate())

        vector, value = bfgs.minimize(
            function, np.zeros(cuts[-1] + len(origin.multipliers)), iterations, tolerance
        )
        return unpack(vector), value
