"""The finished points of a sweep, on disk, so that another run need not repeat them."""

import hashlib
import json
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from qsdgen.swap import naming


@cache
def _code_digest() -> bytes:
    """A result is reused only by the very code that proved it."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).resolve().parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.digest()


def _digest(data: Any) -> str:
    return hashlib.sha256(_code_digest() + json.dumps(data, sort_keys=True).encode()).hexdigest()


class Journal:
    """Results by the whole spec that gave them: a line of JSON each, or in memory alone without a path."""

    def __init__(self, path: Path | None) -> None:
        self._path, self._results = path, dict[str, dict[str, Any]]()
        if path is not None and path.exists():
            for line in path.read_bytes().splitlines():
                with suppress(ValueError, TypeError, RecursionError):  # A line that was cut short is redone.
                    key, result, check = json.loads(line)
                    if check == _digest([key, result]):
                        self._results[key] = result

    def get(self, spec: dict[str, Any]) -> dict[str, Any] | None:
        """The result for this spec, if there is one."""
        return self._results.get(_digest(spec))

    def add(self, spec: dict[str, Any], result: dict[str, Any]) -> None:
        """Keep a result. A failure is not written, so that the next run tries again."""
        key = _digest(spec)
        self._results[key] = result
        if self._path is not None and result["status"] != "failed":
            with naming(self._path), self._path.open("a", encoding="utf-8", newline="\n") as file:
                # The newline comes first, to end any line that a killed run left open.
                file.write("\n" + json.dumps([key, result, _digest([key, result])]))
