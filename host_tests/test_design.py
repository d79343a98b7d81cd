"""The `optimal`, `lqr` and `given` methods, and what is said when no design will do."""

import csv
import json
import re

import control
import numpy as np
import pytest
from scipy.linalg import expm
from support import ROOT, example

from qsdgen import InfeasibleError, InputError, design_controller, load_spec
from qsdgen.analysis import invariant
from qsdgen.common import silent
from qsdgen.design import methods
from qsdgen.pipeline import certify_spec

with (ROOT / "benchmarks" / "yardstick.csv").open(encoding="utf-8") as table:
    YARDSTICK = {row["name"]: row for row in csv.DictReader(table)}


def certify(spec, **options):
    return certify_spec(load_spec(spec, **options))


def sampled(spec):
    held = expm(np.pad(np.hstack([spec.A, spec.B]), ((0, spec.m), (0, 0))) * spec.period)
    return held[: spec.n, : spec.n], held[: spec.n, spec.n :]


def closed_loop(spec, K):
    A, B = sampled(spec)
    return np.pad(A, (0, spec.m)) + np.vstack([B, np.eye(spec.m)]) @ K


def shipped_gain(record):
    spec, program = record.certified.spec, record.certified.program
    K = np.zeros((spec.m, spec.n + spec.m))
    for i, row in enumerate(program.rows):
        for operand, coefficient in row.terms:
            signal = program.signals[operand]
            column = operand if operand < spec.n else spec.n + int(signal.name.split("_")[1])
            K[i, column] = coefficient / 2**row.shift * row.signal.worth / signal.worth
    return K


def peak_sensitivity(spec, K):
    (A, B), steps, peak = sampled(spec), spec.actuator.step, 0.0
    for z in np.exp(1j * np.geomspace(1e-4, np.pi, 1500)):
        plant = np.linalg.solve(z * np.eye(spec.n) - A, B * steps)
        loop = np.linalg.solve(np.eye(spec.m) - K[:, spec.n :] / z, K[:, : spec.n] @ plant) / steps[:, None]
        peak = max(peak, 1 / np.linalg.svd(np.eye(spec.m) - loop, compute_uv=False)[-1])
    return peak


def test_lqr_is_python_controls_with_the_other_sign():
    design = design_controller(example("balancing_robot"), method="lqr")
    spec = design.spec
    K = control.dlqr(*sampled(spec), np.diag(spec.sensor.reach**-2), np.diag(spec.actuator.reach**-2))[0]
    np.testing.assert_allclose(design.K, np.pad(-K, ((0, 0), (0, 2))), rtol=1e-5)


def test_margins_are_python_controls():
    design = design_controller(example("magnetic_ball"), method="lqr")
    spec, margins = design.spec, design.margins
    loop = control.ss(*sampled(spec), -design.K[:, :3], 0, spec.period)
    response = control.frd(loop, np.geomspace(1e-3, 0.999 * np.pi / spec.period, 3000), smooth=True)
    _, phase, _, crossover = control.margin(response)
    assert margins.phase == pytest.approx(phase, rel=1e-3)
    assert margins.delay == pytest.approx(np.radians(phase) / crossover, rel=1e-3)
    for limit, inward in ((margins.gain_down, 1.002), (margins.gain_up, 0.998)):
        inside, outside = (
            np.abs(np.linalg.eigvals(closed_loop(spec, design.K * limit * f))).max()
            for f in (inward, 1 / inward)
        )
        assert inside < 1 < outside


@pytest.mark.parametrize("name", [name for name, row in YARDSTICK.items() if int(row["states"]) <= 16])
def test_lqr_is_proved_as_tight_as_the_yardstick(name):
    record, yardstick = certify(example(name), method="lqr"), float(YARDSTICK[name]["lqr_ripple"])
    ripple = record.certified.ripple
    if YARDSTICK[name]["open_loop_stable"] == "no":
        assert ripple <= 1.05 * yardstick
        assert ripple >= 0.99 * yardstick or "ellipsoid" in record.proofs  # the yardstick is a sum too
    else:
        assert ripple <= (1.05 if name == "bus_suspension" else 0.3) * yardstick


@pytest.mark.parametrize("name", ["cart_pendulum", "compleib_he1", "lcl_inverter", "dc_motor_speed"])
def test_optimal_meets_its_goals_in_the_integers_that_ship(name):
    record = certify(example(name))
    spec, K, design = record.certified.spec, shipped_gain(record), record.design
    assert record.certified.ripple <= 1.05 * float(YARDSTICK[name]["searched_ripple"])
    assert record.certified.ripple <= certify(example(name), method="lqr").certified.ripple
    assert np.abs(np.linalg.eigvals(closed_loop(spec, K))).max() <= np.exp(-spec.decay * spec.period)
    assert peak_sensitivity(spec, K) <= 2
    shifts = np.array([row.shift for row in record.certified.program.rows])
    last_bit = np.outer(spec.actuator.step / 2**shifts, 1 / np.append(spec.sensor.step, spec.actuator.step))
    assert np.all(np.abs(K - design.K) <= last_bit / 2)
    A = closed_loop(spec, design.K)
    assert np.linalg.eigvalsh(design.P).min() > 0
    assert np.linalg.eigvalsh(A.T @ design.P @ A - design.P).max() < 0
    assert all(row.bits == 32 for row in record.certified.program.rows)


def test_design_gives_the_gain_that_a_build_ships():
    spec = example("frc_elevator")
    assert np.array_equal(design_controller(spec).K, certify(spec).design.K)


