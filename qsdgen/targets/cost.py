"""What a controller costs on each target: instructions, flash, RAM and stack."""

import random
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import asdict, dataclass
from typing import Any

from qsdgen.certify.claim import Certified
from qsdgen.codegen.names import sensor_bits
from qsdgen.common import Progress, silent
from qsdgen.errors import InputError, MissingToolError
from qsdgen.kernel.program import Program
from qsdgen.targets.avr import AvrController
from qsdgen.targets.cross import TARGETS, Image, build_image, cross_compiler, find_target
from qsdgen.targets.emulated import EmulatedController
from qsdgen.targets.machine import require_unicorn
from qsdgen.targets.sources import Sources
from qsdgen.targets.stepper import Stepper

_MOST_STEPS = 1500
_LEAST_STEPS = 16
_TERMS_TO_RUN = 200_000


@dataclass(frozen=True)
class TargetCost:
    """One target's figures. Sizes are in bytes."""

    target: str
    compiler: str
    """Its version line and options."""
    instructions: int
    """The most seen in one `NAME_step`, through its return. Not cycles, and not a proved maximum."""
    cycles: int | None
    """The most seen, counted exactly on AVR; None elsewhere."""
    flash: int
    """All the controller's functions and tables, with the compiler's helpers that they call."""
    ram: int
    """One `NAME_state_t`."""
    stack: int
    """The most seen in one `NAME_step`."""


@dataclass(frozen=True)
class Cost:
    """The figures for each target that could be measured, and the reason for each that could not."""

    name: str
    targets: tuple[TargetCost, ...]
    skipped: dict[str, str]

    def to_dict(self) -> dict[str, Any]:
        """Ready for JSON."""
        return {**asdict(self), "targets": [asdict(cost) for cost in self.targets]}


def _probes(program: Program, rng: random.Random) -> Iterator[list[int]]:
    """Sensor vectors for every branch: small and large, driving a row to either clamp, and out of range."""
    most = 2 ** (sensor_bits(program) - 1) - 1
    while True:
        gains, sign = dict(rng.choice(program.rows).terms), rng.choice([1, -1])
        aligned = [sign * gains.get(j, 1) > 0 for j in range(len(program.sensors))]
        scattered = [rng.random() < 0.5 for _ in program.sensors]
        for ups in aligned, scattered, [sign > 0] * len(aligned):
            yield [most if up else -most - 1 for up in ups]
        yield [
            signal.high_code if up else signal.low_code
            for signal, up in zip(program.sensors, aligned, strict=True)
        ]
        for shift in 0, rng.randrange(8), rng.randrange(16):
            yield [
                signal.origin + (rng.randint(signal.low, signal.high) >> shift) for signal in program.sensors
            ]


def costliest_step(program: Program, stepper: Stepper, price: Callable[[list[int]], int]) -> int:
    """The highest price seen, where `price` runs one step. Every other step varies the dearest so far."""
    rng, size = random.Random(0), sum(len(row.terms) + 1 for row in program.rows)
    steps = max(_LEAST_STEPS, min(_MOST_STEPS, _TERMS_TO_RUN // size))
    highest, dearest = 0, list[int]()
    for index, sensors in zip(range(steps), _probes(program, rng), strict=False):
        if index % 16 == 0:
            stepper.set_reference(
                [rng.choice([s.low_code, s.origin, s.high_code]) for s in program.references]
            )
        if index % 2:
            sensors = [new if rng.random() < 0.3 else old for new, old in zip(sensors, dearest, strict=True)]
        if (paid := price(sensors)) >= highest:
            highest, dearest = paid, sensors
    return highest


def _run_in_unicorn(certified: Certified, image: Image) -> tuple[int, int | None, int]:
    controller = EmulatedController(certified, image)
    novel: list[tuple[bytes, list[int]]] = []
    with controller.machine.counting() as tally:

        def price(sensors: list[int]) -> int:
            state, known, tally.instructions = controller.state, len(tally.blocks), 0
            controller.step(sensors)
            if len(tally.blocks) > known:
                novel.append((state, sensors))
            return tally.instructions

        instructions = costliest_step(certified.program, controller, price)
    # The steps that reached new code are enough to find the deepest stack. Big controllers get a few.
    with controller.machine.watching_stack() as tally:
        for controller.state, sensors in novel[: max(2, _TERMS_TO_RUN // instructions)]:
            controller.step(sensors)
    return instructions, None, tally.stack


def _run_in_simavr(certified: Certified, image: Image) -> tuple[int, int | None, int]:
    seen = []
    with closing(AvrController(certified, image)) as controller:

        def price(sensors: list[int]) -> int:
            controller.step(sensors)
            seen.append(controller.cost)
            return controller.cycles

        controller.reset()
        cycles = costliest_step(certified.program, controller, price)
    return max(cost.instructions for cost in seen), cycles, max(cost.stack for cost in seen)


def measure_target(
    certified: Certified, sources: Sources, target: str, flags: Sequence[str] = ()
) -> TargetCost:
    """Build the C for one target, with any further compiler options, and run it there."""
    compiler = cross_compiler(target)
    if target != "avr":
        require_unicorn(target)
    image = build_image(certified.spec.name, sources, target, compiler, flags)
    instructions, cycles, stack = (_run_in_simavr if target == "avr" else _run_in_unicorn)(certified, image)
    described = " ".join([f"{compiler.version()},", *compiler.flags, TARGETS[target].optimisation, *flags])
    return TargetCost(target, described, instructions, cycles, image.flash, image.ram, stack)


def measure_cost(
    certified: Certified, sources: Sources, targets: Iterable[str] | None = None, progress: Progress = silent
) -> Cost:
    """Measure the targets named, or else each that has its tools installed and room for the controller."""
    named = list(dict.fromkeys(find_target(target).name for target in targets or ()))
    costs, skipped = [], {}
    for target in named or TARGETS:
        progress(f"measuring on {target}")
        try:
            costs.append(measure_target(certified, sources, target))
        except (MissingToolError, InputError) as error:
            # C that has just built for another target fails on AVR only for want of room.
            if named or not (isinstance(error, MissingToolError) or (target == "avr" and costs)):
                raise
            skipped[target] = str(error)
    if not costs:
        raise MissingToolError("no target can be measured:\n" + "\n".join(skipped.values()))
    return Cost(certified.spec.name, tuple(costs), skipped)
