"""The error budget as bars, which the page draws itself so that they fit any width."""

from dataclasses import dataclass

from qsdgen.certify.record import Record
from qsdgen.common import Array
from qsdgen.report import style

_COLOURS = {
    "actuator steps": "#d9822b",
    "sensor steps": style.STATE,
    "noise": "#7db8e8",
    "arithmetic": style.INK,
    "disturbance": "#2a9d8f",
    "jitter": "#e9c46a",
    "load": "#a8577e",
    "offset": "#8c6d46",
    "tolerances": style.WORST,
    "nonlinearity": style.ATTRACTOR,
}
_OTHER_COLOUR = "#c5ccd6"
_LEAST_SHOWN = 5e-4


@dataclass(frozen=True, eq=False)
class Segment:
    """One kind of cause."""

    kind: str
    colour: str
    shares: Array
    """Of each state's bound."""


def budget_segments(record: Record) -> list[Segment]:
    """The kinds of cause that are large enough to see in some state's bar."""
    shares: dict[str, Array] = {}
    for cause, parts in record.budget.items():
        converter = cause.partition(" ")[0]
        kind = f"{converter} steps" if converter in ("actuator", "sensor") else cause
        shares[kind] = shares.get(kind, 0.0) + parts / record.certified.claim.bound
    seen = {kind: share for kind, share in shares.items() if share.max() > _LEAST_SHOWN}
    return [Segment(kind, _COLOURS.get(kind, _OTHER_COLOUR), share) for kind, share in seen.items()]
