"""Relaxation of a species to its own Maxwellian."""

from femom.physics.collisions.base import Operator, Partner
from femom.symbolic.expression import Scalar


class Relaxation(Operator):
    """∂t g = ν (M − g), where M is the Maxwellian with the density, momentum and energy of g (BGK)."""

    moves_energy = False

    def relaxations(self) -> dict[Partner, Scalar]:
        return {own: self.rate * own.present for own in self.species if not own.closure.always_maxwellian}

    def transfers(self) -> dict[Partner, list[Scalar]]:
        return {own: [0] * (own.closure.dimensions + 1) for own in self.species}
