"""Estimates of the impulse sums and the peaks of a loop, with their adjoint gradients.

Time is sampled at every step at first, and half as densely with each octave, so the cost grows with
the logarithm of the settling time. These figures steer the design; the proof sums every step.
Arrays over time are row x column x time. A **swing** is the difference of two successive commands, which
bounds what their jitter does: see `kernel.channels`.

A name `by_x` is the gradient of some final value with respect to x, and has the shape of x. Each
`pull_back` undoes its class's steps in reverse order, with one rule: where Y = M X,

    by_M += by_Y X'    and    by_X += M' by_Y.
"""

import numpy as np

from qsdgen.common import Array
from qsdgen.model.delay import DelayedTrajectory
from qsdgen.model.loop import Loop
from qsdgen.numerics.linalg import TINY

_OCTAVES = 24
"""The most that a trajectory is followed for. No slower loop can be proved."""
_DIED_OUT = 1e-5
"""A trajectory ends once a power of A shrinks every state to this share of its largest size."""
_LEAST_SIZE = 1e-9
"""A state counts as at least this share of the largest, so that one which nothing excites can die out too."""
_JITTER_ROUNDS = 24
"""Terms of the geometric series by which jitter feeds the swings that bound it."""
_ACTIVE = 1e-6
"""An output with less than this share of the largest effect on the value is left out of the gradient."""
_NOISES_AT_REST = 6.0
"""After saturation, the proof hands over to the sums from a set about this many times the settled one."""
_SIDES = np.array([1.0, -1.0])


def _flat(array: Array) -> Array:
    return array.reshape(len(array), array.shape[1] * array.shape[2])


def _times(matrix: Array, array: Array) -> Array:
    return (matrix @ _flat(array)).reshape(len(matrix), *array.shape[1:])


class Trajectory:
    """A^k X at the first 2 `density` steps, then at `density` steps in each octave until A^k has died out.

    A window of states is doubled again and again. With M the power of A that spans it,

        late = M early,    window = [early, late],    next M = M M.

    At first `early` is the whole window. Once that has 2 `density` entries it is every other one, and
    each `late` is an octave. `weights` are those of the trapezoid rule on these times.
    """

    def __init__(self, A: Array, X: Array, moving: int, density: int) -> None:
        self.powers, self.density = [A], density
        self.operands: list[Array] = []
        window = X[:, :, None]
        while window.shape[2] < 2 * density:
            window = np.concatenate([window, self._advance(window)], axis=2)
        pieces, largest = [window], np.abs(_flat(window[:moving])).max(axis=1) + TINY
        sizes = np.maximum(largest, _LEAST_SIZE * largest.max())
        for _ in range(_OCTAVES):
            if (np.abs(self.powers[-1][:moving, :moving]) @ sizes <= _DIED_OUT * sizes).all():
                break
            early = np.ascontiguousarray(window[:, :, ::2])
            pieces.append(self._advance(early))
            window = np.concatenate([early, pieces[-1]], axis=2)
        self.states = np.concatenate(pieces, axis=2)
        gaps = np.repeat(2.0 ** np.maximum(np.arange(-1, len(pieces)), 0), density)
        self.weights = (gaps + np.concatenate([[1.0], gaps[:-1]])) / 2

    def _advance(self, states: Array) -> Array:
        power = self.powers[-1]
        self.powers.append(power @ power)
        self.operands.append(states)
        return _times(power, states)

    def pull_back(self, gradient: Array) -> tuple[Array, Array]:
        """A gradient with respect to `states`, as gradients with respect to A and X.

        Each doubling is undone in turn, with `window` holding the gradient by the window of that stage:

            by_M = by_next_M M' + M' by_next_M + by_late early',    by_early += M' by_late.
        """
        density, by_power = self.density, np.zeros(self.powers[0].shape)
        window, end = np.zeros((*gradient.shape[:2], 2 * density)), gradient.shape[2]
        for power, operand in zip(self.powers[-2::-1], self.operands[::-1], strict=True):
            half, is_octave = operand.shape[2], end > 2 * density
            if is_octave:
                window[:, :, half:] += gradient[:, :, end - density : end]
            elif half == density:
                window += gradient[:, :, :end]
            late = np.ascontiguousarray(window[:, :, half:])
            by_power = by_power @ power.T + power.T @ by_power + _flat(late) @ _flat(operand).T
            early = window[:, :, :half] + _times(power.T, late)
            if is_octave:
                window[:, :, ::2], window[:, :, 1::2], end = early, 0.0, end - density
            else:
                window = early
        return by_power, window[:, :, 0]


