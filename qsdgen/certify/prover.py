"""Finds a witness and the tightest useful claim. The checker has the last word on both."""

import math
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction

import numpy as np

from qsdgen.analysis import invariant
from qsdgen.certify import sharpening
from qsdgen.certify.budget import error_budget
from qsdgen.certify.certificate import SLACK, Certificate, settle_step, time_of, with_following
from qsdgen.certify.claim import Certified
from qsdgen.certify.family.prover import prove_by_cells
from qsdgen.certify.family.refinement import MemberError
from qsdgen.common import Array, Progress
from qsdgen.errors import ClaimError
from qsdgen.kernel import balls
from qsdgen.kernel.between import most_gaps
from qsdgen.kernel.checker import has_long_delay
from qsdgen.kernel.claim import Claim
from qsdgen.kernel.ellipsoid import Ellipsoid, EllipsoidProof, system_conditions
from qsdgen.kernel.exact import Proof, Witness, misplacement
from qsdgen.kernel.flow import Levels
from qsdgen.kernel.program import Program
from qsdgen.kernel.sampled import Segment, sample, usual_pieces
from qsdgen.kernel.sums import LONGEST_BLOCK
from qsdgen.kernel.system import CONSTANTS, System, assemble
from qsdgen.numerics.linalg import spectral_radius
from qsdgen.spec.types import Spec

_SAG = 1.5e-3
"""The share of a bound that the remainder between the grid's instants may take."""
_WORTH_KEEPING = 0.99
"""Hindsight makes the check slower, so it must lower some bound to this share."""
_MOST_WORK = 2e11
"""Steps times rows times columns of the sums: a few minutes."""


def _block_length(system: System) -> int:
    """A power of two such that a few hundred blocks outlast the transient."""
    radius = spectral_radius(balls.middle(system.F)[:, : system.size])
    steps = 16 / -math.log(min(max(radius, 1e-3), 1 - 1e-12))
    work = steps * (6 * system.plant.n + system.guards.nrows()) * system.F.ncols()
    if radius < 1 and (steps > 256 * LONGEST_BLOCK or work > _MOST_WORK):
        raise ClaimError(
            f"the loop takes about {steps:.2g} periods to settle, too many to prove. "
            "Raise goal.decay or lengthen the period"
        )
    return 2 ** max(0, math.ceil(math.log2(steps / 256))) if radius < 1 else 1


def _coarsest(system: System) -> int:
    """The level of the longest gaps."""
    return 2 if len(system.plant.segments) == 1 else 1


def _coarse(system: System) -> list[list[int]]:
    return [[_coarsest(system)] * 2 ** _coarsest(system) for _ in system.plant.segments]


def _gaps(segment: Segment, sizes: Array, allowed: Array, coarsest: int, most: int) -> list[int] | None:
    """The longest gaps whose sag is `allowed` when xi has these `sizes`; None if there are too many."""
    gaps: list[int] = []
    flow, place = segment.flow, Fraction(0)
    curvature = flow.rate * flow.rate
    while place < 1:
        if len(gaps) == most:
            return None
        bend = balls.magnitude(curvature) @ sizes
        level = max(coarsest, place.denominator.bit_length() - 1)
        while level < flow.finest and not np.all(flow.sag(level, bend)[: len(allowed)] <= allowed):
            level += 1
        gaps.append(level)
        place += Fraction(1, 2**level)
        curvature = flow.step[level] * curvature
    return gaps


def _refined(proof: Proof, coarsest: int) -> list[list[int]]:
    """A grid whose remainders are small beside the bounds that a coarse one gave."""
    segments, values = proof.system.plant.segments, proof.values(2**62)
    bounds = values[proof.grid.points].max(axis=0)
    most, levels = most_gaps(len(bounds), len(segments) or 1), []
    for segment, entry in zip(segments, proof.grid.entries, strict=True):
        allowed = _SAG * np.maximum(bounds, 1e-4 * bounds.max() + 1e-30)
        while (gaps := _gaps(segment, values[entry], allowed, coarsest, most)) is None:
            allowed = allowed * 2
        levels.append(gaps)
    return levels


def _find_ellipsoid(proof: Proof) -> Ellipsoid | None:
    """Without a sector condition the sums are exact for their channels, and no ellipsoid can beat them."""
    system = proof.system
    if not system.truncated.nrows():
        return None
    (a, b, level), points = system_conditions(system), proof.grid.points.ravel()
    problem = invariant.Problem(*map(balls.middle, (system.F, a, b, balls.part(proof.rows, points))))
    found = invariant.best_ellipsoid(problem, level, proof.values(2**62)[points])
    if found is None:
        return None
    # The Riccati equation holds with equality. Give up a little, so that the inequality is strict.
    for margin in (2e-4, 3e-3, 3e-2):
        ellipsoid = Ellipsoid(found.root, found.rho * (1 - margin), found.mu * (1 + margin * level))
        with suppress(ClaimError, ZeroDivisionError):
            EllipsoidProof(system, balls.part(proof.rows, slice(1)), ellipsoid)
            return ellipsoid
    return None


def _settle_step(proof: Proof) -> int:
    tables = [proof.resting, *filter(None, [proof.following])]
    depth = proof.hindsight.depth if proof.hindsight else 0
    steps = sorted({each.wait + depth + b * each.block for each in tables for b in range(len(each.values))})
    last = steps[-1]
    if proof.following:  # its error from a step on also needs the step before
        return settle_step(with_following(proof.bound, proof.following_error), [k + 1 for k in steps])
    if proof.ellipsoid:  # it may go on shrinking long after the sums have settled
        steps += [math.ceil(last * 1.03**k) for k in range(1, 200)]
    return settle_step(proof.bound, steps)


