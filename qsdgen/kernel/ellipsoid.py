"""The proof by an ellipsoid, after Ferrante and Tarbouriech, with a multiplier for each channel.

Let V = z' P z with P = (S S')^-1, and let each of the `conditions` (a y)(b y) <= level have a multiplier
mu >= 0. Here the constants count as channels. With

    Q = diag((1 - rho) P, 0) + the sum of mu (a' b + b' a) / 2,

the conditions give y' Q y <= (1 - rho) V + beta, where beta = mu . level. If Q - F' P F is positive
definite, then V+ <= y' Q y. So from any step j on, at step k,

    y' Q y <= beta / rho + (1 - rho)^(k - j + 1) V_j,

and by Cauchy-Schwarz any row h has (h y)^2 <= (h Q^-1 h') (y' Q y). The sums show that no clamp ever acts.
They also bound V_j, and so bring it down at the loop's own pace until this slower guarantee takes over.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from qsdgen.errors import ClaimError
from qsdgen.kernel import balls
from qsdgen.kernel.arrays import Array
from qsdgen.kernel.balls import Balls, inflate
from qsdgen.kernel.channels import Fixed, conditions
from qsdgen.kernel.system import CONSTANTS, System


@dataclass(frozen=True, eq=False)
class Ellipsoid:
    """What the checker is handed. It trusts none of it."""

    root: Array
    """S."""
    rho: float
    multipliers: Array


def system_conditions(system: System) -> tuple[Balls, Balls, Array]:
    """a, b and level, for every channel and every truncating row."""
    swings = balls.cells(balls.matrix(system.plant.swings) * system.vector)
    channels = [*[Fixed()] * system.y.length(*CONSTANTS), *system.channels]
    a, b, level = conditions(channels, swings, balls.cells(system.truncated))
    return balls.matrix(a), balls.matrix(b), level


class EllipsoidProof:
    """Bounds on some rows, from a verified ellipsoid."""

    def __init__(self, system: System, rows: Balls, ellipsoid: Ellipsoid) -> None:
        a, b, level = system_conditions(system)
        mu, size, width = ellipsoid.multipliers, system.size, system.F.ncols()
        fits = mu.shape == level.shape and ellipsoid.root.shape == (size, size)
        if not (fits and 0 < ellipsoid.rho < 1 and np.all((mu >= 0) & (mu < np.inf))):
            raise ClaimError("the certificate's ellipsoid does not fit the loop")
        self._keep: Any = 1 - balls.number(ellipsoid.rho)
        inverse = balls.matrix(ellipsoid.root).inv()
        now, after = inverse * balls.matrix(np.eye(size, width)), inverse * system.F
        product = a.transpose() * balls.diagonal(mu) * b
        Q = now.transpose() * now * self._keep + (product + product.transpose()) / 2
        if not balls.is_positive_definite(Q - after.transpose() * after):
            raise ClaimError("the certificate's ellipsoid is not invariant")
        self._level = inflate(inflate(float(mu @ level)) / ellipsoid.rho)
        self.coordinates = now
        """Rows over y whose squares add up to V."""
        self._widths = balls.ceiling((balls.cells(rows * Q.inv()) * balls.cells(rows)).sum(axis=1))

    def from_step(self, step: int, coordinates: Array, block: int) -> Array:
        """Bounds on the rows from this step on, given bounds on the `coordinates` at each block's start."""
        V = inflate((coordinates[: step // block + 1] ** 2).sum(axis=1))
        # Any block will do for j. This one is a guess at the best.
        best = int(np.argmin(np.log(V) - np.arange(len(V)) * block * float(self._keep.log())))
        fading = inflate(balls.ceiling([self._keep ** (step - best * block + 1)])[0] * V[best])
        return inflate(np.sqrt(self._widths * (self._level + fading)))
