"""Proves that the public functions are the program, by induction over the calls.

The state **represents** the program's references and memory when each member holds its signal, and each
ring of length L at position p holds word i of its chain (0 the newest) in element (p + L - 1 - i) mod L,
with 0 <= p < L.

- `init` writes 0 to every member and element, so the state represents the program's start.
- `init_bumpless` is run on any inputs of the C types. It writes 0 to each position, and to every other
  member and element the value of its word's row, which is within that word's range.
- `set_reference` and `step` are run from any state that represents some values, each within its signal's
  range, and on any inputs of the C type. What they leave must be the very symbolic values that the
  program's definition gives. Those are within range again, as `Program.faults` has shown.

A ring's element p holds its last word, the only one that a row reads. The step must overwrite that
element alone, with the new word 0, and move to p' = (p + 1) mod L. Then word 0 belongs in element
(p' + L - 1) mod L = p, where it is. Word i + 1 belongs in (p' + L - 2 - i) mod L = (p + L - 1 - i) mod L,
where the old word i lies, whose copy it is.
"""

from dataclasses import dataclass, field

from qsdgen.kernel.csource.expressions import Scope
from qsdgen.kernel.csource.frame import Frame, Place, Variable
from qsdgen.kernel.csource.header import Header
from qsdgen.kernel.csource.integers import PROCESSORS
from qsdgen.kernel.csource.macros import STATUS_BITS
from qsdgen.kernel.csource.outline import Form, Function
from qsdgen.kernel.csource.statements import Runner
from qsdgen.kernel.csource.syntax import TYPE_NAMES, parse_body
from qsdgen.kernel.csource.tokens import Refusal, at_line
from qsdgen.kernel.csource.values import (
    Algebra,
    Status,
    Sum,
    Unknown,
    Value,
    add,
    at_least,
    at_most,
    combination,
    outside,
)
from qsdgen.kernel.program import (
    ACTUATOR_SATURATED,
    SENSOR_OUT_OF_RANGE,
    SETPOINT_OUT_OF_RANGE,
    Program,
    Row,
    Signal,
    Takeover,
)


@dataclass
class Call:
    """What the program says of one function."""

    algebra: Algebra = field(default_factory=Algebra)
    parameters: list[Variable] = field(default_factory=list)
    members: list[Variable] = field(default_factory=list)
    before: dict[Place, Value] = field(default_factory=dict)
    after: dict[Place, Value] = field(default_factory=dict)
    status: Status | None = None
    """None where the function returns nothing."""
    sums: set[Sum] = field(default_factory=set)
    """The sum of each row. Only messages use these."""

    def flag(self, status: Status) -> None:
        """Add bits to the status."""
        self.status = (self.status or Status()) | status


def _init(header: Header) -> Call:
    call = Call()
    for member in header.members:
        length = len(member.words) if member.role == "ring" else None
        call.members.append(Variable(member.name, member.type, length))
        call.after |= {(call.members[-1], index): Sum(0) for index in range(length or 1)}
    return call


class _AnyState:
    """Gives a call a state that represents unknown values, and expects it back unchanged so far."""

    def __init__(self, call: Call, program: Program, header: Header) -> None:
        self.values: dict[int, Sum] = {}
        """By number, each signal of the state that a row may read."""
        self.places: dict[int, Place] = {}
        """By number, where a signal's next value goes. A ring's other words follow by the lemma."""
        self.positions: dict[Place, tuple[Sum, int]] = {}
        """Each ring's position and length."""
        positions = {
            m.words: Sum.of(Unknown(0, len(m.words) - 1)) for m in header.members if m.role == "ring"
        }
        for member in header.members:
            if member.role == "unused":
                continue
            is_ring, length = member.role == "ring", len(member.words)
            position = positions[member.words] if is_ring else None
            place = (Variable(member.name, member.type, length if is_ring else None, position=position), 0)
            if member.role == "position":
                value = positions[member.words]
                self.positions[place] = (value, length)
            else:
                last = program.signals[member.words[-1]]
                value = self.values[member.words[-1]] = Sum.of(Unknown(last.low, last.high))
                self.places[member.words[0]] = place
            call.members.append(place[0])
            call.before[place] = call.after[place] = value


def _counts(call: Call, array: Variable, signals: tuple[Signal, ...], flag: int) -> list[Sum]:
    """Pass an array of any codes. Each is clamped, and becomes a count."""
    call.parameters.append(array)
    counts = []
    for index, signal in enumerate(signals):
        code = call.before[array, index] = Sum.of(Unknown(*PROCESSORS[0].named(array.type).ends))
        clamped = call.algebra.quotient(code, within=(signal.low_code, signal.high_code))
        counts.append(add(clamped, Sum(-signal.origin)))
        call.flag(Status.of(Sum(flag), outside(code, signal.low_code, signal.high_code)))
    return counts


