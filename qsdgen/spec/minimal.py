"""A state-space model without the states that no input reaches or no output shows.

States are eliminated in favour of others, and never rotated, so that a model's exact zeros stay zeros.
"""

import numpy as np
from scipy.linalg import matrix_balance, qr

from qsdgen.common import Array

Model = tuple[Array, Array, Array]
"""A, B and C."""

_RANK_TOLERANCES = (1e-7, 1e-9, 1e-11, 1e-13)
"""Tried in turn. Rounding grows along a chain of states, so no one tolerance tells it from a weak mode."""
_SAME_RESPONSE = 1e-8
"""A smaller model is taken only if each entry of its response is this near, in relative terms."""
_ROUNDING = 1e-13
"""A sum that is this small a part of its terms is 0, but for rounding."""


def _product(left: Array, right: Array) -> Array:
    result = left @ right
    return np.where(np.abs(result) <= _ROUNDING * (np.abs(left) @ np.abs(right)), 0.0, result)


def _reached(A: Array, B: Array, tolerance: float) -> Array:
    """An orthonormal basis of the span of B, A B, A^2 B and so on."""
    basis = np.zeros((len(A), 0))
    waiting = [(column, np.linalg.norm(column)) for column in B.T]
    while waiting and basis.shape[1] < len(A):
        vector, size = waiting.pop(0)
        for _ in range(2):  # Once is not enough to stay orthogonal.
            vector = vector - basis @ (basis.T @ vector)
        if np.linalg.norm(vector) > tolerance * size:
            vector = vector / np.linalg.norm(vector)
            basis = np.column_stack([basis, vector])
            waiting.append((A @ vector, np.linalg.norm(np.abs(A) @ np.abs(vector))))
    return basis


def _reachable_part(A: Array, B: Array, C: Array, tolerance: float) -> Model:
    """On the reachable subspace x = W x[kept], so the kept states alone describe the model."""
    basis = _reached(A, B, tolerance)
    if basis.shape[1] in (0, len(A)):
        return A, B, C
    kept = np.sort(qr(basis.T, pivoting=True)[2][: basis.shape[1]])
    W = np.linalg.solve(basis[kept].T, basis.T).T
    W[np.abs(W) < _ROUNDING] = 0.0
    W[kept] = np.eye(len(kept))
    return _product(A[kept], W), B[kept], _product(C, W)


def _balanced(A: Array, B: Array, C: Array) -> Model:
    """The same model, with its states scaled by powers of two to like sizes."""
    n = len(A)
    joined = np.zeros((n + 1, n + 1))
    joined[:n, :n] = A - np.diag(np.diag(A))
    joined[:n, n] = (np.abs(B) / np.abs(B).max(axis=0).clip(1e-300)).max(axis=1)
    joined[n, :n] = (np.abs(C).T / np.abs(C).max(axis=1).clip(1e-300)).max(axis=1)
    _, (scale, _) = matrix_balance(joined, permute=False, separate=True)
    scale = scale[:n] / scale[n]
    return A * scale / scale[:, None], B / scale[:, None], C * scale


def _test_points(A: Array, discrete: bool) -> Array:
    """Points beside each pole, and further off, where a mode that was wrongly dropped would show."""
    centre = float(discrete)
    poles = np.linalg.eigvals(A) - centre
    poles = poles[(poles.imag >= 0) & (np.abs(poles) > 1e-6 * np.abs(poles).max())]
    poles = poles if len(poles) else np.ones(1)
    sizes = np.abs(poles)
    spread = np.geomspace(sizes.min() / 10, sizes.max() * 3, 9) * np.exp(1.1j)
    return centre + np.concatenate([poles + 0.3 * sizes * np.exp(0.9j), spread])


def _response(model: Model, points: Array) -> Array:
    A, B, C = model
    return np.array([C @ np.linalg.solve(point * np.eye(len(A)) - A, B) for point in points])


def minimal(A: Array, B: Array, C: Array, discrete: bool) -> Model:
    """The smallest model found that has the same response; the model itself if there is none."""
    model = _balanced(A, B, C)
    # The poles of a sampled model crowd around 1, and differ more plainly as distances from there.
    shift = float(discrete)
    points = _test_points(A, discrete)
    wanted = _response(model, points)
    # An entry that is exactly 0 is judged against the rest of its row and its column.
    size = np.abs(wanted)
    size = np.where(size > 0, size, np.minimum(size.max(1, keepdims=True), size.max(2, keepdims=True)))
    for tolerance in _RANK_TOLERANCES:
        F, G, H = _reachable_part(model[0] - shift * np.eye(len(A)), model[1], model[2], tolerance)
        F, H, G = (part.T for part in _reachable_part(F.T, H.T, G.T, tolerance))
        if len(F) == len(A):
            break
        smaller = F + shift * np.eye(len(F)), G, H
        if (np.abs(_response(smaller, points) - wanted) <= _SAME_RESPONSE * size).all():
            return smaller
    return A, B, C


def outputs_first(A: Array, B: Array, C: Array) -> Model:
    """The same model with C x as its first states, as far as the outputs are independent."""
    outputs: list[int] = []
    given = np.abs(C)
    for i in range(len(C)):
        # An output takes the place of the state that it shows most, of those that are not outputs yet.
        weights = np.abs(C[i])
        weights[outputs] = 0.0
        k = int(weights.argmax())
        if weights[k] <= _RANK_TOLERANCES[0] * given[i].max():
            continue
        to_new, to_old = np.eye(len(A)), np.eye(len(A))
        to_new[k], to_old[k] = C[i], -C[i] / C[i, k]
        to_old[k, k] = 1 / C[i, k]
        A, B, C = _product(_product(to_new, A), to_old), _product(to_new, B), _product(C, to_old)
        C[i] = np.eye(len(A))[k]
        outputs.append(k)
    order = outputs + [k for k in range(len(A)) if k not in outputs]
    return A[np.ix_(order, order)], B[order], C[:, order]
