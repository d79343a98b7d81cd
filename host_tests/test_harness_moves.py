"""Setpoints that move, samples that are not on time, and saturation that the claim allows."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from rigs import STEP, claiming, integrator, tracker
from scipy.optimize import linprog

from qsdgen.cli import arguments
from qsdgen.codegen.source import render_source
from qsdgen.errors import InputError
from qsdgen.harness import hunt as hunt_module
from qsdgen.harness.schedule import Schedule
from qsdgen.harness.schedule_input import schedule_rows
from qsdgen.harness.simulation import simulate


@pytest.fixture(autouse=True)
def _short_hunts(monkeypatch):
    monkeypatch.setattr(hunt_module, "work_budget", lambda spec: 3e7)


def allowing(certified, **keys):
    return replace(certified, spec=replace(certified.spec, **keys))


def run(certified, **options):
    return simulate(certified, render_source(certified), **options)


def hunt(certified):
    return hunt_module.hunt(certified, render_source(certified))


def following(error, rate=0.01):
    """Its integrator has a gain of 1/2, so it trails a ramp by about two periods."""
    return claiming(allowing(tracker(), setpoint_rate=np.array([rate])), following_error=np.array([error]))


def test_a_change_is_outside_the_claim_unless_the_spec_allows_it():
    schedule = [(0, 1.0), (99.5, -2.0)]
    once = run(tracker(), schedule=schedule, trace=True)
    assert once.verdict == "outside"
    assert "a setpoint changed at 100 s" in once.notes[0]
    assert once.trace.setpoints[[99, 100], 0].tolist() == [1.0, -2.0]
    assert once.to_csv().splitlines()[1001].endswith(",-2.0")
    assert (once.last_change, once.duration, once.setpoint) == (100, 350, -2)
    assert once.final[0] == pytest.approx(-2, abs=0.01)
    assert run(allowing(tracker(), changes_any=True), schedule=schedule).verdict == "held"
    assert run(tracker(), schedule=schedule, duration=90).verdict == "held"


def test_the_bound_applies_wherever_the_setpoint_has_stood_still_for_long_enough():
    hasty = claiming(allowing(tracker(), changes_any=True), settle_time=5.0)
    still = {"start": 0, "load": 0}
    assert run(hasty, schedule=[(20, 2.0), (24, 0)], duration=28, **still).worst.max() == 0
    broken = run(hasty, schedule=[(20, 2.0), (26, 0)], duration=28, **still)
    assert broken.verdict == "broken"
    assert "from rest at 2" in broken.faults[0]
    assert run(hasty, schedule=[(4, 2.0)], duration=8, **still).verdict == "short"


def test_a_path_is_judged_by_the_following_error_and_a_faster_one_is_not_judged():
    ramp = {"schedule": [(0, 0), (200, 2.0)], "ramp": True, "duration": 190}
    held = run(following(0.03), **ramp)
    assert (held.verdict, held.worst) == ("held", None)
    assert held.following_seen[0] == pytest.approx(0.02, abs=0.004)
    assert "beyond its following error of 0.01" in run(following(0.01), **ramp).faults[0]
    faster = run(following(0.01, rate=0.0099), **ramp)
    assert (faster.verdict, faster.following_seen) == ("outside", None)


def test_a_schedule_is_a_path_exactly_where_a_linear_program_finds_one():
    rng, verdicts = np.random.default_rng(0), []
    for _ in range(60):
        rate = rng.uniform(0.1, 1.5)
        counts = np.rint(np.cumsum(rng.uniform(-0.3, 1.6, 12) * rate))
        steps = np.diff(np.eye(12), axis=0)
        limits = {"A_ub": np.vstack([steps, -steps]), "b_ub": np.full(22, rate)}
        exists = linprog(np.zeros(12), **limits, bounds=[(k - 0.5, k + 0.5) for k in counts]).success
        verdicts.append(Schedule.along(counts[:, None]).is_path(np.array([rate])))
        assert verdicts[-1] == exists
    assert 10 < sum(verdicts) < 50


def test_the_hunt_finds_what_only_a_change_at_the_worst_moment_breaks():
    """Against every sequence of three jumps, from rest at an end of the range."""
    moving = claiming(
        allowing(tracker(), changes_any=True, load=np.zeros(1)), start=np.zeros(2), peak=np.full(2, 99.0)
    )
    sources = render_source(moving)
    most = max(
        simulate(moving, sources, setpoint=2, schedule=list(enumerate(ends, 40)), duration=60).peak_seen[0]
        for ends in product((-2, 2), repeat=3)
    )
    assert hunt(allowing(moving, changes_any=False)).peak[0] < most <= hunt(moving).peak[0] + 2 * STEP
    assert "which moved until" in hunt(claiming(moving, peak=np.array([0.99 * most, 99]))).faults[0]


def test_the_hunt_moves_a_setpoint_at_its_rate():
    seen = hunt(following(0.04))
    assert seen.faults == ()
    assert 0.02 < seen.following[0] < 0.04
    assert "following error" in hunt(following(0.019)).faults[0]


def test_samples_are_taken_early_and_late_and_commands_stay_on_time():
    certified = integrator(bound=0.1, timing={"delay": 0.3, "sample_jitter": 0.2})
    trace = run(certified, trace=True, start=20.0, duration=40).trace
    assert trace.sample_times[0] == 0  # the first sample is an early one, so the period's grid is at 0.2
    assert {round(time, 9) for time in trace.sample_times % 1} == {0, 0.1, 0.2, 0.3, 0.4}
    true = np.interp(trace.sample_times, trace.times, trace.states[:, 0])
    assert trace.sensors[:, 0] * STEP == pytest.approx(true, abs=STEP / 2)
    assert trace.times[1:][np.diff(trace.inputs[:, 0]) != 0] % 1 == pytest.approx(0.5)


def test_the_hunt_makes_uneven_sampling_count():
    timed = {"bound": 9.0, "settle": 8.0, "gain": -1.2}
    even, uneven = (hunt(integrator(**timed, timing={"delay": 0.4, "sample_jitter": s})) for s in (0, 0.3))
    assert uneven.worst[0] > 2 * even.worst[0]


def test_saturation_is_a_fault_unless_allowed_and_a_clipped_sensor_always_is():
    strong = integrator(gain=-1.5, bound=0.1, start=30.0)
    assert "saturated actuator" in hunt(strong).faults[0]
    allowed = allowing(strong, saturation_allowed=True)
    assert hunt(allowed).faults == ()
    found = run(allowed, trace=True)
    assert (found.verdict, found.trace.status[0]) == ("held", 2)
    assert "clipped" in hunt(claiming(allowed, start=np.array([33.0]))).faults[0]


@pytest.mark.parametrize(
    "text",
    [
        "0,1.5\n2.5,-3\n",
        '\ufeff"Oven profile"\r\n\r\ntime [s],"setpoint"\r\n0,1.5,\r\n2.5,-3,\r\n,,\r\n',
        "Zeit;Sollwert\n0;1,5\n2,5;\N{MINUS SIGN}3\n",
        "# a comment\nT (MS)\tr\n0\t1.5\n2500\t-3\n",
        "time_ms  r\n  0   1.5\n2.5e3  -3\n",
    ],
)
def test_a_schedule_is_read_as_spreadsheets_write_it(tmp_path, text):
    (tmp_path / "a.csv").write_bytes(text.encode())
    assert schedule_rows(tmp_path / "a.csv", 1).tolist() == [[0, 1.5], [2.5, -3]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,1,5\n", "line 1 has 3 cells, but needs 2"),
        ("0\t1,200\n", "holds '1,200'"),
        ("t,r\n0,1\n1,high\n", "line 3 holds 'high'"),
        ("r [degC],t\n0,1\n", "must be the time"),
        ("r,time\n0,1\n", "put the time first"),
        ("t,r\nNaN,1\n1,2\n", "line 2 holds 'NaN'"),
        ("t,r\n#REF!,1\n1,2\n", "line 2 holds '#REF!'"),
        ("t,r\n", "no row of numbers"),
        ("2,1\n1,0\n", "row 2 of the schedule is at 1 s"),
    ],
)
def test_a_doubtful_schedule_is_refused(tmp_path, text, message):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        schedule_rows(tmp_path / "a.csv", 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"schedule": [(0, 1, 2)]}, "a time and 1 setpoint"),
        ({"schedule": [(1, 2.5)]}, "the controller takes only -2 to 2"),
        ({"schedule": [(0, 1)], "setpoint": 1}, "keep one"),
        ({"schedule": [(1e300, 1)]}, "more than 1e12 periods"),
        ({"ramp": True}, "none was given"),
    ],
)
def test_a_wrong_schedule_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        run(tracker(), **options)


def test_a_schedule_is_read_from_flags():
    assert arguments.schedule(["0=1,2", "500ms", "=", "-1,", "0"]) == [[0, 1, 2], [0.5, -1, 0]]
    with pytest.raises(InputError, match="TIME=SETPOINT"):
        arguments.schedule(["0:1", "2:3"])
