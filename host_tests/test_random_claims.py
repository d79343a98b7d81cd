"""The compiled C never breaks a claim, on seeded random plants of the kinds that a plain matrix is not."""

import numpy as np
import pytest
from random_specs import random_field_spec

from qsdgen.codegen.source import render_source
from qsdgen.errors import InfeasibleError
from qsdgen.harness import hunt as hunt_module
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
