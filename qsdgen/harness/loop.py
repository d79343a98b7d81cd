"""Python's handle on the native closed loop of `templates/harness/loop.c.j2`."""

from dataclasses import dataclass
from fractions import Fraction
from typing import Any, Literal

import numpy as np

from qsdgen.certify.claim import Certified
from qsdgen.common import Array, Counts
from qsdgen.harness.compiled import CompiledController
from qsdgen.harness.dynamics import dynamics
from qsdgen.harness.moves import counts_per_sample
from qsdgen.harness.native import ffi, load_library, render
from qsdgen.harness.plant import Plant
from qsdgen.harness.rest import RestPoints
from qsdgen.harness.schedule import Schedule
from qsdgen.harness.timeline import arrival, divide_period, in_periods, reading
from qsdgen.kernel.program import ACTUATOR_SATURATED, MEMORY_SATURATED, SENSOR_OUT_OF_RANGE

Signals = Literal["QUIET", "RANDOM", "HARSH"]
"""How noise, jitter and disturbance are chosen; see `interface.h`."""

TRIALS = 6
"""How many choices of noise the adversary tries at a sample."""
_WORK_PER_CALL = 2e7
"""Python sees Ctrl-C only between native calls, so each is kept this short."""
_NEVER = 2**62
"""A tick or a sample that no run reaches."""
_STATUS_WORDS = {
    SENSOR_OUT_OF_RANGE: "a sensor out of range",
    ACTUATOR_SATURATED: "a saturated actuator",
    MEMORY_SATURATED: "saturated memory",
}


@dataclass(frozen=True, eq=False)
class Scenario:
    """One run: its first state about the operating point, and the setpoints and first commands in counts."""

    member: Array
    """Which plant of the family runs; see `Plant`."""
    start: Array
    load: Array
    schedule: Schedule
    held: Counts
    bumpless: bool = False
    """The controller takes over from the first readings and `held`, in place of a fresh start."""

    @property
    def references(self) -> Counts:
        """The setpoints with which the run begins."""
        return self.schedule.references[0]


