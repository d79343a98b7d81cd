"""The microcontroller targets, and building a controller for each."""

import shutil
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from elftools.elf.constants import SH_FLAGS
from elftools.elf.elffile import ELFFile
from elftools.elf.sections import SymbolTableSection

from qsdgen.errors import InputError, MissingToolError
from qsdgen.targets.sources import Sources, write_sources
from qsdgen.targets.toolchain import CROSS_EXTRA, Argument, Compiler, zig_compiler

CODE_START = 0x10000
RAM_START = 0x20000000
STATE_SYMBOL = "qsdgen__instance"

_LIKE_GCC = ("-g", "-fomit-frame-pointer", "-fno-function-sections", "-fno-sanitize=all")
"""Without these, zig strips the symbols, drops the functions that the step does not call, and adds code."""
_LINKER_SCRIPT = f"""
SECTIONS {{
    .text {CODE_START:#x} : {{ *(.text .text.*) *(.rodata .rodata.* .srodata .srodata.*) }}
    .bss {RAM_START:#x} : {{ KEEP(*(.bss.instance)) *(.bss .bss.* .sbss .sbss.* COMMON) }}
    .data : {{ *(.data .data.* .sdata .sdata.*) }}
    /DISCARD/ : {{ *(.ARM.exidx .ARM.exidx.* .ARM.extab .ARM.extab.* .eh_frame .eh_frame_hdr) }}
}}
"""


@dataclass(frozen=True)
class Target:
    """A processor, with the options that choose it for gcc and for zig."""

    name: str
    gcc: str
    package: str
    """Debian's name for `gcc`."""
    gcc_flags: tuple[str, ...]
    zig_flags: tuple[str, ...] | None
    optimisation: str = "-O2"


def _cortex(name: str, cpu: str) -> Target:
    gcc_flags = ("-mthumb", f"-mcpu={cpu}", "-mfloat-abi=soft")
    zig_flags = ("-target", "thumb-freestanding-eabi", f"-mcpu={cpu.replace('-', '_')}")
    return Target(name, "arm-none-eabi-gcc", "gcc-arm-none-eabi", gcc_flags, zig_flags)


TARGETS = {
    target.name: target
    for target in (
        _cortex("cortex-m0", "cortex-m0plus"),
        _cortex("cortex-m4", "cortex-m4"),
        Target(
            "rv32",
            "riscv64-unknown-elf-gcc",
            "gcc-riscv64-unknown-elf",
            ("-march=rv32imc", "-mabi=ilp32"),
            ("-target", "riscv32-freestanding-none", "-mcpu=generic_rv32+m+c"),
        ),
        Target("avr", "avr-gcc", "gcc-avr", ("-mmcu=atmega328p",), None, "-Os"),
    )
}


@dataclass(frozen=True)
class Image:
    """A controller linked with one instance of its state and the compiler's helpers, and nothing else."""

    target: str
    sections: dict[int, bytes]
    """The contents of memory, by address."""
    symbols: dict[str, int]
    flash: int
    ram: int


def find_target(name: str) -> Target:
    """The target of this name."""
    if name not in TARGETS:
        raise InputError(f"there is no target {name!r}: choose from {', '.join(TARGETS)}")
    return TARGETS[name]


def cross_gcc(target: str) -> Compiler | None:
    """The system's gcc for a target, if it is installed."""
    chosen = find_target(target)
    found = shutil.which(chosen.gcc)
    return Compiler((found,), chosen.gcc_flags) if found else None


def cross_zig(target: str) -> Compiler | None:
    """The `ziglang` package's compiler for a target, if it is installed and can link for it."""
    flags = find_target(target).zig_flags
    return zig_compiler(*flags) if flags else None


def cross_compiler(target: str) -> Compiler:
    """The system's gcc for a target, else the compiler of the `ziglang` package."""
    if compiler := cross_gcc(target) or cross_zig(target):
        return compiler
    chosen = TARGETS[target]
    other_way = f", or run {CROSS_EXTRA}" if chosen.zig_flags else ""
    raise MissingToolError(f"{target} needs {chosen.gcc}: install the package {chosen.package}{other_way}")


def build_image(
    name: str, sources: Sources, target: str, compiler: Compiler, flags: Sequence[str] = ()
) -> Image:
    """Compile and link `src/NAME.c`. `flags` come last, so they can change the optimisation."""
    with tempfile.TemporaryDirectory(prefix="qsdgen-") as scratch:
        write_sources(sources, Path(scratch))
        source = Path(scratch, "src", f"{name}.c")
        instance, script, elf = (Path(scratch, file) for file in ("instance.c", "image.ld", "image.elf"))
        instance.write_text(
            f'#include "{name}.h"\n'
            f"extern {name}_state_t {STATE_SYMBOL};\n"
            f'__attribute__((section(".bss.instance"))) {name}_state_t {STATE_SYMBOL};\n',
            encoding="utf-8",
        )
        script.write_text(_LINKER_SCRIPT, encoding="utf-8")
        arguments: list[Argument] = ["-std=c99", TARGETS[target].optimisation, "-ffreestanding"]
        arguments += ["-I", source.parent, source, instance, *flags]
        arguments += [f"-Wl,-e,{name}_step", "-o", elf]
        if target != "avr":
            arguments += ["-T", script]
        if compiler.is_zig:
            _link_with_zig(compiler, [*_LIKE_GCC, *arguments])
        else:
            compiler.run("-nostdlib", *arguments, "-lgcc")
        return _read_image(elf, target, name)


def _link_with_zig(compiler: Compiler, arguments: list[Argument]) -> None:
    """Zig spends many seconds building its helpers on first use, and few controllers call any."""
    try:
        compiler.run("-nostdlib", *arguments)
    except InputError:
        compiler.run(*arguments)


def _read_image(path: Path, target: str, name: str) -> Image:
    """The flash leaves out the bumpless start, which a linker drops from firmware that does not call it."""
    with path.open("rb") as stream:
        elf = ELFFile(stream)
        loaded = [section for section in elf.iter_sections() if section["sh_flags"] & SH_FLAGS.SHF_ALLOC]
        stored = {s["sh_addr"]: s.data() for s in loaded if s["sh_type"] != "SHT_NOBITS" and s["sh_size"]}
        (table,) = (section for section in elf.iter_sections() if isinstance(section, SymbolTableSection))
        optional = sum(
            symbol["st_size"] for symbol in table.get_symbol_by_name(f"{name}_init_bumpless") or ()
        )
        return Image(
            target=target,
            sections=stored,
            symbols={symbol.name: symbol["st_value"] for symbol in table.iter_symbols()},
            flash=sum(map(len, stored.values())) - optional,
            ram=sum(section["sh_size"] for section in loaded if section["sh_flags"] & SH_FLAGS.SHF_WRITE),
        )
