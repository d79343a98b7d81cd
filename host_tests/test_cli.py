"""The command line, as a user and a script see it."""

import argparse
import csv
import importlib.util
import io
import json
import os
import re
import shutil
import signal
import subprocess
import sys
from types import SimpleNamespace

import pytest
from spec_samples import TEXT, saved
from support import ROOT, SPECS, require

from qsdgen.cli import arguments, commands, main
from qsdgen.cli.parser import make_parser
from qsdgen.cli.terminal import Terminal
from qsdgen.spec.reader import load_spec
from qsdgen.views.display import Summary, Table, duration

LABEL = "=1+1 <b>$\\\\frac$ \u00e9"
LABELLED = TEXT.replace("speed", LABEL) + '[design]\nmethod = "lqr"\n'


def strict(text):
    return json.loads(text, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))


def python(*words, **environment):
    return subprocess.run(
        [sys.executable, *map(str, words)], capture_output=True, timeout=120, env=os.environ | environment
    )


@pytest.fixture
def qsdgen(capsys, tmp_path, monkeypatch):
    """Runs a command in an empty folder, and checks its exit status."""
    monkeypatch.chdir(tmp_path)

    def run(*words, status=0):
        found = main(words)
        out, err = capsys.readouterr()
        assert found == status, err
        assert ("Traceback" in err) == (status == 70)
        return SimpleNamespace(out=out, err=err, data=strict(out) if "--json" in words else None)

    return run


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """A build made in a terminal that has only ASCII."""
    place = tmp_path_factory.mktemp("d\u00e9j\u00e0 vu")
    spec, folder = saved(place, LABELLED), place / "out"
    done = python("-m", "qsdgen", "build", spec, "-o", folder, PYTHONIOENCODING="ascii")
    assert done.returncode == 0, done.stderr
    record = json.loads((folder / "design.json").read_bytes())
    return SimpleNamespace(spec=spec, folder=folder, out=done.stdout.decode("ascii"), record=record)


def test_build_ends_with_the_table_and_the_figures(built):
    row = re.search(r"^position +m +(\S+) +\S+ +(\S+) +(\S+) +(\S+) +holds$", built.out, re.MULTILINE)
    start, bound, worst, ratio = map(float, row.groups())
    assert start <= built.record["start"][0]
    assert 0 < worst <= built.record["bound"][0] <= bound <= 1.001 * built.record["bound"][0]
    assert ratio == pytest.approx(bound / worst, abs=0.02)
    for words in ("settle time", "ripple", "decay", "peak sensitivity", "gain margin", "phase margin"):
        assert re.search(rf"^{words} +\d", built.out, re.MULTILINE)
    for words in (
        "delay margin",
        "limit cycle",
        "actuator u0",
        "--rounding best",
        "goal.start was",
        r"\xe9",
    ):
        assert words in built.out


def test_the_starter_builds_and_json_is_alone_on_stdout(qsdgen, tmp_path):
    assert qsdgen("init", "--json").data == {"file": "controller.toml"}
    result = qsdgen("build", "controller.toml", "-o", "out", "--rounding", "shaped", "--json")
    assert result.data["bound"] == json.loads((tmp_path / "out" / "design.json").read_bytes())["bound"]
    assert result.data["spec"]["actuator"]["rounding"] == "shaped"
    assert result.data["hunt"]["faults"] == []
    assert sum(result.data["limited_by"].values()) == pytest.approx(1, abs=1e-6)
    assert "notice: goal.decay was left out" in result.err and "checking the proof" in result.err


def test_init_names_the_spec_after_its_file_and_never_overwrites(qsdgen, tmp_path):
    qsdgen("init", "new/2 r\u00e9gul.toml")
    assert load_spec(tmp_path / "new" / "2 r\u00e9gul.toml").name == "my_2_regul"
    mine = saved(tmp_path, "mine")
    assert "never overwrites" in qsdgen("init", mine, status=2).err
    assert mine.read_text() == "mine"


def test_init_offers_every_example(qsdgen, tmp_path):
    listing = qsdgen("init", "--example", "cart_pendulm", status=2).err
    assert "did you mean cart_pendulum?" in listing
    for path in SPECS.parent.glob("*/*.toml"):
        qsdgen("init", "--example", path.stem)
        assert path.stem in listing and (tmp_path / path.name).read_bytes() == path.read_bytes()


