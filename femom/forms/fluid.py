"""The DG weak form of a closure."""

from collections.abc import Sequence

from femom.codegen import weak_form as variables
from femom.codegen.weak_form import Wall, WeakForm
from femom.physics.closures.base import Closure
from femom.physics.law import Law
from femom.symbolic.calculus import directional_derivative
from femom.symbolic.expression import Scalar
from femom.symbolic.functions import dot, maximum, sqrt
from femom.symbolic.tracing import POSITION, TIME


class FluidForms:
    """The terms of one closure and law, on a mesh of some dimension."""

    def __init__(self, closure: Closure, law: Law, dimension: int) -> None:
        self.closure, self.law, self.dimension = closure, law, dimension
        self.x = POSITION[:dimension]
        self.inside, self.outside = variables.inside(closure.size), variables.outside(closure.size)
        self.normal = variables.normal(dimension)
        # On facets the normal goes into G first, which saves the work of the other directions.
        self._along = Law(lambda u, x, t: [dot(law.G(u, x, t), self.normal)])

    def speed(self, state: Sequence[Scalar], direction: Sequence[Scalar]) -> Scalar:
        return self.closure.signal_speed(state, self.law, self.x, TIME, direction)

    def centre_velocity(self) -> list[Scalar]:
        return list(self.law.G(self.closure.centre(self.inside), self.x, TIME)[: self.dimension])

    def top_speed(self, state: Sequence[Scalar]) -> Scalar:
        """A bound on the signal speed in all directions."""
        axes = [[int(i == j) for i in range(self.dimension)] for j in range(self.dimension)]
        speeds = [self.speed(state, axis) for axis in axes]
        return sqrt(dot(speeds, speeds))

    def normal_flux(self, state: Sequence[Scalar]) -> list[Scalar]:
        return [row[0] for row in self.closure.balance(state, self._along, self.x, TIME).flux]

    def crossing(self) -> list[Scalar]:
        """The Rusanov flux: {f}·n − λ (U⁺ − U⁻)/2."""
        speed = maximum(self.speed(self.inside, self.normal), self.speed(self.outside, self.normal))
        terms = zip(
            self.normal_flux(self.inside), self.normal_flux(self.outside), self.inside, self.outside, strict=True
        )
        return [(near_flux + far_flux - speed * (far - near)) * 0.5 for near_flux, far_flux, near, far in terms]

    def shared(self) -> list[Scalar]:
        """Each side's half of a non-conservative product: its value at the mean state, with the jump for a gradient."""
        pairs = list(zip(self.inside, self.outside, strict=True))
        balance = self.closure.balance([(near + far) * 0.5 for near, far in pairs], self._along, self.x, TIME)
        return balance.transport([[(far - near) * 0.5] for near, far in pairs[: self.closure.differentiated]])

    def energy(self) -> Scalar:
        return self.closure.averages(self.inside, lambda u: [self.law.energy(u, self.x, TIME)])[0]

    def energy_outflow(self) -> Scalar:
        """The energy that leaves with the numerical flux: its own flux, and the linear part of the rest."""
        (own,) = self.closure.averages(
            self.inside, lambda u: [self.law.energy(u, self.x, TIME) * dot(self.law.G(u, self.x, TIME), self.normal)]
        )
        excess = zip(self.inside, variables.outflow(self.closure.size), self.normal_flux(self.inside), strict=True)
        return own + directional_derivative([self.energy()], {u: total - flux for u, total, flux in excess})[0]

    def weak_form(
        self, walls: Sequence[Wall], charge: float, totals: Sequence[Scalar], forcing: Sequence[Scalar]
    ) -> WeakForm:
        closure = self.closure
        balance = closure.balance(self.inside, self.law, self.x, TIME)
        transport = balance.transport(variables.gradient(closure.differentiated, self.dimension))
        return WeakForm(
            size=closure.size,
            differentiated=closure.differentiated,
            source=[a - b + c for a, b, c in zip(balance.source, transport, forcing, strict=True)],
            flux=[row[: self.dimension] for row in balance.flux],
            crossing=self.crossing(),
            shared=self.shared(),
            walls=walls,
            # The density's own flux, at its own quadrature points: that makes Gauss's law an invariant.
            current=[each * charge for each in balance.flux[closure.density_slot]],
            totals=totals,
        )
