"""Finds an invariant ellipsoid in floats, through a Riccati equation in place of an SDP.

The loop is z+ = F y, with y = [z; w], and each condition on it reads (a y)(b y) <= level. For
multipliers mu with mu . level = rho, let Q = diag((1 - rho) P, 0) + the sum of mu sym(a' b). If
F' P F < Q, then z' P z <= 1 is invariant and attracts, and in it (c y)^2 <= c Q^-1 c'. For given mu
and rho the least W = P^-1 solves W = F Q^-1 F', so only those few numbers are searched.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, eig

from qsdgen.common import Array
from qsdgen.numerics import bfgs
from qsdgen.numerics.linalg import gramian, gramian_root, riccati, soft_max, spectral_radius, squarings

SETTLING_WEIGHT = 0.04
"""Of -log(rho) beside log(bound) in the objective: twice the settling time must buy 3% of the bound."""
_MOST_STATES, _MOST_CONDITIONS = 128, 200
"""Past either, the search takes many minutes, and the loop is left to the sums."""
_EXCITED = 1e-15
"""A state with less than this share of the largest amplitude is one that no channel moves."""
_THINNEST = 1e-3
"""The ellipsoid's least width along each state, as a share of that state's amplitude."""
_LARGEST_UNKNOWN = 60
"""Past this, the exponential of an unknown swamps the others."""
_RESIDUAL = 1e-3
"""Times rho: the most by which a solution may miss its Riccati equation, in units of W."""
_LEAST_SQUARE = 1e-60
"""Keeps the logarithm of a bound finite where an output is exactly 0."""
_EDGE_WEIGHT = 0.5
"""Over the sharpness: the weight of the barrier at the edge of the Riccati equation's solutions."""
_LARGEST_RHO, _RHO_SHARES, _SECTOR_LOGARITHMS = 0.9, (0.5, 0.1, 0.01), (-8.0, -4.0, -1.0, 2.0)
"""First guesses: rho as shares of what the poles allow, and log(multiplier) of the conditions of level 0."""
_ROUGH_SHARPNESS, _ROUGH_TOLERANCE, _ITERATIONS = 15.0, 1e-2, 150
_FINE_SHARPNESS, _FINE_TOLERANCE = (60.0, 300.0), 0.15
"""The tolerance is over the sharpness."""
_REFINING_GAINS = 1.2
"""Refining lowers the bounds of a rough ellipsoid by less than this factor."""


class Problem(NamedTuple):
    """Rows over y."""

    F: Array
    a: Array
    b: Array
    outputs: Array


@dataclass(frozen=True, eq=False)
class Frame:
    """Coordinates in which the ellipsoid is nearly round: y = basis y', and z' = inverse z."""

    basis: Array
    inverse: Array
    thickness: Array
    """Added to W, times rho, so that the ellipsoid is not flat where no channel reaches."""
    amplitude: Array
    """The typical size of each entry of z."""


def fit_frame(F: Array) -> Frame:
    """The frame for a stable loop. Raises LinAlgError for another."""
    A, B = np.hsplit(F, [len(F)])
    powers = squarings(A)
    if powers is None:
        raise np.linalg.LinAlgError
    amplitude = np.sqrt(np.maximum(np.diag(gramian(powers, B @ B.T)), 0.0))
    excited = amplitude > _EXCITED * amplitude.max()
    amplitude = np.where(excited, amplitude, amplitude[excited].min(initial=1.0))
    thin = np.diag(_THINNEST * amplitude)
    root = gramian_root(powers, np.hstack([B, thin * math.sqrt(1 - spectral_radius(A))]))
    inverse = np.linalg.inv(root)
    return Frame(block_diag(root, np.eye(B.shape[1])), inverse, inverse @ thin @ thin @ inverse.T, amplitude)


def _symmetric(A: Array) -> Array:
    return (A + A.T) / 2


def _slowest_mode(A: Array) -> tuple[float, Array]:
    """-log(1 - r^2) for the spectral radius r of A, and its gradient.

    An eigenvalue s with the left and right vectors u and v moves by ds = u dA v / (u v), and
    d(r^2) = 2 Re(conj(s) ds).
    """
    values, left, right = eig(A, left=True, check_finite=False)
    k = np.abs(values).argmax()
    gap, u, v = 1 - abs(values[k]) ** 2, left[:, k].conj(), right[:, k]
    if not gap > 0:
        raise np.linalg.LinAlgError
    return -math.log(gap), (2 * values[k].conj() / (gap * (u @ v)) * np.outer(u, v)).real


