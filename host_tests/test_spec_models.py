"""Discrete plants, feedthrough, transfer matrices, raw codes and the user's own controller."""

import control
import numpy as np
import pytest
import scipy.signal
from spec_samples import DATA, changed, kept, loaded, refusal

from qsdgen.spec.reader import load_spec
from qsdgen.spec.types import Pid

LAG = {"A": -1, "B": 2, "states": "level", "inputs": "valve"}
IN_Z = {"num": [0.5, 0.1], "den": [1, -1.5, 0.56]}


def with_plant(plant, **changes):
    return changed(
        **{"plant": dict(plant) if isinstance(plant, dict) else plant, "sensor__range": 1, **changes}
    )


def response(model, point):
    return model.C @ np.linalg.solve(point * np.eye(len(model.A)) - model.A, model.B) + model.D


@pytest.mark.parametrize(
    "plant",
    [
        IN_Z | {"Ts": "10 ms"},
        IN_Z | {"Ts": -1},
        control.tf(*IN_Z.values(), 0.01),
        control.tf(*IN_Z.values(), True),
        {"system": control.tf(*IN_Z.values(), None), "discrete": True},
        scipy.signal.dlti(*IN_Z.values(), dt=0.01),
    ],
)
def test_every_way_to_say_discrete(plant):
    spec = kept(with_plant(plant))
    assert spec.discrete and not spec.notices
    assert loaded(spec) == loaded(with_plant(IN_Z | {"discrete": True}))
    assert response(spec, 2).item() == pytest.approx(1.1 / 1.56)


def test_a_model_that_looks_like_the_other_kind_gets_a_notice(tmp_path):
    assert "plant.discrete = true" in load_spec(with_plant(IN_Z)).notices[0]
    assert not load_spec(with_plant(IN_Z | {"discrete": False})).notices
    assert "looks continuous" in load_spec(with_plant(LAG | {"A": -30, "Ts": 0.01})).notices[0]
    assert "controller.discrete = true" in load_spec(with_plant(LAG, controller=IN_Z)).notices[0]
    np.savez(tmp_path / "plant.npz", A=0.9, B=1, Ts=0.01)
    spec = load_spec(with_plant({"file": tmp_path / "plant.npz"}))
    assert spec.discrete and "read as a discrete model" in spec.notices[0]
    assert load_spec(spec, method="lqr").notices == spec.notices


@pytest.mark.parametrize("order", range(1, 5))
def test_feedthrough_keeps_the_transfer_function(order):
    num, den = np.random.default_rng(order).normal(size=(2, order + 1))
    spec = kept(with_plant({"num": num, "den": den}, operating={"y": 24}))
    assert spec.sensor.zero.tolist() == [24]
    assert response(spec, 2j).item() == pytest.approx(np.polyval(num, 2j) / np.polyval(den, 2j), rel=1e-8)
    assert not spec.full_state and spec.D.item() == num[0] / den[0]


def test_slow_zeros_survive_beside_a_fast_pole():
    """With derivatives of y as its states, rounding would leave nothing of this plant's gain."""
    num, den = np.poly([-0.3, -2.1, -5.7, -11.3]), np.poly([-0.1, -1.3, -3.3, -7.1, -1.7e5])
    spec = kept(with_plant({"num": num, "den": den}))
    assert response(spec, 0).item() == pytest.approx(num[-1] / den[-1], rel=1e-12)
    assert spec.states == ("y", "x1", "x2", "x3", "x4")


