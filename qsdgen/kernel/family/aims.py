"""What moving aims add to the rows of a cell's loop. `kernel.steps` has the inequalities.

The anchor is that of some setpoints r in the cell: the final ones, where there are such. The loop's input is
then a - r, which is -r before the first step. Let the polynomial Z be near the core that one count of it
sustains, and H the rows there. A step response is Z plus a response that starts from -Z, whose rows are c_i.
With Z r added to the first core of the free response, a row is

    what `responses` makes of it + H (a_k - r) + the sum over i of c_i d_(k-i).

The residuals are rows like any other: H is the residual of Z, and c_i is that of the response.

For any one course of the aims, all this is a polynomial in the cell's variables. So by `Basis.lattice` it is
within its bound at the nodes, plus the misses times the bounds on its coefficients.
"""

import math
from dataclasses import replace

import numpy as np

from qsdgen.kernel.arrays import Array, Counts
from qsdgen.kernel.balls import inflate
from qsdgen.kernel.blocks import Blocks
from qsdgen.kernel.family.anchor import unknowns
from qsdgen.kernel.family.loop import Loop
from qsdgen.kernel.family.polynomial import Polynomial
from qsdgen.kernel.family.tally import Tally
from qsdgen.kernel.setpoints import Course, Courses, wait_for
from qsdgen.kernel.steps import StepResponse, upward

_BINS_IN_AN_OCTAVE = 16
"""Fewer than for an exact plant, since each row is there once for every node and every term."""
KEPT_FOR_AN_AIM = 4 * 9 * _BINS_IN_AN_OCTAVE
"""Roughly how many floats each of those keeps: four for each bin, over the octaves of a usual response."""


class Aims:
    """Follows the responses as they are computed, and then gives `Responses.base` for some courses."""

    def __init__(
        self,
        loop: Loop,
        lattice: tuple[Array, Array],
        bounded: Blocks,
        gains: Polynomial,
        residuals: Polynomial,
    ) -> None:
        """`gains` is H, and `residuals` is the residual of Z. Both have a column for each aim."""
        self._loop, self._bounded, (self._nodes, self._misses) = loop, bounded, lattice
        self._rows = slice(gains.shape[0])
        self._rounding = self._misses[0]
        """The constant term's miss is the relative rounding of a value at a node."""
        by_term = gains.coefficients.transpose(2, 1, 0)
        self._steps = [StepResponse(self._spread(each), _BINS_IN_AN_OCTAVE) for each in by_term]
        self._gain_errors = np.vstack(
            [gains.radius + self._rounding * gains.magnitude, residuals.magnitude]
        ).T
        self._gain_sizes = np.vstack([gains.magnitude, residuals.magnitude]).T
        self._lost: list[Array] = []
        self._ends: list[int] = []
        at_anchor = gains.centre() @ unknowns(loop.box, loop.basis, "setpoint")
        self._at_anchor, self._anchor_error = at_anchor.coefficients[:, :, 0].T, at_anchor.radius[:, 0]
        self._free = np.full((2, gains.shape[0], len(self._nodes) + len(self._misses)), -np.inf)
        """[below, above] of the free response less H r, over all of time."""

    def _spread(self, by_term: Array) -> Array:
        """Along the last axis: the values at the nodes, and then the coefficients themselves."""
        return np.concatenate([by_term @ self._nodes.T, by_term], axis=-1)

    def _over_cell(self, bounds: Array) -> Array:
        """From bounds at the nodes and on the coefficients' magnitudes, to one for each row."""
        at_nodes, by_term = np.split(bounds, [len(self._nodes)], axis=-1)
        return np.maximum(at_nodes.max(axis=-1), 0.0) + by_term @ self._misses

    def add(self, transients: Array, lost: Array, free: Array) -> None:
        """Some steps of the aims' responses, and of the parts of the free one, as for `Tally.add`."""
        for response, transient in zip(self._steps, transients, strict=True):
            response.add(self._spread(transient))
        lost = lost.copy()
        lost[:, self._rows] += self._rounding * np.abs(transients).sum(axis=(1, 3))
        self._lost.append(lost)
        self._ends.append(self._steps[0].length)
        self.add_free(free)

    def add_free(self, free: Array) -> None:
        """The last part of the free response is known, and counts with its sign."""
        known, unknown = self._spread(free[-1] - self._at_anchor), np.abs(self._spread(free[:-1])).sum(axis=0)
        np.maximum(self._free, np.max([unknown - known, unknown + known], axis=1), out=self._free)

    def _in_cell(self, courses: Courses) -> list[Course]:
        """An aim that goes one way ends at a setpoint of this cell."""
        ranges = [each for each in self._loop.box if each.role == "setpoint"]
        return [
            replace(course, low=min(math.floor(ends.low), 0), high=max(math.ceil(ends.high), 0))
            if course.one_way
            else course
            for course, ends in zip(courses, ranges, strict=True)
        ]

    def always(self, courses: Courses, tally: Tally, fixed: Array, steady_error: Array) -> Array:
        """The rows at any step, but for the varying inputs. The `fixed` channels add at each node."""
        sides = self._free + np.concatenate([tally.at_nodes[fixed], tally.by_term[fixed]], axis=2).sum(axis=0)
        error = steady_error + tally.lost[fixed].sum(axis=0) + tally.lost[-1]
        error[self._rows] += self._anchor_error + self._rounding * tally.by_term[-1].sum(axis=1)
        lost = np.sum(self._lost, axis=0)
        for index, course in enumerate(self._in_cell(courses)):
            sides += self._steps[index].sides(course)
            error += (course.high - course.low) * self._gain_errors[index]
            error += upward(course.slew + course.jump) * lost[index]
        terms = slice(len(self._nodes), None)
        sides[:, :, terms] = sides[:, :, terms].max(axis=0)
        below, above = self._over_cell(sides)
        bounds, span = np.maximum(below, above), self._bounded.span
        bounds[span("above")], bounds[span("below")] = above[span("above")], below[span("below")]
        error[self._rows] += bounds
        return inflate(error)

    def _later(self, courses: list[Course], lags: Counts) -> Array:
        """lag x row: what the aims add from so many steps after their wait on.

        A resting aim is then at r, and has made no move within those lags. A following one may be anywhere.
        """
        added = np.zeros((len(lags), self._bounded.size))
        lost_from = np.cumsum([np.zeros_like(self._lost[0]), *self._lost[::-1]], axis=0)[::-1]
        for index, course in enumerate(courses):
            rests = course.rate is None
            added[:, self._rows] += self._over_cell(self._steps[index].transient(course, lags))
            chunks = np.searchsorted(self._ends, lags * rests, side="right")
            added += upward(course.slew + course.jump) * lost_from[chunks, index]
            if not rests:
                added += (course.high - course.low) * self._gain_sizes[index]
        return added

    def base(self, courses: Courses, unmoved: Array, always: Array, block: int) -> Array:
        """A first row for all of time, and then one for each block of steps after the courses' wait.

        `unmoved` is what `Tally.finish` gave. Block b begins no earlier than its block b + wait // block.
        """
        blocks, from_then_on = np.arange(len(unmoved)), np.maximum.accumulate(unmoved[::-1])[::-1]
        passed = from_then_on.take(blocks + min(wait_for(courses) // block, len(blocks)), axis=0, mode="clip")
        later = inflate(passed + self._later(self._in_cell(courses), blocks * block))
        return np.vstack([always, np.minimum(later, always)])
