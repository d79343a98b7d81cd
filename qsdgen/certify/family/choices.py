"""The choices for one cell: how long its responses run, its terms, its lattice and its grid.

Each is made from what an earlier, coarser attempt showed.
"""

import heapq
import math
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from itertools import combinations_with_replacement

import numpy as np

from qsdgen.common import Array
from qsdgen.errors import ClaimError
from qsdgen.kernel.family.basis import HIGHEST_DEGREE, INTERVALS, MOST_NODES, Basis
from qsdgen.kernel.family.cells import Box, Cell, variables
from qsdgen.kernel.family.envelope import Envelope
from qsdgen.kernel.family.expansion import SingularityError
from qsdgen.kernel.family.loop import Loop
from qsdgen.kernel.family.period import MOST_GAPS, Flow
from qsdgen.kernel.family.polynomial import constant
from qsdgen.kernel.family.responses import Responses
from qsdgen.kernel.lyapunov import spectral_radius

Term = tuple[int, ...]

_SETTLED_SHARE = 0.025
"""What the polynomials' errors may add to a bound."""
_ROOM_SHARE = 0.3
"""How much they may take of the room that a signal has left below its limit."""
_SAG = 1e-2
"""The share of a bound that the remainder between the grid's instants may take."""
_NONLINEAR_SHARE = 0.05
"""Of a bound. Past this, sharp sources are worth their time."""
_MANY_GAPS = 12
_MOST_SHARP = 8
_LEAST_MASS = 1e-9


def first_terms(count: int, degree: int) -> tuple[Term, ...]:
    """All terms up to a total degree. Where those are many, only each variable alone."""
    many = math.comb(count + degree, degree) > 12 * degree**2
    factors = [chosen for k in range(degree + 1) for chosen in combinations_with_replacement(range(count), k)]
    return tuple(
        tuple(each.count(i) for i in range(count)) for each in factors if not (many and len(set(each)) > 1)
    )


def nominal_point(box: Box) -> Array:
    """The point of [-1, 1]^d at which each constant has the middle of the range that the spec gave it."""
    ranges = [box[place] for place in variables(box)]
    return np.array([float((r.low - r.high) / (r.low + r.high)) if r.inverted else 0.0 for r in ranges])


def pinned(
    box: Box, point: Array, roles: tuple[str, ...] = ("parameter", "clock", "load", "setpoint")
) -> Box:
    """The box with the variables of these roles fixed at a point of [-1, 1]^d."""
    fixed = list(box)
    for place, t in zip(variables(box), point.tolist(), strict=True):
        if (each := box[place]).role in roles:
            value = each.middle + (each.high - each.middle) * Fraction(t)
            fixed[place] = replace(each, low=value, high=value)
    return tuple(fixed)


def state_matrix(loop: Loop, on_state: Array) -> Array:
    """One step of the loop over its slots, from a member's F over [x; taps]."""
    heads = np.flatnonzero([age == 0 for _, age in loop.slots])
    A = np.eye(len(loop.slots), k=-1)
    A[heads] = 0.0
    A[np.ix_(heads, heads[loop.entries] + loop.ages)] = on_state
    return A


