"""Limits on the memory and the time that a witness can make the proof spend.

Each of a witness's choices has a limit of its own, but the cost is their product.
"""

from qsdgen.errors import ClaimError

MOST_NUMBERS = 2**26
"""Floats held for one purpose: half a GiB."""
MOST_WORK = 6e12
"""In multiplications, roughly, over all cells: some minutes. It is twice what the prover may try."""
_LOOP_WORK = 2e9
"""What Python spends on assembling a loop of few terms and gaps, in the same unit."""
_STEP_WORK = 4e5
"""Likewise, on one step of the responses."""
_NUMBER_WORK = 60
"""Likewise, on each number that is tallied."""
RECOVERY_STEP_WORK = 5e6
"""What one step of one piece through saturation is charged. The prover stops at a third of MOST_WORK."""


def require_room(numbers: float) -> None:
    """Call before so many floats are made."""
    if numbers > MOST_NUMBERS:
        raise ClaimError(
            f"the certificate would take {numbers * 8 / 2**30:.2g} GiB to check, which is too much"
        )


def assembly_work(terms: int, gaps: int) -> float:
    """For one loop."""
    return _LOOP_WORK * (1 + (terms / 30) ** 2) * max(1, gaps / 64)


def walk_work(steps: int, polynomials: int, terms: int, entries: int, nodes: int) -> float:
    """For some steps, each of which makes and tallies `polynomials` from a vector of `entries`."""
    each = terms * (terms * entries / 3 + nodes) + _NUMBER_WORK * (terms + nodes)
    return steps * (_STEP_WORK + polynomials * each)


class Effort:
    """Adds up the work of a proof, and ends it with ClaimError at MOST_WORK."""

    def __init__(self) -> None:
        self._spent = 0.0

    def spend(self, work: float) -> None:
        """Call before the work is done."""
        self._spent += work
        if self._spent > MOST_WORK:
            raise ClaimError("the certificate would take too long to check")
