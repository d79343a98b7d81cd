"""The specs that `qsdgen init` writes."""

import difflib
import textwrap
from pathlib import Path

from qsdgen.common import data_folder
from qsdgen.errors import InputError
from qsdgen.spec.names import usable_name
from qsdgen.storage import create_file

_STARTER = """\
# A pendulum that a motor holds upright. Put in your own plant, in your own units.
name = "{name}"
period = "10 ms"  # or seconds, or a rate such as "100 Hz"

[parameters]  # the proof covers every value in each range
mass = "0.2 +- 10%"
friction = [0.001, 0.003]
length = 0.3
g = 9.81

[plant]  # or a linear model: A and B, num and den, or a file
states = ["angle", "speed"]
state_units = ["rad", "rad/s"]
inputs = ["torque"]
input_units = ["N m"]
equations = \"""
inertia = mass*length^2
angle' = speed
speed' = (torque + mass*g*length*sin(angle) - friction*speed)/inertia
\"""
# measured = ["angle"]  # one for each entry of sensor.range; left out, every state is measured

# [operating]  # the point to hold, if it is not 0
# angle = 0.1
# torque = "solve"

[sensor]
range = [1.0, 10.0]  # full scale, plus and minus; or min and max, for an ADC's raw codes
bits = 12  # or step: what one count is worth

[actuator]
limit = 1.0  # full scale, plus and minus; or min and max
bits = 8  # or step
rounding = "best"  # whichever of "toward-zero", "nearest" and "shaped" proves the least ripple

[goal]  # what is left out is chosen for you, and printed
start = [0.15, 0.5]  # the box that the loop must recover from
# decay = 2.0  # every pole decays at least this fast, 1/s
"""


def _example(name: str) -> str:
    paths = {path.stem: path for path in sorted(data_folder("examples").glob("*/*.toml"))}
    if name not in paths:
        close = difflib.get_close_matches(name, paths, 1)
        guess = f"; did you mean {close[0]}?" if close else "."
        raise InputError(
            f"there is no example {name!r}{guess} They are:\n{textwrap.fill(', '.join(sorted(paths)))}"
        )
    return paths[name].read_text(encoding="utf-8")


def write_starter(path: Path | None, example: str | None) -> Path:
    """Write the named example or the starter, named after its file. Never overwrites."""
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
