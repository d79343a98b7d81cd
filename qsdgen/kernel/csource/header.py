"""Reads NAME.h. Its tokens have one fixed order, in which only the macros and the state's members vary."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from qsdgen.kernel.csource.tokens import END_OF_DIRECTIVE, Cursor, Refusal, Token, tokenise
from qsdgen.kernel.program import Program, Signal

_LONGEST_RING = 2**16 - 1
"""Its position is a uint16_t."""


@dataclass(frozen=True)
class Member:
    """A member of NAME_state_t."""

    name: str
    type: str
    role: Literal["word", "ring", "position", "unused"]
    words: tuple[int, ...] = ()
    """The number of the signal that it holds. For a ring and for its position, the chain of them."""


@dataclass(frozen=True)
class Header:
    """What the header declares."""

    macros: list[tuple[Token, list[str]]]
    """Each one's name and tokens."""
    typedefs: dict[str, str]
    members: list[Member]
    signatures: dict[str, str]
    """The C that declares each public function, by its name without the prefix."""


def _narrowest_type(signals: Iterable[Signal]) -> str:
    fits = all(signal.low_code >= -(2**15) and signal.high_code < 2**15 for signal in signals)
    return "int16_t" if fits else "int32_t"


def _signatures(name: str, program: Program, format_1: bool) -> dict[str, str]:
    state, status = f"{name}_state_t *{name}_state", f"{name}_status_t"
    signatures = {"init": f"void {name}_init({state})"}
    if program.takeover is not None:
        present = f"const {name}_sensor_t {name}_sensors[], const {name}_actuator_t {name}_actuators[]"
        signatures["init_bumpless"] = f"{status} {name}_init_bumpless({state}, {present})"
    if program.references:
        result = "void" if format_1 else status
        signatures["set_reference"] = (
            f"{result} {name}_set_reference({state}, const {name}_sensor_t {name}_reference[])"
        )
    arrays = f"const {name}_sensor_t {name}_sensors[], {name}_actuator_t {name}_actuators[]"
    return signatures | {"step": f"{status} {name}_step({state}, {arrays})"}


def _macros(cursor: Cursor) -> list[tuple[Token, list[str]]]:
    macros = []
    while cursor.take_words("#", "define"):
        name, words = cursor.next(), []
        while (word := cursor.next().text) != END_OF_DIRECTIVE:
            words.append(word)
        macros.append((name, words))
    return macros


def _declared_members(cursor: Cursor) -> dict[str, tuple[str, int | None, int]]:
    """(type, length of an array, line) by name, up to the closing brace."""
    declared = {}
    while not cursor.take_words("}"):
        kind, (name, line), length = cursor.next().text, cursor.next(), None
        if cursor.take_words("["):
            digits = cursor.next().text
            if not re.fullmatch(r"[1-9]\d{0,4}", digits) or int(digits) > _LONGEST_RING:
                raise Refusal(line, f"{digits} is not a length for {name}")
            length = int(digits)
            cursor.expect("]")
        cursor.expect(";")
        if name in declared:
            raise Refusal(line, f"{name} is declared twice")
        declared[name] = (kind, length, line)
    return declared


def _members(cursor: Cursor, name: str, program: Program, byte: str) -> list[Member]:
    """Each reference and word of memory is a member of its own, unless its whole chain is one ring."""
    declared, members = _declared_members(cursor), []

    def claim(member: Member, length: int | None = None) -> None:
        if member.name not in declared:
            raise Refusal(cursor.line, f"the state has no member {member.name}")
        kind, found_length, line = declared.pop(member.name)
        if (kind, found_length) != (member.type, length):
            array = f"[{length}]" if length else ""
            raise Refusal(line, f"expected `{member.type} {member.name}{array};`")
        members.append(member)

    def holding(number: int) -> str:
        signal = program.signals[number]
        return "int16_t" if signal.low >= -(2**15) and signal.high < 2**15 else "int32_t"

    in_rings: set[int] = set()
    for chain in program.chains:
        first = f"{name}_{program.signals[chain[0]].name}"
        if first in declared and declared[first][1]:
            # Each word can hold the one before it, so the last has the widest range.
            claim(Member(first, holding(chain[-1]), "ring", chain), len(chain))
            claim(Member(f"{first}_at", "uint16_t", "position", chain))
            in_rings.update(chain)
    for number in range(len(program.sensors), program.first_row):
        if number not in in_rings:
            claim(Member(f"{name}_{program.signals[number].name}", holding(number), "word", (number,)))
    if not members:
        claim(Member(f"{name}_unused", byte, "unused"))
    for extra, (_, _, line) in declared.items():
        raise Refusal(line, f"the program has no word of memory for {extra}")
    return members


def read_header(text: str, name: str, program: Program, format_1: bool) -> Header:
    """The declarations of a header that is this program's. The values of its macros are not yet verified."""
    byte = "uint8_t" if format_1 else "uint_least8_t"
    typedefs = {
        f"{name}_sensor_t": _narrowest_type(program.sensors + program.references),
        f"{name}_actuator_t": _narrowest_type(program.actuators),
        f"{name}_status_t": byte,
    }
    signatures = _signatures(name, program, format_1)

    cursor = Cursor(tokenise(text))
    cursor.expect(f"#ifndef {name}_QSDGEN_H\n#define {name}_QSDGEN_H\n#include <stdint.h>")
    macros = _macros(cursor)
    cursor.expect('#ifdef __cplusplus\nextern "C" {\n#endif')
    for new, old in typedefs.items():
        cursor.expect(f"typedef {old} {new};")
    cursor.expect("typedef struct {")
    members = _members(cursor, name, program, byte)
    cursor.expect(f"{name}_state_t;")
    for signature in signatures.values():
        cursor.expect(f"{signature};")
    cursor.expect("#ifdef __cplusplus\n}\n#endif\n#endif")
    cursor.expect_end()
    return Header(macros, typedefs, members, signatures)
