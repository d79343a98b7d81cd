"""The public names, and the rule that each stage imports only from those before it."""

import ast

import pytest
from support import ROOT, example

import qsdgen

PACKAGE = ROOT / "qsdgen"
LAYERS = """
    errors kernel common swap storage numerics spec model analysis design fixedpoint certify codegen audit
    targets link harness views report pipeline study api cli __main__ __init__
"""
"""Every package and module of qsdgen. Each may import only those before it."""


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


def imported_by(layer):
    """The other layers that this one imports, in any way and at any depth."""
    names = set()
    for path in [*PACKAGE.glob(f"{layer}.py"), *(PACKAGE / layer).rglob("*.py")]:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{path} has a relative import"
                names |= {f"{node.module}.{alias.name}" for alias in node.names}
    return {f"{name}.__init__".split(".")[1] for name in names if name.split(".")[0] == "qsdgen"} - {layer}


def test_every_package_and_module_has_its_layer():
    found = {path.relative_to(PACKAGE).parts[0].removesuffix(".py") for path in PACKAGE.rglob("*.py")}
    assert found == set(LAYERS.split())


@pytest.mark.parametrize("layer", LAYERS.split())
def test_a_layer_imports_only_earlier_ones(layer):
    order = LAYERS.split()
    assert imported_by(layer) <= set(order[: order.index(layer)])


def test_the_kernel_imports_only_the_errors():
    assert imported_by("kernel") == {"errors"} and imported_by("errors") == set()


def test_only_the_pipeline_imports_the_design_stage():
    assert [layer for layer in LAYERS.split() if "design" in imported_by(layer)] == ["pipeline"]
