"""Splits NAME.c into its top-level parts, once for each way in which the preprocessor can leave it.

One condition may stand around parts: the choice between the straight-line and the compact form. Both of
its branches are read. Every other directive must lie inside a part that `known` lists, whose meaning is
the same in every configuration. A public function holds no directive at all.
"""

from dataclasses import dataclass, field

from qsdgen.kernel.csource.header import Header
from qsdgen.kernel.csource.known import KNOWN_PARTS, PREPARATION, digest, own_names
from qsdgen.kernel.csource.tokens import END_OF_DIRECTIVE, Cursor, Refusal, Token, shown, texts, tokenise

Part = list[Token]


@dataclass(frozen=True)
class Helper:
    """A known function. Types are as written, with `*` or `[]` after that of a pointer or an array."""

    name: str
    contract: str
    result: str
    parameters: tuple[str, ...]


@dataclass(frozen=True)
class Function:
    """A public function."""

    body: Part
    """From brace to brace."""
    visible: frozenset[str]
    """The helpers and the file's macros that are declared above it."""


@dataclass
class Form:
    """The file as one configuration sees it."""

    functions: dict[str, Function] = field(default_factory=dict)
    helpers: dict[str, Helper] = field(default_factory=dict)


def _next_part(cursor: Cursor) -> Part:
    """A declaration, a function, a lone directive, or a conditional that defines something."""
    part: Part = []
    braces = conditionals = 0
    while True:
        if cursor.finished:
            raise Refusal(part[0].line, f"what starts with {shown(part)} is not code that qsdgen wrote")
        part.append(cursor.next())
        last = part[-1].text
        braces += (last == "{") - (last == "}")
        if len(part) > 1 and part[-2].text == "#":
            conditionals += last.startswith("if") - (last == "endif")
        if braces > 0 or conditionals > 0:
            continue
        # A conditional that only holds an attribute belongs to the function after it.
        if last in ("}", ";") or (last == END_OF_DIRECTIVE and "noinline" not in texts(part)):
            return part


def _parts_of_each_form(cursor: Cursor, name: str) -> list[list[Part]]:
    conditions = [f"#if !defined({name}_COMPACT)", f"#if !defined({name}_COMPACT) && !defined(__AVR__)"]
    straight: list[Part] = []
    compact: list[Part] = []
    receivers = [straight, compact]
    while not cursor.finished:
        is_inside = len(receivers) == 1
        if not is_inside and (opened := next((c for c in conditions if cursor.take(c)), None)):
            # From here on only this very condition may come again, so two forms are all that there are.
            conditions, receivers = [opened], [straight]
        elif is_inside and receivers[0] is straight and cursor.take("#else"):
            receivers = [compact]
        elif is_inside and cursor.take("#endif"):
            receivers = [straight, compact]
        else:
            part = _next_part(cursor)
            for receiver in receivers:
                receiver.append(part)
    if len(receivers) == 1:
        raise cursor.unexpected("`#endif`")
    return [straight] if straight == compact else [straight, compact]


def _head(part: Part) -> list[str]:
    """A helper's tokens from `static` or NAME_INLINE up to its brace."""
    words = texts(part)
    words = words[: words.index("{")]
    return words[words.index("static") :] if "static" in words else words


def _helper(part: Part, contract: str) -> Helper:
    head = _head(part)
    (_, *result, name), listed = head[: head.index("(")], head[head.index("(") + 1 : -1]
    parameters = []
    for parameter in " ".join(listed).split(" , "):
        words = [word for word in parameter.split() if word not in ("const", "[", "]", "*")]
        parameters.append(" ".join(words[:-1]) + "*" * ("*" in parameter) + "[]" * ("[" in parameter))
    return Helper(name, contract, " ".join(result), tuple(parameters))


def _names_defined(part: Part, name: str) -> set[str]:
    """The macros and the functions that a known part defines."""
    words = texts(part)
    macros = {words[i + 1].rstrip("(") for i, word in enumerate(words) if word == "define"}
    starts = [i for i, word in enumerate(words) if word in ("static", f"{name}_INLINE")]
    heads = {words[words.index("(", start) - 1] for start in starts}
    return (macros | heads) & own_names(part, name)


def _public_function(part: Part, header: Header) -> tuple[str, Part] | None:
    for role, signature in header.signatures.items():
        cursor = Cursor(part)
        if cursor.take(signature + "{"):
            return role, part[cursor.position - 1 :]
    return None


def _read_form(parts: list[Part], name: str, header: Header, last_line: int) -> Form:
    form = Form()
    defined: set[str] = set()
    prototypes: dict[str, Part] = {}
    for part in parts:
        line, words = part[0].line, texts(part)
        visible = frozenset(defined | prototypes.keys())
        if public := _public_function(part, header):
            role, body = public
            if role in form.functions:
                raise Refusal(line, f"{name}_{role} is defined twice")
            form.functions[role] = Function(body, visible)
        elif words[-1] == ";" and "(" in words and words[0] in ("static", *visible):
            declared = words[words.index("(") - 1]
            if declared in visible:
                raise Refusal(line, f"{declared} is declared twice")
            prototypes[declared] = part
        elif contract := KNOWN_PARTS.get(digest(part, name)):
            new = _names_defined(part, name)
            if twice := new & defined:
                raise Refusal(line, f"{min(twice)} is defined twice")
            if undefined := own_names(part, name) - new - defined - {f"{name}_PORTABLE"}:
                raise Refusal(line, f"{min(undefined)} must be defined above this line")
            defined |= new
            if contract != PREPARATION:
                helper = _helper(part, contract)
                form.helpers[helper.name] = helper
                prototype = prototypes.get(helper.name)
                if prototype and texts(prototype[:-1]) != _head(part):
                    raise Refusal(prototype[0].line, f"this is not how {helper.name} is defined")
        else:
            raise Refusal(line, f"what starts with {shown(part)} is not code that qsdgen wrote")
    for declared in sorted(prototypes.keys() - form.helpers.keys()):
        raise Refusal(prototypes[declared][0].line, f"{declared} is not a helper that this file defines")
    for role in header.signatures:
        if role not in form.functions:
            raise Refusal(last_line, f"{name}_{role} is not defined in every configuration")
    return form


def read_forms(text: str, name: str, header: Header) -> list[Form]:
    """The file's one form, or its two."""
    cursor = Cursor(tokenise(text))
    cursor.expect(f'#include "{name}.h"')
    return [_read_form(parts, name, header, cursor.line) for parts in _parts_of_each_form(cursor, name)]
