"""Ball arithmetic on matrices: each result is proved to enclose the exact one.

A comparison of balls is true only where it is certain, so every test here asks for what it needs
to be true, and never negates the opposite.
"""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from fractions import Fraction
from typing import Any

import numpy as np
from flint import arb, arb_mat, ctx
from numpy.typing import ArrayLike

from qsdgen.kernel.arrays import Array

Balls = Any
"""A `flint.arb_mat`."""

PRECISION = 192
LONGEST_SERIES = 40
FLOOR = 2.0**-500
"""The least bound in floats, but for an exact zero. The product of two such does not underflow."""
_precision_lock = threading.RLock()


@contextmanager
def working_precision() -> Iterator[None]:
    """Compute with PRECISION bits. flint keeps one setting for the process, so threads take turns."""
    with _precision_lock:
        before = ctx.prec, ctx.cap
        ctx.prec, ctx.cap = PRECISION, LONGEST_SERIES
        try:
            yield
        finally:
            ctx.prec, ctx.cap = before


def number(value: Fraction | float | int) -> Any:
    """A ball around a number."""
    if isinstance(value, Fraction):
        return arb(value.numerator) / value.denominator
    return arb(value)


def matrix(values: ArrayLike) -> Balls:
    """A two-dimensional array of floats or balls, exactly."""
    array = np.asarray(values)
    return arb_mat(array.shape[0], array.shape[1], array.ravel().tolist())


def cells(balls: Balls) -> Any:
    """The entries as a numpy array of objects, for slicing and stacking."""
    array = np.empty(balls.nrows() * balls.ncols(), dtype=object)
    array[:] = balls.entries()
    return array.reshape(balls.nrows(), balls.ncols())


def zeros(rows: int, columns: int) -> Balls:
    """The zero matrix."""
    return arb_mat(rows, columns)


def identity(size: int) -> Balls:
    """The identity matrix."""
    return matrix(np.eye(size))


def diagonal(values: Sequence[Any] | Array) -> Balls:
    """A diagonal matrix of floats or balls."""
    result = arb_mat(len(values), len(values))
    for index, value in enumerate(values):
        result[index, index] = value
    return result


def stack(blocks: Sequence[Sequence[Balls]]) -> Balls:
    """A block matrix."""
    return matrix(np.block([[cells(block) for block in row] for row in blocks]))


def part(balls: Balls, rows: Any, columns: Any = slice(None)) -> Balls:
    """A submatrix, by slices or lists of indices."""
    return matrix(cells(balls)[rows][:, columns])


def middle(balls: Balls) -> Array:
    """The floats nearest the midpoints: within a relative 2^-52 of them, short of underflow."""
    return np.array([float(entry) for entry in balls.entries()]).reshape(balls.nrows(), balls.ncols())


def ceiling(values: Sequence[Any]) -> Array:
    """Floats that are no smaller than the magnitudes of the balls; infinite for a ball that is not finite."""
    above = np.array([float(value.abs_upper()) for value in values], dtype=float)
    exactly_zero = np.array([value.is_zero() for value in values], dtype=bool)
    above = np.where(exactly_zero, 0.0, np.maximum(np.nextafter(above, np.inf), FLOOR))
    return np.where(np.isnan(above), np.inf, above)


def magnitude(balls: Balls) -> Array:
    """`ceiling`, for a matrix."""
    return ceiling(balls.entries()).reshape(balls.nrows(), balls.ncols())


def is_positive_definite(balls: Balls) -> bool:
    """Whether every symmetric matrix in the enclosure is proved positive definite, by L D L'."""
    rest = cells(balls)
    while len(rest):
        pivot, column = rest[0, 0], rest[1:, 0]
        if not pivot > 0:
            return False
        rest = rest[1:, 1:] - np.outer(column / pivot, column)
    return True


def inflate(values: Any) -> Any:
    """A float that is no smaller than the exact result of a computation on non-negative floats.

    Each sum, product, quotient or root is off by a relative 2^-53 or, if it underflows, by 2^-1074. With
    non-negative operands, relative errors only add up along a chain of operations, so the factor covers
    chains of up to 2^22. FLOOR covers 2^22 underflows, even if they are then multiplied by up to 2^500, or
    if a square root is taken of them. So inflate anything that is to be multiplied by a number of unknown
    size. An overflow gives infinity or NaN, and neither passes any test of the kernel.
    """
    return values * (1 + 2.0**-30) + FLOOR
