"""The timed application and the self-test image, in the emulators and on a mock board."""

import re
import select
import subprocess
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from boards import (
    BOARDS,
    FIRMWARE,
    HERE,
    STRICT,
    build_firmware,
    integrator,
    need,
    run,
    running,
    write_folder,
)
from programs import dressed

from qsdgen.fixedpoint.interpreter import Interpreter

STEPS, STALLED, SKIPPED = 40, 25, 2
"""As firmware_rig.c has them: a stall of two and a half periods costs two samples."""
FIGURES = ("steps", "overruns", "late", "clamped", "busy", "sample_lag", "write_lag", "hz")
TIMING = {"period": 0.0010003, "delay": 0.0012, "jitter": 0.00005}
RIG = HERE / "firmware_rig.c"


def read_log(text, hz):
    """What the rig printed, with times in seconds from the first sample."""

    def entries(kind):
        return np.array(
            [int(digits, 16) for digits in re.findall(f"@{kind}([0-9a-f]{{8}})", text)], np.uint32
        )

    reads, writes = entries("r")[:STEPS], entries("w")
    return SimpleNamespace(
        reads=(reads - reads[0]) / hz,
        writes=(writes[1:] - reads[0]) / hz,
        commands=entries("a").view(np.int32).tolist(),
        stall=entries("s").item() / hz,
        **dict(zip(FIGURES, entries("f").tolist(), strict=True)),
    )


def assert_on_schedule(log, certified, slack, latency=0.0):
    """Samples lie on the grid, and every command that the stall could not touch is on time and right."""
    spec, reference = certified.spec, Interpreter(certified.program)
    reference.set_reference([17])
    samples = [[(k * 37 + i * 11) % 64 - 32 for i in range(2)] for k in range(STEPS)]
    samples[STALLED][0] = 30000
    assert log.commands == [0] + [reference.step(sample)[0][0] for sample in samples]

    grid = np.array([k + SKIPPED * (k > STALLED) for k in range(STEPS)]) * spec.period
    assert np.abs(log.reads - grid).max() < slack
    due = grid + spec.delay - latency
    held_up = (due > grid[STALLED] + slack) & (due < grid[STALLED] + log.stall)
    held_up[STALLED + 1 :] = False
    assert np.abs(log.writes - due)[~held_up].max() < slack
    assert (log.overruns, log.late, log.clamped) == (SKIPPED, held_up.sum(), 1)
    assert log.steps >= STEPS
    assert log.stall < log.busy / log.hz < log.stall + spec.period / 2


@pytest.fixture(scope="module", params=BOARDS)
def built(request, tmp_path_factory):
    certified, scratch = integrator(**TIMING), tmp_path_factory.mktemp("firmware")
    return request.param, certified, build_firmware(certified, scratch, request.param, f"-DQSDGEN_IO={RIG}")


def test_the_application_keeps_time_and_counts_overruns(built):
    target, certified, build = built
    board = BOARDS[target]
    counted = ("-icount", "shift=6,sleep=off", "-semihosting", "-serial", "stdio", "-kernel")
    text = run(*board.emulator, *(() if target == "avr" else counted), build / "control.elf").stdout
    log = read_log(text, board.hz)
    assert log.hz == board.hz
    assert log.stall == pytest.approx(2.5 * certified.spec.period, rel=0.01), "the clock's rate is wrong"
    assert_on_schedule(log, certified, slack=certified.spec.jitter)


def test_the_self_test_passes_on_the_target_and_fails_for_a_wrong_controller(built):
    _, _, build = built
    run("ctest", "--test-dir", build, "--no-tests=error")
    assert (build / "pil.hex").read_text().endswith(":00000001FF\n")

    source = build.parent / "the controller" / "src" / "sample.c"
    right = source.read_text()
    wrong = "#define sample_set_reference sample_unused\n" + right + "#undef sample_set_reference\n"
    source.write_text(
        wrong + "uint8_t sample_set_reference(sample_state_t *s, const int16_t *r) { return s && !r; }\n"
    )
    run("cmake", "--build", build, "--target", "self_test")
    done = run("ctest", "--test-dir", build, "--output-on-failure", check=False)
    assert done.returncode and "self-test FAILED at step 2" in done.stdout


def test_a_processor_that_is_too_slow_says_so(tmp_path):
    build = build_firmware(integrator(period=2e-5), tmp_path, "avr", images=["control"])
    with running(*BOARDS["avr"].emulator, build / "control.elf", stderr=subprocess.PIPE) as simulator:
        assert select.select([simulator.stderr], [], [], 60)[0]
        figures = dict(re.findall(r"(steps|overruns)=(\d+)", simulator.stderr.readline().decode()))
    assert int(figures["steps"]) + int(figures["overruns"]) == pytest.approx(1 / 2e-5, rel=0.05)
    assert int(figures["overruns"]) > int(figures["steps"])


