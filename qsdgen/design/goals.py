"""The units that design works in, and the goals that a spec leaves open."""

import math
from dataclasses import replace

import numpy as np
from scipy.linalg import expm, matrix_balance

from qsdgen.analysis.frequency import Sensitivity
from qsdgen.common import Array
from qsdgen.design import headroom
from qsdgen.design.layout import Gains, Layout
from qsdgen.design.lqr import AGILITIES, lqg, with_observer
from qsdgen.design.obstacles import Mode, check_setpoints, fastest_decay, open_loop_modes
from qsdgen.errors import InfeasibleError
from qsdgen.model.loop import Loop
from qsdgen.model.plant import Plant, discretise
from qsdgen.numerics.linalg import gramian, riccati, spectral_radius, squarings
from qsdgen.spec.types import Spec

DEFAULT_SENSITIVITY = 2.0
_LARGEST_GROWTH = 40.0


def _typical_states(spec: Spec) -> Array:
    """How far full-scale pushes move each state, under an LQR that weighs the sensors by their range."""
    n, m = spec.n, spec.m
    block = np.pad(np.hstack([spec.A, spec.B * spec.actuator.reach]), ((0, m), (0, 0))) * spec.period
    block, (scaling, _) = matrix_balance(block, permute=False, separate=True)
    held, C = expm(block)[:n], spec.C * scaling[:n] / spec.sensor.reach[:, None]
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


def _refusal(plant: Plant, modes: list[Mode], decay: float | None) -> InfeasibleError:
    """Where a Riccati equation has no solution, blame the slow mode that is least within reach."""
    slow = [mode for mode in modes if mode.decay <= 1.01 * (decay or 0.0) + 1e-6 / plant.spec.period]
    if decay is not None and not (slow and slow[0].reach < 1e-6):
        return InfeasibleError(f"found no gain that decays at goal.decay = {decay:g}/s. Lower it.")
    return (slow or modes)[0].refusal(plant.spec.period, decay)


def _room(layout: Layout, loop: Loop, gains: Gains | None) -> float:
    """The share of the loop's start box from which these gains recover."""
    if gains is None:
        return 0.0
    return headroom.largest_share(loop, layout.with_ramp(layout.weights(gains), headroom.SLOWEST_RAMP))


def settle_goals(spec: Spec) -> tuple[Plant, Gains, list[str]]:
    """The plant, its spec having every goal; LQG gains that meet the decay; and what was chosen."""
    growth = float(np.linalg.eigvals(spec.A).real.max()) * spec.period
    if growth > _LARGEST_GROWTH:
        raise InfeasibleError(
            f"the plant grows by a factor of e^{growth:.3g} in one period of {spec.period:g} s, "
            "more than any sensor resolves. Sample faster."
        )
    unit, period, notices = state_units(spec), spec.period, []
    goal = spec.decay if spec.method in ("optimal", "lqr") else None
    exact = discretise(spec, unit)
    modes = open_loop_modes(exact)
    ceiling = fastest_decay(exact, modes, goal)
    check_setpoints(exact)
    plant = replace(
        exact.snapped(), spec=replace(spec, start=unit if spec.start is None else spec.start, scale=unit)
    )
    layout = Layout(plant)
    loop = Loop(plant, layout.controller)

    gains = lqg(plant, 1.003 * (goal or 0.0) * period)
    if gains is None:
        raise _refusal(plant, modes, goal if lqg(plant, 0.0) else None)
    decay, start = spec.decay, spec.start
    if decay is None:
        decay = min(0.9 * Sensitivity(loop, loop.close(layout.weights(gains))).decay, 2 / period)
        brisk = min(-2 * math.log(max(spectral_radius(plant.Phi), 1e-9)) / period, 0.9 * ceiling, 1 / period)
        if brisk > decay:
            shifted = lqg(plant, 1.003 * brisk * period)
            if shifted and _room(layout, loop, shifted) > (1e-3 if start is None else 1.0):
                decay, gains = brisk, shifted
        decay = round_down(decay)
        if spec.method in ("optimal", "lqr"):
            notices.append(f"goal.decay was left out; chose {decay:g}/s.")
    if start is None:
        room = _room(layout, loop, gains)
        if not spec.full_state:
            # An observer's peaking need not cost much of the box, since a calmer one can be chosen.
            calmer = (
                with_observer(plant, gains.K, 1.003 * decay * period, agility) for agility in AGILITIES[6::2]
            )
            room = max(room, *(_room(layout, loop, each) / 4 for each in calmer))
        # Where LQR recovers from nowhere another gain still may, so try a small box.
        start = unit * round_down(room / 2 or 1e-3)
        notices.append(f"goal.start was left out; chose [{', '.join(f'{size:.4g}' for size in start)}].")
    scale = spec.scale if spec.scale is not None else unit if spec.full_state else start
    sensitivity = spec.peak_sensitivity or DEFAULT_SENSITIVITY
    settled = replace(spec, start=start, decay=decay, scale=scale, peak_sensitivity=sensitivity)
    return replace(plant, spec=settled), gains, notices
