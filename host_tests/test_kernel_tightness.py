"""The exact proof under jitter and on fast states: never below the truth, and not far above it."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.spatial import ConvexHull

from qsdgen import ClaimError, load_spec
from qsdgen.certify.prover import prove
from qsdgen.certify.witness_data import witness_from_data, witness_to_data
from qsdgen.common import silent
from qsdgen.kernel.exact import Hindsight
from qsdgen.kernel.program import ACTUATOR_SATURATED, Program, Row, Signal

STEP = 2.0**-10


def certificate(plant, gain, **sections):
    """For u = nearest(-gain * the one reading), with a period of 1."""
    tables = {"sensor": {}, "actuator": {}} | sections
    tables["sensor"] = {"range": 32.0, "bits": 16} | tables["sensor"]
    tables["actuator"] = {"limit": 32.0, "bits": 16}
    spec = load_spec(
        {"name": "loop", "period": 1.0, "plant": plant, "goal": {"start": 0.1, "scale": 1.0}} | tables
    )
    y = Signal("y", -(2**15), 2**15 - 1, worth=STEP)
    command = Row(replace(y, name="u"), ((0, -round(256 * gain)),), 8, "nearest", 32, ACTUATOR_SATURATED)
    found = prove(spec, Program((y,), (), (), (command,), (1,), ()), silent)
    found.certified.verify(witness_from_data(witness_to_data(found.witness)))
    return found


def reached(a, gain, delay, jitter, error):
    """The largest |x| of x' = a x + u under u = -gain x +- error: the reachable set of [x; u], as a polygon.

    The next state is linear in a monotone function of the arrival time, so the earliest and the latest span
    it. In between, x is monotone, and so is largest at an arrival or at a sample.
    """

    def held(x, u, time):
        return x * np.exp(a * time) + u * (np.expm1(a * time) / a if a else time)

    corners, largest = np.zeros((1, 2)), 0.0
    for _ in range(250):
        x, old = corners.T
        following = []
        for arrival in (delay - jitter, delay + jitter):
            then = held(x, old, arrival)
            largest = max(largest, np.abs(x).max(), np.abs(then).max())
            following += [
                np.column_stack([held(then, u, 1 - arrival), u])
                for u in (-gain * x - error, -gain * x + error)
            ]
        points = np.unique(np.vstack(following).round(9), axis=0)
        corners = points[ConvexHull(points).vertices]
    return largest


@pytest.mark.parametrize(
    ("a", "gain", "delay"),
    [
        (0.0, 0.5, 0.25),
        (0.0, 0.75, 0.5),
        (0.25, 0.75, 0.25),
        (-0.5, 0.5, 0.5),
        (0.02, 0.0625, 0.25),
    ],
)
def test_a_quarter_period_of_jitter_costs_little_more_than_it_must(a, gain, delay):
    timing, noise = {"delay": delay, "jitter": 0.25}, 0.05
    found = certificate({"A": [[a]], "B": [[1.0]]}, gain, timing=timing, sensor={"noise": noise})
    truth = reached(a, gain, delay, 0.25, gain * (noise + STEP / 2) + STEP / 2)
    assert truth <= found.certified.claim.bound[0] <= 1.3 * truth
    claim = replace(found.certified.claim, bound=np.array([0.999 * truth]))
    for hindsight in (Hindsight(0, 512), Hindsight(3, 0), Hindsight(2, 40)):
        with pytest.raises(ClaimError, match="bound"):
            replace(found.certified, claim=claim).verify(replace(found.witness, hindsight=hindsight))


@pytest.mark.parametrize("rate", [1, 10, 100, 1000])
def test_a_fast_state_under_a_disturbance_is_bounded_near_its_worst_case(rate):
    """The disturbance reaches an integrator through the fast state, which by itself comes to its bound."""
    A, E = np.array([[0.0, 1.0], [0.0, -rate]]), np.array([[0.0], [float(rate)]])
    plant = {"A": A.tolist(), "B": [[1.0], [0.0]], "C": [[1.0, 0.0]]}
    found = certificate(plant, 0.5, disturbance={"E": E.tolist(), "bound": 0.5})
    # A constant disturbance is the worst for both: the integrator rests at 0.5 / gain, plus the roundings.
    truth = np.array([1.0 + 1.5 * STEP, 0.5])
    assert np.all(truth <= found.certified.claim.bound)
    assert np.all(found.certified.claim.bound <= 1.15 * truth)


def test_a_fast_resonance_is_bounded_by_the_integral_of_its_absolute_response():
    A, E = np.array([[0.0, 60.0], [-60.0, -50.0]]), np.array([[0.0], [60.0]])
    plant = {"A": A.tolist(), "B": [[0.0], [2.0**-12]], "C": [[1.0, 0.0]]}
    found = certificate(plant, 1 / 256, disturbance={"E": E.tolist(), "bound": 1.0})
    responses = [expm(A * time) @ E[:, 0] for time in (np.arange(2000) + 0.5) / 4000]
    truth = np.abs(responses).sum(axis=0) / 4000
    assert np.all(truth <= found.certified.claim.bound)
    assert np.all(found.certified.claim.bound <= 1.15 * truth)


@pytest.mark.parametrize(
    "change",
    [
        {"hindsight": Hindsight(40, 0)},
        {"hindsight": Hindsight(-1, 0)},
        {"hindsight": Hindsight(0, 10**9)},
        {"grading": [[1]] * 2},
        {"grading": [[0]]},
    ],
)
def test_a_witness_that_asks_for_too_much_or_covers_too_little_is_refused(change):
    found = certificate({"A": [[0.0]], "B": [[1.0]]}, 0.125, timing={"delay": 0.01, "jitter": 0.01})
    with pytest.raises(ClaimError, match="the certificate"):
        found.certified.verify(replace(found.witness, **change))
