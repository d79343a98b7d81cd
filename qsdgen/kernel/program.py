"""The controller in integers: what the templates print, the interpreter runs and the proof is about.

Signals are numbered in one sequence: sensors, references, memory, then the result of each row.
One step clamps the sensors to their ranges, evaluates the rows in order, emits the signals that
`commands` names, and copies the signals that `updates` names into memory, all at once.
References are clamped to their ranges when they are set. References and memory start at zero.

Signals are **counts**. The C takes sensors and references, and gives commands, as **codes**: count + origin.
"""

import hashlib
import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import Final, Literal

SENSOR_OUT_OF_RANGE = 1
ACTUATOR_SATURATED = 2
MEMORY_SATURATED = 4
SETPOINT_OUT_OF_RANGE = 8
"""Returned where the references are set or the program takes over, and never by a step."""

RowRounding = Literal["toward-zero", "nearest"]

HALF_WORD: Final = 16
"""The bits that a row may drop from each of its products."""


@dataclass(frozen=True)
class Signal:
    """An integer that always lies in low..high, a range that holds zero and fits 32 bits."""

    name: str
    """A lower-case identifier that qsdgen chose, unique in the program."""
    low: int
    high: int
    label: str = ""
    """Free text, partly the user's."""
    worth: float = 1.0
    """What one count stands for, in `unit`."""
    unit: str = ""
    origin: int = 0
    """For a sensor, a reference or a command: the C takes or gives this much more than the signal."""

    @property
    def magnitude(self) -> int:
        """The largest absolute value."""
        return max(-self.low, self.high)

    @property
    def bits(self) -> int | None:
        """The number of signed bits whose range is exactly its own, if there is one."""
        return (
            self.high.bit_length() + 1
            if self.low == -(2 ** self.high.bit_length()) == -self.high - 1
            else None
        )

    @property
    def low_code(self) -> int:
        """The code of `low`."""
        return self.low + self.origin

    @property
    def high_code(self) -> int:
        """The code of `high`."""
        return self.high + self.origin


@dataclass(frozen=True)
class Row:
    """signal = clamp(round(sum(coefficient * operand) / 2^shift)).

    "nearest" is floor(value + 1/2). A clamp that acts sets `flag` in the step's status. A `flag` of 0
    sets nothing: such a clamp is meant to act, as that of a limit on the setpoint's slew is.

    A row with `dropped` bits does that much of its shift on each product, and the rest on the sum:

        signal = clamp(round(sum(floor(coefficient * operand / 2^dropped)) / 2^(shift - dropped))).

    Its products then have 48 bits, though its sum has 32. Either way a gain is coefficient / 2^shift.
    """

    signal: Signal
    terms: tuple[tuple[int, int], ...]
    """(number of an earlier signal, non-zero coefficient). May be empty."""
    shift: int
    rounding: RowRounding
    bits: Literal[32, 64]
    """An accumulator of this width holds the sum and 2^`last_shift` more, in any order, for any operands."""
    flag: int
    dropped: Literal[0, 16] = 0

    @property
    def last_shift(self) -> int:
        """The part of the shift that is done on the sum."""
        return self.shift - self.dropped

    @property
    def parts(self) -> list[tuple[int, int, int]]:
        """(operand, whole, fraction) for each term: it adds whole * x + floor(fraction * x / 2^16)."""
        return [(operand, *(split(k) if self.dropped else (k, 0))) for operand, k in self.terms]

    def largest_sum(self, operands: tuple[Signal, ...]) -> int:
        """The largest magnitude that any partial sum can have."""
        return sum(largest_addend(whole, k, operands[number].magnitude) for number, whole, k in self.parts)


def split(coefficient: int) -> tuple[int, int]:
    """The whole and the fraction with coefficient = whole 2^16 + fraction, the fraction in 16 signed bits.

    Since whole * x is an integer, floor(coefficient * x / 2^16) = whole * x + floor(fraction * x / 2^16).
    """
    whole = (coefficient + 2 ** (HALF_WORD - 1)) >> HALF_WORD
    return whole, coefficient - (whole << HALF_WORD)


def largest_addend(whole: int, fraction: int, magnitude: int) -> int:
    """The most that the two parts of a term, or either alone, add to a sum. Rounding down can add 1."""
    return abs(whole) * magnitude + ((abs(fraction) * magnitude >> HALF_WORD) + 1 if fraction else 0)


@dataclass(frozen=True)
class Takeover:
    """A second way to start, from the present readings and commands of a running plant. No claim covers it.

    Both are clamped to their ranges, and the rows are evaluated. Here the operands are numbered over the
    sensors and then the commands, and no row reads another.
    """

    rows: tuple[Row, ...]
    sources: tuple[int, ...]
    """For each reference and then each word of memory, the index of the row at whose value it starts."""


