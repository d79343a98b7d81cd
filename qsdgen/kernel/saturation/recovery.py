"""Every start, for every plant of a cell, reaches the harbour."""

from collections.abc import Iterator
from fractions import Fraction
from itertools import islice

import numpy as np

from qsdgen.errors import ClaimError
from qsdgen.kernel.arrays import Array
from qsdgen.kernel.family.basis import Basis
from qsdgen.kernel.family.cells import Recovery, Split
from qsdgen.kernel.family.effort import RECOVERY_STEP_WORK, Effort
from qsdgen.kernel.family.responses import Responses
from qsdgen.kernel.saturation.transient import Piece, Transient

MOST_PIECES = 256
MOST_RECOVERY_STEPS = 2**16
MOST_RECOVERY_TERMS = 32


def whole_piece(responses: Responses) -> Piece:
    """All of the cell and of the start box."""
    loop = responses.loop
    return ((Fraction(0), Fraction(1)),) * (loop.basis.terms.shape[1] + loop.problem.n)


def halved(piece: Piece, direction: int) -> tuple[Piece, Piece]:
    """The lower and the upper half."""
    if not 0 <= direction < len(piece):
        raise ClaimError("the certificate splits a piece in a direction that does not exist")
    (middle, half), before, after = piece[direction], piece[:direction], piece[direction + 1 :]
    return (*before, (middle - half / 2, half / 2), *after), (*before, (middle + half / 2, half / 2), *after)


def _pieces(piece: Piece, tree: Split | None) -> Iterator[Piece]:
    if tree is None:
        yield piece
        return
    for half, branch in zip(halved(piece, tree.direction), (tree.lower, tree.upper), strict=True):
        yield from _pieces(half, branch)


def recover(responses: Responses, start: Array, recovery: Recovery, effort: Effort) -> Array:
    """A bound on |x - operating point| / scale until the harbour is reached. Raises ClaimError if it is not.

    The loop does not depend on time, so each piece may arrive at a step of its own. No sensor clips on the
    way.
    """
    if not responses.loop.problem.saturation_allowed:
        raise ClaimError('the certificate lets clamps act, but goal.saturation is not "allow"')
    pieces = list(islice(_pieces(whole_piece(responses), recovery.pieces), MOST_PIECES + 1))
    if (
        len(pieces) > MOST_PIECES
        or not 0 <= recovery.steps <= MOST_RECOVERY_STEPS
        or len(recovery.terms) > MOST_RECOVERY_TERMS
    ):
        raise ClaimError("the certificate's way through saturation has too many pieces, steps or terms")
    basis, peak = Basis(recovery.terms, responses.loop.basis.terms.shape[1]), np.zeros(len(start))
    for piece in pieces:
        transient = Transient(responses, start, np.array(recovery.shape), basis, piece)
        effort.spend(RECOVERY_STEP_WORK * transient.arrive(recovery.steps))
        peak = np.maximum(peak, transient.peak)
    return peak
