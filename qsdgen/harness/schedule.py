"""Setpoints that change during a run."""

from dataclasses import dataclass

import numpy as np

from qsdgen.common import Array, Counts


@dataclass(frozen=True, eq=False)
class Schedule:
    """Row i of `references`, in counts, is set just before sample `samples[i]`, and holds until the next.

    `samples` rises from 0, and no row is the same as the one before it.
    """

    samples: Counts
    references: Counts

    @staticmethod
    def of(samples: Counts, references: Counts) -> "Schedule":
        """The same, without the rows that change nothing. Of several rows for one sample, the last counts."""
        last = np.diff(samples, append=samples[-1] + 1) > 0
        samples, references = samples[last], references[last]
        changed = np.append(True, np.diff(references, axis=0).any(axis=1))
        return Schedule(samples[changed].astype(np.int64), references[changed].astype(np.int64))

    @staticmethod
    def constant(references: Counts) -> "Schedule":
        """Set once, before the first sample."""
        return Schedule.of(np.zeros(1, np.int64), references[None])

    @staticmethod
    def along(path: Array) -> "Schedule":
        """The counts nearest a path that has a row for each sample."""
        return Schedule.of(np.arange(len(path)), np.rint(path).astype(np.int64))

    @property
    def last_change(self) -> int:
        """The sample from which the setpoints stand still."""
        return int(self.samples[-1])

    def at(self, samples: Counts) -> Counts:
        """The setpoints in force at each of these samples."""
        return self.references[np.searchsorted(self.samples, samples, side="right") - 1]

    def before(self, sample: int) -> "Schedule":
        """What a run of so many samples sees of it."""
        count = max(1, int(np.searchsorted(self.samples, sample)))
        return Schedule(self.samples[:count], self.references[:count])

    def is_path(self, rates: Array) -> bool:
        """Whether these are the counts nearest some path that moves by at most `rates` counts a sample.

        That is so exactly if |r(k) - r(j)| <= 1 + rate (k - j) for all samples j < k. It is hardest to meet
        where j is the last sample before a change, and k the first after that change or a later one.
        """
        allowed = self.samples[1:, None] * rates
        for side in (1, -1):
            leaving = side * self.references[:-1] - (allowed - rates)
            arriving = side * self.references[1:] - allowed
            if (arriving - np.minimum.accumulate(leaving) > 1).any():
                return False
        return True
