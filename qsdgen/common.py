"""Types and lookups that every stage shares."""

from collections.abc import Callable
from pathlib import Path

from qsdgen.kernel.arrays import Array as Array
from qsdgen.kernel.arrays import Counts as Counts

VERSION = "0.2.0"
"""Of this release. The package's metadata is read from here."""

Progress = Callable[[str], None]
"""Receives one short line each time that long work moves on."""


def silent(_: str) -> None:
    """The `Progress` that shows nothing."""


def data_folder(name: str) -> Path:
    """Where `templates`, `firmware` or `examples` lies: in the checkout, or inside an installed wheel."""
    package = Path(__file__).resolve().parent
    packed = package / "_data" / name
    return packed if packed.is_dir() else package.parent / name


def firmware_folder() -> Path:
    """The firmware's sources, CMake module and toolchain files."""
    return data_folder("firmware")
