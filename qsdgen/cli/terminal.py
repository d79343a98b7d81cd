"""Results go to stdout; progress, notices and errors to stderr. Any text is safe on any terminal."""

import os
import re
import shutil
import time
from contextlib import suppress
from typing import TextIO

from qsdgen.views.display import one_line

_LOG_INTERVAL = 2.0
"""Seconds between lines of one kind of progress, where they cannot overwrite each other."""


def _write(stream: TextIO | None, text: str, *, vital: bool = False) -> None:
    """Only the loss of `vital` text is an error, and not even that if its reader has left."""
    if stream is None:
        return
    encoding = getattr(stream, "encoding", None) or "utf-8"
    try:
        stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
        stream.flush()
    except OSError as error:
        # Python would try again on exit, and print a traceback.
        with suppress(OSError), open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        if vital and not isinstance(error, BrokenPipeError):
            raise


class Terminal:
    """The two streams of one command."""

    def __init__(self, out: TextIO | None, err: TextIO | None) -> None:
        self._out, self._err = out, err
        self._live = err is not None and err.isatty()
        self._shown = 0
        self._logged: dict[str, float] = {}
        self._noticed: set[str] = set()

    def progress(self, text: str) -> None:
        """One line that the next replaces or, in a log, one line now and then."""
        if self._live:
            line = one_line(text)[: shutil.get_terminal_size().columns - 1]
            _write(self._err, f"\r{line.ljust(self._shown)}")
            self._shown = len(line)
            return
        kind, now = re.sub(r"\S*\d\S*", "", text), time.monotonic()
        if kind not in self._logged or now - self._logged[kind] > _LOG_INTERVAL:
            self._logged[kind] = now
            _write(self._err, f"{one_line(text)}\n")

    def _lines(self, stream: TextIO | None, text: str, *, vital: bool = False) -> None:
        if self._shown:
            _write(self._err, f"\r{' ' * self._shown}\r")
            self._shown = 0
        _write(stream, "".join(f"{one_line(line)}\n" for line in text.split("\n")), vital=vital)

    def result(self, text: str) -> None:
        """What the command was run for."""
        self._lines(self._out, text, vital=True)

    def notice(self, text: str) -> None:
        """Something that the user should know, though the command goes on. It is said only once."""
        if text not in self._noticed:
            self._noticed.add(text)
            self._lines(self._err, f"notice: {text}")

    def error(self, text: str) -> None:
        """Why the command failed."""
        self._lines(self._err, "qsdgen: " + text.replace("\n", "\n        "))
