"""The controller with its roundings and clamps left out, which is linear."""

import numpy as np

from qsdgen.common import Array
from qsdgen.kernel.program import Program


def row_gains(program: Program) -> Array:
    """Takes [sensors; references; memory] to the result of each row, all in counts."""
    inputs = program.first_row
    gains = np.zeros((len(program.rows), inputs))
    for gain, row in zip(gains, program.rows, strict=True):
        for operand, coefficient in row.terms:
            if operand < inputs:
                gain[operand] += coefficient / 2**row.shift
            else:
                gain += gains[operand - inputs] * (coefficient / 2**row.shift)
    return gains


def recalled(program: Program) -> list[tuple[int, int]]:
    """For each word of memory: the signal of which it is an old value, and how many steps old.

    That signal is a sensor, a reference or a row, since a word that copies another word recalls what that
    one does. Words that only copy each other stay zero, and get -1.
    """
    first, end, found = program.first_memory, program.first_row, dict[int, tuple[int, int]]()
    for word in range(first, end):
        chain, number = [], word
        while first <= number < end and number not in found:
            chain.append(number)
            found[number] = (-1, 0)
            number = program.updates[number - first]
        source, age = found.get(number, (number, 0))
        for later, link in enumerate(reversed(chain), 1):
            found[link] = (source, age + later)
    return [found[word] for word in range(first, end)]


def steady_gains(program: Program) -> Array:
    """The controller at rest, where each word of memory equals the signal that it recalls.

    The result takes [sensors; references; rows] to the rows, and so has no column for a long delay's words.
    """
    first, gains = program.first_memory, row_gains(program)
    steady = np.hstack([gains[:, :first], np.zeros((len(gains), len(gains)))])
    for word, (source, _) in enumerate(recalled(program), first):
        if source >= 0:
            steady[:, source if source < first else source - len(program.memory)] += gains[:, word]
    return steady
