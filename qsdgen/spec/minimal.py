"""A state-space model without the states that no input reaches or no output shows.

States are eliminated in favour of others, so that a model's exact zeros stay zeros. Rank decisions in floats
are guesses, so a smaller model is taken only once its frequency response is seen to be the same.
"""

import contextlib
import itertools

import numpy as np
from scipy.linalg import block_diag, matrix_balance, qr, schur, solve_sylvester
from scipy.linalg.lapack import dtrsen
from scipy.sparse.csgraph import connected_components

from qsdgen.common import Array

Model = tuple[Array, Array, Array]
"""A, B and C."""

_RANK_TOLERANCES = (1e-5, 1e-7, 1e-9, 1e-11, 1e-13)
"""Tried in turn. Rounding grows along a chain of states, so no one tolerance tells it from a weak mode."""
_SAME_RESPONSE = 1e-7
"""A smaller model is taken only if each entry of its response is this near, in relative terms."""
_CLUSTER = 1e-2
"""Poles this near, in relative terms, may be one repeated pole that rounding has split."""
_INDEPENDENT = 1e-7
"""An output is independent of others if this part of it is left without them."""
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


def _test_points(A: Array) -> Array:
    """Points beside each pole, and further off, where a mode that was wrongly dropped would show."""
    poles = np.linalg.eigvals(A)
    poles = poles[(poles.imag >= 0) & (np.abs(poles) > 1e-6 * np.abs(poles).max())]
    poles = np.exp(np.unique(np.log(poles + 0j).round(2))) if len(poles) else np.ones(1)
    sizes = np.abs(poles)
    spread = np.geomspace(sizes.min() / 10, sizes.max() * 3, 9) * np.exp(1.1j)
    return np.concatenate([poles + 0.3 * sizes * np.exp(0.9j), spread])


def _response(model: Model, points: Array) -> Array:
    A, B, C = model
    return np.array([C @ np.linalg.solve(point * np.eye(len(A)) - A, B) for point in points])


def _by_pole(A: Array, B: Array, C: Array) -> list[Model]:
    """The model as a sum of parts, each with one cluster of poles and their conjugates.

    With a cluster first in the Schur form [[T11, T12], [0, T22]], and T11 X - X T22 = -T12, the change of
    basis [[I, X], [0, I]] removes T12.
    """
    T, Z = schur(A)
    B, C = Z.T @ B, C @ Z
    parts: list[Model] = []
    least = _ROUNDING**0.5 * np.abs(np.linalg.eigvals(T)).max()
    while True:
        # Only in a 2 x 2 block [[a, b], [c, a]] is the subdiagonal not 0. Its poles are a +- sqrt(b c).
        imaginary = np.sqrt(np.abs(np.diag(T, 1) * np.diag(T, -1)))
        poles = np.diag(T) + 1j * (np.pad(imaginary, (0, 1)) + np.pad(imaginary, (1, 0)))
        near = np.abs(poles - poles[:, None]) <= _CLUSTER * np.maximum(np.abs(poles), least)
        _, cluster = connected_components(near, directed=False)
        ordered, Z, _, _, k, _, _, failed = dtrsen(cluster == cluster[0], T, np.eye(len(T)), job="N")
        if failed or k == len(T):
            return [*parts, (T, B, C)]
        T, B, C = ordered, Z.T @ B, C @ Z
        X = solve_sylvester(T[:k, :k], -T[k:, k:], -T[:k, k:])
        parts.append((T[:k, :k], B[:k] - X @ B[k:], C[:, :k]))
        T, B, C = T[k:, k:], B[k:], C[:, :k] @ X + C[:, k:]


def _reduced(parts: list[Model], tolerance: float) -> Model:
    """The sum of the parts, each without what no input reaches and, by duality, what no output shows."""
    blocks = []
    for part in parts:
        A, B, C = _reachable_part(*_balanced(*part), tolerance)
        A, C, B = (matrix.T for matrix in _reachable_part(A.T, C.T, B.T, tolerance))
        blocks.append((A, B, C))
    every_A, every_B, every_C = zip(*blocks, strict=True)
    return block_diag(*every_A), np.vstack(every_B), np.hstack(every_C)


def minimal(A: Array, B: Array, C: Array, discrete: bool) -> Model:
    """The smallest model found that has the same response; the model itself if there is none."""
    # The poles of a sampled model crowd around 1, and differ more plainly as distances from there.
    shift = float(discrete)
    model = _balanced(A - shift * np.eye(len(A)), B, C)
    points = _test_points(model[0])
    wanted = _response(model, points)
    # An entry that is exactly 0 is judged against the rest of its row and its column.
    size = np.abs(wanted)
    size = np.where(size > 0, size, np.minimum(size.max(1, keepdims=True), size.max(2, keepdims=True)))
    # The whole model keeps its plain states. Pole by pole finds more where their speeds are far apart.
    splits = [[model]]
    with contextlib.suppress(np.linalg.LinAlgError):
        splits.append(_by_pole(*model))
    best = A, B, C
    for parts, tolerance in itertools.product(splits, _RANK_TOLERANCES):
        F, G, H = _reduced(parts, tolerance)
        smaller = len(F) < len(best[0])
        if smaller and (np.abs(_response((F, G, H), points) - wanted) <= _SAME_RESPONSE * size).all():
            best = F + shift * np.eye(len(F)), G, H
    return best


def outputs_first(A: Array, B: Array, C: Array) -> Model:
    """The same model with C x as its first states, as far as the outputs are independent."""
    outputs: list[int] = []
    given = np.abs(C)
    for i in range(len(C)):
        # An output takes the place of the state that it shows most, of those that are not outputs yet.
        weights = np.abs(C[i])
        weights[outputs] = 0.0
        k = int(weights.argmax())
        if weights[k] <= _INDEPENDENT * given[i].max():
            continue
        to_new, to_old = np.eye(len(A)), np.eye(len(A))
        to_new[k], to_old[k] = C[i], -C[i] / C[i, k]
        to_old[k, k] = 1 / C[i, k]
        A, B, C = _product(_product(to_new, A), to_old), _product(to_new, B), _product(C, to_old)
        C[i] = np.eye(len(A))[k]
        outputs.append(k)
    order = outputs + [k for k in range(len(A)) if k not in outputs]
    return A[np.ix_(order, order)], B[order], C[:, order]
