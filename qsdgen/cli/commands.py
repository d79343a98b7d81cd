"""One function for each command. Each imports only the stages that it needs, when it runs."""

import json
import shlex
from argparse import Namespace
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qsdgen.cli import arguments
from qsdgen.cli.terminal import Terminal
from qsdgen.errors import ClaimError, InfeasibleError
from qsdgen.spec.reader import load_spec
from qsdgen.spec.types import Spec
from qsdgen.storage import write_file
from qsdgen.views.display import Summary

if TYPE_CHECKING:
    from qsdgen.certify.record import Record


@dataclass(frozen=True)
class Outcome:
    """A command's result for people and for programs."""

    summary: Summary
    data: dict[str, Any]
    error: BaseException | None = None
    """Why the command fails, though it has a result to show."""


def _spec(given: Namespace, terminal: Terminal) -> Spec:
    """The reader's notices are shown at once, since they may explain a refusal."""
    spec = load_spec(given.spec, method=given.method, rounding=given.rounding)
    for notice in spec.notices:
        terminal.notice(notice)
    return spec


def _claim_data(record: "Record", folder: Path, **more: Any) -> dict[str, Any]:
    """The record, with the verdict and the keys to which it does not extend. No proof covers `more`."""
    from qsdgen.certify.figures import REPORTED
    from qsdgen.certify.record import result_to_dict

    verdict = {"verdict": "proved", "not_proved": [*REPORTED, *more], "folder": str(folder)}
    return result_to_dict(record) | more | verdict


def _wrote(*paths: Path | None) -> str:
    written = [str(path) for path in paths if path]
    return f"Wrote {' and '.join(written)}" if written else ""


def init(given: Namespace, _: Terminal) -> Outcome:
    """`qsdgen init`."""
    from qsdgen.cli.starter import write_starter

    path = write_starter(given.file, given.example)
    advice = f"{_wrote(path)}. Next: qsdgen build {shlex.quote(str(path))} -o out"
    return Outcome(Summary(advice), {"file": str(path)})


def build(given: Namespace, terminal: Terminal) -> Outcome:
    """`qsdgen build`."""
    spec = _spec(given, terminal)
    arguments.check_writable(given.output)
    from qsdgen.certify.causes import causes
    from qsdgen.pipeline import build_folder
    from qsdgen.views import summaries

    built = build_folder(spec, given.output, terminal.progress)
    summary = summaries.record_summary(built.record, built.hunt)
    wrote = _wrote(built.folder / "src" / f"{spec.name}.c", built.folder / "report.html")
    data = _claim_data(built.record, built.folder, limited_by=causes(built.record), hunt=built.hunt.to_dict())
    return Outcome(Summary(*summary.blocks, f"The claim is proved. {wrote}"), data)


def design(given: Namespace, terminal: Terminal) -> Outcome:
    """`qsdgen design`."""
    spec = _spec(given, terminal)
    arguments.check_output(given.output)
    from qsdgen.certify.record import design_to_dict
    from qsdgen.pipeline import design_controller
    from qsdgen.views import summaries

    found = design_controller(spec, terminal.progress)
    data = design_to_dict(found)
    if given.output:
        write_file(given.output, json.dumps(data, indent=1, allow_nan=False) + "\n")
    return Outcome(Summary(*summaries.design_summary(found).blocks, _wrote(given.output)), data)


def check(given: Namespace, terminal: Terminal) -> Outcome:
    """`qsdgen check`."""
    from qsdgen.audit import check_for_user
    from qsdgen.views import summaries

    terminal.progress("checking the proof")
    (record, _), notices = check_for_user(given.folder, given.spec)
    data = _claim_data(record, given.folder)
    data["notices"] += notices
    return Outcome(summaries.check_summary(record, given.spec and str(given.spec), notices), data)


def simulate(given: Namespace, terminal: Terminal) -> Outcome:
    """`qsdgen simulate`."""
    from qsdgen.audit import check_folder
    from qsdgen.harness import simulation
    from qsdgen.views import summaries

    arguments.check_output(given.csv)
    arguments.check_output(given.plot)
    if given.plot:
        from qsdgen.report.figures import save_run_plot
        from qsdgen.report.style import picture_format

        picture_format(given.plot)
    # One run can easily stay within a bound that is false, and must not be shown as a pass for that.
    terminal.progress("checking the proof")
    record, sources = check_folder(given.folder)
    run = simulation.simulate(
        record.certified,
        sources,
        start=arguments.numbers("--start", given.start),
        duration=None if given.duration is None else arguments.time("--duration", given.duration),
        seed=given.seed,
        setpoint=arguments.numbers("--setpoint", given.setpoint),
        schedule=arguments.schedule(given.schedule),
        ramp=given.ramp,
        load=arguments.numbers("--load", given.load),
        held=arguments.numbers("--held", given.held),
        bumpless=given.bumpless,
        parameters=arguments.assignments("--set", given.set),
        plant=given.plant and load_spec(given.plant),
        target=given.target,
        port=given.port,
        trace=bool(given.csv or given.plot),
        progress=terminal.progress,
    )
    if given.csv:
        run.to_csv(given.csv)
    if given.plot:
        save_run_plot(run, given.plot)
    summary = Summary(*summaries.run_summary(record, run).blocks, _wrote(given.csv, given.plot))
    error = ClaimError(f"{run.summary}: {run.faults[0]}") if run.verdict == "broken" else None
    return Outcome(summary, run.to_dict(), error)


def cost(given: Namespace, terminal: Terminal) -> Outcome:
    """`qsdgen cost`."""
    from qsdgen.audit import check_folder
    from qsdgen.targets.cost import measure_cost
    from qsdgen.views import summaries

    terminal.progress("checking the proof")
    record, sources = check_folder(given.folder)
    measured = measure_cost(record.certified, sources, given.target, terminal.progress)
    return Outcome(summaries.cost_summary(measured), measured.to_dict())


def sweep(given: Namespace, terminal: Terminal) -> Outcome:
    """`qsdgen sweep`."""
    spec = _spec(given, terminal)
    folder = given.output or Path(f"{spec.name}-sweep")
    arguments.check_writable(folder)
    from qsdgen.study.sweep import CSV_NAME, PLOT_NAME, SweepInterrupted, run_sweep

    error: BaseException | None = None
    try:
        result = run_sweep(
            spec,
            actuator_bits=arguments.bits("--actuator-bits", given.actuator_bits),
            sensor_bits=arguments.bits("--sensor-bits", given.sensor_bits),
            periods=arguments.periods(given.periods),
            roundings=arguments.items(given.roundings),
            ripple=given.ripple,
            folder=folder,
            jobs=given.jobs,
            progress=terminal.progress,
        )
    except SweepInterrupted as stop:
        result, error = stop.sweep, KeyboardInterrupt("interrupted; the same command goes on from here")
    if error is None and result.shortfall:
        error = InfeasibleError(result.shortfall)
    summary = Summary(*result.summary().blocks, _wrote(folder / CSV_NAME, folder / PLOT_NAME))
    return Outcome(summary, result.to_dict() | {"folder": str(folder)}, error)
