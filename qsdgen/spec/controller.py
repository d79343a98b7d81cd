"""The [controller] table, in whichever form it comes, and the checks on the method."""

from typing import Any

import numpy as np

from qsdgen.common import Array
from qsdgen.errors import InputError
from qsdgen.spec.limits import MAX_STATES
from qsdgen.spec.schema import ControllerTable, chosen_form
from qsdgen.spec.systems import is_discrete, read_system, sample_time
from qsdgen.spec.transfer import realise, trimmed
from qsdgen.spec.types import GivenController, Pid, StateSpace, TransferFunction
from qsdgen.spec.values import counted

_PID = ("kp", "ki", "kd", "tf")
_FORMS = (_PID, ("num", "den"), ("A", "B", "C", "D"), ("system",))
_USUAL_FILTER = 10
"""Most PIDs limit the derivative's gain to about this many times kp."""


def require_single_loop(what: str, p: int, m: int) -> None:
    """Refuse a plant that has more than one sensor or actuator."""
    if (p, m) != (1, 1):
        advice = (
            "Say which one output is measured, with plant.C or plant.measured, or give" if m == 1 else "Give"
        )
        raise InputError(
            f"{what} is for one sensor and one actuator, but the plant has {counted(p, 'sensor')} and "
            f"{counted(m, 'actuator')}. {advice} a [controller] from every sensor to every actuator, "
            "as A, B, C and D, or as num and den nested [actuator][sensor][coefficients]"
        )


def _pid(table: ControllerTable, period: float) -> Pid:
    kp, ki, kd, tf = (getattr(table, key) or 0.0 for key in _PID)
    if table.discrete:
        raise InputError(
            "controller.discrete is true, but kp, ki, kd and tf are continuous gains, in seconds: leave it "
            "out (gains for each sample become ki / period and kd * period), or give the difference "
            "equation as controller.num and controller.den"
        )
    if not (kp or ki or kd):
        raise InputError("controller has no gain: give kp, ki or kd a value other than 0")
    if kd and not tf:
        usual = max(abs(kd / kp) / _USUAL_FILTER if kp else 0.0, period / 2)
        raise InputError(
            "controller.kd needs controller.tf, the time constant of the derivative's filter: without one, "
            f"Tustin's rule rings for ever. tf = {period / 2:.6g}, half the period, is the plain difference "
            "of two samples" + (f", and {usual:.3g} is a usual choice" if usual > period / 2 else "")
        )
    return Pid(kp, ki, kd, tf)


def _shaped(matrix: Array, shape: tuple[int, int], key: str, meaning: str) -> Array:
    """A flat list stands for the one row or the one column."""
    if matrix.shape == shape or (matrix.ndim < 2 and 1 in shape and matrix.size == shape[0] * shape[1]):
        return matrix.reshape(shape)
    found = " x ".join(map(str, np.atleast_2d(matrix).shape))
    raise InputError(f"{key} is {found}, but must be {shape[0]} x {shape[1]}: {meaning}")


def _state_space(parts: dict[str, Any], prefix: str, p: int, m: int) -> StateSpace:
    given = [part for part in "ABC" if part in parts and parts[part].size]
    if given and len(given) < 3:
        missing = next(part for part in "ABC" if part not in given)
        raise InputError(f"{prefix}{missing} is missing, though {prefix}{given[0]} is given")
    D = parts.get("D", np.zeros(()))
    D = np.zeros((m, p)) if D.size == 1 and not D.any() else D
    D = _shaped(D, (m, p), f"{prefix}D", "a row for each actuator, and a column for each sensor")
    if not given:
        if not D.any():
            raise InputError(f"{prefix}D is zero, and the controller has no states, so it does nothing")
        return StateSpace(np.zeros((0, 0)), np.zeros((0, p)), np.zeros((m, 0)), D)
    n = len(np.atleast_2d(parts["A"]))
    if n > MAX_STATES:
        raise InputError(f"{prefix}A has {n} states, but the most is {MAX_STATES}: reduce the controller")
    return StateSpace(
        _shaped(parts["A"], (n, n), f"{prefix}A", "it is square"),
        _shaped(parts["B"], (n, p), f"{prefix}B", "a row for each state, and a column for each sensor"),
        _shaped(parts["C"], (m, n), f"{prefix}C", "a row for each actuator, and a column for each state"),
        D,
    )


def _transfer(
    parts: dict[str, Any], prefix: str, p: int, m: int, discrete: bool
) -> TransferFunction | StateSpace:
    num, den, keys = parts["num"], parts["den"], (f"{prefix}num", f"{prefix}den")
    if len(num) == len(num[0]) == len(den) == len(den[0]) == 1:
        require_single_loop(f"{keys[0]} as one polynomial", p, m)
        law = TransferFunction(*trimmed(num[0][0], den[0][0], *keys))
        if len(law.num) == 0:
            raise InputError(f"{keys[0]} is zero")
        return law
    if (len(num), len(num[0])) != (m, p):
        raise InputError(
            f"{keys[0]} holds {len(num)} x {len(num[0])} polynomials, but must hold {m} x {p}: "
            "nest it as [actuator][sensor][coefficients]"
        )
    return _state_space(realise(num, den, *keys, discrete), prefix, p, m)


def read_controller(table: ControllerTable, period: float, p: int, m: int) -> GivenController:
    """The user's controller, for a plant with p sensors and m actuators."""
    keys = chosen_form(table, "controller", _FORMS, "the controller")
    if not keys:
        raise InputError("controller is empty: give kp, ki, kd and tf, or num and den, or A, B, C and D")
    if keys[0] in _PID:
        require_single_loop(f"controller.{keys[0]}", p, m)
        return GivenController(_pid(table, period))
    if keys in (["num"], ["den"]):
        missing = "den" if keys == ["num"] else "num"
        raise InputError(f"controller.{missing} is missing, though controller.{keys[0]} is given")
    parts, prefix = {key: getattr(table, key) for key in keys}, "controller."
    if table.system is not None:
        parts, prefix = read_system(table.system, "controller.system"), "controller.system: "
    own_time = sample_time(table.system, "controller.system")
    discrete = is_discrete(table.discrete, "controller.discrete", own_time, period)
    law = _transfer(parts, prefix, p, m, discrete) if "num" in parts else _state_space(parts, prefix, p, m)
    return GivenController(law, discrete)
