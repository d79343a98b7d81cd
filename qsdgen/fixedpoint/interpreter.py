"""Runs a program in Python's unbounded integers: the reference that the C must equal bit for bit."""

from collections.abc import Sequence

from qsdgen.kernel.program import (
    ACTUATOR_SATURATED,
    SENSOR_OUT_OF_RANGE,
    SETPOINT_OUT_OF_RANGE,
    Program,
    Row,
    Signal,
)


def _clamp(value: int, signal: Signal) -> int:
    return min(max(value, signal.low), signal.high)


def _counts(codes: Sequence[int], signals: Sequence[Signal]) -> tuple[list[int], bool]:
    """The counts of these codes, each clamped to its range, and whether a clamp acted."""
    given = [int(code) - signal.origin for code, signal in zip(codes, signals, strict=True)]
    counts = [_clamp(count, signal) for count, signal in zip(given, signals, strict=True)]
    return counts, counts != given


def _rounded(total: int, row: Row) -> int:
    shift = row.last_shift
    if row.rounding == "nearest":
        return (total + (1 << shift) // 2) >> shift
    return total >> shift if total >= 0 else -(-total >> shift)


def _evaluated(row: Row, operands: Sequence[int]) -> tuple[int, int]:
    """The row's result, and the status that it sets."""
    value = _rounded(sum((k * operands[number]) >> row.dropped for number, k in row.terms), row)
    result = _clamp(value, row.signal)
    return result, 0 if result == value else row.flag


class Interpreter:
    """One freshly initialised instance of a controller.

    Like the C, it takes and gives codes, and keeps `references` and `memory` in counts.
    """

    def __init__(self, program: Program) -> None:
        self.program = program
        self.references = [0] * len(program.references)
        self.memory = [0] * len(program.memory)

    def init_bumpless(self, sensors: Sequence[int], commands: Sequence[int]) -> int:
        """Start again from these readings and commands, and return the status."""
        program, takeover = self.program, self.program.takeover
        assert takeover is not None
        readings, clipped = _counts(sensors, program.sensors)
        held, saturated = _counts(commands, program.actuators)
        status = (SENSOR_OUT_OF_RANGE if clipped else 0) | (ACTUATOR_SATURATED if saturated else 0)
        results = [_evaluated(row, readings + held) for row in takeover.rows]
        for _, flag in results:
            status |= flag
        state = [results[source][0] for source in takeover.sources]
        self.references, self.memory = state[: len(self.references)], state[len(self.references) :]
        return status

    def set_reference(self, counts: Sequence[int]) -> int:
        """Set the setpoints, clamped to their range, and return the status."""
        self.references, clamped = _counts(counts, self.program.references)
        return SETPOINT_OUT_OF_RANGE if clamped else 0

    def step(self, sensors: Sequence[int]) -> tuple[list[int], int]:
        """The commands and the status for one sample."""
        program = self.program
        values, clamped = _counts(sensors, program.sensors)
        status = SENSOR_OUT_OF_RANGE if clamped else 0
        values += self.references + self.memory
        for row in program.rows:
            result, flag = _evaluated(row, values)
            values.append(result)
            status |= flag
        self.memory = [values[source] for source in program.updates]
        return [values[number] + program.signals[number].origin for number in program.commands], status
