import math

import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st

from femom import InputError
from femom.physics.jets import variables
from femom.symbolic.calculus import derivative
from femom.symbolic.expression import evaluate
from femom.symbolic.formula import FUNCTIONS, MAX_LENGTH, MAX_NESTING, parse_formula
from femom.symbolic.tracing import POSITION, names_of

NAMES = names_of(*POSITION)


def value(text, x=0.3, y=0.7):
    return evaluate([parse_formula(text, NAMES)], {"x": x, "y": y})[0]


@pytest.mark.parametrize(
    "text, expected",
    [
        ("-2^2", -4),
        ("2**3**2", 512),
        ("2^-1", 0.5),
        ("1 - 2 - 3", -4),
        ("8/4/2", 1),
        ("1e-3*PI", math.pi / 1000),
        ("SIN(x)^2 + Cos(x)**2", 1),
        ("where(x < 0.5, 3, 1)", 3),
        ("0 < x <= 0.2", 0),
        ("max(x, y, 0.5)", 0.7),
        ("2 × π − x²", 2 * math.pi - 0.09),
        ("x^1.5", 0.3**1.5),
        ("  007 *\n x", 2.1),
        ("besselj(0, 2.404825557695773*x/0.3) + 1", 1),
        ("+".join(["x"] * 1500), 450),
    ],
)
def test_formulas_have_their_values(text, expected):
    assert value(text) == pytest.approx(expected, rel=1e-12)


def test_names_that_python_reserves_or_confuses_keep_their_values():
    names = {"lambda": 1, "True": 20, "\N{MICRO SIGN}": 300, "\N{GREEK SMALL LETTER MU}": 4000, "e.density": 50000}
    assert parse_formula(" + ".join(names), names) == 54321


@pytest.mark.parametrize(
    "text, words",
    [
        ("__import__('os').system('true')", "unknown function"),
        ("x.real", "operator"),
        ("2x", r"Write \*"),
        ("1,5", "point"),
        ("sine(x)", "Did you mean 'sin'"),
        ("k*x", "unknown name 'k'"),
        ("t", "cannot depend on t"),
        ("(x", "ends where"),
        ("1/0", "divides by zero"),
        ("x/0", "divides by zero"),
        ("9^9^9^9", "overflows"),
        ("sqrt(-1)", "not a finite"),
        ("atan2(x)", "takes 2"),
        ("", "ends where"),
        ("(" * (MAX_NESTING + 1) + "x" + ")" * (MAX_NESTING + 1), "nests deeper"),
        ("x+" * MAX_LENGTH, "limit is"),
        ("-" * (MAX_LENGTH - 1) + "x", "too many operators"),
        ("x^" * (MAX_LENGTH // 2 - 1) + "x", "too many operators"),
        ("(x + 1)(x - 1)", r"Write \*"),
        ("2(x)", r"Write \*"),
        ("x # y", "at '# y'"),
        ("x // y", "operators"),
        ("x == y", "operators"),
        ("1j", "at '1j'"),
        ("max(x, y, key=abs)", "cannot be read"),
    ],
)
def test_bad_formulas_name_their_fault(text, words):
    with pytest.raises(InputError, match=words):
        parse_formula(text, NAMES)


pieces = st.sampled_from([*"xy()+-*/^,<>.e1290 ", "**", "pi", "1e308", "0.0", *(f"{name}(" for name in FUNCTIONS)])


@given(st.one_of(st.text(max_size=30), st.lists(pieces, max_size=12).map("".join)))
def test_any_text_parses_or_is_refused(text):
    try:
        result = parse_formula(text, NAMES)
    except InputError as error:
        assert "formula" in str(error)
    else:
        assert not isinstance(result, float) or math.isfinite(result)


def combine(children):
    operations = {"+": np.add, "-": np.subtract, "*": np.multiply}
    return st.one_of(
        st.tuples(children, st.sampled_from(sorted(operations)), children).map(
            lambda t: (f"({t[0][0]} {t[1]} {t[2][0]})", operations[t[1]](t[0][1], t[2][1]))
        ),
        st.tuples(st.sampled_from(["sin", "tanh", "abs"]), children).map(
            lambda t: (f"{t[0]}({t[1][0]})", getattr(np, t[0])(t[1][1]))
        ),
        children.map(lambda t: (f"({t[0]})^2", t[1] ** 2)),
    )


@given(
    st.recursive(st.sampled_from([("x", 0.3), ("y", 0.7), ("1.5", 1.5), ("0", 0.0), ("1", 1.0)]), combine, max_leaves=8)
)
def test_a_tree_written_out_and_printed_back_keeps_its_value(tree):
    text, expected = tree
    assert value(text) == pytest.approx(expected, rel=1e-10, abs=1e-12)
    assert value(repr(parse_formula(text, NAMES))) == pytest.approx(expected, rel=1e-10, abs=1e-12)


@pytest.mark.parametrize(
    "text",
    [
        "sin(x*y)/cos(x)",
        "tan(x) + exp(x*y)",
        "log(1 + x*y)*sqrt(x + y)",
        "asin(x) + acos(x*y) + atan(x/y)",
        "x**y + 2**x",
        "sinh(x)*cosh(y)*tanh(x*y)",
        "erf(x*y) + besselj(1, x + y)",
        "atan2(x, -y)",
        "(x + y)**-1.7",
    ],
)
def test_jets_and_derivatives_match_sympy(text):
    x, y = sympy.symbols("x y")
    exact, parsed = sympy.sympify(text), parse_formula(text, NAMES)
    jet = evaluate([parsed], dict(zip("xy", variables([0.3, 0.7], 3))))[0]
    for i, j in [(0, 0), (1, 0), (1, 1), (0, 2), (2, 1), (3, 0)]:
        expected = float(exact.diff(x, i, y, j).subs({x: 0.3, y: 0.7})) / math.factorial(i) / math.factorial(j)
        assert jet.coefficients.get((i, j), 0) == pytest.approx(expected, rel=1e-10, abs=1e-12)
    slope = evaluate(derivative([parsed], POSITION[0]), {"x": 0.3, "y": 0.7})[0]
    assert slope == pytest.approx(float(exact.diff(x).subs({x: 0.3, y: 0.7})), rel=1e-12)


def test_jets_follow_the_branch_that_holds_at_the_centre():
    (u,) = variables([0.3], 2)
    jet = evaluate([parse_formula("max(x^2, 0.01) + min(x, 0) + abs(-x) + where(x > 1, x, 2*x)", NAMES)], {"x": u})[0]
    assert [jet.coefficients[(k,)] for k in range(3)] == pytest.approx([0.99, 3.6, 1])
