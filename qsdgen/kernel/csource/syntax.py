"""Parses the body of a public function with pycparser."""

import re
from collections.abc import Iterable

from pycparser import c_ast, c_parser

from qsdgen.kernel.csource.integers import EXACT_TYPES
from qsdgen.kernel.csource.outline import Function
from qsdgen.kernel.csource.tokens import Refusal, Token, texts

TYPE_NAMES = (*EXACT_TYPES, "uint_least8_t")


def _prepared(function: Function, name: str) -> list[Token]:
    """The tokens as ISO C. Only two macros may stand among them, apart from the status bits.

    `NAME_RARELY(test)` is the test, and parses as a call. `table[] NAME_FLASH` has no ISO form, so it
    becomes `table[NAME_FLASH]`, which nothing else may be.
    """
    flash, rarely = f"{name}_FLASH", f"{name}_RARELY"
    body = function.body
    tokens: list[Token] = []
    for index, token in enumerate(body):
        word, line = token
        if word == "#":
            raise Refusal(line, "a directive stands inside a function")
        if word.startswith(("_", '"')) or word in ("##", "<stdint.h>"):
            raise Refusal(line, f"{word} is not part of the C that qsdgen reads")
        if word in (flash, rarely) and word not in function.visible:
            raise Refusal(line, f"{word} must be defined above this line")
        if word == flash and texts(body[index - 2 : index]) == ["[", "]"]:
            tokens.insert(-1, Token(word, tokens[-1].line))
        elif word == flash or (word == rarely and body[index + 1].text != "("):
            raise Refusal(line, f"{word} cannot stand here")
        else:
            tokens.append(token)
    return tokens


def parse_body(function: Function, name: str, typedefs: Iterable[str]) -> list[c_ast.Node]:
    """The statements, each with its line in the file."""
    pieces = [f"typedef int {', '.join([*TYPE_NAMES, *typedefs, f'{name}_state_t'])}; void _body(void)"]
    line = 1
    for token in _prepared(function, name):
        pieces.append("\n" * (token.line - line) + token.text)
        line = token.line
    try:
        tree = c_parser.CParser().parse(" ".join(pieces))
    except (c_parser.ParseError, AssertionError, AttributeError, ValueError) as error:
        # The last three are how pycparser meets some broken declarations and constants.
        found = re.match(r":(\d+)(?::\d+)?: (.*)", str(error))
        line, reason = (int(found[1]), found[2]) if found else (function.body[0].line, "in this function")
        raise Refusal(line, f"there is a syntax error ({reason})") from None
    return list(tree.ext[-1].body.block_items or [])
