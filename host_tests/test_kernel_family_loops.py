"""The whole proof for a family, against the truth. A poor witness may loosen a bound, and no more."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
from small_families import STEP, cell_for, feedback, poor_cell, proved, reached, small_spec, source_count

from qsdgen import ClaimError
from qsdgen.certify.prover import prove
from qsdgen.common import silent
from qsdgen.kernel import balls
from qsdgen.kernel.checker import verify
from qsdgen.kernel.claim import Claim
from qsdgen.kernel.exact import Proof
from qsdgen.kernel.family.cells import Cut
from qsdgen.kernel.system import assemble

STEPS = 40
POOR_WITNESSES = 3
TRACKING = {"tracking": {"sensors": [0], "range": 0.25}}


def flowing(equations, gains=-0.25, integral=None, **options):
    return equations, gains, integral, options


def stepping(equations, gains=-0.125, integral=None, start=0.01, **options):
    return flowing(equations, gains, integral, start=start, plant={"discrete": True}, **options)


def ranged(**ranges):
    return {"parameters": ranges}


# With one state and a next state that rises with it, the worst case is a constant push, which the simulator
# tries. So those loops show an error term that is a few percent short.
LOOPS = {
    "square": stepping("x' = 0.4*x + x^2 + u + w", w=0.12),
    "cube": stepping("x' = 0.5*x + x^3 + u + w", w=0.17),
    "sine": stepping("x' = a*(x - sin(x)) + 0.3*x + u + w", w=0.6, **ranged(a=[0.7, 0.9])),
    "cosine": stepping("x' = 1 - cos(x) + 0.4*x + u + w", w=0.22),
    "tangent": stepping("x' = 0.3*tan(x) + u + w", w=0.5),
    "sigmoids": stepping("x' = 0.9*x - 0.3*atan(x) - 0.2*tanh(x) + u + w", w=0.3),
    "exponential": stepping("x' = exp(x) - 1 - 0.7*x + u + w", w=0.25),
    "logarithm": stepping("x' = 1.3*x - log(1 + x) + u + w", w=0.18),
    "root": stepping("x' = 1 + x - sqrt(x) + u + w", w=0.28, operating={"x": 1.0}),
    "reciprocal": stepping("x' = 1/(1 - x) - 1 - 0.7*x + u + w", w=0.11),
    "quotient": stepping("x' = (u + w + 0.3*x)/(1 - x)", w=0.15),
    "power": stepping("x' = 0.3*x^a + 0.7 + u + w", w=0.12, operating={"x": 1.0}, **ranged(a=[1.3, 1.5])),
    "kink": stepping("x' = 0.4*abs(x) + 0.125*x + u + w", w=0.2, start=1.0),
    "across a kink": stepping("x' = 0.2*(abs(x + a) - a) + 0.4*x + u + w", w=0.2, **ranged(a=[-0.02, 0.2])),
    "curved sensor": stepping("x' = 0.9*x + u + w", -0.5, measured=["x - 0.5*x^2"], w=0.15),
    "worst inside": stepping("x' = (0.8 - a^2)*x + u + w", w=0.1, **ranged(a=[-0.5, 0.3])),
    "dead time": stepping("x' = a*x + u", 0.4, noise=0.1, timing={"delay": 5.0}, **ranged(a=[0.1, 0.3])),
    "escaping": flowing("x' = -0.2*x + 0.3*x^2 + u + w", -0.05, w=0.035, start=0.01),
    "times the input": flowing("x' = -0.5*x + u*(1 + x) + w", -0.5, w=0.1, noise=0.05),
    "times the disturbance": flowing("x' = -0.3*x + u + w*(1 + 2*x)", -0.05, w=0.05, load=0.01, start=0.01),
    "feedthrough": flowing("x' = -0.3*x + u", -0.5, measured=["x - u + 0.3*u^2"], noise=0.1, start=0.01),
    "jitter": flowing("x' = u - 0.2*x + 0.3*u^2", -0.4, noise=0.1, timing={"delay": 1.0, "jitter": 0.25}),
    "fast jitter": flowing("x' = u", -0.6, start=1.0, timing={"delay": 0.25, "jitter": 0.25}),
    "clock": flowing("x' = u + w", -1.0, w=0.1, start=1.0, timing={"clock": 0.2, "delay": 0.25}),
    "divisor": flowing("x' = (u + w - x)/m", w=0.1, load=0.2, start=1.0, **ranged(m=[1.0, 2.0])),
    "ringing": flowing("x' = v\nv' = u + w - k*x - 1.5*v", [0.25, -0.1], w=0.1, **ranged(k=[3.0, 4.0])),
    "drag": flowing("x' = u - 0.3*x*abs(x) - 0.7*x", -0.25, 0.3, start=0.05, **TRACKING),
    "tank": flowing(
        "x' = u + w - a*sqrt(x)",
        -0.5,
        0.2,
        load=0.05,
        operating={"x": 2.0, "u": "solve"},
        **ranged(a=[0.9, 1.1]),
        **TRACKING,
    ),
    "no integrator": stepping("x' = u + w + 0.3*x + 0.3*x^2", load=0.1, **TRACKING),
    "two actuators": flowing(
        "x' = u + z - x + 0.2*x^2\nz' = v + w - z",
        [[-0.25, 0.0], [0.0, 0.0]],
        [0.25, 0.125],
        load=0.1,
        plant={"inputs": ["u", "v"]},
        **TRACKING,
    ),
}
# One sum drives both actuators, so v = (u + x / 4) / 2. At rest, also z = v + w and u + z = x - 0.2 x^2.
RESTS = {"two actuators": lambda w, x: (x, (1.25 * x - 0.2 * x**2 + 2 * w) / 3)}


@pytest.mark.parametrize("name", LOOPS)
def test_no_witness_proves_less_than_the_integer_loop_reaches(name):
    equations, gains, integral, options = LOOPS[name]
    spec = small_spec(equations, **options)
    program, rng = feedback(spec, gains, integral), np.random.default_rng(list(name.encode()))
    true_bounds, true_peak = reached(spec, program, STEPS, rest=RESTS.get(name))
    sources = source_count(spec, program)
    results = [proved(spec, program, cell_for(spec, blocks=20, sharp=tuple(range(sources))), STEPS)]
    assert np.all(results[0][1] < 3 * true_peak)
    for _ in range(POOR_WITNESSES):
        with suppress(ClaimError):
            results.append(proved(spec, program, poor_cell(rng, spec, sources), STEPS))
    for bounds, peak in results:
        assert np.all(true_bounds <= bounds) and np.all(true_peak <= peak)


ONE_TERM_MATTERS = {
    "a steady drive": (stepping("x' = 0.2*x + u + a", **ranged(a=[-0.5, 0.5])), {"degree": 0}),
    "a reading's remainder": (LOOPS["curved sensor"], {}),
    "a channel's gain": (stepping("x' = 0.2*x + u + a*w", w=0.3, **ranged(a=[0.5, 1.5])), {"degree": 0}),
    "a sensor's gain": (
        stepping("x' = u + w", 0.5, measured=["a*x"], w=0.3, **ranged(a=[0.5, 1.5])),
        {"degree": 0},
    ),
    "a sharp probe of the disturbance": (stepping("x' = 0.2*x + u + w^2", w=0.5), {"sharp": (0,)}),
    "a sharp probe of a pending command": (
        flowing("x' = u^2 - x\nz' = -4*z", [0, 1.0], start=[0.01, 1.0], timing={"delay": 0.5, "jitter": 0.5}),
        {"sharp": (0,), "level": 4},
    ),
    "the sag between samples": (
        flowing("x' = 2.5*v - 0.2*x\nv' = u - 2.5*x - 0.2*v", [0.01, 0.0], start=[0.01, 1.0]),
        {"level": 0},
    ),
}


@pytest.mark.parametrize("name", ONE_TERM_MATTERS)
def test_a_bound_that_rests_on_one_error_term_holds(name):
    (equations, gains, integral, options), choices = ONE_TERM_MATTERS[name]
    spec = small_spec(equations, **options)
    program = feedback(spec, gains, integral)
    true_bounds, true_peak = reached(spec, program, 16, repeats=48)
    bounds, peak = proved(spec, program, cell_for(spec, block=1, blocks=30, **choices), 16)
    # The term shows in x. The simulator's steps are too long to follow a fast z as closely as the proof does.
    assert np.all(true_bounds[:, 0] <= bounds[:, 0]) and true_peak[0] <= peak[0]


@pytest.mark.parametrize(("block", "blocks"), [(1, 3), (2, 2), (4, 1), (4, 8), (8, 8)])
@pytest.mark.parametrize("delay", [0.0, 3.0])
def test_an_early_remainder_is_still_owed_in_later_blocks(block, blocks, delay):
    """z is large only at the start. Its square reaches x through the sensor, the delay and the slow pole."""
    options = {"plant": {"discrete": True}, "timing": {"delay": delay}, "start": [1e-3, 1.0]}
    spec = small_spec("x' = 0.5*x + u\nz' = 0.7*z", measured=["z^2"], **options)
    program = feedback(spec, 1.0)
    bounds, _ = proved(spec, program, cell_for(spec, block=block, blocks=blocks), STEPS)
    assert np.all(reached(spec, program, STEPS, repeats=8)[0] <= bounds)


def squaring(start, w=0.06):
    """x+ = a x + x^2 + e at worst, for a = 0.4 and e = w + the roundings. Its fixed points are the roots."""
    spec = small_spec(
        "x' = a*x + x^2 + u + w", w=w, start=start, plant={"discrete": True}, **ranged(a=[0.1, 0.525])
    )
    return spec, feedback(spec, -0.125), np.sort(np.roots([1, -0.6, w + STEP * (1 + 0.125) / 2]))


@pytest.mark.parametrize("sharp", [(), (0,)])
def test_the_bound_is_the_stable_fixed_point_of_the_worst_plant(sharp):
    spec, program, (stable, _) = squaring(0.01)
    bounds, _ = proved(spec, program, cell_for(spec, degree=8, intervals=32, sharp=sharp), STEPS)
    assert stable <= bounds[-1, 0] <= 1.01 * stable


def test_no_witness_proves_a_start_beyond_the_unstable_fixed_point():
    spec, program, (_, unstable) = squaring(0.48)
    assert unstable < spec.start[0] < 1.02 * unstable
    rng = np.random.default_rng(0)
    for cell in [cell_for(spec), *(poor_cell(rng, spec, 1) for _ in range(10))]:
        with pytest.raises(ClaimError):
            proved(spec, program, cell, 1)


def test_no_witness_proves_a_family_that_is_unstable_only_inside_its_range():
    spec = small_spec("x' = (1.13 - (a - 0.3)^2)*x + u", plant={"discrete": True}, **ranged(a=[-0.5, 0.9]))
    program, rng = feedback(spec, -0.125), np.random.default_rng(0)
    for cell in [cell_for(spec, degree=12, blocks=200), *(poor_cell(rng, spec, 0) for _ in range(10))]:
        with pytest.raises(ClaimError):
            proved(spec, program, cell, 1)


@pytest.mark.parametrize(("block", "blocks"), [(1, 40), (4, 10), (64, 1), (1, 8)])
def test_a_slow_start_is_covered_at_every_step(block, blocks):
    """Without roundings, which the proof must allow for too, x+ = 0.8 x + 0.1 x^2."""
    spec = small_spec("x' = 0.925*x + 0.1*x^2 + u", start=0.3, plant={"discrete": True})
    x = [0.3]
    for _ in range(STEPS - 1):
        x.append(0.8 * x[-1] + 0.1 * x[-1] ** 2)
    bounds, _ = proved(spec, feedback(spec, -0.125), cell_for(spec, block=block, blocks=blocks), STEPS)
    assert np.all(x <= bounds[:, 0])
    assert (block, blocks) != (1, 40) or np.all(bounds[:, 0] <= np.add(x, 5 * STEP) * 1.03)


LINEAR = {
    "plain": {},
    "disturbed": {"disturbance": {"E": [[0.0], [1.0]], "bound": 0.05, "constant": 0.02}},
    "delayed": {"timing": {"delay": 1.25, "jitter": 0.125}},
    "tracking": {"disturbance": {"E": [[0.0], [1.0]], "constant": 0.1}, **TRACKING},
    "feedthrough": {"plant": {"D": [[0.25], [0.0]]}, "timing": {"delay": 0.5}},
    "discrete": {"plant": {"discrete": True, "A": [[0.7, 0.3], [-0.2, 0.4]]}, "timing": {"delay": 2.0}},
}


@pytest.mark.parametrize("name", LINEAR)
def test_both_proofs_agree_on_an_exact_linear_plant(name):
    options = LINEAR[name] | {"noise": 0.01}
    plant = {"A": [[0.0, 0.5], [-0.4, -0.9]], "B": [[0.0], [0.5]], "C": np.eye(2)} | options.pop("plant", {})
    spec = small_spec(None, plant=plant, **options)
    program = feedback(spec, [-0.25, -0.125], 0.125 if spec.tracked else None)
    found = prove(spec, program, silent)
    claim, witness = found.certified.claim, found.witness
    with balls.working_precision():  # only the exact proof has hindsight on jitter, so that is left out
        system = assemble(spec, program, spec.start, witness.pieces, witness.grading)
        sums = Proof(system, witness.levels, witness.block, witness.blocks, witness.ellipsoid)
        bound = sums.bound(round(claim.settle_time)) * spec.scale
    cell = cell_for(
        spec, degree=1, intervals=1, level=3, pieces=1 if spec.discrete else 4, block=1, blocks=200
    )
    bounds, peak = proved(spec, program, cell, round(claim.settle_time) + 1)
    ratios = np.concatenate([bounds[-1] / bound, peak / claim.peak])
    assert np.all((ratios > 0.95) & (ratios < 1.1))  # the two enclose a disturbance differently


def test_the_checker_takes_the_worst_cell_and_the_slowest_clock():
    """On the slowest clock, 5.5 s is in the fifth period, and x is still above 0.3 on the slowest plant."""
    spec = small_spec("x' = u - a*x", start=1.0, timing={"clock": 0.2}, **ranged(a=[0.2, 1.0]))
    program, cell = feedback(spec, -1 / 256), cell_for(spec, block=1, blocks=60)
    bounds, peak = proved(spec, program, cell, 6)
    truth = np.exp(-(0.2 + 1 / 256) * 5.5)
    witness, claim = Cut(0, cell, cell), Claim(spec.start, 1.05 * bounds[4], 5.5, None, 1.05 * peak)
    verify(spec, program, claim, witness)
    for key, false in (("bound", truth), ("bound", bounds[5, 0]), ("peak", 0.999)):
        with pytest.raises(ClaimError, match=key):
            verify(spec, program, replace(claim, **{key: np.array([false])}), witness)


def test_a_clamp_that_one_member_reaches_is_refused():
    spec = small_spec("x' = 0.5*x + u + a", plant={"discrete": True}, **ranged(a=[-10.0, 20.1]))
    with pytest.raises(ClaimError, match="sensor y0 may reach"):  # x tends to a / 0.625, and the range is 32
        proved(spec, feedback(spec, -0.125), cell_for(spec), 1)


@pytest.mark.parametrize(
    "change",
    [
        *({"lattice": lattice} for lattice in ((), (3,), (4, 4))),
        *({"sharp": sharp} for sharp in ((1,), (-1,), (0, 0))),
        *({"levels": levels} for levels in ((), ((1,),), ((1, 1, 1),), ((-1,),), ((10**9,),))),
        *({key: size} for key in ("pieces", "block", "blocks") for size in (0, -1, 2**40)),
        {"block": 3},
        {"terms": ((1,), (0,))},
    ],
    ids=str,
)
def test_an_ill_formed_witness_is_refused(change):
    spec = small_spec("x' = u - a*x + 0.1*x^2", **ranged(a=[0.5, 0.6]))
    claim = Claim(spec.start, np.ones(1), 0.0, None)
    with pytest.raises(ClaimError, match="certificate"):
        verify(spec, feedback(spec, -0.25), claim, replace(cell_for(spec, level=0), **change))
