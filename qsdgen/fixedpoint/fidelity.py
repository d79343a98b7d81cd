"""How closely rounded weights keep a given controller's own frequency response.

A closed loop forgives errors in its controller. But users compare the C with their filter in open loop.
"""

from typing import Any

import numpy as np

from qsdgen.common import Array
from qsdgen.model.controller import Controller
from qsdgen.model.plant import Plant

_COUNTS = 0.2
"""What rounded coefficients may change in a command of full scale, and again for an error of full scale."""
_RELATIVE = (2e-5, 1e-3)
"""The least and the most relative error that is allowed, whatever the actuator's resolution."""
_HORIZON = 1e4
"""Steps. The response is taken this far outside the unit circle, where no integrator or resonator peaks."""
_FREQUENCIES = 64


class Fidelity:
    """The response from the sensors to the commands, and the error that each entry of it may have."""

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
