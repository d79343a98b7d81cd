"""The harness's own model of the plant, in floats. It shares no code with the proof that it tests.

Inside the harness, states are measured from the operating point, and sensors and actuators in counts.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qsdgen.common import Array
from qsdgen.harness.equations import is_linear
from qsdgen.harness.linear import LinearModel
from qsdgen.kernel.problem import Converter
from qsdgen.spec.evaluate import evaluate, linearise
from qsdgen.spec.types import Spec

CLOCK = "timing.clock"
"""The name under which the clock's error stands among the parameters. No parameter's name has a dot."""


@dataclass(frozen=True, eq=False)
class Plant:
    """A spec's plant, wired to a controller's converters.

    A **member** is one plant of its family: an array of a value for each parameter, and last the
    fraction by which the clock makes every time too long.
    """

    spec: Spec
    centre: Array
    """The absolute state from which the harness measures: the operating point."""
    sensor: Converter
    actuator: Converter

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Of a member's entries."""
        return (*(parameter.name for parameter in self.spec.parameters), CLOCK)

    @cached_property
    def limits(self) -> tuple[Array, Array]:
        """The least and the greatest value of each of a member's entries."""
        ranges = [(parameter.low, parameter.high) for parameter in self.spec.parameters]
        low, high = np.array([*ranges, (-self.spec.clock, self.spec.clock)]).T
        return low, high

    @property
    def nominal(self) -> Array:
        """The member in the middle of every range."""
        low, high = self.limits
        return (low + high) / 2

    @cached_property
    def ranged(self) -> list[int]:
        """The entries in which members differ."""
        low, high = self.limits
        return np.flatnonzero(low < high).tolist()

    @cached_property
    def is_linear(self) -> bool:
        """Whether each member is the same as its linearisation."""
        return self.spec.equations is None or is_linear(self.spec.equations)

    @cached_property
    def sensor_zero(self) -> Array:
        """The absolute value of each sensor's count 0."""
        return self.sensor.zero

    @cached_property
    def actuator_zero(self) -> Array:
        """The absolute value of each actuator's count 0."""
        return self.actuator.zero

    def describe(self, member: Array) -> dict[str, float]:
        """A member's values by name, but for those that every member shares."""
        shown = sorted({*self.ranged, *np.flatnonzero(member != self.nominal).tolist()})
        return {self.names[index]: float(member[index]) for index in shown}

    def period(self, member: Array) -> float:
        """The seconds that a period truly lasts."""
        return self.spec.period * (1 + float(member[-1]))

    def inputs(self, counts: Array) -> Array:
        """The absolute values that the actuators apply at these counts."""
        return self.actuator_zero + counts * self.actuator.step

    def readings(self, member: Array, x: Array, counts: Array) -> Array:
        """The sensors' true, absolute values. Each array has a row for each instant."""
        spec, states, inputs = self.spec, self.centre + x, self.inputs(counts)
        if spec.equations is None:
            return states @ spec.C.T + (inputs - spec.operating_input) @ spec.D.T
        calm = np.zeros((len(spec.load), len(x)))
        return evaluate(spec.equations, states.T, inputs.T, calm, member[:-1])[1].T

    @np.errstate(all="ignore")
    def linearised(self, member: Array, point: Array | None = None) -> LinearModel:
        """A member's tangent at the point [x; u; w], by default zero. Not finite where there is none."""
        spec = self.spec
        point = np.zeros(spec.n + spec.m + len(spec.load)) if point is None else point
        x, u, w = np.split(point, [spec.n, spec.n + spec.m])
        state, inputs = self.centre + x, self.inputs(u)
        kept = np.eye(spec.n) * spec.discrete
        if spec.equations is None:
            A, B, E, C, D = spec.A - kept, spec.B, spec.E, spec.C, spec.D
            moved = inputs - spec.operating_input
            motion = A @ (state - spec.operating_state) + B @ moved + E @ w
            readings = C @ state + D @ moved
        else:
            tangent = linearise(spec.equations, state, inputs, w, member[:-1])
            A, B, E, C, D = tangent.A - kept, tangent.B, tangent.E, tangent.C, tangent.D
            motion, readings = tangent.rates - kept @ state, tangent.readings
        period, step = 1.0 if spec.discrete else self.period(member), self.sensor.step
        A, B, E = A * period, B * self.actuator.step * period, E * period
        C, D = C / step[:, None], D * self.actuator.step / step[:, None]
        drift = motion * period - A @ x - B @ u - E @ w
        offset = (readings - self.sensor_zero) / step - C @ x - D @ u
        return LinearModel(A, B, E, drift, C, D, offset, spec.discrete)


def _is_absolute(spec: Spec) -> bool:
    """Whether a spec says where it operates. If not, its values may well be deviations."""
    raw = spec.sensor.top is not None or spec.actuator.top is not None
    return raw or bool(spec.operating_state.any() or spec.operating_input.any())


def wire(built: Spec, other: Spec | None = None) -> Plant:
    """The plant that a controller was built for, or another in its place.

    Where both specs say where they operate, a code stands for the same absolute value on both, and
    the build's operating point stays the centre. Otherwise the controller is attached at the other
    plant's operating point, as one that was designed in deviations would be.
    """
    if other is not None and _is_absolute(built) and _is_absolute(other):
        centre = np.concatenate([built.operating_state, other.operating_state[built.n :]])
        return Plant(other, centre, built.sensor, built.actuator)
    spec = other or built
    return Plant(spec, spec.operating_state, spec.sensor, spec.actuator)
