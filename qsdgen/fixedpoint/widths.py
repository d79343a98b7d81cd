"""Chooses the arithmetic of each row of one controller, widening only the rows that need it."""

import math
from dataclasses import dataclass

import numpy as np

from qsdgen.analysis.estimate import Estimate, estimate
from qsdgen.common import Array, Counts
from qsdgen.fixedpoint.assemble import assemble
from qsdgen.fixedpoint.fidelity import Fidelity
from qsdgen.fixedpoint.formats import choose_formats
from qsdgen.fixedpoint.poles import PoleKeeper
from qsdgen.fixedpoint.price import price
from qsdgen.fixedpoint.rows import Option, options
from qsdgen.fixedpoint.standard import LOSS, Standard
from qsdgen.kernel.program import Program
from qsdgen.model.controller import Controller
from qsdgen.model.loop import Loop
from qsdgen.model.plant import Plant
from qsdgen.numerics.linalg import TINY

_WIDENED_TOGETHER = 4
"""Rows whose harm is within this factor of the greatest are widened in one round."""
_MOST_NARROWINGS = 6
_FEW_GAINS = 100
_LEEWAY = 0.002
"""The share of its value by which a gain may readily move, to make up for the rounding of others."""


@dataclass(frozen=True, eq=False)
class Rounded:
    """A controller in integers, and the real-valued loop that they stand for."""

    program: Program
    loop: Loop
    weights: Array
    figures: Estimate
    is_good: bool
    harm: Array
    """For each node, how much its row is to blame for what falls short."""


def is_small(controller: Controller) -> bool:
    """Whether each trial of it is so quick that the last few instructions are worth a search."""
    return bool(np.count_nonzero(controller.weights) <= _FEW_GAINS)


class Widths:
    """Each row has a ladder of options, cheapest first. Its **rung** is the index of the one it takes."""

    def __init__(
        self,
        plant: Plant,
        controller: Controller,
        standard: Standard,
        fidelity: Fidelity | None,
        keeper: PoleKeeper | None = None,
    ) -> None:
        """With a `keeper` the gains are rounded together, and otherwise each to its nearest."""
        self._plant, self._controller, self._standard = plant, controller, standard
        self._fidelity, self._keeper = fidelity, keeper
        self.formats = choose_formats(plant, controller, standard.precision)
        self._ladders = [options(controller, self.formats, index) for index in range(len(controller.nodes))]
        self._roundings = [
            math.ldexp(1.0 if node.truncates else 0.5, -self.formats.fraction[signal])
            * (node.kind != "exact")
            for signal, node in enumerate(controller.nodes, controller.first_node)
        ]

    def _together(self, keeper: PoleKeeper, nearest: list[Option]) -> list[Option]:
        """The same arithmetic, with gains whose errors cancel in the poles. Those that are exact stay so.

        An integral's gains stay too: unless those on the commands add up to zero, it rests off the setpoint.
        """
        real, rounded = self._controller.weights, np.array([option.weights for option in nearest])
        steps = np.array([option.steps for option in nearest]) * (rounded != real)
        steps[[node.keeps_counts and not node.actuating for node in self._controller.nodes]] = 0.0
        felt = np.outer(self.formats.influence, self.formats.settled) / LOSS
        rows = keeper.adjusted(rounded, steps, 1 / (felt + 1 / (_LEEWAY * np.abs(real) + TINY)))
        return [option.recipe(row) or option for option, row in zip(nearest, rows, strict=True)]

    def _at(self, rungs: Counts) -> Rounded:
        controller, formats, keeper, fidelity = self._controller, self.formats, self._keeper, self._fidelity
        nearest = [ladder[rung] for ladder, rung in zip(self._ladders, rungs, strict=True)]
        chosen = self._together(keeper, nearest) if keeper else nearest
        weights, lost = np.array([each.weights for each in chosen]), np.array([each.lost for each in chosen])
        loop = Loop(self._plant, controller, self._roundings + lost)
        figures = estimate(loop, weights)
        good = self._standard.is_met_by(figures)
        if good and fidelity and fidelity.error(weights) > 1:
            good, harm = False, fidelity.harm(weights)
        elif keeper and figures.decay < self._standard.least_decay:
            harm = keeper.harm(np.array([each.weights for each in nearest]))
        else:
            errors = np.abs(weights - controller.weights) @ (formats.settled + 1e-12) + lost
            harm = errors * (formats.influence + 1e-30)
        program = assemble(self._plant.spec, controller, formats, [each.row for each in chosen])
        return Rounded(program, loop, weights, figures, good, harm)

    def _narrowed(self, found: Rounded, rungs: Counts) -> Rounded:
        """Rows climb in groups, and make up for each other. So some may do as well a rung lower."""
        for index in sorted(np.flatnonzero(rungs), key=lambda k: -rungs[k])[:_MOST_NARROWINGS]:
            lower = rungs - (np.arange(len(rungs)) == index)
            if (other := self._at(lower)).is_good and price(other.program) < price(found.program):
                found, rungs = other, lower
        return found

    def cheapest(self) -> Rounded:
        """The rows that do most harm climb until all is good, or until none can."""
        tops = np.array([len(ladder) - 1 for ladder in self._ladders])
        rungs = np.zeros_like(tops)
        while not (found := self._at(rungs)).is_good and (harm := found.harm * (rungs < tops)).any():
            rungs = rungs + (harm > harm.max() / _WIDENED_TOGETHER)
        may_narrow = found.is_good and self._keeper and is_small(self._controller)
        return self._narrowed(found, rungs) if may_narrow else found
