"""Reads generated C, and proves that it is the program. The templates that printed it are not trusted.

In the order of reading:

| module | job |
|---|---|
| `tokens` | text to tokens, as every compiler would cut it |
| `header`, `macros`, `format1` | NAME.h: its declarations, and its numbers against those of the proof |
| `outline`, `known` | NAME.c: its parts in each configuration; helpers are known by their digests |
| `syntax` | the public functions, parsed by pycparser |
| `values`, `integers`, `frame` | symbolic values, C's types, and the variables of a call |
| `expressions`, `statements`, `contracts` | running C, and calls of helpers, on those values |
| `equivalence` | the program on the same values, and the induction that joins the two |
| `extras` | the numbers in the folder's other files |

It assumes a conforming compiler, with no macro defined from outside but the compiler's own, NAME_COMPACT
and NAME_PORTABLE; and a caller who calls `init` or `init_bumpless` first, passes arrays of the right lengths
that lie outside the state, and does not write to the state.
"""

import re

from qsdgen.errors import ClaimError
from qsdgen.kernel.claim import Claim
from qsdgen.kernel.csource.equivalence import verify_forms
from qsdgen.kernel.csource.extras import BINDING, SKETCH, verify_binding, verify_sketch
from qsdgen.kernel.csource.format1 import verify_comments
from qsdgen.kernel.csource.header import read_header
from qsdgen.kernel.csource.macros import verify_macros
from qsdgen.kernel.csource.outline import read_forms
from qsdgen.kernel.csource.tokens import reading
from qsdgen.kernel.problem import Problem
from qsdgen.kernel.program import Program

__all__ = ["BINDING", "SKETCH", "verify_binding", "verify_sketch", "verify_source"]


def _require_sound(problem: Problem, program: Program, claim: Claim) -> None:
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", problem.name):
        raise ClaimError(f"{problem.name!r} is not a name for C")
    if faults := program.faults():
        raise ClaimError(faults[0])
    for signals, converter in ((program.sensors, problem.sensor), (program.actuators, problem.actuator)):
        codes = zip(converter.low, converter.high, converter.origin, strict=True)
        if [(signal.low, signal.high, signal.origin) for signal in signals] != list(codes):
            raise ClaimError("the program does not have the codes of the spec's converters")
    if [signal.origin for signal in program.references] != [
        problem.sensor.origin[j] for j in problem.tracked
    ]:
        raise ClaimError("the program's setpoints are not codes of the tracked sensors")
    if any(
        part is not None and part.shape != (problem.n,) for part in (claim.start, claim.bound, claim.peak)
    ):
        raise ClaimError("the claim does not have the plant's dimensions")
    if claim.following_error is not None and claim.following_error.shape != (len(problem.tracked),):
        raise ClaimError("following_error does not have an entry for each tracked sensor")


def verify_source(
    problem: Problem,
    program: Program,
    claim: Claim,
    header_text: str,
    source_text: str,
    *,
    version: str | None,
) -> None:
    """Return if src/NAME.h and src/NAME.c compute the program, and state this problem and claim.

    Otherwise raise ClaimError with the file and the line. `version` is that of the qsdgen that wrote them,
    or None for a folder of format 1.
    """
    name = problem.name
    _require_sound(problem, program, claim)
    with reading(f"src/{name}.h"):
        header = read_header(header_text, name, program, format_1=version is None)
        verify_macros(problem, program, claim, version, header.macros)
        if version is None:
            verify_comments(problem, program, claim, header_text)
    with reading(f"src/{name}.c"):
        verify_forms(read_forms(source_text, name, header), name, program, header)
