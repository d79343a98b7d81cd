"""The keys for setpoints that move, actuators that saturate and samples that are not on time."""

import pytest
from spec_samples import changed, kept, refusal
from support import ROOT

MOVES = ROOT / "examples" / "moves"
TRACKING = {"tracking__sensors": [0], "tracking__range": 0.5}
ALLOW = {"goal__saturation": "allow"}


def test_each_key_reaches_the_spec_and_survives_json():
    slider, hotend, heater = (kept(MOVES / f"{name}.toml") for name in ("slider", "hotend", "heater"))
    assert (slider.sample_jitter, slider.changes_any, slider.overshoot) == (0.0005, True, 0.02)
    assert slider.setpoint_rate.tolist() == [0.2]
    assert (hotend.saturation_allowed, slider.saturation_allowed) == (True, False)
    assert (heater.changes_any, heater.setpoint_rate, heater.overshoot) == (False, None, None)


def test_percentages_and_units_are_read():
    timing = {"timing__delay": "2 ms", "timing__sample_jitter": "500 us"}
    spec = kept(changed(**TRACKING, **timing, goal__overshoot="5%"))
    assert (spec.overshoot, spec.sample_jitter) == (0.05, 0.0005)
    assert kept(changed(**TRACKING, goal__overshoot=0)).overshoot == 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (TRACKING | {"tracking__changes": "always"}, "tracking.changes is 'always', but must be one of once"),
        (TRACKING | {"tracking__rate": 0}, "tracking.rate is 0, but must be above 0"),
        (TRACKING | {"tracking__rate": [1, 2]}, "tracking.rate has 2 entries"),
        (TRACKING | {"goal__overshoot": 2}, "goal.overshoot is 2, but must be a fraction"),
        ({"goal__overshoot": 0.1}, "the spec has no [tracking]"),
        ({"timing__sample_jitter": 0.001}, "make it at least 0.001 s"),
        ({"timing__sample_jitter": 0.005, "timing__delay": 0.01}, "samples could overtake each other"),
        ({"timing__sample_jitter": 0.001, "plant__discrete": True}, "a discrete plant has only its samples"),
        (
            TRACKING | ALLOW | {"tracking__changes": "any"},
            'goal.saturation = "allow" cannot be combined with tracking.changes = "any"',
        ),
        (TRACKING | ALLOW | {"tracking__rate": 1}, '"allow" cannot be combined with tracking.rate'),
        (
            ALLOW | {"timing__sample_jitter": 0.001, "timing__delay": 0.002},
            '"allow" cannot be combined with timing.sample_jitter',
        ),
    ],
)
def test_a_fault_is_named(changes, message):
    assert message in refusal(changed(**changes))
