"""The proofs for moving setpoints and uneven sampling, against exact worst cases."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from scipy.optimize import linprog

from qsdgen import ClaimError, load_spec
from qsdgen.certify.prover import prove
from qsdgen.common import silent
from qsdgen.kernel.program import ACTUATOR_SATURATED, MEMORY_SATURATED, Program, Row, Signal
from qsdgen.kernel.setpoints import Course, limiters
from qsdgen.kernel.steps import StepResponse

STEP = 2.0**-10
K = 16
"""The limiter's counts in one of the setpoint."""


def loop(gain, slew, *, low=-2000, high=2000, plant=None, limit=30.0, start=STEP, sections=(), **tracking):
    """By default an integrator, under u = nearest(gain (aim - reading)). With no `slew`, no limiter."""
    spec = load_spec(
        {
            "name": "loop",
            "period": 1.0,
            "plant": plant or {"A": [[0.0]], "B": [[1.0]]},
            "sensor": {"range": 32.0, "step": STEP},
            "actuator": {"limit": limit, "step": STEP},
            "tracking": {"sensors": [0], "min": low * STEP, "max": high * STEP, **tracking},
            "goal": {"start": start, "scale": 1.0},
            **dict(sections),
        }
    )
    y = Signal("y", int(spec.sensor.low[0]), int(spec.sensor.high[0]), worth=STEP)
    u = Signal("u", int(spec.actuator.low[0]), int(spec.actuator.high[0]), worth=STEP)
    r, k = Signal("r", min(low, 0), max(high, 0), worth=STEP), round(64 * gain)
    if slew is None:
        command = Row(u, ((0, -k), (1, k)), 6, "nearest", 32, ACTUATOR_SATURATED)
        return spec, Program((y,), (r,), (), (command,), (2,), ())
    s = Signal("s", K * r.low, K * r.high)
    rows = (
        Row(Signal("g", -round(K * slew), round(K * slew)), ((1, K), (2, -1)), 0, "nearest", 32, 0),
        Row(replace(s, name="s_next"), ((2, 1), (3, 1)), 0, "nearest", 32, MEMORY_SATURATED),
        Row(u, ((0, -K * k), (4, k)), 10, "nearest", 32, ACTUATOR_SATURATED),
    )
    return spec, Program((y,), (r,), (s,), rows, (5,), (4,))


def ramp(setpoints, slew):
    """The aims of a limiter."""
    aims = [0.0]
    for setpoint in setpoints:
        aims.append(aims[-1] + np.clip(setpoint - aims[-1], -slew, slew))
    return np.array(aims[1:])


def worst_by_programming(steps, low, high, slew):
    """The exact largest sum of a step response times the moves of any aim within these limits."""
    count = len(steps)
    moves = np.eye(count) - np.eye(count, k=-1)
    found = linprog(
        -steps[::-1] @ moves, np.vstack([moves, -moves]), np.full(2 * count, slew), bounds=(low, high)
    )
    return -found.fun


def tallied(gain, transient):
    response = StepResponse(np.array([gain]))
    for part in np.array_split(transient[:, None], 7):
        response.add(part)
    return response


