"""The run in the plane of two states, and its Lyapunov function over time."""

from dataclasses import dataclass

import numpy as np
from matplotlib.patches import Polygon, Rectangle
from matplotlib.ticker import LogLocator, NullLocator

from qsdgen.analysis.attractor import Attractor
from qsdgen.common import Array
from qsdgen.harness.run import Run
from qsdgen.model.design import Design
from qsdgen.report import style
from qsdgen.report.drawing import Key, Picture, column, curve, tick_text, time_unit
from qsdgen.report.figures import bound_key, settled_from, trace_of
from qsdgen.spec.types import Spec

_MOST_POINTS = 3000
_SLICES = 17


@dataclass(frozen=True, eq=False)
class Shadows:
    """The paper's sets, projected on two coordinates."""

    before_sample: Array
    over_period: Array
    whole: bool
    """`over_period` is the paper's outer estimate. Otherwise it is only the part that is reached."""

    @classmethod
    def of(cls, attractor: Attractor, pair: tuple[int, int]) -> "Shadows":
        """The outer estimate, unless it would dwarf everything else in the picture."""
        outer = attractor.projection(*pair, _SLICES)
        before_sample = outer[-1] if np.isfinite(outer[-1]).all() else outer[-1, :0]
        if (np.abs(outer).max(axis=(0, 1)) <= 8 * np.abs(outer[-1]).max(axis=0)).all():
            return cls(before_sample, outer, whole=True)
        return cls(before_sample, attractor.projection(*pair, _SLICES, reached=True), whole=False)


def plane(spec: Spec, ranked: list[int]) -> tuple[int, int]:
    """The first of the ranked states, with its rate or its integral if it has one; else with the second."""
    if spec.n == 1:
        return 0, 1  # the held command, which the paper's sets need
    for k in range(spec.n):
        (rates,) = np.nonzero(spec.A[k])
        if len(rates) == 1 and rates[0] != k and not spec.B[k].any() and ranked[0] in (k, rates[0]):
            return k, int(rates[0])
    return min(ranked[:2]), max(ranked[:2])


def _thinned(points: Array) -> Array:
    """Points about evenly spaced along the path, so that fast stretches keep their shape."""
    lengths = np.hypot(*(np.diff(points, axis=0) / (np.ptp(points, axis=0) + 1e-300)).T)
    marks = np.floor(np.cumsum(lengths) / max(lengths.sum() / _MOST_POINTS, 2e-3))
    return points[np.union1d(np.flatnonzero(np.diff(marks, prepend=0)) + 1, [0, len(points) - 1])]


