"""The variables of one call, their values so far, and what the branches taken say about those."""

from collections import ChainMap
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from qsdgen.kernel.csource.integers import Integer, Processor
from qsdgen.kernel.csource.tokens import Unproved
from qsdgen.kernel.csource.values import Algebra, Comparison, Mark, Status, Sum, Value


@dataclass(frozen=True, eq=False)
class Variable:
    """A local variable, an array parameter or a member of the state."""

    name: str
    type: str
    """Of an element, for an array. The header's typedefs are resolved."""
    length: int | None = None
    writable: bool = True
    in_flash: bool = False
    """A table. On AVR only a helper's assembly can read it."""
    position: Sum | None = None
    """For a ring: the one index at which it may be used. That element is called element 0."""


Place = tuple[Variable, int]
"""An element of an array, or a whole variable with index 0."""


class Frame:
    """See the module's description."""

    def __init__(self, processor: Processor, algebra: Algebra) -> None:
        self.processor, self.algebra = processor, algebra
        self.values: ChainMap[Place, Value] = ChainMap()
        self.line = 0
        """Of the statement that is running."""
        self.written_at: dict[Place, int] = {}
        self.sums_used: list[tuple[Sum, int]] = []
        """Each sum that was compared or divided, with its line. Only messages use these two."""
        self._assumed: list[Comparison] = []
        self._reachable = True

    def read(self, place: Place) -> Value:
        """The value at a place, which must have one."""
        if place not in self.values:
            raise Unproved(f"{place[0].name} is read before it has a value")
        return self.values[place]

    def write(self, place: Place, value: Value) -> None:
        """Store a value, which the place's type must hold."""
        self.require_fit(value, self.processor.named(place[0].type))
        self.values[place] = value
        self.written_at[place] = self.line

    @contextmanager
    def branch(self, assumed: Comparison | None, reachable: bool) -> Iterator[dict[Place, Value]]:
        """Run code on an assumption, and collect what it writes in place of keeping it."""
        before = self.values, self._assumed, self._reachable
        written: dict[Place, Value] = {}
        self.values = self.values.new_child(written)
        self._assumed = [*self._assumed, assumed] if assumed else self._assumed
        self._reachable = self._reachable and reachable
        yield written
        self.values, self._assumed, self._reachable = before

    def ends(self, value: Sum) -> tuple[int, int]:
        """Bounds on a value in this branch."""
        low, high = value.ends
        if not self._assumed:
            return low, high
        if quotient := value.quotient:
            low, high = (quotient.at(end) for end in self._narrowed(quotient.dividend))
        narrowed = self._narrowed(value)
        return max(low, narrowed[0]), min(high, narrowed[1])

    def _narrowed(self, value: Sum) -> tuple[int, int]:
        low, high = value.ends
        for test in self._assumed:
            if test.subject == value:
                low, high = (max(low, test.limit), high) if test.above else (low, min(high, test.limit))
        return low, high

    def require_fit(self, value: Value, kind: Integer) -> None:
        """The type must hold the value, whatever the inputs are."""
        if isinstance(value, Mark):
            raise Unproved("the mark of a clamped input may only be compared with zero")
        if isinstance(value, Status) or not self._reachable:
            return
        (low, high), (least, most) = self.ends(value), kind.ends
        if low < least or high > most:
            raise Unproved(
                f"where int has {self.processor.int_bits} bits, a value that may reach "
                f"{low if low < least else high} does not fit {kind}"
            )


def number(value: Value) -> Sum:
    """A value that is used in arithmetic."""
    if not isinstance(value, Sum):
        raise Unproved("a status is used as a number")
    return value


def constant(value: Value) -> int:
    """A value that must not depend on the inputs or the state."""
    if number(value).terms:
        raise Unproved("a variable stands where the program has a constant")
    return number(value).constant
