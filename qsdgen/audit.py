"""`qsdgen check`: proves a build folder's claim again, and that its C is the program that was proved."""

from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import NamedTuple

from qsdgen.certify.agreement import require_spec
from qsdgen.certify.figures import verify_figures
from qsdgen.certify.record import FILE_NAME, Record, read_folder
from qsdgen.errors import ClaimError
from qsdgen.kernel.csource import BINDING, SKETCH, verify_binding, verify_sketch, verify_source
from qsdgen.model.design import is_filtered, rounding_was_chosen
from qsdgen.spec.reader import SpecSource, load_spec
from qsdgen.storage import edited_files


class Checked(NamedTuple):
    """A folder's record and its C, as they were when they were verified."""

    record: Record
    sources: dict[str, str]
    """The text of `src/NAME.h` and `src/NAME.c`. Only this is ever compiled, never the folder."""


def _read(folder: Path, name: str) -> str:
    """The text with its line ends as they are, since the kernel must see what a compiler would."""
    try:
        return (folder / name).read_bytes().decode("utf-8-sig", errors="replace")
    except OSError as error:
        raise ClaimError(f"cannot read {name}: {error.strerror}") from None


def _verified_sources(folder: Path, record: Record) -> dict[str, str]:
    spec, program, claim = record.certified.spec, record.certified.program, record.certified.claim
    header, source = (f"src/{spec.name}.{suffix}" for suffix in "hc")
    sources = {name: _read(folder, name) for name in (header, source)}
    verify_source(spec, program, claim, sources[header], sources[source], version=record.version)
    for name, verify in ((BINDING, verify_binding), (SKETCH, verify_sketch)):
        if (folder / name).exists():
            verify(spec, _read(folder, name))
    return sources


def check_folder(folder: str | PathLike[str]) -> Checked:
    """The folder's record, once verified. Raises ClaimError with the first thing that does not hold."""
    record, data = read_folder(folder)
    record.certified.verify(record.witness)
    sources = _verified_sources(Path(folder), record)
    verify_figures(record, data)
    return Checked(record, sources)


def check_for_user(folder: str | PathLike[str], spec: SpecSource | None) -> tuple[Checked, list[str]]:
    """`check_folder`, and that the proof is about `spec` if one is given; with notices for the user."""
    wanted = None if spec is None else load_spec(spec)
    checked = check_folder(folder)
    built = checked.record.certified.spec
    if wanted is not None and wanted.rounding == "best" and rounding_was_chosen(checked.record.design):
        wanted = replace(wanted, rounding=built.rounding)
    notices = [] if wanted is None else require_spec(wanted, built)
    if wanted is not None and wanted.filter is False and is_filtered(checked.record.design):
        notices.append("the spec given has design.filter = false, but the folder was built with a filter.")
    verified = {FILE_NAME, BINDING, SKETCH, *checked.sources}
    if edited := [name for name in edited_files(Path(folder)) if name not in verified]:
        notices.append(f"{', '.join(edited)} changed after the build, and the check does not cover that.")
    return checked, notices
