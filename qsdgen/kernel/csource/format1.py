"""A header of format 1 gives its timing, its converters and its claim only in comments.

Comments are free, so these may be moved, wrapped again, added to or removed. But where one of their
statements still stands, its numbers must be those of the proof.
"""

import re
from collections.abc import Iterator
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal

from qsdgen.kernel.claim import Claim
from qsdgen.kernel.csource.tokens import Refusal, comments
from qsdgen.kernel.problem import Problem
from qsdgen.kernel.program import Program

_Phrase = tuple[str, str]
"""A pattern, and the same for a message."""


def _four_digits(value: float, rounding: str) -> str:
    return f"{float(Context(prec=4, rounding=rounding).plus(Decimal(repr(float(value))))):g}"


def _fixed(text: str) -> _Phrase:
    return re.escape(text), text


def _label(text: str) -> str:
    """A pattern for a user's text. What is not plain ASCII was spelled out, and may stand as anything."""
    if not re.fullmatch(r"[ -\[\]-~]*", text):
        return ".{0,2000}? ?"
    return "".join(f"{re.escape(character)} ?" for character in text if character not in " *")


def _channels(problem: Problem, program: Program) -> Iterator[_Phrase]:
    banks = (
        ("sensors", program.sensors, problem.sensor.step),
        ("reference", program.references, problem.sensor.step[list(problem.tracked)]),
        ("actuators", program.actuators, problem.actuator.step),
    )
    for array, signals, steps in banks:
        for index, (signal, step) in enumerate(zip(signals, steps, strict=True)):
            channel, worth, counts = f"{array}[{index}]", f"{step:.10g}", f"{signal.low}..{signal.high}"
            yield (
                f"{re.escape(channel)} {_label(signal.label)}(?<= ){re.escape(worth)} "
                f"{_label(signal.unit)}(?<= ){re.escape(counts)}",
                f"{channel} has the counts {counts}, each worth {worth}",
            )


def _states(problem: Problem, claim: Claim) -> Iterator[_Phrase]:
    for label, start, bound in zip(problem.states, claim.start, claim.bound, strict=True):
        least, most = _four_digits(start, ROUND_FLOOR), _four_digits(bound, ROUND_CEILING)
        plain = _label(label) if label.isascii() and "\\" not in label and label.isprintable() else ""
        yield (
            f"{plain}(?<= ){re.escape(least)} {re.escape(most)}",
            f"{label} has the start {least} and the bound {most}",
        )


def verify_comments(problem: Problem, program: Program, claim: Claim, header_text: str) -> None:
    """Refuse a header of format 1 whose comments give other numbers than the proof's."""
    period, delay, jitter = (repr(float(time)) for time in (problem.period, problem.delay, problem.jitter))
    give_or_take = f", give or take {jitter} s" if problem.jitter else ""
    settle_time = _four_digits(claim.settle_time, ROUND_CEILING)
    statements = {
        f"once, then {problem.name}_step": [_fixed(f"every {period} s.")],
        "Each command is to take effect": [_fixed(f"{delay} s after its sample{give_or_take}.")],
        "channel what one count is counts": list(_channels(problem, program)),
        "no actuator saturates and no integer overflows,": [_fixed(f"and from {settle_time} s on")],
        "state start bound unit": list(_states(problem, claim)),
    }
    # Asterisks count as blanks, since wrapping a comment moves those that begin its lines.
    words = [
        (word, comment.line + offset)
        for comment in comments(header_text)
        for offset, line in enumerate(comment.text.split("\n"))
        for word in line.replace("*", " ").split()
    ]
    said = " " + "".join(f"{word} " for word, _ in words)
    for opening, phrases in statements.items():
        position = said.find(f" {opening} ")
        if position < 0:
            continue
        position += 1 + len(opening)
        for pattern, meaning in phrases:
            found = re.compile(f" {pattern}(?= )").search(said, position)
            if not found:
                line = words[min(said.count(" ", 0, position), len(words) - 1)][1]
                raise Refusal(line, f"the comment disagrees with the proof, by which it must say: {meaning}")
            position = found.end()
