"""The points of a sweep: the spec of each, and what certifying it gave."""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass, fields
from typing import Any, Literal, NamedTuple

import numpy as np

from qsdgen.errors import InfeasibleError, InputError
from qsdgen.kernel.problem import Converter, exact_time
from qsdgen.spec import schema, values
from qsdgen.spec.limits import MAX_BITS, MIN_BITS
from qsdgen.spec.reader import load_spec
from qsdgen.spec.types import Rounding, Spec
from qsdgen.spec.writer import spec_to_dict

ROUNDINGS: tuple[Rounding, ...] = ("toward-zero", "nearest", "shaped", "best")
GOALS = ("start", "decay", "peak_sensitivity", "scale")
_MOST_POINTS = 100_000


class Setting(NamedTuple):
    """One choice of hardware. Bits of None stand for the spec's own steps, or its unequal bits."""

    actuator_bits: int | None
    sensor_bits: int | None
    period: float
    rounding: Rounding


@dataclass(frozen=True)
class Point:
    """A setting and its certified result. The figures are None unless `status` is "certified"."""

    actuator_bits: int | None
    sensor_bits: int | None
    period: float
    rounding: Rounding
    status: Literal["certified", "infeasible", "failed", "pending"] = "pending"
    """A failed point is one that qsdgen could not decide; a pending one was not reached."""
    ripple: float | None = None
    settle_time: float | None = None
    bound: tuple[float, ...] | None = None
    """Of each state, in the spec's units."""
    limited_by: str | None = None
    """The largest cause in the error budget: "actuators", "sensors", "noise", "disturbance" and so on."""
    share: float | None = None
    """That cause's share of the ripple."""
    reason: str | None = None
    """Why there is no certified result."""
    chosen_rounding: Rounding | None = None
    """Where `rounding` is "best", the one that it chose."""

    @property
    def setting(self) -> Setting:
        """The first four fields."""
        return Setting(self.actuator_bits, self.sensor_bits, self.period, self.rounding)

    @classmethod
    def of(cls, setting: Setting, result: dict[str, Any]) -> "Point":
        """From what `certify` returned."""
        known = {field.name: result[field.name] for field in fields(cls) if field.name in result}
        if "bound" in known:
            known["bound"] = tuple(known["bound"])
        return cls(*setting, **known)


def effective_bits(converter: Converter) -> list[float]:
    """For each channel, the bits that would give its step over its range."""
    return (1 + np.log2(converter.reach / converter.step)).tolist()


def resolution(spec: Spec, setting: Setting) -> tuple[float, float]:
    """The bits of the actuators and of the sensors; for the spec's own, the mean over the channels."""
    actuator, sensor = (float(np.mean(effective_bits(each))) for each in (spec.actuator, spec.sensor))
    return setting.actuator_bits or actuator, setting.sensor_bits or sensor


def own_setting(spec: Spec) -> Setting:
    """The hardware that the spec has."""
    actuator, sensor = (
        converter.bits[0] if converter.bits and len(set(converter.bits)) == 1 else None
        for converter in (spec.actuator, spec.sensor)
    )
    return Setting(actuator, sensor, spec.period, spec.rounding)


def _bits(value: Any) -> int:
    if (bits := values.whole(value)) not in range(MIN_BITS, MAX_BITS + 1):
        raise ValueError(f"is {bits}, but must be from {MIN_BITS} to {MAX_BITS}")
    return bits


def _period(value: Any) -> float:
    if (period := values.seconds(value, rate=True)) <= 0:
        raise ValueError(f"is {period:g}, but must be above 0")
    return period


def _axis(name: str, given: Any, own: Any) -> list[Any]:
    """An axis's values, checked, in order and each once."""
    if given is None:
        return [own]
    read: Any = {"periods": _period, "roundings": lambda word: schema.one_of(Rounding, word)}.get(name, _bits)
    try:
        found = set(
            map(read, given if isinstance(given, Iterable) and not isinstance(given, str) else [given])
        )
    except ValueError as error:
        raise InputError(f"one of the {name.replace('_', ' ')} {error}") from None
    if not found:
        raise InputError(f"{name} is empty: leave it out to keep the spec's")
    return sorted(found, key=ROUNDINGS.index if name == "roundings" else None)