@pytest.mark.parametrize(
    ("num", "den", "order"),
    [
        ([[[12.8], [-18.9]], [[6.6], [-19.4]]], [[[16.7, 1], [21, 1]], [[10.9, 1], [14.4, 1]]], 4),
        ([[[1], [2]], [[3], [6]]], [1, 0], 1),
        ([[[1], [2]], [[3], [4]]], [1, 0], 2),
        ([[[1], [1]]], [[[1, 0], [1, 0, 0]]], 2),
        ([[[1]], [[1, 0]]], [1, 2, 1], 2),
        ([[[1, 3], 0], [0, [2]]], [[[1, 1], 1], [1, [1, 3, 2]]], 3),
        ([[[1], [1]]], [[[1, 1], [1, 1.0001]]], 2),
        ([[[1e-9], [1]], [[1e-9], [2]]], [[[1e-5, 1], [1, 1]], [[1e-5, 1], [100, 1]]], 3),
        # Kailath's example, whose entries have ten poles between them.
        ([[[1, 0], [1, 0]], [[-1, 0], [-1, 0]]], [[[1, 6, 13, 12, 4], [1, 4, 4]], [[1, 4, 4], [1, 4, 4]]], 5),
    ],
)
def test_a_transfer_matrix_is_realised_minimally(num, den, order):
    spec = kept(with_plant({"num": num, "den": den}))
    dens = den if isinstance(den[0], list) else [[den] * spec.m] * spec.p
    for s in (0.01j, 0.3 + 1j, 50j):
        for i, j in np.ndindex(spec.p, spec.m):
            wanted = np.polyval(np.ravel(num[i][j]), s) / np.polyval(np.ravel(dens[i][j]), s)
            assert response(spec, s)[i, j] == pytest.approx(wanted, rel=1e-9, abs=0)
    assert spec.n == order and spec.states[0].startswith("y0")


@pytest.mark.parametrize("discrete", [False, True])
def test_a_transfer_matrix_from_state_space_gets_its_order_back(discrete):
    random = np.random.default_rng(discrete)
    for _ in range(15):
        n, p, m = random.integers(2, 6), *random.integers(1, 4, 2)
        system = control.ss(*(random.normal(size=shape) for shape in ((n, n), (n, m), (p, n), (p, m))))
        system = system.sample(0.2) if discrete else system
        spec = kept(with_plant(control.tf(system), period=0.2))
        assert spec.n == n
        np.testing.assert_allclose(response(spec, 0.5 + 1j), response(system, 0.5 + 1j), rtol=1e-7)


def test_poles_that_are_far_apart_are_merged_too():
    random = np.random.default_rng(2)
    for _ in range(5):
        A = np.diag(-(10 ** random.uniform(-1, 3, 6)))
        system = control.ss(A, random.normal(size=(6, 2)), random.normal(size=(3, 6)), 0)
        spec = load_spec(with_plant(control.tf(system)))
        assert spec.n == 6
        np.testing.assert_allclose(response(spec, 1j), response(system, 1j), rtol=1e-6)


RAW = {
    "plant": LAG,
    "operating": {"level": 60, "valve": 41},
    "sensor": {"min": -50, "max": 280, "bits": 10},
    "actuator": {"min": 0, "max": 100.2, "step": 0.5},
    "tracking": {"sensors": 0, "min": 50, "max": 75},
}


def raw(**changes):
    return changed(**{key: dict(table) for key, table in RAW.items()} | changes)


def test_raw_codes_are_counts_about_the_nearest_code():
    spec = kept(raw())
    sensor, actuator = spec.sensor, spec.actuator
    assert (sensor.step[0], sensor.origin[0], sensor.low[0], sensor.high[0]) == (330 / 1024, 341, -341, 682)
    assert (actuator.base[0], actuator.origin[0], actuator.low[0], actuator.high[0]) == (0, 82, -82, 118)
    codes = [code for code in range(1024) if 50 <= -50 + code * 330 / 1024 <= 75]
    assert (spec.setpoint_low[0] + 341, spec.setpoint_high[0] + 341) == (codes[0], codes[-1])


def test_a_symmetric_converter_is_about_the_operating_point():
    spec = kept(raw(plant__C=2, sensor={"range": 8, "bits": 8}, tracking__min=121, tracking__max=122))
    assert (spec.sensor.zero[0], spec.setpoint_low[0], spec.setpoint_high[0]) == (120, 16, 32)
    assert not spec.notices


def test_a_setpoint_range_that_shrinks_says_so():
    def notices(reach):
        sensor, tracking = {"range": 2, "step": 0.1}, {"sensors": 0, "range": reach}
        return load_spec(changed(sensor=sensor, tracking=tracking)).notices

    assert "shrank to whole counts: sensor 0 takes -0.9 to 0.9, not -0.99 to 0.99" in notices(0.99)[0]
    assert notices(0.3) == ()


