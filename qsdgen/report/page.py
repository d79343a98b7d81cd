"""report.html: the claim, pictures of the compiled C in closed loop, and what a reader needs to use it."""

import re
from functools import partial
from typing import Any

import numpy as np
from markupsafe import Markup

from qsdgen.analysis.attractor import Attractor
from qsdgen.certify.causes import causes, limiting_state
from qsdgen.certify.claim import Certified
from qsdgen.certify.program_loop import ProgramLoop
from qsdgen.certify.record import Record
from qsdgen.codegen.environment import environment
from qsdgen.codegen.header import STATUS_NAMES
from qsdgen.codegen.names import width
from qsdgen.codegen.source import render_source
from qsdgen.errors import ClaimError
from qsdgen.harness.hunt import Hunt
from qsdgen.harness.run import Run
from qsdgen.harness.simulation import simulate
from qsdgen.model.design import is_filtered
from qsdgen.report import comparison, figures, frequency, members, portrait
from qsdgen.report.budget import budget_segments
from qsdgen.report.drawing import Picture, time_unit
from qsdgen.report.style import inline_svg, plot_style
from qsdgen.spec.pairs import excluding
from qsdgen.spec.types import EquationText, Spec
from qsdgen.targets.sources import Sources
from qsdgen.views import loop as loop_view
from qsdgen.views import scope
from qsdgen.views.display import duration
from qsdgen.views.performance import performance_table

_MOST_CELLS = 1_500_000
"""Periods times signals in one trace, which keeps it near 120 MB."""
_LEAST_TAIL = 120
"""Periods shown after the settle time."""
_CORNERS_RUN = 5
_CORNERS_IN_FREQUENCY = 16


def _run(certified: Certified, sources: Sources, tail: float, **scenario: Any) -> Run:
    """To `tail` seconds past the settle time, if a trace holds that; by default from a corner of the box."""
    spec, settle_time = certified.spec, certified.claim.settle_time
    longest = _MOST_CELLS // (1 + spec.n + spec.m) * spec.period
    run = simulate(certified, sources, duration=min(settle_time + tail, longest), trace=True, **scenario)
    if run.faults:
        raise ClaimError(f"the compiled C failed in a run for the report: {'; '.join(run.faults)}")
    return run


def _setpoint_step(spec: Spec) -> dict[str, Any]:
    """From the operating point to the farther end of each setpoint's range, with no load."""
    counts = np.where(spec.setpoint_high >= -spec.setpoint_low, spec.setpoint_high, spec.setpoint_low)
    tracked = list(spec.tracked)
    scenario = {
        "start": spec.operating_state,
        "setpoint": spec.sensor.zero[tracked] + counts * spec.sensor.step[tracked],
    }
    return scenario | ({"load": np.zeros(len(spec.load))} if len(spec.load) else {})


def _run_pictures(
    record: Record, sources: Sources, baseline: Record | None
) -> tuple[dict[str, Picture | None], dict[str, Any]]:
    """The pictures of runs that say something about this build, and what their captions need to know."""
    certified, design = record.certified, record.design
    spec, claim = certified.spec, certified.claim
    assert spec.scale is not None
    tail = max(_LEAST_TAIL * spec.period, claim.settle_time / 2)
    run = _run(certified, sources, tail)
    ranked = np.argsort(-claim.bound / spec.scale, kind="stable").tolist()
    states, inputs = sorted(ranked[: figures.MOST_STATES]), range(min(spec.m, figures.MOST_INPUTS))
    pair = portrait.plane(spec, ranked)
    attractor = Attractor(design) if design.multipliers else None
    shadows = portrait.Shadows.of(attractor, pair) if attractor else None

    pictures = {
        "response": figures.response_picture(run, states),
        "every": figures.every_state_picture(run) if len(states) < spec.n else None,
        "command": figures.command_picture(run, inputs),
    }
    if spec.tracked:
        pictures["step"] = comparison.step_picture(_run(certified, sources, tail, **_setpoint_step(spec)))
    if spec.n > 1 or shadows:
        pictures["portrait"] = portrait.portrait_picture(run, pair, shadows)
    # A trace does not hold the integrators that P is over, and the P of a filtered design is another loop's.
    if design.P is not None and not spec.tracked and not is_filtered(design):
        pictures["lyapunov"] = portrait.lyapunov_picture(run, design, attractor)
    if corners := members.corners(design, _CORNERS_RUN):
        others = [_run(certified, sources, tail, parameters=values) for values in corners]
        pictures["spread"] = comparison.spread_picture(run, others, ranked[0])
    if baseline:
        other = _run(baseline.certified, render_source(baseline.certified), tail)
        pictures["versus"] = comparison.baseline_picture(run, other, ranked[0])
    counts = figures.trace_of(run).commands - spec.actuator.origin
    room = np.where(counts < 0, spec.actuator.low, spec.actuator.high)
    return pictures, {
        "run": run,
        "settled": figures.settled_from(run) is not None,
        "shown_states": len(states),
        "shown_inputs": len(inputs),
        "shadows": shadows,
        "command_use": (counts / np.where(room == 0, 1, room)).max(),
    }


