"""The proof through saturation, against closed forms and against the integers themselves."""

import itertools
import math
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import linprog

from qsdgen import ClaimError, load_spec
from qsdgen.certify.prover import prove
from qsdgen.certify.witness_data import witness_from_data, witness_to_data
from qsdgen.common import silent
from qsdgen.fixedpoint.interpreter import Interpreter
from qsdgen.kernel.family.basis import Basis
from qsdgen.kernel.family.cells import Split
from qsdgen.kernel.family.polynomial import Polynomial
from qsdgen.kernel.program import ACTUATOR_SATURATED, Program, Row, Signal
from qsdgen.kernel.saturation import zonotope
from qsdgen.kernel.saturation.transient import Restriction

STEP = 2.0**-8


def saturating(plant, gains, start, **tables):
    """u = gains @ x within -1..1, about a plant whose sensors reach to 64."""
    spec = {
        "name": "loop",
        "period": 0.1,
        "plant": plant,
        "sensor": {"range": 64.0, "step": STEP},
        "actuator": {"limit": 1.0, "step": STEP},
        "goal": {"start": start, "scale": 1.0},
    }
    spec = replace(load_spec(spec | tables), saturation_allowed=True)
    sensors = tuple(Signal(f"y{i}", -(2**14), 2**14, worth=STEP) for i in range(spec.n))
    terms = tuple((i, round(gain * 256)) for i, gain in enumerate(gains))
    row = Row(Signal("u", -256, 256, worth=STEP), terms, 8, "nearest", 32, ACTUATOR_SATURATED)
    return spec, Program(sensors, (), (), (row,), (spec.n,), ())


def falling(start, **tables):
    """dx/dt = x + u, which is lost from |x| = 1 on. The command saturates from |x| = 1/4 on."""
    return saturating({"A": [[1.0]], "B": [[1.0]]}, [-4.0], start, **tables)


@pytest.fixture(scope="module")
def recovered():
    return prove(*falling(0.97), silent)


def test_an_unstable_plant_is_certified_almost_up_to_where_it_is_lost(recovered):
    claim = recovered.certified.claim
    recovered.certified.verify(witness_from_data(witness_to_data(recovered.witness)))
    assert 0.97 <= claim.peak[0] < 1.1
    assert claim.bound[0] < 2 * STEP
    # Saturated, 1 - x grows as exp(t), from 0.03 to 0.75.
    assert math.log(0.75 / 0.03) < claim.settle_time < 12


@pytest.mark.parametrize("start", [1.001, 1.2])
def test_a_start_from_which_the_plant_is_lost_is_refused_by_prover_and_checker(recovered, start):
    with pytest.raises(ClaimError):
        prove(*falling(start), silent)
    certified, witness = recovered.certified, recovered.witness
    claim = replace(certified.claim, start=np.array([start]), peak=np.array([1e6]), settle_time=1e6)
    patient = replace(witness.recovery, steps=5000, pieces=Split(0, None, Split(0, None, None)))
    with pytest.raises(ClaimError, match="from the start box"):
        replace(certified, claim=claim).verify(replace(witness, recovery=patient))


