"""Designs for plants with tolerances, judged by poles and responses that are worked out here."""

import itertools
import re

import numpy as np
import pytest
from scipy.linalg import expm

from qsdgen import InfeasibleError, load_spec, pipeline
from qsdgen.analysis.estimate import estimate
from qsdgen.common import silent
from qsdgen.design.family import Caution, Family
from qsdgen.design.family_survey import RIPPLE, Survey
from qsdgen.design.goals import provisional_plant
from qsdgen.errors import ClaimError
from qsdgen.model.loop import Loop
from qsdgen.pipeline import proving

PERIOD = 0.05


def scalar(equation, parameters, **tables):
    """A plant with the one state x and the one input u."""
    return {
        "name": "scalar",
        "period": PERIOD,
        "parameters": parameters,
        "plant": {"states": ["x"], "inputs": ["u"], "equations": f"x' = {equation}"},
        "sensor": {"range": 4.0, "bits": 12},
        "actuator": {"limit": 10.0, "bits": 10, "rounding": "nearest"},
        "goal": {"start": 0.5},
    } | tables


def designed(spec, **overrides):
    with np.errstate(all="ignore"):
        return pipeline.candidates(load_spec(spec, **overrides), silent)[0]


def refusal(spec):
    with pytest.raises(InfeasibleError) as raised:
        pipeline.certify_spec(load_spec(spec))
    return str(raised.value)


def scalar_loop(a, b, K, stretch=1.0):
    """Decay and peak sensitivity of x' = a x + b u under u = K [x; last u]."""
    phi, gamma = expm(np.array([[a, b], [0, 0]]) * PERIOD * stretch)[0]
    poles = np.linalg.eigvals([[phi + gamma * K[0], gamma * K[1]], K])
    z = np.exp(1j * np.linspace(1e-4, np.pi, 2000))
    gain = -K[0] / (1 - K[1] / z) * gamma / (z - phi)
    return -np.log(np.abs(poles).max()) / (PERIOD * stretch), np.abs(1 / (1 + gain)).max()


@pytest.mark.parametrize("method", ["optimal", "lqr"])
def test_the_goals_hold_for_every_member_and_the_margins_are_the_worst(method):
    spec = scalar("a*x + b*u", {"a": [0.5, 2.0], "b": [0.7, 1.3]}, timing={"clock": 0.05})
    spec["goal"] |= {"decay": 4.0, "peak_sensitivity": 1.5}
    design = designed(spec, method=method).design
    grid = itertools.product(np.linspace(0.5, 2, 4), np.linspace(0.7, 1.3, 4), (0.95, 1.05))
    decays, peaks = zip(*(scalar_loop(a, b, design.K[0], stretch) for a, b, stretch in grid), strict=True)
    assert min(decays) >= 4.0
    assert design.margins.decay == pytest.approx(min(decays), rel=1e-3)
    assert design.margins.peak_sensitivity == pytest.approx(max(peaks), rel=1e-3)
    assert method == "lqr" or max(peaks) <= 1.5


def test_a_drift_counts_toward_the_bound_and_names_its_range():
    spec = scalar("-x + u + bias + 0*idle", {"bias": [-0.1, 0.3], "idle": [1, 2]}, controller={"kp": 4.0})
    found = designed(spec)
    offset, rounding = 0.3 / 5, (20 / 1024 + 4 * 8 / 4096) / 2 / 5
    assert found.ripple * 4.0 == pytest.approx(offset + rounding, rel=0.01)
    tolerances = found.design.tolerances
    assert tolerances.worst["bias"] == 0.3
    assert tolerances.costs["bias"] == pytest.approx((0.2 / 5) / (offset + rounding), rel=0.01)
    assert tolerances.costs["idle"] == 0


def test_a_member_is_linearised_where_it_rests_on_its_setpoint():
    spec = scalar("u - c*x^2", {"c": [1.0, 2.0]}, operating={"x": 2.0, "u": 6.0})
    family = Family(
        provisional_plant(load_spec(spec | {"tracking": {"sensors": [0], "range": 1.0}})), Caution()
    )
    assert [axis.kind for axis in family.axes] == ["parameter", "setpoint"]
    member = family.member((1.0, -1.0)).spec
    assert member.A[0, 0] == pytest.approx(-2 * 2.0 * 1.0)
    assert member.E[0, -1] == pytest.approx(
        6.0 - 2.0 * (1.0 + 2 * (2.0 - 1.0))
    )  # the tangent at x = 2, u = 6


