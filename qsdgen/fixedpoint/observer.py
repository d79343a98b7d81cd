"""Rewrites a controller's observer and predictor as a filter that takes fewer products.

Once the innovations are substituted, these are a stable linear filter from the readings and the commands
to the demands. Nothing else reads their states, so any basis will do, and `numerics.basis` has a cheap one.
"""

from dataclasses import replace

import numpy as np

from qsdgen.analysis.response import Trajectory
from qsdgen.common import Array
from qsdgen.model.controller import Controller, Node, Word
from qsdgen.numerics.basis import Filter, balanced, in_sparse_basis, reduced
from qsdgen.spec.types import Spec

_DENSITY = 32
_RANGE_MARGIN = 1.1


def _is_inner(node: Node) -> bool:
    """Whether the node is only a step on the way, with no limit, rounding or accuracy asked of it."""
    asked = node.limits or node.truncates or node.keeps_counts or node.tolerance is not None
    return node.kind == "real" and not asked


def _magnitude(spec: Spec, controller: Controller, signal: int) -> float:
    """Of a reading or a command, or of memory that recalls one."""
    while controller.first_memory <= signal < controller.first_node:
        signal = controller.memory[signal - controller.first_memory].source
    if signal < spec.p:
        return float(max(-spec.sensor.low[signal], spec.sensor.high[signal]))
    limits = controller.nodes[signal - controller.first_node].limits
    assert limits is not None
    return max(-limits[0], limits[1])


def _substituted(controller: Controller, inner: list[int]) -> Array:
    """The weights, with each of the `inner` signals replaced by its own sum wherever it is read."""
    weights = controller.weights.copy()
    for signal in inner:
        weights += np.outer(weights[:, signal], weights[signal - controller.first_node])
        weights[:, signal] = 0.0
    return weights


def _read_later(controller: Controller, system: Filter) -> None:
    """Where a step reads an input v and also its last value w, make the filter read only w. Works in place.

    For x+ = A x + b v + ..., let x = x' + b w. As w+ = v, then x'+ = A x' + A b w + ..., and y gains C b w.
    Both x and w start at zero, so x' does too.
    """
    for signal, word in enumerate(controller.memory, controller.first_memory):
        if word.lag == 1 and (system.B[:, signal].any() or system.D[:, signal].any()):
            b = system.B[:, word.source].copy()
            system.B[:, word.source] = 0.0
            system.B[:, signal] += system.A @ b
            system.D[:, signal] += system.C @ b


def _largest_states(system: Filter, sizes: Array) -> Array:
    """What any inputs within their sizes can drive each state to: the sums of its impulse responses."""
    if not len(system.A):
        return np.zeros(0)
    path = Trajectory(system.A, (system.B * sizes)[:, sizes > 0], len(system.A), _DENSITY)
    return (np.abs(path.states) @ path.weights).sum(axis=1)


def _state_nodes(system: Filter, outputs: list[Node], largest: Array) -> list[Node]:
    """Each takes the unit of the output that it adds most to, or else that of the state before it."""
    nodes, like = [], outputs[0]
    for i, (fed, size) in enumerate(zip(system.C.T, _RANGE_MARGIN * largest, strict=True)):
        like = outputs[np.abs(fed).argmax()] if fed.any() else like
        nodes.append(Node(f"filtered{i}", f"next filter state {i}", like.worth, like.unit, capacity=size))
    return nodes


def _inner_signals(controller: Controller) -> list[int]:
    return [signal for signal, node in enumerate(controller.nodes, controller.first_node) if _is_inner(node)]


def has_filter(controller: Controller) -> bool:
    """Whether it has an observer or a predictor. A given controller keeps the states that it came with."""
    inner = _inner_signals(controller)
    return not controller.given and any(word.source in inner for word in controller.memory)


class FilterForm:
    """A controller, parted into that filter and the rest. The filter's outputs are all the other nodes."""

    def __init__(self, spec: Spec, controller: Controller, settled: Array) -> None:
        """`settled` is each signal's size in the settled loop. Raises LinAlgError for an unstable filter."""
        first_memory, first_node = controller.first_memory, controller.first_node
        inner = _inner_signals(controller)
        words = dict(enumerate(controller.memory, first_memory))
        states = [signal for signal, word in words.items() if word.source in inner]
        self._controller, self._settled = controller, np.maximum(settled, 1.0)
        self._words = [signal for signal in words if signal not in states]
        self._nodes = [signal for signal in range(first_node, len(settled)) if signal not in inner]
        weights = _substituted(controller, inner)
        B = weights[[words[signal].source - first_node for signal in states]]
        D = weights[np.subtract(self._nodes, first_node)]
        system = Filter(B[:, states], B, D[:, states], D)
        B[:, states] = D[:, states] = 0.0
        _read_later(controller, system)
        self._sizes = np.array(
            [_magnitude(spec, controller, k) if b.any() else 0.0 for k, b in enumerate(B.T)]
        )
        self._filter = balanced(system, self._settled)
        self.order = len(self._filter.A)
        """How many of its states do anything."""

    def _reduced(self, order: int) -> Filter:
        """A demand cannot read the command that it leads to, so it takes that share of the last one."""
        system, old = reduced(self._filter, order), self._controller
        too_late = system.D - self._filter.D
        too_late[:, : old.first_node] = 0.0
        D = np.hstack([system.D[:, : old.first_node], self._filter.D[:, old.first_node :]])
        for signal, word in enumerate(old.memory, old.first_memory):
            D[:, signal] += too_late[:, word.source] * (word.lag == 1)
        return system._replace(D=D)

    def with_order(self, order: int) -> Controller:
        """The controller, ready to be rounded, with so many of the states that matter most."""
        system = in_sparse_basis(self._reduced(order), self._settled)
        old, largest = self._controller, _largest_states(system, self._sizes)
        # The filter's words follow the other words, and its nodes the other nodes.
        first_state = old.first_memory + len(self._words)
        first_node = first_state + len(largest)
        first_update = first_node + len(self._nodes)
        kept = [*range(old.first_memory), *self._words, *self._nodes]
        places = [*range(first_state), *range(first_node, first_update)]
        moved = dict(zip(kept, places, strict=True))
        weights = np.zeros((len(self._nodes) + len(largest), first_update + len(largest)))
        weights[:, places] = np.vstack([system.D, system.B])[:, kept]
        weights[:, first_state:first_node] = np.vstack([system.C, system.A])

        nodes = [old.nodes[signal - old.first_node] for signal in self._nodes]
        memory = [old.memory[signal - old.first_memory] for signal in self._words]
        memory = [replace(word, source=moved[word.source]) for word in memory]
        memory += [Word(f"filter{i}", f"filter state {i}", first_update + i) for i in range(len(largest))]
        peaks = old.saturated_peaks
        if peaks is not None:
            peaks = np.concatenate([peaks[kept[:first_state]], largest, peaks[self._nodes], largest])
        return replace(
            old,
            memory=tuple(memory),
            nodes=(*nodes, *_state_nodes(system, nodes, largest)),
            weights=weights,
            commands=tuple(moved[signal] for signal in old.commands),
            applied=tuple(moved[signal] for signal in old.applied),
            outside=tuple(moved[signal] for signal in old.outside),
            ramp_poles=(),
            path=None,
            saturated_peaks=peaks,
        )
