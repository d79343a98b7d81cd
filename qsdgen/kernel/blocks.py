"""Names for the consecutive parts of a vector, so that no code counts offsets."""

import numpy as np

from qsdgen.kernel.arrays import Array


class Blocks:
    """A vector made of named blocks, in the order and of the lengths given."""

    def __init__(self, **lengths: int) -> None:
        self._ends, self.size = {}, 0
        for name, length in lengths.items():
            self._ends[name] = self.size, self.size + length
            self.size += length

    def span(self, first: str, last: str | None = None) -> slice:
        """The entries of one block, or of all blocks from `first` to `last`."""
        return slice(self._ends[first][0], self._ends[last or first][1])

    def length(self, first: str, last: str | None = None) -> int:
        """How many entries those are."""
        span = self.span(first, last)
        return span.stop - span.start

    def pick(self, first: str, last: str | None = None) -> Array:
        """The matrix that takes the whole vector to those entries."""
        return np.eye(self.length(first, last), self.size, self.span(first, last).start)
