"""Many controllers in one C file, and the calls that try each: a compiler starts once for them all."""

import importlib.util
import itertools
import random
from ctypes.util import find_library
from dataclasses import replace
from functools import cache

from programs import (
    dense_feedback,
    dressed,
    filter_program,
    random_counts,
    random_program,
    with_dead_time,
    with_origins,
)
from support import require

from qsdgen.codegen.names import sensor_bits
from qsdgen.codegen.source import render_source
from qsdgen.fixedpoint.interpreter import Interpreter
from qsdgen.kernel.program import ACTUATOR_SATURATED, Program, Row, Signal
from qsdgen.targets.cross import TARGETS, cross_gcc

STRICT = ["-pedantic", "-Wall", "-Wextra", "-Wconversion", "-Wshadow", "-Wundef", "-Werror"]
EDGE_REACH = 45


def needs_target(target):
    """Skip unless the target's gcc and its emulator are installed."""
    require(cross_gcc(target), TARGETS[target].package)
    if target == "avr":
        require(find_library("simavr"), "libsimavr-dev")
    else:
        require(importlib.util.find_spec("unicorn"), "unicorn")


def rounding_edges():
    """Every kind of row over one small sensor, so that a sweep meets each tie and each end of each clamp."""
    kinds = itertools.product([32, 64], ["toward-zero", "nearest"], [0, 1, 3], [(-4, 3), (0, 2), (-3, 0)])
    rows = tuple(
        Row(Signal(f"u{i}", *ends), ((0, 1),), shift, rounding, bits, ACTUATOR_SATURATED)
        for i, (bits, rounding, shift, ends) in enumerate(kinds)
    )
    return Program((Signal("y0", -40, 40),), (), (), rows, tuple(range(1, len(rows) + 1)), ())


def one_row(sensor, result, coefficient, shift, rounding, bits=32, dropped=0):
    """A program whose status belongs to one row alone."""
    row = Row(Signal("u0", *result), ((0, coefficient),), shift, rounding, bits, ACTUATOR_SATURATED, dropped)
    return Program((Signal("y0", *sensor),), (), (), (row,), (1,), ())


def large_program(rows, terms):
    """Dense rows of small gains, mostly too many for straight-line code."""
    program = dense_feedback(rows, terms - rows)
    shrunk = [tuple((j, k // 16) for j, k in row.terms) for row in program.rows]
    return replace(
        program, rows=tuple(replace(r, terms=t) for r, t in zip(program.rows, shrunk, strict=True))
    )


def corner_programs():
    """Those that chance would seldom make."""
    whole = (-(2**31), 2**31 - 1)
    dense = dense_feedback(2, 4)
    lowest = tuple(replace(row, terms=tuple((j, -(2**15)) for j, _ in row.terms)) for row in dense.rows)
    words = ["int", "sum", "status", "state", "value", "clipped"]
    awkward = tuple(
        replace(s, name=word) for s, word in zip(dense.sensors + dense.memory, words, strict=True)
    )
    programs = [
        rounding_edges(),
        dense_feedback(1, 4),
        dense_feedback(4, 12),
        with_origins(dense),
        with_dead_time(with_origins(dense_feedback(1, 2)), 16, 2, 37),
        with_dead_time(one_row(whole, whole, 1, 0, "nearest", 64), 17),
        *(with_origins(random_program(seed, size=4, references=2), seed) for seed in (1, 2, 5)),
        large_program(7, 150),
        replace(dense, rows=lowest),
        replace(dense, sensors=awkward[:4], memory=awkward[4:]),
        replace(dense, rows=tuple(replace(row, terms=()) for row in dense.rows)),
        one_row((-40, 40), (-4, 3), 1, 3, "toward-zero"),
        one_row((-40, 40), (-4, 3), 1, 3, "nearest"),
        one_row((-39, 39), (-4, 4), 1, 3, "toward-zero"),
        one_row((-36, 36), (-4, 4), 1, 3, "nearest"),
        one_row((-1, 1), (-1, 1), 2**30 - 1, 30, "nearest"),
        one_row((-1, 1), whole, 2**31 - 2, 0, "toward-zero"),
        one_row(whole, whole, -(2**31 - 1), 62, "nearest", 64),
        one_row(whole, whole, -(2**31 - 1), 30, "toward-zero", 64),
        *(filter_program(seed) for seed in range(3)),
        filter_program(3, bits=(16, 9, 12)),
        *(one_row(whole, whole, k, 16, "nearest", dropped=16) for k in (-(2**15), 2**15 - 1, -1, 2**14)),
        one_row((-40, 40), (-4, 3), 3 * 2**14 + 1, 19, "nearest", dropped=16),
    ]
    assert not any(program.faults() for program in programs)
    return programs


@cache
def controllers(randoms):
    """The corner programs and so many random ones, each with a name of its own."""
    programs = corner_programs() + [random_program(seed) for seed in range(randoms)]
    return tuple(dressed(program, f"c{index}") for index, program in enumerate(programs))


def calls(program, steps):
    """("refer" or "step", counts): the corners of the ranges and of the C type, then random counts."""
    rng, bits, sensors = random.Random(program.fingerprint), sensor_bits(program), program.sensors
    samples = [[value] for value in range(-EDGE_REACH, EDGE_REACH + 1)] if len(sensors) == 1 else []
    if len(sensors) <= 6:
        samples += itertools.product([-(2 ** (bits - 1)), 2 ** (bits - 1) - 1], repeat=len(sensors))
    for row, sign in itertools.product(program.rows, [1, -1]):
        gains = dict(row.terms)
        samples.append(
            [s.high_code if sign * gains.get(j, 0) > 0 else s.low_code for j, s in enumerate(sensors)]
        )
    samples += [random_counts(rng, sensors, bits) for _ in range(steps)]
    for sample in samples:
        if program.references and rng.random() < 0.2:
            yield "refer", random_counts(rng, program.references, bits)
        yield "step", list(sample)


def answers(stepper, script):
    """What a stepper returns for each step of a list of calls."""
    results = []
    for kind, counts in script:
        if kind == "refer":
            stepper.set_reference(counts)
        else:
            results.append(stepper.step(counts))
    return results


@cache
def expected(program, steps):
    """The calls for a program, and the interpreter's answers to them."""
    script = list(calls(program, steps))
    return script, answers(Interpreter(program), script)


@cache
def _sources(certified):
    return render_source(certified)


def batch_sources(batch, sources=_sources):
    """Each controller, and src/batch.[ch], which hold them all and pass for a controller."""
    names = [certified.spec.name for certified in batch]
    members = "".join(f"    {name}_state_t {name};\n" for name in names)
    files = {
        "src/batch.h": "".join(f'#include "{name}.h"\n' for name in names)
        + f"typedef union {{\n{members}}} batch_state_t;\nvoid batch_step(void);\n",
        "src/batch.c": "".join(f'#include "{name}.c"\n' for name in names)
        + '#include "batch.h"\nvoid batch_step(void) {}\n',
    }
    for certified in batch:
        files |= sources(certified)
    return files


def write_batch(batch, folder, sources=_sources):
    """Write `batch_sources`, and return the path of src/batch.c."""
    files = batch_sources(batch, sources)
    (folder / "src").mkdir(exist_ok=True)
    for path, text in files.items():
        (folder / path).write_text(text, encoding="utf-8", newline="\n")
    return folder / "src" / "batch.c"


def form_flags(batch, *macros):
    """The options that define NAME_COMPACT or NAME_PORTABLE for every controller."""
    return [f"-D{certified.spec.name}_{macro}" for certified in batch for macro in macros]
