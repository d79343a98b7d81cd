"""The functions that equations may use: of a polynomial, and how far each can be from its tangent."""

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
    "tan": lambda x: x.tan(),
    "atan": lambda x: x.atan(),
    "tanh": lambda x: 1 - 2 / ((2 * x).exp() + 1),
    "exp": lambda x: x.exp(),
    "log": lambda x: x.log(),
    "sqrt": lambda x: x.sqrt(),
}
SINGULARITIES = {
    "reciprocal": "a division by zero",
    "tan": "the tangent of a right angle",
    "log": "the logarithm, or a fractional power, of a number that is not above 0",
    "sqrt": "the root of a number that is not above 0",
}
_LENGTHS = (1, 2, 4, 8, 16, 32)
"""Of the Taylor polynomials that are tried. `balls.LONGEST_SERIES` must exceed each by two."""
_STRETCHES = 8


class Singular(ArithmeticError):
    """The argument may leave the set on which the function is smooth."""


def _taylor(kind: str, at: Any, derivative: int, count: int) -> list[Any]:
    """Enclosures of the first Taylor coefficients of the function or its derivative, anywhere in a ball."""
    try:
        series = _SERIES[kind](arb_series([at, 1], prec=count + derivative))
    except (ValueError, ZeroDivisionError):
        raise Singular(kind) from None
    assert series.prec >= count + derivative
    found = [series[k + derivative] * (k + 1) ** derivative for k in range(count)]
    if not all(each.is_finite() for each in found):
        raise Singular(kind)
    return found


def _taylor_errors(kind: str, middle: Any, reach: Any, derivative: int) -> dict[int, float]:
    """For each length N, how far the Taylor polynomial about `middle` can be from the function in `reach`.

    With c_N(s) the N-th coefficient at s, the error at x is the integral from `middle` to x of
    c_N(s) N (x - s)^(N-1) ds. Its bound is largest at an end, and is taken stretch by stretch: from the
    share a to the share b of the way, the second factor integrates to reach^N ((1 - a)^N - (1 - b)^N).
    """
    errors = dict.fromkeys(_LENGTHS, 0.0)
    shares = [balls.number(Fraction(k, _STRETCHES)) for k in range(_STRETCHES + 1)]
    for side in (-reach, reach):
        totals = dict.fromkeys(_LENGTHS, arb(0))
        for a, b in pairwise(shares):
            found = _taylor(kind, (middle + side * a).union(middle + side * b), derivative, _LENGTHS[-1] + 1)
            for N in _LENGTHS:
                totals[N] += found[N].abs_upper() * reach**N * ((1 - a) ** N - (1 - b) ** N)
        errors = {N: max(errors[N], float(balls.ceiling([totals[N]])[0])) for N in _LENGTHS}
    return errors


def apply(kind: str, x: Polynomial, derivative: int = 0) -> Polynomial:
    """The function, or its first derivative, of a 1 x 1 polynomial. Raises Singular."""
    basis, centre, spread = x.basis, x.coefficients[0], x.spread
    if not np.isfinite(centre + spread).all():
        raise Singular(kind)
    middle, reach = arb(centre.item()), arb(spread.item())
    errors = _taylor_errors(kind, middle, reach, derivative)
    coefficients = _taylor(kind, middle, derivative, _LENGTHS[-1])
    negligible = 2.0**-52 * abs(float(coefficients[0]))
    length = min(_LENGTHS, key=lambda N: max(errors[N], negligible))
    # Horner's rule, in (x - middle) / unit, so that the coefficients stay within the range of floats.
    unit = 2.0 ** math.frexp(spread.item())[1]
    shifted = (x - constant(basis, centre)) * constant(basis, np.array([[1 / unit]]))
    result = constant(basis, np.zeros((1, 1)))
    for k in reversed(range(length)):
        result = result * shifted + enclose(basis, balls.matrix([[coefficients[k] * arb(unit) ** k]]))
    return result.widened(errors[length])


def _least(*bounds: Any) -> Any:
    """Of upper bounds, any one will do. This is the least, as far as that is certain."""
    least = bounds[0]
    for bound in bounds[1:]:
        least = bound if bound < least else least
    return least


def tangent_error(kind: str, middle: Any, spread: Any, change: Any) -> Any:
    """A bound on |f(a + d) - f(a) - f'(a) d|, for |a - middle| <= spread and |d| <= change. Raises Singular.

    That is the integral of f''(a + s) (d - s) over s from 0 to d. Where |f''| is monotonic, it is largest
    with a and d both at the steep end, and is written out for those. Otherwise it is at most change^2 / 2
    times the largest |f''|; and if f' varies by at most v over all numbers, also at most v change.
    """
    a = (middle if kind in ("log", "sqrt") else abs(middle)) - spread
    near, far, square = a - change, abs(middle) + spread + change, change * change
    if not far.is_finite() or (kind in ("reciprocal", "log", "sqrt") and not near > 0):
        raise Singular(kind)
    match kind:
        case "reciprocal":
            return square / (a * a * near)
        case "sqrt":
            return square / (2 * a.sqrt() * (a.sqrt() + near.sqrt()) ** 2)
        case "log":  # with x = change / a, it is x^2 / 2 + x^3 / 3 + ... <= x^2 / (2 (1 - x))
            return square / (2 * a * near)
        case "exp":  # exp(d) - 1 - d <= d^2 / 2 exp(d / 2), term by term
            return square / 2 * (middle + spread + change / 2).exp()
        case "tan":  # f'' = 2 sin / cos^3, and neither sin nor cos has a slope above 1
            cosine = abs(middle.cos()) - spread - change
            if not cosine > 0:
                raise Singular(kind)
            return square * _least(arb(1), abs(middle.sin()) + spread + change) / cosine**3
        case "sin" | "cos":  # |f''(a + s)| <= |f(middle)| + spread + |s|
            return _least(
                square / 2 * _least(arb(1), abs(_SERIES[kind](middle)) + spread + change / 3), 2 * change
            )
        case "atan":  # |f''| = 2 |x| / (1 + x^2)^2, which is at most 0.6496
            bend = _least(arb(0.65), 2 * far, *([2 / near**3] if near > 0 else []))
            return _least(square / 2 * bend, change)
        case "tanh":  # |f''| = 2 |f| (1 - f^2), which is at most 0.7699, and 1 - f^2 <= 4 exp(-2 |x|)
            return _least(square / 2 * _least(arb(0.77), 2 * far, 8 * (-2 * near).exp()), change)
    raise ValueError(kind)
