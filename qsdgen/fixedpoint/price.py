"""A rough price of one step, by which the cheaper of two programs for the same controller is chosen.

It is the instructions on a Cortex-M0 plus twice those on a Cortex-M4, which needs about half as many.
`qsdgen cost` measures the real figures.
"""

from qsdgen.kernel.program import Program, Row, Signal

_BY_POWER_OF_TWO, _BY_WHOLE, _BY_FRACTION, _IN_64_BITS = 4, 8, 13, 27
"""Of each kind of product."""
_ROW, _SHIFT, _CLAMP, _CLAMP_TO_BITS = 6, 7, 17, 11


def _of_product(factor: int, usual: int) -> int:
    return 0 if not factor else _BY_POWER_OF_TWO if factor.bit_count() == 1 else usual


def _of_row(row: Row, signals: tuple[Signal, ...]) -> int:
    price = _ROW + _SHIFT * bool(row.last_shift)
    for _, whole, fraction in row.parts:
        price += _of_product(whole, _IN_64_BITS if row.bits == 64 else _BY_WHOLE)
        price += _of_product(fraction, _BY_FRACTION)
    if row.largest_sum(signals) >> row.last_shift > row.signal.magnitude:
        price += _CLAMP_TO_BITS if row.signal.bits and not row.last_shift else _CLAMP
    return price


def price(program: Program) -> int:
    """See the module's description."""
    return sum(_of_row(row, program.signals) for row in program.rows)
