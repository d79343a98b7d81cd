"""The loop's responses as polynomials over a cell, and a bound on all that they leave unexplained.

Each response is a sequence of polynomial cores z_0, z_1, ..., computed in floats by z_(k+1) = F y_k without
the terms that leave the basis, and set to zero after some step. It is only an approximation, but it obeys
the loop exactly with a **residual** r_k = F y_k - z_(k+1), which `Multiplier` bounds. There is one for

- an impulse on each channel, at step 0;
- an **injection** into each entry of the core: z_1 is that unit vector, and r_0 = 0;
- a step of each aim that moves; see `aims`;
- each entry of the start box, and the rest of the first core. These make up the free response.

Now write the true core as a steady part + the free response + the convolutions of those responses with the
channels w_k and with some injected signals v_k. By linearity, this sum obeys the true loop exactly if

    v_k = the slack of period k + the steady part's residual + the free response's residual at step k
          + the convolutions of the other residuals with w and v.

The right side holds v only at earlier steps, so this defines v. No stability is assumed. Hence a residual is
just one more row to be bounded, and its bound is the size of an injection. `envelope` closes that loop.

Time is cut into blocks, and all bounds hold for every point of the cell.
"""

import numpy as np

from qsdgen.errors import ClaimError
from qsdgen.kernel.arrays import Array
from qsdgen.kernel.balls import inflate
from qsdgen.kernel.blocks import Blocks
from qsdgen.kernel.channels import SourceBounded, SwingBounded
from qsdgen.kernel.family.aims import KEPT_FOR_AN_AIM, Aims
from qsdgen.kernel.family.anchor import solve_roughly, unknowns
from qsdgen.kernel.family.cells import Cell, Recovery
from qsdgen.kernel.family.effort import Effort, require_room, walk_work
from qsdgen.kernel.family.loop import Loop
from qsdgen.kernel.family.polynomial import Multiplier, Polynomial, constant, stack
from qsdgen.kernel.family.tally import Tally
from qsdgen.kernel.family.uneven import start_at_zero
from qsdgen.kernel.setpoints import Courses

MOST_BLOCKS = 1024
MOST_STEPS = 2**21
"""With these, no sum has more terms in a row than `inflate` allows."""
_NUMBERS_AT_ONCE = 2**19
_PRUNED = 2.0**-12
"""No loop amplifies an error in an observed row, so its coefficients below this share are left out."""
_FADED = 2.0**-60
"""Whatever a witness asks for, the responses are cut off once they have fallen by this much."""
_DIVERGED = 1e60
_STEPS_BETWEEN_FLUSHES = 64
_TINY = 1e-200
"""A coefficient below this is set to zero, since subnormal floats are slow. `inflate` covers that."""


class DivergenceError(ClaimError):
    """The polynomial responses grow without limit."""

    def __init__(self) -> None:
        super().__init__("the loop is not shown to be stable for every plant in range")


