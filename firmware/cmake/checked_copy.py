"""Runs `qsdgen check` on a build folder for Qsdgen.cmake, and copies the verified C into the build tree.

The self-test and the firmware's binding are written afresh from the verified program, so that no file of
the folder reaches the compiler unchecked. Prints the files whose change calls for another check.
"""

import argparse
import sys
from pathlib import Path

from qsdgen.audit import check_folder
from qsdgen.certify.record import Record
from qsdgen.codegen.library import render_library
from qsdgen.errors import QsdgenError
from qsdgen.kernel.problem import exact_time
from qsdgen.storage import write_file

BINDING = "extras/firmware-binding.h"


def library_files(record: Record) -> dict[str, str]:
    """The files around the controller. A header of format 1 lacks two macros that the binding reads."""
    spec, files = record.certified.spec, render_library(record.certified)
    if record.version is None:
        for macro, seconds in (("DELAY_NS", spec.delay), ("JITTER_NS", spec.jitter)):
            files[BINDING] += f"#define {spec.name}_{macro} {round(exact_time(seconds) * 10**9)}ULL\n"
    return files


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("folder", "copy"):
        parser.add_argument(name, type=Path)
    arguments = parser.parse_args()
    try:
        checked = check_folder(arguments.folder)
        for name, text in (library_files(checked.record) | checked.sources).items():
            path = arguments.copy / name
            # A file that is left alone is not compiled again.
            if path.suffix in (".c", ".h") and not (path.is_file() and path.read_bytes() == text.encode()):
                write_file(path, text)
    except QsdgenError as error:
        print(f"qsdgen: {error}", file=sys.stderr)
        return error.exit_status
    print(*((arguments.folder / name).as_posix() for name in ("design.json", *checked.sources)), sep="\n")
    return 0


if __name__ == "__main__":
    sys.exit(main())
