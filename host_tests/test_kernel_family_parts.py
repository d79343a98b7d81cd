"""Each enclosure in the proof for a family, against values to 192 bits."""

import math
from fractions import Fraction
from functools import partial
from itertools import product

import numpy as np
import pytest
from flint import arb
from small_families import STEP, cell_for, feedback, small_spec, terms_up_to

from qsdgen import ClaimError
from qsdgen.kernel import balls
from qsdgen.kernel.blocks import Blocks
from qsdgen.kernel.family import functions, sources
from qsdgen.kernel.family.anchor import NoRestPointError, _Equilibrium, find_anchor, unknowns
from qsdgen.kernel.family.basis import Basis
from qsdgen.kernel.family.cells import Cut, cells, whole_box
from qsdgen.kernel.family.expansion import Expansion, SingularityError
from qsdgen.kernel.family.period import Flow, Forcing, Period
from qsdgen.kernel.family.polynomial import Multiplier, Polynomial, column, constant, stack
from qsdgen.kernel.family.sources import Span
from qsdgen.kernel.family.taps import Arithmetic

exact = np.vectorize(arb, otypes=[object])
BASES = {
    "constant": ((0, 0),),
    "linear": terms_up_to(1, 2),
    "with gaps": ((0, 0), (2, 0), (1, 1), (0, 3), (0, 1)),
    "quartic": terms_up_to(4, 2),
}
POINTS = [*product((-1.0, 1.0), repeat=2), (0.0, 0.0), (0.3, -0.8), (-0.5, 0.7)]
each_basis = pytest.mark.parametrize("terms", BASES.values(), ids=BASES)


@pytest.fixture(autouse=True)
def _precise():
    with balls.working_precision():
        yield


def at(basis, coefficients, t):
    """The sum over the first axis of coefficients times terms, by flint's own Chebyshev polynomials."""
    terms = [
        math.prod(map(arb.chebyshev_t, map(arb, t), term), start=arb(1)) for term in basis.terms.tolist()
    ]
    return np.tensordot(np.array(terms, dtype=object), exact(coefficients), 1)


def member(X, t, side=1):
    """A value that X encloses, at the edge of its radius."""
    return at(X.basis, X.coefficients, t) + exact(side * X.radius)


def within(values, bounds):
    """The 1e-50 is for the balls' own width, where a bound is attained."""
    return all(abs(value) <= arb(bound) + 1e-50 for value, bound in np.broadcast(values, bounds))


def encloses(X, t, truth):
    return within(truth - at(X.basis, X.coefficients, t), X.radius)


def random_polynomial(rng, basis, shape, radius, signed):
    """Without signs, every error is attained at the corner (1, 1)."""
    coefficients = rng.uniform(-1 if signed else 0, 1, (basis.size, *shape))
    return Polynomial(basis, coefficients, radius * rng.random(shape))


@each_basis
@pytest.mark.parametrize("radius", [0.0, 0.3])
@pytest.mark.parametrize("signed", [False, True])
def test_arithmetic_encloses_the_exact_result(terms, radius, signed):
    rng, basis = np.random.default_rng(0), Basis(terms, 2)
    X, Y = (random_polynomial(rng, basis, (2, 2), radius, signed) for _ in range(2))
    X, K = X * column(basis, [1 / 3]), constant(basis, rng.random((2, 2)))
    X = X if radius else X.centre()
    results = X + Y, X - Y, X * Y, X @ Y, K @ Y, Y * K, X.pruned(0.2), X.widened(0.5)
    for t, side in product(POINTS, (-1, 1)):
        x, y, k = member(X, t, side), member(Y, t, side), member(K, t)
        truths = x + y, x - y, x * y, x @ y, k @ y, y * k, x, x + 0.5 * side
        assert [encloses(found, t, truth) for found, truth in zip(results, truths, strict=True)] == [True] * 8
        assert within(x, X.magnitude) and within(x - exact(X.coefficients[0]), X.spread)


def test_a_product_that_stays_in_the_basis_loses_only_rounding():
    basis = Basis(BASES["quartic"], 2)
    X = random_polynomial(np.random.default_rng(1), basis, (3, 3), 0.0, signed=True)
    X.coefficients[basis.terms.sum(axis=1) > 2] = 0.0
    assert (X @ X).radius.max() < 1e-12


