"""The search for a PID's gains. It needs no gradients, so it serves long dead times too.

The gains are kp (1 + 1 / (Ti s) + Td s / (tf s + 1)), and the search moves the logarithms of |kp|, Ti, Td
and tf by the method of Nelder and Mead. So all gains keep one sign, and no unit matters.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy.optimize import minimize

from qsdgen.analysis.estimate import Estimate, estimate
from qsdgen.common import Array
from qsdgen.design import overshoot
from qsdgen.design.family import Family, Place
from qsdgen.design.family_survey import Survey
from qsdgen.design.given import given_controller
from qsdgen.model.controller import Controller
from qsdgen.model.loop import Loop
from qsdgen.model.plant import Plant
from qsdgen.numerics.linalg import TINY
from qsdgen.spec.types import GivenController, Pid

_KEPT_BACK = 1.01
"""Each goal is met with this to spare, for the printed digits, the fixed point and the rough estimates."""
_PRICE = 10.0
"""Missing a goal by 1% costs as much as this many percent of the aim."""
_UNSTABLE = 1e4
"""More than any stable loop costs."""
_CROSSOVERS_PER_DECADE, _LOWEST_CROSSOVER, _HIGHEST_CROSSOVER = 3, 1e-4, 1.0
"""First guesses put the loop's crossover at these frequencies, in radians a sample."""
_INTEGRAL_TIMES, _DERIVATIVE_TIMES = (0.2, 2.0, 10.0), (0.5, 3.0)
"""Of the first guesses, times the crossover frequency."""
_USUAL_FILTER = 0.15
"""tf / Td of the first guesses."""
_LEAST_FILTER = 0.5
"""In periods. Tustin's rule turns a shorter tf into a pole that rings at half the sample rate."""
_LONGEST_FILTER = 2.0
"""tf / Td. With more, the derivative is no more than a slowly fading gain."""
_SIMPLEX_SIZES = (0.7, 0.25)
"""The search runs once from a simplex of each size, since one that collapses at a kink cannot recover."""
_EVALUATIONS_PER_GAIN, _TOLERANCE = 40, 3e-3
_REVIEWS = 5

Aim = Literal["ripple", "decay", "sensitivity"]


@dataclass(frozen=True)
class Terms:
    """Which terms a PID has beside the proportional one."""

    integral: bool
    derivative: bool


@dataclass(frozen=True)
class Goals:
    """What is minimised (or, for the decay, maximised), and the limits on the rest."""

    aim: Aim
    decay: float
    peak_sensitivity: float


@dataclass(frozen=True, eq=False)
class Tuning:
    """Gains, and how they fare."""

    pid: Pid
    figures: Estimate
    value: float
    """The logarithm of the aim."""
    excess: float
    """The sum of the logarithms of the factors by which goals are missed, and the overshoot past its aim."""

    @property
    def cost(self) -> float:
        """What the search minimises."""
        return self.value + _PRICE * self.excess

    @property
    def rank(self) -> tuple[float, float]:
        """Less is better."""
        return self.excess, self.value


def _frequency_response(plant: Plant, frequency: float) -> complex:
    """From the actuator to the sensor in the spec's units, at a frequency in radians a sample."""
    z, spec = np.exp(1j * frequency), plant.spec
    pushed = np.tensordot(z ** -np.arange(len(plant.Gamma)), plant.Gamma, 1)
    counts = plant.reading @ np.linalg.lstsq(z * np.eye(spec.n) - plant.Phi, pushed, rcond=None)[0]
    counts = (counts + plant.feedthrough * z**-plant.reading_lag) * z**-plant.dead
    return complex(counts[0, 0] * spec.sensor.step[0] / spec.actuator.step[0])


