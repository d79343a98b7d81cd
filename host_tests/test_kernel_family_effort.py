"""A witness cannot make the checker spend any amount of memory or time."""

from dataclasses import replace

import numpy as np
import pytest
from small_families import cell_for, feedback, proved, small_spec

from qsdgen import ClaimError
from qsdgen.kernel.checker import verify
from qsdgen.kernel.claim import Claim
from qsdgen.kernel.exact import Witness
from qsdgen.kernel.family import effort, polynomial
from qsdgen.kernel.family.cells import Cut

RANGES = {"a": [0.5, 0.6], "b": [0.9, 1.1], "c": [0.9, 1.1]}


def check(spec, witness):
    verify(spec, feedback(spec, [-0.25] * spec.p), Claim(spec.start, np.ones(spec.n), 0.0, None), witness)


def test_many_large_cells_are_refused_before_any_is_proved():
    spec = small_spec("x' = b*u - a*c*x", parameters=RANGES)
    tree = cell_for(spec, degree=13)
    for _ in range(6):
        tree = Cut(0, tree, tree)
    with pytest.raises(ClaimError, match="too long"):
        check(spec, tree)


def test_a_fine_grid_and_lattice_over_many_blocks_are_refused():
    spec = small_spec("x' = b*u - a*c*x", parameters=RANGES)
    with pytest.raises(ClaimError, match="GiB"):
        check(spec, replace(cell_for(spec, degree=1, level=6, pieces=2, blocks=1024), lattice=(8, 8, 4)))


def test_only_the_steps_that_the_loop_needs_are_counted(monkeypatch):
    monkeypatch.setattr(effort, "MOST_WORK", 3e9)
    quick, endless = (small_spec(f"x' = u - x\nz' = -{rate}*z") for rate in (1, 1e-9))
    check(quick, cell_for(quick, block=256, blocks=1024))
    with pytest.raises(ClaimError, match="too long"):
        check(endless, cell_for(endless, block=256, blocks=1024))


def test_an_exact_witness_is_refused_for_a_long_delay():
    spec = small_spec(None, plant={"A": [[-1.0]], "B": [[1.0]]}, timing={"delay": 256.0})
    with pytest.raises(ClaimError, match="at most 12 periods"):
        check(spec, Witness([[0]], 1, 10, None, 1))


def test_products_made_in_parts_give_the_same_bounds(monkeypatch):
    spec = small_spec("x' = b*u - a*c*x", parameters=RANGES)
    arguments = spec, feedback(spec, -0.25), cell_for(spec, degree=2, level=0, blocks=10), 5
    whole = proved(*arguments)[0]
    monkeypatch.setattr(polynomial, "_NUMBERS_AT_ONCE", 500)
    assert proved(*arguments)[0] == pytest.approx(whole, rel=1e-9)
