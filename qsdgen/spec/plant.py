"""The [plant] table, in whichever form it comes, with its parameters and its operating point."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from qsdgen.common import Array
from qsdgen.errors import InputError
from qsdgen.kernel.equations import Equations, Parameter
from qsdgen.spec import entries
from qsdgen.spec.entries import Entries
from qsdgen.spec.equations import read_equations, states_of
from qsdgen.spec.evaluate import linearise
from qsdgen.spec.files import SAMPLE_TIMES, read_matrices
from qsdgen.spec.limits import (
    MAX_ACTUATORS,
    MAX_DISTURBANCES,
    MAX_MAGNITUDE,
    MAX_SENSORS,
    MAX_STATES,
    PLANT_LIMITS,
)
from qsdgen.spec.operating import Rest, read_operating, solve_operating
from qsdgen.spec.schema import Document, PlantTable, chosen_form
from qsdgen.spec.singular import refuse_singular
from qsdgen.spec.systems import is_discrete, read_system, sample_time
from qsdgen.spec.transfer import realise
from qsdgen.spec.types import EquationText, MatrixText
from qsdgen.spec.values import Polynomials, counted

_FORMS = (("A", "B"), ("file",), ("num", "den"), ("system",), ("equations",))


@dataclass(frozen=True, eq=False)
class Plant:
    """What the reader learns from the plant's tables."""

    fields: dict[str, Any]
    """Those of `Spec`."""
    readings: Array
    """What the nominal plant's sensors read at the operating point."""
    notices: tuple[str, ...] = ()


def _columns(matrix: Entries, n: int, key: str) -> Entries:
    """A matrix with a row for each state. A flat list is one column, unless there is one state."""
    if matrix.ndim < 2:
        matrix = matrix.reshape((1, -1) if n == 1 else (-1, 1))
    if len(matrix) != n:
        advice = ": transpose it" if matrix.shape[1] == n else ""
        raise InputError(
            f"{key} has {counted(len(matrix), 'row')}, but plant.A has {counted(n, 'state')}{advice}"
        )
    return matrix


def _output(C: Entries, n: int, key: str) -> Entries:
    if C.ndim < 2:
        C = C.reshape((-1, 1) if n == 1 else (1, -1))
    if C.shape[1] != n:
        raise InputError(f"{key} has {counted(C.shape[1], 'column')}, but plant.A has {counted(n, 'state')}")
    if len(C) > MAX_SENSORS:
        raise InputError(f"{key} has {len(C)} sensors, but {PLANT_LIMITS}")
    return C


def _feedthrough(D: Entries, p: int, m: int, key: str) -> Entries:
    if not (D != 0).any():
        return np.zeros((p, m))
    if D.shape != (p, m) and not (D.ndim < 2 and 1 in (p, m) and D.size == p * m):
        raise InputError(
            f"{key} is {' x '.join(map(str, np.atleast_2d(D).shape))}, but must be {p} x {m}: "
            "a row for each sensor, and a column for each actuator"
        )
    return D.reshape(p, m)


def _labels(key: str, given: Any, default: tuple[str, ...], noun: str) -> tuple[str, ...]:
    if given is None:
        return default
    if isinstance(given, str) and key.endswith("units"):
        return (given,) * len(default)
    labels = (given,) if isinstance(given, str) else given
    if len(labels) != len(default):
        found, wanted = counted(len(labels), "label"), counted(len(default), noun)
        raise InputError(f"plant.{key} has {found}, but the plant has {wanted}")
    return labels


def _all_labels(table: PlantTable, states: tuple[str, ...], inputs: tuple[str, ...]) -> dict[str, Any]:
    return {
        "states": _labels("states", table.states, states, "state"),
        "state_units": _labels("state_units", table.state_units, ("",) * len(states), "state"),
        "inputs": _labels("inputs", table.inputs, inputs, "input"),
        "input_units": _labels("input_units", table.input_units, ("",) * len(inputs), "input"),
    }


