"""Parameters, equations, expressions in entries, and the operating point."""

import math
import random
import re

import numpy as np
import pytest
from spec_samples import TEXT, changed, kept, loaded, refusal, saved
from support import ROOT

from qsdgen.errors import InputError
from qsdgen.spec.evaluate import evaluate, linearise, rest_point
from qsdgen.spec.expressions import FUNCTIONS
from qsdgen.spec.reader import load_spec

BALL = """
# A ball under a magnet.
pull = K*current^2/gap
gap' = speed
speed' = g - pull/mass + gust
current' = (voltage - R*current)/0.01
"""


def ball(**changes):
    tables = {
        "parameters": {"mass": "0.05 +- 4%", "R": [0.95, 1.05], "K": 1e-4, "g": 9.8},
        "plant": {
            "inputs": ["voltage"],
            "disturbances": ["gust"],
            "equations": BALL,
            "measured": ["gap", "R*current"],
        },
        "operating": {"gap": 0.01, "current": 7, "voltage": 7},
        "disturbance": {"constant": 0.1},
    }
    return changed(**tables | changes)


def scalar(expression, **changes):
    """A plant of one state x and one input u, at x = 0.7 and u = 0.3, with a = 1.5 and n = 2."""
    tables = {
        "parameters": {"a": [1, 2], "n": 2},
        "plant": {"inputs": "u", "equations": f"x' = {expression}"},
        "operating": {"x": 0.7, "u": 0.3},
    }
    return changed(**tables | {"sensor__range": 1} | changes)


def rate(spec, x=0.7, u=0.3):
    return evaluate(spec.equations, [x], [u], [], [1.5, 2])[0][0]


@pytest.mark.parametrize(
    ("written", "ends"),
    [
        (9.81, (9.81, 9.81)),
        ([0.45, 0.55], (0.45, 0.55)),
        ("0.5 ± 0.05", (0.45, 0.55)),
        ("0.5+/-10 %", (0.45, 0.55)),
        ("47e-6 +- 20%", (37.6e-6, 56.4e-6)),
        ("\N{MINUS SIGN}2\N{NO-BREAK SPACE}± 10%", (-2.2, -1.8)),
    ],
)
def test_the_forms_of_a_parameter(written, ends):
    parameter = kept(scalar("a*u", parameters={"a": written})).parameters[0]
    assert (parameter.low, parameter.high) == ends


def test_equations_give_their_linearisation_and_their_readings():
    spec = kept(ball(timing__clock="50 ppm"))
    assert (spec.states, spec.clock, spec.notices) == (("gap", "speed", "current"), 5e-5, ())
    np.testing.assert_allclose(spec.A, [[0, 1, 0], [980, 0, -2.8], [0, 0, -100]], rtol=1e-14)
    assert (spec.B.tolist(), spec.E.tolist()) == ([[0], [0], [100]], [[0], [1], [0]])
    assert (spec.sensor.zero.tolist(), spec.actuator.zero.tolist()) == ([0.01, 7], [7])
    assert spec.sensor_labels == (("gap", ""), ("y1", ""))


@pytest.mark.parametrize(
    ("expression", "value"),
    [
        ("-x^2", -(0.7**2)),
        ("2^3^2", 512),
        ("x/u/a", 0.7 / 0.3 / 1.5),
        ("x - u - -a;  # a note", 0.7 - 0.3 + 1.5),
        ("2**-x*u", 2**-0.7 * 0.3),
        ("(-x)^-2 + (-x)^n + (-x)^(6/n)", 0.7**-2 + 0.7**2 - 0.7**3),
        ("\N{MINUS SIGN}.5E1\N{MULTIPLICATION SIGN}pi + 010.", -5 * math.pi + 10),
    ],
)
def test_an_expression_means_what_it_says(expression, value):
    assert rate(kept(scalar(expression))) == pytest.approx(value, rel=1e-15)


def test_nothing_is_folded_inexactly():
    equations = load_spec(scalar("0.1*3*x^(1/3) + x^-2 + x^(0.1*10)")).equations
    powers = [operation for operation in equations.operations if operation.kind == "pow"]
    assert [equations.whole_exponent(power) for power in powers] == [None, -2, None]
    assert {each.value for each in equations.operations if each.kind == "number"} == {0.1, 3, 1, 2, -2, 10}