LAGS = np.arange(400)
SHAPES = {
    "lag": (1.0, -(0.97**LAGS)),
    "overshoot": (1.0, -(0.97**LAGS) * np.cos(0.04 * LAGS)),
    "kick": (0.3, 4 * 0.8**LAGS - 0.96**LAGS),
    "inverse": (-1.0, 2.5 * 0.9**LAGS),
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("low", "high", "slew"), [(-100, 100, 2), (0, 100, 10), (-30, 100, 130)])
def test_what_any_aim_adds_is_bounded_above_the_linear_programme(shape, low, high, slew):
    gain, transient = SHAPES[shape]
    sides = tallied(gain, transient).sides(Course(low, high, Fraction(slew), 0))[:, 0]
    steps = gain + np.append(transient, np.zeros(70))
    truth = np.array([worst_by_programming(sign * steps, low, high, slew) for sign in (-1, 1)])
    assert np.all(truth <= sides + 1e-6)
    assert sides.sum() <= 1.0001 * (abs(gain) * (high - low) + 2 * slew * np.abs(transient).sum())
    if shape == "lag" or slew >= high - low:  # where the bound is exact
        assert sides.sum() <= 1.001 * truth.sum()


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("low", "high", "slew"), [(-100, 100, 0.5), (0, 100, 7), (-30, 100, 100)])
def test_one_ramp_is_bounded_near_its_own_worst_case(shape, low, high, slew):
    gain, transient = SHAPES[shape]
    course = Course(low, high, Fraction(slew), int(np.ceil(100 / slew)) - 1, one_way=True)
    response, steps = tallied(gain, transient), gain + np.append(transient, np.zeros(300))
    aims = [ramp([setpoint] * len(steps), slew) for setpoint in range(low, high + 1, 5)]
    seen = np.array([np.convolve(steps, np.diff(each, prepend=0))[: len(steps)] for each in aims])
    truth, sides = np.array([-seen.min(), seen.max()]), response.sides(course)[:, 0]
    assert np.all(truth <= sides)
    # A kick and the steady gain are added, though a ramp meets them at different times.
    assert sides.sum() <= (1.2 if shape == "kick" else 1.03) * truth.sum()
    left = np.abs(seen - gain * np.array(aims)).max(axis=0)[course.wait :]
    from_then_on = np.maximum.accumulate(left[::-1])[::-1]
    assert np.all(from_then_on <= response.transient(course, np.arange(len(left)))[:, 0] + 1e-9)


def by_cells(spec):
    """The same plant as a family, which takes the other proof."""
    return replace(spec, clock=1e-9)


PROOFS = pytest.mark.parametrize("proof", [replace, by_cells], ids=["exact", "cells"])


def refuses(found, match, **changes):
    with pytest.raises(ClaimError, match=match):
        replace(found.certified, claim=replace(found.certified.claim, **changes)).verify(found.witness)


@PROOFS
@pytest.mark.parametrize(
    ("slew", "changes", "low", "command"),
    [(20, "once", -2000, 20), (20, "any", 0, 20), (None, "any", -2000, 500), (None, "any", 1000, 250)],
)
def test_the_command_needs_just_the_room_of_its_worst_case(proof, slew, changes, low, command):
    """An integrator's command rises to the aim's slew or, for a jump, to the gain times the range's width."""

    def certificate(limit):
        spec, program = loop(1 / 8, slew, low=low, limit=limit * STEP, changes=changes)
        return prove(proof(spec), program, silent)

    with pytest.raises(ClaimError, match="actuator u may reach 1"):
        certificate(command - 1)
    found = certificate(command + 2)
    found.certified.verify(found.witness)
    # The state only lags behind the aim, and roundings add 1/2 + 1/2 / gain counts.
    assert 2004.5 * STEP <= found.certified.claim.peak[0] <= 2008 * STEP
    refuses(found, "peak", peak=np.array([2004 * STEP]))


@PROOFS
@pytest.mark.parametrize(("changes", "distance"), [("once", 2000), ("any", 4000)])
def test_settling_takes_the_arrival_and_the_fading(proof, changes, distance):
    spec, program = loop(1 / 8, 20, changes=changes)
    found = prove(proof(spec), program, silent)
    claim, arrival = found.certified.claim, distance // 20
    assert arrival < claim.settle_time < arrival + 80
    assert 4.5 * STEP <= claim.bound[0] <= 5 * STEP
    # At its arrival the aim leads by slew / gain, and that lead then shrinks by 7/8 in a step.
    for late in (0, 10, 30):
        truth = (160 * (7 / 8) ** (late + 1) + 4.49) * STEP
        settle_time = arrival + late + (changes == "any") + 1e-3
        refuses(found, "bound", settle_time=settle_time, bound=np.array([truth]))
        generous = replace(claim, settle_time=settle_time, bound=np.array([1.1 * truth]))
        replace(found.certified, claim=generous).verify(found.witness)
    refuses(found, "bound", settle_time=arrival - 2.0, bound=np.array([1e9]))


