"""Transfer functions and transfer matrices, realised in state space.

scipy is imported only where it is used: it is slow to load, and a stored spec never needs it.
"""

from typing import Any

import numpy as np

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
from qsdgen.spec.values import Polynomials

LESS_INPUTS = " less u terms"
"""Ends the label of a state that differs from what its name says by multiples of the inputs."""

_MOST_STATES_BEFORE_REDUCTION = 8 * MAX_STATES
_FAITHFUL = 1e-8
"""The relative error that rounding may cause in a numerator."""
_MOST_NESTED_TERMS = 8
"""Each term of an expansion holds the one before it in brackets, and expressions nest only so deep."""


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


def _expand_numbers(num: Entries, den: Entries, series: bool) -> tuple[Entries, Entries]:
    """The monic denominator's a_1..a_n, negated, and h_k = b_k - a_k h_0 - a_1 h_(k-1) - ... - a_(k-1) h_1.

    The b_k are the numerator over den_0, padded to n + 1. Without `series`, each sum stops after a_k h_0.
    """
    with np.errstate(all="ignore"):
        a, h = den[1:] / den[0], np.concatenate([np.zeros(len(den) - len(num)), num / den[0]])
        h[1:] -= a * h[0]
        for k in range(1, len(a) if series else 0):
            h[k + 1] -= a[:k] @ h[k:0:-1]
    return 0.0 - a, h


def _expand_text(num: Entries, den: Entries, series: bool) -> tuple[Entries, Entries]:
    """The same as expressions. Their length doubles with each zero, so it is cut off past the limit."""

    def over_leading(text: str) -> str:
        return text if den[0] == 1 else f"({text})/({den[0]})"

    h: list[float | str] = []
    for k, coefficient in enumerate([0.0] * (len(den) - len(num)) + num.tolist()):
        terms = [f"({coefficient})"] if coefficient != 0 else []
        earlier = [j for j in range(k if series else min(k, 1)) if den[k - j] != 0 and h[j] != 0]
        terms += [f"- ({den[k - j]})*({h[j]})" for j in earlier]
        h.append(over_leading(" ".join(terms))[: MAX_EXPRESSION_LENGTH + 1] if terms else 0.0)
    negated = [over_leading(f"-({coefficient})") if coefficient != 0 else 0.0 for coefficient in den[1:]]
    return np.array(negated, dtype=object), np.array(h, dtype=object)


def _is_faithful(num: Entries, den: Entries, h: Entries) -> bool:
    """Whether the expansion h can stand for num / den.

    It grows with the powers of the fastest pole, and the numerator is what is left when those cancel:
    num = den * h, cut off after n + 1 terms. So rounding h moves num by up to epsilon (|den| * |h|), which
    is weighed against num at the frequency of each pole.
    """
    if h.dtype == object:
        texts = [entry for entry in h if isinstance(entry, str)]
        return len(texts) <= _MOST_NESTED_TERMS and all(len(text) <= MAX_EXPRESSION_LENGTH for text in texts)
    if not (np.abs(h) <= MAX_MAGNITUDE).all():
        return False
    speeds = np.abs(np.roots(np.trim_zeros(den, "b")))
    with np.errstate(all="ignore"):
        moved = np.finfo(float).eps * np.convolve(np.abs(den), np.abs(h))[: len(den)]
        return not (np.polyval(moved, speeds) > _FAITHFUL * np.polyval(np.abs(num), speeds)).any()