def random_expression(generator, depth):
    """Text that Python reads too, once ^ is **."""
    if depth == 0 or generator.random() < 0.15:
        return generator.choice(["x", "u", "x", "u", "a", "n", "pi", "0.5", "3.", "1e-1"])
    left, right = (random_expression(generator, depth - 1) for _ in range(2))
    sign = generator.choice(["+", " - ", "*", " / ", "^", "**"])
    forms = [
        left + sign + right,
        f"({left}){sign}({right})",
        f"-{left}",
        f"{generator.choice(FUNCTIONS)}({left})",
    ]
    return generator.choice(forms)


def test_random_expressions_agree_with_python_and_with_their_differences():
    generator, compared = random.Random(0), 0
    names = {**vars(math), "x": 0.7, "u": 0.3, "a": 1.5, "n": 2.0}
    for _ in range(400):
        text = random_expression(generator, 4)
        try:
            spec = load_spec(scalar(text))
        except InputError:
            continue
        assert rate(spec) == pytest.approx(eval(text.replace("^", "**"), names), rel=1e-9), text
        if np.abs([spec.A, spec.B, [[rate(spec)]]]).max() < 100:
            h = 1e-6
            slopes = [
                rate(spec, x=0.7 + h) - rate(spec, x=0.7 - h),
                rate(spec, u=0.3 + h) - rate(spec, u=0.3 - h),
            ]
            assert [spec.A.item(), spec.B.item()] == pytest.approx(np.divide(slopes, 2 * h), abs=1e-5), text
            compared += 1
    assert compared > 200


def test_fuzzed_text_is_refused_or_survives_a_round_trip():
    pieces = [
        *"()+-*/^'=#;,.\n\t\0 e_\"[%\u00b2\u03b8\u0663\ud800",
        "**",
        "x",
        "u",
        "a",
        "0",
        "9" * 400,
        "1e400",
    ]
    pieces += ["sin", "sqrt(", "\nx' = ", "\nh = ", "h", "__import__('os')", "lambda", "^64", "(" * 40]
    generator, accepted = random.Random(1), 0
    for _ in range(1500):
        text = random_expression(generator, 2)
        for _ in range(generator.randint(1, 3)):
            at = generator.randrange(len(text) + 1)
            text = text[:at] + generator.choice(pieces) + text[at + generator.randrange(2) :]
        source = scalar(text) if generator.random() < 0.8 else scalar("", plant={"A": f"[{text}]", "B": text})
        try:
            spec = load_spec(source)
        except InputError as error:
            assert str(error).startswith(("plant", "operating")) and len(str(error)) < 1000
        else:
            accepted += kept(spec) is spec
    assert accepted > 50


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        ("u - X", "line 1: 'X' is not known: did you mean x?"),
        ("sine(x)", "'sine' is not a function: did you mean sin?"),
        ("ln(x)", "did you mean log?"),
        ("sin x", "takes its argument in brackets"),
        ("2x", "'x' follows '2' with no operator"),
        ("a(x + 1)", "'(' follows 'a' with no operator"),
        ("0,5*x", "decimal comma"),
        ("x % 2", "a comment starts with #"),
        ("x\u00b2", "write a power with ^"),
        ("np.sin(x)", "'np' is not known"),
        ("__import__('os')", "is not a function"),
        ("(x + u", "is not closed"),
        ("x +", "a value is missing after the last '+'"),
        ("", "the expression is empty"),
        ("sin(t)", "may not depend on time"),
        ("h\nh = 1", "line 1: 'h' is not known: line 2 gives it"),
        ("u\nx' = x", "line 2: 'x' was given in line 1"),
        ("u\nx = 1", "its rate is written x' = ..."),
        ("u\n\na = 1", "line 3: 'a' is a parameter"),
        ("u\nx'' = 1", "write a second derivative with two states"),
        ("u\n + x", "line 2: '+ x' has no ="),
        ("9^9^9", "is too large for floats"),
        ("x^65", "must be within 64 of 0"),
        ("1e-400*x", "is too small"),
        ("(" * 40 + "x" + ")" * 40, "nested more than 32 deep"),
        ("-" * 40 + "x", "nested more than 32 deep"),
        ("x+" * 1000 + "x", "but the most is 2000"),
        ("u/(x - 0.7)", "line 1: 'u/(x - 0.7)' divides by zero at the operating point"),
        ("u + sqrt(u - x)", "'sqrt(u - x)' takes the root of a negative number"),
        ("sqrt(x - 0.7)", "the slope is infinite"),
        ("log(u - x)", "takes the logarithm"),
        ("(u - x)^a", "a base that is not above 0"),
        ("x*tan(pi/2)", "is infinite"),
        ("x/(a - 1.2)", "between their nominal values and a = 1"),
    ],
    ids=lambda value: value[:24],
)
def test_a_mistake_in_an_expression_is_named(expression, message):
    assert message in refusal(scalar(expression))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"parameters__R": [1, 0.05]}, 'is written "1 +- 0.05"'),
        ({"parameters__R": [1, 2, 3]}, "parameters.R has 3 entries"),
        ({"parameters__R": "1,5 +- 5%"}, "decimal comma"),
        ({"parameters__R": "47u +- 5%"}, "it takes no unit"),
        ({"parameters__R": "1 +- -1"}, "parameters.R is the text"),
        ({"parameters__R": True}, "parameters.R is true"),
        ({"parameters__pi": 3}, "pi has a meaning of its own"),
        ({"parameters__gap": 3}, "plant.states holds 'gap', but that is already a parameter"),
        ({f"parameters__p{k}": [0, 1] for k in range(9)}, "parameters has 11 ranges, but the most is 10"),
        ({"plant__states": ["gap", "sped", "current"]}, "'speed' is not known: did you mean sped?"),
        ({"plant__states": ["gap", "speed", "current", "heat"]}, "has no line heat' = "),
        ({"plant__inputs": None}, "plant.inputs is missing"),
        ({"plant__measured": ["gap", "pull + gust"]}, "entry 2: it depends on the disturbance gust"),
        ({"plant__C": [1, 0, 0]}, "give plant.measured"),
        ({"disturbance": None}, "plant.disturbances have no size"),
        ({"disturbance__E": [0, 1, 0]}, "disturbance.E cannot say"),
        ({"operating": None}, "line 3: 'K*current^2/gap' divides by zero at the operating point"),
        ({"operating__gap": "auto"}, 'the one word that it takes is "solve"'),
        ({"operating": {"gap": 0.01, "voltage": "solve"}}, "no value of voltage was found"),
        ({"plant__measured": ["gap", "voltage"], "timing": {"delay": 0.01, "jitter": 1e-3}}, "feedthrough"),
    ],
    ids=lambda value: "" if isinstance(value, dict) else value[:40],
)
def test_a_fault_is_named(changes, message):
    assert message in refusal(ball(**changes))


