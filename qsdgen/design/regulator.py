"""The model that K acts on: xi = [x / unit; held commands in counts; summed tracking errors in counts].

A long dead time is left out of it.
"""

import numpy as np

from qsdgen.common import Array
from qsdgen.model.plant import Plant, snap
from qsdgen.numerics.linalg import gramian, squarings


def held_lags(plant: Plant) -> int:
    """How many past commands K acts on: those still on their way to the plant, and at least one."""
    return max(1, plant.lags)


def regulator(plant: Plant) -> tuple[Array, Array]:
    """A and B of xi+ = A xi + B u, with u in counts."""
    spec = plant.spec
    n, m, first_sum = spec.n, spec.m, spec.n + spec.m * held_lags(plant)
    size = first_sum + len(spec.tracked)
    A, B = np.zeros((size, size)), np.zeros((size, m))
    A[:n, : n + m * plant.lags] = np.hstack([plant.Phi, *plant.Gamma[1:]])
    A[n + m : first_sum, n : first_sum - m] = np.eye(first_sum - n - m)
    readings = np.hstack([plant.reading, plant.held_reading(held_lags(plant))])
    A[first_sum:] = np.hstack([readings[list(spec.tracked)], np.eye(len(spec.tracked))])
    B[:n], B[n : n + m] = plant.Gamma[0], np.eye(m)
    return A, B


def worths(plant: Plant) -> Array:
    """What 1 stands for in each entry of xi, in the spec's units."""
    spec = plant.spec
    held = np.tile(spec.actuator.step, held_lags(plant))
    return np.concatenate([plant.unit, held, spec.sensor.step[list(spec.tracked)] * spec.period])


def rest_point(plant: Plant) -> tuple[Array, Array]:
    """The least x and u at rest, for one count of each setpoint."""
    n = plant.spec.n
    rest = plant.solve_rest(np.eye(n + len(plant.spec.tracked))[:, n:])
    return snap(rest[:n]), snap(rest[n:] * plant.limit[:, None])


def lyapunov_matrix(plant: Plant, K: Array) -> Array | None:
    """P, in the spec's units, such that xi' P xi falls in one period by the sum of (xi_i / range_i)^2."""
    A, B = regulator(plant)
    sums = 1 / np.maximum(
        np.abs(K[:, len(A) - len(plant.spec.tracked) :] / plant.limit[:, None]).max(axis=0), 1e-12
    )
    ranges = np.concatenate([np.ones(plant.spec.n), np.tile(plant.limit, held_lags(plant)), sums])
    powers = squarings(((A + B @ K) * ranges / ranges[:, None]).T)
    if powers is None:
        return None
    P = gramian(powers, np.eye(len(A))) / np.outer(ranges * worths(plant), ranges * worths(plant))
    return (P + P.T) / 2
