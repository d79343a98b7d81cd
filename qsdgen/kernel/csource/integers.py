"""C's integer types, on each kind of processor that the proof covers.

The reader accepts an operation or a conversion only where its mathematical result fits the type that C
gives it. Nothing then overflows, wraps or narrows, so the C computes with plain integers. The width of
`long` plays no part: it shows only in a constant too large for `int`, where 32 bits are the worst case.
"""

import re
from dataclasses import dataclass
from functools import cache, cached_property

from qsdgen.kernel.csource.tokens import Unproved


@dataclass(frozen=True)
class Integer:
    """A type, in two's complement."""

    bits: int
    signed: bool = True

    @cached_property
    def ends(self) -> tuple[int, int]:
        """Its least and greatest value."""
        return (-(2 ** (self.bits - 1)), 2 ** (self.bits - 1) - 1) if self.signed else (0, 2**self.bits - 1)

    def __str__(self) -> str:
        return f"{self.bits} {'signed' if self.signed else 'unsigned'} bits"


_integer = cache(Integer)
"""Types are few and made often."""

EXACT_TYPES = {
    "int16_t": Integer(16),
    "int32_t": Integer(32),
    "int64_t": Integer(64),
    "uint8_t": Integer(8, signed=False),
    "uint16_t": Integer(16, signed=False),
}


@dataclass(frozen=True)
class Processor:
    """The widths that C leaves open."""

    int_bits: int
    char_bits: int

    @cached_property
    def _types(self) -> dict[str, Integer]:
        return EXACT_TYPES | {
            "int": Integer(self.int_bits),
            "unsigned int": Integer(self.int_bits, signed=False),
            "uint_least8_t": Integer(self.char_bits, signed=False),
        }

    def named(self, name: str) -> Integer:
        """The type of this name."""
        if name not in self._types:
            raise Unproved(f"the type {name} is not one that qsdgen uses")
        return self._types[name]

    def promoted(self, kind: Integer) -> Integer:
        """C99 6.3.1.1: a type narrower than int becomes int."""
        return self._types["int"] if kind.bits < self.int_bits else kind

    def common(self, first: Integer, second: Integer) -> Integer:
        """C99 6.3.1.8: after promotion the wider type wins, and at equal width the unsigned one."""
        return max(self.promoted(first), self.promoted(second), key=lambda kind: (kind.bits, not kind.signed))

    def constant(self, text: str) -> tuple[int, Integer]:
        """C99 6.4.4.1: a decimal constant has the first of int, long and long long that holds it."""
        if re.fullmatch(r"(0|[1-9]\d{0,18})U?", text):
            value = int(text.removesuffix("U"))
            signed = not text.endswith("U")
            for bits in (self.int_bits, 32, 64):
                if value.bit_length() + signed <= bits:
                    return value, _integer(bits, signed)
        raise Unproved(f"{text} is not a decimal constant that fits 64 bits")


PROCESSORS = (Processor(32, 8), Processor(16, 8), Processor(16, 16))
"""Most processors, AVR and MSP430, and TI's C28x."""
