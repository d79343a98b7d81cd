"""The [parameters] table: known constants, and unknown ones with a range."""

import re
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

from qsdgen.errors import InputError
from qsdgen.kernel.equations import Parameter
from qsdgen.spec import values
from qsdgen.spec.expressions import name_fault, plain
from qsdgen.spec.limits import MAX_PARAMETERS, MAX_RANGED_PARAMETERS
from qsdgen.spec.values import NUMBER, shown

_TOLERANCE = re.compile(rf"({NUMBER})\s*(?:\+-|\+/-|±)\s*(?![+-])({NUMBER})\s*(%?)")
_FORMS = 'a number, a pair such as [0.45, 0.55], or a tolerance such as "47e-6 +- 20%" or "0.5 ± 0.05"'


def _tolerance(text: str) -> tuple[float, float]:
    """The ends are worked out in decimals, so "0.5 ± 0.05" is the very same range as [0.45, 0.55]."""
    tidy = plain(text).strip()
    match = _TOLERANCE.fullmatch(tidy) if len(tidy) < 200 else None
    if not match:
        if re.search(r"\d,\d", tidy):
            advice = "use a decimal point, not a decimal comma, and no quotes around a pair"
        elif re.fullmatch(NUMBER, tidy[:200]) or tidy.startswith("["):
            advice = "remove the quotes"
        else:
            advice = "it takes no unit, and a formula belongs in the plant's equations or entries"
        raise ValueError(f"is the text {shown(text)}, but must be {_FORMS}: {advice}")
    middle, width = Fraction(match[1]), Fraction(match[2])
    if match[3] and width and not middle:
        raise ValueError(f"is {shown(text)}, but a percentage of 0 is no range: give the tolerance itself")
    width = abs(middle) * width / 100 if match[3] else width
    return values.number(middle - width), values.number(middle + width)


def _ends(value: Any) -> tuple[float, float]:
    if isinstance(value, str):
        return _tolerance(value)
    if isinstance(value, Mapping) or value is None:
        raise ValueError(f"is {shown(value)}, but must be {_FORMS}")
    ends = values.vector(value)
    if ends.ndim == 0:
        return float(ends), float(ends)
    if len(ends) != 2:
        raise ValueError(f"has {values.counted(len(ends), 'entry')}, but must be {_FORMS}")
    low, high = ends.tolist()
    if low > high:
        raise ValueError(
            f"is [{low:g}, {high:g}], but a pair is [least, greatest]; "
            f'a value with its tolerance is written "{low:g} +- {abs(high):g}"'
        )
    return low, high


def read_parameters(table: Mapping[str, Any]) -> tuple[Parameter, ...]:
    """The parameters, in the order of the table."""
    if len(table) > MAX_PARAMETERS:
        raise InputError(f"parameters has {len(table)} entries, but the most is {MAX_PARAMETERS}")
    found: dict[str, Parameter] = {}
    for name, value in table.items():
        if fault := "that name is there twice" if plain(name) in found else name_fault(name):
            raise InputError(f"parameters holds {shown(name)}, but {fault}: rename it")
        try:
            found[plain(name)] = Parameter(name, *_ends(value))
        except ValueError as error:
            raise InputError(f"parameters.{name} {error}") from None
    ranged = sum(parameter.low < parameter.high for parameter in found.values())
    if ranged > MAX_RANGED_PARAMETERS:
        raise InputError(
            f"parameters has {ranged} ranges, but the most is {MAX_RANGED_PARAMETERS}, as the proof's work "
            "grows with each: give parameters that only appear together one name and one range, "
            "or give a single value to those that matter least"
        )
    return tuple(found.values())
