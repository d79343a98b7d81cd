"""The [sensor], [actuator] and [tracking] tables: which counts there are, and what each is worth."""

from typing import Any

import numpy as np

from qsdgen.common import Array, Counts
from qsdgen.errors import InputError
from qsdgen.kernel.problem import Converter
from qsdgen.spec import schema
from qsdgen.spec.limits import MAX_COUNT, MAX_MAGNITUDE
from qsdgen.spec.values import counted, shown

FORGIVEN = 1e-9
"""A count that is missed by this relative amount is reached: 0.3 / 0.1 is under 3 in floats."""


def each(value: Any, count: int, key: str, noun: str) -> Array:
    """One entry for each channel, from a list or from one number that stands for all."""
    if np.ndim(value) == 0:
        return np.full(count, float(value))
    if len(value) != count:
        advice = f"give one for each {noun}, or one number with no brackets for all"
        if key in schema.SYMMETRIC_KEYS and len(value) == 2:
            advice += f". {schema.two_ends(key)}"
        raise InputError(
            f"{key} has {counted(len(value), 'entry')}, but the spec has {counted(count, noun)}: {advice}"
        )
    return value


def _ends(table: Any, symmetric_key: str, count: int, noun: str) -> tuple[Array, Array] | None:
    """`min` and `max`, or None where the table has its symmetric key in their place."""
    name, _, symmetric = symmetric_key.partition(".")
    keys = schema.chosen_form(table, name, ((symmetric,), ("min", "max")), "the range")
    if not keys:
        raise InputError(f"{symmetric_key} is missing: give it, or {name}.min and {name}.max")
    if keys == [symmetric]:
        return None
    if len(keys) == 1:
        raise InputError(
            f"{name}.{'max' if keys == ['min'] else 'min'} is missing, though {name}.{keys[0]} is given"
        )
    low, high = (each(getattr(table, key), count, f"{name}.{key}", noun) for key in keys)
    for index in np.flatnonzero(~(high - low >= 1 / MAX_MAGNITUDE)):
        raise InputError(
            f"{name}.max is {high[index]:g} for {noun} {index}, but must be above {name}.min, {low[index]:g}"
        )
    return low, high


def _whole_steps(span: Array, step: Array, noun: str, span_key: str) -> Counts:
    counts = np.minimum(np.floor(span / step * (1 + FORGIVEN)), np.ceil(span / step))
    for index, most in enumerate(counts):
        found = f"{noun}.step is {step[index]:g} for {noun} {index}, where {span_key} is {span[index]:g}"
        if most < 1:
            raise InputError(f"{found}: that leaves no count but 0, so make the step smaller")
        if most > MAX_COUNT:
            raise InputError(f"{found}: {most:.3g} counts do not fit 32 bits, so make the step larger")
    return counts.astype(np.int64)


def _raw(noun: str, low: Array, high: Array, bits: Counts | None, step: Array, operating: Array) -> Converter:
    if bits is None:
        last = _whole_steps(high - low, step, noun, "max - min")
    else:
        step, last = (high - low) / 2.0**bits, 2**bits - 1
        if last.max() > MAX_COUNT:
            raise InputError(
                f"{noun}.bits is {bits.max()}, but raw codes must fit an int32_t: give at most 31"
            )
    origin = np.rint((operating - low) / step)
    for index in np.flatnonzero(~((origin >= 0) & (origin <= last))):
        end = "min" if origin[index] < 0 else "max"
        raise InputError(
            f"{noun}.{end} leaves out the operating point: {noun} {index} is at {operating[index]:g} there, "
            f"but its codes run from {low[index]:g} to {low[index] + last[index] * step[index]:g}. "
            "Give that point under [operating], where a value that is left out is 0"
        )
    origin, resolution = origin.astype(np.int64), None if bits is None else tuple(bits.tolist())
    return Converter((high - low) / 2, step, -origin, last - origin, resolution, low, origin, high)


def read_converter(table: schema.ConverterTable, reach_key: str, operating: Array) -> Converter:
    """A bank of converters, given the absolute value of each channel at the operating point."""
    noun, _, leaf = reach_key.partition(".")
    count = len(operating)
    ends = _ends(table, reach_key, count, noun)
    reach = np.zeros(0) if ends else each(getattr(table, leaf), count, reach_key, noun)
    if not schema.chosen_form(table, noun, (("bits",), ("step",)), "the resolution"):
        raise InputError(f"{noun} has no resolution: give {noun}.bits or {noun}.step")
    bits = None if table.bits is None else each(table.bits, count, f"{noun}.bits", noun).astype(np.int64)
    step = np.zeros(0) if table.step is None else each(table.step, count, f"{noun}.step", noun)
    if ends:
        return _raw(noun, *ends, bits, step, operating)
    if bits is None:
        high = _whole_steps(reach, step, noun, reach_key)
        return Converter(reach, step, -high, high, None, operating)
    half = 2 ** (bits - 1)
    return Converter(reach, reach / half, -half, half - 1, tuple(bits.tolist()), operating)


