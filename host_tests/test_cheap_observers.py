"""An observer ships as a filter in a sparse basis: the same controller, at a fraction of the instructions."""

from functools import cache

import numpy as np
import pytest
from batches import needs_target
from random_specs import random_spec
from scipy.linalg import block_diag
from support import example

from qsdgen.analysis.estimate import estimate
from qsdgen.certify.budget import ARITHMETIC
from qsdgen.certify.program_loop import ProgramLoop
from qsdgen.certify.prover import prove
from qsdgen.codegen.source import render_source
from qsdgen.common import silent
from qsdgen.errors import ClaimError
from qsdgen.fixedpoint.formats import choose_formats
from qsdgen.fixedpoint.interpreter import Interpreter
from qsdgen.fixedpoint.observer import FilterForm, has_filter
from qsdgen.fixedpoint.poles import PoleKeeper
from qsdgen.fixedpoint.quantize import quantize
from qsdgen.kernel.program import MEMORY_SATURATED
from qsdgen.model.loop import Loop
from qsdgen.numerics.basis import Filter, balanced, in_sparse_basis, reduced
from qsdgen.pipeline import proving
from qsdgen.pipeline.proving import best_record, candidates
from qsdgen.spec.reader import load_spec
from qsdgen.targets.cost import measure_target

POINTS = np.exp(1j * np.append(0.0, np.geomspace(1e-4, np.pi, 40)))


def response(system):
    A, B, C, D = system
    return C @ np.linalg.solve(POINTS[:, None, None] * np.eye(len(A)) - A, B[None]) + D


def pair(radius, angle):
    return radius * np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


def hidden(blocks, outputs):
    """A filter with these blocks, in a dense basis whose states differ widely in size."""
    rng, A = np.random.default_rng(0), block_diag(*blocks)
    T = 10.0 ** rng.uniform(-4, 4, (len(A), 1)) * rng.normal(size=A.shape)
    system = Filter(
        A, rng.normal(size=(len(A), 3)), rng.normal(size=(outputs, len(A))), np.ones((outputs, 3))
    )
    return system.seen_through(T, np.linalg.inv(T))


@pytest.mark.parametrize(
    ("blocks", "outputs", "most_products"),
    [
        ([0.99, 0.5, -0.3, pair(0.9, 0.4)], 1, 5),
        ([0.999 * np.eye(3) + 1e-3 * np.eye(3, k=1)], 1, 3),
        ([np.eye(3, k=1)], 1, 3),
        ([pair(0.98, 0.01), pair(0.98, 0.01)], 2, 20),
        ([pair(0.9, 0.01 * k) for k in range(1, 5)], 3, 64),
    ],
    ids=["apart", "repeated", "deadbeat", "twins", "crowded"],
)
def test_the_sparse_basis_has_the_same_response_and_few_products(blocks, outputs, most_products):
    system, sizes = hidden(blocks, outputs), np.array([1.0, 30.0, 0.2])
    found = in_sparse_basis(balanced(system, sizes), sizes)
    wanted = response(system)
    np.testing.assert_allclose(response(found), wanted, atol=1e-5 * np.abs(wanted).max())
    assert np.count_nonzero(~np.isin(np.vstack([found.A, found.C]), [0, 1])) <= most_products


def test_states_that_do_nothing_come_last_and_a_lower_order_keeps_the_steady_gain():
    system = hidden([0.9, 0.9, 0.9, 0.2], 1)
    found = balanced(system, np.ones(3))
    np.testing.assert_allclose(response(reduced(found, 2)), response(system), rtol=1e-4)
    for order in range(2):
        lower = response(reduced(found, order))
        np.testing.assert_allclose(lower[0], response(system)[0], rtol=1e-6)
        assert not np.allclose(lower, response(system), rtol=1e-3)


def test_an_unstable_filter_is_refused():
    with pytest.raises(np.linalg.LinAlgError):
        balanced(hidden([1.01, 0.5], 1), np.ones(3))


@cache
def designed(name):
    return candidates(load_spec(example(name)), silent)[0]


@cache
def built(name):
    return best_record([designed(name)], silent)


def form_of(found):
    settled = choose_formats(found.plant, found.controller, 1.0).settled
    return FilterForm(found.plant.spec, found.controller, settled)


def as_filter(found):
    form = form_of(found)
    return form.with_order(form.order)


def demands(controller, readings, commands):
    """In open loop and in floats, with the commands forced to any values, as saturation would."""
    memory, found, first = np.zeros(len(controller.memory)), [], controller.first_node
    for reading, forced in zip(readings, commands, strict=True):
        values = np.concatenate(
            [reading, np.full(controller.references, 7.0), memory, np.zeros(len(controller.nodes))]
        )
        for signal, weights in enumerate(controller.weights, first):
            values[signal] = weights @ values
            if signal in controller.commands:
                found.append(values[signal])
                values[signal] = forced[controller.commands.index(signal)]
        memory = values[[word.source for word in controller.memory]]
    return np.array(found)


