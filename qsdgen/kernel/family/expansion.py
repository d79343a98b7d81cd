"""The plant's equations about a point, as a linear part and a bounded remainder.

The point p = [x; u; w] is a polynomial in the cell's variables. For a deviation d from it, every quantity
in the equations is written as

    value + slope d + remainder,    with |remainder| <= R whenever |d| <= D, entry by entry.

Its **change** is then at most |slope| D + R. Values and slopes are polynomials, found once. R is worked out
for any D, operation by operation, from the magnitudes of these over the cell. It is of second order in D.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from flint import arb

from qsdgen.errors import ClaimError
from qsdgen.kernel import balls
from qsdgen.kernel.arrays import Array
from qsdgen.kernel.equations import Equations, Operation
from qsdgen.kernel.family import functions
from qsdgen.kernel.family.cells import divisors
from qsdgen.kernel.family.functions import SINGULARITIES, Singular
from qsdgen.kernel.family.polynomial import Polynomial, constant, enclose, stack
from qsdgen.kernel.problem import Problem

Rule = Callable[[list[Any], list[Any]], Any]
"""Gives a quantity's R, from the changes and the R of the quantities before it."""


class SingularityError(ClaimError):
    """The equations are not shown to be smooth in some region."""

    def __init__(self, kind: str, place: str, region: str) -> None:
        what = SINGULARITIES.get(kind, "a number too large for floats")
        super().__init__(f"{place or 'plant.equations'} may hold {what} {region}")


@dataclass(frozen=True, eq=False)
class _Quantity:
    value: Polynomial
    slope: Polynomial | None = None
    """None if the quantity does not depend on the deviation."""
    number: int = 0
    """Its place in the list of rules. All quantities without a slope share place 0, whose R is 0."""


def _bound(polynomial: Polynomial) -> Any:
    return arb(polynomial.magnitude.item())


