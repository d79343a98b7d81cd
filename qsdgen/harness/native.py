"""Builds C into shared libraries and loads them. Needs no Python headers, and leaves no file behind."""

import hashlib
import re
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

from cffi import FFI

from qsdgen.codegen.environment import environment
from qsdgen.common import data_folder
from qsdgen.errors import InputError, MissingToolError
from qsdgen.targets.sources import Sources, write_sources
from qsdgen.targets.toolchain import LIBRARY_SUFFIX, host_compiler

_loaded: dict[bytes, Any] = {}


@cache
def ffi() -> Any:
    """cffi, knowing the types of `templates/harness/interface.h`."""
    interface = FFI()
    interface.cdef((data_folder("templates") / "harness" / "interface.h").read_text(encoding="utf-8"))
    return interface


def render(template: str, **context: Any) -> str:
    """One C file of `templates/harness/`."""
    return environment().get_template(f"harness/{template}.j2").render(context)


def load_library(files: Sources, *flags: str, libc: bool = False) -> Any:
    """The library that these files make, given by relative path. Pass `libc` if they need <math.h>.

    Libraries are remembered by their whole text and each is loaded from a path of its own, so changed
    code under an old name is never taken for the old.
    """
    compiler = host_compiler()
    key = hashlib.sha256(repr((compiler, flags, sorted(files.items()))).encode()).digest()
    if key not in _loaded:
        # Windows cannot delete a library while it is loaded.
        with tempfile.TemporaryDirectory(prefix="qsdgen-", ignore_cleanup_errors=True) as scratch:
            write_sources(files, Path(scratch))
            sources = [Path(scratch, name) for name in files if name.endswith(".c")]
            output = Path(scratch, key.hex()[:16] + LIBRARY_SUFFIX)
            try:
                compiler.shared_library(sources, output, flags=["-fvisibility=hidden", *flags], libc=libc)
                _loaded[key] = ffi().dlopen(str(output), ffi().RTLD_NOW)
            except InputError as error:
                raise InputError(str(error).replace(str(Path(scratch, "src")), "src")) from None
            except OSError as error:
                if missing := re.search(r"undefined symbol: (\w+)", str(error)):
                    raise InputError(
                        f"the controller's C uses {missing[1]}, but does not define it"
                    ) from None
                raise MissingToolError(
                    f"cannot load what {compiler.name} built; it must compile for this machine, and TMPDIR "
                    f"must name a folder from which programs may run: {error}"
                ) from error
    return _loaded[key]
