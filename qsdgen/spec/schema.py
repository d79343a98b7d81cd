"""The keys of a spec and what each may hold. Checks between keys are in `reader`."""

import difflib
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Annotated, Any, Literal, get_args

import numpy as np
from pydantic import AfterValidator, BaseModel, ConfigDict, PlainValidator, ValidationError

from qsdgen.common import Array
from qsdgen.errors import InputError
from qsdgen.spec import values
from qsdgen.spec.limits import MAX_BITS, MAX_CLOCK_ERROR, MAX_MAGNITUDE, MIN_BITS
from qsdgen.spec.misplaced import advice_on_unknown
from qsdgen.spec.names import checked_name
from qsdgen.spec.systems import UNSPECIFIED
from qsdgen.spec.types import Method, Rounding, Solver
from qsdgen.spec.values import shown

SYMMETRIC_KEYS = ("sensor.range", "actuator.limit", "tracking.range")
"""Those that `min` and `max` can replace."""

_MOST_FAULTS = 8


def _must(holds: Callable[[Any], Any], demand: str) -> AfterValidator:
    """A check on a number, or on each entry of an array."""

    def check(value: Any) -> Any:
        for index, entry in enumerate(np.ravel(value).tolist(), 1):
            if not holds(entry):
                place = f"entry {index} " if np.size(value) > 1 else ""
                raise ValueError(f"{place}is {entry:.12g}, but must be {demand}")
        return value

    return AfterValidator(check)


def one_of(choices: Any, value: Any) -> Any:
    """`value`, if it is one of the words of the Literal type `choices`."""
    words = get_args(choices)
    if isinstance(value, str) and value in words:
        return str(value)
    close = difflib.get_close_matches(value[:50].lower(), words, 1) if isinstance(value, str) else []
    advice = f'; did you mean "{close[0]}"?' if close else ""
    allowed = f"one of {', '.join(words)}" if len(words) > 1 else f'"{words[0]}"'
    raise ValueError(f"is {shown(value)}, but must be {allowed}{advice}")


def _path(value: Any) -> str:
    if not isinstance(value, str | os.PathLike):
        raise ValueError(f"is {shown(value)}, but must be a file's name in quotes")
    return os.fsdecode(value)


def _matrix_or_file(value: Any) -> Array | str:
    return value if isinstance(value, str) and value == "file" else values.array(value, expressions=True)


def _named_values(value: Any) -> dict[str, Any]:
    if not isinstance(value, Mapping) or not all(isinstance(name, str) for name in value):
        raise ValueError(f"is {shown(value)}, but must be a table with a line `name = value` for each name")
    return dict(value)


def _sample_time(value: Any) -> float:
    step = values.seconds(value, rate=True)
    if step < 0 and step != UNSPECIFIED:
        raise ValueError(f"is {step:g}, but must be the period, or 0 for a continuous plant")
    return step


def two_ends(key: str) -> str:
    """Advice for one who gave a symmetric key the two ends of a range."""
    table = key.partition(".")[0]
    return f"For a range from one value to another, give {table}.min and {table}.max in place of {key}"


def _half_width(key: str) -> AfterValidator:
    """The check on a key that reaches equally far to each side."""

    def check(value: Any) -> Any:
        if np.size(value) == 2 and value[0] <= 0 < value[1] - value[0]:
            raise ValueError(f"is {shown(value.tolist())}, but each entry must be above 0. {two_ends(key)}")
        return value

    return AfterValidator(check)


_ABOVE_ZERO = _must(lambda x: x > 0, "above 0")
_NOT_TINY = _must(lambda x: x >= 1 / MAX_MAGNITUDE, f"at least {1 / MAX_MAGNITUDE:g}: choose other units")
_NOT_NEGATIVE = _must(lambda x: x >= 0, "0 or more")
_CLOCK = _must(
    lambda x: 0 <= x < MAX_CLOCK_ERROR,
    f"the clock's relative error, from 0 to under {MAX_CLOCK_ERROR}: 0.01 for 1%",
)
_OVERSHOOT = _must(lambda x: 0 <= x < 1, "a fraction of the step, from 0 to under 1: 0.02 for 2%")
_BITS = _must(lambda x: x in range(MIN_BITS, MAX_BITS + 1), f"a whole number from {MIN_BITS} to {MAX_BITS}")

