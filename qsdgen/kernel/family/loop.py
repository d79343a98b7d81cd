"""Plant and program about the anchor, as one linear loop over a cell.

The **core** is [x over its scale; the stored signals], less their values at the anchor. While no clamp acts,

    next core = F y + the slack of the period,    with y = [x; taps; commands; channels; 1].

The commands are those of this step, and are themselves rows over the rest of y. The channels are each
sensor's error and each row's rounding over its size, and the period's generators.

Where the aims move, y goes on with how far each is from the anchor's setpoint; see `aims`.

For `kernel.saturation`, y ends with what each row's clamp adds to it, over its guard's room. All else in this
package takes that to be zero.

What the nonlinear sources add to a reading is its **remainder**, which adds to that sensor's error. What
they add to a rate is a remainder too, known only by its size. That is cheap, but it forgets the sources'
signs and how their effects go together. So the witness may name some sources as **sharp**. Each of those acts
on the plant and the readings through generators of its own, and its probes are rows of the loop, bounded from
either side.
"""

from fractions import Fraction

import numpy as np

from qsdgen.errors import ClaimError
from qsdgen.kernel import balls, wiring
from qsdgen.kernel.arrays import Array
from qsdgen.kernel.balls import inflate
from qsdgen.kernel.blocks import Blocks
from qsdgen.kernel.channels import Channel, Fixed, SourceBounded, SwingBounded
from qsdgen.kernel.family.anchor import find_anchor, per_step, unknowns
from qsdgen.kernel.family.basis import Basis
from qsdgen.kernel.family.cells import Box, Cell, variables
from qsdgen.kernel.family.effort import require_room
from qsdgen.kernel.family.period import Flow, Forcing, Period
from qsdgen.kernel.family.polynomial import Polynomial, column, constant, enclose, stack
from qsdgen.kernel.family.taps import Arithmetic, Tap
from qsdgen.kernel.problem import Problem, exact_time
from qsdgen.kernel.program import Program
from qsdgen.kernel.setpoints import movement
from qsdgen.kernel.timeline import Piece, reading_lag, timeline


def _has_feedthrough(problem: Problem) -> bool:
    equations = problem.equations
    if equations is None:
        return bool(problem.D.any())
    read = {equations.operations[position].kind for position in equations.needed_by(equations.measured)}
    if "disturbance" in read:
        raise ClaimError("a reading may not depend on a disturbance")
    return "input" in read


