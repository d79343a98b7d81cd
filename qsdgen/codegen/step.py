"""Decides how each part of a program is to be written in C, so that the templates only lay it out."""

from dataclasses import dataclass, replace
from itertools import groupby, pairwise
from typing import Any

from qsdgen.codegen.environment import comment_text
from qsdgen.codegen.header import STATUS_NAMES
from qsdgen.codegen.names import local_name, sensor_bits, width
from qsdgen.codegen.storage import Storage
from qsdgen.kernel.program import HALF_WORD, MEMORY_SATURATED, SETPOINT_OUT_OF_RANGE, Program, Row, Signal

MOST_STRAIGHT_TERMS = 1024
"""Past this, straight-line code outgrows most flash and is slow to compile, so only the loop is printed."""
MOST_STRAIGHT_TERMS_ON_AVR = 256
_FLAG_NAMES = STATUS_NAMES | {SETPOINT_OUT_OF_RANGE: "SETPOINT_OUT_OF_RANGE"}
_LONGEST_GAP = 8
"""More zeros than this in a table take more flash than a second table does."""


@dataclass(frozen=True)
class Product:
    """One statement that adds one term to a sum, or two."""

    how: str
    """The helper that does it, or `plain` for a power of two, where the compiler needs no help.

    `floor` is for a fraction that is a power of two, and its term has the shift in place of a coefficient.
    """
    terms: tuple[tuple[int, str], ...]
    """(coefficient, variable)."""


@dataclass(frozen=True)
class Run:
    """A table of coefficients for consecutive signals."""

    first: int
    coefficients: list[int]
    of_fractions: bool


@dataclass(frozen=True)
class Clamp:
    """One end of a row's range, tested on the sum so that a clamped row need not be rounded."""

    comparison: str
    threshold: int
    result: int


@dataclass(frozen=True)
class RowPlan:
    """A row, as the step computes it."""

    row: Row
    number: int
    gains: list[str]
    """The pieces of the row's equation in real numbers."""
    sum: str
    """The accumulator's name."""
    start: int
    """What the sum starts from: half a count where that makes flooring round to nearest."""
    products: list[Product]
    """The terms, for straight-line code."""
    runs: list[Run]
    """The same terms, for the loop."""
    clamps: list[Clamp]
    """Those that some sum can reach."""
    divide: str | None
    """The helper that divides by 2^shift."""
    flag: str | None
    """The status bit that a clamp sets. None where the clamp is meant to act."""
    saturates: bool = False
    """The helper `saturate` does the work of the clamps."""


@dataclass(frozen=True)
class Reading:
    """How one sensor is read, or two neighbours that are clamped to the same number of bits."""

    sensors: tuple[int, ...]
    bits: int | None = None
    """That number, for two."""


def _fits_16(value: int) -> bool:
    return -(2**15) <= value < 2**15


def _title(signal: Signal) -> str:
    return comment_text(signal.label) or signal.name


def _gains(row: Row, signals: tuple[Signal, ...]) -> list[str]:
    """The row's equation as one would write it by hand, in pieces that a line break may part."""
    words = [f"{_title(row.signal)} ="]
    for index, (operand, coefficient) in enumerate(row.terms):
        signal = signals[operand]
        gain = coefficient / 2**row.shift * row.signal.worth / (signal.worth or float("nan"))
        minus, plus = ("- ", "+ ") if index else ("-", "")
        size = f"{abs(gain):.5g}"
        factor = "" if size == "1" else f"{size} * "
        words.append(f"{minus if gain < 0 else plus}{factor}{_title(signal)}")
    return words if row.terms else [*words, "0"]


def _shares_multiply(row: Row, pair: tuple[int, int]) -> bool:
    """Whether the row multiplies both signals by 16-bit gains, which are not both mere shifts."""
    gains = [whole for operand, whole, _ in row.parts if operand in pair and whole and _fits_16(whole)]
    return row.bits == 32 and len(gains) == 2 and any(abs(gain).bit_count() > 1 for gain in gains)


