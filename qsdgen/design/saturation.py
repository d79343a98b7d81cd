"""Designs for `goal.saturation = "allow"`.

The method designs as ever, but has to keep within the converters only the loop at rest and a share of the
start box: see `analysis.response`. Runs with the actuators' limits then say which share is enough, how fast
the loop need be, and which anti-windup and feed-forward suit it.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from qsdgen.analysis import clamped
from qsdgen.analysis.estimate import estimate, expected_ripple, meets_goals
from qsdgen.common import Array
from qsdgen.design import goals, headroom, overshoot
from qsdgen.design.candidate import Candidate
from qsdgen.design.layout import Layout
from qsdgen.design.lqr import lqg
from qsdgen.errors import InfeasibleError
from qsdgen.model.controller import Controller
from qsdgen.model.loop import Loop
from qsdgen.model.plant import Plant, dead_periods, snap
from qsdgen.spec.types import Spec

Method = Callable[[Spec], list[Candidate]]

_LINEAR_SHARES = (2.0**-10, 2.0**-2, 2.0**-1, 1.0)
"""Of the start box: what a design keeps from saturating. The first that brings all of it back is taken."""
_BOX_TO_SPARE = 1.25
"""A design should recover from this many times the start box, since the proof reaches less far than a run."""
_FEEDFORWARD_SHARES = (1.0, 0.85, 0.7, 0.5, 0.25, 0.0)
_UNWINDINGS = (1.0, 2.0, 4.0, 8.0, 16.0, 64.0)
"""Rates of the anti-windup that are tried, over the loop's decay."""
_FASTER, _MOST_RUNGS = 1.5, 12
"""Decays are tried on a ladder with this ratio."""
_WORTH_A_RUNG = 1.05
"""The ladder ends where a rung shortens the response by less than this factor."""
_NEARLY_FASTEST = 1.2
"""A gentler loop is preferred if it arrives within this many times the shortest time found."""
_DESIGNS = 3
"""How many rungs get a design by the spec's own method."""
_RANGE_MARGIN = 2.0
"""A demand's range over its peak in the runs."""
_WIDEST_DEMAND = 2.0**29
_BISECTIONS = 10


@dataclass(frozen=True, eq=False)
class _Tuned:
    """A candidate, and how it fares in the runs."""

    found: Candidate
    recovery: float
    """The multiple of the start box that it recovers from, up to `_BOX_TO_SPARE`."""
    overshoot: float
    arrival: float

    @property
    def shortfall(self) -> tuple[bool, float, float]:
        """Less is better, and all are zero where every goal is met."""
        missed = self.overshoot * overshoot.misses(self.found.design.spec, self.overshoot)
        return self.found.ripple == math.inf, _BOX_TO_SPARE - self.recovery, missed


def _whole_box(plant: Plant, controller: Controller) -> list[Loop]:
    return Loop(plant, replace(controller, linear_share=1.0)).cases


def _recovers(loops: list[Loop], share: float) -> bool:
    """Whether every run from this share of the start box comes to rest, with no sensor clipping."""
    for loop in loops:
        sensor = loop.plant.spec.sensor
        found = clamped.run(loop, [loop.controller.weights], clamped.corners(loop, share))
        lowest, highest = (each[0, : len(sensor.low)].T for each in (found.lowest, found.highest))
        if not (
            found.rested.all() and np.all(lowest >= sensor.low - 0.5) and np.all(highest <= sensor.high + 0.5)
        ):
            return False
    return True


def recovered_share(plant: Plant, controller: Controller, most: float) -> float:
    """The largest multiple of the start box, up to `most`, from whose corners the runs recover; or 0."""
    loops, low, high = _whole_box(plant, controller), 0.0, most
    if _recovers(loops, most):
        return most
    for _ in range(_BISECTIONS if _recovers(loops, 0.0) else 0):
        middle = (low + high) / 2
        low, high = (middle, high) if _recovers(loops, middle) else (low, middle)
    return low


