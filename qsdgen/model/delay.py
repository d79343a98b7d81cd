"""Linear systems with long pure delays, worked on at a cost in proportion to the delays.

Each entry of the state has a **lag**, and z_i(k + lag_i) = (A z(k))_i. With every lag 1, that is
z+ = A z. An entry with a longer lag is the end of a chain of copies, whose inner words are left out.
They start at zero.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import schur

from qsdgen.common import Array, Counts
from qsdgen.numerics.linalg import spectral_radius

_BLOCK = 32
"""The most steps that one matrix product takes."""
_STEPS_IN_FULL, _DELAYS_IN_FULL = 512, 8
"""Every step of a response is kept for so many steps, or times the total lag, since echoes are sharp."""
_LONGEST_STEPPED, _LONGEST_SMOOTH = 2**19, 2**32
_SMOOTH_SAMPLES = 64
_DIED_OUT, _PREDICTED = 1e-5, 3e-3
"""Shares of the largest size that an entry of the state has had, with the columns scaled alike."""
_SLOWEST = 1e-10
"""A decay per step below this counts as none."""
_FASTEST = 25.0
"""The largest decay over the total lag that is looked for. Past it, z^-lag swamps the digits of a double."""
_REFINEMENTS = 24
_SMOOTH = 0.7
"""Neighbouring values whose logarithms differ by less than this have no turn of phase hidden between them."""


class Stepper:
    """Advances the columns of a state a block of steps at a time."""

    def __init__(self, A: Array, lags: Counts, X: Array) -> None:
        long = np.flatnonzero(lags > 1)
        self.block = min(_BLOCK, int(lags[long].min()) - 1)
        """So short that nothing enters a chain and leaves it within one."""
        self.state, self._sources = X * (lags == 1)[:, None], A[long]
        self._chains = np.zeros((len(long), int(lags.max()) + self.block, X.shape[1]))
        """[i, t] is the value that the i-th entry with a long lag takes t + 1 steps from now."""
        self._chains[np.arange(len(long)), lags[long] - 2] = X[long]
        self._entering = (np.arange(len(long))[:, None], lags[long, None] - 1 + np.arange(self.block))
        inputs = np.eye(len(A) + len(long) * self.block)
        leaving, steps = inputs[len(A) :].reshape(len(long), self.block, -1), [inputs[: len(A)]]
        for step in range(self.block):
            steps.append(A @ steps[-1])
            steps[-1][long] = leaving[:, step]
        self._lifted = np.array(steps)
        """The state at steps 0 to `block`, from the first and from what leaves the chains meanwhile."""

    def run(self, blocks: int, stride: int) -> Array:
        """The state at every `stride`-th step of so many blocks, as time x row x column."""
        kept, chains, block = [], self._chains, self.block
        for count in range(blocks):
            steps = self._lifted @ np.vstack([self.state, *chains[:, :block]])
            chains[self._entering] = (self._sources @ steps[:-1]).transpose(1, 0, 2)
            chains[:, :-block], self.state = chains[:, block:], steps[-1]
            kept.append(steps[-count * block % stride : -1 : stride].copy())
        return np.concatenate(kept)


class DelayedTrajectory:
    """The responses from the columns of X until they have died out, half as densely with each octave.

    `states` is row x column x time, and `weights` is the number of steps that each time stands for.
    Only the first `moving` entries of the state change. X stands for what A z gave at the step before the
    first, so in an entry with a long lag it has only just entered the chain.

    To a motion that is slow beside the delays, a delay is much like a first-order lag of the same mean.
    Once that model has predicted an octave well, it takes over, at a cost that is small for any length.
    """

    def __init__(self, A: Array, lags: Counts, X: Array, moving: int) -> None:
        stepper, identity = Stepper(A, lags, X), np.eye(len(A))
        lagging = identity + (A - identity) / lags[:, None]
        may_lag = spectral_radius(lagging[:moving, :moving]) < 1
        blocks = math.ceil(max(_DELAYS_IN_FULL * int(lags.sum()), _STEPS_IN_FULL) / stepper.block / 2)
        pieces, strides, steps = [stepper.run(blocks, 1)], [1], blocks * stepper.block
        largest = np.abs(pieces[0][:, :moving]).max(axis=0)

        def within(share: float, differences: Array) -> bool:
            columns = largest.max(axis=0) + 1e-300
            sizes = np.outer(np.maximum((largest / columns).max(axis=1), 1e-9), columns)
            return bool(np.all(np.abs(differences[..., :moving, :]) <= share * sizes))

        smooth, state = False, stepper.state
        while steps < (_LONGEST_SMOOTH if smooth else _LONGEST_STEPPED):
            if smooth:
                strides.append(max(1, steps // _SMOOTH_SAMPLES))
                leap, samples = np.linalg.matrix_power(lagging, strides[-1]), [state]
                for _ in range(steps // strides[-1]):
                    samples.append(leap @ samples[-1])
                pieces.append(np.array(samples[:-1]))
                state = samples[-1]
            else:
                strides.append(steps // (blocks * stepper.block) | 1)  # odd, lest a pole near -1 look still
                pieces.append(stepper.run(steps // stepper.block, strides[-1]))
                predicted, state = np.linalg.matrix_power(lagging, steps) @ state, stepper.state
                largest = np.maximum(largest, np.abs(pieces[-1][:, :moving]).max(axis=0))
                smooth = may_lag and within(_PREDICTED, predicted - state)
            steps *= 2
            if within(_DIED_OUT, pieces[-1][len(pieces[-1]) // 2 :] - state) or not np.isfinite(state).all():
                break
        self.states = np.ascontiguousarray(np.concatenate(pieces).transpose(1, 2, 0))
        self.weights = np.repeat(np.array(strides, dtype=float), [len(piece) for piece in pieces])


class DelayedSystem:
    """The poles and the frequency response of such a system, from those of A.

    With E the columns of the identity at the long lags, R = (z I - A)^-1 and G = z E' R E,

        diag(z^lag) - A = z I - A + z E (W^-1 - I) E',   where W = diag(z^(1 - lag)).

    So its inverse is R - z R E M^-1 (I - W) E' R with M = W + (I - W) G (Woodbury), and its determinant
    over z^(sum of the lags) is det(I - A / z) det(M).
    """

    def __init__(self, A: Array, lags: Counts) -> None:
        self._triangle, self._basis = schur(A, output="complex", check_finite=False)
        self._long = np.flatnonzero(lags > 1)
        self._extra = lags[self._long] - 1
        self._total = int(self._extra.sum()) + 1

    def _resolve(self, z: Any, right: Any) -> Any:
        """R @ right in the Schur basis, where both are state x frequency x column."""
        result = np.array(np.broadcast_to(right, (len(right), len(z), right.shape[2])), dtype=complex)
        for i in range(len(result) - 1, -1, -1):
            result[i] += np.tensordot(self._triangle[i, i + 1 :], result[i + 1 :], 1)
            result[i] /= (z - self._triangle[i, i])[:, None]
        return result

    def _coupling(self, z: Any) -> tuple[Any, Any, Any]:
        """R E in the Schur basis, and I - W as a column and M at each frequency."""
        ends = self._basis[self._long]
        spread, W = self._resolve(z, ends.conj().T[:, None, :]), z[:, None, None] ** -self._extra[:, None]
        G = z[:, None, None] * np.tensordot(ends, spread, 1).transpose(1, 0, 2)
        return spread, 1 - W, W * np.eye(len(ends)) + (1 - W) * G

    def transfer(self, z: Any, C: Array, B: Any) -> Any:
        """C (diag(z^lag) - A)^-1 B as frequency x row x column, for B as state x frequency x column."""
        spread, lost, M = self._coupling(z)
        plain = self._resolve(z, np.tensordot(self._basis.conj().T, B, 1))

        def seen(rows: Any, states: Any) -> Any:
            return np.tensordot(rows, states, 1).transpose(1, 0, 2)

        correction = np.linalg.solve(M, lost * seen(self._basis[self._long], plain))
        return seen(C @ self._basis, plain) - z[:, None, None] * seen(C @ self._basis, spread) @ correction

    def _characteristic(self, z: Any) -> Any:
        own = np.prod(1 - np.diag(self._triangle) / z[:, None], axis=1)
        return own * np.linalg.det(self._coupling(z)[2])

    def around(self, decay: float) -> tuple[Array, int]:
        """Angles in [0, pi] that resolve the poles near the circle of this decay, and how many lie outside.

        The characteristic function is 1 at infinity and has poles only at 0. By the argument principle,
        its phase falls by pi over the upper half of the circle for each pole of the system outside it.
        """
        radius, near = math.exp(-decay), max(abs(decay), _SLOWEST) / 8
        angles = np.union1d(np.geomspace(near, math.pi, 96), np.linspace(0, math.pi, 4 * self._total + 64))
        values = self._characteristic(radius * np.exp(1j * angles))
        for _ in range(_REFINEMENTS):
            rough = np.abs(np.log(values[1:] / values[:-1])) > _SMOOTH
            # A double pole midway between two angles leaves them alike, and shows only beside them.
            rough = np.flatnonzero(np.convolve(rough, np.ones(3), "same"))
            if not 0 < len(rough) < 16 * self._total + 1024:
                break
            middles = (angles[rough] + angles[rough + 1]) / 2
            angles = np.insert(angles, rough + 1, middles)
            values = np.insert(values, rough + 1, self._characteristic(radius * np.exp(1j * middles)))
        turns = -np.angle(values[1:] / values[:-1]).sum() / math.pi
        return angles, round(turns) if math.isfinite(turns) else 1

    def decays_by(self, decay: float) -> bool:
        """Whether every pole decays by more than this in a step."""
        return self.around(decay)[1] == 0

    @cached_property
    def decay(self) -> float:
        """Of the slowest pole, per step, by bisection to within 0.2% below. Negative where it grows."""
        sign = 1.0 if self.decays_by(_SLOWEST) else -1.0
        if sign < 0 and self.decays_by(-_SLOWEST):
            return 0.0
        least, most = _SLOWEST, _FASTEST / self._total
        while most > 1.002 * least:
            middle = math.sqrt(least * most)
            least, most = (middle, most) if self.decays_by(sign * middle) == (sign > 0) else (least, middle)
        return sign * least
