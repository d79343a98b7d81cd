"""The sampled loop, in the coordinates in which a given Lyapunov matrix is the identity."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky, solve_triangular, svd

from qsdgen.common import Array
from qsdgen.kernel import balls
from qsdgen.kernel.theorem import flow_rate
from qsdgen.spec.types import Spec


@dataclass(frozen=True, eq=False)
class Unknowns:
    """The unknowns of Theorem 1, with commands in actuator steps. S1 and S2 are diagonals."""

    K: Array
    P: Array
    rho: float
    S1: Array
    S2: Array


@dataclass(frozen=True, eq=False)
class Frame:
    """z+ = A z + B q from just before one sample to just before the next, for a command q in steps.

    The paper's state, in the spec's units, is xi = outward z, and z = inward xi.
    """

    A: Array
    B: Array
    outward: Array
    inward: Array

    @classmethod
    def of(cls, spec: Spec) -> "Frame":
        """The loop with z = xi: A = exp(A_cl T) G and B = exp(A_cl T) J Delta."""
        with balls.working_precision():
            A = balls.middle(flow_rate(spec).exp())
        B = A[:, spec.n :] * spec.actuator.step
        A[:, spec.n :] = 0
        return cls(A, B, np.eye(len(A)), np.eye(len(A)))

    def scaled(self, sizes: Array) -> "Frame":
        """The loop in z / sizes."""
        return self._changed(np.diag(sizes), np.diag(1 / sizes))

    def balanced(self, P: Array) -> "Frame":
        """The loop where z' P z becomes |z|^2, along the axes that this ellipsoid has in the spec's units.

        A Cholesky factor is as accurate in one choice of units as in any other; eigenvectors are not.
        """
        root = cholesky(P)
        inverse = solve_triangular(root, np.eye(len(P)))
        turn = svd(self.outward @ inverse)[2]
        return self._changed(inverse, root)._changed(turn.T, turn)

    @property
    def axes(self) -> Array:
        """In a balanced frame, the half axes of the unit ball in the spec's units."""
        return np.linalg.norm(self.outward, axis=0)

    def exported(self, unknowns: Unknowns) -> Unknowns:
        """Unknowns over z, written over xi."""
        P = self.inward.T @ unknowns.P @ self.inward
        return Unknowns(unknowns.K @ self.inward, (P + P.T) / 2, unknowns.rho, unknowns.S1, unknowns.S2)

    def _changed(self, outward: Array, inward: Array) -> "Frame":
        return Frame(inward @ self.A @ outward, inward @ self.B, self.outward @ outward, inward @ self.inward)
