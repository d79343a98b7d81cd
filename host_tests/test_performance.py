"""Rise time, overshoot, the time to 2% and the dip under load, against responses known in closed form."""

import math
from dataclasses import replace

import numpy as np
import pytest
from rigs import equations, integrator, physical, tracker

from qsdgen.codegen.source import render_source
from qsdgen.harness.performance import measure_performance, step_figures
from qsdgen.views.performance import overshoot_notices, performance_table

TIMES = np.linspace(0, 40, 4001)


def measured(certified):
    return measure_performance(certified, render_source(certified))


def test_the_figures_of_textbook_responses():
    lag = step_figures(TIMES, 1 - np.exp(-TIMES))
    assert lag == pytest.approx((math.log(9), 0, math.log(50)), rel=1e-4)
    ringing = 1 - np.exp(-TIMES / 2) * (np.cos(TIMES) + np.sin(TIMES) / 2)
    assert step_figures(TIMES, ringing)[1] == pytest.approx(math.exp(-math.pi / 2), rel=1e-4)
    assert step_figures(TIMES, 0.8 * (1 - np.exp(-TIMES))) == (None, 0, None)
    assert step_figures(TIMES, 1 - np.cos(TIMES))[2] is None


def test_the_c_has_the_figures_of_its_loop_in_real_numbers():
    def response(setpoint, load):
        """dx/dt = u + load - x, where u is half the summed error."""
        x, total, values = 0.0, 0.0, []
        for _ in range(60):
            total += setpoint - x
            aim = total / 2 + load
            *within, x = aim + (x - aim) * np.exp(-np.linspace(0, 1, 11))
            values += within
        return np.array(values)

    found = measured(tracker())
    ((step,), (dip,)) = found.steps, found.dips
    assert (step.sensor, step.start, step.setpoint) == (0, 0, 2)
    expected = step_figures(np.arange(600) / 10, response(1, 0))
    assert (step.rise_time, step.overshoot, step.time_to_2_percent) == pytest.approx(expected, rel=0.01)
    assert dip.size == pytest.approx(response(0, 0.5).max(), rel=0.01)
    spec = tracker().spec
    assert "more than goal.overshoot (1.0%)" in overshoot_notices(replace(spec, overshoot=0.01), found)[0]
    assert overshoot_notices(replace(spec, overshoot=0.2), found) == overshoot_notices(spec, found) == []


def test_without_tracking_there_is_only_a_dip_and_without_a_load_nothing():
    loaded = integrator(bound=1.0, disturbance={"E": [[1.0]], "constant": 0.25})
    found = measured(loaded)
    assert found.steps == ()
    assert found.dips[0].size == pytest.approx(0.25 / 0.5, rel=0.01)
    assert performance_table(loaded.spec, found).header == ["sensor", "dip under load"]
    assert performance_table(loaded.spec, measured(integrator(bound=1.0))) is None


def test_the_figures_are_those_of_what_the_sensor_reads_in_absolute_values():
    plant = equations("x", "x' = u - (x - 1)", measured=["x + x^2/10"])
    tracking = {"sensors": [0], "min": 0.1, "max": 1.6}
    certified = physical(plant, [0.0], bound=1.0, integral=[0.2], operating={"x": 1.0}, tracking=tracking)
    (step,) = measured(certified).steps
    assert (step.start, step.setpoint) == pytest.approx((1.1, 0.1))
    assert step.overshoot < 0.01
    assert step.rise_time < step.time_to_2_percent < 30
