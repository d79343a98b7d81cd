"""The plant and the integer program as one linear system, in ball arithmetic.

As long as no clamp acts, z+ = F y holds exactly, with y = [z; c; w]:

- z = [x / scale; the commands on their way to the plant; the program's memory];
- c, constant and within 1: the loads and the setpoints over their limits;
- w, the channels: each sensor's error and each row's rounding over its size, and the plant's
  generators. Each is within 1, or within a swing of the commands where it stands for jitter.
"""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from qsdgen.errors import ClaimError
from qsdgen.kernel import balls
from qsdgen.kernel.arrays import Array
from qsdgen.kernel.balls import Balls
from qsdgen.kernel.channels import Channel, Fixed, Sector
from qsdgen.kernel.problem import Problem
from qsdgen.kernel.program import Program, Row
from qsdgen.kernel.sampled import SampledPlant, sample, usual_pieces


@dataclass(frozen=True, eq=False)
class System:
    """Every matrix but `steady`, `start` and `rest` is rows over y."""

    plant: SampledPlant
    size: int
    constants: int
    F: Balls
    steady: Balls
    """The z that c alone sustains, from c."""
    start: Balls
    """The first z, from x / start."""
    rest: Balls
    """The rest point over the scale, from c."""
    deviation: Balls
    """The plant vector, less its value at the rest point."""
    guards: Balls
    """Each reading and each row's result, over the least magnitude at which a clamp could act."""
    guard_names: tuple[str, ...]
    channels: tuple[Channel, ...]
    rounded: tuple[int, ...]
    """The rows that have a channel. These channels follow those of the sensors."""
    truncated: Balls
    """The results of the rows that truncate toward zero."""


def constant_sizes(problem: Problem) -> Array:
    """The limit of each load and each setpoint, in the spec's units."""
    return np.concatenate(
        [problem.load, problem.setpoint_counts * problem.sensor.step[list(problem.tracked)]]
    )


def _require_fit(problem: Problem, program: Program) -> None:
    """The program is sound, and its inputs and outputs are the spec's converters."""
    if faults := program.faults():
        raise ClaimError(f"the program is unsound: {faults[0]}")
    commands = [program.signals[number] for number in program.commands]
    for name, signals, low, high in (
        ("sensors", program.sensors, problem.sensor.low, problem.sensor.high),
        ("setpoints", program.references, -problem.setpoint_counts, problem.setpoint_counts),
        ("actuators", commands, problem.actuator.low, problem.actuator.high),
    ):
        if [(s.low, s.high) for s in signals] != list(zip(low.tolist(), high.tolist(), strict=True)):
            raise ClaimError(f"the program's {name} do not have the counts that the spec gives them")


def _rounding_size(row: Row) -> Fraction:
    """The sum is a multiple of 2^-shift, so truncation takes off at most 1 - 2^-shift."""
    return Fraction(1, 2) if row.rounding == "nearest" else 1 - Fraction(1, 2**row.shift)


def _rest_point(
    problem: Problem, plant: SampledPlant, sustained: Balls, load: Balls, setpoints: Balls
) -> Balls:
    """The solution [x; u] of 0 = A x + B u + E d and C x = r that is nearest the one that the loop sustains.

    It is the only solution where as many sensors are tracked as there are actuators.
    """
    n, m, t = plant.n, plant.m, len(problem.tracked)
    sensed = balls.stack([[balls.part(plant.reading, list(problem.tracked)), balls.zeros(t, m)]])
    M = balls.stack([[balls.part(plant.rates, slice(n), slice(n + m))], [sensed]])
    wanted = balls.stack([[-balls.part(plant.rates, slice(n), slice(n + m, None)) * load], [setpoints]])
    return sustained + M.transpose() * (M * M.transpose()).solve(wanted - M * sustained)


