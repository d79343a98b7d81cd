"""Several actuators are rounded in turn, and each makes up for the errors of those before it."""

import numpy as np
import pytest

import qsdgen
from qsdgen.design import layout
from qsdgen.design.goals import settle_goals
from qsdgen.design.shaping import rounding_order
from qsdgen.pipeline import certify_spec

COARSE_AND_FINE = {
    "name": "pair",
    "period": 0.01,
    "plant": {"A": [[2.0]], "B": [[4.0, 4.0]]},
    "sensor": {"range": 1.0, "bits": 16},
    "actuator": {"limit": [1.0, 1.0], "bits": [9, 6], "rounding": "shaped"},
    "goal": {"start": 0.2, "decay": 2.0},
    "design": {"method": "lqr"},
}


def order_of(**changes):
    return rounding_order(settle_goals(qsdgen.load_spec(COARSE_AND_FINE | changes))[0])


def test_the_finest_actuator_is_rounded_last():
    actuator = COARSE_AND_FINE["actuator"]
    assert order_of() == [1, 0]
    assert order_of(actuator=actuator | {"bits": [6, 9]}) == [0, 1]
    assert order_of(actuator=actuator | {"rounding": "nearest"}) == []


def test_an_actuator_that_the_last_can_undo_comes_just_before_it():
    plant = {"A": [[1.0, 0.0], [0.0, 2.0]], "B": [[8.0, 0.0, 1.0], [0.0, 2.0, 0.0]]}
    actuator = {"limit": [1.0] * 3, "bits": 8, "rounding": "shaped"}
    assert order_of(plant=plant, actuator=actuator, goal={}) == [1, 0, 2]


@pytest.mark.parametrize("more", [{}, {"tracking": {"sensors": [0], "range": 0.1}}])
def test_the_fine_actuator_makes_up_for_the_coarse_one(monkeypatch, tmp_path, more):
    built = qsdgen.build(COARSE_AND_FINE | more, tmp_path)
    gains = np.array(built.design.controller["cross_error_feedback"])
    assert gains == pytest.approx(np.array([[0.0, -1.0], [0.0, 0.0]]), abs=0.05)
    monkeypatch.setattr(layout, "rounding_order", lambda plant: [])
    at_once = certify_spec(qsdgen.load_spec(COARSE_AND_FINE | more)).certified.ripple
    assert built.worst_seen.max() <= built.ripple < at_once / 3
