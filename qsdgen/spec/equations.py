"""`plant.equations` and `plant.measured`, from lines of text to `Equations`."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from qsdgen.errors import InputError
from qsdgen.kernel.equations import Equations, Operation, Parameter, Variable
from qsdgen.spec.expressions import NAME, Builder, name_fault, plain, suggestion
from qsdgen.spec.limits import MAX_EQUATION_LINES
from qsdgen.spec.types import EquationText
from qsdgen.spec.values import shown

_LEFT_SIDE = re.compile(rf"({NAME})\s*('?)")


@dataclass(frozen=True)
class _Line:
    number: int
    name: str
    is_rate: bool
    expression: str


def _fault(number: int, clause: str) -> InputError:
    return InputError(f"plant.equations, line {number}: {clause}")


def _lines(text: str) -> list[_Line]:
    found = []
    for number, line in enumerate(re.split(r"\r\n?|\n", text), 1):
        code = plain(line).partition("#")[0].strip().removesuffix(";")
        if not code:
            continue
        left, equals, right = (part.strip() for part in code.partition("="))
        if not equals:
            raise _fault(
                number,
                f"{shown(code)} has no =, but a line is state' = expression, or helper = expression. "
                "An equation takes one line, and a comment starts with #",
            )
        match = _LEFT_SIDE.fullmatch(left)
        if not match:
            advice = (
                "write a second derivative with two states, as x' = v and v' = ..."
                if left.endswith(("''", '"'))
                else "it must be a state with a prime, as in x' = ..., or a helper's name"
            )
            raise _fault(number, f"the left side is {shown(left)}: {advice}")
        found.append(_Line(number, match[1], bool(match[2]), right))
        if len(found) > MAX_EQUATION_LINES:
            raise InputError(f"plant.equations has more than {MAX_EQUATION_LINES} lines: simplify the plant")
    return found


def states_of(text: str) -> tuple[str, ...]:
    """The states, in the order in which the lines give their rates."""
    states = tuple(dict.fromkeys(line.name for line in _lines(text) if line.is_rate))
    if not states:
        raise InputError("plant.equations gives no state's rate: write a line such as x' = -x + u")
    return states


def _declare(builder: Builder, variables: dict[Variable, Sequence[str]]) -> dict[str, str]:
    """Make the variables known to `builder`. Returns what each name is, in words."""
    roles = dict.fromkeys(builder.names, "a parameter")
    for kind, names in variables.items():
        for index, name in enumerate(map(plain, names)):
            if fault := f"that is already {roles[name]}" if name in roles else name_fault(name):
                raise InputError(f"plant.{kind}s holds {shown(name)}, but {fault}: rename it")
            builder.names[name] = builder.add(kind, index=index)
            roles[name] = "an input" if kind == "input" else f"a {kind}"
    return roles


def _check_left_side(line: _Line, roles: dict[str, str], states: list[str], done: dict[str, int]) -> None:
    name = line.name
    if line.is_rate and name not in states:
        advice = f"it is {roles[name]}" if name in roles else suggestion(name, states) or "add it there"
        raise _fault(line.number, f"{shown(name)} is not one of plant.states: {advice}")
    if not line.is_rate and name in roles:
        advice = f"its rate is written {name}' = ..." if name in states else "give the helper another name"
        raise _fault(line.number, f"{shown(name)} is {roles[name]}: {advice}")
    if name in done:
        raise _fault(line.number, f"{shown(name)} was given in line {done[name]} already: keep one")
    if fault := name_fault(name):
        raise _fault(line.number, f"{fault}: give the helper another name")


def variables_read(equations: Equations, results: Sequence[int], kind: Variable) -> set[int]:
    """Which variables of one kind these results depend on."""
    needed: list[Operation] = [equations.operations[position] for position in equations.needed_by(results)]
    return {operation.index for operation in needed if operation.kind == kind}


def read_equations(
    text: EquationText, states: Sequence[str], inputs: Sequence[str], parameters: Sequence[Parameter]
) -> Equations:
    """The plant that the text describes."""
    builder, lines = Builder(parameters), _lines(text.equations)
    roles = _declare(builder, {"state": states, "input": inputs, "disturbance": text.disturbances})
    states = [plain(name) for name in states]
    hints = {"t": "the plant may not depend on time; bound what varies as one of plant.disturbances"}
    for line in (line for line in reversed(lines) if not line.is_rate):
        hints[line.name] = f"line {line.number} gives it, but a helper must stand above the lines that use it"

    rates: dict[str, int] = {}
    done: dict[str, int] = {}
    for line in lines:
        _check_left_side(line, roles, states, done)
        try:
            result = builder.parse(line.expression, f"plant.equations, line {line.number}", hints)
        except ValueError as error:
            raise _fault(line.number, str(error)) from None
        (rates if line.is_rate else builder.names)[line.name] = result
        done[line.name] = line.number
    if missing := [name for name in states if name not in rates]:
        raise InputError(f"plant.equations has no line {missing[0]}' = ..., but every state needs its rate")

    measured = []
    for number, expression in enumerate(text.measured or states, 1):
        try:
            measured.append(builder.parse(expression, f"plant.measured, entry {number}"))
        except ValueError as error:
            raise InputError(f"plant.measured, entry {number}: {error}") from None
    equations = builder.finish([rates[name] for name in states], measured)
    for number, result in enumerate(measured, 1):
        if read := variables_read(equations, [result], "disturbance"):
            raise InputError(
                f"plant.measured, entry {number}: it depends on the disturbance "
                f"{text.disturbances[min(read)]}, but a reading may not: bound that error as sensor.noise"
            )
    return equations
