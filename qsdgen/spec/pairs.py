"""Keys that are each valid alone, but that no proof covers together."""

from qsdgen.errors import InputError
from qsdgen.spec.types import Spec

_SATURATION = 'goal.saturation = "allow"'
_CHANGES = 'tracking.changes = "any"'
_RATE = "tracking.rate"
_SAMPLE_JITTER = "timing.sample_jitter"

_REFUSED = (
    (_SATURATION, _CHANGES, "the proof through saturation is for one setpoint, set before the first step"),
    (_SATURATION, _RATE, "the proof through saturation is for a setpoint that stands still"),
    (_SATURATION, _SAMPLE_JITTER, "the proof through saturation is for samples that are on time"),
)
"""Two keys, and why they exclude each other."""


def _given(spec: Spec) -> dict[str, bool]:
    return {
        _SATURATION: spec.saturation_allowed,
        _CHANGES: spec.changes_any,
        _RATE: spec.setpoint_rate is not None,
        _SAMPLE_JITTER: spec.sample_jitter > 0,
    }


def excluding(spec: Spec, key: str) -> list[str]:
    """The keys in this spec beside which `key`, such as "tracking.rate", would be refused."""
    is_given = _given(spec)
    return [
        other.partition(" ")[0]
        for first, second, _ in _REFUSED
        for this, other in ((first, second), (second, first))
        if this.partition(" ")[0] == key and is_given[other]
    ]


def refuse_unproved_pairs(spec: Spec) -> None:
    """Raise InputError, naming both keys, before any time is spent on a design."""
    is_given = _given(spec)
    for first, second, reason in _REFUSED:
        if is_given[first] and is_given[second]:
            raise InputError(f"{first} cannot be combined with {second}, because {reason}: keep one")
