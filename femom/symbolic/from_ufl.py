"""Translating UFL into scalar expressions.

UFL's own algorithms lower tensor algebra and derivatives, and only where they occur: most of a large form is scalar
arithmetic already, and a pass over all of it would cost more than the rest of the start-up.
"""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import LowerCompoundAlgebra, apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives

from femom.symbolic.expression import Expression, Scalar, is_number
from femom.symbolic.functions import apply, power, reciprocal

Value = Any  # a scalar, or an array of scalars whose axes are a UFL expression's shape and then its free indices

_FUNCTIONS = {
    **{getattr(classes, name): name.lower() for name in "Sqrt Exp Sin Cos Tan Sinh Cosh Tanh Erf".split()},
    classes.Ln: "log",
    classes.Asin: "arcsin",
    classes.Acos: "arccos",
    classes.Atan: "arctan",
    classes.Atan2: "arctan2",
    classes.Abs: "absolute",
    classes.MaxValue: "maximum",
    classes.MinValue: "minimum",
    classes.LT: "less",
}


def _unequal(a: Scalar, b: Scalar) -> Scalar:
    return apply("where", a - b, 1, 0)


_ELEMENTWISE: dict[type, Callable[..., Scalar]] = {
    **{kind: partial(apply, name) for kind, name in _FUNCTIONS.items()},
    classes.Power: power,
    classes.GT: lambda a, b: apply("less", b, a),
    classes.LE: lambda a, b: 1 - apply("less", b, a),
    classes.GE: lambda a, b: 1 - apply("less", a, b),
    classes.NE: _unequal,
    classes.EQ: lambda a, b: 1 - _unequal(a, b),
    classes.AndCondition: lambda a, b: a * b,
    classes.OrCondition: partial(apply, "maximum"),
    classes.NotCondition: lambda a: 1 - a,
    classes.Conj: lambda a: a,
    classes.Real: lambda a: a,
    classes.Imag: lambda a: 0,
}


def tensor(shape: tuple[int, ...], entry: Callable[..., Scalar]) -> Value:
    """Return the value whose entry at each index is `entry(*index)`."""
    if not shape:
        return entry()
    result = np.empty(shape, dtype=object)
    for index in np.ndindex(shape):
        result[index] = entry(*index)
    return result


def derivative_order(node: classes.Expr) -> tuple[classes.Expr, int]:
    """Return what is under a stack of gradients, and their number."""
    order = 0
    while isinstance(node, classes.Grad):
        node, order = node.ufl_operands[0], order + 1
    return node, order


def _array(value: Value) -> np.ndarray:
    if isinstance(value, np.ndarray):
        return value
    boxed = np.empty((), dtype=object)
    boxed[()] = value
    return boxed


def _is_negation(value: Scalar) -> bool:
    return type(value) is Expression and value.operation == "negate"


