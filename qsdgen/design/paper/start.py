"""A certificate from Riccati and Lyapunov equations alone, after the paper's proof of feasibility."""

from collections.abc import Iterable
from contextlib import suppress

import numpy as np
from scipy.linalg import solve_discrete_are, solve_discrete_lyapunov

from qsdgen.common import Array
from qsdgen.design.paper.frame import Frame, Unknowns
from qsdgen.design.paper.ledger import NUMERICAL_FAILURES, Certificate, Ledger

RHOS = np.concatenate([[0.9, 0.7, 0.5], np.geomspace(0.3, 3e-6, 11), np.geomspace(1e-6, 1e-12, 7)])
THICKNESS = 1e-6
"""Relative size of the noise that keeps the ellipsoid from going flat where the actuators cannot reach."""
_EVENNESSES = (1e-2, 1e-4)
"""Of the later rounds, each nearer the paper's objective and worse conditioned."""
_DECADES = 2.1
"""Those rounds try the values of rho within so many powers of ten of the best."""
_CHEAP_CONTROL = 1e-9
"""The weight of the commands, which only keeps the Riccati equation regular."""


def lyapunov_guess(frame: Frame, rho: float, evenness: float, least_share: float) -> Unknowns:
    """The unknowns with S2 = 0 that have about the least trace of W = P^-1 in the spec's units, for this rho.

    With E = A + B K, the least W solves W = E W E' / (1 - rho) + B S1^-1 B', and the K that minimises its
    weighted trace is an LQR gain. `evenness` adds that much of a weight on every coordinate of the frame.
    The eigenvalues of W in the spec's units are kept above about `least_share` of the largest.
    """
    size, m = frame.B.shape
    A, B = frame.A / np.sqrt(1 - rho), frame.B / np.linalg.norm(frame.B, axis=0)
    Q = frame.outward.T @ frame.outward
    Q = (Q + Q.T) / (2 * np.abs(Q).max()) + evenness * np.eye(size)
    X = solve_discrete_are(A, B, Q, _CHEAP_CONTROL * evenness * np.eye(m))
    K = -np.linalg.solve(frame.B.T @ X @ frame.B, frame.B.T @ X @ frame.A)
    shares = np.sqrt(np.diag(frame.B.T @ X @ frame.B))
    S1 = rho * shares / shares.sum()
    E, noise = (frame.A + frame.B @ K) / np.sqrt(1 - rho), (frame.B / S1) @ frame.B.T
    if not np.abs(np.linalg.eigvals(E)).max() < 1:
        raise np.linalg.LinAlgError("the gain does not reach this decay")
    spread = np.diag(solve_discrete_lyapunov(E, noise, method="bilinear"))
    spread = np.maximum(spread, 1e-6 * spread.max())
    floor = least_share * (frame.outward**2 @ spread).max() * frame.inward @ frame.inward.T
    W = solve_discrete_lyapunov(E, noise + THICKNESS * rho * np.diag(spread) + floor, method="bilinear")
    return frame.exported(Unknowns(K, np.linalg.inv((W + W.T) / 2), rho, S1, np.zeros(m)))


def find_start(ledger: Ledger) -> None:
    """Offer the ledger a first certificate, then better ones in coordinates scaled by the best so far."""
    spec, plant = ledger.spec, ledger.plant
    ranges = np.concatenate([spec.sensor.reach, spec.actuator.reach])
    _offer_best(ledger, plant.scaled(ranges), RHOS, 1.0)
    if ledger.best is None:
        _offer_best(ledger, plant.scaled(_step_effects(plant, ranges)), RHOS, 1.0)
    for evenness in _EVENNESSES:
        if ledger.best is None:
            return
        sizes = np.linalg.norm(ledger.best.frame.outward, axis=1)
        near = np.abs(np.log10(RHOS / ledger.best.unknowns.rho)) < _DECADES
        _offer_best(ledger, plant.scaled(sizes), RHOS[near], evenness)


def _step_effects(plant: Frame, ranges: Array) -> Array:
    """How far one step of the actuators soon moves each state: a scale that owes nothing to the units."""
    A = plant.A / max(1.0, np.abs(np.linalg.eigvals(plant.A)).max())
    response, sizes = plant.B, np.zeros(len(A))
    for _ in range(4 * len(A)):
        response, sizes = A @ response, np.maximum(sizes, np.abs(response).max(axis=1))
    return np.where(sizes > 0, sizes, ranges)


def _offer_best(ledger: Ledger, frame: Frame, rhos: Iterable[float], evenness: float) -> None:
    found: list[Certificate] = []
    for rho in rhos:
        with suppress(*NUMERICAL_FAILURES):
            if certificate := ledger.tightened(lyapunov_guess(frame, rho, evenness, ledger.least_share(rho))):
                found.append(certificate)
    for certificate in sorted(found, key=lambda certificate: -certificate.c):
        if ledger.offer(certificate.unknowns) and ledger.confirmed:
            return
