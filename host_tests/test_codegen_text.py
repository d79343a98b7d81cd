"""What the generator prints. Nothing here runs a compiler."""

import math
import os
import re
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from batches import large_program, one_row
from hypothesis import given, settings
from hypothesis import strategies as st
from programs import dense_feedback, dressed, oscillator, random_certified, with_dead_time
from support import ROOT

from qsdgen.codegen.environment import comment_text, rounded_down, rounded_up
from qsdgen.codegen.source import render_source
from qsdgen.common import VERSION

HOSTILE = [
    "*/ int x; /*",
    "/*/",
    "a\\",
    "a\\ \n",
    "???/",
    "one\r\n#error two",
    "\u202e\U0001f600\0",
    "*",
    "/",
    "{{ x }}",
]
quick = settings(derandomize=True, deadline=None, max_examples=200, database=None)


def header(certified):
    return render_source(certified)[f"src/{certified.spec.name}.h"]


def macros(text):
    return dict(re.findall(r"#define [a-z]+_(\w+) (\S+)", text))


def body(program):
    return render_source(dressed(program))["src/sample.c"]


def code(text):
    return re.sub(r"/\*.*?\*/", " ", text, flags=re.S).split()


def labelled(certified, text):
    def relabel(signals):
        return tuple(replace(signal, label=text, unit=text) for signal in signals)

    program, n = certified.program, certified.spec.n
    rows = tuple(replace(row, signal=relabel([row.signal])[0]) for row in program.rows)
    groups = {group: relabel(getattr(program, group)) for group in ("sensors", "references", "memory")}
    spec = replace(certified.spec, states=(text,) * n, state_units=(text,) * n)
    return replace(certified, program=replace(program, rows=rows, **groups), spec=spec)


def test_rendering_is_the_same_in_every_process_and_imports_nothing_heavy():
    script = (
        "import hashlib, sys, qsdgen.codegen.source as source\n"
        "assert not {'cvxpy', 'matplotlib', 'cffi', 'unicorn', 'scipy'} & set(sys.modules)\n"
        "from programs import random_certified\n"
        "texts = [source.render_source(random_certified(seed)) for seed in range(20)]\n"
        "print(hashlib.sha256(repr(texts).encode()).hexdigest())\n"
    )
    digests = {
        subprocess.check_output(
            [sys.executable, "-c", script],
            env={**os.environ, "PYTHONHASHSEED": seed, "PYTHONPATH": str(ROOT / "host_tests")},
            timeout=120,
        )
        for seed in "12"
    }
    assert len(digests) == 1


@pytest.mark.parametrize("text", HOSTILE, ids=ascii)
def test_labels_stay_inside_their_comments(text):
    plain = random_certified(3, references=1, memory=2)
    for before, after in zip(
        render_source(plain).values(), render_source(labelled(plain, text)).values(), strict=True
    ):
        assert code(after) == code(before)
        assert after.isascii()
        assert after.count("/*") == after.count("*/") == before.count("/*")
        assert not re.search(r"\?\?|\\ *$|[\0-\t\v-\x1f]", after, flags=re.M)


@quick
@given(st.text(st.sampled_from("*/?\\ \n\r\x7fa\xe9\u2028") | st.characters()))
def test_any_text_is_safe_in_a_comment(text):
    assert not re.search(r"\*/|/\*|//|\?\?|\\$|[^ -~]", comment_text(text))


def test_common_symbols_stay_readable():
    assert comment_text("\u03b8 vit\xe9sse \xb5m/s\xb2 \\dot x") == "theta vitesse um/s^2 \\dot x"


@quick
@given(st.floats(min_value=1e-300, max_value=1e300))
def test_printed_figures_never_overclaim(value):
    assert value * 0.998 <= float(rounded_down(value)) <= value <= float(rounded_up(value)) <= value * 1.002


def test_the_header_rounds_each_part_of_the_claim_the_safe_way():
    certified = oscillator()
    claim = replace(
        certified.claim,
        start=np.array([1.23499, 0.056]),
        bound=np.array([0.100001, 2e-7]),
        settle_time=12.3401,
    )
    found = macros(header(replace(certified, claim=claim)))
    assert [found[f"STATE{i}_{part}"] for i in "01" for part in ("START", "BOUND")] == [
        "1.234", "0.1001", "0.056", "2e-07"
    ]  # fmt: skip
    assert found["SETTLE_TIME_S"] == "12.35"


