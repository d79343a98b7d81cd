"""What each key of a spec means, and what is refused."""

import contextlib
import json
import math
import re
import tomllib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from spec_samples import DATA, changed, kept, loaded, refusal
from support import ROOT, SPECS

from qsdgen.errors import InputError
from qsdgen.spec.names import usable_name
from qsdgen.spec.reader import load_spec
from qsdgen.spec.schema import known_keys
from qsdgen.spec.writer import spec_to_dict

TWO_INPUTS = {"plant__B": [[1, 0], [0, 1]]}


@pytest.mark.parametrize("path", sorted(SPECS.parent.glob("*/*.toml")), ids=lambda path: path.stem)
def test_examples_survive_json_exactly(path):
    assert not any("looks" in notice for notice in kept(path).notices)


def test_defaults():
    spec = load_spec(changed(plant__states=None, plant__state_units=None))
    assert (spec.states, spec.state_units, spec.inputs) == (("x0", "x1"), ("", ""), ("u0",))
    assert (spec.start, spec.decay, spec.peak_sensitivity, spec.scale, spec.K, spec.solver) == (None,) * 6
    assert (spec.method, spec.rounding, spec.k_max, spec.epsilon) == ("optimal", "toward-zero", 100, 1e-4)
    assert (spec.delay, spec.jitter, spec.tracked, spec.E.shape) == (0, 0, (), (2, 0))
    assert spec.full_state and spec.C.tolist() == [[1, 0], [0, 1]] and spec.noise.tolist() == [0, 0]
    assert spec_to_dict(spec)["goal"] == {}


def test_bits_give_twos_complement_counts():
    sensor = load_spec(changed(sensor__bits=[2, 32])).sensor
    assert sensor.step.tolist() == [0.5, 4 / 2**31]
    assert (sensor.low.tolist(), sensor.high.tolist()) == ([-2, -(2**31)], [1, 2**31 - 1])


@pytest.mark.parametrize(
    ("limit", "step", "counts"), [(0.3, 0.1, 3), (0.299999, 0.1, 2), (1, 1, 1), (2**31 - 1, 1, 2**31 - 1)]
)
def test_a_step_gives_symmetric_counts(limit, step, counts):
    actuator = load_spec(changed(actuator={"limit": limit, "step": step})).actuator
    assert (actuator.low.tolist(), actuator.high.tolist(), actuator.bits) == ([-counts], [counts], None)


def test_a_gain_chooses_its_method_and_outlives_an_override():
    data = changed(design__K=[-1, -2])
    assert load_spec(data).method == "given"
    other = load_spec(load_spec(data), method="lqr", rounding="shaped")
    assert (other.method, other.rounding, other.K.tolist()) == ("lqr", "shaped", [[-1, -2]])
    assert load_spec(spec_to_dict(other)).method == "lqr"
    assert load_spec(changed(design__method="given"), method="lqr").K is None
    assert "design.K is missing" in refusal(load_spec(DATA), method="given")
    assert 'did you mean "nearest"' in refusal(DATA, rounding="neerest")


def test_timing_limits_are_exact_in_decimals():
    spec = load_spec(changed(period=0.3, timing={"delay": 76.65, "jitter": 0.15}))
    assert spec.delay + spec.jitter > 256 * spec.period, "floats would have refused this"


