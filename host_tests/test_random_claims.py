"""The compiled C never breaks a claim, on seeded random plants that are more than two exact matrices."""

import numpy as np
import pytest
from random_specs import random_family, random_field_spec, random_moves, random_saturating

from qsdgen.codegen.source import render_source
from qsdgen.errors import InfeasibleError
from qsdgen.harness import hunt as hunt_module
from qsdgen.harness.simulation import simulate
from qsdgen.pipeline import certify_spec
from qsdgen.spec.reader import load_spec


@pytest.fixture(autouse=True)
def _short_hunts(monkeypatch):
    budget = hunt_module.work_budget
    monkeypatch.setattr(hunt_module, "work_budget", lambda spec: budget(spec) / 8)


def hunted(make, seeds):
    """The specs that were certified, and for each the largest share seen of a bound and of a peak."""
    specs, shares = [], []
    for seed in seeds:
        try:
            certified = certify_spec(load_spec(make(seed))).certified
        except InfeasibleError:
            continue
        seen, claim = hunt_module.hunt(certified, render_source(certified)), certified.claim
        assert seen.faults == (), seed
        specs.append(certified.spec)
        shares.append([(seen.worst / claim.bound).max(), (seen.peak / claim.peak).max()])
    return specs, np.array(shares)


def test_discrete_plants_feedthrough_and_raw_codes_in_every_mix():
    specs, shares = hunted(random_field_spec, range(35, 42))
    assert len({(spec.discrete, spec.D.any(), spec.sensor.top is None) for spec in specs}) == 7
    assert (np.median(shares, axis=0) > [0.6, 0.9]).all()


def test_nonlinear_families_with_every_feature():
    specs, shares = hunted(random_family, [0, 2, 6, 8, 10])
    features = [
        (
            not spec.full_state,
            spec.delay,
            spec.jitter,
            spec.clock,
            len(spec.load),
            spec.tracked,
            spec.sensor.top is not None,
            spec.controller,
        )
        for spec in specs
    ]
    assert len(specs) == 5
    assert all(any(feature) and not all(feature) for feature in zip(*features, strict=True))
    assert (np.median(shares, axis=0) > [0.55, 0.85]).all()
    assert shares[:, 0].max() > 0.9


def test_moving_setpoints_and_uneven_sampling():
    specs, shares = hunted(random_moves, [12, 14, 24])
    keys = [(spec.changes_any, spec.setpoint_rate is not None, spec.sample_jitter > 0) for spec in specs]
    assert keys == [(True, True, True), (True, False, False), (False, True, True)]
    assert (shares.max(axis=0) > 0.8).all()


@pytest.mark.parametrize("seed", [2, 5, 10])
def test_loops_that_saturate(seed):
    certified = certify_spec(load_spec(random_saturating(seed))).certified
    sources, spec, claim = render_source(certified), certified.spec, certified.claim
    seen = hunt_module.hunt(certified, sources)
    assert seen.faults == ()
    assert (seen.peak / claim.peak).max() > 0.9
    corner = claim.start * (1 if spec.K is None else np.sign(spec.K[0]))
    run = simulate(certified, sources, start=corner, trace=True)
    assert run.verdict == "held"
    assert (run.trace.status & 2).any()
