"""The claim for a family of plants or a long dead time, and its budget."""

from dataclasses import replace

import numpy as np

from qsdgen.certify.budget import MARGIN, NONLINEARITY, TOLERANCES, channel_causes
from qsdgen.certify.certificate import SLACK, Certificate, settle_step, time_of, with_following
from qsdgen.certify.claim import Certified
from qsdgen.certify.family import choices
from qsdgen.certify.family.refinement import Refiner
from qsdgen.certify.family.saturating import HarbourRefiner, through_saturation
from qsdgen.common import Array, Progress
from qsdgen.kernel import wiring
from qsdgen.kernel.channels import SourceBounded, channel_sizes
from qsdgen.kernel.claim import Claim
from qsdgen.kernel.family.cells import Cell, cells, variables, whole_box
from qsdgen.kernel.family.envelope import Envelope
from qsdgen.kernel.family.responses import Responses
from qsdgen.kernel.program import Program
from qsdgen.kernel.sampled import usual_pieces
from qsdgen.spec.types import Spec


def _worst_instant(responses: Responses, values: Array) -> Array:
    """For each state, its row at the instant of the grid where these values are largest."""
    n = responses.loop.problem.n
    return values[responses.loop.watched.span("points")].reshape(-1, n).argmax(axis=0) * n + np.arange(n)


def _linear_causes(spec: Spec, program: Program, responses: Responses, swings: Array) -> dict[str, Array]:
    """Each cause's part of the settled bound over the scale, in the linear loop of these responses."""
    loop, rows = responses.loop, _worst_instant(responses, responses.base[-1])
    sums = responses.tally.at_nodes.max(axis=2)[: loop.y.length("sensor_errors", "generators"), rows].T
    own, generators = np.hsplit(sums, [loop.y.length("sensor_errors", "roundings")])
    linear = [k for k, each in enumerate(loop.generators) if not isinstance(each, SourceBounded)]
    pushes, offsets = [loop.generators[k] for k in linear], np.abs(responses.offsets[rows]).sum(axis=1)
    parts = np.column_stack([offsets, own, generators[:, linear] * channel_sizes(pushes, swings)])
    has_offset = bool(np.any(offsets > 0.01 * parts.sum(axis=1)))
    shares = channel_causes(spec, program, loop.arithmetic.rounded, pushes, has_offset)
    return {name: parts @ share for name, share in shares.items()}


def _budget(refiner: Refiner, cell: Cell, envelopes: list[Envelope], bound: Array) -> dict[str, Array]:
    """The causes for the nominal plant; then what nonlinearity adds, and what the tolerances add."""
    spec, whole = refiner.spec, refiner.whole
    assert spec.scale is not None
    worst = max(envelopes, key=lambda envelope: envelope.bounds[-1].max())
    nominal, has_ranges = (
        worst.responses,
        any(whole[k].role in ("parameter", "clock") for k in variables(whole)),
    )
    if has_ranges:
        box = choices.pinned(whole, choices.nominal_point(whole), ("parameter", "clock"))
        terms = choices.first_terms(len(variables(box)), 1)
        nominal = refiner.responses(
            box, replace(cell, terms=terms, sharp=(), recovery=None, lattice=(0,) * len(terms[0]))
        )
    budget = _linear_causes(spec, refiner.program, nominal, worst.history[-1, worst.unknowns.span("swings")])
    settled = np.max([envelope.bounds[-1] for envelope in envelopes], axis=0)
    if worst.loop.anchor.expansion.sources:
        budget[NONLINEARITY] = np.max([choices.nonlinear_part(envelope) for envelope in envelopes], axis=0)
    if has_ranges:
        at_points = [
            each.responses.base[-1, _worst_instant(each.responses, each.responses.base[-1])]
            for each in envelopes
        ]
        linear = sum(part for name, part in budget.items() if name not in (NONLINEARITY, "jitter"))
        budget[TOLERANCES] = np.maximum(np.max(at_points, axis=0) - linear, 0.0)
    units = spec.scale * np.minimum(1.0, settled / (sum(budget.values()) + 1e-300))
    budget = {name: part * units for name, part in budget.items()}
    return budget | {MARGIN: np.maximum(bound - sum(budget.values()), 0.0)}


def prove_by_cells(
    spec: Spec, program: Program, progress: Progress, *, saturating: bool = False
) -> Certificate:
    """With `saturating`, the proof goes through the clamps. Call within `working_precision`. Raises
    ClaimError with what stands in the way."""
    assert spec.start is not None
    assert spec.scale is not None
    wiring.require_fit(spec, program)
    whole = whole_box(spec)
    refiner = (HarbourRefiner if saturating else Refiner)(spec, program, whole, usual_pieces(spec), progress)
    if isinstance(refiner, HarbourRefiner):
        proved, on_the_way = through_saturation(refiner)
    else:
        proved, on_the_way = refiner.prove(whole), np.zeros(spec.n)
    envelopes = proved.envelopes
    delays = [cell.recovery.steps if cell.recovery else 0 for _, cell in cells(whole, proved.tree)]

    def from_step(step: int) -> Array:
        return np.max(
            [each.from_step(step - delay) for each, delay in zip(envelopes, delays, strict=True)], axis=0
        )

    following = [
        Envelope(each.responses, following=True) for each in envelopes if each.loop.movement.following
    ]

    def following_error(step: int) -> Array:
        return np.max([each.following_error(step) for each in following], axis=0)

    steps = {
        max(delays) + e.wait + b * e.responses.block
        for e in envelopes + following
        for b in range(len(e.bounds))
    }
    step = settle_step(with_following(from_step, following_error) if following else from_step, sorted(steps))
    bound = (from_step(step) + 1e-12) * spec.scale * SLACK
    peak = (
        (np.max([on_the_way, *(envelope.peak for envelope in envelopes + following)], axis=0) + 1e-12)
        * spec.scale
        * SLACK
    )
    claim = Claim(spec.start, bound, time_of(step, spec), None, peak)
    if following:
        claim = replace(
            claim, following_error=following_error(step) * spec.sensor.step[list(spec.tracked)] * SLACK
        )
    longest = max((cell for _, cell in cells(whole, proved.tree)), key=lambda cell: cell.block * cell.blocks)
    budget = _budget(refiner, longest, envelopes, bound)
    return Certificate(Certified(spec, program, claim), proved.tree, budget, ("polynomial sums",) * spec.n)
