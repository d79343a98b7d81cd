"""Where a plant comes to rest under its load and setpoints, measured from the operating point."""

import numpy as np

from qsdgen.certify.claim import Certified
from qsdgen.common import Array, Counts
from qsdgen.fixedpoint.unrounded import steady_gains
from qsdgen.harness.linear import LinearModel
from qsdgen.harness.plant import Plant, wire

_NEWTON_STEPS = 60
_CONVERGED = 1e-6
"""Newton's method stops after a step of less than this share of the bound."""


def _solve(system: Array, wanted: Array, sizes: Array) -> Array | None:
    """The one solution, if there is one. `sizes` are typical of the unknowns."""
    # Pivoting needs rows of like size, which the user's units need not give.
    weights = (np.abs(system) @ sizes)[:, None]
    try:
        with np.errstate(all="ignore"):
            solution = np.linalg.solve(system / weights, wanted / weights)
    except np.linalg.LinAlgError:
        return None
    return solution if np.isfinite(solution).all() else None


def _claimed_map(certified: Certified) -> Array:
    """Takes [load; setpoints in counts; 1] to the rest point that the claim writes down."""
    spec, claim = certified.spec, certified.claim
    assert claim.rest is not None
    worth = np.concatenate([np.ones(len(spec.load)), spec.sensor.step[list(spec.tracked)]])
    offset = np.zeros(spec.n) if claim.rest_offset is None else claim.rest_offset
    return np.column_stack([claim.rest * worth, offset])


class RestPoints:
    """The rest points of a plant's members under one controller.

    Without tracking, the rest point is the operating point. With it, nothing moves, and the tracked
    sensors read their setpoints. Where that leaves the controller a choice, the claim says which it makes,
    or else it is where the loop without roundings rests.
    """

    def __init__(self, certified: Certified, plant: Plant) -> None:
        self._certified, self._plant = certified, plant
        self._tracked = list(certified.spec.tracked)
        bound = certified.claim.bound
        self._sizes = np.pad(bound, (0, plant.spec.n - len(bound)), "maximum")
        self._steady = steady_gains(certified.program)
        self._written: Array | None = None
        """The map of `linear_map` for the certified plant, where the claim writes its rest point down."""
        if self._tracked and certified.claim.rest is not None:
            built = wire(certified.spec)
            solved = self._on_setpoints(built.linearised(built.nominal))
            self._written = _claimed_map(certified) if solved is None else solved[: len(bound)]

    def _on_setpoints(self, model: LinearModel) -> Array | None:
        """Takes [load; setpoints; 1] to the [x; u] at which the tracked sensors read their setpoints."""
        (n, m), q, tracked = model.B.shape, model.E.shape[1], self._tracked
        if len(tracked) != m:
            return None
        system = np.block([[model.A, model.B], [model.C[tracked], model.D[tracked]]])
        wanted = np.block(
            [
                [-model.E, np.zeros((n, m)), -model.drift[:, None]],
                [np.zeros((m, q)), np.eye(m), -model.offset[tracked, None]],
            ]
        )
        return _solve(system, wanted, np.concatenate([self._sizes[:n], np.ones(m)]))

    def _in_closed_loop(self, model: LinearModel) -> Array | None:
        """The same for the loop without roundings. The unknowns are x and the controller's rows."""
        program, (p, n), q = self._certified.program, model.C.shape, model.E.shape[1]
        sensors, references, rows = np.split(self._steady, [p, program.first_memory], axis=1)
        identity = np.eye(len(rows))
        commands = identity[[number - program.first_row for number in program.commands]]
        system = np.block(
            [
                [model.A, model.B @ commands],
                [sensors @ model.C, sensors @ model.D @ commands + rows - identity],
            ]
        )
        wanted = -np.block(
            [
                [model.E, np.zeros((n, len(self._tracked))), model.drift[:, None]],
                [np.zeros((len(rows), q)), references, (sensors @ model.offset)[:, None]],
            ]
        )
        solved = _solve(system, wanted, np.concatenate([self._sizes[:n], np.ones(len(rows))]))
        return None if solved is None else np.vstack([solved[:n], commands @ solved[n:]])

    def _solved(self, model: LinearModel) -> Array | None:
        solved = self._on_setpoints(model)
        return self._in_closed_loop(model) if solved is None else solved

    def linear_map(self, model: LinearModel) -> Array:
        """Takes [load; setpoints in counts; 1] to a linear plant's rest point; zero if it has none."""
        if self._written is not None:
            return self._written
        n, q = model.E.shape
        solved = self._solved(model) if self._tracked else None
        return np.zeros((n, q + len(self._tracked) + 1)) if solved is None else solved[:n]

    def find(self, member: Array, load: Array, references: Counts) -> Array | None:
        """One member's rest point, by Newton's method from the operating point. None if that finds none.

        A rest point that the claim writes down stays the same when another plant is simulated.
        """
        plant, built, n = self._plant, self._certified.spec, self._plant.spec.n
        if not self._tracked:
            return np.zeros(n)
        if self._written is not None:
            known = load if len(load) == len(built.load) else np.zeros_like(built.load)
            return np.pad(self._written @ np.concatenate([known, references, [1]]), (0, n - built.n))
        given = np.concatenate([load, references, [1]])
        point = previous = np.zeros(n + built.m)
        for _ in range(_NEWTON_STEPS):
            solved = self._solved(plant.linearised(member, np.concatenate([point, load])))
            if solved is None:  # the last step left the equations' domain
                point = (point + previous) / 2
                continue
            point, previous = solved @ given, point
            step = np.abs(point - previous) - 1e-12 * np.abs(point)
            if (
                plant.is_linear
                or (step <= _CONVERGED * np.pad(self._sizes, (0, built.m), constant_values=1)).all()
            ):
                return point[:n]
        return None

    def faults(self) -> list[str]:
        """Each state whose claimed rest point is off the plant's by more than a hundredth of its bound."""
        spec, claim = self._certified.spec, self._certified.claim
        if claim.rest is None:
            return []
        largest = np.concatenate([spec.load, spec.setpoint_counts, [1]])
        true = 0.0 if self._written is None else self._written
        error = np.abs(true - _claimed_map(self._certified)) @ largest
        return [
            f"the claimed rest point of {spec.states[i]} is up to {error[i]:.4g} from the plant's"
            for i in np.flatnonzero(~(error <= claim.bound / 100))
        ]
