"""A basis in which a stable filter x+ = A x + B v, y = C x + D v has few terms, and none that nearly cancel.

The poles are parted into clusters that lie well apart, and each cluster gets a block of A to itself. A small
block becomes a **chain**, the observer's canonical form in d = z - 1:

    x_i+ = x_i - a_i x_1 + x_(i+1) + B_i v,    y = x_1,

where the block's characteristic polynomial is d^n + a_1 d^(n-1) + ... + a_n. So each state needs one product
with another state. For slow poles the a_i are small, and 16 bits of them place the poles well.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, schur
from scipy.sparse.csgraph import connected_components

from qsdgen.common import Array
from qsdgen.numerics.linalg import TINY, gramian, squarings

_NEAR = 0.5
"""Two poles share a cluster if |a - b| / |1 - a conj(b)| is less. Apart, their responses would cancel."""
_LONGEST_CHAIN = 4
_WORST_CHAIN = 30.0
"""The largest condition number of the change from a balanced block to a chain."""
_DUST = 1e-7
"""A state whose Hankel singular value is below this share of the largest is rounding noise."""


class Filter(NamedTuple):
    """x+ = A x + B v, y = C x + D v."""

    A: Array
    B: Array
    C: Array
    D: Array

    def seen_through(self, T: Array, inverse: Array) -> "Filter":
        """With T x as the state."""
        return Filter(T @ self.A @ inverse, T @ self.B, self.C @ inverse, self.D)


def _root(W: Array) -> Array:
    """R with R R' = W, for a Gramian whose states may differ in size by any factor."""
    sizes = np.sqrt(np.diag(W)) + np.sqrt(TINY)
    values, vectors = np.linalg.eigh(W / np.outer(sizes, sizes))
    return sizes[:, None] * vectors * np.sqrt(np.maximum(values, 0.0))


def balanced(system: Filter, sizes: Array) -> Filter:
    """With equal, diagonal Gramians for inputs of these sizes, and the states that matter most first.

    Raises LinAlgError unless the filter is stable.
    """
    powers = squarings(system.A)
    if powers is None:
        raise np.linalg.LinAlgError
    reached = _root(gramian(powers, (system.B * sizes**2) @ system.B.T))
    seen = _root(gramian([power.T for power in powers], system.C.T @ system.C))
    U, values, Vt = np.linalg.svd(seen.T @ reached)
    kept = values > _DUST * values[0]
    scales = values[kept] ** -0.5
    return system.seen_through((seen @ U[:, kept] * scales).T, reached @ Vt[kept].T * scales)


def reduced(system: Filter, order: int) -> Filter:
    """With only its first states. The others are taken to be at rest, which keeps the steady gain."""
    (A, B, C, D), kept, rest = system, slice(order), slice(order, None)
    at_rest = np.linalg.solve(np.eye(len(A) - order) - A[rest, rest], np.hstack([A[rest, kept], B[rest]]))
    whole = (
        np.block([[A[kept, kept], B[kept]], [C[:, kept], D]])
        + np.vstack([A[kept, rest], C[:, rest]]) @ at_rest
    )
    return Filter(whole[kept, kept], whole[kept, rest], whole[rest, kept], whole[rest, rest])


def _blocks(system: Filter) -> list[Filter]:
    """One filter for each cluster of the poles. Their C x add up to the system's."""
    poles = np.linalg.eigvals(system.A)
    poles = poles.real + 1j * np.abs(poles.imag)
    apart = np.abs(poles[:, None] - poles) / np.abs(1 - poles[:, None] * poles.conj())
    count, clusters = connected_components(apart < _NEAR)

    def subspace(cluster: int) -> Array:
        def belongs(real: float, imaginary: float) -> bool:
            return bool(clusters[np.abs(poles - complex(real, abs(imaginary))).argmin()] == cluster)

        _, vectors, size = schur(system.A, sort=belongs)
        return vectors[:, :size]

    bases = [subspace(cluster) for cluster in range(count)]
    duals = np.split(np.linalg.inv(np.hstack(bases)), np.cumsum([basis.shape[1] for basis in bases[:-1]]))
    return [system.seen_through(dual, basis) for dual, basis in zip(duals, bases, strict=True)]


def _chain(block: Filter) -> Filter | None:
    """The chain that ends in the block's strongest output, if that output shows all of a small block.

    Let F = A - I, and T have the rows t_1 = c and t_(i+1) = t_i F + a_i c. Then t_i F = t_(i+1) - a_i t_1,
    and t_(n+1) = 0 by Cayley and Hamilton. Poles nearer 0 than 1 take F = A, which spares the term x_i.
    """
    n, output = len(block.A), np.linalg.norm(block.C, axis=1).argmax()
    if n > _LONGEST_CHAIN:
        return None
    stay = np.eye(n) * (np.trace(block.A) > n / 2)
    a, rows = np.poly(block.A - stay)[1:], [block.C[output]]
    for coefficient in a[:-1]:
        rows.append(rows[-1] @ (block.A - stay) + coefficient * rows[0])
    T = np.array(rows)
    if not np.linalg.cond(T / (np.linalg.norm(T, axis=1)[:, None] + TINY)) < _WORST_CHAIN:
        return None
    C = block.C @ np.linalg.inv(T)
    C[output] = np.eye(n)[0]
    return Filter(stay + np.eye(n, k=1) - np.outer(a, np.eye(n)[0]), T @ block.B, C, block.D)


def _triangular(block: Filter) -> Filter:
    """The real Schur form, which turns the basis and so keeps its conditioning."""
    A, vectors = schur(block.A)
    return block.seen_through(vectors.T, vectors)._replace(A=A)


def in_sparse_basis(system: Filter, sizes: Array) -> Filter:
    """A filter that is about balanced for inputs of these sizes, in the basis that the module describes."""
    if not len(system.A):
        return system
    blocks = [balanced(block, sizes) for block in _blocks(system)]
    A, B, C, _ = zip(*(_chain(block) or _triangular(block) for block in blocks if len(block.A)), strict=True)
    return Filter(block_diag(*A), np.vstack(B), np.hstack(C), system.D)
