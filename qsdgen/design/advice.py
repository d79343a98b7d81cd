"""What is in the way of a design that cannot be certified, and what might be changed."""

import numpy as np

from qsdgen.analysis.estimate import DENSITY
from qsdgen.analysis.response import Response
from qsdgen.common import Array
from qsdgen.design import headroom
from qsdgen.design.candidate import Candidate
from qsdgen.design.saturation import recovered_share
from qsdgen.kernel.channels import Fixed
from qsdgen.model.loop import Loop

_FULL = 0.99
"""A converter of which an estimate needs this share may well be what stopped the proof."""


def _at_rest(loop: Loop, weights: Array, worst: int) -> str:
    """What fills a converter's range even from a start at the operating point."""
    loop = max(loop.cases, key=lambda case: headroom.usage(case, weights, 0.0)[worst])
    spec = loop.plant.spec
    response = Response(loop, loop.close(weights), loop.guarded[[worst]], DENSITY, stride=0)
    parts = response.sums[-1] * response.sizes[:, 0]
    names = [
        f"the {'step and noise' if noise else 'step'} of sensor {name} (use a finer one)"
        for (name, _), noise in zip(spec.sensor_labels, spec.noise, strict=True)
    ]
    names += [f"the step of actuator {name} (use a finer one)" for name in spec.inputs]
    names += ["disturbance.bound" if each == Fixed() else "timing.jitter" for each in loop.plant.generators]
    names += ["timing.sample_jitter"] * (len(parts) - len(names))
    totals: dict[str, float] = {}
    for name, part in zip(names, parts, strict=True):
        totals[name] = totals.get(name, 0.0) + part
    # The columns of the start are the states, the loads, the setpoints, and perhaps one that is exactly 1.
    constants = np.abs(response.at_worst[-1, spec.n :])
    last_load = loop.either_sign - spec.n - len(spec.tracked)
    totals["disturbance.constant"] = constants[:last_load].sum()
    totals["tracking.range"] = constants[last_load : loop.either_sign - spec.n].sum()
    off_centre = ["the range of the setpoints"] * bool(spec.tracked) + ["[parameters]"] * bool(
        spec.parameters
    )
    totals[f"how far {' or '.join(off_centre) or 'the rest point'} takes the plant from [operating]"] = (
        constants[loop.either_sign - spec.n :].sum()
    )
    return max(totals, key=lambda name: totals[name])


def _lost(candidate: Candidate, failure: str) -> tuple[str, float]:
    """The same where saturation is allowed, and the loop at rest has room."""
    share = recovered_share(candidate.plant, candidate.controller, 1.0)
    if share == 1:
        return (
            f"the runs from goal.start recover, but the proof through saturation falls short: {failure}",
            0.7,
        )
    lost = "the saturating loop does not come to rest, or a sensor clips on the way"
    if share:
        return f"from goal.start, {lost}. In simulation it recovers from {share:.3g} of that box", 0.8 * share
    return f"even from the operating point, {lost}", 0.0


def obstacle(candidate: Candidate, failure: str = "") -> tuple[str | None, float]:
    """The converter that reaches its limit, in words, and the share of the start box for which none does."""
    spec, loop = candidate.design.spec, Loop(candidate.plant, candidate.controller)
    weights = candidate.controller.with_ramp(headroom.SLOWEST_RAMP).weights
    if spec.saturation_allowed and headroom.usage(loop, weights, 0.0).max() < _FULL:
        return _lost(candidate, failure)
    share = headroom.largest_share(loop, weights)
    used = headroom.usage(loop, weights, 1.0 if share else 0.0)
    worst = int(used.argmax())
    if used[worst] < _FULL:
        return None, 1.0
    if worst < spec.p:
        event, bank, key = f"sensor {spec.sensor_labels[worst][0]} may clip", spec.sensor, "sensor.range"
    else:
        event, bank, key = (
            f"actuator {spec.inputs[worst - spec.p]} may saturate",
            spec.actuator,
            "actuator.limit",
        )
    table = key.partition(".")[0]
    room = (
        f"its {key}" if bank.top is None else f"the room between [operating] and {table}.min or {table}.max"
    )
    what = f"{event}: it needs {used[worst]:.3g} times {room}"
    if share:
        return f"from goal.start, {what}", min(share, 1.0)
    return f"from any start, {what}, mostly because of {_at_rest(loop, weights, worst)}", 0.0
