"""Matrix equations in floats, by doubling: quick for slow loops, and indifferent to repeated poles."""

import numpy as np

from qsdgen.common import Array
from qsdgen.kernel.lyapunov import DOUBLINGS
from qsdgen.kernel.lyapunov import gramian as gramian
from qsdgen.kernel.lyapunov import gramian_root as gramian_root
from qsdgen.kernel.lyapunov import spectral_radius as spectral_radius
from qsdgen.kernel.lyapunov import squarings as squarings

TINY = 1e-300
"""Added to a size that may be zero, before it is divided by or its logarithm is taken."""


def riccati(A: Array, G: Array, H: Array) -> Array | None:
    """The stabilizing X = G + A X (I + H X)^-1 A', or None where the doubling finds none."""
    n = len(A)
    with np.errstate(all="ignore"):
        for _ in range(DOUBLINGS):
            try:
                both = np.linalg.solve(np.eye(n) + G @ H, np.hstack([A, G]))
            except np.linalg.LinAlgError:
                return None
            growth = A @ both[:, n:] @ A.T
            G, H, A = G + (growth + growth.T) / 2, H + A.T @ H @ both[:, :n], A @ both[:, :n]
            if not np.isfinite(G).all():
                return None
            if np.all(np.abs(np.diag(growth)) <= 1e-14 * np.diag(G)) and np.abs(A).max() < 1e-4:
                return G
    return None


def soft_max(values: Array, sharpness: float) -> tuple[float, Array]:
    """A smooth upper bound on the largest value, and its gradient."""
    top = values.max()
    weights = np.exp(sharpness * (values - top))
    total = weights.sum()
    return float(top + np.log(total) / sharpness), weights / total
