"""Adds up polynomial responses into bounds that hold all over a cell."""

import numpy as np

from qsdgen.kernel.arrays import Array
from qsdgen.kernel.balls import inflate


class Tally:
    """By `Basis.lattice`, the bound on a row has three parts: its largest value `at_nodes`, what the lattice
    misses of its magnitudes `by_term`, and what was `lost` in products. The residuals, which follow the
    other rows, have only the last.

    Each part is first indexed by column: the sum over time of each impulse response, and at the end the
    largest free response. The attributes hold them over all of time.
    """

    def __init__(
        self, nodes: Array, misses: Array, offsets: Array, residuals: int, impulses: int, varying: Array
    ) -> None:
        """`offsets` is each row's steady part, and `varying` are the columns that the kernel is to have."""
        self.nodes, self._misses, self._offsets = nodes, misses, offsets
        self._impulses, self._varying, self._rows = impulses, varying, slice(len(offsets))
        shapes = (len(offsets), len(nodes)), offsets.shape, (len(offsets) + residuals,)
        self._block = [np.zeros((impulses + 1, *shape)) for shape in shapes]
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
        parts = [self.over_time(np.abs(at_nodes, out=at_nodes)), self.over_time(np.abs(seen)), lost]
        self._join(self._block, parts)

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
        self._kernel.append(inflate(kernel.T))
        self._join([self.at_nodes, self.by_term, self.lost], self._block)
        for part in self._block:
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