class Ellipsoid:
    """The least ellipsoid for `unknowns` = [log of each multiplier, up to a factor; logit of rho].

    Raises LinAlgError where there is none. In the frame's coordinates, write F = [A, B] and the sum of
    mu sym(a' b) as [[Z, N], [N', R]], and let alpha = 1 - rho. Eliminating w from W = F Q^-1 F' + rho
    thickness, by the Schur complement of R, leaves the Riccati equation W = G + M (W^-1 + H)^-1 M' with

        M = (A - B R^-1 N') / sqrt(alpha),   G = B R^-1 B' + rho thickness,   H = (Z - N R^-1 N') / alpha.
    """

    def __init__(self, problem: Problem, level: Array, frame: Frame, unknowns: Array) -> None:
        if not np.abs(unknowns).max() < _LARGEST_UNKNOWN:
            raise np.linalg.LinAlgError
        self.level, self.frame, size = level, frame, len(problem.F)
        self.rho = 1 / (1 + math.exp(-unknowns[-1]))
        self.alpha, raw = 1 / (1 + math.exp(unknowns[-1])), np.exp(unknowns[:-1])
        self.mu = raw * self.rho / (raw @ level)
        F, self.a, self.b, outputs = (rows @ frame.basis for rows in problem)
        F, Q = frame.inverse @ F, _symmetric(self.a.T @ (self.mu[:, None] * self.b))
        A, B, N, R = F[:, :size], F[:, size:], Q[:size, size:], Q[size:, size:]
        np.linalg.cholesky(R)
        by_B, by_N = np.hsplit(np.linalg.solve(R, np.hstack([B.T, N.T])), 2)
        G, H = B @ by_B + self.rho * frame.thickness, (Q[:size, :size] - N @ by_N) / self.alpha
        W = riccati((A - B @ by_N) / math.sqrt(self.alpha), G, H)
        if W is None:
            raise np.linalg.LinAlgError
        self.root = frame.basis[:size, :size] @ np.linalg.cholesky(W)
        """S with W = S S', in the problem's own coordinates."""
        self.P = _symmetric(np.linalg.inv(W))
        Q[:size, :size] += self.alpha * self.P
        np.linalg.cholesky(Q)
        self.Q_inverse = np.linalg.inv(Q)
        self.X, self.images = self.Q_inverse @ F.T, self.Q_inverse @ outputs.T
        # Past the edge of what is feasible, the doubling can settle on something that is no solution.
        if not np.abs(self.P @ (W - F @ self.X - self.rho * frame.thickness)).max() < _RESIDUAL * self.rho:
            raise np.linalg.LinAlgError
        self.bounds = np.sqrt(np.maximum((outputs * self.images.T).sum(axis=1), _LEAST_SQUARE))

    def cost(self, sharpness: float, caps: Array | float = math.inf) -> tuple[float, Array, Problem]:
        """The objective, and its gradients with respect to the unknowns and to the rows of the problem.

        An output counts for no more than its cap. Barriers that fade with `sharpness` keep the
        multipliers from vanishing, and the search off the edge where the Riccati equation loses its
        solution. There that equation's own closed loop becomes unstable.

        A name `by_x` is the gradient with respect to x. With X = Q^-1 F' and X_z its rows for z, that
        closed loop is K = sqrt(alpha) P X_z. The numbered steps below use these differentials:

            1. d log(bound) = (2 dc image - image' dQ image) / (2 bound^2),  with image = Q^-1 c'
               dK = sqrt(alpha) (dP X_z + P dX_z) + K d(alpha) / (2 alpha),  dX = Q^-1 (dF' - dQ X)
            2. dW = dF X + X' dF' - X' dQ X + thickness d(rho),  and dP = -P dW P
            3. dQ = diag(alpha dP + P d(alpha), 0) + the sum of d(mu sym(a' b))
            4. d log(mu_i) = d(rho) / rho + d(unknown_i) - the sum over j of mu_j level_j d(unknown_j) / rho

        In 2, the part of dQ that comes from dP adds K' dW K to the right side. So dW solves a Lyapunov
        equation, and a gradient G by W passes to the other terms as the sum of K^k G K'^k.
        """
        frame, P, X, size, alpha = self.frame, self.P, self.X, len(self.P), self.alpha
        closed = math.sqrt(alpha) * P @ X[:size]
        powers = squarings(closed)
        if powers is None:
            raise np.linalg.LinAlgError
        edge, by_closed = _slowest_mode(closed)
        edge_weight, share_weight = _EDGE_WEIGHT / sharpness, 1 / (sharpness * len(self.mu))
        value, by_log_bounds = soft_max(np.log(np.minimum(self.bounds, caps)), sharpness)
        value += (
            edge_weight * edge
            - share_weight * np.log(self.mu / self.rho).sum()
            - SETTLING_WEIGHT * math.log(self.rho)
        )

        # 1.
        by_closed = edge_weight * math.sqrt(alpha) * by_closed
        weighted = self.images * (by_log_bounds * (self.bounds < caps) / (2 * self.bounds**2))
        by_X = self.Q_inverse[:, :size] @ P @ by_closed
        by_Q = _symmetric(-weighted @ self.images.T - by_X @ X.T)
        # 2.
        by_P = alpha * by_Q[:size, :size] + _symmetric(by_closed @ X[:size].T)
        by_W = gramian(powers, -P @ by_P @ P)
        by_Q -= X @ by_W @ X.T
        # 3.
        by_a, by_b = self.mu[:, None] * self.b @ by_Q, self.mu[:, None] * self.a @ by_Q
        by_rows = frame.inverse.T @ (2 * by_W @ X.T + by_X.T), by_a, by_b, 2 * weighted.T

        # 4. The barrier on the multipliers is of mu / rho, so it adds nothing to by_rho.
        by_log_mu = (by_a * self.a).sum(axis=1)
        by_rho = (by_log_mu.sum() - SETTLING_WEIGHT) / self.rho + (by_W * frame.thickness).sum()
        by_rho -= (by_Q[:size, :size] * P).sum() + (by_closed * closed).sum() / (2 * alpha**1.5)
        by_log_mu -= share_weight
        by_raw = by_log_mu - by_log_mu.sum() * self.mu * self.level / self.rho
        by_unknowns = np.append(by_raw, by_rho * self.rho * alpha)
        return value, by_unknowns, Problem(*(rows @ frame.basis.T for rows in by_rows))


