"""**Sources**: the places where equations are not linear, and how large each can be.

A source is a number e, which is a function of one or two **probes**, and of second order in them but at the
corner of an absolute value. A probe is the change of some quantity in the equations, or its relative change.
Probes and sources lie in ranges -below <= . <= above that hold zero. Each function here takes the ranges of
the probes to that of the source, in balls, and is continuous. It raises Singular if the equations may not be
smooth within those ranges.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from flint import arb

from qsdgen.kernel.family.functions import Singular

_ZERO = arb(0)


class Span(NamedTuple):
    """From -below to above. Both are balls whose upper ends count."""

    below: Any
    above: Any

    @property
    def size(self) -> Any:
        """A bound on the magnitude."""
        return self.below.max(self.above)


Law = Callable[..., Span]


def _inside(x: Span, kind: str) -> Any:
    """The least 1 + x, which must be above 0."""
    if not x.below < 1:
        raise Singular(kind)
    return 1 - x.below


def product(a: Span, b: Span) -> Span:
    """e = a b."""
    return Span((a.above * b.below).max(a.below * b.above), (a.above * b.above).max(a.below * b.below))


def square(a: Span) -> Span:
    """e = a^2."""
    return Span(_ZERO, a.size * a.size)


def quotient(a: Span, x: Span) -> Span:
    """e = -a x / (1 + x), in which x / (1 + x) rises with x."""
    return product(a, Span(x.above / (1 + x.above), x.below / _inside(x, "reciprocal")))


def reciprocal(x: Span) -> Span:
    """e = 1 / (1 + x) - 1 + x = x^2 / (1 + x). It is convex, and so largest at an end."""
    return Span(_ZERO, (x.above**2 / (1 + x.above)).max(x.below**2 / _inside(x, "reciprocal")))


def root(x: Span) -> Span:
    """e = sqrt(1 + x) - 1 - x / 2 = -x^2 / (2 (1 + sqrt(1 + x))^2). It is concave."""
    ends = (x.above / (1 + (1 + x.above).sqrt())).max(x.below / (1 + _inside(x, "sqrt").sqrt()))
    return Span(ends * ends / 2, _ZERO)


def logarithm(x: Span) -> Span:
    """e = log(1 + x) - x. It is concave."""
    return Span((x.above - x.above.log1p()).max(-x.below - _inside(x, "log").log()).max(_ZERO), _ZERO)


def exponential(d: Span) -> Span:
    """e = exp(d) - 1 - d. It is convex."""
    return Span(_ZERO, (d.above.expm1() - d.above).max((-d.below).expm1() + d.below).max(_ZERO))


def cosine(d: Span) -> Span:
    """e = cos(d) - 1."""
    return Span((d.size * d.size / 2).min(arb(2)), _ZERO)


def sine(d: Span) -> Span:
    """e = sin(d) - d, which falls with d, and is within |d|^3 / 6 and within |d| + 1."""
    return Span(*((end * end * end / 6).min(end + 1) for end in (d.above, d.below)))


def sigmoid(kind: str, middle: Any, spread: Any, d: Span) -> Span:
    """e = f(a + d) - f(a) - f'(a) d for f = atan or tanh, and |a - middle| <= spread.

    That is the integral of f''(a + s) (d - s) over s from 0 to d. For both, |f''(x)| <= 2 |x|, which gives
    (|a| + |d| / 3) d^2. For atan, |f''| = 2 |x| / (1 + x^2)^2 is also at most 0.65 and 2 / |x|^3. For tanh,
    |f''| = 2 |f| (1 - f^2) is also at most 0.77 and 8 exp(-2 |x|). And 0 < f' <= 1 gives |e| <= |d|.
    """
    size = d.size
    near = abs(middle) - spread - size
    bend = (2 * (abs(middle) + spread + size / 3)).min(arb(0.65 if kind == "atan" else 0.77))
    if near > 1:
        bend = bend.min(2 / near**3 if kind == "atan" else 8 * (-2 * near).exp())
    error = (bend * size * size / 2).min(size)
    return Span(error, error)


def kink(largest: Any, d: Span) -> Span:
    """e = |a + d| - |a|, for |a| <= largest. Both |e| <= |d| and e >= -|a|."""
    return Span(d.size.min(largest), d.size)


def crossing(least: Any, d: Span) -> Span:
    """e = |a + d| - |a| - d = 2 max(0, -a - d) - 2 max(0, -a), for a >= least.

    That maximum moves against d, and by no more than d does. It can fall only by the max(0, -a) at which it
    began, and can rise only to max(0, below - least).
    """
    return Span(2 * (-least).max(_ZERO).min(d.above), 2 * (d.below - least).max(_ZERO).min(d.below))
