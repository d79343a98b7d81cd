"""Derives the bumpless start from a program's own rows.

A loop that has rested at the readings y and the commands u, with its setpoints r on the tracked readings,
has in each word of memory the present value of the signal that the word recalls. For a sensor, a reference
or a command, that is given. The values z of the other recalled rows are unknown. Without roundings and
clamps the rows are linear, and rest asks that

    each recalled row gives its z again,    and    each command's row gives u.

With integral action on every actuator this has an exact solution for any y and u. Without it, a controller
cannot both rest and give any u. The least-squares solution, with every signal measured against its range,
then moves its slow modes to come near u. Either way z is linear in y and u, so it is one more set of rows.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qsdgen.common import Array
from qsdgen.fixedpoint.unrounded import recalled, steady_gains
from qsdgen.kernel.program import MEMORY_SATURATED, SETPOINT_OUT_OF_RANGE, Program, Row, Signal, Takeover

_RANK = 1e-12
"""A singular value under this share of the largest counts as zero."""
_PRECISION = 2.0**-22
"""The share of a word's range, but at least half a count, by which the coefficients' rounding may move it."""
_LARGEST_COEFFICIENT = 2**31 - 1


def _values_at_rest(program: Program, tracked: Sequence[int]) -> dict[int, Array]:
    """By number, the value at rest of each signal that is given or recalled, as gains on [y; u]."""
    p, first_row, signals = len(program.sensors), program.first_row, program.signals
    inputs = np.eye(p + len(program.commands))
    given = dict(enumerate([*inputs[:p], *inputs[list(tracked)]]))
    given |= zip(program.commands, inputs[p:], strict=True)
    unknown = sorted({source for source, _ in recalled(program)} - {-1} - given.keys())
    if not unknown:
        return given

    def columns(numbers: Sequence[int]) -> list[int]:
        return [number if number < first_row else number - len(program.memory) for number in numbers]

    def sizes(numbers: Sequence[int]) -> Array:
        return np.array([max(signals[number].magnitude, 1) for number in numbers], dtype=float)

    # Each equation is: what a row gives, less what it should give, is zero.
    required = [*unknown, *program.commands]
    residuals = steady_gains(program)[[number - first_row for number in required]]
    residuals[range(len(required)), columns(required)] -= 1
    residuals /= sizes(required)[:, None]
    of_unknown = residuals[:, columns(unknown)] * sizes(unknown)
    of_inputs = residuals[:, columns(list(given))] @ np.array(list(given.values()))
    solved = np.linalg.lstsq(of_unknown, -of_inputs, rcond=_RANK)[0] * sizes(unknown)[:, None]
    return given | dict(zip(unknown, solved, strict=True))


def _rounded_row(signal: Signal, gains: Array, inputs: Sequence[Signal], flag: int) -> Row:
    """The least shift that is precise enough, or else the greatest that a 64-bit sum has room for."""
    sizes = [max(each.magnitude, 1) for each in inputs]
    # A term that alone would exceed this only drives the word into its clamp.
    limits = np.minimum(_LARGEST_COEFFICIENT, 2.0**61 / len(sizes) / np.array(sizes))
    gains = np.clip(gains, -np.floor(limits), np.floor(limits))
    tolerance, shift = max(0.5, _PRECISION * signal.magnitude), 0
    while np.abs(np.rint(gains * 2**shift) / 2**shift - gains) @ sizes > tolerance:
        if shift == 60 or (np.abs(np.rint(gains * 2 ** (shift + 1))) > limits).any():
            break
        shift += 1
    terms = tuple((j, int(k)) for j, k in enumerate(np.rint(gains * 2**shift)) if k)
    is_narrow = sum(abs(k) * sizes[j] for j, k in terms) + 2**shift < 2**31 and shift <= 30
    return Row(signal, terms, shift, "nearest", 32 if is_narrow else 64, flag)


def with_takeover(program: Program, tracked: Sequence[int]) -> Program:
    """The same program, with a bumpless start. `tracked` is the sensor of each reference."""
    values, inputs = _values_at_rest(program, tracked), program.sensors + program.actuators
    references = range(len(program.sensors), program.first_memory)
    sources = [*references, *(source for source, _ in recalled(program))]
    holders: dict[int, list[Signal]] = {}
    for source, holder in zip(sources, program.references + program.memory, strict=True):
        holders.setdefault(source, []).append(holder)
    rows = []
    for source, words in holders.items():
        low, high = max(word.low for word in words), min(word.high for word in words)
        signal = replace(words[0], low=low, high=high, origin=0)
        flag = SETPOINT_OUT_OF_RANGE if source in references else MEMORY_SATURATED
        rows.append(_rounded_row(signal, values.get(source, np.zeros(len(inputs))), inputs, flag))
    index = {source: k for k, source in enumerate(holders)}
    return replace(program, takeover=Takeover(tuple(rows), tuple(index[source] for source in sources)))
