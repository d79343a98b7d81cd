"""Runs a program in Python's unbounded integers: the reference that the C must equal bit for bit."""

from collections.abc import Sequence

from qsdgen.kernel.program import SENSOR_OUT_OF_RANGE, Program, Row, Signal


def _clamp(value: int, signal: Signal) -> int:
    return min(max(value, signal.low), signal.high)


def _rounded(total: int, row: Row) -> int:
    if row.rounding == "nearest":
        return (total + (1 << row.shift) // 2) >> row.shift
    return total >> row.shift if total >= 0 else -(-total >> row.shift)


class Interpreter:
    """One freshly initialised instance of a controller."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self.references = [0] * len(program.references)
        self.memory = [0] * len(program.memory)

    def set_reference(self, counts: Sequence[int]) -> None:
        """Set the setpoints, clamped to their range."""
        self.references = [_clamp(int(c), s) for c, s in zip(counts, self.program.references, strict=True)]

    def step(self, sensors: Sequence[int]) -> tuple[list[int], int]:
        """The commands and the status for one sample, all in counts."""
        program = self.program
        values = [_clamp(int(c), s) for c, s in zip(sensors, program.sensors, strict=True)]
        status = 0 if values == list(sensors) else SENSOR_OUT_OF_RANGE
        values += self.references + self.memory
        for row in program.rows:
            value = _rounded(sum(coefficient * values[operand] for operand, coefficient in row.terms), row)
            values.append(_clamp(value, row.signal))
            if values[-1] != value:
                status |= row.flag
        self.memory = [values[source] for source in program.updates]
        return [values[number] for number in program.commands], status
