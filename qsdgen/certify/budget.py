"""Splits each state's bound among its causes. It explains a claim and is no part of the proof."""

from collections.abc import Sequence

import numpy as np

from qsdgen.common import Array
from qsdgen.kernel.channels import Channel, channel_sizes, fixed_sizes
from qsdgen.kernel.ellipsoid import Ellipsoid
from qsdgen.kernel.exact import Proof
from qsdgen.kernel.program import ACTUATOR_SATURATED, Program
from qsdgen.kernel.system import CONSTANTS
from qsdgen.spec.types import Spec

ARITHMETIC = "arithmetic"
TOLERANCES = "tolerances"
NONLINEARITY = "nonlinearity"
MARGIN = "settling and gaps"
"""What is left of the transient at `settle_time`, and the remainder between the grid's instants."""


def _quantizers(program: Program) -> list[int]:
    """For each actuator, the row that rounds its command: the last on the way that is not a plain copy."""
    rows = []
    for number in program.commands:
        while (row := program.rows[number - program.first_row]).shift == 0 and len(row.terms) == 1:
            source = row.terms[0][0]
            if (
                source < program.first_row
                or program.rows[source - program.first_row].flag != ACTUATOR_SATURATED
            ):
                break
            number = source
        rows.append(number - program.first_row)
    return rows


def channel_causes(
    spec: Spec, program: Program, rows: Sequence[int], pushes: Sequence[Channel], has_offset: bool
) -> dict[str, Array]:
    """For each cause, its share of the offset, and of the channels of the sensors, `rows` and `pushes`."""
    one = np.eye(1 + spec.p + len(rows) + len(pushes))
    sensors, roundings, generators = np.split(one[1:], [spec.p, spec.p + len(rows)])
    noisy = spec.noise / (spec.noise + spec.sensor.step / 2)
    quantizers, rounded = _quantizers(program), np.array(rows)
    named = [
        (f"actuator {name}", (rounded == row) @ roundings)
        for name, row in zip(spec.inputs, quantizers, strict=True)
    ]
    named += [
        (f"sensor {name}", (1 - noisy[j]) * sensors[j]) for j, (name, _) in enumerate(spec.sensor_labels)
    ]
    jitter = fixed_sizes(pushes) == 0
    named += [("noise", noisy @ sensors), (ARITHMETIC, ~np.isin(rounded, quantizers) @ roundings)]
    optional = [("disturbance", ~jitter @ generators), ("jitter", jitter @ generators)]
    loaded = spec.load.any() and not spec.tracked
    optional.append(("load" if loaded else "offset", one[0] * (loaded or has_offset)))
    causes: dict[str, Array] = {}
    for name, shares in named + [(name, shares) for name, shares in optional if shares.any()]:
        causes[name] = causes.get(name, 0.0) + shares
    return causes


def error_budget(
    spec: Spec,
    program: Program,
    proof: Proof,
    ellipsoid: Ellipsoid | None,
    by_sums: Array,
    step: int,
    bound: Array,
) -> dict[str, Array]:
    """The part of each state's bound that each cause accounts for, in the spec's units. They add up to it."""
    system, points, states = proof.system, proof.grid.points, np.arange(spec.n)
    assert spec.scale is not None
    rows = points[proof.values(step)[points].argmax(axis=0), states]
    final = proof.values(2**62)
    sizes = channel_sizes(system.channels, proof.swings(final, final))
    parts = proof.sums.sums[rows] * sizes
    offsets = np.maximum(proof.resting.values[-1, rows] - parts.sum(axis=1), 0.0)
    if proof.hindsight:  # what that saves comes off the jitter
        jitter = fixed_sizes(system.channels) == 0
        excess = parts.sum(axis=1) + offsets - proof.bound(2**62)
        parts[:, jitter] *= np.clip(1 - excess / (parts[:, jitter].sum(axis=1) + 1e-300), 0.0, 1.0)[:, None]
    parts = np.column_stack([offsets, parts])
    if ellipsoid:
        # At the best multipliers, each one's share is the elasticity of the bound to its channel's size.
        constants = system.y.length(*CONSTANTS)
        loads, channels, _ = np.split(ellipsoid.multipliers, [constants, constants + len(sizes)])
        weights = np.append(loads.sum(), channels * sizes**2)
        parts = np.where(by_sums[:, None], parts, np.outer(final[rows], weights / weights.sum()))
    parts *= np.minimum(spec.scale, bound / (parts.sum(axis=1) + 1e-300))[:, None]
    has_offset = bool(np.any(offsets > 0.01 * final[rows]))
    pushes = system.channels[spec.p + len(system.rounded) :]
    causes = channel_causes(spec, program, system.rounded, pushes, has_offset)
    budget = {name: parts @ shares for name, shares in causes.items()}
    budget[MARGIN] = np.maximum(bound - sum(budget.values()), 0.0)
    return budget
