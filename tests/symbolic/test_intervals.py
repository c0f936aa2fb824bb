"""Interval bounds hold every value, and sums come apart without changing."""

import numpy as np
import pytest

from femom.symbolic.dependence import summands
from femom.symbolic.expression import evaluate
from femom.symbolic.intervals import Interval
from femom.symbolic.tracing import POSITION, TIME, as_expression, names_of

FORMULAS = [
    "sin(5*t) * cos(t^2) - tan(t/3)",
    "exp(-(t - 1)^2/0.01) + sech(3*t) + erf(t) * tanh(t) / sinh(4 + t)",
    "sqrt(abs(t)) + log(4 + t) + acos(t/4) * asin(t/4) + atan(t) + atan2(t, t - 1)",
    "where(t > 1, t^3, -t) + max(t, 0.3) * min(t, sin(t)) + (t <= 0.5) + sign(t)",
    "pow(4 + t, 0.3*t) + abs(t)^1.3 + 1/(t - 0.7)",
]


def parsed(text):
    return as_expression(text, "a test", names_of(*POSITION, TIME))


@pytest.mark.parametrize("text", FORMULAS)
def test_bounds_hold_all_values_and_close_in_on_them(text):
    rng, formula = np.random.default_rng(3), parsed(text)
    low, widths = rng.uniform(-2, 2, 400), np.repeat([1.0, 1e-7], 200)
    (bounds,) = evaluate([formula], {"t": Interval(low, low + widths)})
    (values,) = evaluate([formula], {"t": low + widths * np.linspace(0, 1, 200)[:, None]})
    assert np.all(values >= bounds.low - 1e-9) and np.all(values <= bounds.high + 1e-9)
    assert np.median((bounds.high - bounds.low)[200:]) < 1e-5


def test_summands_keep_functions_of_time_apart():
    formula = parsed("x * (1 + sin(t) - 3*(cos(2*t) - x^2*t))")
    terms, at = summands(formula), {"x": 0.7, "t": 1.3}
    assert len(terms) == 4
    assert sum(evaluate(terms, at)) == pytest.approx(evaluate([formula], at)[0], rel=1e-14)
