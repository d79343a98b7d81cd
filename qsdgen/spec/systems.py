"""Systems of python-control or scipy.signal (neither is imported), and whether a model is discrete."""

import math
import re
from typing import Any

import numpy as np

from qsdgen.common import Array
from qsdgen.errors import InputError
from qsdgen.spec import values
from qsdgen.spec.values import Polynomials

UNSPECIFIED = -1.0
"""The sample time of a discrete model that does not say its own, as in MATLAB."""


def is_discrete(flag: bool | None, flag_key: str, sample_times: dict[str, float], period: float) -> bool:
    """Whether a model is discrete, from its `discrete` key and from each sample time that comes with it.

    A sample time of 0 says continuous. All must agree, with each other and with the period.
    """
    said = {} if flag is None else {f"{flag_key} is {values.shown(flag)}": flag}
    for key, step in sample_times.items():
        if step not in (0, UNSPECIFIED) and not math.isclose(step, period, rel_tol=1e-9):
            raise InputError(
                f"{key} gives a discrete-time model with the sample time {step:.12g} s, but period is "
                f"{period:.12g} s: make the two equal, or give the continuous-time model"
            )
        said[f"{key} says that the model is {'discrete' if step else 'continuous'}"] = step != 0
    if len(set(said.values())) > 1:
        raise InputError(f"{', but '.join(said)}: keep the one that is true")
    return any(said.values())


def sample_time(system: Any, key: str) -> dict[str, float]:
    """The system's own sample time by its key, if it has one."""
    step = getattr(system, "dt", None)
    if step is None:
        # For python-control, None leaves it open. For scipy it means continuous.
        return {key: 0.0} if hasattr(system, "to_discrete") else {}
    try:
        return {key: UNSPECIFIED if step is True else 0.0 if step is False else values.number(step)}
    except ValueError as error:
        raise InputError(f"{key}: dt {error}") from None


def _array(value: Any, key: str, part: str) -> Array:
    try:
        return np.zeros(np.shape(value)) if np.size(value) == 0 else values.array(value)
    except ValueError as error:
        raise InputError(f"{key}: {part} {error}") from None


def _polynomials(system: Any, key: str, part: str) -> Polynomials:
    value = getattr(system, part)
    if hasattr(system, "ninputs"):
        return [[_array(entry, key, part) for entry in row] for row in value]
    return [[row] for row in np.atleast_2d(_array(value, key, part))]  # scipy has a row for each output.


def read_system(system: Any, key: str) -> dict[str, Any]:
    """A, B, C and D, or else num and den, with the labels that the system's author chose."""
    if hasattr(system, "to_tf") and hasattr(system, "gain"):
        system = system.to_tf()
    if all(hasattr(system, part) for part in "ABCD"):
        found: dict[str, Any] = {part: _array(getattr(system, part), key, part) for part in "ABCD"}
    elif hasattr(system, "num") and hasattr(system, "den"):
        found = {part: _polynomials(system, key, part) for part in ("num", "den")}
    else:
        table = key.partition(".")[0]
        raise InputError(
            f"{key} is {values.shown(system)}, but must be a linear state-space system or a transfer "
            f"function of python-control or scipy.signal; in a file, use {table}.A and {table}.B"
        )
    for name, attribute in (("states", "state_labels"), ("inputs", "input_labels")):
        labels = getattr(system, attribute, None) or ()
        if not all(re.fullmatch(r"[xu]\[\d+\]", label) for label in labels):
            try:
                found[name] = values.labels(labels)
            except ValueError as error:
                raise InputError(f"{key}: {attribute} {error}") from None
    return found
