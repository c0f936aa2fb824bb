"""A graph of scalar operations, in which equal subexpressions are one node.

Running the physics on `Expression` symbols records it. `evaluate` replays the record on floats, arrays, jets, UFL or
SymPy, and the kernel generator turns it into C. Constants stay plain numbers, so zeros and ones drop out at once.
"""

import gc
import operator
import weakref
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from fractions import Fraction
from functools import lru_cache, partial
from numbers import Real
from typing import Any

from femom.symbolic import functions
from femom.symbolic.functions import Overloaded, Scalar

_nodes: "weakref.WeakValueDictionary[tuple[Any, ...], Expression]" = weakref.WeakValueDictionary()
_FORMATS = {
    "symbol": "{}",
    "add": "({} + {})",
    "subtract": "({} - {})",
    "multiply": "{}*{}",
    "negate": "(-{})",
    "reciprocal": "(1/({}))",
    "power": "pow({}, {})",
    "less": "({} < {})",
    "absolute": "abs({})",
    "maximum": "max({}, {})",
    "minimum": "min({}, {})",
}


def is_number(value: Scalar) -> bool:
    return type(value) in (int, float, Fraction) or (not isinstance(value, Overloaded) and isinstance(value, Real))


def is_zero(value: Scalar) -> bool:
    return is_number(value) and value == 0


def _is_operand(value: Scalar) -> bool:
    return isinstance(value, Expression) or is_number(value)


def _node(operation: str, *operands: Any) -> "Expression":
    key = (operation, *operands)
    node = _nodes.get(key)
    if node is None:
        node = _nodes[key] = Expression(operation, operands)
    return node


def symbol(name: str) -> "Expression":
    return _node("symbol", name)


def symbols(prefix: str, count: int) -> list["Expression"]:
    return [symbol(f"{prefix}{index}") for index in range(count)]


class Expression(Overloaded):
    """One operation and its operands. Build them with `symbol` and arithmetic."""

    __slots__ = ("operation", "operands", "__weakref__")

    def __init__(self, operation: str, operands: tuple[Any, ...]) -> None:
        self.operation = operation
        self.operands = operands

    @classmethod
    def apply(cls, name: str, *arguments: Scalar) -> Scalar:
        if name == "where" and is_number(arguments[0]):
            return arguments[1] if arguments[0] else arguments[2]
        if name in ("maximum", "minimum") and arguments[0] is arguments[1]:
            return arguments[0]
        return _node(name, *arguments)

    def __add__(self, other: Scalar) -> Scalar:
        if not _is_operand(other):
            return NotImplemented
        return self if is_zero(other) else _node("add", self, other)

    __radd__ = __add__

    def __sub__(self, other: Scalar) -> Scalar:
        if not _is_operand(other):
            return NotImplemented
        if other is self:
            return 0
        return self if is_zero(other) else _node("subtract", self, other)

    def __rsub__(self, other: Scalar) -> Scalar:
        if not _is_operand(other):
            return NotImplemented
        return -self if is_zero(other) else _node("subtract", other, self)

    def __neg__(self) -> Scalar:
        return self.operands[0] if self.operation == "negate" else _node("negate", self)

    def __mul__(self, other: Scalar) -> Scalar:
        if isinstance(other, Expression):
            return _node("multiply", self, other)
        if not is_number(other):
            return NotImplemented
        if other in (0, 1, -1):
            return 0 if other == 0 else self if other == 1 else -self
        if self.operation == "multiply" and is_number(self.operands[1]):
            return self.operands[0] * (self.operands[1] * other)
        return _node("multiply", self, other)

    __rmul__ = __mul__

    def __truediv__(self, other: Scalar) -> Scalar:
        # Through the reciprocal, so that quotients with one divisor share one division.
        return self * functions.reciprocal(other) if _is_operand(other) else NotImplemented

    def __rtruediv__(self, other: Scalar) -> Scalar:
        return _node("reciprocal", self) * other if _is_operand(other) else NotImplemented

    def __bool__(self) -> bool:
        raise TypeError("an `if` cannot test a symbolic value; multiply by a comparison, as in (x[0] < 1) * a")

    def __repr__(self) -> str:
        """A formula that `parse_formula` reads back, cut short if it is very long."""
        texts: dict[Expression, str] = {}
        for node in in_order([self]):
            operands = [texts.get(value) or str(float(value) if is_number(value) else value) for value in node.operands]
            if node.operation in _FORMATS:
                text = _FORMATS[node.operation].format(*operands)
            else:
                name = operands.pop(0) if node.operation == "call" else node.operation
                text = f"{name}({', '.join(operands)})"
            texts[node] = text if len(text) < 4000 else text[:4000] + "..."
        return texts[self]

    def __reduce__(self) -> tuple[Any, ...]:
        return _node, (self.operation, *self.operands)

    def _sympy_(self) -> Any:
        import sympy

        return evaluate([self], {name: sympy.Symbol(name, real=True) for name in free_symbols([self])})[0]


