"""A given controller as parallel sections that round well, from errors in counts to commands in counts.

    K(z) = D + the sum over the sections of C (z I - A)^-1 B

Rounding a section's coefficients moves only its own poles. Integrators and delays get sections of ones
and zeros, with their gains in C, so no rounding moves those at all. A transfer function is split in
exact rational arithmetic, and a state-space model by its Schur form.
"""

from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Literal

import numpy as np
from flint import fmpq, fmpq_poly
from scipy.linalg import eig, matrix_balance, schur, solve_sylvester

from qsdgen.common import Array
from qsdgen.design.integrators import find_integrators, printing_errors
from qsdgen.errors import InputError
from qsdgen.spec.types import GivenController, Pid, Spec, StateSpace, TransferFunction

Kind = Literal["integrator", "delay", "filter"]

_MOST_CANCELLATION = 16.0
"""Parts that would be this much larger than their sum stay in one section."""
_BESIDE_A_POLE = 1.0001
_INDEPENDENT = 1e-8
_Z = fmpq_poly([0, 1])
_NO_TUSTIN = (
    "[controller] has a pole at s = 2 / period, which Tustin's rule takes to infinity. "
    "Change the period, or give the controller with discrete = true."
)


@dataclass(frozen=True, eq=False)
class Section:
    """x+ = A x + B e, which adds C x to the commands."""

    kind: Kind
    A: Array
    B: Array
    C: Array


@dataclass(frozen=True, eq=False)
class Realisation:
    """See the module's description."""

    sections: tuple[Section, ...]
    D: Array
    notices: tuple[str, ...]

    def negated(self) -> "Realisation":
        """The controller with the other sign."""
        return replace(self, sections=tuple(replace(each, C=-each.C) for each in self.sections), D=-self.D)


def _filters(A: Array, B: Array, C: Array) -> list[Section]:
    """Sections of first and second order, but for poles too close together to be parted."""
    if not len(A):
        return []
    A, (scaling, _) = matrix_balance(A, permute=False, separate=True)
    A, basis = schur(A)
    B, C, sections = basis.T @ (B / scaling[:, None]), C * scaling @ basis, []
    while len(A):
        cuts = [k for k in range(1, len(A)) if not A[k, k - 1]]
        size = next((k for k in cuts if _parts_well(A, B, C, k)), len(A))
        first, (A, B, C) = _split(A, B, C, size)
        if first.B.any() and (gain := np.abs(first.C).max()):
            sections.append(replace(first, B=first.B * gain, C=first.C / gain))
    return sections


def _parting(A: Array, size: int) -> Array:
    """X such that the basis [[I, X], [0, I]] makes a block triangular A block diagonal."""
    if size == len(A):
        return np.zeros((size, 0))
    return solve_sylvester(A[:size, :size], -A[size:, size:], -A[:size, size:])


def _split(A: Array, B: Array, C: Array, size: int) -> tuple[Section, tuple[Array, Array, Array]]:
    """The first states of a block triangular system as a section of their own, and what remains."""
    X = _parting(A, size)
    first = Section("filter", A[:size, :size], B[:size] - X @ B[size:], C[:, :size])
    return first, (A[size:, size:], B[size:], C[:, size:] + C[:, :size] @ X)


def _parts_well(A: Array, B: Array, C: Array, size: int) -> bool:
    """Whether the first states, as a section, have a gain not far above the whole's at their own poles."""
    first = _split(A, B, C, size)[0]
    poles = np.linalg.eigvals(first.A)
    z = np.maximum(1.0, _BESIDE_A_POLE * np.abs(poles)) * np.exp(1j * np.angle(poles))

    def gain(A: Array, B: Array, C: Array) -> float:
        return float(np.abs(C @ np.linalg.solve(z[:, None, None] * np.eye(len(A)) - A, B[None])).max())

    return gain(first.A, first.B, first.C) <= _MOST_CANCELLATION * gain(A, B, C)


def _exact(value: float) -> fmpq:
    """The decimal that was written."""
    return fmpq(*Fraction(repr(float(value))).as_integer_ratio())


def _floats(polynomial: fmpq_poly, count: int) -> Array:
    """So many coefficients, in rising powers."""
    return np.array([int(polynomial[k].p) / int(polynomial[k].q) for k in range(count)])


