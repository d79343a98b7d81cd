"""The **anchor**: the point of the plant and the program from which the proof measures deviations.

Without tracking it is the operating point, with the program at count 0. With tracking it is a rest point of
the plant, which moves with the parameters, the load and the setpoints, and is proved to exist. The program's
part of it may be any linear function of s = [untracked readings; commands; setpoints] there, in counts. One
is guessed at which the program rests too, if it has integral action. Whatever keeps plant or program from
resting at the anchor is a constant **drive** of the loop, so no guess can make the proof wrong.
"""

from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from scipy.sparse.linalg import splu

from qsdgen.errors import ClaimError
from qsdgen.kernel import balls
from qsdgen.kernel.arrays import Array
from qsdgen.kernel.balls import Balls, inflate
from qsdgen.kernel.family.basis import Basis
from qsdgen.kernel.family.cells import Box, Role, variables
from qsdgen.kernel.family.expansion import Expansion, SingularityError
from qsdgen.kernel.family.polynomial import Polynomial, column, constant, enclose, stack, transposed
from qsdgen.kernel.family.taps import Arithmetic
from qsdgen.kernel.problem import Converter, Problem

_NEWTON_STEPS = 24


class NoRestPointError(ClaimError):
    """A rest point is not shown to exist all over a cell."""

    def __init__(self) -> None:
        super().__init__("some plant in range is not shown to have a rest point at every setpoint and load")


@dataclass(frozen=True, eq=False)
class Anchor:
    """Columns over the cell."""

    state: Polynomial
    """In the spec's units."""
    expansion: Expansion
    plant_drive: Polynomial
    """dx/dt there or, for a discrete plant, the change of x in a period. In the spec's units."""
    stored: Polynomial
    """The stored signals, in counts. Those of the commands are the plant's input there."""
    program_drive: Polynomial
    """What a step from the anchor would make of them, less `stored`."""
    guarded: Polynomial
    """What that step would make of the guarded signals."""


def unknowns(box: Box, basis: Basis, role: Role) -> Polynomial:
    """A column of the constants that have this role. A variable is its middle plus t times its half width."""
    rows, places = [constant(basis, np.zeros((0, 1)))], variables(box)
    for place, each in enumerate(box):
        if each.role != role:
            continue
        t = np.zeros((basis.size, 1, 1))
        term = basis.linear_term(places.index(place)) if place in places else None
        if term is not None:
            t[term] = 1.0
        # A variable that has no term in the basis is a plain ball.
        share = Polynomial(basis, t, np.full((1, 1), float(term is None)))
        rows.append(column(basis, [each.middle]) + column(basis, [each.high - each.middle]) * share)
    return stack([[row] for row in rows])


def solve_roughly(matrix: Polynomial, right: Polynomial) -> Polynomial:
    """A guess at matrix^-1 right, which solves the equation but for the terms that products drop."""
    basis, (rows, columns) = right.basis, right.shape
    try:
        flat = splu(matrix.lifted().tocsc()).solve(right.coefficients.transpose(1, 0, 2).reshape(-1, columns))
    except RuntimeError as error:
        raise np.linalg.LinAlgError from error
    return Polynomial(
        basis, flat.reshape(rows, basis.size, columns).transpose(1, 0, 2), np.zeros(right.shape)
    )


def in_counts(converter: Converter, values: Polynomial) -> Polynomial:
    """A column of absolute values, in a converter's counts."""
    return (values - column(values.basis, converter.exact_zero)) * per_step(converter, values.basis)


def per_step(converter: Converter, basis: Basis) -> Polynomial:
    """A column of 1 / step."""
    return column(basis, [1 / Fraction(step) for step in converter.step.tolist()])


