"""The picture of a sweep."""

import math
from typing import TYPE_CHECKING, Any

from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter

from qsdgen.study.points import ROUNDINGS, Point, own_setting, resolution

if TYPE_CHECKING:
    from qsdgen.study.result import Sweep

_AXES = ("actuator bits", "sensor bits", "period", "rounding")
_MARKERS = {
    **{"actuators": "o", "sensors": "s", "noise": "^", "disturbance": "v", "jitter": "P", "load": "p"},
    **{"tolerances": "h", "nonlinearity": "*"},
}
_OTHER_MARKER = "D"
_MOST_PANELS = 24
_Panel = tuple[int, str, dict[str, list[Point]]]
"""The axis along x, the title, and the points of each line by its label."""


def _panels(sweep: "Sweep") -> list[_Panel]:
    """For a grid: its longest axis along x, a line for each value of the next, and panels for the rest."""
    sizes = [len({point.setting[axis] for point in sweep.points}) for axis in range(len(_AXES))]
    varied = sorted((k for k, size in enumerate(sizes) if size > 1), key=lambda k: (k == 3, -sizes[k])) or [0]
    if math.prod(sizes) > len(sweep.points):  # not a grid, but one change at a time
        own = own_setting(sweep.spec)

        def along(axis: int) -> list[Point]:
            return [p for p in sweep.points if all(p.setting[k] == own[k] for k in varied if k != axis)]

        return [(axis, "", {"": along(axis)}) for axis in sorted(varied)]
    panels: dict[str, dict[str, list[Point]]] = {}
    for point in sweep.points:
        texts = sweep.hardware(point)
        line, title = (
            ", ".join(f"{_AXES[k]} {texts[k]}" for k in axes) for axes in (varied[1:2], varied[2:])
        )
        panels.setdefault(title, {}).setdefault(line, []).append(point)
    return [(varied[0], title, lines) for title, lines in panels.items()]


def _draw(axes: Axes, sweep: "Sweep", panel: _Panel) -> None:
    axis, title, lines = panel
    ticks = {}

    def place(point: Point) -> float:
        return (
            *resolution(sweep.spec, point.setting),
            math.log(point.period),
            ROUNDINGS.index(point.rounding),
        )[axis]

    for index, (label, points) in enumerate(lines.items()):
        colour = colormaps["viridis"](0.85 * index / (len(lines) - 1) if len(lines) > 1 else 0.3)
        points = sorted(points, key=place)
        ripples = [math.nan if point.ripple is None else point.ripple for point in points]
        axes.plot(list(map(place, points)), ripples, color=colour, label=label, lw=0 if axis == 3 else 1.5)
        for point in points:
            x = place(point)
            ticks[x] = "spec" if point.setting[axis] is None else sweep.hardware(point)[axis]
            if point.ripple is not None:
                axes.plot(x, point.ripple, _MARKERS.get(point.limited_by or "", _OTHER_MARKER), color=colour)
            elif point.status != "pending":
                height = 0.96 - 0.03 * (index % 6)
                axes.plot(x, height, "x", color=colour, transform=axes.get_xaxis_transform())
    if sweep.target is not None:
        axes.axhline(sweep.target, color="firebrick", linestyle="--", label=f"target {sweep.target:g}")
    shown = sorted(ticks)[:: math.ceil(len(ticks) / (6 if axis == 2 else 16))]
    axes.set_xticks(shown, [ticks[x] for x in shown])
    pad = 0.12 * (max(ticks) - min(ticks)) or 1.0
    axes.set(xlabel=_AXES[axis], xlim=(min(ticks) - pad, max(ticks) + pad))
    axes.set_title(title, fontsize="medium")


def _legend(sweep: "Sweep", axes: Axes) -> list[Any]:
    marks = {
        f"limited by {cause}": _MARKERS.get(cause, _OTHER_MARKER)
        for cause in sorted({point.limited_by for point in sweep.points if point.limited_by})
    }
    if any(point.reason for point in sweep.points):
        marks["not certified"] = "x"
    keys = [
        Line2D([], [], color="dimgray", linestyle="", marker=mark, label=text) for text, mark in marks.items()
    ]
    return axes.get_legend_handles_labels()[0] + keys


def sweep_figure(sweep: "Sweep") -> Figure:
    """Ripple on a log scale. A marker's shape says what limits that point. Call inside `plot_style`."""
    every = _panels(sweep)
    panels = every[:_MOST_PANELS]
    columns = 2 if len(panels) == 4 else min(len(panels), 3)
    rows = math.ceil(len(panels) / columns)
    figure = Figure((2.0 + max(3.4 * columns, 5.0), 0.8 + 2.7 * rows), layout="constrained")
    cells = figure.subplots(rows, columns, sharey=True, squeeze=False)
    ripples = [point.ripple for point in sweep.points if point.ripple] + (
        [sweep.target] if sweep.target else []
    )
    low, high = min(ripples, default=0.01) / 1.5, max(ripples, default=0.1) * 2
    first = cells[0, 0]
    first.set(yscale="log", ylim=(low, high))
    first.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 1e3 * low else (1,)))
    first.yaxis.set_major_formatter("{x:g}")
    first.yaxis.set_minor_formatter(NullFormatter())
    for axes, panel in zip(cells.flat, panels, strict=False):
        _draw(axes, sweep, panel)
    for axes in cells.flat[len(panels) :]:
        axes.remove()
    for axes in cells[:, 0]:
        axes.set_ylabel("ripple (bound / scale)")
    cut = f" (the first {len(panels)} of {len(every)} panels)" if len(every) > len(panels) else ""
    figure.suptitle(f"{sweep.spec.name}: certified ripple{cut}")
    if handles := _legend(sweep, first):
        figure.legend(handles=handles, loc="outside right center", frameon=False)
    return figure
