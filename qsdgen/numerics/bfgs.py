"""BFGS with a weak Wolfe line search.

scipy's quasi-Newton methods ask for the strong Wolfe condition, which fails at the kinks of a sum of
absolute values, and they cannot step back from an infinite value, which marks an unstable loop.
"""

from collections.abc import Callable

import numpy as np

from qsdgen.common import Array

Objective = Callable[[Array], tuple[float, Callable[[], Array]]]
"""Gives the value, and a way to the gradient. Raises LinAlgError off its domain."""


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
    for trial in range(20):
        moved = point + length * direction
        new_value, differentiate = value_at(function, moved)
        if new_value <= value + 1e-4 * length * slope and np.isfinite(gradient := differentiate()).all():
            low, found = length, (moved, new_value, gradient)
            if gradient @ direction >= 0.9 * slope:
                break
        else:
            high = length
        if found and trial > 6:
            break
        length = 4 * length if high == np.inf else (low + high) / 2 if low else high / 4
    return found


def minimize(function: Objective, point: Array, iterations: int, tolerance: float) -> tuple[Array, float]:
    """Descend until `iterations` are spent, or several in a row gain less than `tolerance` together."""
    value, differentiate = value_at(function, point)
    if not np.isfinite(value) or not iterations:
        return point, value
    gradient, patience = differentiate(), min(max(len(point), 6), 15)
    # The inverse Hessian is scale * I + left' right + right' left, so memory is linear in the unknowns.
    left, right = np.zeros((2, iterations, len(point)))
    scale, rank, history = 0.1 / max(float(np.linalg.norm(gradient)), 1e-12), 0, [value]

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
        if curvature > 1e-14:
            if rank == 0:
                scale = max(scale, curvature / float(change @ change))
            image = inverse_hessian(change)
            left[rank] = step / curvature
            right[rank] = step * (1 + change @ image / curvature) / 2 - image
            rank += 1
    return point, value
