"""What the proof says of one period of the plant, against fine integration in floats."""

import numpy as np
import pytest
from random_specs import random_spec
from scipy.linalg import expm
from support import example

from qsdgen import load_spec
from qsdgen.errors import ClaimError
from qsdgen.kernel import balls
from qsdgen.kernel.between import Grid
from qsdgen.kernel.channels import channel_sizes
from qsdgen.kernel.flow import Flow, generators
from qsdgen.kernel.sampled import sample, usual_pieces

RATES = [
    [[0.0, 1.0], [0.0, 0.0]],
    [[0.0, 9.0], [-9.0, 0.0]],
    [[-300.0, 200.0], [299.0, -200.5]],
    [[2.0, 1.0], [0.0, -1500.0]],
]
TIMINGS = [(0, 0), (0.3, 0), (0.3, 0.3), (1, 0), (1, 0.2), (0.95, 0.1), (2.25, 0.5), (3, 0)]


@pytest.fixture(autouse=True)
def _precision():
    with balls.working_precision():
        yield


def test_definiteness_is_proved_and_never_presumed():
    assert balls.is_positive_definite(balls.matrix([[1.0, 1.0], [1.0, 1 + 2.0**-52]]))
    assert not balls.is_positive_definite(balls.matrix([[1.0, 1.0], [1.0, 1.0]]))
    assert not balls.is_positive_definite(balls.matrix([[1.0, 0.0], [0.0, np.nan]]))
    third = balls.matrix([[1.0]]) / 3
    assert not balls.is_positive_definite(third - third)


@pytest.mark.parametrize("rate", RATES)
@pytest.mark.parametrize("level", [0, 2, 6])
def test_the_sag_covers_the_curve(rate, level):
    rate, h = np.array(rate), 2.0**-level
    flow = Flow(balls.matrix(rate))
    shares = np.concatenate([np.geomspace(1e-6, 1, 60), np.linspace(0, 1, 60)])
    curve = np.array([expm(rate * h * share) for share in shares])
    chord = np.eye(2) + shares[:, None, None] * (expm(rate * h) - np.eye(2))
    assert np.all(np.abs(curve) <= flow.largest[level] + 1e-12)
    assert np.all(np.abs(curve - chord) <= flow.sag(level, np.abs(rate @ rate)) + 1e-12)


@pytest.mark.parametrize("rate", RATES)
def test_generators_cover_the_worst_disturbance_in_each_direction(rate):
    column = np.array([[0.3], [1.0]])
    G = balls.middle(generators(balls.matrix(rate), balls.matrix(column)))
    step, responses = expm(np.array(rate) / 20000), [expm(np.array(rate) / 40000) @ column]
    for _ in range(19999):
        responses.append(step @ responses[-1])
    directions = np.array([(np.cos(angle), np.sin(angle)) for angle in np.linspace(0, np.pi, 50)])
    worst = np.abs(directions @ np.hstack(responses)).mean(axis=1)
    assert np.all(worst <= np.abs(directions @ G).sum(axis=1) * (1 + 1e-6))


def _one_period(spec, x, commands, load, rng):
    """x at 200 instants, under a random jitter for each command and a disturbance that flips at will."""
    n, slices = spec.n, 200
    inputs = np.hstack([spec.B * spec.actuator.step, spec.E])
    step = expm(np.pad(np.hstack([spec.A, inputs]), ((0, inputs.shape[1]), (0, 0))) * spec.period / slices)[
        :n
    ]
    delay, jitter = (round(time / spec.period * slices) for time in (spec.delay, spec.jitter))
    arrivals = delay + rng.choice([-jitter, 0, jitter], len(commands)) - slices * np.arange(len(commands))
    flips, path = np.cumprod(np.where(rng.random((slices, len(load))) < 0.01, -1, 1), axis=0), [x]
    for now in range(slices):
        command = commands[np.flatnonzero(arrivals <= now)[0]]
        path.append(
            step @ np.concatenate([path[-1], command, load * spec.load + flips[now] * spec.disturbance])
        )
    return np.array(path)


@pytest.mark.parametrize(("seed", "timing"), list(enumerate(TIMINGS * 2)))
def test_the_grid_bounds_every_instant_of_a_period(seed, timing):
    data, rng = random_spec(seed, features=False), np.random.default_rng(seed)
    data["timing"] = {
        key: float(f"{share * data['period']:.6e}")
        for key, share in zip(("delay", "jitter"), timing, strict=True)
    }
    data["disturbance"] = {
        "E": data["plant"]["B"] * data["actuator"]["step"],
        "bound": seed % 2,
        "constant": 2,
    }
    spec = load_spec(data)
    plant = sample(spec, spec.sensor.reach, usual_pieces(spec))
    grid = Grid(plant, [[1, 2, 2]] * len(plant.segments))
    rows, following = balls.middle(grid.rows), balls.middle(plant.following)
    for _ in range(10):
        x, load = rng.normal(size=spec.n) * 1e-3, rng.uniform(-1, 1, spec.m)
        commands = rng.integers(-5, 6, (plant.lags + 1, spec.m))
        known = np.concatenate([x, commands.ravel(), load])
        swings = np.abs(plant.swings[:, : len(known)] @ known)
        sizes = channel_sizes(plant.generators, swings)
        path = _one_period(spec, x * plant.unit, commands, load, rng) / plant.unit
        values = np.abs(rows[:, : len(known)] @ known) + np.abs(rows[:, len(known) :]) @ sizes
        assert np.all(np.abs(path) <= grid.bound(values) + 1e-12)
        miss = path[-1] - following[:, : len(known)] @ known
        assert np.all(np.abs(miss) <= np.abs(following[:, len(known) :]) @ sizes + 1e-12)


def test_a_grid_with_a_hole_is_refused():
    spec = load_spec(example("oscillator"))
    for levels in ([[1, 2]], [[1, 1, 1]], [[-1]], [], [[0], [0]]):
        with pytest.raises(ClaimError, match="does not cover"):
            Grid(sample(spec, spec.sensor.reach, usual_pieces(spec)), levels)
