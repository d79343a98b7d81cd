"""Theorem 1 of Ferrante and Tarbouriech, "Sampled-data control design for systems with quantized actuators".

The state is xi = [x; held command], and everything is in the spec's units.
"""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from qsdgen.kernel import balls
from qsdgen.kernel.arrays import Array
from qsdgen.kernel.problem import Problem, exact_time


@dataclass(frozen=True, eq=False)
class Multipliers:
    """With K and P, these satisfy Theorem 1 of Ferrante and Tarbouriech."""

    rho: float
    S1: Array
    """The diagonal."""
    S2: Array
    """The diagonal."""
    iterations: int


def flow_matrix(problem: Problem) -> Array:
    """A_cl = [[A, B], [0, 0]]: between samples, d(xi)/dt = A_cl xi."""
    return np.block([[problem.A, problem.B], [np.zeros((problem.m, problem.n + problem.m))]])


def flow_rate(problem: Problem) -> balls.Balls:
    """A_cl T. Call it inside `working_precision`."""
    return balls.matrix(flow_matrix(problem)) * balls.number(exact_time(problem.period))


def jump_matrix(K: Array) -> Array:
    """[G + J K, J]: a sample takes xi and the quantizer's error v to this times [xi; v]."""
    m, size = K.shape
    return np.block([[np.eye(size - m, size + m)], [K, np.eye(m)]])


def supply_matrix(K: Array, P: Array, multipliers: Multipliers) -> balls.Balls:
    """N = [[(1 - rho) P, K' S2], [S2 K, S1 + 2 S2]]. Call it inside `working_precision`."""
    S1, S2 = (balls.diagonal([float(s) for s in S]) for S in (multipliers.S1, multipliers.S2))
    cross, kept = S2 * balls.matrix(K), 1 - balls.number(float(multipliers.rho))
    return balls.stack([[balls.matrix(P) * kept, cross.transpose()], [cross, S1 + S2 * 2]])


def theorem_holds(problem: Problem, K: Array, P: Array, multipliers: Multipliers) -> bool:
    """Whether these very floats are proved to satisfy the theorem.

    That is 0 < rho < 1, S1 > 0, S2 > 0, P = P' > 0, Delta' S1 Delta <= rho and M = H' P H - N < 0,
    for H = exp(A_cl T) [G + J K, J] and the N of `supply_matrix`.
    Arrays of the wrong shape, or that are not finite, satisfy nothing.
    """
    n, m, rho = problem.n, problem.m, float(multipliers.rho)
    K, P, S1, S2 = arrays = [np.asarray(a, dtype=float) for a in (K, P, multipliers.S1, multipliers.S2)]
    if [a.shape for a in arrays] != [(m, n + m), (n + m, n + m), (m,), (m,)]:
        return False
    if not all(np.isfinite(a).all() for a in arrays):
        return False
    if not (0 < rho < 1 and (S1 > 0).all() and (S2 > 0).all() and np.array_equal(P, P.T)):
        return False
    if sum(Fraction(s) * Fraction(d) ** 2 for s, d in zip(S1, problem.actuator.step, strict=True)) > rho:
        return False
    with balls.working_precision():
        shape, H = balls.matrix(P), flow_rate(problem).exp() * balls.matrix(jump_matrix(K))
        minus_M = supply_matrix(K, P, multipliers) - H.transpose() * shape * H
        return balls.is_positive_definite(shape) and balls.is_positive_definite(minus_M)
