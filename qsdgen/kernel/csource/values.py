"""Symbolic values: what a variable holds, as a function of the inputs and of the state before the call.

Each stands for a mathematical integer. Equal values are the same function; the converse need not hold,
which can only make the reader refuse.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from qsdgen.kernel.csource.tokens import Unproved
from qsdgen.kernel.program import HALF_WORD


@dataclass(frozen=True, eq=False)
class Unknown:
    """An integer in low..high: an input, a member of the state, or a function of others."""

    low: int
    high: int


@dataclass(frozen=True)
class Sum:
    """constant + the sum of coefficient * unknown. No coefficient is zero."""

    constant: int
    terms: frozenset[tuple[Unknown, int]] = frozenset()

    @staticmethod
    def of(unknown: Unknown) -> "Sum":
        """The unknown alone."""
        return Sum(0, frozenset({(unknown, 1)}))

    @property
    def ends(self) -> tuple[int, int]:
        """The least and the greatest value, were the unknowns independent."""
        low = high = self.constant
        for unknown, k in self.terms:
            low += k * (unknown.low if k > 0 else unknown.high)
            high += k * (unknown.high if k > 0 else unknown.low)
        return low, high

    @property
    def quotient(self) -> "Quotient | None":
        """The Quotient that this is, if it is nothing more."""
        if self.constant == 0 and len(self.terms) == 1:
            ((unknown, k),) = self.terms
            if k == 1 and isinstance(unknown, Quotient):
                return unknown
        return None


def combination(parts: Iterable[tuple[int, Sum]]) -> Sum:
    """The sum of factor * part."""
    constant = 0
    terms: dict[Unknown, int] = {}
    for factor, part in parts:
        constant += factor * part.constant
        for unknown, k in part.terms:
            terms[unknown] = terms.get(unknown, 0) + factor * k
    return Sum(constant, frozenset(term for term in terms.items() if term[1]))


def add(first: Sum, second: Sum) -> Sum:
    """first + second."""
    return combination([(1, first), (1, second)])


def multiply(first: Sum, second: Sum) -> Sum:
    """first * second, of which one must be a constant."""
    if first.terms and second.terms:
        raise Unproved("two variables are multiplied, which the program never does")
    return combination([(second.constant, first) if first.terms else (first.constant, second)])


def _divide(value: int, shift: int, truncates: bool) -> int:
    return -(-value >> shift) if truncates and value < 0 else value >> shift


@dataclass(frozen=True, eq=False)
class Quotient(Unknown):
    """dividend / 2^shift, rounded down or toward zero, then clamped to low..high."""

    dividend: Sum
    shift: int
    truncates: bool

    def at(self, dividend: int) -> int:
        """Its value for one value of the dividend. This never falls as the dividend rises."""
        return min(max(_divide(dividend, self.shift, self.truncates), self.low), self.high)


@dataclass(frozen=True)
class Comparison:
    """subject >= limit if `above`, else subject <= limit."""

    subject: Sum
    above: bool
    limit: int


@dataclass(frozen=True)
class Condition:
    """True `always`, or else where any of the comparisons is. Each of those can go either way."""

    comparisons: frozenset[Comparison] = frozenset()
    always: bool = False

    def __or__(self, other: "Condition") -> "Condition":
        return ALWAYS if self.always or other.always else Condition(self.comparisons | other.comparisons)


NEVER, ALWAYS = Condition(), Condition(always=True)


def at_least(subject: Sum, limit: int) -> Condition:
    """subject >= limit."""
    low, high = subject.ends
    if low >= limit or high < limit:
        return ALWAYS if low >= limit else NEVER
    return Condition(frozenset({Comparison(subject, True, limit)}))


def at_most(subject: Sum, limit: int) -> Condition:
    """subject <= limit."""
    low, high = subject.ends
    if high <= limit or low > limit:
        return ALWAYS if high <= limit else NEVER
    return Condition(frozenset({Comparison(subject, False, limit)}))


def outside(subject: Sum, low: int, high: int) -> Condition:
    """subject < low or subject > high."""
    return at_most(subject, low - 1) | at_least(subject, high + 1)


@dataclass(frozen=True)
class Status:
    """A number from 0 to 127, which every C type holds: for each of its bits, when that is set."""

    bits: tuple[Condition, ...] = (NEVER,) * 7

    @staticmethod
    def of(value: "Value", condition: Condition = ALWAYS) -> "Status":
        """A status as it is, or a constant where the condition holds and 0 elsewhere."""
        if isinstance(value, Status) and condition == ALWAYS:
            return value
        if not isinstance(value, Sum) or value.terms or not 0 <= value.constant < 2**7:
            raise Unproved("a status is made of something other than status bits")
        return Status(tuple(condition if value.constant >> bit & 1 else NEVER for bit in range(7)))

    def __or__(self, other: "Status") -> "Status":
        return Status(tuple(mine | theirs for mine, theirs in zip(self.bits, other.bits, strict=True)))


@dataclass(frozen=True)
class Mark:
    """A number of which only this is known: it is not zero exactly where the condition holds."""

    condition: Condition


Value = Sum | Status | Mark


class Algebra:
    """Makes the unknowns that are functions of others, each only once, so that equal ones are one object."""

    def __init__(self) -> None:
        self._made: dict[tuple[object, ...], Unknown] = {}

    def quotient(
        self, dividend: Sum, shift: int = 0, truncates: bool = False, within: tuple[int, int] | None = None
    ) -> Sum:
        """A Quotient in its one normal form: a clamp that cannot act leaves no trace."""
        truncates = truncates and shift > 0
        free = low, high = tuple(_divide(end, shift, truncates) for end in dividend.ends)
        if within:
            low, high = (min(max(end, within[0]), within[1]) for end in free)
        if shift == 0 and (low, high) == free:
            return dividend
        if low == high:
            return Sum(low)
        key = (low, high, dividend, shift, truncates)
        return Sum.of(self._made.setdefault(key, Quotient(*key)))

    def high_product(self, fraction: int, x: Sum) -> Sum:
        """floor(fraction * x / 2^16), in lowest terms. So for a power of two it is a plain shift of x."""
        common = math.gcd(fraction, 2**HALF_WORD)
        return self.quotient(multiply(Sum(fraction // common), x), HALF_WORD + 1 - common.bit_length())

    def successor(self, position: Sum, length: int) -> Sum:
        """(position + 1) mod length."""
        return Sum.of(self._made.setdefault((position, length), Unknown(0, length - 1)))

    def choice(self, test: Comparison, taken: Value, otherwise: Value) -> Value:
        """`taken` where the test holds and `otherwise` elsewhere, if that sets a status bit or clamps."""
        if taken == otherwise:
            return taken
        if isinstance(taken, Status) or isinstance(otherwise, Status):
            return _set_bits(test, Status.of(taken), Status.of(otherwise))
        if isinstance(taken, Sum) and not taken.terms and isinstance(otherwise, Sum):
            return self._clamp(test, taken.constant, otherwise)
        raise Unproved("this branch is not one of the program's clamps")

    def _clamp(self, test: Comparison, end: int, otherwise: Sum) -> Sum:
        """Let `otherwise` be f(s), with s the test's subject and f never falling.

        If f(limit - 1) <= end <= f(limit), then f(s) >= end for s >= limit and f(s) <= end for every other
        s. So "end where s >= limit, else f(s)" is min(f(s), end). Likewise "end where s <= limit, else
        f(s)" is max(f(s), end) if f(limit) <= end <= f(limit + 1).
        """
        subject = test.subject
        f = Quotient(*subject.ends, subject, 0, False) if otherwise == subject else otherwise.quotient
        below = test.limit - 1 if test.above else test.limit
        if f is None or f.dividend != subject or not f.at(below) <= end <= f.at(below + 1):
            raise Unproved("this branch is not one of the program's clamps")
        return self.quotient(subject, f.shift, f.truncates, (f.low, end) if test.above else (end, f.high))


def _set_bits(test: Comparison, taken: Status, otherwise: Status) -> Status:
    """A bit that the branch sets is set where the test holds or where it would be set otherwise."""
    bits = []
    for if_taken, if_not in zip(taken.bits, otherwise.bits, strict=True):
        if if_taken not in (if_not, ALWAYS):
            raise Unproved("the branches of this clamp do not set the same status bit")
        bits.append(if_not if if_taken == if_not else Condition(frozenset({test})) | if_not)
    return Status(tuple(bits))
