"""The linear loop of the shipped integers: its Bode plot, its sensitivity and its poles."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from qsdgen.certify.program_loop import ProgramLoop, frequency_grid
from qsdgen.common import Array
from qsdgen.report import style
from qsdgen.report.drawing import Key, Picture, column, finish_column, tick_text
from qsdgen.report.figures import MOST_INPUTS

_FREQUENCIES = 320
_LEAST_DAMPING = 0.01
"""Keeps the grid off an undamped pole of the plant, where the loop gain has no limit."""
_LARGEST_ORDER = 800
"""Past this, the poles of the closed loop take too long to find."""
_MOST_MODES = 8
_DEEPEST = 60.0
"""dB under 0 at which the plots end."""
_COLOURS = (style.STATE, style.COMMAND, style.BOUND, style.ATTRACTOR)


@dataclass(frozen=True)
class Mode:
    """A real pole or a pair, as it would be in continuous time."""

    decay: float
    """1/s."""
    frequency: float
    """Hz."""
    damping: float


def closed_poles(loop: ProgramLoop) -> Array | None:
    """None where there are too many."""
    return loop.poles() if loop.order <= _LARGEST_ORDER else None


def slowest_modes(poles: Array, period: float) -> list[Mode]:
    """Slowest first. A pole near z = 0 is only a delay, and is left out."""
    kept = poles[(poles.imag >= 0) & (np.abs(poles) > 1e-3)]
    rates = np.log(kept[np.argsort(-np.abs(kept), kind="stable")][:_MOST_MODES].astype(complex)) / period
    return [Mode(-s.real, abs(s.imag) / (2 * math.pi), -s.real / (abs(s) or 1.0)) for s in rates]


def _decibels(values: Array) -> Array:
    return 20 * np.log10(np.maximum(np.abs(values), 1e-15))


def _peak_curve(sensitivity: Array) -> Array:
    return _decibels(np.linalg.svd(sensitivity, compute_uv=False)[:, 0])


def _frequency_axis(axes: list[Axes], hertz: Array, title: str) -> None:
    for each in axes:
        each.set(xscale="log", xlim=(hertz[0], hertz[-1]))
        each.xaxis.set_major_locator(LogLocator(numticks=7))
        each.xaxis.set_major_formatter(tick_text)
        each.xaxis.set_minor_locator(NullLocator())
    finish_column(axes, title, "frequency [Hz]")


def _draw_loop_gain(gain: Axes, phase: Axes, hertz: Array, sensitivity: Array) -> None:
    """Opened at one actuator with the others closed, the loop gain is 1 / S - 1 for that entry of S."""
    loops = 1 / np.diagonal(sensitivity, axis1=1, axis2=2).T[:MOST_INPUTS] - 1
    for loop, colour in zip(loops, _COLOURS, strict=False):
        degrees = np.degrees(np.unwrap(np.angle(loop)))
        # Of all the equal phases, show the one that is nearest -180 where the gain is nearest 1.
        crossover = np.abs(_decibels(loop)).argmin()
        degrees -= 360 * np.round((degrees[crossover] + 179) / 360)
        gain.plot(hertz, _decibels(loop), color=colour)
        # Past two turns of lag, the grid may be too coarse to follow the phase of a long delay.
        lost = np.cumsum((np.arange(len(loop)) > crossover) & (degrees < -720)) > 0
        phase.plot(hertz[~lost], degrees[~lost], color=colour)
    for axes, level, name in ((gain, 0, "gain [dB]"), (phase, -180, "phase [deg]")):
        axes.axhline(level, color=style.MUTED, linewidth=0.7)
        axes.set_ylabel(name)
    low, high = gain.get_ylim()
    gain.set_ylim(max(low, min(-_DEEPEST, high - _DEEPEST)), high)
    low, high = phase.get_ylim()
    phase.set_ylim(max(low, -450), min(high, 270))
    phase.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 1.8, 4.5, 9, 10]))


def frequency_picture(
    loop: ProgramLoop, poles: Array | None, members: Sequence[ProgramLoop], inputs: Sequence[str]
) -> Picture:
    """The loop gain at each actuator, and the sensitivity of the nominal plant and of other `members`."""
    known = loop.plant_poles if poles is None else np.append(poles, loop.plant_poles)
    # An integrator of the plant would stretch the axis without end.
    grid = frequency_grid(np.append(known[np.abs(1 - known) > 1e-7], 0.0), _FREQUENCIES, _LEAST_DAMPING)
    grid = grid[grid < 0.999 * math.pi]  # At half the sample rate the phase jumps.
    hertz, sensitivity = grid / (2 * math.pi * loop.period), loop.sensitivity(grid)
    left, (gain, phase) = column(2, 1.2)
    _draw_loop_gain(gain, phase, hertz, sensitivity)
    _frequency_axis([gain, phase], hertz, "Loop gain")

    right, (axes,) = column(1, 2.6)
    for member in members:
        axes.plot(hertz, _peak_curve(member.sensitivity(grid)), color=style.SPREAD, linewidth=0.8)
    axes.plot(hertz, _peak_curve(sensitivity), color=style.INK)
    axes.axhline(0, color=style.MUTED, linewidth=0.7)
    low, high = axes.get_ylim()
    axes.set(ylim=(max(low, -_DEEPEST / 2), high), ylabel="gain [dB]")
    _frequency_axis([axes], hertz, "Sensitivity")
    keys = [
        Key(f"loop at {style.label(name)}", colour) for name, colour in zip(inputs, _COLOURS, strict=False)
    ]
    keys += [Key("sensitivity", style.INK), *[Key("at corners of the ranges", style.SPREAD)] * bool(members)]
    return Picture("Bode plot of the loop gain, and the sensitivity", [left, right], keys)


def pole_picture(loop: ProgramLoop, poles: Array) -> Picture:
    """The z plane, and a zoom on the slow poles, which crowd around 1."""
    circle, figures = np.exp(1j * np.linspace(-math.pi, math.pi, 721)), []
    distances = np.sort(np.abs(1 - poles))
    radius = 1.3 * distances[: min(_MOST_MODES, max(1, (distances < 0.3).sum()))].max()
    whole = 1.1 * max(1.0, min(np.abs(loop.plant_poles).max(), 3.0))
    views = [
        ("The z plane", 0.0, whole),
        *[("Zoom on the slowest", 1 - 0.3 * radius, radius)] * int(radius < 0.5),
    ]
    for title, centre, half in views:
        figure, (axes,) = column(1, 2.4)
        axes.plot(circle.real, circle.imag, color=style.MUTED, linewidth=0.7)
        axes.plot(loop.plant_poles.real, loop.plant_poles.imag, "x", color=style.COMMAND, markersize=6)
        axes.plot(poles.real, poles.imag, "o", color=style.STATE, markersize=3.5)
        # The panel is 4 wide to 3 high, and a circle must look round.
        axes.set(
            xlim=(centre - half * 4 / 3, centre + half * 4 / 3), ylim=(-half, half), ylabel="imaginary part"
        )
        finish_column([axes], title, "real part")
        figures.append(figure)
    keys = [Key("closed loop", style.STATE, "dot"), Key("plant alone", style.COMMAND, "cross")]
    return Picture(
        "Poles of the plant and of the closed loop", figures, [*keys, Key("unit circle", style.MUTED)]
    )
