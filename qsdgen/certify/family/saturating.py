"""Finds the harbour and the pieces for a loop whose clamps may act."""

from dataclasses import dataclass, field, replace
from fractions import Fraction

import numpy as np

from qsdgen.certify.family import choices
from qsdgen.certify.family.refinement import Proved, Refiner
from qsdgen.common import Array
from qsdgen.errors import ClaimError
from qsdgen.kernel.channels import fixed_sizes
from qsdgen.kernel.family.basis import Basis
from qsdgen.kernel.family.cells import Box, Cell, Cut, Recovery, Split, cells
from qsdgen.kernel.family.envelope import Envelope
from qsdgen.kernel.family.loop import Loop
from qsdgen.kernel.family.responses import Responses
from qsdgen.kernel.lyapunov import gramian, gramian_root, squarings
from qsdgen.kernel.saturation.recovery import MOST_PIECES, MOST_RECOVERY_STEPS, halved, whole_piece
from qsdgen.kernel.saturation.transient import Piece, Transient

_ROOM_FOR_HARBOUR = 0.75
"""The share of the room that the settled loop leaves a signal, which the harbour may take."""
_THICKNESS = 0.05
"""Of the harbour where no channel reaches, over the size of each slot."""
_CORNERS = 6
"""Single starts that are tried first, to see how long recovery takes, and that there is any."""
_TERMS = 10
_MOST_PIECE_STEPS = 400_000
"""In all, which is some minutes."""


def _settled_shape(loop: Loop) -> Array:
    """A box about what the channels do to the cell's middle plant, along the axes of their Gramian."""
    F = np.tensordot(
        loop.basis.at(np.zeros((1, loop.basis.terms.shape[1])))[0], loop.closed(loop.F).coefficients, 1
    )
    A, heads = choices.state_matrix(loop, F[:, loop.y.span("x", "taps")]), [age == 0 for _, age in loop.slots]
    B = np.zeros((len(A), loop.y.length("sensor_errors", "generators")))
    B[heads] = F[:, loop.y.span("sensor_errors", "generators")]
    B[:, B.shape[1] - len(loop.generators) :] *= fixed_sizes(loop.generators)
    powers = squarings(A)
    if powers is None:
        raise np.linalg.LinAlgError
    sizes = np.sqrt(np.diag(gramian(powers, B @ B.T)))
    states = np.array([entry < loop.problem.n for entry, _ in loop.slots])
    sizes = np.maximum(sizes, np.where(states, 1e-2 * sizes[states].max(), 0.1))
    # A push on one slot is scaled so that, in the long run, it moves no slot by more than its thickness.
    moved = (
        [np.sqrt(np.diag(gramian(powers, np.outer(unit, unit)))) for unit in np.eye(len(A))]
        if len(A) < 64
        else np.eye(len(A))
    )
    pushes = np.hstack([B, np.diag(_THICKNESS / (moved / sizes).max(axis=1))])
    root = gramian_root(powers, pushes)
    inverse, widths = np.linalg.inv(root), np.zeros(len(A))
    for _ in range(min(2 ** len(powers), 20_000)):
        widths += np.abs(inverse @ pushes).sum(axis=1)
        pushes = A @ pushes
    return root * widths


def _with_shape(cell: Cell, shape: Array) -> Cell:
    return replace(cell, recovery=Recovery(tuple(map(tuple, shape.tolist())), cell.terms[:1], None, 0))


class HarbourRefiner(Refiner):
    """Proves the bounds from a harbour that is as large as the limits allow."""

    def first_cell(self, box: Box, like: Cell | None) -> Cell:
        cell = super().first_cell(box, like)
        if cell.recovery:
            return cell
        shape = _settled_shape(self.loop(box, cell))
        responses = self.responses(box, _with_shape(cell, shape))
        usage = responses.base[:, responses.loop.watched.span("guards")]
        room, taken = 1 - usage[-1], usage.max(axis=0) - usage[-1]
        # The first polynomials are rough, so where they leave no room, the refined ones may.
        size = (_ROOM_FOR_HARBOUR * np.maximum(room, 0.0) / (taken + 1e-12))[taken > 1e-9].min(initial=1e3)
        largest = 8.0 if responses.loop.anchor.expansion.sources else 64.0
        return _with_shape(cell, shape * np.clip(size, 1.3, largest))


