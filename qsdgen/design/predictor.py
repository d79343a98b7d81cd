"""The graph of a state feedback behind a long dead time, at a cost that does not grow with it.

Let xi+ = A xi + B v be the model of `regulator`, whose input v is the command of d steps ago. A gain K
that was designed without the dead time acts on the prediction (Manitius and Olbrot, 1979)

    xi(k + d) = A^d xi(k) + p(k),    p(k) = the sum over j < d of A^j B u(k - 1 - j),

and the loop then has the poles of A + B K. The sum is not computed term by term, but by a recursion
that reads the chain of past commands in a few places:

- **Exactly**, as Smith's predictor does, where the plant is stable: p+ = A p + B u(k) - A^d B u(k - d).
  The plant's poles stay in the loop, though only rounding excites them. An integral's pole at 1 must
  not. Its part of p, less W times the rest, is G times the plain sum of the last d commands, with G the
  plant's steady gain. That is kept in the integral itself, which so gains G (u(k) - u(k - d)).
- **With a leak** otherwise: p+ = mu A p + ..., with mu < 1 so that the recursion is stable. The dead time
  is cut into a few stages, and a tap at the start of each makes good what has leaked. So the weight of
  each past command is right but for a sawtooth of mean zero.

In both, an integral is still only when the measured error is zero, however the coefficients are rounded.
"""

import math
from itertools import pairwise
from typing import Any

import numpy as np

from qsdgen.analysis.response import Trajectory
from qsdgen.common import Array
from qsdgen.design.layout import Gains, Layout
from qsdgen.design.regulator import regulator, worths
from qsdgen.model.controller import Node
from qsdgen.model.plant import Plant

_OVERSHOOT_PRICE = 20.0
"""How many times more an error past the setpoint counts than one short of it."""
_FEEDFORWARD_SHARES = np.linspace(0.0, 1.0, 41)
_SAMPLES_PER_OCTAVE = 32
_RANGE_MARGIN = 1.25