def test_a_fraction_and_an_underflow_are_enclosed():
    basis = Basis(((),), 0)
    assert encloses(column(basis, [Fraction(1, 3)]), (), arb(1) / 3)
    tiny = constant(basis, np.array([[1e-200]]))
    huge = constant(basis, np.array([[1e200]]))
    assert encloses(tiny * tiny * huge * huge, (), (arb(1e-200) * 1e200) ** 2)


@each_basis
@pytest.mark.parametrize("radius", [0.0, 0.3])
@pytest.mark.parametrize("signed", [False, True])
def test_a_multiplier_is_within_its_losses(terms, radius, signed):
    rng, basis = np.random.default_rng(2), Basis(terms, 2)
    X = random_polynomial(rng, basis, (3, 2), radius, signed)
    X.coefficients[1:, 1] = 0.0  # a constant row takes another path
    z = random_polynomial(rng, basis, (2, 1), 0.0, signed).coefficients[:, :, 0]
    multiplier = Multiplier(X)
    image, lost = multiplier(z.T[None])[0], np.tensordot(np.abs(z.T), multiplier.losses, 2)
    for t in POINTS:
        assert within(member(X, t) @ at(basis, z, t) - at(basis, image.T, t), lost)


@pytest.mark.parametrize("intervals", [(0, 0), (1, 0), (1, 1), (2, 4), (8, 1), (16, 16)])
def test_a_lattice_bounds_a_sum_of_magnitudes_between_its_nodes(intervals):
    rng, basis = np.random.default_rng(3), Basis(BASES["quartic"], 2)
    values, misses = basis.lattice(intervals)
    angles = np.array([*product(np.linspace(0, np.pi, 61), repeat=2)])
    everywhere = np.cos(angles[:, None] * basis.terms).prod(axis=2)
    for _ in range(200):
        shape = basis.size, rng.integers(1, 4)
        c = rng.normal(size=shape) * (rng.random(shape) < 0.2)
        bound = np.abs(values @ c).sum(axis=1).max() + misses @ np.abs(c).sum(axis=1)
        assert np.abs(everywhere @ c).sum(axis=1).max() <= bound


@pytest.mark.parametrize("terms", [[], [(1,)], [(0,), (0,)], [(0,), (-1,)], [(0,), (17,)], [(0, 0)]])
def test_unusable_terms_are_refused(terms):
    with pytest.raises(ClaimError, match="terms"):
        Basis(terms, 1)


def function(kind, x):
    return 1 / x if kind == "reciprocal" else getattr(x, kind)()


@pytest.mark.parametrize("kind", ["reciprocal", "sin", "cos", "atan", "tanh", "exp", "log", "sqrt"])
@pytest.mark.parametrize(("middle", "reach"), [(0.7, 0.0), (0.7, 0.01), (1.0, 0.7), (1.5, 1.25)])
def test_a_function_is_enclosed_even_where_its_series_is_slow(kind, middle, reach):
    for degree, radius in ((16, 0.0), (2, 0.0), (1, 0.01)):
        basis = Basis(terms_up_to(degree, 1), 1)
        x = Polynomial(basis, np.zeros((basis.size, 1, 1)), np.full((1, 1), radius))
        x.coefficients[:2, 0, 0] = middle, reach
        found = functions.apply(kind, x)
        for t, side in product(([-1.0], [-0.4], [0.1], [1.0]), (-1, 1)):
            assert encloses(found, t, function(kind, member(x, t, side).item()))
        assert found.radius < 1e-10 or reach > 0.01 or degree < 16


@pytest.mark.parametrize("kind", ["reciprocal", "log", "sqrt"])
@pytest.mark.parametrize("radius", [1.0, 3.0, np.inf, np.nan])
def test_a_function_refuses_an_argument_that_may_reach_zero(kind, radius):
    with pytest.raises(functions.Singular):
        functions.apply(kind, constant(Basis(((),), 0), np.ones((1, 1))).widened(radius))


def sigmoid_error(kind, a, d):
    slope = 1 - a.tanh() ** 2 if kind == "tanh" else 1 / (1 + a * a)
    return function(kind, a + d) - function(kind, a) - slope * d


