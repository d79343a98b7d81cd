"""Small loops for the proof of a family, witnesses of any quality, and an independent simulator."""

from dataclasses import replace
from itertools import product

import numpy as np

from qsdgen import load_spec
from qsdgen.kernel import balls
from qsdgen.kernel.family.cells import Cell, variables, whole_box
from qsdgen.kernel.family.envelope import Envelope
from qsdgen.kernel.family.loop import Loop
from qsdgen.kernel.family.responses import Responses
from qsdgen.kernel.program import ACTUATOR_SATURATED, MEMORY_SATURATED, Program, Row, Signal
from qsdgen.kernel.timeline import timeline
from qsdgen.spec.evaluate import rest_point

STEP = 2.0**-10
SHIFT = 8
SUBSTEPS = 4
"""Delays and jitters are multiples of this share of the period, which is 1."""


def small_spec(equations, *, measured=None, w=0.0, load=0.0, start=0.1, noise=0.0, plant=None, **tables):
    """The input is u and the disturbance w. No converter comes near its limit."""
    plant = ({"equations": equations, "inputs": ["u"]} if equations else {}) | (plant or {})
    if measured:
        plant["measured"] = measured
    if w or load:
        plant["disturbances"] = ["w"]
        tables["disturbance"] = {key: size for key, size in (("bound", w), ("constant", load)) if size}
    return load_spec(
        {
            "name": "small",
            "period": 1.0,
            "plant": plant,
            "sensor": {"range": 32.0, "bits": 16, "noise": noise},
            "actuator": {"limit": 32.0, "bits": 16},
            "goal": {"start": start, "scale": 0.75},
        }
        | tables
    )


def feedback(spec, gains, integral=None):
    """u = nearest(gains . readings + integral * the sum of (setpoint - first reading)), for each actuator."""

    def signals(prefix, converter):
        ends = zip(converter.low.tolist(), converter.high.tolist(), strict=True)
        return tuple(Signal(f"{prefix}{k}", *each, worth=STEP) for k, each in enumerate(ends))

    def command(signal, terms):
        whole = tuple((number, round(gain * 2**SHIFT)) for number, gain in terms if gain)
        return Row(signal, whole, SHIFT, "nearest", 64, ACTUATOR_SATURATED)

    sensors, commands, p = signals("y", spec.sensor), signals("u", spec.actuator), spec.p
    gains = np.reshape(gains, (spec.m, p)).tolist()
    ends = zip(spec.setpoint_low.tolist(), spec.setpoint_high.tolist(), strict=True)
    references = tuple(Signal("r", *each, worth=STEP) for each in ends)
    if integral is None:
        rows = tuple(command(u, enumerate(row)) for u, row in zip(commands, gains, strict=True))
        return Program(
            sensors, references, (), rows, tuple(p + len(references) + k for k in range(spec.m)), ()
        )
    word = Signal("total", -(2**24), 2**24)
    total = Row(replace(word, name="next"), ((0, -1), (p, 1), (p + 1, 1)), 0, "nearest", 64, MEMORY_SATURATED)
    parts = zip(commands, gains, np.reshape(integral, spec.m).tolist(), strict=True)
    rows = (total, *(command(u, [*enumerate(row), (p + 2, ki)]) for u, row, ki in parts))
    numbers = tuple(range(p + 3, p + 3 + spec.m))
    return Program(sensors, references, (word,), rows, numbers, (p + 2,))


def terms_up_to(degree, count):
    return tuple(term for term in product(range(degree + 1), repeat=count) if sum(term) <= degree)


def cell_for(spec, *, degree=3, intervals=4, level=2, pieces=1, block=2, blocks=40, sharp=()):
    count = len(variables(whole_box(spec)))
    levels = () if spec.discrete else ((level,) * 2**level,) * len(timeline(spec, pieces))
    return Cell(terms_up_to(degree, count), (intervals,) * count, sharp, pieces, levels, block, blocks)


def source_count(spec, program):
    with balls.working_precision():
        return len(Loop(spec, program, whole_box(spec), cell_for(spec, level=0)).anchor.expansion.sources)


