"""Numeric variables of a file in Octave's text format, which its `save` writes by default.

A variable is "# name:" and "# type:", then more such fields, then its numbers. The members of a cell, a
struct or an object follow it as variables of their own. A fault raises ValueError.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from qsdgen.spec.limits import MAX_TEXT_FILE_BYTES
from qsdgen.spec.values import check_size

_HEADING = re.compile(r"^[#%] name: (.*)\n[#%] type: (?:global )?(.*)\n", re.MULTILINE)
_FIELD = re.compile(r"^[#%] (\w+): *(.*)", re.MULTILINE)
_COMMENT = re.compile(r"^[#%].*", re.MULTILINE)
_HAVE_LENGTH_MEMBERS = ("scalar struct", "struct", "class", "function handle")


@dataclass(frozen=True)
class _Variable:
    name: str
    kind: str
    body: str

    @property
    def fields(self) -> dict[str, str]:
        return dict(_FIELD.findall(self.body))

    def shape_and_words(self) -> tuple[tuple[int, ...], list[str]]:
        """With "ndims", the first words are the shape."""
        fields, words = self.fields, _COMMENT.sub("", self.body).split()
        if "ndims" in fields:
            count = int(fields["ndims"])
            return tuple(map(int, words[:count])), words[count:]
        sides = [fields.get(key, fields.get("size", "1")) for key in ("rows", "columns")]
        return tuple(map(int, sides)), words

    @property
    def members(self) -> int:
        if self.kind == "cell":
            return math.prod(self.shape_and_words()[0])
        return int(self.fields.get("length", 0)) if self.kind in _HAVE_LENGTH_MEMBERS else 0


def is_octave_text(path: Path) -> bool:
    """Whether the file starts as that format does."""
    with path.open("rb") as file:
        return bool(re.match(rb"(\xef\xbb\xbf)?\s*[#%]", file.read(64)))


def _outermost(text: str) -> Iterator[_Variable]:
    """The variables that are not members of another."""
    parts, members_left = _HEADING.split(text)[1:], 0
    for name, kind, body in zip(parts[::3], parts[1::3], parts[2::3], strict=True):
        variable = _Variable(name.strip(), kind.strip(), body)
        if members_left == 0:
            yield variable
        members_left = max(members_left - 1, 0) + variable.members


def _number(word: str) -> complex:
    real, _, imaginary = word.strip("()").partition(",")
    return complex(float(real), float(imaginary or 0))


def _range(base: float, limit: float, increment: float) -> np.ndarray:
    steps = (limit - base) / increment if increment else 0.0
    count = max(math.floor(steps + 1e-12 * abs(steps)) + 1, 0)
    check_size((count,))
    return np.array([[base + k * increment for k in range(count)]])


def _array(variable: _Variable) -> np.ndarray | None:
    """None for what is not numeric."""
    kind, fields = variable.kind.split(), variable.fields
    if not kind or kind[-1] not in ("scalar", "matrix", "bool", "range", "double_range"):
        return None
    shape, words = variable.shape_and_words()
    check_size(shape)
    numbers = np.array([_number(word) for word in words])
    if kind[-1].endswith("range"):
        return _range(*numbers.real.tolist())
    result = np.zeros(shape, complex)
    expected = 3 * int(fields["nnz"]) if "sparse" in kind else math.prod(shape)
    expected = min(shape) if "diagonal" in kind or "permutation" in kind else expected
    if len(numbers) != expected:
        raise ValueError(f"has {len(numbers)} numbers where its heading promises {expected}")
    if "sparse" in kind:
        rows, columns = (numbers[k::3].real.astype(int) - 1 for k in (0, 1))
        result.flat[np.ravel_multi_index((rows, columns), shape)] = numbers[2::3]
    elif "diagonal" in kind:
        np.fill_diagonal(result, numbers)
    elif "permutation" in kind:
        rows = np.eye(shape[0])[numbers.real.astype(int) - 1]
        return rows.T if fields["orient"].strip() == "c" else rows
    else:
        result = numbers.reshape(shape, order="F" if "ndims" in fields else "C")
    return result


def read_octave(path: Path, wanted: list[str]) -> tuple[dict[str, Any], str]:
    """The wanted variables that are there, and in words what the file holds."""
    if path.stat().st_size > MAX_TEXT_FILE_BYTES:
        raise ValueError(f"as text it may have at most {MAX_TEXT_FILE_BYTES // 2**20} MiB")
    text = path.read_text(encoding="utf-8-sig", errors="replace")
    # A file that was cut short in its last number would otherwise read as another plant.
    if not text.endswith("\n"):
        raise ValueError("it ends in the middle of a line")
    found, names = {}, []
    for variable in _outermost(text):
        names.append(variable.name + (" (an object)" if variable.kind == "class" else ""))
        if variable.name in wanted:
            try:
                array = _array(variable)
            except ValueError as error:
                raise ValueError(f"{variable.name}: {error}") from None
            if array is not None and array.size:
                found[variable.name] = array  # After `save -append` the last one counts, as in Octave.
    return found, ", ".join(names[:12]) or "nothing"
