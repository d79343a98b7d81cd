"""Gives the native loop its plant: matrices for a linear one, and compiled equations for any other."""

from typing import Any

import numpy as np

from qsdgen.common import Array
from qsdgen.harness.equations import statements
from qsdgen.harness.plant import Plant
from qsdgen.harness.timeline import Timeline

_LEVELS = 44
"""The integrator may halve a tick nearly this many times."""
_TOLERANCE = 1e-7
"""The share of its bound by which a state may err in one step, by a cautious estimate."""


class Matrices:
    """A linear plant, which is solved exactly."""

    def __init__(self, plant: Plant, timeline: Timeline) -> None:
        self._plant, self._timeline = plant, timeline
        n, m, q = plant.spec.n, plant.spec.m, len(plant.spec.load)
        self.context: dict[str, Any] = {"linear": True}
        """For the template of the loop."""
        self.fields: dict[str, Any] = {}
        """Those of the native loop that all members share."""
        self.tick_work, self.step_work = 0.2 * n * (n + m + q), 0.0
        """Rough nanoseconds for each tick, and for each step that the native loop counts as `effort`."""

    def member_fields(self, member: Array) -> dict[str, Any]:
        """The fields of the native loop that make it this member."""
        model = self._plant.linearised(member)
        return {"flows": model.flows(self._timeline).transpose(0, 2, 1), "reading": model.reading}


class CompiledEquations:
    """A nonlinear plant; see `templates/harness/integrator.c.j2`. It has the attributes of `Matrices`."""

    def __init__(self, plant: Plant, timeline: Timeline, bound: Array) -> None:
        spec, equations, lengths = plant.spec, plant.spec.equations, timeline.lengths
        assert equations is not None
        self._plant, self._lengths = plant, np.array(lengths)
        rates = statements(equations, equations.rates)
        self.context: dict[str, Any] = {
            "linear": False,
            "discrete": spec.discrete,
            "levels": _LEVELS,
            "rates": rates,
            "readings": statements(equations, equations.measured),
        }
        self.fields: dict[str, Any] = {
            "centre": plant.centre,
            "sensor_zero": plant.sensor_zero,
            "sensor_step": plant.sensor.step,
            "actuator_zero": plant.actuator_zero,
            "actuator_step": plant.actuator.step,
            "tolerance": _TOLERANCE * np.pad(bound, (0, spec.n - len(bound)), "minimum"),
            "alike": [lengths.index(length) for length in lengths],
            "jacobian": np.zeros((spec.n, spec.n)),
            "tables": np.zeros((len(lengths), _LEVELS, 3, spec.n, spec.n)),
            "tabulated": np.zeros(len(lengths)),
        }
        evaluation = 10 + 1.2 * len(rates)
        self.tick_work = 0.0
        self.step_work = evaluation if spec.discrete else 30 + 4 * evaluation + 4 * spec.n**2

    def member_fields(self, member: Array) -> dict[str, Any]:
        """The fields of the native loop that make it this member."""
        return {"parameters": member.copy(), "lengths": self._lengths * self._plant.period(member)}


def dynamics(plant: Plant, timeline: Timeline, bound: Array) -> Matrices | CompiledEquations:
    """The way in which the native loop moves this plant. `bound` sets the integrator's tolerance."""
    return Matrices(plant, timeline) if plant.is_linear else CompiledEquations(plant, timeline, bound)
