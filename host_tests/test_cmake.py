"""The top-level CMakeLists.txt and `qsdgen_add_controller`, with real builds."""

import json
import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from boards import FIRMWARE, cmake_build, integrator, need, run, toolchain, write_folder
from support import ROOT

THIS_PYTHON = f"-DQSDGEN_PYTHON={sys.executable}"
SPEC = """
name = "{name}"
period = 0.1
plant.file = "data/the plant.npz"
sensor = {{range = 10, bits = 12}}
actuator = {{limit = 50, bits = 8}}
"""


@pytest.fixture(autouse=True)
def _cmake():
    need("cmake", "cmake")


def project(folder, body, module=FIRMWARE / "cmake" / "Qsdgen.cmake"):
    folder.mkdir(exist_ok=True)
    (folder / "CMakeLists.txt").write_text(
        f'cmake_minimum_required(VERSION 3.21)\nproject(user C)\ninclude("{module.as_posix()}")\n{body}\n',
        encoding="utf-8",
    )
    return folder


def failure(source, *options, **settings):
    done = run(shutil.which("cmake"), "-S", source, "-B", source / "build", *options, check=False, **settings)
    assert done.returncode and "Traceback" not in done.stdout, done.stdout
    return " ".join(done.stdout.split())


def test_the_checkout_generates_builds_and_replays_and_then_builds_firmware_from_that(tmp_path):
    host, board = tmp_path / "host build", tmp_path / "board build"
    cmake_build(ROOT, host, THIS_PYTHON, "-DQSDGEN_METHOD=lqr")
    run("ctest", "--test-dir", host, "--no-tests=error")
    (design,) = host.rglob("design.json")
    assert json.loads(design.read_text(encoding="utf-8"))["name"] == "oscillator"

    cmake_build(ROOT, board, toolchain("cortex-m4"), THIS_PYTHON, f"-DQSDGEN_FOLDER={design.parent}")
    run("ctest", "--test-dir", board, "--no-tests=error")
    assert {path.stem for path in board.glob("firmware/*.hex")} == {"control", "pil", "self_test"}


def test_a_build_regenerates_when_the_spec_or_its_plant_changes_and_not_otherwise(tmp_path):
    source = project(
        tmp_path / "my pr\u00f3ject",
        'qsdgen_add_controller(loop SPEC "my spec.toml" METHOD lqr ROUNDING nearest)\n'
        "add_executable(program main.c)\ntarget_link_libraries(program loop)",
    )
    spec, plant, build = source / "my spec.toml", source / "data" / "the plant.npz", tmp_path / "my build"
    plant.parent.mkdir()
    np.savez(plant, A=[[1.0]], B=[[1.0]])

    def name_it(name):
        spec.write_text(SPEC.format(name=name))
        (source / "main.c").write_text(
            f'#include <stdio.h>\n#include "{name}.h"\nint main(void) {{ {name}_state_t s; {name}_init(&s);\n'
            f"const {name}_sensor_t y[] = {{100}}; {name}_actuator_t u[1]; {name}_step(&s, y, u);\n"
            'printf("%d", u[0]); }\n'
        )

    def command():
        run("cmake", "--build", build)
        return int(run(build / "program").stdout)

    name_it("first")
    cmake_build(source, build, THIS_PYTHON)
    design = build / "qsdgen-controllers" / "loop" / "design.json"
    written, original = design.stat().st_mtime_ns, command()
    assert original < 0
    assert json.loads(design.read_text(encoding="utf-8"))["spec"]["actuator"]["rounding"] == "nearest"

    spec.write_text(spec.read_text() + "# only a comment\n")
    assert (command(), design.stat().st_mtime_ns) == (original, written)

    np.savez(plant, A=[[1.0]], B=[[-1.0]])
    assert command() == -original

    spec.write_text(spec.read_text() + "perod = 1\n")
    for _ in range(2):
        done = run("cmake", "--build", build, check=False)
        assert done.returncode and "perod" in done.stdout

    name_it("second")
    assert command() == -original


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ("qsdgen_add_controller(loop spec.toml)", "does not fit qsdgen_add_controller(<target> SPEC <file>"),
        ("qsdgen_add_controller(loop SPEC absent.toml)", "absent.toml"),
    ],
)
def test_a_wrong_call_is_explained(body, cause, tmp_path):
    assert cause in failure(project(tmp_path, body), THIS_PYTHON)


