"""Whether a spec describes the problem that a proof is about."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from qsdgen.common import Array
from qsdgen.errors import ClaimError
from qsdgen.kernel.equations import Equations, Operation
from qsdgen.kernel.problem import Problem
from qsdgen.kernel.stored import problem_to_data
from qsdgen.spec.types import Spec

_MATRICES = ("A", "B", "C", "D", "E")
_LAST_BITS = 1e-9
"""How far, relative to its size, a value may move when another machine or release computes it again."""
_LONGEST_SHOWN = 60
_SPEC_KEYS = {
    "A": "plant.A",
    "B": "plant.B",
    "C": "plant.C",
    "D": "plant.D",
    "E": "disturbance.E",
    "discrete": "plant.discrete",
    "states": "plant.states",
    "operating_state": "the operating state",
    "operating_input": "the operating input",
    "noise": "sensor.noise",
    "delay": "timing.delay",
    "jitter": "timing.jitter",
    "sample_jitter": "timing.sample_jitter",
    "clock": "timing.clock",
    "disturbance": "disturbance.bound",
    "load": "disturbance.constant",
    "tracked": "tracking.sensors",
    "setpoint_low": "the least setpoint count",
    "setpoint_high": "the greatest setpoint count",
    "changes_any": 'tracking.changes = "any"',
    "setpoint_rate": "tracking.rate",
    "saturation_allowed": 'goal.saturation = "allow"',
    "start": "goal.start",
    "scale": "goal.scale",
}
"""What a spec calls the fields of a problem, where that is not their own name."""


def _shown(value: Any) -> str:
    text = "not there" if value is None else repr(value)
    return text if len(text) <= _LONGEST_SHOWN else f"{text[:_LONGEST_SHOWN]}..."


def _first_difference(key: str, found: Any, proved: Any) -> str | None:
    """The first place at which two pieces of plain data differ, in words."""
    if isinstance(found, dict) and isinstance(proved, dict):
        names = proved | found
        parts = [(f"{key}.{name}".lstrip("."), found.get(name), proved.get(name)) for name in names]
    elif isinstance(found, list) and isinstance(proved, list) and len(found) == len(proved):
        parts = [(f"{key}[{index}]", *pair) for index, pair in enumerate(zip(found, proved, strict=True))]
    else:
        return None if found == proved else f"{key} is {_shown(found)}, but in the proof {_shown(proved)}"
    return next(filter(None, (_first_difference(*part) for part in parts if part[1] != part[2])), None)


def _expression_numbers(equations: Equations, known: dict[Any, int]) -> list[int]:
    """A number for each rate and reading, equal for equal expressions however their operations are listed."""

    def number(operation: Operation, operands: list[int]) -> int:
        return known.setdefault((operation.kind, operation.index, operation.value, *operands), len(known))

    return equations.evaluate(equations.rates + equations.measured, number)


def _equations_difference(spec: Problem, problem: Problem) -> str | None:
    if spec.equations is None or problem.equations is None:
        same = spec.equations is problem.equations
        return None if same else "only one of the two has equations or parameters in its plant"
    known: dict[Any, int] = {}
    found, proved = (_expression_numbers(each, known) for each in (spec.equations, problem.equations))
    names = [*(f"the rate of {state}" for state in spec.states), *(f"sensor {j}" for j in range(spec.p))]
    differing = (name for name, a, b in zip(names, found, proved, strict=True) if a != b)
    return next((f"the equation for {name} is not the one in the proof" for name in differing), None)


def _close(found: Array, proved: Array, size: Array | float) -> bool:
    return found.shape == proved.shape and bool(np.all(np.abs(found - proved) <= _LAST_BITS * size))


def _with_computed_values_of(spec: Problem, problem: Problem) -> Problem:
    """Forgive the last bits of what the reader computes, and the user did not write."""
    if problem.equations is not None:  # The matrices are then a linearisation, and no part of the claim.
        size = max(np.abs(getattr(problem, name)).max(initial=0.0) for name in _MATRICES)
        close = [name for name in _MATRICES if _close(getattr(spec, name), getattr(problem, name), size)]
        spec = replace(spec, **{name: getattr(problem, name) for name in close})
    # Without `sensor.min`, the base is the reading at the operating point.
    sensor = problem.sensor
    if sensor.top is None and _close(spec.sensor.base, sensor.base, sensor.step + 1e-3 * np.abs(sensor.base)):
        spec = replace(spec, sensor=replace(spec.sensor, base=sensor.base))
    return spec


def _as_written(problem: Problem) -> dict[str, Any]:
    """All but the equations, under the spec's keys. What a user writes comes before what follows from it."""
    data = problem_to_data(problem)
    del data["equations"]
    first = {name: data.pop(name) for name in ("name", "period", "states")}
    ranges = {f"parameters.{each.name}": (each.low, each.high) for each in problem.parameters}
    return {_SPEC_KEYS.get(name, name): value for name, value in (first | ranges | data).items()}


def problem_difference(spec: Spec, problem: Problem) -> str | None:
    """The first way in which the spec does not resolve to the problem; None if it does."""
    if (spec.n, spec.p) == (problem.n, problem.p) and (found := _equations_difference(spec, problem)):
        return found
    return _first_difference("", _as_written(_with_computed_values_of(spec, problem)), _as_written(problem))


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
    return None if value is None else np.asarray(value).tolist()


def _requests(spec: Spec) -> dict[str, Any]:
    """What a spec says beyond its problem, but for the two choices that a flag may replace."""
    return _plain(
        {
            "plant.state_units": spec.state_units,
            "plant.inputs": spec.inputs,
            "plant.input_units": spec.input_units,
            "goal.decay": spec.decay,
            "goal.peak_sensitivity": spec.peak_sensitivity,
            "goal.overshoot": spec.overshoot,
            "design.K": spec.K,
            "controller": spec.controller and asdict(spec.controller),
        }
    )


def require_spec(spec: Spec, built: Spec) -> list[str]:
    """Raise ClaimError unless a user's spec is the one that was built, which chose what it leaves out.

    A flag of `build` may replace the method or the rounding, so a difference there gives only a notice.
    """
    chosen = ("start", "scale", "decay", "peak_sensitivity")
    spec = replace(spec, **{name: getattr(built, name) for name in chosen if getattr(spec, name) is None})
    if found := problem_difference(spec, built) or _first_difference("", _requests(spec), _requests(built)):
        raise ClaimError(f"the proof is about another spec. In the one given, {found}. Build again")
    choices = {
        "design.method": (spec.method, built.method),
        "actuator.rounding": (spec.rounding, built.rounding),
    }
    return [
        f'the spec given has {key} = "{asked}", but the folder was built with "{used}".'
        for key, (asked, used) in choices.items()
        if asked != used
    ]
