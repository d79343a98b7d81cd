"""Matrices whose entries are expressions in the parameters. Such a matrix is an array of objects."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from qsdgen.common import Array
from qsdgen.errors import InputError
from qsdgen.kernel.equations import Equations, Parameter, Variable
from qsdgen.spec.equations import variables_read
from qsdgen.spec.evaluate import evaluate
from qsdgen.spec.expressions import Builder
from qsdgen.spec.limits import MAX_MAGNITUDE
from qsdgen.spec.singular import refuse_singular

Entries = np.ndarray
"""An array of floats, or of objects that are floats and texts."""


def _parse(builder: Builder, entry: float | str, key: str, index: tuple[int, ...]) -> int:
    if not isinstance(entry, str):
        return builder.number(entry)
    words = ((), ("entry",), ("row", "column"))[len(index)]
    where = ", ".join([key, *(f"{word} {k + 1}" for word, k in zip(words, index, strict=True))])
    try:
        return builder.parse(entry, where)
    except ValueError as error:
        raise InputError(f"{where}: {error}") from None


def _each_entry(matrix: Entries, key: str, parameters: Sequence[Parameter]) -> Equations:
    """Equations whose rates are the entries, row by row."""
    builder = Builder(parameters)
    return builder.finish([_parse(builder, entry, key, index) for index, entry in np.ndenumerate(matrix)], [])


def any_range(matrices: Iterable[tuple[str, Entries]], parameters: Sequence[Parameter]) -> bool:
    """Whether an entry of these named matrices reads a parameter that has a range. Each is checked too."""
    read: set[int] = set()
    for key, matrix in matrices:
        if matrix.dtype == object:
            entries = _each_entry(matrix, key, parameters)
            refuse_singular(entries, np.zeros(0), np.zeros(0), 0, parameters)
            read |= variables_read(entries, entries.rates, "parameter")
    return any(parameters[index].low < parameters[index].high for index in read)


def nominal(matrix: Entries, key: str, parameters: Sequence[Parameter]) -> Array:
    """The matrix in floats, with each parameter in the middle of its range."""
    if matrix.dtype != object:
        return matrix
    middle = [parameter.nominal for parameter in parameters]
    numbers, _ = evaluate(_each_entry(matrix, key, parameters), [], [], [], middle)
    if not (np.abs(numbers) <= MAX_MAGNITUDE).all():
        raise InputError(f"{key} has an entry that is not within {MAX_MAGNITUDE:g}: choose other units")
    return numbers.reshape(matrix.shape) + 0.0


def lower(
    matrices: Mapping[str, Entries], parameters: Sequence[Parameter], x0: Array, u0: Array, discrete: bool
) -> Equations:
    """f = A (x - x0) + B (u - u0) + E w, plus x0 for a discrete plant, and h = C x + D (u - u0)."""
    builder = Builder(parameters)

    def variables(kind: Variable, centre: Array) -> list[int]:
        absolute = [builder.add(kind, index=index) for index in range(len(centre))]
        return [
            builder.add("sub", variable, builder.number(value)) if value else variable
            for variable, value in zip(absolute, centre, strict=True)
        ]

    def terms(part: str, row: int, factors: list[int]) -> list[int]:
        key, found = "disturbance.E" if part == "E" else f"plant.{part}", []
        for column, (entry, factor) in enumerate(zip(matrices[part][row], factors, strict=True)):
            gain = _parse(builder, entry, key, (row, column))
            if gain != builder.number(0):
                found.append(factor if gain == builder.number(1) else builder.add("mul", gain, factor))
        return found

    def total(summands: list[int]) -> int:
        result = summands[0] if summands else builder.number(0)
        for summand in summands[1:]:
            result = builder.add("add", result, summand)
        return result

    try:
        x, dx, du = variables("state", 0 * x0), variables("state", x0), variables("input", u0)
        w = variables("disturbance", np.zeros(matrices["E"].shape[1]))
        offsets = [[builder.number(value)] if discrete and value else [] for value in x0]
        rates = [
            total(terms("A", row, dx) + terms("B", row, du) + terms("E", row, w) + offsets[row])
            for row in range(len(x0))
        ]
        measured = [total(terms("C", row, x) + terms("D", row, du)) for row in range(len(matrices["C"]))]
    except ValueError as error:
        raise InputError(f"plant has ranges in its entries, and {error}") from None
    return builder.finish(rates, measured)
