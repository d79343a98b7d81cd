"""`qsdgen check` passes a build, and fails it after any edit that matters."""

import json
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
from support import ROOT, SPECS, example

import qsdgen
from qsdgen.certify.record import read_record, seal_of
from qsdgen.cli import main

STORED = sorted((ROOT / "host_tests" / "stored").glob("format*/*"))


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return qsdgen.build(example("cart_encoders"), tmp_path_factory.mktemp("check"), method="lqr").folder


@pytest.fixture
def folder(original, tmp_path):
    return shutil.copytree(original, tmp_path / "moved")


def edit(folder, path, change, *, reseal=False):
    data = json.loads((folder / "design.json").read_text(encoding="utf-8"))
    parent = data
    for key in path[:-1]:
        parent = parent[key]
    parent[path[-1]] = change(parent[path[-1]])
    data |= {"seal": seal_of(data)} if reseal else {}
    (folder / "design.json").write_text(json.dumps(data), encoding="utf-8")


def test_a_moved_build_checks_with_no_solver_and_no_design_stage(folder):
    script = (
        "import sys, qsdgen.cli; code = qsdgen.cli.main(sys.argv[1:]); print(*sys.modules); sys.exit(code)"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, "check", folder], capture_output=True, text=True, check=True
    )
    loaded = done.stdout.splitlines()[-1].split()
    assert "qsdgen.kernel.checker" in loaded
    assert not [
        name
        for name in loaded
        if re.match(r"(cvxpy|scs|clarabel|qsdgen\.design|qsdgen\.certify\.prover)\b", name)
    ]


@pytest.mark.parametrize(
    ("path", "change", "reason"),
    [
        (("bound", 2), lambda value: value * 0.999, "bound on angle"),
        (("bound", 0), lambda value: float("nan"), "bound on position"),
        (("peak", 2), lambda value: value * 0.99, "peak of angle"),
        (("settle_time",), lambda value: value * 0.8, "proved only for"),
        (("settle_time",), lambda value: -1, "settle_time"),
        (("start",), lambda value: [size * 10 for size in value], "times its limit"),
        (("start",), lambda value: [size * 1.05 for size in value], "proved only for"),
        (("start", 0), lambda value: value / 2, "smaller than goal.start"),
        (("spec", "plant", "A", 3, 2), lambda value: value * 1.2, r"not the problem .* plant\.A\[3\]\[2\]"),
        (("problem", "A", 3, 2), lambda value: np.nextafter(value, 0), r"plant\.A\[3\]\[2\]"),
        (("spec", "timing", "jitter"), lambda value: value * 1.1, r"timing\.jitter is"),
        (("spec", "timing", "jitter"), lambda value: 100, r"not the problem .* timing\.jitter is 100"),
        (("spec", "actuator", "limit"), lambda value: [value[0] / 2], r"actuator\.reach"),
        (("program", "rows", 0, "terms", 0, 1), lambda value: -value, "not stable"),
        (("program", "rows", -1, "shift"), lambda value: 63, "can overflow"),
        (("program", "rows", -1, "terms", 0, 0), lambda value: 99, "before it exists"),
        (("program", "memory", 0, "high"), lambda value: 1, "cannot hold"),
        (("witness", "levels", 0), lambda value: value[1:], "does not cover"),
        (("witness", "block"), lambda value: 3, "blocks"),
    ],
)
def test_the_proof_itself_refuses_an_edit(folder, path, change, reason):
    edit(folder, path, change)
    with pytest.raises(qsdgen.ClaimError, match=reason):
        qsdgen.check(folder)
    assert main(["check", str(folder)]) == 1


@pytest.mark.parametrize(
    ("path", "change"),
    [
        (("K", 0, 1), lambda value: value * 1.0001),
        (("P", 0, 0), lambda value: -value),
        (("ripple",), lambda value: value / 2),
        (("margins", "phase"), lambda value: 179.0),
        (("controller", "kind"), lambda value: "pid"),
        (("spec", "actuator", "rounding"), lambda value: "nearest"),
        (("spec", "goal", "decay"), lambda value: 2 * value),
        (("program", "rows", -1, "terms", 0, 1), lambda value: value + 1),
    ],
)
def test_json_that_disagrees_with_itself_or_the_c_fails(folder, path, change):
    edit(folder, path, change)
    assert main(["check", str(folder)]) == 1


