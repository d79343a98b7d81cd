"""Tries to break a build's claim, by running its compiled C against the continuous plant."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from qsdgen.certify.claim import Certified
from qsdgen.common import Array, Progress, silent
from qsdgen.harness.adversary import Adversary
from qsdgen.harness.compiled import CompiledController
from qsdgen.harness.conformance import affordable_steps, extreme_faults, replay_faults
from qsdgen.harness.cycles import WINDOW, LimitCycle, find_cycle
from qsdgen.harness.loop import TRIALS, ClosedLoop, Mood, Scenario
from qsdgen.harness.plant import rest_faults, rest_matrix
from qsdgen.targets.sources import Sources

_RUN_WORK = 1e5
"""What Python spends on a run, in the units of `ClosedLoop.period_work`."""
_CYCLE_RUNS = 8


@dataclass(frozen=True, eq=False)
class Hunt:
    """What the hunt saw, in the spec's units. No fault is evidence for the claim, not proof of it."""

    worst: Array
    """Each state's greatest distance from the rest point, from `settle_time` on."""
    faults: tuple[str, ...]
    """Each way in which the claim was broken."""
    runs: int
    steps: int
    limit_cycle: LimitCycle | None
    """The largest that was found."""
    bound_over_worst: float | None
    """The certified ripple over the ripple seen; None where nothing moved."""

    def to_dict(self) -> dict[str, Any]:
        """The same, ready for JSON."""
        cycle = self.limit_cycle
        return {
            **vars(self),
            "worst": self.worst.tolist(),
            "faults": list(self.faults),
            "limit_cycle": cycle and {**vars(cycle), "amplitude": cycle.amplitude.tolist()},
        }

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Hunt":
        """The inverse of `to_dict`."""
        cycle = data["limit_cycle"]
        return cls(
            worst=np.array(data["worst"], dtype=float),
            faults=tuple(data["faults"]),
            runs=data["runs"],
            steps=data["steps"],
            limit_cycle=cycle and LimitCycle(cycle["period"], np.array(cycle["amplitude"]), cycle["exact"]),
            bound_over_worst=data["bound_over_worst"],
        )