def poor_cell(rng, spec, sources):
    """Each choice at random: terms left out, a lattice or none, a coarse grid, responses cut short."""
    count, pieces = len(variables(whole_box(spec))), 1 if spec.discrete else int(rng.choice([1, 1, 2, 3]))
    first, *others = terms_up_to(int(rng.integers(4)), count)
    grids = [(0,), (1, 1), (2, 1, 2), (1, 3, 3, 2)]
    block = int(rng.choice([1, 1, 2, 4, 16]))
    return Cell(
        terms=(first, *(term for term in others if rng.random() < 0.8)),
        lattice=tuple(rng.choice([0, 1, 2, 4], count).tolist()),
        sharp=tuple(k for k in range(sources) if rng.random() < 0.6),
        pieces=pieces,
        levels=() if spec.discrete else tuple(grids[rng.integers(4)] for _ in timeline(spec, pieces)),
        block=block,
        blocks=max(1, int(rng.choice([2, 4, 8, 16, 32])) // block),
    )


def proved(spec, program, cell, steps):
    """step x state: the bound from that step on; and the peak. Both are in the spec's units."""
    with balls.working_precision(), np.errstate(all="ignore"):
        envelope = Envelope(Responses(Loop(spec, program, whole_box(spec), cell), spec.start, cell))
    return np.array([envelope.from_step(k) for k in range(steps)]) * spec.scale, envelope.peak * spec.scale


_IN_FLOATS = {"add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide}
_IN_FLOATS |= {"neg": np.negative, "pow": np.power, "atan": np.arctan}


def _evaluate(spec, results, **given):
    """result x run, from variables that are each entry x run."""

    def apply(operation, operands):
        if operation.kind in given:
            return given[operation.kind][operation.index]
        if not operands:
            return np.full(given["state"].shape[1], np.pi if operation.kind == "pi" else operation.value)
        return (_IN_FLOATS.get(operation.kind) or getattr(np, operation.kind))(*operands)

    return np.array(spec.equations.evaluate(results, apply))


def _members(spec, rng, repeats):
    """Parameters, loads, setpoints, the period and the rest point, each entry x run: corners, and others."""
    ends = [(each.low, each.high) for each in spec.parameters] + [(-size, size) for size in spec.load]
    ends += [*zip(spec.setpoint_low, spec.setpoint_high, strict=True), (1 - spec.clock, 1 + spec.clock)]
    members = sorted({*product(*ends), *(tuple(rng.uniform(*np.transpose(ends))) for _ in range(4))})
    cuts = np.cumsum([len(spec.parameters), len(spec.load), len(spec.tracked)])
    parameters, loads, setpoints, period = np.split(np.array(members).T, cuts)
    setpoints = np.round(setpoints)
    rests = [
        rest_point(spec, *each)[0] if spec.tracked else spec.operating_state
        for each in zip(parameters.T, loads.T, (spec.sensor.zero[0] + STEP * setpoints).T, strict=True)
    ]
    return (np.tile(part, repeats) for part in (parameters, loads, setpoints, period, np.transpose(rests)))


def reached(spec, program, steps, *, rest=None, seed=0, repeats=96):
    """What `proved` must cover: the worst of many runs of the integer loop on the true equations.

    Each start is a corner. The noise, the disturbance and each command's arrival are always at an end of
    their ranges, and change ends never, seldom, often or always. Where the plant has many rest points, `rest`
    gives the loop's from the load and the setpoint.
    """
    rng, equations = np.random.default_rng(seed), spec.equations
    parameters, loads, setpoints, period, own_rest = _members(spec, rng, repeats)
    rest = np.array(rest(loads[0], STEP * setpoints[0])) if rest else own_rest
    runs, h = period.shape[1], period / SUBSTEPS

    def signs(count, length):
        flips = rng.random((length, count, runs)) < rng.choice([0, 0, 0.03, 0.2, 1], (count, runs))
        return rng.choice([-1, 1], (count, runs)) * np.cumprod(1 - 2 * flips, axis=0)

    def at(results, x, counts, w):
        u = spec.actuator.zero[:, None] + STEP * counts
        return _evaluate(spec, results, state=x, input=u, disturbance=w, parameter=parameters)

    noise = signs(spec.p, steps) * spec.noise[:, None]
    w = loads + signs(len(loads), steps * SUBSTEPS) * spec.disturbance[:, None]
    arrivals = np.arange(steps)[:, None, None] + spec.delay + spec.jitter * signs(1, steps)
    x = spec.operating_state[:, None] + signs(spec.n, 1)[0] * spec.start[:, None]
    memory, applied, commands, path = [np.zeros(runs)] * len(program.memory), np.zeros((spec.m, runs)), [], []
    for k in range(steps):
        readings = at(equations.measured, x, applied, loads) + noise[k] - spec.sensor.zero[:, None]
        values = [*np.round(readings / STEP), *setpoints, *memory]
        for row in program.rows:
            total = sum((gain * values[operand] for operand, gain in row.terms), np.zeros(runs))
            values.append(np.floor(total / 2**row.shift + 0.5))
        memory = [values[number] for number in program.updates]
        commands.append(np.array([values[number] for number in program.commands]))
        path.append([x])
        for part in range(1 if spec.discrete else SUBSTEPS):
            for j in range(max(0, k - int(spec.delay) - 2), k + 1):
                applied = np.where(arrivals[j] <= k + part / SUBSTEPS, commands[j], applied)
            held = applied, w[k * SUBSTEPS + part]
            slopes = [at(equations.rates, x, *held)]
            if spec.discrete:
                x = slopes[0]
                continue
            for share in (0.5, 0.5, 1.0):  # Runge and Kutta's rule
                slopes.append(at(equations.rates, x + share * h * slopes[-1], *held))
            x = x + h * np.tensordot([1, 2, 2, 1], slopes, 1) / 6
            path[-1].append(x)
    from_rest = np.abs(np.array(path) - rest).max(axis=(1, 3))
    peak = np.abs(np.array(path) - spec.operating_state[:, None]).max(axis=(0, 1, 3))
    return np.maximum.accumulate(from_rest[::-1])[::-1], peak