class Tuner:
    """Tunes the PIDs of some `Terms` for a plant, or for a family around it."""

    def __init__(self, plant: Plant, terms: Terms, family: Family | None) -> None:
        self.plant, self.terms, self.family, self._period = plant, terms, family, plant.spec.period
        self.places: list[Place] = []
        """Of the plant's cases."""
        self._figures: dict[Pid, Estimate] = {}
        self._overshoots: dict[Pid, float] = {}
        self._nominal = overshoot.nominal_plants(plant) if plant.spec.overshoot is not None else []
        """The plants on which `goal.overshoot` is judged."""
        if family:
            self._use(list(dict.fromkeys([family.centre, *family.caution.suspects])))

    def _use(self, places: list[Place]) -> None:
        assert self.family is not None
        self.places, self._figures = places, {}
        self.plant = replace(self.plant, cases=tuple(map(self.family.member, places)))

    def controller(self, pid: Pid) -> Controller:
        """The controller for these gains. Its graph depends on them, so each has a loop of its own."""
        return given_controller(self.plant, GivenController(pid))

    def _review(self, pid: Pid, thorough: bool) -> bool:
        """Add the members that are worst under these gains to the cases. Says whether any was new."""
        if self.family is None:
            return False
        controller = self.controller(pid)
        survey = Survey(self.family, controller, self.places)
        if not survey.review(controller.weights, thorough):
            return False
        self._use(survey.places if not thorough else list(dict.fromkeys(self.places + survey.places)))
        return True

    def _overshoot(self, pid: Pid) -> float:
        if pid not in self._overshoots:
            self._overshoots[pid] = min(overshoot.overshoot_of(self._nominal, self.controller(pid)), 1.0)
        return self._overshoots[pid]

    def judge(self, pid: Pid, goals: Goals) -> Tuning:
        """The gains with their figures, at their worst over the cases known."""
        if pid not in self._figures:
            controller = self.controller(pid)
            self._figures[pid] = estimate(Loop(self.plant, controller), controller.weights, rough=True)
        figures = self._figures[pid]
        if not np.isfinite([*figures.bounds, *figures.usage, figures.peak_sensitivity]).all():
            return Tuning(pid, figures, 0.0, _UNSTABLE - figures.decay * self._period)
        shortfalls = [
            figures.usage.max(),
            goals.decay / figures.decay,
            figures.peak_sensitivity / goals.peak_sensitivity,
        ]
        excess = sum(math.log(max(_KEPT_BACK * each, 1.0)) for each in shortfalls)
        if self._nominal:
            excess += max(0.0, self._overshoot(pid) - overshoot.aim(self.plant.spec))
        aims = {
            "ripple": figures.bounds.max(),
            "decay": 1 / figures.decay,
            "sensitivity": figures.peak_sensitivity,
        }
        return Tuning(pid, figures, math.log(aims[goals.aim] + TINY), excess)

    def _pid(self, sign: float, logarithms: Array) -> Pid:
        values = np.exp(logarithms).tolist()
        kp = math.copysign(values.pop(0), sign)
        ki = kp / values.pop(0) if self.terms.integral else 0.0
        if not self.terms.derivative:
            return Pid(kp, ki, 0.0, 0.0)
        Td, tf = values
        return Pid(kp, ki, kp * Td, max(min(tf, _LONGEST_FILTER * Td), _LEAST_FILTER * self._period))

    def _logarithms(self, pid: Pid) -> Array:
        times = [pid.kp / pid.ki] if self.terms.integral else []
        return np.log([abs(pid.kp), *times, *([pid.kd / pid.kp, pid.tf] if self.terms.derivative else [])])

    def guesses(self) -> Iterator[Pid]:
        """PIDs of several shapes that make the loop gain 1 at one frequency or another."""
        fastest = _HIGHEST_CROSSOVER * min(1.0, 2 / (1 + self.plant.dead + self.plant.lags))
        slowest = min(
            fastest / 100, max((self.plant.spec.decay or 0.0) * self._period / 10, _LOWEST_CROSSOVER)
        )
        count = math.ceil(_CROSSOVERS_PER_DECADE * math.log10(fastest / slowest)) + 1
        for frequency in np.geomspace(slowest, fastest, count):
            plant, time = _frequency_response(self.plant, frequency), self._period / frequency
            for Ti in _INTEGRAL_TIMES if self.terms.integral else [math.inf]:
                for Td in _DERIVATIVE_TIMES if self.terms.derivative else [0.0]:
                    loop = plant * (1 - 1j / Ti + 1j * Td / (1j * _USUAL_FILTER * Td + 1))
                    # A loop with a phase margin lags by less than half a turn at its crossover.
                    kp = math.copysign(1 / (abs(loop) + TINY), -loop.imag)
                    tf = max(_USUAL_FILTER * Td * time, _LEAST_FILTER * self._period) if Td else 0.0
                    yield Pid(kp, kp / (Ti * time), kp * Td * time, tf)

    def extended(self, pid: Pid) -> Pid:
        """Gains of a simpler kind, with a little of the derivative that they lack."""
        if pid.kd or not self.terms.derivative:
            return pid
        Td = max(self.plant.spec.delay / 3, self._period)
        return replace(pid, kd=pid.kp * Td, tf=Td)

    def _descend(self, start: Tuning, goals: Goals, size: float) -> Tuning:
        seen, origin = [start], self._logarithms(start.pid)

        def cost(logarithms: Array) -> float:
            seen.append(self.judge(self._pid(start.pid.kp, logarithms), goals))
            return seen[-1].cost

        options = {
            "initial_simplex": origin + size * np.eye(len(origin) + 1, len(origin), -1),
            "maxfev": _EVALUATIONS_PER_GAIN * len(origin),
            "xatol": 10 * _TOLERANCE,
            "fatol": _TOLERANCE,
        }
        minimize(cost, origin, method="Nelder-Mead", options=options)
        return min(seen, key=lambda each: each.rank)

    def tune(self, goals: Goals, starts: list[Pid]) -> Tuning:
        """The best gains that a search finds from the best of `starts`."""
        best = min((self.judge(pid, goals) for pid in starts), key=lambda each: each.cost)
        if self._review(best.pid, thorough=False):
            best = min((self.judge(pid, goals) for pid in starts), key=lambda each: each.cost)
        for size in _SIMPLEX_SIZES:
            best = self._descend(best, goals, size)
        for _ in range(_REVIEWS):
            if not self._review(best.pid, thorough=True):
                break
            best = self._descend(self.judge(best.pid, goals), goals, _SIMPLEX_SIZES[-1])
        return best
