"""What no gain can change: modes that no actuator or no sensor reaches, and conflicting setpoints."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from qsdgen.common import Array
from qsdgen.design.lqr import state_feedback
from qsdgen.design.regulator import regulator
from qsdgen.errors import InfeasibleError
from qsdgen.model.plant import Plant
from qsdgen.numerics.linalg import spectral_radius
from qsdgen.spec.types import Spec

_HIDDEN = 1e-13
"""A coupling below this is the rounding of doubles: the mode is hidden."""
WEAK_COUPLING = 1e-6
"""Below this, a mode takes a gain that no converter's resolution can bear."""
PROVABLE_RATE = 2.5e-7
"""The least decay per period for which the proof follows the transient to its end."""
_STILL = 1e-9
"""A mode that decays or grows by less in a period does neither."""
_FAR_SLOWER = 100
_NOTABLE_WEIGHT = 1e-3
_MOST_TERMS = 6


@dataclass(frozen=True)
class Mode:
    """An open-loop mode, as the actuators move it or as the sensors see it."""

    decay: float
    coupling: float
    """How far the Popov-Belevitch-Hautus matrix is from losing rank there, relative to its size."""
    description: str
    sensed: bool
    removal: str
    """How to take it out of the model."""

    def immovable(self) -> InfeasibleError:
        """Why a mode that the actuators barely move rules out every useful design."""
        rate = f"decays at only {self.decay:.3g}/s" if self.decay > 0 else "does not decay"
        return InfeasibleError(
            f"no actuator can hurry {self.description}, which {rate} whatever goal.decay asks. {self.removal}"
        )

    def refusal(self, period: float, goal: float | None) -> InfeasibleError:
        """Why this mode rules out every design."""
        fault = "no sensor sees" if self.sensed else "no actuator moves"
        remedy = "Add a sensor to plant.C" if self.sensed else "Check plant.B, add an actuator"
        if self.decay * period > PROVABLE_RATE and goal is not None:
            return InfeasibleError(
                f"goal.decay is {goal:g}/s, but {fault} {self.description}, "
                f"which decays at {self.decay:.4g}/s. Lower goal.decay to below that."
            )
        if self.decay * period > _STILL:
            return InfeasibleError(
                f"{fault} {self.description}, which decays at only {self.decay:.3g}/s: too slowly for "
                f"anything to be proved. {remedy}. {self.removal}"
            )
        verdict = "is not detectable" if self.sensed else "cannot be stabilized"
        return InfeasibleError(
            f"the plant {verdict} at period = {period:g} s: {fault} {self.description}. "
            f"{remedy}, or change the period if it is a multiple of half that mode's."
            + (f" {self.removal}" if self.decay * period > -_STILL else "")
        )


def poles_per_second(spec: Spec) -> Any:
    """The plant's poles in s. A discrete plant's pole at z = 0 is given a large finite decay."""
    poles = np.linalg.eigvals(spec.A).astype(complex)
    return np.log(np.where(poles == 0, 1e-300, poles)) / spec.period if spec.discrete else poles


def _combination(spec: Spec, weights: Array, shown: Array) -> str:
    """The sum of the states with these weights, as text."""
    sizes = [f"{abs(weights[k]):.4g} ".removeprefix("1 ") + spec.states[k] for k in shown]
    terms = [f"{'-' if weights[k] < 0 else '+'} {size}" for k, size in zip(shown, sizes, strict=True)]
    text = " ".join(terms[:_MOST_TERMS] + ["..."] * (len(terms) > _MOST_TERMS))
    return text[2:] if text[0] == "+" else "-" + text[2:]


def _removal(plant: Plant, direction: Any, sensed: bool, oscillates: bool) -> str:
    """`direction` is the mode's left eigenvector, or its right one if `sensed`, over the states' units."""
    spec, main = plant.spec, int(np.abs(direction).argmax())
    name, shown = (
        spec.states[main],
        np.flatnonzero(np.abs(direction) > _NOTABLE_WEIGHT * abs(direction[main])),
    )
    lead = "If it need not be controlled, take it out of the model:"
    if oscillates:
        return f"{lead} drop its two states from a modal form of the plant."
    if sensed:
        others = "" if len(shown) == 1 else ", and measure the states that move with it relative to it"
        return f"{lead} drop the state {name}{others}."
    if len(shown) == 1:
        return f"{lead} drop the state {name}, and declare what it adds to the others as a disturbance."
    weights = (direction / plant.unit / (direction[main] / plant.unit[main])).real
    return (
        f"The inputs leave {_combination(spec, weights, shown)} as it is, as they do a conserved momentum. "
        f"{lead} drop the state {name}, and put {_combination(spec, -weights, shown[shown != main])} "
        "in its place wherever it acts."
    )