LAWS = {
    "product": (sources.product, lambda a, b: a * b),
    "quotient": (sources.quotient, lambda a, x: -a * x / (1 + x)),
    "square": (sources.square, lambda a: a * a),
    "reciprocal": (sources.reciprocal, lambda x: 1 / (1 + x) - 1 + x),
    "root": (sources.root, lambda x: (1 + x).sqrt() - 1 - x / 2),
    "logarithm": (sources.logarithm, lambda x: (1 + x).log() - x),
    "exponential": (sources.exponential, lambda d: d.exp() - 1 - d),
    "cosine": (sources.cosine, lambda d: d.cos() - 1),
    "sine": (sources.sine, lambda d: d.sin() - d),
}
SPANS = [(0.0, 0.0), (0.01, 0.02), (0.5, 0.1), (0.0, 0.8), (0.99, 0.3), (0.2, 4.7)]


def assert_law(law, source, spans):
    below, above = balls.ceiling(law(*(Span(*map(arb, span)) for span in spans))).tolist()
    for probes in product(*(np.linspace(-span[0], span[1], 7).tolist() for span in spans)):
        assert arb(-below) - 1e-50 <= source(*map(arb, probes)) <= arb(above) + 1e-50, (spans, probes)


@pytest.mark.parametrize("name", LAWS)
def test_a_source_is_within_its_law(name):
    law, source = LAWS[name]
    spans = SPANS + [(4.7, 0.2)] * (name not in ("quotient", "reciprocal", "root", "logarithm"))
    for chosen in product(spans, repeat=source.__code__.co_argcount):
        assert_law(law, source, chosen)


@pytest.mark.parametrize("a", [-4.0, -0.6, -0.05, 0.0, 0.05, 0.58, 0.66, 1.3, 2.5])
def test_a_source_that_depends_on_its_point_is_within_its_law(a):
    a = arb(a)
    for span in [*SPANS, (4.7, 0.2)]:
        for kind, shift in product(("atan", "tanh"), (-0.25, 0.0, 0.25)):
            law = partial(sources.sigmoid, kind, a + shift, arb(abs(shift)))
            assert_law(law, partial(sigmoid_error, kind, a), [span])
        assert_law(partial(sources.kink, abs(a)), lambda d: abs(a + d) - abs(a), [span])
        for least in (a, a - 0.25):
            assert_law(partial(sources.crossing, least), lambda d: abs(a + d) - abs(a) - d, [span])


def true_value(spec, result, **given):
    binary = {"add": arb.__add__, "sub": arb.__sub__, "mul": arb.__mul__, "div": arb.__truediv__}
    others = binary | {"pow": arb.__pow__, "neg": arb.__neg__, "abs": abs, "pi": arb.pi}

    def apply(operation, operands):
        if operation.kind in given:
            return given[operation.kind][operation.index]
        if operation.kind == "number":
            return arb(operation.value)
        return (others.get(operation.kind) or getattr(arb, operation.kind))(*operands)

    return spec.equations.evaluate([result], apply)[0]


OPERATING = {"operating": {"x": 0.6, "u": 0.7}}
EXPRESSIONS = [
    *(f"{name}(a*x)" for name in ("sin", "cos", "tan", "atan", "tanh", "exp", "log", "sqrt")),
    *("abs(x - a)", "abs(x - 0.9*a)", "abs(0.9*a - x)", "abs(x + a)", "abs(a - 0.61)", "abs(0.59 - a)"),
    *("x*u*w", "x*x - pi*x", "-x^5", "x^-2", "x^0 + x^1", "x^a", "a^x", "x^1.5"),
    *("u/x", "(x + w)/(u + a)", "1/x", "x/a", "x/a + a", "x/a^1", "a/a", "x/(-a)"),
    *("sin(x)*sin(x) + sin(u)", "(x - u)*(u - x)", "exp(x*u)/sqrt(1 + x^2)", "cos(x^2)*log(x + u*w)"),
]


