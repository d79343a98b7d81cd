"""Algorithm 1: valid on anything that it covers, quiet, repeatable, and clear where it does not apply."""

from dataclasses import replace

import numpy as np
import pytest
import scs
from cvxpy.reductions.solvers.solving_chain import SolvingChain
from paper_cases import paper_design, plain_spec, printed_M
from support import SPECS

from qsdgen.common import silent
from qsdgen.design.paper import algorithm, iteration, linear
from qsdgen.design.paper.algorithm import design_paper
from qsdgen.design.paper.ledger import Ledger, in_spec_units
from qsdgen.design.paper.start import find_start
from qsdgen.errors import InfeasibleError, InputError
from qsdgen.kernel.theorem import theorem_holds
from qsdgen.spec.reader import load_spec

PUBLISHED = 0.4916
OSCILLATOR = load_spec(SPECS / "oscillator.toml")


def assert_valid(spec, K, P, multipliers):
    assert theorem_holds(spec, K, P, multipliers)
    assert multipliers.S1 @ spec.actuator.step**2 <= multipliers.rho
    np.linalg.cholesky(-printed_M(spec, K, P, multipliers))
    assert K.any()


def started(spec):
    ledger = Ledger(spec)
    find_start(ledger)
    return ledger


@pytest.fixture
def no_sdp(monkeypatch):
    monkeypatch.setattr(algorithm, "EFFORT", {"clarabel": (), "scs": ()})


def test_the_oscillator_beats_the_published_figure_repeatably_and_quietly(capfd, recwarn):
    first = paper_design("oscillator")
    K, P, multipliers = design_paper(OSCILLATOR)
    assert_valid(OSCILLATOR, K, P, multipliers)
    assert np.linalg.eigvalsh(P)[0] >= PUBLISHED
    assert np.array_equal(K, first.K) and np.array_equal(P, first.P)
    assert capfd.readouterr() == ("", "") and not recwarn.list


def test_scs_beats_it_too(capfd):
    K, P, multipliers = design_paper(replace(OSCILLATOR, solver="scs"))
    assert_valid(OSCILLATOR, K, P, multipliers)
    assert np.linalg.eigvalsh(P)[0] >= PUBLISHED
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("name", ["dc_motor_position", "batch_reactor"])
def test_a_stiff_plant_and_one_with_two_inputs_gain_on_the_start(name):
    design = paper_design(name)
    assert_valid(design.spec, design.K, design.P, design.multipliers)
    assert np.linalg.eigvalsh(design.P)[0] > 1.5 * started(design.spec).c


@pytest.mark.parametrize("name", ["drum_boiler", "hdd_voice_coil", "crazyflie_hover", "lcl_inverter"])
def test_the_start_alone_is_negative_even_unscaled_and_says_what_it_is(name, no_sdp):
    spec, lines = load_spec(SPECS / f"{name}.toml"), []
    found = design_paper(spec, lines.append)
    assert_valid(spec, *found)
    assert np.linalg.eigvalsh(printed_M(spec, *found))[-1] < 0
    assert "Riccati and Lyapunov certificate" in lines[-1] and found[2].iterations == 0


@pytest.mark.parametrize("seed", range(12))
def test_a_start_exists_in_any_units(seed, no_sdp):
    random = np.random.default_rng(seed)
    n, m = random.integers(1, 6), random.integers(1, 4)
    A, B = random.normal(size=(n, n)), random.normal(size=(n, m))
    A -= np.eye(n) * (np.linalg.eigvals(A).real.max() - 0.3 * (seed % 2))
    x, u, period = 10 ** random.uniform(-4, 4, n), 10 ** random.uniform(-4, 4, m), 10 ** random.uniform(-4, 0)
    spec = plain_spec(A * x[:, None] / x, B * x[:, None] / u, period, step=u / 100)
    assert_valid(spec, *design_paper(spec))


def test_a_dead_input_and_a_state_out_of_reach_do_no_harm():
    spec = plain_spec([[0.5, 1.0], [0.0, -0.01]], [[1.0, 0.0], [0.0, 0.0]], 0.1, step=[0.1, 3.0], k_max=2)
    assert_valid(spec, *design_paper(spec))


