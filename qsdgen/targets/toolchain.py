"""Finds and runs C compilers."""

import importlib.util
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from qsdgen.errors import InputError, MissingToolError

Argument = str | os.PathLike[str]

CROSS_EXTRA = 'pip install ".[cross]" in the qsdgen checkout'
LIBRARY_SUFFIX = {"win32": ".dll", "darwin": ".dylib"}.get(sys.platform, ".so")
_TIMEOUT = 600


@dataclass(frozen=True)
class Compiler:
    """A C compiler that takes gcc's options."""

    command: tuple[str, ...]
    flags: tuple[str, ...] = ()
    """Those that choose the processor."""
    is_zig: bool = False

    @property
    def name(self) -> str:
        """What a user would call it."""
        return "zig cc" if self.is_zig else Path(self.command[0]).name

    def version(self) -> str:
        """The compiler's own first line about itself."""
        line = self.run("--version").partition("\n")[0].strip()
        return f"zig cc, {line.partition(' (')[0]}" if self.is_zig else line

    def run(self, *arguments: Argument) -> str:
        """Run the compiler and return what it printed.

        A failure is a MissingToolError if the compiler cannot compile anything, else an InputError.
        """
        done = self._attempt(arguments)
        if done.returncode == 0:
            return done.stdout
        said = "\n".join(done.stdout.strip().splitlines()[:20]) or f"exit status {done.returncode}"
        if not self.works():
            raise MissingToolError(f"{self.name} cannot compile C; repair or replace it. It said:\n{said}")
        raise InputError(f"{self.name} could not build the controller:\n{said}")

    def shared_library(
        self, sources: Iterable[Argument], output: Path, *, flags: Iterable[Argument] = (), libc: bool = False
    ) -> Path:
        """Build C99 files into `output` at -O2, for cffi's `dlopen`. `flags` adds -I, -D and the like.

        Pass `libc` if the files include more than the freestanding headers, such as <math.h>.
        """
        options = ["-std=c99", "-O2", "-shared"]
        if sys.platform != "win32":
            options.append("-fPIC")
        if self.is_zig and sys.platform == "linux" and not libc:
            options += ["-nostdlib", "-ffreestanding"]  # or zig first spends seconds building a C library
        self.run(*options, *flags, *sources, "-o", output, *(["-lm"] if libc else []))
        return output

    def _attempt(self, arguments: Iterable[Argument]) -> subprocess.CompletedProcess[str]:
        try:
            return subprocess.run(
                [*self.command, *self.flags, *arguments],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                encoding="utf-8",
                errors="replace",
                timeout=_TIMEOUT,
                check=False,
            )
        except OSError as error:
            raise MissingToolError(f"cannot run {self.name}: {error.strerror}") from error
        except subprocess.TimeoutExpired as error:
            raise MissingToolError(f"{self.name} did not finish within {_TIMEOUT} s") from error

    def works(self) -> bool:
        """Whether it compiles a file of two lines."""
        with tempfile.TemporaryDirectory(prefix="qsdgen-") as scratch:
            source, output = Path(scratch, "probe.c"), Path(scratch, "probe.o")
            source.write_text("#include <stdint.h>\nint32_t probe;\n", encoding="utf-8")
            return self._attempt(["-ffreestanding", "-c", source, "-o", output]).returncode == 0


def zig_compiler(*flags: str) -> Compiler | None:
    """The clang inside the `ziglang` package, if that is installed."""
    if importlib.util.find_spec("ziglang") is None:
        return None
    return Compiler((sys.executable, "-m", "ziglang", "cc"), flags, is_zig=True)


@cache
def _is_usable(compiler: Compiler) -> bool:
    """A Mac without its developer tools has a cc, a gcc and a clang that only ask to install them."""
    try:
        return compiler.works()
    except MissingToolError:
        return False


def host_compiler() -> Compiler:
    """The compiler that `CC` names, else the first of cc, gcc and clang that works, else zig's."""
    if chosen := os.environ.get("CC", "").strip():
        try:
            words = [chosen] if shutil.which(chosen) else shlex.split(chosen, posix=sys.platform != "win32")
        except ValueError as error:
            raise MissingToolError(f"CC is {chosen!r}, which is not a command: {error}") from error
        if not shutil.which(words[0]):
            raise MissingToolError(
                f"CC is {chosen!r}, but there is no such C compiler: install it, or unset CC to use "
                f"gcc, clang or the one from {CROSS_EXTRA}"
            )
        return Compiler(tuple(words))
    installed = [Compiler((found,)) for name in ("cc", "gcc", "clang") if (found := shutil.which(name))]
    if compiler := next(filter(_is_usable, installed), None) or zig_compiler():
        return compiler
    found = f"{installed[0].command[0]} cannot compile C" if installed else "no C compiler was found"
    raise MissingToolError(f"{found}: install gcc or clang, name a compiler in CC, or run {CROSS_EXTRA}")
