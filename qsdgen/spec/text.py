"""A spec file as editors save it: its encoding, its syntax, and the line on which a key stands."""

import codecs
import re
import tomllib
import warnings
from pathlib import Path
from typing import Any

from qsdgen.errors import InputError
from qsdgen.spec.limits import MAX_NESTING, MAX_SPEC_BYTES, MAX_STATES
from qsdgen.spec.values import shown

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UNMARKED = (
    (rb"[^\0]\0\0\0", "utf-32-le"),
    (rb"\0\0\0[^\0]", "utf-32-be"),
    (rb"[^\0]\0", "utf-16-le"),
    (rb"\0[^\0]", "utf-16-be"),
)
# Every branch matches up to the end of an unclosed string, so one pass is enough for any input.
_STRING_OR_COMMENT = re.compile(
    r'"""(?:[^"\\]|\\[\s\S]|"(?!""))*+"{0,5}'
    r"|'''(?:[^']|'(?!''))*+'{0,5}"
    r'|"(?:[^"\\\n]|\\.)*+"?'
    r"|'[^'\n]*+'?"
    r"|#.*"
)
_TYPOGRAPHY = {
    **dict.fromkeys(map(ord, "\u00a0\u2002\u2003\u2007\u2009\u202f\u3000\f"), " "),
    **dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff"), ""),
    ord("\N{MINUS SIGN}"): "-",
}
_DECIMAL_COMMA = "a decimal comma? Write numbers with a point (0.5), and with no thousands separator"
_SYNTAX_HINTS = (
    (r"^\s*```", "this is a Markdown fence: delete it, and the one at the end"),
    (r"[\u2018\u2019\u201c-\u201e\u00ab\u00bb]", 'the quotes are curly: use straight ones (")'),
    (r"[\u2010-\u2015]", "a dash stands for a minus sign: use -"),
    (r"=\s*[+-]?\d+,\d|\d,0\d", _DECIMAL_COMMA),
    (r"^\s*(?:%|//|;)", "a comment starts with #"),
    (r"=\s*[\d.]+\s*(?:[mun\u00b5\u03bc]?s|[kM]?Hz)\b", 'a time with a unit takes quotes: "10 ms"'),
    (r"\[.*(?:;.*\]|\d\s+[-+]?\d)", 'part the entries with commas, or quote a MATLAB literal: "[0 1; -1 0]"'),
    (r"(?<![\w.])\.\d|\d\.(?!\d)", "a number needs a digit on each side of its point: 0.5, 5.0"),
    (r"=.*(?:[\d)]\s*[*/^]|\bpi\b)", "a value must be a plain number, not a formula"),
    (r";\s*$", "a line takes no semicolon at its end"),
    (r"=\s*(?!true|false|inf|nan)[^\W\d]", "text takes quotes"),
    (r"^\s*\w+\s*:", "a key is followed by =, not by a colon"),
)
_KEY_LINE = re.compile(r"\s*+(?:\[\s*+([A-Za-z_][\w.-]*+)\s*+\]|([\w.-]++)\s*+=)")


def _code(text: str, *, keep_strings: bool = False) -> str:
    """The text, line for line, without its comments and with its strings emptied."""

    def blank(match: re.Match[str]) -> str:
        if match[0].startswith("#"):
            return ""
        return match[0] if keep_strings else '""' + "\n" * match[0].count("\n")

    return _STRING_OR_COMMENT.sub(blank, text)


def _line_at(text: str, offset: int) -> int:
    return text.count("\n", 0, offset) + 1


def _decode_bytewise(data: bytes, path: Path) -> str:
    """UTF-8, with any line that is not UTF-8 read as Windows-1252."""
    lines, guessed = [], []
    for number, line in enumerate(data.splitlines(), 1):
        try:
            lines.append(line.decode("utf-8"))
        except UnicodeDecodeError:
            lines.append(line.decode("cp1252", "replace"))
            guessed.append(number)
    text = "\n".join(lines)
    code = _code(text, keep_strings=True).split("\n") if guessed else []
    doubtful = [number for number in guessed if not code[number - 1].isascii()]
    for number in doubtful:
        # No Western word has three accented letters in a row, and most words of other scripts would.
        if re.search("\ufffd|[\u00c0-\u024f]{3}", code[number - 1]):
            raise InputError(
                f"{path}, line {number}: the text is neither UTF-8 nor Windows-1252, and a file does not say "
                "which code page it is in: save it as UTF-8"
            )
    if doubtful:
        warnings.warn(
            f"{path}, line {doubtful[0]}: not UTF-8, so read as Windows-1252: "
            f"{shown(code[doubtful[0] - 1].strip())}. If that looks wrong, save the file as UTF-8",
            UnicodeWarning,
            stacklevel=2,
        )
    return text


