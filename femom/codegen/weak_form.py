"""The pointwise description of a DG operator."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from femom.fem.reference import Array
from femom.fem.space import Space
from femom.symbolic.expression import Expression, Scalar, symbols

ELECTRIC_FIELD = symbols("E", 3)
MAGNETIC_FIELD = symbols("B", 3)


def inside(size: int) -> list[Expression]:
    """The state in the cell."""
    return symbols("inside", size)


def outside(size: int) -> list[Expression]:
    """The state across a facet."""
    return symbols("outside", size)


def outflow(size: int) -> list[Expression]:
    """All that leaves through a facet, for the totals of a wall."""
    return symbols("outflow", size)


def gradient(count: int, dimension: int) -> list[list[Expression]]:
    return [symbols(f"gradient{component}_", dimension) for component in range(count)]


def normal(dimension: int) -> list[Expression]:
    return symbols("normal", dimension)


def bind(variables: Sequence[Expression], values: Sequence[Scalar] | Array) -> dict[str, Scalar]:
    """The argument of `evaluate` that gives the variables these values."""
    return {variable.operands[0]: values[k] for k, variable in enumerate(variables)}


@dataclass(frozen=True)
class Wall:
    """A boundary condition: the state to put outside, the components that may not cross, and integrands to total."""

    markers: tuple[int, ...]
    outside: Sequence[Scalar]
    sealed: Sequence[int] = ()
    totals: Sequence[Scalar] = ()


@dataclass(frozen=True)
class WeakForm:
    """For every DG test function w, and every test function e of the electric field:

        (∂t U, w) = (source, w) + (flux, ∇w) − ∮ (crossing + shared) w        load(e) = (current, e)

    `crossing` changes sign with the side of a facet, and `shared` does not. `totals` are integrated over the mesh.
    The entries are expressions in this module's symbols, position and time. With no `source`, there is no rate.
    """

    size: int = 0
    differentiated: int = 0
    source: Sequence[Scalar] = ()
    flux: Sequence[Sequence[Scalar]] = ()
    crossing: Sequence[Scalar] = ()
    shared: Sequence[Scalar] = ()
    walls: Sequence[Wall] = ()
    current: Sequence[Scalar] = (0, 0, 0)
    totals: Sequence[Scalar] = ()


class LocalFields:
    """The local vectors of E and B that operators read, and that of the current, which they add to."""

    def __init__(self, electric: Space | None = None, magnetic: Space | None = None) -> None:
        self.electric_space, self.magnetic_space = electric, magnetic
        self.electric = np.zeros(electric.local_size if electric else 0)
        self.magnetic = np.zeros(magnetic.local_size if magnetic else 0)
        self.current = np.zeros_like(self.electric)
        self._arriving: list[tuple[Space, Array]] = []

    def set(self, electric: Array, magnetic: Array | None = None) -> None:
        """Take the owned values, and start to fetch the ghosts."""
        self.wait()
        for space, local, owned in (
            (self.electric_space, self.electric, electric),
            (self.magnetic_space, self.magnetic, magnetic),
        ):
            if space is not None:
                local[: space.size] = owned
                if space.domain.comm.size > 1:
                    space.halo.begin(local[: space.size], local[space.size :])
                    self._arriving.append((space, local))

    def wait(self) -> None:
        """Return when the ghosts are there."""
        while self._arriving:
            space, local = self._arriving.pop()
            space.halo.end(local[: space.size], local[space.size :])


class Operator(Protocol):
    def __call__(self, time: float, state: Array | None = None, rate: Array | None = None) -> Array:
        """Write the rate, add to the current, and give this rank's share of the totals: the form's, then the walls'."""
