"""The result of one simulation."""

import csv
import io
from dataclasses import dataclass
from html import escape
from os import PathLike
from typing import Any, Literal

import numpy as np

from qsdgen.certify.claim import Certified
from qsdgen.codegen.environment import columns, rounded_up
from qsdgen.common import Array, Counts
from qsdgen.errors import InputError
from qsdgen.harness.csvtext import text_cell
from qsdgen.spec.types import Spec
from qsdgen.storage import write_file

Verdict = Literal["held", "broken", "outside", "uncovered", "short"]

_SUMMARIES: dict[Verdict, str] = {
    "held": "the claim held",
    "broken": "the claim is broken",
    "outside": "the run was outside the certified region",
    "uncovered": "the proof does not cover this plant",
    "short": "the run was too short to reach settle_time",
}


@dataclass(frozen=True, eq=False, repr=False)
class Trace:
    """A whole run, as absolute values in the spec's units unless it says codes.

    Each array has a row for each instant.
    """

    times: Array
    """Seconds from the start: ten or more instants in each period (one for a discrete plant), and the end."""
    states: Array
    inputs: Array
    """What the actuators apply from each of `times` until the next."""
    sample_times: Array
    """Those of `times` at which the controller stepped."""
    setpoints: Array
    """Those in force at each of `sample_times`."""
    sensors: Counts
    """Codes, as the C took them at each of `sample_times`. The next two are what it gave."""
    commands: Counts
    status: Counts
    rest: Array
    """The rest point for the last setpoints, from which `bound` is measured."""

    def __repr__(self) -> str:
        return f"<Trace: {len(self.sample_times)} samples, {len(self.times)} instants>"


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """What one simulation showed, in the spec's units. States and setpoints are absolute values."""

    verdict: Verdict
    """Only "held" is a pass, and only "broken" speaks against the build."""
    faults: tuple[str, ...]
    """Each way in which the claim was broken."""
    notes: tuple[str, ...]
    """Why the claim does not apply to this run, and what happened all the same."""
    worst: Array | None
    """Each state's greatest distance from rest from `settle_time` on; None if the run ended sooner.

    With a schedule, it is over each stretch in which the setpoints have stood still for that long.
    """
    following_seen: Array | None
    """Each tracked sensor's greatest distance from its setpoint from `settle_time` on.

    None unless the claim has a following error, and the setpoints kept to `tracking.rate`.
    """
    peak_seen: Array
    """Each state's greatest distance from the operating point, from the first sample on."""
    final: Array
    """The state at the end."""
    rest: Array
    start: Array
    load: Array
    setpoint: Array
    """At the end of the run."""
    last_change: float | None
    """The time at which a setpoint last changed; None if none did."""
    parameters: dict[str, float]
    """The value of each parameter that has a range or was set, and likewise the error of `timing.clock`."""
    seed: int
    duration: float
    steps: int
    target: str
    """Where the controller ran: a target's name, or "port"."""
    trace: Trace | None
    certified: Certified
    plant: Spec
    """The certified spec, unless another was simulated."""

    @property
    def summary(self) -> str:
        """The verdict in words."""
        return _SUMMARIES[self.verdict]

    def to_dict(self) -> dict[str, Any]:
        """Everything but the trace, ready for JSON. A number that is not finite becomes None."""
        spec, claim = self.certified.spec, self.certified.claim
        fields = {
            "name": spec.name,
            "summary": self.summary,
            "states": self.plant.states,
            "bound": claim.bound,
            "peak": claim.peak,
            "following_error": claim.following_error,
            "settle_time": claim.settle_time,
            **vars(self),
        }
        return {key: _plain(fields[key]) for key in fields if key not in ("trace", "certified", "plant")}

    def to_csv(self, path: str | PathLike[str] | None = None) -> str:
        """The trace as CSV, which is also written to `path` if that is given."""
        trace, plant = self.trace, self.plant
        if trace is None:
            raise InputError("this run kept no trace; simulate with trace=True")
        measured = [
            *zip(plant.states, plant.state_units, strict=True),
            *zip(plant.inputs, plant.input_units, strict=True),
        ]
        tracked = [plant.sensor_labels[sensor] for sensor in self.certified.spec.tracked]
        header = [
            "time [s]",
            *(f"{name} [{unit}]" if unit else name for name, unit in measured),
            *(f"sensor {name} [counts]" for name, _ in plant.sensor_labels),
            *(f"command {name} [counts]" for name in plant.inputs),
            "status",
            *(f"setpoint {name} [{unit}]" if unit else f"setpoint {name}" for name, unit in tracked),
        ]
        counts = np.column_stack([trace.sensors, trace.commands, trace.status])
        steps = zip(trace.sample_times.tolist(), counts.tolist(), trace.setpoints.tolist(), strict=True)
        samples = {time: [*codes, *setpoints] for time, codes, setpoints in steps}
        blank = [""] * (counts.shape[1] + len(tracked))
        text = io.StringIO()
        # Quoted, a label is one cell even for a spreadsheet that splits at semicolons.
        csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_ALL).writerow(map(text_cell, header))
        csv.writer(text, lineterminator="\n").writerows(
            [f"{time:.15g}", *x.tolist(), *u.tolist(), *samples.get(time, blank)]
            for time, x, u in zip(trace.times.tolist(), trace.states, trace.inputs, strict=True)
        )
        if path is not None:
            write_file(path, text.getvalue())
        return text.getvalue()

    def _headline(self) -> str:
        name = self.certified.spec.name
        if self.parameters:
            name += f" ({', '.join(f'{key} = {value:.6g}' for key, value in self.parameters.items())})"
        return f"{name} on {self.target}, {self.steps} steps in {self.duration:.6g} s: {self.summary}"

    def _table(self) -> list[list[str]]:
        spec, bound = self.certified.spec, self.certified.claim.bound
        seen = ["-"] * spec.n if self.worst is None else [f"{value:.4g}" for value in self.worst]
        rows = zip(spec.states, map(rounded_up, bound), seen, spec.state_units, strict=True)
        return [["state", "bound", "worst seen", "unit"], *map(list, rows)]

    def __repr__(self) -> str:
        details = [*columns(self._table()), *self.faults, *self.notes]
        return "\n  ".join([f"Run of {self._headline()}", *details])

    def _repr_html_(self) -> str:
        rows = "".join(
            "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) + "</tr>"
            for tag, row in zip(["th"] + ["td"] * self.certified.spec.n, self._table(), strict=True)
        )
        remarks = "".join(f"<li>{escape(text)}</li>" for text in self.faults + self.notes)
        return f"<p><b>{escape(self._headline())}</b></p><table>{rows}</table><ul>{remarks}</ul>"


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return [entry if np.isfinite(entry) else None for entry in value.tolist()]
    return list(value) if isinstance(value, tuple) else value
