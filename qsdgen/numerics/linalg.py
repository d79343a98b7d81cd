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
_CONVERGED, _DIED_OUT = 1e-14, 1e-4
"""Doubling ends once it adds the first share to X, and the closed loop's power is below the second."""


def riccati(A: Array, G: Array, H: Array) -> Array | None:
    """The stabilizing X = G + A X (I + H X)^-1 A', or None where the doubling finds none.

    The right side is a map of X with the parts (A, G, H), and that map applied twice has the same form:

        A2 = A (I + G H)^-1 A,   G2 = G + A (I + G H)^-1 G A',   H2 = H + A' H (I + G H)^-1 A.

    So after k doublings, G is 2^k steps of the iteration from X = 0.
    """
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
            if np.all(np.abs(np.diag(growth)) <= _CONVERGED * np.diag(G)) and np.abs(A).max() < _DIED_OUT:
                return G
    return None


def soft_max(values: Array, sharpness: float) -> tuple[float, Array]:
    """log(sum of exp(sharpness values)) / sharpness, a smooth bound on the largest, and its gradient."""
    top = values.max()
    weights = np.exp(sharpness * (values - top))
    total = weights.sum()
    return float(top + np.log(total) / sharpness), weights / total
