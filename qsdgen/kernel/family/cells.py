"""The box of everything that is constant but unknown, and the witness that cuts it into cells."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Literal

import numpy as np

from qsdgen.errors import ClaimError
from qsdgen.kernel.problem import Problem

MOST_CELLS = 64

Role = Literal["parameter", "clock", "load", "setpoint"]


@dataclass(frozen=True)
class Range:
    """An unknown constant. A setpoint is in counts, and is taken to be any real number in its range."""

    role: Role
    name: str
    low: Fraction
    high: Fraction
    inverted: bool = False
    """The range is that of 1 / parameter."""

    @property
    def middle(self) -> Fraction:
        """Of the range."""
        return (self.low + self.high) / 2


Box = tuple[Range, ...]
"""Every unknown constant. Those with low < high are the **variables**, in this order."""


@dataclass(frozen=True)
class Split:
    """Halves a piece of a `Recovery`: along a variable or, numbered after those, along a state's start."""

    direction: int
    lower: "Split | None"
    upper: "Split | None"


@dataclass(frozen=True)
class Recovery:
    """The choices for a loop whose clamps may act at first; see `kernel.saturation`."""

    shape: tuple[tuple[float, ...], ...]
    """S, over the loop's slots. The **harbour** is the steady state + S [-1, 1]^slots."""
    terms: tuple[tuple[int, ...], ...]
    """The polynomial basis on each piece."""
    pieces: Split | None
    steps: int
    """Every piece is in the harbour at some step up to this one."""


@dataclass(frozen=True)
class Cell:
    """The choices that make the proof for one cell go through. A wrong one can only make it fail."""

    terms: tuple[tuple[int, ...], ...]
    """The polynomial basis."""
    lattice: tuple[int, ...]
    """For each variable, the intervals of `Basis.lattice`."""
    sharp: tuple[int, ...]
    """The sources that are followed one by one; see `loop`."""
    pieces: int
    levels: tuple[tuple[int, ...], ...]
    """For each piece of the timeline, the gaps of its grid."""
    block: int
    blocks: int
    """The responses are cut off after block * blocks steps."""
    recovery: Recovery | None = None
    """With this, the responses start from its harbour, and not from the start box."""


@dataclass(frozen=True)
class Cut:
    """Halves a box along one variable. So the cells of any tree of cuts cover the box."""

    variable: int
    lower: "Cut | Cell"
    upper: "Cut | Cell"


def _require_sound(problem: Problem) -> None:
    equations = problem.equations
    if equations is None:
        return
    sizes = {"state": problem.n, "input": problem.m, "disturbance": len(problem.load)}
    faults = equations.faults(sizes | {"parameter": len(problem.parameters)})
    if faults or (len(equations.rates), len(equations.measured)) != (problem.n, problem.p):
        raise ClaimError(f"the equations are unsound: {faults[0] if faults else 'their number is wrong'}")


def divisors(problem: Problem) -> set[int]:
    """The parameters, of one sign, that the equations only ever divide by, as they do by a mass.

    The equations are simpler in the reciprocal of such a one, so that takes its place in the box.
    """
    if problem.equations is None:
        return set()
    operations = problem.equations.operations
    uses = [(operations[k], ("result", 0)) for k in problem.equations.rates + problem.equations.measured]
    uses += [
        (operations[k], (each.kind, place)) for each in operations for place, k in enumerate(each.operands)
    ]
    otherwise = {used.index for used, use in uses if used.kind == "parameter" and use != ("div", 1)}
    return {k for k, each in enumerate(problem.parameters) if each.low > 0 or each.high < 0} - otherwise


def whole_box(problem: Problem) -> Box:
    """The parameters, the clock's error, the loads and the setpoints. It also checks the equations' form."""
    _require_sound(problem)
    ends: list[tuple[Role, str, float, float]] = [
        ("parameter", p.name, p.low, p.high) for p in problem.parameters
    ]
    ends.append(("clock", "timing.clock", -problem.clock, problem.clock))
    ends += [("load", f"load {k}", -size, size) for k, size in enumerate(problem.load.tolist())]
    setpoints = zip(problem.setpoint_low.tolist(), problem.setpoint_high.tolist(), strict=True)
    ends += [("setpoint", f"setpoint {k}", low, high) for k, (low, high) in enumerate(setpoints)]
    for _, name, low, high in ends:
        if not -np.inf < low <= high < np.inf:
            raise ClaimError(f"the range of {name} is empty or not finite")
    box = [Range(role, name, Fraction(low), Fraction(high)) for role, name, low, high in ends]
    for index in divisors(problem):
        box[index] = replace(box[index], low=1 / box[index].high, high=1 / box[index].low, inverted=True)
    return tuple(box)


def variables(box: Box) -> list[int]:
    """Where the variables are in the box."""
    return [place for place, each in enumerate(box) if each.low < each.high]


def halves(box: Box, variable: int) -> tuple[Box, Box]:
    """The lower and the upper one."""
    if not 0 <= variable < len(variables(box)):
        raise ClaimError("the certificate cuts along a variable that does not exist")
    place = variables(box)[variable]
    before, cut, after = box[:place], box[place], box[place + 1 :]
    return (*before, replace(cut, high=cut.middle), *after), (*before, replace(cut, low=cut.middle), *after)


def cells(box: Box, tree: Cut | Cell) -> Iterator[tuple[Box, Cell]]:
    """Each cell, with its part of the box."""
    if isinstance(tree, Cell):
        yield box, tree
        return
    for half, branch in zip(halves(box, tree.variable), (tree.lower, tree.upper), strict=True):
        yield from cells(half, branch)
