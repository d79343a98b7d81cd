"""Brings a controller within the decay goal, which a search needs before it can set out."""

import math
from collections.abc import Callable

import numpy as np

from qsdgen.analysis.estimate import case_decay
from qsdgen.common import Array
from qsdgen.design.coordinates import Freedom
from qsdgen.design.objective import Trial, decay_barrier
from qsdgen.model.loop import Loop
from qsdgen.numerics.linalg import soft_max

_ROUNDS, _ITERATIONS = 16, 20
_FIRST_GAP, _LEAST_GAP = 0.2, 0.005
"""How far below the present decay the barrier stands, as a share of the larger of that and the goal."""


def slowest_decay(loop: Loop, weights: Array) -> float:
    """The decay of the slowest pole over the loop's cases, in 1/s. It is negative for an unstable loop."""
    return min(case_decay(case, case.close(weights)) for case in loop.cases)


class _ArrivedError(Exception):
    """Ends a descent at the first trial that meets the goal."""

    def __init__(self, trial: Trial) -> None:
        self.trial = trial


def speed_up(freedom: Freedom, loop: Loop, sizes: Array, trial: Trial, goal: float) -> tuple[Trial, float]:
    """A trial near this one that decays at `goal`, or else the fastest found; and its decay.

    This is the method of centres. The `decay_barrier` is put just below the decay that the trial has,
    even if that is negative, and minimised alone, which pushes the poles away from it. Then it is moved up.
    """
    level = 0.0

    def cost(weights: Array, multipliers: Array) -> tuple[float, Callable[[], tuple[Array, Array]]]:
        closed = [(case, case.close(weights)) for case in (*loop.cases, loop)]
        barriers = [decay_barrier(case, rows, sizes, level) for case, rows in closed]
        if all(case_decay(case, rows) >= goal for case, rows in closed):
            raise _ArrivedError(Trial(weights, multipliers))
        value, shares = soft_max(np.array([value for value, _ in barriers]), 1.0)

        def differentiate() -> tuple[Array, Array]:
            by_weights = np.zeros_like(weights)
            for (case, rows), (_, gradient), share in zip(closed, barriers, shares, strict=True):
                by_rows = np.zeros_like(rows)
                by_rows[case.core_block] = share * gradient()
                by_weights += case.pull_back(weights, rows, by_rows)
            return by_weights, np.zeros_like(multipliers)

        return value, differentiate

    def decay_of(trial: Trial) -> float:
        return min(slowest_decay(loop, trial.weights), case_decay(loop, loop.close(trial.weights)))

    decay, gap = decay_of(trial), _FIRST_GAP
    for _ in range(_ROUNDS):
        if decay >= goal or gap < _LEAST_GAP or not math.isfinite(decay):
            break
        distance = gap * max(abs(decay), goal)
        level = decay - distance
        try:
            moved = freedom.descend(cost, loop, trial, _ITERATIONS, 1e-2)[0]
        except _ArrivedError as arrived:
            moved = arrived.trial
        reached = decay_of(moved)
        if reached < decay + distance / 4:
            gap /= 3
        if reached > decay:
            trial, decay = moved, reached
    return trial, decay
