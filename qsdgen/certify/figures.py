"""Checks the figures in design.json that stand beside the claim, and that the kernel does not read."""

from typing import Any

import numpy as np

from qsdgen.certify.format1 import verify_format1
from qsdgen.certify.record import FILE_NAME, Record, seal_of
from qsdgen.errors import ClaimError
from qsdgen.kernel.theorem import theorem_holds

REPORTED = (
    *("version", "method", "K", "P", "controller", "iterations", "margins", "tolerances", "notices"),
    *("proofs", "budget", "performance", "spec.design", "spec.controller", "spec.actuator.rounding"),
    *("spec.goal.decay", "spec.goal.peak_sensitivity", "spec.goal.overshoot"),
)
"""The keys that the design stage computed or was given, and that no proof covers."""
_BUDGET_TOLERANCE = 1e-6


def _verify_copies(record: Record, data: dict[str, Any]) -> None:
    spec = record.certified.spec
    for key, value in (("name", spec.name), ("method", spec.method), ("ripple", record.certified.ripple)):
        if value != data.get(key):
            raise ClaimError(f"{key} in {FILE_NAME} is {data.get(key)!r}, but the rest of it gives {value!r}")


def _verify_labels(record: Record) -> None:
    """The program names its channels and their units as the spec does. A sensor may go unnamed."""
    spec, program = record.certified.spec, record.certified.program
    named = list(zip(program.actuators, zip(spec.inputs, spec.input_units, strict=True), strict=True))
    sensors = enumerate(zip(program.sensors, spec.sensor_labels, strict=True))
    named += [
        (signal, label) for j, (signal, label) in sensors if (signal.label, signal.unit) != (f"y{j}", "")
    ]
    for signal, (label, unit) in named:
        if (signal.label, signal.unit) != (label, unit):
            raise ClaimError(
                f"in {FILE_NAME}, the program's {signal.name} is {signal.label!r} in {signal.unit!r}, "
                f"but the spec has {label!r} in {unit!r}"
            )


def _verify_budget(record: Record) -> None:
    """The split among the causes is only reported, but it must be a split of the bound."""
    bound = record.certified.claim.bound
    for cause, parts in record.budget.items():
        if parts.shape != bound.shape or not np.all(parts >= -_BUDGET_TOLERANCE * bound):
            raise ClaimError(f"the budget in {FILE_NAME} for {cause!r} is not a part of each state's bound")
    if not np.allclose(sum(record.budget.values()), bound, rtol=_BUDGET_TOLERANCE, atol=0):
        raise ClaimError(f"the budget in {FILE_NAME} does not add up to the bound")
    if len(record.proofs) != len(bound):
        raise ClaimError(f"proofs in {FILE_NAME} does not have an entry for each state")


def _verify_seal(record: Record, data: dict[str, Any]) -> None:
    if record.version is None:
        verify_format1(record, data)
    elif seal_of(data) != data.get("seal"):
        raise ClaimError(
            f"{FILE_NAME} was edited after the build: it does not match its seal, so its gains, margins "
            "and goals may not be those of the program. Build again"
        )


def verify_figures(record: Record, data: dict[str, Any]) -> None:
    """Raise ClaimError if the figures in `data` disagree with each other, or were changed since the build."""
    design = record.design
    _verify_copies(record, data)
    _verify_labels(record)
    _verify_budget(record)
    _verify_seal(record, data)
    if design.multipliers:
        assert design.K is not None
        assert design.P is not None
        if not theorem_holds(design.spec, design.K, design.P, design.multipliers):
            raise ClaimError("K, P, rho, S1 and S2 do not satisfy Theorem 1")