@pytest.mark.parametrize("solver", ["clarabel", "scs"])
def test_the_papers_own_steps_each_gain_and_stay_valid(solver):
    ledger = started(OSCILLATOR)
    search, heights = linear.LinearSearch(ledger, solver, 40), [ledger.c]
    search.without_sector()
    heights.append(ledger.c)
    search.sector_step()
    assert ledger.c >= heights[-1]
    for _ in range(3):
        assert iteration.iterate(ledger, solver, 2, 0.0, silent) == 2
        heights.append(ledger.c)
        assert_valid(OSCILLATOR, *in_spec_units(OSCILLATOR, ledger.best.unknowns))
    assert (np.diff(np.log(heights)) > 0.02).all()
    assert iteration.iterate(ledger, solver, 50, 10.0, silent) == 1


def test_the_sector_step_finds_the_S2_that_was_taken_away():
    best = started(OSCILLATOR)
    linear.LinearSearch(best, "clarabel", 4).with_sector()
    ledger = Ledger(OSCILLATOR)
    without = ledger.offer(replace(best.best.unknowns, S2=np.zeros(1), rho=best.best.unknowns.rho / 2))
    linear.LinearSearch(ledger, "clarabel", 0).sector_step()
    assert ledger.c > 2 * without.c


@pytest.mark.parametrize(("goal", "steps"), [({"k_max": 3, "epsilon": 1e-9}, 3), ({"epsilon": 10.0}, 1)])
def test_k_max_and_epsilon_end_the_iteration(goal, steps, monkeypatch):
    monkeypatch.setattr(algorithm, "EFFORT", {"clarabel": ((8, 1, 40),)})
    assert design_paper(replace(OSCILLATOR, **goal))[2].iterations == steps


@pytest.mark.parametrize("failure", [ValueError, type("PanicException", (BaseException,), {})])
def test_a_solver_that_fails_leaves_the_start(failure, monkeypatch):
    def fail(*_, **__):
        raise failure

    monkeypatch.setattr(SolvingChain, "solve_via_data", fail)
    assert_valid(OSCILLATOR, *design_paper(OSCILLATOR))


def test_a_solver_that_lies_is_not_believed(monkeypatch):
    random = np.random.default_rng(0)

    def lie(problem, _):
        for variable in problem.variables():
            variable.value = variable.project(random.normal(size=variable.shape))
        return True

    monkeypatch.setattr(linear, "solve", lie)
    monkeypatch.setattr(iteration, "solve", lie)
    assert_valid(OSCILLATOR, *design_paper(OSCILLATOR))


def test_ctrl_c_inside_scs_is_passed_on(monkeypatch):
    monkeypatch.setattr(SolvingChain, "solve_via_data", lambda *_, **__: {"info": {"status_val": scs.SIGINT}})
    with pytest.raises(KeyboardInterrupt):
        design_paper(replace(OSCILLATOR, solver="scs"))


def test_a_stable_plant_is_refused():
    with pytest.raises(InfeasibleError, match=r"open-loop stable.*K = 0.*optimal"):
        design_paper(load_spec(SPECS / "cruise_control.toml"))


def test_a_plant_that_cannot_be_stabilized_is_refused():
    with pytest.raises(InfeasibleError, match="no certificate"):
        design_paper(plain_spec([[1.0, 0.0], [0.0, 1.0]], [[1.0], [0.0]], 0.1))


@pytest.mark.parametrize(
    ("change", "key"),
    [
        ({"full_state": False}, "plant.C"),
        ({"delay": 0.1}, "timing.delay"),
        ({"jitter": 0.1}, "timing.jitter"),
        ({"disturbance": np.ones(1)}, "disturbance"),
        ({"load": np.ones(1)}, "disturbance"),
        ({"tracked": (0,)}, "tracking"),
        ({"rounding": "nearest"}, "actuator.rounding"),
    ],
)
def test_what_the_paper_does_not_cover_is_named(change, key):
    with pytest.raises(InputError, match=f"{key}.*optimal"):
        design_paper(replace(OSCILLATOR, **change))
