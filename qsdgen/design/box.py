"""A default start box is chosen before the bound is known. Here it is held against that bound."""

import math
from dataclasses import replace

import numpy as np

from qsdgen.analysis.estimate import estimate
from qsdgen.common import Array
from qsdgen.design import goals, headroom
from qsdgen.design.candidate import Candidate, with_chosen_goals
from qsdgen.model.loop import Loop

_CLEARLY_LARGER = 1.1
"""A box this many times the estimated bound is larger than the proved one too."""
_MULTIPLES = (3.0, 2.0, 1.5, 1.25, _CLEARLY_LARGER)
"""Of the bound: the boxes that are tried."""


def with_useful_box(found: Candidate) -> Candidate:
    """The candidate with a start box larger than its bound, if its own is not and another fits."""
    spec, controller = found.design.spec, found.controller.with_ramp(headroom.SLOWEST_RAMP)
    assert spec.start is not None
    if found.ripple == math.inf:
        return found
    figures = estimate(Loop(found.plant, found.controller), found.controller.weights)
    bounds = np.minimum(figures.bounds, found.ripple) * spec.scale
    if np.all(spec.start >= _CLEARLY_LARGER * bounds):
        return found
    for multiple in _MULTIPLES:
        box = np.maximum(spec.start, [goals.round_down(size) if size else 0.0 for size in multiple * bounds])
        wider = with_chosen_goals(found, start=box)
        loop = Loop(wider.plant, controller)
        if headroom.usage(loop, controller.weights).max() > headroom.COMFORTABLE:
            continue
        rate, gains = headroom.fastest_ramp(loop, controller.weights), dict(found.design.controller)
        if controller.ramp_poles:
            gains["ramp_pole"] = ((1 - rate) * np.eye(controller.references)).tolist()
        design = replace(wider.design, controller=gains)
        return replace(wider, design=design, controller=controller.with_ramp(rate))
    return found


def small_box_notices(start: Array, bound: Array, states: tuple[str, ...]) -> list[str]:
    """Tells where a start box that was chosen is smaller than the proved bound."""
    names = [name for name, small in zip(states, start < bound, strict=True) if small]
    text = (
        f"the start box that was chosen is smaller than the bound on {', '.join(names)}, so the claim is "
        "that the plant stays near, and not that it comes nearer. From a box as large as the bound, a "
        "converter would reach its limit: set goal.start to see which."
    )
    return [text] if names else []
