"""What a claim is about: the plant, the converters and the timing, resolved to plain numbers.

Every array is in the user's own units, with one entry for each channel. Numbers mean the very doubles
that they are, and times mean their decimals.
"""

from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np

from qsdgen.kernel.arrays import Array, Counts
from qsdgen.kernel.equations import Equations, Parameter


def exact_time(seconds: float) -> Fraction:
    """A time as the decimal that was written, so that 0.006 is exactly three periods of 0.002."""
    return Fraction(repr(float(seconds)))


def _unset() -> Array:
    """The default of an array whose size depends on other fields. `__post_init__` makes it zeros."""
    return np.zeros(0)


def _fill(instance: object, name: str, default: Array) -> None:
    if getattr(instance, name).size == 0:
        object.__setattr__(instance, name, default)


@dataclass(frozen=True, eq=False)
class Converter:
    """A bank of sensors or actuators.

    The C takes and gives **codes**, and code k stands for the absolute value base + k * step. All else
    works in **counts**, which are codes less `origin`, so that count 0 is the one nearest the operating
    point. Without `min` and `max` in the spec, the two are the same.
    """

    reach: Array
    """`sensor.range` or `actuator.limit`; with raw codes, half of max - min. No proof reads it."""
    step: Array
    low: Counts
    """The least count, 0 or below."""
    high: Counts
    """The greatest count, 0 or above."""
    bits: tuple[int, ...] | None
    """None where the spec gave the step. No proof reads it."""
    base: Array = field(default_factory=_unset)
    """The absolute value of code 0: the spec's `min`, or else the operating value."""
    origin: Counts = field(default_factory=_unset)
    """The code of count 0."""
    top: Array | None = None
    """The spec's `max`; None without raw codes. No proof reads it."""

    def __post_init__(self) -> None:
        _fill(self, "base", np.zeros(len(self.step)))
        _fill(self, "origin", np.zeros(len(self.step), dtype=np.int64))

    @property
    def exact_zero(self) -> list[Fraction]:
        """The absolute value of count 0."""
        parts = zip(self.base.tolist(), self.origin.tolist(), self.step.tolist(), strict=True)
        return [Fraction(base) + origin * Fraction(step) for base, origin, step in parts]

    @property
    def zero(self) -> Array:
        """The same, in floats."""
        return np.array([float(value) for value in self.exact_zero])


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    """The plant is `equations` where there are any, and the matrices are then no part of the claim.

    Otherwise, with x and u absolute, and x0 and u0 the operating point, it is

        dx/dt = A (x - x0) + B (u - u0) + E (w + d)    and    y = C x + D (u - u0).

    For a `discrete` plant, the first right side is the next x - x0. A reading sees the input that is in
    effect just before its sample.
    """

    name: str
    period: float
    A: Array
    """With `equations`, the five matrices are their nominal linearisation at the operating point."""
    B: Array
    C: Array
    D: Array = field(default_factory=_unset)
    E: Array
    """n x q, with q = 0 where there is no disturbance."""
    discrete: bool = False
    equations: Equations | None = None
    parameters: tuple[Parameter, ...] = ()
    operating_state: Array = field(default_factory=_unset)
    operating_input: Array = field(default_factory=_unset)
    states: tuple[str, ...]
    """Labels, for messages."""
    sensor: Converter
    noise: Array
    actuator: Converter
    delay: float
    jitter: float
    sample_jitter: float = 0.0
    """The sensors are read, together, this much before or after kT at most."""
    clock: float = 0.0
    """Every time is longer or shorter than it says, by one constant fraction of at most this."""
    disturbance: Array
    """`disturbance.bound`, the limit on w."""
    load: Array
    """`disturbance.constant`, the limit on d."""
    tracked: tuple[int, ...]
    setpoint_low: Counts
    """The least setpoint of each tracked sensor, in counts. The range need not hold 0."""
    setpoint_high: Counts
    changes_any: bool = False
    """The setpoints may change at any step, and not only before the first."""
    setpoint_rate: Array | None = None
    """`tracking.rate`: for each tracked sensor, the fastest that a moving setpoint changes, per second."""
    saturation_allowed: bool = False
    """The program's rows may clamp. Its sensors never may."""
    start: Array | None
    """The least start box that a claim may have. Only a spec on its way to the design stage has None."""
    scale: Array | None
    """The unit in which the proof measures each state. Likewise."""

    def __post_init__(self) -> None:
        _fill(self, "D", np.zeros((self.p, self.m)))
        _fill(self, "operating_state", np.zeros(self.n))
        _fill(self, "operating_input", np.zeros(self.m))

    @property
    def n(self) -> int:
        """The number of states."""
        return len(self.A)

    @property
    def m(self) -> int:
        """The number of actuators."""
        return self.B.shape[1]

    @property
    def p(self) -> int:
        """The number of sensors."""
        return len(self.C)

    @property
    def setpoint_counts(self) -> Counts:
        """The largest magnitude of each setpoint, in counts."""
        return np.maximum(-self.setpoint_low, self.setpoint_high)

    @property
    def is_family(self) -> bool:
        """Whether there is more to the plant than one set of matrices."""
        return self.equations is not None or self.clock > 0
