"""The proof by impulse sums.

The loop is z+ = A z + G c + B w, and Z c is the state that c alone sustains. A row s = h z + g c + j w is,
at step k, exactly

    s_k = h A^k (z_0 - Z c) + (h Z + g) c  +  j w_k + the sum over i < k of h A^(k-1-i) B w_i.        (1)

The first part is the **free response**. It is linear in the start and in c, which range over a box, so its
largest magnitude is the sum of the magnitudes of its coefficients. The second part is at most, for each
channel, its size times its **impulse sum** |j| + |h B| + |h A B| + |h A^2 B| + ...

There can be many millions of terms, so they are computed in floats; see `contraction` for (2) and (3). Time
is cut into blocks of equal length. Aims that move are left at 0 here, and `aims` bounds what they add.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qsdgen.errors import ClaimError
from qsdgen.kernel import balls
from qsdgen.kernel.arrays import Array
from qsdgen.kernel.balls import Balls, inflate
from qsdgen.kernel.channels import fixed_sizes, swing_sizes
from qsdgen.kernel.contraction import Contraction, floats, norms
from qsdgen.kernel.system import CHANNELS, CONSTANTS, STATE, System

MOST_BLOCKS = 2048
LONGEST_BLOCK = 2**18
"""With these, no sum has more terms in a row than `inflate` allows."""
_MOST_FADING_IN_A_BLOCK = 16
"""In time constants of the contraction. A longer block would only make work."""
_NEGLIGIBLE = 1e-4
"""Left to itself, the walk ends when the rest is this share of each sum..."""
_NOTHING_LEFT = 1e-10
"""...and whatever a witness asks for, it ends at this share."""
_MOST_GUESSES = 20_000
_HOPELESS = 2.0**40
"""In counts, of which no signal has so many."""
_ABOVE_THE_LAST_GUESS = 1 + 1e-6
_NUMBERS_AT_ONCE = 2**18
"""Keeps the arrays of one matrix product in the processor's cache."""


def require_usable(block: int, blocks: int | None) -> None:
    """Raise ClaimError unless the sums can be walked in so many blocks of this length."""
    if not (0 < block <= LONGEST_BLOCK and block & (block - 1) == 0):
        raise ClaimError("the length of the certificate's blocks is not a usable power of two")
    if not (blocks is None or 0 < blocks <= MOST_BLOCKS):
        raise ClaimError(f"the certificate has {blocks} blocks, but may have 1 to {MOST_BLOCKS}")