def test_the_filter_is_the_observer_even_where_commands_saturate():
    rng, tried = np.random.default_rng(0), []
    for seed in range(40):
        spec = load_spec(random_spec(seed))
        if spec.full_state or len(tried) == 8:
            continue
        found = candidates(spec, silent)[0]
        assert has_filter(found.controller)
        inputs = rng.normal(size=(12, spec.p)), rng.normal(size=(12, spec.m))
        wanted = demands(found.controller, *inputs)
        np.testing.assert_allclose(
            demands(as_filter(found), *inputs), wanted, atol=1e-5 * np.abs(wanted).max()
        )
        tried.append((spec.m > 1, spec.delay > spec.period, bool(spec.tracked), spec.rounding == "shaped"))
    assert all(any(feature) and not all(feature) for feature in zip(*tried, strict=True))


@pytest.mark.parametrize("seed", [3, 9, 10, 30])
def test_at_every_order_a_node_reads_only_earlier_signals(seed):
    found = candidates(load_spec(random_spec(seed)), silent)[0]
    form = form_of(found)
    for controller in map(form.with_order, range(form.order + 1)):
        assert not np.triu(controller.weights[:, controller.first_node :]).any()
    assert quantize(found.plant, found.controller)[0].faults() == []


def test_gains_that_are_rounded_together_keep_poles_that_plain_rounding_scatters():
    found = designed("servo_tracking")
    controller, goal = as_filter(found), found.design.spec.decay
    loop, real = Loop(found.plant, controller), controller.weights
    steps = np.ldexp(1.0, np.frexp(real)[1] - 8)
    nearest = np.round(real / steps) * steps
    keeper = PoleKeeper(loop, real, goal)
    together = keeper.adjusted(nearest, steps * (nearest != real), 0.01 * np.abs(real) + 1e-300)
    assert np.array_equal(together / steps, np.round(together / steps))
    assert estimate(loop, nearest).decay < goal <= estimate(loop, together).decay


@pytest.mark.parametrize("name", ["cart_encoders", "servo_tracking", "furuta_encoders"])
def test_the_integers_that_ship_meet_the_goals_with_no_64_bit_sum(name):
    record = built(name)
    spec, program = record.certified.spec, record.certified.program
    assert {row.bits for row in program.rows} == {32}
    assert np.all(record.budget[ARITHMETIC] < 0.01 * record.certified.claim.bound)
    assert record.certified.ripple < 1.02 * designed(name).ripple
    loop = ProgramLoop(spec, program)
    assert np.abs(loop.poles()).max() <= np.exp(-spec.decay * spec.period)
    assert np.abs(loop.sensitivity(np.geomspace(1e-4, 3.14, 2000))).max() <= spec.peak_sensitivity


@pytest.mark.parametrize(
    ("name", "target", "most"),
    [
        ("cart_encoders", "cortex-m0", 500),
        ("cart_encoders", "cortex-m4", 135),
        ("cart_encoders", "avr", 5000),
        ("servo_tracking", "cortex-m0", 300),
        ("servo_tracking", "cortex-m4", 120),
        ("servo_tracking", "avr", 3000),
    ],
)
def test_a_step_is_within_its_budget(name, target, most):
    needs_target(target)
    certified = built(name).certified
    cost = measure_target(certified, render_source(certified), target)
    assert (cost.cycles or cost.instructions) <= most


def test_no_readings_can_clamp_the_filter():
    program = built("cart_encoders").certified.program
    stepper, rng, largest = Interpreter(program), np.random.default_rng(0), 0.0
    for _ in range(150):
        readings = [rng.choice([signal.low, signal.high]) for signal in program.sensors]
        for _ in range(rng.choice([1, 3, 10, 200])):
            assert not stepper.step(readings)[1] & MEMORY_SATURATED
            largest = max(largest, abs(stepper.memory[-1]) / program.memory[-1].high)
    assert largest > 0.2


def test_a_slow_filter_gives_up_spare_range_before_it_takes_64_bit_sums():
    found = candidates(load_spec(example("cart_pendulum"), rounding="shaped"), silent)[0]
    program = best_record([found], silent).certified.program
    assert [word.bits for word in program.memory if word.name.startswith("filter")] == [30] * 4
    assert {row.bits for row in program.rows} == {32}


@pytest.mark.parametrize("saturation", ["avoid", "allow"])
def test_the_observer_as_written_ships_where_its_filter_cannot_be_proved(saturation, monkeypatch):
    def prove_no_filter(spec, program, progress):
        if any(word.name.startswith("filter") for word in program.memory):
            raise ClaimError("not this one")
        return prove(spec, program, progress)

    monkeypatch.setattr(proving, "prove", prove_no_filter)
    spec = load_spec(example("furuta_encoders", goal__saturation=saturation), method="lqr")
    program = best_record(candidates(spec, silent), silent).certified.program
    assert sum(word.name.startswith("estimate") for word in program.memory) == 4


def test_state_feedback_is_left_as_it_is():
    found = designed("cart_pendulum")
    assert not has_filter(found.controller)
    assert [row.dropped for row in quantize(found.plant, found.controller)[0].rows] == [0]
