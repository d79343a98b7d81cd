"""The program as a linear map, in which a chain of copies in memory is a delay and not a state.

A word of memory holds what some signal was one step ago. Following that back through other words ends at a
sensor, a reference or a row: a **stored** signal. So each word that a row reads is a **tap**: a stored
signal of a certain age. The commands are stored too, and the plant taps them. Before the first step, every
tap is at count 0.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from qsdgen.kernel import balls, wiring
from qsdgen.kernel.balls import Balls
from qsdgen.kernel.blocks import Blocks
from qsdgen.kernel.program import Program


class Tap(NamedTuple):
    """The value that a stored signal had `age` steps ago, for an age of 1 or more."""

    stored: int
    age: int


class Arithmetic:
    """While no clamp acts, `guarded` and `stored` give signals from [sensors; references; taps; roundings].

    `guarded` has the rows of `wiring.guards`. `stored` has those of the stored signals, the commands first.
    Each rounding is within 1.
    """

    def __init__(self, program: Program, command_ages: Iterable[int]) -> None:
        """`command_ages` are those at which the plant taps the commands. Call within `working_precision`."""
        first_word, first_row = program.first_memory, program.first_row
        sources, words = list(program.commands), {}
        for word in sorted({k for row in program.rows for k, _ in row.terms if first_word <= k < first_row}):
            signal, age = word, 0
            while first_word <= signal < first_row and age <= len(program.memory):
                signal, age = program.updates[signal - first_word], age + 1
            if not first_word <= signal < first_row:  # words that only copy each other stay at zero
                sources += [signal] * (signal not in sources)
                words[word] = Tap(sources.index(signal), age)
        to_plant = {Tap(k, age) for k in range(len(program.commands)) for age in command_ages if age}
        self.taps = sorted({*words.values(), *to_plant})
        self.sources = sources
        """The numbers of the stored signals."""
        self.rounded = wiring.rounded_rows(program)
        self.operands = Blocks(
            sensors=len(program.sensors),
            references=len(program.references),
            taps=len(self.taps),
            roundings=len(self.rounded),
        )
        memory = np.zeros((len(program.memory), self.operands.size))
        for word, tap in words.items():
            memory[word - first_word, self.operands.span("taps").start + self.taps.index(tap)] = 1.0
        inputs = balls.matrix(np.vstack([self.operands.pick("sensors", "references"), memory]))
        results = wiring.results(program, inputs, balls.matrix(self.operands.pick("roundings")))
        self.guarded = balls.stack([[balls.matrix(self.operands.pick("sensors"))], [results]])
        self.stored = balls.part(balls.stack([[inputs], [results]]), sources)
        self._program = program
        self.tapped = np.eye(len(sources))[[tap.stored for tap in self.taps]]
        """tap x stored signal: the taps of signals that do not change."""

    def by_clamps(self) -> tuple[Balls, Balls]:
        """What one count, added to each row's result by its clamp, adds to `guarded` and to `stored`.

        A row's guard is about its value before its own clamp.
        """
        program, count = self._program, len(self._program.rows)
        inputs, own = balls.zeros(program.first_row, count), balls.identity(count)
        results = wiring.results(program, inputs, balls.zeros(len(self.rounded), count), own)
        guarded = balls.stack([[balls.zeros(len(program.sensors), count)], [results - own]])
        return guarded, balls.part(balls.stack([[inputs], [results]]), self.sources)
