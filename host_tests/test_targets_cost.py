"""The emulated cores, and what they count."""

import json
import sys

import pytest
from batches import answers, expected, needs_target
from programs import dense_feedback, dressed, oscillator, random_certified

from qsdgen.codegen.source import render_source
from qsdgen.errors import ClaimError, InputError, MissingToolError
from qsdgen.targets.cost import measure_cost, measure_target
from qsdgen.targets.cross import TARGETS
from qsdgen.targets.emulated import open_target


def hand_written(assembly):
    """The oscillator's sources, with a step that is these instructions."""
    lines = "".join(f"{line}\\n" for line in assembly.split(";"))
    text = f'void osc_init(void) {{}}\n__attribute__((naked)) void osc_step(void) {{ __asm__("{lines}"); }}\n'
    return render_source(oscillator("osc")) | {"src/osc.c": text}


@pytest.mark.parametrize(
    ("target", "assembly", "instructions", "stack"),
    [
        ("cortex-m4", "cmp r0, r0; itte ne; movne r1, #1; addne.w r1, r1, #256; moveq r1, #2; bx lr", 6, 0),
        ("cortex-m4", "push {r4, lr}; cmp r0, r0; it ne; popne {r4, pc}; nop; pop {r4, pc}", 6, 8),
        ("cortex-m4", "push {r4, lr}; cmp r0, r0; it eq; popeq {r4, pc}; nop; pop {r4, pc}", 4, 8),
        (
            "cortex-m0",
            ".syntax unified; sub sp, #40; movs r1, #3; 1: subs r1, #1; bne 1b; add sp, #40; bx lr",
            10,
            40,
        ),
        ("cortex-m0", "push {lr}; bl 1f; pop {pc}; 1: push {r4, r5}; pop {r4, r5}; bx lr", 6, 12),
        (
            "rv32",
            "add sp, sp, -32; li a1, 2; 1: addi a1, a1, -1; mul a2, a1, a1; bnez a1, 1b; add sp, sp, 32; ret",
            10,
            32,
        ),
    ],
)
def test_counts_match_code_counted_by_hand(target, assembly, instructions, stack):
    needs_target(target)
    cost = measure_target(oscillator("osc"), hand_written(assembly), target)
    assert (cost.instructions, cost.stack, cost.cycles) == (instructions, stack, None)


@pytest.mark.parametrize(
    ("assembly", "message"),
    [
        (".short 0xfb20, 0x0000; bx lr", "crashed"),
        (".syntax unified; movs r0, #0; str r0, [r0]; bx lr", "crashed"),
        ("1: b 1b", "did not return"),
    ],
    ids=["dsp instruction", "wild store", "endless loop"],
)
def test_a_step_that_a_cortex_m0_cannot_finish_is_reported(assembly, message):
    needs_target("cortex-m0")
    sources = hand_written(assembly)
    with (
        open_target(oscillator("osc"), sources, "cortex-m0") as stepper,
        pytest.raises(ClaimError, match=message),
    ):
        stepper.step([0, 0])


@pytest.mark.parametrize("target", TARGETS)
def test_open_target_gives_a_stepper(target):
    needs_target(target)
    certified = random_certified(3, references=1, memory=2)
    script, wanted = expected(certified.program, 60)
    with open_target(certified, render_source(certified), target) as stepper:
        assert answers(stepper, script) == wanted
        stepper.reset()
        assert answers(stepper, script) == wanted
        with pytest.raises(InputError, match="sensor readings"):
            stepper.step([2**40] * len(certified.program.sensors))


def test_cost_reports_every_target_and_cycles_only_where_they_are_exact():
    for target in TARGETS:
        needs_target(target)
    certified = dressed(dense_feedback(1, 4))
    cost = json.loads(json.dumps(measure_cost(certified, render_source(certified)).to_dict()))
    assert [found["target"] for found in cost["targets"]] == list(TARGETS)
    assert cost["skipped"] == {}
    for found in cost["targets"]:
        assert TARGETS[found["target"]].gcc in found["compiler"]
        assert found["ram"] == 2
        assert 20 < found["instructions"] < found["flash"] < 1000
        assert (
            found["cycles"] > found["instructions"] if found["target"] == "avr" else found["cycles"] is None
        )


def test_a_missing_emulator_is_named(monkeypatch):
    needs_target("rv32")
    monkeypatch.setitem(sys.modules, "unicorn", None)
    with pytest.raises(MissingToolError, match="unicorn"):
        measure_cost(oscillator(), render_source(oscillator()), ["rv32"])


@pytest.mark.parametrize(
    ("shape", "target", "most"),
    [
        ((1, 4), "cortex-m0", 100),
        ((1, 4), "cortex-m4", 44),
        ((4, 12), "cortex-m0", 506),
        ((4, 12), "cortex-m4", 135),
    ],
)
def test_dense_state_feedback_stays_within_its_instruction_budget(shape, target, most):
    needs_target(target)
    certified = dressed(dense_feedback(*shape))
    assert measure_target(certified, render_source(certified), target).instructions <= most


def test_the_compact_form_takes_less_flash():
    needs_target("cortex-m0")
    certified = dressed(dense_feedback(4, 12))
    sources = render_source(certified)
    straight, compact = (
        measure_target(certified, sources, "cortex-m0", f) for f in ([], ["-Dsample_COMPACT"])
    )
    assert compact.flash < straight.flash / 2