def compile_for_mock(certified, scratch, hz, latency_ns=0):
    need("cc", "gcc")
    folder, app = write_folder(certified, scratch / "folder"), FIRMWARE / "app"
    return run(
        *("cc", *STRICT, "-fsanitize=undefined", "-fno-sanitize-recover", "-o", scratch / "control"),
        *("-DMOCK_BOARD", f"-DBOARD_CLOCK_HZ={hz}UL", f"-DACTUATOR_LATENCY_NS={latency_ns}"),
        *("-I", app, "-I", folder / "extras", app / "control.c", app / "report.c"),
        *(RIG, HERE / "firmware_mock_board.c", folder / "src" / "sample.c"),
        check=False,
    )


def run_on_mock(certified, scratch, hz, latency_ns=0):
    compiled = compile_for_mock(certified, scratch, hz, latency_ns)
    assert compiled.returncode == 0, compiled.stdout
    return run(scratch / "control").stdout


@pytest.mark.parametrize("periods", [0.3, 0.98, 1, 1.02, 1.7, 2, 7.25])
def test_any_delay_is_kept_across_a_wrap_of_the_clock_with_no_drift(periods, tmp_path):
    # The period is 1000.7 ticks, so dropping the fraction would drift by 28 of them.
    certified = integrator(period=0.0010007, delay=round(periods * 0.0010007, 9), jitter=1e-5)
    assert_on_schedule(read_log(run_on_mock(certified, tmp_path, 10**6), 10**6), certified, slack=6e-6)


def test_the_actuators_own_latency_is_taken_off_the_delay(tmp_path):
    certified = integrator(period=0.001, delay=0.0007, jitter=1e-5)
    log = read_log(run_on_mock(certified, tmp_path, 10**6, latency_ns=300_000), 10**6)
    assert_on_schedule(log, certified, slack=6e-6, latency=0.0003)


def test_with_raw_codes_the_first_command_is_the_operating_one_and_a_clamped_setpoint_counts(tmp_path):
    program = integrator().program
    y0 = replace(program.sensors[0], origin=100)
    r0 = replace(program.references[0], low=-50, origin=100)  # the rig's setpoint, 17, is below its range
    command = replace(program.rows[1], signal=replace(program.rows[1].signal, origin=900))
    raw = replace(
        program, sensors=(y0, program.sensors[1]), references=(r0,), rows=(program.rows[0], command)
    )
    certified = dressed(raw, "sample")
    certified = replace(certified, spec=replace(certified.spec, **TIMING))
    log = read_log(run_on_mock(certified, tmp_path, 10**6), 10**6)
    assert log.commands[0] == 900
    assert log.clamped == log.steps


def test_with_no_delay_in_the_spec_commands_go_out_at_once_and_count_as_late(tmp_path):
    log = read_log(run_on_mock(integrator(period=0.001), tmp_path, 10**6), 10**6)
    assert np.delete(log.writes - log.reads, STALLED).max() < 6e-6
    assert log.late == STEPS - 1  # the rig halts inside the last write


def test_the_figures_are_printed_once_a_second(tmp_path):
    text = run_on_mock(integrator(period=0.06, delay=0.01, jitter=0.001), tmp_path, 10**5)
    lines = re.findall(" ".join(rf"{figure}=(0|[1-9]\d*)" for figure in FIGURES) + "\n", text)
    first, second = (dict(zip(FIGURES, map(int, line), strict=True)) for line in lines[-2:])
    assert (first["overruns"], first["late"], first["clamped"], first["hz"]) == (0, 0, 0, 10**5)
    assert (second["overruns"], second["late"], second["clamped"]) == (SKIPPED, 1, 1)
    assert second["steps"] + SKIPPED - first["steps"] == pytest.approx(1 / 0.06, abs=1)
    assert second["busy"] == read_log(text, 10**5).busy


@pytest.mark.parametrize(
    ("timing", "latency_ns", "cause"),
    [
        ({"period": 2000.0}, 0, "too long for a 32-bit clock"),
        ({"period": 1e-6}, 0, "too short"),
        ({"period": 0.001, "delay": 1e-4}, 200_000, "raise timing.delay"),
    ],
)
def test_timing_that_the_board_cannot_keep_does_not_compile(timing, latency_ns, cause, tmp_path):
    compiled = compile_for_mock(integrator(**timing), tmp_path, 10**6, latency_ns)
    assert compiled.returncode and cause in compiled.stdout