@pytest.mark.parametrize("expression", EXPRESSIONS)
def test_an_expansion_and_its_sources_account_for_the_whole_equation(expression):
    spec = small_spec(f"x' = {expression} + b", w=0.1, parameters={"a": [0.56, 0.68], "b": 0.0}, **OPERATING)
    box, basis = whole_box(spec), Basis(terms_up_to(6, 1), 1)
    parameters, point = unknowns(box, basis, "parameter"), np.array([0.6, 0.7, 0.2])
    expansion = Expansion(spec, constant(basis, point[:, None]), [parameters.part([k]) for k in range(2)])
    rows = stack([[expansion.values, expansion.slopes, expansion.effects]]).part([0])
    for size, t in product((1e-3, 0.2), (-1, 0, 1)):
        ranges = expansion.source_ranges(np.full(3, size))
        a = balls.number(box[0].middle + t * (box[0].high - box[0].middle))
        row = at(basis, rows.coefficients, [t])[0]
        effects = row[4:].astype(float)
        low, high = np.sort(effects[:, None] * ranges * [-1, 1]).sum(axis=0) * (1 + 1e-12)
        lost = rows.radius[0] @ [1, size, size, size, *ranges.max(axis=1)]
        for d in product((-size, size), repeat=3):
            x, u, w = exact(point) + exact(d)
            given = {"state": [x], "input": [u], "disturbance": [w]}
            given["parameter"] = [1 / a if box[0].inverted else a, arb(0)]
            left = true_value(spec, spec.equations.rates[0], **given) - row[0] - row[1:4] @ exact(d)
            assert arb(low - lost) - 1e-50 <= left <= arb(high + lost) + 1e-50


@pytest.mark.parametrize("expression", ["1/x", "u/x", "sqrt(x)", "log(x)", "x^0.5", "x^-1", "tan(2*x)"])
def test_an_expansion_refuses_a_region_that_holds_a_singularity(expression):
    spec, basis = small_spec(f"x' = {expression}", **OPERATING), Basis(((),), 0)
    expansion = Expansion(spec, constant(basis, np.array([[0.6], [0.7]])), [])
    expansion.source_ranges(np.full(2, 0.1))
    with pytest.raises(SingularityError, match="where the loop may go"):
        expansion.source_ranges(np.full(2, 0.6))


@pytest.mark.parametrize("terms", [((0,),), terms_up_to(1, 1), terms_up_to(6, 1)])
@pytest.mark.parametrize(
    "A", [[[-0.4, 0.1], [0.0, 0.3]], [[0.0, 3.0], [-3.0, -0.2]], [[-40.0, 0.0], [5, -1]]]
)
def test_a_flow_encloses_the_exponential_and_its_sag(terms, A):
    basis = Basis(terms, 1)
    share = unknowns(whole_box(small_spec("x' = a*u", parameters={"a": [0.9, 1.1]})), basis, "parameter")
    flow = Flow(constant(basis, np.array(A, dtype=float)) * share, 2)
    for level, (t, a) in product((0, 2, 5), ((-1, 0.9), (1, 1.1))):
        rate = balls.matrix(A) * arb(a)
        end, sag = (rate * 2.0**-level).exp(), flow.sag(level, (flow.rate @ flow.rate).magnitude)
        assert encloses(flow.step(level), [t], balls.cells(end))
        for s in (0.125, 0.5, 0.75):
            chord = balls.identity(2) * (1 - s) + end * s
            assert within(balls.cells((rate * s * 2.0**-level).exp() - chord), sag)


def test_a_flow_covers_what_its_series_leaves_out(monkeypatch):
    monkeypatch.setattr("qsdgen.kernel.family.period._TAYLOR_TERMS", 3)
    flow = Flow(constant(Basis(((),), 0), np.array([[1.9]])), 1)
    assert encloses(flow.step(0), (), arb(1.9).exp())


@pytest.mark.parametrize("gaps", [(0,), (2, 1, 2), (5,) * 32])
@pytest.mark.parametrize("a", [-3.0, -0.3, 1.0])
def test_the_slack_of_a_period_covers_the_worst_pushes(a, gaps):
    """dx/ds = a x + w + remainder over two pieces, in which a push at s adds exp(a (1 - s)) to x."""
    basis, sizes = Basis(((),), 0), Blocks(remainders=1, one=1)
    x, *generators = (constant(basis, row[None]) for row in np.eye(3))
    period, flow = Period(x, sizes), Flow(constant(basis, np.array([[a, 1.0], [0.0, 0.0]])), 1)
    for generator in generators:
        held, like = constant(basis, np.zeros((1, 3))), np.array([[0.0], [1.0]])
        period.follow(flow, gaps, Forcing(1.0, (0, 0), held, like, sizes.pick("one"), generator))
    mean, grown = math.expm1(a) / a, math.exp(a)
    off_mean = np.abs(np.exp(a * (np.arange(10**4) + 0.5) / 10**4) - mean).mean()
    assert period.state.coefficients[0, 0] == pytest.approx([grown**2, grown * mean, mean], rel=1e-12)
    truth = (1 + grown) * np.array([mean, off_mean])
    assert np.all(truth <= period.slack[0])
    assert len(gaps) < 32 or np.all(period.slack[0] <= 1.02 * truth)
    begins = np.cumsum([0.0, *(2.0**-level for level in gaps[:-1])])
    for s in (begins, begins + np.ldexp(1.0, np.negative(gaps))):
        truths = (np.expm1(a * s) / a)[:, None] + np.outer(np.exp(a * s), [mean, off_mean])
        assert np.all(truths <= period.stretches[1].slack[:, 0])


