"""A `Spec` as plain data, which the reader turns back into the very same spec."""

from dataclasses import asdict
from typing import Any

import numpy as np

from qsdgen.kernel.problem import Converter
from qsdgen.spec.types import EquationText, GivenController, Spec


def _table(**entries: Any) -> dict[str, Any]:
    """The entries that are not None, as plain numbers, texts and lists."""
    return {
        key: list(value) if isinstance(value, tuple) else np.asarray(value).tolist()
        for key, value in entries.items()
        if value is not None
    }


def _converter(converter: Converter, reach_key: str) -> dict[str, Any]:
    raw = converter.top is not None
    ends = {"min": converter.base, "max": converter.top} if raw else {reach_key: converter.reach}
    return ends | ({"step": converter.step} if converter.bits is None else {"bits": converter.bits})


def _model(spec: Spec) -> dict[str, Any]:
    text = spec.plant_text
    if isinstance(text, EquationText):
        names = _table(measured=text.measured, disturbances=text.disturbances or None)
        return {"equations": text.equations, **names}
    model = text or spec
    return _table(
        A=model.A,
        B=model.B,
        C=None if spec.full_state else model.C,
        D=model.D if (model.D != 0).any() else None,
    )


def _controller(controller: GivenController) -> dict[str, Any]:
    """A static gain has only its D."""
    parts = {key: value for key, value in asdict(controller.law).items() if np.size(value)}
    return _table(**parts, discrete=controller.discrete or None)


def spec_to_dict(spec: Spec) -> dict[str, Any]:
    """The whole spec, ready for JSON, with its matrices inline. Goals that are None are left out.

    What the reader had to search for, such as a solved operating point or the states of a transfer
    function, stands here as numbers. A plant of equations is its text, so its A to E are not stored.
    """
    data: dict[str, Any] = {"name": spec.name, "period": float(spec.period)}
    if spec.parameters:
        data["parameters"] = {
            each.name: [each.low, each.high] if each.low < each.high else each.low for each in spec.parameters
        }
    data["plant"] = _model(spec) | _table(
        discrete=spec.discrete or None,
        states=spec.states,
        state_units=spec.state_units,
        inputs=spec.inputs,
        input_units=spec.input_units,
    )
    point = zip(spec.states + spec.inputs, [*spec.operating_state, *spec.operating_input], strict=True)
    if operating := {label: float(value) for label, value in point if value}:
        data["operating"] = operating
    data["sensor"] = _table(**_converter(spec.sensor, "range"), noise=spec.noise)
    data["actuator"] = _table(**_converter(spec.actuator, "limit"), rounding=spec.rounding)
    data["timing"] = _table(
        delay=spec.delay,
        jitter=spec.jitter,
        sample_jitter=spec.sample_jitter or None,
        clock=spec.clock or None,
    )
    if spec.E.shape[1]:
        E = None if isinstance(spec.plant_text, EquationText) else (spec.plant_text or spec).E
        data["disturbance"] = _table(E=E, bound=spec.disturbance, constant=spec.load)
    if spec.tracked:
        limits = spec.setpoint_limits
        ends = {"min": limits[0], "max": limits[1]} if limits else {"range": spec.setpoint_range}
        data["tracking"] = _table(
            sensors=spec.tracked, **ends, changes="any" if spec.changes_any else None, rate=spec.setpoint_rate
        )
    if spec.controller is not None and spec.method == "given":
        data["controller"] = _controller(spec.controller)
    data["goal"] = _table(
        start=spec.start,
        decay=spec.decay,
        peak_sensitivity=spec.peak_sensitivity,
        scale=spec.scale,
        overshoot=spec.overshoot,
        saturation="allow" if spec.saturation_allowed else None,
    )
    data["design"] = _table(
        method=spec.method,
        filter=spec.filter,
        solver=spec.solver,
        K=spec.K,
        k_max=spec.k_max,
        epsilon=spec.epsilon,
    )
    return data