def _discrete(document: Document, own_time: dict[str, float]) -> bool:
    table = document.plant
    given = {} if table.Ts is None else {"plant.Ts": table.Ts}
    return is_discrete(table.discrete, "plant.discrete", given | own_time, document.period)


def _written(document: Document) -> dict[str, Any]:
    """The matrices and polynomials that stand in the spec itself, by key. They may hold expressions."""
    found = {f"plant.{part}": getattr(document.plant, part) for part in ("A", "B", "C", "D", "num", "den")}
    found["disturbance.E"] = document.disturbance and document.disturbance.E
    return {key: value for key, value in found.items() if isinstance(value, np.ndarray | list)}


def _arrays(written: dict[str, Any]) -> Iterator[tuple[str, Entries]]:
    for key, value in written.items():
        if isinstance(value, np.ndarray):
            yield key, value
            continue
        for i, row in enumerate(value):
            for j, polynomial in enumerate(row):
                yield key if len(value) == len(row) == 1 else f"{key}[{i}][{j}]", polynomial


def _leading_inverses(den: Polynomials) -> Iterator[tuple[str, Entries]]:
    """A realisation divides by each denominator's first coefficient, so no value in range may make it 0."""
    for key, polynomial in _arrays({"plant.den": den}):
        for leading in polynomial[polynomial != 0][:1]:
            yield key, np.array([f"1/({leading})"], dtype=object)


def _in_numbers(value: Any, key: str, parameters: Sequence[Parameter]) -> Any:
    if isinstance(value, list):
        return [_in_numbers(part, key, parameters) for part in value]
    return entries.nominal(value, key, parameters)


def _model(document: Document, written: dict[str, Any], folder: Path) -> tuple[dict[str, Any], str, bool]:
    """The parts that the plant's form gives, what stands before their names, and whether it is discrete."""
    table = document.plant
    if table.file is not None:
        parts: dict[str, Any] = read_matrices(table.file, folder, with_output=isinstance(table.C, str))
        own_time = {f"plant.file's {key}": parts[key].item() for key in SAMPLE_TIMES if key in parts}
        return parts, "plant.file: ", _discrete(document, own_time)
    if isinstance(table.C, str):
        raise InputError('plant.C is "file", but there is no plant.file')
    discrete = _discrete(document, sample_time(table.system, "plant.system"))
    if table.A is not None:
        return {part: written[f"plant.{part}"] for part in "AB"}, "plant.", discrete
    if table.system is None:
        parts, prefix = {part: written[f"plant.{part}"] for part in ("num", "den")}, "plant."
    else:
        parts, prefix = read_system(table.system, "plant.system"), "plant.system: "
    if "num" in parts:
        parts |= realise(parts["num"], parts["den"], f"{prefix}num", f"{prefix}den", discrete)
    if parts["A"].size == 0:
        raise InputError(
            f"{'plant.den' if table.system is None else 'plant.system'} has no pole, so the plant has no "
            "state to bound: add the actuator's or the sensor's lag"
        )
    # These forms cannot leave C out, so the identity is their way to say that every state is measured.
    if np.array_equal(parts["C"], np.eye(len(parts["A"]))):
        del parts["C"]
    return parts, "plant.num and plant.den: " if table.system is None else prefix, discrete


