"""`optimal` and `lqr` behind a long dead time: LQG gains for the plant without it, on a prediction.

A predictor hides the dead time from the poles, but not from the sensitivity, the ripple or the room that
a start needs. So each design is judged in the real loop, and the best of a small family is taken.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from qsdgen.analysis.estimate import Estimate, estimate
from qsdgen.analysis.frequency import worst_margins
from qsdgen.common import Array, Progress
from qsdgen.design import goals, headroom
from qsdgen.design.candidate import Candidate, candidate
from qsdgen.design.lqr import state_feedback, with_observer
from qsdgen.design.predictor import PredictorLayout
from qsdgen.design.shaping import FILTERS, with_best_filter
from qsdgen.errors import InfeasibleError
from qsdgen.model.design import Notice
from qsdgen.model.loop import Loop
from qsdgen.model.plant import Plant
from qsdgen.numerics.linalg import spectral_radius
from qsdgen.spec.types import Spec

_INPUT_WEIGHTS = (1.0, 30.0, 1e3, 1e6)
"""Factors on LQR's. The last leaves the least gain that meets the decay."""
_PROCESS_NOISES = (1.0, 1e3, 1e-4)
_AIMS = (1.03, 1.3, 1.8)
"""Decays to design for, over the goal. A leak moves the poles, so some must be to spare."""
_LEAK_DECAY = 1.5
"""How many times faster than the design a leaking predictor's own poles decay."""
_LEAST_LEAK = 0.1
_STAGES = (4, 8)
"""Of a leaking predictor. More are tried only where fewer do not meet the goals."""
_INTEGRATING = 0.01
"""A plant that decays by less over its dead time is treated as an integrator, unless goal.decay allows it."""
_SLOWER = 1.4
"""The factor by which a decay that is ours to choose falls, until the other goals are met."""
_SLOWINGS = 12
_WORTH_SLOWING = 1.03
"""Slowing down ends once a step of it brings the other goals nearer by less than this factor."""
_NEARLY = 1.15
"""Where no decay meets the limit on the peak sensitivity, speed may cost this factor on the least found."""
_DELAY_ERROR = 1 / 3
"""The share of the dead time by which it may be wrong, where the speed is ours to choose and allows it."""
_SPARE = 0.985
"""The share of each limit that a design may use, which leaves some for rounding and for the proof."""


@dataclass(frozen=True, eq=False)
class _Trial:
    layout: PredictorLayout
    weights: Array
    rate: float
    """The decay per period that the gains were designed for."""
    figures: Estimate
    """With a ramp at that rate, and from a tiny start box where the spec has none."""


def _own_decay(plant: Plant) -> float:
    """Of the plant's slowest mode, per period."""
    return -math.log(max(spectral_radius(plant.Phi), 1e-300))


def _trials(plant: Plant, rate: float, stages: int | None) -> Iterator[_Trial]:
    """Stable loops whose gains decay by `rate` a period, the briskest first. No `stages` means no leak."""
    if stages is None:
        layout = PredictorLayout(plant)
    else:
        slowest = min(_own_decay(plant), 0.0 if plant.spec.tracked else math.inf)
        layout = PredictorLayout(plant, max(_LEAK_DECAY * rate - slowest, _LEAST_LEAK * rate), stages)
    loop = Loop(plant, layout.controller)
    for effort in _INPUT_WEIGHTS:
        if (K := state_feedback(plant, rate, effort)) is None:
            continue
        for noise in _PROCESS_NOISES[: 1 if plant.spec.full_state else None]:
            if gains := with_observer(plant, K, rate, noise):
                weights = layout.weights(gains)
                figures = estimate(loop, layout.with_ramp(weights, rate))
                if np.isfinite(figures.bounds).all():
                    yield _Trial(layout, weights, rate, figures)


def _shortfall(trial: _Trial, spec: Spec) -> tuple[float, float]:
    """By what factors a trial lacks room and robustness; (1, 1) if it has enough of both."""
    limit = spec.peak_sensitivity or goals.DEFAULT_SENSITIVITY
    robustness = trial.figures.peak_sensitivity / (_SPARE * limit) if spec.method == "optimal" else 1.0
    return max(1.0, trial.figures.usage.max() / _SPARE), max(1.0, robustness)


def _best(trials: list[_Trial], spec: Spec) -> _Trial:
    """Of those that fall least short: the least ripple, or for `lqr` the nearest to plain LQG."""
    if spec.method == "lqr":
        return min(trials, key=lambda trial: _shortfall(trial, spec))
    return min(trials, key=lambda trial: (_shortfall(trial, spec), trial.figures.bounds.max()))


def _suffices(trials: list[_Trial], spec: Spec) -> bool:
    return any(_shortfall(trial, spec) == (1, 1) for trial in trials)


def _tolerant(trials: list[_Trial], spec: Spec) -> list[_Trial]:
    """Those that meet the goals and stand an error in the dead time; all, if there are none.

    The peak sensitivity does not show this: a predictor of any speed keeps it below about 2.
    """

    def stands(trial: _Trial) -> bool:
        margin = worst_margins(Loop(trial.layout.plant, trial.layout.controller), trial.weights).delay
        return margin is None or margin >= _DELAY_ERROR * spec.delay

    return [trial for trial in trials if _suffices([trial], spec) and stands(trial)] or trials


