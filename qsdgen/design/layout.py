"""The graph of a state feedback, with its observer and integral action, and where each gain sits in it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qsdgen.common import Array
from qsdgen.design.graph import NO_SIGNALS, Graph, overdriven
from qsdgen.design.regulator import held_lags, rest_point
from qsdgen.design.shaping import rounding_order
from qsdgen.model.controller import Controller, Node, SetpointPath
from qsdgen.model.plant import Plant, snap

_UNWINDINGS = 2
"""Anti-windup is this many times as fast as the integral action."""


@dataclass(frozen=True, eq=False)
class Gains:
    """In the coordinates of `regulator`. The observer's two act on the innovation, in counts."""

    K: Array
    correction: Array | None = None
    """Into the command."""
    L: Array | None = None
    """Into the next estimate."""


class Layout(Graph):
    """The graph of one spec. With every option on, a step computes:

    ramp       = reference - trunc(pole (reference - ramp))
    innovation = sensors - C estimate - D held
    demand     = K [estimate; held; integral] + correction innovation + F ramp + H past errors
                 + H0 errors of the actuators that were rounded earlier in this step
    command    = saturate(round(demand)),   error = round(demand) - demand
    integral  += sensors - ramp + unwind (command - round(demand))
    estimate   = Phi estimate + Gamma [command; held] + L innovation

    The observer is there if some state is not measured, or to filter the sensors. Without it, K acts on them.
    Where saturation is allowed, the ramp is the reference itself. Behind a long dead time, the observer reads
    the commands as they arrive, and `held` are older still.
    """

    def __init__(self, plant: Plant, filtered: bool = False) -> None:
        super().__init__(plant)
        spec = plant.spec
        self.observes = filtered or not spec.full_state
        self.taps = 0 if spec.rounding != "shaped" else 3 if spec.m <= 2 else 2
        """How many past rounding errors are fed back."""
        sensor_names = [spec.sensor_labels[j][0] for j in spec.tracked]

        estimates = self._remember("estimate", spec.states if self.observes else [], "estimate of {}")
        self.held = self._remember_past()
        self.residues = self._remember_residues(self.taps)
        self.integrals = self._remember("integral", sensor_names, "summed error of {}")
        ramps = self._remember(
            "ramp", [] if spec.saturation_allowed else sensor_names, "ramped setpoint of {}"
        )

        self.states = estimates if self.observes else np.arange(spec.p)
        self._feedthrough = plant.held_reading(held_lags(plant))
        self._add_ramps(ramps)
        self._add_innovations()
        largest = np.maximum(-spec.actuator.low, spec.actuator.high).astype(float)
        order = rounding_order(plant)
        # Error feedback must see the rounding alone, and not what saturation takes.
        if spec.tracked or (spec.saturation_allowed and self.taps):
            self._add_quantizers(overdriven(largest), excess=overdriven(largest), order=order)
        else:
            self._add_quantizers(1 + largest, excess=None, order=order)
        self._add_integrals()
        self._add_models()

        poles = zip((self.remaining - self._first_node).tolist(), self.gaps.tolist(), strict=True)
        path = SetpointPath(
            self.gaps, self.remaining, self.targets, self.demands, self.integrals, self.sums, self.excess
        )
        self.controller = self._controller(
            outside=tuple(ramps.tolist()), ramp_poles=tuple(poles), path=path if spec.tracked else None
        )
        self.gain_columns = np.concatenate([self.states, self.held, self.integrals])
        self.free = [
            self.block(self.demands, np.concatenate([self.gain_columns, self.innovations, self.residues]))
        ]
        """The blocks of the weights that a design chooses."""
        self.shaping = self.block(self.demands, self.residues)
        """The part of the first that is H."""
        self.cross_shaping = [
            self.block(self.demands[[order[turn]]], self.new_residues[order[:turn]])
            for turn in range(1, len(order))
        ]
        """The blocks of H0: for each actuator, its gains on those that are rounded before it."""
        if self.observes:
            self.free.append(self.block(self.predictions, self.innovations))
        self.free += self.cross_shaping
        self._state_counts = np.ones(spec.n) if self.observes else np.diag(plant.reading)
        x, self._rest_command = rest_point(plant)
        self._rest = np.zeros((self.controller.weights.shape[1], len(spec.tracked)))
        self._rest[self.held] = np.tile(self._rest_command, (held_lags(plant), 1))
        self._rest[self.states] = self._state_counts[:, None] * x
        if not self.observes:
            self._rest[self.states] += plant.feedthrough @ self._rest_command

    @property
    def error_feedback(self) -> list[tuple[Array, ...]]:
        """The blocks of H and H0. They move no pole."""
        return [self.shaping, *self.cross_shaping]

    def _remember_past(self) -> Array:
        """The memory of past commands. Gives those that K acts on."""
        return self._remember_commands(held_lags(self.plant))

    def _setpoint_nodes(self, name: str, template: str, exact: bool = True) -> list[Node]:
        spec = self.plant.spec
        largest = np.maximum(-spec.sensor.low, spec.sensor.high)[list(spec.tracked)]
        spans = (largest + spec.setpoint_counts).tolist()
        return [
            replace(
                node,
                kind="exact" if exact else "real",
                truncates=not exact,
                keeps_counts=True,
                limits=(-s, s),
            )
            for node, s in zip(self._like_sensors(name, template, spec.tracked), spans, strict=True)
        ]

    def _add_ramps(self, words: Array) -> None:
        if not len(words):
            self.gaps, self.remaining, self.targets = NO_SIGNALS, NO_SIGNALS, self.references
            return
        # Truncation takes the gap to exactly zero, so the ramp ends exactly on the setpoint.
        self.gaps = self._add(
            self._setpoint_nodes("gap", "gap to the setpoint of {} before this step"),
            (self.references, 1.0),
            (words, -1.0),
        )
        self.remaining = self._add(
            self._setpoint_nodes("remaining", "gap to the setpoint of {} after this step", exact=False)
        )
        nodes = self._setpoint_nodes("target", "ramped setpoint of {}")
        self.targets = self._add(nodes, (self.references, 1.0), (self.remaining, -1.0))
        self._store(self.targets, words)

    def _add_innovations(self) -> None:
        plant = self.plant
        if not self.observes:
            self.innovations = NO_SIGNALS
            return
        self.innovations = self._add(
            self._like_sensors("innovation", "{} less its prediction", range(plant.spec.p)),
            (np.arange(plant.spec.p), 1.0),
            (self.states, -plant.reading),
            (self.held, -self._feedthrough),
        )

    def _add_integrals(self) -> None:
        spec = self.plant.spec
        tracked = np.array(spec.tracked, dtype=int)
        misses = self._add(self._setpoint_nodes("miss", "error of {}"), (tracked, 1.0), (self.targets, -1.0))
        nodes = [
            replace(node, keeps_counts=True, worth=node.worth * spec.period, unit=f"{node.unit} s".strip())
            for node in self._like_sensors("summed", "summed error of {}", spec.tracked)
        ]
        self.sums = self._add(nodes, (self.integrals, 1.0), (misses, 1.0))
        self._store(self.sums, self.integrals)

    def _add_models(self) -> None:
        """The nodes that run a model of the plant: here, the observer."""
        plant, spec = self.plant, self.plant.spec
        if not self.observes:
            return
        # The estimate of a state that a sensor reads must be able to follow that sensor's whole range.
        alone = np.count_nonzero(plant.reading, axis=1) == 1
        seen = np.abs(plant.reading[alone]) / plant.sensor_limit[alone, None]
        sizes = 2 * np.maximum(
            1, np.divide(1, seen, out=np.zeros_like(seen), where=seen > 0).max(axis=0, initial=0)
        )
        nodes = [
            Node("predicted", f"next estimate of {label}", worth, unit, capacity=size)
            for label, worth, unit, size in zip(spec.states, plant.unit, spec.state_units, sizes, strict=True)
        ]
        Gamma = np.hstack(list(plant.Gamma))
        self.predictions = self._add(nodes, (self.states, plant.Phi), (self.applied, Gamma))
        self._store(self.predictions, self.states)

    def weights(self, gains: Gains) -> Array:
        """The weights for some gains, with no error feedback and no ramp."""
        weights, K, n = self.controller.weights.copy(), gains.K.copy(), len(self.states)
        K[:, :n] /= self._state_counts
        if gains.L is None:  # K acts on the readings, less what feeds through to them
            K[:, n : n + len(self.held)] -= K[:, :n] @ self._feedthrough
        else:
            weights[self.block(self.demands, self.innovations)] = gains.correction
            weights[self.free[1]] = gains.L
        weights[self.block(self.demands, self.gain_columns)] = K
        return self.with_feedforward(weights)

    def gain(self, weights: Array) -> Array:
        """K, in the coordinates of `regulator`."""
        K, n = weights[self.block(self.demands, self.gain_columns)], len(self.states)
        if not self.observes:
            K[:, n : n + len(self.held)] += K[:, :n] @ self._feedthrough
        K[:, :n] *= self._state_counts
        return K

    def with_feedforward(self, weights: Array) -> Array:
        """Set F in place, so that each setpoint's rest point is an equilibrium with the integrals at zero."""
        demands = weights[self.demands - self._first_node]
        weights[self.block(self.demands, self.targets)] = self._rest_command - demands @ self._rest
        return weights

    def through_feedforward(self, gradient: Array) -> Array:
        """Add in place to a gradient what the free weights do by way of F."""
        gradient[self.demands - self._first_node] -= (
            gradient[self.block(self.demands, self.targets)] @ self._rest.T
        )
        return gradient

    def with_ramp(self, weights: Array, rate: float) -> Array:
        """The weights with a ramp that covers `rate` of the remaining way at each step."""
        return self.controller.ramped(weights, rate)

    def finish(self, weights: Array) -> Controller:
        """The controller, with the anti-windup that suits its gains. That path is idle until saturation."""
        if not len(self.integrals):
            return replace(self.controller, weights=weights)
        weights = weights.copy()
        integral = weights[self.block(self.demands, self.integrals)]
        proportional = weights[self.block(self.demands, self.targets)]
        rate = min(1.0, _UNWINDINGS * np.linalg.norm(integral) / (np.linalg.norm(proportional) + 1e-300))
        weights[self.block(self.sums, self.excess)] = snap(rate * np.linalg.pinv(integral))
        return replace(self.controller, weights=weights)

    def _named_blocks(self) -> dict[str, tuple[Array, Array]]:
        """The nodes and the operands of each gain, by the name that docs/design.md gives it."""
        blocks = {
            "state_gain": (self.demands, self.states),
            "held_gain": (self.demands, self.held),
            "integral_gain": (self.demands, self.integrals),
            "innovation_gain": (self.demands, self.innovations),
            "feedforward": (self.demands, self.targets),
            "error_feedback": (self.demands, self.residues),
            "ramp_pole": (self.remaining, self.gaps),
            "anti_windup": (self.sums, self.excess),
        }
        if self.cross_shaping:
            blocks["cross_error_feedback"] = (self.demands, self.new_residues)
        if self.observes:
            blocks |= {
                "observer_gain": (self.predictions, self.innovations),
                "observer_A": (self.predictions, self.states),
                "observer_B": (self.predictions, self.applied),
            }
        return blocks

    def describe(self, weights: Array) -> dict[str, Any]:
        """Every gain of finished weights, in the spec's units."""
        blocks = {name: block for name, block in self._named_blocks().items() if all(map(len, block))}
        gains = {name: self.in_units(weights, *block) for name, block in blocks.items()}
        return {"kind": "state feedback", **gains}