def in_order(roots: Iterable[Scalar], leaves: Container[Expression] = ()) -> list[Expression]:
    """Return every node under the roots, each after its operands. The walk does not look inside `leaves`."""
    order: list[Expression] = []
    seen: set[Expression] = set()
    stack: list[tuple[Expression | None, Iterator[Any]]] = [(None, iter(roots))]
    while stack:
        for node in stack[-1][1]:
            if type(node) is Expression and node not in seen:
                seen.add(node)
                stack.append((node, iter(() if node in leaves else node.operands)))
                break
        else:
            if (finished := stack.pop()[0]) is not None:
                order.append(finished)
    return order


def free_symbols(roots: Iterable[Scalar]) -> set[str]:
    return {node.operands[0] for node in in_order(roots) if node.operation == "symbol"}


_ARITHMETIC: dict[str, Callable[..., Scalar]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "negate": operator.neg,
}


Instruction = tuple[Expression, Callable[..., Scalar] | None, list[Any], list[Expression]]


def _instructions(roots: Sequence[Scalar], known: Container[Expression], exact: bool) -> list[Instruction]:
    """Each node to compute, its function, its operands, and the nodes that it is the last to read."""
    order = [node for node in in_order(roots, known) if node not in known]
    last_reader = {operand: node for node in order for operand in node.operands} | dict.fromkeys(roots)
    return [
        (
            node,
            None
            if node.operation == "symbol"
            else _ARITHMETIC.get(node.operation) or partial(functions.apply, node.operation),
            [operand if exact else _as_float(operand) for operand in node.operands],
            [operand for operand in node.operands if type(operand) is Expression and last_reader[operand] is node],
        )
        for node in order
    ]


@lru_cache(maxsize=32)
def _cached_instructions(roots: tuple[Scalar, ...], exact: bool) -> list[Instruction]:
    """A run evaluates the same few expressions again and again."""
    return _instructions(roots, (), exact)


def evaluate(
    roots: Sequence[Scalar], values: Mapping[Any, Scalar], memo: dict[Expression, Scalar] | None = None
) -> list[Scalar]:
    """Evaluate expressions, with scalars of any type in place of their symbols.

    `values` maps a symbol's name to its value, or an external function to the value of all its calls. Other symbols
    stay as they are. `memo` holds nodes that are known already, and keeps the new ones for a later call.
    """
    results = {} if memo is None else memo
    exact = any((type(value).__module__ or "sympy").startswith("sympy") for value in values.values())
    steps = _cached_instructions(tuple(roots), exact) if memo is None else _instructions(roots, memo, exact)
    for node, function, operands, finished in steps:
        if function is None or (node.operation == "call" and operands[0] in values):
            results[node] = values.get(operands[0], node)
        else:
            results[node] = function(*[results[value] if type(value) is Expression else value for value in operands])
        for operand in finished if memo is None else ():  # arrays are large: keep only those still needed
            results.pop(operand, None)
    return [results[root] if isinstance(root, Expression) else root if exact else _as_float(root) for root in roots]


@contextmanager
def building_graphs() -> Iterator[None]:
    """Pause the garbage collector. Graphs have no cycles, and each search passes over all of Firedrake's objects."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _as_float(number: Scalar) -> Scalar:
    """NumPy and UFL do not take fractions."""
    return float(number) if type(number) is Fraction else number
