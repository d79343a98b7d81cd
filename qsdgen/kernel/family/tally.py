"""Adds up polynomial responses into bounds that hold all over a cell."""

import numpy as np

from qsdgen.kernel.arrays import Array
from qsdgen.kernel.balls import inflate
from qsdgen.kernel.blocks import Blocks


class Tally:
    """By `Basis.lattice`, the bound on a row has three parts: its largest value `at_nodes`, what the lattice
    misses of its magnitudes `by_term`, and what was `lost` in products. The residuals, which follow the
    other rows, have only the last.

    Each part is first indexed by column: the sum over time of each impulse response, and at the end the
    largest free response. The attributes hold them over all of time.

    A row h that is bounded from one side is treated in two ways apart. The last part of the free response is
    known, and counts with its sign. And a sharp generator within -below..above adds at most
    max(h, 0) above + max(-h, 0) below. Both are convex in h and change by no more than h does, which is all
    that the lattice needs. A bound from below is a bound from above on -h.

    Signed parts can cancel, so `inflate` does not cover their rounding. The misses do, being charged on the
    magnitudes `by_term`. Each largest value starts from 0, so a range always holds 0, as a `Span` must.
    """

    def __init__(
        self,
        lattice: tuple[Array, Array],
        offsets: Array,
        rows: Blocks,
        impulses: int,
        varying: Array,
        sharp: Array,
    ) -> None:
        """`offsets` is each row's steady part. The kernel is to have the `varying` columns, then each of the
        `sharp` ones for its part above 0, and then each for its part below 0."""
        (self.nodes, self._misses), self._offsets = lattice, offsets
        self._impulses, self._varying, self._sharp, self._rows = impulses, varying, sharp, slice(len(offsets))
        self._sided, self._below, self._size = rows.span("above", "below"), rows.span("below"), rows.size
        shapes = (len(offsets), len(self.nodes)), offsets.shape, (rows.size,)
        self._block = [np.zeros((impulses + 1, *shape)) for shape in shapes]
        self._signed = np.zeros((2, len(sharp), rows.length("above", "below"), len(self.nodes)))
        self.at_nodes, self.by_term, self.lost = (np.zeros((impulses + 1, *shape)) for shape in shapes)
        self._kernel: list[Array] = []
        self._free: list[tuple[Array, Array]] = []

    def over_time(self, magnitudes: Array) -> Array:
        """From response x step x ... to column x ...

        The parts of the free response are weighted by independent numbers within 1, so at a step they add.
        """
        free = magnitudes[self._impulses :].sum(axis=0).max(axis=0)
        return np.concatenate([magnitudes[: self._impulses].sum(axis=1), free[None]])

    @staticmethod
    def _join(totals: list[Array], parts: list[Array]) -> None:
        for total, part in zip(totals, parts, strict=True):
            total[:-1] += part[:-1]
            np.maximum(total[-1], part[-1], out=total[-1])

    def add(self, seen: Array, lost: Array) -> None:
        """Some steps of the present block. `seen` is response x step x row x term."""
        at_nodes = (seen.reshape(-1, seen.shape[-1]) @ self.nodes.T).reshape(*seen.shape[:-1], -1)
        at_nodes[:, :, self._below] *= -1
        sided = at_nodes[:, :, self._sided]
        known, sharp = sided[-1].copy(), sided[self._sharp]
        self._signed += np.maximum([sharp, -sharp], 0.0).sum(axis=2)
        np.abs(at_nodes, out=at_nodes)
        sided[-1], sided[self._sharp] = known, 0.0
        self._join(self._block, [self.over_time(at_nodes), self.over_time(np.abs(seen)), lost])

    def _beyond_nodes(self, by_term: Array, lost: Array) -> Array:
        total = lost.copy()
        total[:, self._rows] += by_term @ self._misses
        return total

    def end_block(self) -> None:
        """Close the present block."""
        at_nodes, by_term, lost = self._block
        self._free.append((at_nodes[-1].copy(), self._beyond_nodes(by_term[-1:], lost[-1:])[0]))
        kernel = self._beyond_nodes(by_term[self._varying], lost[self._varying])
        kernel[:, self._rows] += at_nodes[self._varying].max(axis=2)
        signed = np.zeros((2 * len(self._sharp), self._size))
        signed[:, self._sided] = np.concatenate(self._signed.max(axis=3))
        self._kernel.append(inflate(np.vstack([kernel, signed]).T))
        self._join([self.at_nodes, self.by_term, self.lost], self._block)
        for part in (*self._block, self._signed):
            part[:] = 0.0

    def finish(self, fixed: Array, steady_error: Array) -> tuple[Array, Array]:
        """`Responses.base` and `.kernel`. The free response and the `fixed` channels add at each node."""
        # After the responses, only the offsets are left. One more block stands for all that time.
        seen = np.zeros((self._impulses + 1, 1, *self._offsets.shape))
        seen[-1] = self._offsets
        self.add(seen, np.zeros(self.lost.shape))
        self.end_block()
        fixed_at_nodes = self.at_nodes[fixed].sum(axis=0)
        fixed_beyond = self._beyond_nodes(self.by_term[fixed], self.lost[fixed]).sum(axis=0) + steady_error
        base = np.array([beyond + fixed_beyond for _, beyond in self._free])
        base[:, self._rows] += np.array(
            [(at_nodes + fixed_at_nodes).max(axis=1) for at_nodes, _ in self._free]
        )
        base[-2] = np.maximum(base[-2], base[-1])  # the responses may have ended within their last block
        return inflate(base), np.stack(self._kernel, axis=1)
