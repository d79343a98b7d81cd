"""Designed controllers run bit for bit as on the host, in closed loop, on every target."""

from functools import cache

import pytest
from batches import needs_target
from rigs import edited
from support import SPECS

from qsdgen.codegen.source import render_source
from qsdgen.harness.simulation import simulate
from qsdgen.pipeline import certify_spec
from qsdgen.spec.reader import load_spec
from qsdgen.targets.cross import TARGETS

KINDS = {
    "state feedback": ("cart_pendulum", "toward-zero"),
    "observer": ("cart_encoders", "shaped"),
    "tracking": ("servo_tracking", "toward-zero"),
}


@cache
def designed(kind):
    name, rounding = KINDS[kind]
    return certify_spec(load_spec(SPECS / f"{name}.toml", method="lqr", rounding=rounding)).certified


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("kind", KINDS)
def test_the_loop_is_bit_exact_and_keeps_its_claim(kind, target):
    needs_target(target)
    certified = designed(kind)
    run = simulate(certified, render_source(certified), target=target)
    assert (run.target, run.verdict, run.faults) == (target, "held", ())
    assert run.steps >= 200


def test_a_fault_in_one_targets_path_alone_is_caught():
    needs_target("cortex-m4")
    certified = designed("state feedback")
    sources = edited(certified, "smlad", "smlsd")
    assert simulate(certified, sources, target="cortex-m0").verdict == "held"
    assert simulate(certified, sources, target="cortex-m4").verdict == "broken"
