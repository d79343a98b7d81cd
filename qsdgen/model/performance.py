"""The figures by which people judge a loop. They are measured on the nominal plant, and never proved."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SetpointStep:
    """How a tracked sensor's true value answers one step of its setpoint. Times are in seconds."""

    sensor: int
    start: float
    """The sensor's value before the step, which is that at the operating point."""
    setpoint: float
    rise_time: float | None
    """From 10% of the step to 90%. None if it never gets that far."""
    overshoot: float
    """How far it goes past the setpoint, as a fraction of the step."""
    time_to_2_percent: float | None
    """From the step until it stays within 2% of the step from the setpoint. None if it never does."""


@dataclass(frozen=True)
class LoadDip:
    """The furthest that a sensor's true value is pushed when the constant load comes on at once."""

    sensor: int
    size: float


@dataclass(frozen=True)
class Performance:
    """A step for each tracked sensor and, with a load, a dip for each; without tracking, for every sensor."""

    steps: tuple[SetpointStep, ...]
    dips: tuple[LoadDip, ...]