def test_a_mistake_in_a_file_gets_the_files_line(tmp_path):
    model = "inputs = ['u']\nequations = '''\nposition' = speed\n\nspeed' = u - positon\n'''"
    text = TEXT.replace("A = [[0.0, 1.0], [-1.0, 0.0]]\nB = [[0.0], [2.5]]", model)
    assert text.splitlines()[9].endswith("positon")
    assert "slider.toml, line 10: plant.equations, line 3: 'positon'" in refusal(saved(tmp_path, text))


def test_a_solved_operating_point_is_stored_as_numbers():
    spec = kept(ball(operating={"gap": 0.01, "speed": "solve", "current": "solve", "voltage": "solve"}))
    assert spec.operating_state.tolist() == [0.01, 0, pytest.approx(7, rel=1e-14)]
    assert spec.notices == (
        "solved for the operating point: the nominal plant rests at speed = 0, current = 7, voltage = 7",
    )


@pytest.mark.parametrize(
    ("equations", "u", "state"),
    [
        ("x' = u - sqrt(x - y)\ny' = sqrt(x - y) - 2*sqrt(y)", 3, [11.25, 2.25]),
        ("x' = u - 1e-12*exp(x/0.025)", 1e-3, [0.025 * math.log(1e9)]),
        ("x' = u - 5.67e-8*(x^4 - 293^4)", 2000, [(2000 / 5.67e-8 + 293**4) ** 0.25]),
        ("x' = u - 9.8*sin(x)", 4.9, [math.pi / 6]),
        ("x' = 9.81 - 0.002*u^2/x^2", 0.7, [0.7 * math.sqrt(0.002 / 9.81)]),
        ("x' = u - 9.8*sin(x)", -4.9, [-math.pi / 6]),
        ("x' = u - x^3", -8, [-2]),
    ],
)
def test_solve_finds_the_root_that_is_meant(equations, u, state):
    operating = {"u": u} | dict.fromkeys("xy"[: len(state)], "solve")
    spec = kept(scalar("", plant__equations=equations, operating=operating))
    assert spec.operating_state == pytest.approx(state, rel=1e-12)


