"""design.method = "pid", judged by python-control's model of the same loop."""

import itertools
import re

import control
import numpy as np
import pytest

from qsdgen import InfeasibleError, load_spec, pipeline
from qsdgen.common import silent

PERIOD = 0.05


def spec_for(num, den, **tables):
    return {
        "name": "tuned",
        "period": PERIOD,
        "plant": {"num": num, "den": den},
        "sensor": {"range": 4.0, "bits": 12},
        "actuator": {"limit": 20.0, "bits": 10, "rounding": "nearest"},
        "tracking": {"sensors": [0], "range": 0.5},
        "design": {"method": "pid"},
    } | tables


def tuned(spec):
    with np.errstate(all="ignore"):
        return pipeline.candidates(load_spec(spec), silent)[0]


def figures(num, den, gains, delay=0):
    """The decay and the peak sensitivity, with a delay in periods."""
    s, z = control.tf("s"), control.tf([1, 0], [1], PERIOD)
    law = gains["kp"] + gains["ki"] / s + (gains["kd"] * s / (gains["tf"] * s + 1) if gains["kd"] else 0)
    loop = control.c2d(law, PERIOD, "tustin") * control.c2d(control.tf(num, den), PERIOD) / z**delay
    sensitivity = control.feedback(1, loop)
    peak = np.abs(sensitivity(np.exp(1j * np.geomspace(1e-3, np.pi, 3000)))).max()
    return -np.log(np.abs(sensitivity.poles()).max()) / PERIOD, peak


def test_a_tuned_pid_meets_its_goals_and_no_neighbour_has_less_ripple():
    plant, goal = ([-2.0], [1.0, 1.0]), {"decay": 2.0, "peak_sensitivity": 1.4, "start": 0.1, "scale": 1.0}
    design = pipeline.certify_spec(load_spec(spec_for(*plant, goal=goal))).design
    gains = design.controller
    decay, peak = figures(*plant, gains)
    assert decay >= 2.0
    assert peak <= 1.4
    assert gains["kp"] < 0 == gains["kd"]
    assert any(f"kp = {gains['kp']:g}, ki = {gains['ki']:g}" in notice for notice in design.notices)
    assert any('design.method = "optimal" would' in notice for notice in design.notices)

    def ripple(kp, ki):
        given = spec_for(*plant, goal=goal, design={}, controller={"kp": kp, "ki": ki})
        return tuned(given).ripple

    least, rivals = ripple(gains["kp"], gains["ki"]), []
    for a, b in itertools.product((0.7, 1.0, 1.5, 3.0), repeat=2):
        other = {"kp": a * gains["kp"], "ki": b * gains["ki"], "kd": 0}
        decay, peak = figures(*plant, other)
        if decay >= 2.0 and peak <= 1.4:
            rivals.append(ripple(other["kp"], other["ki"]))
    assert len(rivals) > 2
    assert least < 1.02 * min(rivals)


def test_a_double_integrator_gets_its_derivative():
    design = tuned(spec_for([1.0], [1.0, 0.0, 0.0])).design
    decay, peak = figures([1.0], [1.0, 0.0, 0.0], design.controller)
    assert design.controller["kd"] > 0
    assert decay >= design.spec.decay > 0.2
    assert peak <= 2.0


def test_with_a_dead_time_the_default_is_about_as_fast_as_a_rule_of_thumb():
    plant, delay = ([1.0], [4.0, 1.0]), 14
    design = tuned(spec_for(*plant, timing={"delay": 0.7})).design
    kp = 4.0 / (2 * 0.7)  # Skogestad's rule, with the closed loop's time constant equal to the delay
    decay, peak = figures(*plant, design.controller, delay)
    assert decay >= design.spec.decay > figures(*plant, {"kp": kp, "ki": kp / 4.0, "kd": 0}, delay)[0]
    assert peak <= 2.0


def test_a_pid_for_a_family_meets_its_goals_at_both_ends():
    design = tuned(spec_for(["b"], [1.0, 1.0], parameters={"b": [1.0, 3.0]})).design
    decays, peaks = zip(*(figures([b], [1.0, 1.0], design.controller) for b in (1.0, 3.0)), strict=True)
    assert design.margins.decay == pytest.approx(min(decays), rel=1e-3)
    assert min(decays) >= design.spec.decay > 1.0
    assert max(peaks) <= 2.0


def test_a_plant_or_a_decay_beyond_a_pid_is_refused():
    with pytest.raises(InfeasibleError, match="no PID that stabilizes"):
        tuned(spec_for([1.0], [1.0, 0.0, 0.0, 0.0]))
    spec = spec_for([1.0], [1.0, 3.0, 3.0, 1.0], goal={"decay": 3.0})
    with pytest.raises(InfeasibleError, match="fastest PID") as raised:
        tuned(spec)
    # The four poles of the loop add up to about -3, whatever the gains.
    assert 0.4 < float(re.search(r"Lower goal.decay to ([\d.]+)", str(raised.value))[1]) < 1.0
