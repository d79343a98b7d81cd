"""What the generated header says: the timing, the worth of a code on each channel, and the claim."""

from collections.abc import Sequence
from typing import Any

from qsdgen.certify.claim import Certified
from qsdgen.codegen.environment import comment_text, integer_literal, rounded_down, rounded_up
from qsdgen.codegen.names import actuator_bits, sensor_bits
from qsdgen.common import VERSION
from qsdgen.kernel.problem import Converter, exact_time
from qsdgen.kernel.program import (
    ACTUATOR_SATURATED,
    MEMORY_SATURATED,
    SENSOR_OUT_OF_RANGE,
    SETPOINT_OUT_OF_RANGE,
    Signal,
)

STATUS_NAMES = {
    SENSOR_OUT_OF_RANGE: "SENSOR_OUT_OF_RANGE",
    ACTUATOR_SATURATED: "ACTUATOR_SATURATED",
    MEMORY_SATURATED: "MEMORY_SATURATED",
}
"""The bits of a step's status."""

Group = tuple[str, dict[str, str]]
"""A comment, and the macros under it by their names without the controller's prefix."""


def nanoseconds(seconds: float) -> int:
    """The nearest whole number of them."""
    return round(exact_time(seconds) * 10**9)


def _integer(value: int) -> str:
    text = integer_literal(value)
    return f"({text})" if text.startswith("-") else text


def _real(value: float | str) -> str:
    text = repr(float(value))
    return f"({text})" if text.startswith("-") else text


def _titled(place: str, label: str, unit: str) -> str:
    return comment_text(place + (f": {label}" if label else "") + (f", in {unit}" if unit else ""))


def _converters(kind: str, signals: Sequence[Signal], converter: Converter) -> list[Group]:
    return [
        (
            _titled(f"{kind.lower()}s[{i}]", signal.label, signal.unit),
            {
                f"{kind}{i}_WORTH": _real(converter.step[i]),
                f"{kind}{i}_BASE": _real(converter.base[i]),
                f"{kind}{i}_MIN": _integer(signal.low_code),
                f"{kind}{i}_MAX": _integer(signal.high_code),
                f"{kind}{i}_ORIGIN": _integer(signal.origin),
            },
        )
        for i, signal in enumerate(signals)
    ]


def _setpoints(certified: Certified) -> list[Group]:
    spec, claim, groups = certified.spec, certified.claim, []
    origins = spec.sensor.origin[list(spec.tracked)]
    for i, signal in enumerate(certified.program.references):
        macros = {
            f"REFERENCE{i}_SENSOR": _integer(spec.tracked[i]),
            f"REFERENCE{i}_MIN": _integer(spec.setpoint_low[i] + origins[i]),
            f"REFERENCE{i}_MAX": _integer(spec.setpoint_high[i] + origins[i]),
        }
        if spec.setpoint_rate is not None:
            macros[f"REFERENCE{i}_RATE"] = _real(spec.setpoint_rate[i])
        if claim.following_error is not None:
            macros[f"REFERENCE{i}_FOLLOWING_ERROR"] = _real(rounded_up(claim.following_error[i]))
        groups.append((_titled(f"reference[{i}]", signal.label, ""), macros))
    return groups


def _states(certified: Certified) -> list[Group]:
    spec, claim, groups = certified.spec, certified.claim, []
    for i, (label, unit) in enumerate(zip(spec.states, spec.state_units, strict=True)):
        macros = {
            f"STATE{i}_OPERATING": _real(spec.operating_state[i]),
            f"STATE{i}_START": _real(rounded_down(claim.start[i])),
        }
        if claim.peak is not None:
            macros[f"STATE{i}_PEAK"] = _real(rounded_up(claim.peak[i]))
        macros[f"STATE{i}_BOUND"] = _real(rounded_up(claim.bound[i]))
        groups.append((_titled(f"state {i}", label, unit), macros))
    return groups


def _listed(words: Sequence[str], conjunction: str) -> str:
    """Such as "a, b and c"."""
    return f" {conjunction} ".join(filter(None, (", ".join(words[:-1]), *words[-1:])))


def header_context(certified: Certified) -> dict[str, Any]:
    """The variables of the header's template. The user's text in them is safe inside a comment."""
    spec, program = certified.spec, certified.program
    upsets = {
        "noise": spec.noise.any(),
        "jitter": spec.jitter or spec.sample_jitter,
        "varying disturbance": spec.disturbance.any(),
    }
    return {
        "version": VERSION,
        "spec": spec,
        "period_s": _real(spec.period),
        "period_ns": nanoseconds(spec.period),
        "delay_ns": nanoseconds(spec.delay),
        "jitter_ns": nanoseconds(spec.jitter),
        "sample_jitter_ns": nanoseconds(spec.sample_jitter),
        "clock": _real(spec.clock),
        "converters": _converters("SENSOR", program.sensors, spec.sensor)
        + _converters("ACTUATOR", program.actuators, spec.actuator),
        "setpoints": _setpoints(certified),
        "states": _states(certified),
        "has_peak": certified.claim.peak is not None,
        "has_following_error": certified.claim.following_error is not None,
        "has_tolerances": any(parameter.low != parameter.high for parameter in spec.parameters),
        "upsets_covered": _listed([name for name, allowed in upsets.items() if allowed], "and"),
        "upsets_left_out": _listed([name for name, allowed in upsets.items() if not allowed], "or"),
        "settle_time": _real(rounded_up(certified.claim.settle_time)),
        "sensor_bits": sensor_bits(program),
        "actuator_bits": actuator_bits(program),
        "status_names": STATUS_NAMES,
        "setpoint_flag": SETPOINT_OUT_OF_RANGE,
    }
