"""The sampled plant in floats, for design and estimates. Coordinates are those of `sampled`."""

import math
from dataclasses import dataclass, replace

import numpy as np

from qsdgen.common import Array
from qsdgen.kernel import balls
from qsdgen.kernel.channels import Channel, swing_sizes
from qsdgen.kernel.problem import exact_time
from qsdgen.kernel.sampled import SampledPlant, sample, usual_pieces
from qsdgen.spec.limits import LONGEST_SHORT_DELAY
from qsdgen.spec.types import Spec

_SNAPPED_BITS = 28
_NEGLIGIBLE_SHARE = 1e-3
"""A generator is left out if it adds less than this share to every state, among those of its kind."""
_INSTANTS_PER_RADIAN = 3.5
"""Of the fastest oscillation: enough that no search can hide a resonance between two instants."""


def snap(values: Array) -> Array:
    """Round to 28 bits.

    Searches amplify the last bits of their data. Snapped, the same plant in other units is the same data.
    """
    mantissa, exponent = np.frexp(values)
    return np.ldexp(np.round(mantissa * 2.0**_SNAPPED_BITS), exponent - _SNAPPED_BITS)


@dataclass(frozen=True, eq=False)
class Plant:
    """One period of the plant. The rows of `following`, `points` and `swings` act on the plant vector."""

    spec: Spec
    unit: Array
    lags: int
    """Of the oldest command in the plant vector, not counting `dead`."""
    reading: Array
    following: Array
    points: Array
    """x at a few instants of the period: instants x n x plant vector."""
    swings: Array
    """The differences of successive commands, which bound what jitter does: see `kernel.sampled`."""
    generators: tuple[Channel, ...]
    feedthrough: Array
    """p x m: the counts that a count of the command of `reading_lag` adds to the readings."""
    reading_lag: int
    """At least 1."""
    dead: int = 0
    """The whole periods of a long delay, which add to every lag. All else is the plant without them."""
    load_reading: Array | None = None
    """p x q: the counts that each load, at its limit, adds to the readings. None stands for zero."""
    cases: tuple["Plant", ...] = ()
    """For a family, of which this is the nominal plant: the worst members that were found."""

    @property
    def Phi(self) -> Array:
        """The next state, from the state."""
        return self.following[:, : self.spec.n]

    @property
    def Gamma(self) -> Array:
        """The next state, from the command of each lag: (lags + 1) x n x m."""
        n, m = self.spec.n, self.spec.m
        return self.following[:, n : n + m * (self.lags + 1)].reshape(n, -1, m).transpose(1, 0, 2)

    @property
    def limit(self) -> Array:
        """Half of each actuator's range, in counts: the measure of a large command."""
        return np.maximum((self.spec.actuator.high - self.spec.actuator.low) // 2, 1).astype(float)

    @property
    def sensor_limit(self) -> Array:
        """Half of each sensor's range, in counts."""
        return np.maximum((self.spec.sensor.high - self.spec.sensor.low) // 2, 1).astype(float)

    @property
    def input_offset(self) -> Array:
        """By how many counts a command of 0 exceeds the operating input."""
        actuator = self.spec.actuator
        return _offset((actuator.zero - self.spec.operating_input) / actuator.step)

    @property
    def reading_offset(self) -> Array:
        """The counts that the sensors read at the operating point. A family's are in `load_reading`."""
        spec = self.spec
        if spec.equations is not None:
            return np.zeros(spec.p)
        return _offset((spec.C @ spec.operating_state - spec.sensor.zero) / spec.sensor.step)

    def held_reading(self, lags: int) -> Array:
        """The readings, from the commands of lags 1 to `lags`."""
        return np.kron(np.arange(1, lags + 1) == self.reading_lag, self.feedthrough)

    def reading_drift(self) -> Array:
        """Rows over the plant vector: about how many counts each reading moves in `sample_jitter`."""
        change = self.following - np.eye(*self.following.shape)
        return self.spec.sample_jitter / self.spec.period * self.reading @ change

    def rest_equations(self) -> Array:
        """Rows over [x / unit; u / limit] that give the change of x in a period, then the tracked sensors."""
        change = np.hstack([self.Phi - np.eye(self.spec.n), self.Gamma.sum(axis=0) * self.limit])
        readings = np.hstack([self.reading, self.feedthrough * self.limit])
        return np.vstack([change, readings[list(self.spec.tracked)]])

    def solve_rest(self, right: Array) -> Array:
        """The least [x / unit; u / limit] at which `rest_equations` take each column of `right`."""
        equations = self.rest_equations()
        sizes = np.linalg.norm(equations, axis=1, keepdims=True) + 1e-300
        return np.linalg.lstsq(equations / sizes, right / sizes, rcond=1e-13)[0]

    @property
    def sensor_error(self) -> Array:
        """The most that rounding and noise add to each reading, in counts."""
        return snap(0.5 + self.spec.noise / self.spec.sensor.step)

    def snapped(self) -> "Plant":
        """The plant with `snap` applied to its readings and to the changes of its state."""
        stay = np.eye(*self.following.shape)
        following, points = (snap(rows - stay) + stay for rows in (self.following, self.points))
        reading, feedthrough = snap(self.reading), snap(self.feedthrough)
        return replace(self, reading=reading, feedthrough=feedthrough, following=following, points=points)


def _offset(counts: Array) -> Array:
    """Count 0 is the nearest to the operating point, so it is less than a count away. Dust is dropped."""
    return np.clip(counts, -1, 1).round(6)


def _notable(effects: Array, swing_of: Array) -> Array:
    """The generators that matter to an estimate. Only the proof needs the remainders of high order."""
    totals = effects @ (swing_of[:, None] == swing_of)
    totals = np.maximum(totals, 0.01 * totals.max(axis=0, initial=0.0))
    return np.flatnonzero((effects > _NEGLIGIBLE_SHARE * totals).any(axis=0))


def dead_periods(spec: Spec) -> int:
    """The whole periods that every command takes to arrive, if the delay is long; otherwise 0."""
    period, delay = exact_time(spec.period), exact_time(spec.delay)
    return (delay - exact_time(spec.jitter)) // period if delay > LONGEST_SHORT_DELAY * period else 0


def _instants(spec: Spec, exact: SampledPlant) -> list[balls.Balls]:
    """x at a few instants of the period, from the plant vector. A discrete plant has only its sample."""
    n = spec.n
    if spec.discrete:
        return [balls.matrix(np.eye(n, exact.following.ncols()))]
    turn = np.abs(np.linalg.eigvals(spec.A).imag).max() * spec.period
    # Large plants get fewer, since each instant costs n rows.
    count = max(8 if n <= 8 else 4 if n <= 16 else 2, min(_INSTANTS_PER_RADIAN * turn, 256 / n, 32))
    level, maps = max(0, math.ceil(math.log2(count / len(exact.segments)))), []
    for segment in exact.segments:
        xi = segment.entry
        for _ in range(2**level):
            maps.append(balls.part(xi, slice(n)))
            xi = segment.flow.step[level] * xi
    return maps


def discretise(spec: Spec, unit: Array) -> Plant:
    """The plant with its states measured in `unit`."""
    n, dead = spec.n, dead_periods(spec)
    with balls.working_precision():
        exact = sample(spec, unit, usual_pieces(spec))
        maps = [exact.following, *_instants(spec, exact)]
        stay = np.eye(n, exact.following.ncols())
        changes = np.array([balls.middle(rows - balls.matrix(stay)) for rows in maps])
        reading, feedthrough = balls.middle(exact.reading), balls.middle(exact.feedthrough)
    changes[np.abs(changes) < 1e-30] = 0.0
    moved = changes + stay
    swing_of = swing_sizes(exact.generators, len(exact.swings)) @ np.arange(1, len(exact.swings) + 1)
    first = moved.shape[2] - len(swing_of)
    kept = _notable(np.abs(moved[0, :, first:]), swing_of)
    columns = np.concatenate([np.arange(n), np.arange(n + spec.m * dead, first), first + kept])
    return Plant(
        spec=spec,
        unit=unit,
        lags=exact.lags - dead,
        reading=reading,
        following=moved[0][:, columns],
        points=moved[1:, :, columns],
        swings=exact.swings[:, columns],
        generators=tuple(exact.generators[k] for k in kept),
        feedthrough=feedthrough,
        reading_lag=exact.reading_lag - dead if exact.reading_lag else 1,
        dead=dead,
    )
