"""Error feedback chosen from a few filters, for loops whose gains are not searched by gradient.

With taps H, a command's rounding error reaches the plant through 1 + H_1 / z + H_2 / z^2. Each tap here
has a few significant bits, so it is exact in the C.
"""

import numpy as np

from qsdgen.analysis.response import Response
from qsdgen.common import Array
from qsdgen.model.loop import Loop
from qsdgen.model.plant import Plant, dead_periods, snap

MILD_FILTERS = ((0.0, 0.0), (-0.5, 0.0), (-0.75, 0.0), (-1.0, 0.0), (-1.0, 0.5), (-1.25, 0.25), (-1.25, 0.5))
"""With these a command stays within 1.375 counts of what the controller asks for."""
FILTERS = (*MILD_FILTERS, (-1.5, 0.5), (-1.5, 0.75), (-1.75, 0.75), (-2.0, 1.0))
_DENSITY = 64


def rounding_order(plant: Plant) -> list[int]:
    """The order in which the actuators are rounded; empty where they are rounded all at once.

    An actuator can make up for the errors of those before it within the same step, but nothing makes up for
    the last. So the last is the one whose count moves the states least. Before it comes the one that moves
    them least in a way that the last cannot undo, and so on: a Gram-Schmidt process with pivoting.
    """
    spec = plant.spec
    if spec.rounding != "shaped" or spec.saturation_allowed or dead_periods(spec):
        return []
    assert spec.scale is not None
    effects = plant.Gamma.sum(axis=0) * snap(plant.unit / spec.scale)[:, None]
    waiting, order = list(range(spec.m)), list[int]()
    while waiting:
        last = waiting.pop(int(np.linalg.norm(effects[:, waiting], axis=0).argmin()))
        order.insert(0, last)
        effects = effects - effects[:, [last]] @ np.linalg.pinv(effects[:, [last]]) @ effects
    return order


def with_best_filter(
    loop: Loop, weights: Array, block: tuple[Array, ...], filters: tuple[tuple[float, float], ...]
) -> Array:
    """The weights with the filter of least ripple that leaves room, in the `block` that is H."""
    m, width = weights[block].shape
    if not width:
        return weights

    def shaped(taps: tuple[float, float]) -> Array:
        result = weights.copy()
        result[block] = np.kron(np.pad(taps, (0, width // m - len(taps))), np.eye(m))
        return result

    def rank(trial: Array) -> tuple[float, float]:
        found = [Response(case, case.close(trial), case.guarded, _DENSITY) for case in loop.cases]
        usage = max((each.peak / loop.guard_limits).max() for each in found)
        return max(usage, 1.0), max(each.ripple.max() for each in found)

    return min(map(shaped, filters), key=rank)
