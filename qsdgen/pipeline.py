"""Joins the stages: Spec -> Controller -> Program -> Certificate -> C -> Run -> Report."""

import json
import math
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from qsdgen import storage
from qsdgen.audit import check_folder
from qsdgen.certify.budget import ARITHMETIC
from qsdgen.certify.prover import prove
from qsdgen.certify.record import FILE_NAME, Record, record_to_dict
from qsdgen.codegen.library import render_library
from qsdgen.codegen.source import render_source
from qsdgen.common import Progress, silent
from qsdgen.design.advice import obstacle
from qsdgen.design.goals import round_down, settle_goals
from qsdgen.design.methods import Candidate, candidates
from qsdgen.errors import ClaimError, InfeasibleError
from qsdgen.fixedpoint.quantize import meets_goals, quantize
from qsdgen.harness.hunt import Hunt, hunt
from qsdgen.model.design import Design
from qsdgen.spec.types import Spec
from qsdgen.targets.toolchain import host_compiler

_TIE = 1.05
"""Estimates this close to the best are told apart by their proofs."""
_ARITHMETIC_SHARE = 0.01


@dataclass(frozen=True, eq=False)
class Written:
    """A folder that was written, with what was proved and what was seen."""

    record: Record
    hunt: Hunt
    folder: Path
    sources: dict[str, str]


@contextmanager
def _repeatable() -> Iterator[None]:
    """One BLAS thread, so that no result depends on the number of cores. Searches step back from overflow."""
    with threadpool_limits(1), np.errstate(all="ignore"):
        yield


def _precise(record: Record) -> bool:
    return bool(np.all(record.budget[ARITHMETIC] <= _ARITHMETIC_SHARE * record.certified.claim.bound))


def _realise(candidate: Candidate, progress: Progress) -> Record:
    """Round and prove one candidate, with wider words if the arithmetic turns out to matter."""
    spec, records = candidate.design.spec, []
    failure = ClaimError("no gain was found that meets goal.decay and goal.peak_sensitivity together")
    tried = []
    for care in (1.0, 16.0, 256.0):
        progress("choosing fixed-point formats")
        program, margins = quantize(candidate.plant, candidate.controller, care)
        if program in tried or not meets_goals(spec, margins):
            continue
        tried.append(program)
        try:
            found = prove(spec, program, progress)
        except ClaimError as error:
            failure = error
            if candidate.ripple == math.inf:
                break
            continue
        design = replace(candidate.design, margins=margins)
        record = Record(design, found.certified, found.witness, found.budget, found.proofs)
        records.append(record)
        # Rounding is judged by the sums, so only now does its effect on an ellipsoid show.
        if _precise(record) and (
            record.ellipsoid is None or found.certified.ripple < _TIE * candidate.ripple
        ):
            break
    if not records:
        raise failure
    least = min(record.certified.ripple for record in records)
    return max((record for record in records if record.certified.ripple < 1.02 * least), key=_precise)


def _best_record(found: list[Candidate], progress: Progress) -> Record:
    """The least ripple that can be proved. Raises the first candidate's failure if none can."""
    records: list[Record] = []
    failures = []
    for candidate in found:
        if records and candidate.ripple > _TIE * min(record.certified.ripple for record in records):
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
    cause, share = obstacle(candidate)
    message = f"no certified design meets the spec: {cause or failure}."
    start = candidate.design.spec.start
    assert start is not None
    for caution in (0.98, 0.85, 0.5) if cause and share else ():
        progress("looking for a start box that can be certified")
        smaller = np.array([round_down(size * share * caution) for size in start])
        try:
            _best_record(candidates(replace(spec, start=smaller), silent), silent)
        except (ClaimError, InfeasibleError):
            continue
        message += f" The largest box that was certified is goal.start = {smaller.tolist()}."
        break
    if spec.method != "optimal":
        message += ' design.method = "optimal" searches for a gain that fits.'
    elif cause and spec.decay is not None:
        message += " A lower goal.decay may also leave more room."
    return InfeasibleError(message)


def _certify(spec: Spec, found: list[Candidate], progress: Progress) -> Record:
    try:
        return _best_record(found, progress)
    except ClaimError as failure:
        raise _refusal(spec, found[0], failure, progress) from None


def starting_goals(spec: Spec) -> Spec:
    """The spec with the goals from which a design would begin."""
    return settle_goals(spec)[0].spec


def design_controller(spec: Spec, progress: Progress = silent) -> Design:
    """K and P. They are the ones that a build ships, so `optimal` consults the proof where it is in doubt."""
    with _repeatable():
        found = candidates(spec, progress)
        runner_up = found[1].ripple if len(found) > 1 else math.inf
        if spec.method == "optimal" and not _TIE * found[0].ripple < runner_up:
            return _certify(spec, found, progress).design
        return found[0].design


def certify_spec(spec: Spec, progress: Progress = silent) -> Record:
    """Design, fixed point and a checked proof, with no file and no compiler."""
    with _repeatable():
        record = _certify(spec, candidates(spec, progress), progress)
        progress("checking the proof")
        record.certified.verify(record.witness)
        return record


def _baseline(spec: Spec, progress: Progress) -> Record | None:
    """The `lqr` design for the same goals, for the report to compare with."""
    if spec.method == "lqr":
        return None
    progress("designing LQR, to compare with")
    try:
        return _best_record(candidates(replace(spec, method="lqr"), silent), silent)
    except (ClaimError, InfeasibleError):
        return None


def build_folder(spec: Spec, folder: str | PathLike[str], progress: Progress = silent) -> Written:
    """The main job. The folder changes only once everything has been proved, checked and run."""
    from qsdgen.report.page import render_report  # matplotlib is slow to import, and only this needs it

    folder = Path(folder)
    storage.refuse_foreign(folder, [FILE_NAME, "report.html", "CMakeLists.txt", f"src/{spec.name}.c"])
    host_compiler()
    with _repeatable(), tempfile.TemporaryDirectory(prefix="qsdgen-") as scratch:
        record, draft = _certify(spec, candidates(spec, progress), progress), Path(scratch)
        files = render_source(record.certified) | render_library(record.certified)
        files[FILE_NAME] = json.dumps(record_to_dict(record), indent=1, allow_nan=False) + "\n"
        for name, text in files.items():
            storage.write_file(draft / name, text)
        progress("checking the proof")
        sources = check_folder(draft).sources
        seen = hunt(record.certified, sources, progress)
        if seen.faults:
            raise ClaimError(
                f"the compiled C failed validation, so nothing was written: {'; '.join(seen.faults)}"
            )
        baseline = _baseline(record.design.spec, progress)
        progress("writing the report")
        files["report.html"] = render_report(record, sources, seen, baseline)
    kept = storage.replace_folder(folder, files)
    notices = (*record.design.notices, *(f"{old} had been edited; it is kept as {new}." for old, new in kept))
    return Written(replace(record, design=replace(record.design, notices=notices)), seen, folder, sources)
