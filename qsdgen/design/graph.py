"""Builds a controller's graph, with the parts that every kind of controller has."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qsdgen.common import Array
from qsdgen.model.controller import Controller, Node, Word
from qsdgen.model.plant import Plant

NO_SIGNALS: Array = np.arange(0)
_OVERDRIVE = 16
_LARGEST_OVERDRIVE = 2.0**29
"""In counts. It leaves a 32-bit word room for the fraction that error feedback needs."""


def overdriven(largest: Array) -> Array:
    """The largest demand that anti-windup sees in full, for actuators whose counts are at most `largest`."""
    return np.minimum(largest * _OVERDRIVE, np.maximum(largest, _LARGEST_OVERDRIVE))


def _back(template: str, steps: int) -> str:
    return template + (", last step" if steps == 1 else f", {steps} steps back")


class Graph:
    """A graph under construction. Signals are arrays of their numbers, and all memory precedes any node.

    The quantizers of the actuators compute:

        wanted  = round(demand),       residue = wanted - demand
        command = saturate(wanted),    excess  = command - wanted
    """

    def __init__(self, plant: Plant) -> None:
        self.plant = plant
        self._words: list[Word] = []
        self._nodes: list[Node] = []
        self._links: list[tuple[Array, Array, Array]] = []
        self._first_memory = plant.spec.p + len(plant.spec.tracked)
        self.references = np.arange(plant.spec.p, self._first_memory)
        self.demands = self.commands = self.excess = self.new_residues = NO_SIGNALS
        self._line: list[Array] = []
        self._past_residues: list[Array] = []
        self._dead_taps = 0

    @property
    def _first_node(self) -> int:
        return self._first_memory + len(self._words)

    def block(self, nodes: Array, operands: Array) -> tuple[Array, ...]:
        """Where the weights from some operands into some nodes are."""
        return nodes[:, None] - self._first_node, operands[None, :]

    def _remember(self, name: str, labels: Sequence[str], template: str, lag: int = 1) -> Array:
        assert not self._nodes
        first = self._first_node
        self._words += [Word(f"{name}{i}", template.format(label), -1, lag) for i, label in enumerate(labels)]
        return np.arange(first, first + len(labels))

    def _remember_line(self, name: str, labels: Sequence[str], what: str, ages: Sequence[int]) -> list[Array]:
        """Words for what some signals were so many steps ago, for each of the rising `ages`."""
        return [
            self._remember(f"{name}{age}_", labels, _back(what, age), age - newer)
            for newer, age in zip([0, *ages], ages, strict=False)
        ]

    def _remember_commands(self, lags: int, taps: Sequence[int] = ()) -> Array:
        """Past commands at these `taps` within a dead time, at its end, and `lags` more, which are given."""
        dead = self.plant.dead
        ages = [*taps, *range(max(dead, 1), dead + lags + 1)]
        self._line = self._remember_line("held", self.plant.spec.inputs, "{}", ages)
        self._dead_taps = len(ages) - lags
        return np.concatenate([NO_SIGNALS, *self._line[self._dead_taps :]])

    def _remember_residues(self, count: int) -> Array:
        """The past rounding errors, for error feedback."""
        labels, ages = self.plant.spec.inputs, range(1, count + 1)
        self._past_residues = self._remember_line("error", labels, "rounding error of {}", ages)
        return np.concatenate([NO_SIGNALS, *self._past_residues])

    @property
    def taps_in_dead_time(self) -> list[Array]:
        """The commands, and what they were at each tap. The last of these are the ones that arrive now."""
        return [self.commands, *self._line[: self._dead_taps]]

    @property
    def applied(self) -> Array:
        """The commands that the plant reads."""
        older = self._line[self._dead_taps :][: self.plant.lags]
        return np.concatenate([self.taps_in_dead_time[-1], *older])

    def _store(self, sources: Array, words: Array) -> None:
        for source, word in zip(sources, words - self._first_memory, strict=True):
            self._words[word] = replace(self._words[word], source=int(source))

    def _shift(self, newest: Array, line: list[Array]) -> None:
        for sources, words in zip([newest, *line], line, strict=False):
            self._store(sources, words)

    def _add(
        self, nodes: list[Node], *links: tuple[Array, Array | float], numbers: Sequence[int] = ()
    ) -> Array:
        """Append nodes. Each link is (operands, a matrix or a multiple of the identity).

        The names end in `numbers`, which by default count from 0.
        """
        first = self._first_node + len(self._nodes)
        added = np.arange(first, first + len(nodes))
        numbered = zip(numbers or range(len(nodes)), nodes, strict=True)
        self._nodes += [replace(node, name=f"{node.name}{i}") for i, node in numbered]
        for operands, values in links:
            matrix = values * np.eye(len(nodes)) if isinstance(values, float) else values
            self._links.append((added, operands, matrix))
        return added

    def _like_sensors(self, name: str, template: str, sensors: Sequence[int]) -> list[Node]:
        spec = self.plant.spec
        labels = spec.sensor_labels
        return [Node(name, template.format(labels[j][0]), spec.sensor.step[j], labels[j][1]) for j in sensors]

    def _like_actuators(self, name: str, template: str, low: Array, high: Array, **more: Any) -> list[Node]:
        spec = self.plant.spec
        channels = zip(spec.inputs, spec.actuator.step, spec.input_units, low, high, strict=True)
        return [
            Node(name, template.format(label), step, unit, limits=(least, most), actuating=True, **more)
            for label, step, unit, least, most in channels
        ]

    def _add_quantizers(
        self, wide: Array, excess: Array | None, tolerance: float | None = None, order: Sequence[int] = ()
    ) -> None:
        """Demands within +-`wide`, the commands and, for anti-windup, the excess within +-`excess`.

        With an `order`, the actuators are rounded in turn, so a demand may read the residues before it.
        """
        turns = [[actuator] for actuator in order] or [list(range(self.plant.spec.m))]
        added = [self._add_turn(turn, wide, excess, tolerance) for turn in turns]
        self.demands, self.commands, self.excess, self.new_residues = (
            signals[np.argsort(np.concatenate(turns))] if len(signals) else signals
            for signals in map(np.concatenate, zip(*added, strict=True))
        )
        self._shift(self.new_residues, self._past_residues)
        self._shift(self.commands, self._line)

    def _add_turn(
        self, actuators: list[int], wide: Array, excess: Array | None, tolerance: float | None
    ) -> tuple[Array, Array, Array, Array]:
        """The quantizers of some actuators. Gives their demands, commands, excesses and residues."""

        def add(every: list[Node], *links: tuple[Array, float]) -> Array:
            return self._add([every[i] for i in actuators], *links, numbers=actuators)

        spec, bank = self.plant.spec, self._like_actuators
        low, high = spec.actuator.low.astype(float), spec.actuator.high.astype(float)
        links, lost = [], NO_SIGNALS
        if self._past_residues:
            nodes = bank("demand", "{} before rounding", -wide, wide, keeps_counts=True, tolerance=tolerance)
            demands = add(nodes)
            links = [(demands, 1.0)]
        settings: dict[str, Any] = {"kind": "quantizer", "truncates": spec.rounding == "toward-zero"}
        if excess is not None:
            whole = add(bank("wanted", "{} before saturation", -wide, wide, **settings), *links)
            commands = add(bank("command", "{}", low, high, kind="exact"), (whole, 1.0))
            nodes = bank("excess", "{} lost to saturation", -excess, excess, kind="exact")
            lost = add(nodes, (commands, 1.0), (whole, -1.0))
        else:
            commands = whole = add(bank("command", "{}", low, high, **settings), *links)
        if not self._past_residues:
            return whole, commands, lost, NO_SIGNALS
        half = np.full(spec.m, 0.5)
        nodes = bank("residue", "rounding error of {}", -half, half, kind="exact")
        return demands, commands, lost, add(nodes, (whole, 1.0), (demands, -1.0))

    def _controller(self, **more: Any) -> Controller:
        weights = np.zeros((len(self._nodes), self._first_node + len(self._nodes)))
        for nodes, operands, values in self._links:
            weights[self.block(nodes, operands)] += values
        return Controller(
            sensors=self.plant.spec.p,
            references=len(self.references),
            memory=tuple(self._words),
            nodes=tuple(self._nodes),
            weights=weights,
            commands=tuple(self.commands.tolist()),
            applied=tuple(self.applied.tolist()),
            **more,
        )

    def in_units(self, weights: Array, nodes: Array, operands: Array) -> list[list[float]]:
        """A block of the weights in the spec's units."""
        return replace(self._controller(), weights=weights).in_units(self.plant.spec, nodes, operands)
