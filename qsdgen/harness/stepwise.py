"""The closed loop one step at a time, for a plant written in Python or a controller on another target."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import LSODA

from qsdgen.common import Array
from qsdgen.errors import InputError
from qsdgen.harness.conformance import difference
from qsdgen.harness.loop import ClosedLoop
from qsdgen.targets.stepper import Stepper

PlantFunction = Callable[[float, Array, Array], ArrayLike]
"""dx/dt from the time, the state and the applied input, as absolute values in the spec's units.

For a discrete plant, it gives the next state.
"""

_TOLERANCE = 1e-9
_MOST_STEPS = 20_000
"""Of the integrator, within one tick."""


class _Diverged(Exception):
    """The plant function returned something that is not finite."""


class OwnPlant:
    """Moves a loop on by integrating a user's function. LSODA copes with stiff and non-stiff ones alike."""

    def __init__(self, loop: ClosedLoop, function: PlantFunction) -> None:
        self.loop, self.function = loop, function
        self._load = loop.plant.spec.E @ loop.scenario.load
        self._input = np.zeros(loop.plant.spec.m)
        self._solver: LSODA | None = None

    def _rate(self, time: float, x: Array) -> Array:
        result = self.function(time, self.loop.plant.centre + x, self._input.copy())
        try:
            rate = np.asarray(result).astype(float, casting="same_kind").reshape(len(x))
        except (TypeError, ValueError):
            wanted = "the next state" if self.loop.plant.spec.discrete else "dx/dt"
            raise InputError(
                f"the plant function must return {wanted} as {len(x)} real numbers, not {result!r}"
            ) from None
        if not np.isfinite(rate).all():
            raise _Diverged
        return rate + self._load

    def _integrate(self) -> Array:
        loop, native = self.loop, self.loop.native
        end = float(loop.time(native.tick + 1))
        applied = loop.plant.inputs(loop.applied)
        if loop.plant.spec.discrete:
            self._input = applied
            return self._rate(float(loop.time(native.tick)), loop.x) - loop.plant.centre
        if self._solver is None or native.cut == 0 or (applied != self._input).any():
            self._input = applied
            now, horizon = loop.time(np.array([native.tick, native.tick - native.cut + loop.cuts]))
            floor = _TOLERANCE * loop.certified.claim.bound
            self._solver = LSODA(self._rate, now, loop.x.copy(), horizon, rtol=_TOLERANCE, atol=floor)
        solver = self._solver
        for _ in range(_MOST_STEPS):
            if solver.t >= end:
                return solver.dense_output()(end)
            if solver.status != "running" or solver.step() is not None:
                break
        raise InputError(
            f"the plant function cannot be integrated past {solver.t:.6g} s, "
            f"where x = {(loop.plant.centre + solver.y).tolist()}: "
            "it escapes to infinity there, or chatters about a jump such as sign(x), which must be smoothed"
        )

    def advance(self, tick: int) -> None:
        """Like `ClosedLoop.advance`."""
        loop = self.loop
        while loop.native.tick < tick and not loop.diverged:
            loop.library.qsdgenBeginTick(loop.native)
            try:
                loop.x[:] = self._integrate()
            except (_Diverged, OverflowError):
                loop.x[:] = np.nan
            loop.library.qsdgenEndTick(loop.native)


def run_beside(stepper: Stepper, loop: ClosedLoop, advance: Callable[[int], None], tick: int) -> list[str]:
    """Give every sample up to a tick to another target too, and stop where it first differs from the host.

    Until then its commands are the host's, so they are the ones that drive the plant. The loop must stand
    at the start of a period.
    """
    native = loop.native
    while native.tick < tick and not loop.diverged:
        taken, references = native.samples, loop.references.copy()
        while native.samples == taken:
            if native.tick >= tick or loop.diverged:
                return []
            advance(native.tick + 1)
        if (loop.references != references).any():
            stepper.set_reference(loop.reference_codes(loop.references))
        sensors = loop.sensors.tolist()
        commands, status = stepper.step(sensors)
        ours, host = (list(commands), status), (loop.commands.tolist(), native.status)
        if ours != host:
            return [
                f"the target differs from the host: {difference(sensors, native.samples - 1, ours, host)}"
            ]
        advance(min(tick, native.samples * loop.cuts))
    return []
