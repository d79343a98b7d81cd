"""Fits a finished design with the way in which its setpoints act, where nothing may saturate.

The gains were found with a slow first-order ramp, and have the fastest one that fits. Here a slew limiter
takes its place, unless the setpoints are set once and the limiter would gain next to nothing.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from qsdgen.analysis.clamped import step_figures
from qsdgen.analysis.estimate import DENSITY, estimate, expected_ripple
from qsdgen.analysis.response import Response
from qsdgen.common import Array
from qsdgen.design import goals, headroom, limiter, overshoot
from qsdgen.design.candidate import Candidate, with_chosen_goals
from qsdgen.design.family import Caution, Family
from qsdgen.design.feedforward import Chooser, Shape, Wishes
from qsdgen.errors import InfeasibleError
from qsdgen.model.controller import Controller
from qsdgen.model.design import is_filtered
from qsdgen.model.loop import Loop
from qsdgen.model.plant import Plant
from qsdgen.spec.types import Spec

_WORTH_A_LIMITER = 0.9
"""A limiter that is not needed must cut the time of the largest move to this share."""
_WORTH_A_DEAR_PROOF = 5.0
"""For a nonlinear plant it must be this many times as fast, since the proof then covers the whole move."""
_RATE_TO_SPARE = 2.0
"""The limiter should be this many times as fast as `tracking.rate`, so that it catches up soon."""
_LEAST_RATE_TO_SPARE = 1.1
_SLOWER = (0.8, 0.5, 0.2)
"""Shares of the slew limits that are tried where a proof fails."""
_FITTINGS = 3
_BOX_SHARE = 0.2
"""A default start box shrinks until it takes at most this share of the room that a setpoint could have."""
_LEAST_BOX = 3.0
"""But it stays this many times the bound."""
_NOTABLY_SLOWER = 1.25
_WORTH_A_SEARCH = 2.0
"""Other gains are looked for where a move takes this many times as long as with all the room."""
_WIDER_BOXES = (1.5, 2.5)
"""A search that is given this many times the start box leaves the rest of that room to the setpoints."""
_RIPPLE_FOR_ROOM = 1.02
_FEEDFORWARD_SHARES = (1.0, 0.75, 0.5, 0.25, 0.0)
_SLOWER_RAMPS = 8
_SLOWED = (
    "the proof fell short for the fastest setpoint shaper that the estimates allow, so a slower one ships."
)


@dataclass(frozen=True, eq=False)
class _Move:
    """A candidate, and how the largest step of a setpoint goes on the nominal plant."""

    found: Candidate
    arrival: float
    """In seconds."""
    overshoot: float
    unhindered: float = math.inf
    """The arrival if the start box and the settled noise took no room, by the estimate for a limiter."""


def _needs_limiter(spec: Spec) -> bool:
    return spec.changes_any or spec.setpoint_rate is not None


def _path_rates(spec: Spec) -> Array:
    """`tracking.rate` in counts a step."""
    if spec.setpoint_rate is None:
        return np.zeros(len(spec.tracked))
    return spec.setpoint_rate * spec.period * (1 + spec.clock) / spec.sensor.step[list(spec.tracked)]


def _rooms(plant: Plant, controller: Controller) -> tuple[list[Array], list[Array]]:
    """For each case, what a limiter's steps may add to each guarded row; and that with all the room."""
    cases = Loop(plant, replace(controller, slew=np.zeros(controller.references))).cases
    found = [
        Response(case, case.close(controller.weights), case.guarded, DENSITY, stride=0) for case in cases
    ]
    allowed = headroom.allowed_usage(max((each.peak / each.loop.guard_limits).max() for each in found))

    def room(loop: Loop, sides: Array) -> Array:
        return (allowed * loop.guard_limits / loop.side_weights[:, loop.guarded] - sides).min(axis=0)

    return [room(each.loop, each.sides) for each in found], [room(each.loop, each.at_rest) for each in found]


