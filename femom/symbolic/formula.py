"""Formulas as users write them, parsed into expressions and never executed."""

import ast
import math
import operator
import re
import unicodedata
import warnings
from collections.abc import Callable, Mapping
from functools import partial, reduce
from itertools import accumulate

from femom.errors import InputError, suggestion
from femom.symbolic.expression import Scalar, is_number
from femom.symbolic.functions import SPELLINGS, apply, power
from femom.symbolic.guards import Limited

MAX_LENGTH = 4000
MAX_NESTING = 40

_less = partial(apply, "less")


class UnknownName(InputError):
    """A formula uses a name that is not defined, or not yet."""

    name = ""
    had_constants = False  # whether the formula had been given all its constants


def rounded_if_whole(number: float) -> float:
    """Return the nearest whole number if only round-off sets the two apart, as in 0.3/0.1, and else the number."""
    return round(number) if abs(number - round(number)) <= min(1e-9 * max(abs(number), 1), 1e-3) else number


def _bessel(order: Scalar, argument: Scalar) -> Scalar:
    if not is_number(order) or (order := rounded_if_whole(order)) % 1 or abs(order) > 100:
        raise InputError("besselj needs a whole number up to 100 as its order, as in besselj(0, x)")
    return apply("besselj", int(order), argument)


# name: (number of arguments, or None for two and more; the function)
FUNCTIONS: dict[str, tuple[int | None, Callable[..., Scalar]]] = {
    **{
        spelling: (2 if name == "arctan2" else 1, partial(apply, name))
        for name, others in SPELLINGS.items()
        if name not in ("maximum", "minimum", "besselj")
        for spelling in (name, *others)
    },
    "abs": (1, abs),
    "pow": (2, power),
    "sech": (1, lambda a: 1 / apply("cosh", a)),
    "sign": (1, lambda a: _less(0, a) - _less(a, 0)),
    "step": (1, lambda a: 1 - _less(a, 0)),
    "max": (None, lambda *values: reduce(partial(apply, "maximum"), values)),
    "min": (None, lambda *values: reduce(partial(apply, "minimum"), values)),
    "where": (3, partial(apply, "where")),
    "besselj": (2, _bessel),
}
_ARITHMETIC: dict[type, Callable[[Scalar, Scalar], Scalar]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: power,
}
_COMPARISONS: dict[type, Callable[[Scalar, Scalar], Scalar]] = {
    ast.Lt: _less,
    ast.Gt: lambda a, b: _less(b, a),
    ast.LtE: lambda a, b: 1 - _less(b, a),
    ast.GtE: lambda a, b: 1 - _less(a, b),
}
_OPERATOR_SPELLINGS = str.maketrans(
    {"^": "**", "²": "**2", "³": "**3", "−": "-", "–": "-", "×": "*", "·": "*", "⋅": "*", "÷": "/"}
)
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"


def parse_formula(text: str, names: Mapping[str, Scalar]) -> Scalar:
    """The value of a formula in the given names: a number, or an expression if a name stands for a symbol.

    A name that stands for a table is a function.
    """
    if len(text) > MAX_LENGTH:
        raise InputError(f"the formula has {len(text)} characters, and the limit is {MAX_LENGTH}. Shorten it.")
    shown = " ".join(text.split())
    shown = shown if len(shown) <= 70 else shown[:67] + "..."
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # an InputError names the trouble instead
            return _Evaluator(text, {"pi": math.pi, "π": math.pi, **names}).evaluate()
    except ZeroDivisionError:
        raise InputError(f'the formula "{shown}" divides by zero. Check its constants.') from None
    except OverflowError:
        raise InputError(f'the formula "{shown}" overflows. Check its powers.') from None
    except (RecursionError, MemoryError):  # Python's parser raises either
        raise InputError(f'the formula "{shown}" chains too many operators. Name parts as constants.') from None
    except InputError as error:
        error.args = (f'in the formula "{shown}": {error}',)
        raise


def _finite(value: Scalar) -> Scalar:
    if isinstance(value, complex) or (is_number(value) and not math.isfinite(value)):
        raise InputError("a part of it is not a finite real number. Check roots, logarithms and powers.")
    return float(value) if is_number(value) else value  # whole numbers would grow without bound


def _syntax_error(rest: str) -> InputError:
    fault = f"it cannot be read at {rest[:20]!r}" if rest else "it ends where more should follow"
    return InputError(
        f"{fault}. Write * between factors and decimals with a point, close each bracket, and use only the operators "
        "+ - * / ^ < <= > >=."
    )


