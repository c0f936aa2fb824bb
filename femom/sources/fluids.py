"""What one source adds to one fluid: its form, its budgets, and what it asks of the step."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from femom.arrays import Array
from femom.codegen.lowering import LabelledForm
from femom.codegen.operators import FormCompiler, Operator
from femom.coupling.species import SpeciesSolver
from femom.fluids.species import FluidSolver
from femom.problem.sources import Source
from femom.sources.births import Births, FluidStates
from femom.sources.forms import creation
from femom.symbolic.calculus import directional_derivative
from femom.symbolic.expression import Scalar, building_graphs, evaluate, symbol
from femom.symbolic.variables import bind

STEP = symbol("step")
SWAMPED = 1e-3  # a cell that holds less than this share of what a step adds takes the velocity of that


class FluidBirths(Births):
    """`changes` is what it adds to ∂t U."""

    species: FluidSolver

    @building_graphs()
    def __init__(self, source: Source, fluid: FluidSolver, states: FluidStates, compiler: FormCompiler) -> None:
        super().__init__(source, fluid, states)
        self._compiler, self._state, profile = compiler, states.symbols[fluid], self.profile
        self.changes = fluid.closure.created(self._state, self.rate, profile.centre, profile.widths[0] ** 2, STEP)
        self.dilutes = bool(fluid.closure.differentiated)  # its centre is no quotient with the density
        self.speed = fluid.hierarchy.top_speed(fluid.closure.equilibrium(1, profile.centre, profile.widths[0] ** 2))
        self.stiffness = fluid.domain.maximum(fluid.domain.stiffness)
        if self.dilutes:
            self.diluted = self._state[fluid.closure.density_slot]
            self._step = compiler.variables.cell_variable(1)
            self._step.values = np.zeros((*fluid.shape[:2], 1))

    def _power(self) -> Scalar:
        fluid = self.species
        if fluid.closure.relaxes and fluid.model.law is None and not fluid.model.relativistic:
            return fluid.closure.momentum_and_energy(self.changes)[-1] * fluid.inertia
        energy = evaluate([fluid.hierarchy.energy], bind(fluid.hierarchy.state, self._state))
        return directional_derivative(energy, dict(zip(self._state, self.changes)))[0] * fluid.inertia

    @cached_property
    @building_graphs()
    def operator(self) -> Operator:
        """It reads the values that the fluids' own rates were computed from."""
        fluid, dx = self.species, self.species.domain.dx
        at = fluid.field.pointwise.given([STEP], self._step.function) if self.dilutes else fluid.field.pointwise
        for other, names in self.states.symbols.items():
            at = at.given(names, other.variable.function)
        form = creation(at(self.changes), fluid.variable.test, dx)
        totals = [each * dx for each in at([self._power(), self.rate])]
        return self._compiler.operator([LabelledForm(f"{fluid.name}/{self.source.name}", form, totals)])

    def prepare(self, time: float, step: float, blocks: Mapping[SpeciesSolver, Array]) -> None:
        """Get ready for a step. In vacuum, dilution would be faster than any step can follow. Collective."""
        if not self.dilutes:
            return
        self._step.values[:] = step
        domain, count = self.species.domain, self.species.dimensions
        nodal = self.species.nodal(blocks[self.species])
        if not domain.maximum(
            abs(nodal[domain.kept, :, count]).max(axis=1) < SWAMPED
        ):  # nearly always, and cheap to tell
            return
        values = self.at_points([self.rate, self.diluted, *self.profile.centre], time + step / 2, blocks)
        rates, densities = values[..., 0].max(axis=1), abs(values[..., 1]).max(axis=1)
        most, highest = domain.maxima([rates.max(initial=0), densities.max(initial=0)])
        swamped = (densities < SWAMPED * step * rates) | (highest < SWAMPED * step * most)
        if swamped.any():
            centres = np.linalg.pinv(domain.reference.values) @ values[swamped, :, 2:]
            nodal[swamped, :, :count] = centres