@dataclass(frozen=True, eq=False)
class Bounds:
    """`values[0]` bounds the magnitudes of some rows at every step, and `values[b]` from wait + b * block on.

    Where setpoints change at any time, steps count from the last change.
    """

    values: Array
    block: int
    wait: int

    def from_step(self, step: int) -> Array:
        """Bounds on the rows at this step and all later ones."""
        return self.values[min(max(step - self.wait, 0) // self.block, len(self.values) - 1)]


class Sums:
    """Bounds on some rows over y, for the linear loop from anywhere in the start box."""

    sums: Array
    """row x channel: the whole impulse sum."""
    blocks: int
    """How many were walked."""

    def __init__(
        self,
        system: System,
        rows: Balls,
        sizes: Callable[[Array, Array], Array],
        block: int,
        blocks: int | None,
    ) -> None:
        """With `blocks` None, go on until the rest is negligible.

        `sizes` bounds the swings of a step, from bounds on the rows at that step and at the one before.
        """
        require_usable(block, blocks)
        B, loop = system.columns(system.F, CHANNELS), Contraction(system, rows, block)
        if block * -math.log(loop.factor) > _MOST_FADING_IN_A_BLOCK:
            raise ClaimError("the certificate's blocks are far longer than the loop takes to settle")
        self.block, self._channels, self._loop, self._sizes = block, B.ncols(), loop, sizes
        self._powers, self._epsilon, self._h, self._gains = loop.powers, loop.epsilon, loop.h, loop.gains
        if not self._epsilon * (block + 2) < 0.1:
            raise ClaimError("the loop is too ill-conditioned for its sums to be proved")

        # The columns that A^k acts on are the channels' B, then those of z_0 - Z c: the start box and -Z.
        # h Z + g is added to the last of these.
        steady = system.steady * system.unmoving
        offsets = system.columns(rows, STATE) * steady + system.columns(rows, CONSTANTS) * system.unmoving
        self._offsets = np.pad(balls.middle(offsets), ((0, 0), (system.start.ncols(), 0)))
        self._offset_error = balls.magnitude(offsets - balls.matrix(balls.middle(offsets))).sum(axis=1)
        self._fixed = fixed_sizes(system.channels)
        self._by_swing = swing_sizes(system.channels, system.swings)
        head, error = floats(loop.inverse * balls.stack([[B, system.start, -steady]]), 0)
        direct = balls.magnitude(system.columns(rows, CHANNELS))
        sums, self._free, self._tails = self._walk(head, error, direct, blocks)
        self.sums, self.blocks = inflate(sums), len(self._free) - 1

    def _one_block(self, head: Array, error: Array) -> tuple[Array, Array]:
        """The sum of each channel's terms over a block, and the largest free response in it.

        `head` holds the columns at the block's first step, each within its `error` of the truth.
        """
        size, width = head.shape
        # A chunk of 2^doublings steps is made by doubling, and is then moved on as a whole.
        chunk, doublings = head[:, None, :], 0
        while chunk.shape[1] < self.block and 2 * chunk[0].size * len(self._h) <= _NUMBERS_AT_ONCE:
            chunk = np.concatenate([chunk, np.tensordot(self._powers[doublings], chunk, 1)], axis=1)
            doublings += 1
        flat, chunks = (
            np.ascontiguousarray(chunk.transpose(0, 2, 1)).reshape(size, -1),
            self.block >> doublings,
        )
        sums, free = np.zeros((len(self._h), self._channels)), np.zeros(len(self._h))
        for _ in range(chunks):
            seen = (self._h @ flat).reshape(len(self._h), width, -1)
            seen[:, self._channels :] += self._offsets[:, :, None]
            np.abs(seen, out=seen)
            sums += seen[:, : self._channels].sum(axis=2)
            free = np.maximum(free, seen[:, self._channels :].sum(axis=1).max(axis=1))
            flat = self._powers[doublings] @ flat

        # The drift is how far a computed term can be from the true one. The term is made from the head by
        # fewer than doublings + chunks products with a power, and one with h. Since |M| <= 1, each multiplies
        # a norm by at most 1 + epsilon, and (1 + epsilon)^(block + 2) < e^0.1. So no operand's norm reaches
        # twice the head's, and by (2) and (3) each product adds at most epsilon times that to the error.
        products, largest_operand = doublings + chunks + 1, 2 * norms(head, 0)
        drift = np.outer(self._gains, error + products * self._epsilon * largest_operand)
        return sums + self.block * drift[:, : self._channels], free + drift[:, self._channels :].sum(axis=1)

    def _walk(self, head: Array, error: Array, sums: Array, blocks: int | None) -> tuple[Array, Array, Array]:
        """Go through time block by block, starting with the direct terms |j| as the `sums`. Gives:

        - row x channel: the whole sums;
        - block x row: the largest free response from that block on;
        - block x row x swing: the sums' **tails** from that block on, over the channels of that swing.
        """
        shrink, series = self._loop.shrink, self._loop.series
        enough = _NEGLIGIBLE if blocks is None else _NOTHING_LEFT
        free, by_swing = [], []
        for _ in range(blocks or MOST_BLOCKS):
            block_sums, block_free = self._one_block(head, error)
            sums = sums + block_sums
            free.append(block_free)
            by_swing.append(block_sums @ self._by_swing)
            error = inflate(shrink * error + self._epsilon * norms(head, 0))  # (2), with M = A^block
            head = self._powers[-1] @ head
            # From here on, the term i steps later is at most gain |true head| contraction^i.
            left = inflate(np.outer(self._gains, norms(head, 0) + error))
            tail, fading = left[:, : self._channels] * series, left[:, self._channels :].sum(axis=1)
            if np.all(tail.sum(axis=1) + fading <= enough * (sums.sum(axis=1) + 1e-6)):
                break
        free.append(fading + np.abs(self._offsets).sum(axis=1))
        by_swing.append(tail @ self._by_swing)
        from_then_on = np.maximum.accumulate(free[::-1])[::-1] + self._offset_error
        return sums + tail, from_then_on, np.cumsum(by_swing[::-1], axis=0)[::-1]

    def _largest_swings(self, known: Array, gain: Array) -> Array:
        """D_0, for rows that are within known + gain D_0."""
        sizes = np.zeros(gain.shape[1])
        for _ in range(_MOST_GUESSES):
            values = inflate(known + gain @ sizes)
            needed = self._sizes(values, values)
            if not np.all(needed < _HOPELESS):
                break
            if np.all(needed <= sizes):
                return sizes
            sizes = needed * _ABOVE_THE_LAST_GUESS
        raise ClaimError(
            "timing.jitter or timing.sample_jitter is too large for this gain: its effect feeds on itself"
        )

    def _envelope(self, free: Array, tails: Array) -> Array:
        """Close the loop through the jitter, whose channels are as large as the swings.

        Let `steady` be a row's sums over the channels of fixed size, and `gain` those over the channels of
        each swing. A swing at step k depends on earlier swings only (`uneven` shows it for a reading's). So
        by (1) and induction, any D_0 >= sizes(free_0 + steady + gain D_0) bounds the swings at all steps.

        Suppose that D_0 >= D_1 >= ... >= D_(b-1), where D_i bounds the swings from block i on. A swing in
        block i' is then within D_(b-1) plus the drops D_(i-1) - D_i for i' < i < b. So drop i counts only
        for the steps before block i, and their terms in (1), at a step of block b or later, have powers of
        A from (b - i) * block up. Hence, from block b on,

            |s| <= free_b + steady + gain D_(b-1) + the sum over 0 < i < b of tails_(b-i) (D_(i-1) - D_i).

        Through `sizes`, this gives D_b.
        """
        steady, gain = self.sums @ self._fixed, self.sums @ self._by_swing
        if not gain.size:
            return inflate(free + steady)
        sizes = self._largest_swings(free[0] + steady, gain)
        values, drops = np.empty_like(free), np.zeros((len(free), len(sizes)))
        for b in range(len(free)):
            owed = np.einsum("trs,ts->r", inflate(tails[1:b]), drops[1:b][::-1])
            values[b] = inflate(free[b] + steady + gain @ sizes + owed)
            lower = np.minimum(sizes, self._sizes(values[b], values[b - 1])) if b else sizes
            drops[b], sizes = sizes - lower, lower
        return np.minimum.accumulate(values)

    def bounds(self, added: Array, wait: int) -> Bounds:
        """The bounds, given what moving aims add: `added[0]` always, and `added[b]` from wait + b * block on.

        For `_envelope`, all steps before wait + block then make up block 0. A later block b begins no earlier
        than block b + wait // block of the free response. The last entry of each table holds for ever.
        """
        blocks = np.arange(max(len(added), len(self._free)))
        passed = np.where(blocks > 0, blocks + min(wait // self.block, len(blocks)), 0)
        free = self._free.take(passed, axis=0, mode="clip") + added.take(blocks, axis=0, mode="clip")
        return Bounds(self._envelope(free, self._tails.take(blocks, axis=0, mode="clip")), self.block, wait)
