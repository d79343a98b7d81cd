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
from qsdgen.kernel.family.effort import assembly_work, walk_work
from qsdgen.kernel.family.envelope import Envelope
from qsdgen.kernel.family.expansion import SingularityError
from qsdgen.kernel.family.loop import Loop
from qsdgen.kernel.family.responses import MOST_STEPS, DivergenceError, Responses
from qsdgen.kernel.program import Program
from qsdgen.kernel.timeline import timeline
from qsdgen.spec.types import Spec

_FADING = 15.0
"""The responses run for this many of the slowest member's time constants."""
_BLOCKS = 384
_GROWTH = 2.2
"""Of the number of terms, from one attempt to the next."""
_WORK = 3e11
"""In multiplications, roughly. Past this much in all, a proof that holds is no longer refined..."""
_MOST_WORK = 3e12
"""...and past this much, one that does not hold is given up."""
_SURELY_SHARP = 0.5
"""Sources that might move the state by this share of its peak are made sharp without trying the cheap way."""
_MOST_ATTEMPTS = 10
_NOT_CONVERGING = 1e3
"""At this looseness, the responses say nothing about the true ones."""
_CUTS_FOR_NONLINEARITY = 4
"""How deep to cut a cell whose polynomials are good, but whose nonlinear sources are too large."""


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


@dataclass(frozen=True, eq=False)
class _Attempt:
    """The responses for some choices, and `choices.looseness` of them."""

    cell: Cell
    responses: Responses
    in_bounds: float
    in_room: float

    @property
    def looseness(self) -> float:
        return max(self.in_bounds, self.in_room)

    @property
    def is_telling(self) -> bool:
        """Whether the polynomials are good enough that a proof which fails with them would fail with any."""
        return self.in_room <= 1 and self.in_bounds <= 8


