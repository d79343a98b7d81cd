"""The linear loop that a program closes around a plant, in floats and without its roundings or clamps.

It is read from the integers alone, so it serves any kind of controller. No proof uses it.
Frequencies are in radians a sample, and readings and commands in counts.
"""

import math

import numpy as np

from qsdgen.common import Array
from qsdgen.kernel import balls
from qsdgen.kernel.problem import Problem, exact_time
from qsdgen.kernel.program import Program

_ROUNDING = 1e-12
_MOST_CELLS = 2**21
"""Entries of the matrices that are solved at once."""


def _held(plant: Problem, seconds: float) -> tuple[Array, Array]:
    """x(t) = Phi x(0) + Gamma u, under a constant u. Using flint spares `check` the import of scipy."""
    rates = np.pad(np.hstack([plant.A, plant.B]), ((0, plant.m), (0, 0)))
    with balls.working_precision():
        flow = balls.middle(balls.matrix(rates * seconds).exp())
    return flow[: plant.n, : plant.n], flow[: plant.n, plant.n :]


def _signals_from_inputs(program: Program) -> Array:
    """Each signal as a row over the sensors, the references and the memory."""
    rows = np.eye(len(program.signals), program.first_row)
    for number, row in enumerate(program.rows, program.first_row):
        for operand, coefficient in row.terms:
            rows[number] += math.ldexp(coefficient, -row.shift) * rows[operand]
    return rows


def _fed_back(program: Program) -> list[int]:
    """The words of memory that some sensor reaches, as signals. The others only shape the setpoint."""
    readers: dict[int, list[int]] = {}
    for word, source in enumerate(program.updates, program.first_memory):
        readers.setdefault(source, []).append(word)
    for number, row in enumerate(program.rows, program.first_row):
        for operand, _ in row.terms:
            readers.setdefault(operand, []).append(number)
    reached, pending = set(), list(range(len(program.sensors)))
    while pending:
        if (number := pending.pop()) not in reached:
            reached.add(number)
            pending += readers.get(number, [])
    return [word for word in range(program.first_memory, program.first_row) if word in reached]


class ProgramLoop:
    """With d whole periods of delay, and k counting the samples:

    x[k+1] = Phi x[k] + new u[k-d] + old u[k-d-1],    y[k] = C x[k] + D u[k-d-1].
    """

    def __init__(self, plant: Problem, program: Program) -> None:
        """Only the matrices, the steps and the nominal timing of `plant` are read."""
        self.period, self._program = plant.period, program
        self._lag, late = divmod(exact_time(plant.delay), exact_time(plant.period))
        if plant.discrete:
            self._Phi, new, whole = plant.A, plant.B, plant.B
        else:
            self._Phi, whole = _held(plant, plant.period)
            new = _held(plant, plant.period - float(late))[1] if late else whole
        per_count, in_counts = plant.actuator.step, 1 / plant.sensor.step[:, None]
        self._new, self._old = new * per_count, (whole - new) * per_count
        self._C, self._D = in_counts * plant.C, in_counts * plant.D * per_count
        self._signals, self._words = _signals_from_inputs(program), _fed_back(program)

    def _plant_at(self, z: Array) -> Array:
        z = z[:, None, None]
        states = np.linalg.solve(z * np.eye(len(self._Phi)) - self._Phi, self._new + self._old / z)
        return (self._C @ states + self._D / z) * z**-self._lag

    def _controller_at(self, z: Array) -> Array:
        """Each word is some sensor or row, delayed. Solving for those keeps a long delay line cheap."""
        program, p = self._program, len(self._C)
        past = {}
        for word in self._words:
            source, lag = word, 0
            while program.first_memory <= source < program.first_row:
                source, lag = program.updates[source - program.first_memory], lag + 1
            past[word] = source, lag
        unknown = sorted({*range(p), *program.commands, *(source for source, _ in past.values())})
        loop = np.tile(np.eye(len(unknown), dtype=complex), (len(z), 1, 1))
        for word, (source, lag) in past.items():
            loop[:, :, unknown.index(source)] -= np.outer(z**-lag, self._signals[unknown, word])
        solved = np.linalg.solve(loop, self._signals[unknown, :p][None])
        return solved[:, [unknown.index(number) for number in program.commands]]

    def sensitivity(self, frequencies: Array) -> Array:
        """frequency x m x m: from a signal added at the plant's input, to the sum."""
        size = len(self._Phi) + len(self._C) + min(len(self._words), len(self._program.rows))
        batches = np.array_split(np.exp(1j * frequencies), 1 + len(frequencies) * size**2 // _MOST_CELLS)
        around = np.concatenate([self._controller_at(z) @ self._plant_at(z) for z in batches if len(z)])
        return np.linalg.inv(np.eye(around.shape[1]) - around)

    @property
    def order(self) -> int:
        """The number of closed-loop poles."""
        return len(self._Phi) + len(self._words) + self._new.shape[1] * (self._lag + 1)

    @property
    def plant_poles(self) -> Array:
        """Of the sampled plant, in z."""
        return np.linalg.eigvals(self._Phi)

    def poles(self) -> Array:
        """Of the closed loop, in z. Its state is [x; memory; past commands, newest first]."""
        program, (n, m) = self._program, self._new.shape
        x, memory, past = np.split(np.eye(self.order), [n, n + len(self._words)])
        readings = self._C @ x + self._D @ past[-m:]
        signals = self._signals[:, : len(readings)] @ readings + self._signals[:, self._words] @ memory
        commands = np.vstack([signals[list(program.commands)], past])
        following = self._Phi @ x + self._new @ commands[-2 * m : -m] + self._old @ commands[-m:]
        stored = signals[[program.updates[word - program.first_memory] for word in self._words]]
        poles = np.linalg.eigvals(np.vstack([following, stored, commands[:-m]]))
        # A delay can leave d poles at 0, which rounding by e spreads to a ring of radius e^(1/d).
        return np.where(np.abs(poles) < _ROUNDING ** (1 / (self._lag + 1)), 0.0, poles)


def frequency_grid(poles: Array, count: int, least_damping: float = 0.0) -> Array:
    """About `count` frequencies, from well under the slowest pole, and more around each resonance.

    A resonance is taken to be at least `least_damping` wide, as a share of its frequency.
    """
    angle = np.angle(poles)
    damping = np.maximum(np.abs(1 - np.abs(poles)), least_damping * angle)
    sharp = damping < 0.3 * angle
    near = (angle[sharp, None] + damping[sharp, None] * np.array([-2.0, -0.7, 0.1, 0.7, 2.0])).ravel()
    lowest = min(max(0.05 * np.abs(1 - poles).min(), 1e-10), 0.01)
    spread = [np.geomspace(lowest, math.pi, count * 3 // 4), np.linspace(0, math.pi, count // 4)]
    return np.unique(np.clip(np.concatenate([near, *spread]), lowest, math.pi * (1 - 1e-9)))