def _row_faults(row: Row, operands: tuple[Signal, ...], count: int, flags: tuple[int, ...]) -> list[str]:
    """The row may read the first `count` of the operands, and set one of these flags."""
    name, numbers = row.signal.name, [number for number, _ in row.terms]
    found = [] if row.flag in flags else [f"{name} has an unknown status flag"]
    if len(set(numbers)) != len(numbers) or not all(0 <= number < count for number in numbers):
        found.append(f"{name} reads a signal twice or before it exists")
    elif row.dropped and (row.dropped, row.bits, row.rounding) != (HALF_WORD, 32, "nearest"):
        # The sector of a truncation is about the exact sum, which such a row does not have.
        found.append(f"{name} drops bits of its products, but is not a 32-bit sum that is rounded to nearest")
    elif not all((whole or fraction) and abs(whole) < 2**31 for _, whole, fraction in row.parts):
        found.append(f"{name} has a coefficient that is zero or does not fit 32 bits")
    elif not 0 <= row.last_shift <= row.bits - 2 or (
        row.largest_sum(operands) + 2**row.last_shift >= 2 ** (row.bits - 1)
    ):
        found.append(f"the {row.bits}-bit accumulator of {name} can overflow")
    return found


@dataclass(frozen=True)
class Program:
    """See the module's description."""

    sensors: tuple[Signal, ...]
    references: tuple[Signal, ...]
    memory: tuple[Signal, ...]
    rows: tuple[Row, ...]
    commands: tuple[int, ...]
    updates: tuple[int, ...]
    takeover: Takeover | None = None

    @cached_property
    def signals(self) -> tuple[Signal, ...]:
        """Every signal, by number."""
        return (*self.sensors, *self.references, *self.memory, *(row.signal for row in self.rows))

    @property
    def actuators(self) -> tuple[Signal, ...]:
        """The signal that each actuator is given."""
        return tuple(self.signals[number] for number in self.commands)

    @property
    def first_memory(self) -> int:
        """The number of the first word of memory."""
        return len(self.sensors) + len(self.references)

    @property
    def first_row(self) -> int:
        """The number of the first row's result."""
        return self.first_memory + len(self.memory)

    @cached_property
    def chains(self) -> tuple[tuple[int, ...], ...]:
        """Each longest run of two or more words of memory that only delays a signal, newest word first.

        Every word but the last is read by nothing but the update of the next.
        """
        reads = Counter([*self.updates, *(operand for row in self.rows for operand, _ in row.terms)])
        following = {
            source: number
            for number, source in enumerate(self.updates, self.first_memory)
            if self.first_memory <= source < self.first_row and reads[source] == 1
        }
        chains = []
        for first in sorted(following.keys() - following.values()):
            chain = [first]
            while chain[-1] in following:
                chain.append(following[chain[-1]])
            chains.append(tuple(chain))
        return tuple(chains)

    @property
    def fingerprint(self) -> int:
        """32 bits that tell this step from another program's. Labels and the takeover play no part."""
        ranges = [(signal.low, signal.high) for signal in self.signals]
        rows = [(row.terms, row.shift, row.rounding, row.flag) for row in self.rows]
        text = repr((len(self.sensors), ranges, rows, self.commands, self.updates))
        origins = [signal.origin for signal in self.sensors + self.references + self.actuators]
        if any(origins):  # stored seals rest on the fingerprints of programs that have none
            text += repr(origins)
        if any(dropped := [row.dropped for row in self.rows]):  # likewise
            text += f"dropped {dropped}"
        return int.from_bytes(hashlib.sha256(text.encode()).digest()[:4], "big")

    def faults(self) -> list[str]:
        """Each way in which this program is ill-formed or could overflow; empty for a sound one."""
        signals, found = self.signals, []
        if len({signal.name for signal in signals}) != len(signals):
            found.append("two signals have one name")
        for signal in signals:
            if not re.fullmatch(r"[a-z][a-z0-9_]*", signal.name):
                found.append(f"{signal.name!r} is not a signal name")
            if not -(2**31) <= signal.low <= 0 <= signal.high < 2**31:
                found.append(f"the range of {signal.name} does not hold zero or does not fit 32 bits")
            elif not -(2**31) <= signal.low_code <= signal.high_code < 2**31:
                found.append(f"the codes of {signal.name} do not fit 32 bits")
        for number, row in enumerate(self.rows, self.first_row):
            found += _row_faults(row, signals, number, (0, ACTUATOR_SATURATED, MEMORY_SATURATED))
        if not all(self.first_row <= number < len(signals) for number in self.commands):
            found.append("a command is not the result of a row")
        if len(self.updates) != len(self.memory) or not all(0 <= k < len(signals) for k in self.updates):
            found.append("the updates do not match the memory")
        else:
            for word, source in zip(self.memory, self.updates, strict=True):
                if signals[source].low < word.low or signals[source].high > word.high:
                    found.append(f"{word.name} cannot hold {signals[source].name}")
        return found or [f"in the bumpless start, {fault}" for fault in self._takeover_faults()]

    def _takeover_faults(self) -> list[str]:
        if self.takeover is None:
            return []
        rows, sources = self.takeover.rows, self.takeover.sources
        inputs, state = self.sensors + self.actuators, self.references + self.memory
        if len(sources) != len(state) or set(sources) != set(range(len(rows))):
            return ["the rows do not match the references and the memory"]
        flags = (MEMORY_SATURATED, SETPOINT_OUT_OF_RANGE)
        found = [fault for row in rows for fault in _row_faults(row, inputs, len(inputs), flags)]
        for word, source in zip(state, sources, strict=True):
            if not word.low <= rows[source].signal.low <= 0 <= rows[source].signal.high <= word.high:
                found.append(f"{word.name} cannot hold its row, or that row's range does not hold zero")
        return found
