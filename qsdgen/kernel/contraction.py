"""Powers of the loop's matrix in floats, with proved errors.

That is done in coordinates where ball arithmetic has proved |A| <= contraction < 1 in the 2-norm, so that an
error, once made, never grows. Below, |.| is the 2-norm of a vector, and a hat marks a computed float.
"""

import numpy as np

from qsdgen.errors import ClaimError
from qsdgen.kernel import balls
from qsdgen.kernel.arrays import Array
from qsdgen.kernel.balls import Balls, inflate
from qsdgen.kernel.lyapunov import gramian, gramian_root, spectral_radius, squarings
from qsdgen.kernel.system import CHANNELS, STATE, System


def floats(exact: Balls, axis: int | None) -> tuple[Array, Array]:
    """The nearest floats, and a bound on the 2-norm of their error along an axis."""
    nearest = balls.middle(exact)
    return nearest, norms(balls.magnitude(exact - balls.matrix(nearest)), axis)


def norms(values: Array, axis: int | None) -> Array:
    """Upper bounds on 2-norms along an axis; with no axis, on the Frobenius norm, which bounds the 2-norm."""
    return inflate(np.linalg.norm(values, axis=axis))


def _contracting(A: Balls, columns: Balls) -> tuple[Balls, Balls, float]:
    """S, its inverse, and a proved bound below 1 on |S^-1 A S|.

    A Lyapunov equation, weighted by how far the `columns` move each state, guesses S. Then
    |M| <= contraction is the same as contraction^2 I - M' M being positive semidefinite.
    """
    guess, excitation = balls.middle(A), balls.middle(columns)
    radius = spectral_radius(guess) if np.isfinite(guess).all() else 1.0
    powers = squarings(guess / (radius + (1 - radius) / 4)) if radius < 1 else None
    if powers is None:
        raise ClaimError(f"the loop is not stable: a pole has magnitude {radius:.6g}")
    sizes = np.sqrt(np.diag(gramian(powers, excitation @ excitation.T)))
    S = balls.matrix(gramian_root(powers, np.diag(np.maximum(sizes, 1e-30))))
    inverse, contraction = S.inv(), (1 + radius) / 2
    turned = inverse * A * S
    gap = balls.identity(len(guess)) * balls.number(contraction) ** 2 - turned.transpose() * turned
    if not (contraction < 1 and balls.is_positive_definite(gap)):
        raise ClaimError("the loop is too near instability for its decay to be proved")
    return S, inverse, contraction


def _float_powers(A: Balls, count: int) -> tuple[list[Array], float]:
    """Floats M^ near M = A, A^2, A^4 ..., and an epsilon such that for each of them and any floats v^

        |computed M^ v^  -  M v|  <=  |M| |v^ - v|  +  epsilon |v^|.                                  (2)

    The difference is M (v^ - v) + (M^ - M) v^ + the product's rounding. In any order of summation, a dot
    product of `size` terms is off by at most size 2^-52 times the sum of their magnitudes (Higham, Accuracy
    and Stability of Numerical Algorithms, section 3.1). So that rounding is within size 2^-52 |M^|_F |v^|.
    Epsilon is also at least size 2^-52, which (3) uses. What underflows is far below epsilon times the
    least value that `norms` gives.
    """
    powers, epsilon = [], 0.0
    for _ in range(count):
        nearest, error = floats(A, None)
        powers.append(nearest)
        rounding = (len(nearest) + 2) * 2.0**-52 * (1 + norms(nearest, None))
        epsilon = float(np.maximum(epsilon, inflate(error + rounding)))
        A = A * A
    return powers, epsilon


class Contraction:
    """The loop z+ = A z and some rows h over y, in those coordinates."""

    def __init__(self, system: System, rows: Balls, longest: int) -> None:
        """`powers` go up to A^longest, for a power of two."""
        A, B = system.columns(system.F, STATE), system.columns(system.F, CHANNELS)
        S, self.inverse, self.factor = _contracting(
            A, balls.stack([[B, system.start / 64, system.steady / 64]])
        )
        self.powers, self.epsilon = _float_powers(self.inverse * A * S, longest.bit_length())
        # With gain = |h^| + |h^ - h| / epsilon, both |h| <= gain and
        # |h^ - h| + size 2^-52 |h^| <= epsilon gain. So, as for (2):
        #                   |computed h^ v^  -  h v|  <=  gain (|v^ - v| + epsilon |v^|).             (3)
        self.h, row_error = floats(system.columns(rows, STATE) * S, 1)
        self.gains = inflate(norms(self.h, 1) + row_error / self.epsilon)
        self.shrink, self.series = balls.ceiling(
            [balls.number(self.factor) ** longest, 1 / (1 - balls.number(self.factor))]
        )
        """Bounds on |A^longest|, and on the sum of |A^i| over all i."""

    def first_steps(self, columns: Balls) -> tuple[Array, Array]:
        """[V, A V, ..., A^(longest - 1) V] for some columns V over z, and each column's error, by (2)."""
        found, errors = floats(self.inverse * columns, 0)
        for power in self.powers[:-1]:
            errors = np.concatenate([errors, self.with_rounding(found, errors)])
            found = np.hstack([found, power @ found])
        return found, errors

    def with_rounding(self, columns: Array, errors: Array) -> Array:
        """|v^ - v| + epsilon |v^|, for (2) and (3)."""
        return inflate(errors + self.epsilon * norms(columns, 0))