def test_a_forged_way_into_the_harbour_is_refused(recovered):
    certified, witness = recovered.certified, recovered.witness
    recovery = witness.recovery
    for forged, reason in (
        (replace(recovery, steps=recovery.steps // 2), "not shown to leave saturation"),
        (replace(recovery, shape=tuple(tuple(1e3 * v for v in row) for row in recovery.shape)), "its limit"),
        (replace(recovery, shape=((1.0,),)), "does not fit"),
        (replace(recovery, pieces=Split(7, None, None)), "direction"),
    ):
        with pytest.raises(ClaimError, match=reason):
            certified.verify(replace(witness, recovery=forged))
    with pytest.raises(ClaimError, match=r"goal\.saturation is not"):
        replace(certified, spec=replace(certified.spec, saturation_allowed=False)).verify(witness)
    early = replace(certified.claim, settle_time=(recovery.steps - 1) * 0.1, bound=np.array([1e6]))
    with pytest.raises(ClaimError, match="proved only for inf"):
        replace(certified, claim=early).verify(witness)


@pytest.mark.parametrize(
    ("rate", "edge", "tables"),
    [
        ("a*x + u", 1 / 1.25, {"parameters": {"a": [0.8, 1.25]}}),
        ("x + x^3/4 + u", 0.8477, {}),
        ("x + u + w", 0.9, {"disturbance": {"bound": 0.05, "constant": 0.05}}),
    ],
)
def test_tolerances_nonlinearity_and_disturbances_move_the_edge(rate, edge, tables):
    plant = {"states": ["x"], "inputs": ["u"], "equations": f"x' = {rate}"}
    plant |= {"disturbances": ["w"]} if "w" in rate else {}
    found = prove(*saturating(plant, [-4.0], 0.85 * edge, **tables), silent)
    assert found.witness.recovery.steps > 0
    claim = replace(found.certified.claim, start=np.array([1.01 * edge]), peak=None, settle_time=1e6)
    patient = replace(found.witness, recovery=replace(found.witness.recovery, steps=2000))
    with pytest.raises(ClaimError):
        replace(found.certified, claim=claim).verify(patient)


def test_the_integers_stay_within_the_peak_and_the_bound_from_every_corner():
    A, B = np.array([[0.0, 1.0], [0.0, -0.2]]), np.array([[0.0], [1.0]])
    spec, program = saturating({"A": A, "B": B}, [-2.0, -2.5], [3.0, 1.5], timing={"delay": 0.1})
    claim = prove(spec, program, silent).certified.claim
    flow = expm(np.block([[A, B], [np.zeros((1, 3))]]) * spec.period / 4)[:2]
    peak, saturated = np.zeros(2), 0
    for corner in itertools.product([-1, -0.3, 1], repeat=2):
        x, controller, held = claim.start * corner, Interpreter(program), 0
        for step in range(round(claim.settle_time / spec.period) + 200):
            (command,), status = controller.step(np.rint(x / STEP).astype(int).tolist())
            saturated += bool(status)
            for _ in range(4):
                x = flow @ [*x, held * STEP]
                peak = np.maximum(peak, np.abs(x))
                assert step * spec.period < claim.settle_time or np.all(np.abs(x) <= claim.bound)
            held = command
    assert saturated > 100
    assert np.all((peak <= claim.peak) & (claim.peak < 2.5 * peak))


@pytest.mark.parametrize("seed", range(3))
def test_a_chord_covers_the_clamp_and_no_more(seed):
    rng = np.random.default_rng(seed)
    for low, high in np.sort(rng.normal(size=(50, 2)) * 2):
        slope, offset, error = zonotope.chord(low, high, 0.9)
        v = np.concatenate([np.linspace(low, high, 50), np.clip([-0.9, 0.9], low, high)])
        assert 0.9999 * error - 1e-12 <= np.abs(np.clip(v, -0.9, 0.9) - v - slope * v - offset).max() <= error


def test_a_reduced_zonotope_holds_the_vertices_of_the_first():
    rng = np.random.default_rng(0)
    Z, frame = rng.normal(size=(60, 3, 2)) * 0.9 ** np.arange(60)[:, None, None], rng.normal(size=(3, 3))
    small = zonotope.reduced(Z, 2, 15, frame, np.linalg.inv(frame) * 1.01)
    assert len(small) < 20
    for t, direction in zip(rng.uniform(-1, 1, 20), rng.normal(size=(20, 3)), strict=True):
        before, after = Z @ [1, t], small @ [1, t]
        vertex = before[0] + np.sign(before[1:] @ direction) @ before[1:]
        inside = linprog(np.zeros(len(after) - 1), A_eq=after[1:].T, b_eq=vertex - after[0], bounds=(-1, 1))
        assert inside.success


@pytest.mark.parametrize("terms", [[(0, 0)], [(0, 0), (1, 0)], [(0, 0), (1, 0), (0, 1), (2, 0), (1, 1)]])
def test_a_polynomial_restricted_to_a_piece_is_the_same_function(terms):
    rng, whole = np.random.default_rng(0), Basis(list(itertools.product(range(4), repeat=2)), 2)
    X = Polynomial(whole, rng.normal(size=(16, 2, 3)), np.zeros((2, 3)))
    piece = ((Fraction(3, 8), Fraction(1, 8)), (Fraction(-1, 2), Fraction(1, 16)))
    part, t = Restriction(whole, Basis(terms, 2), piece)(X), rng.choice([-1, 0.3, 1], (40, 2))
    truth = np.tensordot(whole.at(np.array([3 / 8, -1 / 2]) + t * [1 / 8, 1 / 16]), X.coefficients, 1)
    errors = np.abs(truth - np.tensordot(part.basis.at(t), part.coefficients, 1))
    assert np.all(errors <= part.radius)
    assert errors.max() > 0.05 * part.radius.max()


def test_the_way_through_saturation_counts_toward_the_effort_of_a_check(recovered, monkeypatch):
    monkeypatch.setattr("qsdgen.kernel.saturation.recovery.RECOVERY_STEP_WORK", 1e13)
    with pytest.raises(ClaimError, match="too long to check"):
        recovered.certified.verify(recovered.witness)
