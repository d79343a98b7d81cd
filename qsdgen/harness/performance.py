"""Measures rise time, overshoot, the time to 2% and the dip under load, on the compiled C.

Each run is on the nominal plant, from the operating point, with no noise, jitter or varying disturbance.
"""

import itertools

import numpy as np

from qsdgen.certify.claim import Certified
from qsdgen.common import Array, Counts
from qsdgen.harness.compiled import CompiledController
from qsdgen.harness.loop import ClosedLoop, Scenario
from qsdgen.harness.plant import wire
from qsdgen.harness.schedule import Schedule
from qsdgen.model.performance import LoadDip, Performance, SetpointStep
from qsdgen.targets.sources import Sources

_BAND = 0.02
_MOST_TICKS = 5_000_000
"""Of one run, which otherwise lasts a quarter longer than `settle_time`."""
_CELLS_AT_ONCE = 2**20
_ALL_CORNERS = 3
"""With up to this many loads, every corner of their box is tried; with more, each alone, and all at once."""


def step_figures(times: Array, progress: Array) -> tuple[float | None, float, float | None]:
    """Rise time, overshoot and time to 2%, of a response that should go from 0 to 1.

    One that leaves the band in the last tenth of the run has not been seen to stay in it.
    """

    def crossing(row: int, level: float) -> float:
        """The time at which the straight line from this row to the next meets the level."""
        share = (level - progress[row]) / (progress[row + 1] - progress[row])
        return float(times[row] + share * (times[row + 1] - times[row]))

    rise_time = None
    if progress.max() >= 0.9:
        begin, end = (crossing(int(np.argmax(progress >= level)) - 1, level) for level in (0.1, 0.9))
        rise_time = end - begin
    last = int(np.flatnonzero(np.abs(progress - 1) > _BAND)[-1])
    edge = 1 + _BAND * np.sign(progress[last] - 1)
    stays = times[last] < 0.9 * times[-1]
    return rise_time, max(0.0, float(progress.max()) - 1), crossing(last, edge) if stays else None


class _Bench:
    """Quiet runs of the nominal plant."""

    def __init__(self, certified: Certified, sources: Sources) -> None:
        self.spec = spec = certified.spec
        self.loop = loop = ClosedLoop(certified, CompiledController(certified, sources), wire(spec))
        self.ticks = min(_MOST_TICKS, (loop.settled * 5 // 4 + 50) * loop.cuts)
        self.nearest = np.clip(0, spec.setpoint_low, spec.setpoint_high)
        """The setpoints in range that are nearest the operating point."""

    def begin(self, references: Counts) -> None:
        spec = self.spec
        start, load, held = np.zeros(spec.n), np.zeros(len(spec.load)), np.zeros(spec.m, np.int64)
        scenario = Scenario(self.loop.plant.nominal, start, load, Schedule.constant(references), held)
        self.loop.begin(scenario, "QUIET", 0)

    def watch(self, sensors: list[int]) -> Array:
        """Run on, and give these sensors' true values at each tick."""
        loop, n, parts = self.loop, self.spec.n, []
        end, stride = loop.native.tick + self.ticks, _CELLS_AT_ONCE // (n + self.spec.m + self.spec.p)
        while loop.native.tick < end and not loop.diverged:
            before, ticks = loop.applied.copy(), min(stride, end - loop.native.tick)
            loop.record(0, ticks)
            loop.advance(loop.native.tick + ticks)
            seen_inputs = np.vstack([before, loop.path[:-1, n:]])
            parts.append(loop.plant.readings(loop.scenario.member, loop.path[:, :n], seen_inputs)[:, sensors])
        return np.vstack(parts)

    def step(self, index: int) -> SetpointStep:
        """To the farther end of this setpoint's range, with the others nearest the operating point."""
        spec, references = self.spec, self.nearest.copy()
        references[index] = max(spec.setpoint_high[index], spec.setpoint_low[index], key=abs)
        self.begin(references)
        values = self.watch([spec.tracked[index]])[:, 0]
        start, setpoint = float(values[0]), float(self.loop.setpoints(references)[index])
        figures = step_figures(self.loop.time(np.arange(len(values))), (values - start) / (setpoint - start))
        return SetpointStep(spec.tracked[index], start, setpoint, *figures)

    def dips(self) -> list[LoadDip]:
        """The loop first settles without the load, and the dip is from where each sensor then is."""
        spec, loop = self.spec, self.loop
        sensors, loads = list(spec.tracked or range(spec.p)), np.diag(spec.load)[spec.load > 0]
        if len(loads) <= _ALL_CORNERS:
            signs = np.array(list(itertools.product((1, -1), repeat=len(loads))))
        else:
            signs = np.vstack([np.eye(len(loads)), np.ones(len(loads))])
            signs = np.vstack([signs, -signs])
        sizes = np.zeros(len(sensors))
        for load in signs @ loads:
            self.begin(self.nearest)
            loop.advance(self.ticks)
            loop.load[:] = load
            values = self.watch(sensors)
            if loop.diverged or not np.isfinite(values).all():
                return []  # a load that comes on later is outside the claim, and may lose the plant
            sizes = np.maximum(sizes, np.abs(values - values[0]).max(axis=0))
        return list(map(LoadDip, sensors, sizes.tolist()))


def measure_performance(certified: Certified, sources: Sources) -> Performance:
    """The figures of this C. It has none without tracking or a load."""
    spec = certified.spec
    if not spec.tracked and not spec.load.any():
        return Performance((), ())
    bench = _Bench(certified, sources)
    steps = tuple(map(bench.step, range(len(spec.tracked))))
    return Performance(steps, tuple(bench.dips()) if spec.load.any() else ())
