"""Rows that drop the low bits of each product: their meaning, their error in the proof, and their C."""

import random
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from batches import one_row
from programs import dressed, filter_program
from test_csource import edited, verify
from test_kernel_exact import STEP, discrete_loop

from qsdgen.certify.prover import prove
from qsdgen.codegen.source import render_source
from qsdgen.common import silent
from qsdgen.errors import ClaimError
from qsdgen.fixedpoint.interpreter import Interpreter
from qsdgen.kernel.program import ACTUATOR_SATURATED, Program, Row, Signal
from qsdgen.kernel.wiring import rounding_size

WHOLE = (-(2**31), 2**31 - 1)


@pytest.mark.parametrize("last_shift", [0, 1, 4])
@pytest.mark.parametrize("gains", [(3 << 16,), (12345,), (-32768, 70001), (5 << 16, -999, 32767, 131073)])
def test_the_error_of_a_row_is_within_its_channel_and_can_nearly_fill_it(gains, last_shift):
    sensors = tuple(Signal(f"y{i}", -(2**20), 2**20) for i in range(len(gains)))
    row = Row(Signal("u", *WHOLE), tuple(enumerate(gains)), 16 + last_shift, "nearest", 32, 2, 16)
    stepper, rng = Interpreter(Program(sensors, (), (), (row,), (len(gains),), ())), random.Random(0)
    worst = 0
    for _ in range(3000):
        counts = [rng.randint(-(2**20), 2**20) for _ in gains]
        exact = Fraction(sum(k * x for k, x in zip(gains, counts, strict=True)), 2**row.shift)
        worst = max(worst, abs(stepper.step(counts)[0][0] - exact))
    assert 0.65 * rounding_size(row) <= worst <= rounding_size(row)


def test_the_bound_covers_the_offset_that_dropped_bits_cause():
    """Three tiny gains on negative readings each take a count off, and hold an integrator off its rest."""
    spec, program = discrete_loop(np.diag([1.0, 0.5, 0.5, 0.5]), [[0.5], [0], [0], [0]], [-16, 1, 1, 1])
    spec = replace(spec, noise=np.array([0.0, STEP, STEP, STEP]))
    terms = ((0, -(2**12)), (1, 1), (2, 1), (3, 1))
    row = Row(program.rows[0].signal, terms, 16, "nearest", 32, ACTUATOR_SATURATED, 16)
    program = replace(program, rows=(row,))
    claim = prove(spec, program, silent).certified.claim
    stepper, x = Interpreter(program), 0.0
    for _ in range(round(claim.settle_time) + 500):
        x += 0.5 * STEP * stepper.step([round(x / STEP), -1, -1, -1])[0][0]
    exact_sum = prove(spec, replace(program, rows=(replace(row, dropped=0),)), silent).certified.claim
    assert exact_sum.bound[0] < 0.7 * claim.bound[0] < abs(x) <= claim.bound[0]


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        ({"rounding": "toward-zero"}, "not a 32-bit sum that is rounded to nearest"),
        ({"bits": 64}, "not a 32-bit sum that is rounded to nearest"),
        ({"dropped": 8}, "not a 32-bit sum that is rounded to nearest"),
        ({"shift": 15}, "can overflow"),
        ({"terms": ((0, 2**16 + 1),)}, "can overflow"),
        ({"terms": ((0, 2**47),)}, "does not fit 32 bits"),
    ],
)
def test_a_row_that_the_proof_does_not_describe_is_unsound(change, fault):
    program = one_row(WHOLE, WHOLE, 2**15 - 1, 16, "nearest", dropped=16)
    assert program.faults() == []
    (found,) = replace(program, rows=(replace(program.rows[0], **change),)).faults()
    assert fault in found


def test_dropping_bits_makes_another_program():
    dropping, exact = (dressed(one_row((-99, 99), (-9, 9), 4097, 16, "nearest", 32, k)) for k in (16, 0))
    assert dropping.program.fingerprint != exact.program.fingerprint
    for certified, other in ((dropping, exact), (exact, dropping)):
        header, source = render_source(certified)["src/sample.h"], render_source(other)["src/sample.c"]
        with pytest.raises(
            ClaimError, match=r"is not what the program gives|not that of any of the program's rows"
        ):
            verify(certified, header, source)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("30U, &saturated", "31U, &saturated"),
        ("30U, &saturated", "0U, &saturated"),
        ("30U, &saturated", "30U, &clipped"),
        ("saturated = 0U", "saturated = 1U"),
        ("(saturated != 0U) ? sample_MEMORY_SATURATED", "(saturated != 0U) ? sample_ACTUATOR_SATURATED"),
        ("sample_add_high(sum, ", "sample_add_high(sum, 65536 + "),
        ("sample_add_high(sum, ", "sample_add(sum, "),
        ("+= sample_dot_high(", "-= sample_dot_high("),
        ('"smlawb ', '"smlawt '),
    ],
)
def test_the_reader_refuses_any_other_use_of_the_helpers(old, new):
    certified = dressed(filter_program(0))
    header, source = render_source(certified).values()
    verify(certified, header, source)
    with pytest.raises(ClaimError):
        verify(certified, header, edited(source, old, new))
