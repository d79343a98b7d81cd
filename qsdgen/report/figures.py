"""Pictures of a run against time."""

from collections.abc import Sequence
from os import PathLike

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from qsdgen.errors import InputError
from qsdgen.harness.run import Run, Trace
from qsdgen.report import style
from qsdgen.report.drawing import (
    COLUMN_WIDTH,
    LIMIT_KEY,
    Key,
    Picture,
    band,
    column,
    curve,
    finish_column,
    held_curve,
    limit_lines,
    panels,
    tick_text,
    time_unit,
    whole_run_axis,
)
from qsdgen.report.style import label

MOST_STATES = 6
MOST_INPUTS = 4
_CLOSE_UP_PERIODS = 60


def trace_of(run: Run) -> Trace:
    """The trace of a run that kept one."""
    if run.trace is None:
        raise InputError("this run kept no trace; simulate with trace=True")
    return run.trace


def settled_from(run: Run) -> int | None:
    """The first row of the trace at which the bound applies; None if the run ends too soon to show it."""
    trace = trace_of(run)
    if not len(trace.sample_times):
        return None
    since = trace.sample_times[0] if run.last_change is None else run.last_change
    first = int(np.searchsorted(trace.times, since + run.certified.claim.settle_time))
    return first if first < len(trace.times) - 1 else None


def bound_key(run: Run) -> Key:
    """The legend's entry for the bound, which says so where it does not apply to this run."""
    covered = run.last_change is None or run.certified.spec.changes_any
    is_proved = covered and run.verdict in ("held", "broken", "short")
    text = "proved bound" if is_proved else "bound (not proved for this run)"
    return Key(text, style.BOUND, "area")


def axis_label(name: str, unit: str) -> str:
    """For the y axis of a low panel."""
    return label(name, unit, longest=15, joint="\n")


def _row_height(rows: int) -> float:
    return 1.45 if rows < 3 else 0.95


def _time_axis(run: Run, axes: list[Axes], first: int, title: str) -> float:
    """Give a column the times from this row of the trace on. Returns the seconds in its unit."""
    end = trace_of(run).times[-1]
    seconds, unit = time_unit(end)
    for each in axes:
        if first == 0 and not title:
            heading = whole_run_axis(each, end / seconds, run.plant.period / seconds)
        else:
            heading = title
            each.set_xlim(trace_of(run).times[first] / seconds, end / seconds)
    finish_column(axes, heading, f"time [{unit}]")
    return seconds


def _draw_state(axes: Axes, run: Run, state: int, seconds: float, *, zoom: bool) -> None:
    """The whole run as it is or, in the zoom, the part where the bound applies, less the rest point."""
    trace, settled = trace_of(run), settled_from(run)
    first, centre = (settled, 0.0) if zoom else (0, trace.rest[state])
    times = trace.times / seconds
    axes.set_ylabel(axis_label(run.plant.states[state], run.plant.state_units[state]))
    curve(axes, times[first:], trace.states[first:, state] - trace.rest[state] + centre, color=style.STATE)
    if settled is not None:
        band(axes, (times[settled], times[-1]), centre, run.certified.claim.bound[state])
        axes.margins(y=0.1)


def _draw_input(axes: Axes, run: Run, index: int, seconds: float, first: int) -> bool:
    """Returns whether the steps were too many to draw one by one."""
    trace, plant = trace_of(run), run.plant
    values, step, zero = trace.inputs[first:, index], plant.actuator.step[index], plant.actuator.zero[index]
    axes.set_ylabel(axis_label(plant.inputs[index], plant.input_units[index]))
    merged = held_curve(axes, trace.times[first:] / seconds, values, style.COMMAND)
    low, high = round((values.min() - zero) / step), round((values.max() - zero) / step)
    if high - low <= 8:  # Few enough levels for the grid to show the actuator's own.
        counts = MaxNLocator(4, integer=True).tick_values(low - (low == high), high + (low == high))
        levels = zero + counts * step
        digits = 2 + len(str(round(np.abs(levels).max() / step)))
        axes.set_yticks(levels, [tick_text(float(f"{level:.{digits}g}")) for level in levels])
        axes.set_ylim(levels[0] - 0.4 * step, levels[-1] + 0.4 * step)
    return merged


def _draw_setpoint(axes: Axes, run: Run, index: int, seconds: float, first: int) -> None:
    """One setpoint, and what its sensor read. A zoom shows both less the last setpoint."""
    trace, spec = trace_of(run), run.certified.spec
    sensor, shown = spec.tracked[index], trace.sample_times >= trace.times[first]
    times, sensors = trace.sample_times[shown] / seconds, run.plant.sensor
    readings = sensors.base[sensor] + trace.sensors[shown, sensor] * sensors.step[sensor]
    name, unit = spec.sensor_labels[sensor]
    axes.set_ylabel(axis_label(f"read {name}", unit))
    centre = run.setpoint[index] if first else 0.0
    curve(axes, times, readings - centre, color=style.STATE)
    look = {"color": style.INK, "linestyle": "--", "linewidth": 0.8, "drawstyle": "steps-post"}
    curve(axes, times, trace.setpoints[shown, index] - centre, **look)


def zoom_title(run: Run) -> str:
    """For a panel of the part of a run where the bound applies."""
    return "From the settle time on" + (", less the rest point" if trace_of(run).rest.any() else "")


