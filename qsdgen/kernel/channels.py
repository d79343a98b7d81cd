"""Channels: the unknown inputs through which every imperfection enters the loop, and what each obeys."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qsdgen.kernel.arrays import Array


@dataclass(frozen=True)
class Fixed:
    """|w| <= 1 at every step."""


@dataclass(frozen=True)
class SwingBounded:
    """|w| <= |s| at every step, for a **swing** s: the difference of two successive commands or, with
    uneven sampling, how far a reading moves between its nominal time and its true one."""

    swing: int
    """Which of the swings. Those of the commands come first."""


@dataclass(frozen=True)
class Sector:
    """The error of a truncation toward zero: |w| <= 1, and q w <= 0 for the result q."""

    result: int
    """Which of the truncated results."""


@dataclass(frozen=True)
class SourceBounded:
    """w is within the range of a nonlinear source. Only the proof for a family has these."""

    source: int
    """Which of the sources that the proof follows one by one."""


Channel = Fixed | SwingBounded | Sector | SourceBounded


def fixed_sizes(channels: Sequence[Channel]) -> Array:
    """1 for each channel whose size is 1, and 0 for each that a signal bounds."""
    return np.array([isinstance(channel, Fixed | Sector) for channel in channels], dtype=float)


def swing_sizes(channels: Sequence[Channel], swings: int) -> Array:
    """channel x swing, with a 1 where that swing bounds that channel."""
    table = [[channel == SwingBounded(swing) for swing in range(swings)] for channel in channels]
    return np.array(table, dtype=float).reshape(len(channels), swings)


def channel_sizes(channels: Sequence[Channel], swings: Array) -> Array:
    """The size of each channel, given a bound on each swing."""
    return np.array([swings[each.swing] if isinstance(each, SwingBounded) else 1.0 for each in channels])


def conditions(channels: Sequence[Channel], swings: Any, truncated: Any) -> tuple[Any, Any, Array]:
    """Rows a and b over y, and levels, such that (a y)(b y) <= level at every step.

    The channels are the last entries of y. `swings` and `truncated` are rows over y, of floats or balls.
    First comes each channel's size: w w <= 1, or (w - s)(w + s) <= 0 for its swing s. Then, for each
    sector, q w <= 0: truncation moves a value toward zero and never past it, so the error w and the
    result q never have the same sign. This is true of no other rounding.
    """
    y = np.eye(swings.shape[1])
    own = y[len(y) - len(channels) :]
    bounds = [swings[each.swing] if isinstance(each, SwingBounded) else 0 * y[0] for each in channels]
    sectors = [
        (each.result, row) for each, row in zip(channels, own, strict=True) if isinstance(each, Sector)
    ]
    a = np.vstack([own - np.array(bounds), *(truncated[result] for result, _ in sectors)])
    b = np.vstack([own + np.array(bounds), *(row for _, row in sectors)])
    return a, b, np.concatenate([fixed_sizes(channels), np.zeros(len(sectors))])
