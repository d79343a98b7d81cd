"""The adjoint gradients of the search, against central differences."""

import numpy as np
import pytest
from support import example

from qsdgen import load_spec
from qsdgen.analysis import invariant
from qsdgen.analysis.estimate import sector_problem
from qsdgen.design.goals import settle_goals
from qsdgen.design.layout import Layout
from qsdgen.design.objective import Objective, Trial
from qsdgen.model.loop import Loop
from qsdgen.numerics import bfgs

LOADED = {"disturbance__E": [[100.0], [0.0]], "disturbance__bound": 0.002, "disturbance__constant": 0.01}
LATE = {"timing__delay": 5e-5, "timing__jitter": 1e-5}
CASES = [
    (example("batch_reactor", actuator__rounding="shaped"), "sums"),
    (example("batch_reactor"), "sensitivity"),
    (example("cart_encoders"), "sums"),
    (example("servo_tracking", timing__delay=0.0015, timing__jitter=0.0001), "sums"),
    (example("buck_converter", **LOADED, **LATE), "sums"),
    (example("buck_converter", **LOADED, **LATE), "ellipsoid"),
    (example("pmsm_dq_current"), "ellipsoid"),
]


@pytest.mark.parametrize(("spec", "aim"), CASES)
def test_the_gradient_is_the_slope(spec, aim):
    plant, gains, _ = settle_goals(load_spec(spec))
    layout, rng = Layout(plant), np.random.default_rng(0)
    loop, weights = Loop(plant, layout.controller), layout.with_ramp(layout.weights(gains), 0.125)
    for block in layout.free:
        weights[block] += 1e-3 * rng.normal(size=weights[block].shape) * (weights[block] == 0) / 100
    frame, multipliers = invariant.fit_frame(loop.close(weights)[: loop.moving]), np.zeros(0)
    if aim == "ellipsoid":
        problem, level = sector_problem(loop, loop.close(weights))
        multipliers = invariant.search(problem, level, frame)
        multipliers[-1] -= 0.5
    # A tight limit and a soft maximum bring every penalty into play.
    objective = Objective(loop, plant.spec.decay / 2, 1.3, aim, Trial(weights), frame, 5.0)
    objective.stride = int(aim == "sums")
    gradient, by_multipliers = objective(weights, multipliers)[1]()
    gradient = layout.through_feedforward(gradient)

    for _ in range(3):
        direction, turn = np.zeros_like(weights), rng.normal(size=len(multipliers))
        for block in layout.free:
            direction[block] = rng.normal(size=weights[block].shape) * np.abs(weights[block])
        ahead, behind = (
            objective(layout.with_feedforward(weights + h * direction), multipliers + h * turn)[0]
            for h in (1e-6, -1e-6)
        )
        slope = (gradient * direction).sum() + by_multipliers @ turn
        assert (ahead - behind) / 2e-6 == pytest.approx(slope, rel=5e-3, abs=2e-4)


def test_bfgs_reaches_a_kink_beside_a_wall():
    def function(x):
        if x[0] > 1.01:
            raise np.linalg.LinAlgError
        bend = x[1] - x[0] ** 2
        gradient = 8 * np.sign(bend) * np.array([-2 * x[0], 1]) + [2 * x[0] - 2, 0]
        return 8 * abs(bend) + (1 - x[0]) ** 2, lambda: gradient

    point, _ = bfgs.minimize(function, np.array([-1.0, 2.0]), 200, 1e-12)
    assert point == pytest.approx([1, 1], abs=1e-3)