def _program_at_rest(
    problem: Problem, arithmetic: Arithmetic, ranges: Array
) -> tuple[Balls, Balls, Balls, Array]:
    """The program's operands, its stored signals and its drive, as rows over s; and some `conditions`.

    With fewer tracked sensors than actuators the plant has many rest points. The program rests at only one,
    and the conditions, rows over s that are zero at the anchor, pick it. Any multiple of them may therefore
    be taken off the drive. They are floats, so that point is only very near the one of the unrounded loop.
    """
    m, t, tracked = problem.m, len(problem.tracked), list(problem.tracked)
    untracked = [j for j in range(problem.p) if j not in tracked]
    readings, commands, setpoints = np.split(np.eye(problem.p + m), [len(untracked), len(untracked) + m])
    sensors = np.zeros((problem.p, problem.p + m))
    sensors[untracked], sensors[tracked] = readings, setpoints

    def operands(stored: Array) -> Balls:
        roundings = np.zeros((len(arithmetic.rounded), stored.shape[1]))
        return balls.matrix(np.vstack([sensors, setpoints, arithmetic.tapped @ stored, roundings]))

    def drive(stored: Array) -> Balls:
        return arithmetic.stored * operands(stored) - balls.matrix(stored)

    stored = np.vstack([commands, np.zeros((len(ranges) - m, problem.p + m))])
    if not t:
        return operands(stored), balls.matrix(stored), drive(stored), np.zeros((0, problem.p + m))
    # A guess, by least squares with each signal over its range. The second round takes up the first one's
    # rounding, which `drive` shows because it works in balls.
    on_taps = balls.middle(arithmetic.stored)[:, arithmetic.operands.span("taps")] @ arithmetic.tapped
    on_others = (on_taps - np.eye(len(ranges)))[:, m:] * ranges[m:] / ranges[:, None]
    for _ in range(2):
        left = balls.middle(drive(stored)) / ranges[:, None]
        stored[m:] -= np.linalg.lstsq(on_others, left, rcond=0)[0] * ranges[m:, None]
    # With integral action, the drive that is left has rank m - t, and its leading singular vectors are the
    # conditions. A further singular value that is not negligible means that there is no such action.
    sensor_ranges = problem.sensor.high - problem.sensor.low
    sizes = np.concatenate([sensor_ranges[untracked], ranges[:m], sensor_ranges[tracked]])
    _, strengths, directions = np.linalg.svd(balls.middle(drive(stored)) / ranges[:, None] * sizes)
    if t < m and not strengths[m - t] < 1e-7 * strengths[m - t - 1]:
        raise ClaimError(
            "with fewer tracked sensors than actuators and no integral action, the loop defines no rest point"
        )
    conditions = directions[: m - t] / sizes
    multiples = balls.middle(drive(stored)) * sizes @ directions[: m - t].T
    rest = drive(stored) - balls.matrix(multiples) * balls.matrix(conditions)
    return operands(stored), balls.matrix(stored), rest, conditions


