"""Numbers, times and arrays, from the forms in which people write them.

Each function raises ValueError with the rest of a sentence that starts with the key's name.
"""

import math
import numbers
import re
import reprlib
from collections.abc import Callable
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np

from qsdgen.common import Array
from qsdgen.spec.limits import MAX_ENTRIES, MAX_LABEL_LENGTH, MAX_MAGNITUDE, MAX_SPEC_BYTES, PLANT_LIMITS

Polynomials = list[list[np.ndarray]]
"""Coefficients in falling powers, for each output and each input."""

NUMBER = r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]{1,3})?"
_SECONDS = {
    **dict.fromkeys(("s", "sec", "second", "seconds"), Fraction(1)),
    **dict.fromkeys(("ms", "msec"), Fraction(1, 10**3)),
    **dict.fromkeys(("us", "usec", "\N{MICRO SIGN}s", "\N{GREEK SMALL LETTER MU}s"), Fraction(1, 10**6)),
    "ns": Fraction(1, 10**9),
    "min": Fraction(60),
    "h": Fraction(3600),
}
_HERTZ = {"Hz": 1, "hz": 1, "kHz": 10**3, "khz": 10**3, "KHz": 10**3, "MHz": 10**6}


def shown(value: object) -> str:
    """A value as it may appear in a message: short, and on one line."""
    if isinstance(value, bool | np.bool_):
        return str(bool(value)).lower()
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, int) and value.bit_length() > 400:
        return "a huge integer"
    short = reprlib.Repr()
    short.maxstring, short.maxlevel = 60, 2
    return " ".join(short.repr(value).splitlines())


def counted(count: int, noun: str) -> str:
    """`1 state`, `3 states`."""
    plural = noun[:-1] + "ies" if noun.endswith("y") else noun + "s"
    return f"{count} {noun if count == 1 else plural}"


def number(value: Any) -> float:
    """A finite real number. Neither a boolean nor text is one."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, str):
        if re.fullmatch(r"\s*[+-]?\d+,\d+\s*", value):
            raise ValueError(f"is the text {shown(value)}, with a decimal comma: use a point and no quotes")
        advice = ": remove the quotes" if re.fullmatch(NUMBER, value.strip()) else ""
        raise ValueError(f"is the text {shown(value)}, but must be a number{advice}")
    if isinstance(value, complex | np.complexfloating):
        if value.imag != 0:
            raise ValueError(f"is complex ({value}), but signals are real: use a real state basis")
        value = value.real
    if isinstance(value, bool) or not isinstance(value, numbers.Real | Decimal):
        raise ValueError(f"is {shown(value)}, but must be a number")
    try:
        result = float(value)
    except OverflowError:
        result = math.inf
    if not math.isfinite(result):
        raise ValueError(f"is {shown(value)}, but must be finite")
    if abs(result) > MAX_MAGNITUDE:
        raise ValueError(f"is {result:g}, but must be within {MAX_MAGNITUDE:g}: choose other units")
    return result


def whole(value: Any) -> int:
    """An integer, which may be written 12.0."""
    result = number(value)
    if not result.is_integer():
        raise ValueError(f"is {result}, but must be a whole number")
    return int(result)


def seconds(value: Any, *, rate: bool = False) -> float:
    """Seconds, from a number or from text such as "10 ms"; with `rate`, from "1 kHz" too."""
    if not isinstance(value, str):
        return number(value)
    text = value.strip()
    if re.search(r"\d,\d", text):
        raise ValueError(f"is {shown(value)}, with a comma: use a decimal point, and no thousands separator")
    match = re.fullmatch(rf"({NUMBER})\s*([^\W\d]+)", text) if len(text) < 100 else None
    if match:
        amount, unit = Fraction(match[1]), match[2]
        if unit in _SECONDS:
            return number(amount * _SECONDS[unit])
        if rate and unit in _HERTZ:
            if amount <= 0:
                raise ValueError(f"is {shown(value)}, but a rate must be above 0")
            return number(1 / (amount * _HERTZ[unit]))
    rates = ', or a rate such as "1 kHz" (Hz, kHz, MHz)' if rate else ""
    raise ValueError(
        f"is the text {shown(value)}, but must be seconds with no quotes, "
        f'or a time such as "10 ms" (ns, us, ms, s, min, h){rates}'
    )


def fraction(value: Any) -> float:
    """A plain ratio, from a number or from text such as "2%" or "50 ppm"."""
    match = re.fullmatch(rf"({NUMBER})\s*(%|ppm)", value.strip()[:100]) if isinstance(value, str) else None
    return number(Fraction(match[1]) / (100 if match[2] == "%" else 10**6) if match else value)


def boolean(value: Any) -> bool:
    """True or false. Neither a number nor text is one."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"is {shown(value)}, but must be true or false, with no quotes")
    return bool(value)


