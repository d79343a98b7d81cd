"""design.json: everything that a build claims, and all that is needed to prove it again.

Format 2 is written, and formats 1 and 2 are read. docs/build-folder.md lists the keys.
"""

import hashlib
import json
from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass, fields, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from qsdgen.certify.agreement import problem_difference
from qsdgen.certify.claim import Certified
from qsdgen.certify.fields import matrix, typed, vector
from qsdgen.certify.witness_data import witness_from_data, witness_to_data
from qsdgen.common import VERSION, Array
from qsdgen.errors import ClaimError, InputError
from qsdgen.kernel.checker import AnyWitness
from qsdgen.kernel.claim import Claim
from qsdgen.kernel.ellipsoid import Ellipsoid
from qsdgen.kernel.exact import Witness
from qsdgen.kernel.problem import Problem
from qsdgen.kernel.program import Program
from qsdgen.kernel.stored import problem_from_data, problem_to_data
from qsdgen.kernel.theorem import Multipliers
from qsdgen.model.design import Design, Margins, Tolerances, with_notices
from qsdgen.model.performance import Performance
from qsdgen.spec.reader import load_spec
from qsdgen.spec.types import Spec
from qsdgen.spec.writer import spec_to_dict
from qsdgen.swap import recover

FORMAT = 2
FILE_NAME = "design.json"
_ADDED_IN_FORMAT_2: dict[str, Any] = {
    "version": None,
    "peak": None,
    "rest_offset": None,
    "controller": {},
    "tolerances": None,
    "performance": None,
}
"""What each key stands for in a folder of format 1."""


@dataclass(frozen=True, eq=False)
class Record:
    """A design, the program made from it, and the proved claim."""

    design: Design
    certified: Certified
    witness: AnyWitness
    budget: dict[str, Array]
    """Each cause's part of each state's bound, in the spec's units."""
    proofs: tuple[str, ...]
    """For each state, the proof that gave its bound, such as "sums" or "ellipsoid"."""
    version: str | None = VERSION
    """Of the qsdgen that wrote it; None in format 1."""
    performance: Performance | None = None
    """What a build measured on its compiled C."""

    @property
    def ellipsoid(self) -> Ellipsoid | None:
        """The ellipsoid of the proof, where some state's bound rests on it."""
        return self.witness.ellipsoid if isinstance(self.witness, Witness) else None

    def with_notices(self, more: Iterable[str]) -> "Record":
        """The record with more notices after its design's own."""
        return replace(self, design=with_notices(self.design, more))


def _listed(array: Array | None) -> Any:
    return None if array is None else array.tolist()


def design_to_dict(design: Design) -> dict[str, Any]:
    """What `qsdgen design` writes."""
    spec = design.spec
    data = {
        "format": FORMAT,
        "version": VERSION,
        "name": spec.name,
        "method": spec.method,
        "K": _listed(design.K),
        "P": _listed(design.P),
        "controller": design.controller,
    }
    if found := design.multipliers:
        data |= {
            "rho": found.rho,
            "S1": found.S1.tolist(),
            "S2": found.S2.tolist(),
            "iterations": found.iterations,
        }
    return data | {
        "margins": asdict(design.margins),
        "tolerances": design.tolerances and asdict(design.tolerances),
        "notices": list(design.notices),
        "spec": spec_to_dict(spec),
    }


def result_to_dict(record: Record) -> dict[str, Any]:
    """design.json, without what only the checker reads."""
    claim = record.certified.claim
    moving = {} if claim.following_error is None else {"following_error": claim.following_error.tolist()}
    return design_to_dict(record.design) | {
        "format": FORMAT if record.version else 1,
        "version": record.version,
        "bound": claim.bound.tolist(),
        "peak": _listed(claim.peak),
        "start": claim.start.tolist(),
        "settle_time": claim.settle_time,
        **moving,
        "rest": _listed(claim.rest),
        "rest_offset": _listed(claim.rest_offset),
        "ripple": record.certified.ripple,
        "proofs": list(record.proofs),
        "budget": {name: parts.tolist() for name, parts in record.budget.items()},
        "performance": record.performance and json.loads(json.dumps(asdict(record.performance))),
    }


def seal_of(data: dict[str, Any]) -> str:
    """A digest of all but the witness. It shows an edit to what no proof covers, such as a margin.

    The order of the keys and the spelling of the numbers play no part, so the file may be reformatted.
    """
    sealed = {key: value for key, value in data.items() if key not in ("witness", "seal")}
    alike = json.loads(json.dumps(sealed), parse_int=float, parse_float=lambda text: float(text) + 0.0)
    return hashlib.sha256(json.dumps(alike, sort_keys=True).encode()).hexdigest()