class _Evaluator:
    """Computes a formula from Python's syntax tree of it. `_value` lists the nodes that are allowed."""

    def __init__(self, text: str, names: Mapping[str, Scalar]) -> None:
        self._text = " ".join(unicodedata.normalize("NFC", text).translate(_OPERATOR_SPELLINGS).split())
        self._names = names

    def evaluate(self) -> Scalar:
        depths = [0, *accumulate((character == "(") - (character == ")") for character in self._text)]
        if max(depths) > MAX_NESTING:
            raise InputError(f"it nests deeper than {MAX_NESTING} levels. Remove brackets, or name parts as constants.")
        # Python would refuse `lambda` and 01, rename µ and skip a comment, so it sees names and numbers as underscores.
        masked = re.sub(rf"{_NUMBER}|[^\W\d]\w*", lambda word: "_" * len(word[0]), self._text)
        try:
            return self._value(ast.parse(re.sub(r"[^-+*/<>=(),._' ]", "?", masked), mode="eval").body)
        except SyntaxError as error:
            rest = self._text[error.offset - 1 :] if error.offset and "never closed" not in error.msg else ""
            raise _syntax_error(rest) from None

    def _source(self, node: ast.expr) -> str:
        return self._text[node.col_offset : node.end_col_offset].replace(" ", "")

    def _value(self, node: ast.expr) -> Scalar:
        match node:
            case ast.Name() if re.fullmatch(_NUMBER, self._source(node)):
                return _finite(float(self._source(node)))
            case ast.Name() if self._source(node).isidentifier():
                return self._variable(self._source(node))
            case ast.Attribute(owner) if any(name.startswith(self._source(owner) + ".") for name in self._names):
                return self._variable(self._source(node))  # as in e.density
            case ast.UnaryOp(ast.UAdd(), operand):
                return self._value(operand)
            case ast.UnaryOp(ast.USub(), operand):
                return -self._value(operand)
            case ast.BinOp(op=sign) if type(sign) in _ARITHMETIC:
                return self._arithmetic(node)
            case ast.Compare(first, signs, others) if all(type(sign) in _COMPARISONS for sign in signs):
                sides = [self._value(side) for side in (first, *others)]
                truths = [_COMPARISONS[type(sign)](a, b) for sign, a, b in zip(signs, sides, sides[1:])]
                return _finite(reduce(lambda earlier, truth: truth * earlier, truths))
            case ast.Call(ast.Name() | ast.Attribute() as function, arguments, keywords=[]):
                return self._call(self._source(function), arguments)
        raise _syntax_error(self._text[node.col_offset :])

    def _arithmetic(self, node: ast.expr) -> Scalar:
        """Evaluate a chain such as a + b - c in a loop: a long sum is too deep a tree for recursion."""
        steps = []
        while isinstance(node, ast.BinOp) and type(node.op) in _ARITHMETIC:
            steps.append((_ARITHMETIC[type(node.op)], node.right))
            node = node.left
        value = self._value(node)
        for operation, operand in reversed(steps):
            value = _finite(operation(value, self._value(operand)))
        return value

    def _variable(self, name: str) -> Scalar:
        if isinstance(self._names.get(name), Limited):
            raise InputError(f"{name} is a table. Give it its arguments, as in {name}(x).")
        if name in self._names or name.lower() == "pi":
            value = self._names.get(name, math.pi)
            return float(value) if is_number(value) else value
        if name in ("t", "ux", "uy", "uz", "x", "y", "z"):
            raise InputError(f"this value cannot depend on {name}. It may use: {', '.join(self._names)}.")
        error = UnknownName(f"unknown name '{name}'. Define it as a constant. {suggestion(name, self._names)}")
        error.name = name
        raise error

    def _call(self, name: str, arguments: list[ast.expr]) -> Scalar:
        tables = {key: (value.arity, value) for key, value in self._names.items() if isinstance(value, Limited)}
        if name not in tables and (name in self._names or re.match(_NUMBER, name)):
            raise InputError(f"{name} is a value, and not a function. Write * between factors.")
        if name not in tables and name.lower() not in FUNCTIONS:
            raise InputError(f"unknown function '{name}'. {suggestion(name, [*tables, *sorted(FUNCTIONS)])}")
        count, function = tables.get(name) or FUNCTIONS[name.lower()]
        if len(arguments) != (count or max(len(arguments), 2)):
            raise InputError(f"{name} takes {count or 'two or more'} argument(s), not {len(arguments)}.")
        return _finite(function(*map(self._value, arguments)))
