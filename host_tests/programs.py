"""Programs made without the design stage: one that really controls a plant, and random sound ones."""

import random
from dataclasses import replace
from itertools import accumulate

import numpy as np
from scipy.linalg import expm

from qsdgen.certify.claim import Certified
from qsdgen.codegen.source import render_source
from qsdgen.fixedpoint.takeover import with_takeover
from qsdgen.kernel.claim import Claim
from qsdgen.kernel.problem import Converter
from qsdgen.kernel.program import ACTUATOR_SATURATED, MEMORY_SATURATED, Program, Row, Signal, largest_addend
from qsdgen.spec.types import Spec

RANGES = [
    (-2048, 2047),
    (-2048, 2047),
    (-128, 127),
    (-128, 128),
    (-1000, 1000),
    (-3, 900),
    (0, 255),
    (-77, 0),
    (-1, 0),
    (0, 0),
    (-(2**15), 2**15 - 1),
    (-(2**15), 100),
]
WIDE_RANGES = [(-(2**15), 2**15), (-(2**23), 2**23 - 1), (-5, 2**31 - 1), (-(2**31), 2**31 - 1)]


def write_source(certified, folder):
    """Write src/NAME.h and src/NAME.c under a folder, and return the folder."""
    (folder / "src").mkdir(parents=True, exist_ok=True)
    for path, text in render_source(certified).items():
        (folder / path).write_text(text, encoding="utf-8", newline="\n")
    return folder


def _converter(signals):
    step = np.array([signal.worth for signal in signals])
    low, high = np.array([(signal.low, signal.high) for signal in signals], dtype=np.int64).T
    origin = np.array([signal.origin for signal in signals], dtype=np.int64)
    reach = np.maximum(high, 1) * step
    return Converter(reach, step, low, high, bits=None, base=-origin * step, origin=origin)


def dressed(program, name="sample"):
    """A Certified with the right shapes around any program. Its plant and its claim mean nothing."""
    commands = [program.signals[number] for number in program.commands]
    n, m, tracked = len(program.sensors), len(commands), len(program.references)
    spec = Spec(
        name=name,
        period=0.01,
        A=-np.eye(n),
        B=np.ones((n, m)),
        C=np.eye(n),
        full_state=True,
        states=tuple(signal.label or f"x{i}" for i, signal in enumerate(program.sensors)),
        state_units=tuple(signal.unit for signal in program.sensors),
        inputs=tuple(signal.label or f"u{i}" for i, signal in enumerate(commands)),
        input_units=tuple(signal.unit for signal in commands),
        sensor=_converter(program.sensors),
        noise=np.zeros(n),
        actuator=_converter(commands),
        rounding="toward-zero",
        delay=0.0,
        jitter=0.0,
        E=np.zeros((n, 0)),
        disturbance=np.zeros(0),
        load=np.zeros(0),
        tracked=tuple(range(tracked)),
        setpoint_range=np.array([signal.high * signal.worth for signal in program.references]),
        setpoint_low=np.array([signal.low for signal in program.references], dtype=np.int64),
        setpoint_high=np.array([signal.high for signal in program.references], dtype=np.int64),
        start=np.ones(n),
        decay=0.1,
        peak_sensitivity=2.0,
        scale=np.ones(n),
        method="lqr",
        solver=None,
        K=None,
        k_max=100,
        epsilon=1e-4,
    )
    return Certified(spec, program, Claim(np.ones(n), np.ones(n), 1.0, np.zeros((n, tracked))))


def state_feedback(sensors, commands, gains, shift):
    """One truncating row for each actuator, with integer gains over [sensors; held commands]."""
    held = tuple(
        replace(signal, name=f"held{i}", label=f"held {signal.label}") for i, signal in enumerate(commands)
    )
    rows = tuple(
        Row(
            signal,
            tuple((j, k) for j, k in enumerate(row) if k),
            shift,
            "toward-zero",
            32,
            ACTUATOR_SATURATED,
        )
        for signal, row in zip(commands, gains, strict=True)
    )
    first = len(sensors) + len(held)
    results = tuple(range(first, first + len(rows)))
    return Program(tuple(sensors), (), held, rows, results, results)


