"""`goal.overshoot`: the plants on which it is judged, and what is said where it is missed."""

import math

import numpy as np

from qsdgen.analysis.clamped import NO_STEP, setpoint_steps, step_figures
from qsdgen.analysis.estimate import DENSITY
from qsdgen.analysis.response import Trajectory
from qsdgen.design.family import Caution, Family
from qsdgen.model.controller import Controller
from qsdgen.model.delay import DelayedTrajectory
from qsdgen.model.loop import Loop
from qsdgen.model.plant import Plant
from qsdgen.spec.types import Spec

CHOOSES_GAINS = ("optimal", "lqr", "pid")
"""The methods that refuse a goal which they miss. The others only tell of it."""
_USUAL = 0.05
"""What a design aims to stay within where the spec sets no limit."""
_SPARE = 0.75
"""The share of the goal that a design aims at, which leaves the rest to the roundings."""
_UNSEEN = 1e-4
"""An overshoot that counts as none."""


def aim(spec: Spec) -> float:
    """The overshoot that a design tries to stay within."""
    return _USUAL if spec.overshoot is None else max(_SPARE * spec.overshoot, _UNSEEN)


def misses(spec: Spec, overshoot: float) -> bool:
    """Whether this overshoot breaks the spec's goal."""
    return spec.overshoot is not None and overshoot > max(spec.overshoot, _UNSEEN)


def nominal_plants(plant: Plant) -> list[Plant]:
    """The nominal plant. Where its tangent moves with the setpoints: at their ends and their middle."""
    if not plant.spec.is_family:
        return [plant]
    family = Family(plant, Caution(reserve=0.0))
    places = (tuple(end * (axis.kind == "setpoint") for axis in family.axes) for end in (0.0, -1.0, 1.0))
    return [family.member(place) for place in dict.fromkeys(places)]


def _linear_overshoot(loop: Loop) -> float:
    """That of a loop that does not saturate, at a cost that is small however slow it is."""
    first, sensors = setpoint_steps(loop)
    rows = loop.close(loop.controller.weights)[:, : loop.size]
    states = (
        DelayedTrajectory(rows[: loop.size], loop.lags, first, loop.moving)
        if loop.is_delayed
        else Trajectory(rows[: loop.size], first, loop.moving, DENSITY)
    ).states
    readings = np.einsum("rz,zrt->rt", rows[loop.signals][sensors], states)
    way = readings[:, -1:] - readings[:, :1]
    return float(((readings - readings[:, -1:]) / np.where(np.abs(way) < NO_STEP, np.inf, way)).max())


def overshoot_of(plants: list[Plant], controller: Controller) -> float:
    """The worst over these plants and over several steps, for a controller with no slew limiter."""
    loops = [Loop(plant, controller) for plant in plants]
    if plants[0].spec.saturation_allowed:
        return float(step_figures(loops, [controller.weights])[0][0])
    return max(_linear_overshoot(loop) for loop in loops)


def missed_text(spec: Spec, overshoot: float) -> str:
    """Tells by how much the goal is missed."""
    seen = (
        f"overshoots a setpoint step by {overshoot:.3g}" if overshoot < math.inf else "does not come to rest"
    )
    return f"goal.overshoot is {spec.overshoot:g}, but on the nominal plant this loop {seen}."
