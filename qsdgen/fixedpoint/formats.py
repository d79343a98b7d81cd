"""Chooses the binary point of every signal, and the size that it must hold, by range and noise analysis."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qsdgen.analysis.estimate import sector_helps
from qsdgen.analysis.response import Response
from qsdgen.common import Array
from qsdgen.errors import InfeasibleError
from qsdgen.fixedpoint.ranges import FILLED_BITS, LARGEST, choose_ranges
from qsdgen.model.controller import Controller, Node
from qsdgen.model.loop import Loop
from qsdgen.model.plant import Plant

_ROUNDING_SHARE = 0.004
"""What all the roundings inside the step may add to any state's bound."""
_ELLIPSOID_GAIN = 8
"""How many times below the impulse sums an ellipsoid's bounds may lie. Roundings are finer by as much."""
_HEADROOM = 4.0
"""A signal's range over its estimated peak, where 32 bits allow."""
_MARGIN = 1.5
"""The least such ratio."""
_LEAST_FILLED = 2.0
"""A node whose capacity would take it past 32-bit sums keeps this many times the usual range."""
_GUARD_BITS = 3
"""For a row with no shift, in which each product may lose a unit in the last place."""
_SIGNIFICANT_BITS = 8
"""The fewest that a signal has at its peak."""
_PROBE = 1e-9
"""A rounding error too small to matter, which gives each node a channel whose effect can be read."""
LEAST_BOUND = 1e-4
"""A state whose bound is below this share of the largest is judged as if it were that large."""


@dataclass(frozen=True, eq=False)
class Formats:
    """For each signal of a controller: its integer is its value times 2^fraction, within low..high."""

    fraction: list[int]
    low: list[int]
    high: list[int]
    settled: Array
    """The size of each signal once the loop has settled."""
    influence: Array
    """For each node, the share of a bound or a limit that an error of 1 in it would take."""
    unshifted: frozenset[int]
    """The signals that are so fine that a 32-bit sum for them should have no further fraction bits."""

    @cached_property
    def magnitudes(self) -> list[int]:
        """The largest absolute value of each signal's integer."""
        return [max(-low, high) for low, high in zip(self.low, self.high, strict=True)]


def _fully_loaded(loop: Loop, rows: Array) -> Array:
    """The size of each signal at rest, with every actuator's whole range taken up by a constant load."""
    plant, moving = loop.plant, loop.moving
    load = np.pad(plant.Gamma.sum(axis=0) * plant.limit, ((0, moving - plant.spec.n), (0, 0)))
    return np.abs(
        rows[loop.signals, :moving] @ np.linalg.solve(np.eye(moving) - rows[:moving, :moving], load)
    ).sum(axis=1)


def _analyse(plant: Plant, controller: Controller) -> tuple[Array, Array, Array, Array]:
    """The peak, the range wished for and the settled size of each signal, and the influence of each node."""
    probes = np.array([node.quantizer_error or _PROBE for node in controller.nodes])
    loop = Loop(plant, controller, probes)
    rows = loop.close(controller.weights)
    response = Response(loop, rows, np.arange(len(rows))[loop.signals], 64)
    of_signals = response.sums[response.swings.stop :]
    bounds = response.bounds
    bounds = np.tile(np.maximum(bounds, LEAST_BOUND * bounds.max() + 1e-300), len(plant.points))
    shares = np.vstack(
        [
            response.sums[: len(bounds)] / bounds[:, None],
            of_signals[loop.guarded - loop.signals.start] / loop.guard_limits[:, None],
        ]
    )
    influence = shares[:, plant.spec.p : plant.spec.p + len(probes)].max(axis=0) / probes
    peak = response.peak
    if controller.saturated_peaks is not None:
        peak = peak + controller.saturated_peaks
    # A range near the peak blunts a wild reading. Integral action must also hold loads that no spec named.
    spans = np.maximum(_HEADROOM * peak, _MARGIN * _fully_loaded(loop, rows) if plant.spec.tracked else 0.0)
    return peak, spans, of_signals @ response.sizes[:, 0], influence


def _bits_below(error: float) -> int:
    """The fraction bits with which a unit in the last place is at most this."""
    return math.ceil(-math.log2(error))


