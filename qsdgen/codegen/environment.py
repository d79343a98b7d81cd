"""The Jinja environment over `templates/`, and the filters that make C literals and comments."""

import re
import unicodedata
from collections.abc import Iterable
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from functools import cache
from typing import TYPE_CHECKING

from qsdgen.codegen.names import code_width, field_name, local_name, width
from qsdgen.codegen.storage import storage_of
from qsdgen.common import data_folder
from qsdgen.kernel.program import Signal

if TYPE_CHECKING:
    from jinja2 import Environment

LINE_LENGTH = 100
_DIGITS = 4
_SPELLED = {
    "\N{MICRO SIGN}": "u",
    "\N{DEGREE SIGN}": "deg",
    "\N{OHM SIGN}": "ohm",
    "\N{MIDDLE DOT}": ".",
    "\N{SUPERSCRIPT TWO}": "^2",
    "\N{SUPERSCRIPT THREE}": "^3",
}


def _spelled(character: str) -> str:
    """Only old blocks of Unicode are looked up, so every version of Python gives the same answer."""
    if character in _SPELLED:
        return _SPELLED[character]
    name = unicodedata.name(character, "") if ord(character) <= 0x3C9 else ""
    if greek := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER ([A-Z]+)", name):
        return greek[2].lower() if greek[1] == "SMALL" else greek[2].title()
    if latin := re.fullmatch(r"LATIN (SMALL|CAPITAL) LETTER ([A-Z]) WITH .*", name):
        return latin[2].lower() if latin[1] == "SMALL" else latin[2]
    return f"<U+{ord(character):04X}>"


def comment_text(text: str) -> str:
    """Any text as one line of ASCII that can neither end, nest nor continue a C comment."""
    text = re.sub(r"[\x00-\x20]+", " ", text).strip(" ")
    text = re.sub(r"[^ -~]|\\$", lambda found: _spelled(found[0]), text)
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=[*/])|(?<=\?)(?=\?)", " ", text)


def integer_literal(value: int) -> str:
    """A signed C constant. The least int32_t has no literal, since its digits alone do not fit the type."""
    return "(-2147483647 - 1)" if value == -(2**31) else str(int(value))


def _moved(expression: str, offset: int, signal: Signal) -> str:
    """expression + offset, where one is a signal's count and the sum its code, or the other way round."""
    if not offset:
        return expression
    if 32 in (width([signal]), code_width([signal])) or abs(offset) == 2**15:  # int may have 16 bits
        expression = f"(int32_t){expression}"
    return f"({expression} {'+' if offset > 0 else '-'} {abs(offset)})"


def _directed(value: float, rounding: str) -> str:
    rounded = Context(prec=_DIGITS, rounding=rounding).plus(Decimal(repr(float(value))))
    return f"{float(rounded):g}"


def rounded_up(value: float) -> str:
    """A few digits that read back as no less than the value: for a bound or a settling time."""
    return _directed(value, ROUND_CEILING)


def rounded_down(value: float) -> str:
    """A few digits that read back as no more than the value: for a start box."""
    return _directed(value, ROUND_FLOOR)


def columns(rows: list[list[str]]) -> list[str]:
    """The lines of a table, with its cells aligned."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def fill(items: Iterable[object], indent: int, suffix: str = "") -> list[str]:
    """Items, each with a suffix, joined by spaces into lines that fit beside an indent. None is split."""
    lines: list[str] = []
    for item in items:
        text = f"{item}{suffix}"
        if lines and indent + len(lines[-1]) + len(text) < LINE_LENGTH:
            lines[-1] += f" {text}"
        else:
            lines.append(text)
    return lines


@cache
def environment() -> "Environment":
    """Templates are named by their path under `templates/`. Nothing is escaped unless a filter does it."""
    # Imported here, since `qsdgen check` needs this module's rounding and no template.
    from jinja2 import Environment, FileSystemLoader, StrictUndefined

    jinja = Environment(
        loader=FileSystemLoader(data_folder("templates")),
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    jinja.filters.update(
        comment=comment_text,
        literal=integer_literal,
        up=rounded_up,
        down=rounded_down,
        columns=columns,
        fill=fill,
        local=local_name,
        to_code=lambda count, signal: _moved(count, signal.origin, signal),
        to_count=lambda code, signal: _moved(code, -signal.origin, signal),
        field=lambda signal, name: field_name(name, signal),
        words=lambda program, name, pointer: storage_of(program).words(name, pointer),
        ctype=lambda signal: f"int{width([signal])}_t",
        fast_type=lambda signal: "int" if width([signal]) == 16 else "int32_t",
    )
    return jinja
