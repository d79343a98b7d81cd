"""A plant's equations in floats: their values, their derivatives, and where they rest.

Every value is absolute, and `parameters` has one value for each of `spec.parameters`. Where an operation
has no value, such as the root of a negative number, the results are nan or infinite. No proof uses this.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qsdgen.common import Array
from qsdgen.errors import InputError
from qsdgen.kernel.equations import Equations, Operation
from qsdgen.kernel.problem import Problem

_VARIABLES = ("state", "input", "disturbance", "parameter")
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "pow": np.power,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "atan": np.arctan,
    "tanh": np.tanh,
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "abs": np.abs,
}
# The partial derivative by each operand, from the operands a and b and the result r.
_SLOPES: dict[str, Callable[..., tuple[Any, ...]]] = {
    "add": lambda a, b, r: (1.0, 1.0),
    "sub": lambda a, b, r: (1.0, -1.0),
    "mul": lambda a, b, r: (b, a),
    "div": lambda a, b, r: (1 / b, -r / b),
    "neg": lambda a, r: (-1.0,),
    "pow": lambda a, b, r: (b * a ** (b - 1) if b else 0.0, r * np.log(a)),
    "sin": lambda a, r: (np.cos(a),),
    "cos": lambda a, r: (-np.sin(a),),
    "tan": lambda a, r: (1 + r * r,),
    "atan": lambda a, r: (1 / (1 + a * a),),
    "tanh": lambda a, r: (1 - r * r,),
    "exp": lambda a, r: (r,),
    "log": lambda a, r: (1 / a,),
    "sqrt": lambda a, r: (0.5 / r,),
    "abs": lambda a, r: (np.sign(a),),
}

_NEWTON_STEPS = 60
_HALVINGS = 30
_AT_REST = 1e-10
"""A residual counts as 0 when it is this small a part of the terms that cancel in it."""


@dataclass(frozen=True, eq=False)
class Linearisation:
    """f and h at a point, with A, B, E = df/dx, df/du, df/dw and C, D = dh/dx, dh/du."""

    rates: Array
    readings: Array
    A: Array
    B: Array
    E: Array
    C: Array
    D: Array


def nominal_parameters(spec: Problem) -> Array:
    """The middle of each parameter's range."""
    return np.array([parameter.nominal for parameter in spec.parameters])


def _variables(*arrays: ArrayLike) -> dict[str, Array]:
    return {kind: np.asarray(array, float) for kind, array in zip(_VARIABLES, arrays, strict=True)}


def value_of(operation: Operation, operands: list[Any], variables: dict[str, Array]) -> Any:
    """One operation's value. `variables` holds an array for each kind of variable that it may read."""
    if operands:
        return _FUNCTIONS[operation.kind](*operands)
    if operation.kind in _VARIABLES:
        return variables[operation.kind][operation.index]
    return np.float64(np.pi if operation.kind == "pi" else operation.value)


def evaluate(
    equations: Equations, x: ArrayLike, u: ArrayLike, w: ArrayLike, parameters: ArrayLike
) -> tuple[Array, Array]:
    """The rates f (for a discrete plant, the next x) and the readings h.

    An argument may have further axes after its first, to evaluate many points at once.
    """
    variables = _variables(x, u, w, parameters)
    with np.errstate(all="ignore"):
        results = equations.evaluate(
            equations.rates + equations.measured,
            lambda operation, operands: value_of(operation, operands, variables),
        )
    points = np.broadcast_shapes(*(array.shape[1:] for array in variables.values()))
    stacked = np.array([np.broadcast_to(result, points) for result in results])
    return stacked[: len(equations.rates)], stacked[len(equations.rates) :]


def linearise(
    equations: Equations, x: ArrayLike, u: ArrayLike, w: ArrayLike, parameters: ArrayLike
) -> Linearisation:
    """The values and the derivatives at one point, by the chain rule. The slope of abs at 0 is 0."""
    variables = _variables(x, u, w, parameters)
    n, m, q = (len(variables[kind]) for kind in _VARIABLES[:3])
    first_column, identity = {"state": 0, "input": n, "disturbance": n + m}, np.eye(n + m + q)

    def apply(operation: Operation, operands: list[tuple[Any, Array | None]]) -> tuple[Any, Array | None]:
        """The value, and its gradient over (x, u, w), which is None for a constant."""
        arguments = [value for value, _ in operands]
        result = value_of(operation, arguments, variables)
        if operation.kind in first_column:
            return result, identity[first_column[operation.kind] + operation.index]
        if all(gradient is None for _, gradient in operands):
            return result, None
        slopes = zip(_SLOPES[operation.kind](*arguments, result), operands, strict=True)
        terms = [slope * gradient for slope, (_, gradient) in slopes if gradient is not None]
        return result, sum(terms[1:], terms[0])

    with np.errstate(all="ignore"):
        results = equations.evaluate(equations.rates + equations.measured, apply)
    values = np.array([value for value, _ in results])
    rows = np.array([np.zeros(n + m + q) if gradient is None else gradient for _, gradient in results]) + 0.0
    by_state, by_input, by_disturbance = np.split(rows, [n, n + m], axis=1)
    return Linearisation(
        values[:n], values[n:], by_state[:n], by_input[:n], by_disturbance[:n], by_state[n:], by_input[n:]
    )


