"""The bumpless start: where it puts the memory, and that its C is read and is exact."""

import random
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from programs import dressed, random_counts, random_program, with_dead_time, with_origins
from support import ROOT

from qsdgen.codegen.names import actuator_bits, sensor_bits
from qsdgen.codegen.source import render_source
from qsdgen.common import VERSION
from qsdgen.errors import ClaimError
from qsdgen.fixedpoint.interpreter import Interpreter
from qsdgen.fixedpoint.takeover import with_takeover
from qsdgen.harness.compiled import CompiledController
from qsdgen.harness.simulation import simulate
from qsdgen.kernel.csource import verify_source
from qsdgen.pipeline import certify_spec
from qsdgen.spec.evaluate import nominal_parameters, rest_point
from qsdgen.spec.reader import load_spec


@cache
def built(name, method=None):
    certified = certify_spec(load_spec(ROOT / "examples" / f"{name}.toml", method=method)).certified
    return certified, render_source(certified)


def read(certified, sources):
    header, source = (sources[f"src/{certified.spec.name}.{suffix}"] for suffix in "hc")
    verify_source(certified.spec, certified.program, certified.claim, header, source, version=VERSION)


def sample(seed):
    program = random_program(seed)
    program = with_origins(program, seed) if seed % 2 else program
    program = with_dead_time(program, 17, 3) if seed % 3 == 0 else program
    return dressed(with_takeover(program, range(len(program.references))))


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("moves/heater", "lqr"),
        ("specs/servo_tracking", "lqr"),
        ("field/heater_pid", None),
        ("field/dead_time", None),
    ],
)
def test_a_plant_at_its_setpoint_stays_there_where_a_fresh_start_lets_it_drop(name, method):
    certified, sources = built(name, method)
    spec, (sensor,) = certified.spec, certified.spec.tracked
    setpoint = spec.sensor.zero[[sensor]] + spec.setpoint_high * spec.sensor.step[sensor]
    x, u = rest_point(spec, nominal_parameters(spec), spec.load, setpoint)
    running = {"start": x, "held": u, "setpoint": setpoint, "trace": True}
    fresh, bumpless = (simulate(certified, sources, **running, bumpless=each) for each in (False, True))
    drop, bump = (
        np.abs(run.trace.sensors[:, sensor] - run.trace.sensors[0, sensor]) for run in (fresh, bumpless)
    )
    assert (np.abs(bumpless.trace.states - x).max(axis=0) <= certified.claim.bound).all()
    assert bump.max() < drop.max() / 4
    assert bumpless.verdict == "outside"
    assert "started bumpless" in bumpless.notes[-1]


def test_the_first_command_is_the_present_one_whatever_the_readings():
    program, rng = built("moves/heater", "lqr")[0].program, random.Random(0)
    (reference,), (actuator,), controller = program.references, program.actuators, Interpreter(program)
    for _ in range(200):
        sensors, command = [rng.randint(reference.low, reference.high)], rng.randint(-60, 60)
        assert controller.init_bumpless(sensors, [command]) == 0
        assert controller.references == sensors
        assert abs(controller.step(sensors)[0][0] - command) <= 1
    assert controller.init_bumpless([reference.high + 1], [actuator.high + 1]) & ~4 == 8 | 2


@pytest.mark.parametrize("seed", range(24))
def test_any_program_gets_one_that_cannot_overflow_and_that_the_reader_proves(seed):
    certified = sample(seed)
    assert certified.program.faults() == []
    read(certified, render_source(certified))


@pytest.mark.parametrize("seed", [0, 3, 5, 8])
def test_the_c_is_bit_exact(seed):
    certified, rng = sample(seed), random.Random(seed)
    program = certified.program
    compiled, exact = CompiledController(certified, render_source(certified)), Interpreter(program)
    for _ in range(200):
        sensors = random_counts(rng, program.sensors, sensor_bits(program))
        commands = random_counts(rng, program.actuators, actuator_bits(program))
        assert compiled.init_bumpless(sensors, commands) == exact.init_bumpless(sensors, commands)
        assert compiled.memory == exact.memory
        assert compiled.step(sensors) == exact.step(sensors)


def test_the_reader_refuses_any_line_of_it_left_out():
    certified, sources = built("field/heater_pid")
    path = f"src/{certified.spec.name}.c"
    lines = sources[path].splitlines(keepends=True)
    first = next(k for k, line in enumerate(lines) if "_init_bumpless(" in line)
    body = range(first, lines.index("}\n", first))
    needed = [k for k in body if any(mark in lines[k] for mark in ("state->", "+=", "|=", "add_wide"))]
    assert len(needed) > 8
    for k in needed:
        with pytest.raises(ClaimError):
            read(certified, sources | {path: "".join(lines[:k] + lines[k + 1 :])})


def test_a_row_that_its_word_cannot_hold_is_a_fault():
    program = built("field/heater_pid")[0].program
    first, *others = program.takeover.rows
    wider = replace(first, signal=replace(first.signal, high=first.signal.high + 1))
    (fault,) = replace(program, takeover=replace(program.takeover, rows=(wider, *others))).faults()
    assert "in the bumpless start" in fault
