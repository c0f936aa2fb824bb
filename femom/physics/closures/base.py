"""What the solver needs of a fluid closure."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import prod

from femom.physics.functional import Moments, gaussian_moments
from femom.physics.indices import multi_indices
from femom.physics.law import Law, Vector
from femom.symbolic.expression import Scalar


@dataclass(frozen=True)
class Balance:
    """∂t U + ∂_i flux[·][i] + transport(∇U) = source, at one point.

    `transport` is linear. It takes gradient[c][i] = ∂_i U_c for the components that the closure differentiates.
    """

    flux: list[list[Scalar]]
    source: list[Scalar]
    transport: Callable[[Sequence[Vector]], list[Scalar]]


class Closure(ABC):
    """A closed hierarchy of moments of degree up to `degree` in `dimensions` momentum components."""

    differentiated = 0  # so many leading components of the state appear in non-conservative products
    damping: Scalar = 0  # the rate at which the highest moments are made to decay

    def __init__(self, degree: int, dimensions: int) -> None:
        self.degree = degree
        self.dimensions = dimensions
        self.indices = multi_indices(dimensions, degree)
        self.density_slot = self.differentiated
        self.size = self.differentiated + len(self.indices)

    def moments(self, state: Vector) -> Moments:
        return dict(zip(self.indices, state[self.density_slot :], strict=True))

    @abstractmethod
    def state(self, centre: Vector, moments: Moments) -> list[Scalar]:
        """The state with these moments about this centre."""

    @abstractmethod
    def centred(self, state: Vector) -> tuple[list[Scalar], Moments]:
        """The centre, and the moments about it."""

    @abstractmethod
    def centre(self, state: Vector) -> list[Scalar]:
        """The momentum that the ansatz is expanded about."""

    @abstractmethod
    def balance(self, state: Vector, law: Law, x: Vector, t: Scalar) -> Balance:
        """The equations of motion."""

    @abstractmethod
    def averages(self, state: Vector, functions: Callable[[Vector], Vector]) -> list[Scalar]:
        """∫ h(u) g du for each h in functions(u)."""

    @abstractmethod
    def signal_speed(self, state: Vector, law: Law, x: Vector, t: Scalar, normal: Vector) -> Scalar:
        """A bound on the speed of signals along a unit normal."""

    @abstractmethod
    def reflected(self, state: Vector, normal: Vector) -> list[Scalar]:
        """The state's mirror image in a wall."""


def maxwellian(density: Scalar, widths: Vector, degree: int) -> Moments:
    """The centred moments of a Gaussian with these standard deviations."""
    along = [gaussian_moments(width * width, degree) for width in widths]
    return {
        index: density * prod(along[axis][count] for axis, count in enumerate(index))
        for index in multi_indices(len(widths), degree)
    }
