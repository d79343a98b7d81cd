"""The graph of a given controller: its sections side by side, and nothing else but anti-windup."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from qsdgen.common import Array
from qsdgen.design import windup
from qsdgen.design.graph import NO_SIGNALS, Graph, overdriven
from qsdgen.design.realisation import Realisation, Section
from qsdgen.model.controller import Node
from qsdgen.model.plant import Plant
from qsdgen.numerics.linalg import spectral_radius

_ERROR_FEEDBACK_TAPS = 2
_ARITHMETIC = 0.1
"""Counts that the roundings of all the states may add to a command, in open loop."""
_DEMAND_TOLERANCE = 0.01
"""Likewise for the demand's own rounding, where error feedback keeps it."""
_HORIZON = 1e4
"""The steps over which that holds in a section that does not decay."""
_ROUNDING_ROOM = 4
"""Counts by which rounding and error feedback can part a command from C x + D e, generously."""
_RANGE_MARGIN = 1.1
_WIDEST_DEMAND = 2.0**20
"""Counts. A demand's range stops here, or at `overdriven` where that is more."""
_INCREMENTS_WITHIN = 0.125
"""A section whose poles are this near 1 is updated by increments, whose coefficients keep more digits."""


class SectionLayout(Graph):
    """A step computes, with e = reference - sensor, or -sensor where there is no setpoint:

    demand  = C x + D e + H past errors
    command = saturate(round(demand))
    x       = A x + B e + L (command - round(demand))

    No signal is clamped until an actuator saturates, whatever the sensors read, as far as 32 bits allow.
    """

    def __init__(self, plant: Plant, realisation: Realisation) -> None:
        super().__init__(plant)
        spec, sections = plant.spec, realisation.sections
        self._sections, self._D = sections, realisation.D
        self._A = block_diag(np.zeros((0, 0)), *(each.A for each in sections))
        self._B = np.vstack([np.zeros((0, spec.p)), *(each.B for each in sections)])
        self._C = np.hstack([np.zeros((spec.m, 0)), *(each.C for each in sections)])
        self._owner = np.repeat(np.arange(len(sections)), [len(each.A) for each in sections])
        self._signs = np.where(np.isin(np.arange(spec.p), spec.tracked), 1.0, -1.0)
        """Of each sensor's operand in its error."""
        self._L, self._scaling = np.zeros(self._C.T.shape), np.ones(len(self._A))
        self._choose_anti_windup()

        words = [self._remember_section(index) for index in range(len(sections))]
        self.states = np.concatenate([NO_SIGNALS, *words])
        self._remember_commands(plant.lags)
        self.residues = self._remember_residues(_ERROR_FEEDBACK_TAPS if spec.rounding == "shaped" else 0)
        self.errors, self._largest_errors = self._add_errors()
        largest = np.maximum(-spec.actuator.low, spec.actuator.high).astype(float)
        sizes, tolerance = self._largest_states(largest), _ARITHMETIC / (1 + len(self._A))
        if self._L.any() or (spec.saturation_allowed and len(self.residues)):
            # Each range holds all that its row can give, so that the C needs no clamp there.
            wide = _RANGE_MARGIN * (np.abs(self._C) @ sizes + np.abs(self._D) @ self._largest_errors)
            widest = np.maximum(_WIDEST_DEMAND, overdriven(largest))
            wide = np.ceil(np.clip(wide + _ROUNDING_ROOM, 1 + largest, widest))
            self._add_quantizers(wide, wide + largest, _DEMAND_TOLERANCE)
        else:
            self._add_quantizers(1 + largest, None, _DEMAND_TOLERANCE)
        self._links += [
            (self.demands, self.states, self._C),
            (self.demands, self.errors, self._D * self._signs),
        ]
        for index, section_words in enumerate(words):
            self._add_section(index, section_words, sizes, tolerance)
        self.controller = self._controller(integrates=self._integrates(), given=True)
        self.shaping = self.block(self.demands, self.residues)

    def _states_of(self, chosen: list[bool]) -> Array:
        return np.array(chosen, dtype=bool)[self._owner]

    def _choose_anti_windup(self) -> None:
        """Set L. Integrators are scaled so that it is whole; a delay of a sensor holds it as it is."""
        A, B, C = self._A, self._B, self._C
        summing = self._states_of([each.kind == "integrator" for each in self._sections])
        least_decay = 1 / _HORIZON if summing.any() else windup.SLOW
        winding = self._states_of([spectral_radius(each.A) > 1 - least_decay for each in self._sections])
        if winding.any():
            rest, part = ~winding, np.ix_(winding, winding)
            steady = C[:, rest] @ np.linalg.solve(np.eye(rest.sum()) - A[np.ix_(rest, rest)], B[rest])
            self._L[winding] = windup.unwinding_gain(A[part], B[winding], C[:, winding], self._D + steady)
            if summing.any():
                self._L[winding], self._scaling[summing] = windup.whole_gain(
                    A[part], C[:, winding], self._L[winding], summing[winding]
                )
        self._scaling[self._states_of([each.kind == "delay" for each in self._sections])] = self._signs[0]
        self._B, self._C = B * self._scaling[:, None], C / self._scaling
        self._L *= self._scaling[:, None]

    def _largest_states(self, largest_command: Array) -> Array:
        """What no state exceeds, whatever the sensors read. Zeros where nothing keeps them bounded."""
        A, L = self._A - self._L @ self._C, self._L
        if not len(A) or spectral_radius(A) >= 1:
            return np.zeros(len(A))
        by_errors = (self._B - L @ self._D) * self._largest_errors
        inputs = np.hstack([by_errors, L * (largest_command + _ROUNDING_ROOM)])
        return _RANGE_MARGIN * windup.impulse_sums(A, inputs).sum(axis=1)

    def _remember_section(self, index: int) -> Array:
        section = self._sections[index]
        numbers = [str(k + 1) for k in range(len(section.A))]
        if section.kind == "delay":
            what = "error of {}" if self.plant.spec.tracked else "{}"
            name = self.plant.spec.sensor_labels[0][0]
            return np.concatenate(self._remember_line("past", [name], what, range(1, len(numbers) + 1)))
        if section.kind == "integrator":
            return self._remember("integral", self._integral_labels(section), "{}")
        return self._remember(f"section{index}_", numbers, f"state {{}} of section {index}")

    def _integral_labels(self, section: Section) -> list[str]:
        names = [name for name, _ in self.plant.spec.sensor_labels]
        read = [" and ".join(names[j] for j in np.flatnonzero(row)) for row in section.B]
        return [f"summed error of {each}" if each else f"sum of sums {k}" for k, each in enumerate(read)]

    def _add_errors(self) -> tuple[Array, Array]:
        """The operand of each sensor's error, and its largest magnitude."""
        spec, tracked = self.plant.spec, np.array(self.plant.spec.tracked, dtype=int)
        largest = np.maximum(-spec.sensor.low, spec.sensor.high).astype(float)
        largest[tracked] += spec.setpoint_counts
        nodes = [
            replace(node, kind="exact", limits=(-largest[j], largest[j]))
            for node, j in zip(self._like_sensors("miss", "error of {}", spec.tracked), tracked, strict=True)
        ]
        operands = np.arange(spec.p)
        operands[tracked] = self._add(nodes, (self.references, 1.0), (tracked, -1.0))
        return operands, largest

    def _add_section(self, index: int, words: Array, sizes: Array, tolerance: float) -> None:
        """The nodes of a section's next state. `tolerance` is what each may add to a command."""
        spec, section, own = self.plant.spec, self._sections[index], self._owner == index
        if section.kind == "delay":
            self._store(np.append(self.errors, words[:-1]), words)
            return
        A, B, L, C = section.A, self._B[own] * self._signs, self._L[own], self._C[:, own]
        inputs = [(self.errors, B), *([(self.excess, L)] if len(self.excess) else [])]
        fading = A / max(1.0, spectral_radius(A) * (1 + 1 / _HORIZON))
        gains = np.abs(C).max(axis=0) @ windup.impulse_sums(fading, np.eye(len(A)))
        nodes = []
        for k, word in enumerate(words - self._first_memory):
            name, label, size = f"next{index}_", self._words[word].label, sizes[own][k]
            node = Node(name, label, 1.0, "", capacity=size, tolerance=tolerance / (gains[k] + 1e-30))
            if section.kind == "filter":  # its gains are scaled so that 1 is about a count of a command
                actuator = int(np.abs(C).max(axis=1).argmax())
                node = replace(node, worth=spec.actuator.step[actuator], unit=spec.input_units[actuator])
            elif B[k].any():
                j = int(np.abs(B[k]).argmax())
                unit = f"{spec.sensor_labels[j][1]} s".strip()
                node = replace(node, worth=spec.sensor.step[j] * spec.period / abs(B[k, j]), unit=unit)
            if section.kind == "integrator" and all(np.all(each % 1 == 0) for each in (A, B, L)):
                # A sum too large for 32 bits loses its last ones. Its pole is still exactly 1.
                kind: Any = "exact" if size < 2**31 else "real"
                node = replace(node, kind=kind, limits=(-size, size) if size else None)
            nodes.append(node)
        change = A - np.eye(len(A))
        if section.kind == "filter" and spectral_radius(change) < _INCREMENTS_WITHIN:
            capacities = np.abs(change) @ sizes[own] + np.abs(B) @ self._largest_errors
            increments = [
                replace(node, name=f"change{index}_", label=f"change of {node.label}", capacity=capacity)
                for node, capacity in zip(nodes, capacities, strict=True)
            ]
            changes = self._add(increments, (words, change), *inputs)
            sums = self._add([replace(node, kind="exact") for node in nodes], (words, 1.0), (changes, 1.0))
        else:
            sums = self._add(nodes, (words, A), *inputs)
        self._store(sums, words)

    def _integrates(self) -> bool:
        """Whether the integrators can rest only with every tracked sensor on its setpoint."""
        spec = self.plant.spec
        summed = self._B[self._states_of([each.kind == "integrator" for each in self._sections])]
        others = np.delete(summed, spec.tracked, axis=1)
        return bool(summed.size and not others.any() and np.linalg.matrix_rank(summed) == len(spec.tracked))

    def describe(self, weights: Array) -> dict[str, Any]:
        """The discrete controller that the C runs, in the spec's units, its states section by section."""
        spec = self.plant.spec
        per_error, per_command = 1 / spec.sensor.step, spec.actuator.step[:, None]
        gains: dict[str, Any] = {"D": (self._D * per_error * per_command).tolist()}
        if self._sections:
            gains |= {
                "A": self._A.tolist(),
                "B": (self._B * per_error).tolist(),
                "C": (self._C * per_command).tolist(),
                "sections": [self._sections[index].kind for index in self._owner],
            }
        if self._L.any():
            gains["anti_windup"] = (self._L / spec.actuator.step).tolist()
        if len(self.residues):
            gains["error_feedback"] = self.in_units(weights, self.demands, self.residues)
        return gains