class ClosedLoop:
    """A compiled controller around a plant, ready for any number of runs.

    `plant` is the certified one, or one with its converters whose first states are the certified ones.
    `lead` is the time from the start of a run to its first sample, in periods.
    """

    def __init__(
        self, certified: Certified, controller: CompiledController, plant: Plant, lead: Fraction = Fraction(0)
    ) -> None:
        self.certified, self.controller, self.plant = certified, controller, plant
        spec, program = plant.spec, certified.program
        n, m, p, q = spec.n, spec.m, spec.p, len(spec.load)
        self.timeline = timeline = divide_period(spec, -lead)
        self.cuts, self.first_tick = len(timeline.cuts), timeline.tick(-lead)
        self.watch = max(0, timeline.tick(in_periods(spec, certified.claim.settle_time)))
        """`settle_time` in ticks."""
        self.settled = -(-self.watch // self.cuts)
        """The first sample that is not before `settle_time`."""
        self.rest_points = RestPoints(certified, plant)
        self.fresh = [
            word
            for word, source in enumerate(program.updates)
            if not program.first_memory <= source < program.first_row
        ]
        """The words of memory that are not copies of other words."""
        self._dynamics = dynamics(plant, timeline, certified.claim.bound)
        self._member: Array | None = None

        # Work is counted in rough nanoseconds, from sizes alone, so that budgets are repeatable.
        self.step_work = 15 + sum(3 + 0.4 * len(row.terms) for row in program.rows)
        self.period_work = self.step_work + p * (4 + n / 2) + self.cuts * (6 + n + self._dynamics.tick_work)

        tracked, follows = certified.spec.tracked, certified.claim.following_error is not None
        if follows:
            self.period_work += self.cuts * p * (4 + n / 2)

        sizes = {"n": n, "m": m, "p": p, "q": q, "r": len(tracked), "trials": TRIALS}
        uneven = spec.sample_jitter > 0
        source = render("loop.c", **sizes, uneven=uneven, follows=follows, **self._dynamics.context)
        # -O3 speeds a linear plant up, but the integrator takes longer to compile with it than it saves.
        level = "-O3" if plant.is_linear else "-O2"
        self.library = load_library({"loop.c": source}, level, "-ffp-contract=off", libc=not plant.is_linear)
        self.native = native = ffi().new("Loop *")
        self._buffers: dict[str, Any] = {}
        self._trial = controller.another()
        native.controller, native.state = controller.functions, controller.state
        native.trial, native.words = self._trial.state, len(self.fresh)
        native.cuts = self.cuts
        native.punctual, native.last_reading = (timeline.tick(reading(spec, share)) for share in (0, 1))
        native.harmless = ACTUATOR_SATURATED | MEMORY_SATURATED if certified.spec.saturation_allowed else 0
        native.earliest, native.nominal, native.latest = (
            timeline.tick(arrival(spec, share)) for share in (-1, 0, 1)
        )
        native.depth = 1 << (native.latest // self.cuts + 1).bit_length()
        native.slots = 1 << native.latest.bit_length()
        for field, values in self._dynamics.fields.items():
            self._attach(field, values)
        self._attach("fresh", self.fresh)
        self._attach("noise", spec.noise / plant.sensor.step)
        self._attach("disturbance", spec.disturbance)
        for name, converter in (("sensor", plant.sensor), ("command", plant.actuator)):
            self._attach(f"{name}_low", converter.low)
            self._attach(f"{name}_high", converter.high)
            self._attach(f"{name}_origin", converter.origin)
        self._attach("memory", np.zeros(len(program.memory)))
        self._attach("levels", np.zeros(p + q + 1))
        self._dwells = self._attach("dwells", np.zeros(p + q + 1))
        self._attach("earlier", np.zeros(p))
        self._attach("tracked", tracked)
        self.references = self._attach("references", np.zeros(len(tracked)))
        """The setpoints in force, in counts."""
        self._following = self._attach("following", np.zeros(len(tracked)))
        self._following_tick = self._attach("following_tick", np.zeros(len(tracked)))
        self._queue = self._attach("queue", np.zeros((native.depth, m)))
        self._due = self._attach("due", np.zeros(native.slots))
        self.load = self._attach("load", np.zeros(q))
        vector = self._attach("vector", np.zeros(n + m + q))
        self.x, self.applied = vector[:n], vector[n : n + m]
        self.sensors = self._attach("sensors", np.zeros(p))
        self.commands = self._attach("commands", np.zeros(m))
        self.rest = np.zeros(n)
        """The rest point for the last setpoints of the run."""
        self._worst = self._attach("worst", np.zeros(n))
        self._worst_tick = self._attach("worst_tick", np.zeros(n))
        self.peak = self._attach("peak", np.zeros(n))
        """Each state's greatest distance from the operating point, from the first sample on."""
        self._peak_tick = self._attach("peak_tick", np.zeros(n))
        self.record(0, 0)

    def _attach(self, field: str, values: Any) -> Any:
        """Point a field of the native loop at these values, and return the array that it then shares."""
        item = ffi().typeof(getattr(self.native, field)).item.cname
        array = np.ascontiguousarray(values, dtype=item.removesuffix("_t"))
        self._buffers[field] = ffi().from_buffer(f"{item}[]", array)
        setattr(self.native, field, self._buffers[field])
        return array

    def begin(self, scenario: Scenario, signals: Signals, seed: int) -> None:
        """Start a run, and initialise the controller."""
        native, self.scenario = self.native, scenario
        if self._member is None or not np.array_equal(self._member, scenario.member):
            self._member = scenario.member
            for field, values in self._dynamics.member_fields(scenario.member).items():
                self._attach(field, values)
        self.x[:], self.load[:] = scenario.start, scenario.load
        self.applied[:] = self._queue[:] = scenario.held
        self._lay_out_setpoints()
        self._worst[:], self.peak[:], self._dwells[:], self._due[:] = 0, 0, 0, -1
        native.effort, native.wasted = 0, -1
        native.tick, native.cut = self.first_tick, self.first_tick % self.cuts
        native.samples, native.flags, native.applied, native.reading_cut = 0, 0, -1, 0
        native.signals = getattr(self.library, signals)
        native.random = int(np.random.SeedSequence(seed).generate_state(1, np.uint64)[0])
        native.plan = native.gains = ffi().NULL
        native.log_room = native.path_room = 0
        for event in (native.clipped, native.flagged, native.overdriven, native.diverged):
            event.sample = -1
        self._start_controller()
        self.library.qsdgenLook(native)

    def _start_controller(self) -> None:
        controller, scenario = self.controller, self.scenario
        if scenario.bumpless:
            self.library.qsdgenRead(self.native)
            commands = scenario.held + self.plant.actuator.origin
            controller.init_bumpless(self.sensors.tolist(), commands.tolist())
        else:
            controller.reset()
            if scenario.held.any():
                controller.hold(scenario.held.tolist())
        controller.set_reference(self.reference_codes(scenario.references))

    def _lay_out_setpoints(self) -> None:
        """Give the native loop the changes, and the stretches over which to watch the bound and the path."""
        spec, scenario, schedule = self.certified.spec, self.scenario, self.scenario.schedule
        changes = np.column_stack([schedule.samples, schedule.references])
        self._attach("changes", np.vstack([changes[1:], np.full(changes.shape[1], _NEVER)]))
        self.references[:], self._following[:] = scenario.references, 0
        self.on_path = spec.setpoint_rate is not None and schedule.is_path(
            counts_per_sample(spec, scenario.member[-1])
        )
        """The setpoints move no faster than `tracking.rate`, so that the following error applies."""
        self.native.follow_from = self.watch if self.on_path else _NEVER

        # The bound applies wherever the setpoints have stood still for `settle_time`. A claim that covers
        # a path, but no other change, says nothing about the time after that path comes to a halt.
        ticks = np.append(schedule.samples * self.cuts, _NEVER)
        holds = np.flatnonzero(np.diff(ticks) > self.watch)
        if self.on_path and not spec.changes_any:
            holds = holds[holds == 0]
        windows = np.column_stack([ticks[holds] + self.watch, ticks[holds + 1]])
        self.first_watched = int(windows[0, 0]) if len(holds) else _NEVER
        """The first tick at which the bound applies."""
        self._attach("windows", np.vstack([windows, [_NEVER, _NEVER]]))
        wanted = [tuple(row) for row in schedule.references[[*holds, -1]].tolist()]
        found = {
            each: self.rest_points.find(scenario.member, scenario.load, np.array(each, np.int64))
            for each in set(wanted)
        }
        self._rests = all(rest is not None for rest in found.values())
        rests = [np.zeros_like(self.rest) if found[each] is None else found[each] for each in wanted]
        self.rest[:] = self._attach("rests", rests)[-1]

    def follow(self, plan: Array, first_sample: int) -> None:
        """Let the adversary choose noise, jitter and disturbance by a plan, from this sample on."""
        self._attach("plan", plan)
        self.native.plan_begin, self.native.plan_length = first_sample, len(plan)

    def record(self, samples: int, ticks: int) -> None:
        """Keep the next so many samples in `log`, and the next so many ticks in `path`."""
        plant = self.plant.spec
        self._log = self._attach("log", np.empty((samples, plant.p + plant.m + 2), np.int32))
        self._path = self._attach("path", np.empty((ticks, plant.n + plant.m)))
        self.native.log_room, self.native.path_room = samples, ticks

    def advance(self, tick: int) -> None:
        """Run up to a tick, unless the plant diverges first."""
        stride = self.cuts * (1 + int(_WORK_PER_CALL / self.period_work))
        steps = 1 + int(_WORK_PER_CALL / max(1.0, self._dynamics.step_work))
        while self.native.tick < tick and not self.diverged:
            self.library.qsdgenAdvance(self.native, min(stride, tick - self.native.tick), steps)

    @property
    def work(self) -> float:
        """What this run has cost so far."""
        return float(self.native.samples * self.period_work + self.native.effort * self._dynamics.step_work)

    @property
    def log(self) -> tuple[Counts, Counts, Counts]:
        """The sensors and commands, as codes, and the status of each sample recorded."""
        rows, p = self._log[: len(self._log) - self.native.log_room].astype(np.int64), self.plant.spec.p
        return rows[:, :p], rows[:, p:-2], rows[:, -2]

    @property
    def sample_ticks(self) -> Counts:
        """The tick of each sample recorded, if the record began with the run."""
        cuts = self._log[: len(self._log) - self.native.log_room, -1]
        return np.arange(len(cuts)) * self.cuts + cuts

    @property
    def path(self) -> Array:
        """[x, applied command in counts] at the start of each tick recorded."""
        return self._path[: len(self._path) - self.native.path_room]

    def setpoints(self, references: Counts) -> Array:
        """Setpoints in counts, as absolute values in the sensors' units."""
        tracked = list(self.certified.spec.tracked)
        return self.plant.sensor_zero[tracked] + references * self.plant.sensor.step[tracked]

    def reference_codes(self, references: Counts) -> list[int]:
        """The same, as `NAME_set_reference` takes them."""
        pairs = zip(references.tolist(), self.certified.program.references, strict=True)
        return [count + signal.origin for count, signal in pairs]

    def changed_codes(self, samples: int) -> dict[int, list[int]]:
        """By sample, the codes of each change of the setpoints among the first so many samples."""
        schedule = self.scenario.schedule.before(samples)
        changes = zip(schedule.samples[1:].tolist(), schedule.references[1:], strict=True)
        return {sample: self.reference_codes(references) for sample, references in changes}

    @property
    def diverged(self) -> bool:
        """A state has become non-finite, or as good as."""
        return bool(self.native.diverged.sample >= 0)

    @property
    def worst(self) -> Array | None:
        """Each certified state's greatest distance from rest while the bound applied, once it has."""
        return self._worst[: self.certified.spec.n].copy() if self.native.tick >= self.first_watched else None

    @property
    def following(self) -> Array | None:
        """Likewise each tracked sensor's greatest distance from a setpoint on a path, in its units."""
        if self.certified.claim.following_error is None or self.native.tick <= self.native.follow_from:
            return None
        return self._following * self.plant.sensor.step[list(self.certified.spec.tracked)]

    def time(self, tick: int | Counts) -> Array:
        """Seconds from the start of the run, which a wrong clock stretches."""
        period = self.plant.period(self.scenario.member)
        return self.timeline.periods(tick) * period - self.timeline.periods(self.first_tick) * period

    def mishaps(self) -> dict[str, str]:
        """By kind, the first of each thing that cannot happen inside the certified region."""
        native, plant, found = self.native, self.plant.spec, {}

        def when(event: Any) -> str:
            return f"at {self.time(event.sample * self.cuts):.6g} s"

        if (event := native.clipped).sample >= 0:
            found["clipped"] = f"the sensor of {plant.sensor_labels[event.which][0]} clipped {when(event)}"
        if (event := native.flagged).sample >= 0:
            said = " and ".join(words for bit, words in _STATUS_WORDS.items() if native.flags & bit)
            found["flagged"] = f"the step reported {said or f'status {native.flags}'}, first {when(event)}"
        if (event := native.overdriven).sample >= 0:
            found["overdriven"] = f"the command for {plant.inputs[event.which]} left its range {when(event)}"
        if self.diverged:
            state = plant.states[native.diverged.which]
            found["diverged"] = (
                f"{state} diverged or stopped being a number at {self.time(native.tick):.6g} s"
            )
        if not self._rests:
            found["restless"] = "no rest point was found for this load and these setpoints"
        return found

    def excesses(self) -> dict[int, str]:
        """By state, how far it went beyond its bound after `settle_time`."""
        spec, bound, worst = self.certified.spec, self.certified.claim.bound, self.worst
        if worst is None:
            return {}
        return {
            i: f"{spec.states[i]} was {worst[i]:.6g} from rest at {self.time(self._worst_tick[i]):.6g} s, "
            f"beyond its bound of {bound[i]:.6g}"
            for i in np.flatnonzero(~(worst <= bound)).tolist()
        }

    def lags(self) -> dict[int, str]:
        """By setpoint, how far its sensor was from it, where that is beyond the following error."""
        spec, claimed, seen = self.certified.spec, self.certified.claim.following_error, self.following
        if seen is None or claimed is None:
            return {}
        return {
            i: f"{spec.sensor_labels[spec.tracked[i]][0]} was {seen[i]:.6g} from its setpoint at "
            f"{self.time(self._following_tick[i]):.6g} s, beyond its following error of {claimed[i]:.6g}"
            for i in np.flatnonzero(~(seen <= claimed)).tolist()
        }

    def overshoots(self) -> dict[int, str]:
        """By state, how far it went beyond the claim's peak, if there is one."""
        spec, claimed = self.certified.spec, self.certified.claim.peak
        if claimed is None:
            return {}
        return {
            i: f"{spec.states[i]} was {self.peak[i]:.6g} from the operating point at "
            f"{self.time(self._peak_tick[i]):.6g} s, beyond its peak of {claimed[i]:.6g}"
            for i in np.flatnonzero(~(self.peak[: spec.n] <= claimed)).tolist()
        }
