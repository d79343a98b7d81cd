"""What is in the way of a design that cannot be certified, and what might be changed."""

import numpy as np

from qsdgen.analysis.response import Response
from qsdgen.common import Array
from qsdgen.design import headroom
from qsdgen.design.layout import Layout
from qsdgen.design.methods import Candidate
from qsdgen.kernel.channels import Fixed
from qsdgen.model.loop import Loop


def _at_rest(loop: Loop, weights: Array, worst: int) -> str:
    """What fills a converter's range even from a start at the operating point."""
    spec = loop.plant.spec
    response = Response(loop, loop.close(weights), loop.guarded[[worst]], 64, stride=0)
    parts = response.sums[-1] * response.sizes[:, 0]
    names = [
        f"the {'step and noise' if noise else 'step'} of sensor {name} (use a finer one)"
        for (name, _), noise in zip(spec.sensor_labels, spec.noise, strict=True)
    ]
    names += [f"the step of actuator {name} (use a finer one)" for name in spec.inputs]
    names += ["disturbance.bound" if each == Fixed() else "timing.jitter" for each in loop.plant.generators]
    totals: dict[str, float] = {}
    for name, part in zip(names, parts, strict=True):
        totals[name] = totals.get(name, 0.0) + part
    constants = np.abs(response.at_worst[-1, spec.n :])
    loads = np.count_nonzero(spec.load)
    totals |= {"disturbance.constant": constants[:loads].sum(), "tracking.range": constants[loads:].sum()}
    return max(totals, key=lambda name: totals[name])


def obstacle(candidate: Candidate) -> tuple[str | None, float]:
    """The converter that reaches its limit, in words, and the share of the start box for which none does."""
    spec, loop = candidate.design.spec, Loop(candidate.plant, candidate.controller)
    weights = Layout(candidate.plant).with_ramp(candidate.controller.weights, headroom.SLOWEST_RAMP)
    share = headroom.largest_share(loop, weights)
    used = headroom.usage(loop, weights, 1.0 if share else 0.0)
    worst = int(used.argmax())
    if used[worst] < 0.99:
        return None, 1.0
    if worst < spec.p:
        event, key = f"sensor {spec.sensor_labels[worst][0]} may clip", "sensor.range"
    else:
        event, key = f"actuator {spec.inputs[worst - spec.p]} may saturate", "actuator.limit"
    what = f"{event}: it needs {used[worst]:.3g} times its {key}"
    if share:
        return f"from goal.start, {what}", min(share, 1.0)
    return f"from any start, {what}, mostly because of {_at_rest(loop, weights, worst)}", 0.0