def _matrices(parts: dict[str, Any], prefix: str, written: dict[str, Any]) -> dict[str, Entries]:
    """A, B, C, D and E in matching shapes. `plant.C` replaces the model's own outputs."""
    keys = {part: prefix + part for part in "ABCD"}
    if "plant.C" in written:
        if "num" in parts and (parts["D"] != 0).any():
            raise InputError("plant.C would drop the feedthrough of the transfer function: leave it out")
        parts, keys["C"] = parts | {"C": written["plant.C"], "D": np.zeros(())}, "plant.C"
    if "plant.D" in written:
        own = parts.get("D", np.zeros(()))
        if (own != 0).any() and not np.array_equal(own.ravel(), written["plant.D"].ravel()):
            raise InputError(f"plant.D differs from the model's own ({keys['D']}): leave plant.D out")
        parts, keys["D"] = parts | {"D": written["plant.D"]}, "plant.D"

    A = np.atleast_2d(parts["A"])
    n = len(A)
    if A.shape != (n, n):
        raise InputError(
            f"{keys['A']} has {counted(n, 'row')} of {counted(A.shape[1], 'entry')}, but must be square"
        )
    if n > MAX_STATES:
        raise InputError(f"{keys['A']} has {n} states, but {PLANT_LIMITS}")
    B = _columns(parts["B"], n, keys["B"])
    if B.shape[1] > MAX_ACTUATORS:
        raise InputError(f"{keys['B']} has {B.shape[1]} actuators, but {PLANT_LIMITS}")
    C = _output(parts["C"], n, keys["C"]) if "C" in parts else np.eye(n)
    D = _feedthrough(parts.get("D", np.zeros(())), len(C), B.shape[1], keys["D"])
    E = _columns(written.get("disturbance.E", np.zeros((n, 0))), n, "disturbance.E")
    if E.shape[1] > MAX_DISTURBANCES:
        raise InputError(
            f"disturbance.E has {E.shape[1]} columns, but qsdgen takes at most {MAX_DISTURBANCES}"
        )
    return {"A": A, "B": B, "C": C, "D": D, "E": E}


def _linearised(
    equations: Equations, parameters: Sequence[Parameter], x: Array, u: Array, q: int
) -> tuple[dict[str, Any], Array]:
    """The fields of `Spec` that follow from equations, and the nominal readings."""
    refuse_singular(equations, x, u, q, parameters)
    at = linearise(equations, x, u, np.zeros(q), [parameter.nominal for parameter in parameters])
    matrices = {part: getattr(at, part) for part in "ABCDE"}
    if not all((np.abs(part) <= MAX_MAGNITUDE).all() for part in (*matrices.values(), at.rates, at.readings)):
        raise InputError(
            f"plant has a value or slope beyond {MAX_MAGNITUDE:g} at the operating point: choose other units"
        )
    return {**matrices, "equations": equations, "parameters": tuple(parameters)}, at.readings + 0.0


def _linear_plant(document: Document, parameters: Sequence[Parameter], folder: Path) -> Plant:
    table, written = document.plant, _written(document)
    for key, instead in (("measured", "plant.C"), ("disturbances", "disturbance.E")):
        if getattr(table, key) is not None:
            raise InputError(f"plant.{key} goes with plant.equations: for a linear model, give {instead}")
    if document.disturbance is not None and document.disturbance.E is None:
        raise InputError("disturbance.E is missing: it says how each disturbance enters the states")
    ranged = entries.any_range(_arrays(written), parameters)
    if not ranged:
        written = {key: _in_numbers(value, key, parameters) for key, value in written.items()}
    elif table.den is not None:
        entries.any_range(_leading_inverses(table.den), parameters)
    parts, prefix, discrete = _model(document, written, folder)
    matrices = _matrices(parts, prefix, written)

    n, m = matrices["B"].shape
    states = parts.get("states", tuple(f"x{k}" for k in range(n)))
    fields = _all_labels(table, states, parts.get("inputs", tuple(f"u{k}" for k in range(m))))
    labels = fields["states"] + fields["inputs"]
    point = read_operating(document.operating or {}, labels)
    for index in np.flatnonzero(np.isnan(point)):
        raise InputError(
            f'operating.{labels[index]} is "solve", but a linear model is about the operating point, and '
            "rests there whatever its value: give the number, or write the plant as plant.equations"
        )
    x, u = point[:n], point[n:]
    own_outputs = "C" in parts or "plant.C" in written or (matrices["D"] != 0).any()
    fields |= {
        "discrete": discrete,
        "full_state": not own_outputs,
        "operating_state": x,
        "operating_input": u,
    }
    if ranged:
        equations = entries.lower(matrices, parameters, x, u, discrete)
        linear, readings = _linearised(equations, parameters, x, u, matrices["E"].shape[1])
        return Plant(fields | linear | {"plant_text": MatrixText(**matrices)}, readings)
    # Exact sums, so that the readings do not depend on the machine's order of summation.
    exact = [sum(Fraction(row[k]) * Fraction(x[k]) for k in np.flatnonzero(x)) for row in matrices["C"]]
    return Plant(fields | matrices, np.array([float(reading) for reading in exact]))


