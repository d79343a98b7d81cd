"""The ways to round one row of real weights to integers, from the cheapest arithmetic to the most exact."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from qsdgen.common import Array
from qsdgen.errors import InfeasibleError
from qsdgen.fixedpoint.assemble import IntegerRow, lift
from qsdgen.fixedpoint.formats import Formats
from qsdgen.kernel.program import HALF_WORD, largest_addend, split
from qsdgen.model.controller import Controller, Node

_SIGNIFICANT_BITS = (4, 8, 12, 32)
"""For rows that drop bits, cheapest first: a gain whose whole part has this many goes without a fraction."""
_LOST_IN_A_COMMAND = 2.0**-6
"""Counts. The dropped bits of a command's row are worth at most this, whatever the loop would forgive."""


@dataclass(frozen=True, eq=False)
class Option:
    """One way to round a row."""

    row: IntegerRow
    weights: Array
    """The real weights that its integers stand for, exactly."""
    steps: Array
    """The least by which each of those can change, with the same arithmetic."""
    recipe: Callable[[Array], "Option | None"]
    """Rounds other weights in the same way."""
    lost: float = 0.0
    """The most that dropping bits from the products takes off the node's value."""


def _exponents(signal: int, formats: Formats) -> Array:
    """The powers of two that turn a node's weights into gains between integers."""
    return formats.fraction[signal] - np.array(formats.fraction)


def _real(coefficients: list[int], exponents: Array) -> Array:
    return np.ldexp(np.array(coefficients, dtype=float), -exponents)


def _with_exact_sum(
    signal: int, formats: Formats, width: int, bits: Literal[32, 64], weights: Array
) -> Option | None:
    """The row with the largest shift that these widths allow; None if even no shift overflows them."""
    exponents, sizes = _exponents(signal, formats), formats.magnitudes
    scaled = np.ldexp(weights, exponents)
    # No coefficient has more than 31 significant bits: a wider one acts on its operand scaled up.
    lifts = [lift(size) if width == 64 else 0 for size in sizes]
    top = min(width, 32) - 1
    most = top - math.frexp(np.abs(np.ldexp(scaled, np.negative(lifts))).max())[1]
    if bits == 32 and signal in formats.unshifted:
        most = min(most, 0)
    for shift in range(min(most, bits - 2), -1, -1):
        values = np.ldexp(scaled, shift).tolist()
        units = [1 if abs(round(value)) < 2**top else 2**up for value, up in zip(values, lifts, strict=True)]
        narrow = [round(value / unit) for value, unit in zip(values, units, strict=True)]
        coefficients = [c * unit for c, unit in zip(narrow, units, strict=True)]
        total = sum(abs(c) * (size + (width == 64)) for c, size in zip(coefficients, sizes, strict=True))
        if max(map(abs, narrow)) < 2**top and total + 2**shift < 2 ** (bits - 1):
            steps = _real(units, shift + exponents)
            while shift and max(units) == 1 and not any(c % 2 for c in coefficients):
                coefficients, shift = [c // 2 for c in coefficients], shift - 1
            row = IntegerRow(coefficients, shift, bits)
            again = partial(_with_exact_sum, signal, formats, width, bits)
            return Option(row, _real(coefficients, shift + exponents), steps, again)
    return None


def _with_dropped_bits(signal: int, formats: Formats, significant: int, weights: Array) -> Option | None:
    """Likewise for a 32-bit sum of products that drop 16 bits each. None also if no gain needs a fraction."""
    exponents, sizes = _exponents(signal, formats), formats.magnitudes
    scaled = np.ldexp(weights, exponents)

    def coefficient(gain: float) -> int:
        if abs(gain) >= 2**significant:
            return round(gain) << HALF_WORD
        return round(math.ldexp(gain, HALF_WORD))

    most = 31 - math.frexp(np.abs(scaled) @ np.maximum(sizes, 1) + 1)[1]
    for shift in range(min(most, 0) if signal in formats.unshifted else most, -1, -1):
        coefficients = [coefficient(gain) for gain in np.ldexp(scaled, shift).tolist()]
        parts = [split(each) for each in coefficients]
        total = sum(largest_addend(*part, max(size, 1)) for part, size in zip(parts, sizes, strict=True))
        if total + 2**shift < 2**31 - 1:
            row = IntegerRow(coefficients, shift + HALF_WORD, 32, HALF_WORD)
            count = sum(fraction != 0 for _, fraction in parts)
            lost = math.ldexp(count, -shift - formats.fraction[signal])
            units = [
                2**HALF_WORD if abs(whole) >= 2**significant and not fraction else 1
                for whole, fraction in parts
            ]
            rounded, steps = (_real(each, row.shift + exponents) for each in (coefficients, units))
            again = partial(_with_dropped_bits, signal, formats, significant)
            return Option(row, rounded, steps, again, lost) if count else None
    return None


def _needs_exact_sum(node: Node) -> bool:
    """A sum of counts must lose nothing, and a truncated signal must be able to end exactly on zero."""
    return node.kind == "exact" or (node.kind == "real" and node.truncates)


def _may_lose(node: Node, formats: Formats, signal: int) -> float:
    """The most that dropped bits may take off a node, before the closed loop is asked."""
    if _needs_exact_sum(node):
        return 0.0
    if node.kind == "quantizer":
        return _LOST_IN_A_COMMAND
    if node.tolerance is not None:
        return node.tolerance - math.ldexp(0.5, -formats.fraction[signal])
    return math.inf


def options(controller: Controller, formats: Formats, index: int) -> list[Option]:
    """The ways to round one node's row, cheapest first."""
    node, weights, signal = controller.nodes[index], controller.weights[index], controller.first_node + index
    most_lost = _may_lose(node, formats, signal)
    dropping = [_with_dropped_bits(signal, formats, bits, weights) for bits in _SIGNIFICANT_BITS]
    ladder = [
        *(_with_exact_sum(signal, formats, width, 32, weights) for width in (16, 32)),
        *(option for option in dropping if option and option.lost <= most_lost),
        *(_with_exact_sum(signal, formats, width, 64, weights) for width in (32, 64)),
    ]
    found: list[Option] = []
    for option in filter(None, ladder):
        if not (found and option.row == found[-1].row):
            found.append(option)
    if not found:
        raise InfeasibleError(
            f"a gain into {node.label} needs more than 32 bits. Use a coarser actuator or finer sensors."
        )
    if _needs_exact_sum(node):
        return [next((option for option in found if np.array_equal(option.weights, weights)), found[-1])]
    return found