@PROOFS
@pytest.mark.parametrize("slew", [None, 10.5, 40])
def test_the_following_error_is_that_of_a_ramp(proof, slew):
    spec, program = loop(1 / 8, slew, rate=10 * STEP)
    found = prove(proof(spec), program, silent)
    found.certified.verify(found.witness)
    claim, truth = found.certified.claim, (10 * 8 + 4.5) * STEP
    assert truth <= claim.following_error[0] <= 1.07 * truth
    refuses(found, "following error", following_error=np.array([0.999 * truth]))
    refuses(found, "following error", following_error=None)
    if slew == 10.5:  # with half a count to spare in each step, the aim is slow to catch up with the path
        refuses(found, "following error", settle_time=1000.0, following_error=np.array([2 * truth]))


@PROOFS
def test_the_following_error_counts_feedthrough_and_late_commands(proof):
    """On a ramp the command is the rate, so the reading lags by rate / gain, whatever else it sees."""
    plant = {"A": [[0.0]], "B": [[1.0]], "C": [[1.0]], "D": [[2.0]]}
    timing = {"timing": {"delay": 0.5, "jitter": 0.25}}
    spec, program = loop(1 / 16, 40, plant=plant, sections=timing, rate=10 * STEP)
    found = prove(proof(spec), program, silent)
    truth = (10 * 16 + 8.5) * STEP
    assert truth <= found.certified.claim.following_error[0] <= 1.1 * truth


@PROOFS
def test_a_limiter_that_is_slower_than_the_rate_is_refused(proof):
    spec, program = loop(1 / 8, 10, rate=10 * STEP)
    with pytest.raises(ClaimError, match=r"tracking\.rate"):
        prove(proof(spec), program, silent)


def family(equation, **parameters):
    """Keywords for `loop`."""
    plant = {"states": ["x"], "inputs": ["u"], "equations": f"x' = {equation}"}
    return {"plant": plant, "sections": {"parameters": parameters}}


def test_a_family_follows_as_badly_as_its_weakest_member_and_arrives_as_late():
    spec, program = loop(1 / 8, 40, **family("b*u", b=[0.8, 1.25]), changes="any", rate=10 * STEP)
    found = prove(spec, program, silent)
    found.certified.verify(found.witness)
    claim, truth = found.certified.claim, (10 * 8 / 0.8 + 4.5) * STEP
    assert truth <= claim.following_error[0] <= 1.07 * truth
    assert 2004.5 * STEP <= claim.peak[0] <= 2020 * STEP
    lead = 40 * 8 / 0.8 * 0.9**21 * STEP
    refuses(found, "bound", settle_time=100 + 20 + 1.001, bound=np.array([lead + 4.4 * STEP]))
    with pytest.raises(ClaimError, match="actuator u"):  # that member needs slew / 0.8 counts
        prove(*loop(1 / 8, 40, **family("b*u", b=[0.8, 1.25]), limit=49 * STEP, changes="any"), silent)


@pytest.mark.parametrize("changes", ["once", "any"])
def test_a_nonlinear_plant_stays_within_its_claim_on_the_worst_ramps(changes):
    options = family("u*(1 + c*x)", c=[0.01, 0.02])
    spec, program = loop(1 / 4, 20, **options, limit=60 * STEP, changes=changes, rate=5 * STEP)
    claim = prove(spec, program, silent).certified.claim

    def errors(setpoints):
        x, seen = 0.0, []
        for aim, setpoint in zip(ramp(setpoints, 20), setpoints, strict=True):
            u = np.floor((aim - np.rint(x / STEP)) / 4 + 0.5) * STEP
            x = (x + 1 / 0.02) * np.exp(0.02 * u) - 1 / 0.02
            seen.append(abs(x - setpoint * STEP))
        return np.array(seen)

    settled, first = int(claim.settle_time), 300 * (changes == "any")
    assert errors([2000] * first + [-2000] * 800)[first + settled :].max() <= claim.bound[0] < 4 * STEP
    following = errors(np.maximum(2000 - 5 * np.arange(1000), -2000))[settled:].max()
    assert following <= claim.following_error[0] < 2.5 * following


