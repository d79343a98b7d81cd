"""A build with equations and ranges, through the commands, the report and `check`."""

import json
import re
import shutil

import pytest

import qsdgen
from qsdgen.certify.record import seal_of
from qsdgen.cli import main
from qsdgen.kernel.stored import problem_to_data

TANK = {
    "name": "tank",
    "period": 0.5,
    "parameters": {"leak": "0.5 +- 10%", "area": [0.99, 1.01]},
    "plant": {"inputs": ["flow"], "equations": "level' = (flow - leak*sqrt(level))/area"},
    "operating": {"level": 4.0, "flow": "solve"},
    "sensor": {"min": 0.0, "max": 8.0, "bits": 10},
    "actuator": {"min": 0.0, "max": 2.0, "bits": 8, "rounding": "nearest"},
    "tracking": {"sensors": [0], "min": 3.75, "max": 4.25},
    "goal": {"start": 0.1},
    "controller": {"kp": 0.8, "ki": 0.2},
}


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    return qsdgen.build(TANK, tmp_path_factory.mktemp("family"))


def test_the_summary_has_the_solved_point_the_linearisation_and_the_worst_plant(built):
    summary = repr(built)
    assert re.search(r"^operating point +4 +1\nrate of level +-0.125 +1$", summary, re.M)
    assert (
        re.search(r"^worst plant +leak = 0.\d+, area = ", summary, re.M) and "costliest tolerance" in summary
    )
    assert "the nonlinear plant in the spec, for every value of its parameters" in summary
    assert (built.peak >= 0.25).all() and built.design.K is None and built.design.controller["kp"] == 0.8


def test_the_report_has_the_equations_and_the_spread(built):
    page = (built.folder / "report.html").read_text(encoding="utf-8")
    for words in (
        "leak*sqrt(level)",
        "leak from 0.45 to 0.55",
        'id="tolerances"',
        "worst plant",
        "at corners",
    ):
        assert words in page


def test_the_folder_reads_back_and_matches_its_spec(built):
    again = qsdgen.check(built.folder, TANK)
    assert again.design.tolerances == built.design.tolerances and again.peak == built.peak
    with pytest.raises(qsdgen.ClaimError, match=r"parameters\.area is \(0\.9, 1\.1\)"):
        qsdgen.check(built.folder, TANK | {"parameters": TANK["parameters"] | {"area": [0.9, 1.1]}})


def test_simulate_runs_the_plant_that_is_set(built, capsys):
    assert main(["simulate", str(built.folder), "--set", "leak=0.55", "--json"]) == 0
    run = json.loads(capsys.readouterr().out)
    assert (run["verdict"], run["parameters"]) == ("held", {"leak": 0.55, "area": 1.0})
    assert built.simulate(parameters={"leak": 0.7}).verdict in ("outside", "uncovered")


@pytest.mark.parametrize("places", [["spec"], ["problem"], ["spec", "problem"]], ids="+".join)
@pytest.mark.parametrize(
    ("table", "key", "value"),
    [("parameters", "leak", [0.02, 0.98]), ("plant", "equations", "level' = (leak*sqrt(level) - flow)/area")],
    ids=["range", "equation"],
)
def test_a_widened_range_or_an_edited_equation_exits_1(built, tmp_path, places, table, key, value):
    path = shutil.copytree(built.folder, tmp_path / "copy") / "design.json"
    data = json.loads(path.read_bytes())
    spec = data["spec"] | {table: data["spec"][table] | {key: value}}
    edited = {"spec": spec, "problem": problem_to_data(qsdgen.load_spec(spec))}
    data |= {place: edited[place] for place in places}
    path.write_text(json.dumps(data | {"seal": seal_of(data)}), encoding="utf-8")
    assert main(["check", str(path.parent)]) == 1
