"""What the commands, and the results of the Python API, say about a design, a build or a run."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from qsdgen.certify.causes import causes, limiting_state
from qsdgen.certify.record import Record
from qsdgen.codegen.environment import rounded_down, rounded_up
from qsdgen.common import Array
from qsdgen.model.design import Design, rounding_was_chosen
from qsdgen.spec.types import Spec
from qsdgen.spec.values import counted
from qsdgen.views.display import Facts, Summary, Table, duration, remarks
from qsdgen.views.loop import (
    cause_text,
    controller_facts,
    parameter_text,
    plant_table,
    state_gain_table,
    tolerance_facts,
)
from qsdgen.views.performance import HEADING, performance_table
from qsdgen.views.scope import scope_text

if TYPE_CHECKING:
    from qsdgen.harness.hunt import Hunt
    from qsdgen.harness.run import Run
    from qsdgen.targets.cost import Cost


def _title(spec: Spec) -> str:
    return f"{spec.name}: method {spec.method}, rounding {spec.rounding}, period {duration(spec.period, 6)}"


def _margin_facts(design: Design) -> Facts:
    margins = design.margins
    down = f"{margins.gain_down:.3g}x" if margins.gain_down else "0"
    up = "no limit" if margins.gain_up is None else f"{margins.gain_up:.3g}x"
    return [
        ("decay", f"{margins.decay:.4g} /s"),
        ("peak sensitivity", f"{margins.peak_sensitivity:.3g}"),
        ("gain margin", f"{down} to {up}"),
        ("phase margin", "no limit" if margins.phase is None else f"{margins.phase:.3g} deg"),
        ("delay margin", "no limit" if margins.delay is None else duration(margins.delay)),
        *([("margins are", "the worst found over the ranges")] if design.tolerances else []),
    ]


def _following_facts(record: Record, seen: Array | None) -> Facts:
    spec, claimed, facts = record.certified.spec, record.certified.claim.following_error, []
    for k, error in enumerate(() if claimed is None else claimed):
        name, unit = spec.sensor_labels[spec.tracked[k]]
        worst = "" if seen is None else f"; worst seen {seen[k]:.4g}"
        facts.append(("following error", f"{rounded_up(error)} {unit}".rstrip() + f" in {name}{worst}"))
    return facts


def _claim_facts(record: Record, following_seen: Array | None = None) -> Facts:
    spec, claim, state = record.certified.spec, record.certified.claim, limiting_state(record)
    since = " from the last change of setpoint" if spec.changes_any else ""
    meaning = ", until the bound holds in the worst case; not the time to 2%"
    return [
        ("settle time", f"{rounded_up(claim.settle_time)} s{since}{meaning}"),
        ("ripple", f"{rounded_up(record.certified.ripple)} of scale, in {spec.states[state]}"),
        *_following_facts(record, following_seen),
    ]


def _bounds(record: Record, worst: Array | None, *, judged: bool = True) -> Table:
    """A row for each state. Bounds are rounded up and the start box down, so that what is shown is true."""
    spec, claim, rows = record.certified.spec, record.certified.claim, []
    for k, bound in enumerate(claim.bound):
        peak = "" if claim.peak is None else rounded_up(claim.peak[k])
        row = [spec.states[k], spec.state_units[k], rounded_down(claim.start[k]), peak, rounded_up(bound)]
        if worst is None:
            rows.append([*row, "", "", ""])
            continue
        ratio = f"{bound / worst[k]:.2f}" if worst[k] * 1e4 > bound else ">10000"
        verdict = "holds" if worst[k] <= bound else "BROKEN" if judged else "beyond"
        rows.append([*row, f"{worst[k]:.4g}", ratio, verdict if judged or verdict != "holds" else "within"])
    header = ["state", "unit", "start box", "peak", "bound", "worst seen", "bound/worst", "verdict"]
    return Table(header, rows, range(2, 7))


def _limit_cycle(record: Record, hunt: "Hunt") -> str:
    cycle, spec = hunt.limit_cycle, record.certified.spec
    if cycle is None:
        return "none found"
    assert spec.scale is not None
    k = int((cycle.amplitude / spec.scale).argmax())
    amplitude = f"{cycle.amplitude[k]:.3g} {spec.state_units[k]}".rstrip()
    about = "" if cycle.exact else "about "
    return f"period {about}{duration(cycle.period)}, amplitude {amplitude} in {spec.states[k]}"


def _rounding_hint(record: Record) -> str:
    spec = record.certified.spec
    nothing_to_try = spec.rounding == "shaped" or spec.method == "paper" or rounding_was_chosen(record.design)
    if nothing_to_try or causes(record, grouped=True).get("actuators", 0) < 0.2:
        return ""
    return "For less ripple from the actuator's step, with no new hardware, try --rounding best"


def _linearisation(spec: Spec) -> Table | None:
    """Only where qsdgen worked it out: a user who wrote the matrices need not be shown them."""
    return None if spec.equations is None else plant_table(spec)


def _facts_table(facts: Facts) -> Table | None:
    return Table(None, facts) if facts else None


def design_summary(design: Design) -> Summary:
    """The gains and the margins."""
    facts = [*_margin_facts(design), *tolerance_facts(design)]
    if found := design.multipliers:
        facts.append(("Theorem 1", f"rho {found.rho:.4g}, after {counted(found.iterations, 'iteration')}"))
    return Summary(
        _title(design.spec),
        _linearisation(design.spec),
        state_gain_table(design) or _facts_table(controller_facts(design)),
        Table(None, facts),
        remarks("notice", design.notices),
    )


def record_summary(record: Record, hunt: "Hunt | None" = None) -> Summary:
    """The claim and the margins and, with a build's `hunt`, what was seen of the compiled C."""
    spec, design = record.certified.spec, record.design
    largest = [(cause, share) for cause, share in list(causes(record).items())[:3] if share > 0.01]
    shares = ", ".join(f"{cause_text(cause)} {share:.0%}" for cause, share in largest)
    facts = _claim_facts(record, None if hunt is None else hunt.following)
    facts += [("limited by", shares), *tolerance_facts(design), *_margin_facts(design)]
    measured = performance_table(spec, record.performance)
    if hunt is not None:
        facts.append(("limit cycle", _limit_cycle(record, hunt)))
        facts.append(("tested in", f"{hunt.runs} runs of the compiled C, {hunt.steps} steps"))
    return Summary(
        _title(spec),
        _linearisation(spec),
        _facts_table(controller_facts(design)) if spec.method == "pid" else None,
        _bounds(record, None if hunt is None else hunt.worst),
        Table(None, facts),
        scope_text(spec),
        measured and HEADING,
        measured,
        "" if hunt is None else _rounding_hint(record),
        remarks("notice", design.notices),
    )


