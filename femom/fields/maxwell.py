"""Maxwell's equations: Faraday's law strong, and Ampère's law weak."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import ufl
from firedrake.petsc import PETSc

from femom.arrays import Array
from femom.boundaries.ghost_fields import Surroundings, continued_sides
from femom.boundaries.incoming import Wave
from femom.boundaries.pml.geometry import find_layers, wall_share
from femom.boundaries.pml.terms import MatchedLayers
from femom.boundaries.ports import Ports
from femom.codegen.lowering import LabelledForm
from femom.codegen.operators import FormCompiler, Operator
from femom.codegen.program import Program
from femom.codegen.variables import FieldVariable
from femom.coupling.fields import ElectromagneticField
from femom.coupling.sides import Side
from femom.fields import forms as maxwell
from femom.fields import material_forms as materials
from femom.fields.base import ChargeOf, FieldSolver, RecordCharge, load_of
from femom.fields.conduction import MaxwellConduction
from femom.fields.conductors import Conductors
from femom.fields.gauss import Charge, Gauss
from femom.fields.implicit import ImplicitWaves
from femom.fields.initial import InitialFields
from femom.fields.revolution import WeakDivergence
from femom.fields.solenoidal import Divergence
from femom.fields.waves import Waves, curl_matrix
from femom.physics.revolution import curl
from femom.physics.units import Scales
from femom.problem.fields import Maxwell
from femom.problem.problem import Problem
from femom.semidiscrete import StiffPart
from femom.solvers.linear import SolverChoice
from femom.solvers.loose import LooseSolves, loose_solves
from femom.solvers.mass import Mass
from femom.solvers.small_cells import with_small_cells
from femom.symbolic.calculus import derivative
from femom.symbolic.expression import Scalar, free_symbols
from femom.symbolic.tracing import TIME
from femom.system.budget import BudgetTerm
from femom.system.drivers import INTEGRATED, Driver, drivers_of


class MaxwellSolver(FieldSolver):
    """∂t B = −curl E,   (ε ∂t E, w) = (B/μ, curl w) − (J + σ E, w) + the walls' terms.

    The state is E, B, the charge that any antennas, layers, conduction or terms of the user's have left, the rest of
    what conduction keeps, and the layers' memory.
    """

    conductors: Conductors
    conduction: MaxwellConduction | None = None
    loose: LooseSolves | None = None

    def __init__(
        self,
        problem: Problem,
        field: ElectromagneticField,
        sides: Sequence[Side],
        scales: Scales,
        solvers: SolverChoice,
        compiler: FormCompiler,
    ) -> None:
        model, domain = problem.fields, compiler.variables.domain
        assert isinstance(model, Maxwell) and field.electric and field.magnetic and field.potential_space
        self._electric, self._magnetic, self._at = field.electric, field.magnetic, field.pointwise
        self._domain, self._compiler, self._medium = domain, compiler, field.medium
        self.implicit_waves = problem.settings.scheme == "imex"

        electric, magnetic = field.electric.space, field.magnetic.space
        charged = [side for side in sides if side.conditions.field_wall.holds_charge or problem.passes_charge(side.key)]
        self.conductors = conductors = Conductors(
            sides, field.potential_space, scales, [m for side in charged for m in side.markers]
        )
        self.mass = Mass(electric, "mass", solvers, compiler, conductors.markers, field.medium.permittivity)
        self.magnetic_mass = Mass(magnetic, "magnetic", solvers, compiler, (), field.medium.reluctivity)
        curls = curl_matrix(electric, magnetic)
        if problem.settings.implicit_small_cells and not self.implicit_waves:
            self.mass = with_small_cells(self.mass, magnetic, curls)
        self.loose = loose_solves(problem, self.mass)
        floating = list(conductors.floating.values())
        self.gauss = Gauss(field.potential_space, self.mass, solvers, conductors.grounded_markers, floating)
        self._divergence: Divergence | WeakDivergence = (
            Divergence(self.magnetic_mass)
            if domain.radial_axis is None
            else WeakDivergence(field.potential_space, magnetic, solvers, compiler)
        )
        masses = self.mass, self.magnetic_mass
        self.initial = InitialFields(
            problem, field, sides, scales, masses, self.gauss, self._divergence.removed, compiler
        )
        self._walls = [side for side in sides if side.conditions.field_wall.passes_waves]
        layers = find_layers(domain, sides)
        self._shares = {side.key: self._at.scalar(wall_share(side, layers, domain.radial_axis)) for side in self._walls}
        self.waves = Waves(
            self.mass, self.magnetic_mass, curls, [self._wall_form(side, electric.trial) for side in self._walls]
        )

        self._antennas = {
            each.name: scales.to_solver(each.current, scales.charge_density * scales.speed) for each in model.antennas
        }
        for name, current in self._antennas.items():
            domain.statistics(current, f"antennas.{name}.current")
        self._ports = Ports(self._walls, self._shares, field, scales, compiler, problem.manufactured)
        self.layers = (
            MatchedLayers(layers, self._ports.waves, field, self.mass, self.waves, compiler) if layers else None
        )
        self._kept: dict[Any, tuple[Array, Any]] = {}  # the constant load of each open wall, and its form
        self._continued = continued_sides(problem, sides, domain)
        self._surroundings: dict[Any, Surroundings] = {}
        self._magnetic_current: list[Scalar] = []
        self.is_driven = bool(self._antennas or self._ports.waves)
        keys = [str(side.key) for side in self._walls]
        sources = [f"antenna.{name}" if name in keys else name for name in self._antennas]
        self.budget_terms = [BudgetTerm("energy", source, "fields") for source in sources]
        for side in self._walls:
            receivers = ("fields", "incoming") if side.key in self._ports.waves else ("fields",)
            self.budget_terms += [BudgetTerm("energy", str(side.key), receiver) for receiver in receivers]

        self._leaves_charge = bool(self._antennas or problem.terms or self.layers or field.medium.conductivity)
        self.electric, self.magnetic = self.waves.electric, self.waves.magnetic
        self.left_charge = slice(self.magnetic.stop, self.magnetic.stop + self.gauss.space.size * self._leaves_charge)
        self._wall_terms, end = len(self.budget_terms), self.left_charge.stop
        if field.medium.conductivity:
            self.conduction = MaxwellConduction(field.medium, self.mass, self.gauss, self.left_charge)
            self.budget_terms += self.conduction.budget_terms
            end = self.conduction.swept.stop
        self.size = end + (self.layers.size if self.layers else 0)
        self.memory = slice(end, self.size)
        sizes = electric.size, electric.halo.global_size
        self._electric_vector = PETSc.Vec().createWithArray(self._electric.owned, sizes, comm=domain.comm)
        self._load = electric.vector()
        self._sources: dict[FieldVariable, Array] = {}  # the loads of `add_source`, until a rate takes them
        self._created_charge: Array | float = 0.0

    def _wall_form(self, side: Side, electric: Any) -> Any:
        given = electric, self._at.normal, self._electric.test, self._domain.ds_on(side.markers)
        return maxwell.wall_current(
            side.conditions.field_wall, *given, self._medium.admittance * self._shares[side.key]
        )

    def matrix_forms(self, densities: dict[str, Any]) -> dict[str, Any]:
        electric, magnetic, dx = self._electric, self._magnetic, self._domain.dx
        reluctivity = self._medium.reluctivity.ufl
        return {
            "E/curl": maxwell.ampere_curl(magnetic.function, electric.test, dx, reluctivity),
            **{
                f"E/ohmic.{key}": materials.conduction(electric.function, electric.test, each.ufl, dx)
                for key, each in self._medium.conductivities.items()
            },
            **{f"E/wall.{side.key}": self._wall_form(side, electric.function) for side in self._walls},
            **{f"E/wall.{key}.initial": form for key, (_, form) in self._kept.items()},
            **{f"E/wall.{key}.beyond": each.form for key, each in self._surroundings.items()},
            **(self.layers.matrix_forms() if self.layers else {}),
            "B/curl": maxwell.faraday_curl(electric.function, magnetic.test, dx, reluctivity),
        }

    def _current_operator(self, label: str, current: list[Scalar], variable: FieldVariable) -> Operator:
        form = maxwell.current(self._at(current), variable.test, self._domain.dx)
        return self._compiler.operator([LabelledForm(label, form)])

    @cached_property
    def _antenna_operators(self) -> list[Operator]:
        return [self._current_operator(f"E/antenna.{name}", j, self._electric) for name, j in self._antennas.items()]

    @cached_property
    def _magnetic_operators(self) -> list[Operator]:
        current = [self._medium.reluctivity.expression * each for each in self._magnetic_current]
        return [self._current_operator("B/manufactured", current, self._magnetic)] if current else []

    def operators(self) -> list[Operator]:
        layers = [self.layers.operator] if self.layers else []
        return [*self._antenna_operators, *self._ports.operators.values(), *self._magnetic_operators, *layers]

    def manufacture(
        self, electric: list[Scalar], magnetic: list[Scalar], charge: Scalar, current: list[Scalar]
    ) -> None:
        radial, (permittivity, permeability, conductivity) = self._domain.radial_axis, self._medium.default_formulas()
        ampere = zip(curl([b / permeability for b in magnetic], radial), derivative(electric, TIME), electric, current)
        missing = [curled - permittivity * rate - conductivity * e - j for curled, rate, e, j in ampere]
        self._antennas = dict.fromkeys(self._antennas, missing)
        self._magnetic_current = [-a - b for a, b in zip(derivative(magnetic, TIME), curl(electric, radial))]
        wave = Wave(electric, [each / (permittivity * permeability) ** 0.5 for each in magnetic])
        self._ports.waves.update(dict.fromkeys(self._ports.waves, wave))

    def initial_state(self, charges: list[Array]) -> Array:
        state = np.zeros(self.size)
        state[self.electric], state[self.magnetic] = self.initial.fields(charges, self.conductors.initial_load)
        self.initial.warn_of_drain(self._ports.waves)
        return state

    def initial_currents(self, species: Sequence[Callable[[], Any]], antennas: Sequence[str]) -> list[Array]:
        """Return (J, w) at time zero for functions that add a current to the load of E, and for the named antennas."""
        operators = [each for name, each in zip(self._antennas, self._antenna_operators) if name in antennas]
        return [-load_of(each, self._electric)[0] for each in [*species] + [partial(f, 0.0) for f in operators]]

    def keep(self, state: Array) -> None:
        """Tell the open walls the fields that are to stay."""
        self.load(0.0, state, lambda: np.zeros(0))
        variables = self._electric, self._magnetic
        for side in (each for each in self._walls if each.conditions.field_wall.keeps_initial_field):
            given = self._electric.function, self._medium.reluctivity.ufl * self._magnetic.function, self._at.normal
            test, ds = self._electric.test, self._domain.ds_on(side.markers)
            form = maxwell.kept_field(side.conditions.field_wall, *given, test, ds, self._medium.admittance)
            load, _ = load_of(self._compiler.operator([LabelledForm("kept", form)]), self._electric, 0.0)
            for each in variables:
                each.update_function()
            copies = {each.function: each.function.copy(deepcopy=True) for each in variables}
            self._kept[side.key] = load, ufl.replace(form, copies)
            if side.key in self._continued and side.key not in self._ports.waves:
                self._surroundings[side.key] = Surroundings(side, variables, self._medium)

    def update_functions(self, used: Any) -> None:
        for each in (each for each in self._surroundings.values() if each.function in used):
            each.update_function()

    def restore_gauss(self, state: Array, charge: Charge) -> float:
        total = charge() + state[self.left_charge] if self._leaves_charge else charge()
        correction = self.gauss.field_of(self.gauss.residual(state[self.electric], total))
        state[self.electric] += correction
        return self.mass.energy(correction)

    def displace(self, state: Array, load: Array) -> dict[BudgetTerm, float]:
        state[self.electric] += self.mass.solve(load)
        return {}

    def from_fields(self, electric: Array, magnetic: Array, charge: Charge) -> Array:
        electric[self.mass.fixed] = 0
        left = -self.gauss.residual(electric, charge()) if self._leaves_charge else np.zeros(0)
        return np.concatenate([electric, magnetic, left, np.zeros(self.size - self.left_charge.stop)])

    def load(self, time: float, state: Array, charge: Charge) -> None:
        self._electric.set(state[self.electric])
        self._magnetic.set(state[self.magnetic])
        if self.layers:
            self.layers.load(state[self.memory])

    def record_load(self, program: Program, block: slice, charge: ChargeOf, recorded: RecordCharge | None) -> None:
        if self.layers or self._domain.comm.size > 1:
            return super().record_load(program, block, charge, recorded)
        for field, part in ((self._electric, self.electric), (self._magnetic, self.magnetic)):
            program.call("copy", field.owned, program.state(block).after(part.start), len(field.owned))

    def add_source(self, operator: Operator, variable: FieldVariable, time: float) -> float:
        """Add a term to the coming rate of E or B, and return this rank's share of its power."""
        load, _ = load_of(operator, variable, time)
        self._sources[variable] = self._sources.get(variable, 0) + load
        return float(load @ variable.owned)

    def create_charge(self, rate: Array) -> float:
        """E cannot change without a current, so the opposite charge stays behind, at rest."""
        self._created_charge = self._created_charge + rate
        return 0.0

    def finish_rate(self, load: Array, rate: Array) -> None:
        """Solve for the rate of E from a load and the sources, and add the sources to the other rates."""
        sources, created = self._sources, self._created_charge
        self._sources, self._created_charge = {}, 0.0
        rate[self.left_charge] = -created
        if self._electric in sources:
            load = load + sources[self._electric]
            rate[self.left_charge] -= self.gauss.weak_divergence(sources[self._electric])
        rate[self.electric] = (self.loose or self.mass).solve(load)
        if self._magnetic in sources:
            rate[self.magnetic] += self.magnetic_mass.solve(sources[self._magnetic])

    def rate(self, time: float, rate: Array, budget: Array) -> None:
        load = self.mass.space.halo.summed(self._electric.load)
        powers = [self.add_source(each, self._electric, time) for each in self._antenna_operators]
        if self.conduction:
            ohmic = self.conduction.explicit_load(self._electric.owned, rate, budget[self._wall_terms :])
            self._sources[self._electric] = self._sources.get(self._electric, 0) + ohmic
        taken = self.layers.add_rates(time, load, self._sources, rate[self.memory]) if self.layers else {}
        if self.implicit_waves:
            rate[self.magnetic] = 0
            absorbed = [self.waves.wall_power(k, self._electric_vector) for k in range(len(self._walls))]
        else:
            absorbed = self.waves.apply(self._electric_vector, self._magnetic.owned, self._load, rate[self.magnetic])
            load = load + self._load.array_r
        for side, power in zip(self._walls, absorbed):
            powers.append(power + taken.get(side.key, 0.0))
            if side.key in self._kept:
                beyond = self._kept[side.key][0]
                beyond = beyond + self._surroundings[side.key].load() if side.key in self._surroundings else beyond
                load = load + beyond
                powers[-1] += float(beyond @ self._electric.owned)
            if side.key in self._ports.waves:
                wave, (incoming,) = load_of(self._ports.operators[side.key], self._electric, time)
                load = load + wave
                powers[-1:] = [powers[-1] + wave @ self._electric.owned - incoming, incoming]
        budget[: self._wall_terms] = powers
        for each in self._magnetic_operators:
            self.add_source(each, self._magnetic, time)
        self.finish_rate(load, rate)

    def record_rate(self, program: Program, block: slice, budget: slice) -> None:
        driven = self.is_driven or self._leaves_charge or self._surroundings or self._magnetic_current
        if driven or self.implicit_waves or self._domain.comm.size > 1 or not self.mass.solver.is_plain:
            return super().record_rate(program, block, budget)
        load, rate, powers = self._electric.load, program.rate(block), program.rate(budget)
        fields = self._electric_vector, self._magnetic.owned
        self.waves.record(program, *fields, load, rate.after(self.magnetic.start), powers)
        for k, side in (each for each in enumerate(self._walls) if each[1].key in self._kept):
            program.call("add", load, self._kept[side.key][0], len(load))
            program.call("add_dot", powers.after(k), self._kept[side.key][0], self._electric.owned, len(load))
        self.mass.record_solve(program, load, rate)

    def stiff_part(self) -> StiffPart | None:
        if not self.implicit_waves:
            return None

        def wave_rate(state: Array, rate: Array) -> None:
            rate.fill(0)
            self._electric.owned[:] = state[self.electric]
            self.waves.apply(self._electric_vector, state[self.magnetic], self._load, rate[self.magnetic])
            rate[self.electric] = self.mass.solve(self._load.array_r)

        self.implicit = ImplicitWaves(self.mass, self.waves, self._medium.conductivity)
        waves = StiffPart(wave_rate, self.implicit.solve)
        return self.conduction.stiff_part(waves) if self.conduction else waves

    def energies(self) -> tuple[float, float]:
        return self.mass.energy(self._electric.owned), self.magnetic_mass.energy(self._magnetic.owned)

    @cached_property
    def _momentum_operator(self) -> Operator:
        fields = self._electric.function, self._magnetic.function
        totals = maxwell.field_momentum(*fields, self._domain.dx, self._medium.permittivity.ufl)
        return self._compiler.operator([LabelledForm("momentum", None, totals)])

    def momentum(self) -> Array:
        return np.array(self._domain.total(self._momentum_operator(0.0)))

    def residuals(self, state: Array, charges: list[Array], energy_scale: float) -> tuple[float, float]:
        sources = [*charges, state[self.left_charge]] if self._leaves_charge else charges
        divergence = self._divergence.norm(self._magnetic.values)
        return (
            self.gauss.relative_residual(state[self.electric], sources, energy_scale),
            divergence / np.sqrt(2 * energy_scale) if divergence else 0.0,
        )

    @cached_property
    def _free_mass(self) -> Mass:
        return self.mass.holding(()) if self.conductors.touch else self.mass

    def charges_on(self, charge: Array) -> dict[Any, float]:
        return self.conductors.charges(self.gauss.surface_charge(self._electric.owned, charge, self._free_mass))

    def error_scales(self, energy: float) -> Array:
        count = self.mass.space.halo.global_size + self.magnetic_mass.space.halo.global_size
        scales = np.full(self.size, np.inf)
        scales[: self.magnetic.stop] = np.sqrt(2 * energy / count / self._diagonal)
        if self.conduction and self.conduction.implicit:
            # The estimate for E is mostly of what a good conductor removes at once. B and the species show the rest.
            scales[self.electric] *= 1 + self.conduction.fastest / self.waves.spectral_radius
        return scales

    @cached_property
    def _diagonal(self) -> Array:
        return np.concatenate([self.mass.diagonal(), self.magnetic_mass.diagonal()])

    def highest_frequency(self) -> float:
        radius = 0.0 if self.implicit_waves else self.waves.spectral_radius
        return self.layers.widened(radius) if self.layers else radius

    def drivers(self) -> list[Driver]:
        care, found = 1.0 if self.implicit_waves else INTEGRATED, []
        for name, current in self._antennas.items():
            found += drivers_of(f"antennas.{name}.current", current, None, True, care)
        found += self._ports.drivers(care)
        return [each for each in found if free_symbols([each.value]) <= set("xyzt")]