def _row(call: Call, row: Row, values: dict[int, Sum]) -> Sum:
    """With u = 2^last_shift, rounding s / u to nearest is floor((s + u // 2) / u).

    Since high >= 0, either rounding exceeds `high` from the dividend (high + 1) u up. Since low <= 0, a
    floor is under `low` from low u - 1 down, and a truncation from (low - 1) u down.
    """
    unit, low, high = 2**row.last_shift, row.signal.low, row.signal.high
    truncates = row.rounding != "nearest"
    products = [(whole, values[operand]) for operand, whole, _ in row.parts]
    products += [(1, call.algebra.high_product(k, values[operand])) for operand, _, k in row.parts if k]
    dividend = combination([(1, Sum(0 if truncates else unit // 2)), *products])
    too_high = at_least(dividend, (high + 1) * unit)
    too_low = at_most(dividend, (low - 1) * unit if truncates else low * unit - 1)
    call.flag(Status.of(Sum(row.flag), too_high | too_low))
    call.sums.add(dividend)
    return call.algebra.quotient(dividend, row.last_shift, truncates, (low, high))


def _init_bumpless(name: str, program: Program, takeover: Takeover, header: Header) -> Call:
    call, inputs = _init(header), []
    for kind, signals, flag in (
        ("sensor", program.sensors, SENSOR_OUT_OF_RANGE),
        ("actuator", program.actuators, ACTUATOR_SATURATED),
    ):
        array = Variable(f"{name}_{kind}s", header.typedefs[f"{name}_{kind}_t"], len(signals), writable=False)
        inputs += _counts(call, array, signals, flag)
    results = [_row(call, row, dict(enumerate(inputs))) for row in takeover.rows]
    for member, variable in zip(header.members, call.members, strict=True):
        if member.role in ("word", "ring"):  # At position 0, a ring holds its chain from the oldest word on.
            for index, number in enumerate(reversed(member.words)):
                call.after[variable, index] = results[takeover.sources[number - len(program.sensors)]]
    return call


def _set_reference(name: str, program: Program, header: Header) -> Call:
    call = Call()
    state, kind = _AnyState(call, program, header), header.typedefs[f"{name}_sensor_t"]
    array = Variable(f"{name}_reference", kind, len(program.references), writable=False)
    counts = _counts(call, array, program.references, SETPOINT_OUT_OF_RANGE)
    for number, count in enumerate(counts, len(program.sensors)):
        call.after[state.places[number]] = count
    if header.signatures["set_reference"].startswith("void "):
        call.status = None
    return call


def _step(name: str, program: Program, header: Header) -> Call:
    call = Call(status=Status())
    state, kind = _AnyState(call, program, header), header.typedefs[f"{name}_sensor_t"]
    sensors = Variable(f"{name}_sensors", kind, len(program.sensors), writable=False)
    values = dict(enumerate(_counts(call, sensors, program.sensors, SENSOR_OUT_OF_RANGE))) | state.values
    for number, row in enumerate(program.rows, program.first_row):
        values[number] = _row(call, row, values)

    actuators = Variable(f"{name}_actuators", header.typedefs[f"{name}_actuator_t"], len(program.commands))
    call.parameters.append(actuators)
    for index, number in enumerate(program.commands):
        call.after[actuators, index] = add(values[number], Sum(program.signals[number].origin))
    for number, source in enumerate(program.updates, program.first_memory):
        if number in state.places:
            call.after[state.places[number]] = values[source]
    for place, (position, length) in state.positions.items():
        call.after[place] = call.algebra.successor(position, length)
    return call


def _compare(call: Call, frame: Frame, returned: Value | None, last_line: int) -> None:
    def refusal(line: int, what: str) -> Refusal:
        """The first wrong sum, if there is one, is nearer the cause than the place where it shows."""
        wrong = (at for value, at in frame.sums_used if value.terms and value not in call.sums)
        if (first := next(wrong, None)) is not None:
            return Refusal(first, "the sum that is used here is not that of any of the program's rows")
        return Refusal(line, f"{what} is not what the program gives")

    for place, wanted in call.after.items():
        if frame.values.get(place) != wanted:
            variable, index = place
            element = f"[{index}]" if variable.length and not variable.position else ""
            raise refusal(frame.written_at.get(place, last_line), variable.name + element)
    with at_line(frame.line):
        if (None if returned is None else Status.of(returned)) != call.status:
            raise refusal(frame.line, "the status")


def _verify_call(call: Call, function: Function, form: Form, name: str, header: Header, size: int) -> None:
    statements = parse_body(function, name, header.typedefs)
    macros = {token.text for token, _ in header.macros}
    taken_names = function.visible | {f"{name}_{role}" for role in header.signatures} | set(TYPE_NAMES)

    def scope() -> Scope:
        helpers = {known: helper for known, helper in form.helpers.items() if known in function.visible}
        made = Scope(name, header.typedefs, helpers)
        made.constants = {f"{name}_{k}": bit for k, bit in STATUS_BITS.items() if f"{name}_{k}" in macros}
        made.variables = {variable.name: variable for variable in call.parameters}
        made.members = {variable.name: variable for variable in call.members}
        return made

    for processor in PROCESSORS:
        frame = Frame(processor, call.algebra)
        frame.values.update(call.before)
        frame.line = function.body[0].line
        returned = Runner(frame, scope(), taken_names, size).run(statements)
        _compare(call, frame, returned, function.body[-1].line)


def verify_forms(forms: list[Form], name: str, program: Program, header: Header) -> None:
    """Refuse unless each function of each form is the program's, on each kind of processor."""
    calls = {"step": _step(name, program, header), "init": _init(header)}
    if program.references:
        calls["set_reference"] = _set_reference(name, program, header)
    if program.takeover is not None:
        calls["init_bumpless"] = _init_bumpless(name, program, program.takeover, header)
    for form in forms:
        for role, call in calls.items():
            _verify_call(call, form.functions[role], form, name, header, len(program.signals))