def number_or_expression(value: Any) -> float | str:
    """A number, or text that is left for the parser of expressions."""
    return str(value) if isinstance(value, str) else number(value)


def _matlab_words(row: str) -> list[str]:
    """The entries of a row. As in MATLAB, "a - b" and "(a -b)" are one entry, and "a -b" is two."""
    row = re.sub(r" ?([+-]) ", r"\1", re.sub(r" ?([*/^,]) ?", r"\1", row)).removesuffix(",")
    words, depth, start = [], 0, 0
    for match in re.finditer(r"[(), ]", row):
        depth += (match[0] == "(") - (match[0] == ")")
        if depth == 0 and match[0] in ", ":
            words.append(row[start : match.start()])
            start = match.end()
    return [*words, row[start:]]


def _matlab_row(row: str, expressions: bool) -> list[float | str]:
    words = _matlab_words(row) if expressions else re.split(r"\s*,\s*|\s+", row.removesuffix(",").rstrip())
    tight, spaced = re.search(r"\d,\d", row), re.search(r"[\d.]\s+[-+.\d]", row)
    if re.search(r"\d,0\d", row) or (tight and spaced and "." not in row):
        raise ValueError(
            f"has the row {shown(row)}, which seems to use a decimal comma: write decimals with a point, "
            "and part the entries with spaces or with commas, not both"
        )
    for word in words:
        if re.fullmatch(r"[-+.\deE]*\d\.?[ij]", word):
            raise ValueError(f"is complex ({shown(word)}), but signals are real: use a real state basis")
        if not (expressions or re.fullmatch(NUMBER, word)):
            raise ValueError(
                f"holds {shown(word)}, but each entry must be a plain finite number, not a name or a formula"
            )
    return [float(word) if re.fullmatch(NUMBER, word) else word for word in words]


def _matlab(text: str, expressions: bool) -> Array:
    """A literal such as "[0 1; -1 0]", with MATLAB's comments, continued lines and transpose."""
    plain = re.sub(r"%.*", "", text.replace("\N{MINUS SIGN}", "-"))
    plain = re.sub(r"\.\.\..*\n?", " ", plain).strip().removesuffix(";").rstrip()
    match = re.fullmatch(r"\[([^\[\]]*)\](\.?')?", plain)
    if not match:
        raise ValueError(
            f'is the text {shown(text)}, which is no MATLAB literal such as "[0 1; -1 0]"; '
            "a list of lists takes no quotes"
        )
    rows = [" ".join(row.split()) for row in re.split(r"[;\n]", match[1])]
    result = array([_matlab_row(row, expressions) for row in rows if row], expressions)
    return result.T if match[2] else result


def _entry(read: Callable[[Any], float | str], value: Any, place: str) -> float | str:
    try:
        return read(value)
    except ValueError as error:
        raise ValueError(f"{place} {error}") from None


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or (isinstance(value, np.ndarray) and value.ndim > 0)


def check_size(shape: tuple[int, ...]) -> None:
    """Refuse an array that is far past the limits, before any memory is spent on it."""
    if math.prod(max(size, 1) for size in shape) > MAX_ENTRIES:
        raise ValueError(f"has {' x '.join(map(str, shape))} entries, but {PLANT_LIMITS}")


def array(value: Any, expressions: bool = False) -> Array:
    """A fresh array of at most two dimensions, from a number, lists, numpy, scipy.sparse or MATLAB text.

    With `expressions` an entry may be text, and an array that has such an entry holds objects.
    """
    if isinstance(value, str) and "[" in value:
        return _matlab(value, expressions)
    entries = np.array(_rows(value, number_or_expression if expressions else number), dtype=object)
    return entries if any(isinstance(entry, str) for entry in entries.flat) else entries.astype(float)