def _with_smaller_box(found: Candidate, controller: Controller) -> Candidate:
    """A default start box that leaves the setpoints most of the room."""
    spec = found.design.spec
    assert spec.start is not None
    assert spec.scale is not None
    bounds = estimate(Loop(found.plant, controller), controller.weights, rough=True).bounds * spec.scale
    most = np.concatenate(_rooms(found.plant, replace(controller, linear_share=0.0))[0])
    taken = (1 - np.concatenate(_rooms(found.plant, controller)[0]) / most)[most > 0].max(initial=0.0)
    share = max(_BOX_SHARE / max(taken, _BOX_SHARE), (_LEAST_BOX * bounds / spec.start).max())
    return found if share >= 1 else with_chosen_goals(found, start=spec.start * goals.round_down(share))


def _with_controller(found: Candidate, controller: Controller) -> Candidate:
    """The candidate with a limiter in its controller, in its gains, and in its expected ripple."""
    gains = {key: value for key, value in found.design.controller.items() if key != "ramp_pole"}
    design = replace(found.design, controller=gains | limiter.describe(controller, found.design.spec))
    ripple = expected_ripple(Loop(found.plant, controller), controller.weights)[0]
    ripple = math.inf if found.ripple == math.inf else ripple
    return replace(found, design=design, controller=controller, ripple=ripple)


def _fitted(plant: Plant, controller: Controller, rooms: list[Array], slew: Array, moves: Array) -> Array:
    """The slew limits, scaled until the setpoints together fill the room. Jitter makes that nonlinear."""
    for _ in range(_FITTINGS):
        filled = 0.0
        still, moving = (Loop(plant, replace(controller, slew=each)).cases for each in (0 * slew, slew))
        for before, after, room in zip(still, moving, rooms, strict=True):
            sides = [
                Response(loop, loop.close(controller.weights), loop.guarded, DENSITY, stride=0).sides
                for loop in (before, after)
            ]
            filled = max(filled, ((sides[1] - sides[0]) / room).max())
        slew = np.minimum(slew / filled, moves)
    return slew


def _limited(found: Candidate, asked: Spec, nominal: Plant) -> _Move:
    """The candidate with the fastest limiter found. Where there is no room for one, it never arrives."""
    controller = limiter.with_limiter(found.controller)
    if asked.start is None:
        found = _with_smaller_box(found, controller)
    spec, plant, count = found.design.spec, found.plant, controller.references
    rooms, widest = _rooms(plant, controller)
    if not np.all(np.concatenate(widest) > 0):
        return _Move(found, math.inf, 0.0)
    cramped = not np.all(np.concatenate(rooms) > 0)
    rooms = widest if cramped else rooms
    low, high = np.minimum(spec.setpoint_low, 0), np.maximum(spec.setpoint_high, 0)
    moves = np.maximum(high - low if _needs_limiter(spec) else spec.setpoint_counts, 1.0)
    rates, decay = _path_rates(spec), found.design.margins.decay * spec.period
    loops = Loop(nominal, controller), Loop(plant, controller).cases
    shapes: list[Shape] = []
    for i in range(count):
        wishes = Wishes(moves[i], _RATE_TO_SPARE * rates[i], overshoot.aim(spec), decay)
        shapes.append(Chooser(*loops, [room / count for room in rooms], i, wishes).best())
        controller = limiter.with_feedforward(controller, i, shapes[-1].pole, shapes[-1].gains)
    slew = _fitted(plant, controller, rooms, np.array([shape.slew for shape in shapes]), moves)
    tails = np.array([shape.tail for shape in shapes])
    arrival, unhindered = (
        float((spec.setpoint_counts / each + tails).max() * spec.period)
        for each in (slew, _fitted(plant, controller, widest, slew, moves))
    )
    passing = [
        each
        for each in (limiter.with_slew(controller, spec, share * slew) for share in (1.0, *_SLOWER))
        if each.slew is not None and np.all(each.slew >= _LEAST_RATE_TO_SPARE * rates)
    ]
    options = [_with_controller(found, each) for each in passing if not cramped]
    if not options or options[0].ripple == math.inf:
        return _Move(found, math.inf, 0.0, unhindered)
    first, *slower = options
    past = max(shape.overshoot for shape in shapes)
    return _Move(replace(first, slower=tuple(slower)), arrival, past, unhindered)


