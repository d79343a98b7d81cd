"""What a prover hands on, and the choices that both provers make alike."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from qsdgen.certify.claim import Certified
from qsdgen.common import Array
from qsdgen.kernel.checker import AnyWitness, head_start, longest_period
from qsdgen.kernel.problem import Problem, exact_time

SLACK = 1 + 1e-5
"""Lets another machine, whose floats round otherwise, verify the same claim."""
_PRICE_OF_TIME = 0.04
"""Doubling the settling time must lower some bound by 2^0.04, which is 3%."""


@dataclass(frozen=True, eq=False)
class Certificate:
    """A claim, its witness, and where each state's bound comes from."""

    certified: Certified
    witness: AnyWitness
    budget: dict[str, Array]
    proofs: tuple[str, ...]


def settle_step(bound: Callable[[int], Array], steps: Iterable[int]) -> int:
    """Of these steps, the one that best trades time against the `bound` from then on."""
    final = bound(2**62)
    floor = 1e-3 * final.max() + 1e-7

    def cost(step: int) -> float:
        excess = np.log((bound(step) + floor) / (final + floor)).max()
        return excess + _PRICE_OF_TIME * math.log(step + 1)

    return min(steps, key=cost)


def with_following(
    bound: Callable[[int], Array], following_error: Callable[[int], Array]
) -> Callable[[int], Array]:
    """For `settle_step`: both figures, with each following error scaled to end at the largest bound."""
    weights = (bound(2**62).max() + 1e-7) / following_error(2**62)
    return lambda step: np.concatenate([bound(step), weights * following_error(step)])


def time_of(step: int, problem: Problem) -> float:
    """The settle_time that claims a bound from this step on, on the slowest clock and rounded up."""
    exact = step * longest_period(problem) + head_start(problem)
    return float(exact) if exact_time(float(exact)) >= exact else math.nextafter(float(exact), math.inf)
