"""Elementary functions of any scalar type: numbers, arrays, expressions, jets, UFL and SymPy."""

import importlib
from collections.abc import Iterable
from fractions import Fraction
from numbers import Real
from typing import Any

Scalar = Any  # any of the types above

# Each name is NumPy's, so that `numpy.sin(u[0])` finds the method of that name. Then come SymPy's and UFL's.
SPELLINGS = {
    "sin": ("sin", "sin"),
    "cos": ("cos", "cos"),
    "tan": ("tan", "tan"),
    "arcsin": ("asin", "asin"),
    "arccos": ("acos", "acos"),
    "arctan": ("atan", "atan"),
    "arctan2": ("atan2", "atan2"),
    "sinh": ("sinh", "sinh"),
    "cosh": ("cosh", "cosh"),
    "tanh": ("tanh", "tanh"),
    "exp": ("exp", "exp"),
    "log": ("log", "ln"),
    "sqrt": ("sqrt", "sqrt"),
    "erf": ("erf", "erf"),
    "maximum": ("Max", "max_value"),
    "minimum": ("Min", "min_value"),
    "besselj": ("besselj", "bessel_J"),
}


class Overloaded:
    """A scalar type of femom's own. It supplies `apply` and arithmetic, and gets the rest from here."""

    __slots__ = ()
    precedence = 0  # among mixed arguments, the highest decides

    @classmethod
    def apply(cls, name: str, *arguments: Scalar) -> Scalar:
        raise NotImplementedError

    def __getattr__(self, name: str) -> Any:
        if name not in SPELLINGS:
            raise AttributeError(name)
        return lambda *others: apply(name, self, *others)

    def __pos__(self) -> Scalar:
        return self

    def __abs__(self) -> Scalar:
        return apply("absolute", self)

    def __pow__(self, exponent: Scalar) -> Scalar:
        return power(self, exponent)

    def __rpow__(self, base: Scalar) -> Scalar:
        return power(base, self)

    def __lt__(self, other: Scalar) -> Scalar:
        return apply("less", self, other)

    def __gt__(self, other: Scalar) -> Scalar:
        return apply("less", other, self)

    def __le__(self, other: Scalar) -> Scalar:
        return 1 - (self > other)

    def __ge__(self, other: Scalar) -> Scalar:
        return 1 - (self < other)


def apply(name: str, *arguments: Scalar) -> Scalar:
    """Call the function of this name in the library that the arguments belong to."""
    own = [type(argument) for argument in arguments if isinstance(argument, Overloaded)]
    if own:
        return max(own, key=lambda kind: kind.precedence).apply(name, *arguments)
    if name == "call":
        return _call_on_arrays(*arguments)
    if name == "reciprocal":
        return Fraction(1, arguments[0]) if isinstance(arguments[0], int) and arguments[0] else 1 / arguments[0]
    if name == "absolute":
        return abs(arguments[0])
    if name == "power":
        return arguments[0] ** arguments[1]
    libraries = {type(argument).__module__.partition(".")[0] for argument in arguments}
    if "sympy" in libraries:
        return _apply_sympy(name, *arguments)
    if libraries & {"ufl", "firedrake"}:
        return _apply_ufl(name, *arguments)
    return _apply_numpy(name, *(float(value) if isinstance(value, Real) else value for value in arguments))


def _call_on_arrays(function: Any, *arguments: Scalar) -> Scalar:
    import numpy

    arrays = numpy.broadcast_arrays(*(numpy.asarray(argument, dtype=float) for argument in arguments))
    result = function.values(*(array.ravel() for array in arrays)).reshape(arrays[0].shape)
    return result if result.ndim else result.item()


def _apply_numpy(name: str, *arguments: Scalar) -> Scalar:
    import numpy

    if name in ("erf", "besselj"):
        result = getattr(importlib.import_module("scipy.special"), "erf" if name == "erf" else "jv")(*arguments)
    else:
        result = getattr(numpy, name)(*arguments) * 1.0
    return result if result.ndim else result.item()


def _apply_sympy(name: str, *arguments: Scalar) -> Scalar:
    import sympy

    if name == "less":
        return sympy.Piecewise((1, arguments[0] < arguments[1]), (0, True))
    if name == "where":
        return sympy.Piecewise((arguments[1], sympy.Ne(arguments[0], 0)), (arguments[2], True))
    return getattr(sympy, SPELLINGS[name][0])(*arguments)


def _apply_ufl(name: str, *arguments: Scalar) -> Scalar:
    import ufl

    if name == "less":
        return ufl.conditional(ufl.lt(*arguments), 1.0, 0.0)
    if name == "where":
        return ufl.conditional(ufl.ne(arguments[0], 0), *arguments[1:])
    return getattr(ufl, SPELLINGS[name][1])(*arguments)


def reciprocal(value: Scalar) -> Scalar:
    return apply("reciprocal", value)


def sqrt(value: Scalar) -> Scalar:
    return apply("sqrt", value)


def maximum(first: Scalar, second: Scalar) -> Scalar:
    return apply("maximum", first, second)


def where(condition: Scalar, if_true: Scalar, if_false: Scalar) -> Scalar:
    return apply("where", condition, if_true, if_false)


def power(base: Scalar, exponent: Scalar) -> Scalar:
    """Whole and half powers become products and square roots, which are fast and hold at zero."""
    is_constant = isinstance(exponent, Real)
    if not is_constant or abs(exponent) > 64 or 2 * exponent % 1:
        return apply("power", base, exponent)
    if exponent < 0:
        return power(reciprocal(base), -exponent)
    if exponent % 1:
        return sqrt(base) * power(base, exponent // 1)
    if exponent < 2:
        return base if exponent else 1
    half = power(base, exponent // 2)
    return half * half * base if exponent % 2 else half * half


def dot(first: Iterable[Scalar], second: Iterable[Scalar]) -> Scalar:
    """The sum of products, over the components that both have."""
    return sum(a * b for a, b in zip(first, second, strict=False))


def cross(first: Iterable[Scalar], second: Iterable[Scalar]) -> list[Scalar]:
    a, b = padded(first), padded(second)
    return [a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3)]


def padded(vector: Iterable[Scalar], length: int = 3) -> list[Scalar]:
    """The vector, cut or filled with zeros to a length."""
    return [*vector, *[0] * length][:length]
