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
from qsdgen.kernel.equations import Equations
from qsdgen.kernel.problem import Converter
from qsdgen.spec.types import Spec

ROUNDING = 1 + 1e-12
"""A value that exceeds its limit by less than this factor is taken to be at the limit."""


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


def _references(spec: Spec, plant: Plant, setpoint: Any) -> tuple[Counts, list[str]]:
    """The setpoints in counts, and a note on each that lay past the last whole count of its range."""
    low, high = spec.setpoint_low, spec.setpoint_high
    if setpoint is None:
        return high, []
    zero, step = (values[list(spec.tracked)] for values in (plant.sensor_zero, plant.sensor.step))
    setpoints = _vector("setpoint", setpoint, zero, "tracked sensor")
    counts = (setpoints - zero) / step
    # The spec's range ends less than a count past the last whole one. A raw count 0 may be half a count off.
    slack = np.abs(zero) * math.ulp(4.0) + (0 if spec.sensor.top is None else step / 2)
    asked_for = np.abs(setpoints - zero) <= spec.setpoint_range * ROUNDING + slack
    if not (asked_for & (counts > low - 1) & (counts < high + 1)).all():
        spans = _spans(zero + low * step, zero + high * step)
        raise InputError(
            f"setpoint is {setpoints.tolist()}, but the controller takes only {spans}; "
            "widen tracking.range, or tracking.min and tracking.max, and build again"
        )
    references = np.clip(np.rint(counts).astype(np.int64), low, high)
    return references, [
        f"setpoint {setpoints[i]:.9g} was clamped to {zero[i] + references[i] * step[i]:.9g}, "
        "the last whole count in its range"
        for i in np.flatnonzero(references != np.rint(counts))
    ]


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
) -> tuple[Scenario, list[str]]:
    """The scenario that these absolute values ask for, and notes on where it differs from them.

    By default the start, the setpoints and the load are at the upper limits that the claim allows, the
    actuators at their operating counts, and the parameters nominal.
    """
    references, notes = _references(certified.spec, plant, setpoint)
    scenario = Scenario(
        member=_member(plant, parameters),
        start=_start(certified, plant, start),
        load=_vector("load", load, plant.spec.load, "disturbance"),
        references=references,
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