def search(problem: Problem, level: Array, frame: Frame, caps: Array | float = math.inf) -> Array | None:
    """The unknowns of the ellipsoid that makes the largest output least; None if none of use is found.

    `caps` are bounds on the outputs that another proof gives.
    """
    if len(problem.F) > _MOST_STATES or len(level) > _MOST_CONDITIONS:
        return None

    def objective(
        unknowns: Array, sharpness: float = _ROUGH_SHARPNESS, caps: Array | float = math.inf
    ) -> tuple[float, Callable[[], Array]]:
        value, gradient, _ = Ellipsoid(problem, level, frame, unknowns).cost(sharpness, caps)
        return value, lambda: gradient

    fastest = min(1 - spectral_radius(problem.F[:, : len(problem.F)]) ** 2, _LARGEST_RHO)
    starts = [
        np.append(np.where(level > 0, 0.0, other), math.log(rho / (1 - rho)))
        for rho in fastest * np.array(_RHO_SHARES)
        for other in _SECTOR_LOGARITHMS
    ]
    with np.errstate(all="ignore"):
        values = np.array([bfgs.value_at(objective, start)[0] for start in starts])
        if not np.isfinite(values).any():
            return None
        unknowns = bfgs.minimize(objective, starts[values.argmin()], _ITERATIONS, _ROUGH_TOLERANCE)[0]
        if np.all(Ellipsoid(problem, level, frame, unknowns).bounds > _REFINING_GAINS * caps):
            return None
        for sharpness in _FINE_SHARPNESS:
            stage = partial(objective, sharpness=sharpness, caps=caps)
            unknowns = bfgs.minimize(stage, unknowns, _ITERATIONS, _FINE_TOLERANCE / sharpness)[0]
        return unknowns


def best_ellipsoid(problem: Problem, level: Array, caps: Array) -> Ellipsoid | None:
    """The ellipsoid that `search` finds, if it improves on some cap."""
    try:
        frame = fit_frame(problem.F)
    except np.linalg.LinAlgError:
        return None
    unknowns = search(problem, level, frame, caps)
    found = None if unknowns is None else Ellipsoid(problem, level, frame, unknowns)
    return found if found and np.any(found.bounds < caps) else None
