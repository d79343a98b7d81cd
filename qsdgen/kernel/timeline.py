"""Which command acts on the plant at each time of a period. Times are exact fractions of the period.

The command u_(k-j) of sample k - j, which has **lag** j at sample k, arrives at some time in the window
[delay - jitter, delay + jitter] after its own sample. Counted from sample k, that is

    [delay - jitter - j, delay + jitter - j].

At a time s, the newest command that may have arrived has the least j with delay - jitter - j <= s, so

    lag(s) = ceil(delay - jitter - s).

It is still pending while s < delay + jitter - lag(s), and u_(k-lag-1) may then act in its place. Since
2 jitter <= 1, windows do not overlap, and no older command can. Both facts change only where s is an end
of a window, so the period is cut there, and each piece is judged at its beginning.
"""

import math
from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise

from qsdgen.errors import ClaimError
from qsdgen.kernel.problem import Problem, exact_time

MOST_PIECES = 16


@dataclass(frozen=True)
class Piece:
    """Part of a period."""

    share: Fraction
    lag: int
    """Of the newest command that may act."""
    pending: bool
    """That command may be yet to come, and the one before it may still act."""


def _window(problem: Problem) -> tuple[Fraction, Fraction]:
    """The earliest and the latest arrival of a command, in periods after its sample."""
    period = exact_time(problem.period)
    delay, jitter = exact_time(problem.delay) / period, exact_time(problem.jitter) / period
    if not 0 <= jitter <= min(delay, Fraction(1, 2)):
        raise ClaimError("timing.jitter must be at most the delay, and at most half the period")
    if problem.discrete and (jitter or delay % 1):
        raise ClaimError("a discrete plant takes no jitter, and only a delay of whole periods")
    if early := exact_time(problem.sample_jitter) / period:
        if not (0 < early <= min(delay - jitter, Fraction(1, 2))):
            raise ClaimError(
                "timing.sample_jitter must be at most delay - jitter, and at most half the period"
            )
        if problem.discrete:
            raise ClaimError("a discrete plant takes no timing.sample_jitter")
    return delay - jitter, delay + jitter


def timeline(problem: Problem, pieces: int) -> list[Piece]:
    """The period, cut into so many equal `pieces`, and also at the ends of the window."""
    if not 0 < pieces <= (1 if problem.discrete else MOST_PIECES):
        raise ClaimError(f"the certificate cuts the period into {pieces} pieces")
    earliest, latest = _window(problem)
    edges = {Fraction(k, pieces) for k in range(pieces + 1)} | {earliest % 1, latest % 1}
    found = []
    for begin, end in pairwise(sorted(edges)):
        lag = math.ceil(earliest - begin)
        found.append(Piece(end - begin, lag, pending=begin < latest - lag))
    return found


def reading_lag(problem: Problem) -> int:
    """The lag of the command that is in effect just before a sample, which feedthrough shows a sensor.

    The command of lag j has arrived strictly before the sample if arrival < j, so j = floor(arrival) + 1.
    """
    earliest, latest = _window(problem)
    if problem.sample_jitter:
        raise ClaimError("no proof covers timing.sample_jitter with feedthrough")
    if math.floor(earliest) != math.floor(latest):
        raise ClaimError("with feedthrough, timing.jitter may not move a command's arrival across a sample")
    return math.floor(latest) + 1