class _Equilibrium:
    """The equations G(v) = 0 of a rest point v = [x; u]: no motion, setpoints met, and the conditions."""

    def __init__(self, problem: Problem, box: Box, basis: Basis, conditions: Array) -> None:
        self.problem, self.basis, self.conditions = problem, basis, constant(basis, conditions)
        self.loads, self.setpoints = unknowns(box, basis, "load"), unknowns(box, basis, "setpoint")
        parameters = unknowns(box, basis, "parameter")
        self.parameters = [parameters.part([k]) for k in range(parameters.shape[0])]
        self.untracked = [j for j in range(problem.p) if j not in problem.tracked]

    def expand(self, v: Polynomial) -> Expansion:
        return Expansion(self.problem, stack([[v], [self.loads]]), self.parameters)

    def s(self, v: Polynomial, expansion: Expansion) -> Polynomial:
        problem, n = self.problem, self.problem.n
        readings = in_counts(problem.sensor, expansion.values.part(slice(n, None))).part(self.untracked)
        return stack([[readings], [in_counts(problem.actuator, v.part(slice(n, None)))], [self.setpoints]])

    def motion(self, v: Polynomial, expansion: Expansion) -> Polynomial:
        f = expansion.values.part(slice(self.problem.n))
        return f - v.part(slice(self.problem.n)) if self.problem.discrete else f

    def linearise(self, v: Polynomial) -> tuple[Polynomial, Polynomial, Polynomial, Expansion]:
        """G(v), J and H, such that G(v + d) = G(v) + J d + H e for the expansion's sources e."""
        problem, basis, expansion = self.problem, self.basis, self.expand(v)
        n, m, tracked = problem.n, problem.m, list(problem.tracked)
        # G is linear in [f; h] and in v. Here are the rows over both: h and u are in counts.
        both = np.eye(n + problem.p + n + m)
        f, h, x, u = (constant(basis, rows) for rows in np.split(both, np.cumsum([n, problem.p, n])))
        h, u = h * per_step(problem.sensor, basis), u * per_step(problem.actuator, basis)
        fixed = constant(basis, np.zeros((len(tracked), len(both))))
        picked = self.conditions @ stack([[h.part(self.untracked)], [u], [fixed]])
        rows = stack([[f - x if problem.discrete else f], [h.part(tracked)], [picked]])
        H, direct = (
            rows.part(slice(None), slice(n + problem.p)),
            rows.part(slice(None), slice(n + problem.p, None)),
        )
        misses = (
            in_counts(problem.sensor, expansion.values.part(slice(n, None))).part(tracked) - self.setpoints
        )
        G = stack([[self.motion(v, expansion)], [misses], [self.conditions @ self.s(v, expansion)]])
        return (
            G,
            H @ expansion.slopes.part(slice(None), slice(n + m)) + direct,
            H @ expansion.effects,
            expansion,
        )

    def guess(self, v: Polynomial, units: Array) -> Polynomial:
        """Newton's method from v, stepping back from singularities. Nothing rests on its result."""
        G, J, *_ = self.linearise(v)
        for _ in range(_NEWTON_STEPS):
            step = solve_roughly(J, G)
            # Steps far below what the radius of G leaves open gain nothing.
            floor = 0.02 * np.abs(np.linalg.inv(J.coefficients[0])) @ G.radius[:, 0] + 1e-11 * units
            if not np.any(step.magnitude[:, 0] > floor):
                return (v - step).centre()
            for share in (1.0, 0.5, 0.25, 0.1, 0.01):
                with suppress(SingularityError):
                    moved = (v - step * column(self.basis, [share])).centre()
                    G, J, *_ = self.linearise(moved)
                    v = moved
                    break
            else:
                break
        return v

    def enclose(self, v: Polynomial) -> Polynomial:
        """v, widened so that at every point of the cell it holds a solution. This is Krawczyk's test.

        For any Y, the map from d to d - Y G(v + d) = -Y G(v) + (I - Y J) d - Y H e is continuous. If

            |Y G(v)| + |I - Y J| r + |Y H| (the sources' sizes where |d| <= r) < r,

        it takes the box |d| <= r into itself, and so has a fixed point there (Brouwer). The same inequality
        puts the spectral radius of I - Y J below 1. So Y is invertible, and G(v + d) = 0 at that point.
        It need not be the only solution.
        """
        G, J, H, expansion = self.linearise(v)
        identity = constant(self.basis, np.eye(v.shape[0]))
        Y = transposed(solve_roughly(transposed(J), identity))
        offset, contraction, by_remainder = (
            (Y @ G).magnitude[:, 0],
            (identity - Y @ J).magnitude,
            (Y @ H).magnitude,
        )
        r, no_load = offset, np.zeros(self.loads.shape[0])
        with suppress(SingularityError):
            for _ in range(60):
                sizes = expansion.source_ranges(np.append(r, no_load)).max(axis=1)
                image = inflate(offset + contraction @ r + by_remainder @ sizes)
                if np.all(image < r):
                    return v.widened(image[:, None])
                r = 1.05 * image
        raise NoRestPointError


def find_anchor(problem: Problem, box: Box, basis: Basis, arithmetic: Arithmetic, ranges: Array) -> Anchor:
    """`ranges` are the stored signals' magnitudes. Call within `working_precision`."""
    assert problem.scale is not None
    operands, stored, drive, conditions = _program_at_rest(problem, arithmetic, ranges)
    equilibrium = _Equilibrium(problem, box, basis, conditions)
    v = constant(basis, np.concatenate([problem.operating_state, problem.operating_input])[:, None])
    if problem.tracked:
        units = np.concatenate([problem.scale, problem.actuator.step * ranges[: problem.m]])
        try:
            v = equilibrium.enclose(equilibrium.guess(v, units))
        except np.linalg.LinAlgError:
            raise NoRestPointError from None
    expansion = equilibrium.expand(v)
    s = equilibrium.s(v, expansion)
    at_rest = constant(basis, np.zeros((problem.n, 1)))
    return Anchor(
        state=v.part(slice(problem.n)),
        expansion=expansion,
        plant_drive=at_rest if problem.tracked else equilibrium.motion(v, expansion),
        stored=enclose(basis, stored) @ s,
        program_drive=enclose(basis, drive) @ s,
        guarded=enclose(basis, arithmetic.guarded * operands) @ s,
    )
