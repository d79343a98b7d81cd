"""What is legal in a spec, but is often not what its author meant."""

from collections.abc import Iterator, Sequence

import numpy as np

from qsdgen.common import Array
from qsdgen.kernel.equations import Parameter, Variable
from qsdgen.spec.equations import variables_read
from qsdgen.spec.evaluate import linearise_plant, nominal_parameters
from qsdgen.spec.schema import Document
from qsdgen.spec.types import EquationText, Pid, Spec, StateSpace

_AT_REST = 1e-6
_AT_REST_WITH_TRACKING = 1e-2
"""Parts of the terms that should cancel in a rate. A tracking loop finds the true rest point by itself."""
_NEAR_THE_CIRCLE = 1.25
"""An unstable plant that is sampled fast enough to be controlled well has its poles in z within this."""
_FARTHEST_POLE = 2.0
"""The same for one that is sampled slowly, which is only believed beside a pole inside the circle."""


def _looks_discrete(poles: Array) -> bool:
    """Whether these are likelier poles in z: all in or near the unit circle, and mostly unstable in s.

    Sampling maps every mode that is slower than the samples to the right half of that circle.
    """
    poles = poles[np.abs(poles) > 1e-9]  # A pole at 0 is an integrator or a delay, and tells nothing.
    sizes = np.abs(poles)
    if len(poles) == 0 or sizes.max() > (_FARTHEST_POLE if sizes.min() < 1 else _NEAR_THE_CIRCLE):
        return False
    return bool(poles.real.max() > 0.1 and poles.real.sum() > 0.25 * sizes.sum())


def _misread_time_base(table: str, poles: Array, discrete: bool, said: bool) -> Iterator[str]:
    """`said` is whether the spec says which it is. A discrete model is in doubt even so."""
    if not discrete and not said and _looks_discrete(poles):
        yield (
            f"the {table} was read as continuous, but looks discrete: its poles lie in or near the unit "
            f"circle, and as poles in s they are unstable (real parts up to {poles.real.max():.4g}). If it "
            f"steps once in each period, set {table}.discrete = true, or else the proof is about another "
            f"{table}. If it is continuous, discrete = false says so"
        )
    if discrete and len(poles) and poles.real.max() <= 1e-9 and np.abs(poles).max() > 1:
        yield (
            f"the {table} was read as discrete, but looks continuous: its poles all lie to the left, where "
            f"those in s are stable, and as poles in z they are unstable (up to {np.abs(poles).max():.4g} "
            "in size)"
        )


def _time_base(spec: Spec, document: Document) -> Iterator[str]:
    plant, controller = document.plant, spec.controller
    said = any(key is not None for key in (plant.discrete, plant.Ts, plant.equations))
    if spec.discrete and plant.file is not None and not said:
        yield (
            "plant.file holds a sample time, so its matrices were read as a discrete model. If they are "
            "continuous, save them without it; if not, plant.discrete = true says so"
        )
    yield from _misread_time_base("plant", np.linalg.eigvals(spec.A), spec.discrete, said)
    if controller is not None and document.controller is not None and not isinstance(controller.law, Pid):
        law = controller.law
        poles = np.linalg.eigvals(law.A) if isinstance(law, StateSpace) else np.roots(law.den)
        said = document.controller.discrete is not None
        yield from _misread_time_base("controller", poles, controller.discrete, said)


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
        if noun == "actuator" and spec.saturation_allowed:
            continue  # as a cold heater's is, which may then stay off for a while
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