class Translation(ABC):
    """Walks UFL from the leaves up, and remembers each node. A subclass says what the terminals stand for.

    Equal UFL arithmetic gives the very same `Expression`, whatever order UFL has put the operands in.
    """

    def __init__(self) -> None:
        self._known: dict[str, dict[int, Value]] = {"+": {}, "-": {}}
        self._alive: list[classes.Expr] = []  # keeps ids unique: UFL drops some nodes when it compares them
        self._keys: dict[Expression, tuple[int, int]] = {}
        self._lower = LowerCompoundAlgebra()
        self._elementwise: dict[type, Callable[..., Scalar]] = {
            **_ELEMENTWISE,
            classes.Sum: self.add,
            classes.Product: self.multiply,
            classes.Division: lambda a, b: self.multiply(a, reciprocal(b)),
            classes.Conditional: self.choose,
            classes.BesselJ: lambda order, a: apply("besselj", order, a),
        }
        self._structural: dict[type, Callable[..., Value]] = {
            classes.Indexed: self._indexed,
            classes.ComponentTensor: self._component_tensor,
            classes.IndexSum: self._index_sum,
            classes.ListTensor: lambda node, *rows: np.stack([_array(row) for row in rows]),
        }

    @abstractmethod
    def leaf(self, node: classes.Expr, side: str) -> Value:
        """Return the value of a terminal, of a gradient of one, or of an operator that has no scalar counterpart."""

    def variable(self, node: classes.Expr, side: str) -> Value:
        """Return the value of a `ufl.variable`."""
        return self(node.ufl_operands[0], side)

    def __call__(self, root: classes.Expr, side: str = "+") -> Value:
        """Return the value of a UFL expression on one side of a facet. Within a cell the side is "+"."""
        known, stack, elementwise = self._known[side], [root], self._elementwise
        while stack:
            node = stack[-1]
            if id(node) in known:
                stack.pop()
                continue
            kind = node._ufl_class_
            if kind not in elementwise and kind not in self._structural:
                known[id(node)] = self._other(node, side)
                self._alive.append(stack.pop())
                continue
            missing = [operand for operand in node.ufl_operands if id(operand) not in known]
            if missing:
                stack += missing
                continue
            operands = [known[id(operand)] for operand in node.ufl_operands]
            if kind not in elementwise:
                value = self._structural[kind](node, *operands)
            elif np.ndarray in map(type, operands):
                value = self._broadcast(elementwise[kind], node, operands)
            else:
                value = elementwise[kind](*operands)
            known[id(node)] = value
            self._alive.append(stack.pop())
        return known[id(root)]

    def _other(self, node: classes.Expr, side: str) -> Value:
        if isinstance(node, classes.RealValue):
            return node.value()
        if isinstance(node, classes.MultiIndex):
            return node
        if isinstance(node, classes.Zero):
            return tensor(node.ufl_shape + node.ufl_index_dimensions, lambda *index: 0)
        if isinstance(node, classes.Identity):
            return tensor(node.ufl_shape, lambda i, j: int(i == j))
        if isinstance(node, classes.Restricted):
            return self(node.ufl_operands[0], node.side())
        if isinstance(node, classes.Variable):
            return self.variable(node, side)
        if isinstance(node, classes.CompoundTensorOperator):
            return self(self._lower(node, *node.ufl_operands), side)
        if isinstance(node, classes.Derivative) and not isinstance(derivative_order(node)[0], classes.Terminal):
            expanded = apply_derivatives(apply_algebra_lowering(node))
            if expanded != node:
                return self(expanded, side)
        return self.leaf(node, side)

    def _key(self, value: Scalar) -> tuple[int, int]:
        """An order that ignores constants as far as it can, so that one compiled kernel serves all their values."""
        if type(value) is not Expression:
            return (0, hash(value)) if is_number(value) else (zlib.crc32(str(value).encode()), 0)
        if (key := self._keys.get(value)) is None:
            shapes, numbers = zip(*map(self._key, value.operands))
            key = self._keys[value] = hash((zlib.crc32(value.operation.encode()), shapes)), hash(numbers)
        return key

    def _sorted(self, a: Scalar, b: Scalar) -> tuple[Scalar, Scalar]:
        swap = type(a) is Expression and type(b) is Expression and self._key(b) < self._key(a)
        return (b, a) if swap else (a, b)

    def add(self, a: Scalar, b: Scalar) -> Scalar:
        if _is_negation(a):
            return -self.add(-a, -b) if _is_negation(b) else b - -a
        if _is_negation(b):
            return a - -b
        a, b = self._sorted(a, b)
        return a + b

    def multiply(self, a: Scalar, b: Scalar) -> Scalar:
        if _is_negation(a):
            return -self.multiply(-a, b)
        if _is_negation(b):
            return -self.multiply(a, -b)
        a, b = self._sorted(a, b)
        return a * b

    def choose(self, condition: Scalar, a: Scalar, b: Scalar) -> Scalar:
        if type(condition) is not Expression:
            return a if condition else b
        if condition.operation == "where" and condition.operands[1:] == (1, 0):  # "where" tests for zero by itself
            condition = condition.operands[0]
        if condition.operation == "less" and is_number(a) and is_number(b) and (a, b) == (1, 0):
            return condition
        return apply("where", condition, a, b)

    @staticmethod
    def _broadcast(function: Callable[..., Scalar], node: classes.Expr, values: list[Value]) -> Value:
        free = sorted({index for operand in node.ufl_operands for index in operand.ufl_free_indices})
        aligned = []
        for operand, value in zip(node.ufl_operands, values):
            sizes = dict(zip(operand.ufl_free_indices, operand.ufl_index_dimensions))
            aligned.append(_array(value).reshape(*operand.ufl_shape, *(sizes.get(index, 1) for index in free), 1))
        return np.frompyfunc(function, len(values), 1)(*aligned)[..., 0]

    @staticmethod
    def _indexed(node: classes.Expr, value: Value, indices: classes.MultiIndex) -> Value:
        ranges = dict(zip(node.ufl_free_indices, np.ix_(*map(range, node.ufl_index_dimensions))))
        chosen = [int(index) if isinstance(index, classes.FixedIndex) else ranges[index.count()] for index in indices]
        return value[(*chosen, *(ranges[index] for index in node.ufl_operands[0].ufl_free_indices))]

    @staticmethod
    def _component_tensor(node: classes.Expr, value: Value, indices: classes.MultiIndex) -> Value:
        free = node.ufl_operands[0].ufl_free_indices
        return value.transpose([free.index(k) for k in (*(index.count() for index in indices), *node.ufl_free_indices)])

    def _index_sum(self, node: classes.Expr, value: Value, indices: classes.MultiIndex) -> Value:
        axis = len(node.ufl_shape) + node.ufl_operands[0].ufl_free_indices.index(indices[0].count())
        rows = np.moveaxis(value, axis, -1)
        return tensor(rows.shape[:-1], lambda *index: reduce(self.add, rows[index]))
