"""Transfer functions and transfer matrices, realised in state space."""

from typing import Any

import numpy as np
from scipy.linalg import block_diag

from qsdgen.errors import InputError
from qsdgen.spec.entries import Entries
from qsdgen.spec.limits import (
    MAX_ACTUATORS,
    MAX_EXPRESSION_LENGTH,
    MAX_MAGNITUDE,
    MAX_SENSORS,
    MAX_STATES,
    PLANT_LIMITS,
)
from qsdgen.spec.minimal import minimal, outputs_first
from qsdgen.spec.values import Polynomials

_MOST_STATES_BEFORE_REDUCTION = 8 * MAX_STATES


def trimmed(num: Entries, den: Entries, num_key: str, den_key: str) -> tuple[Entries, Entries]:
    """Both without their leading zeros, once the quotient is known to be proper."""
    num, den = (each[np.cumsum(each != 0) > 0] for each in map(np.atleast_1d, (num, den)))
    if len(den) == 0:
        raise InputError(f"{den_key} is zero")
    if len(den) - 1 > MAX_STATES:
        raise InputError(f"{den_key} has degree {len(den) - 1}, but {PLANT_LIMITS}")
    if len(num) > len(den):
        raise InputError(
            f"{num_key} has degree {len(num) - 1} over a denominator of degree {len(den) - 1}, which is "
            "improper. In s, add the lag that limits its gain. Powers of z fall from left to right, so pad "
            "a list in powers of 1/z with zeros at its end"
        )
    return num, den


def _expand_numbers(num: Entries, den: Entries, den_key: str) -> tuple[Entries, Entries]:
    """The monic denominator's coefficients, negated, and h_0..h_n of num / den = h_0 + h_1 / s + ..."""
    with np.errstate(all="ignore"):
        a, h = den[1:] / den[0], np.concatenate([np.zeros(len(den) - len(num)), num / den[0]])
        h[1:] -= a * h[0]
        for k in range(1, len(a)):
            h[k + 1] -= a[:k] @ h[k:0:-1]
    if not (np.abs([*a, *h]) <= MAX_MAGNITUDE).all():
        raise InputError(f"{den_key} has coefficients too far apart in size: give it in state space")
    return 0.0 - a, h


def _expand_text(num: Entries, den: Entries, den_key: str) -> tuple[Entries, Entries]:
    """The same as expressions, by h_k = (num_k - den_1 h_(k-1) - ... - den_k h_0) / den_0."""

    def over_leading(text: str) -> str:
        return text if den[0] == 1 else f"({text})/({den[0]})"

    h: list[float | str] = []
    for k, coefficient in enumerate([0.0] * (len(den) - len(num)) + num.tolist()):
        terms = [f"({coefficient})"] if coefficient != 0 else []
        terms += [f"- ({den[j]})*({h[k - j]})" for j in range(1, k + 1) if den[j] != 0 and h[k - j] != 0]
        h.append(over_leading(" ".join(terms)) if terms else 0.0)
        if len(str(h[-1])) > MAX_EXPRESSION_LENGTH:
            raise InputError(f"{den_key} has ranges and too many zeros above it: give it in state space")
    negated = [over_leading(f"-({coefficient})") if coefficient != 0 else 0.0 for coefficient in den[1:]]
    return np.array(negated, dtype=object), np.array(h, dtype=object)


def _canonical(nums: list[Entries], den: Entries, den_key: str) -> dict[str, Entries]:
    """One output, with a numerator for each input, in observability canonical form.

    x_0 = y - h_0 u and x_k = dx_(k-1)/dt - h_k u, where num / den = h_0 + h_1 / s + h_2 / s^2 + ...
    Below the relative degree h_k is 0, so those states are the derivatives of y.
    """
    expand = _expand_text if den.dtype == object else _expand_numbers
    last_rows, columns = zip(*(expand(num, den, den_key) for num in nums), strict=True)
    n, h = len(den) - 1, np.array(columns).T
    A = np.eye(n, k=1).astype(den.dtype)
    A[n - 1 :] = last_rows[0][::-1]
    return {"A": A, "B": h[1:], "C": np.eye(1, n), "D": h[:1]}


