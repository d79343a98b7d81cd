"""Adds terms to a cell, and cuts it, until the polynomials' errors no longer matter."""

import math
from dataclasses import dataclass, replace

import numpy as np

from qsdgen.certify.family import choices
from qsdgen.certify.family.choices import Term
from qsdgen.common import Array, Progress
from qsdgen.errors import ClaimError
from qsdgen.kernel.family.anchor import NoRestPointError
from qsdgen.kernel.family.basis import MOST_TERMS, Basis
from qsdgen.kernel.family.cells import MOST_CELLS, Box, Cell, Cut, halves, variables
from qsdgen.kernel.family.envelope import Envelope
from qsdgen.kernel.family.expansion import SingularityError
from qsdgen.kernel.family.loop import Loop
from qsdgen.kernel.family.responses import MOST_STEPS, DivergenceError, Responses
from qsdgen.kernel.program import Program
from qsdgen.kernel.timeline import timeline
from qsdgen.spec.types import Spec

_FADING = 17.0
"""The responses run for this many of the slowest member's time constants."""
_BLOCKS = 384
_GROWTH = 2.2
"""Of the number of terms, from one attempt to the next."""
_WORK = 1.5e11
"""In multiplications, roughly. Past this much in all, a proof that holds is no longer refined..."""
_MOST_WORK = 1.5e12
"""...and past this much, one that does not hold is given up."""
_STEP_WORK = 4e5
"""What Python spends on one step of the responses, in the same unit."""


class MemberError(ClaimError):
    """The proof fails for a single plant, so that no cut can help."""


@dataclass(frozen=True, eq=False)
class Proved:
    """A tree of cuts, and the proof of each of its cells."""

    tree: Cut | Cell
    envelopes: list[Envelope]


def _describe(spec: Spec, whole: Box, member: Box) -> str:
    """The values of a member's variables, in the spec's units."""
    words, tracked = [], iter(spec.tracked)
    for ranged, each in zip(whole, member, strict=True):
        value, name = float(1 / each.middle if each.inverted else each.middle), each.name
        if each.role == "setpoint":
            sensor = next(tracked)
            value = spec.sensor.zero[sensor] + value * spec.sensor.step[sensor]
            name = f"the setpoint of {spec.sensor_labels[sensor][0]}"
        if ranged.low < ranged.high:
            words.append(f"{name} = {value:.6g}")
    return f" with {', '.join(words)}" if words else ""


