"""Milder versions of a family's spec, which a refusal tries to certify."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from qsdgen.common import Array
from qsdgen.design.goals import round_down
from qsdgen.errors import InputError
from qsdgen.spec.reader import load_spec
from qsdgen.spec.types import Spec
from qsdgen.spec.writer import spec_to_dict

_RANGE_DIGITS = 3
"""A narrower range is written to this many digits of its width."""


@dataclass(frozen=True)
class Remedy:
    """What is kept of each part of a spec, as a share."""

    start: float = 1.0
    ranges: float = 1.0
    """Of the parameters and the clock, each about its middle."""
    demands: float = 1.0
    """The setpoints and the constant loads, about the operating point."""


def _narrowed(low: float, high: float, about: float, share: float) -> list[float]:
    """The range shrunk toward a point in it, in few digits."""
    digits = _RANGE_DIGITS - math.floor(math.log10(share * (high - low))) if low < high else 17
    return [round(about + share * (end - about), digits) for end in (low, high)]


def _scaled(sizes: Array, share: float) -> list[float]:
    return [round_down(share * size) if size else 0.0 for size in sizes.tolist()]


def _changes(spec: Spec, start: Array | None, remedy: Remedy) -> dict[str, Any]:
    """The new value of each key."""
    changes: dict[str, Any] = {}
    if remedy.ranges < 1:
        for each in spec.parameters:
            if each.low < each.high:
                changes[f"parameters.{each.name}"] = _narrowed(
                    each.low, each.high, each.nominal, remedy.ranges
                )
        if spec.clock:
            changes["timing.clock"] = round_down(remedy.ranges * spec.clock)
    if remedy.demands < 1:
        if spec.setpoint_limits:
            low, high = spec.setpoint_limits
            about = np.clip(spec.sensor.zero[list(spec.tracked)], low, high)
            ranges = zip(low.tolist(), high.tolist(), about.tolist(), strict=True)
            ends = np.transpose([_narrowed(*each, remedy.demands) for each in ranges])
            changes["tracking.min"], changes["tracking.max"] = ends.tolist()
        elif spec.tracked:
            changes["tracking.range"] = _scaled(spec.setpoint_range, remedy.demands)
        if spec.load.any():
            changes["disturbance.constant"] = _scaled(spec.load, remedy.demands)
    if remedy.start < 1 and start is not None:
        changes["goal.start"] = _scaled(start, remedy.start)
    return changes


def alternatives(spec: Spec, start: Array | None, remedies: Iterable[Remedy]) -> Iterator[tuple[Spec, str]]:
    """Each remedy as a spec, with its changes as a user writes them. `start` is the box that failed.

    The spec is read anew, so it is the very one that a user gets by making those changes.
    """
    told = {""}
    for remedy in remedies:
        changes, data = _changes(spec, start, remedy), spec_to_dict(spec)
        text = ", ".join(f"{key.removeprefix('parameters.')} = {value!r}" for key, value in changes.items())
        if text in told:
            continue
        told.add(text)
        for key, value in changes.items():
            table, _, name = key.partition(".")
            data[table][name] = value
        try:
            other = load_spec(data)
        except InputError:
            continue  # such as a range of setpoints that no longer holds a count
        yield other, text
