"""Turns a solver's guesses into certificates, and keeps the best that is proved."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm

from qsdgen.common import Array
from qsdgen.design.paper.frame import Frame, Unknowns
from qsdgen.kernel.theorem import Multipliers, flow_matrix, jump_matrix, theorem_holds
from qsdgen.spec.types import Spec

MARGIN = 1e-3
"""Every certificate has M <= -MARGIN rho diag(P, S1 + 2 S2)."""
RESOLUTION = 1e-15
"""An eigenvalue routine in doubles sees the sign of what exceeds this share of the matrix's norm."""
_DUST = 1e-13
"""An entry of K with this share of the largest effect is zero, but for rounding."""
_LEAST_SECTOR = 1e-6
"""S2 over S1, in units of the room for rho. The theorem needs S2 > 0."""
_GAPS = np.geomspace(1e-5, 0.5, 60)
"""The values of rho that are tried lie these shares below a ceiling, or the larger ones above zero."""
_LEAST_MULTIPLE = 1e-3
_STRICTLY = 1 - 1e-9
NUMERICAL_FAILURES = (np.linalg.LinAlgError, ValueError, ArithmeticError)
"""What numpy and scipy raise for a matrix that is singular, indefinite or not finite."""


@dataclass(frozen=True, eq=False)
class Certificate:
    """Unknowns over xi that have the margin, with the frame that their P balances."""

    unknowns: Unknowns
    frame: Frame

    @property
    def c(self) -> float:
        """lambda_min(P) in the spec's units: the paper's objective."""
        return float(self.frame.axes.max() ** -2)

    @property
    def K(self) -> Array:
        """The gain in `frame`."""
        return self.unknowns.K @ self.frame.outward


def tighten(plant: Frame, guess: Unknowns, blur: float) -> Certificate | None:
    """The best certificate with the margin, the guess's K and the shape of its P; None if there is none.

    For each rho that leaves M11 negative, a Schur complement gives the least multiple of S1 that makes
    M negative. M is homogeneous in P, S1 and S2, so scaling all three then meets sum(S1) <= rho.
    The margin is widened until M <= -blur I in the spec's units, for the guess's own scale.
    """
    frame = plant.balanced(guess.P)
    effect = np.abs(guess.K) * np.linalg.norm(frame.outward, axis=1)
    gain = np.where(effect < _DUST * effect.max(), 0.0, guess.K)
    K, B, S1 = gain @ frame.outward, frame.B, guess.S1
    E = frame.A + B @ K
    growth, directions = np.linalg.eigh(E.T @ E)
    extra = blur * frame.axes.max() ** 2
    room = 1 - growth[-1] - extra
    if not (room > 0 and (S1 > 0).all()):
        return None
    S2 = np.maximum(guess.S2, _LEAST_SECTOR * room * S1)
    rho = np.concatenate([room * (1 - _GAPS), room * _GAPS[20:], min(room, guess.rho) * (1 - _GAPS)])
    rho = rho[rho >= min(room, guess.rho) / 4] / (1 + MARGIN)
    kept = 1 - MARGIN * rho - extra
    M12 = directions.T @ (E.T @ B - K.T * S2)
    slack = (room - (1 + MARGIN) * rho)[:, None] + (growth[-1] - growth)
    needed = B.T @ B - 2 * kept[:, None, None] * np.diag(S2) + M12.T @ (M12 / slack[:, :, None])
    multiple = np.maximum(
        np.linalg.eigvalsh(needed / np.sqrt(np.outer(S1, S1)))[:, -1] / kept, _LEAST_MULTIPLE
    )
    best = np.argmax(rho / multiple)
    scale = _STRICTLY * rho[best] / (multiple[best] * S1.sum())
    unknowns = Unknowns(gain, scale * guess.P, float(rho[best]), scale * multiple[best] * S1, scale * S2)
    return Certificate(unknowns, plant.balanced(unknowns.P))


def in_spec_units(spec: Spec, unknowns: Unknowns, iterations: int = 0) -> tuple[Array, Array, Multipliers]:
    """K, P and the multipliers, with commands in their own units."""
    step = spec.actuator.step
    multipliers = Multipliers(unknowns.rho, unknowns.S1 / step**2, unknowns.S2 / step**2, iterations)
    return step[:, None] * unknowns.K, unknowns.P, multipliers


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
        self.best: Certificate | None = None
        self.confirmed = False
        """Whether `holds_in_doubles` is true of the best."""

    @property
    def c(self) -> float:
        """The best lambda_min(P), or 0 while there is no certificate."""
        return 0.0 if self.best is None else self.best.c

    def tightened(self, guess: Unknowns) -> Certificate | None:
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

    def offer(self, guess: Unknowns | None) -> Certificate | None:
        """The certificate made from a guess over xi, if it is proved and as easy to confirm as the best."""
        certificate = None if guess is None else self.tightened(guess)
        if certificate is None:
            return None
        written = in_spec_units(self.spec, certificate.unknowns)
        confirmed = holds_in_doubles(self.spec, *written)
        if confirmed < self.confirmed or not theorem_holds(self.spec, *written):
            return None
        if (confirmed, certificate.c) > (self.confirmed, self.c):
            self.best, self.confirmed = certificate, confirmed
        return certificate
