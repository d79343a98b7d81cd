"""Carries one piece of the start box and of the variables forward, through the clamps, into the harbour.

The loop's whole state is held by a zonotope. In one step:

1. Each channel of the loop is a new generator. The `Unknowns` that size some of them are guessed, and the
   step is done again until Psi(u) < u, with the argument of `family.envelope` for a block of one step.
2. The loop's linear map gives the next core and the watched rows, as if no clamp acted.
3. The guards are gone through in the program's order. A sensor's must hold. Where a row's may not, what its
   clamp adds is replaced by a `chord` and one new generator, and is passed on to the later rows and the core.
4. What the products have lost, and the period's slack, become generators along the axes.
"""

from fractions import Fraction
from functools import cache

import numpy as np

from qsdgen.errors import ClaimError
from qsdgen.kernel import balls
from qsdgen.kernel.arrays import Array
from qsdgen.kernel.balls import inflate
from qsdgen.kernel.blocks import Blocks
from qsdgen.kernel.channels import SourceBounded, channel_sizes
from qsdgen.kernel.family.basis import Basis
from qsdgen.kernel.family.polynomial import Multiplier, Polynomial, column, constant, enclose, stack
from qsdgen.kernel.family.responses import Responses
from qsdgen.kernel.family.unknowns import Unknowns
from qsdgen.kernel.saturation import zonotope
from qsdgen.kernel.saturation.zonotope import ROUNDING

Piece = tuple[tuple[Fraction, Fraction], ...]
"""The middle and the half width of each variable, and then of each state's start, within [-1, 1]."""

_STEPS_BETWEEN_LOOKS = 8
_MOST_GENERATORS = 480
_MARGIN = 1.1
_MOST_GUESSES = 40
_HOPELESS = 1e6


class Restriction:
    """Takes polynomials over a cell to polynomials, in another basis, over a piece of it."""

    def __init__(self, whole: Basis, basis: Basis, piece: Piece) -> None:
        self.basis, one = basis, column(basis, [1])

        @cache
        def chebyshev(variable: int, degree: int) -> Polynomial:
            """By T_(k+1) = 2 t T_k - T_(k-1). A variable with no term in the basis is a plain ball."""
            if degree > 1:
                twice = column(basis, [2]) * chebyshev(variable, 1)
                return twice * chebyshev(variable, degree - 1) - chebyshev(variable, degree - 2)
            if degree == 0:
                return one
            (middle, half), term = piece[variable], basis.linear_term(variable)
            own = (np.arange(basis.size) == term).astype(float).reshape(-1, 1, 1)
            return column(basis, [middle]) + column(basis, [half]) * Polynomial(
                basis, own, np.full((1, 1), float(term is None))
            )

        terms = []
        for degrees in whole.terms.tolist():
            term = one
            for variable, degree in enumerate(degrees):
                term = term * chebyshev(variable, degree) if degree else term
            terms.append(term)
        self._terms = stack([terms])

    def __call__(self, X: Polynomial) -> Polynomial:
        flat = self._terms @ constant(self.basis, X.coefficients.reshape(len(X.coefficients), -1))
        coefficients = flat.coefficients.reshape(self.basis.size, *X.shape)
        return Polynomial(self.basis, coefficients, flat.radius.reshape(X.shape)).widened(X.radius)


def _apply(multiplier: Multiplier, Z: Array) -> tuple[Array, Array]:
    """The image of a zonotope, and the radius that must be added to it."""
    return multiplier(Z), inflate(np.einsum("ja,jar->r", zonotope.sizes(Z), multiplier.losses))