def _names(given: str | tuple[str, ...] | None) -> tuple[str, ...]:
    return (given,) if isinstance(given, str) else given or ()


def _check_equation_keys(document: Document) -> None:
    table, disturbance = document.plant, document.disturbance
    for key in ("C", "D"):
        if getattr(table, key) is not None:
            raise InputError(f"plant.{key} goes with a linear model: with equations, give plant.measured")
    if not _names(table.inputs):
        raise InputError(
            'plant.inputs is missing: name the inputs of the equations, as in inputs = ["force"]'
        )
    if disturbance is not None and (disturbance.E is not None or not _names(table.disturbances)):
        raise InputError(
            f"disturbance{'' if disturbance.E is None else '.E'} cannot say how it enters a plant of "
            "equations: name each disturbance in plant.disturbances, and use the names in the equations"
        )
    if disturbance is None and _names(table.disturbances):
        raise InputError(
            "plant.disturbances have no size: give disturbance.bound, disturbance.constant or both"
        )


def _equation_plant(document: Document, parameters: Sequence[Parameter]) -> Plant:
    _check_equation_keys(document)
    table, discrete = document.plant, _discrete(document, {})
    text = EquationText("\n".join(table.equations or ()), table.measured, _names(table.disturbances))
    states, inputs = _names(table.states) or states_of(text.equations), _names(table.inputs)
    for key, names, most in (
        ("states", states, MAX_STATES),
        ("inputs", inputs, MAX_ACTUATORS),
        ("measured", text.measured or (), MAX_SENSORS),
        ("disturbances", text.disturbances, MAX_DISTURBANCES),
    ):
        if len(names) > most:
            raise InputError(f"plant.{key} has {len(names)} entries, but qsdgen takes at most {most}")
    equations = read_equations(text, states, inputs, parameters)

    point, q = read_operating(document.operating or {}, states + inputs), len(text.disturbances)
    notices: tuple[str, ...] = ()
    if np.isnan(point).any():
        rest = Rest(equations, np.array([parameter.nominal for parameter in parameters]), q, discrete)
        point, solved = solve_operating(rest, point, states + inputs)
        notices = (solved,)
    x, u = point[: len(states)], point[len(states) :]
    fields, readings = _linearised(equations, parameters, x, u, q)
    fields |= _all_labels(table, states, inputs) | {"plant_text": text, "full_state": text.measured is None}
    return Plant(
        fields | {"discrete": discrete, "operating_state": x, "operating_input": u}, readings, notices
    )


def read_plant(document: Document, parameters: Sequence[Parameter], folder: Path) -> Plant:
    """The plant of a spec. `plant.file` is relative to `folder`."""
    keys = chosen_form(document.plant, "plant", _FORMS, "the model")
    if not keys:
        raise InputError(
            "plant has no model: give plant.equations, plant.A and plant.B, plant.file, "
            "or plant.num and plant.den"
        )
    form = next(form for form in _FORMS if keys[0] in form)
    if missing := [key for key in form if key not in keys]:
        raise InputError(f"plant.{missing[0]} is missing, though plant.{keys[0]} is given")
    if keys == ["equations"]:
        return _equation_plant(document, parameters)
    return _linear_plant(document, parameters, folder)
