"""The units that design works in, and the goals that a spec leaves open."""

import math
from dataclasses import replace

import numpy as np
from scipy.linalg import expm, matrix_balance

from qsdgen.analysis.frequency import Sensitivity
from qsdgen.common import Array
from qsdgen.design import headroom
from qsdgen.design.layout import Gains, Layout
from qsdgen.design.lqr import lqg, with_observer
from qsdgen.design.obstacles import (
    PROVABLE_RATE,
    WEAK_COUPLING,
    Mode,
    check_setpoints,
    fastest_decay,
    open_loop_modes,
    poles_per_second,
    stubborn_mode,
)
from qsdgen.errors import InfeasibleError
from qsdgen.model.design import GoalNotice, Notice
from qsdgen.model.loop import Loop
from qsdgen.model.plant import Plant, dead_periods, discretise
from qsdgen.numerics.linalg import gramian, riccati, spectral_radius, squarings
from qsdgen.spec.types import Spec

DEFAULT_SENSITIVITY = 2.0
DECAY_TO_SPARE = 1.003
"""Gains are designed for this many times the decay goal, so that they still meet it once rounded."""
TINY_BOX = 1e-3
"""The share of the states' units below which a start box is of no use."""
_KEPT_DECAY = 0.9
"""A default goal is this share of a decay that is known to be reached."""
_DEADBEAT = 2.0
"""The most decay per period that is asked for by default."""
_DECAY_OVER_DEAD_TIME = 3.0
"""With a time constant of a third of the delay, a first-order loop stands an error of about half of it."""
_CALM_PROCESS_NOISES = (1e-3, 1e-5, 1e-9)
_LARGEST_GROWTH = 40.0
"""Of the plant in one period, as a logarithm. e^40 is past the digits of a double."""
_LARGEST_GROWTH_UNSEEN = 10.0
"""Likewise over a long dead time. The peak sensitivity of any loop is at least that factor."""


def _typical_states(spec: Spec) -> Array:
    """How far full-scale commands move each state, under an LQR that weighs the sensors by their range."""
    n, m = spec.n, spec.m
    block = np.pad(np.hstack([spec.A, spec.B * spec.actuator.reach]), ((0, m), (0, 0)))
    block, (scaling, _) = matrix_balance(
        block * (1 if spec.discrete else spec.period), permute=False, separate=True
    )
    held, C = (block if spec.discrete else expm(block))[:n], spec.C * scaling[:n] / spec.sensor.reach[:, None]
    A, B = held[:, :n], held[:, n:] / scaling[n:]
    P = riccati(A.T, C.T @ C, B @ B.T)
    powers = None if P is None else squarings(np.linalg.solve(np.eye(n) + B @ B.T @ P, A))
    sizes = np.ones(n) if powers is None else np.sqrt(np.diag(gramian(powers, B @ B.T)))
    sizes = np.where(sizes > 1e-12 * sizes.max(), sizes, sizes.max() or 1.0) * scaling[:n]
    return sizes / ((np.abs(spec.C) @ sizes / spec.sensor.reach).max() or 1.0)


def state_units(spec: Spec) -> Array:
    """The range of each state: the sensor's, or the spec's idea of large, stretched to fill a sensor."""
    if spec.full_state:
        return spec.sensor.reach
    sizes = spec.scale if spec.scale is not None else spec.start
    if sizes is None:
        return _typical_states(spec)
    seen = np.abs(spec.C) / spec.sensor.reach[:, None]
    sizes = sizes / np.maximum((seen * sizes).max(axis=0), 1.0)
    return sizes / min(1.0, (seen * sizes).max() or 1.0)


def round_down(value: float) -> float:
    """Rounded down to three digits."""
    exponent = math.floor(math.log10(value)) - 2
    return float(f"{math.floor(value / 10.0**exponent * (1 + 1e-9))}e{exponent}")


