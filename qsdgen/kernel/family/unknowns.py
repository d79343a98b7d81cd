"""The inputs of the loop whose size depends on the motion itself. `envelope` gives the argument about
them."""

import numpy as np

from qsdgen.errors import ClaimError
from qsdgen.kernel.arrays import Array
from qsdgen.kernel.balls import inflate
from qsdgen.kernel.blocks import Blocks
from qsdgen.kernel.channels import SourceBounded, SwingBounded, channel_sizes
from qsdgen.kernel.family.loop import Loop
from qsdgen.kernel.family.uneven import Mistiming


class Unknowns(Blocks):
    """The vector u: the remainders of f and of h, each sharp source's [below, above], the swings and the
    injections. With uneven sampling, a reading's remainder includes how far it moves in its window."""

    def __init__(self, loop: Loop) -> None:
        self.loop, problem = loop, loop.problem
        super().__init__(
            rates=problem.n,
            readings=problem.p,
            sharp=2 * len(loop.sharp),
            swings=loop.sizes.length("swings"),
            injections=loop.F.shape[0],
        )
        self._jitter = [each for each in loop.generators if isinstance(each, SwingBounded)]
        self._sharp = [each.source for each in loop.generators if isinstance(each, SourceBounded)]
        self._effects = loop.anchor.expansion.effects.magnitude
        self._effects[: None if loop.sharp_in_readings else problem.n, loop.sharp] = (
            0.0  # these have generators
        )
        self._mistiming = Mistiming(loop) if problem.sample_jitter else None

    def input_sizes(self, u: Array) -> Array:
        """The sizes of the responses' `varying` inputs."""
        span = self.span
        readings = inflate(u[span("readings")] * self.loop.per_sensor_error)
        jitter = channel_sizes(self._jitter, u[span("swings")])
        below, above = u[span("sharp")].reshape(-1, 2)[self._sharp].T
        return np.concatenate(
            [readings, jitter, u[span("injections")], np.maximum(below, above), above, below]
        )

    def slack_sizes(self, u: Array) -> Array:
        """The sizes that the period's slack is a matrix over."""
        span = self.span
        sharp = u[span("sharp")].reshape(-1, 2).max(axis=1)
        return np.concatenate([inflate(u[span("rates")] / self.loop.scale), [1.0], u[span("swings")], sharp])

    def _deviations(self, values: Array, sides: Array, u: Array) -> tuple[Array, Array]:
        """Bounds on [x; u; w] less the anchor's, in the spec's units, and the ranges of the sources."""
        loop, problem = self.loop, self.loop.problem
        if not (loop.anchor.expansion.sources or self._mistiming):  # nothing needs them
            return np.zeros(0), np.zeros((0, 2))
        sizes = self.slack_sizes(u)
        strays = loop.strays(values, sizes)
        state = loop.bound(values[loop.watched.span("points")], strays)
        commands = values[loop.watched.span("commands")].reshape(-1, problem.m).max(axis=0)
        deviations = inflate(
            np.concatenate([state * loop.scale, commands * problem.actuator.step, problem.disturbance])
        )
        return deviations, loop.anchor.expansion.source_ranges(
            deviations, loop.probe_ranges(sides, strays, sizes)
        )

    def psi(self, values: Array, sides: Array, residuals: Array, u: Array) -> Array:
        """Psi(u), from bounds on the rows that suppose u: the magnitudes of those that the loop watches, the
        [below, above] of its probes, and the magnitudes of the residuals."""
        loop, (deviations, ranges) = self.loop, self._deviations(values, sides, u)
        remainders, swings = self._effects @ ranges.max(axis=1), values[loop.watched.span("swings")]
        if self._mistiming:
            remainders[self.span("readings")] += self._mistiming.sizes(deviations, ranges.max(axis=1))
        new = inflate(np.concatenate([remainders, ranges[loop.sharp].ravel(), swings, residuals]))
        # Once the rest of u is proved, all that the slack depends on is within its new bound.
        new[self.span("injections")][: loop.problem.n] += loop.period.slack @ self.slack_sizes(new)
        return inflate(new)

    def runaway(self) -> ClaimError:
        """Why no u was found with Psi(u) < u."""
        causes = ["the nonlinear remainder"] * bool(self.loop.anchor.expansion.sources)
        causes += ["timing.jitter"] * bool(self._jitter) + ["timing.sample_jitter"] * bool(self._mistiming)
        cause = " or ".join(causes) or "the spread of the parameters"
        return ClaimError(f"{cause} is too large for this gain: its effect feeds on itself")