def linearise_plant(spec: Problem, x: Array, u: Array, w: Array, parameters: ArrayLike) -> Linearisation:
    """`linearise` for any spec, with equations or without."""
    if spec.equations is not None:
        return linearise(spec.equations, x, u, w, parameters)
    moved = u - spec.operating_input
    rates = spec.A @ (x - spec.operating_state) + spec.B @ moved + spec.E @ w
    rates = rates + spec.operating_state if spec.discrete else rates
    return Linearisation(rates, spec.C @ x + spec.D @ moved, spec.A, spec.B, spec.E, spec.C, spec.D)


def is_root(errors: Array, sizes: Array) -> bool:
    """Whether residuals are 0 but for rounding, given the size of the terms that cancel in each."""
    return bool(np.isfinite(sizes).all() and (np.abs(errors) <= _AT_REST * sizes).all())


def find_root(residual: Callable[[Array], tuple[Array, Array, Array]], guess: Array) -> Array | None:
    """A root by damped Newton steps, each the shortest that will do; None if they lead to none.

    `residual` gives the residuals, their Jacobian, and the size of the terms that cancel in each.
    """
    point = guess
    with np.errstate(all="ignore"):
        errors, jacobian, sizes = residual(point)
        for _ in range(_NEWTON_STEPS):
            if not (np.isfinite(errors).all() and np.isfinite(jacobian).all()):
                return None
            lengths = np.linalg.norm(jacobian, axis=1)
            weights = 1 / np.where(lengths > 0, lengths, np.inf)
            step = np.linalg.lstsq(weights[:, None] * jacobian, -weights * errors, rcond=1e-14)[0]
            for _ in range(_HALVINGS):
                trial = residual(point + step)
                usable = np.isfinite(trial[1]).all()
                if usable and np.linalg.norm(weights * trial[0]) < np.linalg.norm(weights * errors):
                    break
                if is_root(errors, sizes):
                    return point
                step = step / 2
            else:
                break
            point, (errors, jacobian, sizes) = point + step, trial
    return point if is_root(errors, sizes) else None


def rest_point(
    spec: Problem, parameters: ArrayLike, load: ArrayLike, setpoints: ArrayLike
) -> tuple[Array, Array]:
    """The x and u at which the plant rests under a constant load, with the tracked sensors on the setpoints.

    The setpoints are absolute values too. Where many points do, this is the least change from the operating
    point, in units of `goal.scale` and of the actuators' reach. Raises InputError if none is found.
    """
    n, tracked = spec.n, list(spec.tracked)
    w, targets = np.asarray(load, float), np.asarray(setpoints, float)
    operating = np.concatenate([spec.operating_state, spec.operating_input])
    units = np.concatenate([np.ones(n) if spec.scale is None else spec.scale, spec.actuator.reach])

    def residual(change: Array) -> tuple[Array, Array, Array]:
        point = operating + units * change
        at = linearise_plant(spec, point[:n], point[n:], w, parameters)
        motion = at.rates - spec.discrete * point[:n]
        jacobian = np.block([[at.A - spec.discrete * np.eye(n), at.B], [at.C[tracked], at.D[tracked]]])
        errors = np.concatenate([motion, at.readings[tracked] - targets])
        return errors, jacobian * units, np.abs(jacobian) @ (np.abs(point) + units)

    change = find_root(residual, np.zeros(len(units)))
    if change is None:
        named = zip(spec.parameters, np.ravel(parameters), strict=False)
        case = [f"{each.name} = {value:g}" for each, value in named if each.low < each.high]
        case += [f"the load {w.tolist()}"] * bool(w.any()) + [f"the setpoint {targets.tolist()}"] * bool(
            tracked
        )
        raise InputError(
            "the plant has no rest point near [operating]" + (f" with {', '.join(case)}" if case else "")
        )
    point = operating + units * change
    return point[:n], point[n:]
