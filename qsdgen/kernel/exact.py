"""The proofs for an exact linear plant: impulse sums, and beside them perhaps an ellipsoid."""

from dataclasses import dataclass

import numpy as np

from qsdgen.errors import ClaimError
from qsdgen.kernel import balls
from qsdgen.kernel.arrays import Array
from qsdgen.kernel.between import Grid, Levels
from qsdgen.kernel.claim import Claim
from qsdgen.kernel.ellipsoid import Ellipsoid, EllipsoidProof
from qsdgen.kernel.problem import Problem
from qsdgen.kernel.sums import Sums
from qsdgen.kernel.system import System


@dataclass(frozen=True, eq=False)
class Witness:
    """The choices that make a proof go through. A wrong one can only make it fail."""

    levels: Levels
    block: int
    blocks: int
    ellipsoid: Ellipsoid | None
    pieces: int | None = None
    """How many pieces the period is cut into. None stands for `usual_pieces`."""


class Proof:
    """Both proofs for one system. That it exists shows that no clamp ever acts.

    Each bounds the grid's rows, taken of the plant vector's deviation from the rest point.
    """

    def __init__(
        self, system: System, levels: Levels, block: int, blocks: int | None, ellipsoid: Ellipsoid | None
    ) -> None:
        self.system, self.grid = system, Grid(system.plant, levels)
        self.rows = self.grid.rows * (system.vector - system.at_rest)
        self.ellipsoid = EllipsoidProof(system, self.rows, ellipsoid) if ellipsoid else None
        # The peak is about the operating point, so with tracking it needs the grid's points once more.
        self._tracks, none = system.y.length("setpoints") > 0, balls.zeros(0, system.y.size)
        points = (
            balls.part(self.grid.rows, self.grid.points.ravel()) * system.vector if self._tracks else none
        )
        parts = [self.rows, points, system.guards, self.ellipsoid.coordinates if self.ellipsoid else none]
        self.sums = Sums(system, balls.stack([[part] for part in parts]), self.grid.swings, block, blocks)
        cuts = np.cumsum([part.nrows() for part in parts[:-1]])
        _, self._points, guards, self._coordinates = np.hsplit(self.sums.values, cuts)
        if not np.all(guards[0] < 1):
            name, peak = system.guard_names[guards[0].argmax()], guards[0].max()
            raise ClaimError(f"from the start box, {name} may reach {peak:.3g} times its limit")

    def values(self, step: int) -> Array:
        """Bounds on the grid's rows from this step on: for each, the better of the two."""
        values = self.sums.from_step(step)[: self.rows.nrows()]
        if self.ellipsoid is None:
            return values
        return np.minimum(values, self.ellipsoid.from_step(step, self._coordinates, self.sums.block))

    def bound(self, step: int) -> Array:
        """A bound on |x - rest point| / scale at every instant from this step on."""
        return self.grid.bound(self.values(step))

    def peak(self) -> Array:
        """A bound on |x - operating point| / scale at every instant.

        A constant shift of x does not change how far it strays from a chord, so only the points differ.
        """
        values = self.values(0)
        at_points = values.copy()
        if self._tracks:
            at_points[self.grid.points.ravel()] = self._points[0]
        return self.grid.bound(values, at_points)


def misplacement(problem: Problem, system: System, claim: Claim) -> Array:
    """How far the rest point as the claim writes it can be from the proof's, in the spec's units."""
    assert problem.scale is not None
    if claim.rest is None:
        return np.zeros(problem.n)
    offset = np.zeros(problem.n) if claim.rest_offset is None else claim.rest_offset
    if claim.rest.shape != (problem.n, system.y.length("loads", "setpoints")) or offset.shape != (problem.n,):
        raise ClaimError("the claim's rest point does not have the plant's dimensions")
    has_one = system.y.length("one")
    written = balls.matrix(np.column_stack([claim.rest, offset]) if has_one else claim.rest) * system.given
    proved = balls.diagonal(problem.scale) * balls.part(system.at_rest, slice(problem.n))
    # Both are rows over the constants, each of which is within 1.
    return balls.inflate(balls.magnitude(proved - written).sum(axis=1) + (0 if has_one else np.abs(offset)))
