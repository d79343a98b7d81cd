"""The generated C under the cross compilers: every path, bit for bit, and what it links against."""

import importlib.util
import re
from contextlib import closing

import pytest
from batches import (
    STRICT,
    answers,
    batch_sources,
    controllers,
    expected,
    form_flags,
    needs_target,
    write_batch,
)
from elftools.elf.elffile import ELFFile
from programs import dense_feedback, dressed, with_dead_time, write_source
from support import ROOT, require

from qsdgen.codegen.source import render_source
from qsdgen.pipeline import certify_spec
from qsdgen.spec.reader import load_spec
from qsdgen.targets.avr import AvrController
from qsdgen.targets.cost import measure_target
from qsdgen.targets.cross import TARGETS, build_image, cross_gcc, cross_zig
from qsdgen.targets.emulated import EmulatedController

RANDOMS = 12
INTEGER_HELPERS = re.compile(
    r"__aeabi_(lmul|llsl|llsr|lasr)|__(ashl|ashr|lshr)di3"
    r"|__(u|us)?mul(u|s|o)?(hisi|sidi|si|di)3|__(add|sub|neg|cmp)di[23](_s8)?"
    r"|__(prologue_saves|epilogue_restores)__"
)


def compiler_for(target, kind):
    compiler = cross_gcc(target) if kind == "gcc" else cross_zig(target)
    require(compiler, TARGETS[target].package if kind == "gcc" else "ziglang")
    return compiler


@pytest.mark.parametrize(
    ("target", "kind", "level", "macros"),
    [
        ("cortex-m0", "gcc", "-O2", ()),
        ("cortex-m0", "gcc", "-O0", ()),
        ("cortex-m0", "gcc", "-Os", ("COMPACT",)),
        ("cortex-m0", "zig", "-O2", ()),
        ("cortex-m4", "gcc", "-O2", ()),
        ("cortex-m4", "gcc", "-O0", ()),
        ("cortex-m4", "zig", "-O2", ()),
        ("cortex-m4", "zig", "-O2", ("COMPACT",)),
        ("rv32", "gcc", "-O2", ()),
        ("rv32", "zig", "-O2", ()),
    ],
    ids=str,
)
def test_every_path_equals_the_interpreter(target, kind, level, macros):
    compiler = compiler_for(target, kind)
    require(importlib.util.find_spec("unicorn"), "unicorn")
    batch = controllers(RANDOMS)
    image = build_image(
        "batch", batch_sources(batch), target, compiler, [level, *STRICT, *form_flags(batch, *macros)]
    )
    for certified in batch:
        script, wanted = expected(certified.program, 60)
        assert answers(EmulatedController(certified, image), script) == wanted, certified.spec.name


@pytest.mark.parametrize("macros", [(), ("COMPACT",), ("COMPACT", "PORTABLE")], ids=str)
def test_a_16_bit_int_changes_nothing(macros):
    needs_target("avr")
    everything = controllers(RANDOMS)
    for batch in (everything[start : start + 6] for start in range(0, len(everything), 6)):
        batch = [c for c in batch if len(c.program.sensors) < 20 or "PORTABLE" not in macros]  # tables in RAM
        image = build_image(
            "batch", batch_sources(batch), "avr", cross_gcc("avr"), [*STRICT, *form_flags(batch, *macros)]
        )
        for certified in batch:
            script, wanted = expected(certified.program, 60)
            with closing(AvrController(certified, image)) as controller:
                controller.reset()
                assert answers(controller, script) == wanted, certified.spec.name


@pytest.mark.parametrize(
    ("target", "kind"),
    [(target, kind) for target in TARGETS for kind in ("gcc", "zig") if (target, kind) != ("avr", "zig")],
)
def test_the_object_needs_only_integer_helpers_and_has_no_globals(target, kind, tmp_path):
    """-Os is where compilers most like to call a library; nothing here tells them that there is none."""
    compiler, batch = compiler_for(target, kind), controllers(RANDOMS)[2::2]
    source, output = write_batch(batch, tmp_path), tmp_path / "batch.o"
    for macros in (), ("COMPACT",):
        flags = ["-std=c99", "-Os", *STRICT, "-ffreestanding", "-fbuiltin", "-fno-unwind-tables"]
        compiler.run(*flags, *form_flags(batch, *macros), "-c", source, "-o", output)
        with output.open("rb") as stream:
            elf = ELFFile(stream)
            symbols = list(elf.get_section_by_name(".symtab").iter_symbols())
            writable = sum(s["sh_size"] for s in elf.iter_sections() if s["sh_flags"] & 3 == 3)
        needed = {symbol.name for symbol in symbols if symbol["st_shndx"] == "SHN_UNDEF" and symbol.name}
        assert not {name for name in needed if not INTEGER_HELPERS.fullmatch(name)}
        assert writable == 0


@pytest.mark.parametrize(("macro", "tuned"), [("sample_UNRELATED", True), ("sample_PORTABLE", False)])
def test_the_dsp_path_is_chosen_unless_the_portable_one_is_asked_for(macro, tuned, tmp_path):
    source = write_source(dressed(dense_feedback(1, 4)), tmp_path) / "src" / "sample.c"
    assembly = compiler_for("cortex-m4", "gcc").run("-O2", f"-D{macro}", "-S", source, "-o", "-")
    assert [word in assembly for word in ("smlad", "ssat16")] == [tuned, tuned]


def instructions(certified, target):
    needs_target(target)
    return measure_target(certified, render_source(certified), target).instructions


def test_a_pi_controller_is_within_its_budget():
    certified = certify_spec(load_spec(ROOT / "examples" / "field" / "current_pi.toml")).certified
    assert instructions(certified, "cortex-m4") <= 45
    assert instructions(certified, "cortex-m0") <= 90


def test_a_step_costs_no_more_for_a_longer_dead_time():
    short, long = (dressed(with_dead_time(dense_feedback(1, 2), length)) for length in (20, 250))
    assert instructions(long, "cortex-m4") <= instructions(short, "cortex-m4")
