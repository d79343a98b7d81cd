"""Verdicts, arguments, other plants, other targets and output of `simulate`."""

import _thread
import csv
import io
import json
import signal
import threading
import tracemalloc
from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pytest
from programs import oscillator
from rigs import integrator, rig, tracker

from qsdgen.codegen.source import render_source
from qsdgen.errors import InputError
from qsdgen.harness.compiled import CompiledController
from qsdgen.harness.csvtext import text_cell
from qsdgen.harness.simulation import simulate


@pytest.fixture
def run():
    def simulated(certified=None, **options):
        certified = certified or oscillator()
        return simulate(certified, render_source(certified), **options)

    return simulated


def busy():
    """A loop with noise, delay, jitter, a disturbance and a load."""
    return integrator(
        bound=3.0,
        sensor={"noise": 0.1},
        timing={"delay": 0.9, "jitter": 0.2},
        disturbance={"E": [[1.0]], "bound": 0.1, "constant": 0.2},
    )


@pytest.mark.parametrize(
    ("options", "verdict", "note"),
    [
        ({}, "held", ""),
        ({"duration": 20.0}, "held", ""),
        ({"duration": 19.9}, "short", "from 20 s on"),
        ({"duration": 1e-30}, "short", "from 20 s on"),
        ({"start": 1, "clock": 0.1}, "held", ""),
        ({"start": 1, "clock": 0.1, "duration": 20.3}, "short", "from 20.4 s on"),
        ({"start": 1, "clock": 0.1, "duration": 0.1}, "short", "from 20.4 s on"),
        ({"start": [10.01, 0]}, "outside", "outside the start box"),
        ({"start": 10, "clock": 0.1}, "outside", "at the first sample"),
        ({"start": 1e300}, "outside", "diverged"),
        ({"start": 70, "duration": 1}, "outside", "clipped"),
        ({"held": -5}, "outside", "did not begin at zero"),
        ({"plant": oscillator().spec}, "held", ""),
    ],
)
def test_verdicts(run, options, verdict, note):
    result = run(**options)
    assert (result.verdict, result.faults) == (verdict, ())
    assert note in "\n".join(result.notes)
    assert bool(note) == bool(result.notes)


def test_worst_is_the_largest_distance_after_settling_in_the_trace(run):
    result = run(tracker(), setpoint=-1.5, load=0.25, trace=True)
    trace = result.trace
    assert result.verdict == "held"
    assert trace.rest == pytest.approx([-1.5, -2.75])
    assert result.worst.tolist() == np.abs(trace.states - trace.rest)[trace.times >= 50].max(axis=0).tolist()


def test_a_load_beyond_the_spec_is_outside(run):
    assert run(tracker(), load=0.6).verdict == "outside"


def test_the_seed_alone_decides_a_run(run):
    first, again, other = run(busy(), seed=4), run(busy(), seed=4, trace=True), run(busy(), seed=5)
    assert first.to_dict() == again.to_dict()
    assert first.final != other.final


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": [1, 2, 3]}, "start has 3 numbers"),
        ({"start": [1, float("nan")]}, "start must be"),
        ({"start": "1"}, "start must be"),
        ({"start": [1j, 0]}, "start must be"),
        ({"start": [[1], [2, 3]]}, "start must be"),
        ({"duration": 0}, "duration"),
        ({"duration": float("inf")}, "duration"),
        ({"duration": 10**400}, "duration"),
        ({"duration": 1e11, "trace": True}, "GiB"),
        ({"seed": -1}, "seed"),
        ({"seed": 1.5}, "seed"),
        ({"clock": 0.6}, "clock"),
        ({"held": 200}, "actuator.limit"),
        ({"held": 1, "target": "rv32"}, "only on the host"),
        ({"setpoint": 1}, "no tracked sensor"),
        ({"load": 1}, "no disturbance"),
        ({"plant": 3}, "plant must be"),
        ({"plant": lambda t, x, u: [0.0]}, "2 real numbers"),
        ({"plant": lambda t, x, u: None}, "2 real numbers"),
        ({"plant": tracker().spec}, "1 sensors"),
        ({"plant": replace(oscillator().spec, period=0.4)}, "period"),
        ({"target": "z80"}, "z80"),
        ({"target": "avr", "port": "unused"}, "not both"),
    ],
)
def test_bad_arguments_are_named(run, options, message):
    with pytest.raises(InputError, match=message):
        run(**options)


def test_a_setpoint_that_the_controller_cannot_take_is_refused(run):
    with pytest.raises(InputError, match=r"tracking\.range"):
        run(tracker(), setpoint=2.1)


def test_model_error_is_never_a_pass_nor_a_broken_claim(run):
    spec = oscillator().spec
    weaker = run(plant=replace(spec, B=0.9 * spec.B))
    assert weaker.verdict == "uncovered"
    assert "not the one simulated" in weaker.notes[0]
    assert weaker.worst.tolist() != run().worst.tolist()
    feeble = run(plant=replace(spec, B=0.01 * spec.B))
    assert (feeble.verdict, feeble.faults) == ("uncovered", ())
    assert "beyond its bound" in feeble.notes[1]
    assert run(plant=replace(spec, B=-spec.B)).verdict == "outside"


def test_another_plant_may_have_more_states(run):
    lagging = rig([[0.0, 1.0], [0.0, -5.0]], [[0.0], [5.0]], [0.0], bound=1.0, plant={"C": [[1.0, 0.0]]})
    result = run(integrator(bound=0.01), plant=lagging.spec, trace=True)
    assert (result.verdict, result.worst.shape, result.trace.states.shape[1]) == ("uncovered", (1,), 2)
    assert result.to_csv().startswith('"time [s]","x0","x1","u0"')