def _modes(plant: Plant, change: Array, inputs: Array, sensed: bool) -> list[Mode]:
    """The Popov-Belevitch-Hautus test at each eigenvalue of Phi = I + change."""
    spec = plant.spec
    continuous = poles_per_second(spec)
    sampled, fastest = np.expm1(continuous * spec.period), float(np.abs(continuous).max())
    size = max(float(np.linalg.norm(change, 2)), min(fastest * spec.period, 1), 1e-300)
    modes = []
    for value in np.linalg.eigvals(change):
        left, singular, _ = np.linalg.svd(np.hstack([(change - value * np.eye(spec.n)) / size, inputs]))
        s = continuous[np.abs(sampled - value).argmin()]
        real = 0.0 if abs(s.real) < 1e-12 * fastest else s.real
        letter, pole = ("z", complex(1 + value)) if spec.discrete else ("s", complex(real, s.imag))
        where = f"{letter} = {pole.real:.4g}" + (f" +- {abs(pole.imag):.4g}j" if pole.imag else "")
        description = f"the mode at {where} (mostly {spec.states[np.abs(left[:, -1]).argmax()]})"
        removal = _removal(plant, left[:, -1], sensed, oscillates=bool(pole.imag))
        modes.append(Mode(-s.real, float(singular[-1]), description, sensed, removal))
    return modes


def open_loop_modes(plant: Plant) -> list[Mode]:
    """Each mode as the actuators move it, and again as the sensors see it; the weakest coupling first."""
    change = plant.Phi - np.eye(plant.spec.n)
    modes = _modes(plant, change, plant.Gamma.sum(axis=0) * plant.limit, sensed=False)
    if not plant.spec.full_state:
        modes += _modes(plant, change.T, plant.reading.T / plant.sensor_limit, sensed=True)
    return sorted(modes, key=lambda mode: mode.coupling)


def fastest_decay(plant: Plant, modes: list[Mode], goal: float | None) -> float:
    """The decay that hidden modes leave possible. Refuses where that is not positive, or below `goal`."""
    hidden = [mode for mode in modes if mode.coupling < _HIDDEN]
    slowest = min(hidden, key=lambda mode: mode.decay, default=None)
    if slowest is None:
        return math.inf
    if slowest.decay <= max(goal or 0.0, PROVABLE_RATE / plant.spec.period):
        raise slowest.refusal(plant.spec.period, goal)
    return slowest.decay


def stubborn_mode(plant: Plant, modes: list[Mode], goal: float | None) -> Mode | None:
    """A mode so hard to move that LQR leaves it far slower than `goal`, or too slow for a proof.

    Its coupling is not zero, so a Riccati equation does find a gain that hurries it: a useless one.
    """
    period, K = plant.spec.period, state_feedback(plant, 0.0)
    A, B = regulator(plant)
    rate = 0.0 if K is None else -math.log(max(spectral_radius(A + B @ K), 1e-300))
    enough = max(PROVABLE_RATE, (goal or 0.0) * period / _FAR_SLOWER)
    slow = [mode for mode in modes if not mode.sensed and abs(mode.decay) * period < enough]
    return slow[0] if rate < enough and slow and slow[0].coupling < _FAR_SLOWER * enough else None


def check_setpoints(plant: Plant) -> None:
    """Refuse tracked sensors that the actuators cannot hold at independent values."""
    equations = plant.rest_equations()
    for _ in range(8):  # scale rows and columns alike, so that the rank does not depend on units
        equations = equations / (np.linalg.norm(equations, axis=0) + 1e-300)
        equations = equations / (np.linalg.norm(equations, axis=1, keepdims=True) + 1e-300)
    if plant.spec.tracked and np.linalg.svd(equations, compute_uv=False)[-1] < 1e-10:
        names = ", ".join(plant.spec.sensor_labels[j][0] for j in plant.spec.tracked)
        raise InfeasibleError(
            f"tracking.sensors asks for setpoints on {names}, but at rest the actuators cannot hold "
            "these at independent values (a rate, for one, is always zero there). "
            "Track fewer or other sensors."
        )
