"""Anti-windup for a given controller, and the sizes that its states can then reach.

Back-calculation adds L (command - wanted) to the next state, which is zero until an actuator saturates.
With wanted = C x + D e, the states then obey, saturated or not,

    x+ = (A - L C) x + (B - L D) e + L command.

That is a stable filter of bounded signals, so its impulse sums bound them.
"""

import math

import numpy as np

from qsdgen.analysis.response import Trajectory
from qsdgen.common import Array
from qsdgen.design.lqr import optimal_gain
from qsdgen.numerics.linalg import spectral_radius

SLOW = 1e-3
"""A section that decays by less than this in a step can wind up much as an integrator does."""
_FASTEST_GENERAL_RATE = 0.5
_LEAST_WEIGHT = 1e-9
"""Of the states in the Riccati equation: next to none, so that only the slow poles are moved."""
_RATE_TOLERANCE = 0.2
_MOST_FRACTION_BITS = 24
_SAMPLES_PER_OCTAVE = 256


def unwinding_gain(A: Array, B: Array, C: Array, proportional: Array) -> Array:
    """L for the states that can wind up, given the steady gain of all else. Zero if none is found.

    The states unwind in the integral time. For a PI, that leaves the integral at the saturated command.
    """
    rate = min(1.0, float(np.linalg.norm(np.abs(C) @ np.abs(B)) / (np.linalg.norm(proportional) + 1e-300)))
    if np.array_equal(A, np.eye(len(A))):
        return rate * np.linalg.pinv(C)
    radius = math.exp(-np.clip(rate, SLOW, _FASTEST_GENERAL_RATE) / 2)  # poles are mirrored in this circle
    size = np.abs(C).max()
    K = optimal_gain(A.T, C.T / size, _LEAST_WEIGHT * np.eye(len(A)), np.ones(len(C)), radius)
    return np.zeros(C.T.shape) if K is None else -K.T / size


def whole_gain(A: Array, C: Array, L: Array, sums: Array) -> tuple[Array, int]:
    """A gain near L, and a power of two that makes it whole in the rows of the `sums`.

    Sums of errors then stay exact with anti-windup, and need no rounding.
    """
    decay = 1 - spectral_radius(A - L @ C)
    for bits in range(_MOST_FRACTION_BITS):
        near = np.where(sums[:, None], np.round(L * 2**bits) / 2**bits, L)
        close = np.abs(C @ (near - L)).max() <= _RATE_TOLERANCE * np.abs(C @ L).max()
        if close and 1 - spectral_radius(A - near @ C) >= (1 - _RATE_TOLERANCE) * decay:
            break
    return near, 2**bits


def impulse_sums(A: Array, B: Array) -> Array:
    """The sum over k of |A^k B|, entry by entry, for a stable A."""
    path = Trajectory(A, B, len(A), _SAMPLES_PER_OCTAVE)
    return np.abs(path.states) @ path.weights
