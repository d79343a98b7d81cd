"""Looks for a start from which the nonlinear plant really leaves the converters' ranges.

This tells a controller that fails from a proof that falls short. It runs the real-valued controller
without noise or rounding, against the equations themselves, and all runs together as one array.
"""

import itertools
import math
import warnings
from dataclasses import dataclass

import numpy as np
from scipy.integrate import ODEintWarning, odeint

from qsdgen.common import Array
from qsdgen.design.family import Family, Place
from qsdgen.kernel.timeline import timeline
from qsdgen.model.controller import Controller
from qsdgen.spec.evaluate import evaluate

_CORNERS = 32
"""Of the start box: all of them, or so many at random."""
_TIME_CONSTANTS, _MOST_PERIODS = 4.0, 3000
_FAR = 1e3
"""A state this many times its range from the operating point has run away, and is followed no further."""
_TOLERANCE = 1e-7


@dataclass(frozen=True, eq=False)
class Escape:
    """A run that breaks what a build would claim."""

    place: Place
    start: Array
    """Less the operating point."""
    time: float
    event: str


def _corners(size: int) -> Array:
    """Signs, one column for each corner."""
    if 2**size <= _CORNERS:
        return np.array(list(itertools.product((1.0, -1.0), repeat=size))).T
    signs = np.random.default_rng(0).choice((1.0, -1.0), (size, _CORNERS // 2))
    return np.hstack([signs, -signs])


class _Runs:
    """Each corner of a start box with each member. Arrays have a column for each run, in absolute values."""

    def __init__(self, family: Family, places: list[Place], start: Array) -> None:
        self.spec, self.unit = family.plant.spec, family.plant.unit
        spec, corners = self.spec, _corners(len(start))
        self.places = [place for place in places for _ in corners.T]
        self.starts = np.tile(corners * start[:, None], len(places))
        at = [family.conditions(place) for place in self.places]
        self.parameters = np.array([each.parameters for each in at]).T
        self.load = np.array([each.load for each in at]).T
        self.stretch = 1 + np.array([each.clock for each in at])
        zero, step = (values[list(spec.tracked), None] for values in (spec.sensor.zero, spec.sensor.step))
        self.setpoints = (np.array([each.setpoints for each in at]).T - zero) / step

    def evaluate(self, x: Array, u: Array) -> tuple[Array, Array]:
        """The rates, or a discrete plant's next state, and the readings."""
        assert self.spec.equations is not None
        return evaluate(self.spec.equations, x, u, self.load, self.parameters)

    def is_followed(self, x: Array) -> Array:
        """Whether each state is still followed."""
        return np.abs(x - self.spec.operating_state[:, None]) < _FAR * self.unit[:, None]

    def advance(self, x: Array, u: Array, duration: float) -> Array:
        """The state after an input was held. The runs do not interact, so the Jacobian is a narrow band."""
        if self.spec.discrete:
            return self.evaluate(x, u)[0]

        def rates(flat: Array, _: float) -> Array:
            state = flat.reshape(x.T.shape).T
            found = self.stretch * self.evaluate(state, u)[0]
            return np.where(self.is_followed(state).all(axis=0) & np.isfinite(found), found, 0.0).T.ravel()

        band, floor = len(x) - 1, _TOLERANCE * np.tile(self.unit, x.shape[1])
        path = odeint(
            rates, x.T.ravel(), [0, duration], ml=band, mu=band, rtol=_TOLERANCE, atol=floor, mxstep=20_000
        )
        return path[-1].reshape(x.T.shape).T

    def fault(self, x: Array, u: Array, readings: Array, commands: Array) -> tuple[int, str] | None:
        """A run in which something is wrong, and what. The readings and commands are in counts."""
        spec = self.spec
        defined = np.isfinite(self.evaluate(x, u)[0]).all(axis=0) & np.isfinite(readings).all(axis=0)
        checks = [
            (f"{name} runs away", ok) for name, ok in zip(spec.states, self.is_followed(x), strict=True)
        ]
        checks.append(("plant.equations have no value", defined))
        for template, names, bank, counts in (
            ("sensor {} clips", [name for name, _ in spec.sensor_labels], spec.sensor, readings),
            ("actuator {} saturates", spec.inputs, spec.actuator, commands),
        ):
            inside = (counts > bank.low[:, None] - 1) & (counts < bank.high[:, None] + 1)
            checks += [(template.format(name), ok) for name, ok in zip(names, inside, strict=True)]
        return next(((int(ok.argmin()), event) for event, ok in checks if not ok.all()), None)


def _step(controller: Controller, inputs: Array) -> Array:
    """Every signal, from the sensors, references and memory. Only the actuators' limits do not act."""
    signals = np.pad(inputs, ((0, len(controller.nodes)), (0, 0)))
    for number, (node, row) in enumerate(zip(controller.nodes, controller.weights, strict=True), len(inputs)):
        value = row @ signals
        signals[number] = value if node.actuating or not node.limits else np.clip(value, *node.limits)
    return signals


def find_escape(
    family: Family, controller: Controller, places: list[Place], start: Array, decay: float
) -> Escape | None:
    """The first fault of these members from the corners of `start`, in a loop that decays at `decay`."""
    spec, runs = family.plant.spec, _Runs(family, places, start)
    pieces, count = timeline(spec, 1), len(runs.places)
    depth = max(max(piece.lag for piece in pieces), *(word.lag for word in controller.memory), 0) + 1
    past = [
        np.zeros((controller.weights.shape[1], count))
    ] * depth  # every signal at each earlier step, newest first

    def applied(lag: int) -> Array:
        return (
            spec.actuator.zero[:, None] + spec.actuator.step[:, None] * past[lag][list(controller.commands)]
        )

    x, u = spec.operating_state[:, None] + runs.starts, applied(0)
    with warnings.catch_warnings():
        warnings.simplefilter("error", ODEintWarning)
        for step in range(min(math.ceil(_TIME_CONSTANTS / (decay * spec.period)) + depth, _MOST_PERIODS)):
            readings = (runs.evaluate(x, u)[1] - spec.sensor.zero[:, None]) / spec.sensor.step[:, None]
            memory = [past[word.lag - 1][word.source] for word in controller.memory]
            past = [_step(controller, np.vstack([readings, runs.setpoints, *memory])), *past[:-1]]
            if fault := runs.fault(x, u, readings, past[0][list(controller.commands)]):
                return Escape(runs.places[fault[0]], runs.starts[:, fault[0]], step * spec.period, fault[1])
            try:
                for piece in pieces:
                    u = applied(piece.lag)
                    x = runs.advance(x, u, float(piece.share) * spec.period)
            except ODEintWarning:
                return None  # the integrator's failure is no evidence about the plant
    return None