def _best_unwinding(plants: list[Plant], controller: Controller, decay: float) -> tuple[Array, float, float]:
    """The weights whose steps arrive soonest within the overshoot aimed at; that overshoot and arrival.

    All of the feed-forward leaves the integrals at zero, so the error on the way up must be paid back by
    an overshoot. Faster anti-windup leaves the limit sooner, and so overshoots less but arrives later.
    """
    spec, path, variants = plants[0].spec, controller.path, [controller.weights]
    if path is not None:
        inverse = np.linalg.pinv(controller.weights[controller.block(path.demands, path.integrals)])
        variants = []
        for share in _FEEDFORWARD_SHARES:
            for rate in dict.fromkeys(min(1.0, each * decay * spec.period) for each in _UNWINDINGS):
                weights = controller.weights.copy()
                weights[controller.block(path.demands, path.targets)] *= share
                weights[controller.block(path.sums, path.excess)] = snap(rate * inverse)
                variants.append(weights)
    overshoots, arrivals = clamped.step_figures([Loop(plant, controller) for plant in plants], variants)
    best = np.lexsort([arrivals, np.maximum(overshoots, overshoot.aim(spec))])[0]
    return variants[best], float(overshoots[best]), float(arrivals[best])


def _with_ranges(plant: Plant, controller: Controller) -> Controller:
    """The controller with the peaks of its runs, and with room for them in every demand."""
    peaks = np.zeros(controller.weights.shape[1])
    for loop in _whole_box(plant, controller):
        found = clamped.run(loop, [controller.weights], clamped.corners(loop))
        sizes = np.maximum(-found.lowest, found.highest)[0]
        peaks = np.maximum(peaks, sizes[:, found.rested[0]].max(axis=1, initial=0.0))
    nodes = list(controller.nodes)
    for index, node in enumerate(nodes):
        signal = controller.first_node + index
        if node.actuating and node.limits and node.limits[1] >= 1 and signal not in controller.commands:
            wide = max(node.limits[1], min(math.ceil(_RANGE_MARGIN * peaks[signal]), _WIDEST_DEMAND))
            nodes[index] = replace(node, limits=(-wide, wide))
    return replace(controller, nodes=tuple(nodes), saturated_peaks=peaks)


def _tuned(found: Candidate, asked: Spec, share: float, decay: float | None) -> _Tuned:
    """A design for a share of the box and for `decay`, with the spec's own goals, and fitted to saturate."""
    settled, gains = found.design.spec, dict(found.design.controller)
    assert settled.start is not None
    assert settled.decay is not None
    start = settled.start if asked.start is None else asked.start
    plant = goals.with_goals(found.plant, settled, start, asked.decay or settled.decay)
    controller, past, arrival = replace(found.controller, linear_share=share, linear_move=0.0), 0.0, 0.0
    if asked.tracked:
        nominal = overshoot.nominal_plants(plant)
        weights, past, arrival = _best_unwinding(nominal, controller, found.design.margins.decay)
        controller = replace(controller, weights=weights)
    if path := controller.path:
        gains["feedforward"] = controller.in_units(settled, path.demands, path.targets)
        gains["anti_windup"] = controller.in_units(settled, path.sums, path.excess)
    controller = _with_ranges(plant, controller)
    design = replace(found.design, spec=plant.spec, controller=gains)
    sound = meets_goals(plant.spec, design.margins)
    ripple = expected_ripple(Loop(plant, controller), controller.weights)[0] if sound else math.inf
    found = Candidate(design, plant, controller, ripple, by_ellipsoid=False)
    if asked.decay is None and decay is not None:
        found = found.with_notices([goals.decay_notice(decay)])
    return _Tuned(found, recovered_share(plant, controller, _BOX_TO_SPARE), past, arrival)


