"""The ways in which the hunt moves the setpoints. Like the adversary, they only guide the search."""

import numpy as np

from qsdgen.common import Array, Counts
from qsdgen.harness.schedule import Schedule
from qsdgen.spec.types import Spec


def counts_per_sample(spec: Spec, clock_error: float) -> Array:
    """`tracking.rate` in counts a sample, by the slower of a wrong clock's seconds and the true ones."""
    assert spec.setpoint_rate is not None
    period = spec.period * min(1.0, 1 + clock_error)
    return spec.setpoint_rate * period / spec.sensor.step[list(spec.tracked)]


def worst_directions(step_responses: Array) -> tuple[Array, Array]:
    """Which way each setpoint should go at each sample, to take one signal highest at the last.

    `step_responses` holds the signal's response to a step of each setpoint, in a row for each sample. A
    setpoint that acts at once does most where it follows the sign of the impulse response, reversed in time.
    One whose slew is limited acts through its rate, and the response to that is the step response. Less its
    final value, that is what the motion adds to the signal's value at rest.
    """
    impulses = np.diff(step_responses, axis=0, prepend=0.0)
    transients = step_responses - step_responses[-1]
    return _lasting_signs(impulses[::-1]), _lasting_signs(transients[::-1])


def _lasting_signs(values: Array) -> Array:
    """Each entry's sign. An entry too small to matter takes that of the next one in its column that does."""
    matters = np.abs(values) > 1e-3 * np.abs(values).max(axis=0)
    rows = np.where(matters, np.arange(len(values))[:, None], len(values) - 1)
    following = np.minimum.accumulate(rows[::-1])[::-1]
    return np.where(np.take_along_axis(values, following, axis=0) < 0, -1.0, 1.0)


def random_directions(random: np.random.Generator, samples: int, setpoints: int) -> Array:
    """Signs that flip at random, after a typical time that is drawn between one sample and all of them."""
    flips = random.random((samples, setpoints)) < float(samples) ** -random.random()
    return np.where((np.cumsum(flips, axis=0) + random.integers(2, size=setpoints)) % 2, -1.0, 1.0)


def jumps(spec: Spec, directions: Array) -> Schedule:
    """At each sample, each setpoint is at the end of its range to which `directions` points."""
    return Schedule.along(np.where(directions > 0, spec.setpoint_high, spec.setpoint_low))


def ramps(spec: Spec, first: Counts, directions: Array, rates: Array) -> Schedule:
    """From `first`, each setpoint moves at its rate, in counts a sample, and stays in its range."""
    path, position = np.empty_like(directions), first.astype(float)
    turns = np.flatnonzero(np.diff(directions, axis=0).any(axis=1)) + 1
    for begin, end in zip([0, *turns], [*turns, len(path)], strict=True):
        moved = np.arange(1, end - begin + 1)[:, None] * directions[begin] * rates * (1 - 1e-9)
        path[begin:end] = np.clip(position + moved, spec.setpoint_low, spec.setpoint_high)
        position = path[end - 1]
    return Schedule.along(path)