@dataclass(eq=False)
class _Search:
    """For the pieces of one cell."""

    refiner: Refiner
    responses: Responses
    recovery: Recovery
    patience: int = MOST_RECOVERY_STEPS
    pieces: int = 1
    latest: int = 0
    spent: int = 0
    peak: Array = field(default_factory=lambda: np.zeros(1))

    def _transient(self, piece: Piece) -> Transient:
        terms = self.recovery.terms if any(half for _, half in piece) else self.recovery.terms[:1]
        basis = Basis(terms, len(terms[0]))
        return Transient(self.responses, self.refiner.start, np.array(self.recovery.shape), basis, piece)

    def try_corners(self, settling: int) -> None:
        """Set the patience by how long single starts take. Raises ClaimError if one is lost."""
        count, random, times = len(whole_piece(self.responses)), np.random.default_rng(0), []
        signs = np.vstack([np.ones(count), -np.ones(count), random.choice([-1, 1], (_CORNERS - 2, count))])
        for corner in np.unique(signs, axis=0).astype(int).tolist():
            piece = tuple((Fraction(sign), Fraction(0)) for sign in corner)
            times.append(self._transient(piece).arrive(min(MOST_RECOVERY_STEPS, 20 * settling + 2000)))
        self.patience = min(MOST_RECOVERY_STEPS, 3 * max(times) // 2 + settling // 3 + 16)

    def split(self, piece: Piece) -> Split | None:
        """The tree whose pieces all arrive."""
        self.refiner.progress(f"proving: through saturation, in {self.pieces} piece{'s' * (self.pieces > 1)}")
        transient = self._transient(piece)
        try:
            self.latest = max(self.latest, transient.arrive(self.patience))
        except ClaimError:
            self.spent += self.patience
            widths = np.array([float(half) for _, half in piece])
            direction = int(np.argmax(transient.blame if transient.blame.any() else widths))
            if self.pieces == MOST_PIECES or self.spent > _MOST_PIECE_STEPS or widths[direction] < 2**-7:
                raise
            self.pieces += 1
            return Split(direction, *(self.split(half) for half in halved(piece, direction)))
        self.peak = np.maximum(self.peak, transient.peak)
        return None


def _recovered(refiner: Refiner, cell: Cell, envelope: Envelope) -> tuple[Cell, Array]:
    """The cell with its way into the harbour, and the peak on that way."""
    assert cell.recovery is not None
    masses = dict(zip(cell.terms, choices.masses(envelope.responses).tolist(), strict=True))
    terms = tuple(term for term in choices.more_terms(masses, _TERMS) if term in masses)
    search = _Search(refiner, envelope.responses, replace(cell.recovery, terms=terms))
    search.try_corners(cell.block * cell.blocks)
    pieces = search.split(whole_piece(envelope.responses))
    return replace(cell, recovery=replace(search.recovery, pieces=pieces, steps=search.latest)), search.peak


def through_saturation(refiner: HarbourRefiner) -> tuple[Proved, Array]:
    """The proof from the start box, and the peak over the scale until the harbours are reached."""
    try:
        proved = refiner.prove(refiner.whole)
    except ClaimError as error:
        raise ClaimError(str(error).replace("from the start box", "even close to rest")) from None
    found = [cell for _, cell in cells(refiner.whole, proved.tree)]
    done = [
        _recovered(refiner, cell, envelope) for cell, envelope in zip(found, proved.envelopes, strict=True)
    ]
    leaves = iter(cell for cell, _ in done)

    def rebuilt(tree: Cut | Cell) -> Cut | Cell:
        return (
            next(leaves)
            if isinstance(tree, Cell)
            else Cut(tree.variable, rebuilt(tree.lower), rebuilt(tree.upper))
        )

    return replace(proved, tree=rebuilt(proved.tree)), np.max([peak for _, peak in done], axis=0)
