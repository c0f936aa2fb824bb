"""Taking expressions apart by what they depend on: time, position, or anything else."""

from collections.abc import Sequence

from femom.symbolic.expression import Expression, Scalar, in_order

ON_TIME, ON_POSITION, ON_STATE = 1, 2, 4


def dependence(roots: Sequence[Scalar]) -> dict[Expression, int]:
    """Return what each node depends on, as a bit mask of ON_TIME, ON_POSITION and ON_STATE."""
    kinds: dict[Expression, int] = {}
    for node in in_order(roots):
        if node.operation == "symbol":
            name = node.operands[0]
            kinds[node] = ON_TIME if name == "t" else ON_POSITION if name in ("x", "y", "z") else ON_STATE
        else:
            kinds[node] = 0
            for operand in node.operands:
                kinds[node] |= kinds.get(operand, 0)
    return kinds


def largest_parts(roots: Sequence[Scalar], kind: int) -> list[Expression]:
    """Return the largest subexpressions that depend on time alone, or on position alone."""
    kinds = dependence(roots)
    used = [*roots, *(operand for node in kinds if kinds[node] != kind for operand in node.operands)]
    return list(dict.fromkeys(node for node in used if kinds.get(node) == kind))


def summands(root: Scalar, most: int = 32) -> list[Scalar]:
    """Return terms that add up to an expression, with as many functions of time as possible kept apart."""
    parts: dict[Expression, list[Scalar]] = {}
    for node, kind in dependence([root]).items():
        split = [parts.get(operand, [operand]) for operand in node.operands]
        found = [node]
        if kind & ON_TIME and node.operation in ("add", "subtract", "negate"):
            found = [*sum(split[:-1], []), *(term if node.operation == "add" else -term for term in split[-1])]
        elif kind & ON_TIME and node.operation == "multiply" and min(map(len, split)) == 1:
            found = [a * b for a in split[0] for b in split[1]]
        parts[node] = found if len(found) <= most else [node]
    return parts.get(root, [root])
