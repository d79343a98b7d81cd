"""The proof by impulse sums.

The loop is z+ = A z + G c + B w, and Z c is the state that c alone sustains. A row s = h z + g c + j w is,
at step k, exactly

    s_k = h A^k (z_0 - Z c) + (h Z + g) c  +  j w_k + the sum over i < k of h A^(k-1-i) B w_i.        (1)

The first part is the **free response**. It is linear in the start and in c, which range over a box, so its
largest magnitude is the sum of the magnitudes of its coefficients. The second part is at most, for each
channel, its size times its **impulse sum** |j| + |h B| + |h A B| + |h A^2 B| + ...

There can be many millions of terms, so they are computed in floats. That is done in coordinates where ball
arithmetic has proved |A| <= contraction < 1 in the 2-norm, so that an error, once made, never grows. Time
is cut into blocks of equal length. Below, |.| is the 2-norm of a vector, and a hat marks a computed float.
"""

import math

import numpy as np

from qsdgen.errors import ClaimError
from qsdgen.kernel import balls
from qsdgen.kernel.arrays import Array
from qsdgen.kernel.balls import Balls, inflate
from qsdgen.kernel.channels import fixed_sizes, swing_sizes
from qsdgen.kernel.lyapunov import gramian, gramian_root, spectral_radius, squarings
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
_NUMBERS_AT_ONCE = 2**18
"""Keeps the arrays of one matrix product in the processor's cache."""


def _floats(exact: Balls, axis: int | None) -> tuple[Array, Array]:
    """The nearest floats, and a bound on the 2-norm of their error along an axis."""
    nearest = balls.middle(exact)
    return nearest, _norms(balls.magnitude(exact - balls.matrix(nearest)), axis)


def _norms(values: Array, axis: int | None) -> Array:
    """Upper bounds on 2-norms along an axis; with no axis, on the Frobenius norm, which bounds the 2-norm."""
    return inflate(np.linalg.norm(values, axis=axis))


def _contracting(A: Balls, columns: Balls) -> tuple[Balls, Balls, float]:
    """S, its inverse, and a proved bound below 1 on |S^-1 A S|.

    A Lyapunov equation, weighted by how far the `columns` move each state, guesses S. Then
    |M| <= contraction is the same as contraction^2 I - M' M being positive semidefinite.
    """
    guess, excitation = balls.middle(A), balls.middle(columns)
    radius = spectral_radius(guess) if np.isfinite(guess).all() else 1.0
    powers = squarings(guess / (radius + (1 - radius) / 4)) if radius < 1 else None
    if powers is None:
        raise ClaimError(f"the loop is not stable: a pole has magnitude {radius:.6g}")
    sizes = np.sqrt(np.diag(gramian(powers, excitation @ excitation.T)))
    S = balls.matrix(gramian_root(powers, np.diag(np.maximum(sizes, 1e-30))))
    inverse, contraction = S.inv(), (1 + radius) / 2
    turned = inverse * A * S
    gap = balls.identity(len(guess)) * balls.number(contraction) ** 2 - turned.transpose() * turned
    if not (contraction < 1 and balls.is_positive_definite(gap)):
        raise ClaimError("the loop is too near instability for its decay to be proved")
    return S, inverse, contraction


def _float_powers(A: Balls, count: int) -> tuple[list[Array], float]:
    """Floats M^ near M = A, A^2, A^4 ..., and an epsilon such that for each of them and any floats v^

        |computed M^ v^  -  M v|  <=  |M| |v^ - v|  +  epsilon |v^|.                                  (2)

    The difference is M (v^ - v) + (M^ - M) v^ + the product's rounding. In any order of summation, a dot
    product of `size` terms is off by at most size 2^-52 times the sum of their magnitudes (Higham, Accuracy
    and Stability of Numerical Algorithms, section 3.1). So that rounding is within size 2^-52 |M^|_F |v^|.
    Epsilon is also at least size 2^-52, which (3) uses. What underflows is far below epsilon times the
    least value that `_norms` gives.
    """
    powers, epsilon = [], 0.0
    for _ in range(count):
        nearest, error = _floats(A, None)
        powers.append(nearest)
        rounding = (len(nearest) + 2) * 2.0**-52 * (1 + _norms(nearest, None))
        epsilon = float(np.maximum(epsilon, inflate(error + rounding)))
        A = A * A
    return powers, epsilon


