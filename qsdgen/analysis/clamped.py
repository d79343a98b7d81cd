"""Runs a loop in floats with its actuators' limits, and with no noise and no rounding.

With c = F z the commands that the linear loop would give, the limits add d = clip(c) - c to the commands'
own nodes. So z+ = A z + B d, where B is what a value added there does. These runs steer the design, and
nothing is claimed from them.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qsdgen.common import Array
from qsdgen.model.loop import Loop

BAND = 0.02
"""A step response has arrived once it stays within this share of the step."""
_BLOCK = 64
"""Steps that are judged together."""
_LONGEST = 2**17
_AT_REST = 1e-3
"""A run ends once every state is within this share of the largest distance from rest that it has had."""
_LOST = 1e4
"""A run is given up once a reading is this many times its sensor's range."""
_PATIENCE, _PROGRESS = 2**11, 0.999
"""Past so many steps, it is also given up if a doubling of its time leaves this share of its distance."""
_MOST_CORNERS = 256
_SMALL_STEP = 0.1
"""Of the largest step: the size of one that may saturate nothing."""
NO_STEP = 0.5
"""Counts. A sensor that moves by less has no overshoot to speak of."""


@dataclass(frozen=True, eq=False)
class Outcome:
    """Each array is variant x ... x run."""

    rested: Array
    """Whether the loop came to the rest point of the linear loop."""
    lowest: Array
    """Of each of the controller's signals."""
    highest: Array
    overshoot: Array
    """Of each sensor, past its value at rest, as a share of its way there."""
    arrival: Array
    """The steps after which each sensor stays within `BAND` of that way."""


def run(loop: Loop, variants: Sequence[Array], first: Array) -> Outcome:
    """Run each variant of the weights from each column of `first`, a state z."""
    size, moving, spec = loop.size, loop.moving, loop.plant.spec
    nodes = np.array(loop.controller.commands) - loop.controller.first_node
    rows = np.array([np.hstack([loop.close(w)[:, :size], loop.injection(w)[:, nodes]]) for w in variants])
    following, wanted, signals = rows[:, :size], rows[:, loop.commands, :size], rows[:, loop.signals]
    rest = np.tile(first, (len(variants), 1, 1))
    pushed = following[:, :moving, moving:size] @ first[moving:]
    rest[:, :moving] = np.linalg.solve(np.eye(moving) - following[:, :moving, :moving], pushed)
    final = signals[:, : spec.p, :size] @ rest
    way = final - signals[:, : spec.p, :size] @ first
    way[np.abs(way) < NO_STEP] = np.inf

    low, high = spec.actuator.low[:, None], spec.actuator.high[:, None]
    chains = {int(i): np.zeros((loop.lags[i] - 1, *rest[:, i].shape)) for i in np.flatnonzero(loop.lags > 1)}
    block = np.zeros((_BLOCK, len(variants), size + spec.m, first.shape[1]))
    z, farthest = np.tile(first, (len(variants), 1, 1)), np.zeros(rest.shape)
    lowest = highest = np.zeros((*signals.shape[:2], first.shape[1]))
    overshoot, arrival, quiet = np.zeros(way.shape), np.zeros(way.shape), np.zeros(rest[:, 0].shape)
    lost = ((wanted @ rest < low) | (wanted @ rest > high)).any(axis=1)  # they cannot hold their rest point
    z = np.where(lost[:, None], rest, z)
    earlier, lately = np.full(lost.shape, np.inf), np.zeros(lost.shape)
    for begin in range(0, _LONGEST, _BLOCK):
        for step, both in enumerate(block, begin):
            commands = wanted @ z
            both[:, :size], both[:, size:] = z, np.minimum(np.maximum(commands, low), high) - commands
            z = following @ both
            for i, chain in chains.items():
                z[:, i], chain[step % len(chain)] = chain[step % len(chain)], z[:, i].copy()
        values = signals @ block
        lowest, highest = np.minimum(lowest, values.min(axis=0)), np.maximum(highest, values.max(axis=0))
        past = (values[:, :, : spec.p] - final) / way
        overshoot = np.maximum(overshoot, past.max(axis=0))
        steps = begin + 1 + np.arange(_BLOCK)[:, None, None, None]
        arrival = np.maximum(arrival, (steps * (np.abs(past) > BAND)).max(axis=0))
        distance = np.abs(block[:, :, :size] - rest).max(axis=0)
        farthest = np.maximum(farthest, distance)
        near = distance <= _AT_REST * farthest + 1e-9 * (1 + np.abs(rest))
        quiet = (quiet + _BLOCK) * near.all(axis=1)
        reach = np.maximum(-lowest, highest)[:, : spec.p] / loop.plant.sensor_limit[:, None]
        rested = quiet >= loop.lags.max()
        lost |= ~(reach.max(axis=1) < _LOST)
        lately = np.maximum(lately, distance[:, : spec.n].max(axis=1))
        if begin >= _PATIENCE and begin.bit_count() == 1:
            lost |= ~rested & (lately > _PROGRESS * earlier)
            earlier, lately = lately, np.zeros(lost.shape)
        if (rested | lost).all():
            break
        z = np.where(lost[:, None], rest, z)
    return Outcome(rested & ~lost, lowest, highest, overshoot, arrival)


