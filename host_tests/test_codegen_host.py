"""The generated C, compiled and run on this machine."""

import re
import shutil
import subprocess
from dataclasses import replace

import pytest
from batches import STRICT, controllers, expected, form_flags, large_program, rounding_edges, write_batch
from boards import integrator, write_folder
from programs import (
    dense_feedback,
    dressed,
    oscillator,
    random_certified,
    random_program,
    with_dead_time,
    with_origins,
    write_source,
)
from support import require

from qsdgen.codegen.source import render_source
from qsdgen.fixedpoint.interpreter import Interpreter
from qsdgen.targets.toolchain import Compiler, host_compiler

DRIVER = r"""
#include <stdio.h>
#include <string.h>
#include "batch.c"
static int next(void) { int value; return scanf("%d", &value) == 1 ? value : -1; }
#define NO_REFERENCE(state, counts) return 1
#define RUN(N, REFER) { \
    N##_state_t state; \
    N##_sensor_t in[N##_NUM_SENSORS] = {0}; \
    N##_actuator_t out[N##_NUM_ACTUATORS]; \
    memset(&state, 0x55, sizeof state); \
    N##_init(&state); \
    for (int left = next(); left > 0; left--) { \
        const int refer = next(), length = next(); \
        for (int i = 0; i < length; i++) in[i] = (N##_sensor_t)next(); \
        if (refer) { REFER(&state, in); continue; } \
        printf("%d", N##_step(&state, in, out)); \
        for (int i = 0; i < N##_NUM_ACTUATORS; i++) printf(" %ld", (long)out[i]); \
        printf("\n"); \
    } \
}
int main(void) {
"""
SANITIZE = ["-fsanitize=undefined", "-fno-sanitize-recover=all"]


def assert_equals_interpreter(batch, folder, flags, steps=150, **options):
    source = write_batch(batch, folder, **options).with_name("driver.c")
    runs, given = [], []
    for certified in batch:
        name, (script, _) = certified.spec.name, expected(certified.program, steps)
        runs.append(
            f"RUN({name}, {f'{name}_set_reference' if certified.program.references else 'NO_REFERENCE'})"
        )
        given.append(len(script))
        given += [word for kind, counts in script for word in (int(kind == "refer"), len(counts), *counts)]
    source.write_text(DRIVER + "\n".join(runs) + "\nreturn 0;\n}\n")
    host_compiler().run("-std=c99", *flags, source, "-o", folder / "driver")
    done = subprocess.run(
        [folder / "driver"], input=" ".join(map(str, given)), capture_output=True, text=True, timeout=120
    )
    assert (done.returncode, done.stderr) == (0, "")
    lines = (list(map(int, line.split())) for line in done.stdout.splitlines())
    for certified in batch:
        wanted = expected(certified.program, steps)[1]
        assert [next(lines) for _ in wanted] == [[status, *out] for out, status in wanted], (
            certified.spec.name
        )


@pytest.mark.parametrize("macros", [(), ("PORTABLE",), ("COMPACT",)], ids=str)
def test_every_form_equals_the_interpreter_with_no_undefined_behaviour(macros, tmp_path):
    batch = controllers(15 if macros else 80)
    assert_equals_interpreter(batch, tmp_path, [*STRICT, *SANITIZE, *form_flags(batch, *macros)])


def test_raw_codes_are_counts_plus_the_origin():
    counted = dense_feedback(2, 4)
    coded = with_origins(counted)
    assert coded.fingerprint != counted.fingerprint
    for sample in ([3, -5, 2, 0], [2047, -2048, 0, 0], [-2049, 0, 0, 2048]):
        commands, status = Interpreter(counted).step(sample)
        assert Interpreter(coded).step([y + 2048 for y in sample]) == ([u + 128 for u in commands], status)
    beyond = replace(coded.sensors[0], origin=2**31 - 2047)
    assert replace(coded, sensors=(beyond, *coded.sensors[1:])).faults() == [
        "the codes of y0 do not fit 32 bits"
    ]


def test_the_c_needs_no_type_of_exactly_8_bits(tmp_path):
    """As on TI's C28x, where char has 16 bits."""
    (tmp_path / "include").mkdir()
    types = "".join(
        f"typedef __{u.upper()}INT{bits}_TYPE__ {u}int{bits}_t;\n" for u in ("", "u") for bits in (16, 32, 64)
    )
    (tmp_path / "include" / "stdint.h").write_text(f"#pragma once\n{types}typedef uint16_t uint_least8_t;\n")
    certified = dressed(with_dead_time(random_program(3, references=1, memory=2), 16))
    for index, each in enumerate([certified, dressed(rounding_edges())]):
        folder = write_folder(each, tmp_path / str(index))
        tests = folder / "examples" / "self_test"
        sources = (
            folder / "src" / "sample.c",
            tests / "sample_self_test.c",
            folder / "extras" / "self_test_main.c",
        )
        includes = [f"-I{path}" for path in (tmp_path / "include", folder / "src", tests)]
        host_compiler().run("-std=c99", *STRICT, *includes, *sources, "-o", folder / "replay")
        assert subprocess.run([folder / "replay"], timeout=60).returncode == 0