def test_a_gain_is_ranked_by_the_ellipsoid_that_its_search_found(monkeypatch):
    """Even where the estimate, which looks for one afresh, finds none."""
    spec = load_spec(example("pmsm_dq_current"))
    monkeypatch.setattr(invariant, "best_ellipsoid", lambda *_: None)
    first, second, *_ = methods.candidates(spec, silent)
    assert first.by_ellipsoid and first.ripple < second.ripple / 1.5


@pytest.mark.parametrize("method", ["optimal", "lqr"])
def test_shaping_beats_nearest_which_beats_truncation(method):
    shaped, nearest, truncated = (
        certify(example("ball_and_beam"), method=method, rounding=rounding).certified.ripple
        for rounding in ("shaped", "nearest", "toward-zero")
    )
    assert 1.2 * shaped < nearest < truncated / 1.3


@pytest.mark.parametrize("name", ["maglev_noisy", "servo_tracking"])
def test_optimal_beats_lqg(name):
    assert (
        1.3 * certify(example(name)).certified.ripple < certify(example(name), method="lqr").certified.ripple
    )


@pytest.mark.parametrize("method", ["optimal", "lqr"])
@pytest.mark.parametrize("name", ["magnetic_ball", "cart_encoders"])
def test_units_change_nothing_physical(name, method):
    data = example(name)
    spec, other = load_spec(data), example(name)
    per, volts = np.array([1e6, 1 / 0.3048, 57.3, 1e-4])[: spec.n], 7e3
    other["plant"] |= {"A": spec.A * per[:, None] / per, "B": spec.B * per[:, None] / volts}
    other["actuator"] = {key: np.array(value) * volts for key, value in data["actuator"].items()}
    other["goal"] |= {
        key: np.array(data["goal"][key]) * per for key in ("start", "scale") if key in data["goal"]
    }
    if spec.full_state:
        other["sensor"]["range"] = spec.sensor.reach * per
    else:
        other["plant"]["C"] = spec.C / per
    first, second = certify(data, method=method), certify(other, method=method)
    assert second.certified.claim.bound / per == pytest.approx(first.certified.claim.bound, rel=1e-6)
    assert second.certified.program.fingerprint == first.certified.program.fingerprint


def test_open_goals_are_chosen_and_told():
    record = certify(example("cruise_control", goal=None), method="lqr")
    assert record.certified.spec.decay == pytest.approx(0.1, rel=0.02)
    assert 10 < record.certified.spec.start[0] < 25
    assert [notice.split()[0] for notice in record.design.notices] == ["goal.decay", "goal.start"]


def test_a_refusal_names_the_limit_and_a_box_that_works():
    spec = example("cart_pendulum", goal__start=[0.15, 0.45, 0.075, 0.9])
    with pytest.raises(InfeasibleError, match="actuator force may saturate") as refusal:
        certify(spec, method="lqr")
    box = json.loads(re.search(r"goal\.start = (\[.*?\])", str(refusal.value))[1])
    assert certify(example("cart_pendulum", goal__start=box), method="lqr").certified.ripple < 1
    with pytest.raises(InfeasibleError):
        certify(example("cart_pendulum", goal__start=np.array(box) * 1.06), method="lqr")
    assert np.array_equal(certify(spec).certified.claim.start, spec["goal"]["start"])


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (example("oscillator", period=np.pi), r"cannot be stabilized.* s = 0 \+- 1j"),
        (
            example("frc_elevator", plant__A=[[0.5, 0], [0, -1]]),
            r"cannot be stabilized.* s = 0.5 \(mostly height",
        ),
        (example("frc_elevator", plant__A=[[-0.1, 0], [0, 0]]), r"goal.decay is 0.56/s.* decays at 0.1/s"),
        (
            example("elevator_tracking", plant__C=[[0, 1]], tracking=None),
            r"not detectable.* s = 0 \(mostly height",
        ),
        (example("frc_elevator", tracking={"sensors": [1], "range": 0.1}), "setpoints on velocity"),
        (example("magnetic_ball", period=2.0), "grows by a factor"),
        (example("magnetic_ball", sensor__bits=3), "from any start.* the step of sensor"),
        (
            example("elevator_tracking", disturbance__constant=300.0),
            r"voltage may saturate.* disturbance\.constant",
        ),
    ],
)
def test_what_no_gain_can_do_is_named(spec, message):
    with pytest.raises(InfeasibleError, match=message):
        certify(spec, method="lqr")


def test_the_default_sensitivity_limit_rises_with_a_notice_and_a_given_one_does_not():
    hard = {"period": 0.03, "goal": {"start": [1e-5, 1e-4, 0.01], "decay": 5.0}}
    design = design_controller(example("magnetic_ball", **hard))
    assert 2 < design.margins.peak_sensitivity <= design.spec.peak_sensitivity
    assert f"raised the limit to {design.spec.peak_sensitivity:g}" in design.notices[0]
    with pytest.raises(InfeasibleError, match=r"goal\.peak_sensitivity is 2, but the least found"):
        design_controller(example("magnetic_ball", **hard, goal__peak_sensitivity=2.0))


def test_a_given_gain_is_kept_and_a_wrong_one_explained():
    def given(K):
        return certify(example("oscillator", design={"method": "given", "K": K}))

    assert given([[0.3, -1.1]]).design.K.tolist() == [[0.3, -1.1, 0.0]]
    with pytest.raises(InfeasibleError, match="Its negative is stable"):
        given([[-0.3, 1.1]])
    with pytest.raises(InfeasibleError, match="does not stabilize the plant") as error:
        given([[30.0, 30.0]])
    assert "negative" not in str(error.value)
    with pytest.raises(InputError, match="has 4 columns, but needs 2 or 3"):
        given([[0.3, -1.1, 0, 0]])
