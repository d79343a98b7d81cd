"""Tries to break a build's claim, by running its compiled C against the plant."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from qsdgen.certify.claim import Certified
from qsdgen.common import Array, Counts, Progress, silent
from qsdgen.harness import moves
from qsdgen.harness.adversary import Adversary
from qsdgen.harness.compiled import CompiledController
from qsdgen.harness.conformance import affordable_steps, extreme_faults, replay_faults
from qsdgen.harness.cycles import WINDOW, LimitCycle, find_cycle
from qsdgen.harness.loop import TRIALS, ClosedLoop, Scenario, Signals
from qsdgen.harness.members import MemberSearch, member_at
from qsdgen.harness.plant import wire
from qsdgen.harness.schedule import Schedule
from qsdgen.spec.types import Spec
from qsdgen.targets.sources import Sources

_RUN_WORK = 1e5
"""What Python spends on a run, in the units of `ClosedLoop.period_work`."""
_MEMBER_WORK = 2e6
"""And on setting up a member of a family and finding its rest point."""
_FAMILY_WORK = 4e9
"""The least effort for a family, which has more to search and dearer runs."""
_CYCLE_RUNS = 8
_ALL_CORNERS = 6
"""With up to this many sides to the box, a loop that may saturate is run from every corner."""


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
    peak: Array | None = None
    """Each state's greatest distance from the operating point, at any time."""
    parameters: dict[str, float] = field(default_factory=dict)
    """The values of the ranged parameters, and the error of `timing.clock`, at which the ripple was worst."""
    following: Array | None = None
    """With `tracking.rate`: each tracked sensor's greatest distance from a setpoint on a path."""

    def to_dict(self) -> dict[str, Any]:
        """The same, ready for JSON."""
        cycle = self.limit_cycle
        return {
            **vars(self),
            "worst": self.worst.tolist(),
            "peak": None if self.peak is None else self.peak.tolist(),
            "following": None if self.following is None else self.following.tolist(),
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
            peak=None if data.get("peak") is None else np.array(data["peak"], dtype=float),
            parameters=dict(data.get("parameters", {})),
            following=None if data.get("following") is None else np.array(data["following"], dtype=float),
        )


