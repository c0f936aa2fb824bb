"""What Maxwell's and Poisson's equations share: an electric field that obeys Gauss's law."""

from functools import cached_property

import numpy as np

from femom.arrays import Array
from femom.codegen.variables import FieldVariable
from femom.coupling.context import Context
from femom.coupling.fields import FieldModel
from femom.coupling.sides import solid_markers
from femom.fem.space import ELECTRIC, POTENTIAL, Space, magnetic_families
from femom.fields.conductors import Conductors
from femom.fields.gauss import Gauss
from femom.problem.fields import SelfConsistent
from femom.solvers.mass import Mass
from femom.system.budget import Budget
from femom.system.unknowns import Unknown


class SolvedFields(FieldModel):
    """`left_charge` is (ρ, φ) of what currents other than the species' have left, such as those of conduction."""

    potential_space: Space
    electric: FieldVariable
    model: SelfConsistent
    conductors: Conductors
    mass: Mass
    gauss: Gauss
    left_charge: Unknown

    def __init__(self, context: Context, has_magnetic: bool) -> None:
        domain, variables = context.domain, context.variables
        self.potential_space = Space(domain, POTENTIAL)
        self.electric = variables.field_variable(Space(domain, ELECTRIC))
        self.magnetic = variables.field_variable(Space(domain, magnetic_families(domain))) if has_magnetic else None
        super().__init__(context)

    def _gauss(self) -> Gauss:
        context, conductors = self.context, self.conductors
        # A uniform background fills the cells that the species may be in.
        solid = solid_markers(context.problem, self.domain.mesh) if context.problem.species else ()
        given = conductors.grounded_markers, list(conductors.floating.values())
        return Gauss(
            self.potential_space, self.mass, context.solvers, *given, ~np.isin(self.domain.mesh.cell_markers, solid)
        )

    @cached_property
    def _landing(self) -> dict[Budget, Array]:
        """For the mass budgets at floating conductors, the charge that a unit of each takes from every conductor."""
        keys, charges = list(map(str, self.conductors.floating)), {s.name: s.charge for s in self.context.species}
        return {
            budget: -charges[budget.receiver] * (np.array(keys) == budget.source)
            for budget in self.context.ledger.slots
            if budget.quantity == "mass" and budget.source in keys
        }

    def landed(self, state: Array) -> Array:
        """Return (ρ, φ) of what the species have brought to the floating conductors."""
        totals, keys = self.context.ledger.totals(state), self.conductors.floating
        charges = sum((totals[budget] * factors for budget, factors in self._landing.items()), np.zeros(len(keys)))
        return self.conductors.spread(dict(zip(keys, charges, strict=True)))

    def charge(self, state: Array) -> Array:
        """Return (ρ, φ) of the species, and of what has landed on dielectrics and floating conductors."""
        return super().charge(state) + self.landed(state) if self.conductors.floating else super().charge(state)

    def _each_charge(self, state: Array) -> list[Array]:
        return [charge.load(state) for charge in self.charges] + [self.landed(state)] * bool(self.conductors.floating)

    def left(self, state: Array) -> list[Array]:
        return [state[self.left_charge.block]] if self.left_charge in self.unknowns else []

    def grounded_field(self, charge: Array, state: Array) -> tuple[Array, Array]:
        """Return the potential and the local unknowns of E between grounded walls, for this charge of the species."""
        conducted = state[self.left_charge.block] if self.medium.conductivity else 0
        potential = self.gauss.potential_of(charge + self.gauss.background + conducted)
        return potential, self.mass.space.halo.with_ghosts(-self.gauss.gradient_of(potential))

    @property
    def _free_mass(self) -> Mass:
        """A mass matrix that does not hold E at zero where conductors meet."""
        return self.mass

    def columns(self, time: float, state: Array) -> dict[str, float]:
        """A conductor's charge comes from the field, so what has landed on one that floats is not counted in."""
        if not self.conductors.sides:
            return {}
        surface = self.gauss.surface_charge(self.electric.owned, super().charge(state), self._free_mass)
        unit = self.scales.charge_density * self.scales.volume
        return {f"charge_on.{key}": total * unit for key, total in self.conductors.charges(surface).items()}
