"""What the proof can be expected to give for a controller, in floats. Nothing is claimed from these."""

from dataclasses import dataclass

import numpy as np

from qsdgen.analysis import invariant
from qsdgen.analysis.frequency import sensitivity_of
from qsdgen.analysis.response import Response
from qsdgen.common import Array
from qsdgen.kernel.channels import Channel, Fixed, Sector, conditions
from qsdgen.model.design import Margins
from qsdgen.model.loop import Loop
from qsdgen.model.plant import Plant
from qsdgen.numerics.linalg import spectral_radius
from qsdgen.spec.types import Spec

DENSITY = 256
"""Times in each octave of a response. A plant with more than `_MANY_STATES` gets half as many."""
_MANY_STATES = 16
_ROUGH_DENSITY, _ROUGH_FREQUENCIES = 32, 64
_LEAST_DECAY = 1e-12
"""Per period. A loop with less is not stable, as far as floats can tell."""
_STABLE_ALONE = 1 - 1e-7
"""A plant with a pole of larger magnitude is treated as an integrator."""


@dataclass(frozen=True, eq=False)
class Estimate:
    """All infinite, but for the decay, where the loop is unstable."""

    bounds: Array
    """From the impulse sums, over each state's scale."""
    usage: Array
    """The peak of each sensor and each command, over its limit."""
    decay: float
    peak_sensitivity: float


def case_decay(loop: Loop, rows: Array) -> float:
    """The decay of one loop's slowest pole, in 1/s. It is negative where the loop is unstable."""
    return sensitivity_of(loop, rows).decay


def estimate_case(loop: Loop, weights: Array, rough: bool = False) -> Estimate:
    """The figures of one loop. `rough` ones take a fraction of the time, and serve to compare loops."""
    rows, n = loop.close(weights), loop.plant.spec.n
    sensitivity = sensitivity_of(loop, rows)
    if sensitivity.decay * loop.plant.spec.period < _LEAST_DECAY:
        return Estimate(np.full(n, np.inf), np.full(len(loop.guarded), np.inf), sensitivity.decay, np.inf)
    density = _ROUGH_DENSITY if rough else DENSITY if n <= _MANY_STATES else DENSITY // 2
    response = Response(loop, rows, loop.guarded, density)
    peak = float(sensitivity.peaks(_ROUGH_FREQUENCIES, 0.0)[1].max()) if rough else sensitivity.peak
    return Estimate(response.bounds, response.peak / loop.guard_limits, sensitivity.decay, peak)


def estimate(loop: Loop, weights: Array, rough: bool = False) -> Estimate:
    """The figures that the goals are about, each the worst over the loop's cases."""
    found = [estimate_case(case, weights, rough) for case in loop.cases]
    return Estimate(
        np.max([each.bounds for each in found], axis=0),
        np.max([each.usage for each in found], axis=0),
        min(each.decay for each in found),
        max(each.peak_sensitivity for each in found),
    )


def promised_decay(spec: Spec) -> float | None:
    """The decay goal, if the spec's method promises to meet it."""
    assert spec.decay is not None
    return spec.decay if spec.method in ("optimal", "pid", "lqr") else None


def meets_goals(spec: Spec, figures: Estimate | Margins) -> bool:
    """Whether the decay and the peak sensitivity are what the spec's method promises."""
    assert spec.peak_sensitivity is not None
    decay, searched = promised_decay(spec), spec.method in ("optimal", "pid")
    fast = decay is None or figures.decay >= decay
    return fast and (not searched or figures.peak_sensitivity <= spec.peak_sensitivity)


def has_ellipsoid(plant: Plant) -> bool:
    """Whether the prover looks for an ellipsoid at all."""
    spec = plant.spec
    plain = not (
        spec.tracked or spec.is_family or plant.dead or spec.saturation_allowed or spec.sample_jitter
    )
    return spec.rounding == "toward-zero" and plain


def sector_helps(plant: Plant) -> bool:
    """Whether the ellipsoid is likely to beat the sums: truncation, on a plant that is stable alone."""
    return has_ellipsoid(plant) and spectral_radius(plant.Phi) < _STABLE_ALONE


def sector_problem(loop: Loop, rows: Array) -> tuple[invariant.Problem, Array]:
    """The rows and levels for the ellipsoid of a loop that truncates. Loads count as channels."""
    commands = np.array(loop.controller.commands) - loop.controller.first_node
    channels: list[Channel] = [*[Fixed()] * (loop.size - loop.moving), *loop.channels]
    for actuator, rounding in enumerate(np.searchsorted(loop.rounded, commands)):
        channels[loop.first_rounding - loop.moving + rounding] = Sector(actuator)
    a, b, level = conditions(channels, rows[loop.swings], rows[loop.commands])
    return invariant.Problem(rows[: loop.moving], a, b, rows[loop.points]), level


def expected_ripple(loop: Loop, weights: Array) -> tuple[float, bool]:
    """The ripple by the better proof for each state, and whether the ellipsoid lowered it.

    It is infinite where a sensor may clip or an actuator saturate.
    """
    figures = estimate(loop, weights)
    if not figures.usage.max() <= 1:
        return np.inf, False
    bounds = np.tile(figures.bounds, len(loop.plant.points))
    if has_ellipsoid(loop.plant):
        found = invariant.best_ellipsoid(*sector_problem(loop, loop.close(weights)), bounds)
        bounds = np.minimum(bounds, found.bounds) if found else bounds
    return float(bounds.max()), bool(bounds.max() < figures.bounds.max())
