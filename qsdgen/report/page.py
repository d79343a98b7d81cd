"""report.html: the claim, pictures of the compiled C in closed loop, and what a reader needs to use it."""

from typing import Any

import numpy as np
from markupsafe import Markup
from matplotlib.figure import Figure

from qsdgen.analysis.attractor import Attractor
from qsdgen.certify.causes import causes
from qsdgen.certify.claim import Certified
from qsdgen.certify.record import Record
from qsdgen.codegen.environment import environment
from qsdgen.codegen.header import STATUS_NAMES
from qsdgen.codegen.names import width
from qsdgen.codegen.source import render_source
from qsdgen.errors import ClaimError
from qsdgen.harness.hunt import Hunt
from qsdgen.harness.run import Run
from qsdgen.harness.simulation import simulate
from qsdgen.report import comparison, figures, portrait
from qsdgen.report.drawing import time_unit
from qsdgen.report.style import inline_svg, plot_style
from qsdgen.targets.sources import Sources

_MOST_CELLS = 1_500_000
"""Periods times signals in one trace, which keeps it near 120 MB."""
_LEAST_TAIL = 120
"""Periods shown after the settle time."""


def _run(certified: Certified, sources: Sources, tail: float) -> Run:
    """From a corner of the start box to `tail` seconds past the settle time, if a trace holds that."""
    spec, settle_time = certified.spec, certified.claim.settle_time
    longest = _MOST_CELLS // (1 + spec.n + spec.m) * spec.period
    run = simulate(certified, sources, duration=min(settle_time + tail, longest), trace=True)
    if run.faults:
        raise ClaimError(f"the compiled C failed in a run for the report: {'; '.join(run.faults)}")
    return run


def _baseline_run(baseline: Record, tail: float) -> Run:
    return _run(baseline.certified, render_source(baseline.certified), tail)


def _pictures(record: Record, sources: Sources, baseline: Record | None) -> dict[str, Any]:
    """The figures as SVG, and what their captions need to know."""
    certified, design = record.certified, record.design
    spec, claim = certified.spec, certified.claim
    assert spec.scale is not None
    tail = max(_LEAST_TAIL * spec.period, claim.settle_time / 2)
    run = _run(certified, sources, tail)
    other = _baseline_run(baseline, tail) if baseline else None
    ranked = np.argsort(-claim.bound / spec.scale, kind="stable").tolist()
    states, inputs = sorted(ranked[: figures.MOST_STATES]), range(min(spec.m, figures.MOST_INPUTS))
    pair = portrait.plane(spec, ranked)
    attractor = Attractor(design) if design.multipliers else None
    shadows = portrait.Shadows.of(attractor, pair) if attractor else None

    with plot_style():
        drawn: dict[str, tuple[Figure | None, str]] = {
            "response": (figures.response_figure(run, states, []), "States against time, with their bounds"),
            "every": (
                figures.every_state_figure(run) if len(states) < spec.n else None,
                "All states as shares of their bounds",
            ),
            "portrait": (portrait.portrait_figure(run, pair, shadows), "Phase portrait"),
            "lyapunov": (portrait.lyapunov_figure(run, design, attractor), "V against time"),
            "command": (figures.response_figure(run, [], inputs), "Commands against time"),
            "versus": (
                comparison.baseline_figure(run, other, ranked[0]) if other else None,
                "This design and LQR",
            ),
            "budget": (comparison.budget_figure(record), "Each cause's share of each bound"),
        }
        svg = {
            name: figure and Markup(inline_svg(figure, name, text)) for name, (figure, text) in drawn.items()
        }
    commands = figures.trace_of(run).commands
    return {
        "svg": svg,
        "run": run,
        "settled": figures.settled_from(run) is not None,
        "shown_states": len(states),
        "shown_inputs": len(inputs),
        "limiting": ranked[0],
        "shadows": shadows,
        "command_use": (np.abs(commands) * spec.actuator.step / spec.actuator.reach).max(),
    }


def _time_text(seconds: float) -> str:
    size, unit = time_unit(seconds or 1.0)
    return f"{seconds / size:.6g}\N{NO-BREAK SPACE}{unit}"


def render_report(record: Record, sources: Sources, hunt: Hunt, baseline: Record | None) -> str:
    """One self-contained page about the build whose C is `sources`. `baseline` is its `lqr` design."""
    certified = record.certified
    template = environment().overlay(autoescape=True).get_template("report/report.html.j2")
    return template.render(
        record=record,
        design=record.design,
        spec=certified.spec,
        claim=certified.claim,
        program=certified.program,
        hunt=hunt,
        baseline=baseline,
        causes=list(causes(record).items()),
        status_names=STATUS_NAMES,
        width=width,
        time=_time_text,
        **_pictures(record, sources, baseline),
    )
