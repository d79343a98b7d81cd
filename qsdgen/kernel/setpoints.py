"""How the setpoints that the loop sees can move. Everything here is in counts and in steps.

A **slew limiter** is a word of memory s and two rows, for a reference r that nothing else reads:

    g = clamp(K r - s, -L..L),    s_next = s + g,    and the update s <- s_next.

Call a_k = s_next / K the **aim** at step k. Then g = K a_k - s exactly. So the program does just what it
would do without that clamp if its reference were the aim, and the proofs treat it so. Where there is no
limiter, the aim is the reference itself. Before the first step it is 0.

A limiter moves its aim toward r, by L / K or until it is there. So the aim stays between values that r has
had, 0 among them, and the clamp of s_next never acts if its range holds K times that of r.
"""

import math
from dataclasses import dataclass
from fractions import Fraction

from qsdgen.errors import ClaimError
from qsdgen.kernel.problem import Problem, exact_time
from qsdgen.kernel.program import Program


@dataclass(frozen=True)
class Limiter:
    """A slew limiter in a program."""

    signals: tuple[int, int]
    """The numbers of g and of s_next."""
    slew: Fraction
    """L / K."""


def _limiter(program: Program, reference: int) -> Limiter | None:
    rows = dict(enumerate(program.rows, program.first_row))
    readers = [number for number, row in rows.items() if reference in dict(row.terms)]
    if len(readers) != 1 or reference in program.updates:
        return None
    g, terms = rows[readers[0]], dict(rows[readers[0]].terms)
    K = terms.pop(reference)
    if not (g.flag == 0 and g.shift == 0 and K > 0 and -g.signal.low == g.signal.high > 0):
        return None
    if list(terms.values()) != [-1] or not program.first_memory <= (s := min(terms)) < program.first_row:
        return None
    numbers = readers[0], program.updates[s - program.first_memory]
    s_next, ends = rows.get(numbers[1]), program.signals[reference]
    if s_next is None or s_next.shift or dict(s_next.terms) != {s: 1, readers[0]: 1}:
        return None
    holds = s_next.signal.low <= K * ends.low and K * ends.high <= s_next.signal.high
    is_command = any(number in program.commands for number in numbers)
    return Limiter(numbers, Fraction(g.signal.high, K)) if holds and not is_command else None


def limiters(program: Program) -> list[Limiter | None]:
    """For each reference of a sound program, its limiter if it has one of exactly that form."""
    return [_limiter(program, number) for number in range(len(program.sensors), program.first_memory)]


@dataclass(frozen=True)
class Course:
    """What is known of one aim a_k, and of its **moves** d_k = a_k - a_(k-1).

    A **resting** course is that of a setpoint which is left alone in the end. From `wait` steps after its
    last change on, a_k = r. A **following** course is that of a setpoint r_k = round(p_k) on a path p. From
    step `wait` on, |a_k - p_k| <= 1/2.
    """

    low: int
    high: int
    """The aim is always within low..high, which holds 0."""
    slew: Fraction
    """Every move is within this..."""
    wait: int
    jump: int = 0
    """...but the first may be larger by this much."""
    one_way: bool = False
    """No two moves have opposite signs."""
    rate: Fraction | None = None
    """Of a following course: the path's largest move."""
    gap: int = 0
    """Of a following course: from step `wait` on, |a_k - r_k| <= gap."""

    @property
    def reach(self) -> int:
        """The largest magnitude of the aim."""
        return max(-self.low, self.high)


Courses = tuple[Course, ...]
"""One for each setpoint."""


def wait_for(courses: Courses) -> int:
    """The longest `wait`."""
    return max((course.wait for course in courses), default=0)


def _resting(low: int, high: int, limiter: Limiter | None, *, changes_any: bool) -> Course:
    """The aim has at most `distance` to go after the last change, and its first move is at that very step."""
    distance = high - low if changes_any else max(-low, high)
    if limiter is None or limiter.slew >= distance:
        return Course(low, high, Fraction(distance), 0, one_way=not changes_any)
    return Course(low, high, limiter.slew, math.ceil(distance / limiter.slew) - 1, one_way=not changes_any)


def _following(low: int, high: int, limiter: Limiter | None, rate: Fraction) -> Course:
    """The path may begin anywhere in the range. Two successive setpoints differ by at most rate + 1.

    Let e_k = a_k - p_k. Where the clamp does not act, a_k = r_k and |e_k| <= 1/2. Where it holds a rising aim
    back, a_k < r_k gives e_k < 1/2, and e_k >= e_(k-1) + slew - rate; and likewise for a falling one. So

        |e_k| <= max(1/2, |e_(k-1)| - (slew - rate)),    while |e_0| <= reach + 1/2.

    Once |e| <= 1/2, the aim is within 1 of the setpoint. If slew >= rate + 1, the clamp never acts again.
    """
    reach = max(-low, high)
    if limiter is None:
        return Course(low, high, min(rate + 1, Fraction(high - low)), 0, jump=reach, rate=rate)
    if not limiter.slew > rate:
        raise ClaimError(
            f"tracking.rate moves a setpoint by {float(rate):.4g} counts in a period, "
            f"but the controller follows by only {float(limiter.slew):.4g}"
        )
    wait = math.ceil(reach / (limiter.slew - rate)) + 1
    return Course(low, high, limiter.slew, wait, rate=rate, gap=int(limiter.slew < rate + 1))


@dataclass(frozen=True)
class Movement:
    """The courses that a claim is about. Both are empty where the aims are constants."""

    resting: Courses = ()
    following: Courses = ()
    """Empty without `tracking.rate`."""


def movement(problem: Problem, program: Program) -> Movement:
    """For a program that fits the problem. Raises ClaimError for what no proof covers."""
    found, rates = limiters(program), problem.setpoint_rate
    moves = bool(found) and (any(found) or problem.changes_any or rates is not None)
    if problem.saturation_allowed and (moves or problem.sample_jitter):
        raise ClaimError(
            'no proof covers goal.saturation = "allow" with a moving setpoint or uneven sampling'
        )
    if rates is not None and not (len(rates) == len(found) > 0 and all(0 <= v < math.inf for v in rates)):
        raise ClaimError("tracking.rate needs a finite number, 0 or above, for each tracked sensor")
    if not moves:
        return Movement()
    parts = [(ends.low, ends.high, limiter) for ends, limiter in zip(program.references, found, strict=True)]
    resting = tuple(_resting(*part, changes_any=problem.changes_any) for part in parts)
    if rates is None:
        return Movement(resting)
    period = exact_time(problem.period) * (1 + Fraction(problem.clock))
    steps = problem.sensor.step[list(problem.tracked)]
    in_counts = [Fraction(v) * period / Fraction(step) for v, step in zip(rates, steps, strict=True)]
    return Movement(resting, tuple(_following(*part, v) for part, v in zip(parts, in_counts, strict=True)))
