"""The proofs for an exact linear plant: impulse sums, and beside them perhaps an ellipsoid."""

from dataclasses import dataclass

import numpy as np

from qsdgen.errors import ClaimError
from qsdgen.kernel import balls
from qsdgen.kernel.aims import Aims
from qsdgen.kernel.arrays import Array
from qsdgen.kernel.arrivals import MOST_SWUNG, look_back, overlap
from qsdgen.kernel.balls import Balls, inflate
from qsdgen.kernel.between import Grid
from qsdgen.kernel.blocks import Blocks
from qsdgen.kernel.channels import channel_sizes
from qsdgen.kernel.claim import Claim
from qsdgen.kernel.ellipsoid import Ellipsoid, EllipsoidProof
from qsdgen.kernel.flow import Levels
from qsdgen.kernel.problem import Problem
from qsdgen.kernel.setpoints import Courses, wait_for
from qsdgen.kernel.sums import Bounds, Sums
from qsdgen.kernel.system import System
from qsdgen.kernel.uneven import Mistiming


@dataclass(frozen=True)
class Hindsight:
    """How far the two arguments of `arrivals` go."""

    depth: int
    lags: int


@dataclass(frozen=True, eq=False)
class Witness:
    """The choices that make a proof go through. A wrong one can only make it fail."""

    levels: Levels
    block: int
    blocks: int
    ellipsoid: Ellipsoid | None
    pieces: int | None = None
    """How many pieces the period is cut into. None stands for `usual_pieces`."""
    grading: Levels | None = None
    """For a disturbance on a fast state; see `sampled.sample`."""
    hindsight: Hindsight | None = None