def decay_met_by(decay: float, period: float) -> float:
    """A round goal that a loop of this decay meets with some to spare."""
    return round_down(min(_KEPT_DECAY * decay, _DEADBEAT / period))


def fastest_default_decay(plant: Plant) -> float:
    """A limit on a decay that is ours to choose. Behind a long dead time, it keeps a delay margin."""
    return _DECAY_OVER_DEAD_TIME / plant.spec.delay if plant.dead else math.inf


def decay_notice(decay: float) -> GoalNotice:
    """Tells a decay that was chosen."""
    return GoalNotice("decay", f"goal.decay was left out; chose {decay:g}/s.")


def start_notice(start: Array) -> GoalNotice:
    """Tells a start box that was chosen."""
    sizes = ", ".join(f"{size:.4g}" for size in start)
    return GoalNotice("start", f"goal.start was left out; chose [{sizes}].")


def sensitivity_notice(limit: float, raised: float) -> GoalNotice:
    """Tells that the default limit on the peak sensitivity had to rise."""
    text = f"no design found has a peak sensitivity within {limit:g}; raised the limit to {raised:g}."
    return GoalNotice("peak_sensitivity", text)


def raised_sensitivity(limit: float, least: float, may_rise: bool) -> float:
    """A limit that leaves a search some room above the `least` found. Refuses if the user set the limit."""
    if not may_rise:
        raise InfeasibleError(
            f"goal.peak_sensitivity is {limit:g}, but the least found that meets the other goals is "
            f"{least:.3g}. Raise it to {math.ceil(103 * least) / 100:g}, "
            "or lower goal.decay or goal.start."
        )
    return math.ceil(110 * least) / 100


def _box(unit: Array, room: float) -> Array:
    """Half the `room`, which leaves the rest to the design. With none, another gain may find some."""
    return unit * round_down(room / 2 or TINY_BOX)


def default_start(loop: Loop, weights: Array) -> Array:
    """A start box for these very weights. The loop's own box must be the plant's unit."""
    return _box(loop.plant.unit, headroom.largest_share(loop, weights))


def with_goals(plant: Plant, asked: Spec, start: Array, decay: float) -> Plant:
    """The plant and its cases, with these two goals, and with the others as `asked` or by default."""
    scale = asked.scale if asked.scale is not None else plant.unit if asked.full_state else start
    sensitivity = asked.peak_sensitivity or DEFAULT_SENSITIVITY

    def settled(spec: Spec) -> Spec:
        return replace(spec, start=start, decay=decay, scale=scale, peak_sensitivity=sensitivity)

    cases = tuple(replace(case, spec=settled(case.spec)) for case in plant.cases)
    return replace(plant, spec=settled(asked), cases=cases)


def _examined(spec: Spec, goal: float | None) -> tuple[Plant, list[Mode], float]:
    """`provisional_plant`, its modes, and the decay that those leave possible, which must exceed `goal`."""
    growth = float(poles_per_second(spec).real.max()) * spec.period
    if growth > _LARGEST_GROWTH:
        raise InfeasibleError(
            f"the plant grows by a factor of e^{growth:.3g} in one period of {spec.period:g} s, "
            "more than any sensor resolves. Sample faster."
        )
    if dead_periods(spec) and growth * dead_periods(spec) > _LARGEST_GROWTH_UNSEEN:
        raise InfeasibleError(
            f"the plant grows by a factor of e^{growth * spec.delay / spec.period:.3g} during "
            f"timing.delay = {spec.delay:g} s, more than any controller can make up for. Shorten the delay."
        )
    unit = state_units(spec)
    exact = discretise(spec, unit)
    modes = open_loop_modes(exact)
    ceiling = fastest_decay(exact, modes, goal)
    check_setpoints(exact)
    provisional = replace(spec, start=unit if spec.start is None else spec.start, scale=unit)
    return replace(exact.snapped(), spec=provisional), modes, ceiling


