"""A `Problem` as plain data, so that a stored proof depends on no reader of specs.

Numbers pass through JSON unchanged, since Python prints a double with digits that read back as that double.
Reading trusts nothing: every key, type, shape and sign that the proofs rely on is required here.
"""

import math
import re
from collections.abc import Iterable
from dataclasses import fields
from typing import Any, get_args

import numpy as np

from qsdgen.kernel.arrays import Array
from qsdgen.kernel.equations import Equations, Kind, Operation, Parameter
from qsdgen.kernel.problem import Converter, Problem, exact_time

_LARGEST_INTEGER = 2**53
_IDLE_UNLESS_GIVEN = ("sample_jitter", "changes_any", "setpoint_rate", "saturation_allowed")
_KIND_NAMES = {float: "a finite number", int: "a whole number", str: "text", bool: "true or false"}


def _plain(value: Any) -> Any:
    if isinstance(value, Operation):  # Most of an operation's fields are idle, and are left out.
        return {
            f.name: _plain(entry) for f in fields(value) if (entry := getattr(value, f.name)) != f.default
        }
    if isinstance(value, Converter | Equations | Parameter):
        return {f.name: _plain(getattr(value, f.name)) for f in fields(value)}
    if isinstance(value, tuple):
        return [_plain(entry) for entry in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def problem_to_data(problem: Problem) -> dict[str, Any]:
    """One key for each field of `Problem`, ready for JSON."""
    return {f.name: _plain(getattr(problem, f.name)) for f in fields(Problem)}


def _require(holds: Any, key: str, rule: str) -> None:
    if not np.all(holds):
        raise ValueError(f"{key} must {rule}")


def _scalar(value: Any, kind: type, key: str) -> Any:
    if kind is float and type(value) is int and abs(value) <= _LARGEST_INTEGER:
        value = float(value)  # Other programs write 1.0 as 1.
    sound = type(value) is kind
    if sound and kind in (int, float):
        sound = math.isfinite(value) if kind is float else abs(value) <= _LARGEST_INTEGER
    _require(sound, key, f"be {_KIND_NAMES[kind]}")
    return value


class _Table:
    """The stored fields of one dataclass. `key` is its place in the file, for messages."""

    def __init__(self, data: Any, kind: type, key: str, *, optional: Iterable[str] = ()) -> None:
        _require(isinstance(data, dict), key, "be a table")
        names = {f.name for f in fields(kind)}
        if unknown := sorted(data.keys() - names):
            raise ValueError(f"{key} has the unknown key {unknown[0]!r}")
        if missing := sorted(names - data.keys() - set(optional)):
            raise ValueError(f"{key} has no key {missing[0]!r}")
        self.data, self.key = data, key

    def require(self, holds: Any, name: str, rule: str) -> None:
        _require(holds, f"{self.key}.{name}", rule)

    def scalar(self, name: str, kind: type) -> Any:
        """An optional key that is left out is 0, or empty."""
        return _scalar(self.data.get(name, kind()), kind, f"{self.key}.{name}")

    def items(self, name: str, length: int | None = None) -> list[Any]:
        found = self.data.get(name, [])
        self.require(isinstance(found, list), name, "be a list")
        self.require(length in (None, len(found)), name, f"have {length} entries")
        return found

    def scalars(self, name: str, kind: type, length: int | None = None) -> tuple[Any, ...]:
        return tuple(_scalar(entry, kind, f"{self.key}.{name}") for entry in self.items(name, length))

    def vector(self, name: str, length: int | None = None, kind: type = float) -> Array:
        return np.array(self.scalars(name, kind, length), dtype=np.float64 if kind is float else np.int64)

    def sizes(self, name: str, length: int | None = None) -> Array:
        found = self.vector(name, length)
        self.require(found >= 0, name, "be 0 or more")
        return found

    def matrix(self, name: str, rows: int, columns: int) -> Array:
        found = self.items(name, rows)
        shaped = [isinstance(row, list) and len(row) == columns for row in found]
        self.require(shaped, name, f"have rows of {columns} entries")
        return np.array([[_scalar(entry, float, f"{self.key}.{name}") for entry in row] for row in found])


def _converter(data: Any, key: str) -> Converter:
    table = _Table(data, Converter, key)
    step = table.vector("step")
    count = len(step)
    table.require(count > 0 and step > 0, "step", "have entries, all above 0")
    low, high = table.vector("low", count, int), table.vector("high", count, int)
    table.require(low <= 0, "low", "be 0 or less")
    table.require(high >= 0, "high", "be 0 or more")
    return Converter(
        reach=table.sizes("reach", count),
        step=step,
        low=low,
        high=high,
        bits=None if data["bits"] is None else table.scalars("bits", int, count),
        base=table.vector("base", count),
        origin=table.vector("origin", count, int),
        top=None if data["top"] is None else table.vector("top", count),
    )


def _parameter(data: Any, key: str) -> Parameter:
    table = _Table(data, Parameter, key)
    parameter = Parameter(table.scalar("name", str), table.scalar("low", float), table.scalar("high", float))
    table.require(parameter.low <= parameter.high, "low", "not be above its high")
    return parameter


def _operation(data: Any, key: str) -> Operation:
    table = _Table(data, Operation, key, optional=("operands", "index", "value", "place"))
    table.require(table.scalar("kind", str) in get_args(Kind), "kind", "be a known operation")
    return Operation(
        kind=data["kind"],
        operands=table.scalars("operands", int),
        index=table.scalar("index", int),
        value=table.scalar("value", float),
        place=table.scalar("place", str),
    )


def _equations(data: Any, key: str, variables: dict[str, int], sensors: int) -> Equations:
    table = _Table(data, Equations, key)
    operations = enumerate(table.items("operations"))
    equations = Equations(
        operations=tuple(_operation(entry, f"{key}.operations.{position}") for position, entry in operations),
        rates=table.scalars("rates", int, variables["state"]),
        measured=table.scalars("measured", int, sensors),
    )
    if faults := equations.faults(variables):
        raise ValueError(f"in {key}, {faults[0]}")
    return equations


def _require_timing(problem: Problem, table: _Table) -> None:
    period, delay, jitter = map(exact_time, (problem.period, problem.delay, problem.jitter))
    table.require(period > 0, "period", "be above 0")
    table.require(0 <= jitter <= min(delay, period / 2), "jitter", "be within the delay and half the period")
    table.require(0 <= problem.clock < 1, "clock", "be from 0 up to 1")
    if problem.discrete:
        steady = delay % period == 0 and jitter == 0 and problem.clock == 0
        table.require(steady, "discrete", "come with a delay of whole periods, and no jitter or clock")


def _require_setpoints(problem: Problem, table: _Table) -> None:
    tracked = set(problem.tracked)
    table.require(tracked <= set(range(problem.p)), "tracked", "hold the numbers of sensors")
    distinct = len(tracked) == len(problem.tracked) <= problem.m
    table.require(distinct, "tracked", "hold each sensor once, and no more than there are actuators")
    table.require(problem.setpoint_low <= problem.setpoint_high, "setpoint_low", "not be above setpoint_high")


def problem_from_data(data: Any) -> Problem:
    """The inverse of `problem_to_data`. Raises ValueError, naming the key, for anything else."""
    table = _Table(data, Problem, "problem", optional=_IDLE_UNLESS_GIVEN)
    sensor = _converter(data["sensor"], "problem.sensor")
    actuator = _converter(data["actuator"], "problem.actuator")
    states, tracked, load = table.scalars("states", str), table.scalars("tracked", int), table.sizes("load")
    n, m, p, q = len(states), len(actuator.step), len(sensor.step), len(load)
    table.require(n > 0, "states", "have entries")
    listed = enumerate(table.items("parameters"))
    parameters = tuple(_parameter(entry, f"problem.parameters.{index}") for index, entry in listed)
    equations = None
    if data["equations"] is not None:
        variables = {"state": n, "input": m, "disturbance": q, "parameter": len(parameters)}
        equations = _equations(data["equations"], "problem.equations", variables, p)
    scale = table.vector("scale", n)
    table.require(scale > 0, "scale", "be above 0")
    problem = Problem(
        name=table.scalar("name", str),
        period=table.scalar("period", float),
        A=table.matrix("A", n, n),
        B=table.matrix("B", n, m),
        C=table.matrix("C", p, n),
        D=table.matrix("D", p, m),
        E=table.matrix("E", n, q),
        discrete=table.scalar("discrete", bool),
        equations=equations,
        parameters=parameters,
        operating_state=table.vector("operating_state", n),
        operating_input=table.vector("operating_input", m),
        states=states,
        sample_jitter=table.scalar("sample_jitter", float),
        changes_any=table.scalar("changes_any", bool),
        setpoint_rate=None
        if data.get("setpoint_rate") is None
        else table.sizes("setpoint_rate", len(tracked)),
        saturation_allowed=table.scalar("saturation_allowed", bool),
        sensor=sensor,
        noise=table.sizes("noise", p),
        actuator=actuator,
        delay=table.scalar("delay", float),
        jitter=table.scalar("jitter", float),
        clock=table.scalar("clock", float),
        disturbance=table.sizes("disturbance", q),
        load=load,
        tracked=tracked,
        setpoint_low=table.vector("setpoint_low", len(tracked), int),
        setpoint_high=table.vector("setpoint_high", len(tracked), int),
        start=table.sizes("start", n),
        scale=scale,
    )
    table.require(bool(re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", problem.name)), "name", "be a C identifier")
    _require_timing(problem, table)
    _require_setpoints(problem, table)
    return problem
