"""Goes from a spec to a proved design, or to a refusal that names what could be proved instead."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from qsdgen.analysis.estimate import meets_goals
from qsdgen.certify.budget import ARITHMETIC
from qsdgen.certify.prover import prove
from qsdgen.certify.record import Record
from qsdgen.common import Array, Progress, silent
from qsdgen.design import methods
from qsdgen.design.advice import obstacle
from qsdgen.design.candidate import Candidate, with_chosen_goals
from qsdgen.design.family import Caution, RestError
from qsdgen.design.family_advice import FamilyError, Finding, diagnose, escapes, rest_finding
from qsdgen.design.family_methods import family_candidate
from qsdgen.design.family_remedies import alternatives
from qsdgen.design.goals import round_down
from qsdgen.design.pid import pid_candidate
from qsdgen.design.saturation import saturating_candidate
from qsdgen.design.setpoints import tracking_candidates
from qsdgen.errors import ClaimError, InfeasibleError
from qsdgen.fixedpoint.observer import has_filter
from qsdgen.fixedpoint.quantize import quantize
from qsdgen.pipeline.rounding import prove_best
from qsdgen.spec.types import Spec

TIE = 1.05
"""Estimates this close to the best are told apart by their proofs."""
_ARITHMETIC_SHARE = 0.01
"""Where fixed-point arithmetic makes up more of a proved bound, wider words are tried."""
_PRECISIONS = (1.0, 16.0, 256.0)
_FILTER_PRECISIONS = (1.0, 16.0)
"""An observer is tried as a filter with these first. Its own states are dearer, but may prove better."""
_AS_GOOD = 1.02
"""Of programs whose ripple is within this of the least, one with precise arithmetic is taken."""
_BOX_SHARES = (0.98, 0.85, 0.5)
"""Of the largest start box by the estimates: those that a refusal tries to certify."""
_FAMILY_DESIGNS = 3
"""How many designs a family gets, each more cautious than the last."""
_REMEDY_PROOFS = 4
"""The most proofs that a refusal spends on milder specs."""
_SMALLER_BOXES = (0.4, 0.1, 0.02)
"""Of a nonlinear plant's default start box: those that are tried where its proof fails."""


class _UnprovedError(InfeasibleError):
    """No design was proved. The `refusal` for the user takes further proofs, so it is made only on demand."""

    def __init__(self, refusal: Callable[[], InfeasibleError]) -> None:
        super().__init__("no certified design meets the spec")
        self.refusal = refusal


def candidates(spec: Spec, progress: Progress, caution: Caution | None = None) -> list[Candidate]:
    """At least one design for the spec, by its method, the most promising first."""

    def by_method(spec: Spec) -> list[Candidate]:
        if spec.method == "pid":
            return [pid_candidate(spec, progress, caution or Caution())]
        if spec.is_family:
            return [family_candidate(spec, progress, caution or Caution())]
        return methods.candidates(spec, progress)

    if spec.saturation_allowed:
        return [saturating_candidate(spec, by_method)]
    return tracking_candidates(spec, by_method) if spec.tracked else by_method(spec)


def _precise(record: Record) -> bool:
    return bool(np.all(record.budget[ARITHMETIC] <= _ARITHMETIC_SHARE * record.certified.claim.bound))


def _realise(candidate: Candidate, progress: Progress) -> Record:
    """Round and prove one candidate, with wider words if the arithmetic turns out to matter."""
    spec, records = candidate.design.spec, []
    failure = ClaimError("no gain was found that meets goal.decay and goal.peak_sensitivity together")
    tried = []
    attempts = [(precision, True) for precision in _FILTER_PRECISIONS if has_filter(candidate.controller)]
    attempts += [(precision, False) for precision in _PRECISIONS]
    while attempts:
        precision, as_filter = attempts.pop(0)
        progress("choosing fixed-point formats")
        program, margins = quantize(candidate.plant, candidate.controller, precision, as_filter)
        if program in tried or not meets_goals(spec, margins):
            continue
        tried.append(program)
        try:
            found = prove(spec, program, progress)
        except ClaimError as error:
            failure = error
            # The dear proofs have room kept for them that dwarfs the arithmetic. But the one through
            # saturation ends in a box over the controller's states, so it may hold for other states.
            if candidate.ripple == math.inf or spec.is_family or spec.saturation_allowed:
                may_differ = as_filter and spec.saturation_allowed and candidate.ripple < math.inf
                attempts = [(_PRECISIONS[0], False)] if may_differ else []
            continue
        design = replace(candidate.design, margins=margins)
        record = Record(design, found.certified, found.witness, found.budget, found.proofs)
        records.append(record)
        # Rounding is judged by the sums, so only now does its effect on an ellipsoid show.
        if _precise(record) and (record.ellipsoid is None or found.certified.ripple < TIE * candidate.ripple):
            break
    if not records and candidate.slower:
        return _realise(replace(candidate.slower[0], slower=candidate.slower[1:]), progress)
    if not records:
        raise failure
    least = min(record.certified.ripple for record in records)
    return max((record for record in records if record.certified.ripple < _AS_GOOD * least), key=_precise)


