"""Products of Chebyshev polynomials, as a basis for functions on the box [-1, 1]^d.

The **term** with degrees a = (a_1, ..., a_d) is T_a(t) = T_(a_1)(t_1) ... T_(a_d)(t_d). Only two facts about
them are used: |T_a| <= 1 on the box, and in one variable T_i T_j = (T_(i+j) + T_|i-j|) / 2.
"""

from collections.abc import Sequence
from itertools import product

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy import sparse

from qsdgen.errors import ClaimError
from qsdgen.kernel.arrays import Array

MOST_TERMS = 600
HIGHEST_DEGREE = 16
MOST_NODES = 512
INTERVALS = (0, 1, 2, 4, 8, 16, 32, 64)
"""Into how many parts a lattice may cut a variable's range. With 0 it has one node, in the middle."""
_NODE_ROUNDING = 2.0**-36
"""Covers the rounding of a term's value at a node, and of a sum of MOST_TERMS products with such values.

The nodes are exact. Each step of Chebyshev's recurrence errs by at most 3 * 2^-53, and k steps later that has
grown at most k + 1 times, so up to degree 16 a factor is within 2^-44. With MOST_NODES, at most 9 factors are
not at the node 0, where they are exact. With 600 * 2^-52 for the sum, that is below 2^-40 in all.
"""


class Basis:
    """Some terms, the constant one first, and their table of products.

    Entry e of the table says that the product of terms `left[e]` and `right[e]` holds `weight[e]` times
    term `result[e]`. The weights of a product add up to 1, of which `dropped[left, right]` falls on terms
    outside the basis. All of them are sums of powers of two, and so are exact in floats.
    """

    def __init__(self, terms: Sequence[Sequence[int]], variables: int) -> None:
        usable = all(len(term) == variables and all(0 <= k <= HIGHEST_DEGREE for k in term) for term in terms)
        if not (usable and 0 < len(terms) == len(set(map(tuple, terms))) <= MOST_TERMS and not any(terms[0])):
            raise ClaimError("the certificate's polynomial terms are not usable")
        self.size = len(terms)
        self.terms = np.array(terms, dtype=int).reshape(self.size, variables)
        left, right = np.indices((self.size, self.size)).reshape(2, -1)
        weight, prefix, own = np.ones(len(left)), np.zeros(len(left), int), np.zeros(self.size, int)
        # Multiply out one variable at a time. Degrees so far are a `prefix`, numbered as those of the basis
        # are in `own`, and a product whose prefix no term has is dropped at once.
        for degrees in self.terms.T:
            known = np.full((self.size, 2 * HIGHEST_DEGREE + 1), -1)
            known[own, degrees] = np.arange(self.size)
            own = known[own, degrees]
            i, j = degrees[left], degrees[right]
            splits = (i > 0) & (j > 0)
            weight = np.where(splits, weight / 2, weight)
            prefix = np.concatenate([known[prefix, i + j], known[prefix, abs(i - j)][splits]])
            left, right = (np.concatenate([terms, terms[splits]])[prefix >= 0] for terms in (left, right))
            weight = np.concatenate([weight, weight[splits]])[prefix >= 0]
            prefix = prefix[prefix >= 0]
        self.left, self.right, self.result, self.weight = left, right, prefix, weight
        self.dropped = np.ones((self.size, self.size))
        np.subtract.at(self.dropped, (left, right), weight)
        self.collect = sparse.csr_array((weight, (prefix, np.arange(len(left)))), (self.size, len(left)))
        """term x entry: adds up the entries of the table."""
        self.longest_sum = int(np.bincount(prefix).max())

    def linear_term(self, variable: int) -> int | None:
        """The position of the term t_variable, if the basis has it."""
        (found,) = np.nonzero((self.terms[:, variable] == 1) & (self.terms.sum(axis=1) == 1))
        return int(found[0]) if len(found) else None

    def at(self, points: Array) -> Array:
        """point x term: the terms' values, in floats."""
        values = np.ones((len(points), self.size))
        for coordinates, degrees in zip(points.T, self.terms.T, strict=True):
            values *= chebvander(coordinates, HIGHEST_DEGREE)[:, degrees]
        return values

    def lattice(self, intervals: Sequence[int]) -> tuple[Array, Array]:
        """`values` (node x term) and `misses` (term), such that for any coefficients c_k and t in the box,

            the sum over k of |c_k . T(t)|  <=  the largest over the nodes of the sum over k of |values c_k|
                                                + the sum over k of misses . |c_k|.

        Let I T_a interpolate T_a between the nodes, linearly in each variable. A sum of magnitudes of such
        functions is convex along each variable between two nodes, and so is largest at a node. In one
        variable, with nodes h apart, |T_i - I T_i| <= h^2 / 8 max|T_i''| = h^2 i^2 (i^2 - 1) / 24 (Markov's
        inequality). No factor exceeds 1, so for a product these errors add. Where they reach 1, it is better
        to take 0 for I T_a, which misses by at most 1.
        """
        if len(intervals) != self.terms.shape[1] or not all(count in INTERVALS for count in intervals):
            raise ClaimError("the certificate's lattice is not usable")
        if np.prod([count + 1.0 for count in intervals]) > MOST_NODES:
            raise ClaimError(f"the certificate's lattice has more than {MOST_NODES} nodes")
        axes = [np.linspace(-1, 1, count + 1) if count else [0.0] for count in intervals]
        nodes = list(product(*axes))
        misses = self.misses(intervals)
        values = self.at(np.array(nodes).reshape(len(nodes), len(axes))) * (misses < 1)
        return values, misses + _NODE_ROUNDING

    def misses(self, intervals: Sequence[int]) -> Array:
        """Those of `lattice`, but for the rounding."""
        total = np.zeros(self.size)
        for count, i in zip(intervals, self.terms.T, strict=True):
            total += (2 / count) ** 2 * i**2 * (i**2 - 1) / 24 if count else i > 0
        return np.minimum(total, 1.0)
