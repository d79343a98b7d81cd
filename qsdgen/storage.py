"""Writes output so that nothing of the user's is lost, and nothing is left half-written."""

import hashlib
import json
import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from itertools import count
from pathlib import Path

from qsdgen.errors import InputError
from qsdgen.swap import draft_in, exclusive, is_inside, naming, recover, remove_abandoned_drafts, swap

MANIFEST = "qsdgen-files.json"
"""Lists the files of a build folder that qsdgen wrote, each with the SHA-256 of its text."""


def write_file(path: str | os.PathLike[str], content: str | bytes) -> None:
    """Write bytes or UTF-8 text in one step: the file is either as it was, or complete."""
    path, content = Path(path), content.encode() if isinstance(content, str) else content
    with naming(path):
        if path.exists() and not path.is_file():  # a pipe or a device is written to, never replaced
            path.write_bytes(content)
            return
        path = path.resolve()
        path.parent.mkdir(parents=True, exist_ok=True)
        remove_abandoned_drafts(path.parent)
        draft = draft_in(path.parent)
        try:
            draft.write_bytes(content)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)


def create_file(path: Path, text: str) -> None:
    """Write a new file, whole or not at all. Raises FileExistsError if the name is taken."""
    with naming(path):
        path.touch(exist_ok=False)
    try:
        write_file(path, text)
    except BaseException:
        path.unlink(missing_ok=True)
        raise


def _digest(content: bytes) -> str:
    return hashlib.sha256(content.replace(b"\r\n", b"\n")).hexdigest()


def _owned(folder: Path) -> dict[str, str]:
    """The files that an earlier build wrote here and that still exist, with their digests then."""
    try:
        listed = dict(json.loads((folder / MANIFEST).read_bytes())["files"])
        inside = [name for name in listed if is_inside(folder, name)]
    except (OSError, ValueError, TypeError, KeyError):
        return {}
    return {name: listed[name] for name in inside if (folder / name).is_file()}


def edited_files(folder: Path) -> list[str]:
    """The files that a build wrote here, and that have been changed since."""
    listed = _owned(folder).items()
    return [name for name, digest in listed if _digest((folder / name).read_bytes()) != digest]


def refuse_foreign(folder: Path, names: Iterable[str]) -> None:
    """Raise InputError if writing these files would overwrite something that qsdgen did not write."""
    if any(place.exists() and not place.is_dir() for place in (folder, *folder.parents)):
        raise InputError(f"{folder} is a file, or lies under one. Give a folder to build into.")
    recover(folder)
    owned = _owned(folder)
    taken = [name for name in names if os.path.lexists(folder / name) and name not in owned]
    if taken:
        raise InputError(
            f"{folder} already holds {', '.join(taken)}, which {MANIFEST} there does not list as written "
            "by qsdgen. Build into another folder, or move that away."
        )


def _spare_name(folder: Path, name: str) -> str:
    options = (f"{name}.edited{index or ''}" for index in count())
    return next(option for option in options if not os.path.lexists(folder / option))


def replace_folder(folder: Path, files: Mapping[str, str]) -> list[tuple[str, str]]:
    """Put `files` in place of the previous build's. Gives (name, new name) for each edited one set aside."""
    refuse_foreign(folder, files)
    contents = {name: text.encode() for name, text in files.items()}
    digests = {name: _digest(content) for name, content in sorted(contents.items())}
    contents[MANIFEST] = (json.dumps({"files": digests}, indent=1) + "\n").encode()
    made = [place for place in (folder, *folder.parents) if not place.exists()]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with exclusive(folder):
            kept = {name: _spare_name(folder, name) for name in edited_files(folder)}
            spares = {spare: (folder / name).read_bytes() for name, spare in kept.items()}
            stale = {name: None for name in _owned(folder) if name not in contents}
            swap(folder, {**spares, **stale, **contents})
    except BaseException:
        for place in made:
            with suppress(OSError):
                place.rmdir()
        raise
    return list(kept.items())
