"""The harness's own model of the plant, in floats. It shares no code with the proof that it tests."""

import math
from bisect import bisect_left
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from itertools import pairwise

import numpy as np

from qsdgen.certify.claim import Certified
from qsdgen.common import Array, Counts
from qsdgen.spec.types import Spec

POINTS = 10
"""The fewest instants of a period at which the plant is looked at."""
_MOST_POINTS = 80


def exponential(X: Array) -> Array:
    """exp(X), by squaring D = exp(X / 2^k) - I as D <- 2 D + D^2.

    Leaving out I keeps the slow modes of a stiff matrix from being rounded away. A needlessly large k
    then costs no accuracy, so neither does bad scaling.
    """
    halvings = max(0, math.frexp(np.abs(X).sum(axis=1).max())[1]) + 6
    small, identity = np.ldexp(X, -halvings), np.eye(len(X))
    D = np.zeros_like(small)
    for order in range(8, 0, -1):
        D = small @ (identity + D) / order
    with np.errstate(over="ignore", invalid="ignore"):  # the loop reports a plant that leaves the floats
        for _ in range(halvings):
            D = 2 * D + D @ D
    return identity + D


def in_periods(spec: Spec, seconds: float) -> Fraction:
    """A time in periods, to nine decimals, so that times which differ only by rounding are one instant."""
    return round(Fraction(seconds) / Fraction(spec.period), 9)


def arrival(spec: Spec, share: float) -> Fraction:
    """Periods from a sample to its command's effect, at this share of the jitter, from -1 to 1."""
    return in_periods(spec, max(0.0, spec.delay + share * spec.jitter))


@dataclass(frozen=True, eq=False)
class Timeline:
    """The instants of a period at which the plant is looked at and its inputs may change.

    Ticks number these instants through all periods, from 0 at the first sample.
    """

    period: float
    cuts: tuple[Fraction, ...]
    """In periods, rising from 0 and below 1."""

    @cached_property
    def _shares(self) -> Array:
        return np.array(self.cuts, dtype=float)

    def tick(self, periods: Fraction) -> int:
        """The first tick that is not before this time."""
        whole, part = divmod(periods, 1)
        return whole * len(self.cuts) + bisect_left(self.cuts, part)

    def seconds(self, ticks: int | Counts) -> Array:
        """The time from the first sample to each tick."""
        whole, cut = np.divmod(ticks, len(self.cuts))
        return (whole + self._shares[cut]) * self.period


def divide_period(spec: Spec, *extra: Fraction) -> Timeline:
    """An even grid, finer for fast oscillations, with the arrivals of commands and `extra` added.

    A stiff plant peaks just after a command arrives, so instants are also crowded there.
    """
    poles = np.linalg.eigvals(spec.A) * spec.period
    lasting = poles[poles.real > -20]
    turns = np.abs(lasting.imag).max(initial=0.0) / (2 * np.pi)
    points = min(_MOST_POINTS, POINTS * max(1, math.ceil(2 * turns)))
    cuts = {Fraction(k, points) for k in range(points)} | {*extra}
    cuts |= {arrival(spec, share) for share in (-1, -0.5, 0, 0.5, 1)}
    for level in range(1, 5):
        if np.abs(poles).max() / points > 4**level:
            cuts.add(arrival(spec, 0) + Fraction(1, points * 4**level))
    return Timeline(spec.period, tuple(sorted({cut % 1 for cut in cuts})))


def tick_flows(spec: Spec, timeline: Timeline) -> Array:
    """For each cut, the matrix that takes [x; command in counts; w + d] to x at the next cut."""
    rates = np.hstack([spec.A, spec.B * spec.actuator.step, spec.E]) * spec.period
    square = np.vstack([rates, np.zeros((rates.shape[1] - spec.n, rates.shape[1]))])
    lengths = [end - begin for begin, end in pairwise([*timeline.cuts, Fraction(1)])]
    flows = {length: exponential(square * float(length))[: spec.n] for length in set(lengths)}
    return np.array([flows[length] for length in lengths])


def rest_matrix(certified: Certified) -> Array:
    """Takes [load; setpoints] to the rest point.

    Where the tracked sensors fix it, it solves A x + B u + E d = 0 and C x = r. Elsewhere the controller
    has a choice, and the claim says which it makes.
    """
    spec = certified.spec
    n, m, q = spec.n, spec.m, spec.E.shape[1]
    if not spec.tracked:
        return np.zeros((n, q))
    assert certified.claim.rest is not None
    if len(spec.tracked) != m:
        return certified.claim.rest
    system = np.block([[spec.A, spec.B], [spec.C[list(spec.tracked)], np.zeros((m, m))]])
    wanted = np.block([[-spec.E, np.zeros((n, m))], [np.zeros((m, q)), np.eye(m)]])
    # Pivoting needs rows of like size, which the user's units need not give.
    weights = np.abs(system) @ np.concatenate([certified.claim.bound, spec.actuator.step])
    try:
        with np.errstate(divide="raise", invalid="raise"):
            return np.linalg.solve(system / weights[:, None], wanted / weights[:, None])[:n]
    except (np.linalg.LinAlgError, FloatingPointError):
        return certified.claim.rest


def rest_faults(certified: Certified) -> list[str]:
    """Each state whose claimed rest point is off the plant's by more than a hundredth of its bound."""
    spec, claim = certified.spec, certified.claim
    error = np.abs(rest_matrix(certified) - claim.rest) @ np.concatenate([spec.load, spec.setpoint_range])
    return [
        f"the claimed rest point of {spec.states[i]} is up to {error[i]:.4g} from the plant's"
        for i in np.flatnonzero(~(error <= claim.bound / 100))
    ]
