"""The functions that equations may use, of a polynomial."""

import math
from collections.abc import Callable
from fractions import Fraction
from itertools import pairwise
from typing import Any

import numpy as np
from flint import arb, arb_series

from qsdgen.kernel import balls
from qsdgen.kernel.family.polynomial import Polynomial, constant, enclose

_SERIES: dict[str, Callable[[Any], Any]] = {
    "reciprocal": lambda x: 1 / x,
    "sin": lambda x: x.sin(),
    "cos": lambda x: x.cos(),
    "atan": lambda x: x.atan(),
    "tanh": lambda x: 1 - 2 / ((2 * x).exp() + 1),
    "exp": lambda x: x.exp(),
    "log": lambda x: x.log(),
    "sqrt": lambda x: x.sqrt(),
}
SINGULARITIES = {
    "reciprocal": "a division by zero",
    "log": "the logarithm, or a fractional power, of a number that is not above 0",
    "sqrt": "the root of a number that is not above 0",
}
_LENGTHS = (2, 4, 8, 12, 16, 32)
"""Of the Taylor polynomials that are tried. `balls.LONGEST_SERIES` must exceed each."""
_MOST_STRETCHES = 8
_NEGLIGIBLE = 2.0**-40


class Singular(ArithmeticError):
    """The argument may leave the set on which the function is smooth."""


def _taylor(kind: str, at: Any, count: int) -> list[Any]:
    """Enclosures of the function's first Taylor coefficients, about any point of a ball."""
    try:
        series = _SERIES[kind](arb_series([at, 1], prec=count))
    except (ValueError, ZeroDivisionError):
        raise Singular(kind) from None
    assert series.prec >= count
    found = series.coeffs()
    if not all(each.is_finite() for each in found):
        raise Singular(kind)
    return found + [arb(0)] * (count - len(found))


def _taylor_error(kind: str, middle: Any, reach: Any, length: int) -> float:
    """How far the Taylor polynomial of this length about `middle` can be from the function, within `reach`.

    With N the length and c_N(s) the next coefficient about s, the error at x is the integral from `middle` to
    x of c_N(s) N (x - s)^(N-1) ds. Its bound is largest at an end, and is taken stretch by stretch: from the
    share a to the share b of the way, the second factor integrates to reach^N ((1 - a)^N - (1 - b)^N).
    """
    stretches = min(length, _MOST_STRETCHES)
    shares, errors = [balls.number(Fraction(k, stretches)) for k in range(stretches + 1)], []
    for side in (-reach, reach):
        total = arb(0)
        for a, b in pairwise(shares):
            following = _taylor(kind, (middle + side * a).union(middle + side * b), length + 1)[length]
            total += following.abs_upper() * ((1 - a) ** length - (1 - b) ** length)
        errors.append(total * reach**length)
    return float(balls.ceiling(errors).max())


def apply(kind: str, x: Polynomial) -> Polynomial:
    """A function of a 1 x 1 polynomial. Raises Singular."""
    basis, centre, spread = x.basis, x.coefficients[0], x.spread
    if not np.isfinite(centre + spread).all():
        raise Singular(kind)
    middle, reach, errors = arb(centre.item()), arb(spread.item()), {}
    coefficients = _taylor(kind, middle, _LENGTHS[-1])
    negligible = _NEGLIGIBLE * float(abs(coefficients[0]) + abs(coefficients[1]) * reach)
    for length in _LENGTHS:
        # The next coefficient at the middle is a quick guess at whether this length can be enough.
        if length == _LENGTHS[-1] or float(abs(coefficients[length]) * reach**length) <= negligible:
            errors[length] = _taylor_error(kind, middle, reach, length)
            if errors[length] <= negligible:
                break
    else:  # the series is slow, or does not converge that far
        errors |= {length: _taylor_error(kind, middle, reach, length) for length in _LENGTHS[:3]}
    length = min(errors, key=errors.__getitem__)
    # Horner's rule, in (x - middle) / unit, so that the coefficients stay within the range of floats.
    unit = 2.0 ** math.frexp(spread.item())[1]
    shifted = (x - constant(basis, centre)) * constant(basis, np.array([[1 / unit]]))
    result = constant(basis, np.zeros((1, 1)))
    for k in reversed(range(length)):
        result = result * shifted + enclose(basis, balls.matrix([[coefficients[k] * arb(unit) ** k]]))
    return result.widened(errors[length])