class Transient:
    """One piece on its way. `arrive` proves that it reaches the harbour."""

    blame: Array
    """For each direction of the piece, how much of the chords' errors its width caused. It is only advice."""

    def __init__(self, responses: Responses, start: Array, shape: Array, basis: Basis, piece: Piece) -> None:
        self.loop = loop = responses.loop
        self.basis, self.unknowns, n = basis, Unknowns(loop), loop.problem.n
        restrict, y = Restriction(loop.basis, basis, piece), loop.y
        one, points = constant(loop.basis, y.pick("one")), loop.watched.span("points")
        rows, displaced = loop.closed(loop.rows), stack([[loop.displacement]] * len(loop.period.points)) @ one
        everything = restrict(stack([[rows], [rows.part(points) + displaced], [loop.closed(loop.F)]]))
        self._out = Blocks(watched=loop.watched.size, from_operating=points.stop, core=loop.F.shape[0])
        self._by_state = Multiplier(everything.part(slice(None), y.span("x", "taps")))
        self._by_channels = Multiplier(everything.part(slice(None), y.span("sensor_errors", "one")))
        self._by_clamps = everything.part(slice(None), y.span("clamps"))
        self._clamp_multipliers: dict[int, Multiplier] = {}
        self._limits = [float((guard.room - 1) / guard.room) for guard in loop.guards]
        self._taps = [
            loop.slots.index(slot) for slot in zip(loop.entries.tolist(), loop.ages.tolist(), strict=True)
        ]
        self._heads = [k for k, (_, age) in enumerate(loop.slots) if age == 0]
        entries = [entry for entry, _ in loop.slots]
        self._steady, self._shape = restrict(responses.steady).part(entries), shape
        inverse = enclose(basis, balls.matrix(shape).inv())
        self._to_harbour, self._measure = Multiplier(inverse), inverse.coefficients[0]

        # At first x is in its piece of the start box, and every stored signal is at count 0.
        sizes = [Fraction(a) / Fraction(b) for a, b in zip(start.tolist(), loop.scale.tolist(), strict=True)]
        middles = column(basis, [size * middle for size, (middle, _) in zip(sizes, piece[-n:], strict=True)])
        halves = balls.ceiling(
            [balls.number(size * half) for size, (_, half) in zip(sizes, piece[-n:], strict=True)]
        )
        first = stack([[middles - restrict(loop.displacement)], [-restrict(loop.anchor.stored)]]).part(
            entries
        )
        Z = zonotope.with_generators(
            first.coefficients.T.copy(), np.eye(len(entries))[:, self._heads[:n]] * halves
        )
        self.Z, self._u = zonotope.widened(Z, first.radius[:, 0]), np.zeros(self.unknowns.size)
        self._largest, self._largest_u = np.zeros(self._out.size), np.zeros(self.unknowns.size)
        self.blame = np.zeros(len(piece))

    def _channels(self, u: Array) -> Array:
        """The zonotope of the part of y from the sensors' errors to the number 1."""
        loop, span = self.loop, self.unknowns.span
        own = np.ones(loop.y.length("sensor_errors", "roundings"))
        own[: loop.problem.p] += u[span("readings")] * loop.per_sensor_error
        sizes, middles = channel_sizes(loop.generators, u[span("swings")]), np.zeros(len(loop.generators))
        for k, each in enumerate(loop.generators):
            if isinstance(each, SourceBounded):
                below, above = u[span("sharp")].reshape(-1, 2)[each.source]
                sizes[k], middles[k] = (above + below) / 2, (above - below) / 2
        centre = np.zeros((1, len(own) + len(sizes) + 1, self.basis.size))
        centre[0, len(own) :, 0] = [*middles, 1.0]
        return zonotope.widened(centre, np.append(inflate(np.concatenate([own, sizes])), 0.0))

    def _through_clamps(self, out: Array, radius: Array) -> tuple[Array, Array]:
        loop, guards = self.loop, self.loop.watched.span("guards")
        reach = np.abs(out[0, guards, 0]) + zonotope.spread(out[:, guards]) + radius[guards]
        for index, guard in enumerate(loop.guards):
            if inflate(reach[index]) < 1:
                continue
            if index < loop.problem.p:
                raise ClaimError(f"from the start box, {guard.name} may clip")
            if not reach[index] < _HOPELESS:
                raise ClaimError(
                    f"from the start box, {guard.name} may reach {reach[index]:.3g} times its limit"
                )
            row, clamp = guards.start + index, index - loop.problem.p
            v = out[:, [row]]
            width = float(inflate(zonotope.spread(v)[0] + radius[row]) + ROUNDING * reach[index])
            slope, offset, error = zonotope.chord(v[0, 0, 0] - width, v[0, 0, 0] + width, self._limits[index])
            self._accuse(v, error / width)
            # The true value is v + something within its radius.
            error = inflate(error + radius[row] + ROUNDING * (reach[index] + abs(offset)))
            added = zonotope.with_generators(slope * v, np.array([[error]]))
            added[0, 0, 0] += offset
            if clamp not in self._clamp_multipliers:
                self._clamp_multipliers[clamp] = Multiplier(self._by_clamps.part(slice(None), [clamp]))
            effect, lost = _apply(self._clamp_multipliers[clamp], added)
            effect[:-1] += out
            out, sizes = effect, np.abs(effect[0, :, 0]) + zonotope.spread(effect)
            radius = inflate(radius + lost + ROUNDING * sizes)
            reach = (sizes + radius)[guards]
        return out, radius

    def _accuse(self, v: Array, share: float) -> None:
        by_variable = zonotope.sizes(v)[0] @ (self.basis.terms > 0)
        by_start = np.abs(v[1 : 1 + self.loop.problem.n, 0]).sum(axis=1)
        self.blame += (share + 1e-9) * np.concatenate([by_variable, by_start])

    def _step(self) -> None:
        loop, unknowns, u = self.loop, self.unknowns, self._u
        of_state, state_radius = _apply(self._by_state, self.Z[:, self._taps])
        bootstrapped = slice(unknowns.span("swings").stop)
        for _ in range(_MOST_GUESSES):
            u = _MARGIN * inflate(u)
            of_channels, radius = _apply(self._by_channels, self._channels(u))
            out = np.concatenate([of_state, of_channels[1:]])
            out[0] += of_channels[0]
            out, radius = self._through_clamps(
                out, inflate(state_radius + radius + ROUNDING * np.abs(out[0]).sum(axis=1))
            )
            middle, width = out[0, :, 0], inflate(zonotope.spread(out) + radius)
            values, probes = inflate(np.abs(middle) + width), loop.watched.span("probes")
            sides = (
                np.maximum(np.column_stack([width - middle, width + middle]), 0.0)
                + ROUNDING * values[:, None]
            )
            new = unknowns.psi(values, sides[probes], np.zeros(loop.F.shape[0]), u)
            if np.all(new[bootstrapped] < u[bootstrapped]):
                break
            u = np.maximum(u / _MARGIN, new)
        else:
            raise unknowns.runaway()
        self._u, self._largest_u = new, np.maximum(self._largest_u, new)
        self._largest = np.maximum(self._largest, values)

        core, following = self._out.span("core"), np.zeros((len(out), *self.Z.shape[1:]))
        following[: len(self.Z), 1:] = self.Z[:, :-1]  # each slot grows one step older
        following[:, self._heads] = out[:, core]
        extra = np.zeros(following.shape[1])
        extra[self._heads] = inflate(radius[core] + new[unknowns.span("injections")])
        self.Z = zonotope.widened(following, extra)

    def distance(self) -> float:
        """The least multiple of the harbour's size that is shown to hold the state."""
        Z = self.Z.copy()
        Z[0] -= self._steady.coefficients[:, :, 0].T
        Z = zonotope.widened(Z, inflate(self._steady.radius[:, 0] + ROUNDING * np.abs(Z[0]).sum(axis=1)))
        inside, radius = _apply(self._to_harbour, Z)
        return float(inflate(np.abs(inside[0, :, 0]) + zonotope.spread(inside) + radius).max())

    def arrive(self, steps: int) -> int:
        """The step, no later than this one, at which the piece is in the harbour. Raises ClaimError."""
        for step in range(0, steps + 1, _STEPS_BETWEEN_LOOKS):
            if self.distance() < 1:
                return step
            for _ in range(_STEPS_BETWEEN_LOOKS):
                self._step()
            self.Z = zonotope.reduced(
                self.Z, 1 + self.loop.problem.n, _MOST_GENERATORS, self._shape, self._measure
            )
        raise ClaimError(
            f"from the start box, the loop is not shown to leave saturation and settle in {steps} periods"
        )

    @property
    def peak(self) -> Array:
        """A bound on |x - operating point| / scale so far."""
        strays = self.loop.strays(self._largest, self.unknowns.slack_sizes(self._largest_u))
        return self.loop.bound(self._largest[self._out.span("from_operating")], strays)
