"""design.json, format 1: everything that a build claims, and all that is needed to prove it again."""

import hashlib
import json
from dataclasses import asdict, dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import TypeAdapter, ValidationError

from qsdgen.certify.claim import Certified
from qsdgen.common import Array
from qsdgen.errors import InputError
from qsdgen.kernel.checker import Witness
from qsdgen.kernel.claim import Claim
from qsdgen.kernel.ellipsoid import Ellipsoid
from qsdgen.kernel.program import Program
from qsdgen.kernel.theorem import Multipliers
from qsdgen.model.design import Design, Margins
from qsdgen.spec.reader import load_spec
from qsdgen.spec.writer import spec_to_dict

FORMAT = 1
FILE_NAME = "design.json"


@dataclass(frozen=True, eq=False)
class Record:
    """A design, the program made from it, and the proved claim."""

    design: Design
    certified: Certified
    witness: Witness
    budget: dict[str, Array]
    """Each cause's part of each state's bound, in the spec's units."""
    proofs: tuple[str, ...]
    """For each state, "sums" or "ellipsoid"."""

    @property
    def ellipsoid(self) -> Ellipsoid | None:
        """The ellipsoid of the proof, where some state's bound rests on it."""
        return self.witness.ellipsoid


def design_to_dict(design: Design) -> dict[str, Any]:
    """What `qsdgen design` writes."""
    spec = design.spec
    data = {
        "format": FORMAT,
        "name": spec.name,
        "method": spec.method,
        "K": design.K.tolist(),
        "P": design.P.tolist(),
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
        "notices": list(design.notices),
        "spec": spec_to_dict(spec),
    }


def record_to_dict(record: Record) -> dict[str, Any]:
    """What `qsdgen build` writes."""
    claim, program, witness = record.certified.claim, record.certified.program, record.witness
    data = design_to_dict(record.design)
    ellipsoid = witness.ellipsoid and {
        "root": witness.ellipsoid.root.tolist(),
        "rho": witness.ellipsoid.rho,
        "multipliers": witness.ellipsoid.multipliers.tolist(),
    }
    # K and P are no part of the proof, so the seal ties them to the program that was made from them.
    sealed = json.dumps([data["K"], data["P"], program.fingerprint])
    return data | {
        "bound": claim.bound.tolist(),
        "start": claim.start.tolist(),
        "settle_time": claim.settle_time,
        "rest": None if claim.rest is None else claim.rest.tolist(),
        "ripple": record.certified.ripple,
        "proofs": list(record.proofs),
        "budget": {name: parts.tolist() for name, parts in record.budget.items()},
        "program": json.loads(json.dumps(asdict(program))),
        "witness": {
            "levels": [list(gaps) for gaps in witness.levels],
            "block": witness.block,
            "blocks": witness.blocks,
            "ellipsoid": ellipsoid,
        },
        "seal": hashlib.sha256(sealed.encode()).hexdigest(),
    }


def _typed(kind: Any, data: dict[str, Any], key: str) -> Any:
    try:
        return TypeAdapter(kind).validate_python(data[key])
    except ValidationError as error:
        first = error.errors()[0]
        raise ValueError(f"{'.'.join(map(str, (key, *first['loc'])))}: {first['msg']}") from None


def record_from_dict(data: dict[str, Any]) -> Record:
    """The inverse of `record_to_dict`. Raises KeyError, TypeError or ValueError for other data."""

    def vector(source: dict[str, Any], key: str) -> Array:
        return np.array(_typed(list[float], source, key))

    def matrix(source: dict[str, Any], key: str) -> Array:
        return np.array(_typed(list[list[float]], source, key))

    spec = load_spec(_typed(dict[str, Any], data, "spec"))
    if spec.start is None or spec.scale is None:
        raise ValueError("spec: goal.start and goal.scale must be filled in")
    multipliers = None
    if spec.method == "paper":
        rho, iterations = _typed(float, data, "rho"), _typed(int, data, "iterations")
        multipliers = Multipliers(rho, vector(data, "S1"), vector(data, "S2"), iterations)
    margins, notices = _typed(Margins, data, "margins"), _typed(tuple[str, ...], data, "notices")
    claim = Claim(
        vector(data, "start"), vector(data, "bound"), _typed(float, data, "settle_time"), matrix(data, "rest")
    )
    hints, ellipsoid = data["witness"], None
    if found := hints["ellipsoid"]:
        ellipsoid = Ellipsoid(
            matrix(found, "root"), _typed(float, found, "rho"), vector(found, "multipliers")
        )
    return Record(
        Design(spec, matrix(data, "K"), matrix(data, "P"), margins, multipliers, notices),
        Certified(spec, _typed(Program, data, "program"), claim),
        Witness(
            _typed(list[list[int]], hints, "levels"),
            _typed(int, hints, "block"),
            _typed(int, hints, "blocks"),
            ellipsoid,
        ),
        {name: np.array(parts) for name, parts in _typed(dict[str, list[float]], data, "budget").items()},
        _typed(tuple[str, ...], data, "proofs"),
    )


def read_folder(folder: str | PathLike[str]) -> tuple[Record, dict[str, Any]]:
    """The record of a build folder, not verified, and the JSON that it came from."""
    path = Path(folder) / FILE_NAME
    try:
        data = json.loads(path.read_bytes())
        if data["format"] != FORMAT:
            raise InputError(
                f"{path} has format {data['format']!r}, but this qsdgen reads format {FORMAT}. Upgrade it."
            )
        return record_from_dict(data), data
    except OSError as error:
        raise InputError(
            f"cannot read {path}: {error.strerror}. Give a folder that `qsdgen build` wrote."
        ) from None
    except KeyError as error:
        raise InputError(f"{path} has no key {error}, so `qsdgen build` did not write it like this") from None
    except (TypeError, ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged: {error}") from None


def read_record(folder: str | PathLike[str]) -> Record:
    """The record of a build folder, not verified."""
    return read_folder(folder)[0]
