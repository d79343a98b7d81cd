"""`qsdgen check` passes a build, and fails it after any edit that matters."""

import json
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
from support import ROOT, example

import qsdgen
from qsdgen.certify.record import read_record
from qsdgen.cli import main

STORED = sorted((ROOT / "host_tests" / "stored").glob("format*/*"))


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return qsdgen.build(example("cart_encoders"), tmp_path_factory.mktemp("check"), method="lqr").folder


@pytest.fixture
def folder(original, tmp_path):
    return shutil.copytree(original, tmp_path / "moved")


def edit(folder, path, change):
    data = json.loads((folder / "design.json").read_text(encoding="utf-8"))
    parent = data
    for key in path[:-1]:
        parent = parent[key]
    parent[path[-1]] = change(parent[path[-1]])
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
        (("program", "rows", -1, "terms", 0, 1), lambda value: value + 1),
    ],
)
def test_json_that_disagrees_with_itself_or_the_c_fails(folder, path, change):
    edit(folder, path, change)
    assert main(["check", str(folder)]) == 1


def test_an_edited_or_missing_source_fails(folder):
    source = folder / "src" / "cart_encoders.c"
    text = source.read_text(encoding="utf-8")
    coefficient = str(max(abs(c) for row in read_record(folder).certified.program.rows for _, c in row.terms))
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