def test_the_largest_plant_loads():
    plant = {"A": -np.eye(64), "B": np.ones((64, 16)), "C": np.ones((64, 64))}
    spec = load_spec(changed(plant=plant, sensor__range=1, disturbance={"E": np.eye(64, 16), "bound": 1}))
    assert (spec.n, spec.m, spec.p, spec.load.tolist()) == (64, 16, 64, [0] * 16)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"period": None, "peroid": 0.01}, "peroid is not a key of a spec: did you mean period?"),
        ({"sensor__nosie": 0}, "did you mean sensor.noise?"),
        ({"sensors": {}}, "did you mean sensor?"),
        ({"actuator__range": 1}, "did you mean actuator.limit?"),
        ({"goal__method": "lqr"}, "did you mean design.method?"),
        ({"plant__period": 1}, "above the first [table]"),
        ({"plant__a": 1}, "did you mean plant.A?"),
        ({"goal__zzz": 1}, "the keys here are start, decay, peak_sensitivity, scale"),
        ({"plant__dt": 0.1}, "did you mean plant.Ts?"),
        ({"design__Kp": 1}, "goes under [controller]"),
        ({"design__num": [1]}, "goes under [controller]"),
        ({"pid": {"kp": 1}}, "did you mean controller?"),
        ({"controller": {"kp": 1, "Ti": 2}}, "ki = kp/Ti"),
        ({"plant__parameters": {}}, "a table of its own, [parameters]"),
        ({"plant__dead_time": 1}, "did you mean timing.delay?"),
        ({"actuator__deadband": 1}, "as a disturbance"),
        ({"actuator__limit": [0, 40]}, "give actuator.min and actuator.max"),
        ({"actuator__limit": [4, 20]}, "give actuator.min and actuator.max"),
        ({"sensor__range": [-1, 1]}, "give sensor.min and sensor.max"),
        ({"goal__saturation": "allowed"}, 'did you mean "allow"'),
        ({"timing__clock": 2}, "0.01 for 1%"),
        ({"sensor": None}, "sensor is missing: add a [sensor] table"),
        ({"goal": 3}, "goal is 3, but must be a table"),
        ({"period": 0}, "period is 0, but must be above 0"),
        ({"period": math.inf}, "period is inf, but must be finite"),
        ({"period": 10**5000}, "period is a huge integer"),
        ({"period": True}, "period is true, but must be a number"),
        ({"period": "0.01"}, "period is the text '0.01'"),
        ({"sensor__bits": "12"}, "sensor.bits is the text '12', but must be a number: remove the quotes"),
        ({"sensor__range": [1, True]}, "sensor.range entry 2 is true"),
        ({"sensor__range": np.array([True, True])}, "sensor.range entry 1 is true"),
        ({"design__k_max": True}, "design.k_max is true"),
        ({"design__k_max": 0}, "design.k_max is 0"),
        ({"design__epsilon": 0}, "design.epsilon is 0"),
        ({"design__solver": "mosek"}, "design.solver is 'mosek', but must be one of clarabel, scs"),
        ({"plant__A": [[0, 1], [math.nan, 0]]}, "plant.A row 2, column 1 is nan, but must be finite"),
        ({"plant__A": [[0, 1], [1e200, 0]]}, "choose other units"),
        ({"plant__A": [[0, 1], [0]]}, "plant.A has rows of different lengths"),
        ({"plant__A": [[0, 1], 0]}, "plant.A mixes rows with single values"),
        ({"plant__A": [0, 1, -1, 0]}, "plant.A has 1 row of 4 entries, but must be square"),
        ({"plant__A": []}, "plant.A is empty"),
        ({"plant__B": [[0], [1], [2]]}, "plant.B has 3 rows, but plant.A has 2 states"),
        ({"plant__B": [[0, 1]]}, "transpose it"),
        ({"plant__B": None}, "plant.B is missing"),
        ({"plant__C": [[1, 0, 0]]}, "plant.C has 3 columns, but plant.A has 2 states"),
        ({"plant__C": "file"}, "there is no plant.file"),
        ({"plant__file": "p.mat"}, "plant.A and plant.file both give the model"),
        ({"plant__states": ["one"]}, "plant.states has 1 label, but the plant has 2 states"),
        ({"plant__states": [1, 2]}, "a label must be text"),
        (
            {"plant": {"A": np.eye(65), "B": np.ones(65)}},
            "plant.A has 65 states, but qsdgen takes at most 64",
        ),
        ({"plant__A": np.broadcast_to(0.0, (10**5, 10**5))}, "plant.A has 100000 x 100000 entries"),
        ({"plant__B": np.ones((2, 17))}, "plant.B has 17 actuators"),
        ({"plant__C": np.ones((65, 2))}, "plant.C has 65 sensors"),
        ({"sensor__range": [1]}, "sensor.range has 1 entry, but the spec has 2 sensors"),
        ({"sensor__range": 1e-320}, "choose other units"),
        ({"sensor__noise": -1}, "sensor.noise is -1, but must be 0 or more"),
        ({"sensor__bits": 1}, "from 2 to 32"),
        ({"sensor__bits": [12, 33]}, "sensor.bits entry 2 is 33"),
        ({"sensor__bits": 11.5}, "a whole number"),
        ({"sensor__bits": None}, "give sensor.bits or sensor.step"),
        ({"sensor__step": 0.1}, "sensor.bits and sensor.step both"),
        ({"actuator": {"limit": 1, "step": 1.5}}, "no count but 0"),
        ({"actuator": {"limit": 2**31, "step": 1}}, "do not fit 32 bits"),
        ({"timing__jitter": 0.001}, "more than timing.delay"),
        ({"timing": {"delay": 0.02, "jitter": 0.0051}}, "more than half the period"),
        ({"timing": {"delay": 2.56, "jitter": 0.001}}, "256.1 periods, but the most is 256"),
        ({"disturbance__bound": 1}, "disturbance.E is missing"),
        ({"disturbance__E": [0, 1]}, "disturbance has no size"),
        ({"disturbance": {"E": np.ones((2, 17)), "bound": 1}}, "disturbance.E has 17 columns"),
        ({"tracking": {"sensors": 2, "range": 0.1}}, "tracking.sensors holds 2, but the spec has 2 sensors"),
        ({"tracking": {"sensors": -1, "range": 0.1}}, "a sensor's index"),
        ({"tracking": {"sensors": [0, 0], "range": 0.1}, **TWO_INPUTS}, "each sensor only once"),
        ({"tracking": {"sensors": [0, 1], "range": 0.1}}, "1 actuator can hold at most 1"),
        ({"tracking": {"sensors": 0, "range": 1e-4}}, "less than one count"),
        ({"tracking": {"sensors": 0, "range": 1.0}}, "reads no more than 0.999512"),
        ({"tracking": {"sensors": 0, "range": 1e90}}, "reads no more than 0.999512"),
        ({"goal__start": [1, 0]}, "goal.start entry 2 is 0, but must be above 0"),
        ({"goal__scale": -1}, "goal.scale is -1"),
        ({"goal__decay": 0}, "goal.decay is 0"),
        ({"goal__peak_sensitivity": 1}, "goal.peak_sensitivity is 1, but must be above 1"),
        ({"design__method": "given"}, "design.K is missing"),
        ({"design__K": [[1], [2]]}, "design.K has 2 rows, but the plant has 1 input"),
        ({"design__K": [1]}, "design.K has 1 column, but the plant has 2 states"),
        ({"design__K": [1, 2], **TWO_INPUTS}, "design.K is flat"),
    ],
    ids=lambda value: "" if isinstance(value, dict) else value[:40],
)
def test_a_fault_is_named(changes, message):
    assert message in refusal(changed(**changes))