def test_a_linear_function_repeats_the_native_run(run):
    certified = integrator(bound=3.0, sensor={"noise": 0.1}, timing={"delay": 0.9, "jitter": 0.2})
    options = {"duration": 60, "clock": 0.35, "seed": 2, "trace": True}
    native, own = run(certified, **options), run(certified, plant=lambda t, x, u: u, **options)
    assert (native.verdict, own.verdict) == ("held", "uncovered")
    assert own.trace.commands.tolist() == native.trace.commands.tolist()
    assert own.trace.states == pytest.approx(native.trace.states, abs=1e-7)


def test_instants_that_differ_only_by_rounding_are_one(run):
    certified = integrator(bound=3.0, timing={"delay": 3 * 0.1})
    trace = run(certified, plant=lambda t, x, u: u, clock=7 * 0.1, duration=3, trace=True).trace
    assert trace.times == pytest.approx(np.arange(31) / 10)


def test_a_nonlinear_stiff_time_varying_function(run):
    def plant(t, x, u):
        return [-(x[0] ** 3), 1e6 * (np.sin(t) - x[1]) + np.cos(t)]

    trace = run(plant=plant, start=[2, 0], duration=5, trace=True).trace
    exact = np.column_stack([(0.25 + 2 * trace.times) ** -0.5, np.sin(trace.times)])
    assert trace.states == pytest.approx(exact, abs=1e-6)


def test_a_function_gets_a_load_only_when_asked(run):
    options = {"plant": lambda t, x, u: [0.0], "start": 0, "duration": 2}
    assert run(busy(), **options).final == [0]
    assert run(busy(), load=0.125, **options).final == pytest.approx([0.25])


def test_a_function_that_stops_giving_numbers_ends_the_run(run):
    result = run(plant=lambda t, x, u: [np.nan if t > 1 else 0, 0])
    assert result.verdict == "outside"
    assert result.duration < 1.6
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["final"] == [None, None]


def test_a_function_that_chatters_is_refused_instead_of_hanging(run):
    with pytest.raises(InputError, match="smoothed"):
        run(plant=lambda t, x, u: -np.sign(x), start=0.3)


def test_an_error_in_a_function_reaches_its_author(run):
    with pytest.raises(KeyError, match="mass"):
        run(plant=lambda t, x, u: {}["mass"])


class Board:
    """The host's code in the place of a target, which may spoil one step."""

    def __init__(self, controller, spoiled=None):
        self.controller, self.spoiled, self.steps = controller, spoiled, 0
        self.reset, self.set_reference = controller.reset, controller.set_reference

    def step(self, sensors):
        commands, status = self.controller.step(sensors)
        self.steps += 1
        return [commands[0] + (self.steps == self.spoiled)], status


@pytest.mark.parametrize("certified", [tracker(), busy()])
def test_every_step_of_a_target_is_compared_with_the_host(run, monkeypatch, certified):
    options = {"duration": 77.5, "clock": 0.75, "start": 0.1}
    host = run(certified, **options)
    for spoiled in (None, host.steps):
        board = Board(CompiledController(certified, render_source(certified)), spoiled)
        monkeypatch.setattr("qsdgen.targets.emulated.open_target", lambda *_, b=board: nullcontext(b))
        result = run(certified, target="rv32", **options)
        assert board.steps == host.steps == 78
        if spoiled:
            assert result.verdict == "broken"
            assert "differs from the host: at step 77" in result.faults[0]
        else:
            assert result.to_dict() == host.to_dict() | {"target": "rv32"}


def test_memory_does_not_grow_with_the_run(run):
    run()
    peaks = []
    for periods in (2_000, 2_000_000):
        tracemalloc.start()
        assert run(duration=periods * 0.5).steps == periods
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < peaks[0] + 100_000


def test_ctrl_c_stops_a_run_that_would_take_hours(run):
    timer = threading.Timer(0.1, _thread.interrupt_main)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores Ctrl-C.
    try:
        with pytest.raises(KeyboardInterrupt):
            run(duration=1e11, progress=lambda _: timer.start())
        timer.join()
    finally:
        signal.signal(signal.SIGINT, before)


def test_labels_stay_text_in_csv_and_html(run, tmp_path):
    certified = oscillator()
    spec = replace(certified.spec, states=("=1+1", '<script>,"\xe9'), state_units=("m", ""), inputs=("@u",))
    result = run(replace(certified, spec=spec), duration=1, start=11, trace=True)
    text = result.to_csv(tmp_path / "run.csv")
    assert (tmp_path / "run.csv").read_bytes() == text.encode()
    header, *rows = csv.reader(io.StringIO(text))
    assert header[:5] == ["time [s]", "'=1+1 [m]", '<script>,"\xe9', "'@u", "sensor =1+1 [counts]"]
    trace = result.trace
    numbers = np.array([row[:4] for row in rows], dtype=float)
    assert numbers == pytest.approx(np.column_stack([trace.times, trace.states, trace.inputs]), rel=1e-14)
    counts = np.column_stack([trace.sensors, trace.commands, trace.status])
    assert [list(map(int, row[4:])) for row in rows if row[4]] == counts.tolist()
    assert "<script>" not in result._repr_html_()
    assert "&lt;script&gt;" in result._repr_html_()
    assert "outside the certified region" in repr(result)


@pytest.mark.parametrize(
    ("text", "cell"), [("x", "x"), ("-x", "'-x"), (" +1", "' +1"), ("\t=1", "' =1"), ("a\r=1", "a =1")]
)
def test_text_cell(text, cell):
    assert text_cell(text) == cell


def test_csv_needs_a_trace(run):
    with pytest.raises(InputError, match="trace=True"):
        run().to_csv()
