"""The proved claim, against closed forms and against the compiled C."""

from dataclasses import replace

import numpy as np
import pytest
from random_specs import random_spec
from support import example

from qsdgen import ClaimError, InfeasibleError, load_spec
from qsdgen.certify.claim import Certified
from qsdgen.codegen.source import render_source
from qsdgen.harness.hunt import hunt
from qsdgen.pipeline import certify_spec, design_controller


def integrator(rounding, gain=-0.25, **tables):
    """x+ = x + u, with a sensor step of 1/64 and an actuator step of 1."""
    spec = {
        "name": "integrator",
        "period": 1.0,
        "plant": {"A": [[0.0]], "B": [[1.0]]},
        "sensor": {"range": 256.0, "step": 1 / 64},
        "actuator": {"limit": 100.0, "step": 1.0, "rounding": rounding},
        "goal": {"start": 100.0},
        "design": {"method": "given", "K": [[gain]]},
    }
    for name, table in tables.items():
        spec[name] = spec.get(name, {}) | table
    return certify_spec(load_spec(spec))


@pytest.mark.parametrize(
    ("rounding", "tables", "expected"),
    [
        ("toward-zero", {}, 4 * 255 / 256 + 1 / 128),
        ("nearest", {}, 2 + 1 / 128),
        ("nearest", {"sensor": {"noise": 3.0}}, 2 + 1 / 128 + 3),
        ("nearest", {"disturbance": {"E": [[1.0]], "constant": 5.0}}, 2 + 1 / 128 + 20),
    ],
)
def test_the_bound_of_a_first_order_loop_is_its_geometric_series(rounding, tables, expected):
    record = integrator(rounding, **tables)
    assert expected <= record.certified.claim.bound[0] <= 1.01 * expected
    assert sum(record.budget.values()) == pytest.approx(record.certified.claim.bound)


def test_the_budget_names_each_cause():
    record = integrator(
        "nearest", sensor={"noise": 3.0}, disturbance={"E": [[1.0]], "bound": 1.0, "constant": 5.0}
    )
    parts = {name: part[0] for name, part in record.budget.items()}
    expected = {"actuator u0": 2, "sensor x0": 1 / 128, "noise": 3, "arithmetic": 0, "load": 20}
    assert {name: parts[name] for name in expected} == pytest.approx(expected, rel=1e-3)
    assert parts["disturbance"] == pytest.approx(4, rel=0.1)


def test_settling_takes_no_less_than_the_transient_and_not_much_more():
    claim = integrator("nearest").certified.claim
    needed = np.log((claim.bound[0] - 2 - 1 / 128) / 100) / np.log(0.75)
    assert needed <= claim.settle_time <= needed + 1


def test_jitter_costs_a_lagging_loop_little_but_can_defeat_a_fast_one():
    """The worst error here is a constant one. It makes no swing, so jitter adds nothing to the truth."""
    late = {"delay": 0.5}
    steady = integrator("nearest", timing=late).certified.claim.bound[0]
    shaky = integrator("nearest", timing=late | {"jitter": 0.25})
    assert 2 + 1 / 128 <= shaky.certified.claim.bound[0] < 1.03 * steady
    assert 0 <= shaky.budget["jitter"][0] < 0.03 * steady
    with pytest.raises(InfeasibleError, match=r"timing\.jitter"):
        integrator("nearest", gain=-1.5, timing=late | {"jitter": 0.5}, goal={"start": 1.0})


def test_the_sector_condition_serves_truncation_alone():
    records = {
        rounding: certify_spec(load_spec(example("buck_converter"), method="lqr", rounding=rounding))
        for rounding in ("toward-zero", "nearest")
    }
    assert records["toward-zero"].proofs == ("ellipsoid",) * 2
    assert records["nearest"].proofs == ("sums",) * 2
    truncating = records["toward-zero"]
    program, claim = truncating.certified.program, truncating.certified.claim
    rounding = replace(program, rows=tuple(replace(row, rounding="nearest") for row in program.rows))
    with pytest.raises(ClaimError, match="ellipsoid"):
        Certified.verify(replace(truncating.certified, program=rounding), truncating.witness)

    ellipsoid = truncating.witness.ellipsoid
    for forged in (
        replace(ellipsoid, root=ellipsoid.root * 0.9),
        replace(ellipsoid, rho=ellipsoid.rho * 1.5),
        replace(ellipsoid, multipliers=ellipsoid.multipliers * 0.8),
        replace(ellipsoid, multipliers=-ellipsoid.multipliers),
        replace(ellipsoid, root=ellipsoid.root * 0),
    ):
        with pytest.raises(ClaimError):
            loose = replace(truncating.certified, claim=replace(claim, bound=claim.bound * 100))
            Certified.verify(loose, replace(truncating.witness, ellipsoid=forged))


@pytest.mark.parametrize("blocks", [1, 3, 20])
def test_cutting_the_sums_short_proves_nothing_more(blocks):
    record = integrator("nearest")
    claim = replace(record.certified.claim, bound=np.array([2.0]), settle_time=1e6)
    with pytest.raises(ClaimError):
        Certified.verify(replace(record.certified, claim=claim), replace(record.witness, blocks=blocks))


def test_a_wrong_rest_point_is_refused():
    record = certify_spec(load_spec(example("servo_tracking"), method="lqr"))
    claim = record.certified.claim
    assert claim.rest == pytest.approx(np.array([[0, 1], [0, 0], [-309750.9602 / 8487.17631, 0]]), abs=1e-9)
    with pytest.raises(ClaimError, match="bound on angle"):
        Certified.verify(
            replace(record.certified, claim=replace(claim, rest=claim.rest * 1.001)), record.witness
        )


def _with_a_random_gain(spec, rng):
    found = design_controller(spec)
    K = found.K * rng.uniform(0.7, 1.4) * rng.uniform(0.95, 1.05, found.K.shape)
    return replace(found.spec, method="given", K=K, start=found.spec.start / 2)


@pytest.mark.parametrize("batch", range(6))
def test_the_c_never_breaks_a_claim_on_random_plants(batch):
    """Observers, delay, jitter, noise, loads, setpoints and roundings come in every mix.

    The hunt also compares the C with the interpreter, bit for bit.
    """
    closest = []
    for seed in range(1000 + 6 * batch, 1006 + 6 * batch):
        spec = load_spec(random_spec(seed), method="optimal" if seed % 12 == 0 else "lqr")
        try:
            if seed % 2:
                spec = _with_a_random_gain(spec, np.random.default_rng(seed))
            record = certify_spec(spec)
        except InfeasibleError:
            continue
        bound = record.certified.claim.bound
        seen = hunt(record.certified, render_source(record.certified))
        assert seen.faults == (), seed
        assert np.all(record.budget["arithmetic"] < 0.01 * bound), seed
        closest.append((seen.worst / bound).max())
    assert len(closest) >= 4
    assert 0.5 < max(closest) <= 1
