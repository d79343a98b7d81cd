"""Decides how the bumpless start is written in C. It runs once, so it is written for plainness, not speed."""

from dataclasses import dataclass, replace

from qsdgen.codegen.names import actuator_bits, sensor_bits
from qsdgen.codegen.step import Clamp, RowPlan, plan_row
from qsdgen.codegen.storage import Ring, Storage
from qsdgen.kernel.program import Signal


@dataclass(frozen=True)
class Input:
    """A code that the caller passes."""

    array: str
    index: int
    signal: Signal
    """Under the name of its variable."""
    clamps: list[Clamp]
    flag: str
    is_used: bool


@dataclass(frozen=True)
class Start:
    """A row, and the parts of the state that begin at its value."""

    plan: RowPlan
    members: list[Signal]
    rings: list[Ring]


@dataclass(frozen=True)
class TakeoverPlan:
    """The whole function."""

    inputs: list[Input]
    starts: list[Start]

    @property
    def is_wide(self) -> bool:
        """Whether some sum has 64 bits."""
        return any(start.plan.row.bits == 64 for start in self.starts)

    @property
    def helpers(self) -> set[str]:
        """Those that it calls."""
        divisions = {start.plan.divide for start in self.starts if start.plan.divide}
        return divisions | ({"add_wide"} if self.is_wide else set())


def _clamps(signal: Signal, bits: int) -> list[Clamp]:
    low, high = signal.low_code, signal.high_code
    ends = [Clamp(">=", high + 1, high), Clamp("<=", low - 1, low)]
    return [end for end in ends if -(2 ** (bits - 1)) <= end.threshold < 2 ** (bits - 1)]


def plan_takeover(storage: Storage) -> TakeoverPlan | None:
    """None for a program that has no bumpless start."""
    program, takeover = storage.program, storage.program.takeover
    if takeover is None:
        return None
    used = {operand for row in takeover.rows for operand, _ in row.terms}
    inputs: list[Input] = []
    for kind, bank, bits, flag in (
        ("sensor", program.sensors, sensor_bits(program), "SENSOR_OUT_OF_RANGE"),
        ("actuator", program.actuators, actuator_bits(program), "ACTUATOR_SATURATED"),
    ):
        for i, signal in enumerate(bank):
            named = replace(signal, name=f"{kind}{i}")
            inputs.append(Input(f"{kind}s", i, named, _clamps(signal, bits), flag, len(inputs) in used))
    signals = tuple(each.signal for each in inputs)
    starts = [Start(plan_row(row, k, signals, {}), [], []) for k, row in enumerate(takeover.rows)]
    start_of = {number: starts[k] for number, k in enumerate(takeover.sources, len(program.sensors))}
    for number in storage.plain:
        start_of[number].members.append(program.signals[number])
    for ring in storage.rings:
        start_of[ring.numbers[0]].rings.append(ring)
    return TakeoverPlan(inputs, starts)
