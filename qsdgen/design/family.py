"""The members of a family: the plant linearised for some parameter values, clock, load and setpoints.

With tracking, a member is linearised at its own rest point (xr, ur), and otherwise at the operating point
(x0, u0). Either way its tangent is written about the operating point, where the start box is:

    dx/dt = A (x - x0) + B (u - u0) + E d + drift,       y = count 0 + C (x - x0) + D (u - u0) + offset.

A load or a setpoint that moves the tangent has one value in each member, and such a load is part of
the drift. The drift and the offset are one more constant load, which is exactly 1. Without integral
action, what that load leaves counts toward the bound. With it, it only makes a transient.
"""

from copy import copy
from dataclasses import dataclass, replace
from typing import Literal, cast

import numpy as np

from qsdgen.common import Array, Counts
from qsdgen.errors import InfeasibleError, InputError
from qsdgen.kernel.problem import Converter
from qsdgen.model.plant import Plant, discretise, snap
from qsdgen.spec.evaluate import Linearisation, linearise_plant, rest_point
from qsdgen.spec.types import Spec

_SAME = 1e-9
"""Linearisations that agree to this, relatively, are the same."""
_OFF_CENTRE = 0.5
"""Linearisations are compared off the middle of the ranges, where a factor of 0 may hide a term."""

Place = tuple[float, ...]
"""A member, by where it lies on each axis: -1 at the low end, 0 in the middle and 1 at the high end."""


class RestError(InfeasibleError):
    """A member has no rest point, or no finite tangent there."""


@dataclass(frozen=True)
class Caution:
    """What a design for a family heeds. The pipeline raises it after a proof has failed."""

    reserve: float = 0.04
    """The share of each converter's counts that is left to the proof, for the ranges and the nonlinearity."""
    suspects: tuple[Place, ...] = ()
    """Members that are among the cases from the outset."""


@dataclass(frozen=True)
class Axis:
    """One way in which members differ. Setpoints are in counts."""

    kind: Literal["parameter", "clock", "load", "setpoint"]
    index: int
    name: str
    low: float
    high: float

    @property
    def is_tolerance(self) -> bool:
        """Whether it is a property of the plant, and not of what is asked of it."""
        return self.kind in ("parameter", "clock")

    def value(self, position: float) -> float:
        """The value at a position from -1 to 1, exact at both ends."""
        return self.low * ((1 - position) / 2) + self.high * ((1 + position) / 2)


@dataclass(frozen=True, eq=False)
class Conditions:
    """What a place stands for, in the spec's units."""

    parameters: Array
    clock: float
    load: Array
    setpoints: Array
    """Absolute."""


def _all_axes(spec: Spec) -> list[Axis]:
    axes = [Axis("parameter", k, each.name, each.low, each.high) for k, each in enumerate(spec.parameters)]
    axes.append(Axis("clock", 0, "timing.clock", -spec.clock, spec.clock))
    axes += [Axis("load", k, f"disturbance.constant[{k}]", -size, size) for k, size in enumerate(spec.load)]
    axes += [
        Axis("setpoint", k, f"the setpoint of {spec.sensor_labels[j][0]}", float(low), float(high))
        for k, (j, low, high) in enumerate(
            zip(spec.tracked, spec.setpoint_low, spec.setpoint_high, strict=True)
        )
    ]
    return [axis for axis in axes if axis.low < axis.high]


def _matrices(tangent: Linearisation) -> list[Array]:
    return [tangent.A, tangent.B, tangent.E, tangent.C, tangent.D]


def _same(one: Linearisation, other: Linearisation) -> bool:
    return all(
        np.allclose(a, b, rtol=_SAME, atol=0) for a, b in zip(_matrices(one), _matrices(other), strict=True)
    )


def _shrunk(converter: Converter, share: float) -> Converter:
    """With a share of its counts. The limits are then not whole, which no estimate minds."""
    return replace(
        converter, low=cast(Counts, share * converter.low), high=cast(Counts, share * converter.high)
    )


