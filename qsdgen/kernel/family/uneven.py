"""Uneven sampling over a cell. The argument is that of `kernel.uneven`, with nonlinear sources."""

from fractions import Fraction

import numpy as np

from qsdgen.errors import ClaimError
from qsdgen.kernel import balls
from qsdgen.kernel.arrays import Array
from qsdgen.kernel.balls import inflate
from qsdgen.kernel.family.anchor import unknowns
from qsdgen.kernel.family.expansion import Expansion
from qsdgen.kernel.family.loop import Loop
from qsdgen.kernel.family.polynomial import column, stack
from qsdgen.kernel.problem import Problem, exact_time

_MOST_GUESSES = 200


def _seconds(problem: Problem) -> float:
    """No less than timing.sample_jitter on the slowest clock."""
    longest = exact_time(problem.sample_jitter) * (1 + Fraction(problem.clock))
    return float(balls.ceiling([balls.number(longest)])[0])


def start_at_zero(loop: Loop, start: Array) -> Array:
    """A box that holds x for the time of the sample jitter, from the start box and with the input at count 0.

    About the operating state and that input, dx/dt = values + slopes [x; 0; w] + effects e. While x is in a
    box, this bounds how fast each |x_i| can grow, and a negative slope on x_i itself only slows that down. If
    the start box and that growth are strictly within the box, there is no first instant at which x leaves it.
    """
    problem, basis, n = loop.problem, loop.basis, loop.problem.n
    point = column(basis, [*problem.operating_state.tolist(), *problem.actuator.exact_zero])
    parameters = unknowns(loop.box, basis, "parameter")
    expansion = Expansion(
        problem,
        stack([[point], [unknowns(loop.box, basis, "load")]]),
        [parameters.part([k]) for k in range(parameters.shape[0])],
    )
    values, slopes, effects = (
        each.magnitude[:n] for each in (expansion.values, expansion.slopes, expansion.effects)
    )
    np.fill_diagonal(
        slopes, np.maximum(np.diag(expansion.slopes.coefficients[0] + expansion.slopes.spread)[:n], 0.0)
    )
    box = start
    for _ in range(_MOST_GUESSES):
        deviations = np.concatenate([box, np.zeros(problem.m), problem.disturbance])
        growth = (
            values[:, 0] + slopes @ deviations + effects @ expansion.source_ranges(deviations).max(axis=1)
        )
        reached = inflate(start + _seconds(problem) * inflate(growth))
        if np.all(reached < box):
            return reached
        box = reached * (1 + 1e-4)
    raise ClaimError(
        "timing.sample_jitter is too long for this plant: it moves too far before the first sample"
    )


class Mistiming:
    """Bounds how far the linear part of a reading moves in its window.

    That part is C x, and about the anchor dx/dt = slopes [x; u; w] + effects e + drive.
    """

    def __init__(self, loop: Loop) -> None:
        expansion, n = loop.anchor.expansion, loop.problem.n
        rates = stack(
            [[expansion.slopes.part(slice(n)), expansion.effects.part(slice(n)), loop.anchor.plant_drive]]
        )
        C = expansion.slopes.part(slice(n, None), slice(n))
        self._slopes = inflate(_seconds(loop.problem) * (C @ rates).magnitude)

    def sizes(self, deviations: Array, sources: Array) -> Array:
        """In the spec's units, from bounds on |[x; u; w]| and on |e| in the window."""
        return inflate(self._slopes @ np.concatenate([deviations, sources, [1.0]]))
