"""Chooses the smoothing and the feed-forward of one setpoint's shaper: see `design.limiter`.

Let h be a signal's response to a unit step of the target, less its final value. Whatever the setpoint does,
the limiter's steps are within L, so they add at most L sum |h| to that signal. The room under each
converter's limit therefore gives the largest L. A move of R counts is then a ramp of N = R / L steps, and
t steps after its end the error is the mean of the sensor's h over t..t + N, as a share of the move.

With H the response to a step added to a demand, and p the pole, the three gains add to h multiples of

    H,    p (1 - 1/z) / (1 - p/z) H,    (1 - 1/z) H.

Their three zeros can cancel three slow poles of the loop, so a gentle feedback need not mean a slow move.
Least squares give the first guesses, and the method of Nelder and Mead then shortens the move itself.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from qsdgen.analysis.clamped import BAND
from qsdgen.common import Array
from qsdgen.model.delay import Stepper
from qsdgen.model.loop import Loop
from qsdgen.numerics.linalg import TINY

_TIME_CONSTANTS = 12
"""A response is followed for this many of the loop's slowest."""
_SHORTEST, _LONGEST = 64, 2**18
_SAMPLES = 400
_SLOWEST_LAG = 1.5
"""The longest lag that is tried, in those time constants."""
_POLES_TRIED, _POLES_REFINED = 12, 3
_EFFORTS = (1e-8, 1e-6, 1e-4, 1e-3, 1e-2, 0.1, 1.0, 10.0)
"""Weights on the room used, against the error, in the first guesses."""
_LATENESS = (0, 2, 4)
"""In the first guesses, the squared error is weighted by these powers of the time."""
_BAND_AIMED_AT = 0.85 * BAND
_OVERSHOOT_PRICE = 100.0
"""An overshoot of 1% past the aim costs as much as this many percent of the time."""
_RATE_PRICE = 10.0
_WORTH_A_LAG = 1.05
"""Smoothing costs a word and a row, so it must shorten the move by this factor."""
_EVALUATIONS_PER_GAIN, _MOST_EVALUATIONS = 50, 400
_SIMPLEX_SIZES = (0.3, 0.1)


@dataclass(frozen=True, eq=False)
class Wishes:
    """For one setpoint, in counts and steps."""

    move: float
    """The largest change."""
    least_slew: float
    """What `tracking.rate` asks of the limiter; 0 without it. With it, the following error counts too."""
    overshoot: float
    decay: float
    """Of the loop's slowest pole."""


@dataclass(frozen=True, eq=False)
class Shape:
    """A choice, and how it fares."""

    pole: float
    gains: Array
    """actuator x 3, to add to F, F_lag and F_step."""
    slew: float
    tail: float
    """The steps from the end of the largest move's ramp until the sensors stay within the band."""
    overshoot: float
    """After a step too small to be slewed. A ramp is a mean of such steps, so no move has more."""
    cost: float


def _step_responses(loop: Loop, watched: Array, setpoint: int, steps: int) -> Array:
    """row x column x time, less the final values: to a step of the target, then to one on each demand.

    The first time is the one before the step.
    """
    controller, size, path = loop.controller, loop.moving, loop.controller.path
    assert path is not None
    rows, injection = loop.close(controller.weights), loop.injection(controller.weights)
    drives = np.column_stack(
        [rows[:, loop.setpoint_columns[setpoint]], injection[:, path.demands - controller.first_node]]
    )
    A = rows[:size, :size]
    rest = np.linalg.solve(np.eye(size) - A, drives[:size])
    if loop.is_delayed:  # the chains are empty at first, which is not a free response about the rest point
        count = drives.shape[1]
        held = np.block([[A, drives[:size]], [np.zeros((count, size)), np.eye(count)]])
        stepper = Stepper(held, np.append(loop.lags[:size], [1] * count), np.eye(size + count)[:, size:])
        states = stepper.run(math.ceil(steps / stepper.block), 1)[:steps, :size] - rest
    else:
        states, power = -rest[None], A
        while len(states) < steps:
            states, power = np.concatenate([states, power @ states[: steps - len(states)]]), power @ power
    before = -(rows[watched, :size] @ rest + drives[watched])
    return np.concatenate([before[None], rows[watched, :size] @ states]).transpose(1, 2, 0)


