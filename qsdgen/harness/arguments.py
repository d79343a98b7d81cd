"""Checks what a user asks of a simulation."""

import difflib
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from qsdgen.certify.claim import Certified
from qsdgen.common import Array, Counts
from qsdgen.errors import InputError
from qsdgen.harness.loop import Scenario
from qsdgen.harness.plant import CLOCK, Plant
from qsdgen.harness.schedule import Schedule
from qsdgen.harness.schedule_input import schedule_rows
from qsdgen.kernel.equations import Equations
from qsdgen.kernel.problem import Converter
from qsdgen.spec.types import Spec

ROUNDING = 1 + 1e-12
"""A value that exceeds its limit by less than this factor is taken to be at the limit."""
_LONGEST_RAMP = 10**7
"""Samples."""


def seconds(name: str, value: Any) -> float:
    """A finite time."""
    number = value.item() if isinstance(value, np.generic) else value
    if isinstance(number, bool) or not isinstance(number, int | float) or not abs(number) < 1e300:
        raise InputError(f"{name} must be a finite number of seconds, not {value!r}")
    return float(value)


def _vector(name: str, value: Any, default: Array, channel: str) -> Array:
    """One number for each channel, or one for all."""
    if value is None:
        return np.array(default, dtype=float)
    try:
        values = np.asarray(value)
    except ValueError:
        values = np.array(None)
    if values.dtype.kind not in "iuf" or np.squeeze(values).ndim > 1 or not np.isfinite(values).all():
        raise InputError(f"{name} must be a finite number or a list of them, not {value!r}")
    if values.size and not len(default):
        raise InputError(f"{name} was given, but the spec has no {channel}")
    if values.size not in (1, len(default)):
        raise InputError(
            f"{name} has {values.size} numbers; give one for all, or one for each {channel} ({len(default)})"
        )
    return np.broadcast_to(values.ravel(), len(default)).astype(float)


def _spans(low: Array, high: Array) -> str:
    return " and ".join(f"{least:.9g} to {most:.9g}" for least, most in zip(low, high, strict=True))


def _member(plant: Plant, parameters: Any) -> Array:
    """The nominal member, but for the values given by name."""
    member, spec = plant.nominal, plant.spec
    if parameters is None:
        return member
    if not isinstance(parameters, Mapping):
        raise InputError(f"parameters must map names to numbers, as in {{'mass': 0.5}}, not {parameters!r}")
    names = [*(plant.names[:-1] if spec.equations else ()), *(() if spec.discrete else (CLOCK,))]
    for name, value in parameters.items():
        if name not in names:
            close = difflib.get_close_matches(str(name), names, 1)
            advice = f"did you mean {close[0]}?" if close else f"it has {', '.join(names) or 'none'}"
            raise InputError(f"the plant has no parameter {name!r} that can be set: {advice}")
        if (
            isinstance(value, bool)
            or not isinstance(value, int | float | np.integer | np.floating)
            or not -1e300 < value < 1e300
        ):
            raise InputError(f"parameter {name} must be a finite number, not {value!r}")
        member[plant.names.index(name)] = value
    if not -1 < member[-1] < 1:
        raise InputError(
            f"{CLOCK} is {member[-1]}, but must lie between -1 and 1: 0.005 makes every time 0.5% longer"
        )
    model = plant.linearised(member)
    if not all(np.isfinite(part).all() for part in (model.drift, model.offset)):
        given = ", ".join(f"{name} = {value:g}" for name, value in parameters.items())
        raise InputError(
            f"with {given}, the equations have no value at the operating point: they divide by zero, "
            "overflow, or take the root or logarithm of a negative number; choose other values"
        )
    return member


def _start(certified: Certified, plant: Plant, start: Any) -> Array:
    """About the operating point."""
    box = np.pad(certified.claim.start, (0, plant.spec.n - certified.spec.n))
    if start is None:
        return box
    distance = _vector("start", start, box, "state") - plant.centre
    # A start on the edge of the box stays on it, whatever rounding the subtraction has added.
    on_edge = np.abs(distance) <= box * ROUNDING + np.abs(plant.centre) * math.ulp(4.0)
    return np.where(on_edge, np.clip(distance, -box, box), distance)


def _counts(spec: Spec, plant: Plant, name: str, setpoints: Array) -> tuple[Array, list[str]]:
    """Rows of setpoints in counts, not yet rounded, and notes on those past the last whole count in range."""
    low, high = spec.setpoint_low, spec.setpoint_high
    zero, step = (values[list(spec.tracked)] for values in (plant.sensor_zero, plant.sensor.step))
    counts = (setpoints - zero) / step
    # The spec's range ends less than a count past the last whole one. A raw count 0 may be half a count off.
    slack = np.abs(zero) * math.ulp(4.0) + (0 if spec.sensor.top is None else step / 2)
    asked_for = np.abs(setpoints - zero) <= spec.setpoint_range * ROUNDING + slack
    if len(refused := setpoints[~(asked_for & (counts > low - 1) & (counts < high + 1)).all(axis=1)]):
        spans = _spans(zero + low * step, zero + high * step)
        raise InputError(
            f"{name} is {refused[0].tolist()}, but the controller takes only {spans}; "
            "widen tracking.range, or tracking.min and tracking.max, and build again"
        )
    clamped = np.clip(counts, low, high)
    notes = {
        i: f"setpoint {setpoints[row, i]:.9g} was clamped to {zero[i] + clamped[row, i] * step[i]:.9g}, "
        "the last whole count in its range"
        for row, i in np.argwhere(np.rint(clamped) != np.rint(counts)).tolist()
    }
    return clamped, list(notes.values())