def _tracked(table: schema.TrackingTable, p: int, m: int) -> list[int]:
    tracked = [int(index) for index in np.ravel(table.sensors)]
    if max(tracked) >= p:
        raise InputError(
            f"tracking.sensors holds {max(tracked):g}, but the spec has {counted(p, 'sensor')}, "
            "numbered from 0"
        )
    if len(set(tracked)) < len(tracked):
        raise InputError(f"tracking.sensors is {shown(tracked)}, but may name each sensor only once")
    if len(tracked) > m:
        raise InputError(
            f"tracking.sensors names {len(tracked)} sensors, but {counted(m, 'actuator')} can hold "
            f"at most {m} independently: track fewer"
        )
    return tracked


def _count_below(steps: Array) -> Counts:
    """The greatest count that is not above so many steps."""
    forgiven = np.where(steps >= 1, steps * (1 + FORGIVEN), steps + FORGIVEN * np.maximum(1, -steps))
    return np.floor(forgiven).clip(-(2.0**62), 2.0**62).astype(np.int64)


def _check_range(sensor: Converter, index: int, reach: float, low: int, high: int) -> None:
    found, step = f"tracking.range is {reach:g} for sensor {index}", sensor.step[index]
    if reach > sensor.reach[index] * (1 + FORGIVEN) or low < sensor.low[index] or high > sensor.high[index]:
        most = min(-sensor.low[index], sensor.high[index]) * step
        advice = "" if sensor.top is None else " to each side of the operating point"
        raise InputError(f"{found}, which reads no more than {most:g}{advice}: make it smaller")
    if low > high or low == high == 0:
        raise InputError(f"{found}, less than one count of it ({step:g}): make it larger")


def _check_limits(sensor: Converter, index: int, least: float, most: float, low: int, high: int) -> None:
    step, zero = sensor.step[index], sensor.zero[index]
    if low < sensor.low[index] or high > sensor.high[index]:
        key, value = ("min", least) if low < sensor.low[index] else ("max", most)
        raise InputError(
            f"tracking.{key} is {value:g} for sensor {index}, which reads from "
            f"{zero + sensor.low[index] * step:g} to {zero + sensor.high[index] * step:g}: "
            "keep the setpoints, which are absolute values, within that"
        )
    if low > high or low == high == 0:
        raise InputError(
            f"tracking.min and tracking.max are {least:g} and {most:g} for sensor {index}, which leaves no "
            f"count of it ({step:g}) to move to: set them further apart"
        )


def read_tracking(
    table: schema.TrackingTable | None, sensor: Converter, readings: Array, m: int
) -> tuple[dict[str, Any], list[str]]:
    """The fields of `Spec` about setpoints, and notices. `readings` are those at the operating point."""
    if table is None:
        none = np.zeros(0, dtype=np.int64)
        return {"tracked": (), "setpoint_range": np.zeros(0), "setpoint_low": none, "setpoint_high": none}, []
    tracked = _tracked(table, len(readings), m)
    zero, step, centre = sensor.zero[tracked], sensor.step[tracked], readings[tracked]
    limits = _ends(table, "tracking.range", len(tracked), "tracked sensor")
    if limits is None:
        reach = each(table.range, len(tracked), "tracking.range", "tracked sensor")
        least, most = (centre - zero) - reach, (centre - zero) + reach
    else:
        reach = np.maximum(centre - limits[0], limits[1] - centre)
        least, most = limits[0] - zero, limits[1] - zero
    low, high = -_count_below(-least / step), _count_below(most / step)

    shrunk = []
    for k, index in enumerate(tracked):
        if limits is None:
            _check_range(sensor, index, reach[k], low[k], high[k])
        else:
            _check_limits(sensor, index, limits[0][k], limits[1][k], low[k], high[k])
        lost = max(low[k] * step[k] - least[k], most[k] - high[k] * step[k])
        if lost > FORGIVEN * max(reach[k], step[k]):
            first, last = zero[k] + low[k] * step[k], zero[k] + high[k] * step[k]
            shrunk.append(
                f"sensor {index} takes {first:.7g} to {last:.7g}, "
                f"not {zero[k] + least[k]:.7g} to {zero[k] + most[k]:.7g}"
            )
    notice = (
        f"the setpoint range shrank to whole counts: {'; '.join(shrunk)}. A setpoint beyond it is clamped"
    )
    fields: dict[str, Any] = {
        "setpoint_range": reach,
        "setpoint_limits": limits,
        "setpoint_low": low,
        "setpoint_high": high,
    }
    fields["changes_any"] = table.changes == "any"
    if table.rate is not None:
        fields["setpoint_rate"] = each(table.rate, len(tracked), "tracking.rate", "tracked sensor")
    return {"tracked": tuple(tracked), **fields}, [notice] if shrunk else []
