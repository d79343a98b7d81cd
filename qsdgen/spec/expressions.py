"""Expressions as text, turned into operations. Nothing here ever runs the text as code.

    sum     = product {("+" | "-") product}
    product = signed {("*" | "/") signed}
    signed  = ("+" | "-") signed | power
    power   = atom [("^" | "**") signed]
    atom    = number | name | function "(" sum ")" | "(" sum ")"

So -x^2 is -(x^2), and a^b^c is a^(b^c). A number is the double nearest to it, and nothing is folded unless
the result is exact. A mistake raises ValueError with a clause that names the symbol.
"""

import difflib
import operator
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, cast, get_args

from qsdgen.kernel.equations import Equations, Function, Kind, Operation, Parameter
from qsdgen.spec.limits import (
    MAX_EXPONENT,
    MAX_EXPRESSION_LENGTH,
    MAX_EXPRESSION_NESTING,
    MAX_MAGNITUDE,
    MAX_OPERATIONS,
)
from qsdgen.spec.values import shown

FUNCTIONS: tuple[str, ...] = get_args(Function)
NAME = r"[^\W\d]\w*"

_TOKEN = re.compile(
    rf"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)|(?P<name>{NAME})|(?P<sign>\*\*|\S)"
)
_TYPOGRAPHY = {
    **dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff"), ""),
    **dict.fromkeys(map(ord, "\N{RIGHT SINGLE QUOTATION MARK}\N{PRIME}"), "'"),
    **dict.fromkeys(map(ord, "\N{MULTIPLICATION SIGN}\N{MIDDLE DOT}\N{DOT OPERATOR}"), "*"),
    ord("\N{MINUS SIGN}"): "-",
}
_BINARY: dict[str, Kind] = {"+": "add", "-": "sub", "*": "mul", "/": "div"}
_EXACT: dict[str, Callable[..., Fraction]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
}
_MOST_EXACT_BITS = 4096
_OTHER_FUNCTIONS = {
    "ln": "did you mean log?",
    "arctan": "did you mean atan?",
    "fabs": "did you mean abs?",
    "log10": "write log(x)/log(10)",
    "log2": "write log(x)/log(2)",
    "pow": "write a^b",
    "sinh": "write (exp(x) - exp(-x))/2",
    "cosh": "write (exp(x) + exp(-x))/2",
    "asin": "write atan(x/sqrt(1 - x^2))",
    "acos": "write pi/2 - atan(x/sqrt(1 - x^2))",
    "atan2": "write atan(y/x), where x is above 0",
    "min": "write (a + b - abs(a - b))/2",
    "max": "write (a + b + abs(a - b))/2",
    **dict.fromkeys(("sign", "sgn"), "smooth it as tanh(x/width), or bound its effect as a disturbance"),
}
_STRAY_SIGNS = {
    ",": "a number takes a decimal point, not a decimal comma, and a function takes one argument",
    "'": "a derivative may stand only on the left of a line; give its expression a helper's name",
    "=": "a line holds one equation",
    ";": "a line holds one equation",
    "%": "there is no percent or remainder, and a comment starts with #",
    ".": "names and functions take no prefix, and * / ^ no dot",
    **dict.fromkeys("[]{}", "only round brackets group, and each variable has a name of its own"),
    **dict.fromkeys("\N{EN DASH}\N{EM DASH}", "a dash stands for a minus sign: use -"),
}


def plain(text: str) -> str:
    """The text without what pasting from a web page or a PDF does to it."""
    return unicodedata.normalize("NFC", text).translate(_TYPOGRAPHY)


def name_fault(name: str) -> str | None:
    """Why an expression could not use this name, if so."""
    if not (re.fullmatch(NAME, plain(name)) and plain(name).isidentifier()):
        return "a name in an expression is one word of letters, digits and underscores, with no digit first"
    if name in (*FUNCTIONS, "pi"):
        return f"{name} has a meaning of its own in an expression"
    return None


def suggestion(word: str, known: Iterable[str]) -> str:
    """A question that offers the known words nearest to `word`; empty if none is near."""
    words, word = list(known), word[:50].casefold()
    close = difflib.get_close_matches(word, {each.casefold() for each in words}, 1)
    found = [each for each in words if [each.casefold()] == close]
    return f"did you mean {' or '.join(found)}?" if found else ""


