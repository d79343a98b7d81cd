"""The verification of Theorem 1 accepts what is true, and nothing that is not."""

from dataclasses import replace

import numpy as np
import pytest
from paper_cases import plain_spec, printed_M

from qsdgen.kernel.theorem import Multipliers, theorem_holds

# The integrator dx/dt = u with T = 1, under the deadbeat gain.
SPEC = plain_spec([[0.0]], [[1.0]], 1.0)
K, P = np.array([[-1.0, 0.0]]), np.diag([0.2, 0.01])
GOOD = Multipliers(0.5, np.array([0.5]), np.array([0.001]), 0)


def test_a_certificate_worked_by_hand_holds():
    assert np.linalg.eigvalsh(printed_M(SPEC, K, P, GOOD))[-1] < -1e-3
    assert theorem_holds(SPEC, K, P, GOOD)


@pytest.mark.parametrize(
    "change",
    [
        {"S1": np.array([np.nextafter(0.5, 1)])},
        {"S1": np.array([0.2])},
        {"S1": np.array([0.25, 0.25])},
        {"S2": np.array([0.0])},
        {"S2": np.array([-1e-9])},
        {"S2": np.array([np.inf])},
        {"rho": 1.0},
        {"rho": np.nan},
    ],
)
def test_bad_multipliers_fail(change):
    assert not theorem_holds(SPEC, K, P, replace(GOOD, **change))


@pytest.mark.parametrize(
    ("gain", "shape"),
    [(-K, P), (K[:, :1], P), (K * np.nan, P), (K, -P), (K, 0 * P), (K, P + np.eye(2, k=1) * 1e-300)],
)
def test_a_bad_gain_or_shape_fails(gain, shape):
    assert not theorem_holds(SPEC, gain, shape, GOOD)


def test_an_indefinite_P_fails_though_M_is_negative():
    spec, gain, shape = plain_spec([[1.0]], [[1e-3]], 1.0), np.zeros((1, 2)), np.diag([-0.1, 0.1])
    assert np.linalg.eigvalsh(printed_M(spec, gain, shape, GOOD))[-1] < 0
    assert not theorem_holds(spec, gain, shape, GOOD)


def test_the_step_counts():
    assert not theorem_holds(plain_spec([[0.0]], [[1.0]], 1.0, step=1.001), K, P, GOOD)


def test_it_agrees_with_the_printed_matrix_on_both_sides_of_the_boundary():
    random, verdicts = np.random.default_rng(0), []
    for _ in range(200):
        gain, shape = K + 0.3 * random.normal(size=K.shape), P * random.uniform(0.5, 2)
        multipliers = replace(GOOD, S2=random.uniform(0, 0.2, 1))
        verdicts.append(theorem_holds(SPEC, gain, shape, multipliers))
        assert verdicts[-1] == (np.linalg.eigvalsh(printed_M(SPEC, gain, shape, multipliers))[-1] < 0)
    assert 10 < sum(verdicts) < 190
