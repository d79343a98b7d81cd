"""The proof by impulse sums: |c z_k| <= |c A^k z_0| + the sum over j of |c A^j B| times each size.

The terms are computed in floats, in coordinates where ball arithmetic has proved |A| <= contraction < 1
in the 2-norm. There a rounding error never grows, so each product adds at most `epsilon` times the
norm of its operand, and the tail is a geometric series. Time is cut into blocks of equal length.
"""

import numpy as np

from qsdgen.errors import ClaimError
from qsdgen.kernel import balls
from qsdgen.kernel.arrays import Array
from qsdgen.kernel.balls import Balls, inflate
from qsdgen.kernel.channels import fixed_sizes, swing_sizes
from qsdgen.kernel.lyapunov import gramian, gramian_root, spectral_radius, squarings
from qsdgen.kernel.system import System

MOST_BLOCKS = 2048
LONGEST_BLOCK = 2**18
_CHUNK = 2**18
_UNDERFLOW = 1e-140


def _floats(exact: Balls, axis: int | None) -> tuple[Array, Array]:
    """The nearest floats, and a bound on the 2-norm of their error along an axis."""
    nearest = balls.middle(exact)
    return nearest, inflate(np.linalg.norm(balls.magnitude(exact - balls.matrix(nearest)), axis=axis))


def _norms(values: Array, axis: int | None) -> Array:
    return inflate(np.linalg.norm(values, axis=axis)) + _UNDERFLOW


def _contracting(A: Balls, columns: Balls) -> tuple[Balls, Balls, float]:
    """S, its inverse and a proved bound below 1 on |S^-1 A S|. A Lyapunov equation guesses S."""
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


