"""Certified ripple against the resolution of the converters, the period and the rounding."""

from collections.abc import Iterable
from concurrent.futures import BrokenExecutor, Executor, as_completed
from contextlib import ExitStack, suppress
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from qsdgen.common import Progress, silent
from qsdgen.errors import InfeasibleError, InputError
from qsdgen.spec import values
from qsdgen.spec.reader import SpecSource, load_spec
from qsdgen.spec.types import Spec
from qsdgen.spec.writer import spec_to_dict
from qsdgen.study.journal import Journal
from qsdgen.study.points import (
    GOALS,
    Point,
    Setting,
    bits_around,
    certify,
    grid,
    neighbours,
    own_setting,
    point_spec,
    resolution,
    spec_at,
)
from qsdgen.study.result import Sweep
from qsdgen.study.workers import local_workers

CSV_NAME = "sweep.csv"
PLOT_NAME = "sweep.png"
JOURNAL_NAME = "sweep-journal.jsonl"


class SweepInterrupted(KeyboardInterrupt):
    """Ctrl-C during a sweep. `sweep` has the points that were finished, and the rest as pending."""

    def __init__(self, sweep: Sweep) -> None:
        super().__init__()
        self.sweep = sweep


class _Runner:
    """Certifies the specs that the journal lacks. Local workers start only once there is one."""

    def __init__(self, journal: Journal, executor: Executor | None, jobs: int | None, most: int) -> None:
        self.journal, self.stack = journal, ExitStack()
        self._executor, self._workers = executor, local_workers(jobs, most)
        self._own = executor is None

    def finish(self, specs: list[dict[str, Any]], progress: Progress) -> None:
        missing = [spec for spec in specs if self.journal.get(spec) is None]
        if not missing:
            return
        progress(f"{len(specs) - len(missing)} of {len(specs)} points done")
        futures = {}
        try:
            if self._executor is None:
                self._executor = self.stack.enter_context(self._workers)
            for spec in missing:
                futures[self._executor.submit(certify, spec)] = spec
            for future in as_completed(futures):
                self.journal.add(futures[future], future.result())
                del futures[future]
                progress(f"{len(specs) - len(futures)} of {len(specs)} points done")
        except BrokenExecutor:
            raise InputError("a worker of the sweep died, perhaps out of memory: try fewer jobs") from None
        finally:
            for future, spec in futures.items():
                if future.done() and not future.cancelled() and future.exception() is None:
                    self.journal.add(spec, future.result())
                elif not self._own:
                    future.cancel()


def _settle(spec: Spec, settings: list[Setting], runner: _Runner) -> Spec:
    """The spec with the goals that its own build has or, failing that, a build on the finest hardware."""
    own = spec_to_dict(spec)
    if all(goal in own["goal"] for goal in GOALS):
        return spec
    finest = max(settings, key=lambda each: (sum(resolution(spec, each)), -each.period))
    reasons = []
    for data in (own, spec_at(spec, finest)):
        runner.finish([data], silent)
        result = runner.journal.get(data) or {}
        if "goal" in result:
            return load_spec(own | {"goal": result["goal"]})
        if data is own and result.get("bad_input"):
            raise InputError(result["reason"])
        reasons.append(result["reason"])

    from qsdgen.pipeline import starting_goals

    # No build has shown what is possible, so take the goals from which a design would begin.
    for setting in (own_setting(spec), *settings):
        with suppress(InfeasibleError, InputError):
            found = starting_goals(load_spec(spec_at(spec, setting)))
            return replace(spec, **{goal: getattr(found, goal) for goal in GOALS})
    raise InfeasibleError(reasons[0])


def _positive(name: str, value: Any, read: Any) -> Any:
    try:
        if value is not None and (value := read(value)) <= 0:
            raise ValueError(f"is {value:g}, but must be above 0")
    except ValueError as error:
        raise InputError(f"{name} {error}") from None
    return value


def run_sweep(
    spec: SpecSource,
    *,
    actuator_bits: Iterable[int] | int | None = None,
    sensor_bits: Iterable[int] | int | None = None,
    periods: Iterable[float | str] | float | str | None = None,
    roundings: Iterable[str] | str | None = None,
    ripple: float | None = None,
    folder: str | PathLike[str] | None = None,
    executor: Executor | None = None,
    jobs: int | None = None,
    progress: Progress = silent,
) -> Sweep:
    """Certify every combination of the axes that are given; the others stay as in the spec.

    With no axis, change one thing at a time around the spec or, given a `ripple` to reach, try both
    converters' bits together. Goals that the spec leaves open are settled once, on its own hardware.
    `folder` gets the CSV, the plot and a journal from which the same call resumes.
    Points run on `executor`, which is left open, or else on `jobs` local processes, by default one a core.
    Ctrl-C raises `SweepInterrupted`.
    """
    spec = settled = load_spec(spec)
    ripple, jobs = _positive("ripple", ripple, values.number), _positive("jobs", jobs, values.whole)
    if executor is not None and (jobs is not None or not isinstance(executor, Executor)):
        raise InputError(
            "give jobs or a concurrent.futures.Executor (for Dask, client.get_executor()), not both"
        )
    axes = {
        "actuator_bits": actuator_bits,
        "sensor_bits": sensor_bits,
        "periods": periods,
        "roundings": roundings,
    }
    chosen = any(axis is not None for axis in axes.values())
    if ripple is not None and not chosen:
        offsets = range(-4, 5, 2)
        axes |= {
            "actuator_bits": bits_around(spec.actuator, offsets),
            "sensor_bits": bits_around(spec.sensor, offsets),
        }
    settings = grid(spec, axes) if chosen or ripple is not None else neighbours(spec)

    if folder is not None:
        Path(folder).mkdir(parents=True, exist_ok=True)
    journal = Journal(None if folder is None else Path(folder, JOURNAL_NAME))
    runner = _Runner(journal, executor, jobs, len(settings))

    def gather() -> Sweep:
        points = (Point.of(each, journal.get(point_spec(spec, settled, each)) or {}) for each in settings)
        sweep = Sweep(spec, settled, tuple(points), ripple)
        if folder is not None:
            sweep.to_csv(Path(folder, CSV_NAME))
            sweep.plot(Path(folder, PLOT_NAME))
        return sweep

    try:
        with runner.stack:
            progress("designing for the spec as written, to settle the goals")
            settled = _settle(spec, settings, runner)
            runner.finish([point_spec(spec, settled, each) for each in settings], progress)
    except KeyboardInterrupt:
        raise SweepInterrupted(gather()) from None
    return gather()