def test_an_operating_point_at_the_end_of_a_converter_gets_a_notice():
    assert "actuator 0 is at the end of its range" in load_spec(raw(operating={"level": 60})).notices[0]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"operating__valve": 101}, "actuator.max leaves out the operating point"),
        ({"operating__level": -51}, "sensor.min leaves out the operating point"),
        ({"operating__levle": 1}, "did you mean level?"),
        ({"operating__valve": "solve"}, "a linear model is about the operating point"),
        ({"plant__inputs": "level", "operating__valve": None}, "could mean two"),
        ({"sensor__range": 1}, "sensor.range and sensor.min both give"),
        ({"sensor__max": None}, "sensor.max is missing"),
        ({"sensor__max": -50}, "must be above sensor.min"),
        ({"sensor__bits": 32}, "at most 31"),
        ({"tracking__max": 280}, "tracking.max is 280 for sensor 0, which reads from -50 to 279.678"),
        ({"tracking__min": 74.9}, "leaves no count"),
        ({"tracking": {"sensors": 0, "range": 120}}, "to each side of the operating point"),
        ({"plant__Ts": 0.02}, "the sample time 0.02 s, but period is 0.01 s"),
        ({"plant__discrete": "true"}, "must be true or false"),
        ({"plant__discrete": True, "timing__delay": 0.015}, "timing.delay is 1.5 periods"),
        ({"plant__discrete": True, "timing__clock": "1%"}, "timing.clock is 0.01, but a discrete plant"),
        ({"plant__D": 1, "timing": {"delay": 0.009, "jitter": 0.001}}, "before or after a sample"),
        ({"controller": {}}, "controller is empty"),
        ({"controller": {"kp": 0}}, "has no gain"),
        ({"controller": {"kp": 1, "kd": 1}}, "tf = 0.005, half the period"),
        ({"controller": {"kp": 1, "discrete": True}}, "are continuous gains"),
        ({"controller": {"kp": 1, "num": 1}}, "controller.kp and controller.num both"),
        ({"controller": {"num": 1}}, "controller.den is missing"),
        ({"controller": {"num": [1, 1], "den": 1}}, "improper"),
        ({"controller": {"A": 0, "B": 1}}, "controller.C is missing"),
        ({"controller": {"A": 0, "B": [1, 2], "C": 1}}, "controller.B is 1 x 2, but must be 1 x 1"),
        ({"controller": control.tf(1, [1, -1], 0.5)}, "the sample time 0.5 s"),
        ({"controller": {"kp": 1}, "design__K": 1}, "design.K and [controller] both"),
        ({"controller": {"kp": 1}, "design__method": "lqr"}, "but [controller] gives one"),
    ],
    ids=lambda value: "" if isinstance(value, dict) else value[:40],
)
def test_a_fault_is_named(changes, message):
    assert message in refusal(raw(**changes))


def test_a_controller_chooses_its_method_and_yields_to_an_override():
    spec = kept(raw(controller={"kp": 2, "kd": 0.5, "tf": "30 ms"}))
    assert (spec.method, spec.controller.law) == ("given", Pid(2, 0, 0.5, 0.03))
    assert load_spec(spec, method="pid").controller is None


@pytest.mark.parametrize(
    ("controller", "discrete"),
    [
        ({"num": [0, 2, 3], "den": "[1 4]"}, False),
        ({"A": -4, "B": 1, "C": -5, "D": 2, "discrete": True}, True),
        ({"system": control.tf([2, 3], [1, 4], 0.01)}, True),
        (control.ss(-4, 1, -5, 2), False),
        (scipy.signal.ZerosPolesGain([-1.5], [-4], 2), False),
    ],
)
def test_every_form_of_a_controller_has_its_response(controller, discrete):
    given = kept(raw(controller=controller)).controller
    law = given.law
    found = response(law, 1).item() if hasattr(law, "A") else law.num.sum() / law.den.sum()
    assert (found, given.discrete) == (1, discrete)


def test_controllers_for_several_sensors():
    static = kept(changed(controller=control.ss([], [], [], [[3, 4]]))).controller.law
    assert (static.A.shape, static.D.tolist()) == ((0, 0), [[3, 4]])
    nested = {"num": [[[2, 1], 3]], "den": [[[1, 0], 1]]}
    assert response(kept(changed(controller=nested)).controller.law, 2).tolist() == [[2.5, 3]]
    for source in (changed(controller={"kp": 1}), changed(design__method="pid")):
        assert "for one sensor and one actuator, but the plant has 2 sensors" in refusal(source)
    assert "for one sensor" in refusal(DATA, method="pid")
