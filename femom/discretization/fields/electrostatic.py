"""E from Poisson's equation, solved anew at every stage."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import firedrake
import numpy as np

from femom.arrays import Array
from femom.codegen.operators import FormCompiler
from femom.discretization.budget import BudgetTerm
from femom.discretization.fields.base import Charge, FieldSolver
from femom.discretization.fields.electromagnetic import ElectromagneticField
from femom.discretization.fields.gauss import Gauss
from femom.discretization.fields.mass import Mass
from femom.discretization.sides import Side
from femom.errors import InputError
from femom.fem.solvers import SolverChoice
from femom.forms import poisson
from femom.parallel import together
from femom.physics.revolution import divergence
from femom.physics.units import Scales
from femom.problem.fields import Electrostatic
from femom.problem.problem import Problem
from femom.problem.species import Particles
from femom.symbolic.expression import Scalar, is_zero


class ElectrostaticSolver(FieldSolver):
    """The potential is that of the charges between grounded conductors, plus that of the electrodes in vacuum."""

    def __init__(
        self,
        problem: Problem,
        field: ElectromagneticField,
        sides: Sequence[Side],
        scales: Scales,
        solvers: SolverChoice,
        compiler: FormCompiler,
    ) -> None:
        super().__init__()
        assert isinstance(problem.fields, Electrostatic) and field.electric and field.potential_space
        self._electric, self._background, self._domain = (
            field.electric,
            problem.fields.background,
            compiler.variables.domain,
        )
        self._charge_may_appear = bool(problem.terms) or any(
            isinstance(each, Particles) and problem.births(each) for each in problem.species
        )
        self.mass = Mass(field.electric.space, "mass", solvers, compiler)
        for side in sides:
            if problem.passes_charge(side.key) and not side.conditions.field_wall.conducting:
                raise InputError(
                    f"boundaries.{side.key} lets charge through, so its potential must be known. "
                    'Set fields = "conductor" there.'
                )
        conductors = [marker for side in sides if side.conditions.field_wall.conducting for marker in side.markers]
        self.gauss = Gauss(field.potential_space, self.mass, solvers, conductors)
        self._extra_charge: Scalar = 0  # a function of position and time, for manufactured solutions
        self._potential = self._vacuum_potential = np.zeros(self.gauss.space.size)
        if field.needs_current:
            self.budget_terms = [BudgetTerm("energy", "electrodes", "fields")]
            self._vacuum_potential = self._potential_of_electrodes(sides, scales)
        self._vacuum_field = -self.gauss.gradient_of(self._vacuum_potential)

    def _potential_of_electrodes(self, sides: Sequence[Side], scales: Scales) -> Array:
        space, domain = self.gauss.space, self._domain
        potential = np.zeros(space.size)
        for side in (each for each in sides if not is_zero(each.conditions.potential)):
            formula = scales.to_solver([side.conditions.potential], scales.electric * scales.length)
            values = together(domain.comm, lambda: domain.evaluate(formula, domain.reference.nodes))  # noqa: B023
            dofs = space.boundary_dofs(side.markers)
            potential[dofs] = space.from_nodes(values[..., 0])[dofs]
            if domain.maximum(abs(potential)) == np.inf:
                raise InputError(f"boundaries.{side.key}.potential is not finite on that boundary. Check it.")
        charge = self.gauss.residual(-self.gauss.gradient_of(potential), np.zeros(space.size))
        return potential + self.gauss.potential_of(charge)

    @cached_property
    def _functions(self) -> list[Any]:
        return [firedrake.Function(self.gauss.space.firedrake, name=name) for name in ("potential", "background")]

    def update_functions(self, used: Any) -> None:
        potential, background = self._functions
        if potential in used:
            potential.dat.data_wo[:] = self._potential + self._vacuum_potential
        if background in used:
            load = firedrake.Cofunction(self.gauss.space.firedrake.dual())
            load.dat.data_wo[:] = self.gauss.background
            options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-14}
            background.assign(load.riesz_representation("L2", solver_options=options))

    def matrix_forms(self, densities: dict[str, Any]) -> dict[str, Any]:
        space, dx, (potential, background) = self.gauss.space, self._domain.dx, self._functions
        return {
            "potential/laplacian": poisson.laplacian(potential, space.test, dx),
            **{f"potential/charge.{name}": poisson.charge(each, space.test, dx) for name, each in densities.items()},
            "potential/background": poisson.charge(background, space.test, dx),
        }

    def manufacture(
        self, electric: list[Scalar], magnetic: list[Scalar], charge: Scalar, current: list[Scalar]
    ) -> None:
        self._extra_charge = divergence(electric, self._domain.radial_axis) - charge

    def initial_state(self, charges: list[Array]) -> Array:
        if is_zero(self._extra_charge):
            self.gauss.set_background(self._background, charges)
        return np.zeros(0)

    def load(self, time: float, state: Array, charge: Charge) -> None:
        total = charge() + self.gauss.background
        if not is_zero(self._extra_charge):
            total += self.gauss.space.load_vector([self._extra_charge], "the manufactured charge", time)
        self._potential = self.gauss.potential_of(total)
        self._electric.set(self._vacuum_field - self.gauss.gradient_of(self._potential))

    def create_charge(self, rate: Array) -> float:
        return float(self._potential @ self.gauss.balanced(rate))

    def rate(self, time: float, rate: Array, budget: Array) -> None:
        if self.budget_terms:
            budget[0] = -self.mass.space.halo.summed(self._electric.load) @ self._vacuum_field

    def displace(self, state: Array, load: Array) -> dict[BudgetTerm, float]:
        return {term: float(-load @ self._vacuum_field) for term in self.budget_terms}

    def energies(self) -> tuple[float, float]:
        return self.mass.energy(self._electric.owned), 0.0

    def residuals(self, state: Array, charges: list[Array], energy_scale: float) -> tuple[float, float]:
        if self._charge_may_appear and self.gauss.closed:  # the background grows to take the field lines
            total = sum(charges, self.gauss.background)
            charges = [*charges, self.gauss.balanced(total) - total]
        return self.gauss.relative_residual(self._electric.owned, charges, energy_scale), 0.0