def _for_decay(plant: Plant, spec: Spec, decay: float) -> list[_Trial]:
    """Loops that meet `decay`, from the cheapest predictor that can meet the other goals too."""
    rate, found = decay * spec.period, list[_Trial]()
    for stages in (None,) if _own_decay(plant) > rate / _SPARE else _STAGES:
        for aim in _AIMS:
            trials = _trials(plant, aim * rate, stages)
            found += [trial for trial in trials if _SPARE * trial.figures.decay >= decay]
            if _suffices(found, spec):
                return found
    return found


def _for_any_decay(plant: Plant, spec: Spec, decay: float) -> list[_Trial]:
    """Loops for the fastest decay up to this one at which the other goals are met."""
    rate, found = decay * spec.period, list[_Trial]()
    for stages in (None,) if _own_decay(plant) * plant.dead > _INTEGRATING else _STAGES:
        least = math.inf
        for slowing in range(_SLOWINGS):
            trials = list(_trials(plant, rate / _SLOWER**slowing, stages))
            if _suffices(trials, spec):
                return _tolerant(trials, spec) if spec.method == "optimal" else trials
            if trials:
                found += trials
                before, least = least, math.prod(_shortfall(_best(trials, spec), spec))
                if 1 <= before / least < _WORTH_SLOWING:
                    break
    if not found:
        return found
    room, robustness = _shortfall(_best(found, spec), spec)
    shortfalls = ((trial, _shortfall(trial, spec)) for trial in found)
    return [
        next(
            trial
            for trial, (a, b) in shortfalls
            if round(a, 3) <= round(room, 3) and b <= _NEARLY * robustness
        )
    ]


def _refusal(plant: Plant, spec: Spec, fastest: float) -> InfeasibleError:
    behind = f"behind timing.delay = {spec.delay:g} s"
    others = _for_any_decay(plant, spec, fastest) if spec.decay is not None else []
    if others:
        reached = goals.round_down(_SPARE**2 * _best(others, spec).figures.decay)
        return InfeasibleError(
            f"found no gain that decays at goal.decay = {spec.decay:g}/s {behind}. "
            f"Lower it to {reached:g}, or leave it out."
        )
    growth = -_own_decay(plant) * plant.dead
    cause = f": left alone for that long it grows by a factor of e^{growth:.3g}" if growth > 0 else ""
    return InfeasibleError(f"found no gain that holds the plant {behind}{cause}. Shorten the delay.")


def _sensitivity_limit(trial: _Trial, spec: Spec, notices: list[Notice]) -> float:
    """The limit on the peak sensitivity, which rises if it may and must."""
    limit, least = spec.peak_sensitivity or goals.DEFAULT_SENSITIVITY, trial.figures.peak_sensitivity
    room, robustness = _shortfall(trial, spec)
    if robustness == 1:
        return limit
    raised = goals.raised_sensitivity(limit, least, spec.peak_sensitivity is None or room > 1)
    notices.append(goals.sensitivity_notice(limit, raised))
    return raised


def predictor_candidate(spec: Spec, plant: Plant, progress: Progress) -> Candidate:
    """The design for `spec`. `plant` is that of `goals.settle_goals`, whose open goals are chosen anew."""
    progress("trying gains behind the dead time")
    assert plant.spec.decay is not None
    fastest, notices = min(plant.spec.decay, goals.fastest_default_decay(plant)), list[Notice]()
    tiny = plant.unit * goals.TINY_BOX
    probe = goals.with_goals(plant, spec, tiny if spec.start is None else spec.start, fastest)
    trials = _for_decay(probe, spec, spec.decay) if spec.decay else _for_any_decay(probe, spec, fastest)
    if not trials:
        raise _refusal(probe, spec, fastest)
    best = _best(trials, spec)
    layout, decay, start = best.layout, spec.decay, spec.start
    if decay is None:
        decay = goals.decay_met_by(best.figures.decay, spec.period)
        notices.append(goals.decay_notice(decay))
        if decay * spec.period <= _own_decay(plant) < best.rate:
            notices.append(
                f"the loop answers at {best.rate / spec.period:.3g}/s or faster once the dead time has "
                "passed. The plant's own slower mode stays in its predictor, where only rounding stirs it."
            )
    if start is None:
        loop = Loop(goals.with_goals(plant, spec, plant.unit, decay), layout.controller)
        start = goals.default_start(loop, layout.with_ramp(best.weights, headroom.SLOWEST_RAMP))
        notices.append(goals.start_notice(start))
    limited = replace(spec, peak_sensitivity=_sensitivity_limit(best, spec, notices))
    loop = Loop(goals.with_goals(plant, limited, start, decay), layout.controller)
    weights = with_best_filter(loop, headroom.ramped(layout, loop, best.weights), layout.shaping, FILTERS)
    return candidate(layout, loop, loop.plant.spec, weights, notices)