def test_the_header_gives_its_numbers_as_macros_and_none_in_comments():
    certified = oscillator("osc")
    text = header(certified)
    wanted = {
        "QSDGEN_VERSION": f'"{VERSION}"',
        "NUM_SENSORS": "2",
        "NUM_ACTUATORS": "1",
        "NUM_REFERENCES": "0",
        "PERIOD_NS": "500000000ULL",
        "FINGERPRINT": f"0x{certified.program.fingerprint:08X}UL",
        "SENSOR_OUT_OF_RANGE": "1U",
        "ACTUATOR_SATURATED": "2U",
        "MEMORY_SATURATED": "4U",
        "SENSOR1_WORTH": "0.001953125",
        "SENSOR1_MIN": "(-32768)",
        "SENSOR1_MAX": "32767",
    }
    assert wanted.items() <= macros(text).items()
    assert not re.search(r"\d\.\d|\d\d", "".join(re.findall(r"/\*.*?\*/", text, flags=re.S)))
    assert "set_reference" not in text
    assert "sample_set_reference(" in header(random_certified(0, references=1))


def test_the_header_states_the_claim_that_was_proved():
    def claim(certified):
        return " ".join(header(certified).replace("*", " ").split())

    certified = oscillator()
    assert "between samples too" in claim(certified) and "PEAK" not in claim(certified)
    discrete = claim(replace(certified, spec=replace(certified.spec, discrete=True)))
    assert "at the samples only" in discrete and "between samples" not in discrete
    assert "allows no noise, jitter or varying disturbance" in claim(certified)
    noisy = claim(replace(certified, spec=replace(certified.spec, noise=np.ones(2))))
    assert "whatever noise the spec allows" in noisy and "allows no jitter or varying disturbance" in noisy
    assert "within PEAK" in claim(replace(certified, claim=replace(certified.claim, peak=np.ones(2))))


def test_the_step_stands_above_the_helpers():
    text = body(dense_feedback(1, 4))
    assert text.index("sample_step(") < text.index("\n{") < text.index("__asm__")


def test_the_code_for_a_dead_time_does_not_grow_with_it():
    short, long = (code(body(with_dead_time(dense_feedback(1, 2), length))) for length in (16, 256))
    assert len(short) == len(long)


def test_a_delay_that_format_1_allowed_keeps_a_member_for_each_word():
    text = header(dressed(with_dead_time(dense_feedback(1, 2), 14)))
    assert all(f" sample_late{i};" in text for i in range(14))


def test_each_row_shows_its_gains_in_the_users_units():
    assert "/* u0 = 0.25 * x0 - 1.125 * x1 + 0.0625 * held u0 */" in body(oscillator().program)


@pytest.mark.parametrize(("high", "bits"), [(2**15 - 1, 16), (2**15, 32)])
def test_the_types_are_as_narrow_as_the_counts_allow(high, bits):
    wide_sensor = header(dressed(one_row((-(2**15), high), (-1, 1), 1, 0, "nearest")))
    wide_actuator = header(dressed(one_row((-1, 1), (-(2**15), high), 1, 0, "nearest")))
    assert re.findall(r"typedef int(\d+)_t", wide_sensor + wide_actuator) == [
        str(b) for b in (bits, 16, 16, bits)
    ]


@pytest.mark.parametrize("rounding", ["toward-zero", "nearest"])
def test_a_clamp_is_left_out_exactly_where_it_cannot_act(rounding):
    divide = math.trunc if rounding == "toward-zero" else lambda value: math.floor(value + 0.5)
    for reach in range(25, 45):
        text = body(one_row((-reach, reach), (-4, 3), 1, 3, rounding))
        assert ("u0 = 3;" in text, "u0 = -4;" in text) == (divide(reach / 8) > 3, divide(-reach / 8) < -4)


def test_a_one_sided_sum_gets_one_clamp():
    text = body(one_row((0, 100), (-4, 3), 1, 3, "nearest"))
    assert "u0 = 3;" in text and "u0 = -4;" not in text


def test_only_the_loop_is_printed_for_a_big_controller():
    assert "sample_add_two" in body(dense_feedback(4, 12))
    assert "sample_add_two" not in body(large_program(12, 90))


def test_the_source_includes_only_stdint_and_has_no_floats_or_division():
    for seed in range(20):
        text = "".join(render_source(random_certified(seed)).values())
        assert re.findall(r"#include (.*)", text) == ["<stdint.h>", '"sample.h"']
        assert not {"float", "double", "/", "%", "/=", "%="} & set(code(text))