class Builder:
    """A growing list of operations, in which equal ones stand once. It starts with the parameters."""

    def __init__(self, parameters: Sequence[Parameter]) -> None:
        self.operations: list[Operation] = []
        self.names: dict[str, int] = {}
        """The position of the operation that each known name stands for."""
        self._positions: dict[tuple[Any, ...], int] = {}
        self._exact: dict[int, Fraction] = {}
        """The value of each operation that is a known rational number."""
        for index, parameter in enumerate(parameters):
            position = self.names[plain(parameter.name)] = self.add("parameter", index=index)
            if parameter.low == parameter.high:
                self._exact[position] = Fraction(parameter.low)

    def add(self, kind: Kind, *operands: int, index: int = 0, value: float = 0.0, place: str = "") -> int:
        """The position of this operation, which is appended unless it is there."""
        key = (kind, operands, index, value)
        if key in self._positions:
            return self._positions[key]
        position = self._positions[key] = len(self.operations)
        if position >= MAX_OPERATIONS:
            raise ValueError(f"the plant takes more than {MAX_OPERATIONS} operations: simplify it")
        self.operations.append(Operation(kind, operands, index, value, place))
        if kind == "number":
            self._exact[position] = Fraction(value)
        elif kind in _EXACT and all(operand in self._exact for operand in operands):
            known = [self._exact[operand] for operand in operands]
            short = all(max(abs(each.numerator), each.denominator) < 2**_MOST_EXACT_BITS for each in known)
            if short and not (kind == "div" and known[1] == 0):
                self._exact[position] = _EXACT[kind](*known)
        return position

    def number(self, value: float) -> int:
        """The position of a constant."""
        return self.add("number", value=float(value) + 0.0)

    def exact_value(self, position: int) -> Fraction | None:
        """The value of an operation that is plain arithmetic on numbers and known parameters."""
        return self._exact.get(position)

    def parse(self, text: str, where: str, hints: Mapping[str, str] | None = None) -> int:
        """The position of an expression's value. `hints` says why certain names are not known here."""
        return _Parser(self, text, where, hints or {}).whole()

    def finish(self, rates: Sequence[int], measured: Sequence[int]) -> Equations:
        """The equations with these results."""
        return Equations(tuple(self.operations), tuple(rates), tuple(measured))


@dataclass(frozen=True)
class _Token:
    kind: str
    text: str
    start: int
    end: int