def oscillator(name="oscillator"):
    """The harmonic oscillator under u = 0.25 x0 - 1.125 x1 + 0.0625 held, with a claim that is true.

    The bound is the sum of the impulse responses to the roundings, in floats, with 5% to spare.
    """
    step, period, start, settle_steps = 2.0**-9, 0.5, 10.0, 40
    sensors = [Signal(f"y{i}", -(2**15), 2**15 - 1, f"x{i}", step) for i in range(2)]
    program = state_feedback(sensors, [Signal("u0", -127, 127, "u0")], [[16, -72, 2048]], 15)
    K = np.array([0.25, -1.125, 0.0625])
    flow = np.array([[0.0, 1.0, 0.0], [-1.0, 0.0, 1.0], [0.0, 0.0, 0.0]])
    jump = np.vstack([np.eye(2, 3), K])
    within = np.array([expm(flow * t)[:2] for t in np.linspace(0, period, 33)])
    powers = [np.linalg.matrix_power(jump @ expm(flow * period), k) for k in range(400)]
    error = 1 + np.abs(K[:2]).sum() * step / 2
    steady = sum(np.abs(within @ power[:, 2]) for power in powers) * error
    left = np.max(
        [np.abs(within @ power @ jump[:, :2]).sum(axis=2) for power in powers[settle_steps:]], axis=0
    )
    bound = 1.05 * (steady + start * left).max(axis=0)
    spec = replace(
        dressed(program, name).spec,
        period=period,
        A=flow[:2, :2],
        B=flow[:2, 2:],
        sensor=replace(_converter(sensors), reach=np.full(2, 64.0), bits=(16, 16)),
        start=np.full(2, start),
        scale=np.full(2, 64.0),
        method="given",
        K=K[None],
    )
    return Certified(spec, program, Claim(spec.start, bound, settle_steps * period, np.zeros((2, 0))))


def dense_feedback(actuators, sensors, seed=0):
    """State feedback as it usually comes: 12-bit sensors, 16-bit gains, none zero, commands within 128."""
    rng = random.Random(seed)
    gains = [
        [rng.choice([-1, 1]) * rng.randint(300, 30000) for _ in range(sensors + actuators)]
        for _ in range(actuators)
    ]
    return state_feedback(
        [Signal(f"y{i}", -2048, 2047, f"x{i}", 2.0**-11) for i in range(sensors)],
        [Signal(f"u{i}", -128, 128, f"u{i}", 0.125) for i in range(actuators)],
        gains,
        15,
    )


def _coefficient(rng, bits):
    size = rng.choice(
        [1, 2 ** rng.randrange(bits), 2**bits - 1, *(rng.randrange(1, 2**bits) for _ in range(4))]
    )
    return rng.choice([-size, size])


def _random_row(rng, signal, earlier):
    bits = rng.choice([32, 32, 64])
    density, length = rng.choice([0, 0.3, 0.7, 1, 1, 1]), rng.choice([3, 15, 15, 16, 31])
    room, terms = 2 ** (bits - 1) - 2, []
    for number, operand in enumerate(earlier):
        most = room // max(operand.magnitude, 1)
        if most and rng.random() < density:
            coefficient = max(-most, min(most, _coefficient(rng, length)))
            terms.append((number, coefficient))
            room -= abs(coefficient) * operand.magnitude
    if rng.random() < 0.2:
        rng.shuffle(terms)
    total = 2 ** (bits - 1) - 2 - room
    fitting = total.bit_length() - signal.magnitude.bit_length() + rng.randint(-3, 1)
    shift = rng.choice([0, rng.randrange(bits - 1), fitting, fitting, fitting, fitting])
    shift = max(0, min(shift, (room + 1).bit_length() - 1))
    rounding = rng.choice(["toward-zero", "nearest"])
    flag = rng.choice([ACTUATOR_SATURATED, MEMORY_SATURATED])
    return Row(signal, tuple(terms), shift, rounding, bits, flag if len(terms) % 4 != 2 else 0)


def random_program(seed, *, size=6, references=None, memory=None):
    """A sound program of up to `size` sensors, rows and words of memory. Seeds cover every odd corner."""
    rng = random.Random(seed)
    inner = RANGES + WIDE_RANGES * rng.randint(0, 1)
    outer = rng.choice([inner, RANGES, [rng.choice(RANGES[:3])]])

    def signals(prefix, count, ranges):
        return [
            Signal(f"{prefix}{i}", *rng.choice(ranges), f"{prefix} {i}", 2.0 ** rng.randint(-12, 2), "V")
            for i in range(count)
        ]

    sensors = signals("y", rng.randint(max(1, references or 0), size), outer)
    if references is None:
        references = rng.choice([0, rng.randint(1, len(sensors))])
    if memory is None:
        memory = rng.choice([0, *(rng.randint(1, size) for _ in range(3))])
    known = sensors + signals("r", references, outer)
    results = signals("v", rng.randint(1, size), inner)
    first_row, updates = len(known) + memory, []
    for i in range(memory):
        choices = dict(enumerate(results, first_row)) if rng.random() < 0.7 else dict(enumerate(known))
        updates.append(rng.choice(list(choices)))
        known.append(replace(choices[updates[-1]], name=f"m{i}"))
    for i in range(memory - 1):  # two words that swap show whether memory is written all at once
        if updates[i + 1] == first_row - memory + i and rng.random() < 0.5:
            updates[i] = updates[i + 1] + 1
    rows = tuple(_random_row(rng, signal, known + results[:i]) for i, signal in enumerate(results))
    program = Program(
        sensors=tuple(sensors),
        references=tuple(known[len(sensors) : first_row - memory]),
        memory=tuple(known[first_row - memory :]),
        rows=rows,
        commands=tuple(
            first_row + rng.randrange(len(rows)) for _ in range(rng.randint(1, min(4, len(rows))))
        ),
        updates=tuple(updates),
    )
    assert not program.faults(), program.faults()
    return program


