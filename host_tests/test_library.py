"""The output folder as a library: its self-test, and each build system."""

import json
import re
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest
from boards import (
    BOARDS,
    HERE,
    STRICT,
    build_firmware,
    cmake_build,
    integrator,
    need,
    run,
    running,
    write_folder,
)
from programs import dense_feedback, dressed, oscillator, random_certified, with_dead_time, write_source
from support import ROOT, require

from qsdgen.codegen.library import render_library
from qsdgen.codegen.vectors import make_episodes
from qsdgen.kernel.program import ACTUATOR_SATURATED, SENSOR_OUT_OF_RANGE

ARDUINO_HARDWARE = Path("/usr/share/arduino/hardware")
VENDOR_MACROS = """
    A B C K N P T X Y Z i j k n u x y r0 y0 u0 m0 total min max abs round clamp state status sensors actuators
    reference step init value digest failed byte size to from word B0 B1 PI LOW HIGH SP OK ERROR
"""


def replay(folder, name="sample"):
    need("cc", "gcc")
    tests = folder / "examples" / "self_test"
    sources = (
        folder / "src" / f"{name}.c",
        tests / f"{name}_self_test.c",
        folder / "extras" / "self_test_main.c",
    )
    sanitized = "-fsanitize=undefined", "-fno-sanitize-recover"
    run("cc", *STRICT, *sanitized, "-I", folder / "src", "-I", tests, *sources, "-o", folder / "replay")
    return run(folder / "replay", check=False)


@pytest.mark.parametrize(
    "options", [{"references": 0, "memory": 0}, {"references": 2, "memory": 3}, {"size": 1}, {"size": 9}]
)
def test_the_self_test_passes_under_strict_warnings(options, tmp_path):
    done = replay(write_folder(random_certified(len(str(options)), **options), tmp_path))
    assert (done.returncode, done.stdout) == (0, "self-test passed\n")


def _changed(program, **changes):
    return replace(program, rows=(program.rows[0], replace(program.rows[1], **changes)))


@pytest.mark.parametrize(
    "fault",
    [
        lambda program: _changed(program, terms=((0, 3), (1, 5), (4, 2))),
        lambda program: _changed(program, rounding="nearest"),
        lambda program: _changed(program, signal=replace(program.rows[1].signal, high=16383)),
        lambda program: replace(
            program, sensors=(replace(program.sensors[0], low=-2049), program.sensors[1])
        ),
        lambda program: replace(program, references=(replace(program.references[0], low=-3000, high=3000),)),
    ],
    ids=["sign", "rounding", "saturation", "sensor clamp", "setpoint clamp"],
)
def test_the_self_test_finds_a_planted_fault(fault, tmp_path):
    certified = integrator()
    write_source(dressed(fault(certified.program)), write_folder(certified, tmp_path))
    done = replay(tmp_path)
    assert done.returncode == 1 and "FAILED at step" in done.stdout


def test_the_self_test_reaches_the_end_of_a_long_ring(tmp_path):
    folder = write_folder(dressed(with_dead_time(dense_feedback(1, 2), 200)), tmp_path)
    assert replay(folder).returncode == 0
    source = folder / "src" / "sample.c"
    source.write_text(source.read_text().replace("late0_at, 200U", "late0_at, 199U"))
    assert replay(folder).returncode == 1


def test_the_vectors_hold_ordinary_saturating_and_out_of_range_steps():
    episodes = make_episodes(dense_feedback(2, 6))
    steps = {
        kind: [v for e in episodes if e.kind == kind for v in e.vectors]
        for kind in {e.kind for e in episodes}
    }
    assert {vector.status for vector in steps["ordinary"]} == {0}
    assert len({tuple(vector.actuators) for vector in steps["ordinary"]}) > len(steps["ordinary"]) / 2
    assert {vector.status for vector in steps["extreme"]} - {0} == {ACTUATOR_SATURATED}
    assert all(vector.status & SENSOR_OUT_OF_RANGE for vector in steps["out of range"])
    assert {-(2**15), 2**15 - 1, -2049, 2048} <= {
        y for vector in steps["out of range"] for y in vector.sensors
    }


def test_the_files_are_the_same_in_another_process_and_name_no_path_or_time():
    files = render_library(integrator())
    script = "import boards, json; print(json.dumps(boards.render_library(boards.integrator())))"
    assert json.loads(run(sys.executable, "-c", script, cwd=HERE).stdout) == files
    assert not [path for path in files if path.startswith("src/")]
    for text in files.values():
        assert str(ROOT) not in text and not re.search(r"20\d\d-\d\d|\d\d:\d\d", text)


def test_a_moved_folder_tests_itself(tmp_path):
    folder = write_folder(oscillator(), tmp_path / "first").rename(tmp_path / "moved h\u00e9re")
    need("cmake", "cmake")
    (command,) = re.findall(r"```sh\n(.*)\n```", (folder / "README.md").read_text())
    assert "--test-dir" not in command  # before CMake 3.20, ctest ignores it, runs nothing and exits with 0
    assert "0 tests failed out of 1" in run("sh", "-c", command, cwd=folder).stdout


