"""The problem in design.json: it reads back as it was, admits nothing else, and must match the spec."""

import copy
import json
from dataclasses import fields, replace

import numpy as np
import pytest
from spec_samples import changed

from qsdgen.certify.agreement import problem_difference
from qsdgen.kernel.problem import Problem
from qsdgen.kernel.stored import problem_from_data, problem_to_data
from qsdgen.spec.reader import load_spec

GOALS = {"start": 0.1, "scale": 1.0}
PENDULUM = {
    "name": "pendulum",
    "period": 0.01,
    "parameters": {"length": [0.4, 0.6], "g": 9.8},
    "plant": {
        "states": ["angle", "rate"],
        "inputs": ["torque"],
        "disturbances": ["wind"],
        "equations": "angle' = rate\nrate' = torque + wind - g*sin(angle)/length",
        "measured": ["sin(angle)"],
    },
    "operating": {"angle": 0.3, "torque": "solve"},
    "sensor": {"range": 0.5, "bits": 12},
    "actuator": {"min": 0.0, "max": 12.0, "bits": 8},
    "timing": {"delay": 0.002, "jitter": 0.001, "clock": 0.005},
    "disturbance": {"constant": 0.1},
    "tracking": {"sensors": [0], "range": 0.1},
    "goal": GOALS,
}
KINDS = {
    "equations": PENDULUM,
    "matrices": changed(goal=GOALS),
    "discrete": changed(goal=GOALS, plant__discrete=True),
}


def stored(source):
    return json.loads(json.dumps(problem_to_data(load_spec(source)), allow_nan=False))


def places(data, path=()):
    """The path of every value, table and list."""
    children = data.items() if isinstance(data, dict) else enumerate(data) if isinstance(data, list) else ()
    for key, child in children:
        yield (*path, key)
        yield from places(child, (*path, key))


def with_value(data, path, value):
    parent = data = copy.deepcopy(data)
    for key in path[:-1]:
        parent = parent[key]
    parent[path[-1]] = value
    return data


@pytest.mark.parametrize("kind", KINDS)
def test_a_problem_reads_back_as_it_was(kind):
    spec, data = load_spec(KINDS[kind]), stored(KINDS[kind])
    problem = problem_from_data(data)
    assert data.keys() == {field.name for field in fields(Problem)}
    assert problem_to_data(problem) == data and problem.equations == spec.equations
    assert problem.E.shape == spec.E.shape and problem.setpoint_low.dtype == np.int64
    assert problem_difference(spec, problem) is None


@pytest.mark.parametrize(
    "wrong", [float("nan"), float("inf"), 10**400, {"a": 1}, [[[1]]]], ids=lambda value: str(value)[:8]
)
def test_no_place_takes_a_value_of_another_kind(wrong):
    data = stored(PENDULUM)
    for path in places(data):
        with pytest.raises(ValueError, match=r"problem\."):
            problem_from_data(with_value(data, path, wrong))


@pytest.mark.parametrize(
    ("path", "value"),
    [
        (("name",), "../x"),
        (("period",), 0.0),
        (("period",), True),
        (("noise", 0), -1e-9),
        (("jitter",), 0.003),
        (("clock",), 1.0),
        (("discrete",), True),
        (("scale", 0), 0.0),
        (("A", 0), [1.0]),
        (("tracked", 0), -1),
        (("setpoint_low", 0), 10**6),
        (("sensor", "step", 0), 0.0),
        (("sensor", "low", 0), 1.5),
        (("actuator", "low", 0), 1),
        (("parameters", 0, "low"), 0.7),
        (("equations", "rates", 0), 999),
        (("equations", "operations", 0, "kind"), "eval"),
        (("equations", "operations", -1, "operands"), [999]),
        (("extra",), 1),
    ],
    ids=str,
)
def test_what_a_proof_relies_on_is_required(path, value):
    with pytest.raises(ValueError, match=path[0]):
        problem_from_data(with_value(stored(PENDULUM), path, value))


@pytest.mark.parametrize(
    ("path", "value", "words"),
    [
        (("parameters", "length"), [0.3, 0.7], r"parameters.length"),
        (("plant", "equations"), PENDULUM["plant"]["equations"].replace("sin", "tan"), "the rate of rate"),
        (("plant", "measured"), ["angle"], "sensor 0"),
        (("timing", "clock"), 0.01, "timing.clock"),
        (("tracking", "range"), 0.2, "setpoint"),
        (("actuator", "min"), 1e-12, "actuator"),
    ],
)
def test_an_edit_in_either_place_is_a_difference(path, value, words):
    edited = with_value(PENDULUM, path, value)
    assert words in problem_difference(load_spec(edited), problem_from_data(stored(PENDULUM)))
    assert words in problem_difference(load_spec(PENDULUM), problem_from_data(stored(edited)))


def test_only_the_layout_of_equations_and_the_last_bits_of_computed_values_are_free():
    problem = problem_from_data(stored(PENDULUM))
    text = "pull = g * sin(angle) / length\nrate' = (torque + wind) - pull\nangle' = rate"
    spec = load_spec(with_value(PENDULUM, ("plant", "equations"), text))
    assert spec.equations != problem.equations
    for factor, same in ((1 + 1e-15, True), (1 + 1e-6, False)):
        moved_base = replace(spec, sensor=replace(spec.sensor, base=spec.sensor.base * factor))
        for moved in (moved_base, replace(spec, A=spec.A * factor)):
            assert (problem_difference(moved, problem) is None) == same