_Number = Annotated[float, PlainValidator(values.number)]
_Positive = Annotated[_Number, _ABOVE_ZERO, _NOT_TINY]
_Time = Annotated[float, PlainValidator(values.seconds), _NOT_NEGATIVE]
_Matrix = Annotated[Any, PlainValidator(values.array)]
_Entries = Annotated[Any, PlainValidator(partial(values.array, expressions=True))]
_Polynomials = Annotated[Any, PlainValidator(values.polynomials)]
_PolynomialEntries = Annotated[Any, PlainValidator(partial(values.polynomials, expressions=True))]
_Flag = Annotated[bool, PlainValidator(values.boolean)]
_Texts = Annotated[Any, PlainValidator(values.texts)]
_NamedValues = Annotated[Any, PlainValidator(_named_values)]
_Vector = Annotated[Any, PlainValidator(values.vector)]
_Sizes = Annotated[_Vector, _ABOVE_ZERO, _NOT_TINY]
_Bounds = Annotated[_Vector, _NOT_NEGATIVE]
_Labels = Annotated[Any, PlainValidator(values.labels)]


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class PlantTable(_Table):
    A: _Entries | None = None
    B: _Entries | None = None
    C: Annotated[Any, PlainValidator(_matrix_or_file)] | None = None
    D: _Entries | None = None
    file: Annotated[str, PlainValidator(_path)] | None = None
    num: _PolynomialEntries | None = None
    den: _PolynomialEntries | None = None
    system: Any = None
    equations: _Texts | None = None
    measured: _Texts | None = None
    disturbances: _Labels | None = None
    discrete: _Flag | None = None
    Ts: Annotated[float, PlainValidator(_sample_time)] | None = None
    states: _Labels | None = None
    state_units: _Labels | None = None
    inputs: _Labels | None = None
    input_units: _Labels | None = None


class ConverterTable(_Table):
    bits: Annotated[_Vector, _BITS] | None = None
    step: _Sizes | None = None
    min: _Vector | None = None
    max: _Vector | None = None


class SensorTable(ConverterTable):
    range: Annotated[_Vector, _half_width("sensor.range"), _ABOVE_ZERO, _NOT_TINY] | None = None
    noise: _Bounds = 0.0


class ActuatorTable(ConverterTable):
    limit: Annotated[_Vector, _half_width("actuator.limit"), _ABOVE_ZERO, _NOT_TINY] | None = None
    rounding: Annotated[Rounding, PlainValidator(partial(one_of, Rounding))] = "toward-zero"


class TimingTable(_Table):
    delay: _Time = 0.0
    jitter: _Time = 0.0
    sample_jitter: _Time = 0.0
    clock: Annotated[float, PlainValidator(values.fraction), _CLOCK] = 0.0


class DisturbanceTable(_Table):
    E: _Entries | None = None
    bound: _Bounds | None = None
    constant: _Bounds | None = None


class TrackingTable(_Table):
    sensors: Annotated[_Vector, _must(lambda x: x >= 0 and x.is_integer(), "a sensor's index, from 0")]
    range: Annotated[_Vector, _half_width("tracking.range"), _ABOVE_ZERO, _NOT_TINY] | None = None
    min: _Vector | None = None
    max: _Vector | None = None
    changes: Annotated[str, PlainValidator(partial(one_of, Literal["once", "any"]))] = "once"
    rate: _Sizes | None = None


class ControllerTable(_Table):
    kp: _Number | None = None
    ki: _Number | None = None
    kd: _Number | None = None
    tf: _Time | None = None
    num: _Polynomials | None = None
    den: _Polynomials | None = None
    A: _Matrix | None = None
    B: _Matrix | None = None
    C: _Matrix | None = None
    D: _Matrix | None = None
    system: Any = None
    discrete: _Flag | None = None