def _loop_pictures(record: Record) -> tuple[dict[str, Picture | None], dict[str, Any]]:
    """Likewise for the linear loop."""
    spec, program = record.certified.spec, record.certified.program
    loop = ProgramLoop(spec, program)
    poles = frequency.closed_poles(loop)
    corners = members.corners(record.design, _CORNERS_IN_FREQUENCY)
    others = [ProgramLoop(members.linear_member(spec, values), program) for values in corners]
    pictures = {
        "frequency": frequency.frequency_picture(loop, poles, others, spec.inputs),
        "poles": None if poles is None else frequency.pole_picture(loop, poles),
    }
    return pictures, {"modes": [] if poles is None else frequency.slowest_modes(poles, spec.period)}


def _inline(name: str, picture: Picture) -> dict[str, Any]:
    drawn = [inline_svg(each, f"{name}{k}", picture.description) for k, each in enumerate(picture.figures)]
    return {"svgs": [Markup(svg) for svg in drawn], "legend": picture.keys}


def _time_text(seconds: float) -> str:
    size, unit = time_unit(seconds or 1.0)
    return f"{seconds / size:.6g}\N{NO-BREAK SPACE}{unit}"


def _with_micro_sign(text: str) -> str:
    """A terminal's "5 us" as the page's other times are written."""
    return re.sub(r"(?<=\d) us$", "\N{NO-BREAK SPACE}\N{MICRO SIGN}s", text)


def render_report(
    record: Record,
    sources: Sources,
    hunt: Hunt,
    baseline: Record | None,
    lqr_same_rounding: Record | None = None,
) -> str:
    """One self-contained page about the build whose C is `sources`.

    `baseline` is its `lqr` design with `nearest`. `lqr_same_rounding` has the build's own rounding instead,
    which tells the gain from the rounding apart from the gain from the design.
    """
    certified, design = record.certified, record.design
    spec = certified.spec
    with plot_style(), np.errstate(all="ignore"):
        of_runs, run_facts = _run_pictures(record, sources, baseline)
        of_loop, loop_facts = _loop_pictures(record)
        pictures = {name: _inline(name, picture) for name, picture in (of_runs | of_loop).items() if picture}
    template = environment().overlay(autoescape=True).get_template("report/report.html.j2")
    return template.render(
        record=record,
        design=design,
        filtered=is_filtered(design),
        spec=spec,
        claim=certified.claim,
        program=certified.program,
        hunt=hunt,
        baseline=baseline,
        lqr_same_rounding=lqr_same_rounding,
        pictures=pictures,
        limiting=limiting_state(record),
        causes=[(loop_view.cause_text(cause), share) for cause, share in causes(record).items()],
        actuator_share=causes(record, grouped=True).get("actuators", 0.0),
        segments=budget_segments(record),
        effects=scope.effects(spec),
        excluding=partial(excluding, spec),
        plant_phrase=scope.plant_phrase(spec),
        equations=spec.plant_text if isinstance(spec.plant_text, EquationText) else None,
        plant_table=loop_view.plant_table(spec),
        performance_table=performance_table(spec, record.performance),
        gain_table=loop_view.state_gain_table(design),
        controller_facts=loop_view.controller_facts(design),
        costliest=design.tolerances and loop_view.costliest_text(design.tolerances),
        status_names=STATUS_NAMES,
        width=width,
        time=_time_text,
        duration=duration,
        micro=_with_micro_sign,
        **run_facts,
        **loop_facts,
    )
