"""Pictures that set runs beside each other: setpoint and response, the plants of a family, this and LQR."""

from collections.abc import Sequence

import numpy as np

from qsdgen.common import Array
from qsdgen.harness.run import Run
from qsdgen.report import style
from qsdgen.report.drawing import (
    LIMIT_KEY,
    Key,
    Picture,
    band,
    column,
    curve,
    finish_column,
    held_curve,
    limit_lines,
    time_unit,
    whole_run_axis,
)
from qsdgen.report.figures import axis_label, bound_key, settled_from, trace_of, zoom_title

_MOST_SETPOINTS = 4
_ARRIVED = 0.03
"""A transient is over once it stays this near its end, as a share of its own size."""


def _transient_end(times: Array, values: Array) -> float:
    """A time by which every column of `values` has come to rest, with some of the rest in view."""
    distance = np.abs(values - values[-1])
    ripple = distance[-len(times) // 4 :].max(axis=0)
    moving = np.flatnonzero((distance > _ARRIVED * distance.max(axis=0) + ripple).any(axis=1))
    return float(min(2 * times[moving[-1] + 1], times[-1]) if len(moving) else times[-1])


def step_picture(run: Run) -> Picture:
    """The tracked sensors' readings on their way to the setpoints, and the commands that take them there."""
    trace, spec = trace_of(run), run.plant
    tracked, inputs = list(spec.tracked[:_MOST_SETPOINTS]), range(min(spec.m, _MOST_SETPOINTS))
    readings = (spec.sensor.base + trace.sensors * spec.sensor.step)[:, tracked]
    commands = spec.actuator.base + trace.commands * spec.actuator.step
    end = _transient_end(trace.sample_times, readings)
    seconds, unit = time_unit(end)
    times = trace.sample_times[trace.sample_times <= end] / seconds
    height = 1.6 if len(inputs) == 1 else 0.95
    left, sensed = column(len(tracked), height)
    for axes, sensor, values, setpoint in zip(sensed, tracked, readings.T, run.setpoint, strict=False):
        axes.axhline(setpoint, color=style.INK, linestyle="--", linewidth=0.8)
        curve(axes, times, values[: len(times)], color=style.STATE)
        axes.set_ylabel(axis_label(*spec.sensor_labels[sensor]))
    right, driven = column(len(inputs), height)
    limited = False
    for axes, index in zip(driven, inputs, strict=True):
        held_curve(axes, times, commands[: len(times), index], style.COMMAND)
        limited |= limit_lines(axes, spec.actuator, index, commands[: len(times), index])
        axes.set_ylabel(axis_label(spec.inputs[index], spec.input_units[index]))
    finish_column(sensed, "Readings", f"time [{unit}]")
    finish_column(driven, "Commands", f"time [{unit}]")
    keys = [Key("reading", style.STATE), Key("setpoint", style.INK, "dashes"), Key("command", style.COMMAND)]
    return Picture("The response to a setpoint step", [left, right], keys + [LIMIT_KEY] * limited)


def spread_picture(nominal: Run, members: Sequence[Run], state: int) -> Picture:
    """One state under several plants in range, of which the first is the worst for the ripple."""
    spec, settled = nominal.plant, settled_from(nominal)
    looks = [(run, style.SPREAD) for run in members[1:]] + [(nominal, style.STATE), (members[0], style.WORST)]
    end = max(_transient_end(trace_of(run).times, trace_of(run).states[:, [state]]) for run, _ in looks)
    seconds, unit = time_unit(end)
    left, (early,) = column(1, 1.8)
    right, (late,) = column(1, 1.8)
    for run, colour in looks:
        trace = trace_of(run)
        times, values, shown = trace.times / seconds, trace.states[:, state], trace.times <= end
        curve(early, times[shown], values[shown], color=colour)
        if settled is not None and colour != style.SPREAD:
            curve(late, times[settled:], values[settled:] - trace.rest[state], color=colour, linewidth=0.8)
    for axes, title in ((early, "The transient"), (late, zoom_title(nominal))):
        axes.set_ylabel(axis_label(spec.states[state], spec.state_units[state]))
        finish_column([axes], title, f"time [{unit}]")
    keys = [
        Key("nominal plant", style.STATE),
        Key("worst plant", style.WORST),
        Key("other corners", style.SPREAD),
    ]
    if settled is None:
        return Picture("The response of several plants in range", [left], keys)
    band(late, late.get_xlim(), 0.0, nominal.certified.claim.bound[state])
    late.margins(x=0, y=0.1)
    return Picture("The response of several plants in range", [left, right], [*keys, bound_key(nominal)])


def baseline_picture(run: Run, baseline: Run, state: int) -> Picture:
    """One state under both designs: the whole runs, then each from its own settle time, with its bound."""
    spec, end = run.plant, max(run.duration, baseline.duration)
    seconds, unit = time_unit(end)
    left, (whole,) = column(1, 1.7)
    right, (zoom,) = column(1, 1.7)
    finish_column([whole], whole_run_axis(whole, end / seconds, spec.period / seconds), f"time [{unit}]")
    title = "From each settle time on" + (", less the rest point" if run.rest.any() else "")
    finish_column([zoom], title, f"time after the settle time [{unit}]")
    for each, colour in ((baseline, style.BASELINE), (run, style.STATE)):
        trace, settled = trace_of(each), settled_from(each)
        times, values = trace.times / seconds, trace.states[:, state]
        curve(whole, times, values, color=colour)
        if settled is not None:
            curve(zoom, times[settled:] - times[settled], values[settled:] - trace.rest[state], color=colour)
            for side in (-1, 1):
                zoom.axhline(side * each.certified.claim.bound[state], color=colour, linestyle="--")
    for axes in (whole, zoom):
        axes.set_ylabel(axis_label(spec.states[state], spec.state_units[state]))
        axes.margins(x=0, y=0.08)
    keys = [Key("this design", style.STATE), Key("LQR", style.BASELINE)]
    if any(settled_from(each) is None for each in (run, baseline)):
        return Picture("This design and LQR", [left], keys)
    return Picture(
        "This design and LQR", [left, right], [*keys, Key("the bound of each", style.INK, "dashes")]
    )
