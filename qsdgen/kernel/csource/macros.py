"""The numbers that a header defines, each compared with the problem, the program or the claim."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from qsdgen.kernel.claim import Claim
from qsdgen.kernel.csource.tokens import Refusal, Token, texts, tokenise
from qsdgen.kernel.problem import Converter, Problem, exact_time
from qsdgen.kernel.program import (
    ACTUATOR_SATURATED,
    MEMORY_SATURATED,
    SENSOR_OUT_OF_RANGE,
    SETPOINT_OUT_OF_RANGE,
    Program,
)

STATUS_BITS = {
    "SENSOR_OUT_OF_RANGE": SENSOR_OUT_OF_RANGE,
    "ACTUATOR_SATURATED": ACTUATOR_SATURATED,
    "MEMORY_SATURATED": MEMORY_SATURATED,
    "SETPOINT_OUT_OF_RANGE": SETPOINT_OUT_OF_RANGE,
}
_MOST_ROUNDING = 0.002
"""A figure of the claim has four digits, so rounding it the safe way moves it by less than this fraction."""
_REAL = r"\d+(\.\d+(e[+-]\d+)?|e[+-]\d+)"


@dataclass(frozen=True)
class Expected:
    """What the tokens of a macro must be."""

    description: str
    accepts: Callable[[list[str]], bool]


def nanoseconds(seconds: float) -> int:
    """The nearest whole number of them."""
    return round(exact_time(seconds) * 10**9)


def _exactly(code: str) -> Expected:
    return Expected(code, lambda words: words == texts(tokenise(code)))


def _integer(value: int) -> Expected:
    if value == -(2**31):  # its digits alone do not fit int32_t
        return _exactly("(-2147483647 - 1)")
    return _exactly(f"({value})" if value < 0 else f"{value}")


def _between(least: float, most: float, description: str) -> Expected:
    """A floating constant, in parentheses if it is negative."""

    def accepts(words: list[str]) -> bool:
        match words:
            case [digits] if re.fullmatch(_REAL, digits):
                return least <= float(digits) <= most
            case ["(", "-", digits, ")"] if re.fullmatch(_REAL, digits):
                return least <= -float(digits) <= most
        return False

    return Expected(description, accepts)


def _real(value: float) -> Expected:
    return _between(value, value, repr(float(value)))


def _rounded_up(value: float) -> Expected:
    return _between(value, value * (1 + _MOST_ROUNDING), f"{float(value)!r}, rounded up")


def _rounded_down(value: float) -> Expected:
    return _between(value * (1 - _MOST_ROUNDING), value, f"{float(value)!r}, rounded down")


def _of_every_format(problem: Problem, program: Program) -> Iterator[tuple[str, Expected]]:
    yield "NUM_SENSORS", _integer(len(program.sensors))
    yield "NUM_ACTUATORS", _integer(len(program.commands))
    yield "NUM_REFERENCES", _integer(len(program.references))
    yield "PERIOD_NS", _exactly(f"{nanoseconds(problem.period)}ULL")
    yield "FINGERPRINT", _exactly(f"0x{program.fingerprint:08X}UL")
    for name, bit in STATUS_BITS.items():
        if bit != SETPOINT_OUT_OF_RANGE:
            yield name, _exactly(f"{bit}U")


def _of_converter(kind: str, converter: Converter) -> Iterator[tuple[str, Expected]]:
    for i, origin in enumerate(converter.origin.tolist()):
        yield f"{kind}{i}_WORTH", _real(converter.step[i])
        yield f"{kind}{i}_BASE", _real(converter.base[i])
        yield f"{kind}{i}_MIN", _integer(int(converter.low[i]) + origin)
        yield f"{kind}{i}_MAX", _integer(int(converter.high[i]) + origin)
        yield f"{kind}{i}_ORIGIN", _integer(origin)


def _since_format_2(problem: Problem, claim: Claim, version: str) -> Iterator[tuple[str, Expected]]:
    yield "QSDGEN_VERSION", Expected(f'"{version}"', lambda words: words == [f'"{version}"'])
    yield "SETPOINT_OUT_OF_RANGE", _exactly(f"{SETPOINT_OUT_OF_RANGE}U")
    yield "PERIOD_S", _real(problem.period)
    yield "DELAY_NS", _exactly(f"{nanoseconds(problem.delay)}ULL")
    yield "JITTER_NS", _exactly(f"{nanoseconds(problem.jitter)}ULL")
    if problem.sample_jitter:
        yield "SAMPLE_JITTER_NS", _exactly(f"{nanoseconds(problem.sample_jitter)}ULL")
    if problem.clock:
        yield "CLOCK_TOLERANCE", _real(problem.clock)
    yield from _of_converter("SENSOR", problem.sensor)
    yield from _of_converter("ACTUATOR", problem.actuator)
    for i, sensor in enumerate(problem.tracked):
        origin = int(problem.sensor.origin[sensor])
        yield f"REFERENCE{i}_SENSOR", _integer(sensor)
        yield f"REFERENCE{i}_MIN", _integer(int(problem.setpoint_low[i]) + origin)
        yield f"REFERENCE{i}_MAX", _integer(int(problem.setpoint_high[i]) + origin)
        if problem.setpoint_rate is not None:
            yield f"REFERENCE{i}_RATE", _real(problem.setpoint_rate[i])
        if claim.following_error is not None:
            yield f"REFERENCE{i}_FOLLOWING_ERROR", _rounded_up(claim.following_error[i])
    yield "SETTLE_TIME_S", _rounded_up(claim.settle_time)
    for i in range(problem.n):
        yield f"STATE{i}_OPERATING", _real(problem.operating_state[i])
        yield f"STATE{i}_START", _rounded_down(claim.start[i])
        yield f"STATE{i}_BOUND", _rounded_up(claim.bound[i])
        if claim.peak is not None:
            yield f"STATE{i}_PEAK", _rounded_up(claim.peak[i])


def verify_macros(
    problem: Problem,
    program: Program,
    claim: Claim,
    version: str | None,
    defined: list[tuple[Token, list[str]]],
) -> None:
    """`defined`, as (name, tokens), must be all the macros of the header's format and no others."""
    wanted = dict(_of_every_format(problem, program))
    if version is not None:
        wanted |= _since_format_2(problem, claim, version)
    missing = {f"{problem.name}_{suffix}": expected for suffix, expected in wanted.items()}
    line = 1
    for (name, line), words in defined:
        if name not in missing:
            raise Refusal(line, f"the macro {name} is unknown, or defined twice")
        expected = missing.pop(name)
        if not expected.accepts(words):
            raise Refusal(line, f"{name} is {''.join(words)}, but the proof is for {expected.description}")
    if missing:
        raise Refusal(line, f"the macro {next(iter(missing))} is missing")
