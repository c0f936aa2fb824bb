"""Masks for functions with a limited domain, such as tables.

Expressions evaluate both branches of `where(x < 1, f(x), 0)`, and both factors of `(x < 1) * f(x)`. So f gets the
condition as one more argument, and refuses a point outside its domain only where that mask is not zero.
"""

from collections.abc import Iterable, Sequence

from femom.symbolic.expression import Expression, Scalar, evaluate, free_symbols, in_order, is_number
from femom.symbolic.external import External, calls
from femom.symbolic.functions import apply, maximum


class Limited(External):
    """A function of `arity` arguments. One more may follow, which is zero at points whose value is not used."""

    arity: int


def limited_calls(roots: Iterable[Scalar]) -> list[Expression]:
    return [node for node in calls(roots) if isinstance(node.operands[0], Limited)]


def guarded(root: Scalar) -> Scalar:
    """Return the same expression, with a mask added to each call of a `Limited` function."""
    if not (limited := limited_calls([root])):
        return root
    needed, conditions = _needed(root), {}
    for node in limited:
        # A condition on position would turn a cheap function of time into a field, and says nothing of its range.
        timed = [{name == "t" for name in free_symbols(roots)} for roots in ([needed[node]], _arguments(node))]
        conditions[node] = [needed[node]] if timed[0] & timed[1] else []
    return _with_conditions([root], conditions)[0]


def lenient(roots: Sequence[Scalar]) -> list[Scalar]:
    """Return the same expressions without range checks, for sampling beyond the mesh or the end of a run."""
    limited = limited_calls(roots)
    return _with_conditions(roots, {node: [0] for node in limited}) if limited else list(roots)


def require_in_range(roots: Iterable[Scalar], time: float) -> None:
    """Raise InputError if a `Limited` function of time alone has no value at this time."""
    evaluate([node for node in limited_calls(roots) if free_symbols([node]) == {"t"}], {"t": time})


def _arguments(call: Expression) -> tuple[Scalar, ...]:
    return call.operands[1 : 1 + call.operands[0].arity]


def _with_conditions(roots: Sequence[Scalar], conditions: dict[Expression, list[Scalar]]) -> list[Scalar]:
    """`conditions` has inner calls before outer ones."""
    rebuilt: dict[Expression, Scalar] = {}
    for node, condition in conditions.items():
        rebuilt[node] = apply("call", node.operands[0], *evaluate(_arguments(node), {}, rebuilt), *condition)
    return evaluate(roots, {}, rebuilt)


def _needed(root: Expression) -> dict[Expression, Scalar]:
    """For each node, an expression that is 1 where the root depends on it, and else 0."""
    order, supports = in_order([root]), dict[Expression, Scalar]()
    for node in order:
        supports[node] = _support(node, supports)
    needed: dict[Expression, Scalar] = {root: 1}
    for node in reversed(order):
        conditions: list[Scalar] = [1] * len(node.operands)
        if node.operation == "multiply":
            conditions = [supports.get(factor, 1) for factor in node.operands[::-1]]
        elif node.operation == "where" and not limited_calls(node.operands[:1]):
            holds = abs(node.operands[0]) > 0
            conditions = [1, holds, 1 - holds]
        for operand, condition in zip(node.operands, conditions):
            if isinstance(operand, Expression):
                here = needed[node] * condition
                before = needed.get(operand, here)
                needed[operand] = 1 if is_number(here) or is_number(before) else maximum(before, here)
    return needed


def _support(node: Expression, supports: dict[Expression, Scalar]) -> Scalar:
    """The product of the comparisons that are factors of a node."""
    first, last = node.operands[0], node.operands[-1]
    if node.operation == "less":
        return 1 if limited_calls([node]) else node
    if node.operation == "subtract" and is_number(first) and first == 1 and supports[last] is last:
        return node
    if node.operation in ("multiply", "negate"):
        return supports.get(first, 1) * (supports.get(last, 1) if node.operation == "multiply" else 1)
    return 1
