"""The simulated ATmega328P: its answers, and its counts against the instruction set's own timings."""

import random

import pytest
from boards import integrator, need, run
from programs import random_certified, random_counts
from support import require

from qsdgen.codegen.names import sensor_bits
from qsdgen.codegen.source import render_source
from qsdgen.errors import ClaimError, InputError, MissingToolError
from qsdgen.fixedpoint.interpreter import Interpreter
from qsdgen.targets import avr
from qsdgen.targets.avr import avr_cycles, avr_step_cost, open_avr


@pytest.fixture(autouse=True, scope="module")
def _tools():
    need("avr-gcc", "gcc-avr")
    found = run("cc", "-E", "-include", "simavr/sim_avr.h", "-xc", "-", check=False).returncode == 0
    require(found, "libsimavr-dev")


def with_step(body, attributes=""):
    """A controller whose step is this C."""
    certified = integrator()
    text = (
        '#include "sample.h"\n'
        "void sample_init(sample_state_t *state) { (void)state; }\n"
        f"{attributes}\n"
        "uint8_t sample_step(sample_state_t *state, const int16_t *sensors, int16_t *actuators)\n"
        f"{{ {body} }}\n"
    )
    return certified, render_source(certified) | {"src/sample.c": text}


@pytest.mark.parametrize("seed", range(4))
def test_two_open_cores_are_each_bit_exact(seed):
    certified, rng = random_certified(seed), random.Random(seed)
    program, sources = certified.program, render_source(certified)
    with open_avr(certified, sources) as first, open_avr(certified, sources, ["-O2"]) as second:
        for _ in range(2):
            pairs = [(first, Interpreter(program)), (second, Interpreter(program))]
            for core, reference in pairs * 40:
                if rng.random() < 0.1:
                    setpoints = random_counts(rng, program.references, sensor_bits(program))
                    core.set_reference(setpoints)
                    reference.set_reference(setpoints)
                sensors = random_counts(rng, program.sensors, sensor_bits(program))
                assert core.step(sensors) == reference.step(sensors)
            first.reset()
            second.reset()
    with pytest.raises(InputError, match="closed"):
        first.reset()


def test_cycles_instructions_and_stack_are_exact():
    code = "movw r30, r22; ld r24, Z; push r24; 1: mul r2, r2; dec r24; brne 1b; pop r0; clr r1; ret"
    built = with_step(f'__asm__("{code.replace("; ", chr(92) + "n")}");', "__attribute__((naked))")
    # 1 + 2 + 2, then 5 a turn less 1 for the branch not taken, then 2 + 1 + 4.
    assert avr_step_cost(*built, [[3, 0], [20, 0], [7, 0]]) == (11 + 5 * 20, 6 + 3 * 20, 3)
    assert avr_cycles(*built, [[1, 0]]) == 16


def test_a_half_written_stack_pointer_is_not_taken_for_depth():
    body = "volatile uint8_t frame[300]; frame[299] = 9; return frame[299];"
    assert avr_step_cost(*with_step(body), [[0, 0]]).stack == 300 + 2 + 2  # Y, and the return address


def test_constants_in_ram_are_loaded():
    body = "static const int16_t table[] = {11, -22, 33}; actuators[0] = table[sensors[0]]; return 4;"
    with open_avr(*with_step(body)) as core:
        assert core.step([1, 0]) == ([-22], 4)


@pytest.mark.parametrize(
    ("body", "error", "cause"),
    [
        ("for (;;) {}", ClaimError, "did not return"),
        ("((void (*)(void))0x3000)(); return 0;", ClaimError, "crashed"),
        ("volatile uint8_t frame[2100]; frame[0] = 1; return frame[0];", InputError, "2 KiB"),
        ("static volatile uint8_t big[2044]; return big[0];", InputError, "2 KiB"),
    ],
)
def test_a_step_that_cannot_run_is_reported(body, error, cause, monkeypatch):
    monkeypatch.setattr(avr, "_MOST_INSTRUCTIONS", 50_000)
    with pytest.raises(error, match=cause):
        avr_cycles(*with_step(body), [[0, 0]])


def test_missing_tools_are_named(tmp_path, monkeypatch):
    (tmp_path / "simavr").mkdir()
    (tmp_path / "simavr" / "sim_avr.h").write_text("#error no such file\n")
    monkeypatch.setenv("CPATH", str(tmp_path))
    with pytest.raises(MissingToolError, match="libsimavr-dev"):
        avr._simulator.__wrapped__()
    monkeypatch.setenv("PATH", str(tmp_path))
    with (
        pytest.raises(MissingToolError, match="gcc-avr"),
        open_avr(integrator(), render_source(integrator())),
    ):
        pass
