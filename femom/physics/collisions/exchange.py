"""The exchange of momentum and energy between two species."""

from femom.physics.collisions.base import Friction, Operator, Partner
from femom.symbolic.expression import Scalar
from femom.symbolic.functions import apply, dot, maximum


class Exchange(Operator):
    """The first species a feels the second, b, at the rate ν, and b feels a at the rate ν m_a n_a/(m_b n_b):

        m_a n_a dv_a/dt = m_a n_a ν (v_b − v_a)
        dQ_a/dt = n_a ν m_a/(m_a + m_b) (f (T_b − T_a) + m_b |v_b − v_a|²)

    Q is the thermal energy in a unit volume, and f the number of directions that both have a temperature in.
    These are the exact rates for Maxwell molecules. Nothing happens where either species is absent.
    """

    def frictions(self) -> list[Friction]:
        a, b = self.species
        freedoms, share = (
            apply("minimum", *(each.closure.kinetic_freedoms for each in (a, b))),
            a.mass / (a.mass + b.mass),
        )
        rate = self.rate * (a.present * b.present)
        back = rate * a.density * b.per_particle * (a.inertia / b.inertia)
        return [
            Friction(a, rate, freedoms * share, 1 - share, b),
            Friction(b, back, freedoms * (1 - share), share, a),
        ]

    def transfers(self) -> dict[Partner, list[Scalar]]:
        (a, b), friction = self.species, self.frictions()[0]
        velocities, variances = {a: a.velocity, b: b.velocity}, {b: b.variance}
        slip = [there - here for here, there in zip(a.velocity, b.velocity, strict=True)]
        heat = friction.conduction * (friction.other_variance(variances) - a.variance)
        power = dot(slip, a.velocity) + heat + friction.heat_of_friction(velocities)
        gains = [each * (friction.rate * a.density) for each in (*slip, power)]
        return {a: gains, b: [gain * -(a.inertia / b.inertia) for gain in gains]}

    def fastest(self) -> Scalar:
        """Also where one of them is absent, since it may arrive within a step."""
        a, b = self.species
        back = abs(a.density) / maximum(b.density, b.floor) * (a.inertia / b.inertia)
        return self.rate * (a.closure.degree + back * b.closure.degree)

    def slowest(self) -> Scalar:
        return sum(each.rate * (each.conduction / each.species.closure.kinetic_freedoms) for each in self.frictions())
