"""From a real-valued controller to the cheapest program that does as well."""

from bisect import bisect_left
from contextlib import suppress
from dataclasses import replace

import numpy as np

from qsdgen.analysis.estimate import estimate
from qsdgen.analysis.frequency import worst_margins
from qsdgen.common import Array
from qsdgen.errors import InfeasibleError
from qsdgen.fixedpoint.fidelity import LoopResponse, OwnResponse
from qsdgen.fixedpoint.formats import filling_bits
from qsdgen.fixedpoint.observer import FilterForm, has_filter
from qsdgen.fixedpoint.poles import PoleKeeper
from qsdgen.fixedpoint.price import price
from qsdgen.fixedpoint.standard import Standard
from qsdgen.fixedpoint.widths import Widths, is_small
from qsdgen.kernel.program import Program
from qsdgen.model.controller import Controller
from qsdgen.model.design import Margins
from qsdgen.model.loop import Loop
from qsdgen.model.plant import Plant

_FOR_FEWER_STATES = 0.25
"""The share of each allowance that leaving states out of a filter may take."""
_MOST_ROUNDED_TOGETHER = 800
"""Gains. The work of rounding them together grows with the cube of their number."""


def _as_filter(plant: Plant, designed: Controller, settled: Array, standard: Standard) -> list[Widths]:
    """With the observer as a filter of the least order that will do. Raises LinAlgError if that is unstable.

    Stored values that fill their bits are quicker to update. With only the bits that they need, they leave
    more for the gains. A small controller is tried both ways.
    """
    form = FilterForm(plant.spec, designed, settled)
    stricter = replace(standard, precision=standard.precision / _FOR_FEWER_STATES)

    def response(controller: Controller) -> LoopResponse:
        return LoopResponse(plant, controller, designed, standard.ideal.decay)

    def suffices(order: int) -> bool:
        controller = form.with_order(order)
        if response(controller).error(controller.weights) > _FOR_FEWER_STATES:
            return False
        return stricter.is_met_by(estimate(Loop(plant, controller), controller.weights))

    controller = form.with_order(bisect_left(range(form.order), True, key=suffices))
    keeper = None
    if np.count_nonzero(controller.weights) <= _MOST_ROUNDED_TOGETHER:
        keeper = PoleKeeper(Loop(plant, controller), controller.weights, standard.least_decay)
    forms = [filling_bits(controller), controller] if is_small(controller) else [controller]
    fidelity = response(controller)
    return [Widths(plant, each, standard, fidelity, keeper) for each in forms]


def quantize(
    plant: Plant, controller: Controller, precision: float = 1.0, as_filter: bool = True
) -> tuple[Program, Margins]:
    """The cheapest program that does as well as the real-valued controller, and its margins.

    A larger `precision` allows that many times less loss, and costs width.
    Where even 64 bits do less well, that is what is given. Unless `as_filter`, an observer keeps its states.
    """
    standard = Standard(plant.spec, estimate(Loop(plant, controller), controller.weights), precision)
    as_designed = Widths(
        plant, controller, standard, OwnResponse(plant, controller) if controller.given else None
    )
    found = []
    if as_filter and has_filter(controller) and standard.is_met_by(standard.ideal):
        with suppress(InfeasibleError, np.linalg.LinAlgError):
            filters = _as_filter(plant, controller, as_designed.formats.settled, standard)
            found = [rounded for each in filters if (rounded := each.cheapest()).is_good]
    # A large observer has far more terms than its filter, so it is not worth the time.
    if not found or is_small(controller):
        found.append(as_designed.cheapest())
    best = min(found, key=lambda each: (not each.is_good, price(each.program)))
    if not np.isfinite(best.figures.bounds).all():
        raise InfeasibleError("the loop is unstable once its gains are rounded to 32 bits. Raise goal.decay.")
    return best.program, worst_margins(best.loop, best.weights)
