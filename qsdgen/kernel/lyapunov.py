"""Lyapunov equations in floats, by doubling: quick for slow loops, and indifferent to repeated poles.

The kernel takes only guesses from here, which it then verifies. So this file need not be trusted.
"""

import numpy as np

from qsdgen.kernel.arrays import Array

DOUBLINGS = 48


def spectral_radius(A: Array) -> float:
    """The largest magnitude of an eigenvalue."""
    return float(np.abs(np.linalg.eigvals(A)).max())


def squarings(A: Array) -> list[Array] | None:
    """A, A^2, A^4 ... until they vanish; None if they do not."""
    powers = [A]
    for _ in range(DOUBLINGS):
        size = float(np.abs(powers[-1]).max())
        if size < 1e-9:
            return powers
        if not size < 1e60:
            break
        powers.append(powers[-1] @ powers[-1])
    return None


def gramian(powers: list[Array], Q: Array) -> Array:
    """The sum over k of A^k Q A'^k, from the `squarings` of A."""
    for power in powers:
        Q = Q + power @ Q @ power.T
    return Q


def gramian_root(powers: list[Array], B: Array) -> Array:
    """Triangular S with S S' = the sum over k of A^k B B' A'^k. B must have full row rank."""
    for power in powers:
        B = np.transpose(np.linalg.qr(np.hstack([B, power @ B]).T, mode="r"))
    return B
