"""Panels and curves that the figures are made of. Call these inside `plot_style`."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator

from qsdgen.common import Array
from qsdgen.kernel.problem import Converter
from qsdgen.report.style import BOUND, BOUND_FILL, WORST

COLUMN_WIDTH = 4.3
"""Inches. A page shows two such figures side by side, and a phone one, with text of one size."""
_MOST_STEPS_DRAWN = 150
_STRETCHES = 350
_MOST_PERIODS_EVENLY = 5000
_LARGEST = 1e100


@dataclass(frozen=True)
class Key:
    """An entry of a legend."""

    label: str
    colour: str
    mark: Literal["line", "dashes", "area", "dot", "cross"] = "line"


LIMIT_KEY = Key("actuator's limit", WORST, "dashes")


@dataclass(frozen=True, eq=False)
class Picture:
    """Figures of one column each. The page lays them out, under a legend that it can wrap."""

    description: str
    figures: list[Figure]
    keys: list[Key]


def tick_text(value: float, _: Any = None) -> str:
    """A number in full on each tick, with no offset or multiplier elsewhere to overlook."""
    text = f"{value + 0.0:.6g}".replace("e-0", "e-").replace("e+0", "e").replace("e+", "e")
    return text.replace("-", "\N{MINUS SIGN}")


def panels(
    rows: int, columns: int, height: float, *, top: float = 0.3, width: float = COLUMN_WIDTH
) -> tuple[Figure, Any]:
    """A grid of axes, each `height` inches tall. Fixed margins cost far less time than a layout engine."""
    gap, bottom, left, right = 0.2, 0.5, 0.95, 0.15
    total = top + rows * height + (rows - 1) * gap + bottom
    each = width / columns - left - right
    figure = Figure((width, total))
    spacing = {"left": left / width, "right": 1 - right / width, "wspace": (left + right) / each}
    spacing |= {"top": 1 - top / total, "bottom": bottom / total, "hspace": gap / height}
    grid = figure.subplots(rows, columns, squeeze=False, gridspec_kw=spacing)
    for axes in grid.flat:
        for axis, count in ((axes.xaxis, 5), (axes.yaxis, 4)):
            axis.set_major_locator(MaxNLocator(count, steps=[1, 2, 5, 10], min_n_ticks=3))
            axis.set_major_formatter(FuncFormatter(tick_text))
        axes.yaxis.set_label_coords(-0.6 / each, 0.5)
    return figure, grid


def column(rows: int, height: float) -> tuple[Figure, list[Axes]]:
    """A figure of one column, and its axes from the top down."""
    figure, grid = panels(rows, 1, height)
    return figure, list(grid[:, 0])


def finish_column(axes: list[Axes], title: str, xlabel: str) -> None:
    """One title above the column, and one labelled axis below it."""
    axes[0].set_title(title, y=1.0)
    axes[-1].set_xlabel(xlabel)
    for each in axes[:-1]:
        each.tick_params(labelbottom=False)


def time_unit(duration: float) -> tuple[float, str]:
    """The seconds in the unit that suits a duration, and its name."""
    return (1.0, "s") if duration >= 0.5 else (1e-3, "ms") if duration >= 5e-4 else (1e-6, "µs")


def whole_run_axis(axes: Axes, end: float, period: float) -> str:
    """Set the time axis before drawing, and return the panel's title. A long run would hide its own start."""
    if end <= _MOST_PERIODS_EVENLY * period:
        axes.set_xlim(-0.015 * end, end)
        return "The whole run"
    last = int(np.log10(end) // 1)
    decades = 10.0 ** np.arange(max(last - 4, np.log10(10 * period) // 1), last + 1)
    axes.set_xscale("symlog", linthresh=decades[0], linscale=0.7)
    axes.set_xticks([0, *decades], map(tick_text, [0, *decades]))
    axes.xaxis.set_minor_locator(NullLocator())
    axes.set_xlim(-0.08 * decades[0], end)
    return "The whole run, with time on a log scale"


def _stretches(axes: Axes, length: int, count: int) -> Array:
    """The edges of about `count` runs of samples that are equally wide on the page."""
    spacing = np.linspace if axes.get_xscale() == "linear" else np.geomspace
    return np.unique(spacing(1, length + 1, count).round().astype(int) - 1)


def curve(axes: Axes, times: Array, values: Array, **look: Any) -> Any:
    """Draw a signal. A long one is thinned to the extremes of each stretch, so no peak is lost."""
    values = np.where(np.abs(values) < _LARGEST, values, np.nan)
    if len(values) > 4 * _STRETCHES:
        finite, edges = np.nan_to_num(values), _stretches(axes, len(values), _STRETCHES)
        extremes = [a + pick(finite[a:b]) for a, b in pairwise(edges) for pick in (np.argmin, np.argmax)]
        kept = np.union1d(extremes, [0, len(values) - 1])
        times, values = times[kept], values[kept]
    return axes.plot(times, values, **look)[0]


def held_curve(axes: Axes, times: Array, values: Array, colour: str) -> bool:
    """Draw a command as steps. Too many would merge into a block: it is then its range and mean, and True."""
    changes = np.flatnonzero(np.diff(values, prepend=np.inf, append=np.inf)).clip(max=len(values) - 1)
    if len(changes) <= _MOST_STEPS_DRAWN:
        axes.plot(times[changes], values[changes], drawstyle="steps-post", color=colour)
        return False
    edges = _stretches(axes, len(values), _MOST_STEPS_DRAWN // 2)
    low, high, total = (how.reduceat(values, edges[:-1]) for how in (np.minimum, np.maximum, np.add))
    ends = times[edges.clip(max=len(times) - 1)]
    low, high = np.append(low, low[-1]), np.append(high, high[-1])
    axes.fill_between(ends, low, high, step="post", color=colour, alpha=0.25, linewidth=0)
    axes.plot((ends[:-1] + ends[1:]) / 2, total / np.diff(edges), color=colour)
    return True


def limit_lines(axes: Axes, actuator: Converter, index: int, values: Array) -> bool:
    """Mark each limit of an actuator that these commands reach. Returns whether they reach any."""
    zero, step = actuator.zero[index], actuator.step[index]
    reached = [
        zero + step * count
        for count in (actuator.low[index], actuator.high[index])
        if np.abs((values - zero) / step - count).min() < 0.5
    ]
    for level in reached:
        axes.axhline(level, color=WORST, linestyle="--", linewidth=0.8, zorder=1)
    return bool(reached)


def band(axes: Axes, span: tuple[float, float], centre: float, bound: float) -> Any:
    """Shade centre +- bound over a span of time."""
    shade = axes.fill_between(span, centre - bound, centre + bound, color=BOUND_FILL, linewidth=0, zorder=0)
    axes.hlines([centre - bound, centre + bound], *span, color=BOUND, linewidth=0.8, zorder=1)
    return shade