def assemble(problem: Problem, program: Program, start: Array) -> System:
    """Call within `working_precision`. Raises ZeroDivisionError where the loop has no steady state."""
    _require_fit(problem, program)
    shifted = [problem.operating_state, problem.operating_input, problem.sensor.base, problem.actuator.base]
    if problem.is_family or problem.discrete or problem.D.any() or np.concatenate(shifted).any():
        raise ClaimError("this proof is for a continuous linear plant about the origin")
    assert problem.scale is not None
    plant = sample(problem, problem.scale, usual_pieces(problem))
    n, m, p, q, t = problem.n, problem.m, problem.p, plant.q, len(problem.tracked)
    first_word = n + m * plant.lags
    size = first_word + len(program.memory)
    first_channel = size + q + t
    rounded = tuple(index for index, row in enumerate(program.rows) if row.shift and row.terms)
    first_generator = first_channel + p + len(rounded)
    y = np.eye(first_generator + len(plant.generators))

    def pick(begin: int, end: int | None) -> Balls:
        return balls.matrix(y[begin:end])

    # A reading is the nearest count to the true value plus the noise.
    error = [
        balls.number(noise) / step + 0.5
        for noise, step in zip(problem.noise.tolist(), problem.sensor.step.tolist(), strict=True)
    ]
    sensors = plant.reading * pick(0, n) + balls.diagonal(error) * pick(first_channel, first_channel + p)
    references = balls.diagonal(problem.setpoint_counts.tolist()) * pick(size + q, first_channel)
    inputs = balls.stack([[sensors], [references], [pick(first_word, size)]])

    weights, errors = (
        balls.zeros(len(program.rows), len(program.signals)),
        balls.zeros(len(program.rows), len(y)),
    )
    for index, row in enumerate(program.rows):
        for operand, coefficient in row.terms:
            weights[index, operand] = balls.number(Fraction(coefficient, 2**row.shift))
    for channel, index in enumerate(rounded, first_channel + p):
        errors[index, channel] = balls.number(_rounding_size(program.rows[index]))
    among = balls.identity(len(program.rows)) - balls.part(
        weights, slice(None), slice(program.first_row, None)
    )
    results = among.solve(balls.part(weights, slice(None), slice(program.first_row)) * inputs + errors)
    signals = balls.stack([[inputs], [results]])

    commands = balls.stack([[balls.part(signals, list(program.commands))], [pick(n, first_word)]])
    vector = balls.stack([[pick(0, n)], [commands], [pick(size, size + q)], [pick(first_generator, None)]])
    on_their_way = balls.part(commands, slice(m * plant.lags))
    F = balls.stack(
        [[plant.following * vector], [on_their_way], [balls.part(signals, list(program.updates))]]
    )
    A, by_constants = (
        balls.part(F, slice(None), slice(size)),
        balls.part(F, slice(None), slice(size, first_channel)),
    )
    steady = (balls.identity(size) - A).solve(by_constants) if q + t else by_constants

    rest = balls.zeros(vector.nrows(), q + t)
    if t:
        load, setpoints = (
            balls.part(rows, slice(None), slice(size, first_channel))
            for rows in (pick(size, size + q), references)
        )
        sustained = balls.part(vector, slice(n + m), slice(first_channel)) * balls.stack(
            [[steady], [balls.identity(q + t)]]
        )
        point = _rest_point(problem, plant, sustained, load, setpoints)
        held = [[balls.part(point, slice(n, None))]] * plant.lags
        rest = balls.stack([[point], *held, [load], [balls.zeros(len(plant.generators), q + t)]])

    # These are integers, so one whose magnitude stays below limit + 1 is within its range.
    guarded = [*program.sensors, *(row.signal for row in program.rows)]
    per_limit = balls.diagonal([1 / balls.number(min(-signal.low, signal.high) + 1) for signal in guarded])
    names = [f"sensor {signal.label}" for signal in program.sensors]
    for number, row in enumerate(program.rows, program.first_row):
        names.append(
            f"{'actuator' if number in program.commands else 'the internal signal'} {row.signal.label}"
        )
    truncating = [k for k, index in enumerate(rounded) if program.rows[index].rounding == "toward-zero"]
    sizes = [balls.number(a) / b for a, b in zip(start.tolist(), problem.scale.tolist(), strict=True)]
    return System(
        plant=plant,
        size=size,
        constants=q + t,
        F=F,
        steady=steady,
        start=balls.matrix(y[:size, :n]) * balls.diagonal(sizes),
        rest=balls.part(rest, slice(n)),
        deviation=vector - rest * pick(size, first_channel),
        guards=per_limit * balls.stack([[sensors], [results]]),
        guard_names=tuple(names),
        channels=(
            *[Fixed()] * p,
            *(Sector(truncating.index(k)) if k in truncating else Fixed() for k in range(len(rounded))),
            *plant.generators,
        ),
        rounded=rounded,
        truncated=balls.part(results, [rounded[k] for k in truncating]),
    )