class Response:
    """`ripple` for each of the loop's points, and `peak` for each of the `watched` rows.

    The points are those of every `stride`-th instant; with a stride of 0 there are none. A peak is
    that of the worse side, by `loop.side_weights`. A loop with a long dead time has no gradients.

    The loop is z+ = A z + B w, an output is c z + d w, and z starts at S s for some s within 1. Then

        sums[output, j] = |d_j| + the sum over k of |c A^k B_j|,
        free peak       = the largest over k of the sum over j of |c A^k S_j|,
        sizes           = fixed + scaled @ swings,    where swings = sums @ sizes (+ their free peak),
        ripple          = sums @ sizes + the sum over the constants j of |c A^inf S_j|,
        peak            = sums @ sizes + free peak.

    A column of S that is exactly 1 keeps its sign, so it adds to one side and takes from the other.

    Setpoints that move add to the free peak, with no gradient. Behind a slew limiter, they add the steady
    gain times their range, and the limit times the sum over k of |step response - steady gain|. A given
    controller's, which may jump at any time, add their range times the step response's total variation.

    Where saturation is allowed, the way to rest is left to `analysis.clamped`. The constants then count
    in a peak with their values at rest and a small share of their way there, and the settled noise
    counts several times.
    """

    def __init__(self, loop: Loop, rows: Array, watched: Array, density: int, stride: int = 1) -> None:
        self.loop, self.rows = loop, rows
        size, every = loop.size, np.arange(len(rows))
        self.points = (
            every[loop.points].reshape(-1, loop.plant.spec.n)[::stride].ravel() if stride else every[:0]
        )
        self.transient = np.concatenate([every[loop.swings], watched])
        self.outputs = np.concatenate([self.points, self.transient])
        count = loop.swings.stop - loop.swings.start
        self.swings = slice(len(self.points), len(self.points) + count)
        self.channels = channels = rows.shape[1] - size
        columns = np.hstack([rows[:size, size:], loop.start])
        if loop.controller.slew is not None:
            columns = np.hstack([columns, np.eye(size)[:, loop.setpoint_columns]])
        self.path = (
            DelayedTrajectory(rows[:size, :size], loop.lags, columns, loop.moving)
            if loop.is_delayed
            else Trajectory(rows[:size, :size], columns, loop.moving, density)
        )
        self.impulses, self.free, steps = np.split(
            self.path.states, [channels, channels + loop.start.shape[1]], 1
        )

        n, self._noises = loop.plant.spec.n, 1.0
        if loop.plant.spec.saturation_allowed:
            self.free, self._noises = self.free.copy(), _NOISES_AT_REST
            self.free[:, n:] += (1 - loop.controller.linear_move) * (self.free[:, n:, -1:] - self.free[:, n:])

        self.seen = _times(rows[self.outputs, :size], self.impulses)
        self.sums = np.abs(self.seen) @ self.path.weights + np.abs(rows[self.outputs, size:])
        """output x channel."""
        free_seen = _times(rows[self.transient, :size], self.free)
        spread, centre = np.abs(free_seen[:, : loop.either_sign]), free_seen[:, loop.either_sign :]
        if loop.controller.given and loop.plant.spec.changes_any:
            jumping = slice(loop.either_sign - loop.controller.references, loop.either_sign)
            spread[:, jumping] = np.abs(np.diff(free_seen[:, jumping], prepend=0.0)).cumsum(axis=2)
        extents = spread.sum(axis=1) + _SIDES[:, None, None] * centre.sum(axis=1)
        held, slewing = self._limited(_times(rows[self.transient, :size], steps))
        self.at_rest = (held + _SIDES[:, None] * centre[:, :, -1].sum(axis=1))[:, count:]
        """Upward and downward: how far the watched rows rest, with no load and no noise, behind a limiter."""
        extents += (held + slewing)[:, :, None]
        side_peaks = extents.max(axis=2)
        free_peak = side_peaks.max(axis=0)
        self.loads = loop.offset_columns
        self.offsets = rows[self.points, :size] @ self.free[:, self.loads, -1]

        self.fixed, self.scaled = loop.fixed_sizes, loop.swing_sizes
        steady, self.feedback = self.sums[self.swings] @ self.fixed, self.sums[self.swings] @ self.scaled
        # The jitter's size depends on the swings that it feeds: two columns, settled and at the peak.
        drive = np.column_stack([steady, steady + free_peak[:count]])
        self.rounds = [drive]
        for _ in range(_JITTER_ROUNDS if count else 0):
            self.rounds.append(drive + self.feedback @ self.rounds[-1])
        self.sizes = self.fixed[:, None] + self.scaled @ self.rounds[-1]
        self.ripple = self.sums[: len(self.points)] @ self.sizes[:, 0] + np.abs(self.offsets).sum(axis=1)
        factors, each = loop.side_weights[:, self.transient], np.arange(len(self.transient))
        sides = self._noises * self.sums[self.swings.start :] @ self.sizes[:, 1] + side_peaks
        self.sides, peaks = sides[:, count:], sides * factors
        """The peak of each watched row, upward and downward."""
        self.side = peaks.argmax(axis=0)
        """For each swing and each watched row: 0 where its worse peak is upward, and 1 where downward."""
        self.peak, self.factors = peaks.max(axis=0)[count:], factors[self.side, each][count:]
        self.worst_time = extents[self.side, each].argmax(axis=1)
        self.at_worst = free_seen[each, :, self.worst_time]

    def _limited(self, steps: Array) -> tuple[Array, Array]:
        """From the step responses: what the targets' range adds to each side, and what their steps add."""
        spec, slew = self.loop.plant.spec, self.loop.controller.slew
        if slew is None:
            return np.zeros((2, len(steps))), np.zeros(len(steps))
        ends = np.array([np.minimum(spec.setpoint_low, 0), np.maximum(spec.setpoint_high, 0)])
        at_ends = _SIDES[:, None, None, None] * steps[:, :, -1] * ends[:, None]
        return at_ends.max(axis=1).sum(axis=2), np.abs(steps - steps[:, :, -1:]) @ self.path.weights @ slew

    @property
    def bounds(self) -> Array:
        """The largest ripple of each state."""
        return self.ripple.reshape(-1, self.loop.plant.spec.n).max(axis=0)

    def pull_back(self, by_ripple: Array, by_peak: Array) -> Array:
        """Gradients with respect to `ripple` and `peak`, as one with respect to the loop's rows.

        An absolute value passes on its sign, and a maximum passes everything to where it is reached.
        """
        assert isinstance(self.path, Trajectory)
        rows, size, swings, by_peak = self.rows, self.loop.size, self.swings, by_peak * self.factors
        # total = sums @ sizes, in two columns: settled for a ripple, and at the peak for a peak.
        by_total = np.zeros((len(self.outputs), 2))
        by_total[: swings.start, 0], by_total[swings.stop :, 1] = by_ripple, self._noises * by_peak
        by_sums = by_total @ self.sizes.T
        # sizes = fixed + scaled @ last round, and each round = drive + feedback @ the one before.
        by_round = self.scaled.T @ self.sums.T @ by_total
        by_drive, by_feedback = by_round, np.zeros(self.feedback.shape)
        for earlier in self.rounds[-2::-1]:
            by_feedback += by_round @ earlier.T
            by_round = self.feedback.T @ by_round
            by_drive = by_drive + by_round
        # drive = the swings' sums @ fixed (+ their free peak), and feedback = their sums @ scaled.
        by_sums[swings] += np.outer(by_drive.sum(axis=1), self.fixed) + by_feedback @ self.scaled.T

        # sums = |seen| @ weights + |d|, and seen = c @ impulses.
        gradient, by_states = np.zeros(rows.shape), np.zeros(self.path.states.shape)
        effect = (by_sums * self.sums).sum(axis=1)
        active = np.flatnonzero(effect > _ACTIVE * effect.max())
        outputs, by_seen = self.outputs[active], by_sums[active, :, None] * self.path.weights
        by_seen *= np.copysign(1.0, self.seen[active])
        gradient[outputs, size:] = np.sign(rows[outputs, size:]) * by_sums[active]
        gradient[outputs, :size] = _flat(by_seen) @ _flat(self.impulses).T
        by_states[:, : self.channels] = _times(rows[outputs, :size].T, by_seen)

        # A free peak is signs . (c @ free) at its worst time.
        by_free = by_states[:, self.channels :]
        by_worst = np.sign(self.at_worst)
        by_worst[:, self.loop.either_sign :] = _SIDES[self.side, None]
        by_worst *= np.concatenate([by_drive[:, 1], by_peak])[:, None]
        gradient[self.transient, :size] += np.einsum("sjo,oj->os", self.free[:, :, self.worst_time], by_worst)
        for output, time, signs in zip(self.transient, self.worst_time, by_worst, strict=True):
            by_free[:, :, time] += rows[output, :size, None] * signs
        if (
            self.loop.plant.spec.saturation_allowed
        ):  # the constants' columns are mostly those of the last time
            by_constants, share = by_free[:, self.loop.plant.spec.n :], self.loop.controller.linear_move
            by_last = (1 - share) * by_constants.sum(axis=2)
            by_constants *= share
            by_constants[:, :, -1] += by_last
        # An offset is c @ free at the last time.
        by_offsets = np.sign(self.offsets) * by_ripple[:, None]
        gradient[self.points, :size] += by_offsets @ self.free[:, self.loads, -1].T
        by_free[:, self.loads, -1] += rows[self.points, :size].T @ by_offsets

        # The trajectory is that of A from [B, S], and S is no part of the rows.
        by_state_matrix, by_columns = self.path.pull_back(by_states)
        gradient[:size] += np.hstack([by_state_matrix, by_columns[:, : self.channels]])
        return gradient
