"""Compares the compiled C with the big-integer interpreter, bit for bit, memory included."""

import random
from collections.abc import Iterator, Mapping, Sequence

from qsdgen.codegen.names import actuator_bits, sensor_bits
from qsdgen.fixedpoint.interpreter import Interpreter
from qsdgen.fixedpoint.unrounded import recalled
from qsdgen.harness.compiled import CompiledController, held_memory
from qsdgen.kernel.program import Program, Signal

_NOT_PROVED = "the C is not the program that was proved"
_BURST = 12
"""Steps between one initialisation and the next, over made-up inputs."""


def affordable_steps(program: Program) -> int:
    """How many steps the interpreter takes in about a twentieth of a second, within limits.

    They always suffice to pass through the longest delay twice.
    """
    work = 100 + 8 * len(program.signals) + sum(len(row.terms) for row in program.rows)
    longest = max((age for _, age in recalled(program)), default=0)
    return max(100, 2 * longest + 2, min(1000, 400_000 // work))


def difference(sensors: Sequence[int], sample: int, ours: object, theirs: object) -> str:
    """Says how two results of a step differ."""
    return f"at step {sample}, sensors {list(sensors)} gave commands and status {ours} instead of {theirs}"


def replay_faults(
    controller: CompiledController,
    references: Sequence[int],
    samples: Sequence[Sequence[int]],
    held: Sequence[int] = (),
    changes: Mapping[int, Sequence[int]] | None = None,
) -> list[str]:
    """The first difference, if any, over these samples from a fresh start. Only `held` is in counts.

    `changes` holds new setpoints, by the sample before which they are set.
    """
    program = controller.program
    compiled, exact = controller.another(), Interpreter(program)
    settings = {0: references, **(changes or {})}
    if any(held):
        compiled.hold(held)
        exact.memory = held_memory(program, held)
    for index, sensors in enumerate(samples):
        if (codes := settings.get(index)) is not None:
            status, due = compiled.set_reference(codes), exact.set_reference(codes)
            if status not in (None, due):
                return [f"{_NOT_PROVED}: setpoints {list(codes)} gave status {status} instead of {due}"]
        ours, theirs = compiled.step(sensors), exact.step(sensors)
        if ours != theirs:
            return [f"{_NOT_PROVED}: {difference(sensors, index, ours, theirs)}"]
        for word, got, wanted in zip(program.memory, compiled.memory, exact.memory, strict=True):
            if got != wanted:
                return [
                    f"{_NOT_PROVED}: at step {index}, sensors {list(sensors)} "
                    f"left {got} in {word.name} instead of {wanted}"
                ]
    return []


def _codes(rng: random.Random, signals: Sequence[Signal], limit: int, style: int) -> list[int]:
    if style == 0:  # the edges of each range and of the C type
        edges = [
            (s.low_code, s.high_code, s.low_code - 1, s.high_code + 1, -limit, limit - 1, s.origin)
            for s in signals
        ]
        return [max(-limit, min(limit - 1, rng.choice(choices))) for choices in edges]
    if style == 1:  # in range, and as large as can be
        return [rng.choice((s.low_code, s.high_code)) for s in signals]
    shift = rng.randrange(max((s.magnitude for s in signals), default=0).bit_length() + 1)
    if style == 2:  # one at a time, so that no other term can hide a wrong one
        chosen = rng.randrange(len(signals) or 1)
        return [
            s.origin + (rng.randint(s.low, s.high) >> shift if i == chosen else 0)
            for i, s in enumerate(signals)
        ]
    return [s.origin + (rng.randint(s.low, s.high) >> shift) for s in signals]


def _bursts(program: Program) -> Iterator[tuple[list[int], list[list[int]]]]:
    rng, limit = random.Random(0), 2 ** (sensor_bits(program) - 1)
    steps = affordable_steps(program)
    for index in range(steps // _BURST):
        samples = [_codes(rng, program.sensors, limit, index % 4) for _ in range(_BURST)]
        yield _codes(rng, program.references, limit, index % 4), samples
    # Lasting extremes drive the memory into its clamps, on one side and then on the other.
    extreme = _codes(rng, program.sensors, limit, 1)
    opposite = [s.low_code + s.high_code - code for s, code in zip(program.sensors, extreme, strict=True)]
    yield [s.origin for s in program.references], [extreme] * (steps // 6) + [opposite] * (steps // 3)


def _takeover_faults(controller: CompiledController) -> list[str]:
    """The same for the bumpless start, and for one step after it, which shows the references too."""
    program, rng = controller.program, random.Random(0)
    compiled, exact = controller.another(), Interpreter(program)
    for index in range(0 if program.takeover is None else 40):
        sensors = _codes(rng, program.sensors, 2 ** (sensor_bits(program) - 1), index % 4)
        commands = _codes(rng, program.actuators, 2 ** (actuator_bits(program) - 1), index % 4)
        ours, theirs = (
            (each.init_bumpless(sensors, commands), each.memory, each.step(sensors), each.memory)
            for each in (compiled, exact)
        )
        if ours != theirs:
            return [f"{_NOT_PROVED}: it starts bumpless in another way from {sensors} and {commands}"]
    return []


def extreme_faults(controller: CompiledController) -> list[str]:
    """The first difference, if any, over inputs of every size, out of range too."""
    for references, samples in _bursts(controller.program):
        if faults := replay_faults(controller, references, samples):
            return faults
    return _takeover_faults(controller)