class Expansion:
    """[f; h] = values + slopes d + a remainder, which `remainder` bounds. All is in the spec's units."""

    values: Polynomial
    slopes: Polynomial

    def __init__(self, problem: Problem, point: Polynomial, parameters: Sequence[Polynomial]) -> None:
        """`parameters` are as the box holds them. Raises SingularityError."""
        self._basis, self._width = point.basis, point.shape[0]
        self._rules: list[tuple[Rule, str]] = []
        self._slope_sizes = [np.zeros(self._width)]
        self.is_linear = True
        if problem.equations is None:
            self._from_matrices(problem, point)
        else:
            self._from_equations(problem, problem.equations, point, parameters)
        self._slope_table = np.array(self._slope_sizes)

    def _from_matrices(self, problem: Problem, point: Polynomial) -> None:
        basis, q, x0 = self._basis, problem.E.shape[1], problem.operating_state[:, None]
        slopes = np.block(
            [[problem.A, problem.B, problem.E], [problem.C, problem.D, np.zeros((problem.p, q))]]
        )
        operating = np.concatenate([problem.operating_state, problem.operating_input, np.zeros(q)])
        there = constant(basis, np.vstack([np.eye(problem.n) * problem.discrete, problem.C])) @ constant(
            basis, x0
        )
        self.slopes = constant(basis, slopes)
        self.values = there + self.slopes @ (point - constant(basis, operating[:, None]))

    def _from_equations(
        self, problem: Problem, equations: Equations, point: Polynomial, parameters: Sequence[Polynomial]
    ) -> None:
        first = {"state": 0, "input": problem.n, "disturbance": problem.n + problem.m}
        inverted = divisors(problem)

        def apply(operation: Operation, operands: list[_Quantity]) -> _Quantity:
            self._place = operation.place
            if operation.kind in first:
                index = first[operation.kind] + operation.index
                unit = constant(self._basis, np.eye(1, self._width, index))
                return self._record(point.part([index]), [unit], lambda *_: arb(0))
            if operation.kind == "parameter":
                return _Quantity(parameters[operation.index])
            if operation.kind == "div":
                divisor = equations.operations[operation.operands[1]]
                if divisor.kind == "parameter" and divisor.index in inverted:
                    return self._product(*operands)
            try:
                return self._operate(equations, operation, operands)
            except Singular as fault:
                raise SingularityError(
                    fault.args[0], operation.place, "at rest, for some plant in range"
                ) from None

        results = equations.evaluate(equations.rates + equations.measured, apply)
        flat = constant(self._basis, np.zeros((1, self._width)))
        self.values = stack([[result.value] for result in results])
        self.slopes = stack([[result.slope or flat] for result in results])
        self._results = [result.number for result in results]

    def _operate(self, equations: Equations, operation: Operation, operands: list[_Quantity]) -> _Quantity:
        pattern: tuple[Any, ...] = (operation.kind, *operands)
        match pattern:
            case ("number",):
                return self._number(arb(operation.value))
            case ("pi",):
                return self._number(arb.pi())
            case "neg", a:
                return self._negative(a)
            case "add", a, b:
                return self._sum(a, b)
            case "sub", a, b:
                return self._sum(a, self._negative(b))
            case "mul", a, b:
                return self._product(a, b)
            case "div", a, b:
                return self._product(a, self._function("reciprocal", b))
            case "pow", a, b:
                if (exponent := equations.whole_exponent(operation)) is not None:
                    return self._power(a if exponent >= 0 else self._function("reciprocal", a), abs(exponent))
                return self._function("exp", self._product(b, self._function("log", a)))
            case "abs", a:
                return self._absolute(a)
        return self._function(operation.kind, operands[0])

    def _record(self, value: Polynomial, slopes: list[Polynomial | None], rule: Rule) -> _Quantity:
        """A quantity whose slope is the sum of these."""
        present = [slope for slope in slopes if slope]
        if not present:
            return _Quantity(value)
        slope = sum(present[1:], present[0])
        self._rules.append((rule, self._place))
        self._slope_sizes.append(slope.magnitude[0])
        return _Quantity(value, slope, len(self._rules))

    def _number(self, ball: Any) -> _Quantity:
        return _Quantity(enclose(self._basis, balls.matrix([[ball]])))

    def _negative(self, a: _Quantity) -> _Quantity:
        return _Quantity(-a.value, a.slope and -a.slope, a.number)

    def _sum(self, a: _Quantity, b: _Quantity) -> _Quantity:
        return self._record(a.value + b.value, [a.slope, b.slope], lambda _, R: R[a.number] + R[b.number])

    def _product(self, a: _Quantity, b: _Quantity) -> _Quantity:
        """(a + da)(b + db) = a b + a db + b da + da db, where da and db are the changes."""
        self.is_linear &= not (a.slope and b.slope)
        size_a, size_b, i, j = _bound(a.value), _bound(b.value), a.number, b.number
        slopes = [b.slope and a.value * b.slope, a.slope and b.value * a.slope]
        return self._record(
            a.value * b.value, slopes, lambda change, R: size_a * R[j] + size_b * R[i] + change[i] * change[j]
        )

    def _power(self, a: _Quantity, exponent: int) -> _Quantity:
        if exponent < 2:
            return a if exponent else self._number(arb(1))
        half = self._power(a, exponent // 2)
        square = self._product(half, half)
        return self._product(square, a) if exponent % 2 else square

    def _function(self, kind: str, a: _Quantity) -> _Quantity:
        """f(a + da) = f(a) + f'(a) da + the tangent's error."""
        value = functions.apply(kind, a.value)
        if a.slope is None:
            return _Quantity(value)
        self.is_linear = False
        derivative, i = functions.apply(kind, a.value, derivative=1), a.number
        gain, middle, spread = (
            _bound(derivative),
            arb(a.value.coefficients[0].item()),
            arb(a.value.spread.item()),
        )
        return self._record(
            value,
            [derivative * a.slope],
            lambda change, R: gain * R[i] + functions.tangent_error(kind, middle, spread, change[i]),
        )

    def _absolute(self, a: _Quantity) -> _Quantity:
        """|a| is taken as a or -a where the value is mostly on one side of zero, and else as flat."""
        self.is_linear &= a.slope is None
        middle, spread, i = a.value.coefficients[0].item(), a.value.spread.item(), a.number
        if not abs(middle) > spread / 2:
            half = a.value.magnitude / 2
            flat = a.slope and constant(self._basis, np.zeros((1, self._width)))
            return self._record(
                constant(self._basis, half).widened(half), [flat], lambda change, _: change[i]
            )
        # For the side s, |v| = s v + 2 max(0, -s v). The last term is 0 unless v crosses zero.
        sided, clearance = a if middle > 0 else self._negative(a), abs(arb(middle)) - spread

        def crossing(change: Any) -> Any:
            """Twice the depth of a crossing, by max(0, x) = (x + |x|) / 2."""
            return change - clearance + abs(change - clearance)

        value = sided.value.widened(balls.ceiling([crossing(arb(0))]).item())
        return self._record(value, [sided.slope], lambda change, R: R[i] + crossing(change[i]))

    def remainder(self, deviations: Array) -> Array:
        """R for each entry of f and then of h, given D. Raises SingularityError."""
        if self.is_linear:
            return np.zeros(self.values.shape[0])
        linear, changes, R = balls.inflate(self._slope_table @ deviations).tolist(), [arb(0)], [arb(0)]
        for (rule, place), size in zip(self._rules, linear[1:], strict=True):
            try:
                R.append(rule(changes, R))
            except Singular as fault:
                raise SingularityError(fault.args[0], place, "where the loop may go") from None
            changes.append(R[-1] + size)
        return balls.ceiling([R[number] for number in self._results])
