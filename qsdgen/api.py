"""The steps of the command line, for Python. `qsdgen` exports these names."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from qsdgen.audit import check_for_user
from qsdgen.certify.record import Record
from qsdgen.common import Array, Progress, silent
from qsdgen.model import design
from qsdgen.model.performance import Performance
from qsdgen.spec.reader import SpecSource, load_spec
from qsdgen.spec.types import Spec
from qsdgen.views.summaries import design_summary, record_summary

if TYPE_CHECKING:
    from qsdgen.harness.compiled import CompiledController
    from qsdgen.harness.hunt import Hunt
    from qsdgen.harness.run import Run
    from qsdgen.harness.stepwise import PlantFunction
    from qsdgen.targets.cost import Cost


@dataclass(frozen=True, eq=False, repr=False)
class Design(design.Design):
    """The real-valued gains, in the spec's units and with the sign u = +K x, and the loop's margins."""

    def __repr__(self) -> str:
        return repr(design_summary(self))

    def _repr_html_(self) -> str:
        return design_summary(self)._repr_html_()


class Build:
    """A build folder whose claim has been proved. `build` and `check` make one.

    It keeps the C that was verified, so what happens to the folder afterwards does not change it.
    """

    def __init__(self, folder: Path, record: Record, sources: dict[str, str], hunt: "Hunt | None") -> None:
        self._sources = sources
        self._record, self._hunt, claim = record, hunt, record.certified.claim
        self.folder: Path = folder.absolute()
        self.spec: Spec = record.certified.spec
        self.design: Design = Design(**vars(record.design))
        self.start: Array = claim.start.copy()
        self.bound: Array = claim.bound.copy()
        self.peak: Array | None = None if claim.peak is None else claim.peak.copy()
        following = claim.following_error
        self.following_error: Array | None = None if following is None else following.copy()
        self.settle_time: float = claim.settle_time
        self.ripple: float = record.certified.ripple
        self.budget: dict[str, Array] = dict(record.budget)
        self.performance: Performance | None = record.performance
        self.worst_seen: Array | None = None if hunt is None else hunt.worst

    def simulate(
        self,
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
        plant: "SpecSource | PlantFunction | None" = None,
        target: str = "host",
        port: str | None = None,
        trace: bool = False,
        progress: Progress = silent,
    ) -> "Run":
        """Run the verified C in closed loop. All values are in the spec's units; see docs/simulation.md."""
        from qsdgen.harness.simulation import simulate

        return simulate(
            self._record.certified,
            self._sources,
            start=start,
            duration=duration,
            seed=seed,
            setpoint=setpoint,
            schedule=schedule,
            ramp=ramp,
            load=load,
            clock=clock,
            held=held,
            bumpless=bumpless,
            parameters=parameters,
            plant=plant if plant is None or callable(plant) else load_spec(plant),
            target=target,
            port=port,
            trace=trace,
            progress=progress,
        )

    def controller(self) -> "CompiledController":
        """A fresh instance of the compiled C, with `step`, `set_reference`, `reset` and `init_bumpless`."""
        from qsdgen.harness.compiled import CompiledController

        return CompiledController(self._record.certified, self._sources)

    def cost(self, targets: Iterable[str] | str | None = None, *, progress: Progress = silent) -> "Cost":
        """Instructions, flash, RAM and stack on the targets named, or on each whose tools are installed."""
        from qsdgen.targets.cost import measure_cost

        named = [targets] if isinstance(targets, str) else targets
        return measure_cost(self._record.certified, self._sources, named, progress)

    def __repr__(self) -> str:
        return repr(record_summary(self._record, self._hunt))

    def _repr_html_(self) -> str:
        return record_summary(self._record, self._hunt)._repr_html_()


def design_controller(
    spec: SpecSource, *, method: str | None = None, rounding: str | None = None, progress: Progress = silent
) -> Design:
    """The gains alone, with no claim."""
    from qsdgen import pipeline

    found = pipeline.design_controller(load_spec(spec, method=method, rounding=rounding), progress)
    return Design(**vars(found))


def build(
    spec: SpecSource,
    folder: str | PathLike[str],
    *,
    method: str | None = None,
    rounding: str | None = None,
    progress: Progress = silent,
) -> Build:
    """Design, prove, emit, run and report. The folder changes only if all of that succeeds."""
    from qsdgen import pipeline

    written = pipeline.build_folder(load_spec(spec, method=method, rounding=rounding), folder, progress)
    return Build(written.folder, written.record, written.sources, written.hunt)


def check(folder: str | PathLike[str], spec: SpecSource | None = None) -> Build:
    """Open a build folder, and prove its claim again with no solver. Raises ClaimError if that fails.

    With a `spec`, the proof must also be about it. Goals that it leaves out were chosen by the build.
    """
    (record, sources), notices = check_for_user(folder, spec)
    return Build(Path(folder), record.with_notices(notices), sources, None)
