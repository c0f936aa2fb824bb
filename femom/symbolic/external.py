"""Functions that have no formula, such as an interpolant or data on a mesh, as nodes of an expression."""

from abc import ABC, abstractmethod
from collections.abc import Iterable

import numpy as np

from femom.arrays import Array
from femom.symbolic.expression import Expression, Scalar, in_order
from femom.symbolic.functions import apply


class External(ABC):
    """A real function that is known only by its values. Calling it on expressions gives a "call" node."""

    def __init__(self, label: str) -> None:
        self.label = label
        self._partials: dict[int, External] = {}

    def __call__(self, *arguments: Scalar) -> Scalar:
        return apply("call", self, *arguments)

    def __str__(self) -> str:
        return self.label

    @abstractmethod
    def values(self, *arguments: Array) -> Array:
        """Return the values for one-dimensional arrays of arguments."""

    def extremes(self, low: Array, high: Array) -> tuple[Array, Array] | None:
        """Return the least and greatest values in boxes of arguments [argument, ...], if they are known."""
        return None

    def partial(self, argument: int) -> "External":
        """Return the derivative by one argument."""
        if argument not in self._partials:
            self._partials[argument] = self._differentiated(argument)
        return self._partials[argument]

    def _differentiated(self, argument: int) -> "External":
        return _Difference(self, argument)


class _Difference(External):
    """A central difference that never leaves the range of its arguments, where the function may be undefined."""

    def __init__(self, function: External, argument: int) -> None:
        super().__init__(f"the slope of {function.label}")
        self._function, self._argument = function, argument

    def values(self, *arguments: Array) -> Array:
        k, along = self._argument, arguments[self._argument]
        if not len(along):
            return along
        step = 1e-6 * np.ptp(along)
        low, high = (np.clip(along + shift, along.min(), along.max()) for shift in (-step, step))
        below, above = (self._function.values(*arguments[:k], end, *arguments[k + 1 :]) for end in (low, high))
        return (above - below) / np.where(high > low, high - low, np.inf)


def calls(roots: Iterable[Scalar], kind: type[External] = External) -> list[Expression]:
    """Return the nodes that call an external function of this kind. The function is a node's first operand."""
    return [node for node in in_order(roots) if node.operation == "call" and isinstance(node.operands[0], kind)]
