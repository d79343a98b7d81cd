"""Plant and real-valued controller as one linear loop in floats, differentiable in the weights.

The loop vector is y = [z; w]. The state z is [x / unit; memory; constants]. The constants, each within 1,
are the loads over their limits and the setpoints about the middle of their ranges. Where that middle or
a converter's count 0 is not the operating point, a last constant is exactly 1. The channels w, each
within 1, are the errors of the sensors, the roundings of the nodes, and the plant's generators.

With a slew limiter, the setpoints' constants are instead in counts and no part of `start`, and the limiter
passes every step whole. `analysis.response` adds what its limit makes of that.

Uneven sampling adds a last channel to each reading. It is bounded by a further swing, which is how far that
reading moves in `sample_jitter` at its present rate.

A long dead time is one word of memory for each actuator, with a long lag: see `model.delay`.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from qsdgen.common import Array
from qsdgen.kernel.channels import Channel, Fixed, SwingBounded, fixed_sizes, swing_sizes
from qsdgen.model.controller import Controller
from qsdgen.model.plant import Plant, snap

_LEAST_ROOM = 0.5
"""Counts. A converter that rests on one of its limits still has this much, since it rounds."""
_WHOLE_NUMBERS = 0.9
"""Counts that a bound on a whole number may pass its limit by. A search leaves them as its margin."""


class Loop:
    """The wiring of one plant to one controller's graph. `close` fills in the weights.

    It gives rows over y, found by these slices: `following` (the next z), `points` (x over its scale
    at a few instants of the period), `swings`, and `signals` (those of the controller). Where a setpoint
    is not met exactly, `points` are measured from its rest point.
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
        drifts = plant.load_reading is not None
        # A member of a family drifts from the operating point by its last load, which is exactly 1.
        loads = loads[loads < len(spec.load) - drifts]
        self.moving = n + words
        middle = (spec.setpoint_high + spec.setpoint_low) / 2
        shifted = bool(drifts or middle.any() or plant.input_offset.any() or plant.reading_offset.any())
        varying = self.moving + len(loads) + controller.references
        self.size = varying + shifted
        self.lags = np.concatenate([np.ones(n), controller.lags, np.ones(self.size - self.moving)]).astype(
            int
        )
        """After how many steps each entry of z takes the value of its row in `following`."""
        self.is_delayed = bool(self.lags.max() > 1)
        self.first_rounding = self.size + p
        first_generator = self.first_rounding + len(self.rounded)
        last_generator = first_generator + len(plant.generators)
        mistimed = [SwingBounded(len(plant.swings) + j) for j in range(p if spec.sample_jitter else 0)]
        y = np.eye(last_generator + len(mistimed))
        fixed = [Fixed()] * (p + len(self.rounded))
        self.channels: tuple[Channel, ...] = (*fixed, *plant.generators, *mistimed)
        self.fixed_sizes = fixed_sizes(self.channels)
        self.swing_sizes = swing_sizes(self.channels, len(plant.swings) + len(mistimed))
        ramps = [n + signal - controller.first_memory for signal in controller.outside]
        self.core = np.setdiff1d(np.arange(self.moving), ramps)
        self.core_block = np.ix_(self.core, self.core)
        """The part of the state matrix whose eigenvalues are the closed-loop poles."""

        one, load = y[varying : self.size].sum(axis=0), np.zeros((len(spec.load), len(y)))
        load[loads] = y[self.moving : self.moving + len(loads)]
        input_offset, bias = np.outer(plant.input_offset, one), np.outer(plant.reading_offset, one)
        if plant.load_reading is not None:
            load[-1] = one
            bias += plant.load_reading @ load
        errors = plant.sensor_error[:, None] * y[self.size : self.first_rounding]
        sensors = plant.reading @ y[:n] + bias + errors
        if mistimed:
            sensors += y[last_generator:]
        if plant.feedthrough.any():
            seen = np.reshape(controller.applied, (-1, spec.m))[plant.reading_lag]
            sensors += plant.feedthrough @ (y[n + seen - controller.first_memory] + input_offset)
        self.setpoint_columns = np.arange(self.moving + len(loads), varying)
        references = y[self.setpoint_columns]
        if controller.slew is None:
            references = (spec.setpoint_high - middle)[:, None] * references + np.outer(middle, one)
        self._inputs = np.vstack([sensors, references, y[n : self.moving]])
        self._errors = np.zeros((len(controller.nodes), len(y)))
        self._errors[self.rounded] = rounding[self.rounded, None] * y[self.first_rounding : first_generator]
        box = snap(controller.linear_share * spec.start / plant.unit)
        self.start = np.hstack([y[: self.size, :n] * box, y[: self.size, self.moving : self.size]])
        """The first z. All columns from `either_sign` on have the factor 1, and the others any within 1."""
        if controller.slew is not None:
            self.start[self.setpoint_columns] = 0.0
        self.either_sign = self.start.shape[1] - shifted
        self.offset_columns = slice(n, 0 if controller.references and controller.integrates else None)
        """The columns of `start` that leave x off its rest point for good."""

        # Each row is first written over [y; signals].
        count = controller.weights.shape[1]
        both = np.eye(len(y) + count)
        signals = both[len(y) :]
        widen = both[: len(y)]
        commands = signals[list(controller.applied)] + np.tile(input_offset @ widen, (plant.lags + 1, 1))
        vector = np.vstack([both[:n], commands, load @ widen, both[first_generator:last_generator]])
        memory = signals[[word.source for word in controller.memory]]
        following = np.vstack([plant.following @ vector, memory, both[self.moving : self.size]])
        points = np.vstack(list(plant.points * snap(plant.unit / spec.scale)[:, None])) @ vector
        if controller.references and not controller.integrates:
            loaded = plant.following[:, n + len(commands) :][:, : len(load)] @ load
            rest = plant.solve_rest(np.vstack([-loaded, references - bias[list(spec.tracked)]]))[:n]
            points -= np.tile(rest * (plant.unit / spec.scale)[:, None], (len(plant.points), 1)) @ widen
        swings = np.vstack([plant.swings, plant.reading_drift()[: len(mistimed)]]) @ vector
        rows = np.vstack([following, points, swings, signals])
        self._direct, self._through = rows[:, : len(y)], rows[:, len(y) :]
        self.following = slice(self.size)
        self.points = slice(self.size, self.size + len(points))
        self.swings = slice(self.points.stop, len(rows) - count)
        self.signals = slice(self.swings.stop, len(rows))
        self.commands = self.signals.start + np.array(controller.commands)
        self.guarded = np.concatenate([self.signals.start + np.arange(p), self.commands])
        """The rows of the sensors and the commands, which must stay within their converters' ranges."""
        self.arriving = self.signals.start + np.array(controller.applied[: spec.m])
        """The rows of the commands as they leave a long dead time; without one, `commands`."""
        self.guard_limits = np.concatenate([plant.sensor_limit, plant.limit])
        self.side_weights = np.ones((2, len(rows)))
        """Factors for a row's peak upward and downward. Within `guard_limits` with them is within range."""
        room = np.hstack([[each.high, -each.low] for each in (spec.sensor, spec.actuator)])
        room = room + _WHOLE_NUMBERS * controller.given
        self.side_weights[:, self.guarded] = self.guard_limits / np.maximum(room, _LEAST_ROOM)

    @cached_property
    def _members(self) -> list["Loop"]:
        return [Loop(member, self.controller, self._rounding) for member in self.plant.cases]

    @property
    def cases(self) -> list["Loop"]:
        """The loops by which a controller is judged: those of the plant's `cases`, or else this one."""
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
