"""Raw codes, operating points, feedthrough, discrete plants and long delays in the harness."""

import csv
import io
from dataclasses import replace

import numpy as np
import pytest
from batches import needs_target
from rigs import claiming, physical

from qsdgen.codegen.source import render_source
from qsdgen.errors import InputError
from qsdgen.harness import hunt as hunt_module
from qsdgen.harness.adversary import Adversary
from qsdgen.harness.compiled import CompiledController
from qsdgen.harness.loop import ClosedLoop
from qsdgen.harness.plant import wire
from qsdgen.harness.simulation import simulate
from qsdgen.targets.cross import TARGETS


@pytest.fixture(autouse=True)
def _short_hunts(monkeypatch):
    budget = hunt_module.work_budget
    monkeypatch.setattr(hunt_module, "work_budget", lambda spec: budget(spec) / 10)


def run(certified, **options):
    return simulate(certified, render_source(certified), **options)


def hunt(certified):
    return hunt_module.hunt(certified, render_source(certified))


def heater(**changes):
    """On raw codes whose counts 0, worth 60 and 41, miss the operating point. The wall rests at u - 11."""
    plant = {"A": [[-0.5, 0.0], [0.0, -1.0]], "B": [[0.5], [1.0]], "C": [[1.0, 0.0]]}
    options = {
        "bound": 1.0,
        "integral": [0.25],
        "operating": {"heat": 41.1, "air": 60.05, "wall": 30.1},
        "sensor": {"min": -20.0, "max": 108.0, "bits": 9},
        "actuator": {"min": 0.0, "max": 64.0, "bits": 8},
        "tracking": {"sensors": [0], "min": 61.0, "max": 75.2},
    }
    return physical(plant | {"states": ["air", "wall"], "inputs": ["heat"]}, [0], **options | changes)


def test_users_give_and_see_absolute_values_and_the_c_sees_codes():
    found = run(heater(), start=[59.5, 31], setpoint=70, trace=True)
    trace = found.trace
    assert (found.verdict, found.notes, found.setpoint) == ("held", (), 70)
    assert found.start.tolist() == trace.states[0].tolist() == [59.5, 31]
    assert found.rest.tolist() == trace.rest.tolist() == pytest.approx([70, 40.05])
    assert found.final == pytest.approx(found.rest, abs=0.3)
    sampled = np.isin(trace.times, trace.sample_times)
    assert trace.sensors[:, 0].tolist() == np.rint((trace.states[sampled, 0] + 20) * 4).tolist()
    assert trace.inputs[sampled, 0].tolist() == (trace.commands[:, 0] / 4).tolist()
    first = list(csv.reader(io.StringIO(found.to_csv())))[1]
    assert list(map(float, first)) == [0, 59.5, 31, 43.75, 318, 175, 0, 70]


def test_the_actuator_begins_at_its_operating_count_and_the_plant_feels_what_that_misses():
    trace = run(heater(timing={"delay": 3.0}), start=[60.05, 30.1], duration=3, trace=True).trace
    assert set(trace.inputs[:, 0]) == {41.0}
    assert trace.states[:, 1] == pytest.approx(30.0 + 0.1 * np.exp(-trace.times), abs=1e-12)


def test_a_function_sees_absolute_values_too():
    def plant(t, x, u):
        return [(u[0] - 41.1 - x[0] + 60.05) / 2, u[0] - 11 - x[1]]

    assert run(heater(), plant=plant, duration=9).final == pytest.approx(run(heater(), duration=9).final)


@pytest.mark.parametrize(
    ("options", "verdict", "note"),
    [
        ({}, "held", ""),
        ({"start": [60.05 + 1, 30.1 - 1], "setpoint": 61, "held": 41.1}, "held", ""),
        ({"setpoint": 75.2}, "held", "clamped to 75"),
        (
            {"start": [61.1, 30]},
            "outside",
            "air was 61.1 at the first sample, outside the start box of 1 about",
        ),
        ({"held": 0}, "outside", "did not begin at their operating counts"),
    ],
)
def test_verdicts(options, verdict, note):
    found = run(heater(), **options)
    assert found.verdict == verdict
    assert note in "".join(found.notes) and bool(note) == bool(found.notes)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"setpoint": 60}, "only 61 to 75;"), ({"setpoint": 76}, "only 61 to 75;"), ({"held": -1}, "0 to 64")],
)
def test_values_beyond_a_one_sided_range_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        run(heater(), **options)


