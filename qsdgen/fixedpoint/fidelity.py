"""How closely rounded weights keep a frequency response that users see, and that no bound is about."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any

import numpy as np

from qsdgen.common import Array
from qsdgen.fixedpoint.formats import LEAST_BOUND
from qsdgen.model.controller import Controller
from qsdgen.model.loop import Loop
from qsdgen.model.plant import Plant
from qsdgen.numerics.linalg import TINY

_COUNTS = 0.2
"""What rounded coefficients may change in a command of full scale, and again for an error of full scale."""
_RELATIVE = (2e-5, 1e-3)
"""The least and the most relative error that is allowed, whatever the actuator's resolution."""
_HORIZON = 1e4
"""Steps. The response is taken this far outside the unit circle, where no integrator or resonator peaks."""
_FREQUENCIES = 64
_OF_A_MOVE = 0.003
"""The share of a setpoint's move by which the response to it may change."""
_OF_A_PEAK = 0.02
"""The share of its peak by which a state's response to the sensors may change."""


class Fidelity(ABC):
    """A response of one controller, and the error that each entry of it may have."""

    _controller: Controller
    _exact: Any
    _allowed: Any

    @abstractmethod
    def _response(self, weights: Array) -> Any: ...

    def error(self, weights: Array) -> float:
        """The largest error of these weights, over what is allowed."""
        return float((np.abs(self._response(weights) - self._exact) / self._allowed).max())

    def harm(self, weights: Array) -> Array:
        """For each node, the `error` if only its row were rounded."""
        exact, harm = self._controller.weights, np.zeros(len(weights))
        for row in np.flatnonzero((weights != exact).any(axis=1)):
            mixed = exact.copy()
            mixed[row] = weights[row]
            harm[row] = self.error(mixed)
        return harm


class OwnResponse(Fidelity):
    """From the sensors to the commands of a given controller.

    A closed loop forgives errors in its controller. But users compare the C with their filter in open loop.
    """

    def __init__(self, plant: Plant, controller: Controller) -> None:
        self._controller = controller
        poles = np.linalg.eigvals(controller.next_memory(controller.weights)[:, controller.first_memory :])
        spread = np.geomspace(1 / _HORIZON, np.pi, _FREQUENCIES)
        self._z = (1 + 1 / _HORIZON) * np.exp(1j * np.union1d(spread, np.abs(np.angle(poles))))
        self._exact = self._response(controller.weights)
        relative = np.clip(_COUNTS / plant.limit, *_RELATIVE)[:, None]
        self._allowed = relative * np.abs(self._exact) + _COUNTS / (plant.spec.p * plant.sensor_limit)

    def _response(self, weights: Array) -> Any:
        controller = self._controller
        p, first = controller.sensors, controller.first_memory
        stored, commands = (
            controller.next_memory(weights),
            controller.signals(weights)[list(controller.commands)],
        )
        shifted = self._z[:, None, None] * np.eye(len(stored)) - stored[:, first:]
        return commands[:, :p] + commands[:, first:] @ np.linalg.solve(shifted, stored[None, :, :p])


def _closed(loop: Loop, weights: Array, z: Any) -> tuple[Any, Any]:
    """point x tracked sensor x setpoint, and point x state of the plant x error of a sensor."""
    rows, moving, spec = loop.close(weights), slice(loop.moving), loop.plant.spec
    shifted = (z[:, None] ** loop.lags[moving])[:, :, None] * np.eye(loop.moving) - rows[moving, moving]
    drives = np.hstack([rows[moving, loop.setpoint_columns], rows[moving, loop.size : loop.first_rounding]])
    by_setpoints, by_sensors = np.split(np.linalg.solve(shifted, drives[None]), [len(spec.tracked)], axis=2)
    return rows[loop.signals][list(spec.tracked), moving] @ by_setpoints, by_sensors[:, : spec.n]


def _side_by_side(parts: Iterable[Any]) -> Any:
    return np.concatenate([part.ravel() for part in parts])


class LoopResponse(Fidelity):
    """The closed loop's responses, which must stay those of the `designed` controller.

    A controller whose states were left out or whose gains were moved could have as good a bound, and yet
    not be the one that the user was told of.
    """

    def __init__(self, plant: Plant, controller: Controller, designed: Controller, decay: float) -> None:
        self._controller, self._loop = controller, Loop(plant, controller)
        slowest = min(decay * plant.spec.period, 1.0)
        self._z = np.exp(1j * np.geomspace(slowest / 16, np.pi, _FREQUENCIES // 2))
        moves, errors = _closed(Loop(plant, designed), designed.weights, self._z)
        of_moves = _OF_A_MOVE * np.abs(moves).max(axis=(0, 1), initial=0.0)
        peaks = np.abs(errors).max(axis=(0, 2))
        of_errors = _OF_A_PEAK * np.maximum(peaks, LEAST_BOUND * peaks.max())[:, None]
        self._exact = _side_by_side([moves, errors])
        allowed = np.broadcast_to(of_moves, moves.shape), np.broadcast_to(of_errors, errors.shape)
        self._allowed = _side_by_side(allowed) + TINY

    def _response(self, weights: Array) -> Any:
        return _side_by_side(_closed(self._loop, weights, self._z))
