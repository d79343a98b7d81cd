"""Sweeps over the hardware."""

import csv
import io
import json
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from importlib.util import find_spec

import pytest
from spec_samples import TEXT, changed, saved
from support import require

from qsdgen import pipeline
from qsdgen.cli import main
from qsdgen.errors import InfeasibleError, InputError
from qsdgen.spec.reader import load_spec
from qsdgen.study.points import Point, neighbours
from qsdgen.study.result import Sweep
from qsdgen.study.sweep import CSV_NAME, JOURNAL_NAME, PLOT_NAME, SweepInterrupted, run_sweep

LQR = {"design__method": "lqr", "plant__states": ["position", "<b>=1"]}
SPEC = changed(**LQR)
BITS = [2, 6, 8, 14]


class Inline(Executor):
    """Runs each task at once, and counts them."""

    def __init__(self):
        self.tasks = 0

    def submit(self, function, *arguments):
        self.tasks += 1
        future = Future()
        future.set_result(function(*arguments))
        return future


@pytest.fixture(scope="module")
def swept():
    return run_sweep(SPEC, actuator_bits=reversed(BITS), executor=Inline())


def test_the_limit_passes_from_the_actuator_to_the_sensors(swept):
    coarse, *rest = swept.points
    assert [point.actuator_bits for point in swept.points] == BITS
    assert (coarse.status, coarse.ripple) == ("infeasible", None) and "saturate" in coarse.reason
    assert [point.limited_by for point in rest] == ["actuators", "actuators", "sensors"]
    assert rest[0].ripple > rest[1].ripple > rest[2].ripple
    assert "At 14 actuator bits, the largest cause becomes the sensors." in str(swept)


def test_points_share_their_goals_and_agree_with_single_builds(swept):
    single = pipeline.certify_spec(load_spec(SPEC)).certified
    assert swept.points[2].ripple == single.ripple
    goal = {"start": single.spec.start, "decay": single.spec.decay}
    finer = pipeline.certify_spec(load_spec(changed(**LQR, actuator__bits=14, goal=goal))).certified
    assert swept.points[3].bound == tuple(finer.claim.bound)
    assert swept.spec_for(swept.points[1]).start.tolist() == single.spec.start.tolist()


def test_a_sweep_shows_as_text_html_csv_and_a_plot(swept):
    assert "infeasible [1]" in repr(swept) and "every point has start" in repr(swept)
    page = swept._repr_html_()
    assert "<table>" in page and "<svg" in page and "<b>" not in page
    rows = list(csv.DictReader(io.StringIO(swept.to_csv())))
    assert [float(row["ripple"]) if row["ripple"] else None for row in rows] == [
        p.ripple for p in swept.points
    ]
    assert float(rows[1]["bound <b>=1 [m/s]"]) == swept.points[1].bound[1]
    (axes,) = swept.plot().axes
    assert list(axes.lines[0].get_ydata()[1:]) == [point.ripple for point in swept.points[1:]]
    assert [line.get_marker() for line in axes.lines[1:]] == ["x", "o", "o", "s"]


def test_the_coarsest_hardware_is_what_nothing_coarser_matches():
    def point(*setting, ripple):
        return Point(*setting, "certified", ripple, 1.0, (1.0, 1.0), "actuators", 0.9)

    slow, few, uneven = (
        point(12, 12, 0.02, "nearest", ripple=0.01),
        point(8, 10, 0.01, "shaped", ripple=0.005),
        point(6, 14, 0.01, "nearest", ripple=0.01),
    )
    needless = [
        point(8, 10, 0.01, "nearest", ripple=0.009),
        point(10, 10, 0.005, "nearest", ripple=0.001),
        point(4, 4, 0.02, "nearest", ripple=0.0101),
        Point(2, 2, 0.02, "nearest", "infeasible"),
    ]
    spec = load_spec(SPEC)
    sweep = Sweep(spec, spec, (*needless, slow, uneven, few), 0.01)
    assert sweep.coarsest() == (few, uneven, slow)
    assert sweep.coarsest(1e-4) == () and sweep.shortfall is None


def test_default_axes_change_one_thing_at_a_time():
    own, *others = neighbours(load_spec(changed(actuator={"limit": 10, "step": 0.7})))
    assert own == (None, 12, 0.01, "toward-zero")
    assert all(sum(a != b for a, b in zip(own, other, strict=True)) == 1 for other in others)
    assert {each.actuator_bits for each in others} == {None, 3, 7, 9}
    assert {each.period for each in others} == {0.005, 0.01, 0.02}
    spec = load_spec(SPEC)
    figure = Sweep(spec, spec, tuple(Point(*each) for each in neighbours(spec)), None).plot()
    assert [axes.get_xlabel() for axes in figure.axes] == [
        "actuator bits",
        "sensor bits",
        "period",
        "rounding",
    ]


def test_hardware_that_fails_as_written_can_be_swept(swept):
    sweep = run_sweep(changed(**LQR, actuator__bits=2), actuator_bits=[2, 8], executor=Inline())
    assert [point.ripple for point in sweep.points] == [None, pytest.approx(swept.points[2].ripple, rel=0.02)]
    with pytest.raises(InfeasibleError, match="cannot be stabilized"):
        run_sweep(changed(plant__B=[0, 0]), executor=Inline())


