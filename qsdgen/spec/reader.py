"""From a file or a mapping to a `Spec`: the checks between keys, and the defaults."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from qsdgen.common import Array
from qsdgen.errors import InputError
from qsdgen.kernel.problem import Converter, exact_time
from qsdgen.spec import schema, text
from qsdgen.spec.limits import MAX_COUNT, MAX_DELAY_PERIODS, MAX_DISTURBANCES
from qsdgen.spec.plant import columns, read_plant
from qsdgen.spec.types import Method, Rounding, Spec
from qsdgen.spec.values import counted, shown
from qsdgen.spec.writer import spec_to_dict

SpecSource = str | os.PathLike[str] | Mapping[str, Any] | Spec


def load_spec(source: SpecSource, *, method: str | None = None, rounding: str | None = None) -> Spec:
    """Read and check a spec: a TOML file, a mapping with the same keys, or a `Spec`.

    `method` and `rounding` replace `design.method` and `actuator.rounding`. A `plant.file` is relative to
    the TOML file, or for a mapping to the working folder. Raises InputError, naming the key.
    """
    overrides = _choice("method", Method, method), _choice("rounding", Rounding, rounding)
    if isinstance(source, Spec):
        if method in (None, source.method) and rounding in (None, source.rounding):
            return source
        source = spec_to_dict(source)
    if isinstance(source, Mapping):
        return _assemble(source, Path(), *overrides)
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"a spec is a TOML file's path, a mapping or a Spec, not {shown(source)}; "
            'a system goes in a mapping, under "plant"'
        )
    path = Path(source)
    content = text.read_text(path)
    data = text.parse(content, path)
    if not data:
        raise InputError(f"{path} is empty; `qsdgen init` writes a spec to start from")
    try:
        return _assemble(data, path.parent, *overrides)
    except InputError as error:
        raise InputError(text.locate(str(error), content, path)) from None


def _choice(name: str, choices: Any, value: str | None) -> Any:
    try:
        return None if value is None else schema.one_of(choices, value)
    except ValueError as error:
        raise InputError(f"{name} {error}") from None


def _each(value: Any, count: int, key: str, noun: str) -> Array:
    """One entry for each channel, from a list or from one number that stands for all."""
    if np.ndim(value) == 0:
        return np.full(count, float(value))
    if len(value) != count:
        raise InputError(
            f"{key} has {counted(len(value), 'entry')}, but the spec has {counted(count, noun)}: "
            f"give one for each {noun}, or one number with no brackets for all"
        )
    return value


def _converter(table: schema.ConverterTable, reach: Any, reach_key: str, count: int) -> Converter:
    noun = reach_key.partition(".")[0]
    reach = _each(reach, count, reach_key, noun)
    if table.bits is None and table.step is None:
        raise InputError(f"{noun} has no resolution: give {noun}.bits or {noun}.step")
    if table.bits is not None and table.step is not None:
        raise InputError(f"{noun}.bits and {noun}.step both give the resolution: keep one")
    if table.bits is not None:
        bits = _each(table.bits, count, f"{noun}.bits", noun).astype(np.int64)
        half = 2 ** (bits - 1)
        return Converter(reach, reach / half, -half, half - 1, tuple(bits.tolist()))
    step = _each(table.step, count, f"{noun}.step", noun)
    counts = np.minimum(np.floor(reach / step * (1 + 1e-9)), np.ceil(reach / step))
    for index, most in enumerate(counts):
        found = f"{noun}.step is {step[index]:g} for {noun} {index}, where {reach_key} is {reach[index]:g}"
        if most < 1:
            raise InputError(f"{found}: that leaves no count but 0, so make the step smaller")
        if most > MAX_COUNT:
            raise InputError(f"{found}: {most:.3g} counts do not fit 32 bits, so make the step larger")
    high = counts.astype(np.int64)
    return Converter(reach, step, -high, high, None)


def _check_timing(spec: Spec) -> None:
    period, delay, jitter = map(exact_time, (spec.period, spec.delay, spec.jitter))
    if jitter > delay:
        raise InputError(
            f"timing.jitter is {spec.jitter:g} s, more than timing.delay ({spec.delay:g} s), so a command "
            "could act before its sample: give the middle of the latency as the delay"
        )
    if 2 * jitter > period:
        raise InputError(
            f"timing.jitter is {spec.jitter:g} s, more than half the period ({spec.period:g} s), "
            "so commands could overtake each other: lengthen the period"
        )
    if delay + jitter > MAX_DELAY_PERIODS * period:
        raise InputError(
            f"timing.delay plus timing.jitter is {float((delay + jitter) / period):.6g} periods, "
            f"but the most is {MAX_DELAY_PERIODS}: lengthen the period (times are in seconds)"
        )


def _disturbance(table: schema.DisturbanceTable | None, n: int) -> dict[str, Any]:
    if table is None:
        return {"E": np.zeros((n, 0)), "disturbance": np.zeros(0), "load": np.zeros(0)}
    E = columns(table.E, n, "disturbance.E")
    q = E.shape[1]
    if q > MAX_DISTURBANCES:
        raise InputError(f"disturbance.E has {q} columns, but qsdgen takes at most {MAX_DISTURBANCES}")
    if table.bound is None and table.constant is None:
        raise InputError("disturbance has no size: give disturbance.bound, disturbance.constant or both")
    bound, constant = (
        _each(0.0 if value is None else value, q, f"disturbance.{key}", "disturbance input")
        for key, value in (("bound", table.bound), ("constant", table.constant))
    )
    return {"E": E, "disturbance": bound, "load": constant}


def _tracking(table: schema.TrackingTable | None, sensor: Converter, m: int) -> dict[str, Any]:
    p, none = len(sensor.step), np.zeros(0, dtype=np.int64)
    if table is None:
        return {"tracked": (), "setpoint_range": np.zeros(0), "setpoint_low": none, "setpoint_high": none}
    tracked = tuple(int(index) for index in np.ravel(table.sensors))
    if max(tracked) >= p:
        raise InputError(
            f"tracking.sensors holds {max(tracked):g}, but the spec has {counted(p, 'sensor')}, "
            "numbered from 0"
        )
    if len(set(tracked)) < len(tracked):
        raise InputError(f"tracking.sensors is {shown(list(tracked))}, but may name each sensor only once")
    if len(tracked) > m:
        raise InputError(
            f"tracking.sensors names {len(tracked)} sensors, but {counted(m, 'actuator')} can hold "
            f"at most {m} independently: track fewer"
        )
    reach = _each(table.range, len(tracked), "tracking.range", "tracked sensor")
    most = np.minimum(np.floor(reach / sensor.step[list(tracked)] * (1 + 1e-9)), 2.0**62).astype(np.int64)
    return {"tracked": tracked, "setpoint_range": reach, "setpoint_low": -most, "setpoint_high": most}


def _check_setpoints(spec: Spec) -> None:
    for position, index in enumerate(spec.tracked):
        reach, step = spec.setpoint_range[position], spec.sensor.step[index]
        found, top = f"tracking.range is {reach:g} for sensor {index}", spec.sensor.high[index]
        with np.errstate(invalid="ignore"):
            if reach > spec.sensor.reach[index] * (1 + 1e-9) or spec.setpoint_counts[position] > top:
                raise InputError(f"{found}, which reads no more than {top * step:g}: make it smaller")
            if spec.setpoint_counts[position] < 1:
                raise InputError(f"{found}, less than one count of it ({step:g}): make it larger")


def _gain(K: Array | None, method: Method, n: int, m: int) -> Array | None:
    if K is None:
        if method == "given":
            raise InputError('design.K is missing, but the method "given" needs your gain, as u = +K x')
        return None
    if K.ndim < 2 and m > 1:
        raise InputError(f"design.K is flat, but the plant has {m} inputs: give a list of {m} rows")
    K = np.atleast_2d(K)
    if len(K) != m:
        raise InputError(f"design.K has {counted(len(K), 'row')}, but the plant has {counted(m, 'input')}")
    if K.shape[1] < n:
        raise InputError(f"design.K has {counted(K.shape[1], 'column')}, but the plant has {n} states")
    return K


def _assemble(
    data: Mapping[str, Any], folder: Path, method: Method | None, rounding: Rounding | None
) -> Spec:
    data = {key: value for key, value in data.items() if value is not None}
    if hasattr(data.get("plant"), "dt"):
        data["plant"] = {"system": data["plant"]}
    document = schema.validate(data)
    plant = read_plant(document.plant, folder)
    (n, m), p = plant["B"].shape, len(plant["C"])
    goal, design = document.goal, document.design
    method = method or design.method or ("optimal" if design.K is None else "given")
    sensor = _converter(document.sensor, document.sensor.range, "sensor.range", p)
    spec = Spec(
        name=document.name,
        period=document.period,
        **plant,
        sensor=sensor,
        noise=_each(document.sensor.noise, p, "sensor.noise", "sensor"),
        actuator=_converter(document.actuator, document.actuator.limit, "actuator.limit", m),
        rounding=rounding or document.actuator.rounding,
        delay=document.timing.delay,
        jitter=document.timing.jitter,
        **_disturbance(document.disturbance, n),
        **_tracking(document.tracking, sensor, m),
        start=None if goal.start is None else _each(goal.start, n, "goal.start", "state"),
        decay=goal.decay,
        peak_sensitivity=goal.peak_sensitivity,
        scale=None if goal.scale is None else _each(goal.scale, n, "goal.scale", "state"),
        method=method,
        solver=design.solver,
        K=_gain(design.K, method, n, m),
        k_max=design.k_max,
        epsilon=design.epsilon,
    )
    _check_timing(spec)
    _check_setpoints(spec)
    return spec