def test_design_writes_the_gain_that_build_ships(qsdgen, built, tmp_path):
    out = qsdgen("design", built.spec, "-o", "new/k.json").out
    written = strict((tmp_path / "new" / "k.json").read_text(encoding="utf-8"))
    assert written["K"] == built.record["K"] and "bound" not in written
    assert f"{written['K'][0][0]:.6g}" in out and "phase margin" in out and "notice: goal.decay" in out
    assert qsdgen("design", built.spec, "--json").data == written


def test_outputs_never_replace_a_spec_or_a_build(qsdgen, built):
    assert "would be lost" in qsdgen("design", built.spec, "-o", built.spec, status=2).err
    assert (
        "belongs to a build" in qsdgen("design", built.spec, "-o", built.folder / "design.json", status=2).err
    )


def imported_by(*words):
    script = "import sys; from qsdgen.cli import main; s = main(); print(*sys.modules); sys.exit(s)"
    done = python("-c", script, *words)
    assert done.returncode == 0, done.stderr
    return set(done.stdout.decode(errors="replace").splitlines()[-1].split())


def test_help_and_check_import_little(built):
    assert not imported_by("--help") & {"cvxpy", "numpy", "scipy", "pydantic", "jinja2", "matplotlib"}
    modules = imported_by("check", built.folder)
    assert "qsdgen.audit" in modules
    assert not modules & {"cvxpy", "clarabel", "scs", "scipy", "jinja2", "qsdgen.design", "qsdgen.pipeline"}


def test_version(qsdgen):
    assert re.fullmatch(r"qsdgen \d+\.\d+\S*\n", qsdgen("--version").out)


@pytest.mark.parametrize("command", ["check", "simulate"])
@pytest.mark.parametrize("planted", ["bound", "sign"])
def test_a_planted_fault_exits_1(qsdgen, built, tmp_path, command, planted):
    folder = shutil.copytree(built.folder, tmp_path / "copy")
    if planted == "bound":
        bound = [0.9 * each for each in built.record["bound"]]
        (folder / "design.json").write_text(json.dumps(built.record | {"bound": bound}))
    else:
        source = folder / "src" / "slider.c"
        text, count = re.subn(r"(actuators\[0\] =)", r"\1 -", source.read_text(encoding="utf-8"))
        assert count
        source.write_text(text, encoding="utf-8")
    assert qsdgen(command, folder, "--json", status=1).data["exit_status"] == 1


def test_simulate_takes_a_scenario_and_writes_its_files(qsdgen, built, tmp_path):
    flags = ["--start", "-1e-2,0.02", "--duration", "20000ms", "--seed", "3", "--csv", "a/run.csv"]
    run = qsdgen("simulate", built.folder, *flags, "--plot", "b/run.png", "--json").data
    assert (run["verdict"], run["start"], run["duration"], run["seed"]) == ("held", [-0.01, 0.02], 20, 3)
    _, first, *_ = csv.reader(io.StringIO((tmp_path / "a" / "run.csv").read_text(encoding="utf-8")))
    assert list(map(float, first[:3])) == [0, -0.01, 0.02]
    assert (tmp_path / "b" / "run.png").read_bytes().startswith(b"\x89PNG")


def test_a_run_that_the_claim_is_not_about_is_no_pass(qsdgen, built, tmp_path):
    heavier = saved(tmp_path, TEXT.replace("2.5", "2.0"))
    for flags, words in (
        (["--plant", heavier], "does not cover"),
        (["--start", "3"], "outside the certified"),
    ):
        out = qsdgen("simulate", built.folder, *flags).out
        assert words in out and "not a pass" in out and "holds" not in out


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--start", "0,05", "0,1"], "decimal comma"),
        (["--start", "nan"], "--start holds 'nan'"),
        (["--duration", "soon"], "--duration is 'soon'"),
        (["--setpoint", "1"], "no tracked sensor"),
        (["--load", "1"], "no disturbance"),
        (["--set", "mass"], "takes NAME=VALUE"),
        (["--set", "mass=1", "--set", "mass=2"], "mass twice"),
        (["--set", "mass=1"], "mass"),
        (["--target", "z80"], "no target 'z80'"),
        (["--port", "no-such-device"], "no-such-device"),
        (["--plot", "run.bmp"], ".png, .svg or .pdf"),
        (["--csv", "."], "is a folder"),
    ],
)
def test_simulate_names_a_bad_flag(qsdgen, built, flags, message):
    assert message in qsdgen("simulate", built.folder, *flags, status=2).err


