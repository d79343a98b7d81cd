"""Verifies a claim from the problem, the program and a witness. It uses no solver and trusts no input.

A sceptic must read this module with system, between, sums and ellipsoid beside it, and balls, flow,
sampled and conditions in `model`. docs/proof.md gives the argument.
"""

from dataclasses import dataclass

import numpy as np

from qsdgen.errors import ClaimError
from qsdgen.kernel import balls
from qsdgen.kernel.arrays import Array
from qsdgen.kernel.between import Grid, Levels
from qsdgen.kernel.claim import Claim
from qsdgen.kernel.ellipsoid import Ellipsoid, EllipsoidProof
from qsdgen.kernel.problem import Problem, exact_time
from qsdgen.kernel.program import Program
from qsdgen.kernel.sums import Sums
from qsdgen.kernel.system import System, assemble, constant_sizes


@dataclass(frozen=True, eq=False)
class Witness:
    """The choices that make a proof go through. A wrong one can only make it fail."""

    levels: Levels
    block: int
    blocks: int
    ellipsoid: Ellipsoid | None


class Proof:
    """Both proofs for one system. That it exists shows that no clamp ever acts."""

    def __init__(
        self, system: System, levels: Levels, block: int, blocks: int | None, ellipsoid: Ellipsoid | None
    ) -> None:
        self.system, self.grid = system, Grid(system.plant, levels)
        self.rows = self.grid.rows * system.deviation
        self.ellipsoid = EllipsoidProof(system, self.rows, ellipsoid) if ellipsoid else None
        parts = [self.rows, system.guards, *([self.ellipsoid.coordinates] if self.ellipsoid else [])]
        self.sums = Sums(system, balls.stack([[part] for part in parts]), self.grid.swings, block, blocks)
        cuts = np.cumsum([self.rows.nrows(), system.guards.nrows()])
        _, guards, self._coordinates = np.hsplit(self.sums.values, cuts)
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


def _verify(problem: Problem, program: Program, claim: Claim, witness: Witness) -> None:
    sizes = constant_sizes(problem)
    assert problem.scale is not None
    assert problem.start is not None
    assert claim.rest is not None
    if (
        claim.start.shape != (problem.n,)
        or claim.bound.shape != (problem.n,)
        or claim.rest.shape != (problem.n, len(sizes))
    ):
        raise ClaimError("the claim does not have the plant's dimensions")
    if not np.all(claim.start >= problem.start):
        raise ClaimError("the start box of the claim is smaller than goal.start")
    if not 0 <= claim.settle_time < np.inf:
        raise ClaimError(f"settle_time is {claim.settle_time}")

    system = assemble(problem, program, claim.start)
    proof = Proof(system, witness.levels, witness.block, witness.blocks, witness.ellipsoid)
    bound = proof.bound(exact_time(claim.settle_time) // exact_time(problem.period)) * problem.scale
    # The bound must also hold about the rest point as it is written.
    misplaced = balls.diagonal(problem.scale) * system.rest - balls.matrix(claim.rest) * balls.diagonal(sizes)
    bound = balls.inflate(
        bound + balls.magnitude(misplaced).sum(axis=1) + 2.0**-50 * np.abs(claim.rest) @ sizes
    )
    for name, proved, claimed in zip(problem.states, bound, claim.bound, strict=True):
        if not proved <= claimed:
            raise ClaimError(
                f"the bound on {name} from {claim.settle_time:g} s on is claimed as {claimed:.6g}, "
                f"but is proved only for {proved:.6g}"
            )


def verify(problem: Problem, program: Program, claim: Claim, witness: Witness) -> None:
    """Return if the claim is a theorem about the program; otherwise raise ClaimError with the reason."""
    with balls.working_precision(), np.errstate(all="ignore"):
        try:
            _verify(problem, program, claim, witness)
        except (ZeroDivisionError, np.linalg.LinAlgError) as error:
            raise ClaimError(
                "the loop has a pole at 1, or a matrix of its certificate is singular"
            ) from error
