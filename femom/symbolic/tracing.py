"""Turning what a user gives (a number, a formula, a Python function, SymPy) into expressions."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any

from femom.errors import InputError
from femom.symbolic.expression import Expression, Scalar, evaluate, free_symbols, is_number, symbol
from femom.symbolic.formula import UnknownName, parse_formula
from femom.symbolic.functions import SPELLINGS, apply, dot, padded, power
from femom.symbolic.guards import guarded

POSITION = tuple(symbol(name) for name in "xyz")
MOMENTUM = tuple(symbol(f"u{name}") for name in "xyz")
TIME = symbol("t")


class Formula(str):
    """Text with the constants and tables that it may use."""

    constants: Mapping[str, Scalar] = {}


def names_of(*variables: Expression) -> dict[str, Expression]:
    return {variable.operands[0]: variable for variable in variables}


def at(
    expressions: Sequence[Scalar],
    u: Sequence[Scalar] = MOMENTUM,
    x: Sequence[Scalar] = POSITION,
    t: Scalar = TIME,
    others: Mapping[str, Scalar] | None = None,
) -> list[Scalar]:
    """Expressions in MOMENTUM, POSITION and TIME, at other arguments. Missing components are zero."""
    names = names_of(*MOMENTUM, *POSITION, TIME)
    return evaluate(expressions, dict(zip(names, [*padded(u), *padded(x), t], strict=True)) | dict(others or {}))


def noise(dimension: int, seed: float) -> Scalar:
    """Return a function of position that has all wavelengths in it, on a mesh about one unit across."""
    return ((dot(POSITION[:dimension], [seed, 0.73 * seed, 1.37 * seed]) + seed) ** 2).sin()


def call_symbolically(function: Callable[..., Any], label: str, *arguments: Any) -> Any:
    """Call a user's function on symbols. Vectors arrive as NumPy arrays, so that `u @ u` works."""
    import numpy

    try:
        return function(*(numpy.array(arg, dtype=object) if isinstance(arg, tuple) else arg for arg in arguments))
    except InputError:
        raise
    except (TypeError, ValueError, AttributeError, IndexError) as error:
        raise InputError(
            f"{label}: the function failed on symbolic arguments ({error}). Build it from arithmetic and the "
            "functions of NumPy or SymPy, not those of `math`."
        ) from error


def as_expression(value: Any, label: str, names: Mapping[str, Scalar]) -> Scalar:
    """A number, or an expression in the symbols that `names` allows."""
    try:
        if isinstance(value, str):
            value = parse_formula(value, {**names, **getattr(value, "constants", {})})
        if type(value).__module__ == "firedrake.constant" and not value.ufl_shape:
            value = float(value)
        if type(value).__module__.startswith("sympy"):
            value = _from_sympy(value)
        if is_number(value) and not isinstance(value, bool):
            if not math.isfinite(value):
                raise InputError(f"{value} is not a finite number.")
            return float(value)
        if not isinstance(value, Expression):
            raise InputError(f"expected a number or a formula in quotes, not {_short(value)}.")
        if unknown := free_symbols([value]) - free_symbols(list(names.values())):
            raise InputError(f"this value cannot depend on {', '.join(sorted(unknown))}.")
        return guarded(value)
    except OverflowError:
        raise InputError(f"{label}: the number is too large.") from None
    except InputError as error:
        if isinstance(error, UnknownName):
            error.had_constants = isinstance(value, Formula)
        error.args = (f"{label}: {error}",)
        raise error from None


def as_expressions(values: object, label: str, names: Mapping[str, Scalar], most: int = 3) -> list[Scalar]:
    """One to three components."""
    if hasattr(values, "tolist"):
        values = values.tolist()
    if isinstance(values, str) or not isinstance(values, Sequence) or not 1 <= len(values) <= most:
        raise InputError(f"{label}: expected a list of up to {most} components like [0, 1, 0], not {_short(values)}.")
    return [as_expression(value, f"{label}[{index}]", names) for index, value in enumerate(values)]


def _short(value: object) -> str:
    text = repr(value)
    return text if len(text) < 60 else text[:57] + "..."


def _from_sympy(value: Any) -> Scalar:
    if value.is_number and value.is_real:
        return float(value)
    if value.is_Symbol:
        return symbol(value.name)
    arguments = [_from_sympy(argument) for argument in value.args]
    if value.is_Add or value.is_Mul:
        return sum(arguments) if value.is_Add else math.prod(arguments)
    if value.is_Pow:
        return power(*arguments)
    known = {"Abs": "absolute", **{spellings[0]: name for name, spellings in SPELLINGS.items()}}
    name = known.get(type(value).__name__)
    if name is None:
        raise InputError(f"SymPy's {type(value).__name__} is not supported. Choose from: {', '.join(known)}.")
    if name in ("maximum", "minimum"):
        return reduce(lambda a, b: apply(name, a, b), arguments)
    return apply(name, *arguments)
