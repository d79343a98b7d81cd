"""Changes many files of a folder as one step, however the process ends.

The folder also holds the user's files, so it cannot be renamed as a whole. Instead:

1. A staging folder inside it gets every new file, and a copy of every file that will change.
2. A plan appears there, with each file's digest before and after.
3. Each file is replaced in one rename, or removed.
4. The plan is removed, which makes the change final. Then the staging folder goes.

A staging folder that still has its plan is undone: at once on an error, or after a kill by the next
command that opens the folder.
"""

import hashlib
import json
import os
import re
import shutil
import sys
import time
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from qsdgen.errors import InputError

_PLAN = "plan.json"
_LONGEST_WAIT = 30.0
"""Seconds to wait for another process's swap, which takes milliseconds."""
_ABANDONED_AFTER = 60.0
"""Seconds after which a draft file is taken to have lost its writer."""


def draft_in(folder: Path) -> Path:
    """A fresh name for a file or a folder that exists only while something is being written."""
    return folder / f".qsdgen-{uuid.uuid4().hex}"


def _drafts(folder: Path) -> list[Path]:
    try:
        names = [name for name in os.listdir(folder) if re.fullmatch(r"\.qsdgen-[0-9a-f]{32}", name)]
    except OSError:
        return []
    return [folder / name for name in sorted(names) if not (folder / name).is_symlink()]


def remove_abandoned_drafts(folder: Path) -> None:
    """Remove the draft files that a killed process left here."""
    for path in _drafts(folder):
        with suppress(OSError):
            if path.is_file() and time.time() - path.stat().st_mtime > _ABANDONED_AFTER:
                path.unlink()


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Let a failure name this path. A full disk names none, and the name of a draft helps nobody."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None


def is_inside(folder: Path, name: str) -> bool:
    """Whether a relative name, with any links on its way followed, stays in the folder."""
    return not Path(name).is_absolute() and (folder / name).resolve().is_relative_to(folder.resolve())


def _digest(content: bytes | None) -> str | None:
    return None if content is None else hashlib.sha256(content).hexdigest()


def _digest_of(path: Path) -> str | None:
    return _digest(path.read_bytes() if path.is_file() else None)


def _put(source: Path | None, target: Path) -> None:
    """Move a staged file into place or, for None, remove the target."""
    with naming(target):
        if source is None:
            target.unlink(missing_ok=True)
        else:
            target.parent.mkdir(parents=True, exist_ok=True)
            source.replace(target)


def _remove_empty_parents(folder: Path, names: Iterable[str]) -> None:
    for name in names:
        for parent in Path(name).parents[:-1]:
            with suppress(OSError):
                (folder / parent).rmdir()


def _undo(folder: Path, stage: Path) -> None:
    """Take back what the stage's plan did, if it has one, and remove the stage. This may itself be killed."""
    try:
        plan = json.loads((stage / _PLAN).read_bytes())
        steps = [(name, before, after) for name, (before, after) in plan.items() if is_inside(folder, name)]
    except (FileNotFoundError, ValueError, TypeError, AttributeError):
        steps = []
    for name, before, after in steps:
        saved = stage / "old" / name
        restorable = os.path.lexists(saved) and saved.parent.resolve().is_relative_to(stage.resolve())
        # A file that is neither as before nor as after was edited since, and stays.
        if before != after == _digest_of(folder / name) and (before is None or restorable):
            _put(None if before is None else saved, folder / name)
    _remove_empty_parents(folder, [name for name, _, _ in steps])
    with suppress(OSError):
        (stage / _PLAN).unlink()
    shutil.rmtree(stage, ignore_errors=True)


def _lock(folder: Path, stack: ExitStack) -> None:
    """Keep other swaps out until the stack closes or the process dies. Not every system can."""
    if sys.platform == "win32":
        return
    import fcntl

    handle, deadline = os.open(folder, os.O_RDONLY), time.monotonic() + _LONGEST_WAIT
    stack.callback(os.close, handle)
    while time.monotonic() < deadline:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            time.sleep(0.02)
            continue
        except OSError:
            pass  # Some network file systems have no locks.
        return
    raise InputError(f"another process has locked {folder}: try again when it has finished")


@contextmanager
def exclusive(folder: Path) -> Iterator[None]:
    """Hold an existing folder for a swap, having undone any that was left unfinished."""
    with ExitStack() as stack:
        _lock(folder, stack)
        remove_abandoned_drafts(folder)
        for stage in filter(Path.is_dir, _drafts(folder)):
            _undo(folder, stage)
        yield


def recover(folder: Path) -> None:
    """Wait for a swap that is under way, and undo one whose process was killed."""
    if _drafts(folder):
        with exclusive(folder):
            pass


def _stage(folder: Path, stage: Path, changes: Mapping[str, bytes | None]) -> None:
    plan = {}
    for name, content in changes.items():
        with naming(folder / name):
            plan[name] = (_digest_of(folder / name), _digest(content))
            for side in ("old", "new"):
                (stage / side / name).parent.mkdir(parents=True, exist_ok=True)
            if (folder / name).is_file():
                shutil.copy2(folder / name, stage / "old" / name, follow_symlinks=False)
            if content is not None:
                (stage / "new" / name).write_bytes(content)
    with naming(folder):
        # No file moves until the plan is whole, so one that was cut short has nothing to undo.
        (stage / _PLAN).write_bytes(json.dumps(plan).encode())


def swap(folder: Path, changes: Mapping[str, bytes | None]) -> None:
    """Give each file its content or, for None, remove it: all of them or none. Call within `exclusive`."""
    stage = draft_in(folder)
    try:
        _stage(folder, stage, changes)
        for name, content in changes.items():
            _put(None if content is None else stage / "new" / name, folder / name)
        _remove_empty_parents(folder, changes)
        (stage / _PLAN).unlink()
    finally:
        _undo(folder, stage)
