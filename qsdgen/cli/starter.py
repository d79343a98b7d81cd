"""The specs that `qsdgen init` writes."""

import difflib
import textwrap
from pathlib import Path

from qsdgen.common import data_folder
from qsdgen.errors import InputError
from qsdgen.spec.names import usable_name
from qsdgen.storage import create_file

_STARTER = """\
# A cart that must stand still. Put in your own plant, in your own units, about its operating point.
name = "{name}"
period = "10 ms"  # or seconds, or a rate such as "100 Hz"

[plant]  # dx/dt = A x + B u. Every state is measured, unless you add C
A = [[0.0, 1.0], [0.0, -0.5]]  # or as in MATLAB: "[0 1; 0 -0.5]"
B = [[0.0], [2.0]]
states = ["position", "velocity"]
state_units = ["m", "m/s"]

[sensor]
range = [1.0, 4.0]  # full scale, plus and minus
bits = 12  # or step: what one count is worth

[actuator]
limit = 10.0  # full scale, plus and minus
bits = 8  # or step

# [goal]  # what is left out is chosen for you, and printed
# start = [0.2, 0.5]  # the box that the loop must recover from
# decay = 2.0  # every pole decays at least this fast, 1/s
"""


def _example(name: str) -> str:
    paths = {path.stem: path for path in sorted((data_folder("examples") / "specs").glob("*.toml"))}
    if name not in paths:
        close = difflib.get_close_matches(name, paths, 1)
        guess = f"; did you mean {close[0]}?" if close else "."
        raise InputError(f"there is no example {name!r}{guess} They are:\n{textwrap.fill(', '.join(paths))}")
    return paths[name].read_text(encoding="utf-8")


def write_starter(path: Path | None, example: str | None) -> Path:
    """Write the named example or a plain spec, named after its file. Never overwrites."""
    if example is None:
        path = path or Path("controller.toml")
        text = _STARTER.format(name=usable_name(path.stem))
    else:
        example = example.removesuffix(".toml")
        path, text = path or Path(f"{example}.toml"), _example(example)
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        create_file(path, text)
    except FileExistsError:
        raise InputError(f"{path} already exists, and init never overwrites: give another FILE") from None
    return path
