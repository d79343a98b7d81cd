"""What is legal in a spec, but is often not what its author meant."""

from collections.abc import Iterator, Sequence

import numpy as np

from qsdgen.common import Array
from qsdgen.kernel.equations import Parameter, Variable
from qsdgen.spec.equations import variables_read
from qsdgen.spec.evaluate import linearise_plant, nominal_parameters
from qsdgen.spec.schema import Document
from qsdgen.spec.types import EquationText, Spec, StateSpace, TransferFunction

_AT_REST = 1e-6
_AT_REST_WITH_TRACKING = 1e-2
"""Parts of the terms that should cancel in a rate. A tracking loop finds the true rest point by itself."""
_ON_THE_CIRCLE = 1.25
"""An unstable plant that is sampled fast enough to be controlled has its poles in z within this."""


def _looks_discrete(poles: Array) -> bool:
    """Whether these are likelier poles in z: all in or near the unit circle, and mostly unstable in s.

    Sampling maps every mode that is slower than the samples to the right half of that circle.
    """
    moving = poles[np.abs(poles) > 1e-9]
    if len(moving) == 0 or np.abs(moving).max() > _ON_THE_CIRCLE:
        return False
    return bool(moving.real.max() > 0.1 and moving.real.sum() > 0.25 * np.abs(moving).sum())


def _time_base(spec: Spec, document: Document) -> Iterator[str]:
    """Only a model that is continuous by default is in doubt."""
    plant, controller, models = document.plant, document.controller, {}
    if not spec.discrete and all(key is None for key in (plant.discrete, plant.Ts, plant.equations)):
        models["plant"] = np.linalg.eigvals(spec.A)
    if spec.controller and controller and not spec.controller.discrete and controller.discrete is None:
        if isinstance(law := spec.controller.law, StateSpace):
            models["controller"] = np.linalg.eigvals(law.A)
        elif isinstance(law, TransferFunction):
            models["controller"] = np.roots(law.den)
    for table, poles in models.items():
        if _looks_discrete(poles):
            yield (
                f"the {table} was read as continuous, but looks discrete: its poles lie in or near the unit "
                f"circle, and as poles in s they are unstable (real parts up to {poles.real.max():.4g}). "
                f"If it steps once in each period, set {table}.discrete = true, or else the proof is about "
                f"another {table}. If it is continuous, discrete = false says so"
            )


def _not_at_rest(spec: Spec) -> Iterator[str]:
    x, u = spec.operating_state, spec.operating_input
    at = linearise_plant(spec, x, u, np.zeros(len(spec.load)), nominal_parameters(spec))
    motion = at.rates - spec.discrete * x
    terms = np.abs(at.A - spec.discrete * np.eye(spec.n)) @ np.abs(x) + np.abs(at.B) @ np.abs(u)
    # sin(pi) is not 0 in floats, so a rate is also compared with what one count would cause.
    rounding = _AT_REST * np.abs(at.B) @ spec.actuator.step
    tolerance = _AT_REST_WITH_TRACKING if spec.tracked else _AT_REST
    if len(moving := np.flatnonzero(np.abs(motion) > tolerance * terms + rounding)):
        rates = ", ".join(f"{spec.states[k]}' = {at.rates[k]:.4g}" for k in moving[:4])
        effect = (
            "the loop must first move away from it" if spec.tracked else "the offset counts toward the bound"
        )
        yield (
            f"the nominal plant does not rest at the operating point ({rates}), so {effect}. "
            'Under [operating], "solve" in place of a value finds the one at which it rests'
        )


def _at_an_end(spec: Spec) -> Iterator[str]:
    for noun, converter in (("sensor", spec.sensor), ("actuator", spec.actuator)):
        for index in np.flatnonzero((converter.low == 0) | (converter.high == 0)):
            yield (
                f"at the operating point, {noun} {index} is at the end of its range "
                f"({converter.zero[index]:g}), which leaves the loop no room on that side: "
                "give a point inside the range under [operating]"
            )


def _unused(spec: Spec, parameters: Sequence[Parameter]) -> Iterator[str]:
    equations, read = spec.equations, set()
    if equations is not None:
        read = variables_read(equations, equations.rates + equations.measured, "parameter")
        variables: dict[Variable, Sequence[str]] = {"input": spec.inputs}
        if isinstance(spec.plant_text, EquationText):
            variables["disturbance"] = spec.plant_text.disturbances
        for kind, labels in variables.items():
            acting = variables_read(equations, equations.rates + equations.measured, kind)
            for index in sorted(set(range(len(labels))) - acting):
                yield f"the {kind} {labels[index]} has no effect on the plant"
    for index, parameter in enumerate(parameters):
        if parameter.low < parameter.high and index not in read:
            yield f"parameters.{parameter.name} has a range, but the plant does not use it"


def doubts(spec: Spec, document: Document, parameters: Sequence[Parameter]) -> list[str]:
    """The notices about a whole spec. `parameters` are all that it gave, used or not."""
    return [*_time_base(spec, document), *_not_at_rest(spec), *_at_an_end(spec), *_unused(spec, parameters)]