def _whole_and_zoom(run: Run) -> list[tuple[int, str]]:
    """The first row and the title of each column. A run that ends before the settle time has no zoom."""
    settled = settled_from(run)
    return [(0, "")] if settled is None else [(0, ""), (settled, zoom_title(run))]


def response_picture(run: Run, states: Sequence[int]) -> Picture:
    """A row for each state: the whole run, and the part where the bound applies."""
    settled, figures = settled_from(run), []
    for first, title in _whole_and_zoom(run):
        figure, axes = column(len(states), _row_height(len(states)))
        seconds = _time_axis(run, axes, first, title)
        for each, state in zip(axes, states, strict=True):
            _draw_state(each, run, state, seconds, zoom=bool(title))
        figures.append(figure)
    keys = [] if settled is None else [Key("state", style.STATE), bound_key(run)]
    return Picture("States against time, with their bounds", figures, keys)


def command_picture(run: Run, inputs: Sequence[int]) -> Picture:
    """A row for each actuator: the whole run, and its end, where single steps can be told apart."""
    trace, figures, merged, limited = trace_of(run), [], False, False
    shown = min(_CLOSE_UP_PERIODS, len(trace.sample_times))
    close_up = int(np.searchsorted(trace.times, trace.sample_times[-shown]))
    for first, title in ((0, ""), (close_up, f"The last {shown} periods")):
        figure, axes = column(len(inputs), _row_height(len(inputs)))
        seconds = _time_axis(run, axes, first, title)
        for each, index in zip(axes, inputs, strict=True):
            merged |= _draw_input(each, run, index, seconds, first)
            limited |= limit_lines(each, run.plant.actuator, index, trace.inputs[first:, index])
        figures.append(figure)
    keys = [
        Key("command, or its mean", style.COMMAND),
        Key("range of steps too close to draw", style.COMMAND, "area"),
    ]
    return Picture("Commands against time", figures, (keys if merged else []) + [LIMIT_KEY] * limited)


def every_state_picture(run: Run) -> Picture | None:
    """All states on one pair of axes, each as a share of its own bound."""
    trace, settled = trace_of(run), settled_from(run)
    if settled is None:
        return None
    figure, (axes,) = column(1, 1.4)
    times = trace.times[settled:] / _time_axis(run, [axes], settled, zoom_title(run))
    shares = (trace.states[settled:] - trace.rest) / run.certified.claim.bound
    band(axes, (times[0], times[-1]), 0.0, 1.0)
    curve(axes, times, shares.max(axis=1), color=style.STATE)
    curve(axes, times, shares.min(axis=1), color=style.INK)
    axes.set_ylabel("share of\nits bound")
    keys = [Key("highest of all states", style.STATE), Key("lowest of all states", style.INK), bound_key(run)]
    return Picture("All states as shares of their bounds", [figure], keys)


def _draw_run(run: Run, states: Sequence[int], inputs: Sequence[int], title: str) -> Figure:
    setpoints = range(min(len(run.certified.spec.tracked), MOST_INPUTS))
    settled, rows = settled_from(run), len(setpoints) + len(states) + len(inputs)
    views = _whole_and_zoom(run)
    figure, grid = panels(rows, len(views), _row_height(rows), top=0.9, width=2 * COLUMN_WIDTH)
    for axes, (first, heading) in zip(grid.T, views, strict=True):
        seconds = _time_axis(run, list(axes), first, heading)
        for each, index in zip(axes, setpoints, strict=False):
            _draw_setpoint(each, run, index, seconds, first)
        for each, state in zip(axes[len(setpoints) :], states, strict=False):
            _draw_state(each, run, state, seconds, zoom=bool(heading))
        for each, index in zip(axes[rows - len(inputs) :], inputs, strict=True):
            _draw_input(each, run, index, seconds, first)
    handles = [
        Line2D([], [], color=style.STATE, label="state"),
        Line2D([], [], color=style.COMMAND, label="command"),
        *([Line2D([], [], color=style.INK, linestyle="--", label="setpoint")] if setpoints else []),
        Patch(facecolor=style.BOUND_FILL, edgecolor=style.BOUND, linewidth=0.8, label=bound_key(run).label),
    ]
    height = figure.get_figheight()
    figure.suptitle(title, y=1 - 0.08 / height, fontsize=10)
    shown = handles[:-1] if settled is None else handles
    figure.legend(handles=shown, loc="upper center", bbox_to_anchor=(0.5, 1 - 0.26 / height), ncols=4)
    return figure


def run_figure(run: Run) -> Figure:
    """The setpoints, the states that come nearest their bounds, and the commands, under the run's verdict."""
    spec, bound = run.certified.spec, run.certified.claim.bound
    nearness = np.zeros(spec.n) if run.worst is None else run.worst / bound
    states = sorted(np.argsort(-nearness, kind="stable")[:MOST_STATES].tolist())
    inputs = range(min(spec.m, MOST_INPUTS))
    title = f"{label(spec.name)} on {run.target}: {run.summary}"
    if (shown := len(states) + len(inputs)) < spec.n + spec.m:
        title += f" ({shown} of {spec.n + spec.m} signals)"
    with style.plot_style():
        return _draw_run(run, states, inputs, title)


def save_run_plot(run: Run, path: str | PathLike[str]) -> None:
    """Draw a run that kept its trace, as a .png, .svg or .pdf."""
    style.save_figure(run_figure(run), path)
