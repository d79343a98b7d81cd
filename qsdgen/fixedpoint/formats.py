"""Chooses the binary point and the range of every signal, by range and noise analysis."""

import math
from dataclasses import dataclass

import numpy as np

from qsdgen.analysis.estimate import sector_helps
from qsdgen.analysis.response import Response
from qsdgen.common import Array
from qsdgen.errors import InfeasibleError
from qsdgen.model.controller import Controller, Node
from qsdgen.model.loop import Loop
from qsdgen.model.plant import Plant

_ROUNDING_SHARE = 0.004
"""What all the roundings inside the step may add to any state's bound."""
_HEADROOM = 4.0
_LARGEST = 2**31 - 1
_PROBE = 1e-9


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
    bounds = np.tile(np.maximum(bounds, 1e-4 * bounds.max() + 1e-300), len(plant.points))
    shares = np.vstack(
        [
            response.sums[: len(bounds)] / bounds[:, None],
            of_signals[loop.guarded - loop.signals.start] / loop.guard_limits[:, None],
        ]
    )
    influence = shares[:, plant.spec.p : plant.spec.p + len(probes)].max(axis=0) / probes
    # A range near the peak blunts a wild reading. Integral action must also hold loads that no spec named.
    spans = np.maximum(
        _HEADROOM * response.peak, 1.5 * _fully_loaded(loop, rows) if plant.spec.tracked else 0.0
    )
    return response.peak, spans, of_signals @ response.sizes[:, 0], influence


def _real_fraction(node: Node, peak: float, allowed_error: float) -> int:
    """Enough bits for the error allowed and for eight significant ones, as far as 32 bits hold the node."""
    needed = max(-node.limits[0], node.limits[1]) if node.limits else 1.5 * peak + 1e-9 * node.reach + 1e-12
    most = math.floor(math.log2(_LARGEST / needed))
    wanted = math.ceil(math.log2(max((1.0 if node.truncates else 0.5) / allowed_error, 256 / needed)))
    if node.keeps_counts and most < 0:
        raise InfeasibleError(f"the {node.label} does not fit 32 bits. Use fewer bits or a longer period.")
    return min(most, max(wanted, 1) if node.keeps_counts else wanted)


def choose_formats(plant: Plant, controller: Controller, care: float) -> Formats:
    """Formats whose roundings add `care` times less than the usual share to the bounds."""
    spec, nodes, first = plant.spec, controller.nodes, controller.first_node
    analyses = [_analyse(case, controller) for case in plant.cases or [plant]]
    peaks, spans, settled, influence = (np.max(each, axis=0) for each in zip(*analyses, strict=True))
    share = _ROUNDING_SHARE / care / max(1, sum(node.kind == "real" for node in nodes))
    if sector_helps(plant):
        share /= 8  # the ellipsoid's bounds may lie far below those of the sums
    fraction = [0] * controller.weights.shape[1]
    for index, node in enumerate(nodes):
        if node.kind == "real":
            fraction[first + index] = _real_fraction(
                node, peaks[first + index], share / (influence[index] + 1e-30)
            )
    copies = [(controller.first_memory + i, [word.source]) for i, word in enumerate(controller.memory)]
    exact = [
        (first + i, np.flatnonzero(controller.weights[i]))
        for i, node in enumerate(nodes)
        if node.kind == "exact"
    ]
    for _ in range(3):  # memory and exact sums take the finest of their sources, which may come later
        for signal, sources in exact + copies:
            fraction[signal] = max(fraction[source] for source in sources)

    low = [*spec.sensor.low.tolist(), *(-spec.setpoint_counts).tolist()] + [0] * (
        len(fraction) - controller.first_memory
    )
    high = [*spec.sensor.high.tolist(), *spec.setpoint_counts.tolist()] + [0] * (
        len(fraction) - controller.first_memory
    )
    for signal, node in enumerate(nodes, first):
        span = max(spans[signal], node.reach, 4 * 2.0 ** -fraction[signal])
        least, most = node.limits or (-span, span)
        low[signal] = max(-_LARGEST - node.actuating, math.floor(math.ldexp(least, fraction[signal])))
        high[signal] = min(_LARGEST, math.ceil(math.ldexp(most, fraction[signal])))
    for signal, (source,) in copies:
        low[signal], high[signal] = low[source], high[source]
    return Formats(fraction, low, high, settled, influence)
