"""Prints a plant's equations as C. Only operations and numbers are printed, never the user's text."""

from collections.abc import Sequence

from qsdgen.kernel.equations import Equations, Operation

_ARRAYS = {"state": "x", "input": "u", "disturbance": "w", "parameter": "parameters"}
_OPERATORS = {"add": "+", "sub": "-", "mul": "*", "div": "/"}
_FUNCTIONS = {name: name for name in ("sin", "cos", "tan", "atan", "tanh", "exp", "log", "sqrt", "pow")}
_FUNCTIONS["abs"] = "fabs"
_PI = "0x1.921fb54442d18p+1"
_LONGEST_PRODUCT = 4
"""Whole powers up to this one are written as products, which is many times as fast as `pow`."""

_CONSTANT, _LINEAR, _NONLINEAR = 0, 1, 2


def _expression(equations: Equations, operation: Operation) -> str:
    kind, operands = operation.kind, [f"v{int(position)}" for position in operation.operands]
    if kind in _ARRAYS:
        return f"{_ARRAYS[kind]}[{int(operation.index)}]"
    if kind in _OPERATORS:
        return f" {_OPERATORS[kind]} ".join(operands)
    if kind == "number":
        return float(operation.value).hex()
    if kind == "pi":
        return _PI
    if kind == "neg":
        return f"-{operands[0]}"
    exponent = equations.whole_exponent(operation) if kind == "pow" else None
    if exponent is not None and 0 < exponent <= _LONGEST_PRODUCT:
        return " * ".join([operands[0]] * exponent)
    return f"{_FUNCTIONS[kind]}({', '.join(operands)})"


def statements(equations: Equations, results: Sequence[int]) -> list[str]:
    """C that computes `out[]` from the arrays `x`, `u`, `w` and `parameters`."""
    steps = [
        f"const double v{position} = {_expression(equations, equations.operations[position])};"
        for position in equations.needed_by(results)
    ]
    return steps + [f"out[{index}] = v{int(position)};" for index, position in enumerate(results)]


def _degree(operation: Operation, degrees: list[int]) -> int:
    """How an operation's value depends on the states, inputs and disturbances."""
    if operation.kind in ("state", "input", "disturbance"):
        return _LINEAR
    if operation.kind in ("add", "sub", "neg"):
        return max(degrees)
    if operation.kind == "mul":
        return min(sum(degrees), _NONLINEAR)
    if operation.kind == "div" and degrees[1] == _CONSTANT:
        return degrees[0]
    return _NONLINEAR if any(degrees) else _CONSTANT


def is_linear(equations: Equations) -> bool:
    """Whether, for any one value of the parameters, the equations are linear but for a constant."""
    return max(equations.evaluate(equations.rates + equations.measured, _degree)) <= _LINEAR