def _bits_that_hold(size: float) -> int:
    """The most fraction bits with which 32 bits hold this size."""
    return math.floor(math.log2(LARGEST / size))


def _real_fraction(node: Node, peak: float, allowed_error: float, summed: float) -> int:
    """Enough bits for the error allowed and for some significant ones, as far as 32 bits hold the node.

    `summed` is the peak of the exact sums that it goes into, which must fit with as many bits.
    """
    needed = _MARGIN * peak + 1e-9 * node.capacity + 1e-12
    if node.limits:
        needed = max(-node.limits[0], node.limits[1])
    most, per_error = _bits_that_hold(max(needed, _MARGIN * summed)), 1.0 if node.truncates else 2.0
    wanted = _bits_below(min(per_error * allowed_error, needed / 2**_SIGNIFICANT_BITS))
    if node.tolerance is not None:
        own = min(_bits_below(per_error * node.tolerance), _bits_that_hold(max(node.capacity, needed)))
        wanted = max(wanted, own)
    if node.keeps_counts and most < 0:
        raise InfeasibleError(f"the {node.label} does not fit 32 bits. Use fewer bits or a longer period.")
    return min(most, max(wanted, 1) if node.keeps_counts else wanted)


def _filling_fraction(needed: int, wished: float, least: float) -> int:
    """For a node that fills its bits. Its range is the one `wished` for, or down to `least` for precision."""
    roomy, tight = (FILLED_BITS - math.frexp(span)[1] for span in (wished, least))
    return max(roomy, min(needed + _GUARD_BITS, tight))


def filling_bits(controller: Controller) -> Controller:
    """With each stored node asked to fill its bits, unless its rounding or its limits have another job."""
    stored = {word.source for word in controller.memory}
    nodes = [
        replace(node, fills_bits=signal in stored and not (node.actuating or node.truncates))
        for signal, node in enumerate(controller.nodes, controller.first_node)
    ]
    return replace(controller, nodes=tuple(nodes))


def choose_formats(plant: Plant, controller: Controller, precision: float) -> Formats:
    """Formats whose roundings add `precision` times less than the usual share to the bounds."""
    spec, nodes, first = plant.spec, controller.nodes, controller.first_node
    analyses = [_analyse(case, controller) for case in plant.cases or [plant]]
    peaks, spans, settled, influence = (np.max(each, axis=0) for each in zip(*analyses, strict=True))
    share = _ROUNDING_SHARE / precision / max(1, sum(node.kind == "real" for node in nodes))
    if sector_helps(plant):
        share /= _ELLIPSOID_GAIN
    fraction = [0] * controller.weights.shape[1]
    unlimited = [node.kind == "exact" and not node.limits for node in nodes]
    summed = ((controller.weights != 0) * (peaks[first:] * unlimited)[:, None]).max(axis=0)
    unshifted = set()
    for signal, node in enumerate(nodes, first):
        least, spans[signal] = _LEAST_FILLED * spans[signal], max(spans[signal], node.capacity)
        if node.kind == "real":
            allowed = share / (influence[signal - first] + 1e-30)
            fraction[signal] = _real_fraction(node, peaks[signal], allowed, summed[signal])
            filling = _filling_fraction(fraction[signal], spans[signal], least)
            if node.fills_bits and filling >= fraction[signal]:
                fraction[signal] = filling
                spans[signal] = math.ldexp(2**FILLED_BITS - 1, -filling)
                unshifted.add(signal)
    copies = [(controller.first_memory + i, [word.source]) for i, word in enumerate(controller.memory)]
    exact = [
        (first + i, np.flatnonzero(controller.weights[i]))
        for i, node in enumerate(nodes)
        if node.kind == "exact"
    ]
    for _ in range(3):  # memory and exact sums take the finest of their sources, which may come later
        for signal, sources in exact + copies:
            fraction[signal] = max(fraction[source] for source in sources)
            if signal >= first and nodes[signal - first].limiting:
                fraction[signal] = nodes[signal - first].fraction

    low, high = choose_ranges(spec, controller, fraction, spans)
    return Formats(fraction, low, high, settled, influence, frozenset(unshifted))