class GoalTable(_Table):
    start: _Sizes | None = None
    decay: _Positive | None = None
    peak_sensitivity: Annotated[_Number, _must(lambda x: x > 1, "above 1 (a ratio, not dB)")] | None = None
    scale: _Sizes | None = None
    saturation: Annotated[str, PlainValidator(partial(one_of, Literal["avoid", "allow"]))] = "avoid"
    overshoot: Annotated[float, PlainValidator(values.fraction), _OVERSHOOT] | None = None


class DesignTable(_Table):
    method: Annotated[Method, PlainValidator(partial(one_of, Method))] | None = None
    filter: _Flag | None = None
    solver: Annotated[Solver, PlainValidator(partial(one_of, Solver))] | None = None
    K: _Matrix | None = None
    k_max: Annotated[int, PlainValidator(values.whole), _ABOVE_ZERO] = 100
    epsilon: _Positive = 1e-4


class Document(_Table):
    name: Annotated[str, PlainValidator(checked_name)]
    period: Annotated[float, PlainValidator(partial(values.seconds, rate=True)), _ABOVE_ZERO, _NOT_TINY]
    parameters: _NamedValues | None = None
    plant: PlantTable
    operating: _NamedValues | None = None
    sensor: SensorTable
    actuator: ActuatorTable
    timing: TimingTable = TimingTable()
    disturbance: DisturbanceTable | None = None
    tracking: TrackingTable | None = None
    controller: ControllerTable | None = None
    goal: GoalTable = GoalTable()
    design: DesignTable = DesignTable()


def chosen_form(table: BaseModel, name: str, forms: Sequence[Sequence[str]], what: str) -> list[str]:
    """The keys that a table gives of one of several forms, which exclude each other. It may give none."""
    given = [keys for form in forms if (keys := [key for key in form if getattr(table, key) is not None])]
    if len(given) > 1:
        raise InputError(f"{name}.{given[0][0]} and {name}.{given[1][0]} both give {what}: keep one")
    return given[0] if given else []


def known_keys(model: type[BaseModel] = Document, prefix: str = "") -> Iterator[str]:
    """Every table and key, dotted."""
    for name, field in model.model_fields.items():
        yield prefix + name
        for kind in (field.annotation, *get_args(field.annotation)):
            if isinstance(kind, type) and issubclass(kind, _Table):
                yield from known_keys(kind, f"{name}.")


def _message(fault: Mapping[str, Any]) -> str:
    path = [str(part) for part in fault["loc"]]
    key = ".".join(part if part.isidentifier() and len(part) < 60 else shown(part) for part in path)
    if fault["type"] in ("extra_forbidden", "invalid_key"):
        advice = advice_on_unknown(".".join(path[:-1]), path[-1], known_keys())
        return f"{key} is not a key of a spec: {advice}"
    if fault["type"] == "missing":
        inside = [known for known in known_keys() if known.startswith(f"{key}.")]
        return f"{key} is missing" + (f": add a [{key}] table" if inside else "")
    if fault["type"] == "value_error":
        return f"{key} {fault['ctx']['error']}"
    return f"{key} is {shown(fault['input'])}, but must be a table, written [{key}]"


def validate(data: Mapping[str, Any]) -> Document:
    """Check each key by itself. The error has a line for each fault, which starts with the key."""
    try:
        return Document.model_validate(data)
    except ValidationError as error:
        # A misspelt key is also a missing one; the misspelling is the cause, and so comes first.
        faults = sorted(error.errors(), key=lambda fault: fault["type"] == "missing")
    lines = [_message(fault) for fault in faults[:_MOST_FAULTS]]
    if len(faults) > len(lines):
        lines.append(f"and {len(faults) - len(lines)} more")
    raise InputError("\n".join(lines))
