"""What each known helper computes, and what it needs of its arguments in order to do so.

These statements are trusted. They hold for each text that `known` lists, on each of its paths, and the
tests run all those paths against the interpreter. A call has already converted each number to the type
of its parameter. A pointer or an array arrives as the place that it points to.
"""

from collections.abc import Callable

from qsdgen.kernel.csource.frame import Frame, Place, constant, number
from qsdgen.kernel.csource.integers import Integer
from qsdgen.kernel.csource.outline import Helper
from qsdgen.kernel.csource.tokens import Unproved
from qsdgen.kernel.csource.values import NEVER, Mark, Sum, add, combination, multiply, outside


def _clamp(frame: Frame, value: Sum, low: int, high: int, clipped: Place) -> Sum:
    """Clamp, and leave `clipped` non-zero if that changed the value or it was non-zero before.

    One path adds up to 1020 to `clipped`. It starts at 0, so no file is long enough to make it wrap.
    """
    before = frame.read(clipped)
    if not isinstance(before, Mark) and before != Sum(0):
        raise Unproved(f"{clipped[0].name} does not start at zero")
    if low > high:
        raise Unproved(f"the range {low}..{high} is empty")
    earlier = before.condition if isinstance(before, Mark) else NEVER
    frame.values[clipped] = Mark(earlier | outside(value, low, high))
    return frame.algebra.quotient(value, within=(low, high))


def _limit(frame: Frame, _: Helper, value: Sum, low: Sum, high: Sum, clipped: Place) -> Sum:
    """The value, clamped to low..high."""
    return _clamp(frame, value, constant(low), constant(high), clipped)


def _limit_about_zero(frame: Frame, helper: Helper, value: Sum, low: Sum, high: Sum, clipped: Place) -> Sum:
    """The same. Its assembly marks a clamp with the value itself, so zero must be in range."""
    if not constant(low) <= 0 <= constant(high):
        raise Unproved(f"{helper.name} needs a range that holds zero")
    return _limit(frame, helper, value, low, high, clipped)


def _saturate(frame: Frame, helper: Helper, value: Sum, bits: Sum, clipped: Place) -> Sum:
    """The value, clamped to so many signed bits."""
    if not 1 <= constant(bits) <= 32:
        raise Unproved(f"{helper.name} cannot clamp to {constant(bits)} bits")
    frame.sums_used.append((value, frame.line))
    return _clamp(frame, value, *Integer(constant(bits)).ends, clipped)


def _limit_pair(frame: Frame, helper: Helper, first: Place, second: Place, clipped: Place) -> None:
    """NAME_limit_N_bits clamps two 16-bit variables to N signed bits, in place."""
    if first == second:
        raise Unproved(f"{helper.name} needs two different variables")
    low, high = Integer(int(helper.name.split("_")[-2])).ends
    for place in (first, second):
        value = number(frame.read(place))
        frame.require_fit(value, Integer(16))
        frame.write(place, _clamp(frame, value, low, high, clipped))


def _add(frame: Frame, helper: Helper, total: Sum, k: Sum, x: Sum) -> Sum:
    """total + k x. The result's type must hold the product and the sum."""
    product = multiply(k, x)
    total = add(total, product)
    for value in (product, total):
        frame.require_fit(value, frame.processor.named(helper.result))
    return total


def _add_two(frame: Frame, helper: Helper, total: Sum, j: Sum, x: Sum, k: Sum, y: Sum) -> Sum:
    """total + j x + k y. One path packs the four factors into 16 bits each."""
    for factor in (j, x, k, y):
        frame.require_fit(factor, Integer(16))
    return _add(frame, helper, _add(frame, helper, total, j, x), k, y)


def _add_high(frame: Frame, helper: Helper, total: Sum, k: Sum, x: Sum) -> Sum:
    """total + floor(k x / 2^16), for a k of 16 bits. The quotient always fits 32 bits."""
    frame.require_fit(k, Integer(16))
    return _add(frame, helper, total, Sum(1), frame.algebra.high_product(constant(k), x))


def _divide(frame: Frame, helper: Helper, dividend: Sum, shift: Sum) -> Sum:
    """dividend / 2^shift, rounded down by "floor" and toward zero by "truncate"."""
    if not 1 <= constant(shift) <= frame.processor.named(helper.result).bits - 2:
        raise Unproved(f"{helper.name} cannot shift by {constant(shift)}")
    frame.sums_used.append((dividend, frame.line))
    return frame.algebra.quotient(dividend, constant(shift), helper.contract == "truncate")


def _dot(frame: Frame, helper: Helper, table: Place, values: Place, length: Sum) -> Sum:
    """k[0] x[0] + k[1] x[1] + ..., with k in flash and x in RAM. "dot high" adds each floor(k x / 2^16).

    Each product and each partial sum lies between the sum of the products' negative ends and the sum of
    their positive ends. The result's type must hold those two.
    """
    if not table[0].in_flash or values[0].in_flash:
        raise Unproved(f"{helper.name} needs a table in flash and values in RAM")
    if not all(0 < constant(length) <= (array.length or 0) - start for array, start in (table, values)):
        raise Unproved(f"{helper.name} reads past the end of an array")
    products = [
        (constant(frame.read((table[0], table[1] + i))), number(frame.read((values[0], values[1] + i))))
        for i in range(constant(length))
    ]
    if helper.contract == "dot high":
        products = [(1, frame.algebra.high_product(k, x)) for k, x in products]
    ends = [[0, *(k * end for end in x.ends)] for k, x in products]
    for extreme in (sum(map(min, ends)), sum(map(max, ends))):
        frame.require_fit(Sum(extreme), frame.processor.named(helper.result))
    return combination(products)


def _next(frame: Frame, helper: Helper, position: Sum, length: Sum) -> Sum:
    """(position + 1) mod length, for a position below the length."""
    if position.ends[1] >= constant(length):
        raise Unproved(f"{helper.name} is given a position beyond its length")
    return frame.algebra.successor(position, constant(length))


CONTRACTS: dict[str, Callable[..., Sum | None]] = {
    "limit": _limit,
    "limit about zero": _limit_about_zero,
    "saturate": _saturate,
    "limit pair": _limit_pair,
    "add": _add,
    "add two": _add_two,
    "add high": _add_high,
    "floor": _divide,
    "truncate": _divide,
    "dot": _dot,
    "dot high": _dot,
    "next": _next,
}