class Family:
    """The members around a nominal plant, whose spec has every goal."""

    def __init__(self, plant: Plant, caution: Caution) -> None:
        self.plant, self.caution = replace(plant, cases=()), caution
        self._sampled: dict[Place, Plant] = {}
        self.axes = _all_axes(plant.spec)
        # A load or a setpoint is a column of every member. It needs an axis only if it moves the tangent.
        self.axes = [axis for k, axis in enumerate(self.axes) if axis.is_tolerance or self._bends(k)]

    def with_goals_of(self, plant: Plant) -> "Family":
        """The family around the same plant with other goals. The two share the members that they sample."""
        other = copy(self)
        other.plant = replace(plant, cases=())
        return other

    @property
    def centre(self) -> Place:
        """The place of the nominal plant."""
        return (0.0,) * len(self.axes)

    def _bends(self, axis: int) -> bool:
        """Whether the linearisation changes along an axis."""
        others = [_OFF_CENTRE * each.is_tolerance for each in self.axes]
        low, middle, high = (
            self._tangent((*others[:axis], position, *others[axis + 1 :]))[0] for position in (-1.0, 0.0, 1.0)
        )
        return not (_same(low, middle) and _same(middle, high))

    def is_nonlinear(self) -> bool:
        """Whether the linearisation changes within the start box, or with the inputs or the loads."""
        spec, at = (
            self.plant.spec,
            self.conditions(tuple(_OFF_CENTRE * each.is_tolerance for each in self.axes)),
        )
        assert spec.start is not None
        here = (spec.operating_state, spec.operating_input, at.load)
        sizes = (spec.start, spec.actuator.reach, spec.load + spec.disturbance)
        # Uneven steps, so that the differences of two states move too.
        x, u, w = (
            point + _OFF_CENTRE * size / np.arange(1, len(size) + 1)
            for point, size in zip(here, sizes, strict=True)
        )
        return not _same(
            linearise_plant(spec, *here, at.parameters), linearise_plant(spec, x, u, w, at.parameters)
        )

    def conditions(self, place: Place) -> Conditions:
        """The values at a place. What has no axis is at its middle."""
        spec, tracked = self.plant.spec, list(self.plant.spec.tracked)
        values = {
            "parameter": np.array([each.nominal for each in spec.parameters]),
            "clock": np.zeros(1),
            "load": np.zeros(len(spec.load)),
            "setpoint": (spec.setpoint_low + spec.setpoint_high) / 2,
        }
        for axis, position in zip(self.axes, place, strict=True):
            values[axis.kind][axis.index] = axis.value(position)
        setpoints = spec.sensor.zero[tracked] + values["setpoint"] * spec.sensor.step[tracked]
        return Conditions(values["parameter"], float(values["clock"][0]), values["load"], setpoints)

    def describe(self, place: Place) -> str:
        """A member in words, such as "mass = 0.52, R = 0.95"."""
        setpoints = self.conditions(place).setpoints
        parts = [
            f"{axis.name} = {setpoints[axis.index] if axis.kind == 'setpoint' else axis.value(position):.6g}"
            for axis, position in zip(self.axes, place, strict=True)
        ]
        return ", ".join(parts) or "its nominal values"

    def _tangent(self, place: Place) -> tuple[Linearisation, Array, Array]:
        """A member's linearisation, its drift (a change in one period, if discrete), and its offset."""
        spec, at = self.plant.spec, self.conditions(place)
        x0, u0 = spec.operating_state, spec.operating_input
        try:
            x, u = rest_point(spec, at.parameters, at.load, at.setpoints) if spec.tracked else (x0, u0)
            tangent = linearise_plant(spec, x, u, at.load, at.parameters)
        except InputError as error:
            raise RestError(f"{error}. Narrow the ranges, or move [operating].") from None
        drift = tangent.rates + tangent.A @ (x0 - x) + tangent.B @ (u0 - u)
        offset = tangent.readings + tangent.C @ (x0 - x) + tangent.D @ (u0 - u) - spec.sensor.zero
        if not all(np.isfinite(part).all() for part in (*_matrices(tangent), drift, offset)):
            raise RestError(
                f"with {self.describe(place)}, plant.equations or their derivatives are not finite at the "
                f"{'rest' if spec.tracked else 'operating'} point. Narrow the ranges, or move [operating]."
            )
        return tangent, drift - x0 if spec.discrete else drift, offset

    def member(self, place: Place) -> Plant:
        """The member at a place, as an exact linear plant in the nominal one's units."""
        if place not in self._sampled:
            self._sampled[place] = self._discretised(place)
        member, goals = self._sampled[place], self.plant.spec
        return replace(
            member, spec=replace(member.spec, start=goals.start, scale=goals.scale, decay=goals.decay)
        )

    def _discretised(self, place: Place) -> Plant:
        spec, (tangent, drift, offset) = self.plant.spec, self._tangent(place)
        # A clock that stretches every time is, from sample to sample, a plant that is faster by as much.
        stretch, kept = 1 + self.conditions(place).clock, 1 - self.caution.reserve
        load, low, high = spec.load.copy(), spec.setpoint_low.astype(float), spec.setpoint_high.astype(float)
        for axis, position in zip(self.axes, place, strict=True):
            if axis.kind == "load":
                load[axis.index] = 0.0
            elif axis.kind == "setpoint":
                low[axis.index] = high[axis.index] = axis.value(position)
        linear = replace(
            spec,
            setpoint_low=low,
            setpoint_high=high,
            A=stretch * tangent.A,
            B=stretch * tangent.B,
            E=stretch * np.column_stack([tangent.E, drift]),
            C=tangent.C,
            D=tangent.D,
            load=np.append(load, 1.0),
            disturbance=np.append(spec.disturbance, 0.0),
            sensor=_shrunk(spec.sensor, kept),
            actuator=_shrunk(spec.actuator, kept),
        )
        load_reading = np.zeros((spec.p, len(linear.load)))
        if spec.equations is not None:
            load_reading[:, -1] = snap(offset / spec.sensor.step)
        sampled = discretise(linear, self.plant.unit).snapped()
        return replace(sampled, spec=replace(linear, period=stretch * spec.period), load_reading=load_reading)