@pytest.mark.parametrize(
    ("path", "change", "reason"),
    [
        (("budget", "arithmetic", 0), lambda value: -1.0, "not a part of"),
        (("budget", "actuator force", 0), lambda value: value / 2, "does not add up"),
        (("program", "sensors", 0, "worth"), lambda value: 8 * value, "worth"),
        (("program", "sensors", 0, "unit"), lambda value: "mm", "the spec has 'position' in 'm'"),
        (("name",), lambda value: "other", "the rest of it gives"),
    ],
)
def test_a_new_seal_does_not_save_a_figure_that_can_be_verified(folder, path, change, reason):
    edit(folder, path, change, reseal=True)
    with pytest.raises(qsdgen.ClaimError, match=reason):
        qsdgen.check(folder)


def test_the_proof_is_about_the_stored_problem(folder):
    edit(folder, ("spec", "plant", "A", 3, 2), lambda value: value * 1.2)
    edit(folder, ("problem", "A", 3, 2), lambda value: value * 1.2, reseal=True)
    with pytest.raises(qsdgen.ClaimError, match=r"proved only for|stable|may"):
        qsdgen.check(folder)


def test_what_no_proof_covers_is_marked_in_json_and_absent_from_the_text(folder, capsys):
    edit(folder, ("margins", "phase"), lambda value: 179.25, reseal=True)
    assert main(["check", str(folder)]) == 0
    assert not re.search("179.25|margin|rounding|method", capsys.readouterr().out)
    assert main(["check", str(folder), "--json"]) == 0
    data = json.loads(capsys.readouterr().out)
    claim = {"name", "start", "bound", "peak", "settle_time", "rest", "rest_offset", "ripple", "spec"}
    assert data.keys() - set(data["not_proved"]) == claim | {"format", "verdict", "not_proved", "folder"}


@pytest.mark.parametrize(
    ("path", "value", "reason"),
    [
        (("margins", "phase"), 179.0, "margins.phase"),
        (("margins", "delay"), None, "margins.delay"),
        (("margins", "decay"), 1e3, "margins.decay"),
        (("margins", "gain_up"), 1e3, "margins.gain_up"),
        (("margins", "gain_down"), None, "margins.gain_down"),
        (("margins", "peak_sensitivity"), 1.0, "margins.peak_sensitivity"),
        (("spec", "actuator", "rounding"), "nearest", "rounds otherwise"),
        (("budget", "arithmetic", 0), -1.0, "budget"),
    ],
)
def test_format_1_has_its_other_figures_verified_too(tmp_path, path, value, reason):
    folder = shutil.copytree(ROOT / "host_tests" / "stored" / "format1" / "cart_encoders", tmp_path / "old")
    edit(folder, path, lambda _: value)
    with pytest.raises(qsdgen.ClaimError, match=reason):
        qsdgen.check(folder)


def test_an_edited_delay_in_the_binding_fails_and_an_edited_report_is_named(folder, capsys):
    with (folder / "report.html").open("a", encoding="utf-8") as report:
        report.write("<p>The bound is 0.</p>")
    assert main(["check", str(folder)]) == 0
    assert "notice: report.html changed after the build" in capsys.readouterr().out
    assert "report.html changed" in qsdgen.check(folder).design.notices[-1]
    binding = folder / "extras" / "firmware-binding.h"
    text = re.sub(r"(CONTROLLER_DELAY_NS) .*", r"\1 1ULL", binding.read_text(encoding="utf-8"))
    binding.write_text(text, encoding="utf-8")
    with pytest.raises(qsdgen.ClaimError, match=r"firmware-binding\.h"):
        qsdgen.check(folder)


def test_json_may_be_reformatted_but_not_say_a_thing_twice(folder):
    path = folder / "design.json"
    data = json.loads(
        path.read_bytes(), parse_float=lambda text: int(x) if (x := float(text)) % 1 == 0 else x
    )
    path.write_text(json.dumps(data, sort_keys=True), encoding="utf-8")
    assert main(["check", str(folder)]) == 0
    path.write_text('{"bound": [0, 0, 0, 0], ' + json.dumps(data)[1:], encoding="utf-8")
    with pytest.raises(qsdgen.InputError, match="'bound' is there twice"):
        qsdgen.check(folder)


def test_a_spec_with_goals_left_out_is_the_one_that_was_built(original, capsys):
    built = qsdgen.check(original, example("cart_encoders", goal=None))
    assert 'but the folder was built with "lqr"' in built.design.notices[-1]
    assert main(["check", str(original), "--spec", str(SPECS / "cart_encoders.toml")]) == 0
    assert "Its spec is that of" in capsys.readouterr().out
    assert main(["check", str(original), "--spec", str(SPECS / "cart_pendulum.toml")]) == 1


