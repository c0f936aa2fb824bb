"""Interval arithmetic: bounds on an expression that hold for all arguments in a range, however narrow a peak is."""

from collections.abc import Callable
from functools import reduce

import numpy as np

from femom.arrays import Array
from femom.symbolic import functions
from femom.symbolic.functions import Overloaded, Scalar

INCREASING = ("arcsin", "arctan", "sinh", "tanh", "exp", "erf", "maximum", "minimum")
DOMAINS = {"sqrt": (0, np.inf), "log": (0, np.inf), "arcsin": (-1, 1), "arccos": (-1, 1)}


class Interval(Overloaded):
    """Arrays of lower and upper bounds. Rounding is ignored, and a bound that is not known is NaN."""

    __slots__ = ("low", "high")
    __array_ufunc__ = None  # so that `array * interval` comes here

    def __init__(self, low: Scalar, high: Scalar) -> None:
        self.low, self.high = low, high

    @property
    def size(self) -> Array:
        """A bound on the absolute value."""
        return np.maximum(np.abs(self.low), np.abs(self.high))

    def __add__(self, other: Scalar) -> "Interval":
        other = enclosed(other)
        return Interval(self.low + other.low, self.high + other.high)

    __radd__ = __add__

    def __neg__(self) -> "Interval":
        return Interval(-self.high, -self.low)

    def __sub__(self, other: Scalar) -> "Interval":
        return self + -other

    def __rsub__(self, other: Scalar) -> "Interval":
        return -self + other

    def __mul__(self, other: Scalar) -> "Interval":
        if other is self:
            size = abs(self)
            return Interval(size.low**2, size.high**2)
        factors = (other.low, other.high) if isinstance(other, Interval) else (other,)
        return _hull([end * factor for end in (self.low, self.high) for factor in factors])

    __rmul__ = __mul__

    @classmethod
    def apply(cls, name: str, *arguments: Scalar) -> "Interval":
        if name in ("call", "besselj"):
            return _sampled(name, arguments[0], [enclosed(argument) for argument in arguments[1:]])
        first, *others = ranges = [enclosed(argument) for argument in arguments]
        if name in DOMAINS:
            ranges = [Interval(*(np.clip(end, *DOMAINS[name]) for end in (first.low, first.high)))]
        if name in INCREASING or name in DOMAINS:
            lows, highs = [bounds.low for bounds in ranges], [bounds.high for bounds in ranges]
            return _hull([functions.apply(name, *lows), functions.apply(name, *highs)])
        return _RULES[name](first, *others)


def enclosed(value: Scalar) -> Interval:
    return value if isinstance(value, Interval) else Interval(value, value)


def _hull(values: list[Scalar]) -> Interval:
    return Interval(reduce(np.fmin, values), reduce(np.fmax, values))


def _widen(condition: Array, low: float, high: float, otherwise: Interval) -> Interval:
    return Interval(np.where(condition, low, otherwise.low), np.where(condition, high, otherwise.high))


def _contains(x: Interval, first: float, period: float) -> Array:
    """Whether x contains first + k period for some whole k."""
    return np.floor((x.high - first) / period) >= np.ceil((x.low - first) / period)


def _cos(x: Interval) -> Interval:
    ends = _hull([np.cos(x.low), np.cos(x.high)])
    return Interval(
        np.where(_contains(x, np.pi, 2 * np.pi), -1, ends.low), np.where(_contains(x, 0, 2 * np.pi), 1, ends.high)
    )


def _absolute(x: Interval) -> Interval:
    return Interval(np.maximum(np.maximum(x.low, -x.high), 0), x.size)


def _reciprocal(x: Interval) -> Interval:
    ends = _hull([np.divide(1.0, x.low), np.divide(1.0, x.high)])
    return _widen((x.low < 0) & (x.high > 0), -np.inf, np.inf, ends)


def _power(base: Interval, exponent: Interval) -> Interval:
    bases = base.low, base.high, np.clip(0.0, base.low, base.high)
    return _hull([np.power(value, end) for value in bases for end in (exponent.low, exponent.high)])


def _arctan2(y: Interval, x: Interval) -> Interval:
    corners = _hull([np.arctan2(a, b) for a in (y.low, y.high) for b in (x.low, x.high)])
    return _widen((x.low < 0) & (y.low < 0) & (y.high >= 0), -np.pi, np.pi, corners)


def _where(condition: Interval, if_true: Interval, if_false: Interval) -> Interval:
    branches = (if_true, condition.size > 0), (if_false, abs(condition).low == 0)
    return _hull([np.where(taken, end, np.nan) for branch, taken in branches for end in (branch.low, branch.high)])


def _sampled(name: str, function: Scalar, arguments: list[Interval]) -> Interval:
    """An estimate, for a function that is known only by its values."""
    ends = np.broadcast_arrays(*(end for bounds in arguments for end in (bounds.low, bounds.high)))
    low, high = np.array(ends[::2], dtype=float), np.array(ends[1::2], dtype=float)
    if name == "call" and (known := function.extremes(low, high)) is not None:
        return Interval(*known)
    fractions = np.linspace(0, 1, 33 if low.ndim <= 2 else 5)  # fewer, if it varies in space too
    points = [a[..., None] + (b - a)[..., None] * fractions for a, b in zip(low, high)]
    try:
        values = functions.apply(name, function, *points)
    except Exception:  # loose bounds may lead a user's function outside its range
        return Interval(np.nan, np.nan)
    return Interval(values.min(axis=-1), values.max(axis=-1))


_RULES: dict[str, Callable[..., Interval]] = {
    "cos": _cos,
    "sin": lambda x: _cos(x - np.pi / 2),
    "tan": lambda x: _widen(_contains(x, np.pi / 2, np.pi), -np.inf, np.inf, Interval(np.tan(x.low), np.tan(x.high))),
    "cosh": lambda x: Interval(np.cosh(abs(x).low), np.cosh(x.size)),
    "absolute": _absolute,
    "reciprocal": _reciprocal,
    "power": _power,
    "arctan2": _arctan2,
    "less": lambda a, b: Interval(np.less(a.high, b.low) * 1.0, np.less(a.low, b.high) * 1.0),
    "where": _where,
}