def _for_decay(spec: Spec, decay: float | None, method: Method) -> _Tuned:
    """The best design for this decay, which saturates from as much of the start box as is safe."""
    tried: list[_Tuned] = []
    searched = spec.method in ("optimal", "pid") or (spec.controller is None and not spec.full_state)
    shares = (1.0,) if spec.start is None else _LINEAR_SHARES[: None if searched else 1]
    for share in shares:
        smaller = replace(spec, decay=decay)
        if spec.start is not None:
            scale = spec.start if spec.scale is None and not spec.full_state else spec.scale
            smaller = replace(smaller, start=share * spec.start, scale=scale)
        try:
            tried += [_tuned(each, spec, share, decay) for each in method(smaller)]
        except InfeasibleError:
            if not tried:
                raise
            break
        best = min(tried, key=lambda each: each.shortfall)
        if best.recovery == _BOX_TO_SPARE or tried[-1].found.ripple == math.inf:
            break
    return min(tried, key=lambda each: each.shortfall)


def _ladder(spec: Spec) -> Iterator[tuple[float, float]]:
    """Rising decays that leave LQG room at rest, each with the time in which its steps arrive."""
    plant = goals.settle_goals(replace(spec, method="optimal"))[0]
    assert plant.spec.decay is not None
    layout, nominal = Layout(plant), overshoot.nominal_plants(plant)
    loop = Loop(plant, replace(layout.controller, linear_share=_LINEAR_SHARES[0]))
    for rung in range(_MOST_RUNGS):
        decay = goals.round_down(plant.spec.decay * _FASTER**rung)
        if (gains := lqg(plant, decay * spec.period)) is None:
            return
        controller = layout.finish(layout.weights(gains))
        if rung and not estimate(loop, controller.weights, rough=True).usage.max() < headroom.COMFORTABLE:
            return
        yield decay, _best_unwinding(nominal, controller, decay)[2]


def _decays(spec: Spec) -> tuple[list[float], float]:
    """The decays to design for, in turn, and a time of arrival that is good enough to stop at."""
    if not spec.tracked or spec.method not in overshoot.CHOOSES_GAINS or dead_periods(spec):
        return [], math.inf
    if spec.decay is not None:
        return [spec.decay * _FASTER**rung for rung in range(_DESIGNS)], math.inf
    rungs: list[tuple[float, float]] = []
    for decay, arrival in _ladder(spec):
        rungs.append((decay, arrival))
        if len(rungs) > 2 and _WORTH_A_RUNG * arrival > min(time for _, time in rungs[:-1]):
            break
    enough = _NEARLY_FASTEST * min((time for _, time in rungs), default=math.inf)
    first = next((k for k, (_, time) in enumerate(rungs) if time <= enough), 0)
    return [decay for decay, _ in rungs[first:][:_DESIGNS]], enough


def saturating_candidate(spec: Spec, method: Method) -> Candidate:
    """The design for a spec that allows saturation. `method` gives the candidates of `design.method`."""
    decays, enough = _decays(spec)
    tried: list[_Tuned] = []
    for decay in decays:
        try:
            tried.append(_for_decay(spec, decay, method))
        except InfeasibleError:
            break
        cramped, lacking, missed = tried[-1].shortfall
        if cramped or lacking or (not missed and tried[-1].arrival <= enough):
            break
    if not tried or (spec.decay is None and any(min(each.shortfall for each in tried)[:2])):
        tried.append(_for_decay(spec, spec.decay, method))
    best = min(tried, key=lambda each: (each.shortfall, each.arrival))
    if not overshoot.misses(spec, best.overshoot):
        return best.found
    if spec.method in overshoot.CHOOSES_GAINS and not any(best.shortfall[:2]):
        raise InfeasibleError(
            f"{overshoot.missed_text(spec, best.overshoot)} Raise it, or change goal.decay."
        )
    return best.found.with_notices([overshoot.missed_text(spec, best.overshoot)])
