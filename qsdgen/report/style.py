"""The look that every plot shares, and the ways in which a figure leaves as a file or as inline SVG."""

import io
import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from matplotlib import rc_context, style
from matplotlib.figure import Figure

from qsdgen.errors import InputError
from qsdgen.storage import write_file

INK = "#1f2933"
MUTED = "#5f6b7a"
STATE = "#1f5fa8"
COMMAND = "#b85c00"
BOUND = "#1b7f4d"
BOUND_FILL = "#dcf0e4"
ATTRACTOR = "#8a3fa0"
ATTRACTOR_FILL = "#e4cfec"
BASELINE = "#8b95a3"
SPREAD = "#b9c2cd"
WORST = "#c2413b"

_SETTINGS: dict[Any, Any] = {
    "font.size": 8.5,
    "font.family": "DejaVu Sans",
    "text.color": INK,
    "text.parse_math": False,  # A label with two dollar signs stays text.
    "axes.edgecolor": "#aab2bd",
    "axes.labelcolor": INK,
    "axes.linewidth": 0.7,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 9,
    "axes.titlelocation": "left",
    "axes.grid": True,
    "grid.color": INK,
    "grid.alpha": 0.09,
    "grid.linewidth": 0.6,
    "xtick.color": MUTED,
    "ytick.color": MUTED,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "xtick.major.size": 0,
    "ytick.major.size": 0,
    "lines.linewidth": 1.1,
    "legend.frameon": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "qsdgen",
}
_UNDATED: dict[str, dict[str, Any]] = {
    "png": {"Software": None},
    "svg": {"Date": None},
    "pdf": {"CreationDate": None},
}
_settings_lock = threading.RLock()


@contextmanager
def plot_style() -> Iterator[None]:
    """Make and save figures inside this. The user's own matplotlib settings are set aside, then restored."""
    with _settings_lock, style.context("default"), rc_context(_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=r"Glyph \d+|Matplotlib currently does not support")
        yield


def label(name: str, unit: str = "", *, longest: int = 24, joint: str = " ") -> str:
    """A user's name and unit, printable and short enough for an axis."""

    def fitted(text: str) -> str:
        text = "".join(character if character.isprintable() else " " for character in text)
        head = (longest - 1) // 2
        return text if len(text) <= longest else f"{text[:head]}…{text[head + 1 - longest :]}"

    return f"{fitted(name)}{joint}[{fitted(unit)}]" if unit else fitted(name)


def picture_format(path: str | PathLike[str]) -> str:
    """The format that a file's name asks for."""
    if (suffix := Path(path).suffix.lower()[1:]) in _UNDATED:
        return suffix
    raise InputError(f"cannot draw {path}: the name must end in .png, .svg or .pdf")


def _drawn(figure: Figure, kind: str) -> bytes:
    with plot_style(), io.BytesIO() as content:
        figure.savefig(content, format=kind, dpi=110, metadata=_UNDATED[kind])
        return content.getvalue()


def save_figure(figure: Figure, path: str | PathLike[str]) -> None:
    """Write a .png, .svg or .pdf. A figure that cannot be drawn leaves the file as it was."""
    write_file(path, _drawn(figure, picture_format(path)))


def inline_svg(figure: Figure, name: str, description: str) -> str:
    """An <svg> element for a page, with no fixed size. `name` keeps its ids apart from other figures'."""
    root = ElementTree.fromstring(_drawn(figure, "svg"))
    ids: dict[str, str] = {}

    def renamed(old: str) -> str:
        return ids.setdefault(old, f"{name}-{len(ids)}")

    for element in root.iter():
        element.tag, element.tail = element.tag.rpartition("}")[2], None
        element[:] = [child for child in element if not child.tag.endswith(("}metadata", "}style"))]
        if element.tag == "g":
            element.attrib.pop("id", None)
        if element.tag not in ("text", "tspan"):
            element.text = None
        attributes = {key.rpartition("}")[2]: value for key, value in element.attrib.items()}
        for key, value in attributes.items():
            if key == "id":
                value = renamed(value)
            elif key in ("href", "clip-path"):
                value = re.sub(r"(?<=#)\w+", lambda found: renamed(found[0]), value)
            elif key in ("d", "x", "y", "width", "height"):
                value = re.sub(r"-?\d+\.\d+", lambda found: f"{float(found[0]):.1f}", " ".join(value.split()))
            attributes[key] = value
        element.attrib = attributes
    root.attrib = {"viewBox": root.attrib["viewBox"], "role": "img", "aria-label": description}
    return ElementTree.tostring(root, encoding="unicode")
