"""A `Spec` as plain data, which the reader turns back into the very same spec."""

from typing import Any

import numpy as np

from qsdgen.kernel.problem import Converter
from qsdgen.spec.types import Spec


def _table(**entries: Any) -> dict[str, Any]:
    """The entries that are not None, as plain numbers, texts and lists."""
    return {
        key: list(value) if isinstance(value, tuple) else np.asarray(value).tolist()
        for key, value in entries.items()
        if value is not None
    }


def _resolution(converter: Converter) -> dict[str, Any]:
    return {"step": converter.step} if converter.bits is None else {"bits": converter.bits}


def spec_to_dict(spec: Spec) -> dict[str, Any]:
    """The whole spec, ready for JSON, with its matrices inline. Goals that are None are left out."""
    data = {
        "name": spec.name,
        "period": float(spec.period),
        "plant": _table(
            A=spec.A,
            B=spec.B,
            C=None if spec.full_state else spec.C,
            states=spec.states,
            state_units=spec.state_units,
            inputs=spec.inputs,
            input_units=spec.input_units,
        ),
        "sensor": _table(range=spec.sensor.reach, **_resolution(spec.sensor), noise=spec.noise),
        "actuator": _table(limit=spec.actuator.reach, **_resolution(spec.actuator), rounding=spec.rounding),
        "timing": _table(delay=spec.delay, jitter=spec.jitter),
    }
    if spec.E.shape[1]:
        data["disturbance"] = _table(E=spec.E, bound=spec.disturbance, constant=spec.load)
    if spec.tracked:
        data["tracking"] = _table(sensors=spec.tracked, range=spec.setpoint_range)
    data["goal"] = _table(
        start=spec.start, decay=spec.decay, peak_sensitivity=spec.peak_sensitivity, scale=spec.scale
    )
    data["design"] = _table(
        method=spec.method, solver=spec.solver, K=spec.K, k_max=spec.k_max, epsilon=spec.epsilon
    )
    return data
