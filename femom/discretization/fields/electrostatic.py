"""E from Poisson's equation, solved anew at every stage."""

import numpy as np

from femom.context import Context, Flow
from femom.errors import InputError
from femom.fem.domain import at_positions
from femom.fem.reference import Array
from femom.discretization.fields.base import Charge, FieldSolver
from femom.discretization.fields.gauss import Gauss
from femom.discretization.fields.mass import Mass
from femom.problem.fields import Electrostatic
from femom.symbolic.expression import Scalar, is_zero


class ElectrostaticSolver(FieldSolver):
    def __init__(self, context: Context, model: Electrostatic) -> None:
        super().__init__(context)
        assert self.local.electric_space is not None
        self._model = model
        self.mass = Mass(context, self.local.electric_space, "mass")
        conductors = [side for side in context.sides if side.conditions.fields == "conductor"]
        for side in context.sides:
            for species in context.problem.species:
                if side not in conductors and species.charge and side.conditions.condition(species.name) != "reflect":
                    raise InputError(
                        f"boundaries.{side.key} lets charge through, so its potential must be known. "
                        'Set fields = "conductor" there.'
                    )
        self.gauss = Gauss(context, self.mass, [marker for side in conductors for marker in side.markers])
        self.extra_charge: Scalar = 0  # a function of position and time, for manufactured solutions
        self._vacuum_field = np.zeros(self.mass.space.size)
        if self.context.needs_current:
            self.flows = [Flow("energy", "electrodes", "fields")]
            self._vacuum_field = self._field_of_electrodes()

    def _field_of_electrodes(self) -> Array:
        space, domain, scales = self.gauss.space, self.context.domain, self.context.scales
        potential, nodes = np.zeros(space.size), domain.reference.nodes
        for side in self.context.sides:
            if not is_zero(side.conditions.potential):
                formula = scales.inside([side.conditions.potential], scales.electric * scales.length)
                dofs = space.boundary_dofs(side.markers)
                values = np.nan_to_num(at_positions(formula, domain.positions(nodes)), nan=np.inf, posinf=np.inf)
                potential[dofs] = space.from_nodes(values[..., 0])[dofs]
                if domain.maximum(abs(potential)) == np.inf:
                    raise InputError(f"boundaries.{side.key}.potential is not finite on that boundary. Check it.")
        field = -self.gauss.gradient_of(potential)
        return field + self.gauss.field_of(self.gauss.residual(field, np.zeros(space.size)))

    def initial_state(self, charges: list[Array]) -> Array:
        if is_zero(self.extra_charge):
            self.gauss.set_background(self._model.background, charges)
        return np.zeros(0)

    def load(self, time: float, state: Array, charge: Charge) -> None:
        total = charge() + self.gauss.background
        if not is_zero(self.extra_charge):
            total += self.gauss.space.load_vector([self.extra_charge], "the manufactured charge", time)
        self.local.set(self.gauss.field_of(total) + self._vacuum_field)

    def rate(self, time: float, rate: Array, flows: Array, with_waves: bool = True) -> None:
        if self.context.needs_current:
            flows[0] = self.mass.space.halo.summed(self.local.current) @ self._vacuum_field

    def energies(self) -> tuple[float, float]:
        return self.mass.energy(self.local.electric[: self.mass.space.size]), 0.0

    def residuals(self, state: Array, charges: list[Array], energy_scale: float) -> tuple[float, float]:
        return self.gauss.relative_residual(self.local.electric[: self.mass.space.size], charges, energy_scale), 0.0