def test_cost_prints_what_it_measured(qsdgen, built):
    require(shutil.which("arm-none-eabi-gcc"), "gcc-arm-none-eabi")
    require(importlib.util.find_spec("unicorn"), "unicorn")
    (cost,) = qsdgen("cost", built.folder, "--target", "cortex-m4", "--json").data["targets"]
    out = qsdgen("cost", built.folder, "--target", "cortex-m4").out
    figures = [str(cost[key]) for key in ("target", "instructions", "flash", "ram", "stack")]
    assert figures in [line.split() for line in out.splitlines()] and "cycles" not in out


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        ([], 2, "required: COMMAND"),
        (["bild"], 2, "invalid choice"),
        (["build", "slider.toml"], 2, "--output"),
        (["build", "slider.toml", "-o", ""], 2, "the path is empty"),
        (["build", "none.toml", "-o", "out"], 2, "does not exist"),
        (["build", "slider.toml", "-o", "slider.toml/out"], 2, "is not a folder"),
        (["build", "slider.toml", "-o", "out", "--method", "lq"], 2, 'did you mean "lqr"'),
        (["init", "slider.toml/deeper/new.toml"], 2, "slider.toml"),
        (["check", "."], 2, "design.json"),
        (["design", "stuck.toml"], 3, "cannot be stabilized"),
        (["build", "slider.toml", "-o", "out"], 4, "no such C compiler"),
    ],
)
def test_a_failure_has_its_status_and_is_json_too(qsdgen, tmp_path, monkeypatch, words, status, message):
    monkeypatch.setenv("CC", "no-such-compiler")
    saved(tmp_path)
    saved(tmp_path, TEXT.replace("2.5", "0.0"), "stuck.toml")
    plain = qsdgen(*words, status=status)
    assert plain.out == "" and message in plain.err
    data = qsdgen(*words, "--json", status=status).data
    assert data["exit_status"] == status and message in data["error"]
    assert not (tmp_path / "out").exists()


def interrupted_import(*_):
    try:
        signal.raise_signal(signal.SIGINT)
    except KeyboardInterrupt:
        raise ImportError("initialization failed") from None


@pytest.mark.parametrize(
    ("command", "status"),
    [
        (lambda *_: signal.raise_signal(signal.SIGINT), 130),
        (lambda *_: signal.raise_signal(signal.SIGTERM), 130),
        (interrupted_import, 130),
        (lambda *_: bytearray(2**62), 2),
        (lambda *_: 1 / 0, 70),
    ],
)
def test_other_endings_never_say_that_a_claim_is_broken(qsdgen, monkeypatch, command, status):
    monkeypatch.setattr(commands, "init", command)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores Ctrl-C.
    assert qsdgen("init", "--json", status=status).data["exit_status"] == status
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


def test_stray_prints_and_infinities_stay_out_of_the_json(qsdgen, monkeypatch):
    outcome = commands.Outcome(Summary(), {"margin": float("inf")})
    monkeypatch.setattr(commands, "init", lambda *_: print("chatter") or outcome)
    result = qsdgen("init", "--json")
    assert result.data == {"margin": None} and "chatter" in result.err


def test_a_guessed_code_page_is_a_notice(qsdgen, tmp_path):
    result = qsdgen("design", saved(tmp_path, LABELLED.encode("cp1252")), "--json")
    assert "notice: " in result.err and "Windows-1252" in result.err
    assert result.data["spec"]["plant"]["states"][1].endswith("\u00e9")


def test_the_readers_notices_come_before_a_refusal(qsdgen, tmp_path):
    text = TEXT.replace("2.5", "0.0") + "[tracking]\nsensors = [0]\nrange = 0.3\n"
    assert re.match("notice: .*shrank", qsdgen("design", saved(tmp_path, text), status=3).err)


def test_a_closed_pipe_is_no_failure():
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w", encoding="utf-8") as out:
        Terminal(out, None).result("unread")
        assert os.path.samestat(os.fstat(writer), os.stat(os.devnull))


