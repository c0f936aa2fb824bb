"""The given functions of time that drive a run."""

from collections.abc import Iterable
from dataclasses import dataclass

from femom.symbolic.expression import Scalar

# An explicit step already follows all that the mesh can carry. It need only integrate a source, which is easier.
INTEGRATED = 0.2


@dataclass(frozen=True, eq=False)
class Driver:
    """A function of position and time, in the solver's units."""

    key: str  # as the user knows it
    value: Scalar
    markers: tuple[int, ...] | None = None  # of the boundary where it acts, if not in the cells
    electromagnetic: bool = False  # whether it is a field or a current, and so can be weighed against E and B
    safety: float = 1.0  # the safety factor: the share of its rate of change that the step must resolve


def drivers_of(
    key: str,
    values: Iterable[Scalar],
    markers: tuple[int, ...] | None = None,
    electromagnetic: bool = False,
    safety: float = 1.0,
) -> list[Driver]:
    return [Driver(key, value, markers, electromagnetic, safety) for value in values]
