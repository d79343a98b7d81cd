"""Operations that have no value, or no slope, at the operating point.

This finds the plain cases before any design is tried. The kernel rules out the rest, over the whole region
that it proves.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from qsdgen.common import Array
from qsdgen.errors import InputError
from qsdgen.kernel.equations import Equations, Operation, Parameter
from qsdgen.spec.evaluate import value_of
from qsdgen.spec.limits import MAX_MAGNITUDE

_POLE_OF_TAN = 1e-15
"""No double is a zero of cos, but it is this small at those nearest to one."""


def _samples(parameters: Sequence[Parameter]) -> Array:
    """One column for the nominal values, and then one for each corner of their ranges."""
    corners = itertools.product(*(sorted({each.low, each.high}) for each in parameters))
    return np.array([[each.nominal for each in parameters], *corners]).T


def _reaches_zero(samples: Array, margin: float = 0.0) -> Array:
    """Where a continuous function is 0, or has passed through 0 on the way from the first sample."""
    return (np.abs(samples) <= margin) | (np.sign(samples) != np.sign(samples[0]))


def _faults(
    equations: Equations, operation: Operation, operands: list[Array], moves: bool
) -> list[tuple[Array, str]]:
    """The ways in which an operation can fail: at which samples it does, and what to call that."""
    if operation.kind == "div":
        return [(_reaches_zero(operands[1]), "divides by zero")]
    if operation.kind == "tan":
        return [(_reaches_zero(np.cos(operands[0]), _POLE_OF_TAN), "is infinite")]
    if operation.kind == "log":
        return [(operands[0] <= 0, "takes the logarithm of a number that is not above 0")]
    if operation.kind == "sqrt":
        return [
            (operands[0] < 0, "takes the root of a negative number"),
            ((operands[0] == 0) & moves, "takes the root of 0, where the slope is infinite,"),
        ]
    if operation.kind == "pow":
        whole = equations.whole_exponent(operation)
        if whole is None:
            return [(operands[0] <= 0, "has an exponent that is not whole, and a base that is not above 0,")]
        return [(_reaches_zero(operands[0]) & (whole < 0), "divides by zero")]
    return []


def refuse_singular(
    equations: Equations, x: Array, u: Array, q: int, parameters: Sequence[Parameter]
) -> None:
    """Raise InputError, with the place, if an operation fails at (x, u) for parameters in range."""
    samples = _samples(parameters)
    variables = {"state": x, "input": u, "disturbance": np.zeros(q), "parameter": samples}

    def apply(operation: Operation, operands: list[tuple[Any, bool, set[int]]]) -> tuple[Any, bool, set[int]]:
        """The value at each sample, whether it moves with x, u or w, and which parameters it reads."""
        arguments = [value for value, _, _ in operands]
        result = np.broadcast_to(value_of(operation, arguments, variables), samples.shape[1:])
        moves = operation.kind in ("state", "input", "disturbance") or any(each[1] for each in operands)
        read = {operation.index} if operation.kind == "parameter" else set()
        read = read.union(*(each[2] for each in operands))
        too_large = (~(np.abs(result) <= MAX_MAGNITUDE**2), "is too large for floats")
        for failed, clause in [*_faults(equations, operation, arguments, moves), too_large]:
            if failed.any():
                sample = int(failed.argmax())
                ranged = [k for k in sorted(read) if parameters[k].low < parameters[k].high]
                case = ", ".join(f"{parameters[k].name} = {samples[k, sample]:g}" for k in ranged)
                raise InputError(_message(operation.place, clause, moves, case if sample else ""))
        return result, moves, read

    with np.errstate(all="ignore"):
        equations.evaluate(equations.rates + equations.measured, apply)


def _message(place: str, clause: str, moves: bool, corner: str) -> str:
    text, _, where = place.rpartition(" in ")
    message = f"{where or 'plant'}: {text or 'a term'} {clause}" + " at the operating point" * moves
    if corner:
        return f"{message} for parameters between their nominal values and {corner}: narrow those ranges"
    advice = ": give that point under [operating], where a value that is left out is 0"
    return message + advice if moves else message.removesuffix(",")
