"""The simulated plant and its timing, against closed forms and ball arithmetic."""

import re

import flint
import numpy as np
import pytest
from programs import oscillator
from rigs import STEP, integrator, rig
from support import ROOT, SPECS

from qsdgen.codegen.source import render_source
from qsdgen.harness.linear import exponential
from qsdgen.harness.simulation import simulate
from qsdgen.spec.reader import load_spec


def traced(certified, **options):
    return simulate(certified, render_source(certified), trace=True, **options).trace


def exact_exponential(X):
    with flint.ctx.workprec(400):
        return np.array(flint.arb_mat(X.tolist()).exp().tolist(), dtype=float)


@pytest.mark.parametrize("name", ["dc_motor_position", "hdd_voice_coil", "jet_engine_j100"])
def test_the_exponential_is_exact_in_any_units(name):
    spec = load_spec(SPECS / f"{name}.toml")
    X = spec.A * spec.period * spec.sensor.reach / spec.sensor.reach[:, None]
    units = 10.0 ** np.random.default_rng(0).uniform(-12, 12, spec.n)
    change = units / units[:, None]
    exact = exact_exponential(X)
    assert np.abs(exponential(X * change) / change - exact).max() < 1e-12 * np.abs(exact).max()


def test_a_very_fast_mode_does_not_blur_a_slow_one():
    X = np.array([[-1e-6, 1.0], [-1e3, -1e12]])
    assert exponential(X)[0, 0] == pytest.approx(exact_exponential(X)[0, 0], abs=1e-15)


@pytest.mark.parametrize(("clock", "held"), [(None, 0), (0.5, 3), (0.13, -5), (0.0, -5)])
def test_the_oscillator_follows_its_circles_between_samples(clock, held):
    trace = traced(oscillator(), start=[10, -10], clock=clock, held=held, duration=10)
    first = 0.5 - (0.5 if clock is None else clock)
    assert trace.times[0] == 0
    assert trace.sample_times == pytest.approx(np.arange(first, 10 - 1e-9, 0.5))
    assert np.diff(trace.times).max() < 0.05001
    point, now, command = 10 - 10j, 0.0, held
    for time, sensors, emitted in zip(trace.sample_times, trace.sensors, trace.commands, strict=True):
        between = (trace.times >= now) & (trace.times <= time)
        arc = command + (point - command) * np.exp(-1j * (trace.times[between] - now))
        assert trace.states[between] @ [1, 1j] == pytest.approx(arc, abs=1e-11)
        point, now = arc[-1], time
        assert sensors.tolist() == [round(point.real * 512), round(point.imag * 512)]
        command = int((16 * sensors[0] - 72 * sensors[1] + 2048 * command) / 2**15)
        assert emitted == [command]


@pytest.mark.parametrize("delay", [0.0, 0.037, 1.0, 2.5, 7.0, 11.999])
def test_each_command_acts_from_its_delay_on(delay):
    certified = integrator(-0.0625, bound=1.0, timing={"delay": delay})
    trace = traced(certified, start=8.0, held=0.25, duration=40)
    changes = np.diff(trace.commands[:, 0] * STEP, prepend=0.25)
    acted = np.maximum(0, trace.times[:, None] - trace.sample_times - delay)
    assert trace.states[:, 0] == pytest.approx(8 + 0.25 * trace.times + acted @ changes, abs=1e-11)


@pytest.mark.parametrize(("delay", "jitter"), [(0.4, 0.07), (0.2, 0.2), (1.0, 0.25), (2.9, 0.45)])
def test_jitter_fills_its_window_and_no_more(delay, jitter):
    certified = rig([[-1e-3]], [[1e-9]], [1.0], bound=30.0, timing={"delay": delay, "jitter": jitter})
    trace = traced(certified, start=20.0, duration=300)
    changed = np.flatnonzero(np.diff(trace.inputs[:, 0], prepend=0))
    assert len(changed) > 290
    assert trace.inputs[changed, 0].tolist() == (trace.commands[: len(changed), 0] * STEP).tolist()
    late = trace.times[changed] - trace.sample_times[: len(changed)]
    assert (late.min(), late.max()) == pytest.approx((delay - jitter, delay + jitter))
    assert len(np.unique(late.round(9))) >= 5


def test_noise_and_disturbance_fill_their_limits_and_no_more():
    tables = {"sensor": {"noise": 0.1}, "disturbance": {"E": [[2.0]], "bound": 0.25, "constant": 0.5}}
    trace = traced(integrator(bound=9.0, **tables), load=-0.375, duration=5000)
    noise = trace.sensors[:, 0] * STEP - trace.states[:-1:10, 0]
    assert 0.099 < min(noise.max(), -noise.min()) <= np.abs(noise).max() <= 0.1 + STEP / 2
    push = (np.diff(trace.states[:, 0]) / np.diff(trace.times) - trace.inputs[:-1, 0]) / 2 + 0.375
    assert 0.24 < min(push.max(), -push.min()) <= np.abs(push).max() <= 0.25 + 1e-9
    assert np.ptp(push.reshape(-1, 10), axis=1).max() > 0.25, "it varies within a period"


def test_the_brief_peak_of_a_stiff_plant_is_seen():
    # A step of u sends x0 to 0.95 u within T/2000, and it is all but gone by T/10.
    certified = rig([[-1e4, -1e4], [100.0, 0.0]], [[1e4], [0.0]], [0.0, 0.0, 1.0], bound=1.0)
    assert traced(certified, start=0, held=1.0, duration=1).states[:, 0].max() > 0.9


def test_a_fast_oscillation_is_not_missed_between_instants():
    turn = 10 * np.pi  # x0 = sin(turn t) is zero at every tenth of the period
    certified = rig([[-0.01, turn], [-turn, -0.01]], [[0.0], [1.0]], [0.0, 0.0], bound=1.0)
    assert traced(certified, start=[0, 1], duration=1).states[:, 0].max() > 0.95


def test_the_harness_takes_only_plain_data_from_the_proof():
    texts = [path.read_text(encoding="utf-8") for path in (ROOT / "qsdgen" / "harness").glob("*.py")]
    imported = set(re.findall(r"^ *(?:from|import) ([\w.]+)", "".join(texts), re.MULTILINE))
    stages = ("kernel", "certify", "model", "analysis", "numerics", "design")
    prover = {
        name for name in imported if name.startswith(("flint", *(f"qsdgen.{stage}" for stage in stages)))
    }
    data = {
        "qsdgen.certify.claim",
        "qsdgen.model.performance",
        *(f"qsdgen.kernel.{name}" for name in ("problem", "equations", "program")),
    }
    assert "qsdgen.kernel.program" in prover
    assert prover <= data
