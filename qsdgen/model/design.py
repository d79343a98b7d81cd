"""What the design stage hands on, in the spec's units and with the sign u = +K x."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

from qsdgen.common import Array
from qsdgen.kernel.theorem import Multipliers
from qsdgen.spec.types import Spec

BEST_ROUNDING_NOTICE = 'actuator.rounding = "best" chose'
"""How the notice of that choice begins. Build folders store it, so it must not change."""


Goal = Literal["start", "decay", "peak_sensitivity"]


class GoalNotice(NamedTuple):
    """A notice that tells what was chosen for a goal that the spec left out."""

    goal: Goal
    text: str


Notice = str | GoalNotice


@dataclass(frozen=True)
class Margins:
    """How the linear loop behaves, broken at the plant input. None stands for no limit."""

    decay: float
    """Of the slowest closed-loop pole, 1/s."""
    peak_sensitivity: float
    gain_down: float | None
    """The loop stays stable while the gain of any one actuator is between these two factors."""
    gain_up: float | None
    phase: float | None
    """Degrees, the least over the actuators, one at a time."""
    delay: float | None
    """Seconds, likewise."""


@dataclass(frozen=True)
class Tolerances:
    """What the ranges of the parameters do to the ripple. These are estimates, and no part of the claim."""

    worst: dict[str, float]
    """The values at which the ripple is largest, by name. `timing.clock` counts as a parameter."""
    costs: dict[str, float]
    """For each range, the share by which that ripple would fall if the range shrank to its middle."""


@dataclass(frozen=True, eq=False)
class Design:
    """A feedback gain and its Lyapunov matrix."""

    spec: Spec
    """With every goal filled in."""
    K: Array | None
    """Over [x, or its estimate; held commands, newest first; integrals of the tracking errors].

    With a long dead time it acts on their prediction. None for `[controller]` and for a PID. Where
    the design `is_filtered`, it is the best gain without the filter, and `controller` has those that ship.
    """
    P: Array | None
    """Over the same vector, just before a sample. None without K, and with a long dead time."""
    margins: Margins
    multipliers: Multipliers | None
    """Present for `method = "paper"`."""
    notices: tuple[str, ...]
    controller: dict[str, Any] = field(default_factory=dict)
    """Every real-valued gain, in the spec's units and ready for JSON."""
    tolerances: Tolerances | None = None
    """Present where some parameter has a range."""
    chosen: dict[Goal, int] = field(default_factory=dict, repr=False)
    """The goals that were chosen for the user, each with the place of its notice. Folders do not store it."""


def with_notices(design: Design, more: Iterable[Notice]) -> Design:
    """The design with more notices after its own."""
    notices, chosen = list(design.notices), dict(design.chosen)
    for notice in more:
        if isinstance(notice, GoalNotice):
            chosen[notice.goal] = len(notices)
        notices.append(notice if isinstance(notice, str) else notice.text)
    return replace(design, notices=tuple(notices), chosen=chosen)


def is_filtered(design: Design) -> bool:
    """Whether the controller filters its sensors, though every state is measured."""
    return design.spec.full_state and "observer_gain" in design.controller


def rounding_was_chosen(design: Design) -> bool:
    """Whether the design's rounding was picked by `actuator.rounding = "best"`."""
    return any(notice.startswith(BEST_ROUNDING_NOTICE) for notice in design.notices)