def test_a_folder_that_is_no_build_is_explained(tmp_path):
    done = run("cmake", "-S", FIRMWARE, "-B", tmp_path, f"-DQSDGEN_FOLDER={tmp_path}", check=False)
    assert done.returncode and "is not the output of `qsdgen build`" in " ".join(done.stdout.split())


def test_of_a_folder_only_what_passed_the_check_is_compiled(tmp_path):
    folder = shutil.copytree(ROOT / "host_tests/stored/format1/servo_tracking", tmp_path / "a folder")
    build, source = tmp_path / "build", folder / "src" / "servo_tracking.c"
    for name in ("src/stdint.h", "examples/self_test/servo_tracking_self_test.c"):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text("#error this was never checked\n")
    cmake_build(FIRMWARE, build, toolchain("cortex-m4"), THIS_PYTHON, f"-DQSDGEN_FOLDER={folder}")
    run("ctest", "--test-dir", build, "--no-tests=error")

    source.write_text(source.read_text().replace("actuators[0] =", "actuators[0] = -"))
    done = run("cmake", "--build", build, check=False)
    assert done.returncode and "did not pass `qsdgen check`" in " ".join(done.stdout.split())


def test_without_qsdgen_a_folder_is_built_with_a_warning(tmp_path):
    firmware = shutil.copytree(FIRMWARE, tmp_path / "firmware")
    folder, bare = write_folder(integrator(), tmp_path / "folder"), tmp_path / "bin"
    bare.mkdir()
    for name in ("python", "python3", "qsdgen"):
        (bare / name).write_text("#!/bin/sh\nexit 1\n")
        (bare / name).chmod(0o755)
    environment = {"PATH": f"{bare}{os.pathsep}{os.environ['PATH']}"}
    done = run(
        "cmake", "-S", firmware, "-B", tmp_path / "build", f"-DQSDGEN_FOLDER={folder}", env=environment
    )
    assert "WITHOUT being checked" in " ".join(done.stdout.split())


def test_python_is_found_in_an_environment_on_path_or_in_the_checkout(tmp_path):
    module = Path(shutil.copytree(FIRMWARE / "cmake", tmp_path / "checkout" / "firmware" / "cmake"))
    script = tmp_path / "find.cmake"
    script.write_text(
        f'include("{module}/Qsdgen.cmake")\n_qsdgen_find_python()\nmessage("<${{QSDGEN_PYTHON}}>")\n'
    )

    def environment(folder):
        """Stands for an environment that has qsdgen: its Python answers with its own path."""
        (folder / "bin").mkdir(parents=True)
        for name in ("python", "qsdgen"):
            (folder / "bin" / name).write_text('#!/bin/sh\necho "$0"\n')
            (folder / "bin" / name).chmod(0o755)
        return folder

    def found(*options, **variables):
        variables = {"PATH": str(tmp_path / "links")} | variables
        return run(shutil.which("cmake"), *options, "-P", script, env=variables, check=False).stdout

    assert "qsdgen is not installed" in found() and "pip install ." in found()
    assert f"<{environment(tmp_path / 'checkout' / '.venv')}/bin/python>" in found()
    (tmp_path / "links").mkdir()
    os.symlink(environment(tmp_path / "tool") / "bin" / "qsdgen", tmp_path / "links" / "qsdgen")
    assert f"<{tmp_path}/tool/bin/python>" in found()
    active = environment(tmp_path / "an active one")
    assert f"<{active}/bin/python>" in found(VIRTUAL_ENV=str(active))
    assert "cannot import qsdgen" in " ".join(found("-DQSDGEN_PYTHON=absent").split())


def test_a_missing_cross_compiler_is_named(tmp_path):
    option = f"-DCMAKE_TOOLCHAIN_FILE={FIRMWARE / 'cmake' / 'rv32.cmake'}"
    said = failure(project(tmp_path, ""), option, env={"PATH": str(tmp_path)})
    assert "install the package gcc-riscv64-unknown-elf" in said
