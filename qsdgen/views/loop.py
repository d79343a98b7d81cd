"""The plant, the gains and the tolerances as tables and sentences, for the summaries and the report."""

from typing import Any

import numpy as np

from qsdgen.model.design import Design, Tolerances, is_filtered
from qsdgen.spec.types import Spec
from qsdgen.views.display import Facts, Table

_WIDEST_PLANT = 10
"""The most states and inputs whose matrices fit across a page."""
_LONGEST_GAIN = 24
"""The most entries of a gain that are written on one line."""


def number(value: float, digits: int = 6) -> str:
    """With no sign on a zero."""
    return f"{value + 0.0:.{digits}g}"


def cause_text(cause: str) -> str:
    """A row of the error budget in words. A converter's row is about its step, not its range."""
    kind = cause.partition(" ")[0]
    return f"step size of {cause}" if kind in ("sensor", "actuator") else cause


def plant_table(spec: Spec) -> Table:
    """The operating point, and under it the rows of [A B] and [C D] where they fit."""
    names, point = [*spec.states, *spec.inputs], np.concatenate([spec.operating_state, spec.operating_input])
    if len(names) > _WIDEST_PLANT:
        rows = [[name, number(value)] for name, value in zip(names, point, strict=True)]
        return Table(["variable", "operating point"], rows, [1])
    labels = [f"next {state}" if spec.discrete else f"rate of {state}" for state in spec.states]
    matrix = np.hstack([spec.A, spec.B])
    if not spec.full_state:
        labels += [f"sensor {name}" for name, _ in spec.sensor_labels]
        matrix = np.vstack([matrix, np.hstack([spec.C, spec.D])])
    rows = [[label, *(number(entry, 5) for entry in row)] for label, row in zip(labels, matrix, strict=True)]
    if spec.equations is not None or point.any():
        rows.insert(0, ["operating point", *map(number, point)])
    corner = "linear plant" if spec.equations is None else "nominal linearisation"
    return Table([corner, *names], rows, range(1, 1 + len(names)))


def state_gain_table(design: Design) -> Table | None:
    """K, with a column for each actuator; None unless it is a gain of the controller that ships."""
    spec, K = design.spec, design.K
    if K is None or is_filtered(design):
        return None
    held = K.shape[1] - spec.n - len(spec.tracked)
    # Of the controllers that have a K, only the predictor for a long dead time has no P.
    origin = ", predicted" if design.P is None else "" if spec.full_state else ", estimated"
    names = [
        *(state + origin for state in spec.states),
        *(f"{spec.inputs[k % spec.m]}, held {1 + k // spec.m}" for k in range(held)),
        *(f"integral of {spec.sensor_labels[index][0]} error" for index in spec.tracked),
    ]
    rows = [[name, *map(number, gains)] for name, gains in zip(names, K.T, strict=True)]
    return Table(["K, for u = +K x", *spec.inputs], rows, range(1, 1 + spec.m))


def _entries(value: Any) -> int:
    return sum(map(_entries, value)) if isinstance(value, list | tuple) else 1


def _gain_text(value: Any) -> str:
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_gain_text, value))}]"
    return number(value) if isinstance(value, float) else str(value)


def controller_facts(design: Design) -> Facts:
    """A PID's gains, or else each entry of `Design.controller`. One too large to read is only named."""
    gains = design.controller
    if "kp" in gains:
        gains = {name: value for name, value in gains.items() if not isinstance(value, list)}
    return [
        (
            "controller" if name == "kind" else name,
            _gain_text(value)
            if _entries(value) <= _LONGEST_GAIN
            else f"{_entries(value)} numbers, in the JSON",
        )
        for name, value in gains.items()
    ]


def parameter_text(values: dict[str, float]) -> str:
    """Such as "m = 0.22, b = 0.05"."""
    return ", ".join(f"{name} = {number(value)}" for name, value in values.items())


def costliest_text(tolerances: Tolerances) -> str:
    """The range that adds most to the ripple, and what knowing that parameter exactly would save."""
    name, share = max(tolerances.costs.items(), key=lambda item: item[1], default=("", 0.0))
    if share < 0.005:
        return "none: no range adds as much as 1% to the ripple"
    return f"{name}; known exactly, it would lower the ripple by about {share:.0%}"


def tolerance_facts(design: Design) -> Facts:
    """The worst plant in range, and the range that costs most."""
    if design.tolerances is None:
        return []
    return [
        ("worst plant", parameter_text(design.tolerances.worst)),
        ("costliest tolerance", costliest_text(design.tolerances)),
    ]
