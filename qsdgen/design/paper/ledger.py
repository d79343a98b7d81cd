"""Turns a solver's guesses into certificates, and keeps the best that is proved."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm

from qsdgen.common import Array
from qsdgen.design.paper.frame import Frame, Point
from qsdgen.kernel.theorem import Multipliers, flow_matrix, jump_matrix, theorem_holds
from qsdgen.spec.types import Spec

MARGIN = 1e-3
"""Every certificate has M <= -MARGIN rho diag(P, S1 + 2 S2)."""
RESOLUTION = 1e-15
"""An eigenvalue routine in doubles sees the sign of what exceeds this share of the matrix's norm."""
NUMERICAL_FAILURES = (np.linalg.LinAlgError, ValueError, ArithmeticError)
"""What numpy and scipy raise for a matrix that is singular, indefinite or not finite."""


@dataclass(frozen=True, eq=False)
class Candidate:
    """A point over xi that has the margin, with the frame that its P balances."""

    point: Point
    frame: Frame

    @property
    def c(self) -> float:
        """lambda_min(P) in the spec's units: the paper's objective."""
        return float(self.frame.axes.max() ** -2)

    @property
    def K(self) -> Array:
        """The gain in `frame`."""
        return self.point.K @ self.frame.outward


def tighten(plant: Frame, guess: Point, blur: float) -> Candidate | None:
    """The best certificate with the margin, the guess's K and the shape of its P; None if there is none.

    For each rho that leaves M11 negative, a Schur complement gives the least multiple of S1 that makes
    M negative. M is homogeneous in P, S1 and S2, so scaling all three then meets sum(S1) <= rho.
    The margin is widened until M <= -blur I in the spec's units, for the guess's own scale.
    """
    frame = plant.balanced(guess.P)
    effect = np.abs(guess.K) * np.linalg.norm(frame.outward, axis=1)
    gain = np.where(effect < 1e-13 * effect.max(), 0.0, guess.K)  # Zeros, but for rounding.
    K, B, S1 = gain @ frame.outward, frame.B, guess.S1
    E = frame.A + B @ K
    growth, directions = np.linalg.eigh(E.T @ E)
    extra = blur * frame.axes.max() ** 2
    room = 1 - growth[-1] - extra
    if not (room > 0 and (S1 > 0).all()):
        return None
    S2 = np.maximum(guess.S2, 1e-6 * room * S1)
    gaps = np.geomspace(1e-5, 0.5, 60)
    rho = np.concatenate([room * (1 - gaps), room * gaps[20:], min(room, guess.rho) * (1 - gaps)])
    rho = rho[rho >= min(room, guess.rho) / 4] / (1 + MARGIN)
    kept = 1 - MARGIN * rho - extra
    M12 = directions.T @ (E.T @ B - K.T * S2)
    slack = (room - (1 + MARGIN) * rho)[:, None] + (growth[-1] - growth)
    needed = B.T @ B - 2 * kept[:, None, None] * np.diag(S2) + M12.T @ (M12 / slack[:, :, None])
    multiple = np.maximum(np.linalg.eigvalsh(needed / np.sqrt(np.outer(S1, S1)))[:, -1] / kept, 1e-3)
    best = np.argmax(rho / multiple)
    scale = (1 - 1e-9) * rho[best] / (multiple[best] * S1.sum())
    point = Point(gain, scale * guess.P, float(rho[best]), scale * multiple[best] * S1, scale * S2)
    return Candidate(point, plant.balanced(point.P))


def in_spec_units(spec: Spec, point: Point, iterations: int = 0) -> tuple[Array, Array, Multipliers]:
    """K, P and the multipliers, with commands in their own units."""
    step = spec.actuator.step
    multipliers = Multipliers(point.rho, point.S1 / step**2, point.S2 / step**2, iterations)
    return step[:, None] * point.K, point.P, multipliers


def holds_in_doubles(spec: Spec, K: Array, P: Array, multipliers: Multipliers) -> bool:
    """Whether someone who forms M in doubles also finds it negative, by half the margin. Not a proof."""
    rho, S1, S2 = multipliers.rho, np.diag(multipliers.S1), np.diag(multipliers.S2)
    H = expm(flow_matrix(spec) * spec.period) @ jump_matrix(K)
    kept = 1 - MARGIN * rho / 2
    minus_M = np.block([[(kept - rho) * P, K.T @ S2], [S2 @ K, kept * (S1 + 2 * S2)]]) - H.T @ (P @ H)
    try:
        return bool(np.isfinite(np.linalg.cholesky(minus_M)).all())
    except np.linalg.LinAlgError:
        return False


class Ledger:
    """Holds the best certificate so far. One that doubles can confirm beats any that they cannot.

    Every certificate has M <= -resolution |M| I or so, in the spec's units.
    """

    def __init__(self, spec: Spec, resolution: float = 0.0) -> None:
        self.spec, self.resolution = spec, resolution
        self.plant = Frame.of(spec)
        self.best: Candidate | None = None
        self.confirmed = False
        """Whether `holds_in_doubles` is true of the best."""

    @property
    def c(self) -> float:
        """The best lambda_min(P), or 0 while there is no certificate."""
        return 0.0 if self.best is None else self.best.c

    def tightened(self, guess: Point) -> Candidate | None:
        """`tighten`, with this ledger's resolution. The result is not yet proved."""
        try:
            multipliers = (guess.S1 + 2 * guess.S2) / self.spec.actuator.step**2
            norm = max(np.linalg.eigvalsh(guess.P)[-1], multipliers.max())
            return tighten(self.plant, guess, self.resolution * norm)
        except NUMERICAL_FAILURES:
            return None

    def least_share(self, rho: float) -> float:
        """The lambda_min(W) / lambda_max(W) at which the resolution costs a twentieth of rho."""
        return 20 * self.resolution / rho

    def offer(self, guess: Point | None) -> Candidate | None:
        """The certificate made from a guess over xi, if it is proved and as easy to confirm as the best."""
        candidate = None if guess is None else self.tightened(guess)
        if candidate is None:
            return None
        written = in_spec_units(self.spec, candidate.point)
        confirmed = holds_in_doubles(self.spec, *written)
        if confirmed < self.confirmed or not theorem_holds(self.spec, *written):
            return None
        if (confirmed, candidate.c) > (self.confirmed, self.c):
            self.best, self.confirmed = candidate, confirmed
        return candidate