def _dropping_row(rng, signal, earlier):
    """Gains with a whole part, a fraction or both, among them the fractions that have a path of their own."""
    room, terms = 2**31 - 2**9, []
    for number, operand in enumerate(earlier):
        fraction = rng.choice([0, -(2**15), 2**15 - 1, 2 ** rng.randrange(15), -64, _coefficient(rng, 15)])
        whole = rng.choice([0, 0, 1, _coefficient(rng, rng.choice([3, 12, 22]))])
        size = largest_addend(whole, fraction, max(operand.magnitude, 1))
        if 0 < size <= room:
            terms.append((number, whole * 2**16 + fraction))
            room -= size
    return Row(signal, tuple(terms), 16 + rng.choice([0, 0, 0, 1, 8]), "nearest", 32, MEMORY_SATURATED, 16)


def filter_program(seed, bits=(30, 30, 24, 14, 1)):
    """States of these widths, whose rows drop bits of their products. A command shows each of them."""
    rng = random.Random(seed)
    sensors = tuple(Signal(f"y{i}", *rng.choice(RANGES[:6])) for i in range(2))
    words = tuple(Signal(f"m{i}", -(2 ** (k - 1)), 2 ** (k - 1) - 1) for i, k in enumerate(bits))
    rows = tuple(
        _dropping_row(rng, replace(word, name=f"v{i}"), sensors + words) for i, word in enumerate(words)
    )
    results = tuple(range(2 + len(bits), 2 + 2 * len(bits)))
    program = Program(sensors, (), words, rows, results, results)
    assert not program.faults(), program.faults()
    return program


def with_origins(program, seed=0):
    """The same arithmetic behind raw codes: unipolar ones, and ones at the ends of the C types."""
    rng = random.Random(seed)

    def moved(signal, *sharing):
        ends = [-signal.low, 1000, -7, 2**15 - 1 - signal.high, -(2**15) - signal.low]
        if seed % 3 == 2:
            ends += [2**15, 2**31 - 1 - signal.high, -(2**31) - signal.low]
        least, most = min(s.low for s in (signal, *sharing)), max(s.high for s in (signal, *sharing))
        fitting = [k for k in ends if least + k >= -(2**31) and most + k < 2**31]
        return replace(signal, origin=rng.choice(fitting or [0]) if seed else -signal.low)

    rows = tuple(
        replace(row, signal=moved(row.signal)) if number in program.commands else row
        for number, row in enumerate(program.rows, program.first_row)
    )
    sensors = tuple(moved(s, *program.references[j : j + 1]) for j, s in enumerate(program.sensors))
    references = tuple(replace(r, origin=s.origin) for r, s in zip(program.references, sensors, strict=False))
    return replace(program, sensors=sensors, references=references, rows=rows)


def with_dead_time(program, *lengths):
    """The first command passes through chains of these lengths. One more row and command read their ends."""
    first, added = program.first_row, sum(lengths)

    def moved(number):
        return number + added * (number >= first)

    command = replace(program.actuators[0], origin=0)
    words = tuple(replace(command, name=f"late{i}", label=f"{i + 1} steps back") for i in range(added))
    taps = [first + end - 1 for end in accumulate(lengths)]
    rows = [replace(row, terms=tuple((moved(j), k) for j, k in row.terms)) for row in program.rows]
    terms = tuple((tap, 3 + 2 * i) for i, tap in enumerate(taps))
    bits = 32 if command.magnitude < 2**20 else 64
    rows.append(Row(replace(command, name="echo"), terms, 3, "nearest", bits, MEMORY_SATURATED))
    program = replace(
        program,
        memory=program.memory + words,
        rows=tuple(rows),
        commands=(*map(moved, program.commands), first + added + len(program.rows)),
        updates=(*map(moved, program.updates), moved(program.commands[0]), *range(first, first + added - 1)),
    )
    assert not program.faults(), program.faults()
    return program


def random_certified(seed, name="sample", **options):
    """`random_program`, dressed. With an even seed it has a bumpless start."""
    program = random_program(seed, **options)
    return dressed(program if seed % 2 else with_takeover(program, range(len(program.references))), name)


def random_counts(rng, signals, bits):
    """One code for each signal: mostly in range, often at an edge of its range or of the C type."""
    least, most = -(2 ** (bits - 1)), 2 ** (bits - 1) - 1
    wild = rng.random() < 0.4
    counts = []
    for signal in signals:
        choices = [
            signal.origin + (rng.randint(signal.low, signal.high) >> rng.choice([0, 0, 2, 6])),
            signal.low_code,
            signal.high_code,
            signal.origin,
        ]
        choices += choices[:1] * 4
        if wild:
            choices += [signal.low_code - 1, signal.high_code + 1, least, most, 0, rng.randint(least, most)]
        counts.append(max(least, min(most, rng.choice(choices))))
    return counts
