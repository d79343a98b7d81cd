"""A small clean spec, and ways to vary it, for the tests of the reader, the commands and the sweep."""

import copy
import json
import tomllib
from dataclasses import is_dataclass

import numpy as np
import pytest

from qsdgen.errors import InputError
from qsdgen.spec.reader import load_spec
from qsdgen.spec.writer import spec_to_dict

TEXT = """\
# A mass on a weak spring.
name = "slider"
period = 0.01

[plant]
A = [[0.0, 1.0], [-1.0, 0.0]]
B = [[0.0], [2.5]]
states = ["position", "speed"]
state_units = ["m", "m/s"]

[sensor]
range = [1.0, 4.0]
bits = 12

[actuator]
limit = 10.0
bits = 8
"""
DATA = tomllib.loads(TEXT)


def changed(**changes):
    """The sample as a mapping, with `table__key=value` set, or removed where the value is None."""
    data = copy.deepcopy(DATA)
    for path, value in changes.items():
        table, _, key = path.rpartition("__")
        holder = data.setdefault(table, {}) if table else data
        holder.pop(key, None)
        if value is not None:
            holder[key] = value
    return data


def loaded(source):
    """All that the reader made of a source, in a form that compares."""
    return spec_to_dict(load_spec(source))


def _plain(value):
    if is_dataclass(value):
        return {name: _plain(part) for name, part in vars(value).items() if name != "notices"}
    if isinstance(value, tuple):
        return [_plain(part) for part in value]
    return (value.shape, value.tolist()) if isinstance(value, np.ndarray) else value


def kept(source):
    """The spec, once it has been seen to come back from JSON with every field the same."""
    spec = load_spec(source)
    again = load_spec(json.loads(json.dumps(spec_to_dict(spec), allow_nan=False)))
    assert _plain(again) == _plain(spec)
    return spec


def refusal(source, **options):
    """The message with which the reader refuses a source."""
    with pytest.raises(InputError) as caught:
        load_spec(source, **options)
    return str(caught.value)


def saved(folder, content=TEXT, name="slider.toml"):
    """The path of a new file with this text or these bytes."""
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path
