"""Formulas as users write them, parsed into expressions and never executed."""

import math
import re
import unicodedata
import warnings
from collections.abc import Callable, Mapping
from functools import partial, reduce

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
_COMPARISONS: dict[str, Callable[[Scalar, Scalar], Scalar]] = {
    "<": _less,
    ">": lambda a, b: _less(b, a),
    "<=": lambda a, b: 1 - _less(b, a),
    ">=": lambda a, b: 1 - _less(a, b),
}
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "⋅": "*", "÷": "/", "²": "^2", "³": "^3"})
_TOKEN = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|[^\W\d]\w*|\*\*|<=|>=|\S")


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
            warnings.simplefilter("ignore", RuntimeWarning)  # `finite` names the trouble instead
            return _Parser(text, {"pi": math.pi, "π": math.pi, **names}).whole()
    except ZeroDivisionError:
        raise InputError(f'the formula "{shown}" divides by zero. Check its constants.') from None
    except OverflowError:
        raise InputError(f'the formula "{shown}" overflows. Check its powers.') from None
    except InputError as error:
        error.args = (f'in the formula "{shown}": {error}',)
        raise


class _Parser:
    """Recursive descent, with Python's precedence and `^` as a second spelling of `**`."""

    def __init__(self, text: str, names: Mapping[str, Scalar]) -> None:
        self.tokens = _TOKEN.findall(unicodedata.normalize("NFC", text).translate(_TYPOGRAPHY))[::-1]
        self.names = names
        self.depth = 0

    def take(self, *choices: str) -> str:
        return self.tokens.pop() if self.tokens and self.tokens[-1] in choices else ""

    def unexpected(self, wanted: str) -> InputError:
        if not self.tokens:
            return InputError(f"it ends where {wanted} should follow.")
        token = self.tokens[-1]
        hint = " Write * between factors." if token[0].isalnum() or token == "(" else ""
        hint = " Decimals take a point." if token == "," else hint
        return InputError(f"{token!r} stands where {wanted} should.{hint}")

    def whole(self) -> Scalar:
        value = self.comparison()
        if self.tokens:
            raise self.unexpected("an operator")
        return value

    def comparison(self) -> Scalar:
        left, truth = self.sum(), None
        while sign := self.take(*_COMPARISONS):
            right = self.sum()
            truth = _COMPARISONS[sign](left, right) * (1 if truth is None else truth)
            left = right
        return left if truth is None else truth

    def sum(self) -> Scalar:
        value = self.product()
        while sign := self.take("+", "-"):
            value = self.finite(value + self.product() if sign == "+" else value - self.product())
        return value

    def product(self) -> Scalar:
        value = self.signed()
        while sign := self.take("*", "/"):
            value = self.finite(value * self.signed() if sign == "*" else value / self.signed())
        return value

    def signed(self) -> Scalar:
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise InputError(f"it nests deeper than {MAX_NESTING} levels. Remove brackets, or name parts as constants.")
        if sign := self.take("+", "-"):
            value = self.signed() if sign == "+" else -self.signed()
        else:
            value = self.atom()
            if self.take("**", "^"):
                value = self.finite(power(value, self.signed()))
        self.depth -= 1
        return float(value) if is_number(value) else value  # whole numbers would grow without bound

    def atom(self) -> Scalar:
        if self.take("("):
            return self.closed(self.comparison())
        token = self.tokens[-1] if self.tokens else ""
        if re.match(r"\.?[0-9]", token):
            return self.finite(float(self.tokens.pop()))
        if not token.isidentifier():
            raise self.unexpected("a number, a name or a bracket")
        self.tokens.pop()
        if len(self.tokens) > 1 and any(name.startswith(token + ".") for name in self.names) and self.take("."):
            token += "." + self.tokens.pop()  # as in e.density
        is_table = isinstance(self.names.get(token), Limited)
        if (is_table or token not in self.names) and self.take("("):
            return self.call(token)
        if is_table:
            raise InputError(f"{token} is a table. Give it its arguments, as in {token}(x).")
        if token in self.names or token.lower() == "pi":
            return self.names.get(token, math.pi)
        if token in ("t", "ux", "uy", "uz", "x", "y", "z"):
            raise InputError(f"this value cannot depend on {token}. It may use: {', '.join(self.names)}.")
        error = UnknownName(f"unknown name '{token}'. Define it as a constant. {suggestion(token, self.names)}")
        error.name = token
        raise error

    def call(self, name: str) -> Scalar:
        tables = {key: (each.arity, each) for key, each in self.names.items() if isinstance(each, Limited)}
        if name not in tables and name.lower() not in FUNCTIONS:
            raise InputError(f"unknown function '{name}'. {suggestion(name, [*tables, *sorted(FUNCTIONS)])}")
        count, function = tables.get(name) or FUNCTIONS[name.lower()]
        arguments = [self.comparison()]
        while self.take(","):
            arguments.append(self.comparison())
        if len(arguments) != (count or max(len(arguments), 2)):
            raise InputError(f"{name} takes {count or 'two or more'} argument(s), not {len(arguments)}.")
        return self.closed(self.finite(function(*arguments)))

    def closed(self, value: Scalar) -> Scalar:
        if not self.take(")"):
            raise self.unexpected("')'")
        return value

    @staticmethod
    def finite(value: Scalar) -> Scalar:
        if isinstance(value, complex) or (is_number(value) and not math.isfinite(value)):
            raise InputError("a part of it is not a finite real number. Check roots, logarithms and powers.")
        return value