class _Hunter:
    """Makes runs from points of the box [start; load; setpoints], scaled to -1..1, and keeps the tally."""

    def __init__(self, loop: ClosedLoop) -> None:
        self.loop, self.spec, self.claim = loop, loop.certified.spec, loop.certified.claim
        self.adversary = Adversary(loop)
        self.random = np.random.default_rng(0)
        self.settled = -(-loop.watch // loop.cuts)
        self.lingering = self.adversary.lingering_corners(self.settled, rest_matrix(loop.certified))
        self.worst = np.zeros(self.spec.n)
        self.faults: dict[str | int, str] = {}
        self.runs, self.steps, self.work = 0, 0, 0.0

    def begin(self, point: Array, mood: Mood) -> None:
        spec = self.spec
        start, load, setpoints = np.split(point, [spec.n, spec.n + len(spec.load)])
        references = np.rint(setpoints * spec.setpoint_counts).astype(np.int64)
        scenario = Scenario(
            start * self.claim.start, load * spec.load, references, np.zeros(spec.m, np.int64)
        )
        self.loop.begin(scenario, mood, self.runs)

    def finish(self, samples: int) -> None:
        loop = self.loop
        loop.advance(samples * loop.cuts)
        self.runs += 1
        self.steps += loop.native.samples
        self.work += _RUN_WORK + samples * loop.period_work
        for kind, text in loop.mishaps().items():
            if kind not in self.faults:
                self.faults[kind] = text + self._origin()
        if (worst := loop.worst) is not None:
            if (worst > self.worst).any():
                for state, text in loop.excesses().items():
                    if worst[state] > self.worst[state]:
                        self.faults[state] = text + self._origin()
            self.worst = np.maximum(self.worst, worst)

    def _origin(self) -> str:
        scenario = self.loop.scenario
        parts = {"start": scenario.start, "load": scenario.load, "setpoint": self.loop.setpoint}
        listed = {key: ", ".join(f"{value:.6g}" for value in values) for key, values in parts.items()}
        return ", from " + " and ".join(f"{key} [{text}]" for key, text in listed.items() if text)

    def random_point(self, style: int) -> Array:
        """A corner, a point inside, or one near the origin, where other cycles may lie."""
        point = 2 * self.random.random(int(self.lingering.shape[1])) - 1
        if style % 3 == 0:
            return np.sign(point)
        return point if style % 3 == 1 else point * 10.0 ** self.random.uniform(-3, 0)

    def compare(self) -> list[str]:
        """The C against the interpreter, through a transient and over extreme inputs."""
        loop, samples = self.loop, affordable_steps(self.loop.certified.program)
        self.begin(self.lingering[0], "RANDOM")
        loop.record(samples, 0)
        self.finish(samples)
        references, sensors = loop.scenario.references.tolist(), loop.log[0].tolist()
        return replay_faults(loop.controller, references, sensors) or extreme_faults(loop.controller)

    def strain(self, work: float) -> None:
        """Short runs from the corners that come nearest to clipping or saturating."""
        for corner, peak in self.adversary.straining_corners(self.settled):
            for side in (1, -1):
                self.begin(side * corner, "HARSH")
                self.finish(16 + 2 * peak)
            if self.work > work:
                return

    def seek_cycle(self, work: float) -> LimitCycle | None:
        """Quiet runs, each of which ends with a search for a limit cycle."""
        loop, cycles, onset = self.loop, [], self.settled + WINDOW // 4
        for index in range(_CYCLE_RUNS):
            self.begin(self.random_point(index), "QUIET")
            loop.advance(onset * loop.cuts)
            loop.record(WINDOW, WINDOW * loop.cuts)
            self.finish(onset + WINDOW)
            if not loop.diverged:
                states = loop.path[:, : self.spec.n]
                cycles.append(find_cycle(loop.log[1], states, self.spec.period, self.claim.bound))
            if self.work > work:
                break
        return max(filter(None, cycles), key=lambda c: (c.amplitude / self.claim.bound).max(), default=None)

    def pursue(self, point: Array, plan: Array | None, first: int, tail: int) -> None:
        """One run to `tail` samples past `settle_time`, with a plan to follow from sample `first` on."""
        loop, samples = self.loop, self.settled + tail
        self.begin(point, "HARSH")
        if plan is not None:
            loop.follow(plan, first)
            samples = max(samples, first + len(plan))
            if self.spec.noise.any():
                self.work += (samples - max(first, 0)) * TRIALS * loop.step_work
        self.finish(samples)

    def _plan(self, state: int) -> Array | None:
        spec = self.spec
        if not (spec.noise.any() or spec.disturbance.any() or spec.jitter):
            return None
        plan = self.adversary.plan(state)
        self.work += 3 * _RUN_WORK + plan.size * (spec.n + 10)
        return plan

    def chase(self, work: float) -> None:
        """Aim at each state in turn, first from its lingering corners and then from random points."""
        order = np.argsort(-self.worst / self.claim.bound, kind="stable").tolist()
        tail = min(max(4 * self.settled, 2000), 20_000)
        for side, state in itertools.product((1, -1), order):
            # The plan comes to a head at settle_time, on top of what is left of the transient.
            plan = self._plan(state)
            first = self.settled - (0 if plan is None else len(plan))
            self.pursue(side * self.lingering[state], None if plan is None else side * plan, first, tail // 8)
            if self.work > 0.7 * work:
                break
        for state in itertools.cycle(order):
            plan = self._plan(state)
            for index in range(12):
                if self.work > work:
                    return
                self.pursue(self.random_point(index), plan if index % 4 else None, self.settled - index, tail)


def work_budget(states: int) -> float:
    """The effort of one hunt, in the units of `ClosedLoop.period_work`."""
    return 1e9 * min(max(0.15 * states, 0.5), 3.5)


def hunt(certified: Certified, sources: Sources, progress: Progress = silent) -> Hunt:
    """Search for the worst that this C does from within the certified region.

    The search is seeded and its effort is set by the plant's size, so it gives the same result each time.
    """
    spec = certified.spec
    progress("compiling the C for this machine")
    hunter = _Hunter(ClosedLoop(certified, CompiledController(certified, sources), spec))
    work = work_budget(spec.n)
    progress("comparing the C with the program that was proved")
    faults = hunter.compare() + rest_faults(certified)
    progress("hunting for the worst case")
    hunter.strain(0.15 * work)
    cycle = hunter.seek_cycle(0.3 * work)
    hunter.chase(work)
    assert spec.scale is not None
    seen = float((hunter.worst / spec.scale).max())
    return Hunt(
        worst=hunter.worst,
        faults=(*faults, *hunter.faults.values()),
        runs=hunter.runs,
        steps=hunter.steps,
        limit_cycle=cycle,
        bound_over_worst=certified.ripple / seen if seen > 1e-9 * certified.ripple else None,
    )
