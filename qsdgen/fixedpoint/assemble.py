"""Puts formats and integer rows together as a Program, leaving out what no command depends on."""

import math
from dataclasses import dataclass, replace
from typing import Literal

from qsdgen.fixedpoint.formats import Formats
from qsdgen.kernel.program import ACTUATOR_SATURATED, MEMORY_SATURATED, Program, Row, RowRounding, Signal
from qsdgen.model.controller import Controller
from qsdgen.spec.types import Spec


@dataclass(frozen=True)
class IntegerRow:
    """A `Row` with one coefficient for each signal.

    In an exact sum, one past 32 bits is a multiple of 2^`lift` of its operand.
    """

    coefficients: list[int]
    shift: int
    bits: Literal[32, 64]
    dropped: Literal[0, 16] = 0


def lift(magnitude: int) -> int:
    """By how many bits a signal can be scaled up, so that its coefficient takes that many fewer."""
    return max(0, 30 - magnitude.bit_length())


def _lifting_row(source: Signal, number: int) -> Row:
    factor = 2 ** lift(source.magnitude)
    limit = (source.magnitude + 1) * factor
    signal = Signal(f"{source.name}_fine", -limit, limit, source.label, source.worth / factor, source.unit)
    return Row(signal, ((number, factor),), 0, "nearest", 32, MEMORY_SATURATED)


def _demand_row(row: Row) -> Row:
    """For a quantizer whose products drop bits: its sum, as a signal that the next row rounds exactly.

    So the rounding of a command stays apart from the arithmetic's, in the proof and in the error budget.
    """
    whole, unit = row.signal, 2**row.last_shift
    limit = 2**31 - 1 - unit
    label = f"{whole.label}, unrounded"
    signal = Signal(f"fine_{whole.name}", -limit, limit, label, whole.worth / unit, whole.unit)
    return Row(signal, row.terms, row.dropped, "nearest", 32, MEMORY_SATURATED, row.dropped)


def _signals(spec: Spec, controller: Controller, formats: Formats) -> list[Signal]:
    """Every signal of the controller. Those at the C's boundary carry their converter's origin."""
    origins = dict(enumerate([*spec.sensor.origin, *spec.sensor.origin[list(spec.tracked)]]))
    origins |= dict(zip(controller.commands, spec.actuator.origin, strict=True))

    def signal(number: int, name: str, label: str, worth: float, unit: str) -> Signal:
        worth, origin = math.ldexp(worth, -formats.fraction[number]), int(origins.get(number, 0))
        return Signal(name, formats.low[number], formats.high[number], label, worth, unit, origin)

    labels, steps = spec.sensor_labels, spec.sensor.step
    signals = [signal(j, f"sensor{j}", label, steps[j], unit) for j, (label, unit) in enumerate(labels)]
    signals += [
        signal(spec.p + i, f"reference{i}", f"setpoint of {labels[j][0]}", steps[j], labels[j][1])
        for i, j in enumerate(spec.tracked)
    ]
    nodes = [
        signal(number, node.name, node.label, node.worth, node.unit)
        for number, node in enumerate(controller.nodes, controller.first_node)
    ]
    for word in controller.memory:
        source = (
            signals[word.source] if word.source < len(signals) else nodes[word.source - controller.first_node]
        )
        signals.append(replace(source, name=word.name, label=word.label, origin=0))
    return signals + nodes


def _chain(end: Signal, lag: int) -> list[Signal]:
    """The words, newest first, through which a value passes to be `lag` steps old in the last of them."""
    inner = [
        replace(end, name=f"{end.name}_in{steps}", label=f"on its way to {end.label}")
        for steps in range(lag - 1, 0, -1)
    ]
    return [*inner, end]


def assemble(spec: Spec, controller: Controller, formats: Formats, rows: list[IntegerRow]) -> Program:
    """The program, renumbered."""
    first_memory, first_node = controller.first_memory, controller.first_node
    reads = {number: [word.source] for number, word in enumerate(controller.memory, first_memory)}
    for number, row in enumerate(rows, first_node):
        reads[number] = [operand for operand, coefficient in enumerate(row.coefficients) if coefficient]
    live, pending = set(range(first_memory)), list(controller.commands)
    while pending:
        if (number := pending.pop()) not in live:
            live.add(number)
            pending += reads[number]
    signals = _signals(spec, controller, formats)
    words = sorted(number for number in live if first_memory <= number < first_node)
    renumbered = {number: number for number in range(first_memory)}
    memory: list[Signal] = []
    for number in words:
        memory += _chain(signals[number], controller.memory[number - first_memory].lag)
        renumbered[number] = first_memory + len(memory) - 1
    kept: list[Row] = []
    lifted: dict[int, int] = {}

    def add(row: Row) -> int:
        kept.append(row)
        return first_memory + len(memory) + len(kept) - 1

    def term(operand: int, row: IntegerRow) -> tuple[int, int]:
        coefficient = row.coefficients[operand]
        if row.dropped or abs(coefficient) < 2**31:
            return renumbered[operand], coefficient
        if operand not in lifted:
            lifted[operand] = add(_lifting_row(signals[operand], renumbered[operand]))
        return lifted[operand], coefficient >> lift(signals[operand].magnitude)

    for number in sorted(number for number in live if number >= first_node):
        node, row = controller.nodes[number - first_node], rows[number - first_node]
        terms = tuple(term(operand, row) for operand in reads[number])
        rounding: RowRounding = "toward-zero" if node.truncates else "nearest"
        flag = 0 if node.limiting else ACTUATOR_SATURATED if node.actuating else MEMORY_SATURATED
        made = Row(signals[number], terms, row.shift, rounding, row.bits, flag, row.dropped)
        if made.dropped and node.kind == "quantizer":
            made = replace(made, terms=((add(_demand_row(made)), 1),), shift=made.last_shift, dropped=0)
        renumbered[number] = add(made)
    updates: list[int] = []
    for number in words:
        updates += [renumbered[reads[number][0]], *range(first_memory + len(updates), renumbered[number])]
    return Program(
        sensors=tuple(signals[: spec.p]),
        references=tuple(signals[spec.p : first_memory]),
        memory=tuple(memory),
        rows=tuple(kept),
        commands=tuple(renumbered[number] for number in controller.commands),
        updates=tuple(updates),
    )