def record_to_dict(record: Record) -> dict[str, Any]:
    """What `qsdgen build` writes."""
    data = result_to_dict(record) | {
        "problem": problem_to_data(record.certified.spec),
        "program": json.loads(json.dumps(asdict(record.certified.program))),
        "witness": witness_to_data(record.witness),
    }
    return data | {"seal": seal_of(data)}


def _stored_spec(data: dict[str, Any]) -> Spec:
    """The spec. In format 2, each field that a proof reads is that of the stored problem."""
    written = typed(dict[str, Any], data, "spec")
    if isinstance(written.get("plant"), dict) and "file" in written["plant"]:
        raise ValueError("spec: the plant must be written out, and not in a file")
    if isinstance(written.get("actuator"), dict) and written["actuator"].get("rounding") == "best":
        raise ValueError('spec: actuator.rounding must name the rounding that was built, and not be "best"')
    if data["format"] == 1:
        spec = load_spec(written)
        if spec.start is None or spec.scale is None:
            raise ValueError("spec: goal.start and goal.scale must be filled in")
        return spec
    problem = problem_from_data(data["problem"])
    refusal = f"the spec in {FILE_NAME} is not the problem that the proof is about"
    try:
        spec = load_spec(written)
    except InputError as error:
        raise ClaimError(f"{refusal}: {error}") from None
    if difference := problem_difference(spec, problem):
        raise ClaimError(f"{refusal}: {difference}")
    return replace(spec, **{field.name: getattr(problem, field.name) for field in fields(Problem)})


def record_from_dict(data: dict[str, Any]) -> Record:
    """The inverse of `record_to_dict`. Raises KeyError, TypeError or ValueError for other data."""
    first_format = data["format"] == 1
    if first_format:
        data = data | _ADDED_IN_FORMAT_2

    def nullable(read: Callable[[dict[str, Any], str], Array], key: str) -> Any:
        return None if data[key] is None else read(data, key)

    spec, multipliers = _stored_spec(data), None
    if spec.method == "paper":
        rho, iterations = typed(float, data, "rho"), typed(int, data, "iterations")
        multipliers = Multipliers(rho, vector(data, "S1"), vector(data, "S2"), iterations)
    read_gain = matrix if first_format or multipliers else lambda _, key: nullable(matrix, key)
    design = Design(
        spec=spec,
        K=read_gain(data, "K"),
        P=read_gain(data, "P"),
        margins=typed(Margins, data, "margins"),
        multipliers=multipliers,
        notices=typed(tuple[str, ...], data, "notices"),
        controller=typed(dict[str, Any], data, "controller"),
        tolerances=typed(Tolerances | None, data, "tolerances"),
    )
    claim = Claim(
        start=vector(data, "start"),
        bound=vector(data, "bound"),
        settle_time=typed(float, data, "settle_time"),
        rest=matrix(data, "rest") if first_format else nullable(matrix, "rest"),
        peak=nullable(vector, "peak"),
        rest_offset=nullable(vector, "rest_offset"),
        following_error=None if data.get("following_error") is None else vector(data, "following_error"),
    )
    return Record(
        design,
        Certified(spec, typed(Program, data, "program"), claim),
        witness_from_data(typed(dict[str, Any], data, "witness")),
        {name: np.array(parts) for name, parts in typed(dict[str, list[float]], data, "budget").items()},
        typed(tuple[str, ...], data, "proofs"),
        None if first_format else typed(str, data, "version"),
        typed(Performance | None, data, "performance") if "performance" in data else None,
    )


def _once_each(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Readers of JSON differ on a repeated key, so a script could see another value than the checker."""
    table = dict(pairs)
    if len(table) < len(pairs):
        keys = [key for key, _ in pairs]
        raise ValueError(f"the key {max(table, key=keys.count)!r} is there twice")
    return table


def read_folder(folder: str | PathLike[str]) -> tuple[Record, dict[str, Any]]:
    """The record of a build folder, not verified, and the JSON that it came from."""
    path = Path(folder) / FILE_NAME
    recover(Path(folder))
    try:
        data = json.loads(path.read_bytes(), object_pairs_hook=_once_each)
        if data["format"] not in range(1, FORMAT + 1):
            raise InputError(
                f"{path} has format {data['format']!r}, but this qsdgen reads formats up to {FORMAT}. "
                "Upgrade it."
            )
        return record_from_dict(data), data
    except OSError as error:
        raise InputError(
            f"cannot read {path}: {error.strerror}. Give a folder that `qsdgen build` wrote."
        ) from None
    except KeyError as error:
        raise InputError(f"{path} has no key {error}, so `qsdgen build` did not write it like this") from None
    except (TypeError, ValueError, OverflowError, RecursionError) as error:
        raise InputError(f"{path} is damaged: {error}") from None


def read_record(folder: str | PathLike[str]) -> Record:
    """The record of a build folder, not verified."""
    return read_folder(folder)[0]
