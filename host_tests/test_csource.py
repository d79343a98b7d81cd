"""The kernel's reader accepts the C that qsdgen prints, in any layout, and no C that means something else."""

import re
from dataclasses import replace

import numpy as np
import pytest
from batches import controllers, one_row
from boards import integrator
from programs import dense_feedback, dressed, random_program, with_dead_time, with_origins
from support import ROOT

from qsdgen.certify.record import read_record
from qsdgen.codegen.library import render_library
from qsdgen.codegen.source import render_source
from qsdgen.common import VERSION
from qsdgen.errors import ClaimError
from qsdgen.kernel.csource import BINDING, SKETCH, verify_binding, verify_sketch, verify_source
from qsdgen.kernel.csource.tokens import END_OF_DIRECTIVE, tokenise
from qsdgen.kernel.program import Signal

STORED = ROOT / "host_tests" / "stored" / "format1"


def verify(certified, header, source, version=VERSION):
    verify_source(certified.spec, certified.program, certified.claim, header, source, version=version)


def stored(name):
    certified = read_record(STORED / name).certified
    paths = (STORED / name / "src" / f"{certified.spec.name}.{suffix}" for suffix in "hc")
    return certified, *(path.read_text(encoding="utf-8") for path in paths)


def edited(text, old, new):
    assert old in text
    return text.replace(old, new, 1)


@pytest.fixture(scope="module")
def sample():
    """Raw codes, a setpoint, an integrator and a ring, with its header and its source."""
    certified = dressed(with_dead_time(with_origins(integrator().program), 16))
    spec = replace(certified.spec, delay=0.002, jitter=0.0001, clock=0.005)
    certified = replace(certified, spec=spec, claim=replace(certified.claim, peak=np.full(2, 3.0)))
    return certified, *render_source(certified).values()


def test_every_kind_of_program_is_accepted():
    for certified in controllers(12):
        verify(certified, *render_source(certified).values())


def test_every_variant_of_every_helper_is_known():
    dense, programs = dense_feedback(1, 2), []
    for bits in range(1, 16):
        sensors = tuple(Signal(f"y{i}", -(2 ** (bits - 1)), 2 ** (bits - 1) - 1) for i in range(2))
        programs.append(replace(dense, sensors=sensors))
    for most in (100, 40000):
        for gain in (2, 3, 2**15, 2**15 + 1):
            programs += [one_row((-most, most), (-9, 9), gain, 1, "nearest", bits) for bits in (32, 64)]
    for certified in map(dressed, programs):
        verify(certified, *render_source(certified).values())


@pytest.mark.parametrize("name", ["int16", "uint", "always", "k9", "sum", "late0", "A_b"])
def test_the_name_plays_no_part(name):
    certified = dressed(with_dead_time(random_program(3, references=1, memory=2), 16), name)
    verify(certified, *render_source(certified).values())


def relaid(text):
    """One token a line, with Windows' line ends, a licence, and directives continued as clang-format does."""
    pieces, in_directive = [], False
    for word, _ in tokenise(text):
        in_directive = word == "#" or (in_directive and word != END_OF_DIRECTIVE)
        if word.startswith('"') and not in_directive:
            word = word.replace("\\n", '\\n" "')
        pieces.append(word + (" \\\n" if in_directive else " // why not?\n"))
    licence = "\ufeff/*****\\\n * \xa9 Somebody. sensors[0] is on pin 3, 0..9 V.\n\\*****/\n"
    return (licence + "".join(pieces)).replace("\n", "\r\n")


def test_comments_and_layout_are_free(sample):
    certified, header, source = sample
    verify(certified, relaid(header), relaid(source))
    certified, header, source = stored("oscillator")
    verify(certified, relaid(header), relaid(source), version=None)
    rewrapped = re.sub(r"/\*.*?\*/", lambda c: "\n * ".join(c[0][:-2].split()) + " */", header, flags=re.S)
    verify(certified, f"/* actuators[0] drives 0..5 V */\n{rewrapped}", source, version=None)