def _polynomials(law: Pid | TransferFunction) -> tuple[fmpq_poly, fmpq_poly]:
    if isinstance(law, TransferFunction):
        num, den = (fmpq_poly([_exact(c) for c in part[::-1]]) for part in (law.num, law.den))
        return num, den
    s, lag = _Z, _exact(law.tf) * _Z + 1
    return (_exact(law.kp) * s + _exact(law.ki)) * lag + _exact(law.kd) * s * s, s * lag


def _tustin(polynomial: fmpq_poly, degree: int, period: float) -> fmpq_poly:
    """(z + 1)^degree times the polynomial at s = 2 (z - 1) / (period (z + 1))."""
    top = (_Z - 1) * (2 / _exact(period))
    return sum((polynomial[k] * top**k * (_Z + 1) ** (degree - k) for k in range(degree + 1)), fmpq_poly())


def _with_exact_integrators(den: fmpq_poly, printed: Array) -> tuple[fmpq_poly, tuple[str, ...]]:
    """`printed` are the coefficients as the user wrote them, in rising powers of z; none after Tustin.

    In powers of z - 1, a polynomial with k roots at 1 lacks its first k terms.
    """
    order, shifted = den.degree(), den(_Z + 1)
    errors, digits = printing_errors(printed)
    spread = _floats(fmpq_poly([_exact(error) for error in errors])(_Z + 1), order)
    terms = _floats(shifted / shifted[order], order + 1)
    leading = abs(printed[order]) if len(printed) else 1.0
    explained = np.logical_and.accumulate(np.abs(terms[:-1]) * leading <= spread)
    misses = np.roots(terms[::-1])
    found = find_integrators(misses[np.argsort(np.abs(misses))], explained.tolist(), digits)
    return (shifted - shifted % _Z**found.count)(_Z - 1), found.notices


def _chain(kind: Kind, pole: int, top: fmpq_poly, order: int) -> Section:
    """top / (z - pole)^order, as a chain whose j-th state is the input over (z - pole)^j."""
    gains = _floats(top(_Z + pole), order)[None, ::-1]
    return Section(kind, pole * np.eye(order) + np.eye(order, k=-1), np.eye(order, 1), gains)


def _from_polynomials(num: fmpq_poly, den: fmpq_poly) -> tuple[list[Section], Array]:
    """Partial fractions of num / den in z."""
    common = num.gcd(den)
    num, den = num // common, den // common
    num, den = num / den[den.degree()], den / den[den.degree()]
    typical = np.abs(_floats(num, den.degree() + 1)).sum()
    direct, num = divmod(num, den)
    sections = []
    chains: tuple[tuple[Kind, int], ...] = (("integrator", 1), ("delay", 0))
    for kind, pole in chains:
        factor = den.gcd((_Z - pole) ** den.degree())
        if not factor.degree():
            continue
        # num / (factor rest) = top / factor + (num - top rest) / (factor rest), and factor divides that.
        rest = den // factor
        top = num * rest.xgcd(factor)[1] % factor
        section = _chain(kind, pole, top, factor.degree())
        if kind == "integrator" or np.abs(section.C).max() <= _MOST_CANCELLATION * typical:
            sections.append(section)
            num, den = (num - top * rest) // factor, rest
    if order := den.degree():
        # A companion form about the poles' mean keeps their digits, where one about z = 0 would not.
        mean = -den[order - 1] / order
        A = np.eye(order, k=1) + int(mean.p) / int(mean.q) * np.eye(order)
        A[-1] -= _floats(den(_Z + mean), order)
        sections += _filters(A, np.eye(order)[:, -1:], _floats(num(_Z + mean), order)[None, :])
    return sections, _floats(direct, 1)[None, :]


def _from_transfer_function(spec: Spec, law: Pid | TransferFunction, discrete: bool) -> Realisation:
    num, den = _polynomials(law)
    printed = np.zeros(0)
    if discrete and isinstance(law, TransferFunction):
        printed = law.den[::-1]
    else:
        degree = max(num.degree(), den.degree())
        num, den = _tustin(num, degree, spec.period), _tustin(den, degree, spec.period)
        if den.degree() < degree:
            raise InputError(_NO_TUSTIN)
    den, notices = _with_exact_integrators(den, printed)
    sections, D = _from_polynomials(num * (_exact(spec.sensor.step[0]) / _exact(spec.actuator.step[0])), den)
    return Realisation(tuple(sections), D, notices)