def test_doubts_about_equations_are_notices():
    assert (
        "does not rest at the operating point (current' = 100)"
        in load_spec(ball(operating__voltage=8)).notices[0]
    )
    assert "parameters.L has a range, but" in load_spec(ball(parameters__L=[1, 2])).notices[0]
    assert "the input u has no effect" in load_spec(scalar("a*(0.7 - x)")).notices[0]


def test_the_rest_point_of_a_member():
    spec = load_spec(ball(tracking={"sensors": 0, "range": 0.001}))
    x, u = rest_point(spec, [0.052, 1.05, 1e-4, 9.8], [0.1], [0.011])
    current = math.sqrt(9.9 * 0.052 * 0.011 / 1e-4)
    assert [*x, *u] == pytest.approx([0.011, 0, current, 1.05 * current], rel=1e-12, abs=1e-15)
    with pytest.raises(InputError, match="no rest point"):
        rest_point(spec, [0.052, 1.05, 1e-4, 9.8], [-20], [0.011])
    x, u = rest_point(load_spec(changed(tracking={"sensors": 0, "range": 0.5})), [], [], [0.5])
    assert [*x, *u] == pytest.approx([0.5, 0, 0.2])


def test_entries_without_a_range_are_plain_numbers():
    spec = changed(parameters={"k": 0.4, "m": 0.4}, plant__A="[0 1; -k / m (k -m)]", plant__B=[0, "1/m"])
    assert loaded(spec) == loaded(changed()) and not load_spec(spec).is_family


@pytest.mark.parametrize("discrete", [False, True])
def test_entries_with_a_range_become_absolute_equations(discrete):
    plant = {"A": [[0, 1], ["-k", -0.5]], "B": [0, "2*k"], "C": ["k", 0], "D": "1/k", "discrete": discrete}
    tables = {"operating": {"x0": 3, "u0": 5}, "disturbance": {"E": [1, "k^2"], "bound": 1}}
    spec = kept(changed(parameters={"k": [1, 5]}, plant=plant, sensor__range=1, **tables))
    rates, readings = evaluate(spec.equations, [3.5, 2], [6], [0.25], [4])
    assert (rates.tolist(), readings.tolist()) == ([2.25 + 3 * discrete, 9], [14.25])
    assert (spec.A.tolist(), spec.sensor.zero.tolist()) == ([[0, 1], [-3, -0.5]], [9])


@pytest.mark.parametrize(
    "plant",
    [
        {"num": "k", "den": ["tau", 1]},
        {"num": ["k", 2, "k/tau"], "den": ["tau^2", "-tau", 3]},
        {"num": ["k", *range(1, 10)], "den": ["tau", *range(9, 0, -1)]},
        {"num": [1, 0, "k"], "den": [3, 0, "tau", 1, 0]},
        {"num": [[["k"], [1, 0]], [0, 2]], "den": [[["tau", 1], ["tau", 1]], [1, [1, "k"]]]},
    ],
)
def test_a_transfer_function_with_ranges_is_right_for_every_member(plant):
    family = kept(changed(parameters={"k": [1, 3], "tau": [2, 8]}, plant=plant, sensor__range=1))
    fixed = load_spec(changed(parameters={"k": 1.3, "tau": 7}, plant=plant, sensor__range=1))
    member = linearise(family.equations, np.zeros(family.n), np.zeros(family.m), [], [1.3, 7])
    found, wanted = (m.C @ np.linalg.solve(1j * np.eye(len(m.A)) - m.A, m.B) + m.D for m in (member, fixed))
    np.testing.assert_allclose(found, wanted, rtol=1e-12)


def test_a_range_may_not_change_the_order():
    source = changed(parameters={"L": [0, 1]}, plant={"num": 1, "den": ["L", 1, 1]})
    assert "plant.den, entry 1: '1/(L)' divides by zero" in refusal(source)


def test_the_manuals_example_and_its_mistake(tmp_path):
    page = (ROOT / "docs" / "equations.md").read_text(encoding="utf-8")
    text = re.search(r"```toml\n(.*?)```", page, re.DOTALL)[1]
    assert kept(saved(tmp_path, text)).operating_input == pytest.approx([math.sqrt(49.05)])
    message = refusal(saved(tmp_path, text.replace("pull/mass", "pull/mas"), "ball.toml"))
    assert message[message.index("ball.toml") :] in page
