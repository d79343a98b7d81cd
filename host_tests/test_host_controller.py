"""The emitted C, loaded into this process."""

import random
from dataclasses import replace

import pytest
from programs import oscillator, random_certified, random_counts
from rigs import edited, integrator, tracker, wrapped

from qsdgen.codegen.source import render_source
from qsdgen.errors import InputError, MissingToolError
from qsdgen.fixedpoint.interpreter import Interpreter
from qsdgen.harness.compiled import CompiledController, held_memory
from qsdgen.harness.conformance import extreme_faults
from qsdgen.kernel.program import Signal


def test_new_code_under_an_old_name_is_what_runs():
    controllers = []
    for gain in (-0.5, -0.25, -0.5):
        certified = integrator(gain, bound=1.0)
        controllers.append(CompiledController(certified, render_source(certified)))
    assert [controller.step([100]) for controller in controllers] == [([-50], 0), ([-25], 0), ([-50], 0)]


@pytest.mark.parametrize("name", ["sem", "controller", "qsdgen"])
def test_names_that_libc_or_the_harness_also_use(name):
    controller = CompiledController(oscillator(name), render_source(oscillator(name)))
    assert controller.memory == [0]
    assert controller.step([4096, 0]) == ([2], 0)


def test_interleaved_instances_do_not_touch_each_other():
    certified, rng = tracker(), random.Random(1)
    first = CompiledController(certified, render_source(certified))
    instances = [first, first.another(), CompiledController(certified, render_source(certified))]
    pairs = [(instance, Interpreter(certified.program)) for instance in instances]
    for setpoint, pair in zip((700, -300, 0), pairs, strict=True):
        for controller in pair:
            controller.set_reference([setpoint])
    for _ in range(600):
        compiled, exact = rng.choice(pairs)
        sensors = random_counts(rng, certified.program.sensors, 16)
        assert compiled.step(sensors) == exact.step(sensors)
    assert len({tuple(instance.memory) for instance in instances}) > 1


@pytest.mark.parametrize("seed", range(6))
def test_sound_code_is_never_accused(seed):
    certified = random_certified(seed)
    assert extreme_faults(CompiledController(certified, render_source(certified))) == []


def test_an_init_that_forgets_the_memory_is_caught():
    sources = edited(oscillator(), "state->oscillator_held0 = 0;", "(void)state;")
    assert extreme_faults(CompiledController(oscillator(), sources))


def test_a_fault_that_only_an_extreme_input_shows_is_caught():
    sources = wrapped(oscillator(), "if (sensors[1] == INT16_MIN) { actuators[0] = 0; }")
    assert "-32768" in extreme_faults(CompiledController(oscillator(), sources))[0]


def test_a_held_command_fills_the_whole_delay_line():
    program = oscillator().program
    older, other = Signal("older", -127, 127), Signal("other", -(2**15), 2**15 - 1)
    row = replace(program.rows[0], terms=())
    line = replace(
        program, memory=(older, other, *program.memory), rows=(row,), commands=(5,), updates=(4, 0, 5)
    )
    assert not line.faults()
    assert held_memory(line, [-5]) == [-5, 0, -5]


@pytest.mark.parametrize(
    ("sensors", "message"), [([1], "takes 2 sensor"), ([0.5, 0], "whole"), ([2**15, 0], "32767")]
)
def test_counts_that_c_cannot_take_are_refused(sensors, message):
    with pytest.raises(InputError, match=message):
        CompiledController(oscillator(), render_source(oscillator())).step(sensors)


def test_broken_sources_are_named():
    with pytest.raises(InputError, match=r"\nsrc.oscillator\.c"):
        CompiledController(oscillator(), wrapped(oscillator(), "not C"))
    with pytest.raises(InputError, match="elsewhere"):
        CompiledController(oscillator(), wrapped(oscillator(), "void elsewhere(void); elsewhere();"))


def test_a_missing_compiler_says_what_to_install(monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.raises(MissingToolError, match="install"):
        CompiledController(oscillator(), render_source(oscillator()))
