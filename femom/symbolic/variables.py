"""Symbols for the quantities at one point of a mesh."""

from collections.abc import Sequence
from typing import Any

from femom.symbolic.expression import Expression, Scalar, symbols


def inside(size: int) -> list[Expression]:
    """The state in the cell."""
    return symbols("inside", size)


def outside(size: int) -> list[Expression]:
    """The state across a facet."""
    return symbols("outside", size)


def coupled(number: int, size: int) -> list[Expression]:
    """The state of another discontinuous unknown, at the same point."""
    return symbols(f"coupled{number}_", size)


def gradient(count: int, dimension: int) -> list[list[Expression]]:
    """[component][axis]: the gradient of the state's first components."""
    return [symbols(f"gradient{component}_", dimension) for component in range(count)]


def normal(dimension: int) -> list[Expression]:
    """The unit normal that points out of the cell."""
    return symbols("normal", dimension)


def bind(variables: Sequence[Expression], values: Any) -> dict[str, Scalar]:
    """Return the argument of `evaluate` that gives the variables these values."""
    return {variable.operands[0]: values[k] for k, variable in enumerate(variables)}
