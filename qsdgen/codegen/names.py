"""The C names and types of a program's signals."""

from collections.abc import Iterable

from qsdgen.kernel.program import Program, Signal


def field_name(spec_name: str, signal: Signal) -> str:
    """The member of `NAME_state_t` for a reference or a word of memory, safe from vendors' macros."""
    return f"{spec_name}_{signal.name}"


def local_name(signal: Signal) -> str:
    """The variable for a signal inside the step. No keyword or other name there ends in a digit or `_`."""
    return signal.name if signal.name[-1].isdigit() else f"{signal.name}_"


def width(signals: Iterable[Signal]) -> int:
    """16 where that many bits hold every count of these signals, else 32."""
    return 16 if all(signal.low >= -(2**15) and signal.high < 2**15 for signal in signals) else 32


def code_width(signals: Iterable[Signal]) -> int:
    """The same for their codes."""
    return 16 if all(signal.low_code >= -(2**15) and signal.high_code < 2**15 for signal in signals) else 32


def sensor_bits(program: Program) -> int:
    """The width of `NAME_sensor_t`, which also carries the setpoints."""
    return code_width(program.sensors + program.references)


def actuator_bits(program: Program) -> int:
    """The width of `NAME_actuator_t`."""
    return code_width(program.actuators)