def portrait_picture(run: Run, pair: tuple[int, int], shadows: Shadows | None) -> Picture:
    """The whole path and, where the run gets that far, a zoom on the path from the settle time on."""
    trace, spec, settled = trace_of(run), run.plant, settled_from(run)
    bounds = np.append(run.certified.claim.bound, np.inf)[list(pair)]
    points = np.column_stack(
        [trace.states[:, k] - trace.rest[k] if k < spec.n else trace.inputs[:, 0] for k in pair]
    )
    names, units = spec.states + spec.inputs, spec.state_units + spec.input_units
    left, (whole,) = column(1, 2.7)
    right, (zoom,) = column(1, 2.7)
    whole.plot(*_thinned(points).T, color=style.STATE, linewidth=0.9)
    whole.plot(*points[0], "o", color=style.INK, markersize=4)
    late = points[:0] if settled is None else points[settled : settled + 2 * _MOST_POINTS]
    if len(late):
        zoom.plot(*_thinned(late).T, color=style.STATE, linewidth=0.7)
        zoom.plot(*late[-1], "o", color=style.STATE, markersize=2.5)
    extents = [np.where(np.isfinite(bounds), bounds, spec.actuator.step[0])[None], late]
    keys = [Key("run", style.STATE), Key("start", style.INK, "dot"), bound_key(run)]
    if shadows:
        extents += [shadows.over_period.reshape(-1, 2), shadows.before_sample]
    reach = 1.15 * np.abs(np.vstack(extents)).max(axis=0)
    whole.update_datalim([-reach, reach])
    whole.autoscale_view()
    zoom.set(xlim=(-reach[0], reach[0]), ylim=(-reach[1], reach[1]))

    closer = "From the settle time on" if len(late) else "The run ends before the settle time"
    for axes, title in zip((whole, zoom), ("The whole run", closer), strict=True):
        axes.set_title(title, y=1.0)
        axes.set(
            xlabel=style.label(names[pair[0]], units[pair[0]]),
            ylabel=style.label(names[pair[1]], units[pair[1]]),
        )
        half = np.where(np.isfinite(bounds), bounds, 3 * np.abs(axes.get_ylim()).max())
        box = Rectangle(
            tuple(-half), *2 * half, facecolor=style.BOUND_FILL, edgecolor=style.BOUND, zorder=0.5
        )
        axes.add_artist(box)
        if shadows:
            axes.add_artist(Rectangle(tuple(-half), *2 * half, fill=False, color=style.BOUND, zorder=1))
            for outline in shadows.over_period:
                axes.add_artist(Polygon(outline[::2], color=style.ATTRACTOR_FILL, zorder=0.7))
            axes.add_artist(Polygon(shadows.before_sample, fill=False, color=style.ATTRACTOR, zorder=1))
    if shadows:
        keys.append(Key("attractor, just before a sample", style.ATTRACTOR))
        keys.append(
            Key("outer estimate" if shadows.whole else "reached between samples", style.ATTRACTOR, "area")
        )
    return Picture("Phase portrait", [left, right], keys)


def lyapunov_values(run: Run, design: Design, attractor: Attractor | None) -> Array:
    """xi' P xi just before each sample, for a design with a P and no integrator."""
    trace, spec, P = trace_of(run), design.spec, design.P
    assert P is not None
    x = trace.states[np.searchsorted(trace.times, trace.sample_times)] - trace.rest
    lags = (len(P) - spec.n) // spec.m
    past = np.vstack([np.zeros((lags, spec.m)), (trace.commands - spec.actuator.origin) * spec.actuator.step])
    xi = np.hstack([x, *(past[lags - lag :][: len(x)] for lag in range(1, lags + 1))])
    return attractor.V(xi, spec.period) if attractor else ((xi @ P) * xi).sum(axis=1)


def lyapunov_picture(run: Run, design: Design, attractor: Attractor | None) -> Picture:
    """`lyapunov_values` on a log scale, with the attractor's level where there is one."""
    trace, values = trace_of(run), lyapunov_values(run, design, attractor)
    seconds, unit = time_unit(trace.times[-1])
    figure, (axes,) = column(1, 1.8)
    floor, keys = max(values.max() * 1e-12, 1e-300), [Key("V", style.STATE)]
    axes.set_yscale("log")
    curve(axes, trace.sample_times / seconds, values.clip(min=floor / 100), color=style.STATE)
    if attractor:
        axes.axhline(1, color=style.ATTRACTOR)
        keys.append(Key("V = 1, the attractor of the ideal loop", style.ATTRACTOR))
    if (settled := settled_from(run)) is not None:
        axes.axvline(trace.times[settled] / seconds, color=style.BOUND, linestyle="--")
        keys.append(Key("settle time", style.BOUND, "dashes"))
    low, high = axes.get_ylim()
    axes.set(xlim=(0, trace.times[-1] / seconds), xlabel=f"time [{unit}]", ylabel="V")
    axes.set_ylim(min(max(low, floor), high / 100), high)
    axes.yaxis.set_major_locator(LogLocator(numticks=6))
    axes.yaxis.set_minor_locator(NullLocator())
    axes.yaxis.set_major_formatter(tick_text)
    return Picture("V against time", [figure], keys)
