"""Built tracking controllers over long times, under load, and after leaving the certified region."""

import numpy as np
import pytest
from support import SPECS

from qsdgen.codegen.source import render_source
from qsdgen.harness.arguments import read_scenario
from qsdgen.harness.compiled import CompiledController
from qsdgen.harness.loop import ClosedLoop
from qsdgen.harness.plant import wire
from qsdgen.harness.simulation import simulate
from qsdgen.kernel.program import ACTUATOR_SATURATED, SENSOR_OUT_OF_RANGE
from qsdgen.pipeline import certify_spec
from qsdgen.spec.reader import load_spec

BUILDS = [
    ("elevator_tracking", "optimal", "toward-zero"),
    ("elevator_tracking", "lqr", "nearest"),
    ("servo_tracking", "lqr", "shaped"),
]


@pytest.fixture(scope="module", params=BUILDS, ids="-".join)
def build(request):
    name, method, rounding = request.param
    certified = certify_spec(load_spec(SPECS / f"{name}.toml", method=method, rounding=rounding)).certified
    return certified, render_source(certified)


def quiet_loop(build, setpoint, load):
    """A run from the origin with no noise or varying disturbance, at these shares of the limits."""
    certified, spec = build[0], build[0].spec
    loop = ClosedLoop(certified, CompiledController(*build), wire(spec))
    scenario, _ = read_scenario(
        certified, loop.plant, start=0, setpoint=setpoint * spec.setpoint_range, load=load * spec.load
    )
    loop.begin(scenario, "QUIET", 0)
    return loop


@pytest.mark.parametrize(("setpoint", "load"), [(0.377, 0), (-1, 1), (0.001, -0.613)])
def test_a_million_steps_leave_no_offset_and_no_drift(build, setpoint, load):
    certified, loop = build[0], quiet_loop(build, setpoint, load)
    spec, words = certified.spec, certified.program.memory
    (integral,) = (index for index, word in enumerate(words) if word.name.startswith("integral"))
    per_count = round(spec.sensor.step[0] * spec.period / words[integral].worth)
    loop.advance(2 * loop.watch)
    for _ in range(4):
        before = loop.controller.memory[integral]
        loop.record(250_000, 0)
        loop.advance(loop.native.tick + 250_000 * loop.cuts)
        errors = loop.log[0][:, 0] - loop.scenario.references[0]
        assert abs(errors.mean()) < 0.5, "the offset is below what the sensor resolves"
        assert loop.controller.memory[integral] - before == errors.sum() * per_count, "no bit is lost"
    assert loop.mishaps() == {}
    assert (loop.worst <= certified.claim.bound).all()


def test_a_million_disturbed_steps_keep_the_claim(build):
    run = simulate(*build, duration=1e6 * build[0].spec.period)
    assert (run.verdict, run.steps) == ("held", 1_000_000)


def assert_recovers(loop):
    """After three settling times, the status is clear and the bound holds again."""
    loop.advance(3 * loop.watch)
    loop.record(2000, 2000 * loop.cuts)
    loop.advance(loop.native.tick + 2000 * loop.cuts)
    assert not loop.log[2].any()
    assert (np.abs(loop.path[:, : loop.plant.spec.n] - loop.rest) <= loop.certified.claim.bound).all()


@pytest.mark.parametrize("side", [1, -1])
def test_it_recovers_from_a_long_jam(build, side):
    certified, loop = build[0], quiet_loop(build, 0.5 * side, 0.5)
    spec, controller = certified.spec, loop.controller
    jammed = -int(loop.scenario.references[0])
    results = [controller.step([jammed]) for _ in range(30_000)]
    # Memory that wrapped would let go of the actuator, or reverse it.
    limit = spec.actuator.high[0] if side > 0 else spec.actuator.low[0]
    assert {commands[0] for commands, _ in results[10_000:]} == {limit}
    assert all(status & ACTUATOR_SATURATED for _, status in results[10_000:])

    loop.x[0] = jammed * spec.sensor.step[0]
    assert_recovers(loop)


def test_it_recovers_from_a_sensor_gone_wild(build):
    loop, program = quiet_loop(build, 0.5, 0.5), build[0].program
    flags = 0
    for sample in range(3000):
        flags |= loop.controller.step([(-(2**15), 2**15 - 1)[sample // 7 % 2]])[1]
        words = zip(loop.controller.memory, program.memory, strict=True)
        assert all(word.low <= value <= word.high for value, word in words)
    assert flags == SENSOR_OUT_OF_RANGE | ACTUATOR_SATURATED, "the filter has room for any readings"
    assert_recovers(loop)


def test_two_interleaved_instances_each_behave_as_if_alone(build):
    spec = build[0].spec
    options = {"duration": 500 * spec.period, "trace": True}
    alone = [simulate(*build, setpoint=share * spec.setpoint_range, **options) for share in (1, -0.3)]
    first = CompiledController(*build)
    instances = [first, first.another()]
    for instance, run in zip(instances, alone, strict=True):
        instance.set_reference([round(run.setpoint[0] / spec.sensor.step[0])])
    for sample in range(500):
        for instance, run in zip(instances, alone, strict=True):
            assert instance.step(run.trace.sensors[sample]) == (run.trace.commands[sample].tolist(), 0)
    assert instances[0].memory != instances[1].memory
