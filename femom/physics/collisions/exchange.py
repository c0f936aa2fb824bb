"""The exchange of momentum and energy between two species."""

from femom.physics.collisions.base import Friction, Operator, scattered
from femom.physics.collisions.relaxation import with_totals
from femom.symbolic.expression import Scalar
from femom.symbolic.functions import dot


class Exchange(Operator):
    """The first species a feels the second, b, at the rate ν, and b feels a at the rate ν m_a n_a/(m_b n_b):

        m_a n_a dv_a/dt = m_a n_a ν (v_b − v_a)
        dQ_a/dt = n_a ν m_a/(m_a + m_b) (f (T_b − T_a) + m_b |v_b − v_a|²)

    Q is the thermal energy in a unit volume, and f the number of directions that both have a temperature in.
    These are the exact rates for Maxwell molecules. Nothing happens where either species is absent.
    """

    def frictions(self) -> list[Friction]:
        a, b = self.species
        freedoms, share = min(each.closure.kinetic_freedoms for each in self.species), a.mass / (a.mass + b.mass)
        rate = self.rate * (a.present * b.present)
        back = rate * a.density * b.per_particle * (a.inertia / b.inertia)
        return [
            Friction(a, rate, freedoms * share, 1 - share, b),
            Friction(b, back, freedoms * (1 - share), share, a),
        ]

    def transfer(self) -> list[Scalar]:
        """Return the rates at which the first species gains momentum and energy, for a unit inertia."""
        (a, b), friction = self.species, self.frictions()[0]
        velocities, variances = {a: a.velocity, b: b.velocity}, {b: b.variance}
        slip = [there - here for here, there in zip(a.velocity, b.velocity, strict=True)]
        heat = friction.conduction * (friction.other_variance(variances) - a.variance)
        power = dot(slip, a.velocity) + heat + friction.heat_of_friction(velocities)
        return [each * (friction.rate * a.density) for each in (*slip, power)]

    def rates(self) -> list[list[Scalar]]:
        (a, b), gains = self.species, self.transfer()
        losses = [each * -(a.inertia / b.inertia) for each in gains]
        pairs = zip(self.frictions(), (gains, losses), strict=True)
        return [with_totals(each.species, scattered(each), totals) for each, totals in pairs]

    def slowest(self) -> Scalar:
        return sum(each.rate * (each.conduction / each.species.closure.kinetic_freedoms) for each in self.frictions())
