"""One period of an exact linear plant, as linear maps in ball arithmetic.

The maps act on the **plant vector** [x; u_k; u_(k-1); ...; u_(k-lags); d; g]:

- x, the state at the sample, less the operating state and over `unit`;
- the inputs, less the operating input and in counts, newest first;
- d, the constant load over its limit;
- g, the **generators**: channels that stand for the disturbance and the jitter of this period.

Over a piece of the `timeline` in which a command is pending, the input is the new one or the old one. So
it is their mean, plus a signal of at most half their difference, the **swing**. That signal and the
varying disturbance are the piece's **pushes**, and `flow.generators` encloses what they add to x.
"""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from qsdgen.errors import ClaimError
from qsdgen.kernel import balls
from qsdgen.kernel.arrays import Array
from qsdgen.kernel.balls import Balls
from qsdgen.kernel.channels import Channel, Fixed, SwingBounded
from qsdgen.kernel.flow import Flow, Levels, covers, generators, graded_generators
from qsdgen.kernel.problem import Problem, exact_time
from qsdgen.kernel.timeline import Piece, reading_lag, timeline

MOST_GRADES = 48


@dataclass(frozen=True, eq=False)
class Segment:
    """What the plant does over one piece of the timeline."""

    flow: Flow
    """Of xi = [x; mean input; d], with the segment's length as the unit of time."""
    entry: Balls
    """xi at the start, from the plant vector."""
    pushes: Balls
    """Columns that add to d(xi)/ds, each times any signal within the size of its channel."""
    push_channels: tuple[Channel, ...]
    share: Fraction
    """Of the period."""


@dataclass(frozen=True, eq=False)
class SampledPlant:
    """See the module's description."""

    n: int
    m: int
    q: int
    lags: int
    unit: Array
    reading: Balls
    """Sensor counts from x, before noise and rounding."""
    feedthrough: Balls
    """The counts that the input of `reading_lag` adds to them."""
    reading_lag: int | None
    """None where D is zero."""
    rates: Balls
    """From [x; u; d]: dx/dt times the period or, for a discrete plant, the change of x in a period."""
    varying: Balls
    """What the disturbance w, over its bound, adds to those."""
    segments: tuple[Segment, ...]
    """A discrete plant has none."""
    following: Balls
    """x at the next sample, from the plant vector."""
    swings: Array
    """Rows that give the swings from the plant vector."""
    generators: tuple[Channel, ...]
    arrivals: tuple[int, ...]
    """The generators that are the means of the swings' pushes."""


def usual_pieces(problem: Problem) -> int:
    """How many pieces to cut the period into. Format 1 does not store the number, so this rule is fixed.

    Shorter pieces follow a varying disturbance more closely, at the price of more generators.
    """
    if problem.discrete or not problem.disturbance.any() or problem.n > 16:
        return 1
    return 2 if problem.n > 8 else 4