def test_two_controllers_share_a_program_under_vendor_macros_and_the_parents_flags(tmp_path):
    need("c++", "g++")
    write_folder(integrator("inner"), tmp_path / "a folder")
    write_folder(oscillator("outer"), tmp_path / "b")
    (tmp_path / "vendor.h").write_text("".join(f"#define {word} (broken\n" for word in VENDOR_MACROS.split()))
    (tmp_path / "main.cpp").write_text(
        '#include "vendor.h"\n'
        + "".join(f'#include "{name}.h"\n#include "{name}_self_test.h"\n' for name in ("inner", "outer"))
        + "int main() { return inner_self_test() + outer_self_test(); }\n"
    )
    (tmp_path / "CMakeLists.txt").write_text(
        "cmake_minimum_required(VERSION 3.13)\nproject(parent C CXX)\nenable_testing()\n"
        'add_subdirectory("a folder")\nadd_subdirectory(b)\nadd_executable(program main.cpp)\n'
        "target_link_libraries(program inner outer inner_self_test outer_self_test)\n"
    )
    build = tmp_path / "build"
    cmake_build(tmp_path, build, "-DCMAKE_C_FLAGS=-O1", "-DCMAKE_EXPORT_COMPILE_COMMANDS=ON")
    run(build / "program")
    assert "Total Tests: 0" in run("ctest", "--test-dir", build, "-N").stdout
    commands = json.loads((build / "compile_commands.json").read_text())
    (command,) = (entry["command"] for entry in commands if entry["file"].endswith("outer.c"))
    assert [flag for flag in re.findall(r" (-\w+)", command) if flag not in ("-I", "-o", "-c")] == ["-O1"]


def test_a_large_controllers_self_test_fits_an_atmega328p(tmp_path):
    build = build_firmware(dressed(dense_feedback(4, 30)), tmp_path, "avr", images=["self_test"])
    run("ctest", "--test-dir", build, "--no-tests=error")


def test_the_arduino_examples_compile_for_an_uno_and_run(tmp_path):
    need("arduino-builder", "arduino-builder")
    need("simavr", "simavr")
    require(ARDUINO_HARDWARE.is_dir(), "arduino-core-avr")
    certified = integrator(period=0.0020004, delay=0.0031, jitter=0.0001)
    sensors = (replace(certified.program.sensors[0], label="*/ #error \\"), certified.program.sensors[1])
    certified = replace(certified, program=replace(certified.program, sensors=sensors))
    examples = write_folder(certified, tmp_path / "libraries" / "sample") / "examples"

    def first_line(sketch):
        build = tmp_path / "build"
        build.mkdir(exist_ok=True)
        said = run(
            *("arduino-builder", "-compile", "-fqbn", "arduino:avr:uno", "-warnings", "all"),
            *("-hardware", ARDUINO_HARDWARE, "-hardware", "/usr/share/arduino-builder", "-tools", "/usr/bin"),
            # Debian 12's core needs a macro that its compiler defines only for C.
            *("-prefs", "compiler.cpp.extra_flags=-DDECIMAL_DIG=__DECIMAL_DIG__"),
            *("-libraries", tmp_path / "libraries", "-build-path", build, "-build-cache", tmp_path, sketch),
        ).stdout
        assert not re.search(f"{re.escape(str(tmp_path))}.*warning|WARNING", said), said
        command = ("timeout", "60", *BOARDS["avr"].emulator, build / f"{sketch.name}.elf")
        with running(*command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as simulator:
            line = simulator.stderr.readline().decode()
            simulator.terminate()
            simulator.wait()
        return line

    assert "self-test passed" in first_line(examples / "self_test" / "self_test.ino")

    # The sketch as a user fills it in. It prints when the 200th command went out, and what it counted.
    sketch = Path(shutil.copytree(examples / "control_loop", tmp_path / "control_loop")) / "control_loop.ino"
    driver = """
      static uint32_t calls, began;
      if (calls == 1) began = micros();
      if (calls++ == 201) {
        const uint32_t now = micros();
        Serial.begin(115200);
        const uint32_t command = actuators[0];
        const uint32_t figures[] = {now - began, nextSample - now, overruns, lateCommands, command};
        for (uint32_t figure : figures) {
          Serial.print(' ');
          Serial.print(figure);
        }
        Serial.println();
      }"""
    text = sketch.read_text().replace("sensors[0] = 0;", "sensors[0] = 2;")
    sketch.write_text(text.replace("(void)actuators[0];", driver))
    span, lead, overruns, late, command = map(int, re.findall(r" (\d+)", first_line(sketch)))
    assert span == pytest.approx(200 * 2000.4, abs=40) and lead == pytest.approx(2 * 2000.4 - 3100, abs=100)
    assert (overruns, late, command) == (0, 0, 3 + 2 * 201)


def test_the_platformio_manifest_names_what_is_there(tmp_path):
    manifest = json.loads((write_folder(oscillator(), tmp_path) / "library.json").read_text())
    assert manifest["name"] == "oscillator"
    assert (tmp_path / manifest["build"]["includeDir"] / manifest["headers"]).is_file()
    assert [path.name for path in (tmp_path / manifest["build"]["srcDir"]).glob("*.c")] == ["oscillator.c"]


def test_the_zephyr_module_builds_under_stand_ins_for_zephyrs_commands(tmp_path):
    folder = write_folder(oscillator(), tmp_path / "module")
    module = dict(re.findall(r"(\w+): (.+)", (folder / "zephyr" / "module.yml").read_text()))
    symbols = re.findall(r"^config (\w+)", (folder / module["kconfig"]).read_text(), re.MULTILINE)
    (tmp_path / "CMakeLists.txt").write_text(
        "cmake_minimum_required(VERSION 3.20)\nproject(stand_in C)\n"
        "add_executable(app module/extras/self_test_main.c)\n"
        "function(zephyr_library_named)\nendfunction()\n"
        "function(zephyr_include_directories)\n"
        "target_include_directories(app PRIVATE ${ARGN})\nendfunction()\n"
        "function(zephyr_library_sources)\ntarget_sources(app PRIVATE ${ARGN})\nendfunction()\n"
        f"add_subdirectory(module/{module['cmake']})\n"
    )
    cmake_build(tmp_path, tmp_path / "build", *(f"-DCONFIG_{symbol}=y" for symbol in symbols))
    assert run(tmp_path / "build" / "app").stdout == "self-test passed\n"
