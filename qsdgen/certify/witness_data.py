"""The `witness` of design.json. The kernel trusts none of it, so only its types are checked here."""

import json
from dataclasses import asdict
from typing import Any

from qsdgen.certify.fields import matrix, typed, vector
from qsdgen.kernel.checker import AnyWitness
from qsdgen.kernel.ellipsoid import Ellipsoid
from qsdgen.kernel.exact import Hindsight, Witness
from qsdgen.kernel.family.cells import Cell, Cut


def witness_to_data(witness: AnyWitness) -> dict[str, Any]:
    """Ready for JSON."""
    if not isinstance(witness, Witness):
        return {"cells": json.loads(json.dumps(asdict(witness)))}
    ellipsoid = witness.ellipsoid and {
        "root": witness.ellipsoid.root.tolist(),
        "rho": witness.ellipsoid.rho,
        "multipliers": witness.ellipsoid.multipliers.tolist(),
    }
    return {
        "levels": [list(gaps) for gaps in witness.levels],
        "block": witness.block,
        "blocks": witness.blocks,
        "ellipsoid": ellipsoid,
        "pieces": witness.pieces,
        "grading": witness.grading and [list(gaps) for gaps in witness.grading],
        "hindsight": witness.hindsight and asdict(witness.hindsight),
    }


def witness_from_data(data: dict[str, Any]) -> AnyWitness:
    """The inverse of `witness_to_data`, for every format."""
    if "cells" in data:
        return typed(Cut | Cell, data, "cells")
    ellipsoid, data = None, dict.fromkeys(["pieces", "grading", "hindsight"]) | data
    if found := data["ellipsoid"]:
        ellipsoid = Ellipsoid(matrix(found, "root"), typed(float, found, "rho"), vector(found, "multipliers"))
    return Witness(
        typed(list[list[int]], data, "levels"),
        typed(int, data, "block"),
        typed(int, data, "blocks"),
        ellipsoid,
        typed(int | None, data, "pieces"),
        typed(list[list[int]] | None, data, "grading"),
        typed(Hindsight | None, data, "hindsight"),
    )
