"""Verifies a claim from the problem, the program and a witness. It uses no solver and trusts no input.

docs/proof.md gives the argument.
"""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from qsdgen.errors import ClaimError
from qsdgen.kernel import balls
from qsdgen.kernel.arrays import Array
from qsdgen.kernel.claim import Claim
from qsdgen.kernel.exact import Proof, Witness, misplacement
from qsdgen.kernel.family.cells import Cell, Cut
from qsdgen.kernel.problem import Problem, exact_time
from qsdgen.kernel.program import Program
from qsdgen.kernel.sampled import usual_pieces
from qsdgen.kernel.system import assemble

AnyWitness = Witness | Cut | Cell
"""For the proof of an exact linear plant, or for that of a family."""
LONGEST_EXACT_DELAY = 12
"""In periods. The exact proof's cost grows with the cube of the delay, and that by cells only linearly."""


def has_long_delay(problem: Problem) -> bool:
    """Whether only the proof by cells can take the delay."""
    latest = exact_time(problem.delay) + exact_time(problem.jitter)
    return latest > LONGEST_EXACT_DELAY * exact_time(problem.period)


def longest_period(problem: Problem) -> Fraction:
    """The period on the slowest clock."""
    return exact_time(problem.period) * (1 + Fraction(problem.clock))


def head_start(problem: Problem) -> Fraction:
    """By how much the moment from which settle_time counts can precede the nominal time of its step.

    That moment is the start, which may be as early as the first sample; or the last change of a setpoint,
    which may come just after the step before.
    """
    early = exact_time(problem.sample_jitter) * (1 + Fraction(problem.clock))
    return early + longest_period(problem) * problem.changes_any


def _require_well_formed(problem: Problem, claim: Claim) -> None:
    if problem.start is None or problem.scale is None:
        raise ClaimError("the problem has no goal.start or no goal.scale")
    sizes = np.concatenate([problem.start, problem.scale, problem.sensor.step, problem.actuator.step])
    limits = np.concatenate([problem.noise, problem.disturbance, problem.load])
    if not (np.all(sizes > 0) and problem.period > 0 and np.all(limits >= 0) and 0 <= problem.clock < 1):
        raise ClaimError("the problem has a size that is not above 0, or a limit that is below 0")
    if not all(each is None or each.shape == (problem.n,) for each in (claim.start, claim.bound, claim.peak)):
        raise ClaimError("the claim does not have the plant's dimensions")
    if not np.all((claim.start >= problem.start) & (claim.start < np.inf)):
        raise ClaimError("the start box of the claim is smaller than goal.start, or is not finite")
    claimed = None if claim.following_error is None else claim.following_error.shape
    if claimed != (None if problem.setpoint_rate is None else (len(problem.tracked),)):
        raise ClaimError(
            "the claim must have a following error for each tracked sensor with tracking.rate, and else none"
        )
    if not (0 <= claim.settle_time < np.inf and exact_time(claim.settle_time) >= head_start(problem)):
        raise ClaimError(f"settle_time is {claim.settle_time}")


def _proved(
    problem: Problem, program: Program, claim: Claim, witness: AnyWitness, step: int
) -> tuple[Array, Array, Array]:
    """The bound from this step on and the peak, in the spec's units, and the following error in counts."""
    assert problem.scale is not None
    if not isinstance(witness, Witness):
        if claim.rest is not None or claim.rest_offset is not None:
            raise ClaimError(
                "the claim writes down a rest point, which a certificate of cells cannot confirm"
            )
        from qsdgen.kernel.family.proof import prove_family  # it needs scipy, which is slow to import

        bound, peak, following = prove_family(problem, program, claim.start, witness, step)
        return balls.inflate(bound * problem.scale), balls.inflate(peak * problem.scale), following
    if problem.is_family:
        raise ClaimError("the certificate is for an exact linear plant, which this is not")
    if has_long_delay(problem):
        raise ClaimError(f"the certificate is for a delay of at most {LONGEST_EXACT_DELAY} periods")
    pieces = usual_pieces(problem) if witness.pieces is None else witness.pieces
    system = assemble(problem, program, claim.start, pieces, witness.grading)
    proof = Proof(system, witness.levels, witness.block, witness.blocks, witness.ellipsoid, witness.hindsight)
    bound = proof.bound(step) * problem.scale + misplacement(problem, system, claim)
    following = proof.following_error(step) if proof.following else np.zeros(0)
    return balls.inflate(bound), balls.inflate(proof.peak() * problem.scale), following


def _require_within(names: Sequence[object], what: str, proved: Array, claimed: Array) -> None:
    for name, truth, promise in zip(names, proved, claimed, strict=True):
        if not truth <= promise < np.inf:
            raise ClaimError(
                f"the {what.format(name)} is claimed as {promise:.6g}, but is proved only for {truth:.6g}"
            )


def verify(problem: Problem, program: Program, claim: Claim, witness: AnyWitness) -> None:
    """Return if the claim is a theorem about the program; otherwise raise ClaimError with the reason."""
    _require_well_formed(problem, claim)
    # The period that begins with this step is the earliest in which settle_time can fall.
    step = (exact_time(claim.settle_time) - head_start(problem)) // longest_period(problem)
    with balls.working_precision(), np.errstate(all="ignore"):
        try:
            bound, peak, following = _proved(problem, program, claim, witness, step)
        except (ZeroDivisionError, OverflowError, np.linalg.LinAlgError) as error:
            raise ClaimError(
                "the loop has a pole at 1, or a matrix of its certificate is singular or too large for floats"
            ) from error
    _require_within(problem.states, f"bound on {{}} from {claim.settle_time:g} s on", bound, claim.bound)
    if claim.peak is not None:
        _require_within(problem.states, "peak of {}", peak, claim.peak)
    if claim.following_error is not None:
        following = balls.inflate(following * problem.sensor.step[list(problem.tracked)])
        _require_within(problem.tracked, "following error of sensor {}", following, claim.following_error)