def _tied_to_period(spec: Spec) -> str | None:
    """What in the spec is written for its own period, and would be another system at any other."""
    if spec.discrete:
        return "plant"
    return "controller" if spec.controller and spec.controller.discrete else None


def grid(spec: Spec, axes: dict[str, Any]) -> list[Setting]:
    """Every combination of the axes, given in the order of `Setting`. One that is None keeps the spec's."""
    lists = [
        _axis(name, given, own) for (name, given), own in zip(axes.items(), own_setting(spec), strict=True)
    ]
    if (tied := _tied_to_period(spec)) and lists[Setting._fields.index("period")] != [spec.period]:
        raise InputError(
            f"the {tied} is discrete, and holds only at period = {spec.period:g} s: "
            f"leave the periods out, or give the {tied} in continuous time"
        )
    if (count := math.prod(map(len, lists))) > _MOST_POINTS:
        raise InputError(f"the sweep has {count} points, but the most is {_MOST_POINTS}: shorten an axis")
    return list(itertools.starmap(Setting, itertools.product(*lists)))


def bits_around(converter: Converter, offsets: Iterable[int]) -> list[int]:
    """Resolutions near a converter's."""
    middle = round(float(np.mean(effective_bits(converter))))
    return [middle + offset for offset in offsets if MIN_BITS <= middle + offset <= MAX_BITS]


def neighbours(spec: Spec) -> list[Setting]:
    """The spec's own hardware, then one change at a time."""
    own, offsets = own_setting(spec), (-4, -2, 2, 4)
    others = [each for each in ROUNDINGS if each not in (spec.rounding, "best")]
    roundings = [] if spec.method == "paper" else others
    half_periods = () if _tied_to_period(spec) else (1, 4)
    return [
        own,
        *(own._replace(actuator_bits=bits) for bits in bits_around(spec.actuator, offsets)),
        *(own._replace(sensor_bits=bits) for bits in bits_around(spec.sensor, offsets)),
        *(own._replace(period=float(exact_time(spec.period) * halves / 2)) for halves in half_periods),
        *(own._replace(rounding=rounding) for rounding in roundings),
    ]


def spec_at(spec: Spec, setting: Setting) -> dict[str, Any]:
    """The spec as a user would edit it for this hardware. Ranges, noise and times in seconds stay."""
    data = spec_to_dict(spec)
    for table, bits, count in (
        ("actuator", setting.actuator_bits, spec.m),
        ("sensor", setting.sensor_bits, spec.p),
    ):
        if bits is not None:
            data[table].pop("step", None)
            data[table]["bits"] = [bits] * count
    data["period"], data["actuator"]["rounding"] = setting.period, setting.rounding
    return data


def point_spec(spec: Spec, settled: Spec, setting: Setting) -> dict[str, Any]:
    """What a point certifies. On the spec's own hardware that is the spec as written, so both build alike."""
    return spec_at(spec if setting == own_setting(spec) else settled, setting)


def certify(data: dict[str, Any]) -> dict[str, Any]:
    """Certify one spec. This is what runs on a worker: plain data goes in and comes out."""
    from qsdgen.certify.causes import causes
    from qsdgen.pipeline import certify_spec

    try:
        spec = load_spec(data)
        record = certify_spec(spec)
    except (InfeasibleError, InputError) as error:
        return {"status": "infeasible", "reason": str(error), "bad_input": isinstance(error, InputError)}
    except Exception as error:  # One point's fault must not cost the others.
        return {"status": "failed", "reason": f"{type(error).__name__}: {error}"}
    certified = record.certified
    cause, share = next(iter(causes(record, grouped=True).items()))
    return {
        "status": "certified",
        "ripple": certified.ripple,
        "settle_time": certified.claim.settle_time,
        "bound": certified.claim.bound.tolist(),
        "limited_by": cause,
        "share": share,
        "chosen_rounding": certified.spec.rounding if spec.rounding == "best" else None,
        "goal": spec_to_dict(certified.spec)["goal"],
    }