def check_summary(record: Record, same_as: str | None, notices: Sequence[str]) -> Summary:
    """Only what the checker proves. `same_as` names a spec file that the proof was found to be about."""
    spec = record.certified.spec
    verdict = f"The claim is proved, and src/{spec.name}.c is the program that it is about."
    return Summary(
        f"{spec.name}: period {duration(spec.period, 6)}",
        _bounds(record, None),
        Table(None, _claim_facts(record)),
        scope_text(spec),
        remarks("notice", notices),
        verdict + (f" Its spec is that of {same_as}." if same_as else ""),
    )


def run_summary(record: Record, run: "Run") -> Summary:
    """One simulation, against the claim."""
    title = (
        f"{record.certified.spec.name} on {run.target}: {counted(run.steps, 'step')}, {run.duration:.6g} s"
    )
    verdict = f"Verdict: {run.summary}." + (
        "" if run.verdict in ("held", "broken") else " This is not a pass."
    )
    table = _bounds(record, run.worst, judged=run.verdict in ("held", "broken"))
    plant = f"with {parameter_text(run.parameters)}" if run.parameters else ""
    following = [] if run.following_seen is None else _following_facts(record, run.following_seen)
    return Summary(
        f"{title}\n{plant}".strip(),
        table,
        _facts_table(following),
        remarks("fault", run.faults),
        remarks("note", run.notes),
        verdict,
    )


def cost_summary(cost: "Cost") -> Summary:
    """A row for each target."""
    header = ["target", "instructions", "cycles", "flash", "RAM", "stack"]
    rows = [
        [each.target, *("" if figure is None else str(figure) for figure in figures)]
        for each in cost.targets
        for figures in [(each.instructions, each.cycles, each.flash, each.ram, each.stack)]
    ]
    tools = [(each.target, each.compiler) for each in cost.targets]
    tools += [(target, f"skipped: {reason}") for target, reason in cost.skipped.items()]
    title = f"{cost.name}: the most seen in one step; flash, RAM and stack in bytes"
    return Summary(title, Table(header, rows, range(1, 6)), Table(None, tools))
