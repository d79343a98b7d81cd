"""The sampled plant in floats, for design and estimates. Coordinates are those of `sampled`."""

import math
from dataclasses import dataclass, replace

import numpy as np

from qsdgen.common import Array
from qsdgen.kernel import balls
from qsdgen.kernel.channels import Channel, swing_sizes
from qsdgen.kernel.sampled import sample, usual_pieces
from qsdgen.spec.types import Spec


def snap(values: Array) -> Array:
    """Round to 28 bits.

    Searches amplify the last bits of their data. Snapped, the same plant in other units is the same data.
    """
    mantissa, exponent = np.frexp(values)
    return np.ldexp(np.round(mantissa * 2.0**28), exponent - 28)


@dataclass(frozen=True, eq=False)
class Plant:
    """One period of the plant. The rows of `following`, `points` and `swings` act on the plant vector."""

    spec: Spec
    unit: Array
    lags: int
    reading: Array
    following: Array
    points: Array
    """x at a few instants of the period: instants x n x plant vector."""
    swings: Array
    generators: tuple[Channel, ...]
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
        """The counts that each actuator has either way."""
        return np.minimum(-self.spec.actuator.low, self.spec.actuator.high).astype(float)

    @property
    def sensor_limit(self) -> Array:
        """The counts that each sensor has either way."""
        return np.minimum(-self.spec.sensor.low, self.spec.sensor.high).astype(float)

    @property
    def sensor_error(self) -> Array:
        """The most that rounding and noise add to each reading, in counts."""
        return snap(0.5 + self.spec.noise / self.spec.sensor.step)

    def snapped(self) -> "Plant":
        """The plant with `snap` applied to its readings and to the changes of its state."""
        stay = np.eye(*self.following.shape)
        following, points = (snap(rows - stay) + stay for rows in (self.following, self.points))
        return replace(self, reading=snap(self.reading), following=following, points=points)


def _notable(effects: Array, swing_of: Array) -> Array:
    """The generators that matter to an estimate. Only the proof needs the remainders of high order."""
    totals = effects @ (swing_of[:, None] == swing_of)
    totals = np.maximum(totals, 0.01 * totals.max(axis=0, initial=0.0))
    return np.flatnonzero((effects > 1e-3 * totals).any(axis=0))


def discretise(spec: Spec, unit: Array) -> Plant:
    """The plant with its states measured in `unit`."""
    n = spec.n
    with balls.working_precision():
        exact = sample(spec, unit, usual_pieces(spec))
        # Enough instants that no search can hide a resonance between them.
        turn = np.abs(np.linalg.eigvals(spec.A).imag).max() * spec.period
        instants = max(8 if n <= 8 else 4 if n <= 16 else 2, min(3.5 * turn, 256 / n, 32)) / len(
            exact.segments
        )
        level = max(0, math.ceil(math.log2(instants)))
        maps = [exact.following]
        for segment in exact.segments:
            xi = segment.entry
            for _ in range(2**level):
                maps.append(balls.part(xi, slice(n)))
                xi = segment.flow.step[level] * xi
        stay = np.eye(n, exact.following.ncols())
        changes = np.array([balls.middle(rows - balls.matrix(stay)) for rows in maps])
        reading = balls.middle(exact.reading)
    changes[np.abs(changes) < 1e-30] = 0.0
    moved = changes + stay
    swing_of = swing_sizes(exact.generators, len(exact.swings)) @ np.arange(1, len(exact.swings) + 1)
    first = moved.shape[2] - len(swing_of)
    kept = _notable(np.abs(moved[0, :, first:]), swing_of)
    columns = np.concatenate([np.arange(first), first + kept])
    moved, swings = moved[:, :, columns], exact.swings[:, columns]
    return Plant(
        spec, unit, exact.lags, reading, moved[0], moved[1:], swings, tuple(exact.generators[k] for k in kept)
    )
