"""Test vectors for the self-test: inputs, with what the interpreter answers to them."""

import random
from collections.abc import Sequence
from dataclasses import dataclass

from qsdgen.codegen.names import actuator_bits, sensor_bits
from qsdgen.codegen.storage import storage_of
from qsdgen.fixedpoint.interpreter import Interpreter
from qsdgen.kernel.program import Program, Signal

STEPS_PER_EPISODE = 8
_TABLE_BYTES = 4096
_MOST_EPISODES = 12
_KINDS = ("ordinary", "extreme", "out of range", "ordinary")


@dataclass(frozen=True)
class Vector:
    """One step."""

    sensors: Sequence[int]
    actuators: Sequence[int]
    status: int
    digest: int
    """Of the state after the step. It shows errors that a coarse actuator would round away."""


@dataclass(frozen=True)
class Episode:
    """Steps of a freshly initialised controller. The reference is set after the first of them."""

    kind: str
    reference: Sequence[int]
    vectors: tuple[Vector, ...]


def _digest(words: Sequence[int]) -> int:
    digest = 0
    for word in words:
        digest = (digest * 33 + word) % 2**32
    return digest


def _play(program: Program, kind: str, reference: list[int], samples: list[list[int]]) -> Episode:
    controller, vectors = Interpreter(program), []
    order = [number - len(program.sensors) for number in storage_of(program).order]
    for sensors in samples:
        actuators, status = controller.step(sensors)
        state = controller.references + controller.memory
        vectors.append(Vector(sensors, actuators, status, _digest([state[index] for index in order])))
        controller.set_reference(reference)
    return Episode(kind, reference, tuple(vectors))


def long_run(program: Program, episode: Episode) -> tuple[int, int]:
    """(steps, digest of all their commands) for an episode's readings, repeated until every ring has
    wrapped twice. An episode alone is too short to bring anything out of a long ring.
    """
    steps = 2 * max(ring.length for ring in storage_of(program).rings) + STEPS_PER_EPISODE
    controller = Interpreter(program)
    samples = (episode.vectors[step % STEPS_PER_EPISODE].sensors for step in range(steps))
    return steps, _digest([code for sensors in samples for code in controller.step(sensors)[0]])


def takeover_digest(program: Program, episodes: Sequence[Episode]) -> int:
    """Of the status and the state after a bumpless start from each step's readings and commands."""
    controller, words = Interpreter(program), []
    order = [number - len(program.sensors) for number in storage_of(program).order]
    for vector in (vector for episode in episodes for vector in episode.vectors):
        status = controller.init_bumpless(vector.sensors, vector.actuators)
        state = controller.references + controller.memory
        words += [status, _digest([state[index] for index in order])]
    return _digest(words)


def _between(rng: random.Random, low: int, high: int) -> int:
    # Of a seeded generator, only random() is promised to stay the same in every version of Python.
    return low + int(rng.random() * (high - low + 1))


def _ordinary(program: Program, rng: random.Random) -> Episode:
    """Random inputs, shrunk until nothing saturates, since a clamp would hide the arithmetic."""
    banks = [program.references] + [program.sensors] * STEPS_PER_EPISODE
    counts = [[_between(rng, signal.low, signal.high) for signal in bank] for bank in banks]
    while True:
        reference, *samples = (
            [count + signal.origin for count, signal in zip(drawn, bank, strict=True)]
            for drawn, bank in zip(counts, banks, strict=True)
        )
        episode = _play(program, "ordinary", reference, samples)
        tiny = all(abs(count) < 4 for bank in counts for count in bank)
        if tiny or not any(vector.status for vector in episode.vectors):
            return episode
        counts = [[int(count * 0.625) for count in bank] for bank in counts]


def _harsh(program: Program, rng: random.Random, kind: str) -> Episode:
    """The ends of each range, or counts past them. All channels move together in the first two steps."""
    most = 2 ** (sensor_bits(program) - 1) - 1

    def pick(signal: Signal, step: int) -> int:
        low, high = signal.low_code, signal.high_code
        choices = [low, high]
        if kind != "extreme":
            choices = [-most - 1, most, max(low - 1, -most - 1), min(high + 1, most), 0]
        return choices[step if step < 2 else _between(rng, 0, len(choices) - 1)]

    samples = [[pick(signal, step) for signal in program.sensors] for step in range(STEPS_PER_EPISODE)]
    reference = [pick(signal, _between(rng, 0, 1)) for signal in program.references]
    return _play(program, kind, reference, samples)


def make_episodes(program: Program) -> list[Episode]:
    """Always the same for one program: about 4 KiB of tables at most, but one episode of each kind."""
    sensor_bytes, actuator_bytes = sensor_bits(program) // 8, actuator_bits(program) // 8
    step_bytes = len(program.sensors) * sensor_bytes + len(program.commands) * actuator_bytes + 5
    count = max(len(set(_KINDS)), min(_MOST_EPISODES, _TABLE_BYTES // (STEPS_PER_EPISODE * step_bytes)))
    rng = random.Random(program.fingerprint)
    kinds = [_KINDS[index % len(_KINDS)] for index in range(count)]
    return [_ordinary(program, rng) if kind == "ordinary" else _harsh(program, rng, kind) for kind in kinds]
