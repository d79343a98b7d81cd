"""Cuts C text into tokens, and refuses any text that two compilers could cut in different ways.

A compiler replaces trigraphs and joins lines that end in a backslash before it looks for comments, so
either can turn a comment into code. Neither is imitated here. Trigraphs are refused, and a backslash may
end a line only where joining changes nothing: after a blank in a directive, which is where clang-format
puts it, or well inside a block comment.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from typing import NamedTuple

from qsdgen.errors import ClaimError

END_OF_DIRECTIVE = "\n"

_ANYWHERE_REFUSED = (
    (r"\?\?[=/'()!<>-]", "a trigraph, which only some compilers replace"),
    (r"\r", "a carriage return without a line feed, which only some compilers take for a new line"),
    (
        "[\0-\x08\x0b\x0e-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]",
        "a control character, which can hide text from a compiler or from a reader",
    ),
)
# There is no token for / % . or ', so there are no character constants, and no digraphs with %.
_PIECE = re.compile(
    r"""
      (?P<blank>    [ \t]+ )
    | (?P<newline>  \n )
    | (?P<splice>   (?<=[ \t]) \\ \n )
    | (?P<comment>  /\* .*? \*/ | // [^\n]* )
    | (?P<string>   " (?: [ !\#-\[\]-~] | \\n )* " )
    | (?P<word>     [A-Za-z_] \w* )
    | (?P<number>   \d (?: [eEpP][+-] | [\w.] )* )
    | (?P<symbol>   <stdint\.h> | \#\# | -> | \+\+ | -- | && | \|\| | (?: << | >> | [-+*&|^<>=!] ) =
                  | << | >> | (?! <: | :> ) [-+*&|^<>=!~?:;,(){}\[\]\#] )
    """,
    re.VERBOSE | re.DOTALL | re.ASCII,
)
_SPLICED_END = re.compile(r"\*(\\[ \t\f]*\n)+/")


class Token(NamedTuple):
    """A directive is the token "#", its own tokens, and END_OF_DIRECTIVE.

    The name of a macro with parameters includes its "(", since a blank there would change its meaning.
    Neighbouring strings are one token, as they are one string to a compiler.
    """

    text: str
    line: int


class Refusal(Exception):
    """Why the text at some line cannot be accepted. `reading` adds the file's name."""

    def __init__(self, line: int, reason: str) -> None:
        super().__init__(reason)
        self.line = line


class Unproved(Exception):
    """The same, from code that does not know the line. `at_line` adds it."""


@contextmanager
def reading(path: str) -> Iterator[None]:
    """Report refusals as faults of this file."""
    try:
        yield
    except Refusal as refusal:
        raise ClaimError(f"{path}, line {refusal.line}: {refusal}") from None
    except RecursionError:
        raise ClaimError(f"{path} is nested too deeply to be generated code") from None


@contextmanager
def at_line(line: int) -> Iterator[None]:
    """Report what cannot be proved as a fault of this line."""
    try:
        yield
    except Unproved as reason:
        raise Refusal(line, str(reason)) from None


def _pieces(text: str) -> Iterator[tuple[str, str, int]]:
    """(kind, text, line) for all of a file, blanks and comments too."""
    text = text.removeprefix("\ufeff").replace("\r\n", "\n") + "\n"
    for pattern, what in _ANYWHERE_REFUSED:
        if found := re.search(pattern, text):
            raise Refusal(text.count("\n", 0, found.start()) + 1, f"{found[0]!a} is {what}")
    position, line = 0, 1
    while position < len(text):
        found = _PIECE.match(text, position)
        if not found:
            rest = text[position : position + 20].partition("\n")[0]
            raise Refusal(line, f"{rest!a} is not part of the C that qsdgen reads")
        kind, piece = str(found.lastgroup), found[0]
        if kind == "comment":
            if piece.startswith("//") and piece.rstrip().endswith("\\"):
                raise Refusal(line, "a backslash carries this comment into the next line")
            if _SPLICED_END.search(piece, 2):
                raise Refusal(line, "a backslash hides the end of this comment")
        yield kind, piece, line
        position, line = found.end(), line + piece.count("\n")


def comments(text: str) -> list[Token]:
    """What each comment says, without its delimiters."""
    return [
        Token(piece[2:-2] if piece.startswith("/*") else piece[2:], line)
        for kind, piece, line in _pieces(text)
        if kind == "comment"
    ]


def tokenise(text: str) -> list[Token]:
    """The tokens of a file, before preprocessing."""
    tokens: list[Token] = []
    in_directive, line_is_empty, previous_kind = False, True, ""
    for kind, piece, line in _pieces(text):
        touches_word, previous_kind = previous_kind == "word", kind
        if kind == "splice" and not in_directive:
            raise Refusal(line, "a backslash joins this line to the next")
        if kind == "newline":
            if in_directive:
                tokens.append(Token(END_OF_DIRECTIVE, line))
            in_directive, line_is_empty = False, True
        if kind in ("blank", "newline", "splice", "comment"):
            continue
        if piece == "#":
            if not line_is_empty:
                raise Refusal(line, "a # stands in the middle of a line")
            in_directive = True
        line_is_empty = False
        if piece == "(" and touches_word and texts(tokens[-3:-1]) == ["#", "define"]:
            tokens[-1] = Token(tokens[-1].text + piece, line)
        elif kind == "string" and not in_directive and tokens and tokens[-1].text.startswith('"'):
            tokens[-1] = Token(tokens[-1].text[:-1] + piece[1:], tokens[-1].line)
        else:
            tokens.append(Token(piece, line))
    if in_directive:
        raise Refusal(tokens[-1].line, "a backslash ends the file")
    return tokens


def texts(tokens: Sequence[Token]) -> list[str]:
    """The tokens without their lines."""
    return [token.text for token in tokens]


def shown(tokens: Sequence[Token]) -> str:
    """The start of some tokens, for a message."""
    words = " ".join(texts(tokens[:12])).partition(END_OF_DIRECTIVE)[0].strip()
    return f"`{words[:100]}`" if tokens else "the end of the file"


@lru_cache(maxsize=256)
def _words(code: str) -> tuple[str, ...]:
    return tuple(texts(tokenise(code)))


class Cursor:
    """Walks through tokens. What it looks for is given as C, in any layout."""

    def __init__(self, tokens: Sequence[Token]) -> None:
        self.tokens, self.position = tokens, 0

    @property
    def finished(self) -> bool:
        """Whether no token is left."""
        return self.position == len(self.tokens)

    @property
    def line(self) -> int:
        """The line of the next token, or else of the last."""
        return self.tokens[min(self.position, len(self.tokens) - 1)].line if self.tokens else 1

    def next(self) -> Token:
        """Take one token."""
        if self.finished:
            raise Refusal(self.line, "the file ends too soon")
        self.position += 1
        return self.tokens[self.position - 1]

    def take_words(self, *words: str) -> bool:
        """Take these tokens if they come next."""
        found = tuple(texts(self.tokens[self.position : self.position + len(words)])) == words
        self.position += len(words) * found
        return found

    def take(self, code: str) -> bool:
        """Take the tokens of this code if they come next."""
        return self.take_words(*_words(code))

    def expect(self, code: str) -> None:
        """Take the tokens of this code, which must come next."""
        for wanted in code.strip().splitlines():
            if not self.take(wanted):
                raise self.unexpected(f"`{wanted.strip()}`")

    def expect_end(self) -> None:
        """No token may be left."""
        if not self.finished:
            raise self.unexpected("nothing more")

    def unexpected(self, wanted: str) -> Refusal:
        """The refusal of what comes next."""
        return Refusal(self.line, f"expected {wanted}, but found {shown(self.tokens[self.position :])}")
