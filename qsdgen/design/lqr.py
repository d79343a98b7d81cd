"""LQR and LQG gains: the `lqr` method, the source of default goals, and where the search sets out from."""

import math
from collections.abc import Callable

import numpy as np

from qsdgen.common import Array
from qsdgen.design.layout import Gains
from qsdgen.design.regulator import regulator
from qsdgen.kernel.channels import Fixed
from qsdgen.model.plant import Plant
from qsdgen.numerics.linalg import riccati, spectral_radius

PROCESS_NOISES = (1.0, 10.0, 0.1, 100.0, 0.01, 1e3, 1e-3, 1e4, 1e-5, 1e-7, 1e-9, 1e-11)
"""Factors on the Kalman filter's process noise, 1 first. With a fine sensor, that filter peaks hard."""
_BISECTIONS = 10
_LEAST_RATE = 1e-12
"""A pole that decays by less in a period is not told from one on the unit circle."""


def optimal_gain(A: Array, B: Array, Q: Array, R: Array, radius: float) -> Array | None:
    """K that minimises the sum of radius^(-2k) (x' Q x + u' R u), R being a diagonal."""
    A, B = A / radius, B / (radius * np.sqrt(R))
    P = riccati(A.T, Q, B @ B.T)
    if P is None:
        return None
    return -np.linalg.lstsq(np.eye(len(R)) + B.T @ P @ B, B.T @ P @ A, rcond=0)[0] / np.sqrt(R)[:, None]


def _least_shift(A: Array, B: Array, gain: Callable[[float], Array | None], rate: float) -> Array | None:
    """The gain of the least shift under which every pole decays by `rate` a period."""

    def attempt(shift: float) -> Array | None:
        K = gain(math.exp(-shift))
        return K if K is not None and spectral_radius(A + B @ K) < math.exp(-max(rate, _LEAST_RATE)) else None

    if (best := attempt(0.0)) is not None or (best := attempt(rate)) is None:
        return best
    low, high = 0.0, rate
    for _ in range(_BISECTIONS):
        if (K := attempt((low + high) / 2)) is None:
            low = (low + high) / 2
        else:
            best, high = K, (low + high) / 2
    return best


def state_feedback(plant: Plant, rate: float, effort: float = 1.0) -> Array | None:
    """K that weighs each state by 1 / unit^2 and each input by effort / limit^2."""
    A, B = regulator(plant)
    spec, R = plant.spec, effort / plant.limit**2
    weights = np.pad(np.ones(spec.n), (0, len(A) - spec.n))
    if spec.tracked:
        # An integral weighs as much as its error kept up for the time constant of the loop without it.
        k = len(A) - len(spec.tracked)
        inner = optimal_gain(A[:k, :k], B[:k], np.diag(weights[:k]), R, 1.0)
        if inner is None:
            return None
        inner_rate = 1 - spectral_radius(A[:k, :k] + B[:k] @ inner)
        weights[k:] = (inner_rate / plant.sensor_limit[list(spec.tracked)]) ** 2
    return _least_shift(A, B, lambda radius: optimal_gain(A, B, np.diag(weights), R, radius), rate)


def with_kalman_filter(plant: Plant, K: Array, rate: float, process_noise: float) -> Gains | None:
    """K with a Kalman filter, for `process_noise` times that of one actuator step and the disturbance."""
    spec = plant.spec
    q, generators = len(spec.load), len(plant.generators)
    outside = plant.following[:, plant.following.shape[1] - q - generators :]
    outside = outside[:, np.array([True] * q + [each == Fixed() for each in plant.generators], dtype=bool)]
    inputs = np.hstack([plant.Gamma.sum(axis=0), outside])
    Q, R, C = process_noise * inputs @ inputs.T, plant.sensor_error**2, plant.reading
    # A trace of noise on every state, so that the filter is stable in modes that no input excites.
    Q += 1e-9 * np.diag(np.diag(Q)) + 1e-20 * np.eye(spec.n)

    def update(radius: float) -> Array | None:
        S = riccati(plant.Phi / radius, Q, C.T @ (C / R[:, None]))
        return None if S is None else -np.linalg.lstsq(C @ S @ C.T + np.diag(R), C @ S, rcond=0)[0]

    # The error after a reading evolves by (I - M C) Phi.
    transposed = _least_shift(plant.Phi.T, (C @ plant.Phi).T, update, rate)
    if transposed is None:
        return None
    return Gains(K, K[:, : spec.n] @ -transposed.T, plant.Phi @ -transposed.T)


def with_observer(plant: Plant, K: Array, rate: float, process_noise: float = 1.0) -> Gains | None:
    """K alone where every state is measured, and otherwise with that filter."""
    return Gains(K) if plant.spec.full_state else with_kalman_filter(plant, K, rate, process_noise)


def lqg(plant: Plant, rate: float, effort: float = 1.0, process_noise: float = 1.0) -> Gains | None:
    """State feedback, with an observer where the spec needs one, all decaying by `rate` a period."""
    K = state_feedback(plant, rate, effort)
    return None if K is None else with_observer(plant, K, rate, process_noise)