STEP_END = "    return status;"
BACK_DOOR = "sample_actuators[0] = 1;"
EDITS = {
    "a gain": ("3, y0, -5", "3, y0, -6", "not that of any of the program's rows"),
    "a gain in a table": ("3, -5,", "3, -4,", "not that of any of the program's rows"),
    "a back door": (STEP_END, f"if (y0 == 1234) {BACK_DOOR}\n{STEP_END}", "not one of the program's clamps"),
    "a back door by two tests": (
        STEP_END,
        f"if (y0 >= 1234) {{ if (y0 <= 1234) {BACK_DOOR} }}\n{STEP_END}",
        "not one of the program's clamps",
    ),
    "an origin": ("&clipped) - 2048", "&clipped) - 2047", "program's rows"),
    "a sensor's range": ("0, 4095, &clipped", "0, 4094, &clipped", "program's rows"),
    "a status bit": ("|= sample_MEMORY_SATURATED", "|= sample_ACTUATOR_SATURATED", "the same status bit"),
    "a setpoint's flag": ("? sample_SETPOINT_OUT_OF_RANGE", "? 0U", "the status is not"),
    "the rounding": ("(int)sample_truncate(", "(int)sample_floor(", "clamps|not what the program gives"),
    "narrowing for a 16-bit int": ("const int32_t total_", "const int total_", "where int has 16 bits"),
    "overflow for a 16-bit int": ("sum += y0;", "sum += 100 * y0 - 99 * y0;", "where int has 16 bits"),
    "an unsigned sum for a 32-bit int": ("sum += y0;", "sum += y0; sum += 0U;", "where int has 32 bits"),
    "an unsigned sum for a 16-bit char": (
        "sum += y0;",
        "sum += y0; uint_least8_t z = 0; (void)(z - 1);",
        "16 unsigned bits",
    ),
    "an octal constant": ("3, y0", "03, y0", "not a decimal constant"),
    "a hidden state": ("    int32_t sum;", "static int32_t sum;", "not of a kind"),
    "a missing initial value": (
        "unsigned int clipped = 0U;",
        "unsigned int clipped;",
        "before it has a value",
    ),
    "a word left out of init": ("    state->sample_total = 0;", "", "sample_total is not"),
    "a ring left out of init": ("i < 16U", "i < 15U", r"sample_late0\[15\] is not"),
    "a write past an array": ("i < 16U", "i < 17U", "has no element 16"),
    "a short ring": ("late0_at, 16U", "late0_at, 15U", "beyond its length"),
    "a long ring": ("late0_at, 16U", "late0_at, 17U", "sample_late0_at is not"),
    "a ring at another place": ("[late0_at] =", "[0] =", "elsewhere than at its position"),
    "a table in RAM": ("[] sample_FLASH =", "[] =", "not of a kind"),
    "an open order of evaluation": (
        "(clipped != 0U) ? sample_SENSOR_OUT_OF_RANGE : 0U",
        "((clipped != 0U) ? sample_SENSOR_OUT_OF_RANGE : 0U) | sample_limit(0, 0, 0, &clipped)",
        "through a pointer",
    ),
    "a late reading": (STEP_END, f"(void)sample_sensors[0];\n{STEP_END}", "may be one array"),
    "an endless loop": (STEP_END, f"for (int i = 0; 0 < 1; i++) {{}}\n{STEP_END}", "runs longer"),
    "a while loop": (STEP_END, f"while (1) {{}}\n{STEP_END}", "While is not"),
    "dead code": (STEP_END, f"if (0 > 1) {{ goto end; }}\n{STEP_END}", "Goto is not"),
    "an early return": ("    int32_t sum;", "return 0; int32_t sum;", "Return is not"),
    "a call": (STEP_END, f"abort();\n{STEP_END}", "abort is not a helper"),
    "a syntax error": ("    int32_t sum;", "int32_t sum", "syntax error"),
    "deep nesting": ("sum += y0;", f"sum += {'(' * 5000}y0{')' * 5000};", "nested too deeply"),
    "assembly": ("ble 1f", "blt 1f", "not code that qsdgen wrote"),
    "another function": ("void sample_init", "void other(void) {}\nvoid sample_init", "not code that"),
    "a global": ("void sample_init", "int other;\nvoid sample_init", "not code that"),
    "a macro": ("void sample_init", "#define total_ 0\nvoid sample_init", "not code that"),
    "an include": ("void sample_init", '#include "more.h"\nvoid sample_init', "not code that"),
    "a pragma": (STEP_END, f'_Pragma("once")\n{STEP_END}', "_Pragma is not"),
    "a condition in the step": (STEP_END, f"#ifdef X\n{BACK_DOOR}\n#endif\n{STEP_END}", "inside a function"),
    "another condition": ("#if !defined(sample_COMPACT)", "#if !defined(NDEBUG)", "not code that"),
    "two conditions": ("(sample_COMPACT)", "(sample_COMPACT) && !defined(__AVR__)", "not code that"),
    "a macro without its parameter": ("RARELY(test) (test)", "RARELY (test) (test)", "not code that"),
    "a comment that goes on": ("sum += y0;", "// \\\nsum += y0;", "carries this comment"),
    "a comment that may go on": ("sum += y0;", "// \\ \nsum += y0;", "carries this comment"),
    "a comment that ends early": (STEP_END, f"/* *\\\n/ {BACK_DOOR} /* */\n{STEP_END}", "hides the end"),
    "a split word": ("sum += y0;", "su\\\nm += y0;", "not part of the C"),
    "a trigraph": ("sum += y0;", "// ??/\nsum += y0;", "trigraph"),
    "a digraph": ("sample_sensors[0]", "sample_sensors<:0:>", "not part of the C"),
    "a lone carriage return": (STEP_END, f"// \r{BACK_DOOR}\n{STEP_END}", "carriage return"),
    "an end-of-file mark": (STEP_END, f"/* \x1a */\n{STEP_END}", "control character"),
    "reversed text": (STEP_END, f"/* \u202e */\n{STEP_END}", "control character"),
    "a directive after code": ("\n\n#else /* the same", " /*\n*/ #else /* the same", "middle of a line"),
}