class Responses:
    """Bounds on the rows in the blocks of `bounded`. Those are the rows that the loop watches, by magnitude
    but for the probes, which are bounded from `above` and then from `below`; the points once more, as
    measured from the operating point; and the residuals. At any step of block b, such a row is within

        base[b] + the sum over l of kernel[:, l] . (the sizes of the `varying` inputs, l blocks earlier).

    The last `base` holds for all later blocks too. It takes in the free response and the channels of size 1.
    A generator of a sharp source has three sizes: its magnitude, and how far above and below 0 it can be.

    Where the aims move, `base` takes those in too. Then `base[0]` holds at all times, and `base[1 + b]` in
    block b after their wait.
    """

    base: Array
    following_base: Array | None = None
    """With `tracking.rate`: the same for the following courses."""
    kernel: Array
    """row x lag x varying input: the sum of a response's magnitudes over one block of lags."""

    def __init__(self, loop: Loop, start: Array, cell: Cell, effort: Effort | None = None) -> None:
        usable = cell.block > 0 and cell.block & (cell.block - 1) == 0 and 0 < cell.blocks <= MOST_BLOCKS
        if not (usable and cell.block * cell.blocks + loop.ages.max() <= MOST_STEPS):
            raise ClaimError("the certificate's blocks are not usable")
        self.loop, self.block, self._effort = loop, cell.block, effort or Effort()
        y, core, every = loop.y, loop.F.shape[0], np.arange(loop.watched.size)
        points, probes = every[loop.watched.span("points")], every[loop.watched.span("probes")]
        self.bounded = Blocks(
            magnitudes=len(every) - len(probes),
            above=len(probes),
            below=len(probes),
            from_operating=len(points),
            residuals=core,
        )
        self._rows = np.concatenate([every, probes, points])
        channels = y.length("sensor_errors", "generators")
        self._columns = Blocks(
            channels=channels,
            injections=core,
            aims=y.length("aims"),
            free=(len(loop.slots) if cell.recovery else len(start)) + 1,
        )
        self._impulses = self._columns.length("channels", "aims")

        def generators(kind: type) -> Array:
            found = [k for k, each in enumerate(loop.generators) if isinstance(each, kind)]
            return y.length("sensor_errors", "roundings") + np.array(found, dtype=int)

        jitter, sharp, p = generators(SwingBounded), generators(SourceBounded), loop.problem.p
        self.fixed = np.setdiff1d(np.arange(channels), np.concatenate([jitter, sharp]))
        self.varying = Blocks(
            readings=p, jitter=len(jitter), injections=core, sharp=len(sharp), signed=2 * len(sharp)
        )
        varying = np.concatenate([np.arange(p), jitter, channels + np.arange(core), sharp])
        self._F, self._closed_rows = loop.closed(loop.F), loop.closed(loop.rows)
        self._lattice = loop.basis.lattice(cell.lattice)
        self._aims: Aims | None = None
        nodes, count = len(self._lattice[0]), cell.blocks + int(loop.ages.max()) // cell.block + 2
        require_room(self.bounded.size * count * (nodes + 2 * self.varying.size))  # kept for each block
        require_room(self.bounded.size * self._columns.size * 4 * (nodes + loop.basis.size))  # tallied
        require_room(self.bounded.size * y.length("aims") * KEPT_FOR_AN_AIM * (nodes + loop.basis.size))
        first_cores = self._first_cores(start_at_zero(loop, start) if loop.problem.sample_jitter else start)
        self.tally = Tally(self._lattice, self.offsets, self.bounded, self._impulses, varying, sharp)
        history = np.repeat(first_cores[:, None], loop.ages.max() + 1, axis=1)
        self._walk(self._from_harbour(history, cell.recovery) if cell.recovery else history, cell)
        self.base, self.kernel = self.tally.finish(self.fixed, self.steady_error)
        if self._aims:
            self._take_in(self._aims)
            self._aims = None  # it holds large arrays

    def _take_in(self, aims: Aims) -> None:
        """Make the bases hold for the aims' courses."""
        aims.add_free(self.offsets[None, None])  # all that is left after the responses
        unmoved, moves = self.base, self.loop.movement

        def base(courses: Courses) -> Array:
            always = aims.always(courses, self.tally, self.fixed, self.steady_error)
            return aims.base(courses, unmoved, always, self.block)

        self.base, self.following_base = (
            base(moves.resting),
            base(moves.following) if moves.following else None,
        )

    def _sustained(self, change: Polynomial, unchanging: Polynomial) -> tuple[Polynomial, Aims]:
        """Z, near the core that one count of each aim sustains, and the `Aims` for it."""
        state, aims = self.loop.y.span("x", "taps"), self.loop.y.span("aims")
        drive, rows = self._F.part(slice(None), aims), self._closed_rows.part(self._rows)
        Z = solve_roughly(-change, drive)
        gains = rows.part(slice(None), state) @ (unchanging @ Z) + rows.part(slice(None), aims)
        return Z, Aims(self.loop, self._lattice, self.bounded, gains, change @ Z + drive)

    def _first_cores(self, start: Array) -> Array:
        """Find the steady part, and give z_0 of every response: column x entry x term."""
        loop, basis, n = self.loop, self.loop.basis, len(start)
        core, state, one = loop.F.shape[0], loop.y.span("x", "taps"), loop.y.span("one")
        unchanging = constant(basis, np.eye(core)[loop.entries])
        change = self._F.part(slice(None), state) @ unchanging - constant(basis, np.eye(core))
        steady = solve_roughly(-change, self._F.part(slice(None), one))
        self.steady = steady
        residual = change @ steady + self._F.part(slice(None), one)
        offsets = self._closed_rows.part(slice(None), state) @ (unchanging @ steady) + self._closed_rows.part(
            slice(None), one
        )
        unmoved = constant(basis, np.zeros((self.bounded.length("magnitudes", "below"), 1)))
        offsets = offsets.part(self._rows) + stack(
            [[unmoved], *[[loop.displacement]] * len(loop.period.points)]
        )
        self.offsets = offsets.coefficients[:, :, 0].T
        """row x term: each row's steady part."""
        self.steady_error = np.concatenate([offsets.radius[:, 0], residual.magnitude[:, 0]])
        """What the steady part leaves unexplained in each row."""

        # At first x is in the start box about the operating point, and every stored signal is at count 0.
        first = -stack([[loop.displacement], [loop.anchor.stored]]) - steady
        cores = np.zeros((self._columns.size, core, basis.size))
        if loop.movement.resting:
            Z, self._aims = self._sustained(change, unchanging)
            cores[self._columns.span("aims")] = -Z.coefficients.T
            first += Z @ unknowns(loop.box, basis, "setpoint")
        cores[self._impulses : self._impulses + n, :n, 0] = np.diag(inflate(start / loop.scale))
        cores[-1] = first.coefficients[:, :, 0].T
        # The radius of that first core shows in the rows and the residual for as long as a tap holds it.
        on_state = stack([[self._closed_rows.part(self._rows, state)], [self._F.part(slice(None), state)]])
        self._first_error = inflate(on_state.magnitude @ first.radius[loop.entries, 0])
        return cores

    def _from_harbour(self, history: Array, recovery: Recovery) -> Array:
        """The same history, but with a free response that starts anywhere in the harbour."""
        slots = self.loop.slots
        if len(recovery.shape) != len(slots) or any(len(row) != len(slots) for row in recovery.shape):
            raise ClaimError("the certificate's harbour does not fit the loop")
        history[:], self._first_error = 0.0, np.zeros_like(self._first_error)
        for (entry, age), row in zip(slots, recovery.shape, strict=True):
            history[self._impulses : -1, -age, entry, 0] = row
        return history

    def _multipliers(self) -> tuple[Multiplier, Multiplier, Multiplier, Array]:
        """Those that give the commands from [x; taps], and the next core and the rows from all three; and the
        losses of each bounded row. What the first loses passes through the magnitudes of the other two."""
        loop, every = self.loop, slice(None)
        with_commands, rows = loop.y.span("x", "commands"), loop.rows.pruned(_PRUNED)
        command = Multiplier(loop.commands.part(every, loop.y.span("x", "taps")))
        advance, observe = (
            Multiplier(loop.F.part(every, with_commands)),
            Multiplier(rows.part(every, with_commands)),
        )
        losses = np.concatenate([observe.losses[:, :, self._rows], advance.losses], axis=2)
        onward = stack([[rows.part(self._rows)], [loop.F]]).magnitude[:, loop.y.span("commands")]
        losses[: len(loop.entries)] += command.losses @ onward.T
        return command, advance, observe, inflate(losses)

    def _walk(self, history: Array, cell: Cell) -> None:
        """Compute the responses, a chunk of steps at a time, and tally them. Arrays are by column first."""
        loop, terms, width = self.loop, self.loop.basis.size, self._columns.size
        command, advance, observe, losses = self._multipliers()
        channels, entries = loop.y.span("sensor_errors", "generators"), len(losses)
        direct_F, direct_rows = (
            self._F.part(slice(None), channels),
            self._closed_rows.part(self._rows, channels),
        )
        on_channels, core, depth = self._columns.span("channels"), loop.F.shape[0], int(loop.ages.max())
        chunk = cell.block
        while (
            chunk > 1
            and chunk * len(self._rows) * max(terms, len(self.tally.nodes)) * width > _NUMBERS_AT_ONCE
        ):
            chunk //= 2

        # The core of step k is history[:, k % (depth + 1)]. So it is for the steps before 0, too.
        # No core is made after step `last`, but the taps hold that one for `depth` more steps.
        step, last, largest = 0, cell.block * cell.blocks, np.zeros(1)
        while step <= last + depth:
            self._effort.spend(
                walk_work(chunk, width * self.bounded.size, terms, len(loop.entries), len(self.tally.nodes))
            )
            Y, cut_off = np.empty((width, chunk, entries, terms)), np.zeros((width, chunk, core))
            for k in range(step, step + chunk):
                state = history[:, (k - loop.ages) % (depth + 1), loop.entries]
                Y[:, k - step] = y = np.concatenate([state, command(state)], axis=1)
                following = advance(y)
                if k == 0:  # the impulses: these responses begin with their direct effect on the next core
                    following[on_channels] = direct_F.coefficients.T
                    following[self._columns.span("injections"), :, 0] = np.eye(core)
                if k >= last:  # all that the next core would have been is a residual
                    cut_off[:, k - step], following[:] = np.abs(following).sum(axis=2), 0.0
                history[:, (k + 1) % (depth + 1)] = following
            if step % _STEPS_BETWEEN_FLUSHES == 0:
                history[np.abs(history) < _TINY] = 0.0

            seen = (
                observe(Y.reshape(width * chunk, -1, terms))
                .take(self._rows, axis=1)
                .reshape(width, chunk, -1, terms)
            )
            seen[-1] += self.offsets
            magnitudes = self.tally.over_time(np.abs(Y))
            lost = np.tensordot(inflate(magnitudes), losses, 2)
            lost[:, self.bounded.span("residuals")] += self.tally.over_time(cut_off)
            if step == 0:
                seen[on_channels, 0] = direct_rows.coefficients.T
                lost[on_channels] += np.vstack([direct_rows.radius, direct_F.radius]).T
            if step <= depth:
                lost[-1] += self._first_error
            self.tally.add(seen, lost)
            if self._aims:
                of_aims = self._columns.span("aims")
                self._aims.add(seen[of_aims], lost[of_aims], seen[self._impulses :])

            step, now = step + chunk, magnitudes.max(axis=2)
            largest = np.maximum(largest, now)
            if not now.max() < _DIVERGED:
                raise DivergenceError
            if step > 2 * (depth + 1) and np.all(now <= _FADED * largest):
                last = min(last, step)
            if step % cell.block == 0 or step > last + depth:
                self.tally.end_block()
