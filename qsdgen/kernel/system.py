"""An exact linear plant and the integer program as one linear system, in ball arithmetic.

As long as no clamp acts, z+ = F y holds exactly, with y = [z; c; w]:

- z, the state: x less the operating state, over its scale; the commands in flight to the plant, newest
  first; and the program's memory.
- c, the constants, each within 1: the loads over their limits; each setpoint's place in its range; and,
  where count 0 or the middle of a range is off the operating point, the number 1 itself.
- w, the channels: each sensor's error and each row's rounding over its size; the plant's generators; and,
  with uneven sampling, the counts by which each reading misses the one that is on time.

Where the aims move (see `setpoints`), the setpoints' entries of c are the aims of this step over `aim_units`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from qsdgen.kernel import balls, wiring
from qsdgen.kernel.arrays import Array
from qsdgen.kernel.balls import Balls
from qsdgen.kernel.blocks import Blocks
from qsdgen.kernel.channels import Channel, Fixed, Sector, SwingBounded
from qsdgen.kernel.flow import Levels
from qsdgen.kernel.problem import Problem, exact_time
from qsdgen.kernel.program import Program
from qsdgen.kernel.sampled import SampledPlant, sample
from qsdgen.kernel.setpoints import Movement, movement
from qsdgen.kernel.uneven import start_at_zero

STATE = ("x", "memory")
CONSTANTS = ("loads", "one")
CHANNELS = ("sensor_errors", "mistimings")
"""The first and the last block of z, of c and of w."""


@dataclass(frozen=True, eq=False)
class System:
    """Every matrix but `steady` and `start` is rows over y."""

    plant: SampledPlant
    y: Blocks
    F: Balls
    steady: Balls
    """The z that c alone sustains, from c."""
    start: Balls
    """The first z, from the first x as a share of the start box."""
    vector: Balls
    """The plant vector."""
    at_rest: Balls
    """Its value at the rest point, which depends on c alone. Zero without tracking."""
    given: Balls
    """The loads and the setpoints in the spec's units, and then the number 1 if y holds it."""
    guards: Balls
    """(v - middle) / room, for each of `wiring.guards`."""
    guard_names: tuple[str, ...]
    channels: tuple[Channel, ...]
    rounded: tuple[int, ...]
    """The rows that the block "roundings" is about."""
    truncated: Balls
    """The results of the rows that truncate toward zero."""
    tracked: tuple[int, ...]
    movement: Movement
    aim_units: tuple[int, ...]
    """In counts. Empty where the aims are constants."""
    sample_jitter: Fraction
    """In periods."""

    @property
    def swings(self) -> int:
        """How many there are, of the commands and of the readings."""
        return len(self.plant.swings) + self.y.length("mistimings")

    @property
    def unmoving(self) -> Balls:
        """Takes c to itself, but with 0 for the aims that move."""
        moving = self.y.pick("setpoints").sum(axis=0) * bool(self.aim_units)
        return balls.diagonal((1 - moving)[self.y.span(*CONSTANTS)])

    @property
    def size(self) -> int:
        """The length of z."""
        return self.y.length(*STATE)

    def columns(self, rows: Balls, blocks: tuple[str, str]) -> Balls:
        """The part of some rows over y that acts on z, on c or on w."""
        return balls.part(rows, slice(None), self.y.span(*blocks))


def _reading_bias(problem: Problem) -> list[Fraction]:
    """Each sensor's true value at the operating point, in counts."""
    state = [Fraction(value) for value in problem.operating_state.tolist()]
    values = [
        sum(Fraction(c) * x for c, x in zip(row, state, strict=True) if x) for row in problem.C.tolist()
    ]
    parts = zip(values, problem.sensor.exact_zero, problem.sensor.step.tolist(), strict=True)
    return [(value - zero) / Fraction(step) for value, zero, step in parts]


def _is_off_centre(problem: Problem) -> bool:
    """Whether y needs the constant 1."""
    offsets = [*_reading_bias(problem), *wiring.input_bias(problem), *wiring.setpoint_box(problem)[0]]
    return any([*offsets, *problem.sensor.origin, *problem.actuator.origin])


def _diagonal(values: Sequence[Fraction]) -> Balls:
    return balls.diagonal([balls.number(value) for value in values])


def _rest_point(plant: SampledPlant, tracked: list[int], near: Balls, load: Balls, readings: Balls) -> Balls:
    """The [x; u] nearest `near` with A x + B u + E load = 0 and C x + D u = `readings` where tracked.

    Writing these equations as M [x; u] = b, that is near + M' (M M')^-1 (b - M near). It is the only
    solution where as many sensors are tracked as there are actuators.
    """
    n, m = plant.n, plant.m
    sensed = balls.part(balls.stack([[plant.reading, plant.feedthrough]]), tracked)
    M = balls.stack([[balls.part(plant.rates, slice(n), slice(n + m))], [sensed]])
    b = balls.stack([[-balls.part(plant.rates, slice(n), slice(n + m, None)) * load], [readings]])
    return near + M.transpose() * (M * M.transpose()).solve(b - M * near)