def provisional_plant(spec: Spec) -> Plant:
    """The sampled plant, whose unit stands in for the scale and for a start box that the spec leaves open.

    Refuses a plant that no controller can hold.
    """
    return _examined(spec, None)[0]


def _refusal(plant: Plant, modes: list[Mode], decay: float | None) -> InfeasibleError:
    """Where a Riccati equation has no solution, blame the slow mode that is most weakly coupled."""
    slow = [mode for mode in modes if mode.decay <= 1.01 * (decay or 0.0) + 1e-6 / plant.spec.period]
    if decay is not None and not (slow and slow[0].coupling < WEAK_COUPLING):
        return InfeasibleError(f"found no gain that decays at goal.decay = {decay:g}/s. Lower it.")
    return (slow or modes)[0].refusal(plant.spec.period, decay)


def _room(layout: Layout, loop: Loop, gains: Gains | None) -> float:
    """The share of the loop's start box from which these gains recover."""
    if gains is None:
        return 0.0
    return headroom.largest_share(loop, layout.with_ramp(layout.weights(gains), headroom.SLOWEST_RAMP))


def _default_decay(
    layout: Layout, loop: Loop, gains: Gains, ceiling: float, spec: Spec
) -> tuple[float, Gains]:
    """That of LQG, or twice the plant's own where that is more and leaves room; and gains that meet it."""
    plant, period = layout.plant, spec.period
    decay = min(_KEPT_DECAY * Sensitivity(loop, loop.close(layout.weights(gains))).decay, _DEADBEAT / period)
    own = -math.log(max(spectral_radius(plant.Phi), 1e-9)) / period
    doubled = min(2 * own, _KEPT_DECAY * ceiling, 1 / period)
    if doubled > decay:
        shifted = lqg(plant, DECAY_TO_SPARE * doubled * period)
        if shifted and _room(layout, loop, shifted) > (TINY_BOX if spec.start is None else 1.0):
            decay, gains = doubled, shifted
    return round_down(decay), gains


def _default_box(layout: Layout, loop: Loop, gains: Gains, rate: float) -> Array:
    plant, room = layout.plant, _room(layout, loop, gains)
    if not plant.spec.full_state:
        # An observer's peaking need not cost much of the box, since a calmer one can be chosen.
        calmer = (with_observer(plant, gains.K, rate, noise) for noise in _CALM_PROCESS_NOISES)
        room = max(room, *(_room(layout, loop, each) / 4 for each in calmer))
    return _box(plant.unit, room)


def settle_goals(spec: Spec) -> tuple[Plant, Gains, list[Notice]]:
    """The plant, its spec having every goal; LQG gains that meet the decay; and what was chosen.

    A long dead time is left out of the gains and of the choices.
    """
    promised = spec.method in ("optimal", "lqr")
    goal, period, notices = spec.decay if promised else None, spec.period, list[Notice]()
    delayed, modes, ceiling = _examined(spec, goal)
    plant = replace(delayed, dead=0)
    layout = Layout(plant)
    loop = Loop(plant, layout.controller)

    gains = lqg(plant, DECAY_TO_SPARE * (goal or 0.0) * period)
    stubborn = stubborn_mode(plant, modes, goal) if promised else None
    if stubborn and ((goal or 0.0) * period < PROVABLE_RATE or not _room(layout, loop, gains) > TINY_BOX):
        raise stubborn.immovable()
    if gains is None:
        raise _refusal(plant, modes, goal if lqg(plant, 0.0) else None)
    decay, start = spec.decay, spec.start
    if decay is None:
        decay, gains = _default_decay(layout, loop, gains, ceiling, spec)
        if promised:
            notices.append(decay_notice(decay))
    if start is None:
        start = _default_box(layout, loop, gains, DECAY_TO_SPARE * decay * period)
        notices.append(start_notice(start))
    return with_goals(delayed, spec, start, decay), gains, notices
