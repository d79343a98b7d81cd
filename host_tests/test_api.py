"""The public names, and the rule that each stage imports only from those before it."""

import ast

import pytest
from support import ROOT, example

import qsdgen

STAGES = [
    "kernel",
    "spec",
    "model",
    "analysis",
    "design",
    "fixedpoint",
    "certify",
    "codegen",
    "harness",
    "report",
]


def test_the_public_names_are_these():
    classes = "Attractor Build Design Run Spec Sweep SweepInterrupted"
    errors = "ClaimError InfeasibleError InputError MissingToolError QsdgenError"
    functions = "build check design_controller firmware_folder load_spec run_sweep"
    assert dir(qsdgen) == sorted(f"{classes} {errors} {functions}".split())
    assert [getattr(qsdgen, name).__name__ for name in dir(qsdgen)] == dir(qsdgen)


def test_a_build_runs_steps_and_displays(tmp_path):
    spec = example("frc_elevator", plant__states=["<b>height", "velocity"])
    built = qsdgen.build(spec, tmp_path, method="lqr")
    assert (built.worst_seen <= built.bound).all()
    assert built.ripple == max(built.bound / built.spec.scale)
    assert built.simulate(start=[0.5, 0]).verdict == "held"
    assert built.simulate(plant=example("frc_elevator", plant__B=[0, 20])).verdict == "uncovered"
    (command,), status = built.controller().step([100, 0])
    wanted = built.design.K[0, 0] * 100 * built.spec.sensor.step[0] / built.spec.actuator.step[0]
    assert (command, status) == (int(wanted), 0)
    for shown in (built, built.design, qsdgen.check(tmp_path)):
        assert "<b>height" in repr(shown)
        assert "&lt;b&gt;height" in shown._repr_html_()


@pytest.mark.parametrize("stage", STAGES)
def test_a_stage_imports_nothing_from_a_later_one(stage):
    imported = {
        node.module.split(".")[1]
        for path in (ROOT / "qsdgen" / stage).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.ImportFrom) and node.module.startswith("qsdgen.")
    }
    assert imported.isdisjoint([*STAGES[STAGES.index(stage) + 1 :], "pipeline", "api", "cli"])
    assert stage == "design" or "design" not in imported
