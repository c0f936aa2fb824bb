"""E from Poisson's equation, solved anew at every stage."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import firedrake
import numpy as np

from femom.arrays import Array
from femom.codegen.operators import FormCompiler
from femom.codegen.program import Program
from femom.coupling.fields import ElectromagneticField
from femom.coupling.sides import Side
from femom.errors import InputError
from femom.fields import material_forms as materials
from femom.fields import poisson_forms as poisson
from femom.fields.base import ChargeOf, FieldSolver, RecordCharge
from femom.fields.conduction import ElectrostaticConduction
from femom.fields.conductors import Conductors
from femom.fields.electrodes import Electrodes
from femom.fields.gauss import Charge, Gauss
from femom.physics.revolution import divergence
from femom.physics.units import Scales
from femom.problem.fields import Electrostatic
from femom.problem.problem import Problem
from femom.problem.species import Particles
from femom.solvers.linear import SolverChoice
from femom.solvers.mass import Mass
from femom.symbolic.expression import Scalar, is_zero
from femom.system.budget import BudgetTerm
from femom.system.drivers import Driver

MOST_RECORDED = 20_000  # nodes. Beyond, Python's share is small, and a matrix for each cell would cost memory.


class ElectrostaticSolver(FieldSolver):
    """The potential is that of the charges between grounded conductors, plus that of the electrodes alone.

    Only conduction has a state. The two potentials' energies add up, so the electrodes' work is that of their own field
    on the currents, and the change of that field's energy.
    """

    conductors: Conductors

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
        self._medium = field.medium
        self.mass = Mass(field.electric.space, "mass", solvers, compiler, (), field.medium.permittivity)
        for side in (each for each in sides if each.markers and not each.conditions.field_wall.conducting):
            for species in (each for each in problem.species if each.charge):
                wall = side.conditions.species_wall(species.name)
                if wall.injects or (wall.continues and not isinstance(species, Particles)):
                    raise InputError(
                        f"boundaries.{side.key} lets charge through, so its potential must be known. Set fields = "
                        '"conductor" there, or species = "absorb" for an insulator that keeps the charge.'
                    )
        self.conductors = Conductors(sides, field.potential_space, scales)
        floating = list(self.conductors.floating.values())
        self.gauss = Gauss(field.potential_space, self.mass, solvers, self.conductors.grounded_markers, floating)
        self.electrodes = Electrodes(self.conductors, self.gauss, scales)
        self.accelerates_in_time = bool(self.electrodes.drivers and problem.species)
        self._left: list[Array] = []  # by conduction, in the state that was loaded last
        self._extra_charge: Scalar = 0  # a function of position and time, for manufactured solutions
        self._potential, (self._applied_potential, self._applied) = (
            np.zeros(self.gauss.space.size),
            self.electrodes.at(0),
        )
        self.electrode_terms = [BudgetTerm("energy", "electrodes", "fields")] * field.needs_current
        self.budget_terms = list(self.electrode_terms)
        if field.medium.conductivity:
            given = self._field_in, lambda time: self.electrodes.at(time)[1]
            self.conduction = ElectrostaticConduction(field.medium, self.mass, self.gauss, *given)
            self.size = self.conduction.swept.stop
            self.budget_terms += self.conduction.budget_terms

    @property
    def potential(self) -> Array:
        """Its unknowns. If no conductor is grounded, its mean outside solids is zero."""
        potential, gauss = self._potential + self._applied_potential, self.gauss
        return potential - (self._domain.total(gauss.unit_charge @ potential) if gauss.closed else 0)

    def _conducted(self, state: Array) -> list[Array]:
        return [state[self.conduction.charge]] if self.conduction else []

    @cached_property
    def _functions(self) -> list[Any]:
        names = "potential", "background", "conducted"
        return [firedrake.Function(self.gauss.space.firedrake, name=name) for name in names]

    def update_functions(self, used: Any) -> None:
        potential, *densities = self._functions
        if potential in used:
            potential.dat.data_wo[:] = self.potential
        background = self.gauss.background - self.conductors.spread(self.conductors.initial_charges)
        for function, values in (pair for pair in zip(densities, [background, *self._left]) if pair[0] in used):
            load = firedrake.Cofunction(self.gauss.space.firedrake.dual())
            load.dat.data_wo[:] = values
            options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-14}
            function.assign(load.riesz_representation("L2", solver_options=options))

    def matrix_forms(self, densities: dict[str, Any]) -> dict[str, Any]:
        space, dx, (potential, background, conducted) = self.gauss.space, self._domain.dx, self._functions
        return {
            "potential/laplacian": poisson.laplacian(potential, space.test, dx, self.mass.weight.ufl),
            **{f"potential/charge.{name}": poisson.charge(each, space.test, dx) for name, each in densities.items()},
            "potential/background": poisson.charge(background, space.test, dx),
            **({"potential/conducted": poisson.charge(conducted, space.test, dx)} if self.conduction else {}),
            **{
                f"conducted/ohmic.{key}": materials.relaxation(potential, space.test, each.ufl, dx)
                for key, each in self._medium.conductivities.items()
            },
        }

    def manufacture(
        self, electric: list[Scalar], magnetic: list[Scalar], charge: Scalar, current: list[Scalar]
    ) -> None:
        permittivity = self._medium.default_formulas()[0]
        self._extra_charge = divergence([permittivity * each for each in electric], self._domain.radial_axis) - charge

    def initial_state(self, charges: list[Array]) -> Array:
        if is_zero(self._extra_charge):
            self.gauss.set_background(self._background, charges, self.conductors.initial_load)
        return np.zeros(self.size)

    def load(self, time: float, state: Array, charge: Charge) -> None:
        self._left = [each.copy() for each in self._conducted(state)]
        total = sum(self._left, charge() + self.gauss.background)
        if not is_zero(self._extra_charge):
            total += self.gauss.space.load_vector([self._extra_charge], "the manufactured charge", time)
        self._potential = self.gauss.potential_of(total)
        self._applied_potential, self._applied = self.electrodes.at(time)
        self._electric.set(self._applied - self.gauss.gradient_of(self._potential))

    def record_load(self, program: Program, block: slice, charge: ChargeOf, recorded: RecordCharge | None) -> None:
        gauss, domain = self.gauss, self._domain
        is_small = domain.comm.size == 1 and domain.cell_count * domain.reference.size < MOST_RECORDED
        changes = self.conduction or self.electrodes.drivers or gauss.floating or not is_zero(self._extra_charge)
        if changes or not (recorded and is_small and gauss.solver.is_plain):
            return super().record_load(program, block, charge, recorded)
        program.call("copy", total := np.empty(gauss.space.size), gauss.background, gauss.space.size)
        recorded(program, total)
        gauss.record_field(program, total, self._electric.owned)
        program.call("add", self._electric.owned, self._applied, len(self._applied))

    def record_rate(self, program: Program, block: slice, budget: slice) -> None:
        if self.conduction or self.electrode_terms:
            super().record_rate(program, block, budget)

    def _field_in(self, time: float, state: Array, charge: Charge) -> Array:
        self.load(time, state, charge)
        return self._electric.owned

    def create_charge(self, rate: Array) -> float:
        return float(self._potential @ self.gauss.balanced(rate))

    def rate(self, time: float, rate: Array, budget: Array) -> None:
        load = self.mass.space.halo.summed(self._electric.load) if self.electrode_terms else 0
        if self.conduction:
            ohmic = self.conduction.explicit_load(self._electric.owned, rate, budget[len(self.electrode_terms) :])
            rate[self.conduction.charge], load = self.conduction.charge_rate(ohmic), load + ohmic
        if self.electrode_terms:
            budget[0] = -np.dot(load, self._applied)

    def displace(self, state: Array, load: Array) -> dict[BudgetTerm, float]:
        return {term: float(-load @ self._applied) for term in self.electrode_terms}

    def charges_on(self, charge: Array) -> dict[Any, float]:
        return self.conductors.charges(self.gauss.surface_charge(self._electric.owned, charge, self.mass))

    def drivers(self) -> list[Driver]:
        return self.electrodes.drivers

    def error_scales(self, energy: float) -> Array:
        scales = np.full(self.size, np.inf)
        if self.conduction:
            scales[self.conduction.charge] = self.gauss.typical_charge(energy) / self.gauss.space.halo.global_size**0.5
        return scales

    def energies(self) -> tuple[float, float]:
        return self.mass.energy(self._electric.owned), 0.0

    def residuals(self, state: Array, charges: list[Array], energy_scale: float) -> tuple[float, float]:
        charges = [*charges, *self._conducted(state)]
        if (
            self._charge_may_appear or self.gauss.floating
        ) and self.gauss.closed:  # the background grows to take the field lines
            total = sum(charges, self.gauss.background)
            charges = [*charges, self.gauss.balanced(total) - total]
        return self.gauss.relative_residual(self._electric.owned, charges, energy_scale), 0.0
