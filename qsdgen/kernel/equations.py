"""A plant's equations as plain data: a list of operations, each on the results of earlier ones."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, TypeVar, get_args

Variable = Literal["state", "input", "disturbance", "parameter"]
Function = Literal["sin", "cos", "tan", "atan", "tanh", "exp", "log", "sqrt", "abs"]
Kind = Literal[Variable, Function, "number", "pi", "add", "sub", "mul", "div", "neg", "pow"]

_OPERANDS = {
    **dict.fromkeys((*get_args(Variable), "number", "pi"), 0),
    **dict.fromkeys((*get_args(Function), "neg"), 1),
    **dict.fromkeys(("add", "sub", "mul", "div", "pow"), 2),
}

Value = TypeVar("Value")


@dataclass(frozen=True)
class Parameter:
    """An unknown constant in low..high. A known one has low == high."""

    name: str
    low: float
    high: float

    @property
    def nominal(self) -> float:
        """The middle of the range."""
        return (self.low + self.high) / 2


@dataclass(frozen=True)
class Operation:
    """One step of the computation.

    "pow" with a whole "number" as its exponent (which may be negative) is a repeated product, and takes
    any base. With any other exponent it is exp(exponent * log(base)), and needs a base above 0.
    """

    kind: Kind
    operands: tuple[int, ...] = ()
    """The positions of earlier operations."""
    index: int = 0
    """For a variable: which state, input, disturbance or parameter."""
    value: float = 0.0
    """For a "number"."""
    place: str = ""
    """Where the spec says this, for messages."""


@dataclass(frozen=True)
class Equations:
    """dx/dt = f(x, u, w, parameters) and y = h(x, u, parameters), every value being absolute.

    For a discrete plant, f is the next x. The disturbance w is the varying part plus the constant load.
    """

    operations: tuple[Operation, ...]
    rates: tuple[int, ...]
    """For each state, the operation that gives its entry of f."""
    measured: tuple[int, ...]
    """For each sensor, the operation that gives its entry of h."""

    def faults(self, sizes: Mapping[str, int]) -> list[str]:
        """Each way in which the list is ill-formed, given how many there are of each kind of variable."""
        found = []
        for position, operation in enumerate(self.operations):
            if len(operation.operands) != _OPERANDS[operation.kind]:
                found.append(f"operation {position} has the wrong number of operands")
            if not all(0 <= operand < position for operand in operation.operands):
                found.append(f"operation {position} reads a result before it exists")
            if operation.kind in get_args(Variable) and not 0 <= operation.index < sizes[operation.kind]:
                found.append(f"operation {position} reads a {operation.kind} that does not exist")
        if not all(0 <= position < len(self.operations) for position in self.rates + self.measured):
            found.append("a rate or a reading is not the result of an operation")
        return found

    def needed_by(self, results: Sequence[int]) -> list[int]:
        """The positions of the operations that these results depend on, themselves included, in order."""
        needed = set(results)
        for position in reversed(range(len(self.operations))):
            if position in needed:
                needed.update(self.operations[position].operands)
        return sorted(needed)

    def whole_exponent(self, power: Operation) -> int | None:
        """The exponent of a "pow" that is a repeated product; None for any other."""
        exponent = self.operations[power.operands[1]]
        return int(exponent.value) if exponent.kind == "number" and exponent.value % 1 == 0 else None

    def evaluate(
        self, results: Sequence[int], apply: Callable[[Operation, list[Value]], Value]
    ) -> list[Value]:
        """These results in any arithmetic: `apply` gives an operation's value from those of its operands."""
        values: dict[int, Value] = {}
        for position in self.needed_by(results):
            operation = self.operations[position]
            values[position] = apply(operation, [values[operand] for operand in operation.operands])
        return [values[position] for position in results]