@pytest.mark.parametrize("target", TARGETS)
def test_every_target_speaks_codes(target):
    needs_target(target)
    assert run(heater(), target=target, duration=60).verdict == "held"


def test_the_hunt_covers_a_lopsided_range_of_setpoints_and_no_more():
    found = hunt(heater())
    assert found.faults == ()
    assert 75 - 60.05 < found.peak[0] < 17
    lopsided = heater(tracking={"sensors": [0], "min": 55.0, "max": 85.0})
    assert "a saturated actuator" in hunt(lopsided).faults[0]


def test_a_written_rest_point_must_have_its_offset():
    written = claiming(heater(), rest=np.ones((2, 1)), rest_offset=np.full(2, -0.05))
    assert run(written).verdict == "held"
    assert run(written).rest == pytest.approx(run(heater()).rest)
    assert "claimed rest point of air" in run(claiming(written, rest_offset=None)).faults[0]


@pytest.mark.parametrize(("delay", "age"), [(0.0, 1), (0.5, 1), (1.0, 2), (1.5, 2)])
def test_a_reading_sees_the_input_from_just_before_its_sample(delay, age):
    plant = {"A": [[-1.0]], "B": [[1.0]], "C": [[1.0]], "D": [[0.5]]}
    trace = run(physical(plant, [-0.5], bound=1.0, timing={"delay": delay}), duration=9, trace=True).trace
    x = trace.states[np.isin(trace.times, trace.sample_times), 0]
    acting = np.append(np.zeros(age), trace.commands[:-age, 0])
    assert np.abs(trace.sensors[:, 0] - (1024 * x + 0.5 * acting)).max() <= 0.5


@pytest.mark.parametrize("delay", [0, 2])
def test_a_discrete_plant_has_only_its_samples(delay):
    plant = {"A": [[-0.5]], "B": [[2.0]], "discrete": True}
    certified = physical(plant, [0.125], bound=0.01, timing={"delay": float(delay)})
    native = run(certified, duration=9, trace=True).trace
    x, u = native.states[:, 0], np.append(np.zeros(delay), native.commands[:, 0])[:9] / 1024
    assert native.times.tolist() == list(range(10))
    assert x[1:].tolist() == (2 * u - x[:-1] / 2).tolist()
    assert run(certified, plant=lambda t, x, u: 2 * u - x / 2, duration=9).final == x[-1]
    with pytest.raises(InputError, match="only its samples"):
        run(certified, clock=0.5)


def delayed(periods):
    """x+ = x / 2 + u and y = x + u / 4, under u = -y / 4 that many periods late, with noise."""
    plant = {"A": [[0.5]], "B": [[1.0]], "C": [[1.0]], "D": [[0.25]], "discrete": True}
    tables = {"sensor": {"range": 32.0, "bits": 16, "noise": 0.5}, "timing": {"delay": float(periods)}}
    return physical(plant, [-0.25], bound=9.0, settle=30.0 * periods, **tables)


@pytest.mark.parametrize("periods", [3, 256])
def test_noise_is_aimed_through_feedthrough_and_a_long_delay(periods):
    x, u, total = 0.0, [0.0] * (periods + 1), 0.0
    for k in range(40 * periods):
        u.append(-(x + u[k] / 4 + (k == 0)) / 4)
        x = x / 2 + u[k + 1]
        total += abs(x)
    assert hunt(delayed(periods)).worst[0] == pytest.approx(0.5 * total, rel=0.01)


def test_a_plan_does_not_widen_with_the_delay():
    widths = set()
    for certified in (delayed(16), delayed(256)):
        loop = ClosedLoop(
            certified, CompiledController(certified, render_source(certified)), wire(certified.spec)
        )
        widths.add(Adversary(loop, loop.plant.nominal).plan(0).shape[1])
    assert widths == {3}


def test_a_wrong_origin_in_the_c_is_a_fault():
    program = heater().program
    shifted = replace(program, sensors=(replace(program.sensors[0], origin=321),))
    found = simulate(heater(), render_source(replace(heater(), program=shifted)))
    assert "not the program that was proved" in "".join(found.faults)
