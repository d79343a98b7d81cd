"""The steps of the design that are linear once rho is fixed, and the search on rho around them.

Completing squares in the command and in the quantizer's error removes K from M < 0. What is left is

    (1 - rho) (W + B Z B') > A W A'   and   W > B U B',

for W = P^-1, Z = S1 S2^-2 and U = (S1 + 2 S2)^-1. Only the bound on S1 is not convex in Z and U.
"""

from collections.abc import Callable
from dataclasses import replace

import cvxpy as cp
import numpy as np
from scipy.linalg import null_space
from scipy.special import expit, logit

from qsdgen.common import Array
from qsdgen.design.paper.frame import Unknowns
from qsdgen.design.paper.ledger import NUMERICAL_FAILURES, Certificate, Ledger
from qsdgen.design.paper.solver import semidefinite, solve
from qsdgen.design.paper.start import THICKNESS
from qsdgen.spec.types import Solver

LEAST_RHO = 1e-5
"""The search goes no lower unless it starts lower: the margin shrinks with rho."""
WORTHWHILE = 1.002
"""A smaller gain in lambda_min(P) does not move the search."""
_MOST_RHO = 0.999
_FIRST_STEP, _ROUGH_STEP, _FINE_STEP = 1.4, 0.6, 0.1
"""In log(rho / (1 - rho)): where a search starts, and where it ends without and with the sector."""
_MOST_TANGENTS = 10
_SETTLED = 0.02
"""The tangent stays once log(1 + S2 / S1) moves by less."""
_RATIOS = (1e-3, 1e8)
"""The range of S2 / S1 in which a tangent is well conditioned."""
_LEAST_RETRIED_RATIO = 1e-2
_TRACE_WEIGHT = 1e-3
"""The trace of W settles the directions that the objective leaves free."""


