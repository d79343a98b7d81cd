"""What a build claims."""

from dataclasses import dataclass

from qsdgen.kernel.arrays import Array


@dataclass(frozen=True, eq=False)
class Claim:
    """For every value of the parameters, and in the spec's units:

    Start within `start` of the operating point. Then no clamp ever acts, x stays within `peak` of the
    operating point, and from `settle_time` on it stays within `bound` of the rest point.
    """

    start: Array
    bound: Array
    settle_time: float
    rest: Array | None
    """n x (q + tracked): the rest point is the operating point + `rest_offset` + rest @ [load; setpoints],
    a setpoint being its count times the sensor's step. Zero without tracking.

    None where the rest point is not written down: it is then a true one of that plant, which is proved to
    exist but not to be the only one.
    """
    peak: Array | None = None
    """None in a folder of format 1, which claimed none."""
    rest_offset: Array | None = None
    """None stands for zero."""
    following_error: Array | None = None
    """With `tracking.rate`: how far each tracked sensor's true value can be from a moving setpoint."""
