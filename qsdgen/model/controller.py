"""The real-valued controller: a signal-flow graph that the fixed-point stage turns into rows.

Signals are numbered as in a Program: sensors, references, memory, nodes. Sensors, references and
commands are in counts.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from qsdgen.common import Array, Counts
from qsdgen.kernel.problem import Problem


@dataclass(frozen=True)
class Node:
    """A weighted sum of earlier signals."""

    name: str
    label: str
    worth: float
    """What a value of 1 stands for, in `unit`."""
    unit: str
    kind: Literal["real", "exact", "quantizer"] = "real"
    """"real" is rounded as finely as it needs, "exact" only adds and subtracts, "quantizer" is whole."""
    truncates: bool = False
    """It rounds toward zero, and not to nearest."""
    limits: tuple[float, float] | None = None
    """A range that is known beforehand. Other nodes get theirs from range analysis."""
    actuating: bool = False
    """It reaches its limits only when an actuator saturates."""
    capacity: float = 0.0
    """A magnitude that the node must be able to hold, even if the certified loop never goes there."""
    keeps_counts: bool = False
    """Its resolution must be 1 or finer."""
    tolerance: float | None = None
    """A rounding error that it should stay within, however little the closed loop would feel it."""
    limiting: bool = False
    """Its limits are meant to act, so reaching them sets no status bit."""
    fraction: int = 0
    """The fraction bits of a limiting node."""
    fills_bits: bool = False
    """Its range should be a whole number of bits and its row need no shift, which makes it quick to clamp."""

    @property
    def quantizer_error(self) -> float:
        """The largest rounding error, for a quantizer; 0 for another node."""
        return (self.kind == "quantizer") * (1.0 if self.truncates else 0.5)


@dataclass(frozen=True)
class Word:
    """Memory: the value that signal `source` had `lag` steps ago. A Program has a word for each step."""

    name: str
    label: str
    source: int
    lag: int = 1


@dataclass(frozen=True, eq=False)
class SetpointPath:
    """The signals by which the setpoints act in a state feedback: see `design.layout`."""

    gaps: Array
    """This and the next are empty where there is no ramp."""
    remaining: Array
    targets: Array
    demands: Array
    integrals: Array
    sums: Array
    excess: Array


@dataclass(frozen=True, eq=False)
class Controller:
    """nodes = weights @ signals."""

    sensors: int
    references: int
    memory: tuple[Word, ...]
    nodes: tuple[Node, ...]
    weights: Array
    commands: tuple[int, ...]
    applied: tuple[int, ...]
    """The signals of the commands that the plant reads, newest first, all actuators for each lag.

    The first are the commands themselves, or as they were `Plant.dead` steps ago.
    """
    outside: tuple[int, ...] = ()
    """The memory that no feedback reaches (the setpoint ramps), as signals."""
    ramp_poles: tuple[tuple[int, int], ...] = ()
    """Where the pole of each setpoint's ramp is in `weights`."""
    integrates: bool = True
    """At rest, every tracked sensor is on its setpoint."""
    given: bool = False
    """It is the user's, so its own response must survive rounding, and not only that of the closed loop."""
    path: SetpointPath | None = None
    """Present in a state feedback that has setpoints."""
    slew: Array | None = None
    """With the graph of `design.limiter`: the most that each target moves in a step, in counts."""
    linear_share: float = 1.0
    """The share of the start box that estimates are for. From the rest of it, the loop may saturate."""
    linear_move: float = 1 / 16
    """Where saturation is allowed: likewise, the share of the way to the rest point.

    This keeps a search's gains moderate. The higher they are, the more pieces the proof needs.
    """
    saturated_peaks: Array | None = None
    """Where saturation is allowed: the largest magnitude of each signal, in runs from the whole box."""

    @property
    def first_memory(self) -> int:
        """The number of the first word of memory."""
        return self.sensors + self.references

    @property
    def first_node(self) -> int:
        """The number of the first node."""
        return self.first_memory + len(self.memory)

    @property
    def lags(self) -> Counts:
        """Of each word of memory."""
        return np.array([word.lag for word in self.memory], dtype=np.int64)

    def block(self, nodes: Array, operands: Array) -> tuple[Array, ...]:
        """Where the weights from some operands into some nodes are."""
        return nodes[:, None] - self.first_node, operands[None, :]

    def in_units(self, problem: Problem, nodes: Array, operands: Array) -> list[list[float]]:
        """A block of the weights in the spec's units."""
        steps = problem.sensor.step
        worths = [*steps, *steps[list(problem.tracked)], *[1.0] * len(self.memory)]
        worth = np.array(worths + [node.worth for node in self.nodes])
        for number, word in enumerate(self.memory, self.first_memory):
            worth[number] = worth[word.source]
        return (self.weights[self.block(nodes, operands)] * worth[nodes, None] / worth[operands]).tolist()

    def ramped(self, weights: Array, rate: float) -> Array:
        """The weights with ramps that cover `rate` of the remaining way at each step."""
        weights = weights.copy()
        for place in self.ramp_poles:
            weights[place] = 1 - rate
        return weights

    def with_ramp(self, rate: float) -> "Controller":
        """The controller with such ramps, if it has any."""
        return replace(self, weights=self.ramped(self.weights, rate))

    def signals(self, weights: Array) -> Array:
        """Every signal, from the sensors, the references and the memory, while no limit acts."""
        first = self.first_node
        nodes = np.linalg.solve(np.eye(len(weights)) - weights[:, first:], weights[:, :first])
        return np.vstack([np.eye(first), nodes])

    def next_memory(self, weights: Array) -> Array:
        """The rows of `signals` that are stored."""
        return self.signals(weights)[[word.source for word in self.memory]]