def _rows(value: Any, read: Callable[[Any], float | str]) -> Any:
    """One entry, a list of them, or a list of equally long lists."""
    if hasattr(value, "toarray") or hasattr(value, "__array__"):
        check_size(np.shape(value))
        value = (value.toarray() if hasattr(value, "toarray") else np.asarray(value)).tolist()
    if not _is_list(value):
        return read(value)
    if len(value) == 0:
        raise ValueError("is empty")
    check_size((len(value),))
    if not any(_is_list(row) for row in value):
        return [_entry(read, entry, f"entry {k}") for k, entry in enumerate(value, 1)]
    for k, row in enumerate(value, 1):
        if not _is_list(row):
            raise ValueError(f"mixes rows with single values: row {k} is {shown(row)}")
        if len(row) != len(value[0]):
            first = counted(len(value[0]), "entry")
            raise ValueError(f"has rows of different lengths: row 1 has {first}, but row {k} has {len(row)}")
    if len(value[0]) == 0:
        raise ValueError("is empty")
    check_size((len(value), len(value[0])))
    return [
        [_entry(read, entry, f"row {i}, column {j}") for j, entry in enumerate(row, 1)]
        for i, row in enumerate(value, 1)
    ]


def vector(value: Any, expressions: bool = False) -> Array:
    """One number (no dimension) or a list, which may be written as one row or one column."""
    result = array(value, expressions)
    if result.ndim < 2:
        return result
    if 1 not in result.shape:
        raise ValueError(f"is a {len(result)} x {result.shape[1]} matrix, but must be one number or a list")
    return result.ravel()


def polynomials(value: Any, expressions: bool = False) -> Polynomials:
    """One list of coefficients, or such lists nested as [output][input][coefficients]."""
    rows = [row for row in value if _is_list(row)] if _is_list(value) else []
    if not any(_is_list(entry) for row in rows for entry in row):
        if len(rows) > 1 and any(len(row) > 1 for row in rows):
            raise ValueError(
                "is a matrix, but must be one list of coefficients, or such lists nested three deep, "
                "as [output][input][coefficients]"
            )
        return [[np.atleast_1d(vector(value, expressions))]]
    if len(rows) < len(value) or any(len(row) != len(rows[0]) for row in rows):
        raise ValueError("must have a row for each output, and in every row a polynomial for each input")
    check_size((len(rows), len(rows[0])))
    found: Polynomials = [[] for _ in rows]
    for i, row in enumerate(rows):
        for j, entry in enumerate(row):
            try:
                found[i].append(np.atleast_1d(vector(entry, expressions)))
            except ValueError as error:
                raise ValueError(f"at [{i}][{j}] {error}") from None
    return found


def _require_writable(text: str) -> None:
    if re.search("[\0\ud800-\udfff]", text):
        raise ValueError(f"holds {shown(text)}, with a character that no text file can hold")


def texts(value: Any) -> tuple[str, ...]:
    """Lines or expressions: one text, or a list of them."""
    found = value if _is_list(value) else [value]
    for text in found:
        if not isinstance(text, str):
            raise ValueError(f"holds {shown(text)}, but must be text in quotes")
        _require_writable(text)
    if len(found) == 0:
        raise ValueError("is empty")
    if sum(map(len, found)) > MAX_SPEC_BYTES:
        raise ValueError(f"has more than {MAX_SPEC_BYTES} characters: simplify the plant")
    return tuple(map(str, found))


def labels(value: Any) -> str | tuple[str, ...]:
    """One text for every channel, or a list of them."""
    found = value if _is_list(value) else [value]
    for text in found:
        if not isinstance(text, str):
            raise ValueError(f"holds {shown(text)}, but a label must be text in quotes")
        if len(text) > MAX_LABEL_LENGTH:
            raise ValueError(f"holds a label of {len(text)} characters, but the most is {MAX_LABEL_LENGTH}")
        _require_writable(text)
    return tuple(map(str, found)) if _is_list(value) else str(value)