def test_every_faulty_key_is_reported_at_once():
    lines = refusal(changed(period=-1, sensor__bits=0, goal__decay="fast")).splitlines()
    assert [line.split()[0] for line in lines] == ["period", "sensor.bits", "goal.decay"]


BAD_NAMES = "2x _x x_ a__b a-b ../x r\u00e9gul int class all test Install clean stdint Math string con debug"


@pytest.mark.parametrize("name", [*BAD_NAMES.split(), "", "a b", "ok\n", "x" * 49])
def test_a_bad_name_is_refused_with_one_that_works(name):
    suggestion = re.search(r'try "(.*)"', refusal(changed(name=name)))[1]
    assert suggestion == usable_name(name) == load_spec(changed(name=suggestion)).name


ANYTHING = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text("[]; ,.01e-msHz", max_size=10),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=2),
    max_leaves=5,
)


@settings(derandomize=True, max_examples=200, deadline=None, database=None)
@given(st.sampled_from(list(known_keys())), ANYTHING)
def test_any_value_is_refused_or_survives_a_round_trip(key, value):
    extras = {"disturbance": {"E": [0, 1], "bound": 1}, "tracking": {"sensors": 0, "range": 0.5}}
    data = None
    with contextlib.suppress(InputError):
        data = loaded(changed(**{**extras, key.replace(".", "__"): value}))
    assert data is None or loaded(json.loads(json.dumps(data, allow_nan=False))) == data


def test_the_manual_has_every_key_and_its_example_loads():
    page = (ROOT / "docs" / "spec.md").read_text(encoding="utf-8")
    assert [key for key in known_keys() if "." in key and f"`{key}`" not in page] == []
    assert load_spec(tomllib.loads(re.search(r"```toml\n(.*?)```", page, re.DOTALL)[1])).n == 2
