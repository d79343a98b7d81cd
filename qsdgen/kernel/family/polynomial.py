"""Ball arithmetic on matrices that depend on a cell's variables.

A `Polynomial` encloses a matrix function X(t): all over the box, and entry by entry,

    |X(t) - the sum over the terms a of coefficients[a] T_a(t)| <= radius.

The coefficients are floats, and every operation adds its own rounding to the radius: a sum of n products
is off by at most n 2^-52 times the sum of their magnitudes, in any order. What underflows is within the
floor that `inflate` adds.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from scipy import sparse

from qsdgen.kernel import balls
from qsdgen.kernel.arrays import Array
from qsdgen.kernel.balls import Balls, inflate
from qsdgen.kernel.family.basis import Basis

_ROUNDING = 2.0**-52
_FEW_TERMS = 10
_SMALL = 2**15
_NUMBERS_AT_ONCE = 2**23
_DENSE = 0.06
"""A matrix with more than this share of nonzero entries multiplies faster as a dense one."""


def _collected(basis: Basis, P: Array, Q: Array, times: Callable[[Array, Array], Array]) -> Array:
    """The product's terms within the basis. A long table of products is gone through in parts."""
    shape, count = times(P[0], Q[0]).shape, len(basis.left)
    kept = np.zeros((basis.size, math.prod(shape)))
    length = max(1, _NUMBERS_AT_ONCE // (P[0].size + Q[0].size + kept.shape[1]))
    for first in range(0, count, length):
        part = slice(first, first + length)
        entries = times(P[basis.left[part]], Q[basis.right[part]])
        kept += (basis.collect if length >= count else basis.collect[:, part]) @ entries.reshape(
            len(entries), -1
        )
    return kept.reshape(basis.size, *shape)


@dataclass(frozen=True, eq=False)
class Polynomial:
    """See the module's description. A number is a matrix of 1 x 1."""

    basis: Basis
    coefficients: Array
    """term x row x column."""
    radius: Array

    @property
    def shape(self) -> tuple[int, ...]:
        """Rows and columns."""
        return self.radius.shape

    @property
    def _size(self) -> Array:
        """A bound on the polynomial itself, since no term exceeds 1."""
        return inflate(np.abs(self.coefficients).sum(axis=0))

    @property
    def magnitude(self) -> Array:
        """A bound on |X(t)|."""
        return inflate(self._size + self.radius)

    @property
    def spread(self) -> Array:
        """A bound on how far X(t) is from the constant coefficient."""
        return inflate(np.abs(self.coefficients[1:]).sum(axis=0) + self.radius)

    def centre(self) -> "Polynomial":
        """Another function: the polynomial itself, which has no error. Guesses are made of this."""
        return Polynomial(self.basis, self.coefficients, np.zeros(self.shape))

    def widened(self, extra: Array | float) -> "Polynomial":
        """Also enclosing whatever is within `extra` of X."""
        return Polynomial(self.basis, self.coefficients, inflate(self.radius + extra))

    def part(self, rows: Any, columns: Any = slice(None)) -> "Polynomial":
        """A submatrix, by slices or lists of indices."""
        return Polynomial(
            self.basis, self.coefficients[:, rows][:, :, columns], self.radius[rows][:, columns]
        )

    def __neg__(self) -> "Polynomial":
        return Polynomial(self.basis, -self.coefficients, self.radius)

    def __add__(self, other: "Polynomial") -> "Polynomial":
        total = self.coefficients + other.coefficients
        rounding = _ROUNDING * np.abs(total).sum(axis=0)
        return Polynomial(self.basis, total, inflate(self.radius + other.radius + rounding))

    def __sub__(self, other: "Polynomial") -> "Polynomial":
        return self + -other

    def __mul__(self, other: "Polynomial") -> "Polynomial":
        """Entry by entry, with numpy's broadcasting."""
        return self._product(other, np.multiply, 1)

    def __matmul__(self, other: "Polynomial") -> "Polynomial":
        return self._product(other, np.matmul, self.shape[1])

    def _product(
        self, other: "Polynomial", times: Callable[[Array, Array], Array], inner: int
    ) -> "Polynomial":
        """With X = P + E and Y = Q + F, X Y = P Q + X F + E Q. P Q loses its terms outside the basis."""
        basis, P, Q = self.basis, self.coefficients, other.coefficients
        if not P[1:].any() or not Q[1:].any():  # one is a constant, so nothing is dropped
            kept, dropped = times(P[:1], Q) if not P[1:].any() else times(P, Q[:1]), np.zeros(1)
        else:
            kept = _collected(basis, P, Q, times)
            dropped = times(np.abs(P), inflate(np.tensordot(basis.dropped, np.abs(Q), 1))).sum(axis=0)
        rounding = (inner + basis.longest_sum + 2) * _ROUNDING * times(self._size, other._size)
        carried = times(self.magnitude, other.radius) + times(self.radius, other._size)
        return Polynomial(basis, kept, inflate(carried + dropped + rounding))

    def lifted(self) -> Any:
        """Multiplication by the polynomial, as a sparse matrix on the coefficients of a vector.

        Both of its sides are ordered by entry and then by term. Terms outside the basis are dropped.
        """
        basis, (height, width) = self.basis, self.shape
        by_term = sparse.csr_array(self.coefficients.reshape(basis.size, -1))
        table = (basis.weight, (basis.result * basis.size + basis.right, basis.left))
        found = (sparse.csr_array(table, (basis.size**2, basis.size)) @ by_term).tocoo()
        (result, right), (row, column) = divmod(found.row, basis.size), divmod(found.col, max(width, 1))
        places = row * basis.size + result, column * basis.size + right
        return sparse.csr_array((found.data, places), (height * basis.size, width * basis.size))

    def pruned(self, share: float) -> "Polynomial":
        """With each coefficient that is below this share of its entry moved into the radius."""
        small = self.coefficients * (np.abs(self.coefficients) < share * self._size)
        return Polynomial(self.basis, self.coefficients - small, self.radius).widened(
            np.abs(small).sum(axis=0)
        )


class Multiplier:
    """Multiplies many polynomial vectors z by one X, in floats and with no radius. The result is within

        the sum over the entries j and the terms a of losses[j, a] |z[j, a]|

    of X(t) z(t). The losses are those of any product: the radius, the dropped terms and the rounding.
    """

    def __init__(self, X: Polynomial) -> None:
        basis = X.basis
        # Most rows are constant, and need no table of products. With few terms, one large product is quicker.
        varies = X.coefficients[1:].any(axis=(0, 2)) | (basis.size <= _FEW_TERMS)
        self._constant, self._rows = X.coefficients[0], np.flatnonzero(varies)
        self._columns = np.flatnonzero(X.coefficients[:, self._rows].any(axis=(0, 1)))
        lifted = X.part(self._rows, self._columns).lifted()
        is_dense = lifted.nnz > _DENSE * math.prod(lifted.shape) or math.prod(lifted.shape) < _SMALL
        self._lifted = lifted.toarray() if is_dense else lifted
        dropped = np.tensordot(basis.dropped.T, np.abs(X.coefficients), 1)
        rounding = (X.shape[1] * basis.size + basis.longest_sum + 2) * _ROUNDING * X.magnitude
        self.losses = inflate(X.radius + dropped + rounding).transpose(2, 0, 1)
        """entry of z x term x entry of the result."""

    def __call__(self, vectors: Array) -> Array:
        """Both the vectors and the results are vector x entry x term."""
        count, terms = len(vectors), vectors.shape[2]
        flat = vectors.take(self._columns, axis=1).reshape(count, len(self._columns) * terms)
        varying = (flat @ self._lifted.T).reshape(count, len(self._rows), terms)
        if len(self._rows) == len(self._constant):
            return varying
        results = self._constant @ np.ascontiguousarray(vectors)
        results[:, self._rows] = varying
        return results


def constant(basis: Basis, values: Array) -> Polynomial:
    """A two-dimensional array of floats, exactly."""
    coefficients = np.zeros((basis.size, *values.shape))
    coefficients[0] = values
    return Polynomial(basis, coefficients, np.zeros(values.shape))


def enclose(basis: Basis, exact: Balls) -> Polynomial:
    """A constant matrix of balls."""
    nearest = balls.middle(exact)
    return constant(basis, nearest).widened(balls.magnitude(exact - balls.matrix(nearest)))


def column(basis: Basis, values: Sequence[Fraction | float] | Array) -> Polynomial:
    """A constant column of exact numbers."""
    exact = [balls.number(value) for value in values]
    return enclose(basis, balls.matrix(np.array(exact, dtype=object).reshape(len(exact), 1)))


def transposed(matrix: Polynomial) -> Polynomial:
    """Rows for columns."""
    return Polynomial(matrix.basis, matrix.coefficients.transpose(0, 2, 1), matrix.radius.T)


def stack(blocks: Sequence[Sequence[Polynomial]]) -> Polynomial:
    """A block matrix."""
    coefficients = np.block([[block.coefficients for block in row] for row in blocks])
    return Polynomial(blocks[0][0].basis, coefficients, np.block([[b.radius for b in row] for row in blocks]))