class Sums:
    """Bounds on some rows over y, for the linear loop from anywhere in the start box."""

    sums: Array
    """row x channel: the whole impulse sum."""
    values: Array
    """`values[b, i]` bounds the magnitude of row i at every step from b * block on."""

    def __init__(self, system: System, rows: Balls, swings: slice, block: int, blocks: int | None) -> None:
        """`swings` are among the rows. With `blocks` None, go on until the rest is negligible."""
        if not (0 < block <= LONGEST_BLOCK and block & (block - 1) == 0):
            raise ClaimError("the length of the certificate's blocks is not a usable power of two")
        if not (blocks is None or 0 < blocks <= MOST_BLOCKS):
            raise ClaimError(f"the certificate has {blocks} blocks, but may have 1 to {MOST_BLOCKS}")
        A, B = system.columns(system.F, STATE), system.columns(system.F, CHANNELS)
        S, inverse, self._contraction = _contracting(
            A, balls.stack([[B, system.start / 64, system.steady / 64]])
        )
        if block * -math.log(self._contraction) > _MOST_FADING_IN_A_BLOCK:
            raise ClaimError("the certificate's blocks are far longer than the loop takes to settle")
        self.block, self._channels = block, B.ncols()
        self._powers, self._epsilon = _float_powers(inverse * A * S, block.bit_length())
        if not self._epsilon * (block + 2) < 0.1:
            raise ClaimError("the loop is too ill-conditioned for its sums to be proved")

        # With gain = |h^| + |h^ - h| / epsilon, both |h| <= gain and
        # |h^ - h| + size 2^-52 |h^| <= epsilon gain. So, as for (2):
        #                   |computed h^ v^  -  h v|  <=  gain (|v^ - v| + epsilon |v^|).             (3)
        h = system.columns(rows, STATE)
        self._h, row_error = _floats(h * S, 1)
        self._gains = inflate(_norms(self._h, 1) + row_error / self._epsilon)

        # The columns that A^k acts on are the channels' B, then those of z_0 - Z c: the start box and -Z.
        # h Z + g is added to the last of these.
        offsets = h * system.steady + system.columns(rows, CONSTANTS)
        self._offsets = np.pad(balls.middle(offsets), ((0, 0), (system.start.ncols(), 0)))
        self._offset_error = balls.magnitude(offsets - balls.matrix(balls.middle(offsets))).sum(axis=1)
        self._fixed = fixed_sizes(system.channels)
        self._by_swing = swing_sizes(system.channels, swings.stop - swings.start)
        head, error = _floats(inverse * balls.stack([[B, system.start, -system.steady]]), 0)
        sums, free, tails = self._walk(head, error, balls.magnitude(system.columns(rows, CHANNELS)), blocks)
        self.sums = inflate(sums)
        self.values = self._envelope(free, tails, swings)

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
        products, largest_operand = doublings + chunks + 1, 2 * _norms(head, 0)
        drift = np.outer(self._gains, error + products * self._epsilon * largest_operand)
        return sums + self.block * drift[:, : self._channels], free + drift[:, self._channels :].sum(axis=1)

    def _walk(self, head: Array, error: Array, sums: Array, blocks: int | None) -> tuple[Array, Array, Array]:
        """Go through time block by block, starting with the direct terms |j| as the `sums`. Gives:

        - row x channel: the whole sums;
        - block x row: the largest free response from that block on;
        - block x row x swing: the sums' **tails** from that block on, over the channels of that swing.
        """
        shrink = balls.ceiling([balls.number(self._contraction) ** self.block])[0]
        series = balls.ceiling([1 / (1 - balls.number(self._contraction))])[0]
        enough = _NEGLIGIBLE if blocks is None else _NOTHING_LEFT
        free, by_swing = [], []
        for _ in range(blocks or MOST_BLOCKS):
            block_sums, block_free = self._one_block(head, error)
            sums = sums + block_sums
            free.append(block_free)
            by_swing.append(block_sums @ self._by_swing)
            error = inflate(shrink * error + self._epsilon * _norms(head, 0))  # (2), with M = A^block
            head = self._powers[-1] @ head
            # From here on, the term i steps later is at most gain |true head| contraction^i.
            left = inflate(np.outer(self._gains, _norms(head, 0) + error))
            tail, fading = left[:, : self._channels] * series, left[:, self._channels :].sum(axis=1)
            if np.all(tail.sum(axis=1) + fading <= enough * (sums.sum(axis=1) + 1e-6)):
                break
        free.append(fading + np.abs(self._offsets).sum(axis=1))
        by_swing.append(tail @ self._by_swing)
        from_then_on = np.maximum.accumulate(free[::-1])[::-1] + self._offset_error
        return sums + tail, from_then_on, np.cumsum(by_swing[::-1], axis=0)[::-1]

    def _envelope(self, free: Array, tails: Array, swings: slice) -> Array:
        """Close the loop through the jitter, whose channels are as large as the swings of the commands.

        Let `steady` be a row's sums over the channels of fixed size, and `gain` those over the channels of
        each swing. A swing at step k depends on the jitter of earlier steps only. So by (1) and induction on
        k, any D_0 >= free_0 + steady + gain D_0 bounds the swings at all steps.

        Suppose that D_0 >= D_1 >= ... >= D_(b-1), where D_i bounds the swings from block i on. A swing in
        block i' is then within D_(b-1) plus the drops D_(i-1) - D_i for i' < i < b. So drop i counts only
        for the steps before block i, and their terms in (1), at a step of block b or later, have powers of
        A from (b - i) * block up. Hence, from block b on,

            |s| <= free_b + steady + gain D_(b-1) + the sum over 0 < i < b of tails_(b-i) (D_(i-1) - D_i).

        For the swings themselves, this gives D_b.
        """
        steady, gain = self.sums @ self._fixed, self.sums @ self._by_swing
        if not gain.size:
            return inflate(free + steady)
        drive = (free[0] + steady)[swings]
        sizes = np.linalg.lstsq(np.eye(len(drive)) - gain[swings], drive)[0] * 1.0001  # a guess at D_0
        if not np.all((sizes >= 0) & (inflate(drive + gain[swings] @ sizes) <= sizes)):
            raise ClaimError("timing.jitter is too large for this gain: its effect feeds on itself")
        values, drops = np.empty_like(free), np.zeros((len(free), len(sizes)))
        for b in range(len(free)):
            owed = np.einsum("trs,ts->r", inflate(tails[1:b]), drops[1:b][::-1])
            values[b] = inflate(free[b] + steady + gain @ sizes + owed)
            lower = np.minimum(sizes, values[b, swings]) if b else sizes
            drops[b], sizes = sizes - lower, lower
        return np.minimum.accumulate(values)

    def from_step(self, step: int) -> Array:
        """Bounds on the rows at this step and all later ones."""
        return self.values[min(step // self.block, len(self.values) - 1)]