def _ramped(found: Candidate, nominal: list[Plant]) -> _Move:
    """The candidate with its first-order ramp; slower, or with less feed-forward, for `goal.overshoot`."""
    spec, controller, path = found.design.spec, found.controller, found.controller.path
    assert path is not None
    variants, loop = [controller.weights], Loop(found.plant, controller)
    for share in _FEEDFORWARD_SHARES if spec.overshoot is not None else ():
        weights = controller.weights.copy()
        weights[controller.block(path.demands, path.targets)] *= share
        rates = [headroom.fastest_ramp(loop, weights)]
        pace = 2.0 ** math.floor(math.log2(found.design.margins.decay * spec.period))
        rates += [rate for rate in pace * 2.0 ** np.arange(_SLOWER_RAMPS - 2, -2, -1) if rate < rates[0]]
        variants += [controller.ramped(weights, rate) for rate in rates]
    overshoots, arrivals = step_figures([Loop(plant, controller) for plant in nominal], variants)
    best = np.lexsort([arrivals, np.maximum(overshoots, overshoot.aim(spec))])[0]
    controller = replace(controller, weights=variants[best])
    gains = found.design.controller | {
        "ramp_pole": controller.in_units(spec, path.remaining, path.gaps),
        "feedforward": controller.in_units(spec, path.demands, path.targets),
    }
    found = replace(found, design=replace(found.design, controller=gains), controller=controller)
    return _Move(found, float(arrivals[best]), float(overshoots[best]))


def _shaped(found: Candidate, asked: Spec) -> _Move:
    """The better of the two ways. It never arrives if the spec needs a limiter and there is no room."""
    nominal = overshoot.nominal_plants(found.plant)
    limited = _limited(found, asked, nominal[0])
    if _needs_limiter(asked):
        return limited
    ramped = replace(_ramped(found, nominal), unhindered=limited.unhindered)
    if limited.arrival == math.inf:
        return ramped
    missed, missed_by_ramp = (overshoot.misses(asked, each.overshoot) for each in (limited, ramped))
    if missed > missed_by_ramp or (
        missed == missed_by_ramp and limited.arrival > _WORTH_A_LIMITER * ramped.arrival
    ):
        return ramped
    if missed_by_ramp > missed:
        return limited
    gain = ramped.arrival / limited.arrival
    if gain < _WORTH_A_DEAR_PROOF and asked.is_family and Family(found.plant, Caution()).is_nonlinear():
        notice = (
            f"the largest setpoint step takes about {ramped.arrival:.3g} s, behind a first-order ramp. With "
            f'tracking.changes = "any" a slew limiter takes its place, and may be {gain:.2g} times as fast, '
            "but for a nonlinear plant its proof takes much longer and may fail."
        )
        return replace(ramped, found=ramped.found.with_notices([notice]), unhindered=math.inf)
    # A family's proof is dear, and what defeats a limiter there is seldom a little too much speed.
    slower = (*limited.found.slower[: not asked.is_family], ramped.found)
    return replace(limited, found=replace(limited.found, slower=slower))


def _best_of_each_kind(found: list[Candidate]) -> tuple[Candidate, Candidate | None]:
    """The most promising design with no filter on its sensors, and the filtered one that beats it, if any."""
    return (found[1], found[0]) if is_filtered(found[0].design) else (found[0], None)