@pytest.mark.parametrize("edit", EDITS)
def test_an_edit_of_the_source_is_refused(edit, sample):
    (certified, header, source), (old, new, reason) = sample, EDITS[edit]
    with pytest.raises(ClaimError, match=rf"^src/sample\.c.*({reason})"):
        verify(certified, header, edited(source, old, new))


def test_the_program_must_have_the_codes_that_the_header_states(sample):
    certified, program = sample[0], sample[0].program
    for group in ("sensors", "references"):
        first, *others = getattr(program, group)
        other = replace(certified, program=replace(program, **{group: (replace(first, origin=7), *others)}))
        with pytest.raises(ClaimError, match="codes of the"):
            verify(other, *render_source(other).values())


def test_a_refusal_names_the_line(sample):
    certified, header, source = sample
    line = source[: source.index(STEP_END)].count("\n") + 1
    with pytest.raises(ClaimError, match=f"src/sample.c, line {line}: "):
        verify(certified, header, edited(source, STEP_END, f"if (y0 == 1234) {BACK_DOOR}\n{STEP_END}"))


def test_the_released_clamp_is_refused_for_a_range_without_zero():
    certified, header, source = stored("servo_tracking")
    with pytest.raises(ClaimError, match="holds zero"):
        verify(certified, header, edited(source, "-4095, 4095", "1, 4095"), version=None)


def test_every_macro_of_the_header_is_verified(sample):
    certified, header, source = sample
    lines = re.findall(r"^#define \w+ .*\n", header, flags=re.M)
    assert len(lines) > 45
    for line in lines:
        _, macro, value = line.split()[:3]
        other = re.sub(r"\d", lambda digit: str(int(digit[0]) % 9 + 1), value, count=1)
        for changed in (f"#define {macro} {other}\n", "", line * 2):
            with pytest.raises(ClaimError, match=rf"src/sample\.h, line \d+: .*{macro}"):
                verify(certified, edited(header, line, changed), source)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("STATE0_BOUND 1.0", "STATE0_BOUND 0.9999"),
        ("STATE0_PEAK 3.0", "STATE0_PEAK 2.9999"),
        ("STATE0_START 1.0", "STATE0_START 1.0001"),
        ("SETTLE_TIME_S 1.0", "SETTLE_TIME_S 0.9999"),
        ("STATE0_BOUND 1.0", "STATE0_BOUND 1.0 - 0.5"),
        ("#ifdef __cplusplus", "#define sample_PORTABLE\n#ifdef __cplusplus"),
        ("<stdint.h>", '"stdint.h"'),
        ("int16_t sample_sensor_t", "uint16_t sample_sensor_t"),
        ("int32_t sample_total", "int16_t sample_total"),
        ("sample_late0[16]", "sample_late0[17]"),
        ("} sample_state_t", "int16_t sample_more; } sample_state_t"),
    ],
)
def test_an_edit_of_the_header_is_refused(old, new, sample):
    certified, header, source = sample
    with pytest.raises(ClaimError, match=r"src/sample\.h, line \d+"):
        verify(certified, edited(header, old, new), source)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("0.09375 V  ", "0.75 V  "),
        ("-4095..4095", "-4095..8191"),
        ("every 0.001 s", "every 0.002 s"),
        ("0.0 s after its sample", "0.0 s after its sample, give or take 0.001 s"),
        ("from 0.4 s on", "from 0.3 s on"),
        ("0.04622", "0.004622"),
        ("speed    5 ", "speed    15 "),
    ],
)
def test_the_numbers_in_the_comments_of_format_1_are_verified(old, new):
    certified, header, source = stored("servo_tracking")
    with pytest.raises(ClaimError, match=r"servo_tracking\.h, line \d+: the comment disagrees"):
        verify(certified, edited(header, old, new), source, version=None)


def test_the_firmware_binding_and_the_sketch_are_verified(sample):
    spec, files = sample[0].spec, render_library(sample[0])
    verify_binding(spec, files[BINDING])
    verify_sketch(spec, files[SKETCH])
    for old, new in [
        ("sample_DELAY_NS", "1000000ULL"),
        ("sample_JITTER_NS", "sample_DELAY_NS"),
        ("{2048, 2048}", "{2048, 0}"),
        ("#define CONTROLLER_OPERATING_COMMANDS", "// "),
    ]:
        with pytest.raises(ClaimError, match=f"{BINDING}, line"):
            verify_binding(spec, edited(files[BINDING], old, new))

    verify_sketch(spec, "const uint32_t delayMicros = 2000UL;")
    with pytest.raises(ClaimError, match="delayMicros is 20, but the proof is for 2000"):
        verify_sketch(spec, "const uint32_t delayMicros = 20UL;")

    spec, released = stored("oscillator")[0].spec, (STORED / "oscillator" / BINDING).read_text()
    verify_binding(spec, released)
    with pytest.raises(ClaimError, match="CONTROLLER_DELAY_NS 0ULL"):
        verify_binding(spec, edited(released, "DELAY_NS 0ULL", "DELAY_NS 1000ULL"))
