"""Plant and real-valued controller as one linear loop in floats, differentiable in the weights.

The loop vector is y = [z; w]. The state z is [x / unit; memory; constants], the constants being the
load and the setpoints over their limits. The channels w, each within 1, are the errors of the
sensors, the roundings of the nodes, and the plant's generators.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from qsdgen.common import Array
from qsdgen.kernel.channels import Channel, Fixed, fixed_sizes, swing_sizes
from qsdgen.model.controller import Controller
from qsdgen.model.plant import Plant, snap


class Loop:
    """The wiring of one plant to one controller's graph. `close` fills in the weights.

    It gives rows over y, found by these slices: `following` (the next z), `points` (x over its scale
    at a few instants of the period), `swings`, and `signals` (those of the controller).
    """

    def __init__(self, plant: Plant, controller: Controller, rounding: Array | None = None) -> None:
        """`rounding` is the largest error of each node; by default only the quantizers have one."""
        spec, n = plant.spec, plant.spec.n
        assert spec.scale is not None
        assert spec.start is not None
        if rounding is None:
            rounding = np.array([node.quantizer_error for node in controller.nodes])
        self.plant, self.controller, self._rounding = plant, controller, rounding
        self.rounded = np.flatnonzero(rounding)
        p, words, loads = spec.p, len(controller.memory), np.flatnonzero(spec.load)
        self.moving = n + words
        self.size = self.moving + len(loads) + controller.references
        self.first_rounding = self.size + p
        first_generator = self.first_rounding + len(self.rounded)
        y = np.eye(first_generator + len(plant.generators))
        self.channels: tuple[Channel, ...] = (*[Fixed()] * (p + len(self.rounded)), *plant.generators)
        self.fixed_sizes = fixed_sizes(self.channels)
        self.swing_sizes = swing_sizes(self.channels, len(plant.swings))
        ramps = [n + signal - controller.first_memory for signal in controller.outside]
        self.core = np.setdiff1d(np.arange(self.moving), ramps)
        self.core_block = np.ix_(self.core, self.core)
        """The part of the state matrix whose eigenvalues are the closed-loop poles."""

        sensors = plant.reading @ y[:n] + plant.sensor_error[:, None] * y[self.size : self.first_rounding]
        if plant.load_reading is not None:
            sensors += plant.load_reading[:, loads] @ y[self.moving : self.moving + len(loads)]
        references = spec.setpoint_counts[:, None] * y[self.moving + len(loads) : self.size]
        self._inputs = np.vstack([sensors, references, y[n : self.moving]])
        self._errors = np.zeros((len(controller.nodes), len(y)))
        self._errors[self.rounded] = rounding[self.rounded, None] * y[self.first_rounding : first_generator]
        self.start = np.hstack(
            [y[: self.size, :n] * snap(spec.start / plant.unit), y[: self.size, self.moving : self.size]]
        )

        # Each row is first written over [y; signals].
        count = controller.weights.shape[1]
        both = np.eye(len(y) + count)
        signals = both[len(y) :]
        load = np.zeros((len(spec.load), len(both)))
        load[loads] = both[self.moving : self.moving + len(loads)]
        commands = signals[[*controller.commands, *controller.held[: spec.m * plant.lags]]]
        vector = np.vstack([both[:n], commands, load, both[first_generator : len(y)]])
        memory = signals[[word.source for word in controller.memory]]
        following = np.vstack([plant.following @ vector, memory, both[self.moving : self.size]])
        points = np.vstack(list(plant.points * snap(plant.unit / spec.scale)[:, None])) @ vector
        rows = np.vstack([following, points, plant.swings @ vector, signals])
        self._direct, self._through = rows[:, : len(y)], rows[:, len(y) :]
        self.following = slice(self.size)
        self.points = slice(self.size, self.size + len(points))
        self.swings = slice(self.points.stop, len(rows) - count)
        self.signals = slice(self.swings.stop, len(rows))
        self.commands = self.signals.start + np.array(controller.commands)
        self.guarded = np.concatenate([self.signals.start + np.arange(p), self.commands])
        """The rows of the sensors and the commands, which must stay within `guard_limits`."""
        self.guard_limits = np.concatenate([plant.sensor_limit, plant.limit])

    @cached_property
    def _members(self) -> list["Loop"]:
        return [Loop(member, self.controller, self._rounding) for member in self.plant.cases]

    @property
    def cases(self) -> list["Loop"]:
        """The loops by which a controller is judged: one for each of the plant's `cases`, or else this one."""
        return self._members or [self]

    def _chain(self, weights: Array, right: Array, trans: str) -> Array:
        among = -weights[:, self.controller.first_node :]
        return solve_triangular(among, right, trans=trans, lower=True, unit_diagonal=True, check_finite=False)

    def close(self, weights: Array) -> Array:
        """The rows over y."""
        direct = weights[:, : self.controller.first_node] @ self._inputs + self._errors
        return self._direct + self._through @ np.vstack([self._inputs, self._chain(weights, direct, "N")])

    def pull_back(self, weights: Array, rows: Array, gradient: Array) -> Array:
        """A gradient with respect to `rows = close(weights)`, as one with respect to the weights."""
        at_nodes = self._through[:, self.controller.first_node :].T @ gradient
        return self._chain(weights, at_nodes, "T") @ rows[self.signals].T

    def injection(self, weights: Array) -> Array:
        """What a value added to each node does to the rows."""
        return self._chain(weights, self._through[:, self.controller.first_node :].T, "T").T