def _for_wider_box(spec: Spec, method: Callable[[Spec], list[Candidate]], factor: float) -> list[Candidate]:
    """The designs for a multiple of the spec's start box, with the spec's own. There may be none."""
    assert spec.start is not None
    scale = spec.start if spec.scale is None and not spec.full_state else spec.scale
    try:
        found = method(replace(spec, start=factor * spec.start, scale=scale))
    except InfeasibleError:
        return []
    return [with_chosen_goals(each, start=spec.start) for each in found if each.ripple < math.inf]


def _no_room(spec: Spec) -> InfeasibleError:
    keys = "tracking.rate" if spec.setpoint_rate is not None else 'tracking.changes = "any"'
    lower = "lower tracking.rate, " if spec.setpoint_rate is not None else ""
    return InfeasibleError(
        f"with {keys}, the start box, the settled noise and the setpoints' range leave a moving setpoint too "
        f"little room under the converters' limits. To make some, {lower}shrink goal.start or the range of "
        "the setpoints, or lower goal.decay."
    )


def _hindrance(move: _Move) -> list[str]:
    """Tells where the other goals make the largest step notably slower."""
    if not move.arrival > _NOTABLY_SLOWER * move.unhindered:
        return []
    taken = f"about {move.arrival:.3g} s" if move.arrival < math.inf else "longer than was simulated"
    return [
        f"the largest setpoint step takes {taken}. It would take {move.unhindered:.3g} s if the start box, "
        "the loads and the noise left it all the room under the converters' limits. For a faster one, "
        'shrink goal.start, lower goal.decay, or set goal.saturation = "allow".'
    ]


def _told(move: _Move, spec: Spec) -> Candidate:
    """The candidate with what the user should know of its moves. Refuses a design that overshoots."""
    missed = [overshoot.missed_text(spec, move.overshoot)] if overshoot.misses(spec, move.overshoot) else []
    if missed and spec.method in overshoot.CHOOSES_GAINS and move.found.ripple < math.inf:
        raise InfeasibleError(f"{missed[0]} Raise it, or change goal.decay.")
    slower = tuple(each.with_notices([*missed, _SLOWED]) for each in move.found.slower)
    return replace(move.found.with_notices([*_hindrance(move), *missed]), slower=slower)


def _as_good(move: _Move, plain: _Move, spec: Spec) -> bool:
    """Whether a filtered design moves about as well as the plain one, so that its lower ripple decides."""
    in_time = move.arrival < math.inf and move.arrival <= _NOTABLY_SLOWER * plain.arrival
    return in_time and not overshoot.misses(spec, move.overshoot)


def tracking_candidates(spec: Spec, method: Callable[[Spec], list[Candidate]]) -> list[Candidate]:
    """The designs for a spec with setpoints. `method` gives the candidates of `design.method`."""
    found = method(spec)
    if found[0].controller.path is None:
        if spec.overshoot is None:
            return found
        past = overshoot.overshoot_of(overshoot.nominal_plants(found[0].plant), found[0].controller)
        return [_told(_Move(found[0], 0.0, past), spec)]
    if found[0].ripple == math.inf:
        return found
    first, filtered = _best_of_each_kind(found)
    move = _shaped(first, spec)
    for factor in _WIDER_BOXES if spec.method == "optimal" and spec.start is not None else ():
        if move.arrival <= _WORTH_A_SEARCH * move.unhindered:
            break
        if not (found := _for_wider_box(spec, method, factor)):
            break
        wider, wider_filtered = _best_of_each_kind(found)
        if move.arrival < math.inf and wider.ripple > _RIPPLE_FOR_ROOM * first.ripple:
            break
        other = _shaped(wider, spec)
        if other.arrival > _WORTH_A_LIMITER * move.arrival:
            break
        move, filtered = other, wider_filtered
    if _needs_limiter(spec) and move.arrival == math.inf:
        raise _no_room(spec)
    moves = [move]
    if filtered and _as_good(other := _shaped(filtered, spec), move, spec):
        moves.insert(0, other)
    return [_told(each, spec) for each in moves]
