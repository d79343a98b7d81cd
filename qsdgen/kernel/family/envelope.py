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
"""

import numpy as np

from qsdgen.errors import ClaimError
from qsdgen.kernel.arrays import Array
from qsdgen.kernel.balls import inflate
from qsdgen.kernel.family.responses import Responses
from qsdgen.kernel.family.unknowns import Unknowns

_MARGIN = 1.004
"""Each guess at u is this much above the last Psi(u)."""
_MOST_GUESSES = 200
_HOPELESS = 1e3
"""Guessing ends when a signal is this many times its limit."""


class Envelope:
    """Bounds for one cell. That it exists shows that no clamp ever acts."""

    bounds: Array
    """`bounds[b]` bounds |x - anchor| / scale at every instant from block b on."""
    peak: Array
    """Bounds |x - operating point| / scale at every instant."""
    history: Array
    """block x unknown: its size. The last row holds for all later blocks too."""
    usage: Array
    """For each guard, the largest |v - middle| / room."""

    def __init__(self, responses: Responses) -> None:
        self.responses, self.loop = responses, responses.loop
        self.unknowns = Unknowns(self.loop)
        self._found: list[tuple[Array, Array, Array, Array]] = []
        self._march()
        self.history, bounds, peaks, usage = map(np.array, zip(*self._found, strict=True))
        self.bounds, self.peak = np.maximum.accumulate(bounds[::-1])[::-1], peaks.max(axis=0)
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
        for _ in range(_MOST_GUESSES):
            u = u * _MARGIN
            values = inflate(known + gain @ np.maximum(least, self.unknowns.input_sizes(u)))
            usage = values[loop.watched.span("guards")]
            if not usage.max() < _HOPELESS:
                break
            sides = np.column_stack([values[bounded.span("below")], values[bounded.span("above")]])
            new = self.unknowns.psi(values, sides, values[bounded.span("residuals")], u)
            if np.all(new < u):
                strays = loop.strays(values, self.unknowns.slack_sizes(new))
                bound = loop.bound(values[loop.watched.span("points")], strays)
                peak = loop.bound(values[bounded.span("from_operating")], strays)
                self._found.append((new, bound, peak, usage))
                return self.unknowns.input_sizes(new)
            u = np.maximum(u / _MARGIN, new)
        # What is known without this block's own feedback may be too much already.
        usage = np.max([known[loop.watched.span("guards")], *(found[-1] for found in self._found)], axis=0)
        if not usage.max() < 1:
            raise ClaimError(self._overrun(usage))
        raise self.unknowns.runaway()

    def _march(self) -> None:
        base, kernel = self.responses.base, self.responses.kernel
        rows, count, width = kernel.shape
        flat = kernel.reshape(rows, -1)
        # From a step of block b, a lag of block l leads back to a step of block b - l or, unless blocks are
        # single steps, of block b - l - 1. So `paired[i]` is the larger of the sizes in blocks i and i - 1.
        straddles = self.responses.block > 1
        paired, sizes, u = np.zeros((count + 1, width)), np.zeros(width), np.zeros(self.unknowns.size)
        for b in range(count):
            known = base[b] + flat[:, width : (b + 1) * width] @ paired[:b][::-1].ravel()
            earlier = sizes * straddles
            sizes = self._settle(known, kernel[:, 0], earlier, u)
            paired[b], u = np.maximum(sizes, earlier), self._found[-1][0]

        # All later blocks are proved as one. Let their inputs' sizes be s, which is no less than the last
        # block's. Every paired size, past or future, is then within s + its excess over the last block's.
        excess = np.maximum(paired[:count] - sizes, 0.0)[::-1]
        owed = [flat[:, ahead * width :] @ excess[: count - ahead].ravel() for ahead in range(1, count)]
        self._settle(base[-1] + np.max(owed, axis=0), inflate(kernel.sum(axis=1)), sizes, u)

    def from_step(self, step: int) -> Array:
        """A bound on |x - anchor| / scale at every instant from this step on."""
        return self.bounds[min(step // self.responses.block, len(self.bounds) - 1)]
