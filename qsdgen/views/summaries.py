"""What the commands, and the results of the Python API, say about a design, a build or a run."""

from typing import TYPE_CHECKING

from qsdgen.certify.causes import causes, limiting_state
from qsdgen.certify.record import Record
from qsdgen.codegen.environment import rounded_down, rounded_up
from qsdgen.common import Array
from qsdgen.model.design import Design, Margins
from qsdgen.spec.types import Spec
from qsdgen.spec.values import counted
from qsdgen.views.display import Summary, Table, duration, remarks

if TYPE_CHECKING:
    from qsdgen.harness.hunt import Hunt
    from qsdgen.harness.run import Run
    from qsdgen.targets.cost import Cost

_Facts = list[tuple[str, str]]


def _title(spec: Spec) -> str:
    return f"{spec.name}: method {spec.method}, rounding {spec.rounding}, period {duration(spec.period, 6)}"


def _margin_facts(margins: Margins) -> _Facts:
    down = f"{margins.gain_down:.3g}x" if margins.gain_down else "0"
    up = "no limit" if margins.gain_up is None else f"{margins.gain_up:.3g}x"
    return [
        ("decay", f"{margins.decay:.4g} /s"),
        ("peak sensitivity", f"{margins.peak_sensitivity:.3g}"),
        ("gain margin", f"{down} to {up}"),
        ("phase margin", "no limit" if margins.phase is None else f"{margins.phase:.3g} deg"),
        ("delay margin", "no limit" if margins.delay is None else duration(margins.delay)),
    ]


def _claim_facts(record: Record) -> _Facts:
    certified, state = record.certified, limiting_state(record)
    return [
        ("settle time", f"{rounded_up(certified.claim.settle_time)} s"),
        ("ripple", f"{rounded_up(certified.ripple)} of scale, in {certified.spec.states[state]}"),
    ]


def _bounds(record: Record, worst: Array | None, *, judged: bool = True) -> Table:
    """A row for each state. Bounds are rounded up and the start box down, so that what is shown is true."""
    spec, claim, rows = record.certified.spec, record.certified.claim, []
    for k, bound in enumerate(claim.bound):
        row = [spec.states[k], spec.state_units[k], rounded_down(claim.start[k]), rounded_up(bound)]
        if worst is None:
            rows.append([*row, "", "", ""])
            continue
        ratio = f"{bound / worst[k]:.2f}" if worst[k] * 1e4 > bound else ">10000"
        verdict = "holds" if worst[k] <= bound else "BROKEN" if judged else "beyond"
        rows.append([*row, f"{worst[k]:.4g}", ratio, verdict if judged or verdict != "holds" else "within"])
    return Table(
        ["state", "unit", "start box", "bound", "worst seen", "bound/worst", "verdict"], rows, range(2, 6)
    )


def _limit_cycle(record: Record, hunt: "Hunt") -> str:
    cycle, spec = hunt.limit_cycle, record.certified.spec
    if cycle is None:
        return "none found"
    assert spec.scale is not None
    k = int((cycle.amplitude / spec.scale).argmax())
    amplitude = f"{cycle.amplitude[k]:.3g} {spec.state_units[k]}".rstrip()
    about = "" if cycle.exact else "about "
    return f"period {about}{duration(cycle.period)}, amplitude {amplitude} in {spec.states[k]}"


def _shaped_hint(spec: Spec) -> str:
    if spec.rounding == "shaped":
        return ""
    return "For less ripple from the actuator's step, with no new hardware, try --rounding shaped"


def design_summary(design: Design) -> Summary:
    """The gain and the margins."""
    spec = design.spec
    held = design.K.shape[1] - spec.n - len(spec.tracked)
    names = [
        *spec.states,
        *(f"{spec.inputs[k % spec.m]}, held {1 + k // spec.m}" for k in range(held)),
        *(f"integral of {spec.sensor_labels[index][0]} error" for index in spec.tracked),
    ]
    rows = [[name, *(f"{gain:.6g}" for gain in gains)] for name, gains in zip(names, design.K.T, strict=True)]
    facts = _margin_facts(design.margins)
    if found := design.multipliers:
        facts.append(("Theorem 1", f"rho {found.rho:.4g}, after {counted(found.iterations, 'iteration')}"))
    gains = Table(["K, for u = +K x", *spec.inputs], rows, range(1, 1 + spec.m))
    return Summary(_title(spec), gains, Table(None, facts), remarks("notice", design.notices))


def record_summary(record: Record, hunt: "Hunt | None" = None) -> Summary:
    """The claim and the margins and, with a build's `hunt`, what was seen of the compiled C."""
    spec = record.certified.spec
    shares = ", ".join(
        f"{cause} {share:.0%}" for cause, share in list(causes(record).items())[:3] if share > 0.01
    )
    facts = [*_claim_facts(record), ("limited by", shares), *_margin_facts(record.design.margins)]
    if hunt is not None:
        facts.append(("limit cycle", _limit_cycle(record, hunt)))
        facts.append(("tested in", f"{hunt.runs} runs of the compiled C, {hunt.steps} steps"))
    return Summary(
        _title(spec),
        _bounds(record, None if hunt is None else hunt.worst),
        Table(None, facts),
        "" if hunt is None else _shaped_hint(spec),
        remarks("notice", record.design.notices),
    )


def check_summary(record: Record) -> Summary:
    """Only what the checker proves: the margins and the budget in a record are not checked."""
    certified = record.certified
    verdict = f"The claim is proved, and src/{certified.spec.name}.c is the program that it is about."
    facts = _claim_facts(record)
    return Summary(_title(certified.spec), _bounds(record, None), Table(None, facts), verdict)


def run_summary(record: Record, run: "Run") -> Summary:
    """One simulation, against the claim."""
    title = (
        f"{record.certified.spec.name} on {run.target}: {counted(run.steps, 'step')}, {run.duration:.6g} s"
    )
    verdict = f"Verdict: {run.summary}." + (
        "" if run.verdict in ("held", "broken") else " This is not a pass."
    )
    table = _bounds(record, run.worst, judged=run.verdict in ("held", "broken"))
    return Summary(title, table, remarks("fault", run.faults), remarks("note", run.notes), verdict)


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