def edited(program, index, signal=(), **changes):
    rows = list(program.rows)
    rows[index] = replace(rows[index], signal=replace(rows[index].signal, **dict(signal)), **changes)
    return replace(program, rows=tuple(rows))


@pytest.mark.parametrize(
    "edit",
    [
        lambda p: edited(p, 0, shift=1),
        lambda p: edited(p, 0, flag=MEMORY_SATURATED),
        lambda p: edited(p, 0, {"low": -1}),
        lambda p: edited(p, 0, terms=((1, -K), (2, -1))),
        lambda p: edited(p, 0, terms=((1, K), (2, -2))),
        lambda p: edited(p, 0, terms=((0, -1), (1, K))),
        lambda p: edited(p, 0, terms=((0, 1), (1, K), (2, -1))),
        lambda p: edited(p, 1, shift=1),
        lambda p: edited(p, 1, terms=((2, 1), (3, 2))),
        lambda p: edited(p, 1, {"high": K * 2000 - 1}),
        lambda p: edited(p, 2, terms=((0, -8), (1, 1), (4, 1))),
        lambda p: replace(p, updates=(3,)),
        lambda p: replace(p, memory=(*p.memory, replace(p.references[0], name="copy")), updates=(4, 1)),
    ],
)
def test_a_near_miss_is_no_limiter_and_its_clamp_is_guarded(edit):
    spec, program = loop(1 / 8, 20)
    assert limiters(program)[0].slew == 20
    assert limiters(edit(program)) == [None]
    with pytest.raises(ClaimError):
        prove(spec, edit(program), silent)


def uneven_path(gain, sigma, delay, times, start, setpoint, steps):
    """The integrator's exact states at its samples and arrivals, in counts and without roundings."""
    x, now, u, seen = start, -sigma, 0.0, []
    for k in range(steps):
        reading = x + u * (k + times(k, u) - now)
        x, now, u = x + u * (k + delay - now), k + delay, gain * (setpoint - reading)
        seen.append(x)
    return np.array(seen)


@PROOFS
def test_uneven_sampling_is_paid_for_in_the_overshoot(proof):
    timing = {"timing": {"delay": 0.5, "sample_jitter": 0.125}}
    spec, program = loop(0.5, None, sections=timing)
    found = prove(proof(spec), program, silent)
    found.certified.verify(found.witness)
    on_time = prove(proof(replace(spec, sample_jitter=0.0)), program, silent).certified.claim
    early = uneven_path(0.5, 0.125, 0.5, lambda *_: -0.125, 0.0, 2000, 40).max() * STEP
    assert on_time.peak[0] < early <= found.certified.claim.peak[0] < 1.15 * early
    assert found.certified.claim.bound[0] < 1.4 * on_time.bound[0]
    with pytest.raises(ClaimError, match=r"peak|bound"):  # the same claim about later samples
        replace(found.certified, spec=proof(replace(spec, sample_jitter=0.25))).verify(found.witness)


@PROOFS
def test_the_peak_covers_a_start_at_the_earliest_first_sample(proof):
    plant, timing = {"A": [[0.2]], "B": [[1.0]]}, {"timing": {"delay": 0.1, "sample_jitter": 0.1}}
    spec, program = loop(0.75, None, low=0, high=1, plant=plant, start=8.0, sections=timing)
    assert prove(proof(spec), program, silent).certified.claim.peak[0] >= 8.0 * np.exp(0.2 * 0.2)


@PROOFS
@pytest.mark.parametrize(
    ("changes", "match"),
    [
        ({"sample_jitter": 0.3, "delay": 0.25}, "sample_jitter must be at most"),
        ({"sample_jitter": 0.1, "delay": 0.25, "D": np.ones((1, 1))}, "feedthrough"),
        ({"sample_jitter": 0.1, "delay": 0.25, "saturation_allowed": True}, "saturation"),
        ({"changes_any": True, "saturation_allowed": True}, "saturation"),
    ],
)
def test_the_kernel_itself_refuses_what_it_does_not_prove(proof, changes, match):
    spec, program = loop(1 / 8, None)
    with pytest.raises(ClaimError, match=match):
        prove(proof(replace(spec, **changes)), program, silent)