class Refiner:
    """The search for one program's witness. Its effort is counted in work, never by the clock."""

    def __init__(self, spec: Spec, program: Program, whole: Box, pieces: int, progress: Progress) -> None:
        assert spec.start is not None
        self.spec, self.program, self.whole, self.start, self.progress = (
            spec,
            program,
            whole,
            spec.start,
            progress,
        )
        levels = ((0,),) * (0 if spec.discrete else len(timeline(spec, pieces)))
        self.plain = Cell(terms=((),), lattice=(), sharp=(), pieces=pieces, levels=levels, block=1, blocks=1)
        self.work, self.cells = 0.0, 1

    def loop(self, box: Box, cell: Cell) -> Loop:
        """The kernel's loop for a cell."""
        self.work += assembly_work(len(cell.terms), sum(map(len, cell.levels)))
        return Loop(self.spec, self.program, box, cell)

    def responses(self, box: Box, cell: Cell) -> Responses:
        """The kernel's responses for a cell."""
        loop, terms, steps = self.loop(box, cell), len(cell.terms), cell.block * cell.blocks
        rows, nodes = loop.rows.shape[0] + loop.F.shape[0], math.prod(count + 1 for count in cell.lattice)
        work = walk_work(steps, rows * (loop.y.size + self.spec.n), terms, len(loop.entries), nodes)
        if steps > MOST_STEPS / 2 or work > _MOST_WORK:
            raise MemberError(
                f"the loop takes about {steps:.2g} periods to settle, too many to prove over these ranges. "
                "Raise goal.decay or lengthen the period"
            )
        self.work += work
        return Responses(loop, self.start, cell)

    def _radius_at(self, box: Box, point: Array) -> float:
        """The spectral radius of one member's loop. Raises MemberError if no proof can cover that member."""
        member = choices.pinned(box, point)
        where = _describe(self.spec, self.whole, member)
        try:
            radius = choices.slowest_member(self.loop(member, self.plain))[0]
        except SingularityError as error:
            raise MemberError(f"{error}{where}") from None
        except NoRestPointError:
            raise MemberError(f"no rest point was found for the plant{where}") from None
        if not radius < 1:
            raise MemberError(f"the loop is not stable{where}: a pole has magnitude {radius:.6g}")
        return radius

    def first_cell(self, box: Box, like: Cell | None) -> Cell:
        """Choices to begin with: those of the cell that this one was cut from, if that got far enough."""
        count = len(variables(box))
        cell = like or replace(self.plain, terms=choices.first_terms(count, 2), lattice=(0,) * count)
        try:
            loop = self.loop(box, cell)
        except (NoRestPointError, SingularityError):
            cell = replace(cell, terms=choices.first_terms(count, 3))
            loop = self.loop(box, cell)
        rough, point = choices.slowest_member(loop)
        radius = self._radius_at(box, point) if np.any(point) or not rough < 1 else rough
        steps = _FADING / -math.log(max(radius, 1e-3)) + 3 * (loop.ages.max() + loop.F.shape[0])
        return _lasting(cell, steps, _BLOCKS if loop.anchor.expansion.sources else _BLOCKS // 2)

    def _attempt(self, box: Box, cell: Cell, known: dict[Term, float]) -> _Attempt:
        self.progress(f"proving: {len(cell.terms)} terms, in {self.cells} cell{'s' * (self.cells > 1)}")
        responses = self.responses(box, cell)
        known |= dict(zip(cell.terms, choices.masses(responses).tolist(), strict=True))
        return _Attempt(cell, responses, *choices.looseness(responses))

    def _finer(self, last: _Attempt, known: dict[Term, float], *, more_terms: bool) -> Cell:
        """The choices that an attempt suggests for the next."""
        cell, count = last.cell, len(last.cell.lattice)
        if more_terms:
            wanted = math.ceil(len(cell.terms) * (_GROWTH if last.looseness > 4 else 1.5))
            cell = replace(cell, terms=choices.more_terms(known, min(wanted, MOST_TERMS - count)))
        converging = last.in_bounds < _NOT_CONVERGING
        if (converging or not count) and more_terms and choices.is_cut_short(last.responses):
            cell = _lasting(cell, 1.5 * cell.block * cell.blocks, _BLOCKS)
        if converging and not cell.sharp:
            cell = replace(cell, sharp=choices.weightiest_sources(last.responses, _SURELY_SHARP))
        levels = choices.best_levels(last.responses) if converging else cell.levels
        return replace(cell, levels=levels, lattice=choices.best_lattice(Basis(cell.terms, count), known))

    def _refine(self, box: Box, last: _Attempt, known: dict[Term, float], *, for_room: bool) -> _Attempt:
        """Ever finer attempts, until the errors are small in the bounds and perhaps also `for_room`."""
        for _ in range(_MOST_ATTEMPTS):
            loose = last.looseness if for_room else max(last.in_bounds, last.in_room / 4)
            if not for_room:  # the dearer an attempt, the less a few percent are worth
                loose /= min(3.0, 1 + 3 * self.work / _WORK)
            if loose < 20 and last.in_room <= 1 and self.work > _WORK:
                break
            if (
                loose > 1
                and last.is_telling
                and last.cell.sharp
                and isinstance(_envelope(last.responses), ClaimError)
            ):
                break  # the cell must be cut, and more terms would be wasted on it
            cell = self._finer(last, known, more_terms=loose > 1)
            is_richer = (
                bool(set(cell.terms) - set(last.cell.terms))
                or cell.block * cell.blocks > last.cell.block * last.cell.blocks
            )
            if not is_richer and (
                loose > 1 or choices.is_fine_enough(last.responses, last.cell, cell, known)
            ):
                break
            before, last = last, self._attempt(box, cell, known)
            stalled = loose > 1 and last.looseness > 0.7 * before.looseness
            if (stalled and len(cell.terms) > 12 * len(cell.lattice)) or self.work > _MOST_WORK:
                break
        return last

    def _close(
        self, box: Box, last: _Attempt, known: dict[Term, float]
    ) -> tuple[_Attempt, Envelope | ClaimError]:
        """The envelope, after whatever else it needs of this cell: sharp sources, or more terms."""
        outcome = _envelope(last.responses)
        if (
            not last.cell.sharp
            and last.in_bounds < _NOT_CONVERGING
            and choices.needs_sharp_sources(last.responses, outcome)
        ):
            cell = replace(last.cell, sharp=choices.weightiest_sources(last.responses))
            if isinstance(outcome, ClaimError) and last.in_room > 1:
                cell = replace(self._finer(last, known, more_terms=True), sharp=cell.sharp)
            sharper = self._attempt(box, cell, known)
            better = _envelope(sharper.responses)
            if isinstance(better, Envelope) or isinstance(outcome, ClaimError):
                last, outcome = sharper, better
        if isinstance(outcome, ClaimError) and last.in_room > 1 and last.in_bounds <= 3:
            last = self._refine(box, last, known, for_room=True)
            outcome = _envelope(last.responses)
        return last, outcome

    def _try_members(self, box: Box, last: _Attempt) -> None:
        """Raises ClaimError if the proof fails for one of the most strained plants alone. No cut can help
        then."""
        for point in choices.strained_points(last.responses):
            member, known = choices.pinned(box, point), dict[Term, float]()
            cell = replace(last.cell, terms=((),), lattice=())
            outcome = self._close(member, self._attempt(member, cell, known), known)[1]
            if isinstance(outcome, ClaimError):
                raise outcome

    def _hardest(self, box: Box, known: dict[Term, float], last: _Attempt | None) -> int:
        """The variable to cut."""
        places = variables(box)
        if last and last.is_telling:  # the one that moves the rest point most
            return int(choices.influences(last.responses.loop).argmax())
        if known and np.isfinite(list(known.values())).all():  # the one whose high degrees weigh most
            return int(
                np.argmax(sum(mass * np.array(term) ** 2 * (sum(term) > 1) for term, mass in known.items()))
            )
        widths = [(box[k].high - box[k].low) / (self.whole[k].high - self.whole[k].low) for k in places]
        relative = [(box[k].high - box[k].low) / (abs(box[k].high) + abs(box[k].low)) for k in places]
        return max(
            range(len(places)), key=lambda i: widths[i] * relative[i] * (box[places[i]].role != "clock")
        )

    def prove(self, box: Box, like: Cell | None = None, spare_cuts: int = _CUTS_FOR_NONLINEARITY) -> Proved:
        """Raises ClaimError with what stands in the way."""
        known: dict[Term, float] = {}
        last, outcome, count = None, None, len(variables(box))
        try:
            last = self._attempt(box, self.first_cell(box, like), known)
            last, outcome = self._close(box, self._refine(box, last, known, for_room=False), known)
        except (NoRestPointError, SingularityError, DivergenceError) as error:
            last, outcome = None, error
            for point in np.vstack([np.zeros(count), np.eye(count), -np.eye(count)]):
                self._radius_at(box, point)
        found = Proved(last.cell, [outcome]) if last and isinstance(outcome, Envelope) else None
        may_cut = count and self.cells < MOST_CELLS and self.work < (_WORK if found else _MOST_WORK)
        if last and (last.in_bounds <= 3 if found else last.is_telling):
            # The polynomials are not to blame. But a source's range is the worst over the cell, so a cut may
            # help.
            loop, spare_cuts = last.responses.loop, spare_cuts - 1
            has_room = last.responses.base[:, loop.watched.span("guards")].max() < 1
            may_cut = (
                may_cut and not found and spare_cuts >= 0 and has_room and choices.influences(loop).max() > 0
            )
        if may_cut and last and not found:
            self._try_members(box, last)
        if may_cut:
            variable, like = self._hardest(box, known, last), None
            if last and last.is_telling:  # half a range needs fewer terms
                like = replace(last.cell, terms=choices.more_terms(known, len(last.cell.terms) * 3 // 4))
            self.cells += 1
            try:
                lower, upper = (self.prove(half, like, spare_cuts) for half in halves(box, variable))
            except ClaimError:
                if not found:
                    raise
            else:
                return Proved(Cut(variable, lower.tree, upper.tree), lower.envelopes + upper.envelopes)
        if found:
            return found
        assert isinstance(outcome, ClaimError)
        raise outcome


def _lasting(cell: Cell, steps: float, most_blocks: int) -> Cell:
    """The cell with responses that run for so many steps."""
    block = 2 ** max(0, math.ceil(math.log2(steps / most_blocks)))
    return replace(cell, block=block, blocks=math.ceil(steps / block))


def _envelope(responses: Responses) -> Envelope | ClaimError:
    try:
        return Envelope(responses)
    except ClaimError as error:
        return error
