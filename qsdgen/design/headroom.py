"""How the room below the sensors' and actuators' limits is spent: on the start box and on the ramp."""

from copy import copy

import numpy as np

from qsdgen.analysis.response import Response
from qsdgen.common import Array
from qsdgen.design.layout import Layout
from qsdgen.model.loop import Loop

# Each has two significant bits, so the ramp's pole is exact in the C.
_RATES = [1.0] + [mantissa * 2.0**-exponent for exponent in range(16) for mantissa in (0.75, 0.5)]
SLOWEST_RAMP = _RATES[-1]
COMFORTABLE = 0.97
"""The share of a converter's range that a choice may use and still be sure of its proof."""
_TOLERATED_RISE = 1.05
"""Where even the slowest ramp leaves no room, a faster one may use this many times as much."""
_SAMPLES_PER_OCTAVE = 128
_SHARE_EXPONENTS = (-30.0, 10.0)
"""The powers of two between which the largest multiple of a start box is looked for."""
_BISECTIONS = 14


def usage(loop: Loop, weights: Array, share: float = 1.0) -> Array:
    """The peak of each sensor and command over its limit, from `share` of the start box."""
    used = []
    for case in loop.cases:
        scaled = copy(case)
        scaled.start = case.start.copy()
        scaled.start[:, : case.plant.spec.n] *= share
        peak = Response(scaled, case.close(weights), case.guarded, _SAMPLES_PER_OCTAVE, stride=0).peak
        used.append(peak / case.guard_limits)
    return np.max(used, axis=0)


def largest_share(loop: Loop, weights: Array) -> float:
    """The largest multiple of the start box from which nothing reaches a limit; 0 if there is none."""
    low, high = _SHARE_EXPONENTS
    if not usage(loop, weights, 2.0**low).max() <= 1:
        return 0.0
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if usage(loop, weights, 2.0**middle).max() <= 1 else (low, middle)
    return 2.0**low


def allowed_usage(least: float) -> float:
    """What the usage may rise to, from this, as setpoints move. A tight loop gives a third of its room."""
    return max(COMFORTABLE, min((1 + 2 * least) / 3, 1.0))


def fastest_ramp(loop: Loop, weights: Array) -> float:
    """The fastest ramp that leaves some room, or that costs little where none leaves any."""
    if not loop.controller.ramp_poles:
        return 1.0
    least = float(usage(loop, loop.controller.ramped(weights, SLOWEST_RAMP)).max())
    allowed = allowed_usage(least) if least < 1 else _TOLERATED_RISE * least
    fast, slow = -1, len(_RATES) - 1
    while slow - fast > 1:
        middle = (fast + slow) // 2
        fits = np.all(usage(loop, loop.controller.ramped(weights, _RATES[middle])) <= allowed)
        fast, slow = (fast, middle) if fits else (middle, slow)
    return _RATES[slow]


def ramped(layout: Layout, loop: Loop, weights: Array) -> Array:
    """The weights with that ramp."""
    return layout.with_ramp(weights, fastest_ramp(loop, weights))
