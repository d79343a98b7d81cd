"""Sets of vectors that depend on a cell's variables t.

A **zonotope** here is an array, generator x entry x term, of polynomial vectors c(t), g_1(t), g_2(t), ... At
each t it holds every c(t) + e_1 g_1(t) + e_2 g_2(t) + ... with all |e_i| <= 1. A linear map takes a zonotope
to a zonotope, so nothing is lost from step to step.
"""

import numpy as np

from qsdgen.kernel.arrays import Array
from qsdgen.kernel.balls import inflate

ROUNDING = 2.0**-48
"""Of a magnitude: covers a handful of float operations on numbers within it."""
_HARMLESS = 0.01
"""Generators that together are this share of all are always merged."""


def sizes(Z: Array) -> Array:
    """entry x term: the sum of the magnitudes of the coefficients."""
    flat = np.abs(Z).reshape(len(Z), Z.shape[1] * Z.shape[2])
    return inflate(np.ones(len(Z)) @ flat).reshape(Z.shape[1:])


def spread(Z: Array) -> Array:
    """For each entry, a bound on its distance from the constant coefficient of the centre, `Z[0, :, 0]`."""
    return inflate(sizes(Z[1:]).sum(axis=1) + np.abs(Z[0, :, 1:]).sum(axis=1))


def with_generators(Z: Array, columns: Array) -> Array:
    """Z, and these constant generators besides."""
    added = np.zeros((columns.shape[1], *Z.shape[1:]))
    added[:, :, 0] = columns.T
    return np.concatenate([Z, added])


def widened(Z: Array, radius: Array) -> Array:
    """Z, and whatever is within `radius` of it, entry by entry."""
    return with_generators(Z, np.diag(radius)[:, radius != 0])


def reduced(Z: Array, kept: int, most: int, frame: Array, measure: Array) -> Array:
    """A zonotope that holds Z, has its first `kept` rows, and has about `most` generators at most.

    The least generators, by the norm of `measure` times them, are merged into a box along their principal
    axes T. Each of their coefficients is a generator g of its own, since no term exceeds 1. For any numbers
    a, g = T a + (g - T a). So the columns of T, each times the sum of its |a|, and a radius of the sum of
    |g - T a| hold them all. `frame` should be near the inverse of `measure`, but nothing rests on that.
    """
    rest = Z[kept:].transpose(0, 2, 1)
    norms = np.linalg.norm(rest @ measure.T, axis=2).sum(axis=1)
    order = np.argsort(norms, kind="stable")
    harmless = int(np.searchsorted(np.cumsum(norms[order]), _HARMLESS * norms.sum()))
    count = max(harmless, len(rest) - most * 2 // 3 if len(rest) > most else 0)
    if count <= 3 * Z.shape[1] or not np.isfinite(norms).all():
        return Z
    merged = rest[order[:count]].reshape(-1, Z.shape[1])
    measured = merged @ measure.T
    axes = np.linalg.eigh(
        measured.T @ (measured / (np.linalg.norm(measured, axis=1, keepdims=True) + 1e-300))
    )[1]
    T, a = frame @ axes, measured @ axes
    widths = inflate(np.abs(a).sum(axis=0))
    # The rounding is that of T a, and of T times the widths.
    radius = np.abs(merged - a @ T.T).sum(axis=0) + len(T) * ROUNDING * (np.abs(T) @ widths)
    return widened(
        with_generators(np.concatenate([Z[:kept], Z[kept:][order[count:]]]), T * widths), inflate(radius)
    )


def chord(low: float, high: float, limit: float) -> tuple[float, float, float]:
    """slope, offset and error, such that for low <= v <= high,

        | (v clamped to -limit..limit) - v  -  (slope v + offset) | <= error.

    Whatever the slope, the function less slope v is linear between the ends and the limits, and so has its
    extremes at these. The chord's slope makes them least far apart.
    """

    def added(v: float) -> float:
        return min(max(v, -limit), limit) - v

    slope = min(0.0, max(-1.0, (added(high) - added(low)) / (high - low))) if high > low else 0.0
    extremes = [added(v) - slope * v for v in (low, high, -limit, limit) if low <= v <= high]
    error = (max(extremes) - min(extremes)) / 2 + ROUNDING * (abs(low) + abs(high) + 1)
    return slope, (max(extremes) + min(extremes)) / 2, inflate(error)