def assemble(
    problem: Problem, program: Program, start: Array, pieces: int, grading: Levels | None = None
) -> System:
    """Call within `working_precision`. Raises ZeroDivisionError where the loop has no steady state."""
    wiring.require_fit(problem, program)
    assert problem.scale is not None
    plant, tracked = sample(problem, problem.scale, pieces, grading), list(problem.tracked)
    n, m, rounded, off_centre = problem.n, problem.m, wiring.rounded_rows(program), _is_off_centre(problem)
    y = Blocks(
        x=n,
        in_flight=m * plant.lags,
        memory=len(program.memory),
        loads=plant.q,
        setpoints=len(tracked),
        one=int(off_centre),
        sensor_errors=problem.p,
        roundings=len(rounded),
        generators=len(plant.generators),
        mistimings=problem.p if problem.sample_jitter else 0,
    )

    def pick(first: str, last: str | None = None) -> Balls:
        return balls.matrix(y.pick(first, last))

    def constant(values: Sequence[Fraction]) -> Balls:
        """Rows over y with these values, which are all zero unless y holds the number 1."""
        return _diagonal(values) * balls.matrix(np.ones((len(values), y.length("one")))) * pick("one")

    input_bias, reading_bias = wiring.input_bias(problem), constant(_reading_bias(problem))
    sensors = plant.reading * pick("x") + reading_bias
    sensors += _diagonal(wiring.sensor_errors(problem)) * pick("sensor_errors")
    if problem.sample_jitter:
        sensors += pick("mistimings")
    if lag := plant.reading_lag:
        seen = balls.part(pick("in_flight"), slice(m * (lag - 1), m * lag))
        sensors += plant.feedthrough * (seen + constant(input_bias))
    middles, half_widths = wiring.setpoint_box(problem)
    moves = movement(problem, program)
    aim_units = tuple(max(course.reach, 1) for course in moves.resting)
    if aim_units:
        middles, half_widths = [Fraction(0)] * len(tracked), [Fraction(unit) for unit in aim_units]
    references = constant(middles) + _diagonal(half_widths) * pick("setpoints")
    inputs = balls.stack([[sensors], [references], [pick("memory")]])
    results = wiring.results(program, inputs, pick("roundings"))
    signals = balls.stack([[inputs], [results]])

    commands = balls.stack([[balls.part(signals, list(program.commands))], [pick("in_flight")]])
    applied = commands + constant(input_bias * (plant.lags + 1))
    vector = balls.stack([[pick("x")], [applied], [pick("loads")], [pick("generators")]])
    in_flight, memory = (
        balls.part(commands, slice(m * plant.lags)),
        balls.part(signals, list(program.updates)),
    )
    F = balls.stack([[plant.following * vector], [in_flight], [memory]])

    # z = A z + G c has the solution z = (I - A)^-1 G c.
    A, G = (balls.part(F, slice(None), y.span(*blocks)) for blocks in (STATE, CONSTANTS))
    steady = (balls.identity(A.nrows()) - A).solve(G) if G.ncols() else G
    at_rest = balls.zeros(vector.nrows(), y.size)
    if tracked:
        sustained = pick(*STATE).transpose() * steady + pick(*CONSTANTS).transpose()
        near = balls.part(vector, slice(n + m)) * sustained * pick(*CONSTANTS)
        point = _rest_point(
            plant, tracked, near, pick("loads"), references - balls.part(reading_bias, tracked)
        )
        held = [[balls.part(point, slice(n, None))]] * plant.lags
        at_rest = balls.stack([[point], *held, [pick("loads")], [balls.zeros(len(plant.generators), y.size)]])

    guards = wiring.guards(program, centred=off_centre)
    guarded = balls.stack([[sensors], [results]]) - constant([guard.middle for guard in guards])
    truncating = [index for index in rounded if program.rows[index].rounding == "toward-zero"]
    roundings = [Sector(truncating.index(index)) if index in truncating else Fixed() for index in rounded]
    box = [Fraction(a) / Fraction(b) for a, b in zip(start.tolist(), problem.scale.tolist(), strict=True)]
    sample_jitter = exact_time(problem.sample_jitter) / exact_time(problem.period)
    if sample_jitter:
        box = start_at_zero(plant, box, input_bias, sample_jitter)
    mistimings = [SwingBounded(len(plant.swings) + j) for j in range(y.length("mistimings"))]
    loads = balls.diagonal(problem.load) * pick("loads")
    setpoints = balls.diagonal(problem.sensor.step[tracked]) * references
    return System(
        plant=plant,
        y=y,
        F=F,
        steady=steady,
        start=pick(*STATE) * pick("x").transpose() * _diagonal(box),
        vector=vector,
        at_rest=at_rest,
        given=balls.stack([[loads], [setpoints], [pick("one")]]),
        guards=_diagonal([guard.weight for guard in guards]) * guarded,
        guard_names=tuple(guard.name for guard in guards),
        channels=(*[Fixed()] * problem.p, *roundings, *plant.generators, *mistimings),
        rounded=rounded,
        truncated=balls.part(results, truncating),
        tracked=problem.tracked,
        movement=moves,
        aim_units=aim_units,
        sample_jitter=sample_jitter,
    )