class _Hunter:
    """Makes runs from points of the box [start; load; setpoints], scaled to -1..1, and keeps the tally."""

    def __init__(self, loop: ClosedLoop, members: MemberSearch) -> None:
        self.loop, self.spec, self.claim = loop, loop.certified.spec, loop.certified.claim
        assert self.spec.scale is not None
        self.scale = self.spec.scale
        self.members, self.suspects = members, members.suspects()
        self.random = np.random.default_rng(0)
        self.worst, self.peak = np.zeros(self.spec.n), np.zeros(self.spec.n)
        self.following = np.zeros(len(self.spec.tracked))
        self.worst_member = loop.plant.nominal
        """That of the run with the most ripple."""
        self.faults: dict[object, str] = {}
        self.runs, self.steps, self.work = 0, 0, members.work

    def references(self, point: Array) -> Counts:
        low, high = self.spec.setpoint_low, self.spec.setpoint_high
        setpoints = point[self.spec.n + len(self.spec.load) :]
        return np.rint((high + low + setpoints * (high - low)) / 2).astype(np.int64)

    def begin(self, member: Array, point: Array, signals: Signals, schedule: Schedule | None = None) -> None:
        spec = self.spec
        start, load, _ = np.split(point, [spec.n, spec.n + len(spec.load)])
        schedule = schedule or Schedule.constant(self.references(point))
        held = np.zeros(spec.m, np.int64)
        scenario = Scenario(member, start * self.claim.start, load * spec.load, schedule, held)
        self.loop.begin(scenario, signals, self.runs)

    def finish(self, samples: int) -> None:
        loop = self.loop
        loop.advance(samples * loop.cuts)
        self.runs += 1
        self.steps += loop.native.samples
        self.work += _RUN_WORK + loop.work + (_MEMBER_WORK if self.spec.is_family else 0)
        for kind, text in loop.mishaps().items():
            if kind not in self.faults:
                self.faults[kind] = text + self._origin()
        for state, text in loop.overshoots().items():
            if loop.peak[state] > self.peak[state]:
                self.faults["peak", state] = text + self._origin()
        self.peak = np.maximum(self.peak, loop.peak)
        if (following := loop.following) is not None:
            for index, text in loop.lags().items():
                if following[index] > self.following[index]:
                    self.faults["following", index] = text + self._origin()
            self.following = np.maximum(self.following, following)
        if (worst := loop.worst) is not None and (worst > self.worst).any():
            for state, text in loop.excesses().items():
                if worst[state] > self.worst[state]:
                    self.faults["bound", state] = text + self._origin()
            if (worst / self.scale).max() > (self.worst / self.scale).max():
                self.worst_member = loop.scenario.member
            self.worst = np.maximum(self.worst, worst)

    def _origin(self) -> str:
        """The arguments of `simulate` that begin this run again."""
        plant, scenario = self.loop.plant, self.loop.scenario
        parts = {
            "start": plant.centre + scenario.start,
            "load": scenario.load,
            "setpoint": self.loop.setpoints(scenario.references),
        }
        listed = {key: ", ".join(f"{value:.6g}" for value in values) for key, values in parts.items()}
        origin = ", from " + " and ".join(f"{key} [{text}]" for key, text in listed.items() if text)
        if last := scenario.schedule.last_change:
            origin += f", which moved until {self.loop.time(last * self.loop.cuts):.6g} s"
        values = ", ".join(f"{name} = {value:.6g}" for name, value in plant.describe(scenario.member).items())
        return f"{origin}, with {values}" if values else origin

    def random_point(self, style: int) -> Array:
        """A corner, a point inside, or one near the middle, where other cycles may lie."""
        point = 2 * self.random.random(self.spec.n + len(self.spec.load) + len(self.spec.tracked)) - 1
        if style % 3 == 0:
            return np.sign(point)
        return point if style % 3 == 1 else point * 10.0 ** self.random.uniform(-3, 0)

    def random_member(self, style: int, suspect: Array) -> Array:
        """The suspect, a corner, a member inside, or the worst so far with one value drawn again.

        So what the linearisation misses is still searched for.
        """
        plant = self.loop.plant
        if not plant.ranged or style % 4 == 1:
            return suspect
        position = 2 * self.random.random(len(plant.ranged)) - 1
        if style % 4 != 3:
            return member_at(plant, position if style % 4 else np.sign(position))
        member, entry = self.worst_member.copy(), self.random.choice(plant.ranged)
        member[entry] = member_at(plant, np.clip(2 * position, -1, 1))[entry]
        return member

    def compare(self) -> list[str]:
        """The C against the interpreter, through a transient and over extreme inputs."""
        loop, samples = self.loop, affordable_steps(self.loop.certified.program)
        self.begin(self.suspects[0].member, self.suspects[0].lingering_corners[0], "RANDOM")
        loop.record(samples, 0)
        self.finish(samples)
        references, sensors = loop.reference_codes(loop.scenario.references), loop.log[0].tolist()
        return replay_faults(loop.controller, references, sensors) or extreme_faults(loop.controller)

    def strain(self, work: float) -> None:
        """Short runs from the corners that come nearest to clipping, saturating or passing the peak."""
        cases = [(strain, each.member) for each in self.suspects for strain in each.straining_corners()]
        for strain, member in sorted(cases, key=lambda case: -case[0].share):
            for side in (1, -1):
                self.begin(member, side * strain.corner, "HARSH")
                self.finish(16 + 2 * strain.sample)
            if self.work > work:
                return

    def seek_cycle(self, work: float) -> LimitCycle | None:
        """Quiet runs, each of which ends with a search for a limit cycle."""
        loop, cycles, onset = self.loop, [], self.loop.settled + WINDOW // 4
        members = itertools.cycle([loop.plant.nominal, *(suspect.member for suspect in self.suspects)])
        for index, member in zip(range(_CYCLE_RUNS), members, strict=False):
            self.begin(member, self.random_point(index), "QUIET")
            loop.advance(onset * loop.cuts)
            loop.record(WINDOW, WINDOW * loop.cuts)
            self.finish(onset + WINDOW)
            if not loop.diverged:
                cycles.append(
                    find_cycle(
                        loop.log[1], loop.path[:, : self.spec.n], loop.plant.period(member), self.claim.bound
                    )
                )
            if self.work > work:
                break
        return max(filter(None, cycles), key=lambda c: (c.amplitude / self.claim.bound).max(), default=None)

    def pursue(
        self,
        member: Array,
        point: Array,
        plan: Array | None,
        first: int,
        samples: int,
        schedule: Schedule | None = None,
    ) -> None:
        """One run of so many samples or more, with a plan to follow from sample `first` on."""
        loop = self.loop
        self.begin(member, point, "HARSH", schedule)
        if plan is not None:
            loop.follow(plan, first)
            samples = max(samples, first + len(plan))
            if self.spec.noise.any():
                trial = loop.step_work + len(loop.certified.program.memory) / 2
                self.work += (samples - max(first, 0)) * TRIALS * trial
        self.finish(samples)

    def _plan(self, adversary: Adversary, state: int) -> Array | None:
        spec = self.spec
        if not (spec.noise.any() or spec.disturbance.any() or spec.jitter or spec.sample_jitter):
            return None
        before, plan = adversary.work, adversary.plan(state)
        self.work += 3 * _RUN_WORK + plan.size * (spec.n + 10) + adversary.work - before
        return plan

    def aim(self, state: int, side: int, tail: int) -> None:
        """Push a state to one side, on top of its transient: at `settle_time`, and at its peak."""
        adversary, settled = self.members.worst_for(state), self.loop.settled
        member, corner = adversary.member, side * adversary.lingering_corners[state]
        plan = self._plan(adversary, state)
        if plan is None:
            self.pursue(member, corner, None, 0, settled + tail)
            return
        self.pursue(member, corner, side * plan, settled - len(plan), settled + tail)
        if self.claim.peak is not None:
            _, corner, sample = adversary.peak_strain(state)
            self.pursue(member, side * corner, side * plan, sample - len(plan), sample + 2)

    def saturate(self, work: float) -> None:
        """Whole runs from corners, for a loop that may saturate.

        A clamp makes the linear loop a poor guide: what winds up most, and lingers longest, may be any
        corner. Each of those that strain the linear loop comes first, and then all others, or random ones.
        """
        size = len(self.random_point(0))
        strains = self.suspects[0].straining_corners()
        corners = [side * strain.corner for strain in strains for side in (1, -1)]
        if size <= _ALL_CORNERS:
            corners += map(np.array, itertools.product((1.0, -1.0), repeat=size))
        else:
            corners += [self.random_point(0) for _ in range(2**_ALL_CORNERS)]
        distinct = {corner.tobytes(): corner for corner in corners}.values()
        for index, corner in itertools.product(range(4 if self.loop.plant.ranged else 1), distinct):
            member = self.random_member(1 if index == 0 else 0, self.suspects[0].member)
            self.pursue(member, corner, None, 0, self.loop.settled * 5 // 4 + 16)
            if self.work > work:
                return

    def move(self, member: Array, directions: Array, *, jumping: bool) -> None:
        """One run whose setpoints jump, or follow a path, in these directions.

        After jumps they stand still, and some state is pushed at `settle_time` from the last of them.
        """
        spec, settled, point = self.spec, self.loop.settled, self.random_point(0)
        state = int(self.random.integers(spec.n))
        if jumping:
            schedule = moves.jumps(spec, directions)
            plan = self._plan(self.members.worst_for(state), state)
            end = schedule.last_change + settled
        else:
            rates = moves.counts_per_sample(spec, member[-1])
            schedule = moves.ramps(spec, self.references(point), directions, rates)
            plan, end = None, len(directions)
        first = 0 if plan is None else end - len(plan)
        self.pursue(member, point, plan, first, max(end, len(directions)) + 16, schedule)
        self.work += 100 * len(directions)

    def retarget(self, work: float) -> None:
        """Move the setpoints as the claim allows: first at the worst moments, and then at random.

        The worst moments are those for each tracked sensor, and then for each signal that has a limit,
        beginning with the one that the setpoints strain most.
        """
        spec, adversary, settled = self.spec, self.suspects[0], self.loop.settled
        kinds = [True] * spec.changes_any + [False] * (spec.setpoint_rate is not None)
        responses, count = adversary.setpoint_responses, len(spec.tracked)
        strained = count + np.argsort(-np.abs(responses[count:]).max(axis=(1, 2)), kind="stable")
        aimed_work, tried = (self.work + 2 * work) / 3, set()
        for signal, side in itertools.product([*range(count), *strained], (1, -1)):
            for directions, jumping in itertools.product(moves.worst_directions(responses[signal]), kinds):
                if (key := ((side * directions).tobytes(), jumping)) in tried:
                    continue
                tried.add(key)
                # Come from the other end of the range, late enough for the following error to apply.
                run_up = np.repeat(-directions[:1], settled + 1, axis=0)
                self.move(adversary.member, side * np.vstack([run_up, directions]), jumping=jumping)
                # The same, once the setpoints have barely set out, so that they have room to go on.
                turn = 1 + int(np.argmax(np.diff(directions, axis=0).any(axis=1)))
                short = directions[max(0, turn - 1 - int(self.random.integers(turn))) :]
                self.move(adversary.member, side * np.vstack([run_up, short]), jumping=jumping)
            if self.work > aimed_work:
                break
        for index in itertools.count():
            directions = moves.random_directions(self.random, 3 * settled + 64, count)
            member = self.random_member(index // 2, adversary.member)
            self.move(member, directions, jumping=kinds[index % len(kinds)])
            if self.work > work:
                return

    def chase(self, work: float) -> None:
        """Aim at each state in turn, first from its worst corners and then from random points."""
        order = np.argsort(-self.worst / self.claim.bound, kind="stable").tolist()
        settled = self.loop.settled
        tail = min(max(4 * settled, 2000), 20_000)
        if self.loop.plant.ranged:
            tail //= 4  # more members are worth more than longer runs
        for side, state in itertools.product((1, -1), order):
            self.aim(state, side, tail // 8)
            if self.work > 0.7 * work:
                break
        for state in itertools.cycle(order):
            adversary = self.members.worst_for(state)
            plan = self._plan(adversary, state)
            for index in range(12):
                if self.work > work:
                    return
                member, point = self.random_member(index, adversary.member), self.random_point(index)
                self.pursue(member, point, plan if index % 4 else None, settled - index, settled + tail)


def work_budget(spec: Spec) -> float:
    """The effort of one hunt, in the units of `ClosedLoop.period_work`."""
    return _FAMILY_WORK if spec.is_family else 1e9 * min(max(0.15 * spec.n, 0.5), 3.5)


def hunt(certified: Certified, sources: Sources, progress: Progress = silent) -> Hunt:
    """Search for the worst that this C does from within the certified region.

    The search is seeded and its effort is set by the plant's size, so it gives the same result each time.
    """
    spec = certified.spec
    progress("compiling the C for this machine")
    loop = ClosedLoop(certified, CompiledController(certified, sources), wire(spec))
    work = work_budget(spec)
    if loop.plant.ranged:
        progress("choosing the parameters to hunt at")
    hunter = _Hunter(loop, MemberSearch(loop, 0.3 * work))
    spent, left = hunter.work, max(work - hunter.work, 0.5 * work)
    progress("comparing the C with the program that was proved")
    faults = hunter.compare() + loop.rest_points.faults()
    progress("hunting for the worst case")
    hunter.strain(spent + 0.15 * left)
    cycle = hunter.seek_cycle(spent + 0.3 * left)
    hunter.chase(spent + left)
    if spec.saturation_allowed:
        hunter.saturate(hunter.work + 0.5 * left)
    if spec.changes_any or spec.setpoint_rate is not None:
        progress("moving the setpoints")
        hunter.retarget(hunter.work + left)
    seen = float((hunter.worst / hunter.scale).max())
    return Hunt(
        worst=hunter.worst,
        faults=(*faults, *hunter.faults.values()),
        runs=hunter.runs,
        steps=hunter.steps,
        limit_cycle=cycle,
        bound_over_worst=certified.ripple / seen if seen > 1e-9 * certified.ripple else None,
        peak=hunter.peak,
        parameters=loop.plant.describe(hunter.worst_member),
        following=None if certified.claim.following_error is None else hunter.following,
    )
