"""How a program meets the converters, and where it rounds and clamps. Both proofs start from here."""

from dataclasses import dataclass
from fractions import Fraction

from qsdgen.errors import ClaimError
from qsdgen.kernel import balls
from qsdgen.kernel.balls import Balls
from qsdgen.kernel.problem import Problem
from qsdgen.kernel.program import Program, Row
from qsdgen.kernel.setpoints import limiters

_NEAREST = Fraction(1, 2) + Fraction(1, 10**6)
"""How many counts the operating input may lie from count 0. A near tie may be settled either way."""


def require_fit(problem: Problem, program: Program) -> None:
    """Raise ClaimError unless the program is sound, and reads and drives the problem's converters."""
    if faults := program.faults():
        raise ClaimError(f"the program is unsound: {faults[0]}")
    sensor, actuator, signals = problem.sensor, problem.actuator, program.signals
    tracked = list(problem.tracked)
    setpoints = problem.setpoint_low.clip(max=0), problem.setpoint_high.clip(min=0)
    commands = [signals[number] for number in program.commands]
    for name, found, (low, high), origin, step in (
        ("sensors", program.sensors, (sensor.low, sensor.high), sensor.origin, sensor.step),
        ("setpoints", program.references, setpoints, sensor.origin[tracked], sensor.step[tracked]),
        ("actuators", commands, (actuator.low, actuator.high), actuator.origin, actuator.step),
    ):
        counts = list(zip(low.tolist(), high.tolist(), origin.tolist(), strict=True))
        if [(signal.low, signal.high, signal.origin) for signal in found] != counts:
            raise ClaimError(f"the program's {name} do not have the counts that the spec gives them")
        for signal, worth in zip(found, step.tolist(), strict=True):
            if signal.worth != worth:
                raise ClaimError(
                    f"the program says that a count of {signal.name} is worth {signal.worth:.10g}, "
                    f"but the spec's step is {worth:.10g}"
                )
    # The claim starts each actuator at the count nearest its operating value, and the proofs at count 0.
    for signal, bias in zip(commands, input_bias(problem), strict=True):
        if (bias > _NEAREST and signal.low < 0) or (bias < -_NEAREST and signal.high > 0):
            raise ClaimError(f"count 0 of {signal.name} is not the one nearest the operating input")


def input_bias(problem: Problem) -> list[Fraction]:
    """How many counts each actuator's count 0 lies above the operating input."""
    actuator = problem.actuator
    parts = zip(actuator.exact_zero, problem.operating_input.tolist(), actuator.step.tolist(), strict=True)
    return [(zero - Fraction(operating)) / Fraction(step) for zero, operating, step in parts]


def sensor_errors(problem: Problem) -> list[Fraction]:
    """The most counts by which each reading misses the true value: the noise, and then half a count."""
    parts = zip(problem.noise.tolist(), problem.sensor.step.tolist(), strict=True)
    return [Fraction(noise) / Fraction(step) + Fraction(1, 2) for noise, step in parts]


def setpoint_box(problem: Problem) -> tuple[list[Fraction], list[Fraction]]:
    """The middle and the half width of each setpoint's range, in counts."""
    ends = list(zip(problem.setpoint_low.tolist(), problem.setpoint_high.tolist(), strict=True))
    return [Fraction(high + low, 2) for low, high in ends], [Fraction(high - low, 2) for low, high in ends]


def rounded_rows(program: Program) -> tuple[int, ...]:
    """The rows whose division can leave a remainder. Each has a channel."""
    return tuple(index for index, row in enumerate(program.rows) if row.shift and row.terms)


def rounding_size(row: Row) -> Fraction:
    """The most by which a row's result, before its clamp, differs from sum(coefficient * operand) / 2^shift.

    Let u = 2^last_shift. The sum over u is a multiple of 1 / u, so truncation takes off at most 1 - 1 / u.
    Rounding to nearest adds at most 1/2, and takes off at most 1/2 - 1 / u; it does nothing if u = 1. Before
    that, each product that has a fraction lost less than 1 from the sum, which is 1 / u of the result.
    """
    unit = Fraction(2**row.last_shift)
    if row.rounding != "nearest":
        return 1 - 1 / unit
    added, taken = (Fraction(1, 2), Fraction(1, 2) - 1 / unit) if unit > 1 else (Fraction(0), Fraction(0))
    return max(added, taken + sum(fraction != 0 for _, _, fraction in row.parts) / unit)


def results(program: Program, inputs: Balls, roundings: Balls, clamps: Balls | None = None) -> Balls:
    """Each row's result, from rows for the sensors, references and memory, and for the roundings.

    With W = coefficients / 2^shift, results = W [inputs; results] + errors. The part of W among the results
    is strictly lower triangular, so this has one solution. If clamps may act, `clamps` gives what each adds.
    """
    count, rounded = len(program.rows), rounded_rows(program)
    W, sizes = balls.zeros(count, program.first_row + count), balls.zeros(count, len(rounded))
    for index, row in enumerate(program.rows):
        for operand, coefficient in row.terms:
            W[index, operand] = balls.number(Fraction(coefficient, 2**row.shift))
    for channel, index in enumerate(rounded):
        sizes[index, channel] = balls.number(rounding_size(program.rows[index]))
    on_inputs = balls.part(W, slice(None), slice(program.first_row))
    on_results = balls.part(W, slice(None), slice(program.first_row, None))
    direct = on_inputs * inputs + sizes * roundings
    return (balls.identity(count) - on_results).solve(direct if clamps is None else direct + clamps)


@dataclass(frozen=True)
class Guard:
    """A clamp, which does not act on a value v while |v - middle| < room.

    The value is an integer, so it is within low..high as soon as it is strictly between low - 1 and
    high + 1. A clamp can be the first to act only at a step up to which the loop was linear. So if the
    linear loop keeps every guard, then by induction on the steps and the rows no clamp ever acts.
    """

    name: str
    middle: Fraction
    room: Fraction
    of_limiter: bool = False
    """`setpoints` accounts for the two clamps of a slew limiter, so they need no guard."""

    @property
    def weight(self) -> Fraction:
        """The guard is kept while weight |v - middle| < 1."""
        return Fraction(0) if self.of_limiter else 1 / self.room


def guards(program: Program, *, centred: bool) -> list[Guard]:
    """One for each sensor, then one for each row. Unless `centred`, each is symmetric about zero."""

    def guard(kind: str, number: int) -> Guard:
        signal = program.signals[number]
        low, high = signal.low, signal.high
        middle, half = (Fraction(high + low, 2), Fraction(high - low, 2)) if centred else (0, min(-low, high))
        return Guard(
            f"{kind} {signal.label or signal.name}", Fraction(middle), Fraction(half + 1), number in exempt
        )

    exempt = {number for limiter in limiters(program) if limiter for number in limiter.signals}
    return [guard("sensor", number) for number in range(len(program.sensors))] + [
        guard("actuator" if number in program.commands else "the internal signal", number)
        for number in range(program.first_row, len(program.signals))
    ]
