"""Reads one value of design.json. Each function raises KeyError, or ValueError with the value's key."""

from functools import cache
from typing import Any

import numpy as np
from pydantic import TypeAdapter, ValidationError

from qsdgen.common import Array

_adapter = cache(TypeAdapter)


def typed(kind: Any, data: dict[str, Any], key: str) -> Any:
    """The value as an instance of `kind`, which is any type that pydantic validates."""
    try:
        return _adapter(kind).validate_python(data[key])
    except ValidationError as error:
        first = error.errors()[0]
        raise ValueError(f"{'.'.join(map(str, (key, *first['loc'])))}: {first['msg']}") from None


def vector(data: dict[str, Any], key: str) -> Array:
    """A list of numbers."""
    return np.array(typed(list[float], data, key))


def matrix(data: dict[str, Any], key: str) -> Array:
    """A list of rows."""
    rows = typed(list[list[float]], data, key)
    if len(set(map(len, rows))) > 1:
        raise ValueError(f"{key}: its rows differ in length")
    return np.array(rows)
