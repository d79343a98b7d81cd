"""Finding compilers, and saying what to install where there is none."""

import importlib.util
import os
import shutil
import sys

import pytest
from cffi import FFI
from programs import oscillator, write_source
from support import require

from qsdgen.codegen.source import render_source
from qsdgen.errors import InputError, MissingToolError
from qsdgen.targets.cost import measure_cost
from qsdgen.targets.cross import cross_compiler
from qsdgen.targets.emulated import open_target
from qsdgen.targets.toolchain import LIBRARY_SUFFIX, host_compiler

SOURCES = render_source(oscillator("osc"))


@pytest.fixture
def pip_alone(monkeypatch, tmp_path):
    """No compiler on the PATH."""
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setenv("PATH", str(tmp_path))


@pytest.fixture
def nothing(pip_alone, monkeypatch):
    monkeypatch.setitem(sys.modules, "ziglang", None)


@pytest.fixture
def folder(tmp_path):
    return write_source(oscillator("osc"), tmp_path / "a f\xf6lder")


def first_command(folder):
    library = host_compiler().shared_library([folder / "src" / "osc.c"], folder / f"osc{LIBRARY_SUFFIX}")
    ffi = FFI()
    ffi.cdef("uint8_t osc_step(int16_t *, int16_t *, int16_t *);")
    command = ffi.new("int16_t[1]")
    assert ffi.dlopen(str(library)).osc_step(ffi.new("int16_t[1]"), [10240, 0], command) == 0
    return command[0]


def test_the_host_compiler_builds_a_library(folder):
    assert first_command(folder) == 5


def test_cc_is_honoured_with_its_options(monkeypatch):
    require(shutil.which("gcc"), "gcc")
    monkeypatch.setenv("CC", "gcc -O1")
    assert host_compiler().command == ("gcc", "-O1")


@pytest.mark.parametrize("cc", ["no-such-compiler", "'unclosed", "false"])
def test_a_cc_that_is_missing_or_broken_is_a_missing_tool(cc, monkeypatch, folder):
    monkeypatch.setenv("CC", cc)
    with pytest.raises(MissingToolError, match=cc):
        first_command(folder)


def test_a_cc_that_only_asks_for_developer_tools_is_passed_over(monkeypatch, tmp_path):
    real = shutil.which("gcc")
    require(real, "gcc")
    require(importlib.util.find_spec("ziglang"), "ziglang")
    stubs = tmp_path / "stubs"
    stubs.mkdir()
    (stubs / "cc").write_text("#!/bin/sh\necho 'No developer tools were found' >&2\nexit 1\n")
    (stubs / "cc").chmod(0o755)
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setenv("PATH", f"{stubs}{os.pathsep}{os.environ['PATH']}")
    assert host_compiler().command == (real,)
    monkeypatch.setenv("PATH", str(stubs))
    assert host_compiler().is_zig
    monkeypatch.setitem(sys.modules, "ziglang", None)
    with pytest.raises(MissingToolError, match="stubs/cc cannot compile C: install"):
        host_compiler()


def test_c_that_does_not_compile_is_bad_input(folder):
    (folder / "src" / "osc.c").write_text("#error spoilt\n")
    with pytest.raises(InputError, match="spoilt"):
        first_command(folder)


def test_pip_alone_serves_the_host_and_three_targets(pip_alone, folder):
    for package in "ziglang", "unicorn":
        require(importlib.util.find_spec(package), package)
    assert host_compiler().is_zig
    assert first_command(folder) == 5
    with open_target(oscillator("osc"), SOURCES, "rv32") as stepper:
        assert stepper.step([10240, 0]) == ([5], 0)
    cost = measure_cost(oscillator("osc"), SOURCES)
    assert [(found.target, found.compiler[:6]) for found in cost.targets] == [
        (target, "zig cc") for target in ("cortex-m0", "cortex-m4", "rv32")
    ]
    assert "gcc-avr" in cost.skipped["avr"]
    with pytest.raises(MissingToolError, match="gcc-avr"):
        measure_cost(oscillator("osc"), SOURCES, ["rv32", "avr"])


def test_with_no_compiler_the_message_says_what_to_install(nothing):
    with pytest.raises(MissingToolError, match=r"install gcc or clang.*pip install.*\[cross\]"):
        host_compiler()
    with pytest.raises(MissingToolError, match=r"gcc-arm-none-eabi.*pip install.*\[cross\]"):
        cross_compiler("cortex-m4")
    with pytest.raises(MissingToolError, match=r"(?s)gcc-arm-none-eabi.*gcc-riscv64-unknown-elf.*gcc-avr"):
        measure_cost(oscillator("osc"), SOURCES)


def test_an_unknown_target_is_bad_input():
    with (
        pytest.raises(InputError, match="choose from cortex-m0"),
        open_target(oscillator("osc"), SOURCES, "z80"),
    ):
        pass
