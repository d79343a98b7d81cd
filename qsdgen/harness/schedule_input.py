"""A user's setpoint schedule: rows of a time and the setpoints, from a list or from a CSV file."""

import csv
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from qsdgen.common import Array
from qsdgen.errors import InputError
from qsdgen.spec import values
from qsdgen.spec.text import read_text
from qsdgen.spec.values import counted, shown

_SKIPPED = r'[\s,;|"]*+(?:$|```|#(?!N/A|[A-Z/0]+[!?]))'
"""An empty line, a Markdown fence or a comment, but not a spreadsheet's error such as #REF!."""
_TIME_HEADING = r"(?i)(?:t|time|seconds)(?![a-z0-9])"
_MAY_BE_THOUSANDS = r"[+-]?[1-9]\d{0,2},\d{3}"


def _delimiter(line: str) -> str:
    """Beside a semicolon or a tab, a comma is part of a number."""
    return next((mark for mark in ";\t|," if mark in line.strip()), " ")


def _has_decimal_commas(cells: list[str]) -> bool:
    """Only where no number has a point, and some comma cannot be a thousands separator."""
    sure = any("," in cell and not re.fullmatch(_MAY_BE_THOUSANDS, cell) for cell in cells)
    return sure and not any("." in cell for cell in cells)


def _seconds_per_unit(header: list[str], place: str) -> float:
    """From a first heading such as `time [ms]`, `t (min)` or `time_ms`. One without a unit means seconds."""
    heading = header[0].lower()
    if not re.match(_TIME_HEADING, heading) and any(cell.lower().startswith("time") for cell in header):
        raise InputError(f"{place}: the first column is {shown(header[0])}: put the time first")
    bracketed = re.search(r"[\[(]\s*(.*?)\s*[\])]", heading)
    try:
        return values.seconds("1 " + (bracketed[1] if bracketed else re.split(r"[\s_/]+", heading)[-1]))
    except ValueError:
        if bracketed:
            raise InputError(
                f"{place}: the first column is {shown(header[0])}, but must be the time, in s, ms, min or h"
            ) from None
        return 1.0


def _cells(path: Path) -> list[tuple[int, list[str]]]:
    """The number and the cells of each line that is neither empty nor a comment."""
    if path.suffix.lower() in (".xlsx", ".xls", ".ods", ".mat", ".npz", ".npy"):
        raise InputError(f"{path} is not a text file: save the schedule as CSV")
    lines = read_text(path).replace("\N{MINUS SIGN}", "-").splitlines()
    kept = [(k, line) for k, line in enumerate(lines, 1) if not re.match(_SKIPPED, line)]
    if not kept:
        return []
    delimiter = _delimiter(kept[-1][1])
    found = []
    for number, line in kept:
        try:
            (cells,) = csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True)
        except csv.Error as error:
            raise InputError(f"{path}, line {number}: {error}") from None
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        found.append((number, cells))
    return [(number, cells) for number, cells in found if cells]


def _is_data(cells: list[str]) -> bool:
    """A row with one bad cell must be refused, and not be passed over as a header."""
    starts_as_number = len(cells) > 1 and re.match(r"[-+.,]*\d", cells[0]) is not None
    return starts_as_number or any(re.fullmatch(values.NUMBER, cell.replace(",", ".")) for cell in cells)


def _file_rows(path: Path, width: int) -> list[list[float]]:
    """Lines above the first that holds a number are a title or a header."""
    lines = _cells(path)
    first = next((k for k, (_, cells) in enumerate(lines) if _is_data(cells)), None)
    if first is None:
        raise InputError(f"{path} has no row of numbers: write a time and the setpoints on each line")
    unit = 1.0
    if first and len(header := lines[first - 1][1]) > 1:
        unit = _seconds_per_unit(header, f"{path}, line {lines[first - 1][0]}")
    decimal_commas = _has_decimal_commas([cell for _, cells in lines[first:] for cell in cells])
    rows = []
    for line, cells in lines[first:]:
        if len(cells) != width:
            raise InputError(
                f"{path}, line {line} has {counted(len(cells), 'cell')}, but needs {width}: the time, then "
                "the setpoint of each tracked sensor. With decimal commas, part the cells by semicolons"
            )
        texts = [cell.replace(",", ".") if decimal_commas else cell for cell in cells]
        for cell, text in zip(cells, texts, strict=True):
            if not re.fullmatch(values.NUMBER, text):
                raise InputError(
                    f"{path}, line {line} holds {shown(cell)}, but each cell must be a plain number, with a "
                    "decimal point and no thousands separator"
                )
        rows.append([float(texts[0]) * unit, *map(float, texts[1:])])
    return rows


def schedule_rows(schedule: Any, tracked: int) -> Array:
    """[seconds, setpoints] in each row. The times start at 0 or later, and never fall."""
    if not tracked:
        raise InputError("schedule was given, but the spec has no tracked sensor")
    if isinstance(schedule, str | os.PathLike):
        schedule = _file_rows(Path(schedule), 1 + tracked)
    try:
        rows = np.array([np.hstack(row) for row in schedule]).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        rows = np.zeros(0)
    if rows.ndim != 2 or rows.shape[1] != 1 + tracked or not np.isfinite(rows).all():
        raise InputError(
            f"schedule is {shown(schedule)}, but must be a CSV file, or rows that each hold a time and "
            f"{counted(tracked, 'setpoint')}, all finite"
        )
    times = rows[:, 0]
    if len(falls := np.flatnonzero(np.diff(times, prepend=0.0) < 0)):
        raise InputError(
            f"row {falls[0] + 1} of the schedule is at {times[falls[0]]:g} s, but the times must start at 0 "
            "or later, and rise"
        )
    return rows