class Loop:
    """See the module's description. Call within `working_precision`."""

    commands: Polynomial
    F: Polynomial
    rows: Polynomial
    """Over y, in the blocks of `watched`: x at the grid's instants, the commands of each of `lags`,
    the swings, (v - middle) / room for each guard, the tracking errors if there is a
    `tracking.rate`, and the `probed` probes at each of several instants."""

    def __init__(
        self,
        problem: Problem,
        program: Program,
        box: Box,
        cell: Cell,
    ) -> None:
        assert problem.scale is not None
        self.movement = movement(problem, program)
        basis, levels = Basis(cell.terms, len(variables(box))), cell.levels
        self.problem, self.box, self.basis, self.scale = problem, box, basis, problem.scale
        n, m, cut = problem.n, problem.m, timeline(problem, cell.pieces)
        if len(levels) != (0 if problem.discrete else len(cut)):
            raise ClaimError("the certificate's grid does not cover the period")
        self._reading_lag = reading_lag(problem) if _has_feedthrough(problem) else None
        acting = {piece.lag + older for piece in cut for older in {0, piece.pending}}
        self.lags = sorted(acting | ({self._reading_lag} if self._reading_lag else set()))
        self._windows = sorted({piece.lag for piece in cut if piece.pending})
        self._varying = np.flatnonzero(problem.disturbance)
        self.sharp = list(cell.sharp)

        self.arithmetic = arithmetic = Arithmetic(program, self.lags)
        signals = program.signals
        ranges = np.array([max(signals[number].magnitude, 1) for number in arithmetic.sources], dtype=float)
        self.anchor = find_anchor(problem, box, basis, arithmetic, ranges)
        sources = self.anchor.expansion.sources
        if self.sharp != sorted(set(self.sharp).intersection(range(len(sources)))):
            raise ClaimError("the certificate names nonlinear sources that the equations do not have")
        self.probed = sorted({probe for index in self.sharp for probe in sources[index].probes})
        # A following error and an uneven sample need a reading's remainder between samples too, as a whole.
        on_readings = self.anchor.expansion.effects.part(slice(n, None), self.sharp).coefficients.any()
        self.sharp_in_readings = bool(on_readings) and not (self.movement.following or problem.sample_jitter)
        """The sharp sources' values at the sample are the last generators, and not in the remainders."""
        self.generators = [channel for piece in cut for channel in self._push_channels(piece)]
        self._in_period = len(self.generators)
        self.generators += map(SourceBounded, range(len(self.sharp) * self.sharp_in_readings))
        self.y = Blocks(
            x=n,
            taps=len(arithmetic.taps),
            commands=m,
            sensor_errors=problem.p,
            roundings=len(arithmetic.rounded),
            generators=len(self.generators),
            one=1,
            aims=len(self.movement.resting),
            clamps=len(program.rows) if cell.recovery else 0,
        )
        instants = sum(len(gaps) + 1 for gaps in levels) + 1
        require_room(4 * basis.size * instants * (n + len(self.probed)) * self.y.size)  # the rows, and copies
        self.entries = np.array([*range(n), *(n + tap.stored for tap in arithmetic.taps)])
        self.ages = np.array([0] * n + [tap.age - 1 for tap in arithmetic.taps])
        """Entry i of [x; taps] is entry `entries[i]` of the core, `ages[i]` steps ago."""

        depths = [int(self.ages[self.entries == entry].max(initial=0)) for entry in range(n + len(ranges))]
        self.slots = [(entry, age) for entry, depth in enumerate(depths) for age in range(depth + 1)]
        """The loop's whole state: each entry of the core, at every age up to the oldest that is read."""

        # The slopes, with x over its scale, u in counts, and w over its bound.
        units = np.concatenate([self.scale, problem.actuator.step, problem.disturbance])
        self._slopes = self.anchor.expansion.slopes * constant(basis, units[None])
        self._probes = self.anchor.expansion.probes.part(self.probed) * constant(basis, units[None])
        self._per_scale = column(basis, [1 / Fraction(size) for size in self.scale.tolist()])
        guarded = self._step_program(program)
        self.sizes = Blocks(remainders=n, one=1, swings=m * len(self._windows), sources=len(self.sharp))
        self.period = Period(self._pick("x"), self.sizes)
        self._follow_plant(cut, levels)
        self.commands = self._stored.part(slice(m))
        self.F = stack([[self.period.state], [self._stored]])
        swings = [self._command(lag) - self._command(lag + 1) for lag in self._windows]
        probes = self._probe_rows(cut)
        errors = self._tracking_errors() if self.movement.following else []
        parts = [*self.period.points, *map(self._command, self.lags), *swings, guarded, *errors, *probes]
        self.rows = stack([[part] for part in parts])
        self.watched = Blocks(
            points=n * len(self.period.points),
            commands=m * len(self.lags),
            swings=self.sizes.length("swings"),
            guards=guarded.shape[0],
            errors=len(errors) * len(problem.tracked),
            probes=len(probes) * len(self.probed),
        )
        operating = constant(basis, problem.operating_state[:, None])
        self.displacement = (self.anchor.state - operating) * self._per_scale
        """Of the anchor from the operating point, over the scale."""

    def _pick(self, block: str) -> Polynomial:
        return constant(self.basis, self.y.pick(block))

    def closed(self, rows: Polynomial) -> Polynomial:
        """The same rows with this step's commands written out, so that they do not read that block of y."""
        others = constant(self.basis, 1 - self.y.pick("commands").sum(axis=0, keepdims=True))
        return rows * others + rows.part(slice(None), self.y.span("commands")) @ self.commands

    def _command(self, lag: int) -> Polynomial:
        """The rows of the commands of a lag."""
        if lag == 0:
            return self._pick("commands")
        return self._pick("taps").part(
            [self.arithmetic.taps.index(Tap(j, lag)) for j in range(self.problem.m)]
        )

    def _push_channels(self, piece: Piece) -> list[Channel]:
        m = self.problem.m
        swings = [SwingBounded(self._windows.index(piece.lag) * m + j) for j in range(m) if piece.pending]
        return [*[Fixed()] * len(self._varying), *map(SourceBounded, range(len(self.sharp))), *swings]

    def _size_of(self, channel: Channel) -> Array:
        """The row over the slack's sizes that gives a push's size."""
        if isinstance(channel, SwingBounded):
            return self.sizes.pick("swings")[[channel.swing]]
        if isinstance(channel, SourceBounded):
            return self.sizes.pick("sources")[[channel.source]]
        return self.sizes.pick("one")

    def _step_program(self, program: Program) -> Polynomial:
        """Set the rows of the next stored signals, and give those of the guards."""
        problem, basis, arithmetic, n = self.problem, self.basis, self.arithmetic, self.problem.n
        readings = self._slopes.part(slice(n, None)) * per_step(problem.sensor, basis)
        errors = wiring.sensor_errors(problem)
        sensors = readings.part(slice(None), slice(n)) @ self._pick("x")
        sensors += column(basis, errors) * self._pick("sensor_errors")
        if self._reading_lag:
            sensors += readings.part(slice(None), slice(n, n + problem.m)) @ self._command(self._reading_lag)
        if self.sharp_in_readings:  # no circle: a reading's probes see only x and commands of earlier steps
            effects = self.anchor.expansion.effects.part(slice(n, None), self.sharp) * per_step(
                problem.sensor, basis
            )
            sensors += effects @ self._pick("generators").part(slice(self._in_period, None))
        parts = zip(errors, problem.sensor.step.tolist(), strict=True)
        self.per_sensor_error = balls.ceiling(
            [balls.number(1 / (size * Fraction(step))) for size, step in parts]
        )
        """Takes a reading's remainder to a size of that sensor's channel."""

        references = constant(basis, np.zeros((len(program.references), self.y.size)))
        if self.movement.resting:
            references = self._pick("aims")
        operands = stack([[sensors], [references], [self._pick("taps")], [self._pick("roundings")]])
        self._stored = enclose(basis, arithmetic.stored) @ operands + self.anchor.program_drive @ self._pick(
            "one"
        )
        self.guards = wiring.guards(program, centred=True)
        off_middle = self.anchor.guarded - column(basis, [guard.middle for guard in self.guards])
        guarded = enclose(basis, arithmetic.guarded) @ operands + off_middle @ self._pick("one")
        if self.y.length("clamps"):
            cut_off = column(basis, [guard.room for guard in self.guards[problem.p :]]) * self._pick("clamps")
            to_guarded, to_stored = (enclose(basis, each) @ cut_off for each in arithmetic.by_clamps())
            guarded, self._stored = guarded + to_guarded, self._stored + to_stored
        return guarded * column(basis, [guard.weight for guard in self.guards])

    def _follow_plant(self, cut: list[Piece], levels: tuple[tuple[int, ...], ...]) -> None:
        problem, basis, n, m = self.problem, self.basis, self.problem.n, self.problem.m
        xi = Blocks(x=n, inputs=m, w=len(self._varying) + len(self.sharp), one=1)
        slopes = self._slopes.part(slice(n), [*range(n + m), *(n + m + self._varying)])
        rates = (
            stack(
                [[slopes, self.anchor.expansion.effects.part(slice(n), self.sharp), self.anchor.plant_drive]]
            )
            * self._per_scale
        )
        generators, one = self._pick("generators").part(slice(self._in_period)), self._pick("one")
        if problem.discrete:
            self.period.jump(
                rates @ stack([[self._pick("x")], [self._command(cut[0].lag)], [generators], [one]])
            )
            return
        rates = stack([[rates], [constant(basis, np.zeros((xi.size - n, xi.size)))]])
        stretch = column(basis, [1]) + unknowns(self.box, basis, "clock")
        calm, half = constant(basis, np.zeros((xi.length("w"), self.y.size))), column(basis, [0.5])
        flows, used = {}, 0
        for piece, gaps in zip(cut, levels, strict=True):
            seconds = stretch * column(basis, [piece.share * exact_time(problem.period)])
            if piece.share not in flows:
                flows[piece.share] = Flow(rates * seconds, n)
            lags, channels = (piece.lag, piece.lag + piece.pending), self._push_channels(piece)
            forcing = Forcing(
                seconds=seconds.magnitude.item(),
                lags=lags,
                held=stack([[(self._command(lags[0]) + self._command(lags[1])) * half], [calm], [one]]),
                like=np.vstack([xi.pick("w"), xi.pick("inputs") / 2])[: len(channels)].T,
                push_sizes=np.vstack([np.zeros((0, self.sizes.size)), *map(self._size_of, channels)]),
                generators=generators.part(slice(used, used + len(channels))),
            )
            self.period.follow(flows[piece.share], gaps, forcing)
            used += len(channels)

    def _tracking_errors(self) -> list[Polynomial]:
        """Each tracked sensor's true value less its aim, in counts and without its remainder: at the sample,
        and at each instant of each stretch with its mean input. At the anchor, that value is the setpoint."""
        problem, n, m, points = self.problem, self.problem.n, self.problem.m, self.period.points
        slopes = (self._slopes.part(slice(n, None)) * per_step(problem.sensor, self.basis)).part(
            list(problem.tracked)
        )
        on_x, on_u = slopes.part(slice(None), slice(n)), slopes.part(slice(None), slice(n, n + m))
        self._error_sizes = on_x.magnitude, on_u.magnitude
        pairs = [
            (x, each.held.part(slice(m))) for each in self.period.stretches for x in points[each.instants]
        ]
        pairs.append((points[0], self._command(self._reading_lag or 0)))
        return [on_x @ x + on_u @ u - self._pick("aims") for x, u in pairs]

    def following_error(self, values: Array, strays: list[Array], readings: Array) -> Array:
        """A bound on |true value - setpoint| all through a period, in counts, on a following course.

        Beside its rows, a value sees the stray of x, half a swing where a command is pending, and the
        remainder of its reading. That takes in the time by which an uneven sample leaves the period.
        """
        problem, (on_x, on_u) = self.problem, self._error_sizes
        stray = np.vstack([np.zeros(problem.n), *strays]).max(axis=0)
        swings = values[self.watched.span("swings")].reshape(-1, problem.m).max(axis=0, initial=0.0)
        beside = on_x @ stray + on_u @ swings / 2 + (readings / problem.sensor.step)[list(problem.tracked)]
        at_points = values[self.watched.span("errors")].reshape(-1, len(problem.tracked)).max(axis=0)
        return inflate(at_points + beside + [course.gap for course in self.movement.following])

    def entry_sizes(self, values: Array) -> list[Array]:
        """For each stretch, a bound on |xi(0)| but for its slack, from bounds on the `rows`."""
        points = values[self.watched.span("points")].reshape(-1, self.problem.n)
        commands = dict(
            zip(self.lags, values[self.watched.span("commands")].reshape(len(self.lags), -1), strict=True)
        )
        rest = np.append(np.zeros(len(self._varying) + len(self.sharp)), 1.0)
        return [
            np.concatenate(
                [points[each.instants.start], (commands[each.lags[0]] + commands[each.lags[1]]) / 2, rest]
            )
            for each in self.period.stretches
        ]

    def _probe_rows(self, cut: list[Piece]) -> list[Polynomial]:
        """The probes at each instant of each stretch, with its mean input. Then those at the sample, with
        each other input that counts there: that of a discrete plant, and the one that a reading sees."""
        n, m, points = self.problem.n, self.problem.m, self.period.points
        on_x, on_u = self._probes.part(slice(None), slice(n)), self._probes.part(slice(None), slice(n, n + m))
        self._probe_sizes = np.hsplit(self._probes.magnitude, [n, n + m])
        pairs = [
            (x, each.held.part(slice(m))) for each in self.period.stretches for x in points[each.instants]
        ]
        at_sample = [cut[0].lag] * self.problem.discrete + ([self._reading_lag] if self._reading_lag else [])
        pairs += [(points[0], self._command(lag)) for lag in at_sample]
        return [on_x @ x + on_u @ u for x, u in pairs] if self.probed else []

    def strays(self, values: Array, sizes: Array) -> list[Array]:
        """For each stretch, gap x n: how far x can be from the chord between its rows at the gap's ends.

        `values` bounds the `rows`, and `sizes` are those of the slack.
        """
        stretches = zip(self.period.stretches, self.entry_sizes(values), strict=True)
        return [inflate(stretch.sag @ entry + stretch.slack @ sizes) for stretch, entry in stretches]

    def bound(self, at_points: Array, strays: list[Array]) -> Array:
        """A bound on |x| all through a period, from whichever origin it is bounded `at_points` of the
        grid."""
        points = at_points.reshape(-1, self.problem.n)
        bound = points[0]
        for stretch, stray in zip(self.period.stretches, strays, strict=True):
            ends = points[stretch.instants]
            bound = np.maximum(bound, (np.maximum(ends[:-1], ends[1:]) + stray).max(axis=0))
        return inflate(bound)

    def probe_ranges(self, sides: Array, strays: list[Array], sizes: Array) -> Array:
        """probe x [below, above] all through a period, from the same for their rows. Infinite if not probed.

        Beside its rows, a probe sees the stray of x, half a swing where a command is pending, and w.
        """
        ranges = np.full((self.anchor.expansion.probes.shape[0], 2), np.inf)
        if self.probed:
            on_x, on_u, on_w = self._probe_sizes
            stray = np.vstack([np.zeros(self.problem.n), *strays])
            swings = sizes[self.sizes.span("swings")].reshape(-1, self.problem.m).max(axis=0, initial=0.0)
            beside = (stray @ on_x.T).max(axis=0) + on_u @ swings / 2 + on_w.sum(axis=1)
            ranges[self.probed] = inflate(
                sides.reshape(-1, len(self.probed), 2).max(axis=0) + beside[:, None]
            )
        return ranges
