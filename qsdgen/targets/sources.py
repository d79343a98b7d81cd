"""The controller's C, as the texts that were verified.

Whatever compiles a controller takes these texts and never a folder. So no edit to a folder, and no other
file in it, can reach a compiler.
"""

from collections.abc import Mapping
from pathlib import Path

Sources = Mapping[str, str]
"""The text of `src/NAME.h` and of `src/NAME.c`, by those relative paths."""


def write_sources(sources: Sources, scratch: Path) -> None:
    """Put the texts into a private folder, for a compiler to read."""
    for relative, text in sources.items():
        (scratch / relative).parent.mkdir(exist_ok=True)
        (scratch / relative).write_bytes(text.encode())