def test_a_period_that_the_timing_rules_out_is_a_marked_cell():
    spec = changed(**LQR, timing__delay=0.01)
    short, own = run_sweep(spec, periods=["100 Hz", "25 us"], executor=Inline()).points
    assert own.status == "certified" and short.status == "infeasible" and "400 periods" in short.reason


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"actuator_bits": [8, 33]}, "from 2 to 32"),
        ({"sensor_bits": []}, "sensor_bits is empty"),
        ({"periods": 0}, "above 0"),
        ({"roundings": "up"}, "one of the roundings is 'up'"),
        ({"ripple": float("nan")}, "ripple is nan"),
        ({"jobs": 0}, "jobs is 0"),
        ({"executor": 4}, "concurrent.futures.Executor"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        run_sweep(SPEC, **options)


def test_an_interrupted_sweep_keeps_its_points_and_resumes(swept, tmp_path, monkeypatch):
    release, real = threading.Event(), pipeline.certify_spec

    def held_up(spec):
        return release.wait(60) and 1 / 0 if spec.actuator.bits == (14,) else real(spec)

    def interrupt(line):
        if line.startswith("2 of"):
            raise KeyboardInterrupt

    options = {"actuator_bits": BITS[1:], "folder": tmp_path}
    with monkeypatch.context() as patch, ThreadPoolExecutor(1) as pool:
        patch.setattr(pipeline, "certify_spec", held_up)
        with pytest.raises(SweepInterrupted) as stop:
            run_sweep(SPEC, **options, executor=pool, progress=interrupt)
        release.set()
        assert [point.status for point in stop.value.sweep.points] == ["certified", "certified", "pending"]
        assert (tmp_path / CSV_NAME).read_text(encoding="utf-8").count("certified") == 2
        assert run_sweep(SPEC, **options, executor=pool).points[2].status == "failed"

    with (tmp_path / JOURNAL_NAME).open("a") as journal:
        journal.write('\n["cut sho')
    executor = Inline()
    assert run_sweep(SPEC, **options, executor=executor).points == swept.points[1:]
    assert executor.tasks == 1
    run_sweep(changed(**LQR, sensor__noise=1e-3), actuator_bits=8, folder=tmp_path, executor=executor)
    assert executor.tasks == 2, "another spec must not reuse these results"


def test_a_dead_worker_is_reported():
    class Broken(Executor):
        def submit(self, *_):
            raise BrokenExecutor

    with pytest.raises(InputError, match="a worker of the sweep died"):
        run_sweep(SPEC, executor=Broken())


def test_a_local_dask_cluster_gives_the_same_points(swept):
    require(find_spec("distributed"), "dask[distributed]")
    from distributed import Client, LocalCluster

    options = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    quiet = {"scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with LocalCluster(**options, **quiet) as cluster, Client(cluster) as client:
        sweep = run_sweep(SPEC, actuator_bits=BITS[1:3], executor=client.get_executor())
    assert sweep.points == swept.points[1:3]


@pytest.mark.skipif(os.name != "posix", reason="needs process groups")
def test_the_command_stops_on_ctrl_c_and_goes_on_from_there(swept, tmp_path, capsys):
    words = ["sweep", str(saved(tmp_path, TEXT)), "--method", "lqr", "-o", str(tmp_path), "--json"]
    with subprocess.Popen(
        [
            sys.executable,
            "-m",
            "qsdgen",
            *words,
            "--actuator-bits",
            "2..32",
            "--sensor-bits",
            "8..16",
            "--jobs",
            "2",
        ],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        next(line for line in process.stderr if "points done" in line)
        os.killpg(process.pid, signal.SIGINT)
        out, err = process.communicate(timeout=60)  # The pipes close only once every worker has gone.
    assert process.returncode == 130 and "Traceback" not in err and "Warning" not in err
    assert {"certified", "pending"} <= {point["status"] for point in json.loads(out)["points"]}

    ripple = swept.points[2].ripple
    assert main([*words, "--actuator-bits", "6,8", "--ripple", str(ripple)]) == 0
    (best,) = json.loads(capsys.readouterr().out)["coarsest"]
    assert (best["actuator_bits"], best["ripple"]) == (8, ripple)
    assert (tmp_path / PLOT_NAME).read_bytes().startswith(b"\x89PNG")
    assert main([*words, "--actuator-bits", "6,8", "--ripple", str(ripple / 2)]) == 3
    assert "no point reaches" in json.loads(capsys.readouterr().out)["error"]


@pytest.mark.parametrize(
    "changes", [{"plant__discrete": True}, {"controller__D": [[1, 1]], "controller__discrete": True}], ids=str
)
def test_a_discrete_system_is_never_swept_to_another_period(changes):
    spec = load_spec(changed(**changes))
    assert {setting.period for setting in neighbours(spec)} == {spec.period}
    with pytest.raises(InputError, match="is discrete, and holds only at period"):
        run_sweep(spec, periods=[0.01, 0.02])