def best_record(found: list[Candidate], progress: Progress) -> Record:
    """The least ripple that can be proved. Raises the first candidate's failure if none can."""
    records: list[Record] = []
    failures = []
    for candidate in found:
        if records and candidate.ripple > TIE * min(record.certified.ripple for record in records):
            break
        try:
            records.append(_realise(candidate, progress))
        except ClaimError as error:
            failures.append(error)
    if not records:
        raise failures[0]
    return min(records, key=lambda record: record.certified.ripple)


def _refusal(spec: Spec, candidate: Candidate, failure: ClaimError, progress: Progress) -> InfeasibleError:
    """Say what is in the way, and a start box that does work: one for which the whole job has just run."""
    cause, share = obstacle(candidate, str(failure))
    message = f"no certified design meets the spec: {cause or failure}."
    start = candidate.design.spec.start
    assert start is not None
    for kept in _BOX_SHARES if cause and share else ():
        progress("looking for a start box that can be certified")
        smaller = np.array([round_down(size * share * kept) for size in start])
        try:
            best_record(candidates(replace(spec, start=smaller), silent), silent)
        except (ClaimError, InfeasibleError):
            continue
        message += f" The largest box that was certified is goal.start = {smaller.tolist()}."
        break
    if spec.method == "optimal" and cause and spec.decay is not None:
        message += " A lower goal.decay may also leave more room."
    return InfeasibleError(message + _other_method(spec))


def _other_method(spec: Spec) -> str:
    return "" if spec.method == "optimal" else ' design.method = "optimal" searches for a gain that fits.'


def _require_no_escape(found: Candidate) -> None:
    """Once one proof has failed, this spares the next where it is bound to."""
    if escapes(found):
        raise ClaimError("the nonlinear plant escapes from the start box")


def _family_refusal(spec: Spec, start: Array | None, finding: Finding, progress: Progress) -> InfeasibleError:
    """Say what is in the way, and ranges or a start box for which the whole job has just run."""
    message = f"no certified design meets the spec: {finding.cause}"
    proofs = 0
    for other, changes in alternatives(spec, start, finding.remedies):
        if proofs == _REMEDY_PROOFS:
            break
        progress(f"trying to certify {changes}")
        try:
            (found,) = candidates(other, silent)
            _require_no_escape(found)
            proofs += 1
            _realise(found, silent)
        except (ClaimError, InfeasibleError):
            continue
        message += f" It was certified with {changes}."
        break
    return InfeasibleError(message + _other_method(spec))


def _from_smaller_box(found: Candidate, progress: Progress) -> tuple[Candidate, Record] | None:
    """A default start box suits the linearisation. This looks for one that suits the equations too."""
    assert found.design.spec.start is not None
    for share in _SMALLER_BOXES:
        smaller = with_chosen_goals(found, start=share * found.design.spec.start)
        with suppress(ClaimError):
            _require_no_escape(smaller)
            return smaller, _realise(smaller, progress)
    return None


def _certify_family(
    spec: Spec, designs: Callable[[], list[Candidate]], progress: Progress
) -> tuple[Candidate, Record]:
    """Design and prove. Where the proof fails, design again with what that failure has shown."""
    caution: Caution | None = Caution()
    findings: list[Finding] = []
    start = spec.start
    while caution and len(findings) < _FAMILY_DESIGNS:
        try:
            (found,) = candidates(spec, progress, caution) if findings else designs()
        except FamilyError as error:
            findings.append(error.finding)
            break
        except RestError as error:
            findings.append(rest_finding(error))
            break
        except InfeasibleError:
            if not findings:
                raise
            break  # it is the added caution that cannot be met
        start = found.design.spec.start
        try:
            if findings:
                _require_no_escape(found)
            return found, _realise(found, progress)
        except ClaimError as failure:
            progress("looking for a plant in range that fails")
            findings.append(diagnose(found, failure, caution))
        if (
            spec.start is None
            and findings[-1].usage is not None
            and (done := _from_smaller_box(found, progress))
        ):
            return done
        caution = findings[-1].next_caution(found, caution)
    # An instability that a later design has cured is not what is in the way.
    finding = next((each for each in findings if each.unstable is None), findings[-1])
    raise _UnprovedError(partial(_family_refusal, spec, start, finding, progress))


def _prove_designs(
    spec: Spec, designs: Callable[[], list[Candidate]], progress: Progress
) -> tuple[Candidate, Record]:
    """The most promising design for a spec with a fixed rounding, and the best that was proved."""
    if spec.is_family and not spec.saturation_allowed:
        return _certify_family(spec, designs, progress)
    found = designs()
    try:
        return found[0], best_record(found, progress)
    except ClaimError as failure:
        raise _UnprovedError(partial(_refusal, spec, found[0], failure, progress)) from None


def prove_or_refuse(
    spec: Spec, progress: Progress, found: list[Candidate] | None = None
) -> tuple[Candidate, Record]:
    """The same for any spec, with a refusal that says what would work. `found` spares designing again."""
    try:
        if spec.rounding == "best":
            return prove_best(spec, candidates, _prove_designs, progress)
        return _prove_designs(spec, lambda: found or candidates(spec, progress), progress)
    except _UnprovedError as unproved:
        raise unproved.refusal() from None