def test_the_survey_finds_the_worst_of_many_corners_without_visiting_them():
    signs = np.array([1, -1, -1, 1, 1, -1, 1, -1, 1, 1])
    bias = " + ".join(f"({sign})*p{k}" for k, sign in enumerate(signs))
    spec = scalar(
        f"-x + u + 0.01 + {bias}", {f"p{k}": [-0.01, 0.01] for k in range(10)}, controller={"kp": 4.0}
    )
    found = designed(spec)
    assert list(found.design.tolerances.worst.values()) == (0.01 * signs).tolist()
    family, places = Family(found.plant, Caution()), set()
    member = family.member
    family.member = lambda place: places.add(place) or member(place)
    assert Survey(family, found.controller).worst(found.controller.weights)[RIPPLE] == tuple(signs)
    assert len(places) < 2**10 / 8


def test_a_plant_that_is_stable_at_every_corner_and_unstable_inside_is_refused():
    equation = "(6*exp(-(12*(k - 0.62))^2) - 1)*x + u"
    spec = scalar(equation, {"k": [-1.0, 1.0]}, controller={"kp": 2.0})
    message = refusal(spec)
    k = float(re.search(r"really unstable.* with k = ([-\d.]+),", message)[1])
    assert scalar_loop(6 * np.exp(-((12 * (k - 0.62)) ** 2)) - 1, 1.0, [-2.0, 0.0])[0] < 0
    narrower = [float(end) for end in re.search(r"certified with k = \[(.*), (.*)\]", message).groups()]
    assert pipeline.certify_spec(load_spec(spec | {"parameters": {"k": narrower}}))


def test_a_nonlinearity_that_escapes_from_the_start_box_is_refused():
    spec = scalar("c*x^3 + u", {"c": [0.9, 1.1]}, controller={"kp": 2.0}, goal={"start": 1.6})
    assert designed(spec).ripple < 0.01  # the linearisation is fine
    message = refusal(spec)
    assert "really escapes" in message
    start = float(re.search(r"certified with goal.start = \[(.*)\]", message)[1])
    assert 0.1 < start < (2.0 / 1.1) ** 0.5  # past that, the cube outgrows the gain


def test_a_proof_that_falls_short_is_not_blamed_on_the_plant(monkeypatch):
    prove = proving.prove

    def only_narrow(spec, program, progress):
        if spec.parameters[0].high > 1.3:
            raise ClaimError("the spread is too large")
        return prove(spec, program, progress)

    monkeypatch.setattr(proving, "prove", only_narrow)
    message = refusal(scalar("-x + b*u", {"b": [0.5, 1.5]}, controller={"kp": 2.0}))
    assert "only the proof that falls short" in message
    assert "certified with b = [0.75, 1.25]" in message


def test_a_proof_that_lacks_room_gets_a_design_that_leaves_more(monkeypatch):
    used, realise = [], proving._realise

    def only_roomy(found, progress):
        nominal = Loop(Family(found.plant, Caution(reserve=0.0)).member((0.0,)), found.controller)
        used.append(estimate(nominal, found.controller.weights).usage.max())
        if len(used) == 1:
            raise ClaimError("from the start box, u may reach 1.01 times its limit")
        return realise(found, progress)

    monkeypatch.setattr(proving, "_realise", only_roomy)
    pipeline.certify_spec(load_spec(scalar("a*x + u", {"a": [0.9, 1.1]}, goal={"start": 2.0, "decay": 1.0})))
    assert used[0] > 0.9
    assert used[1] < 0.87 * used[0]


def test_a_decay_that_the_ranges_rule_out_says_what_they_allow():
    spec = scalar("-x + b*u", {"b": [0.2, 1.8]}, goal={"start": 0.01, "decay": 15.0})
    with pytest.raises(InfeasibleError, match=r"Lower goal\.decay to") as raised:
        designed(spec)
    spec["goal"]["decay"] = float(re.search(r"Lower goal.decay to ([\d.]+)", str(raised.value))[1])
    assert designed(spec).design.margins.decay >= spec["goal"]["decay"]


def test_a_setpoint_at_which_some_plant_cannot_rest_is_refused_with_a_range_that_works():
    spec = scalar("c*tanh(u) - x", {"c": [0.9, 1.1]}, goal={"start": 0.02}, controller={"kp": 0.2, "ki": 0.5})
    message = refusal(spec | {"tracking": {"sensors": [0], "range": 0.95}})
    assert "no rest point" in message
    assert 0 < float(re.search(r"certified with .*tracking.range = \[([\d.]+)\]", message)[1]) < 0.9
