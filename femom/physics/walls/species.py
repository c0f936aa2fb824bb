"""What a wall does to a species."""

from abc import ABC, abstractmethod

from femom.physics.hierarchy import Hierarchy
from femom.physics.law import Vector
from femom.symbolic.expression import Scalar
from femom.symbolic.functions import dot


class SpeciesWall(ABC):
    """A fluid meets the wall as it would a neighbouring cell in the state `outside`."""

    closed = False  # no mass crosses, and particles bounce; otherwise they are absorbed
    injects = False  # the boundary's `inflow` profile enters

    @abstractmethod
    def outside(self, hierarchy: Hierarchy, given: Vector) -> list[Scalar]:
        """Return the state beyond the wall. `given` is the inflow's state, or else the initial one."""


class Reflecting(SpeciesWall):
    """A mirror."""

    closed = True

    def outside(self, hierarchy: Hierarchy, given: Vector) -> list[Scalar]:
        return hierarchy.closure.reflected(hierarchy.state, hierarchy.normal)


class Open(SpeciesWall):
    """The fluid goes on beyond the wall as it is inside."""

    def outside(self, hierarchy: Hierarchy, given: Vector) -> list[Scalar]:
        flows_inwards = dot(hierarchy.centre_velocity(), hierarchy.normal) < 0
        return hierarchy.closure.beyond_opening(hierarchy.state, given, flows_inwards)


class Inflow(SpeciesWall):
    """A reservoir in a given state."""

    injects = True

    def outside(self, hierarchy: Hierarchy, given: Vector) -> list[Scalar]:
        return list(given)
