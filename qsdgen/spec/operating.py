"""The [operating] table: the absolute values of the states and inputs about which the loop works."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qsdgen.common import Array
from qsdgen.errors import InputError
from qsdgen.kernel.equations import Equations
from qsdgen.spec import values
from qsdgen.spec.evaluate import find_root, is_root, linearise
from qsdgen.spec.expressions import plain, suggestion
from qsdgen.spec.limits import MAX_MAGNITUDE
from qsdgen.spec.transfer import LESS_INPUTS
from qsdgen.spec.values import shown

_FIRST_GUESSES = (0.0, 1.0, 0.1, 10.0, 1e-3, 1e3, -1.0, -0.1, -10.0, -1e-3, -1e3)
"""Positive before negative: of two roots, such as the currents that lift a ball, that is the one meant."""
_SCATTERED_GUESSES = 20
_MOST_WORK = 1_000_000
"""Operations that a search may evaluate, so that a large plant with no solution is refused in seconds."""
_NEGLIGIBLE = 1e-14
"""A solved value that is this small a part of its first guess is 0, but for rounding."""


def read_operating(table: Mapping[str, Any], labels: Sequence[str]) -> Array:
    """The value for each label: 0 where the table has none, and nan where it says "solve"."""
    point, known = np.zeros(len(labels)), [plain(label) for label in labels]
    # The u terms of a transfer function's state are 0 at the operating point, so its short name serves too.
    short = {label.removesuffix(LESS_INPUTS): label for label in known} | {label: label for label in known}
    for label, value in table.items():
        key = f"operating.{label if label.isidentifier() and len(label) < 60 else shown(label)}"
        if plain(label) not in short:
            advice = suggestion(label, labels) or f"the labels are {shown(list(labels))}"
            raise InputError(f"{key} is not the label of a state or an input: {advice}")
        label = short[plain(label)]
        if known.count(label) > 1:
            raise InputError(f"{key} could mean two states or inputs: give each a label of its own")
        try:
            solve = isinstance(value, str) and value == "solve"
            point[known.index(label)] = np.nan if solve else values.number(value)
        except ValueError as error:
            advice = '; the one word that it takes is "solve"' if isinstance(value, str) else ""
            raise InputError(f"{key} {error}{advice}") from None
    return point


@dataclass(frozen=True, eq=False)
class Rest:
    """The condition that the nominal plant rests, over the point (x, u)."""

    equations: Equations
    parameters: Array
    disturbances: int
    discrete: bool

    def motion(self, point: Array) -> tuple[Array, Array]:
        """The rates, or for a discrete plant the change in one step, and their Jacobian."""
        n = len(self.equations.rates)
        at = linearise(self.equations, point[:n], point[n:], np.zeros(self.disturbances), self.parameters)
        return at.rates - self.discrete * point[:n], np.hstack([at.A - self.discrete * np.eye(n), at.B])


class _OutOfWork(Exception):
    """Ends a search."""


def _search(rest: Rest, given: Array) -> Array | None:
    unknown, work = np.isnan(given), 0

    def filled(solved: Array) -> Array:
        point = given.copy()
        point[unknown] = solved
        return point

    def residual(solved: Array) -> tuple[Array, Array, Array]:
        nonlocal work
        work += len(rest.equations.operations)
        if work > _MOST_WORK:
            raise _OutOfWork
        point = filled(np.where(np.abs(solved) < _NEGLIGIBLE * np.abs(guess), 0.0, solved))
        motion, jacobian = rest.motion(point)
        return motion, jacobian[:, unknown], np.abs(jacobian) @ np.abs(point)

    # Equal guesses fail on terms such as sqrt(h1 - h2), so unequal ones follow them.
    scattered = 10 ** np.random.default_rng(0).uniform(-2, 2, (_SCATTERED_GUESSES, unknown.sum()))
    equal = [np.full(unknown.sum(), value) for value in _FIRST_GUESSES]
    for guess in sorted([*equal, *scattered], key=lambda each: each[0] < 0):
        try:
            root = find_root(residual, guess)
            if root is None or not (np.abs(root) <= MAX_MAGNITUDE).all():
                continue
            # Newton's steps can jump to the negative one of two roots that differ only in sign.
            for index in np.flatnonzero(root < 0):
                mirrored = np.where(np.arange(len(root)) == index, -root, root)
                root = mirrored if is_root(*residual(mirrored)[::2]) else root
        except _OutOfWork:
            break
        return filled(np.where(np.abs(root) < _NEGLIGIBLE * np.abs(guess), 0.0, root))
    return None


def solve_operating(rest: Rest, given: Array, labels: Sequence[str]) -> tuple[Array, str]:
    """The point with its nans solved for, and a notice that says what was found."""
    unknown = np.flatnonzero(np.isnan(given)).tolist()
    point = _search(rest, given)
    if point is None:
        raise InputError(
            f"operating has no solution: no value of {', '.join(labels[k] for k in unknown)} was found at "
            "which the nominal plant rests. The other states and inputs are held as given, or at 0: "
            'mark more of them "solve", or give the values yourself'
        )
    found = ", ".join(f"{labels[k]} = {point[k]:.6g}" for k in unknown)
    notice = f"solved for the operating point: the nominal plant rests at {found}"
    jacobian = rest.motion(point)[1][:, unknown]
    for axis in (0, 1):
        lengths = np.linalg.norm(jacobian, axis=axis, keepdims=True)
        jacobian = jacobian / np.where(lengths > 0, lengths, 1.0)
    if np.linalg.matrix_rank(jacobian) < len(unknown):
        notice += ". Other values may do as well: to choose, give some of them as numbers"
    return point, notice