def _single(num: Entries, den: Entries, num_key: str, den_key: str, discrete: bool) -> dict[str, Any]:
    num, den = trimmed(num, den, num_key, den_key)
    if len(num) == 0:
        raise InputError(f"{num_key} is zero")
    parts = _canonical([num], den, den_key)
    h, n = np.vstack([parts["D"], parts["B"]]), len(den) - 1
    later = [f"y[k+{k}]" if discrete else "dy/dt" if k == 1 else f"d{k}y/dt{k}" for k in range(1, n)]
    names = ["y", *later][:n]
    states = tuple(
        name + (" less u terms" if (h[: k + 1] != 0).any() else "") for k, name in enumerate(names)
    )
    return {**parts, "states": states}


def _side_by_side(num: Polynomials, den: Polynomials, num_key: str, den_key: str) -> dict[str, Entries]:
    """One block of states for each output and each of the denominators in its row."""
    p, m, kind = len(num), len(num[0]), den[0][0].dtype
    blocks, D = [], np.zeros((p, m)).astype(kind)
    for i in range(p):
        row = [
            trimmed(num[i][j], den[i][j], f"{num_key}[{i}][{j}]", f"{den_key}[{i}][{j}]") for j in range(m)
        ]
        for shared in dict.fromkeys(tuple(bottom.tolist()) for top, bottom in row if len(top)):
            inputs = [j for j in range(m) if tuple(row[j][1].tolist()) == shared]
            nums = [row[j][0] if j in inputs else np.zeros(0, kind) for j in range(m)]
            block = _canonical(nums, np.array(shared, kind), den_key)
            D[i, inputs] = block["D"][0, inputs]
            blocks.append(block | {"C": np.eye(p)[:, [i]] @ block["C"]})
    if not blocks:
        raise InputError(f"{num_key} is zero")
    if sum(len(block["A"]) for block in blocks) > _MOST_STATES_BEFORE_REDUCTION:
        raise InputError(f"{den_key} has more than {_MOST_STATES_BEFORE_REDUCTION} poles, but {PLANT_LIMITS}")
    return {
        "A": block_diag(*(block["A"] for block in blocks)),
        "B": np.vstack([block["B"] for block in blocks]),
        "C": np.hstack([block["C"] for block in blocks]),
        "D": D,
    }


def realise(num: Polynomials, den: Polynomials, num_key: str, den_key: str, discrete: bool) -> dict[str, Any]:
    """A, B, C, D and the state labels of num / den. One denominator may stand for all.

    Where a coefficient is an expression, so are the entries, and no states are merged.
    """
    p, m = len(num), len(num[0])
    if p > MAX_SENSORS or m > max(MAX_ACTUATORS, MAX_SENSORS):
        raise InputError(f"{num_key} has {p} outputs and {m} inputs, but {PLANT_LIMITS}")
    den = [den[0] * m] * p if len(den) == len(den[0]) == 1 else den
    if (len(den), len(den[0])) != (p, m):
        raise InputError(
            f"{den_key} holds {len(den)} x {len(den[0])} polynomials, but {num_key} holds {p} x {m}: "
            "nest both as [output][input][coefficients]"
        )
    symbolic = any(each.dtype == object for row in num + den for each in row)
    if symbolic:
        num, den = ([[each.astype(object) for each in row] for row in matrix] for matrix in (num, den))
    if p == m == 1:
        return _single(num[0][0], den[0][0], num_key, den_key, discrete)
    parts = _side_by_side(num, den, num_key, den_key)
    if not symbolic and len(parts["A"]):
        A, B, C = outputs_first(*minimal(parts["A"], parts["B"], parts["C"], discrete))
        parts |= {"A": A, "B": B, "C": C}
    states = [f"x{k}" for k in range(len(parts["A"]))]
    for i, row in reversed(list(enumerate(parts["C"]))):
        if np.count_nonzero(row) == 1 and row.sum() == 1:
            states[row.argmax()] = f"y{i}" + (" less u terms" if (parts["D"][i] != 0).any() else "")
    return {**parts, "states": tuple(states)}
