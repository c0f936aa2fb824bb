"""Relaxation of a species to its own Maxwellian."""

from femom.physics.collisions.base import Operator, Partner
from femom.symbolic.calculus import derivative
from femom.symbolic.expression import Scalar, is_zero, symbols


class Relaxation(Operator):
    """∂t g = ν (M − g), where M is the Maxwellian with the density, momentum and energy of g (BGK)."""

    moves_energy = False

    def relaxations(self) -> dict[Partner, Scalar]:
        return {own: self.rate * own.present for own in self.species if not own.closure.always_maxwellian}

    def rates(self) -> list[list[Scalar]]:
        (own,) = self.species
        rate, target = self.relaxations().get(own, 0), own.closure.equilibrium(own.density, own.velocity, own.variance)
        rates = [rate * (a - b) for a, b in zip(target, own.state, strict=True)]
        return [with_totals(own, rates, [0] * (own.closure.dimensions + 1))]


def with_totals(species: Partner, rates: list[Scalar], totals: list[Scalar]) -> list[Scalar]:
    """Return the same rates, rewritten so that those of momentum and energy are `totals` in their last digit too.

    Otherwise the rounding error of a large rate times a moment would enter what is conserved.
    """
    rates, unknowns = list(rates), symbols("unknown", len(rates))
    for quantity, total in zip(species.closure.momentum_and_energy(unknowns), totals, strict=True):
        weights = [derivative([quantity], each)[0] for each in unknowns]
        *others, last = (k for k, weight in enumerate(weights) if not is_zero(weight))
        rates[last] = (total - sum(weights[k] * rates[k] for k in others)) / weights[last]
    return rates