def _decode(data: bytes, path: Path) -> str:
    if data.startswith((b"MATLAB ", b"PK\x03\x04", b"\x93NUMPY")):
        raise InputError(f"{path} is a data file, not a TOML spec: name it in a spec, as plant.file")
    wide = [name for mark, name in _MARKS if data.startswith(mark)]
    wide += [name for pattern, name in _UNMARKED if re.match(pattern, data)]
    if wide:
        try:
            text = re.sub(r"\r\n?", "\n", data.decode(wide[0]))
        except UnicodeDecodeError:
            raise InputError(f"{path} starts as {wide[0].upper()} but is not: save it as UTF-8") from None
    else:
        text = _decode_bytewise(data.removeprefix(codecs.BOM_UTF8), path)
    text = text.rstrip("\0\x1a\n") + "\n"
    if "\0" in text:
        line = _line_at(text, text.index("\0"))
        raise InputError(f"{path}, line {line}: a zero byte, so this is not text, or it mixes two encodings")
    return text


def _plain_typography(text: str) -> str:
    """Undo, outside strings and comments, what pasting from a web page or a PDF does unseen."""
    parts, done = [], 0
    for match in _STRING_OR_COMMENT.finditer(text):
        parts += [text[done : match.start()].translate(_TYPOGRAPHY), match[0]]
        done = match.end()
    return "".join(parts) + text[done:].translate(_TYPOGRAPHY)


def read_text(path: Path) -> str:
    """The file's text, with "\\n" line ends, whatever it was saved as."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_SPEC_BYTES + 1)
    except IsADirectoryError:
        raise InputError(f"{path} is a folder, but a spec is a TOML file") from None
    except FileNotFoundError:
        raise InputError(f"{path} does not exist; `qsdgen init` writes a spec to start from") from None
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
    if len(data) > MAX_SPEC_BYTES:
        raise InputError(
            f"{path} is too large: a spec is at most {MAX_SPEC_BYTES // 2**20} MiB, "
            "which is ample for the largest plant that qsdgen takes"
        )
    return _plain_typography(_decode(data, path))


def _refuse_deep_nesting(text: str, path: Path) -> None:
    """The parser recurses on brackets, and takes quadratic time over the dots of a key."""
    code, depth, dots = _code(text), 0, 0
    for match in re.finditer(r"[][{}.,=\n]", code):
        depth = max(0, depth + (match[0] in "[{") - (match[0] in "]}"))
        dots = dots + 1 if match[0] == "." else 0
        # A row of a matrix that lacks its commas has many dots too, and deserves the parser's message.
        if depth > MAX_NESTING or dots > MAX_STATES:
            line = _line_at(code, match.start())
            raise InputError(f"{path}, line {line}: nested too deeply; a spec needs only lists of lists")


def parse(text: str, path: Path) -> dict[str, Any]:
    """The TOML document, or an error with the line and the likely cause."""
    _refuse_deep_nesting(text, path)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        reason, _, place = str(error).rpartition(" (at ")
    except ValueError:
        raise InputError(f"{path} holds a number with thousands of digits") from None
    found = re.match(r"line (\d+)", place)
    number = int(found[1]) if found else text.count("\n")
    line, code = (whole.split("\n")[number - 1][:2000] for whole in (text, _code(text)))
    if reason.startswith(("Cannot overwrite", "Cannot declare")):
        cause = "this is given twice"
    elif "\\" in line and re.search("escape|hex", reason):
        cause = "a backslash in double quotes is an escape: use / in a path, or single quotes"
    elif not found:
        cause = "the file ends inside a list or a string: a closing bracket or quote is missing"
    else:
        cause = next((hint for pattern, hint in _SYNTAX_HINTS if re.search(pattern, code)), reason[:100])
    raise InputError(f"{path}, line {number}: not valid TOML at {shown(line.strip())}: {cause}")


def _place(lines: list[str], key: str) -> tuple[int, str] | None:
    """The number of the line that sets a key or opens a table, and its code up to the next key."""
    table, starts = "", []
    for index, line in enumerate(lines):
        if match := _KEY_LINE.match(line):
            table = f"{match[1]}." if match[1] else table
            starts.append((index, match[1] or table + match[2]))
    for (index, name), (end, _) in zip(starts, [*starts[1:], (len(lines), "")], strict=False):
        if name == key:
            return index + 1, "\n".join(lines[index:end])
    return None


def _lines_before(inner: int, lines: list[str]) -> int:
    """How far below its key a line of a text in triple quotes stands; 0 for a text of another kind."""
    opening = re.fullmatch(r"""[^=]*=\s*(?:"{3}|'{3})(.*)""", lines[0])
    if not opening or any("\\" in line for line in lines[: inner + 1]):
        return 0
    return inner - 1 if opening[1] else inner  # TOML drops a line end that follows the quotes at once.


def locate(message: str, text: str, path: Path) -> str:
    """Put the file and the line before each line of a message that starts with a key."""
    lines, located = _code(text).split("\n"), []
    for fault in message.split("\n"):
        place = _place(lines, fault.split(" ", 1)[0].rstrip(":,"))
        if place is None:
            located.append(f"{path}: {fault}")
            continue
        # [0,5] is valid TOML for two numbers, so a decimal comma in a list shows only as a wrong value.
        number, code = place
        if inner := re.match(r"plant\.equations, line (\d+)", fault):
            number += _lines_before(int(inner[1]), text.split("\n")[number - 1 :])
        commas = re.search(r"\d,\d", code) and not re.search(r"\d\.\d", code) and "not a key" not in fault
        located.append(f"{path}, line {number}: {fault}" + (f". Is there {_DECIMAL_COMMA}" if commas else ""))
    return "\n".join(located)