def _partners(program: Program) -> dict[int, int]:
    """Neighbouring 16-bit signals, paired once for all rows so that each pair is packed only once.

    Packing the results of two rows costs more than one shared multiply saves.
    """
    signals = program.signals
    partners = {}
    for start, end in pairwise([0, len(program.sensors), program.first_row, len(signals)]):
        narrow = [number for number in range(start, end) if width([signals[number]]) == 16]
        for first, second in zip(narrow[::2], narrow[1::2], strict=False):
            if (
                start < program.first_row
                or sum(_shares_multiply(row, (first, second)) for row in program.rows) > 1
            ):
                partners[first], partners[second] = second, first
    return partners


def _products(row: Row, signals: tuple[Signal, ...], partners: dict[int, int]) -> list[Product]:
    wholes = sorted((operand, whole) for operand, whole, _ in row.parts if whole)
    small = {operand: k for operand, k in wholes if _fits_16(k) and row.bits == 32}
    products = []
    for operand, coefficient in wholes:
        term, partner = (coefficient, local_name(signals[operand])), partners.get(operand, -1)
        if operand not in small or partner not in small:
            how = "add" if row.bits == 32 else "add_wide"
            products.append(Product("plain" if abs(coefficient).bit_count() == 1 else how, (term,)))
        elif operand < partner:
            products.append(Product("add_two", (term, (small[partner], local_name(signals[partner])))))
    for operand, _, fraction in sorted(row.parts):
        variable = local_name(signals[operand])
        if fraction > 0 and fraction.bit_count() == 1:
            products.append(Product("floor", ((HALF_WORD + 1 - fraction.bit_length(), variable),)))
        elif fraction:
            products.append(Product("add_high", ((fraction, variable),)))
    return products


def _runs(row: Row, of_fractions: bool) -> list[Run]:
    runs: list[Run] = []
    end = 0
    for operand, whole, fraction in sorted(row.parts):
        if not (coefficient := fraction if of_fractions else whole):
            continue
        if runs and operand - end <= _LONGEST_GAP:
            runs[-1].coefficients.extend([0] * (operand - end) + [coefficient])
        else:
            runs.append(Run(operand, [coefficient], of_fractions))
        end = operand + 1
    return runs


def _clamps(row: Row, start: int, signals: tuple[Signal, ...]) -> list[Clamp]:
    """Each threshold is the first sum that rounds out of range."""
    products: list[list[int]] = []
    for operand, whole, fraction in row.parts:
        limits = signals[operand].low, signals[operand].high
        products += [[whole * x for x in limits], [fraction * x >> HALF_WORD for x in limits]]
    least, most = start + sum(map(min, products)), start + sum(map(max, products))
    unit, low, high = 2**row.last_shift, row.signal.low, row.signal.high
    ends = [
        Clamp(">=", (high + 1) * unit, high),
        Clamp("<=", low * unit - (1 if row.rounding == "nearest" else unit), low),
    ]
    return [end for end in ends if least <= end.threshold <= most]


def plan_row(row: Row, number: int, signals: tuple[Signal, ...], partners: dict[int, int]) -> RowPlan:
    """`signals` are its operands by number, and `partners` those of them that may share a multiply."""
    nearest, wide = row.rounding == "nearest", row.bits == 64
    start = 2**row.last_shift // 2 if nearest else 0
    divide = ("floor" if nearest else "truncate") + ("_wide" if wide else "")
    return RowPlan(
        row=row,
        number=number,
        gains=_gains(row, signals),
        sum="wide" if wide else "sum",
        start=start,
        products=_products(row, signals, partners),
        runs=_runs(row, False) + _runs(row, True),
        clamps=_clamps(row, start, signals),
        divide=divide if row.last_shift else None,
        flag=_FLAG_NAMES.get(row.flag),
    )


def _fills(signal: Signal, bits: int) -> bool:
    return (signal.low_code, signal.high_code) == (-(2 ** (bits - 1)), 2 ** (bits - 1) - 1)


