"""Closes the loop through everything whose size depends on the motion itself, forward in time.

Those are the **unknowns** u = [the remainders of f and h; the sharp sources' ranges; the swings; the
injections]. Given that they were
within their known sizes in earlier blocks, and supposing that they are within u in this one, `Responses`
bounds every row in this block. The rows bound the state and the input at all times of it, and so give new
bounds on the unknowns, Psi(u). Suppose that Psi(u) < u strictly. Then u does bound them throughout the block:

- Within a step, each thing depends only on those before it: the readings on x and on earlier commands; the
  program's signals, the guards and the swings on the readings; the motion until the next sample on these;
  and the injection on all of them. So induction goes through step by step.
- The motion depends on its own sources, but continuously. Their bounds are continuous in the deviation too,
  and are strictly within u. So there is no first instant at which a source or a remainder exceeds u.

The equations are then smooth wherever the state goes, so the solution exists and is unique.

With uneven sampling, a reading may be taken late in the period before, so its remainder is no less than that
period's. Or it is taken in this period, but before its own command can act: until then the plant moves as it
would after a reading that is on time, for which the bounds hold.

Where the aims move, all of time is first proved as one block. Blocks then count from the end of the aims'
wait, and those first sizes stand for the **past** before them.
"""

import numpy as np

from qsdgen.errors import ClaimError
from qsdgen.kernel.arrays import Array
from qsdgen.kernel.balls import inflate
from qsdgen.kernel.family.responses import Responses
from qsdgen.kernel.family.unknowns import Unknowns
from qsdgen.kernel.setpoints import wait_for

_MARGIN = 1.004
"""Each guess at u is this much above the last Psi(u)."""
_MOST_GUESSES = 200
_HOPELESS = 1e3
"""Guessing ends when a signal is this many times its limit."""


class Envelope:
    """Bounds for one cell. That it exists shows that no clamp ever acts."""

    bounds: Array
    """`bounds[b]` bounds |x - anchor| / scale at every instant from block b on."""
    wait: int
    """The step at which block 0 begins. With setpoints that change at any time, it counts from the last."""
    peak: Array
    """Bounds |x - operating point| / scale at every instant."""
    history: Array
    """block x unknown: its size. The last row holds for all later blocks too."""
    usage: Array
    """For each guard, the largest |v - middle| / room."""

    def __init__(self, responses: Responses, *, following: bool = False) -> None:
        """It is about the aims' `following` courses, or else their resting ones."""
        self.responses, self.loop, self._following = responses, responses.loop, following
        self.unknowns = Unknowns(self.loop)
        courses = self.loop.movement.following if following else self.loop.movement.resting
        base = responses.following_base if following else responses.base
        assert base is not None
        self.wait, self._readings = wait_for(courses), np.zeros(self.loop.problem.p)
        self._found: list[tuple[Array, Array, Array, Array, Array]] = []
        self._march(base, has_past=bool(courses))
        history, bounds, errors, peaks, usage = map(np.array, zip(*self._found, strict=True))
        blocks = slice(bool(courses), None)
        self.history, self.peak = history[blocks], peaks.max(axis=0)
        self.bounds, self._errors = (
            np.maximum.accumulate(each[blocks][::-1])[::-1] for each in (bounds, errors)
        )
        self.usage = usage.max(axis=0)
        if not np.all(self.usage < 1):
            raise ClaimError(self._overrun(self.usage))

    def _overrun(self, usage: Array) -> str:
        name = self.loop.guards[usage.argmax()].name
        return f"from the start box, {name} may reach {usage.max():.3g} times its limit"

    def _settle(self, known: Array, gain: Array, least: Array, u: Array) -> Array:
        """Prove the next block, in which the rows are within known + gain . max(least, the inputs' sizes).

        `u` is a guess to begin with. Gives the inputs' sizes.
        """
        loop, bounded = self.loop, self.responses.bounded
        of_readings = self.unknowns.span("readings")
        for _ in range(_MOST_GUESSES):
            u = u * _MARGIN
            values = inflate(known + gain @ np.maximum(least, self.unknowns.input_sizes(u)))
            usage = values[loop.watched.span("guards")]
            if not usage.max() < _HOPELESS:
                break
            sides = np.column_stack([values[bounded.span("below")], values[bounded.span("above")]])
            new = self.unknowns.psi(values, sides, values[bounded.span("residuals")], u)
            readings = new[of_readings].copy()
            new[of_readings] = np.maximum(readings, self._readings)
            if np.all(new < u):
                self._readings = readings * bool(loop.problem.sample_jitter)
                strays = loop.strays(values, self.unknowns.slack_sizes(new))
                bound = loop.bound(values[loop.watched.span("points")], strays)
                peak = loop.bound(values[bounded.span("from_operating")], strays)
                error = (
                    loop.following_error(values, strays, new[of_readings]) if self._following else np.zeros(0)
                )
                self._found.append((new, bound, error, peak, usage))
                return self.unknowns.input_sizes(new)
            u = np.maximum(u / _MARGIN, new)
        # What is known without this block's own feedback may be too much already.
        usage = np.max([known[loop.watched.span("guards")], *(found[-1] for found in self._found)], axis=0)
        if not usage.max() < 1:
            raise ClaimError(self._overrun(usage))
        raise self.unknowns.runaway()

    def _march(self, base: Array, *, has_past: bool) -> None:
        kernel = self.responses.kernel
        rows, count, width = kernel.shape
        flat = kernel.reshape(rows, -1)
        # From a step of block b, a lag of block l leads back to a step of block b - l or, unless blocks are
        # single steps, of block b - l - 1. So `paired[i]` is the larger of the sizes in blocks i and i - 1.
        straddles = self.responses.block > 1
        paired, sizes, u = np.zeros((count + 1, width)), np.zeros(width), np.zeros(self.unknowns.size)
        if has_past:  # from block b, the lags of later blocks lead back into it
            sizes = self._settle(base[0], inflate(kernel.sum(axis=1)), sizes, u)
            base = base[1:].copy()
            base[: count - 1] += np.cumsum((kernel @ sizes).T[:0:-1], axis=0)[::-1]
        for b in range(count):
            known = base[b] + flat[:, width : (b + 1) * width] @ paired[:b][::-1].ravel()
            earlier = sizes * straddles
            sizes = self._settle(known, kernel[:, 0], earlier, u)
            paired[b], u = np.maximum(sizes, earlier), self._found[-1][0]

        # All later blocks are proved as one. Let their inputs' sizes be s, which is no less than the last
        # block's. Every paired size, past or future, is then within s + its excess over the last block's.
        # `excess[j]` is that of block count - 1 - j, which block count - 1 + ahead meets at lag ahead + j.
        excess = np.maximum(paired[:count] - sizes, 0.0)[::-1]
        owed = [flat[:, ahead * width :] @ excess[: count - ahead].ravel() for ahead in range(1, count)]
        self._settle(base[-1] + np.max(owed, axis=0), inflate(kernel.sum(axis=1)), sizes, u)

    def _at(self, table: Array, step: int) -> Array:
        if step < self.wait:
            return np.full(table.shape[1], np.inf)
        return table[min((step - self.wait) // self.responses.block, len(table) - 1)]

    def from_step(self, step: int) -> Array:
        """A bound on |x - anchor| / scale at every instant from this step on."""
        return self._at(self.bounds, step)

    def following_error(self, step: int) -> Array:
        """A bound on |true value - setpoint| of each tracked sensor, in counts, from this step on."""
        return self._at(self._errors, step)
