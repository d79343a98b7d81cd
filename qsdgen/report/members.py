"""The few plants of a family that the report draws."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from qsdgen.errors import InputError
from qsdgen.model.design import Design
from qsdgen.spec.evaluate import linearise_plant, rest_point
from qsdgen.spec.types import Spec


def corners(design: Design, most: int) -> list[dict[str, float]]:
    """Values of the parameters that have a range: the worst for the ripple, then other corners."""
    ranged = [each for each in design.spec.parameters if each.low < each.high]
    if not ranged or design.tolerances is None:
        return []
    found = [{each.name: design.tolerances.worst.get(each.name, each.nominal) for each in ranged}]
    for sides in np.random.default_rng(0).integers(2, size=(8 * most, len(ranged))):
        corner = {
            each.name: each.high if side else each.low for each, side in zip(ranged, sides, strict=True)
        }
        if corner not in found:
            found.append(corner)
    return found[:most]


def linear_member(spec: Spec, values: dict[str, float]) -> Spec:
    """The spec with the matrices of that plant, linearised where it rests under no load."""
    parameters = np.array([values.get(each.name, each.nominal) for each in spec.parameters])
    x, u, no_load = spec.operating_state, spec.operating_input, np.zeros(len(spec.load))
    if spec.tracked:
        setpoints = spec.sensor.zero[list(spec.tracked)]
        with suppress(InputError):
            x, u = rest_point(spec, parameters, no_load, setpoints)
    at = linearise_plant(spec, x, u, no_load, parameters)
    return replace(spec, A=at.A, B=at.B, C=at.C, D=at.D)