class Chooser:
    """The responses of one setpoint, and the search among them."""

    def __init__(
        self, nominal: Loop, cases: list[Loop], rooms: list[Array], setpoint: int, wishes: Wishes
    ) -> None:
        """The loops have a limiter with F alone. `rooms` is what this setpoint may add to guarded rows."""
        spec, controller, self.wishes = nominal.plant.spec, nominal.controller, wishes
        assert controller.path is not None
        steps = int(np.clip(_TIME_CONSTANTS / wishes.decay + 4 * nominal.lags.max(), _SHORTEST, _LONGEST))
        self._times = np.unique(np.geomspace(1, steps, _SAMPLES).astype(int)) - 1
        self._spans = np.gradient(self._times.astype(float))
        tracked = np.array(spec.tracked)
        errors = _step_responses(nominal, nominal.signals.start + tracked, setpoint, steps)
        # The other tracked sensors should keep still, each as measured by its own range.
        sizes = np.maximum(spec.setpoint_counts, 1.0)
        errors *= (sizes[setpoint] / sizes)[:, None, None]
        used = [
            _step_responses(case, case.guarded, setpoint, steps) / room[:, None, None]
            for case, room in zip(cases, rooms, strict=True)
        ]
        self._responses, self._own, self._tracked = np.concatenate([errors, *used]), setpoint, len(tracked)
        # F changes only as the integrals could, so that the rest point stays where it is.
        self._integral_gain = controller.weights[
            controller.block(controller.path.demands, controller.path.integrals)
        ]
        self._F = controller.weights[
            controller.path.demands - controller.first_node, controller.path.targets[setpoint]
        ]

    def _bases(self, pole: float) -> tuple[Array, Array]:
        """row x time x (1 + unknowns): the responses, and the tracked sensors' summed up to each time."""
        from scipy.signal import lfilter  # slow to import, and only setpoints need it

        first, added = self._responses[:, :1, 1:], self._responses[:, 1:, 1:]
        pulses = np.diff(self._responses[:, 1:], axis=2)
        parts = [first, np.einsum("rat,ai->rit", added, self._integral_gain), pulses]
        every = np.concatenate([*parts, lfilter([pole], [1, -pole], pulses)] if pole else parts, axis=1)
        own = every[: self._tracked]
        summed = np.cumsum(own, axis=2) - own
        return every[:, :, self._times].transpose(0, 2, 1), summed[:, :, self._times].transpose(0, 2, 1)

    def _judge(self, pole: float, bases: tuple[Array, Array], unknowns: Array) -> Shape:
        wishes, factors, times = self.wishes, np.append(1.0, unknowns), self._times
        responses, summed = bases[0] @ factors, bases[1] @ factors
        sums = np.abs(responses) @ self._spans
        slew = min(1 / (sums[self._tracked :].max() + TINY), wishes.move)
        ramp = wishes.move / slew
        late = np.abs([np.interp(times + ramp, times, each) - each for each in summed]).max(axis=0) / ramp
        tail = 0.0
        if len(outside := np.flatnonzero(late[:-1] > _BAND_AIMED_AT)):
            k = outside[-1]
            tail = times[k] + (times[k + 1] - times[k]) * min(
                1.0, (late[k] - _BAND_AIMED_AT) / abs(late[k] - late[k + 1] + TINY)
            )
        overshoot = max(0.0, responses[self._own].max())
        cost = math.log(ramp + tail) + _OVERSHOOT_PRICE * max(0.0, overshoot - wishes.overshoot)
        if wishes.least_slew:
            cost += math.log(sums[self._own]) + _RATE_PRICE * max(0.0, math.log(wishes.least_slew / slew))
        count, m = self._tracked, len(self._F)
        gains = [
            self._integral_gain @ unknowns[:count],
            unknowns[count + m :] if pole else np.zeros(m),
            unknowns[count : count + m],
        ]
        return Shape(pole, np.column_stack(gains), slew, float(tail), float(overshoot), cost)

    def _guesses(self, pole: float, bases: tuple[Array, Array]) -> list[Array]:
        """No feed-forward of the rate; the plain first-order lag of the target; and least squares."""
        errors, used, m = bases[0][: self._tracked], bases[0][self._tracked :], len(self._F)
        found = [np.zeros(errors.shape[2] - 1)]
        if pole:
            of_integrals = np.eye(self._tracked)[self._own] * pole / (1 - pole)
            of_lag = -self._F - self._integral_gain[:, self._own] / (1 - pole)
            found.append(np.concatenate([of_integrals, np.zeros(m), of_lag]))

        def squares(responses: Array, weights: Array) -> Array:
            gram = np.einsum("rti,t,rtj->ij", responses, weights, responses)
            return gram / (gram[0, 0] + TINY)

        effort = squares(used, self._spans)
        for power in _LATENESS:
            error = squares(errors, self._spans * (1.0 + self._times) ** power)
            for weight in _EFFORTS:
                gram = error + weight * effort
                sizes = np.sqrt(np.diag(gram)[1:]) + TINY
                scaled = gram[1:, 1:] / np.outer(sizes, sizes)
                found.append(-np.linalg.lstsq(scaled, gram[1:, 0] / sizes, rcond=1e-10)[0] / sizes)
        return found

    def _refined(self, pole: float, bases: tuple[Array, Array], unknowns: Array) -> Shape:
        for size in _SIMPLEX_SIZES:
            # A unit step of the search changes the errors, or the room used, by about their own size.
            gram = np.zeros((len(unknowns),) * 2)
            for part in np.split(bases[0], [self._tracked]):
                own = np.einsum("rti,t,rtj->ij", part, self._spans, part)
                gram += own[1:, 1:] / (np.append(1.0, unknowns) @ own @ np.append(1.0, unknowns) + TINY)
            sizes = np.sqrt(np.diag(gram)) + TINY
            values, vectors = np.linalg.eigh(gram / np.outer(sizes, sizes))
            axes = vectors / np.sqrt(np.maximum(values, 0) + 1e-8) / sizes[:, None]

            def cost(step: Array, origin: Array = unknowns, axes: Array = axes) -> float:
                return self._judge(pole, bases, origin + axes @ step).cost

            count = len(unknowns)
            options = {
                "initial_simplex": size * np.eye(count + 1, count, -1),
                "maxfev": min(_EVALUATIONS_PER_GAIN * count, _MOST_EVALUATIONS),
                "xatol": 1e-3,
                "fatol": 1e-3,
            }
            unknowns = (
                unknowns + axes @ minimize(cost, np.zeros(count), method="Nelder-Mead", options=options).x
            )
        return self._judge(pole, bases, unknowns)

    def best(self) -> Shape:
        """The shape whose largest move arrives soonest, within the overshoot wished for."""
        slowest = min(self.wishes.decay / _SLOWEST_LAG, 0.5)
        rates = np.geomspace(0.75, slowest, _POLES_TRIED)
        # With three significant bits in 1 - p, the pole is exact in the C.
        poles = {1 - math.ldexp(round(8 * m) / 8, e) for m, e in map(math.frexp, rates)}
        starts = []
        for pole in (0.0, *sorted(poles)):
            bases = self._bases(pole)
            cost, unknowns = min(
                ((self._judge(pole, bases, each).cost, each) for each in self._guesses(pole, bases)),
                key=lambda each: each[0],
            )
            starts.append((cost, pole, bases, unknowns))
        plain = self._refined(*starts[0][1:])
        promising = sorted(starts[1:], key=lambda each: each[0])[:_POLES_REFINED]
        smooth = min((self._refined(*each[1:]) for each in promising), key=lambda shape: shape.cost)
        return smooth if smooth.cost + math.log(_WORTH_A_LAG) < plain.cost else plain
