"""`qsdgen check`: proves a build folder's claim again, and that its C is the program that was proved."""

from itertools import zip_longest
from os import PathLike
from pathlib import Path
from typing import NamedTuple

from qsdgen.certify.figures import verify_figures
from qsdgen.certify.record import FILE_NAME, Record, read_folder
from qsdgen.codegen.source import render_source
from qsdgen.errors import ClaimError


class Checked(NamedTuple):
    """A folder's record and its C, as they were when they were verified."""

    record: Record
    sources: dict[str, str]
    """The text of `src/NAME.h` and `src/NAME.c`. Only this is ever compiled, never the folder."""


def _compare(path: Path, name: str, expected: str) -> None:
    try:
        found = path.read_text(encoding="utf-8-sig", errors="replace")
    except OSError as error:
        raise ClaimError(f"cannot read {name}: {error.strerror}") from None
    for number, (line, wanted) in enumerate(zip_longest(found.split("\n"), expected.split("\n")), 1):
        if line != wanted:
            raise ClaimError(
                f"{name} is not the code and claim in {FILE_NAME}: line {number} should be {wanted!r}"
            )


def check_folder(folder: str | PathLike[str]) -> Checked:
    """The folder's record, once verified. Raises ClaimError with the first thing that does not hold."""
    record, data = read_folder(folder)
    record.certified.verify(record.witness)
    sources = render_source(record.certified)
    for name, text in sources.items():
        _compare(Path(folder) / name, name, text)
    verify_figures(record, data)
    return Checked(record, sources)
