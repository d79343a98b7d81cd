"""Instructions for one step on each target: the generated C against float32 C for the same controller.

python benchmarks/step_cost.py [--method M] [--rounding R] [SPEC ...]
"""

import argparse
import random
import sys
from pathlib import Path

from qsdgen.certify.claim import Certified
from qsdgen.codegen.environment import environment
from qsdgen.codegen.header import header_context
from qsdgen.codegen.source import render_source
from qsdgen.errors import MissingToolError
from qsdgen.fixedpoint.interpreter import Interpreter
from qsdgen.kernel.program import Program
from qsdgen.pipeline import certify_spec
from qsdgen.spec.reader import load_spec
from qsdgen.targets.cost import TargetCost, measure_target
from qsdgen.targets.cross import TARGETS
from qsdgen.targets.emulated import open_target

HERE = Path(__file__).resolve().parent
DEFAULT_SPECS = (
    "specs/cart_pendulum",
    "specs/crazyflie_hover",
    "specs/cart_encoders",
    "specs/servo_tracking",
    "field/current_pi",
)
FLOAT_FLAGS = {"cortex-m4": ["-mfloat-abi=hard", "-mfpu=fpv4-sp-d16", "-ffp-contract=fast"], "avr": ["-lm"]}
"""The float version gets the Cortex-M4's FPU, with fused multiply-add. The other cores have none."""
BUDGETS = {
    ("cart_pendulum", "cortex-m0"): 100,
    ("cart_pendulum", "cortex-m4"): 44,
    ("crazyflie_hover", "cortex-m0"): 506,
    ("crazyflie_hover", "cortex-m4"): 135,
    ("cart_encoders", "cortex-m0"): 500,
    ("cart_encoders", "cortex-m4"): 135,
    ("cart_encoders", "avr"): 5000,
    ("servo_tracking", "cortex-m0"): 300,
    ("servo_tracking", "cortex-m4"): 120,
    ("servo_tracking", "avr"): 3000,
}
"""Instructions, or cycles on AVR.

For state feedback, half of what CMSIS-DSP 1.17 takes in q15, as measured elsewhere. For the two observers,
the project's own limits.
"""


def rounded_rows(program: Program) -> set[int]:
    """Where each command becomes a whole count: in its own row, or in the row that it only clamps."""
    rounded = set()
    for number in program.commands:
        row = program.rows[number - program.first_row]
        only_clamps = len(row.terms) == 1 and row.terms[0][1] == 2**row.shift
        rounded.add(row.terms[0][0] if only_clamps else number)
    return rounded


def float_source(certified: Certified) -> dict[str, str]:
    name, program = certified.spec.name, certified.program
    context = {
        "name": name,
        "program": program,
        "rounded": rounded_rows(program),
        **header_context(certified),
    }
    templates = {suffix: (HERE / f"float_step.{suffix}.j2").read_text(encoding="utf-8") for suffix in "hc"}
    return {
        f"src/{name}.{suffix}": environment().from_string(text).render(context)
        for suffix, text in templates.items()
    }


def check_same_controller(certified: Certified, sources: dict[str, str]) -> None:
    """The comparison is fair only if the float version commands what the integers do, to a count."""
    rng, program = random.Random(0), certified.program
    with open_target(certified, sources, "cortex-m4") as floats:
        for _ in range(100):
            floats.reset()
            integers = Interpreter(program)
            for _ in range(2):
                sensors = [rng.randint(signal.low, signal.high) >> 7 for signal in program.sensors]
                pairs = zip(floats.step(sensors)[0], integers.step(sensors)[0], strict=True)
                if any(abs(a - b) > 1 for a, b in pairs):
                    sys.exit(f"the float version of {certified.spec.name} is another controller")


def table_row(
    name: str, budget: int | None, fixed: TargetCost, compact: TargetCost, floats: TargetCost
) -> str:
    cells = [
        name,
        fixed.target,
        fixed.instructions,
        f"{floats.instructions} ({floats.instructions / fixed.instructions:.1f}x)",
        fixed.cycles or "",
        budget or "",
        fixed.flash,
        fixed.ram,
        fixed.stack,
        f"{compact.instructions}, {compact.flash}",
    ]
    return f"| {' | '.join(map(str, cells))} |"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("specs", nargs="*", type=Path)
    parser.add_argument("--method", help="in place of each spec's own")
    parser.add_argument("--rounding", help="likewise. No budget applies with either")
    arguments = parser.parse_args()
    budgets = {} if arguments.method or arguments.rounding else BUDGETS
    specs = arguments.specs or [HERE.parent / "examples" / f"{name}.toml" for name in DEFAULT_SPECS]

    print(
        "| controller | target | instructions | float32 | cycles | budget | flash | RAM | stack | compact |"
    )
    print("|---|---|" + "---:|" * 8)
    notes, over = {}, []
    for path in specs:
        spec = load_spec(path, method=arguments.method, rounding=arguments.rounding)
        certified = certify_spec(spec).certified
        name = certified.spec.name
        fixed = render_source(certified)
        floats = float_source(certified)
        check_same_controller(certified, floats)
        for target in TARGETS:
            try:
                cost = measure_target(certified, fixed, target)
            except MissingToolError as error:
                notes[target] = str(error)
                continue
            compact = measure_target(certified, fixed, target, [f"-D{name}_COMPACT"])
            baseline = measure_target(certified, floats, target, FLOAT_FLAGS.get(target, []))
            budget = budgets.get((name, target))
            print(table_row(name, budget, cost, compact, baseline), flush=True)
            notes[target] = cost.compiler
            if budget and (cost.cycles or cost.instructions) > budget:
                over.append(f"{name} is over its budget on {target}")
    print("\nbudget: instructions, or cycles on AVR; see docs/cost.md")
    print("compact: instructions and flash with NAME_COMPACT")
    print(*(f"{target}: {note}" for target, note in notes.items()), *over, sep="\n")
    return 1 if over else 0


if __name__ == "__main__":
    sys.exit(main())
