"""Chooses the least and the greatest integer of each signal, so that its clamp is cheap or not needed."""

import math

import numpy as np

from qsdgen.common import Array
from qsdgen.model.controller import Controller, Node
from qsdgen.spec.types import Spec

LARGEST = 2**31 - 1
FILLED_BITS = 29
"""Of a node that fills its bits, without the sign. Its row's sum may be four times as large."""
_LARGEST_SHORT = 2**15 - 1
_LEAST_RANGE = 4
"""In units of the last place, so that a signal's own rounding cannot clamp it."""
_IMMEDIATE_BITS = 8
"""A Cortex-M3 or M4 compares with a number of so many significant bits in one instruction."""
_MOST_WIDENING = 3
"""An exact sum's range grows by up to this factor, if it then needs no clamp."""


def _round_number(count: int) -> int:
    """The least number from `count` up that has few significant bits."""
    unit = 2 ** max(0, count.bit_length() - _IMMEDIATE_BITS)
    return -(-count // unit) * unit


def _cheap_range(node: Node, low: int, high: int, reach: tuple[int, int] | None) -> tuple[int, int]:
    """A somewhat wider range whose clamp costs less. One that holds an exact sum's `reach` needs no clamp.

    The C compares with the first value out of range: high + 1, and low or for a truncation low - 1.
    """
    if reach and _MOST_WIDENING * low <= reach[0] and reach[1] <= _MOST_WIDENING * high:
        wider = min(low, reach[0]), max(high, reach[1])
    elif node.fills_bits and (bits := max(-low - 1, high).bit_length()) <= FILLED_BITS:
        wider = -(2**bits), 2**bits - 1
    else:
        wider = node.truncates - _round_number(node.truncates - low), _round_number(high + 1) - 1
    most = _LARGEST_SHORT if max(-low - 1, high) <= _LARGEST_SHORT else LARGEST
    return wider if max(-wider[0] - 1, wider[1]) <= most else (low, high)


def choose_ranges(
    spec: Spec, controller: Controller, fraction: list[int], spans: Array
) -> tuple[list[int], list[int]]:
    """`fraction` is each signal's fraction bits, and `spans` the real magnitude that it should hold."""
    # A reference starts at count 0, even where the setpoints' range does not hold it.
    inner = [0] * (len(fraction) - controller.first_memory)
    low = [*spec.sensor.low.tolist(), *np.minimum(spec.setpoint_low, 0).tolist(), *inner]
    high = [*spec.sensor.high.tolist(), *np.maximum(spec.setpoint_high, 0).tolist(), *inner]

    def reach(signal: int) -> tuple[int, int] | None:
        """Of an exact sum that reads no memory, whose ranges are not known yet."""
        weights = controller.weights[signal - controller.first_node]
        if weights[controller.first_memory : controller.first_node].any():
            return None
        gains = np.ldexp(weights, fraction[signal] - np.array(fraction))
        ends = gains * low, gains * high
        return math.floor(np.minimum(*ends).sum()), math.ceil(np.maximum(*ends).sum())

    for signal, node in enumerate(controller.nodes, controller.first_node):
        span = max(spans[signal], _LEAST_RANGE * 2.0 ** -fraction[signal])
        least, most = node.limits or (-span, span)
        low[signal] = max(-LARGEST - node.actuating, math.floor(math.ldexp(least, fraction[signal])))
        high[signal] = min(LARGEST, math.ceil(math.ldexp(most, fraction[signal])))
        if not (controller.given or node.limiting or signal in controller.commands):
            of_sum = reach(signal) if node.kind == "exact" else None
            low[signal], high[signal] = _cheap_range(node, low[signal], high[signal], of_sum)
    for signal, word in enumerate(controller.memory, controller.first_memory):
        low[signal], high[signal] = low[word.source], high[word.source]
    return low, high
