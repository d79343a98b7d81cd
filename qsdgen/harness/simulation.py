"""Runs a build's compiled C in closed loop, once, and says what that shows about its claim."""

import time
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from fractions import Fraction
from numbers import Integral
from os import PathLike

import numpy as np
from numpy.typing import ArrayLike

from qsdgen.certify.claim import Certified
from qsdgen.common import Array, Progress, silent
from qsdgen.errors import InputError
from qsdgen.harness.arguments import ROUNDING, check_other_plant, read_scenario, same_plant, seconds
from qsdgen.harness.compiled import CompiledController, held_memory
from qsdgen.harness.conformance import affordable_steps, extreme_faults, replay_faults
from qsdgen.harness.loop import ClosedLoop
from qsdgen.harness.plant import wire
from qsdgen.harness.run import Run, Trace, Verdict
from qsdgen.harness.stepwise import OwnPlant, PlantFunction, run_beside
from qsdgen.harness.timeline import in_periods
from qsdgen.spec.types import Spec
from qsdgen.targets.sources import Sources
from qsdgen.targets.stepper import Stepper

_LARGEST_TRACE = 2**30
"""Bytes."""
_MOST_PERIODS = 10**12
_PATIENCE = 2.0
"""Seconds between reports of progress."""


def simulate(
    certified: Certified,
    sources: Sources,
    *,
    start: ArrayLike | None = None,
    duration: float | None = None,
    seed: int = 0,
    setpoint: ArrayLike | None = None,
    schedule: ArrayLike | str | PathLike[str] | None = None,
    ramp: bool = False,
    load: ArrayLike | None = None,
    clock: float | None = None,
    held: ArrayLike | None = None,
    bumpless: bool = False,
    parameters: Mapping[str, float] | None = None,
    plant: Spec | PlantFunction | None = None,
    target: str = "host",
    port: str | None = None,
    trace: bool = False,
    progress: Progress = silent,
) -> Run:
    """Close the loop around this C. All values are absolute, and in the spec's units.

    `start`, `setpoint` and `load` default to their upper limits. `duration` defaults to `settle_time` and
    as long again, or 200 periods more if that is longer. `seed` chooses noise, jitter and disturbance.
    `schedule` is rows of a time and the setpoints from then on, or a CSV file of them; with `ramp`, straight
    lines join the rows. The default duration then counts from the last change.
    `clock` is the time since the last sample when the run begins; by default a sample is due at once.
    `held` is the command that acts until the first new one arrives; by default the operating one.
    `bumpless` starts the controller from the readings at `start` and from `held`, which no claim covers.
    `parameters` gives values by name, and the rest are nominal. "timing.clock" names the clock's error.
    `plant` replaces the certified plant, by another spec's or by dx/dt = plant(t, x, u). To a function
    no disturbance is added, and a load only if one is given.
    `target`, or the serial device `port`, runs the controller there too and compares every step.
    """
    spec, function = certified.spec, plant if callable(plant) else None
    if isinstance(plant, Spec):
        check_other_plant(spec, plant)
    elif plant is not None and function is None:
        raise InputError(f"plant must be a Spec or a function f(t, x, u), not {type(plant).__name__}")
    model = plant if isinstance(plant, Spec) else spec
    wired = wire(spec, None if model is spec else model)
    if isinstance(seed, bool) or not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"seed must be a whole number from 0 up, not {seed!r}")
    if port is not None and target != "host":
        raise InputError(f"give either a target or a port, not both ({target!r} and {port!r})")
    if function and load is None:
        load = np.zeros_like(spec.load)
    lead = _lead(model, clock)
    scenario, adjustments = read_scenario(
        certified,
        wired,
        start=start,
        setpoint=setpoint,
        load=load,
        held=held,
        parameters=parameters,
        schedule=schedule,
        ramp=ramp,
        lead=float(lead),
    )
    place = target if port is None else "port"
    if place != "host" and bumpless:
        raise InputError("a bumpless start can be simulated only on the host: leave out the target or port")
    if place != "host" and any(held_memory(certified.program, scenario.held.tolist())):
        raise InputError(
            "held cannot be given here: only on the host can a controller start with a past command"
        )
    duration = _duration(
        certified, lead + scenario.schedule.last_change, duration, float(scenario.member[-1])
    )

    with _open(certified, sources, target, port) as stepper:
        loop = ClosedLoop(certified, CompiledController(certified, sources), wired, lead)
        last = max(
            loop.first_tick + 1,
            loop.timeline.tick(in_periods(spec, duration / (1 + scenario.member[-1])) - lead),
        )
        seen = scenario.schedule.before(-(-last // loop.cuts))
        if seen.last_change < scenario.schedule.last_change:
            adjustments.append("the run ended before the schedule's last change")
        scenario = replace(scenario, schedule=seen, bumpless=bool(bumpless))
        loop.begin(scenario, "RANDOM", int(seed))
        _record(loop, last, trace)
        progress(f"simulating {duration:.6g} s on {port or target}")
        advance = OwnPlant(loop, function).advance if function else loop.advance
        advance(min(0, last))
        reasons = _reasons_outside(loop)
        faults = _run(loop, advance, stepper, last, progress)

    sensors = loop.log[0][: affordable_steps(certified.program)].tolist()
    faults += replay_faults(
        loop.controller,
        loop.reference_codes(scenario.references),
        sensors,
        scenario.held.tolist(),
        loop.changed_codes(len(sensors)),
    ) or extreme_faults(loop.controller)
    faults += loop.rest_points.faults()
    verdict, faults, notes = _judge(loop, faults, reasons, covered=not function and same_plant(spec, model))
    return Run(
        verdict=verdict,
        faults=tuple(faults),
        notes=(*notes, *adjustments),
        worst=loop.worst,
        peak_seen=loop.peak[: spec.n].copy(),
        final=wired.centre + loop.x,
        rest=wired.centre + loop.rest,
        start=wired.centre + scenario.start,
        load=scenario.load,
        setpoint=loop.setpoints(seen.references[-1]),
        last_change=float(loop.time(seen.last_change * loop.cuts)) if seen.last_change else None,
        following_seen=loop.following,
        parameters=wired.describe(scenario.member),
        seed=int(seed),
        duration=float(loop.time(loop.native.tick)),
        steps=loop.native.samples,
        target=place,
        trace=_trace(loop) if trace else None,
        certified=certified,
        plant=model,
    )


def _lead(spec: Spec, clock: float | None) -> Fraction:
    """Periods until the first sample."""
    if clock is None:
        return Fraction(0)
    if not 0 <= seconds("clock", clock) <= spec.period:
        raise InputError(f"clock is {clock} s, but must lie between 0 and the period, {spec.period} s")
    if spec.discrete and in_periods(spec, float(clock)) % 1:
        raise InputError(
            f"clock is {clock} s, but a discrete plant has only its samples: give 0 or the period"
        )
    return 1 - in_periods(spec, float(clock))


def _duration(certified: Certified, busy: Fraction, duration: float | None, clock_error: float) -> float:
    """True seconds. `busy` is the periods until the setpoints have been set for the last time."""
    period, settle_time = certified.spec.period, certified.claim.settle_time
    if duration is None:
        if busy > _MOST_PERIODS:
            raise InputError("the schedule lasts more than 1e12 periods: its times are in seconds")
        return (float(busy) * period + settle_time + max(settle_time, 200 * period)) * (1 + clock_error)
    if not 0 < seconds("duration", duration) <= _MOST_PERIODS * period:
        raise InputError(f"duration is {duration} s, but must be above 0 and at most 1e12 periods")
    return float(duration)


def _open(
    certified: Certified, sources: Sources, target: str, port: str | None
) -> AbstractContextManager[Stepper | None]:
    if port is not None:
        from qsdgen.link.port import open_port

        return open_port(certified, port)
    if target != "host":
        from qsdgen.targets.emulated import open_target

        return open_target(certified, sources, target)
    return nullcontext()


def _record(loop: ClosedLoop, last: int, trace: bool) -> None:
    """Make room for the whole run, or only for the samples that the interpreter will repeat."""
    if not trace:
        loop.record(affordable_steps(loop.certified.program), 0)
        return
    ticks, plant = last - loop.first_tick, loop.plant.spec
    if (size := 8 * ticks * (1 + plant.n + plant.m)) > _LARGEST_TRACE:
        raise InputError(
            f"a trace of {ticks // loop.cuts} periods would take {size / 2**30:.3g} GiB; "
            "ask for a shorter duration, or for no trace"
        )
    loop.record(ticks // loop.cuts + 1, ticks)


def _run(
    loop: ClosedLoop, advance: Callable[[int], None], stepper: Stepper | None, last: int, progress: Progress
) -> list[str]:
    """Run from the first sample to the last tick, or to where the stepper first differs from the host."""
    if stepper is not None:
        stepper.reset()
        if len(loop.scenario.references):
            stepper.set_reference(loop.reference_codes(loop.scenario.references))
    periods, told = -(-last // loop.cuts), time.monotonic()
    for percent in range(1, 101):
        tick = min(last, periods * percent // 100 * loop.cuts)
        if stepper is None:
            advance(tick)
        elif faults := run_beside(stepper, loop, advance, tick):
            return faults
        if time.monotonic() > told + _PATIENCE:
            told = time.monotonic()
            progress(f"simulated {percent}%")
    return []


def _trace(loop: ClosedLoop) -> Trace:
    path, n = loop.path, loop.plant.spec.n
    sensors, commands, status = loop.log
    times = loop.time(loop.first_tick + np.arange(len(path) + 1))
    return Trace(
        times=times,
        states=loop.plant.centre + np.vstack([path[:, :n], loop.x]),
        inputs=loop.plant.inputs(np.vstack([path[:, n:], loop.applied])),
        sample_times=times[loop.sample_ticks - loop.first_tick],
        setpoints=loop.setpoints(loop.scenario.schedule.at(np.arange(len(status)))),
        sensors=sensors,
        commands=commands,
        status=status,
        rest=loop.plant.centre + loop.rest,
    )


def _beyond(values: Array, limits: Array) -> list[int]:
    return np.flatnonzero(~(np.abs(values) <= limits * ROUNDING)).tolist()


def _reasons_outside(loop: ClosedLoop) -> list[str]:
    """Each premise of the claim that fails. The claim's time begins at the first sample, which is now."""
    spec, box, scenario = loop.certified.spec, loop.certified.claim.start, loop.scenario
    plant, (low, high) = loop.plant, loop.plant.limits
    reasons = [
        f"{spec.states[i]} was {plant.centre[i] + loop.x[i]:.6g} at the first sample, outside the start box "
        f"of {box[i]:.6g}" + (f" about {plant.centre[i]:.6g}" if plant.centre[i] else "")
        for i in _beyond(loop.x[: spec.n], box)
    ]
    reasons += [
        f"load {i} is {scenario.load[i]:.6g}, beyond disturbance.constant, {plant.spec.load[i]:.6g}"
        for i in _beyond(scenario.load, plant.spec.load)
    ]
    slack = (ROUNDING - 1) * np.abs(scenario.member)
    reasons += [
        f"{plant.names[i]} is {scenario.member[i]:.9g}, but the spec has "
        + (f"{low[i]:.9g} to {high[i]:.9g}" if low[i] < high[i] else f"{high[i]:.9g}")
        for i in np.flatnonzero((scenario.member < low - slack) | (scenario.member > high + slack))
    ]
    if scenario.schedule.last_change and not (spec.changes_any or loop.on_path):
        when = f"{loop.time(int(scenario.schedule.samples[1]) * loop.cuts):.6g} s"
        how = f"changed at {when}" if spec.setpoint_rate is None else "moved faster than tracking.rate"
        reasons.append(f'a setpoint {how}, which only a build with tracking.changes = "any" covers')
    if scenario.bumpless:
        reasons.append(
            "the controller started bumpless, and the claim is about one that is freshly initialised"
        )
    elif scenario.held.any():
        where = "their operating counts" if plant.actuator_zero.any() else "zero"
        reasons.append(f"the actuators did not begin at {where}")
    return reasons


def _judge(
    loop: ClosedLoop, faults: list[str], reasons: list[str], covered: bool
) -> tuple[Verdict, list[str], list[str]]:
    """The verdict, the faults and the notes. Wrong code is a fault wherever the run went."""
    mishaps, notes = loop.mishaps(), list(reasons)
    if "overdriven" in mishaps:
        faults = [*faults, mishaps.pop("overdriven")]
    events = [
        *mishaps.values(),
        *loop.excesses().values(),
        *loop.overshoots().values(),
        *loop.lags().values(),
    ]
    if not covered:
        notes.insert(0, "the proof is about the plant in the build's spec, not the one simulated")
    if covered and not reasons:
        faults = faults + events
    else:
        notes += events
    is_short = loop.worst is None and loop.following is None
    if is_short and not faults and not loop.diverged:
        due = loop.watch if loop.on_path else loop.first_watched
        notes.append(f"the bound applies from {loop.time(due):.6g} s on, and the run ended before that")
    if faults:
        return "broken", faults, notes
    if reasons or mishaps:
        return "outside", faults, notes
    if not covered:
        return "uncovered", faults, notes
    return "short" if is_short else "held", faults, notes