@pytest.mark.parametrize(
    ("changes", "key"),
    [
        ({"timing__jitter": 0.0}, "timing.jitter"),
        ({"sensor__noise": 1e-3}, "sensor.noise"),
        ({"goal__start": 1e-3}, "goal.start"),
        ({"goal__decay": 0.123}, "goal.decay"),
        ({"plant__input_units": ["kN"]}, "plant.input_units"),
        ({"design__K": [1, 1, 1, 1]}, "design.K"),
        ({"controller__D": [[1, 1]]}, "controller"),
    ],
)
def test_another_spec_is_refused_with_the_key_that_differs(original, changes, key):
    with pytest.raises(qsdgen.ClaimError, match=f"another spec. In the one given, {key}"):
        qsdgen.check(original, example("cart_encoders", **changes))


@pytest.mark.parametrize("command", ["simulate", "cost"])
def test_c_that_fails_the_check_is_never_compiled(folder, command, monkeypatch, capsys):
    source = folder / "src" / "cart_encoders.c"
    rare = r"if (sensor0 == 1234) { for (;;) {} }\n\g<0>"
    text, count = re.subn(r"\w*actuators\[0\] =", rare, source.read_text(encoding="utf-8"))
    assert count
    source.write_text(text, encoding="utf-8")
    monkeypatch.setattr(subprocess, "Popen", lambda *words, **_: pytest.fail(f"ran {words}"))
    assert main([command, str(folder)]) == 1
    assert "held" not in capsys.readouterr().out


def test_a_build_keeps_its_own_c_whatever_becomes_of_the_folder(folder):
    first = qsdgen.check(folder)
    expected = first.controller().step([100, -20])
    second = qsdgen.build(example("cruise_control") | {"name": "cart_encoders"}, folder, method="lqr")
    assert first.controller().step([100, -20]) == expected and first.simulate().verdict == "held"
    shutil.rmtree(folder)
    assert second.simulate().verdict == "held"


def test_an_edited_or_missing_source_fails(folder):
    source = folder / "src" / "cart_encoders.c"
    text = source.read_text(encoding="utf-8")
    rows = read_record(folder).certified.program.rows
    coefficient = str(max(abs(whole) for row in rows for _, whole, _ in row.parts))
    source.write_bytes(text.replace("\n", "\r\n").encode())
    assert main(["check", str(folder)]) == 0
    for edited in (text.replace(coefficient, str(int(coefficient) - 1), 1), text + "int extra;\n"):
        source.write_text(edited, encoding="utf-8")
        with pytest.raises(qsdgen.ClaimError, match=r"cart_encoders\.c, line \d+"):
            qsdgen.check(folder)
    source.unlink()
    assert main(["check", str(folder)]) == 1


@pytest.mark.parametrize(
    ("path", "change", "message"),
    [
        (("format",), lambda value: 3, "Upgrade"),
        (("bound",), lambda value: "small", "damaged: bound"),
        (("witness",), lambda value: {}, "has no key"),
        (("program", "rows", 0, "bits"), lambda value: 128, r"damaged: program\.rows\.0\.bits"),
    ],
)
def test_a_damaged_record_is_bad_input(folder, path, change, message):
    edit(folder, path, change)
    with pytest.raises(qsdgen.InputError, match=message):
        qsdgen.check(folder)


def test_the_same_spec_gives_the_same_folder_with_no_path_in_it(original, tmp_path):
    again = qsdgen.build(example("cart_encoders"), tmp_path, method="lqr").folder
    for path in (path for path in original.rglob("*") if path.is_file()):
        assert path.read_bytes() == (again / path.relative_to(original)).read_bytes(), path
        assert not re.search(
            f"{re.escape(str(original))}|{re.escape(str(ROOT))}", path.read_text(encoding="utf-8")
        )


@pytest.mark.parametrize("stored", STORED, ids=lambda path: f"{path.parent.name}-{path.name}")
def test_a_folder_from_a_release_still_checks_and_runs(stored):
    """These folders are never regenerated. If this fails, the change needs a new format beside the old."""
    built = qsdgen.check(stored)
    assert built.simulate().verdict == "held"
    assert np.array_equal(built.bound, json.loads((stored / "design.json").read_bytes())["bound"])


def test_a_build_replaces_a_folder_from_a_release(tmp_path):
    folder = shutil.copytree(ROOT / "host_tests" / "stored" / "format1" / "oscillator", tmp_path / "old")
    qsdgen.build(example("oscillator"), folder, method="lqr")
    assert json.loads((folder / "design.json").read_bytes())["method"] == "lqr"
    assert not list(folder.rglob("*.edited"))
