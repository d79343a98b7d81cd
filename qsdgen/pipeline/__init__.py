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
from qsdgen.certify.record import FILE_NAME, Record, record_to_dict
from qsdgen.codegen.library import render_library
from qsdgen.codegen.source import render_source
from qsdgen.common import Progress, silent
from qsdgen.design.box import small_box_notices
from qsdgen.design.candidate import Candidate
from qsdgen.design.goals import settle_goals
from qsdgen.design.pid import comparison_notice
from qsdgen.errors import ClaimError, InfeasibleError
from qsdgen.fixedpoint.takeover import with_takeover
from qsdgen.harness.hunt import Hunt, hunt
from qsdgen.harness.performance import measure_performance
from qsdgen.model.design import Design, with_notices
from qsdgen.pipeline.proving import TIE, best_record, candidates, prove_or_refuse
from qsdgen.spec.types import Rounding, Spec
from qsdgen.targets.toolchain import host_compiler
from qsdgen.views.performance import overshoot_notices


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


def _comparison(found: Candidate, progress: Progress) -> list[str]:
    """For a tuned PID: what the `optimal` design for the same goals would gain over it."""
    if found.design.spec.method != "pid" or found.ripple == math.inf:
        return []
    progress("designing the optimal controller, to compare with")
    try:
        full = candidates(replace(found.design.spec, method="optimal"), silent)[0]
    except InfeasibleError:
        full = None
    return [comparison_notice(found, full)]


def _certify(spec: Spec, progress: Progress) -> Record:
    """Design, round and prove. Raises InfeasibleError with what is in the way."""
    first, record = prove_or_refuse(spec, progress)
    program = with_takeover(record.certified.program, spec.tracked)
    record = replace(record, certified=replace(record.certified, program=program))
    claim = record.certified.claim
    notices = small_box_notices(claim.start, claim.bound, spec.states) if spec.start is None else []
    return record.with_notices(notices + _comparison(first, progress))


def starting_goals(spec: Spec) -> Spec:
    """The spec with the goals from which a design would begin."""
    return settle_goals(spec)[0].spec


def design_controller(spec: Spec, progress: Progress = silent) -> Design:
    """The gains that a build ships. Where the proof has a say in those, it is consulted."""
    with _repeatable():
        if spec.is_family or spec.rounding == "best":
            return _certify(spec, progress).design
        found = candidates(spec, progress)
        runner_up = found[1].ripple if len(found) > 1 else math.inf
        # The prover looks for its own ellipsoid, and may not find the one that an estimate rests on.
        if spec.method == "optimal" and (found[0].by_ellipsoid or not TIE * found[0].ripple < runner_up):
            return prove_or_refuse(spec, progress, found)[1].design
        return with_notices(found[0].design, _comparison(found[0], progress))


def certify_spec(spec: Spec, progress: Progress = silent) -> Record:
    """Design, fixed point and a checked proof, with no file and no compiler."""
    with _repeatable():
        record = _certify(spec, progress)
        progress("checking the proof")
        record.certified.verify(record.witness)
        return record


def _lqr_record(spec: Spec, rounding: Rounding) -> Record | None:
    try:
        lqr = replace(spec, method="lqr", controller=None, rounding=rounding)
        return best_record(candidates(lqr, silent), silent)
    except (ClaimError, InfeasibleError):
        return None


def _baselines(spec: Spec, progress: Progress) -> tuple[Record | None, Record | None]:
    """For the report: `lqr` for the same goals with `nearest`, and with the spec's rounding if that differs.

    A family or a loop that may saturate gets none, since its proof would take as long again as the build's.
    """
    if spec.method == "lqr" or spec.is_family or spec.saturation_allowed:
        return None, None
    progress("designing LQR, to compare with")
    plain = _lqr_record(spec, "nearest")
    return plain, _lqr_record(spec, spec.rounding) if plain and spec.rounding != "nearest" else None


def _design_json(record: Record) -> str:
    return json.dumps(record_to_dict(record), indent=1, allow_nan=False) + "\n"


def _measured(record: Record, sources: dict[str, str]) -> Record:
    """The record, with the figures of its compiled C."""
    performance = measure_performance(record.certified, sources)
    notices = overshoot_notices(record.certified.spec, performance)
    return replace(record, performance=performance).with_notices(notices)


def build_folder(spec: Spec, folder: str | PathLike[str], progress: Progress = silent) -> Written:
    """The main job. The folder changes only once everything has been proved, checked and run."""
    from qsdgen.report.page import render_report  # matplotlib is slow to import, and only this needs it

    folder = Path(folder)
    storage.refuse_foreign(folder, [FILE_NAME, "report.html", "CMakeLists.txt", f"src/{spec.name}.c"])
    host_compiler()
    with _repeatable(), tempfile.TemporaryDirectory(prefix="qsdgen-") as scratch:
        record, draft = _certify(spec, progress), Path(scratch)
        files = render_source(record.certified) | render_library(record.certified)
        files[FILE_NAME] = _design_json(record)
        for name, text in files.items():
            storage.write_file(draft / name, text)
        progress("checking the proof")
        sources = check_folder(draft).sources
        seen = hunt(record.certified, sources, progress)
        if seen.faults:
            raise ClaimError(
                f"the compiled C failed validation, so nothing was written: {'; '.join(seen.faults)}"
            )
        record = _measured(record, sources)
        files[FILE_NAME] = _design_json(record)
        baselines = _baselines(record.design.spec, progress)
        progress("writing the report")
        files["report.html"] = render_report(record, sources, seen, *baselines)
    kept = storage.replace_folder(folder, files)
    notices = [f"{old} had been edited; it is kept as {new}." for old, new in kept]
    return Written(record.with_notices(notices), seen, folder, sources)
