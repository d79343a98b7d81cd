"""Design for discrete plants, feedthrough and one-sided converters, and modes that cannot be hurried."""

import control
import numpy as np
import pytest
from scipy.linalg import block_diag

from qsdgen import InfeasibleError, InputError, design_controller, load_spec
from qsdgen.analysis.estimate import estimate
from qsdgen.analysis.frequency import Sensitivity
from qsdgen.analysis.response import Response
from qsdgen.common import silent
from qsdgen.design.methods import candidates
from qsdgen.model.loop import Loop
from qsdgen.pipeline import certify_spec

CONVERTERS = {
    "sensor": {"range": 5.0, "bits": 12},
    "actuator": {"limit": 5.0, "bits": 10, "rounding": "nearest"},
}
TRACKING = {"tracking": {"sensors": [0], "range": 1.0}}
DISCRETE = {
    "name": "z",
    "period": 0.1,
    "plant": {"num": [0.1, 0.05], "den": [1, -1.6, 0.7], "discrete": True},
}
THROUGH = {"name": "d", "period": 0.1, "plant": {"num": [0.4, 1.0, 3.0], "den": [1.0, 2.0, 2.0]}}
HEATER = {
    "name": "heater",
    "period": 1.0,
    "plant": {"states": ["temperature"], "inputs": ["heat"], "A": [[-0.02]], "B": [[0.04]]},
    "operating": {"temperature": 30.2, "heat": 6.1},
    "sensor": {"min": 0.0, "max": 250.0, "bits": 10},
    "actuator": {"min": 0.0, "max": 100.0, "bits": 8},
    "tracking": {"sensors": [0], "min": 40.0, "max": 180.0},
    "goal": {"start": 1.0},
}
SPECS = {
    "discrete": DISCRETE | CONVERTERS | TRACKING,
    "feedthrough": THROUGH | CONVERTERS | TRACKING,
    "feedthrough, late": THROUGH | CONVERTERS | TRACKING | {"timing": {"delay": 0.15}},
    "feedthrough, given": THROUGH | CONVERTERS | TRACKING | {"controller": {"kp": 0.8}},
    "feedthrough, very late": THROUGH | CONVERTERS | TRACKING | {"timing": {"delay": 2.05}},
    "one-sided": HEATER,
    "one-sided, given": HEATER | {"controller": {"kp": 0.5}},
}


def designed(spec):
    with np.errstate(all="ignore"):
        found = candidates(load_spec(spec, method=None if "controller" in spec else "lqr"), silent)[0]
    return found, Loop(found.plant, found.controller)


@pytest.mark.parametrize("name", SPECS)
def test_the_estimate_is_what_is_then_proved(name):
    found, loop = designed(SPECS[name])
    expected = estimate(loop, found.controller.weights).bounds * found.design.spec.scale
    record = certify_spec(load_spec(SPECS[name], method=found.design.spec.method))
    assert record.certified.claim.bound == pytest.approx(expected, rel=0.04)


def test_a_one_sided_range_is_used_to_its_end_and_no_further():
    def reaching(top):
        return certify_spec(
            load_spec(HEATER | {"tracking": {"sensors": [0], "min": 40.0, "max": top}}, method="lqr")
        )

    program = reaching(205.0).certified.program  # 93.5 of the 100 that the heater has, from 6.1
    assert (program.actuators[0].low_code, program.actuators[0].high_code) == (0, 255)
    with pytest.raises(InfeasibleError, match="heat may saturate"):
        reaching(222.0)


def test_margins_with_feedthrough_are_python_controls():
    design = design_controller(THROUGH | CONVERTERS | {"controller": {"kp": 0.5, "ki": 1.0}})
    plant = control.c2d(control.tf([0.4, 1.0, 3.0], [1.0, 2.0, 2.0]) - 0.4, 0.1) + control.tf(
        0.4, [1, 0], 0.1
    )
    loop = plant * control.c2d(control.tf([0.5, 1.0], [1, 0]), 0.1, "tustin")
    sensitivity = 1 / (1 + loop(np.exp(1j * np.geomspace(1e-3, np.pi, 4000))))
    assert design.margins.peak_sensitivity == pytest.approx(np.abs(sensitivity).max(), rel=1e-3)


