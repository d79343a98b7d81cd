"""Powers of the matrix that takes a linear loop through one period."""

import sys
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from qsdgen.common import Array

_LARGEST_DENSE = 100
_SPARSE_ENTRIES = 16
"""A larger matrix is still squared if its rows hold more entries than this on average."""
_SPARSE_HORIZON = 2**15
_CALL_WORK = 6e3
"""What Python spends on one product, in rough nanoseconds."""


class Powers:
    """A small or full matrix is squared, which reaches any power at once.

    That of a long delay is large and nearly empty, and squaring it would cost the cube of the delay. It is
    applied one period at a time instead.
    """

    def __init__(self, matrix: sparse.csr_matrix) -> None:
        size = matrix.shape[0]
        dense = size <= _LARGEST_DENSE or matrix.nnz > _SPARSE_ENTRIES * size
        self._matrix, self._squares = matrix, [matrix.toarray()] if dense else []
        self.horizon = sys.maxsize if dense else _SPARSE_HORIZON
        """The highest power that is worth its time."""
        self.work = 0.0
        """Rough nanoseconds spent so far, from sizes alone."""

    def _square(self, times: int) -> Array:
        """The matrix to the power 2^times."""
        while len(self._squares) <= times:
            self._squares.append(self._squares[-1] @ self._squares[-1])
            self.work += _CALL_WORK + 0.1 * len(self._squares[0]) ** 3
        return self._squares[times]

    def apply(self, power: int, z: Array) -> Array:
        """matrix^power @ z."""
        if not self._squares:
            self.work += power * (_CALL_WORK + self._matrix.nnz * z.size / len(z))
            for _ in range(power):
                z = self._matrix @ z
            return z
        for bit in range(power.bit_length()):
            if power >> bit & 1:
                z = self._square(bit) @ z
                self.work += 6 * _CALL_WORK + 0.1 * z.size * len(z)
        return z

    def sequences(self, z: Array, kept: sparse.csr_matrix) -> Iterator[Array]:
        """The rows kept @ matrix^k @ z for k below 1, then below 2, 4, 8 and so on without end."""
        rows, whole = (kept @ z)[None], z[:, None]
        while True:
            yield rows
            if self._squares:
                later = self.apply(len(rows), whole)
                whole, more = np.hstack([whole, later]), (kept @ later).T
            else:
                more = np.empty_like(rows)
                for row in more:
                    z = self.apply(1, z)
                    row[:] = kept @ z
                self.work += len(more) * _CALL_WORK
            rows = np.vstack([rows, more])
            self.work += 20 * more.size
