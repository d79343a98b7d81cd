"""The graph of the setpoint shaper, which takes the place of a state feedback's first-order ramp.

    step    = clamp(reference - target, -slew..slew)
    lag     = trunc(pole (lag + step))
    target += step
    demand  = ... + F target + F_lag lag + F_step step

The integrals sum the errors from the target. `lag` is how far a first-order lag of the target falls behind
it, so with these three gains the shaper smooths the target and feeds its rate forward.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from qsdgen.common import Array
from qsdgen.model.controller import Controller, SetpointPath, Word
from qsdgen.spec.types import Spec

_SLEW_BITS = 5
"""The significant bits of a slew limit. Each bit of fraction that it needs also widens the integral."""
_WIDEST = 2**29
"""The target and its step fit this, with their fraction."""


def with_limiter(controller: Controller) -> Controller:
    """The same loop with that graph. It has F alone, no smoothing, and a slew limit of zero."""
    old, count, first = controller.path, controller.references, controller.first_node
    assert old is not None

    def moved(signals: Any) -> Any:
        """Their numbers once the words of the lags follow all other memory."""
        return signals + count * (np.asarray(signals) >= first)

    path = SetpointPath(*map(moved, vars(old).values()))
    weights = np.insert(controller.weights, [first] * count, 0.0, axis=1)
    memory, nodes = (
        [replace(w, source=int(moved(w.source))) for w in controller.memory],
        list(controller.nodes),
    )
    for i, word in enumerate(controller.outside):
        step, lag, target = (int(each[i]) - first for each in (old.gaps, old.remaining, old.targets))
        what = nodes[target].label
        nodes[step] = replace(nodes[step], name=f"slew{i}", label=f"step of the {what}", limiting=True)
        nodes[lag] = replace(
            nodes[lag], name=f"behind{i}", label=f"lag of the {what}", limits=None, keeps_counts=False
        )
        memory.append(Word(f"lag{i}", nodes[lag].label, int(path.remaining[i])))
        weights[[lag, target]] = 0.0
        weights[target, [word, path.gaps[i]]] = 1.0
    return replace(
        controller,
        memory=tuple(memory),
        nodes=tuple(nodes),
        weights=weights,
        commands=tuple(moved(np.array(controller.commands)).tolist()),
        applied=tuple(moved(np.array(controller.applied)).tolist()),
        outside=(*controller.outside, *range(first, first + count)),
        ramp_poles=(),
        path=path,
        slew=np.zeros(count),
    )


def with_feedforward(controller: Controller, setpoint: int, pole: float, gains: Array) -> Controller:
    """With one setpoint's pole, and with the three columns of `gains` added to F, F_lag and F_step."""
    path, weights, first = controller.path, controller.weights.copy(), controller.first_node
    assert path is not None
    step, lag, target = path.gaps[setpoint], path.remaining[setpoint], path.targets[setpoint]
    weights[lag - first, [controller.outside[controller.references + setpoint], step]] = pole
    weights[controller.block(path.demands, np.array([target, lag, step]))] += gains
    return replace(controller, weights=weights)


def with_slew(controller: Controller, spec: Spec, slew: Array) -> Controller:
    """With these limits in counts a step, each rounded down to a few bits but never to zero."""
    assert controller.path is not None
    nodes, rounded = list(controller.nodes), []
    spans = 2 * np.maximum(-spec.sensor.low, spec.sensor.high)[list(spec.tracked)]
    for index, limit, span in zip(controller.path.gaps - controller.first_node, slew, spans, strict=True):
        wanted = _SLEW_BITS - math.frexp(limit)[1] if limit > 0 else math.inf
        fraction = int(max(0, min(wanted, math.floor(math.log2(_WIDEST / span)))))
        whole = max(1, math.floor(math.ldexp(limit, fraction)))
        while fraction and whole % 2 == 0:
            whole, fraction = whole // 2, fraction - 1
        rounded.append(math.ldexp(whole, -fraction))
        nodes[index] = replace(nodes[index], limits=(-rounded[-1], rounded[-1]), fraction=fraction)
    return replace(controller, nodes=tuple(nodes), slew=np.array(rounded))


def describe(controller: Controller, spec: Spec) -> dict[str, Any]:
    """The shaper's gains in the spec's units, by the names that docs/setpoints.md gives them."""
    path = controller.path
    assert path is not None
    assert controller.slew is not None
    return {
        "slew_rate": (controller.slew * spec.sensor.step[list(spec.tracked)] / spec.period).tolist(),
        "smoothing_pole": controller.in_units(spec, path.remaining, path.gaps),
        "feedforward": controller.in_units(spec, path.demands, path.targets),
        "lag_gain": controller.in_units(spec, path.demands, path.remaining),
        "step_gain": controller.in_units(spec, path.demands, path.gaps),
    }