class PredictorLayout(Layout):
    """`Layout`, with p among the operands of the demand. Its gains are those for the plant without delay."""

    def __init__(self, plant: Plant, leak: float = 0.0, stages: int = 1) -> None:
        """`leak` is -log(mu). With none, the recursion is exact and has one stage."""
        spec = plant.spec
        self._A, self._B = regulator(plant)
        self._mu, self._exact = math.exp(-leak), leak == 0
        self.tap_ages = [plant.dead * stage // stages for stage in range(stages + 1)]
        self._first_sum = len(self._A) - len(spec.tracked)
        sums = np.arange(len(self._A) if self._exact else self._first_sum, len(self._A))
        self._kept = np.concatenate([np.arange(spec.n + spec.m * plant.lags), sums])
        """The entries of xi that p has."""
        super().__init__(plant)

    def _remember_past(self) -> Array:
        spec = self.plant.spec
        held = self._first_sum - spec.n
        names = [*spec.states, *spec.inputs * (held // spec.m)]
        names += [f"the summed error of {spec.sensor_labels[j][0]}" for j in spec.tracked]
        self._labels = [f"what the commands under way add to {names[k]}" for k in self._kept]
        self.pending = self._remember("pending", self._labels, "{}")
        return self._remember_commands(held // spec.m, self.tap_ages[1:-1])

    def _tap_gains(self, A: Array, B: Array) -> list[Array]:
        """What the command at each tap adds to p+."""
        gains, left = [], np.zeros(B.shape)
        for begin, end in pairwise(self.tap_ages):
            mean_leak = np.mean(self._mu ** np.arange(end - begin))
            wanted = np.linalg.matrix_power(A, begin) @ B / mean_leak
            gains.append(wanted - left)
            left = np.linalg.matrix_power(self._mu * A, end - begin) @ wanted
        return [*gains, -left]

    def _add_models(self) -> None:
        super()._add_models()
        spec, kept = self.plant.spec, self._kept
        A, B = self._A[np.ix_(kept, kept)], self._B[kept]
        units = [*spec.state_units, *spec.input_units * ((self._first_sum - spec.n) // spec.m)]
        units += [f"{spec.sensor_labels[j][1]} s".strip() for j in spec.tracked]
        gains = self._tap_gains(A, B)
        # The prediction must stay right while an actuator saturates, so p holds what any commands add.
        largest, sizes, effect = np.maximum(-spec.actuator.low, spec.actuator.high), np.zeros(len(A)), B
        for _ in range(self.plant.dead):
            sizes, effect = sizes + np.abs(effect) @ largest, A @ effect
        nodes = [
            Node("ahead", label, worths(self.plant)[k], units[k], capacity=_RANGE_MARGIN * size)
            for label, k, size in zip(self._labels, kept, sizes, strict=True)
        ]
        taps = list(zip(self.taps_in_dead_time, gains, strict=True))
        self.next_pending = self._add(nodes, (self.pending, self._mu * A), *taps)
        self._store(self.next_pending, self.pending)
        self._W = np.zeros((len(spec.tracked), len(A)))
        if self._exact:
            self._W = np.linalg.solve((np.eye(len(A)) - A).T, self._A[self._first_sum :, kept].T).T
            newest, oldest = self.taps_in_dead_time
            self._links += [(self.sums, newest, self._W @ B), (self.sums, oldest, -self._W @ B)]

    def _feedforward_share(self, K: Array, F: Array) -> float:
        """The share of F with which a step of a setpoint is followed soonest without overshoot.

        All of F leaves the integrals at zero, so the error while the plant rises must be paid back
        on the other side. Behind a long dead time integral action is slow, and that would last.
        """
        A, first = self._A + self._B @ K, self._first_sum
        drives = np.hstack([-np.eye(len(A))[:, first:], self._B @ F])
        path = Trajectory(A, -np.linalg.solve(np.eye(len(A)) - A, drives), len(A), _SAMPLES_PER_OCTAVE)
        errors = np.tensordot(self._A[first:, :first], path.states[:first], 1)
        without, by_share = (np.diagonal(part).T for part in np.split(errors, 2, axis=1))
        excess = without + _FEEDFORWARD_SHARES[:, None, None] * by_share
        costs = np.maximum(-excess, _OVERSHOOT_PRICE * excess).sum(axis=1) @ path.weights
        return float(_FEEDFORWARD_SHARES[costs.argmin()])

    def weights(self, gains: Gains) -> Array:
        """The weights with which these gains act on the prediction."""
        spec, K, feedforward = self.plant.spec, gains.K, self.block(self.demands, self.targets)
        ahead = K @ np.linalg.matrix_power(self._A, self.plant.dead - 1)
        correction = None
        if gains.L is not None:  # an innovation adds to the next estimate, and to the next integral
            correction = ahead[:, : spec.n] @ gains.L
            correction[:, list(spec.tracked)] += ahead[:, self._first_sum :]
        weights = super().weights(Gains(ahead @ self._A, correction, gains.L))
        weights[self.block(self.demands, self.pending)] = K[:, self._kept] - K[:, self._first_sum :] @ self._W
        # The setpoint's part in the predicted integral cancels its early part in the real one. So the F
        # of the loop without dead time gives that loop's response, d steps late.
        if spec.tracked:
            F = super().weights(gains)[feedforward]
            weights[feedforward] = self._feedforward_share(K, F) * F
        return weights

    def gain(self, weights: Array) -> Array:
        """K on the prediction, in the coordinates of `regulator`."""
        K = np.zeros(self._B.T.shape)
        on_sums = weights[self.block(self.demands, self.integrals)]
        K[:, self._first_sum :] = on_sums
        K[:, self._kept] = weights[self.block(self.demands, self.pending)] + on_sums @ self._W
        return K

    def _named_blocks(self) -> dict[str, tuple[Array, Array]]:
        taps = np.concatenate(self.taps_in_dead_time)
        return super()._named_blocks() | {
            "predictor_gain": (self.demands, self.pending),
            "predictor_A": (self.next_pending, self.pending),
            "predictor_B": (self.next_pending, taps),
            "predictor_integral": (self.sums, taps),
        }

    def describe(self, weights: Array) -> dict[str, Any]:
        """Every gain of finished weights, in the spec's units."""
        return super().describe(weights) | {"predictor_taps": self.tap_ages}
