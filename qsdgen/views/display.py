"""Tables and sentences that show alike in a terminal and in a notebook."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape

Facts = list[tuple[str, str]]
"""The rows of a table of names and values."""


def one_line(text: str) -> str:
    """The text with a space for each character that would move a terminal's cursor or command it."""
    return re.sub("[\0-\x1f\x7f-\x9f\u2028-\u202e]", " ", text)


def _width(text: str) -> int:
    """Columns on a terminal."""
    return sum(0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF") for c in text)


@dataclass(frozen=True)
class Table:
    """Cells of text. A column that is empty in every row is left out."""

    header: Sequence[str] | None
    rows: Sequence[Sequence[str]]
    numeric: Sequence[int] = ()
    """The columns that are aligned to the right."""

    def _cells(self) -> list[list[tuple[str, bool]]]:
        used = [k for k, column in enumerate(zip(*self.rows, strict=True)) if any(column)]
        lines = [*([self.header] if self.header else []), *self.rows]
        return [[(one_line(line[k]), k in self.numeric) for k in used] for line in lines]

    def __str__(self) -> str:
        cells = self._cells()
        widths = [max(_width(text) for text, _ in column) for column in zip(*cells, strict=True)]

        def padded(cell: tuple[str, bool], width: int) -> str:
            text, right = cell
            gap = " " * (width - _width(text))
            return gap + text if right else text + gap

        return "\n".join("  ".join(map(padded, row, widths)).rstrip() for row in cells)

    def html(self) -> str:
        """The same, with every cell escaped."""
        rows = []
        for index, row in enumerate(self._cells()):
            tag = "th" if index == 0 and self.header else "td"
            cells = (
                f'<{tag} style="text-align:{"right" if right else "left"}">{escape(text)}</{tag}>'
                for text, right in row
            )
            rows.append(f"<tr>{''.join(cells)}</tr>")
        return f"<table>{''.join(rows)}</table>"


class Summary:
    """Paragraphs and tables, in order. Empty paragraphs are left out."""

    def __init__(self, *blocks: Table | str | None) -> None:
        self.blocks = tuple(block for block in blocks if block)

    def __repr__(self) -> str:
        return "\n\n".join(map(str, self.blocks))

    def _repr_html_(self) -> str:
        return "".join(
            block.html() if isinstance(block, Table) else "<p>" + escape(block).replace("\n", "<br>") + "</p>"
            for block in self.blocks
        )


def remarks(kind: str, texts: Sequence[str]) -> str:
    """A paragraph with a line for each text."""
    return "\n".join(f"{kind}: {one_line(text)}" for text in texts)


def duration(seconds: float, digits: int = 3) -> str:
    """A time in s, ms or us, whichever reads best."""
    factor, unit = next(((f, u) for f, u in ((1, "s"), (1e3, "ms")) if seconds * f >= 1), (1e6, "us"))
    return f"{float(f'{seconds * factor:.{digits}g}'):.{max(digits, 6)}g} {unit}" if seconds else "0 s"
