"""BFGS with a weak Wolfe line search.

scipy's quasi-Newton methods ask for the strong Wolfe condition, which fails at the kinks of a sum of
absolute values, and they cannot step back from an infinite value, which marks an unstable loop.
"""

from collections.abc import Callable

import numpy as np

from qsdgen.common import Array

Objective = Callable[[Array], tuple[float, Callable[[], Array]]]
"""Gives the value, and a way to the gradient. Raises LinAlgError off its domain."""

_DECREASE, _CURVATURE = 1e-4, 0.9
"""Wolfe's conditions: a step gains the first share of what the slope promises, and leaves the second."""
_TRIALS, _TRIALS_FOR_CURVATURE = 20, 6
"""A line search gives up after the first number of lengths. After the second, any decrease will do."""
_STRETCH = 4
"""The factor by which a length grows or shrinks until the conditions are bracketed."""
_FIRST_STEP = 0.1
"""The length of the first step. Callers scale their unknowns so that 1 is a large change."""
_PATIENCE = (6, 15)
"""Progress is judged over as many iterations as there are unknowns, within this range."""
_LEAST_GRADIENT, _LEAST_CURVATURE = 1e-12, 1e-14
"""Below these, a gradient or a curvature is rounding noise."""


def value_at(function: Objective, point: Array) -> tuple[float, Callable[[], Array]]:
    """The function's result, or an infinite value off its domain."""
    try:
        return function(point)
    except np.linalg.LinAlgError:
        return np.inf, lambda: point


def _line_search(
    function: Objective, point: Array, value: float, slope: float, direction: Array
) -> tuple[Array, float, Array] | None:
    low, high, length, found = 0.0, np.inf, 1.0, None
    for trial in range(_TRIALS):
        moved = point + length * direction
        new_value, differentiate = value_at(function, moved)
        if new_value <= value + _DECREASE * length * slope and np.isfinite(gradient := differentiate()).all():
            low, found = length, (moved, new_value, gradient)
            if gradient @ direction >= _CURVATURE * slope:
                break
        else:
            high = length
        if found and trial > _TRIALS_FOR_CURVATURE:
            break
        length = _STRETCH * length if high == np.inf else (low + high) / 2 if low else high / _STRETCH
    return found


def minimize(function: Objective, point: Array, iterations: int, tolerance: float) -> tuple[Array, float]:
    """Descend until `iterations` are spent, or several in a row gain less than `tolerance` together."""
    value, differentiate = value_at(function, point)
    if not np.isfinite(value) or not iterations:
        return point, value
    gradient, patience = differentiate(), int(np.clip(len(point), *_PATIENCE))
    # The inverse Hessian is scale * I + left' right + right' left, so memory is linear in the unknowns.
    left, right = np.zeros((2, iterations, len(point)))
    scale, rank, history = _FIRST_STEP / max(float(np.linalg.norm(gradient)), _LEAST_GRADIENT), 0, [value]

    def inverse_hessian(vector: Array) -> Array:
        return scale * vector + (right[:rank] @ vector) @ left[:rank] + (left[:rank] @ vector) @ right[:rank]

    for _ in range(iterations):
        direction = -inverse_hessian(gradient)
        slope = float(gradient @ direction)
        found = _line_search(function, point, value, slope, direction) if slope < 0 else None
        if found is None:
            break
        step, change = found[0] - point, found[2] - gradient
        point, value, gradient = found
        history.append(value)
        if len(history) > patience and history[-1 - patience] - value < tolerance:
            break
        curvature = float(step @ change)
        if curvature > _LEAST_CURVATURE:
            if rank == 0:
                scale = max(scale, curvature / float(change @ change))
            # With s the step, y the change and c = s . y, the update of H is
            # (1 + y' H y / c) s s' / c - (H y s' + s y' H) / c, which is left right' + right left'.
            image = inverse_hessian(change)
            left[rank] = step / curvature
            right[rank] = step * (1 + change @ image / curvature) / 2 - image
            rank += 1
    return point, value