class _Parser:
    """Recursive descent, with one method for each rule of the grammar."""

    def __init__(self, builder: Builder, text: str, where: str, hints: Mapping[str, str]) -> None:
        if len(text) > MAX_EXPRESSION_LENGTH:
            raise ValueError(
                f"the expression has {len(text)} characters, but the most is {MAX_EXPRESSION_LENGTH}: "
                "name its parts as helpers in plant.equations"
            )
        self.builder, self.text, self.where, self.hints = builder, plain(text), where, hints
        self.tokens = [
            _Token(str(match.lastgroup), match[0], *match.span()) for match in _TOKEN.finditer(self.text)
        ]
        self.tokens.append(_Token("end", "", len(self.text), len(self.text)))
        self.at = self.depth = 0

    @property
    def next(self) -> _Token:
        return self.tokens[self.at]

    def take(self) -> _Token:
        self.at += 1
        return self.tokens[self.at - 1]

    def since(self, first: _Token) -> str:
        """The text from that token to the last one taken."""
        return shown(self.text[first.start : self.tokens[self.at - 1].end])

    def add(self, first: _Token, kind: Kind, *operands: int) -> int:
        return self.builder.add(kind, *operands, place=f"{self.since(first)} in {self.where}")

    def whole(self) -> int:
        if self.next.kind == "end":
            raise ValueError("the expression is empty")
        result = self.sum()
        if self.next.kind != "end":
            raise self.misplaced()
        return result

    def sum(self) -> int:
        first, result = self.next, self.product()
        while self.next.text in ("+", "-"):
            result = self.add(first, _BINARY[self.take().text], result, self.product())
        return result

    def product(self) -> int:
        first, result = self.next, self.signed()
        while self.next.text in ("*", "/"):
            result = self.add(first, _BINARY[self.take().text], result, self.signed())
        return result

    def signed(self) -> int:
        # Every recursion passes through here, so this one count limits them all.
        if self.depth > MAX_EXPRESSION_NESTING:
            raise ValueError(
                f"the expression is nested more than {MAX_EXPRESSION_NESTING} deep: "
                "name its parts as helpers in plant.equations"
            )
        self.depth += 1
        if self.next.text in ("+", "-"):
            sign, result = self.take(), self.signed()
            operand = self.builder.operations[result]
            if sign.text == "-" and operand.kind == "number":
                result = self.builder.number(-operand.value)
            elif sign.text == "-":
                result = self.add(sign, "neg", result)
        else:
            result = self.power()
        self.depth -= 1
        return result

    def power(self) -> int:
        first, base = self.next, self.atom()
        if self.next.text not in ("^", "**"):
            return base
        self.take()
        exponent = self.signed()
        known = self.builder.exact_value(exponent)
        if known is not None and abs(known) > MAX_EXPONENT:
            raise ValueError(f"the exponent in {self.since(first)} must be within {MAX_EXPONENT} of 0")
        if known is not None and known.denominator == 1:
            exponent = self.builder.number(int(known))  # A repeated product, which takes any base.
        return self.add(first, "pow", base, exponent)

    def atom(self) -> int:
        token = self.next
        if token.text == "(":
            return self.bracketed()
        if token.kind == "number":
            return self.number(self.take().text)
        if token.kind != "name":
            raise self.missing_value()
        self.take()
        if token.text in FUNCTIONS:
            if self.next.text != "(":
                raise ValueError(f"{token.text} takes its argument in brackets: {token.text}(x)")
            return self.add(token, cast(Kind, token.text), self.bracketed())
        if token.text == "pi":
            return self.builder.add("pi")
        if token.text not in self.builder.names:
            raise self.unknown_function(token.text) if self.next.text == "(" else self.unknown(token.text)
        return self.builder.names[token.text]

    def bracketed(self) -> int:
        opening = self.take()
        result = self.sum()
        if self.next.kind == "end":
            raise ValueError(f"the bracket that opens {self.since(opening)} is not closed on its line")
        if self.next.text != ")":
            raise self.misplaced()
        self.take()
        return result

    def number(self, text: str) -> int:
        value = float(text)
        vanished = value == 0 and re.search("[1-9]", text.lower().partition("e")[0])
        if value > MAX_MAGNITUDE or vanished:
            size = "small" if vanished else "large"
            raise ValueError(f"the number {shown(text)} is too {size}: choose other units")
        return self.builder.number(value)

    def unknown(self, name: str) -> ValueError:
        names = list(self.builder.names)
        if name in self.hints:
            advice = self.hints[name]
        elif not name.isidentifier():
            advice = "write a power with ^, as in x^2"
        elif name.lower() in ("inf", "nan", "infinity"):
            advice = "every value must be finite"
        else:
            known = f"the names are {', '.join(names[:20])}{' and more' * (len(names) > 20)}; " * bool(names)
            advice = suggestion(name, [*names, "pi"]) or f"{known}give a constant under [parameters]"
        return ValueError(f"{shown(name)} is not known: {advice}")

    def unknown_function(self, name: str) -> ValueError:
        advice = _OTHER_FUNCTIONS.get(name.lower()) or suggestion(name, FUNCTIONS)
        return ValueError(
            f"{shown(name)} is not a function: {advice or 'the functions are ' + ', '.join(FUNCTIONS)}"
        )

    def missing_value(self) -> ValueError:
        token = self.next
        if token.kind == "end":
            return ValueError(f"a value is missing after the last {shown(self.tokens[self.at - 1].text)}")
        if token.text in (*_BINARY, "^", "**", ")"):
            return ValueError(f"a value is missing before {shown(token.text)}")
        return self.misplaced()

    def misplaced(self) -> ValueError:
        token = self.next
        if token.kind != "sign" or token.text == "(":
            before = self.tokens[self.at - 1].text
            return ValueError(
                f"{shown(token.text)} follows {shown(before)} with no operator: a product takes *, "
                "and a number takes no unit or separator"
            )
        if token.text == ")":
            return ValueError("a ')' closes no bracket")
        advice = _STRAY_SIGNS.get(token.text, "the operators are + - * / ^ and **")
        return ValueError(f"{shown(token.text)} cannot stand in an expression: {advice}")