class LinearSearch:
    """Improves the ledger's best certificate, in at most `solves` semidefinite programs."""

    def __init__(self, ledger: Ledger, solver: Solver, solves: int) -> None:
        self.ledger, self.solver, self.solves = ledger, solver, solves
        start = self._best
        self._least_rho = min(LEAST_RHO, start.unknowns.rho)
        # A floor under W, over xi and for lambda_max(W) = 1, that the start clears.
        sizes = np.linalg.norm(start.frame.outward, axis=1)
        thinnest = np.linalg.norm(start.frame.inward * sizes, 2) ** -2
        self._floor = sizes**2 * start.c * min(THICKNESS, thinnest / 2)
        self._flattest = (start.frame.axes.min() / start.frame.axes.max()) ** 2
        self._ratios: dict[float, Array] = {}

    @property
    def _best(self) -> Certificate:
        assert self.ledger.best is not None
        return self.ledger.best

    def without_sector(self) -> None:
        """The paper's initial solution: a line search on rho with S2 = 0. It takes a quarter of the work."""
        kept = self.solves - self.solves // 4
        self.solves -= kept
        self._search(lambda rho: self._attempt(rho, None)[0], finest=_ROUGH_STEP)
        self.solves += kept

    def sector_step(self) -> None:
        """The paper's S2 step: with K, P and rho fixed, the S2 that lets S1 be least."""
        best = self._best
        B, K, unknowns = best.frame.B, best.K, best.unknowns
        size, m = B.shape
        unit = np.sqrt(unknowns.S1)
        H, K = np.hstack([best.frame.A + B @ K, B / unit]), unit[:, None] * K
        S1, S2 = cp.Variable(m, nonneg=True), cp.Variable(m, nonneg=True)
        cross = cp.diag(S2) @ K
        supply = cp.bmat([[(1 - unknowns.rho) * np.eye(size), cross.T], [cross, cp.diag(S1 + 2 * S2)]])
        problem = cp.Problem(cp.Minimize(unknowns.S1 / unknowns.rho @ S1), [semidefinite(supply - H.T @ H)])
        if solve(problem, self.solver):
            self.ledger.offer(replace(unknowns, S1=unknowns.S1 * S1.value, S2=unknowns.S1 * S2.value))

    def with_sector(self) -> None:
        """Search rho and S2 together."""
        self._search(self._settle, finest=_FINE_STEP)

    def _search(self, value: Callable[[float], float], finest: float) -> None:
        """Climb `value` in steps of log(rho / (1 - rho)), halved when neither direction gains."""
        here, step, direction = float(logit(self._best.unknowns.rho)), _FIRST_STEP, -1
        lowest, highest = logit(self._least_rho) - 1e-9, logit(_MOST_RHO)
        height = value(float(expit(here)))
        tried = {round(here, 6)}
        while step >= finest and self.solves > 0:
            for sign in (direction, -direction):
                there = here + sign * step
                if lowest <= there <= highest and round(there, 6) not in tried:
                    tried.add(round(there, 6))
                    if (found := value(float(expit(there)))) > WORTHWHILE * height:
                        here, height, direction = there, found, sign
                        break
            else:
                step /= 2

    def _settle(self, rho: float) -> float:
        """The best lambda_min(P) at this rho, moving the tangent to each solution until it stops gaining."""
        ratio, height = self._first_ratio(rho), 0.0
        for _ in range(_MOST_TANGENTS):
            found, next_ratio = self._attempt(rho, ratio)
            if next_ratio is None and height == 0 and ratio.max() > _LEAST_RETRIED_RATIO:
                ratio = ratio / 4  # Too much sector for a plant this unstable.
                continue
            if next_ratio is not None and found > height:
                self._ratios[rho] = next_ratio
            settled = next_ratio is None or np.abs(np.log1p(next_ratio) - np.log1p(ratio)).max() < _SETTLED
            if settled or next_ratio is None or found <= WORTHWHILE * height:
                return max(found, height)
            ratio, height = next_ratio, found
        return height

    def _first_ratio(self, rho: float) -> Array:
        """A guess at S2 / S1, from the nearest values of rho that have been settled."""
        known = sorted(self._ratios, key=lambda other: abs(np.log(other / rho)))
        if not known:
            return np.maximum(self._best.unknowns.S2 / self._best.unknowns.S1, 1.0)
        ratio, slope = self._ratios[known[0]], -0.5
        if len(known) > 1:
            slope = np.clip(np.log(self._ratios[known[1]] / ratio) / np.log(known[1] / known[0]), -1, 0)
        return ratio * (rho / known[0]) ** slope

    def _attempt(self, rho: float, ratio: Array | None) -> tuple[float, Array | None]:
        """One solve: the proved lambda_min(P), or 0, and the S2 / S1 that the solver chose."""
        if self.solves <= 0:
            return 0.0, None
        self.solves -= 1
        try:
            guess = self._solve(rho, ratio)
        except NUMERICAL_FAILURES:
            return 0.0, None
        certificate = self.ledger.offer(guess)
        if guess is None or certificate is None:
            return 0.0, None
        return certificate.c, np.clip(guess.S2 / guess.S1, *_RATIOS)

    def _solve(self, rho: float, ratio: Array | None) -> Unknowns | None:
        """Minimise lambda_max(W) in the spec's units, in the frame that the best certificate balances.

        1 / S1 is convex in U and Z. It is replaced by its tangent where S2 / S1 = ratio, which lies below
        it, so every solution is feasible. With no ratio S2 is zero: Z is infinite, and the first inequality
        is needed only across the range of B.
        """
        best = self._best
        frame, (size, m) = best.frame, best.frame.B.shape
        A, B = frame.A, frame.B
        shares = np.maximum(best.unknowns.S1 / best.unknowns.S1.sum(), 1e-6)
        theta = np.zeros(m) if ratio is None else ratio
        U0 = 1 / (rho * shares * (1 + 2 * theta))
        W, longest = cp.Variable((size, size), symmetric=True), cp.Variable()
        u, z = cp.Variable(m), cp.Variable(m, nonneg=True)  # U / U0 and Z / Z0
        decay = (1 - rho) * W - A @ W @ A.T
        if ratio is None:
            across, tangent = null_space((B / np.linalg.norm(B, axis=0)).T), u
        else:
            Z0 = 1 / (rho * shares * theta**2)
            decay = decay + (1 - rho) * (B * Z0) @ cp.diag(z) @ B.T
            across = np.linalg.inv(np.linalg.cholesky(np.eye(size) + (B * Z0) @ B.T)).T
            tangent = u + cp.multiply(theta / (1 + theta), u - z)
        least = self._floor + min(self.ledger.least_share(rho), self._flattest)
        floor = (frame.inward * least / best.c) @ frame.inward.T
        axes = frame.axes / frame.axes.max()
        constraints = [
            semidefinite(across.T @ decay @ across / np.sqrt(rho)),
            semidefinite(W - (B * U0) @ cp.diag(u) @ B.T - floor),
            semidefinite(longest * np.eye(size) - cp.multiply(np.outer(axes, axes), W)),
            shares @ cp.inv_pos(tangent) <= 1,
        ]
        if not solve(
            cp.Problem(cp.Minimize(longest + _TRACE_WEIGHT * cp.trace(W) / size), constraints), self.solver
        ):
            return None
        P, U = np.linalg.inv(np.asarray(W.value)), U0 * u.value
        R = np.zeros(m) if ratio is None else 1 / (Z0 * np.maximum(np.asarray(z.value), 1e-9))
        S1 = (U * (np.sqrt(R + 1 / U) + np.sqrt(R))) ** -2
        S2 = np.sqrt(R * S1)
        K = -(1 + S2 / S1)[:, None] * np.linalg.solve(np.diag(R) + B.T @ P @ B, B.T @ P @ A)
        return frame.exported(Unknowns(K, P, rho, S1, S2))
