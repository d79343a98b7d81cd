"""The plant's equations about a point, as a linear part and the `sources` of all that is not linear.

The point [x; u; w] is a polynomial in the cell's variables. For a deviation d from it, every quantity in the
equations is exactly

    value + slope [d; e],

where e holds the sources that come before it. Each operation that is not linear adds its own source, and the
identity beside it shows how. Values and slopes are polynomials, found once. The probes of a source are such
slopes too, so from any bounds on d, the sources can be bounded one after the other.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from flint import arb

from qsdgen.errors import ClaimError
from qsdgen.kernel import balls
from qsdgen.kernel.arrays import Array
from qsdgen.kernel.balls import inflate
from qsdgen.kernel.equations import Equations, Operation
from qsdgen.kernel.family import functions, sources
from qsdgen.kernel.family.cells import divisors
from qsdgen.kernel.family.functions import SINGULARITIES, Singular
from qsdgen.kernel.family.polynomial import Polynomial, constant, enclose, stack
from qsdgen.kernel.family.sources import Law, Span
from qsdgen.kernel.problem import Problem


class SingularityError(ClaimError):
    """The equations are not shown to be smooth in some region."""

    def __init__(self, kind: str, place: str, region: str) -> None:
        what = SINGULARITIES.get(
            kind, "a number too large for floats, or one that varies too widely to enclose,"
        )
        super().__init__(f"{place or 'plant.equations'} may hold {what} {region}")


@dataclass(frozen=True, eq=False)
class Source:
    """One source of an expansion."""

    law: Law
    probes: list[int]
    """Its rows of `Expansion.probes`."""
    place: str


@dataclass(frozen=True, eq=False)
class _Quantity:
    value: Polynomial
    slope: Polynomial | None = None
    """A row, which leaves out the later sources. None if the quantity does not depend on the deviation."""


def _padded(row: Polynomial, width: int) -> Polynomial:
    return stack([[row, constant(row.basis, np.zeros((1, width - row.shape[1])))]])


def _total(*rows: Polynomial | None) -> Polynomial | None:
    present = [row for row in rows if row]
    padded = [_padded(row, max(each.shape[1] for each in present)) for row in present]
    return sum(padded[1:], padded[0]) if padded else None


class _Expander:
    """Works through the operations of some equations."""

    def __init__(
        self, problem: Problem, equations: Equations, point: Polynomial, parameters: Sequence[Polynomial]
    ) -> None:
        self.equations, self.point, self.parameters, self.basis = equations, point, parameters, point.basis
        self.sources: list[Source] = []
        self.probes: list[Polynomial] = []
        self._first = {"state": 0, "input": problem.n, "disturbance": problem.n + problem.m}
        self._inverted, self._place = divisors(problem), ""
        self._known: dict[tuple[Any, ...], _Quantity] = {}

    def __call__(self, operation: Operation, operands: list[_Quantity]) -> _Quantity:
        """An operation's result. What is written twice is one quantity, and has one source."""
        key = (operation.kind, operation.index, operation.value, *operands)
        if key not in self._known:
            self._place = operation.place
            try:
                self._known[key] = self._operate(operation, operands)
            except Singular as fault:
                raise SingularityError(
                    fault.args[0], operation.place, "at rest, for some plant in range"
                ) from None
        return self._known[key]

    def _operate(self, operation: Operation, operands: list[_Quantity]) -> _Quantity:
        if operation.kind in self._first:
            index = self._first[operation.kind] + operation.index
            return _Quantity(self.point.part([index]), constant(self.basis, np.eye(1, index + 1, index)))
        pattern: tuple[Any, ...] = (operation.kind, *operands)
        match pattern:
            case ("parameter",):
                return _Quantity(self.parameters[operation.index])
            case ("number",):
                return _Quantity(self._number(operation.value))
            case ("pi",):
                return _Quantity(self._number(arb.pi()))
            case "neg", a:
                return self._negative(a)
            case "add" | "sub", a, b:
                b = b if operation.kind == "add" else self._negative(b)
                return _Quantity(a.value + b.value, _total(a.slope, b.slope))
            case "mul", a, b:
                return self._product(a, b)
            case "div", a, b:
                divisor = self.equations.operations[operation.operands[1]]
                is_inverted = divisor.kind == "parameter" and divisor.index in self._inverted
                return self._product(a, b) if is_inverted else self._quotient(a, b)
            case "pow", a, b:
                if (exponent := self.equations.whole_exponent(operation)) is None:
                    return self._function("exp", self._product(b, self._function("log", a)))
                return self._power(a if exponent >= 0 else self._function("reciprocal", a), abs(exponent))
            case "tan", a:
                return self._quotient(self._function("sin", a), self._function("cos", a))
            case "abs", a:
                return self._absolute(a)
        return self._function(operation.kind, operands[0])

    def _number(self, value: Any) -> Polynomial:
        return enclose(self.basis, balls.diagonal([arb(value)]))

    def _source(self, law: Law, *probes: Polynomial) -> Polynomial:
        """Add a source, and give the slope that is that source alone."""
        self.probes += [probe for probe in dict.fromkeys(probes) if probe not in self.probes]
        self.sources.append(Source(law, [self.probes.index(probe) for probe in probes], self._place))
        width = self.point.shape[0] + len(self.sources)
        return constant(self.basis, np.eye(1, width, width - 1))

    def _negative(self, a: _Quantity) -> _Quantity:
        return _Quantity(-a.value, a.slope and -a.slope)

    def _product(self, a: _Quantity, b: _Quantity) -> _Quantity:
        """(a + da) (b + db) = a b + a db + b da + da db."""
        own = None
        if a.slope and b.slope:
            own = (
                self._source(sources.square, a.slope)
                if a is b
                else self._source(sources.product, a.slope, b.slope)
            )
        return _Quantity(
            a.value * b.value, _total(b.slope and a.value * b.slope, a.slope and b.value * a.slope, own)
        )

    def _quotient(self, a: _Quantity, b: _Quantity) -> _Quantity:
        """With q = a / b, x = db / b and c = da / b - q x: (a + da) / (b + db) = q + c - c x / (1 + x)."""
        if not (a.slope and b.slope):
            return self._product(a, self._function("reciprocal", b))
        inverse = functions.apply("reciprocal", b.value)
        q, x = a.value * inverse, inverse * b.slope
        c = _total(inverse * a.slope, -(q * x))
        assert c is not None
        return _Quantity(q, _total(c, self._source(sources.quotient, c, x)))

    def _power(self, a: _Quantity, exponent: int) -> _Quantity:
        if exponent < 2:
            return a if exponent else _Quantity(self._number(1))
        half = self._power(a, exponent // 2)
        square = self._product(half, half)
        return self._product(square, a) if exponent % 2 else square

    def _function(self, kind: str, a: _Quantity) -> _Quantity:
        f, d, one = functions.apply(kind, a.value), a.slope, self._number(1)
        if d is None:
            return _Quantity(f)
        if kind in ("reciprocal", "sqrt", "log"):
            x = (f if kind == "reciprocal" else functions.apply("reciprocal", a.value)) * d
        match kind:
            case "reciprocal":  # 1 / (a + d) = f / (1 + x), for x = d / a
                parts = [-(f * x), f * self._source(sources.reciprocal, x)]
            case "sqrt":  # sqrt(a + d) = f sqrt(1 + x)
                parts = [f * self._number(0.5) * x, f * self._source(sources.root, x)]
            case "log":  # log(a + d) = f + log(1 + x)
                parts = [x, self._source(sources.logarithm, x)]
            case "exp":  # exp(a + d) = f exp(d)
                parts = [f * d, f * self._source(sources.exponential, d)]
            case "sin" | "cos":  # f(a + d) = f cos(d) + f' sin(d)
                rate = functions.apply("cos", a.value) if kind == "sin" else -functions.apply("sin", a.value)
                parts = [rate * d, f * self._source(sources.cosine, d), rate * self._source(sources.sine, d)]
            case _:  # tanh or atan: f(a + d) = f + f' d + e, which is how `sigmoid` defines e
                rate = (
                    one - f * f if kind == "tanh" else functions.apply("reciprocal", one + a.value * a.value)
                )
                middle, spread = arb(a.value.coefficients[0].item()), arb(a.value.spread.item())
                parts = [rate * d, self._source(partial(sources.sigmoid, kind, middle, spread), d)]
        return _Quantity(f, _total(*parts))

    def _absolute(self, a: _Quantity) -> _Quantity:
        """|a| is taken as a or -a where the value is mostly on one side of zero, and else as flat."""
        middle, spread = a.value.coefficients[0].item(), a.value.spread.item()
        if not abs(middle) > spread / 2:
            largest = a.value.magnitude
            own = a.slope and self._source(partial(sources.kink, arb(largest.item())), a.slope)
            return _Quantity(constant(self.basis, largest / 2).widened(largest / 2), own)
        # |v| = v + 2 max(0, -v).
        v, least = a if middle > 0 else self._negative(a), abs(arb(middle)) - spread
        value = v.value.widened(balls.ceiling([2 * (-least).max(arb(0))]).item())
        return _Quantity(
            value, _total(v.slope, v.slope and self._source(partial(sources.crossing, least), v.slope))
        )


class Expansion:
    """[f; h] = values + slopes d + effects e, in the spec's units. The probes are probes d + (earlier e)."""

    def __init__(self, problem: Problem, point: Polynomial, parameters: Sequence[Polynomial]) -> None:
        """`parameters` are as the box holds them. Raises SingularityError."""
        basis, width = point.basis, point.shape[0]
        self.sources: list[Source] = []
        if equations := problem.equations:
            expander = _Expander(problem, equations, point, parameters)
            results = equations.evaluate(equations.rates + equations.measured, expander)
            self.values, self.sources = stack([[result.value] for result in results]), expander.sources
            flat = constant(basis, np.zeros((1, 0)))
            rows = [*(result.slope or flat for result in results), *expander.probes]
            both = stack([[_padded(row, width + len(self.sources))] for row in rows])
        else:
            q, x0 = problem.E.shape[1], problem.operating_state
            both = constant(
                basis,
                np.block(
                    [[problem.A, problem.B, problem.E], [problem.C, problem.D, np.zeros((problem.p, q))]]
                ),
            )
            on_x0 = constant(basis, np.vstack([np.eye(problem.n) * problem.discrete, problem.C]))
            operating = constant(basis, np.concatenate([x0, problem.operating_input, np.zeros(q)])[:, None])
            self.values = on_x0 @ constant(basis, x0[:, None]) + both @ (point - operating)
        results_only, probes_only = slice(problem.n + problem.p), slice(problem.n + problem.p, None)
        self.slopes, self.effects = (
            both.part(results_only, slice(width)),
            both.part(results_only, slice(width, None)),
        )
        self.probes = both.part(probes_only, slice(width))
        self._on_deviations, self._on_sources = np.hsplit(both.part(probes_only).magnitude, [width])

    def source_ranges(self, deviations: Array, known: Array | None = None) -> Array:
        """source x [below, above], if |d| <= `deviations`. Raises SingularityError.

        For each row of `probes`, a better [below, above] of its product with d may be `known`.
        """
        spans = np.repeat(inflate(self._on_deviations @ deviations)[:, None], 2, axis=1)
        spans = spans if known is None else np.minimum(spans, known)
        ranges = np.zeros((len(self.sources), 2))
        for index, source in enumerate(self.sources):
            rows = source.probes
            probes = inflate(spans[rows] + (self._on_sources[rows] @ ranges.max(axis=1))[:, None])
            try:
                if not np.isfinite(probes).all():
                    raise Singular("overflow")
                ranges[index] = balls.ceiling(
                    source.law(*(Span(*map(arb, ends)) for ends in probes.tolist()))
                )
            except Singular as fault:
                raise SingularityError(fault.args[0], source.place, "where the loop may go") from None
        return ranges