def _follow(
    pieces: list[Piece], rates: Balls, varying: Balls, m: int, lags: int, grading: Levels | None
) -> tuple[list[Segment], Balls, Array, list[Channel], list[int]]:
    """The segments of a continuous plant, its next x, its swings, its generators and its arrivals."""
    n, q = varying.nrows(), varying.ncols()
    A, B = balls.part(rates, slice(n), slice(n)), balls.part(rates, slice(n), slice(n, n + m))
    windows = sorted({piece.lag for piece in pieces if piece.pending})
    flows: dict[Fraction, Flow] = {}
    spreads: dict[tuple[Fraction, int], Balls] = {}
    pushed, channels, arrivals = [], list[Channel](), list[int]()
    if grading is not None and len(grading) != len(pieces):
        raise ClaimError("the certificate's grading does not cover the period")
    for number, piece in enumerate(pieces):
        length = balls.number(piece.share)
        if piece.share not in flows:
            flows[piece.share] = Flow(balls.stack([[rates * length], [balls.zeros(m + q, n + m + q)]]))
        if grading is not None and not covers(grading[number], flows[piece.share].finest, MOST_GRADES):
            raise ClaimError("the certificate's grading does not cover the period")
        pushes = balls.stack([[varying, B / 2] if piece.pending else [varying]]) * length
        push_channels: list[Channel] = [Fixed()] * q
        if piece.pending:
            push_channels += [SwingBounded(windows.index(piece.lag) * m + j) for j in range(m)]
        effect = [balls.zeros(n, 0)]
        for index, channel in enumerate(push_channels):
            push = balls.part(pushes, slice(n), [index])
            if grading is not None and index < q:
                effect.append(graded_generators(A * length, push, grading[number]))
            else:
                if (piece.share, index) not in spreads:
                    spreads[piece.share, index] = generators(A * length, push)
                effect.append(spreads[piece.share, index])
            if index >= q and effect[-1].ncols():
                arrivals.append(len(channels))
            channels += [channel] * effect[-1].ncols()
        pushed.append((pushes, tuple(push_channels), balls.stack([effect])))

    used = n + m * (lags + 1) + q
    pick = np.eye(used + len(channels))
    commands, load = pick[n : used - q].reshape(lags + 1, m, -1), pick[used - q : used]
    state, segments = balls.matrix(pick[:n]), []
    for piece, (pushes, kinds, spread) in zip(pieces, pushed, strict=True):
        mean = (commands[piece.lag] + commands[piece.lag + piece.pending]) / 2
        entry = balls.stack([[state], [balls.matrix(np.vstack([mean, load]))]])
        padded = balls.stack([[pushes], [balls.zeros(m + q, pushes.ncols())]])
        segments.append(Segment(flows[piece.share], entry, padded, kinds, piece.share))
        state = balls.part(flows[piece.share].step[0], slice(n)) * entry
        state += spread * balls.matrix(pick[used : used + spread.ncols()])
        used += spread.ncols()
    swings = np.vstack([pick[:0], *(commands[lag] - commands[lag + 1] for lag in windows)])
    return segments, state, swings, channels, arrivals


def sample(problem: Problem, unit: Array, pieces: int, grading: Levels | None = None) -> SampledPlant:
    """Discretise the plant, with states measured in `unit`. Call within `working_precision`.

    A `grading` has, for each piece of the timeline, the gaps of the disturbance's `graded_generators`.
    """
    n, m, q = problem.n, problem.m, problem.E.shape[1]
    cut = timeline(problem, pieces)
    seen = reading_lag(problem) if problem.D.any() else None
    lags = max(seen or 0, *(piece.lag + piece.pending for piece in cut))
    time = balls.number(1 if problem.discrete else exact_time(problem.period))
    to_rate = balls.diagonal([time / size for size in unit.tolist()])
    A = to_rate * balls.matrix(problem.A) * balls.diagonal(unit)
    B = to_rate * balls.matrix(problem.B) * balls.diagonal(problem.actuator.step)
    E = to_rate * balls.matrix(problem.E)
    load, varying = E * balls.diagonal(problem.load), E * balls.diagonal(problem.disturbance)

    if problem.discrete:
        # x+ = A x + B u_(k-lag) + E (d + w), and each entry of w is a generator as it stands.
        rates = balls.stack([[A - balls.identity(n), B, load]])
        newer, older = balls.zeros(n, m * cut[0].lag), balls.zeros(n, m * (lags - cut[0].lag))
        following = balls.stack([[A, newer, B, older, load, varying]])
        segments, swings = list[Segment](), np.zeros((0, following.ncols()))
        channels: list[Channel] = [Fixed()] * q
        arrivals = list[int]()
    else:
        rates = balls.stack([[A, B, load]])
        segments, following, swings, channels, arrivals = _follow(cut, rates, varying, m, lags, grading)
    per_count = balls.diagonal([1 / balls.number(step) for step in problem.sensor.step.tolist()])
    return SampledPlant(
        n=n,
        m=m,
        q=q,
        lags=lags,
        unit=unit,
        reading=per_count * balls.matrix(problem.C) * balls.diagonal(unit),
        feedthrough=per_count * balls.matrix(problem.D) * balls.diagonal(problem.actuator.step),
        reading_lag=seen,
        rates=rates,
        varying=varying,
        segments=tuple(segments),
        following=following,
        swings=swings,
        generators=tuple(channels),
        arrivals=tuple(arrivals),
    )
