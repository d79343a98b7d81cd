"""What moving aims add to the rows of an exact linear loop. `steps` has the inequalities.

In the terms of `sums`, a row's steady gain is h Z + g, and its transient is c_i = -h A^i Z, with the columns
of Z and g that belong to the aim.
"""

import numpy as np

from qsdgen.kernel import balls
from qsdgen.kernel.arrays import Array
from qsdgen.kernel.balls import Balls, inflate
from qsdgen.kernel.contraction import Contraction, floats, norms
from qsdgen.kernel.setpoints import Course, Courses
from qsdgen.kernel.steps import StepResponse, upward
from qsdgen.kernel.sums import MOST_BLOCKS, require_usable
from qsdgen.kernel.system import CONSTANTS, STATE, System

_CHUNK = 2**8
"""So many steps are computed at once."""
_FADED = 1e-13
"""A transient is cut off once it has fallen by this much."""


def _step_response(
    loop: Contraction, gain: Array, column: Balls, most_steps: int
) -> tuple[StepResponse, Array]:
    """The response with c_i = h A^i column, and for each row the sum over all i of what its floats miss."""
    chunk, errors = loop.first_steps(column)
    first = np.abs(chunk[:, 0]).max()
    response, missed = StepResponse(gain), 0.0
    while not response.length or (response.length < most_steps and np.abs(chunk).max() > _FADED * first):
        response.add((loop.h @ chunk).T)
        rounding = loop.epsilon * norms(chunk, 0)
        missed += (errors + rounding).sum()  # by (3)
        errors, chunk = inflate(loop.shrink * errors + rounding), loop.powers[-1] @ chunk
    left = (norms(chunk, 0) + errors)[0] * loop.series
    return response, inflate(loop.gains * inflate(missed + left))


class Aims:
    """Bounds what the aims add to some rows over y. Where they are constants, that is nothing."""

    rows: Balls
    """The rows as given. But where y holds the number 1, each of the `shifted` ones takes over the middle of
    what the aims can add to it. So a range that lies to one side costs only its half width."""

    def __init__(self, system: System, rows: Balls, shifted: slice, block: int) -> None:
        require_usable(block, None)
        self.rows, self._block, self._always = rows, block, np.zeros(rows.nrows())
        self._shift = np.zeros(rows.nrows())
        self._responses: list[tuple[StepResponse, Array, Array]] = []
        if not system.aim_units:
            return
        loop, sides = Contraction(system, rows, _CHUNK), np.zeros((2, 2, rows.nrows()))
        in_c = system.y.pick("setpoints")[:, system.y.span(*CONSTANTS)]
        for index, unit in enumerate(system.aim_units):
            one_count = balls.matrix(in_c[[index]].T) / unit
            Z = system.steady * one_count
            gain, gain_error = floats(
                system.columns(rows, STATE) * Z + system.columns(rows, CONSTANTS) * one_count, 1
            )
            response, missed = _step_response(loop, gain[:, 0], -Z, block * MOST_BLOCKS)
            self._responses.append((response, gain_error, missed))
            for total, courses in zip(
                sides, (system.movement.resting, system.movement.following), strict=True
            ):
                if courses:
                    total += response.sides(courses[index]) + self._error(index, courses[index])
        below, above = inflate(sides.max(axis=0))
        if system.y.length("one"):
            self._shift[shifted] = ((above - below) / 2)[shifted]
            self.rows = rows + balls.matrix(np.outer(self._shift, system.y.pick("one")))
        self._always = inflate(np.maximum(above - self._shift, below + self._shift))

    def _error(self, index: int, course: Course) -> Array:
        """What the floats of a step response miss of (1) in `steps`."""
        _, gain_error, missed = self._responses[index]
        return course.reach * gain_error + upward(course.slew + course.jump) * missed

    def added(self, courses: Courses) -> Array:
        """block x row, for `Sums.bounds`. The first block holds for the resting and the following courses."""
        longest = max((response.length for response, _, _ in self._responses), default=0)
        lags = self._block * np.arange(1, min(-(-longest // self._block), MOST_BLOCKS) + 1)
        later = np.tile(np.abs(self._shift), (len(lags), 1))
        for index, course in enumerate(courses):
            response = self._responses[index][0]
            later += course.reach * np.abs(response.gain) + response.transient(course, lags)
            later += self._error(index, course)
        return np.vstack([self._always, np.minimum(inflate(later), self._always)])