def slowest_member(loop: Loop) -> tuple[float, Array]:
    """The largest spectral radius of the linear loop at some points of the cell, and that point."""
    on_state = loop.closed(loop.F).coefficients[:, :, loop.y.span("x", "taps")]
    count = loop.basis.terms.shape[1]
    points = np.zeros((1, count))
    if np.abs(on_state[1:]).max(initial=0.0) > 1e-13:
        random, samples = np.random.default_rng(0), 48 if len(loop.slots) < 64 else 6
        inside = random.uniform(-1, 1, (samples // 3, count))
        points = np.unique(np.vstack([points, random.choice([-1.0, 1.0], (samples, count)), inside]), axis=0)
    radii = []
    for F in np.tensordot(loop.basis.at(points), on_state, 1):
        A = state_matrix(loop, F)
        radii.append(spectral_radius(A) if np.isfinite(A).all() else math.inf)
    return max(radii), points[np.argmax(radii)]


def looseness(responses: Responses) -> tuple[float, float]:
    """What the polynomials' errors cost over what they may: in the bounds, and in the room below the
    limits."""
    loop, tally, residuals = responses.loop, responses.tally, responses.bounded.span("residuals")
    points, guards, n = loop.watched.span("points"), loop.watched.span("guards"), loop.problem.n
    kernel = responses.kernel[:, :, responses.varying.span("injections")]
    gain = kernel.sum(axis=1)
    feedback = spectral_radius(gain[residuals]) if np.isfinite(gain).all() else math.inf
    if not feedback < 0.9:
        return 1e3 * feedback, 1e3 * feedback
    amplified = np.linalg.inv(np.eye(len(gain.T)) - gain[residuals])
    lost = tally.lost[responses.fixed].sum(axis=0) + responses.steady_error
    error = (lost + gain @ amplified @ lost[residuals])[points].reshape(-1, n).max(axis=0)
    settled = responses.base[-1, points].reshape(-1, n).max(axis=0)
    in_bounds = (error / np.maximum(settled, 0.01 * settled.max())).max() + feedback

    injected = responses.base[:, residuals] @ amplified.T
    if loop.movement.resting:  # the first row then holds for all of time
        injected[:] = injected[0]
    lags = kernel.shape[1]
    convolved = [
        np.einsum("rlc,lc->r", kernel[guards, : b + 1], injected[b::-1])
        for b in np.unique(np.geomspace(1, lags, 24).astype(int)) - 1
    ]
    excess = np.max(convolved, axis=0) + tally.lost[-1, guards] + lost[guards]
    room = np.abs(1 - responses.base[:, guards].max(axis=0)) + 0.005
    return float(in_bounds / _SETTLED_SHARE), float((excess / room).max() / _ROOM_SHARE)


def is_cut_short(responses: Responses) -> bool:
    """Whether the responses were still alive when they were cut off."""
    by_lag = responses.kernel[responses.loop.watched.span("points")]
    late, whole = by_lag[:, by_lag.shape[1] * 7 // 8 :].sum(axis=(0, 1)), by_lag.sum(axis=(0, 1))
    return bool(np.any(late > 1e-4 * whole + 1e-100))


def masses(responses: Responses) -> Array:
    """For each term, the largest share that it has in a state's bound or in a signal's limit."""
    loop, by_term = responses.loop, responses.tally.by_term
    points, guards = loop.watched.span("points"), loop.watched.span("guards")
    fixed = by_term[responses.fixed].sum(axis=0)
    settled = fixed[points] + np.abs(responses.offsets[points])
    sizes = settled.sum(axis=1, keepdims=True)
    in_bounds = settled / np.maximum(sizes, 0.1 * sizes.max())
    transient = by_term[-1, guards].copy()
    for course, sums in zip(
        loop.movement.resting, by_term[-1 - len(loop.movement.resting) : -1], strict=True
    ):
        transient += float(course.slew) * sums[guards]
    return np.vstack([in_bounds, fixed[guards] + transient]).max(axis=0)


def more_terms(known: dict[Term, float], count: int) -> tuple[Term, ...]:
    """The `count` terms of largest mass, by what is `known` and a geometric guess at the rest."""
    zero = min(known)
    mass = dict(known) | {zero: 1.0}

    def moved(term: Term, variable: int, by: int) -> Term:
        return (*term[:variable], term[variable] + by, *term[variable + 1 :])

    def ratio(variable: int, degree: int) -> float:
        """By which a mass falls when a variable's degree rises to this."""
        powers = [moved(zero, variable, k) for k in range(degree + 1)]
        while len(powers) > 2 and not (powers[-1] in known and powers[-2] in known):
            powers.pop()
        return min(0.8, mass.get(powers[-1], 0.0) / (mass.get(powers[-2], 0.0) + 1e-300))

    heap, chosen = [(-size if any(term) else -math.inf, term) for term, size in mass.items()], list[Term]()
    heapq.heapify(heap)
    while heap and len(chosen) < count:
        size, term = heapq.heappop(heap)
        if -size < _LEAST_MASS and sum(term) > 1:
            continue
        chosen.append(term)
        for variable in range(len(zero)):
            child = moved(term, variable, 1)
            parents = {i: moved(child, i, -1) for i, degree in enumerate(child) if degree}
            if (
                child not in mass
                and child[variable] <= HIGHEST_DEGREE
                and all(p in mass for p in parents.values())
            ):
                guesses = [mass[parent] * ratio(i, child[i]) for i, parent in parents.items()]
                mass[child] = float(np.median(guesses))
                heapq.heappush(heap, (-mass[child], child))
    # Every variable keeps its linear term, or it would be a plain ball.
    linear = [term for term in known if sum(term) == 1 and term not in chosen]
    return (*chosen, *linear)


def best_lattice(basis: Basis, known: dict[Term, float]) -> tuple[int, ...]:
    """Refine the lattice along one variable at a time, wherever that saves most for the nodes it costs."""
    mass = np.array([known.get(tuple(term), 0.0) for term in basis.terms.tolist()])
    intervals, most = (0,) * basis.terms.shape[1], min(MOST_NODES, max(72, basis.size))

    def nodes(choice: tuple[int, ...]) -> int:
        return math.prod(count + 1 for count in choice)

    while (missed := basis.misses(intervals) @ mass) > 5e-3:
        options = [
            (*intervals[:i], finer, *intervals[i + 1 :])
            for i, count in enumerate(intervals)
            for finer in INTERVALS[INTERVALS.index(count) + 1 :][:3]
        ]
        savings = {
            option: (missed - basis.misses(option) @ mass) / math.log(nodes(option) / nodes(intervals))
            for option in options
            if nodes(option) <= most
        }
        if max(savings.values(), default=0.0) < 3e-3:
            break
        intervals = max(savings, key=savings.__getitem__)
    return intervals


def _gaps(flow: Flow, entry: Array, allowed: Array) -> tuple[int, ...] | None:
    """The longest gaps whose sag is `allowed` when xi has the sizes `entry`; None if there are too many."""
    gaps, place, halfway = list[int](), Fraction(0), constant(flow.basis, np.eye(len(entry)))
    while place < 1:
        if len(gaps) == MOST_GAPS // 2:
            return None
        bend, level = flow.curvature(halfway).magnitude @ entry, place.denominator.bit_length() - 1
        while level < flow.finest and not np.all(flow.sag(level, bend)[: len(allowed)] <= allowed):
            level += 1
        gaps.append(level)
        place += Fraction(1, 2**level)
        halfway = flow.step(level + 1) @ halfway
    return tuple(gaps)


def best_levels(responses: Responses) -> tuple[tuple[int, ...], ...]:
    """A grid whose remainders are small beside the settled bounds."""
    loop, values, levels = responses.loop, responses.base[-1], []
    bounds = values[loop.watched.span("points")].reshape(-1, loop.problem.n).max(axis=0)
    for stretch, entry in zip(loop.period.stretches, loop.entry_sizes(values), strict=True):
        allowed = _SAG * np.maximum(bounds, 0.05 * bounds.max())
        for _ in range(200):
            if gaps := _gaps(stretch.flow, entry, allowed):
                # On a stiff plant, half of many gaps are not worth their time.
                gaps = (len(gaps) > _MANY_GAPS and _gaps(stretch.flow, entry, 4 * allowed)) or gaps
                break
            allowed = allowed * 2
        levels.append(gaps or (0,))
    return tuple(levels)


def nonlinear_part(envelope: Envelope) -> Array:
    """What the remainders add to each state's settled bound, over its scale."""
    loop, responses, span = envelope.loop, envelope.responses, envelope.unknowns.span
    u = np.zeros(envelope.unknowns.size)
    u[span("rates", "sharp")] = envelope.history[-1, span("rates", "sharp")]
    sizes = envelope.unknowns.slack_sizes(u)
    sizes[loop.sizes.span("one")] = 0.0
    u[span("injections")][: loop.problem.n] = loop.period.slack @ sizes
    added = responses.kernel[loop.watched.span("points")].sum(axis=1) @ envelope.unknowns.input_sizes(u)
    return added.reshape(-1, loop.problem.n).max(axis=0)


def weightiest_sources(responses: Responses, least: float = 0.0) -> tuple[int, ...]:
    """The nonlinear sources that would move the state most, at the peak of the linear loop's transient.

    None, unless together they might move it by more than `least` times that peak.
    """
    loop, problem, expansion = responses.loop, responses.loop.problem, responses.loop.anchor.expansion
    peaks, points = responses.base.max(axis=0), loop.watched.span("points")
    state = peaks[points].reshape(-1, problem.n).max(axis=0)
    commands = peaks[loop.watched.span("commands")].reshape(-1, problem.m).max(axis=0)
    deviations = np.concatenate([state * loop.scale, commands * problem.actuator.step, problem.disturbance])
    by_input, n = responses.kernel[: problem.n].sum(axis=1), problem.n
    per_rate = (1 if problem.discrete else problem.period) / loop.scale
    by_rates = by_input[:, responses.varying.span("injections")][:, :n] * per_rate
    gain = np.hstack([by_rates, by_input[:, responses.varying.span("readings")] * loop.per_sensor_error])
    for share in 0.5 ** np.arange(12):
        with suppress(SingularityError):
            sizes = expansion.source_ranges(share * deviations).max(axis=1)
            weights = (gain @ (expansion.effects.magnitude * sizes) / state[:, None]).max(axis=0)
            if share == 1 and weights.sum() <= least:
                return ()
            ranked = np.argsort(-weights, kind="stable")[:_MOST_SHARP]
            return tuple(sorted(int(k) for k in ranked if weights[k] > max(0.02 * weights.max(), 1e-100)))
    return ()


def needs_sharp_sources(responses: Responses, outcome: Envelope | ClaimError) -> bool:
    """Whether the nonlinear remainders stop a proof that the linear loop allows, or take much of its
    bounds."""
    loop = responses.loop
    if not loop.anchor.expansion.sources:
        return False
    if isinstance(outcome, ClaimError):
        return bool(responses.base[:, loop.watched.span("guards")].max() < 1)
    return bool(np.any(nonlinear_part(outcome) > _NONLINEAR_SHARE * outcome.bounds[-1]))


def is_fine_enough(responses: Responses, cell: Cell, suggested: Cell, known: dict[Term, float]) -> bool:
    """Whether a suggested grid and lattice would gain too little over those of the cell."""
    basis = responses.loop.basis
    mass = np.array([known[term] for term in cell.terms])
    finer_grid = sum(map(len, suggested.levels)) > 1.4 * sum(map(len, cell.levels))
    return not finer_grid and (basis.misses(cell.lattice) - basis.misses(suggested.lattice)) @ mass < 0.03


def influences(loop: Loop) -> Array:
    """How far each variable moves the rest point of a nonlinear plant, over the scale. Zero for a linear
    one."""
    moves = np.abs(loop.displacement.coefficients[:, :, 0]).max(axis=1) * bool(loop.anchor.expansion.sources)
    return moves @ (loop.basis.terms > 0)


def strained_points(responses: Responses) -> Array:
    """The two opposite corners of the cell between which the rest point moves most, by its linear terms."""
    basis, moves = responses.loop.basis, responses.loop.displacement.coefficients[:, :, 0]
    linear = basis.terms.T @ (moves * (basis.terms.sum(axis=1) == 1)[:, None])
    corner = np.where(linear[:, np.abs(linear).sum(axis=0).argmax()] < 0, -1.0, 1.0)
    return np.array([corner, -corner])