def corners(loop: Loop, share: float = 1.0) -> Array:
    """States z at corners of the loads, the setpoints and `share` of the start box; a sample, if too many."""
    count = loop.either_sign
    if 2**count <= _MOST_CORNERS:
        signs = np.array(list(itertools.product((-1.0, 1.0), repeat=count))).T
    else:
        signs = np.random.default_rng(0).choice((-1.0, 1.0), (count, _MOST_CORNERS))
    signs[: loop.plant.spec.n] *= share
    return loop.start[:, :count] @ signs + loop.start[:, count:].sum(axis=1, keepdims=True)


def setpoint_steps(loop: Loop) -> tuple[Array, Array]:
    """States z for steps from the operating point, and the sensor that each one steps.

    Each setpoint goes to the ends and the middle of its range, and a small way. The others stay as near
    the operating point as their ranges allow.
    """
    spec = loop.plant.spec
    low, high = spec.setpoint_low.astype(float), spec.setpoint_high.astype(float)
    middle, half, columns = (low + high) / 2, (high - low) / 2, []
    for i in range(len(low)):
        farthest = max(low[i], high[i], key=abs)
        for value in (low[i], high[i], middle[i], _SMALL_STEP * farthest):
            columns.append(np.clip(value * (np.arange(len(low)) == i), low, high))
    factors = np.divide(np.array(columns) - middle, half, out=np.zeros(np.shape(columns)), where=half > 0)
    first = loop.start[:, loop.either_sign - len(low) : loop.either_sign] @ factors.T
    first += loop.start[:, loop.either_sign :].sum(axis=1, keepdims=True)
    return first, np.repeat(spec.tracked, len(columns) // len(low))


def step_figures(loops: Sequence[Loop], variants: Sequence[Array]) -> tuple[Array, Array]:
    """For each variant, the worst overshoot and the latest arrival, in seconds, over `setpoint_steps`."""
    overshoot, arrival = np.zeros(len(variants)), np.zeros(len(variants))
    for loop in loops:
        first, sensors = setpoint_steps(loop)
        found, each = run(loop, variants, first), np.arange(len(sensors))
        failed = np.where(found.rested.all(axis=1), 0.0, np.inf)
        overshoot = np.fmax(overshoot, np.fmax(failed, found.overshoot[:, sensors, each].max(axis=1)))
        seconds = found.arrival[:, sensors, each].max(axis=1) * loop.plant.spec.period
        arrival = np.fmax(arrival, np.fmax(failed, seconds))
    return overshoot, arrival