def _canonical(nums: list[Entries], den: Entries, den_key: str) -> tuple[dict[str, Entries], bool]:
    """One output, with a numerator for each input, and whether its states are derivatives.

    They are in the observability canonical form: x_0 = y - h_0 u and x_k = dx_(k-1)/dt - h_k u, where
    num / den = h_0 + h_1 / s + h_2 / s^2 + ... Where that is not faithful, the observer canonical form takes
    its place: x_0 is the same, and the denominator stands in A's first column, the numerator in B.
    """
    n, symbolic = len(den) - 1, den.dtype == object
    expand = _expand_text if symbolic else _expand_numbers
    negated = expand(nums[0], den, False)[0]
    plain = np.array([expand(num, den, False)[1] for num in nums])
    if not symbolic and not (np.abs([*negated, *plain.flat]) <= MAX_MAGNITUDE).all():
        raise InputError(f"{den_key} has coefficients too far apart in size: give it in state space")
    series = np.array([expand(num, den, True)[1] for num in nums])
    derivatives = all(_is_faithful(num, den, h) for num, h in zip(nums, series, strict=True))
    A, h = np.eye(n, k=1).astype(den.dtype), series.T if derivatives else plain.T
    if derivatives:
        A[n - 1 :] = negated[::-1]
    else:
        A[:, :1] = negated[:, None]
    return {"A": A, "B": h[1:], "C": np.eye(1, n), "D": h[:1]}, derivatives


def _single(num: Entries, den: Entries, num_key: str, den_key: str, discrete: bool) -> dict[str, Any]:
    num, den = trimmed(num, den, num_key, den_key)
    if len(num) == 0:
        raise InputError(f"{num_key} is zero")
    parts, derivatives = _canonical([num], den, den_key)
    h, states = np.vstack([parts["D"], parts["B"]]), []
    for k in range(len(den) - 1):
        name = "y" if k == 0 else f"y[k+{k}]" if discrete else "dy/dt" if k == 1 else f"d{k}y/dt{k}"
        name += LESS_INPUTS if (h[: k + 1] != 0).any() else ""
        states.append(name if derivatives or k == 0 else f"x{k}")
    return {**parts, "states": tuple(states)}


def _side_by_side(num: Polynomials, den: Polynomials, num_key: str, den_key: str) -> dict[str, Entries]:
    """One block of states for each output and each of the denominators in its row."""
    from scipy.linalg import block_diag

    p, m, kind = len(num), len(num[0]), den[0][0].dtype
    blocks, D = [], np.zeros((p, m)).astype(kind)
    for i in range(p):
        row = [
            trimmed(num[i][j], den[i][j], f"{num_key}[{i}][{j}]", f"{den_key}[{i}][{j}]") for j in range(m)
        ]
        for shared in dict.fromkeys(tuple(bottom.tolist()) for top, bottom in row if len(top)):
            inputs = [j for j in range(m) if tuple(row[j][1].tolist()) == shared]
            nums = [row[j][0] if j in inputs else np.zeros(0, kind) for j in range(m)]
            block, _ = _canonical(nums, np.array(shared, kind), den_key)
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


def _transposed(num: Polynomials, den: Polynomials, num_key: str, den_key: str) -> dict[str, Entries] | None:
    """`_side_by_side` of the transposed matrix; None if that has too many states."""
    num, den = ([list(column) for column in zip(*matrix, strict=True)] for matrix in (num, den))
    try:
        return _side_by_side(num, den, num_key, den_key)
    except InputError:
        return None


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
        from qsdgen.spec.minimal import minimal, outputs_first

        # Where the columns share more denominators than the rows, the transposed matrix starts smaller.
        model, dual = [parts[part] for part in "ABC"], _transposed(num, den, num_key, den_key)
        if dual is not None and len(dual["A"]) < len(parts["A"]):
            model = [dual[part].T for part in "ACB"]
        A, B, C = outputs_first(*minimal(model[0], model[1], model[2], discrete))
        parts |= {"A": A, "B": B, "C": C}
    states = [f"x{k}" for k in range(len(parts["A"]))]
    for i, row in reversed(list(enumerate(parts["C"]))):
        if np.count_nonzero(row) == 1 and row.sum() == 1:
            states[row.argmax()] = f"y{i}" + (LESS_INPUTS if (parts["D"][i] != 0).any() else "")
    return {**parts, "states": tuple(states)}