class Proof:
    """Both proofs for one system. That it exists shows that no clamp ever acts.

    Each bounds the grid's rows, taken of the plant vector's deviation from the rest point. While the aims
    move, that is the rest point of this step's aims.
    """

    def __init__(
        self,
        system: System,
        levels: Levels,
        block: int,
        blocks: int | None,
        ellipsoid: Ellipsoid | None,
        hindsight: Hindsight | None = None,
    ) -> None:
        self.system, self.grid, moves = system, Grid(system.plant, levels), system.movement
        self.rows = self.grid.rows * (system.vector - system.at_rest)
        if ellipsoid and (moves.resting or system.sample_jitter):
            raise ClaimError("the certificate's ellipsoid covers no moving setpoint and no uneven sampling")
        self.ellipsoid = EllipsoidProof(system, self.rows, ellipsoid) if ellipsoid else None
        self._mistiming = (
            Mistiming(system.plant, self.grid, system.sample_jitter) if system.sample_jitter else None
        )
        # The peak is about the operating point, so with tracking it needs the grid's points once more.
        none, points = balls.zeros(0, system.y.size), balls.part(self.grid.rows, self.grid.points.ravel())
        self.hindsight, leaves = hindsight, none
        if hindsight:
            if not (len(system.plant.swings) and system.plant.m <= MOST_SWUNG):
                raise ClaimError(
                    "the certificate follows arrivals, but there is no jitter or too many actuators"
                )
            swung = self.grid.swung_rows() * (system.vector - system.at_rest)
            leaves, self._spent = look_back(system, swung, hindsight.depth)
            self._saved, self._swung = overlap(system, leaves, hindsight.lags), swung.nrows()
        parts = {
            "grid": self.rows,
            "errors": self._tracking_errors() if moves.following else none,
            "leaves": leaves,
            "coordinates": self.ellipsoid.coordinates if self.ellipsoid else none,
            "points": points * system.vector if system.tracked else none,
            "guards": system.guards,
        }
        self._parts = Blocks(**{name: part.nrows() for name, part in parts.items()})
        aims = Aims(
            system,
            balls.stack([[part] for part in parts.values()]),
            self._parts.span("points", "guards"),
            block,
        )
        self.sums = Sums(system, aims.rows, self.swings, block, blocks)

        def bounds(courses: Courses) -> Bounds:
            found = self.sums.bounds(aims.added(courses), wait_for(courses))
            guards = found.values[0, self._parts.span("guards")]
            if not np.all(guards < 1):
                name, peak = system.guard_names[guards.argmax()], guards.max()
                raise ClaimError(f"from the start box, {name} may reach {peak:.3g} times its limit")
            return found

        # Both have the same bounds for all time, and differ later.
        self.resting = bounds(moves.resting)
        self.following = bounds(moves.following) if moves.following else None

    def _tracking_errors(self) -> Balls:
        """Each tracked sensor's true value less its aim, in counts: at the sample, and at the grid's points.

        The value at the rest point is the aim. A segment's points go with its mean input.
        """
        system, plant = self.system, self.system.plant
        n, m, tracked, deviation = plant.n, plant.m, list(system.tracked), system.vector - system.at_rest
        C, D = balls.part(plant.reading, tracked), balls.part(plant.feedthrough, tracked)
        seen = n + m * (plant.reading_lag or 0)
        errors = [C * balls.part(deviation, slice(n)) + D * balls.part(deviation, slice(seen, seen + m))]
        for instants, entry in zip(self.grid.instants, self.grid.entries, strict=True):
            by_input = D * balls.part(self.rows, slice(entry.start + n, entry.start + n + m))
            errors += [C * balls.part(self.rows, x) + by_input for x in instants]
        return balls.stack([[each] for each in errors])

    def swings(self, now: Array, before: Array) -> Array:
        """Bounds on the swings of a step, from bounds on the grid's rows at that step and the one before."""
        of_readings = [self._mistiming.sizes(np.maximum(now, before))] if self._mistiming else []
        return np.concatenate([now[self.grid.swings], *of_readings])

    def values(self, step: int) -> Array:
        """Bounds on the grid's rows from this step on: for each, the better of the two."""
        values = self.resting.from_step(step)[self._parts.span("grid")]
        if self.ellipsoid is None:
            return values
        coordinates = self.resting.values[:, self._parts.span("coordinates")]
        return np.minimum(values, self.ellipsoid.from_step(step, coordinates, self.sums.block))

    def bound(self, step: int) -> Array:
        """A bound on |x - rest point| / scale at every instant from this step on."""
        if step < self.resting.wait:  # the aims may not have arrived
            return np.full(self.grid.n, np.inf)
        values = self.values(step)
        return np.minimum(self.grid.bound(values), self.with_hindsight(step, values))

    def with_hindsight(self, step: int, values: Array) -> Array:
        """The bound that `arrivals` gives, from any `values` for the grid's rows. It may be infinite."""
        if self.hindsight is None or (earlier := step - self.hindsight.depth) < self.resting.wait:
            return np.full(self.grid.n, np.inf)
        then = self.resting.from_step(earlier)
        sizes = channel_sizes(self.system.channels, self.swings(then, self.resting.from_step(earlier - 1)))
        leaves = inflate(then[self._parts.span("leaves")] - self._saved) + self._spent @ sizes
        return self.grid.swung_bound(values, inflate(leaves.reshape(-1, self._swung).max(axis=0)))

    def following_error(self, step: int) -> Array:
        """A bound on |true value - setpoint| of each tracked sensor, in counts, from this step on.

        Beside its rows, a value sees the stray of x and half a swing where a command is pending. With uneven
        sampling, a setpoint is in force a little before its period or after it, as far as a reading can be.
        """
        assert self.following is not None
        plant, tracked, values = self.system.plant, list(self.system.tracked), self.following.from_step(step)
        if step < self.following.wait:
            return np.full(len(tracked), np.inf)
        swings = self.swings(values, self.following.from_step(step - 1))
        of_commands, of_readings = np.split(swings, [len(plant.swings)])
        stray = np.vstack([np.zeros(plant.n), *self.grid.strays(values)]).max(axis=0)
        beside = balls.magnitude(plant.reading) @ inflate(stray) + (of_readings if len(of_readings) else 0.0)
        beside += (
            balls.magnitude(plant.feedthrough) @ of_commands.reshape(-1, plant.m).max(axis=0, initial=0.0) / 2
        )
        at_points = values[self._parts.span("errors")].reshape(-1, len(tracked)).max(axis=0)
        return inflate(
            at_points + beside[tracked] + [course.gap for course in self.system.movement.following]
        )

    def peak(self) -> Array:
        """A bound on |x - operating point| / scale at every instant.

        A constant shift of x does not change how far it strays from a chord, so only the points differ.
        """
        values = self.values(0)
        at_points = values.copy()
        if self.system.tracked:
            at_points[self.grid.points.ravel()] = self.resting.values[0, self._parts.span("points")]
        return self.grid.bound(values, at_points)


def misplacement(problem: Problem, system: System, claim: Claim) -> Array:
    """How far the rest point as the claim writes it can be from the proof's, in the spec's units."""
    assert problem.scale is not None
    if claim.rest is None:
        return np.zeros(problem.n)
    offset = np.zeros(problem.n) if claim.rest_offset is None else claim.rest_offset
    if claim.rest.shape != (problem.n, system.y.length("loads", "setpoints")) or offset.shape != (problem.n,):
        raise ClaimError("the claim's rest point does not have the plant's dimensions")
    has_one = system.y.length("one")
    written = balls.matrix(np.column_stack([claim.rest, offset]) if has_one else claim.rest) * system.given
    proved = balls.diagonal(problem.scale) * balls.part(system.at_rest, slice(problem.n))
    # Both are rows over the constants, each of which is within 1.
    return balls.inflate(balls.magnitude(proved - written).sum(axis=1) + (0 if has_one else np.abs(offset)))
