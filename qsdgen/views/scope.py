"""What a proof covers and what it leaves out, each with the key of the spec that decides it."""

from dataclasses import dataclass

from qsdgen.common import Array
from qsdgen.kernel.equations import Operation
from qsdgen.spec.types import Spec
from qsdgen.views.display import duration
from qsdgen.views.loop import number

_MOST_LISTED = 6


@dataclass(frozen=True)
class Effect:
    """One way in which a real loop differs from an ideal one."""

    name: str
    key: str
    """The key of the spec that brings it into the proof; empty where none can."""
    extent: str | None
    """How much of it the proof covers; None for none at all."""


def is_nonlinear(spec: Spec) -> bool:
    """Whether the equations do more to the states, inputs and disturbances than scale and add them."""

    def degree(operation: Operation, operands: list[int]) -> int:
        """0 for a constant, 1 for a linear function, and more for anything else."""
        if operation.kind in ("state", "input", "disturbance"):
            return 1
        if operation.kind in ("add", "sub", "neg"):
            return max(operands)
        if operation.kind == "mul" or (operation.kind == "div" and operands[1] == 0):
            return min(sum(operands), 2)
        return 2 * any(operands)

    equations = spec.equations
    return equations is not None and max(equations.evaluate(equations.rates + equations.measured, degree)) > 1


def _up_to(sizes: Array) -> str | None:
    if not sizes.any():
        return None
    if len(sizes) > _MOST_LISTED:
        return f"up to {number(sizes.max())} on the largest channel"
    return "up to " + ", ".join(map(number, sizes))


def _ranges(spec: Spec) -> str | None:
    ranged = [
        f"{each.name} from {number(each.low)} to {number(each.high)}"
        for each in spec.parameters
        if each.low < each.high
    ]
    return "; ".join(ranged) or None


def _setpoint_effects(spec: Spec) -> list[Effect]:
    rate = None if spec.setpoint_rate is None else f"{_up_to(spec.setpoint_rate)} a second"
    return [
        Effect(
            "setpoint changes", "tracking.changes", "to any value, at any step" if spec.changes_any else None
        ),
        Effect("following a moving setpoint", "tracking.rate", rate),
    ]


def effects(spec: Spec) -> list[Effect]:
    """Every effect, covered or not.

    No key adds to the timing of a discrete plant: it has only its samples. Nor is an uneven sample covered
    where a reading has feedthrough.
    """
    timed = not spec.discrete
    sample_jitter = f"up to {duration(spec.sample_jitter, 6)}" if spec.sample_jitter else None
    return [
        Effect("rounding in the converters and in the C", "", ""),
        Effect("motion between samples", "", "" if timed else None),
        Effect("nonlinearity", "plant.equations", "as the equations give it" if is_nonlinear(spec) else None),
        Effect("tolerances", "[parameters]", _ranges(spec)),
        Effect("sensor noise", "sensor.noise", _up_to(spec.noise)),
        Effect("disturbance", "disturbance.bound", _up_to(spec.disturbance)),
        Effect("constant load", "disturbance.constant", _up_to(spec.load)),
        Effect("delay", "timing.delay", duration(spec.delay, 6) if spec.delay else None),
        Effect(
            "jitter", "timing.jitter" * timed, f"up to {duration(spec.jitter, 6)}" if spec.jitter else None
        ),
        Effect(
            "clock error",
            "timing.clock" * timed,
            f"up to {number(100 * spec.clock)}%" if spec.clock else None,
        ),
        Effect("sampling jitter", "timing.sample_jitter" * (timed and not spec.D.any()), sample_jitter),
        Effect(
            "saturation",
            "goal.saturation",
            "the actuators may reach their limits" if spec.saturation_allowed else None,
        ),
        *(_setpoint_effects(spec) if spec.tracked else []),
    ]


def plant_phrase(spec: Spec) -> str:
    """What the claim is about, such as "the nonlinear plant, for every value of its parameters"."""
    kind = "nonlinear" if is_nonlinear(spec) else "linear"
    plant = f"the {kind}{', discrete' if spec.discrete else ''} plant in the spec"
    ranged = ", for every value of its parameters" if _ranges(spec) else ""
    return plant + ranged + (", at the samples only" if spec.discrete else "")


def scope_text(spec: Spec) -> str:
    """One sentence on the plant, and one on what the spec leaves out."""
    left_out = [each.name for each in effects(spec) if each.extent is None and each.key]
    omitted = f"\nNot in the spec, so not covered: {', '.join(left_out)}." if left_out else ""
    saturating = " The actuators may saturate." if spec.saturation_allowed else ""
    return f"The claim is about {plant_phrase(spec)}.{saturating}{omitted}"