@pytest.mark.parametrize("name", ["feedthrough, late", "one-sided"])
def test_peaks_and_sensitivity_have_the_right_slope(name):
    found, loop = designed(SPECS[name])
    rows, frequencies = loop.close(found.controller.weights), np.array([0.05, 0.6, 2.5])
    direction = np.random.default_rng(0).normal(size=rows.shape) * rows
    direction[loop.moving : loop.size] = 0

    def figures(at):
        sensitivity = np.abs(Sensitivity(loop, at).at(frequencies)).sum()
        return np.array([Response(loop, at, loop.guarded, 32).peak.sum(), sensitivity])

    response = Response(loop, rows, loop.guarded, 32)
    gradients = (
        response.pull_back(np.zeros(len(response.ripple)), np.ones(2)),
        Sensitivity(loop, rows).pull_back(frequencies, np.ones(3)),
    )
    slopes = (figures(rows + 1e-5 * direction) - figures(rows - 1e-5 * direction)) / 2e-5
    assert [(each * direction).sum() for each in gradients] == pytest.approx(slopes, rel=1e-3)


@pytest.mark.parametrize(
    ("spec", "key"), [(DISCRETE, "plant.discrete"), (THROUGH, "plant.D"), (HEATER, "operating")]
)
def test_the_papers_method_names_what_it_does_not_cover(spec, key):
    with pytest.raises(InputError, match=f"does not cover.*{key}"):
        design_controller(CONVERTERS | spec | {"design": {"method": "paper"}})


def wheel(friction, **tables):
    """A free body turned by a reaction wheel. Their momentum is conserved but for the friction."""
    plant = {
        "states": ["angle", "rate", "wheel"],
        "A": block_diag([[0, 1], [0, 0]], -friction),
        "B": [[0], [-2.0], [50.0]],
    }
    sensor = {"range": [1.0, 2.0, 100.0], "bits": 12}
    return {"name": "wheel", "period": 0.01, "plant": plant, **CONVERTERS, "sensor": sensor} | tables


@pytest.mark.parametrize("goal", [{}, {"decay": 1e-6}, {"decay": 1e-3}, {"decay": 0.5}])
@pytest.mark.parametrize("friction", [0.0, 1e-6])
def test_a_conserved_momentum_is_named_with_how_to_take_it_out(friction, goal):
    with pytest.raises(
        InfeasibleError, match=r"25 rate \+ wheel as it is.*drop the state wheel, and put -25 rate"
    ) as refusal:
        certify_spec(load_spec(wheel(friction, goal=goal)))
    assert "Lower" not in str(refusal.value)
    assert "Raise" not in str(refusal.value)


def coarse_integrator(step):
    converters = {"sensor": {"range": 5.0, "bits": 12}, "actuator": {"limit": 20.0, "step": step}}
    plant = {"A": [[0.0]], "B": [[1.0]]}
    return {"name": "coarse", "period": 0.1, "plant": plant, **converters, "controller": {"kp": 0.8}}


def test_a_default_start_box_is_larger_than_the_bound_or_says_that_it_is_not():
    record = certify_spec(load_spec(coarse_integrator(1.5)))
    claim, (notice,) = record.certified.claim, record.design.notices
    assert claim.start[0] > claim.bound[0] > 1.8  # half the room, the first choice, is 1.6
    assert notice == f"goal.start was left out; chose [{claim.start[0]:g}]."
    record = certify_spec(load_spec(coarse_integrator(3.0)))
    assert record.certified.claim.start[0] < record.certified.claim.bound[0]
    assert any("smaller than the bound on x0" in notice for notice in record.design.notices)