class Refiner:
    """The search for one program's witness. Its effort is counted in work, never by the clock."""

    def __init__(self, spec: Spec, program: Program, whole: Box, pieces: int, progress: Progress) -> None:
        self.spec, self.program, self.whole, self.pieces, self.progress = (
            spec,
            program,
            whole,
            pieces,
            progress,
        )
        count = 0 if spec.discrete else len(timeline(spec, pieces))
        self.coarsest = 1 if count == 1 else 0
        self.levels = ((self.coarsest,) * 2**self.coarsest,) * count
        self.work, self.cells = 0.0, 1

    def loop(self, box: Box, terms: tuple[Term, ...]) -> Loop:
        """The kernel's loop on the present grid."""
        self.work += 3e8 + 3e5 * len(terms) ** 2
        return Loop(self.spec, self.program, box, Basis(terms, len(terms[0])), self.pieces, self.levels)

    def responses(self, box: Box, cell: Cell) -> Responses:
        """The kernel's responses for a cell as it is."""
        assert self.spec.start is not None
        basis = Basis(cell.terms, len(cell.lattice))
        return Responses(
            Loop(self.spec, self.program, box, basis, cell.pieces, cell.levels), self.spec.start, cell
        )

    def _radius_at(self, box: Box, point: Array) -> float:
        """The spectral radius of one member's loop. Raises MemberError if no proof can cover that member."""
        member = choices.pinned(box, point)
        where = _describe(self.spec, self.whole, member)
        try:
            radius = choices.slowest_member(self.loop(member, ((),)))[0]
        except SingularityError as error:
            raise MemberError(f"{error}{where}") from None
        except NoRestPointError:
            raise MemberError(f"no rest point was found for the plant{where}") from None
        if not radius < 1:
            raise MemberError(f"the loop is not stable{where}: a pole has magnitude {radius:.6g}")
        return radius

    def _responses(
        self, loop: Loop, terms: tuple[Term, ...], lattice: tuple[int, ...], steps: float
    ) -> tuple[Cell, Responses]:
        rows, size = loop.rows.shape[0] + loop.F.shape[0], len(terms)
        nodes, columns = math.prod(count + 1 for count in lattice), loop.y.size + self.spec.n
        work = steps * (_STEP_WORK + rows * columns * size * (size * len(loop.entries) + nodes + 100))
        if steps > MOST_STEPS / 2 or work > _MOST_WORK:
            raise MemberError(
                f"the loop takes about {steps:.2g} periods to settle, too many to prove over these ranges. "
                "Raise goal.decay or lengthen the period"
            )
        self.work += work
        block = 2 ** max(
            0, math.ceil(math.log2(steps / (_BLOCKS // 2 if loop.anchor.expansion.is_linear else _BLOCKS)))
        )
        cell = Cell(terms, lattice, self.pieces, self.levels, block, math.ceil(steps / block))
        assert self.spec.start is not None
        return cell, Responses(loop, self.spec.start, cell)

    def _attempts(self, box: Box, known: dict[Term, float]) -> tuple[Cell, Responses, float]:
        """The last of ever finer attempts at a cell, and its looseness. Fills in the masses `known`."""
        count = len(variables(box))
        try:
            loop = self.loop(box, terms := choices.first_terms(count, 2))
        except (NoRestPointError, SingularityError):
            loop = self.loop(box, terms := choices.first_terms(count, 3))
        rough, point = choices.slowest_member(loop)
        radius = self._radius_at(box, point) if np.any(point) or not rough < 1 else rough
        steps = _FADING / -math.log(max(radius, 1e-3)) + 3 * (loop.ages.max() + loop.F.shape[0])
        lattice, before = (0,) * count, math.inf
        while True:
            self.progress(f"proving: {len(terms)} terms, in {self.cells} cell{'s' * (self.cells > 1)}")
            cell, responses = self._responses(loop, terms, lattice, steps)
            loose, cut_short = choices.looseness(responses), choices.is_cut_short(responses)
            known |= dict(zip(terms, choices.masses(responses).tolist(), strict=True))
            self.levels = choices.best_levels(responses, self.coarsest) if loose < 1e3 else self.levels
            if loose > 1 and not (cut_short and len(terms) == 1):
                stalled = loose > 0.7 * before and len(terms) > 12 * count
                if stalled or len(terms) >= MOST_TERMS - count or (loose < 20 and self.work > _WORK):
                    return cell, responses, loose
                wanted = math.ceil(len(terms) * (_GROWTH if loose > 3 else 1.5))
                terms = choices.more_terms(known, min(wanted, MOST_TERMS - count))
            lattice = choices.best_lattice(Basis(terms, count), known)
            longer = (
                cut_short
                and loose > 1
                and (loose < 1e3 or terms == cell.terms)
                and steps < 4e3 / (1 - radius)
            )
            steps, before = steps * (1.5 if longer else 1), loose
            same = set(terms) <= set(cell.terms) and not longer
            if same and (loose > 1 or (lattice, self.levels) == (cell.lattice, cell.levels)):
                return cell, responses, loose
            if self.work > _MOST_WORK:
                return cell, responses, loose
            loop = loop if (terms, self.levels) == (cell.terms, cell.levels) else self.loop(box, terms)

    def _hardest(self, box: Box, known: dict[Term, float]) -> int:
        """The variable to cut: the one whose high degrees weigh most, or else the one that was cut least."""
        places = variables(box)
        if known and np.isfinite(list(known.values())).all():
            return int(
                np.argmax(sum(mass * np.array(term) ** 2 * (sum(term) > 1) for term, mass in known.items()))
            )
        widths = [(box[k].high - box[k].low) / (self.whole[k].high - self.whole[k].low) for k in places]
        relative = [(box[k].high - box[k].low) / (abs(box[k].high) + abs(box[k].low)) for k in places]
        return max(
            range(len(places)), key=lambda i: widths[i] * relative[i] * (box[places[i]].role != "clock")
        )

    def prove(self, box: Box) -> Proved:
        """Raises ClaimError with what stands in the way."""
        known: dict[Term, float] = {}
        found, loose = None, math.inf
        try:
            cell, responses, loose = self._attempts(box, known)
            found = Proved(cell, [Envelope(responses)])
        except MemberError:
            raise
        except (NoRestPointError, SingularityError, DivergenceError) as error:
            if loose <= 1:
                raise
            failure: ClaimError = error
            for corner in np.vstack([np.eye(len(variables(box))), -np.eye(len(variables(box)))]):
                self._radius_at(box, corner)
        except ClaimError as error:
            if loose <= 1 or loose == math.inf:
                raise
            failure = error
        exhausted = self.cells == MOST_CELLS or not variables(box)
        if found and (loose <= 2 or exhausted or self.work > _WORK):
            return found
        if exhausted or self.work > _MOST_WORK:
            raise failure
        variable = self._hardest(box, known)
        self.cells += 1
        try:
            lower, upper = (self.prove(half) for half in halves(box, variable))
        except ClaimError:
            if found:
                return found
            raise
        return replace(
            lower, tree=Cut(variable, lower.tree, upper.tree), envelopes=lower.envelopes + upper.envelopes
        )
