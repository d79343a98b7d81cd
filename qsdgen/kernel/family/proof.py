"""The proof for a whole family: the worst over its cells."""

from itertools import islice

import numpy as np

from qsdgen.errors import ClaimError
from qsdgen.kernel import wiring
from qsdgen.kernel.arrays import Array
from qsdgen.kernel.family.basis import MOST_TERMS
from qsdgen.kernel.family.cells import MOST_CELLS, Cell, Cut, cells, whole_box
from qsdgen.kernel.family.effort import Effort, assembly_work
from qsdgen.kernel.family.envelope import Envelope
from qsdgen.kernel.family.loop import Loop
from qsdgen.kernel.family.responses import Responses
from qsdgen.kernel.problem import Problem
from qsdgen.kernel.program import Program
from qsdgen.kernel.saturation.recovery import recover


def prove_family(
    problem: Problem, program: Program, start: Array, tree: Cut | Cell, step: int
) -> tuple[Array, Array, Array]:
    """Bounds on |x - rest point| from this step on, and on |x - operating point| always, over the scale; and
    with `tracking.rate`, on the following errors from this step on, in counts.

    Call within `working_precision`.
    """
    wiring.require_fit(problem, program)
    parts = list(islice(cells(whole_box(problem), tree), MOST_CELLS + 1))
    if len(parts) > MOST_CELLS:
        raise ClaimError(f"the certificate has more than {MOST_CELLS} cells")
    bound = peak = np.zeros(problem.n)
    errors = np.zeros(0 if problem.setpoint_rate is None else len(problem.tracked))
    effort = Effort()
    for _, cell in parts:
        effort.spend(assembly_work(min(len(cell.terms), MOST_TERMS), sum(map(len, cell.levels))))
    for box, cell in parts:
        responses = Responses(Loop(problem, program, box, cell), start, cell, effort)
        envelope, delay = Envelope(responses), 0
        if cell.recovery:
            peak, delay = (
                np.maximum(peak, recover(responses, start, cell.recovery, effort)),
                cell.recovery.steps,
            )
        settled = envelope.from_step(step - delay) if step >= delay else np.inf
        bound, peak = np.maximum(bound, settled), np.maximum(peak, envelope.peak)
        if responses.loop.movement.following:
            following = Envelope(responses, following=True)
            peak, errors = (
                np.maximum(peak, following.peak),
                np.maximum(errors, following.following_error(step)),
            )
    return bound, peak, errors