def test_a_full_disk_under_stdout_is_reported(tmp_path, capsys, monkeypatch):
    class Full(io.StringIO):
        def write(self, _):
            raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", Full())
        assert main(["init", str(tmp_path / "new.toml"), "--json"]) == 2
    assert capsys.readouterr().err == "qsdgen: No space left on device\n"


def test_progress_is_overwritten_on_a_terminal_and_thinned_in_a_log():
    class Screen(io.StringIO):
        def isatty(self):
            return True

    for stream, expected in (
        (Screen(), "\rstep 10\rstep 9 \r      \rdone\n"),
        (io.StringIO(), "step 10\ndone\n"),
    ):
        terminal = Terminal(stream, stream)
        terminal.progress("step 10")
        terminal.progress("step 9")
        terminal.result("done")
        assert stream.getvalue() == expected


def test_tables_keep_labels_as_text_and_columns_in_line():
    table = Table(["name", "unused", "n"], [["\u89d2\u5ea6", "", "1"], ["<b>\x1b\n", "", "100"]], [2])
    assert str(table).splitlines() == ["name     n", "\u89d2\u5ea6     1", "<b>    100"]
    page = Summary("a < b", table)._repr_html_()
    assert "<b>" not in page and "&lt;b&gt;" in page and "a &lt; b" in page


def test_lists_and_times_as_they_are_typed():
    assert arguments.bits("--bits", ["4..6,8", "10-11"]) == [4, 5, 6, 8, 10, 11]
    assert arguments.periods(["0.01,5ms", "1 kHz", "1e-4"]) == [0.01, 0.005, 0.001, 0.0001]
    assert arguments.assignments("--set", ["m=0.5,L", "= 4e-5", "timing.clock=-0.01"]) == {
        "m": 0.5,
        "L": 4e-5,
        "timing.clock": -0.01,
    }
    assert arguments.numbers("--start", ["[1,", "-2]"]).tolist() == [1, -2]
    assert [duration(t) for t in (0, 2.5e-5, 0.01, 1234.0)] == ["0 s", "25 us", "10 ms", "1230 s"]


def test_the_manual_has_every_command_and_flag():
    page = (ROOT / "docs" / "commands.md").read_text(encoding="utf-8")
    (subparsers,) = (each for each in make_parser()._actions if isinstance(each, argparse._SubParsersAction))
    for name, parser in subparsers.choices.items():
        section = page.split(f"\n## {name}\n")[1].split("\n## ")[0]
        flags = set(re.findall(r"--[a-z-]+", parser.format_help())) - {"--help", "--json", "--output"}
        assert [flag for flag in flags if flag not in section] == []
    for line in re.findall(r"^\$ qsdgen (.*)", page, re.MULTILINE):
        assert make_parser().parse_args(line.split()).command == line.split()[0]


def test_a_schedule_and_a_bumpless_start_from_the_command_line(qsdgen, tmp_path):
    moving = '[tracking]\nsensors = [0]\nrange = 0.2\nchanges = "any"\n[design]\nmethod = "lqr"\n'
    said = qsdgen("build", str(saved(tmp_path, TEXT + moving)), "-o", "out").out
    (step,) = qsdgen("check", "out", "--json").data["performance"]["steps"]
    assert re.search(rf"not proved:.*within 2% after.*{duration(step['time_to_2_percent'])}", said, re.S)
    assert "They are no part of the proof" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")

    (tmp_path / "moves.csv").write_text("time [ms];position\n0;0,125\n500;-0,125\n")
    by_file = qsdgen("simulate", "out", "--schedule", "moves.csv", "--plot", "run.svg", "--json").data
    assert by_file == qsdgen("simulate", "out", "--schedule", "0=0.125", "0.5=-0.125", "--json").data
    assert (by_file["verdict"], by_file["last_change"], by_file["setpoint"]) == ("held", 0.5, [-0.125])
    assert "setpoint" in (tmp_path / "run.svg").read_text(encoding="utf-8")
    running = ("--start", "0.125", "0", "--held", "0.05", "--setpoint", "0.125", "--bumpless")
    assert "started bumpless" in qsdgen("simulate", "out", *running).out