def _ramped(samples: Array, counts: Array) -> Schedule:
    """Straight lines between the rows, which stand at times that are given in samples."""
    if samples[-1] > _LONGEST_RAMP:
        raise InputError(f"a ramped schedule may last {_LONGEST_RAMP} periods, not {samples[-1]:.3g}")
    every = np.arange(max(0, math.ceil(samples[-1])) + 1)
    return Schedule.along(np.column_stack([np.interp(every, samples, column) for column in counts.T]))


def read_schedule(
    spec: Spec, plant: Plant, setpoint: Any, schedule: Any, *, ramp: bool, period: float, lead: float
) -> tuple[Schedule, list[str]]:
    """The setpoints of a run, and notes. Its first sample is `lead` periods, of `period` seconds, in.

    Until a schedule's first row they are `setpoint`, or else the nearest in range to the operating point.
    """
    low, high = spec.setpoint_low, spec.setpoint_high
    first, notes = (high if schedule is None else np.clip(0, low, high))[None].astype(float), list[str]()
    if setpoint is not None:
        given = _vector("setpoint", setpoint, np.zeros(len(low)), "tracked sensor")
        first, notes = _counts(spec, plant, "setpoint", given[None])
    if schedule is None:
        if ramp:
            raise InputError("ramp joins the rows of a schedule, but none was given")
        return Schedule.along(first), notes
    rows = schedule_rows(schedule, len(low))
    if setpoint is not None and rows[0, 0] == 0:
        raise InputError("setpoint and the schedule's row at 0 s both give the first setpoint: keep one")
    counts, more = _counts(spec, plant, "a setpoint of the schedule", rows[:, 1:])
    samples = np.round(np.minimum(np.append(0.0, rows[:, 0]), 1e13 * period) / period - lead, 6)
    counts = np.vstack([first, counts])
    if ramp:
        return _ramped(samples, counts), notes + more
    due = np.ceil(samples).clip(0).astype(np.int64)
    return Schedule.of(due, np.rint(counts).astype(np.int64)), notes + more


def _held(plant: Plant, held: Any) -> Counts:
    """In counts."""
    actuator, zero = plant.actuator, plant.actuator_zero
    commands = _vector("held", held, zero, "actuator")
    middle = zero if actuator.top is None else (actuator.base + actuator.top) / 2
    if (np.abs(commands - middle) > actuator.reach * ROUNDING + np.abs(middle) * math.ulp(4.0)).any():
        key = "actuator.limit" if actuator.top is None else "actuator.min and actuator.max"
        spans = _spans(middle - actuator.reach, middle + actuator.reach)
        raise InputError(f"held is {commands.tolist()}, beyond {key}: {spans}")
    return np.clip(np.rint((commands - zero) / actuator.step).astype(np.int64), actuator.low, actuator.high)


def read_scenario(
    certified: Certified,
    plant: Plant,
    *,
    start: Any = None,
    setpoint: Any = None,
    load: Any = None,
    held: Any = None,
    parameters: Any = None,
    schedule: Any = None,
    ramp: bool = False,
    lead: float = 0.0,
) -> tuple[Scenario, list[str]]:
    """The scenario that these absolute values ask for, and notes on where it differs from them.

    By default the start, the setpoints and the load are at the upper limits that the claim allows, the
    actuators at their operating counts, and the parameters nominal.
    """
    member = _member(plant, parameters)
    setpoints, notes = read_schedule(
        certified.spec, plant, setpoint, schedule, ramp=ramp, period=plant.period(member), lead=lead
    )
    scenario = Scenario(
        member=member,
        start=_start(certified, plant, start),
        load=_vector("load", load, plant.spec.load, "disturbance"),
        schedule=setpoints,
        held=_held(plant, held),
    )
    return scenario, notes


def _same_codes(ours: Converter, theirs: Converter) -> bool:
    """The same steps and the same range of codes, and with raw codes the same `min`."""

    def facts(converter: Converter) -> list[Any]:
        codes = [converter.low + converter.origin, converter.high + converter.origin]
        return [converter.step, *codes, None if converter.top is None else converter.base]

    return all(map(np.array_equal, facts(ours), facts(theirs)))


def check_other_plant(spec: Spec, other: Spec) -> None:
    """Another spec may change the plant, its noise, timing and disturbance, but not what the C relies on."""
    if (other.p, other.m) != (spec.p, spec.m):
        raise InputError(
            f"the other plant has {other.p} sensors and {other.m} actuators, but the controller has "
            f"{spec.p} and {spec.m}"
        )
    if other.n < spec.n:
        raise InputError(f"the other plant has {other.n} states; it must begin with the build's {spec.n}")
    if other.period != spec.period:
        raise InputError(f"the other plant's period is {other.period} s, but the build's is {spec.period} s")
    for key in ("sensor", "actuator"):
        if not _same_codes(getattr(spec, key), getattr(other, key)):
            raise InputError(
                f"the other plant's [{key}] has other steps or ranges than the build's; keep them, and put "
                "an error of gain into the plant"
            )


def _without_places(equations: Equations | None) -> Equations | None:
    return equations and replace(
        equations, operations=tuple(replace(each, place="") for each in equations.operations)
    )


def same_plant(spec: Spec, other: Spec) -> bool:
    """The other spec describes the very plants that were certified."""
    keys = [
        "noise",
        "disturbance",
        "load",
        "delay",
        "jitter",
        "sample_jitter",
        "clock",
        "discrete",
        "operating_state",
        "operating_input",
    ]
    if spec.equations is None:
        keys += ["A", "B", "C", "D", "E"]
    return (
        all(np.array_equal(getattr(spec, key), getattr(other, key)) for key in keys)
        and spec.parameters == other.parameters
        and _without_places(spec.equations) == _without_places(other.equations)
    )