def _reachable(change: Array, B: Array, C: Array, floor: float) -> tuple[Array, Array, Array]:
    """The part of x+ = x + change x + B e that e reaches, in a basis of columns of B, change B and so on.

    So the first states are plain sums of errors, and the later ones sums of those. What `change` shrinks
    by more than `floor` counts as zero.
    """
    basis, pending = np.zeros((len(change), 0)), [column for column in B.T if column.any()]
    for column in pending:
        unit = basis / np.linalg.norm(basis, axis=0)
        novel = column - unit @ np.linalg.lstsq(unit, column)[0]
        if np.linalg.norm(novel) > _INDEPENDENT * np.linalg.norm(column):
            basis = np.column_stack([basis, column])
            if np.linalg.norm(change @ column) > floor * np.linalg.norm(column):
                pending.append(change @ column)
    sizes = np.linalg.norm(basis, axis=0)
    inverse = np.linalg.pinv(basis / sizes) / sizes[:, None]
    return inverse @ change @ basis, inverse @ B, C @ basis


def _integrators(found: Section, miss: float) -> list[Section]:
    """The states whose poles are within `miss` of 1, with those poles exactly at 1 and none to spare."""
    floor = 10 * miss + 1e-12
    change, C, B = _reachable(found.A.T - np.eye(len(found.A)), found.C.T, found.B.T, floor)
    change, B, C = _reachable(change.T, B.T, C.T, floor)
    change, B = (np.where(np.abs(each - np.round(each)) < near, np.round(each), each)
                 for each, near in ((change, max(floor, _INDEPENDENT)), (B, _INDEPENDENT)))  # fmt: skip
    return [Section("integrator", np.eye(len(change)) + change, B, C)] if len(change) else []


def _from_state_space(spec: Spec, law: StateSpace, discrete: bool) -> Realisation:
    A, B, C = law.A, law.B * spec.sensor.step, law.C / spec.actuator.step[:, None]
    D, n = law.D * spec.sensor.step / spec.actuator.step[:, None], len(law.A)
    if not n:
        return Realisation((), D, ())
    errors, digits = printing_errors(A if discrete else 0 * A)
    if not discrete:
        try:
            M = np.linalg.inv(np.eye(n) - A * spec.period / 2)
        except np.linalg.LinAlgError:
            raise InputError(_NO_TUSTIN) from None
        step = M * spec.period
        A, B, C, D = np.eye(n) + step @ A, step @ B, C @ M, D + C @ step @ B / 2
    misses, left, right = eig(A - np.eye(n), left=True)
    # To first order, an error dA moves a pole by left' dA right / left' right.
    moved = ((errors @ np.abs(right)) * np.abs(left)).sum(axis=0)
    explained = np.abs(misses * (left.conj() * right).sum(axis=0)) <= moved
    order = np.argsort(np.abs(misses))
    found = find_integrators(misses[order], np.logical_and.accumulate(explained[order]).tolist(), digits)
    if not found.count:
        return Realisation(tuple(_filters(A, B, C)), D, found.notices)
    distances = np.append(np.abs(misses[order]), np.inf)
    miss, beyond = distances[found.count - 1 : found.count + 1]
    A, (scaling, _) = matrix_balance(A, permute=False, separate=True)
    A, basis, count = schur(A, sort=lambda re, im: np.hypot(re - 1, im) < (miss + beyond) / 2)
    first, rest = _split(A, basis.T @ (B / scaling[:, None]), C * scaling @ basis, count)
    return Realisation((*_integrators(first, miss), *_filters(*rest)), D, found.notices)


def realise(spec: Spec, given: GivenController) -> Realisation:
    """The controller in discrete time and in counts."""
    if isinstance(given.law, StateSpace):
        return _from_state_space(spec, given.law, given.discrete)
    return _from_transfer_function(spec, given.law, given.discrete)
