"""Tells which poles of a given controller are integrators whose printed digits miss z = 1."""

from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from qsdgen.common import Array

_ALWAYS = 1e-6
"""A pole this near 1 is an integrator, however many digits were printed."""
_SEPARATION = 0.01
"""Any other must be this much nearer to 1 than the next pole, as a low-pass filter's are not."""
_ENOUGH_DIGITS = 5
"""With fewer, a stable pole may be meant as it stands: 0.999 in (z - 0.999)(z - 0.5), for one."""
_UNTOLD = 1e-12
"""A smaller miss is the dust of floating point, and is not worth a notice."""


@dataclass(frozen=True)
class Integrators:
    """How many of the poles nearest 1 count as integrators, and what the user is told about it."""

    count: int
    notices: tuple[str, ...] = ()


def printing_errors(values: Array) -> tuple[Array, int]:
    """How far printing may have moved each number, and the most significant digits among them.

    Trailing zeros are not seen. So a number is taken to have as many significant digits as the longest,
    or as many decimals as the finest, whichever is coarser. Whole numbers are exact.
    """
    inexact = values != np.round(values)
    printed = [Decimal(repr(value)) for value in values[inexact].tolist()]
    digits = max((len(each.as_tuple().digits) for each in printed), default=0)
    finest = min((int(each.as_tuple().exponent) for each in printed), default=0)
    errors = np.zeros(values.shape)
    # Just under one unit of the last place covers digits that were cut off, but not 0.99999 for 1.
    errors[inexact] = [0.9 * 10.0 ** max(each.adjusted() + 1 - digits, finest) for each in printed]
    return errors + 4 * np.finfo(float).eps * np.abs(values), digits


def find_integrators(misses: Array, explained: list[bool], digits: int) -> Integrators:
    """`misses` are the poles less 1, nearest first. `explained[k]`: printing may be all that keeps the
    first k + 1 of them from 1."""
    distances, doubtful = np.append(np.abs(misses), 1.0), None
    for count in range(len(misses), 0, -1):
        miss = distances[count - 1]
        alone = explained[count - 1] and miss <= _SEPARATION * min(distances[count], 1.0)
        grows = np.abs(1 + misses[:count]).max() > 1
        if miss <= _ALWAYS or (alone and (digits >= _ENOUGH_DIGITS or grows)):
            what = "a pole that misses" if count == 1 else f"{count} poles that miss"
            taken = "an exact integrator" if count == 1 else "exact integrators"
            notice = f"[controller] has {what} z = 1 by {miss:.2g}; taken as {taken}."
            return Integrators(count, (notice,) if miss > _UNTOLD else ())
        if alone:
            doubtful = (
                f"[controller] has a pole that misses z = 1 by {miss:.2g}; kept as written. "
                "If it is meant as an integrator, give the coefficients with more digits."
            )
    return Integrators(0, (doubtful,) if doubtful else ())
