"""The filter on sensors that measure every state: what it gains, what it keeps, and `design.filter`."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import expm
from spec_samples import changed, kept
from support import example

import qsdgen
from qsdgen import InputError, load_spec
from qsdgen.design import setpoints
from qsdgen.errors import ClaimError
from qsdgen.model.design import is_filtered
from qsdgen.pipeline import certify_spec, proving
from qsdgen.spec.writer import spec_to_dict

PENDULUM = example("furuta_qube", actuator__rounding="best")
COARSE_SENSORS = {"sensor__bits": 9, "actuator__bits": 12}


def certify(spec, **choices):
    return certify_spec(load_spec(spec, **choices))


def filter_notices(design):
    return [notice for notice in design.notices if "design.filter" in notice]


def decay_and_sensitivity(spec, A, B, C, D):
    """Of the plant under the controller z+ = A z + B x, u = C z + D x, for one actuator."""
    held = expm(np.pad(np.hstack([spec.A, spec.B]), ((0, 1), (0, 0))) * spec.period)
    Phi, Gamma = held[: spec.n, : spec.n], held[: spec.n, spec.n :]
    poles = np.linalg.eigvals(np.block([[Phi + Gamma @ D, Gamma @ C], [B, A]]))
    peak = 0.0
    for z in np.exp(1j * np.geomspace(1e-4, np.pi, 1500)):
        controller = C @ np.linalg.solve(z * np.eye(len(A)) - A, B) + D
        around = controller @ np.linalg.solve(z * np.eye(spec.n) - Phi, Gamma)
        peak = max(peak, 1 / abs(1 - around.item()))
    return -np.log(np.abs(poles).max()) / spec.period, peak


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    return qsdgen.build(PENDULUM, tmp_path_factory.mktemp("filtered"))


@pytest.fixture(scope="module")
def plain():
    return certify(PENDULUM | {"design": {"filter": False}})


def test_it_lowers_the_proved_ripple_by_what_its_notice_says(built, plain):
    gain = plain.certified.ripple / built.ripple
    (notice,) = filter_notices(built.design)
    assert gain > 2
    assert float(notice.split("estimated ")[1].split()[0]) == pytest.approx(gain, rel=0.03)
    assert not is_filtered(plain.design) and not filter_notices(plain.design)


def test_the_goals_hold_for_the_loop_with_its_filter(built):
    stored = json.loads((built.folder / "design.json").read_bytes())["controller"]
    gains = {name: np.array(value) for name, value in stored.items()}
    M, L, spec = gains["innovation_gain"], gains["observer_gain"], built.spec
    # The controller's state is [estimate; held command].
    C = np.hstack([gains["state_gain"] - M, gains["held_gain"]])
    into = np.vstack([gains["observer_B"], [[1.0]]])
    A = np.pad(gains["observer_A"] - L, (0, 1)) + into @ C
    decay, peak = decay_and_sensitivity(spec, A, np.pad(L, ((0, 1), (0, 0))) + into @ M, C, M)
    assert decay >= spec.decay and peak <= 2
    margins = built.design.margins
    assert (decay, peak) == pytest.approx((margins.decay, margins.peak_sensitivity), rel=0.02)


def test_k_is_still_a_state_feedback_that_meets_the_goals_alone(built, plain):
    stored = json.loads((built.folder / "design.json").read_bytes())
    assert (stored["K"], stored["P"]) == (plain.design.K.tolist(), plain.design.P.tolist())
    on_states, on_held = np.hsplit(np.array(stored["K"]), [built.spec.n])
    decay, peak = decay_and_sensitivity(built.spec, on_held, on_states, on_held, on_states)
    assert decay >= built.spec.decay and peak <= 2


def test_the_summary_and_the_report_show_the_gains_that_ship(built):
    page = (built.folder / "report.html").read_text(encoding="utf-8")
    for text in (page, repr(qsdgen.design_controller(PENDULUM))):
        assert "observer_gain" in text and "K, for u = +K x" not in text
    assert "The design and its filter:" in page and 'id="lyapunov"' not in page


def test_check_tells_of_a_spec_that_forbids_the_filter(built):
    assert qsdgen.check(built.folder, PENDULUM).design.notices == built.design.notices
    told = qsdgen.check(built.folder, PENDULUM | {"design": {"filter": False}}).design.notices
    assert any("the folder was built with a filter" in notice for notice in told)


def test_best_spends_no_design_on_a_rounding_that_cannot_win(built):
    assert any('"nearest" was not expected to win' in notice for notice in built.design.notices)


@pytest.mark.parametrize("rounding", ["toward-zero", "nearest"])
def test_another_rounding_gets_it_only_when_asked(rounding):
    usual = certify(changed(**COARSE_SENSORS), rounding=rounding)
    asked = certify(changed(**COARSE_SENSORS, design__filter=True), rounding=rounding)
    assert not is_filtered(usual.design) and is_filtered(asked.design)
    assert asked.certified.ripple < usual.certified.ripple / 1.05


def test_it_is_dropped_where_it_gains_too_little():
    usual, asked = (
        qsdgen.design_controller(example("dc_motor_position", **more), rounding="shaped")
        for more in ({}, {"design__filter": True})
    )
    assert not is_filtered(usual) and not is_filtered(asked)
    assert not filter_notices(usual)
    assert "none ships" in filter_notices(asked)[0]


TRACKING = changed(**COARSE_SENSORS, tracking={"sensors": [0], "range": 0.3, "changes": "any"})


@pytest.mark.parametrize("spec", [changed(**COARSE_SENSORS), TRACKING])
def test_a_failed_proof_falls_back_on_the_plain_design(monkeypatch, spec):
    filtered, real = certify(spec, rounding="shaped"), proving._realise

    def realise(candidate, progress):
        if is_filtered(candidate.design):
            raise ClaimError("no proof")
        return real(candidate, progress)

    monkeypatch.setattr(proving, "_realise", realise)
    fallback = certify(spec, rounding="shaped")
    assert is_filtered(filtered.design) and not is_filtered(fallback.design)
    assert filtered.certified.ripple < fallback.certified.ripple / 1.05
    assert not filter_notices(fallback.design)


def test_it_may_not_slow_a_setpoint_step(monkeypatch):
    real = setpoints._shaped

    def shaped(found, spec):
        move = real(found, spec)
        return replace(move, arrival=10 * move.arrival) if is_filtered(found.design) else move

    monkeypatch.setattr(setpoints, "_shaped", shaped)
    assert not is_filtered(qsdgen.design_controller(TRACKING, rounding="shaped"))


@pytest.mark.parametrize("value", [True, False, None])
def test_the_key_survives_a_stored_spec(value):
    spec = kept(changed(design__filter=value))
    assert spec.filter is value
    assert ("filter" in spec_to_dict(spec)["design"]) == (value is not None)


def test_another_method_by_a_flag_sets_the_key_aside():
    assert kept(load_spec(changed(design__filter=True), method="lqr")).filter is None


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"design__method": "lqr"}, 'design.method is "lqr"'),
        ({"plant__C": [[1.0, 0.0]], "sensor__range": 1.0}, "gets an observer anyway"),
        ({"timing__clock": 0.01}, "an exact linear plant"),
        ({"goal__saturation": "allow"}, "goal.saturation"),
        ({"timing__delay": 0.125}, "timing.delay of over 12 periods"),
    ],
)
def test_asking_for_it_where_it_cannot_apply_is_refused(changes, reason):
    assert load_spec(changed(**changes, design__filter=False)).filter is False
    with pytest.raises(InputError, match=f"design.filter = true .*{reason}"):
        load_spec(changed(**changes, design__filter=True))
