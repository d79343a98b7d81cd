"""The proof by an ellipsoid: V = |S^-1 z|^2 obeys V+ <= y' Q y <= (1 - rho) V + beta.

Q = diag((1 - rho) P, 0) + the sum of mu sym(a' b) over the `conditions`, and beta = mu . level.
Here the constants count as channels. The sums show that no clamp ever acts, and bring V down at the
loop's own pace until its slower guarantee takes over.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from qsdgen.errors import ClaimError
from qsdgen.kernel import balls
from qsdgen.kernel.arrays import Array
from qsdgen.kernel.balls import Balls, inflate
from qsdgen.kernel.channels import Fixed, conditions
from qsdgen.kernel.system import System


@dataclass(frozen=True, eq=False)
class Ellipsoid:
    """What the checker is handed. It trusts none of it."""

    root: Array
    rho: float
    multipliers: Array


def system_conditions(system: System) -> tuple[Balls, Balls, Array]:
    """a, b and level, for every channel and every truncating row."""
    swings = balls.cells(balls.matrix(system.plant.swings) * system.deviation)
    channels = [*[Fixed()] * system.constants, *system.channels]
    a, b, level = conditions(channels, swings, balls.cells(system.truncated))
    return balls.matrix(a), balls.matrix(b), level


class EllipsoidProof:
    """Bounds on some rows, from a verified ellipsoid."""

    def __init__(self, system: System, rows: Balls, ellipsoid: Ellipsoid) -> None:
        a, b, level = system_conditions(system)
        mu, size, width = ellipsoid.multipliers, system.size, system.F.ncols()
        fits = mu.shape == level.shape and ellipsoid.root.shape == (size, size)
        if not (fits and 0 < ellipsoid.rho < 1 and np.all(mu >= 0)):
            raise ClaimError("the certificate's ellipsoid does not fit the loop")
        self._keep: Any = 1 - balls.number(ellipsoid.rho)
        inverse = balls.matrix(ellipsoid.root).inv()
        now, after = inverse * balls.matrix(np.eye(size, width)), inverse * system.F
        product = a.transpose() * balls.diagonal(mu) * b
        Q = now.transpose() * now * self._keep + (product + product.transpose()) / 2
        if not balls.is_positive_definite(Q - after.transpose() * after):
            raise ClaimError("the certificate's ellipsoid is not invariant")
        self._level = inflate(float(mu @ level) / ellipsoid.rho)
        self.coordinates = now
        """Rows over y whose squares add up to V."""
        # (c y)^2 <= (c Q^-1 c') (y' Q y)
        self._widths = balls.ceiling((balls.cells(rows * Q.inv()) * balls.cells(rows)).sum(axis=1))

    def from_step(self, step: int, coordinates: Array, block: int) -> Array:
        """Bounds on the rows from this step on, given bounds on the `coordinates` at each block's start."""
        V = inflate((coordinates[: step // block + 1] ** 2).sum(axis=1))
        best = int(np.argmin(np.log(V) - np.arange(len(V)) * block * float(self._keep.log())))
        fading = balls.ceiling([self._keep ** (step - best * block + 1)])[0] * V[best]
        return inflate(np.sqrt(self._widths * (self._level + fading)))
