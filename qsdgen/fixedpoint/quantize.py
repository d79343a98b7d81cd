"""Rounds a controller's weights to integers, widening only the rows that need it."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from qsdgen.analysis.estimate import Estimate, estimate, meets_goals
from qsdgen.analysis.frequency import worst_margins
from qsdgen.common import Array
from qsdgen.errors import InfeasibleError
from qsdgen.fixedpoint.assemble import IntegerRow, assemble, lift
from qsdgen.fixedpoint.fidelity import Fidelity
from qsdgen.fixedpoint.formats import LEAST_BOUND, Formats, choose_formats
from qsdgen.kernel.program import Program
from qsdgen.model.controller import Controller
from qsdgen.model.design import Margins
from qsdgen.model.loop import Loop
from qsdgen.model.plant import Plant
from qsdgen.spec.types import Spec

_WIDTHS: tuple[tuple[int, Literal[32, 64]], ...] = ((16, 32), (32, 32), (32, 64), (64, 64))
"""Bits of the coefficients and of the accumulator, cheapest first."""
_LOSS = 0.008
"""What rounded coefficients and rounded signals together may add to any state's bound."""
_KEPT_DECAY = 0.9
"""The share of the real-valued loop's decay that rounding must leave."""
_DEADBEAT = 2.0
"""A decay per period past which no more is asked for."""
_NEGLIGIBLE_USAGE = 1e-4
_WIDENED_TOGETHER = 4
"""Rows whose harm is within this factor of the greatest are widened in one round."""


@dataclass(frozen=True, eq=False)
class _Option:
    """One way to round a row."""

    row: IntegerRow
    weights: Array
    """The real weights that its integers stand for, exactly."""


def _round_row(
    weights: Array, signal: int, formats: Formats, width: int, bits: Literal[32, 64]
) -> _Option | None:
    """The row with the largest shift that these widths allow; None if even no shift overflows them."""
    exponents = formats.fraction[signal] - np.array(formats.fraction)
    scaled = np.ldexp(weights, exponents)
    sizes = [max(-low, high) for low, high in zip(formats.low, formats.high, strict=True)]
    # No coefficient has more than 31 significant bits: a wider one acts on its operand scaled up.
    lifts = [lift(size) if width == 64 else 0 for size in sizes]
    top = min(width, 32) - 1
    most = top - math.frexp(np.abs(np.ldexp(scaled, np.negative(lifts))).max())[1]
    for shift in range(min(most, bits - 2), -1, -1):
        values = np.ldexp(scaled, shift).tolist()
        units = [1 if abs(round(value)) < 2**top else 2**up for value, up in zip(values, lifts, strict=True)]
        narrow = [round(value / unit) for value, unit in zip(values, units, strict=True)]
        coefficients = [c * unit for c, unit in zip(narrow, units, strict=True)]
        total = sum(abs(c) * (size + (width == 64)) for c, size in zip(coefficients, sizes, strict=True))
        if max(map(abs, narrow)) < 2**top and total + 2**shift < 2 ** (bits - 1):
            while shift and max(units) == 1 and not any(c % 2 for c in coefficients):
                coefficients, shift = [c // 2 for c in coefficients], shift - 1
            rounded = np.ldexp(np.array(coefficients, dtype=float), -shift - exponents)
            return _Option(IntegerRow(coefficients, shift, bits), rounded)
    return None


def _options(controller: Controller, formats: Formats, index: int) -> list[_Option]:
    """The ways to round one node's row, cheapest first."""
    node, weights = controller.nodes[index], controller.weights[index]
    options = [_round_row(weights, controller.first_node + index, formats, *width) for width in _WIDTHS]
    found = [option for option in options if option]
    if not found:
        raise InfeasibleError(
            f"a gain into {node.label} needs more than 32 bits. Use a coarser actuator or finer sensors."
        )
    if node.kind == "exact" or (node.kind == "real" and node.truncates):
        return [next((option for option in found if np.array_equal(option.weights, weights)), found[-1])]
    return found


def _as_good(spec: Spec, found: Estimate, ideal: Estimate, precision: float) -> bool:
    """Whether rounding has cost next to nothing in decay and bounds, and at most half the room left."""
    allowed = _LOSS / precision * np.maximum(ideal.bounds, LEAST_BOUND * ideal.bounds.max())
    return bool(
        meets_goals(spec, found)
        and found.decay >= min(_KEPT_DECAY * ideal.decay, _DEADBEAT / spec.period)
        and np.all(found.bounds <= ideal.bounds + allowed)
        and np.all(found.usage <= ideal.usage + np.maximum((1 - ideal.usage) / 2, _NEGLIGIBLE_USAGE))
    )


def quantize(plant: Plant, controller: Controller, precision: float = 1.0) -> tuple[Program, Margins]:
    """The cheapest program that does as well as the real-valued controller, and its margins.

    A larger `precision` allows that many times less loss, and costs width.
    Where even 64 bits do less well, that is what is given.
    """
    formats, first = choose_formats(plant, controller, precision), controller.first_node
    ideal = estimate(Loop(plant, controller), controller.weights)
    errors = [
        math.ldexp(1.0 if node.truncates else 0.5, -formats.fraction[signal]) * (node.kind != "exact")
        for signal, node in enumerate(controller.nodes, first)
    ]
    loop = Loop(plant, controller, np.array(errors))
    options = [_options(controller, formats, index) for index in range(len(controller.nodes))]
    fidelity = Fidelity(plant, controller) if controller.given else None
    while True:
        weights = np.array([choices[0].weights for choices in options])
        figures = estimate(loop, weights)
        harm = np.abs(weights - controller.weights) @ (formats.settled + 1e-12) * (formats.influence + 1e-30)
        good = _as_good(plant.spec, figures, ideal, precision)
        if good and fidelity and fidelity.error(weights) > 1:
            good, harm = False, fidelity.harm(weights)
        harm *= [len(choices) > 1 for choices in options]
        if good or not harm.any():
            break
        for index in np.flatnonzero(harm > harm.max() / _WIDENED_TOGETHER):
            options[index].pop(0)
    if not np.isfinite(figures.bounds).all():
        raise InfeasibleError("the loop is unstable once its gains are rounded to 32 bits. Raise goal.decay.")
    program = assemble(plant.spec, controller, formats, [choices[0].row for choices in options])
    return program, worst_margins(loop, weights)
