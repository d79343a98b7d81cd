"""Library folders, firmware builds and emulators, for the tests of each."""

import os
import shutil
import subprocess
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from programs import dressed
from support import ROOT, require

from qsdgen.codegen.library import render_library
from qsdgen.codegen.source import render_source
from qsdgen.kernel.program import ACTUATOR_SATURATED, MEMORY_SATURATED, Program, Row, Signal

FIRMWARE = ROOT / "firmware"
HERE = Path(__file__).parent
STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wconversion", "-Wshadow", "-Werror"]
QEMU = ("-nic", "none", "-display", "none", "-monitor", "none")


@dataclass(frozen=True)
class Board:
    compiler: tuple[str, str]
    emulator: tuple[str, ...]
    emulator_package: str
    hz: int


ARM = ("arm-none-eabi-gcc", "gcc-arm-none-eabi")
BOARDS = {
    "cortex-m0": Board(ARM, ("qemu-system-arm", "-M", "microbit", *QEMU), "qemu-system-arm", 8_000_000),
    "cortex-m4": Board(ARM, ("qemu-system-arm", "-M", "mps2-an386", *QEMU), "qemu-system-arm", 25_000_000),
    "rv32": Board(
        ("riscv64-unknown-elf-gcc", "gcc-riscv64-unknown-elf"),
        ("qemu-system-riscv32", "-M", "virt", "-bios", "none", *QEMU),
        "qemu-system-misc",
        10_000_000,
    ),
    "avr": Board(
        ("avr-gcc", "gcc-avr"), ("simavr", "-m", "atmega328p", "-f", "16000000"), "simavr", 2_000_000
    ),
}


def need(tool, package):
    require(shutil.which(tool) is not None, package)


def run(*command, check=True, **options):
    """Run a command to its end. The result's stdout holds both of its streams."""
    done = subprocess.run(
        list(map(os.fspath, command)),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
        errors="replace",
        timeout=300,
        **options,
    )
    assert not (check and done.returncode), done.stdout
    return done


@contextmanager
def running(*command, **options):
    """A process that is ended with the block."""
    with subprocess.Popen(list(map(os.fspath, command)), **options) as process:
        try:
            yield process
        finally:
            process.kill()


def integrator(name="sample", *, wide=False, **timing):
    """A controller with a setpoint and an integrator, so that a step taken twice or never shows for good."""
    most = 2**23 if wide else 2**11
    y0, y1, r0 = (Signal(signal, -most, most - 1) for signal in ("y0", "y1", "r0"))
    total = Signal("total", -(2**29), 2**29)
    command = Signal("u0", -8 * most, 8 * most)
    rows = (
        Row(replace(total, name="next"), ((0, 1), (2, -1), (3, 1)), 0, "nearest", 32, MEMORY_SATURATED),
        Row(command, ((0, 3), (1, -5), (4, 2)), 1, "toward-zero", 32, ACTUATOR_SATURATED),
    )
    program = Program((y0, y1), (r0,), (total,), rows, (5,), (4,))
    assert not program.faults()
    certified = dressed(program, name)
    return replace(certified, spec=replace(certified.spec, **timing))


def write_folder(certified, folder):
    """All of an output folder that a build system reads."""
    for path, text in (render_source(certified) | render_library(certified)).items():
        (folder / path).parent.mkdir(parents=True, exist_ok=True)
        (folder / path).write_text(text, encoding="utf-8", newline="\n")
    return folder


def cmake_build(source, build, *options, targets=(), **settings):
    """Configure and build, and return what the build printed."""
    need("cmake", "cmake")
    generator = ("-G", "Ninja") if shutil.which("ninja") else ()
    run("cmake", *generator, "-S", source, "-B", build, *options, **settings)
    return run("cmake", "--build", build, *(("--target", *targets) if targets else ()), **settings).stdout


def toolchain(target):
    """The option that makes CMake build for a board, once its tools are known to be there."""
    board = BOARDS[target]
    need(*board.compiler)
    need(board.emulator[0], board.emulator_package)
    return f"-DCMAKE_TOOLCHAIN_FILE={FIRMWARE / 'cmake' / target}.cmake"


def build_firmware(certified, scratch, target, *options, images=()):
    """Build images, with no warning, in a path with spaces. Returns the build folder."""
    folder, build = write_folder(certified, scratch / "the controller"), scratch / "the build"
    unproved = (f"-DQSDGEN_FOLDER={folder}", "-DQSDGEN_CHECK=OFF")
    said = cmake_build(FIRMWARE, build, toolchain(target), *unproved, *options, targets=images)
    assert "warning" not in said, said
    return build


def avr_on_stdio(image, scratch):
    """The command that runs an AVR image with its serial port on the standard streams."""
    source, program, raw = HERE / "firmware_avr_serial.c", scratch / "avr_serial", scratch / "image.bin"
    require(run("cc", "-O2", source, "-o", program, "-lsimavr", check=False).returncode == 0, "libsimavr-dev")
    run("avr-objcopy", "-O", "binary", "-j", ".text", "-j", ".data", image, raw)
    return program, raw