def _written_rest(spec: Spec, system: System) -> tuple[Array, Array | None]:
    """`Claim.rest` and `Claim.rest_offset`."""
    assert spec.scale is not None
    by_constants = balls.middle(system.columns(balls.part(system.at_rest, slice(spec.n)), CONSTANTS))
    by_constants[np.abs(by_constants) < 1e-30] = 0.0
    given, count = (
        balls.middle(system.columns(system.given, CONSTANTS)),
        system.y.length("loads", "setpoints"),
    )
    # A load of zero, or a setpoint with one value, has no column of its own.
    sizes = np.diag(given)[:count]
    rest = by_constants[:, :count] * spec.scale[:, None] / np.where(sizes > 0, sizes, np.inf)
    if not (system.y.length("one") and spec.tracked):
        return rest, None
    return rest, by_constants[:, count] * spec.scale - rest @ given[:count, count]


def _first_proof(spec: Spec, program: Program) -> tuple[Proof, int, Levels | None]:
    """The sums on a coarse grid, with the pieces and the grading that follow the disturbance best."""
    assert spec.start is not None
    assert spec.scale is not None
    system = assemble(spec, program, spec.start, usual_pieces(spec))
    block, plain = _block_length(system), None
    try:
        plain = Proof(system, _coarse(system), block, None, None)
    except ClaimError:  # for want of room, perhaps, which a grading would make
        if (bounds := sharpening.own_bounds(system.plant)) is None:
            raise
    else:
        if (bounds := sharpening.bounds_to_grade_for(plain)) is None:
            return plain, usual_pieces(spec), None
    grading = sharpening.grading(sample(spec, spec.scale, 1), bounds)
    system = assemble(spec, program, spec.start, 1, grading)
    try:
        graded = Proof(system, _coarse(system), block, None, None)
    except ClaimError:
        if plain is None:
            raise
        return plain, usual_pieces(spec), None
    if plain and sharpening.at_samples(graded).max() > 1.005 * sharpening.at_samples(plain).max():
        return plain, usual_pieces(spec), None
    return graded, 1, grading


def _prove_exactly(spec: Spec, program: Program, progress: Progress) -> Certificate:
    assert spec.start is not None
    assert spec.scale is not None
    progress("proving: impulse sums")
    proof, pieces, grading = _first_proof(spec, program)
    system, block, ellipsoid = proof.system, proof.sums.block, None
    coarse = _coarse(system)
    if not (spec.tracked or spec.sample_jitter):
        progress("proving: ellipsoid")
        if ellipsoid := _find_ellipsoid(proof):
            proof = Proof(system, coarse, block, None, ellipsoid)
    levels = _refined(proof, _coarsest(system))
    if levels != coarse:
        progress("proving: between samples")
        proof = Proof(system, levels, block, None, ellipsoid)
    if hindsight := sharpening.hindsight(proof):
        progress("proving: early and late commands")
        sharper = Proof(system, levels, block, None, ellipsoid, hindsight)
        if np.any(sharper.bound(2**62) < _WORTH_KEEPING * proof.bound(2**62)):
            proof = sharper

    step = _settle_step(proof)
    rest, rest_offset = _written_rest(spec, system)
    peak = (proof.peak() + 1e-15) * spec.scale * SLACK
    claim = Claim(spec.start, peak, time_of(step, spec), rest, peak, rest_offset)
    bound = ((proof.bound(step) + 1e-15) * spec.scale + 2 * misplacement(spec, system, claim)) * SLACK
    if proof.following:
        following_error = proof.following_error(step) * spec.sensor.step[list(spec.tracked)] * SLACK
        claim = replace(claim, following_error=following_error)
    values = proof.resting.from_step(step)
    by_sums = (
        np.minimum(proof.grid.bound(values), proof.with_hindsight(step, values)) <= proof.bound(step) * SLACK
    )
    if by_sums.all():
        ellipsoid = None
    return Certificate(
        Certified(spec, program, replace(claim, bound=bound)),
        Witness(levels, block, proof.sums.blocks, ellipsoid, pieces, grading, proof.hindsight),
        error_budget(spec, program, proof, ellipsoid, by_sums, step, bound),
        tuple("sums" if flag else "ellipsoid" for flag in by_sums),
    )


def _prove(spec: Spec, program: Program, progress: Progress) -> Certificate:
    by_cells = spec.is_family or has_long_delay(spec)
    try:
        return (prove_by_cells if by_cells else _prove_exactly)(spec, program, progress)
    except ClaimError as error:
        if not spec.saturation_allowed or isinstance(error, MemberError):
            raise
    return prove_by_cells(spec, program, progress, saturating=True)


def prove(spec: Spec, program: Program, progress: Progress) -> Certificate:
    """A certificate for `spec.start`. Raises ClaimError with what stands in the way."""
    with balls.working_precision(), np.errstate(all="ignore"):
        try:
            certificate = _prove(spec, program, progress)
        except (ZeroDivisionError, OverflowError, np.linalg.LinAlgError) as error:
            raise ClaimError("the loop has a pole at 1") from error
    if not np.isfinite(certificate.certified.claim.bound).all():
        raise ClaimError("the plant moves too fast between samples for a bound to be proved")
    return certificate
