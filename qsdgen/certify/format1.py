"""Format 1 seals only K and P, so its rounding and its margins are checked against the program."""

import hashlib
import json
import math
from dataclasses import asdict
from typing import Any

import numpy as np

from qsdgen.certify.program_loop import ProgramLoop, frequency_grid
from qsdgen.certify.record import FILE_NAME, Record
from qsdgen.common import Array
from qsdgen.errors import ClaimError
from qsdgen.kernel.program import ACTUATOR_SATURATED, Program

_FREQUENCIES = 3000
_SLACK = 1.1
"""A margin may be this much better than the one computed here, whose grid of frequencies is another."""
_LARGEST_GAIN_FACTOR = 1e3
"""A gain margin past this, or under its inverse, hangs on the last bits of the arithmetic."""
_FASTEST_DECAY = 0.5
"""For each period. Poles nearer 0 than this gives come in clusters, which rounding scatters."""


def _possible_roundings(program: Program) -> set[str]:
    """A row that has nothing to round shows no rounding."""
    if any(row.signal.name == "demand0" for row in program.rows):
        return {"shaped"}
    seen = {row.rounding for row in program.rows if row.flag == ACTUATOR_SATURATED and row.shift}
    return {*seen} or {"toward-zero", "nearest", "shaped"}


def _at_sign_changes(values: Array, others: Array) -> Array:
    at = np.flatnonzero(values[:-1] * values[1:] < 0)
    return others[at] + values[at] / (values[at] - values[at + 1]) * (others[at + 1] - others[at])


def margins_of(loop: ProgramLoop) -> dict[str, float]:
    """The fields of `Margins`, with 0 or infinity for no limit."""
    poles = loop.poles()
    grid = frequency_grid(poles, _FREQUENCIES)
    grid = np.append(1e-3 * grid[0], grid)  # As good as 0, at which an integrator has a pole.
    sensitivity = loop.sensitivity(grid)
    factors, lags, delays = [], [], []
    for S in np.diagonal(sensitivity, axis1=1, axis2=2).T:
        # With T = 1 - S the loop gain is T / S, and a gain factor g is critical where g = 1 - 1 / T is real.
        T = 1 - S
        real = np.append(_at_sign_changes(T.imag, T), T[[0, -1]]).real
        factors += (1 - 1 / real[np.abs(real) > 1e-9]).tolist()
        unity = np.abs(T) - np.abs(S)
        lag = np.angle(-_at_sign_changes(unity, T * S.conj()))
        lags += lag.tolist()
        delays += (lag % (2 * math.pi) / _at_sign_changes(unity, grid) * loop.period).tolist()
    return {
        "decay": -math.log(max(np.abs(poles).max(), 1e-300)) / loop.period,
        "peak_sensitivity": float(np.linalg.svd(sensitivity, compute_uv=False).max()),
        "gain_down": max((g for g in factors if 1 / _LARGEST_GAIN_FACTOR < g < 1), default=0.0),
        "gain_up": min((g for g in factors if 1 < g < _LARGEST_GAIN_FACTOR), default=math.inf),
        "phase": math.degrees(min(map(abs, lags), default=math.inf)),
        "delay": min(delays, default=math.inf),
    }


def _verify_margins(record: Record) -> None:
    spec = record.certified.spec
    with np.errstate(all="ignore"):
        try:
            found = margins_of(ProgramLoop(spec, record.certified.program))
        except np.linalg.LinAlgError:  # A frequency of the grid is exactly an open-loop pole.
            return
    if found["decay"] * spec.period > _FASTEST_DECAY:
        found["decay"] = math.inf
    for name, stated in asdict(record.design.margins).items():
        if name in ("peak_sensitivity", "gain_down"):
            plausible = _SLACK * (stated or 0.0) >= found[name]
        else:
            plausible = (math.inf if stated is None else stated) <= _SLACK * found[name]
        if not plausible:
            raise ClaimError(
                f"margins.{name} in {FILE_NAME} is {stated}, but the program has {found[name]:.3g}"
            )


def verify_format1(record: Record, data: dict[str, Any]) -> None:
    """Raise ClaimError if the gains, the rounding or the margins are not those of the program."""
    spec, program = record.certified.spec, record.certified.program
    sealed = json.dumps([data["K"], data["P"], program.fingerprint])
    if hashlib.sha256(sealed.encode()).hexdigest() != data.get("seal"):
        raise ClaimError(f"K, P and the program in {FILE_NAME} are not those that were built together")
    if spec.rounding not in _possible_roundings(program):
        raise ClaimError(
            f'actuator.rounding in {FILE_NAME} is "{spec.rounding}", but the program rounds otherwise'
        )
    _verify_margins(record)
