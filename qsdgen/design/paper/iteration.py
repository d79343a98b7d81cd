"""The convex-concave iteration of Algorithm 1."""

import cvxpy as cp
import numpy as np

from qsdgen.common import Progress
from qsdgen.design.paper.frame import Unknowns
from qsdgen.design.paper.ledger import Certificate, Ledger
from qsdgen.design.paper.solver import semidefinite, solve
from qsdgen.spec.types import Solver

_TRUST = 0.5
"""The share by which one step may change rho."""


def convex_concave_step(current: Certificate, solver: Solver) -> Unknowns | None:
    """Solve the paper's inner approximation about `current`, in its frame, where P is the identity.

    M < 0 is L + He(X' Y) < 0, with X = [[rho I / 2, 0, 0], [K, 0, 0]] and Y = [[P, 0, 0], [0, -S2, B' P]].
    Linearising the concave part of the paper's split leaves the tangent of that matrix plus
    dX' dX + dY' dY, for the changes dX and dY. Rows of X and Y are weighted to be of like size.
    """
    frame, unknowns = current.frame, current.unknowns
    size, m = frame.B.shape
    rho0, eye = unknowns.rho, np.eye(size)
    unit = unknowns.S1 + 2 * unknowns.S2  # Commands are scaled so that this becomes the identity.
    B, K0, S20 = frame.B / np.sqrt(unit), np.sqrt(unit)[:, None] * current.K, unknowns.S2 / unit
    dP, dK, dS2 = cp.Variable((size, size), symmetric=True), cp.Variable((m, size)), cp.Variable(m)
    change, box, c = cp.Variable(), cp.Variable(m, nonneg=True), cp.Variable()
    P, rho, S1, S2 = eye + dP, rho0 * (1 + change), cp.multiply(unknowns.S1 / unit, box), S20 + dS2

    cross = cp.diag(S2) @ K0 + np.diag(S20) @ dK
    PE = P @ (frame.A + B @ K0) + B @ dK
    minus_tangent = cp.bmat(
        [
            [(1 - rho0) * P - rho0 * change * eye, cross.T, -PE.T],
            [cross, cp.diag(S1 + 2 * S2), -B.T @ P],
            [-PE, -P @ B, P],
        ]
    )
    changes = cp.bmat(
        [
            [np.sqrt(rho0 / 2) * change * eye, np.zeros((size, m + size))],
            [dK, np.zeros((m, m + size))],
            [np.sqrt(rho0 / 2) * dP, np.zeros((size, m + size))],
            [np.zeros((m, size)), -cp.diag(dS2), B.T @ dP],
        ]
    )
    constraints = [
        semidefinite(cp.bmat([[minus_tangent, changes.T], [changes, np.eye(2 * (size + m))]])),
        semidefinite(P - c * np.diag(frame.axes**2 * current.c)),
        unknowns.S1 / rho0 @ box <= 1 + change,
        S2 >= 0,
        cp.abs(change) <= _TRUST,
    ]
    if not solve(cp.Problem(cp.Maximize(c), constraints), solver):
        return None
    K = (K0 + dK.value) / np.sqrt(unit)[:, None]
    return frame.exported(Unknowns(K, P.value, float(rho.value), unit * S1.value, unit * S2.value))


def iterate(ledger: Ledger, solver: Solver, k_max: int, epsilon: float, progress: Progress) -> int:
    """Step from the best certificate until c gains no more than epsilon c. Returns the steps taken."""
    for k in range(1, k_max + 1):
        before = ledger.best
        assert before is not None
        ledger.offer(convex_concave_step(before, solver))
        assert ledger.best is not None
        if ledger.best.c - before.c <= epsilon * before.c:
            return k
        if k % 10 == 0:
            progress(f"paper: iteration {k}, lambda_min(P) = {ledger.best.c:.5g}")
    return k_max