def tank(leak, setpoints=0.5):
    tables = {"tracking": {"sensors": [0], "range": setpoints}, "operating": {"x": 2.0, "u": "solve"}}
    return small_spec("x' = exp(u) + w - a*sqrt(x)", load=0.1, parameters={"a": leak}, **tables)


def tank_rest(t):
    a, w = arb(0.875) + arb(0.125) * t[0], arb(0.1) * t[1]
    x = 2 + arb(0.5) * t[2]
    return x, (a * x.sqrt() - w).log()


@pytest.mark.parametrize("terms", [terms_up_to(1, 3), ((0, 0, 0), (0, 0, 1), (0, 0, 2)), terms_up_to(4, 3)])
def test_the_anchor_holds_the_rest_point_of_every_member(terms):
    spec, basis = tank([0.75, 1.0]), Basis(terms, 3)
    arithmetic = Arithmetic(feedback(spec, -0.5, 0.25), [0])
    anchor = find_anchor(spec, whole_box(spec), basis, arithmetic, np.array([2.0**15, 2.0**24]))
    for t in product((-1.0, 0.25, 1.0), repeat=3):
        x, u = tank_rest(t)
        assert encloses(anchor.state, t, x)
        assert encloses(anchor.stored.part([0]), t, (u - spec.operating_input[0]) / STEP)


@pytest.mark.parametrize("miss", [-0.1, 0.1])
def test_krawczyks_test_reaches_the_rest_point_from_a_poor_guess(miss):
    spec, basis = tank([0.75, 1.0]), Basis(terms_up_to(4, 3), 3)
    equilibrium = _Equilibrium(spec, whole_box(spec), basis, np.zeros((0, 2)))
    guess = equilibrium.guess(constant(basis, np.array([[2.0], [0.2]])), np.ones(2))
    found = equilibrium.enclose((guess + constant(basis, np.array([[0.0], [miss]]))).centre())
    for t in product((-1.0, 1.0), repeat=3):
        assert encloses(found, t, np.array(tank_rest(t))[:, None])


def test_krawczyks_test_allows_for_a_slope_that_the_basis_cannot_follow():
    tables = {"tracking": {"sensors": [0], "range": 0.01}, "operating": {"x": 1.0, "u": 1.0}}
    spec = small_spec("x' = a*u - x", parameters={"a": [0.5, 1.5]}, **tables)
    basis = Basis(((0, 0),), 2)
    found = _Equilibrium(spec, whole_box(spec), basis, np.zeros((0, 2))).enclose(column(basis, [1, 1]))
    assert encloses(found.part([1]), (-1, 0), arb(2))


def test_no_anchor_is_found_where_one_member_has_no_rest_point():
    spec = tank([0.07, 1.0])  # the load alone outruns the least leak
    arithmetic = Arithmetic(feedback(spec, -0.5, 0.25), [0])
    with pytest.raises(NoRestPointError), np.errstate(all="ignore"):
        find_anchor(spec, whole_box(spec), Basis(terms_up_to(3, 3), 3), arithmetic, np.full(2, 2.0**15))


def test_the_cells_of_a_tree_fill_the_box_in_which_a_divisor_is_inverted():
    spec = small_spec("x' = (u - a*x)/m", parameters={"a": [1.0, 2.0], "m": [-4.0, -2.0]})
    leaf = cell_for(spec)
    found = cells(whole_box(spec), Cut(1, leaf, Cut(0, leaf, leaf)))
    ends = [[(each.low, each.high) for each in box[:2]] for box, _ in found]
    assert ends == [[(1, 2), (-0.5, -0.375)], [(1, 1.5), (-0.375, -0.25)], [(1.5, 2), (-0.375, -0.25)]]