def test_a_clamped_setpoint_is_flagged(tmp_path):
    program = with_origins(integrator().program)
    codes = [-1, 0, 2048, 4095, 4096]
    assert [Interpreter(program).set_reference([code]) for code in codes] == [8, 0, 0, 0, 8]
    source = write_source(dressed(program), tmp_path) / "src"
    (source / "main.c").write_text(
        '#include <stdio.h>\n#include "sample.c"\n'
        "int main(void) { sample_state_t s; const sample_sensor_t r[] = {-1, 0, 2048, 4095, 4096};\n"
        "  sample_init(&s); sample_set_reference(&s, r); /* a caller may ignore the status */\n"
        '  for (int i = 0; i < 5; i++) printf("%d", sample_set_reference(&s, &r[i]));\n}\n'
    )
    host_compiler().run(*STRICT, source / "main.c", "-o", tmp_path / "main")
    assert subprocess.check_output([tmp_path / "main"], timeout=60) == b"80008"


def test_optimised_code_equals_the_interpreter(tmp_path):
    assert_equals_interpreter(controllers(15), tmp_path, [*STRICT, "-O2"])


def test_a_controller_at_the_size_limit_equals_the_interpreter(tmp_path):
    assert_equals_interpreter([dressed(large_program(100, 180))], tmp_path, STRICT, steps=5)


def test_the_random_programs_cover_what_they_should():
    programs = [certified.program for certified in controllers(40)[-40:]]
    rows = [row for program in programs for row in program.rows]
    assert len({(row.bits, row.rounding, row.shift == 0, not row.terms) for row in rows}) >= 14
    assert len({(bool(program.memory), bool(program.references)) for program in programs}) == 4
    statuses = [status for program in programs for _, status in expected(program, 150)[1]]
    assert set(statuses) == set(range(8))
    assert statuses.count(0) > len(statuses) / 10


@pytest.mark.parametrize("macros", [(), ("COMPACT",)], ids=str)
def test_the_source_is_also_cpp(macros, tmp_path):
    require(shutil.which("g++"), "g++")
    batch = controllers(15)
    flags = ["-x", "c++", "-std=c++11", *STRICT, "-fsyntax-only", *form_flags(batch, *macros)]
    assert Compiler(("g++",)).run(*flags, write_batch(batch, tmp_path)) == ""


def test_cpp_links_against_the_c_object(tmp_path):
    require(shutil.which("g++"), "g++")
    source = write_source(oscillator("osc"), tmp_path) / "src"
    (source / "main.cpp").write_text(
        '#include "osc.h"\n'
        "int main() { osc_state_t s; osc_sensor_t y[] = {10240, 0}; osc_actuator_t u[1];\n"
        "  osc_init(&s); osc_step(&s, y, u); return u[0]; }\n"
    )
    host_compiler().run("-c", source / "osc.c", "-o", tmp_path / "osc.o")
    Compiler(("g++",)).run(*STRICT, source / "main.cpp", tmp_path / "osc.o", "-o", tmp_path / "main")
    assert subprocess.run([tmp_path / "main"], timeout=60).returncode == 5


def test_headers_live_together_under_vendor_macros(tmp_path):
    """Every word that the headers use and do not own is made a macro that cannot compile."""
    headers, words = [], set()
    for name in ("a", "A", "a_b"):
        text = render_source(random_certified(3, name, references=1, memory=2))[f"src/{name}.h"]
        headers.append(text)
        code = re.sub(r"/\*.*?\*/|^#include.*?$|^#\w+|\"[^\"]*\"", "", text, flags=re.S | re.M)
        words |= {word for word in re.findall(r"\b[A-Za-z]\w*", code) if not word.startswith(f"{name}_")}
    assert words <= {"typedef", "struct", "const", "void", "extern", "int16_t", "int32_t", "uint_least8_t"}
    vendor = "".join(f"#define {word} @\n" for word in ("state", "sensors", "reference", "r0", "m0", "A_H"))
    uses = "int all[] = {a_NUM_SENSORS, A_NUM_SENSORS, a_b_NUM_SENSORS}; a_state_t x; A_state_t y;\n"
    (tmp_path / "main.c").write_text(vendor + "".join(headers * 2) + uses)
    assert (
        host_compiler().run("-std=c99", *STRICT, "-c", tmp_path / "main.c", "-o", tmp_path / "main.o") == ""
    )