class Sums:
    """`values[b, i]` bounds the magnitude of row i at every step from b * block on."""

    def __init__(self, system: System, rows: Balls, swings: slice, block: int, blocks: int | None) -> None:
        """`swings` are among the rows. With `blocks` None, go on until the rest is negligible."""
        if not (0 < block <= LONGEST_BLOCK and block & (block - 1) == 0 and 0 < (blocks or 1) <= MOST_BLOCKS):
            raise ClaimError("the certificate's blocks are not usable")
        self.block, every = block, slice(None)
        size, first_channel = system.size, system.size + system.constants
        A, B = (
            balls.part(system.F, every, slice(size)),
            balls.part(system.F, every, slice(first_channel, None)),
        )
        # The state is z - steady c, which starts at start x0 - steady c and owes nothing more to c.
        S, inverse, self._contraction = _contracting(
            A, balls.stack([[B, system.start / 64, system.steady / 64]])
        )
        on_state = balls.part(rows, every, slice(size))
        offsets = on_state * system.steady + balls.part(rows, every, slice(size, first_channel))
        self._offsets = np.pad(balls.middle(offsets), ((0, 0), (system.start.ncols(), 0)))
        self._offset_error = balls.magnitude(offsets - balls.matrix(balls.middle(offsets))).sum(axis=1)
        self._channels = B.ncols()
        self._C, row_error = _floats(on_state * S, 1)
        power, self._powers, self._epsilon = inverse * A * S, [], 0.0
        for _ in range(block.bit_length()):
            nearest, error = _floats(power, None)
            self._powers.append(nearest)
            self._epsilon = max(
                self._epsilon, float(error + (size + 2) * 2.0**-52 * (1 + _norms(nearest, None)))
            )
            power = power * power
        if not self._epsilon * (block + 2) < 0.1:
            raise ClaimError("the loop is too ill-conditioned for its sums to be proved")
        self._gains = inflate(_norms(self._C, 1) + row_error / self._epsilon)

        count = swings.stop - swings.start
        self._fixed = fixed_sizes(system.channels) > 0
        self._scaled = swing_sizes(system.channels, count)
        direct = balls.magnitude(balls.part(rows, every, slice(first_channel, None)))
        columns = _floats(inverse * balls.stack([[B, system.start, -system.steady]]), 0)
        sums, free, jitter = self._walk(*columns, direct, blocks)
        self.sums = inflate(sums)
        """row x channel: the whole impulse sum."""
        self.values = self._envelope(free, jitter, swings)

    def _one_block(self, head: Array, error: Array) -> tuple[Array, Array]:
        """The sum of each channel's terms over a block, and the largest free response in it."""
        size, width = head.shape
        chunk, level = head[:, None, :], 0
        while chunk.shape[1] < self.block and 2 * chunk[0].size * len(self._C) <= _CHUNK:
            chunk = np.concatenate([chunk, np.tensordot(self._powers[level], chunk, 1)], axis=1)
            level += 1
        flat, chunks = np.ascontiguousarray(chunk.transpose(0, 2, 1)).reshape(size, -1), self.block >> level
        sums, free = np.zeros((len(self._C), self._channels)), np.zeros(len(self._C))
        for _ in range(chunks):
            seen = (self._C @ flat).reshape(len(self._C), width, -1)
            seen[:, self._channels :] += self._offsets[:, :, None]
            np.abs(seen, out=seen)
            sums += seen[:, : self._channels].sum(axis=2)
            free = np.maximum(free, seen[:, self._channels :].sum(axis=1).max(axis=1))
            flat = self._powers[level] @ flat
        # Each term is `level + chunks` products from the head, and no operand has twice the head's norm.
        drift = np.outer(self._gains, error + 2 * (level + chunks + 2) * self._epsilon * _norms(head, 0))
        return sums + self.block * drift[:, : self._channels], free + drift[:, self._channels :].sum(axis=1)

    def _walk(self, head: Array, error: Array, sums: Array, blocks: int | None) -> tuple[Array, Array, Array]:
        """The whole sums; and from each block on, the largest free response and the sums for each swing."""
        shrink = balls.ceiling([balls.number(self._contraction) ** self.block])[0]
        series = balls.ceiling([1 / (1 - balls.number(self._contraction))])[0]
        free, jitter = [], []
        while True:
            block_sums, block_free = self._one_block(head, error)
            sums = sums + block_sums
            free.append(block_free)
            jitter.append(block_sums @ self._scaled)
            error = inflate(shrink * error + self._epsilon * _norms(head, 0))
            head = self._powers[-1] @ head
            left = np.outer(self._gains, _norms(head, 0) + error)
            tail, fading = left[:, : self._channels] * series, left[:, self._channels :].sum(axis=1)
            negligible = np.all(tail.sum(axis=1) + fading <= 1e-4 * (sums.sum(axis=1) + 1e-6))
            if len(free) == (blocks or MOST_BLOCKS) or (blocks is None and negligible):
                break
        free.append(fading + np.abs(self._offsets).sum(axis=1))
        jitter.append(tail @ self._scaled)
        from_then_on = np.maximum.accumulate(free[::-1])[::-1] + self._offset_error
        return sums + tail, from_then_on, np.cumsum(jitter[::-1], axis=0)[::-1]

    def _envelope(self, free: Array, jitter: Array, swings: slice) -> Array:
        """Close the loop through the jitter, whose channels are as large as the swings of the commands.

        By induction on time, swings that satisfy D >= free + steady + gain D bound all steps. Each later
        block may then assume the previous block's bound, and pays for the earlier, larger ones by the
        tails of the sums.
        """
        steady, gain = self.sums[:, self._fixed].sum(axis=1), self.sums @ self._scaled
        if not gain.size:
            return inflate(free + steady)
        drive = (free[0] + steady)[swings]
        with np.errstate(all="ignore"):
            sizes = np.linalg.lstsq(np.eye(len(drive)) - gain[swings], drive)[0] * 1.0001
        if not np.all((sizes >= 0) & (inflate(drive + gain[swings] @ sizes) <= sizes)):
            raise ClaimError("timing.jitter is too large for this gain: its effect feeds on itself")
        values, drops = np.empty_like(free), np.zeros((len(free), len(sizes)))
        for b in range(len(free)):
            # drops[i] is how far the bound fell at block i, so it is owed for the steps before that block.
            owed = np.einsum("trs,ts->r", jitter[1:b], drops[1:b][::-1])
            values[b] = inflate(free[b] + steady + gain @ sizes + owed)
            lower = np.minimum(sizes, values[b, swings]) if b else sizes
            drops[b], sizes = sizes - lower, lower
        return np.minimum.accumulate(values)

    def from_step(self, step: int) -> Array:
        """Bounds on the rows at this step and all later ones."""
        return self.values[min(step // self.block, len(self.values) - 1)]