def _with_saturation(rows: list[RowPlan]) -> list[RowPlan]:
    """An internal sum that is only clamped, to a whole number of bits, takes a Cortex-M4 two instructions.

    Turning the helper's mark into a status bit takes three more, so one such row alone gains nothing.
    """

    def suits(plan: RowPlan) -> bool:
        row = plan.row
        is_plain = (row.bits, row.last_shift, row.flag) == (32, 0, MEMORY_SATURATED)
        return is_plain and bool(plan.clamps) and row.signal.bits is not None

    return [replace(plan, saturates=suits(plan)) for plan in rows] if sum(map(suits, rows)) > 1 else rows


def _readings(program: Program, partners: dict[int, int]) -> list[Reading]:
    sensors, type_bits, readings = program.sensors, sensor_bits(program), []
    for number, signal in enumerate(sensors):
        partner, bits = partners.get(number, number), signal.high.bit_length() + 1
        alike = partner != number and _fills(signal, bits) and _fills(sensors[partner], bits)
        alike = alike and signal.origin == sensors[partner].origin == 0
        if not (alike and bits < type_bits == 16):
            readings.append(Reading((number,)))
        elif number < partner:
            readings.append(Reading((number, partner), bits))
    return readings


def _banks(program: Program, clamped: set[int]) -> list[list[int]]:
    """Consecutive sensors that one loop can clamp. A loop that only copied might become a call of memcpy."""
    ranges = [(s.low, s.high, s.origin) if k in clamped else k for k, s in enumerate(program.sensors)]
    return [list(bank) for _, bank in groupby(range(len(ranges)), ranges.__getitem__)]


def _table_bits(program: Program) -> dict[int, int]:
    """The width of the coefficients in the tables, for each width of accumulator that has any."""
    widths: dict[int, int] = {}
    for row in program.rows:
        for whole in filter(None, (whole for _, whole, _ in row.parts)):
            widths[row.bits] = max(widths.get(row.bits, 16), 16 if _fits_16(whole) else 32)
    return widths


def step_context(storage: Storage, other_helpers: set[str]) -> dict[str, Any]:
    """The variables of the templates for `NAME.c`. Their `program` has one word for each ring.

    `other_helpers` are those that the file's other functions call.
    """
    program = storage.seen_by_step()
    signals, partners, type_bits = program.signals, _partners(program), sensor_bits(program)
    numbers = range(len(signals))
    operands = [operand for row in program.rows for operand, _ in row.terms]
    rows = [
        plan_row(row, number, signals, partners) for number, row in enumerate(program.rows, program.first_row)
    ]
    rows, readings = _with_saturation(rows), _readings(program, partners)
    clamped = {k for k, signal in enumerate(program.sensors) if not _fills(signal, type_bits)}
    remembered: list[list[Signal]] = [[] for _ in numbers]
    for word, source in zip(program.memory, program.updates, strict=True):
        remembered[source].append(word)
    divisions = {plan.divide for plan in rows if plan.divide}
    helpers = divisions | {product.how for plan in rows for product in plan.products}
    pair_widths = sorted({reading.bits for reading in readings if reading.bits})
    return {
        "program": program,
        "storage": storage,
        "ring_of": {ring.oldest: ring for ring in storage.rings},
        "signals": signals,
        "rows": rows,
        "readings": readings,
        "banks": _banks(program, clamped),
        "clamped": clamped,
        "used": {signals[k] for k in {*operands, *program.commands, *program.updates}},
        "commanded": [[i for i, source in enumerate(program.commands) if source == k] for k in numbers],
        "remembered": remembered,
        "helpers": helpers,
        "printed_helpers": helpers | other_helpers,
        "divisions": sorted({"floor"} & helpers | divisions | other_helpers - {"add_wide"}),
        "saturates": any(plan.saturates for plan in rows),
        "has_fractions": any(run.of_fractions for plan in rows for run in plan.runs),
        "has_straight_helpers": bool(pair_widths or helpers & {"add", "add_two"}),
        "pair_widths": pair_widths,
        "accumulators": sorted({row.bits for row in program.rows}),
        "count_type": "int" if type_bits == 16 else "int32_t",
        "value_type": f"int{width(signals)}_t",
        "table_bits": _table_bits(program),
        "straight": len(operands) <= MOST_STRAIGHT_TERMS,
        "compact_on_avr": len(operands) > MOST_STRAIGHT_TERMS_ON_AVR,
    }
