"""`qsdgen check`: proves a build folder's claim again, and that its C is the program that was proved."""

from itertools import zip_longest
from os import PathLike
from pathlib import Path
from typing import NamedTuple

from qsdgen.certify.record import FILE_NAME, Record, read_folder, record_to_dict
from qsdgen.codegen.source import render_source
from qsdgen.errors import ClaimError
from qsdgen.kernel.theorem import theorem_holds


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
    design = record.design
    record.certified.verify(record.witness)
    sources = render_source(record.certified)
    for name, text in sources.items():
        _compare(Path(folder) / name, name, text)
    derived = record_to_dict(record)
    if derived["seal"] != data.get("seal"):
        raise ClaimError(f"K, P and the program in {FILE_NAME} are not those that were built together")
    for key in ("name", "method", "ripple"):
        if derived[key] != data.get(key):
            raise ClaimError(
                f"{key} in {FILE_NAME} is {data.get(key)!r}, but the rest of it gives {derived[key]!r}"
            )
    if design.multipliers and not theorem_holds(design.spec, design.K, design.P, design.multipliers):
        raise ClaimError("K, P, rho, S1 and S2 do not satisfy Theorem 1")
    return Checked(record, sources)
