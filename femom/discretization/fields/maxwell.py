"""Maxwell's equations: Faraday's law strong, and Ampère's law weak."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import firedrake
import numpy as np
import ufl
from firedrake.petsc import PETSc

from femom.arrays import Array
from femom.codegen.lowering import LabelledForm
from femom.codegen.operators import FormCompiler, Operator
from femom.codegen.variables import FieldVariable
from femom.discretization.budget import BudgetTerm
from femom.discretization.drivers import INTEGRATED, Driver, drivers_of
from femom.discretization.fields.base import Charge, FieldSolver
from femom.discretization.fields.electromagnetic import ElectromagneticField
from femom.discretization.fields.gauss import Gauss
from femom.discretization.fields.implicit import ImplicitWaves
from femom.discretization.fields.incoming import Wave
from femom.discretization.fields.initial import KEEP_ADVICE, magnetostatic_field, projected, warn_of_drain
from femom.discretization.fields.mass import Mass
from femom.discretization.fields.pml.terms import matched_layers
from femom.discretization.fields.ports import Ports
from femom.discretization.fields.revolution import WeakDivergence
from femom.discretization.fields.solenoidal import Divergence
from femom.discretization.fields.surroundings import Surroundings
from femom.discretization.fields.waves import Waves
from femom.discretization.sides import Side
from femom.fem.solvers import SolverChoice
from femom.forms import maxwell
from femom.parallel import warn
from femom.physics.revolution import curl
from femom.physics.units import Scales
from femom.problem.fields import Maxwell
from femom.problem.problem import Problem
from femom.semidiscrete import StiffPart
from femom.symbolic.calculus import derivative
from femom.symbolic.expression import Scalar, free_symbols, is_zero
from femom.symbolic.tracing import TIME


class MaxwellSolver(FieldSolver):
    """∂t B = −curl E,   (∂t E, w) = (B, curl w) − (J, w) + the walls' terms.

    The state is E, B, the charge that any antennas, layers or terms of the user's have left, and the layers' memory.
    """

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
        self._domain, self._compiler, self._background = domain, compiler, model.background
        self._implicit_waves = problem.settings.scheme == "imex"
        self._initial_electric = scales.to_solver(model.E, scales.electric)
        self._initial_magnetic = scales.to_solver(model.B, scales.magnetic)
        self._corrects_initial_fields = not problem.manufactured

        electric, magnetic = field.electric.space, field.magnetic.space
        conductors = [marker for side in sides if side.conditions.field_wall.conducting for marker in side.markers]
        self.mass = Mass(electric, "mass", solvers, compiler, conductors)
        self.magnetic_mass = Mass(magnetic, "magnetic", solvers, compiler)
        charged = [side for side in sides if side.conditions.field_wall.holds_charge or problem.passes_charge(side.key)]
        self.gauss = Gauss(field.potential_space, self.mass, solvers, [m for side in charged for m in side.markers])
        ends = [marker for side in sides if side.conditions.field_wall.holds_charge for marker in side.markers]
        self._potential_mass = partial(Mass, electric, "mass", solvers, compiler, ends)  # of the vector potential
        self._divergence: Divergence | WeakDivergence = (
            Divergence(self.magnetic_mass)
            if domain.radial_axis is None
            else WeakDivergence(field.potential_space, magnetic, solvers, compiler)
        )
        self._walls = [side for side in sides if side.conditions.field_wall.passes_waves]
        self.waves = Waves(
            self.mass, self.magnetic_mass, [self._wall_form(side, electric.trial) for side in self._walls]
        )

        self._antennas = {
            each.name: scales.to_solver(each.current, scales.charge_density * scales.speed) for each in model.antennas
        }
        for name, current in self._antennas.items():
            domain.statistics(current, f"antennas.{name}.current")
        self._ports = Ports(self._walls, field, scales, compiler, problem.manufactured)
        self.layers = matched_layers(sides, self._ports.waves, field, self.mass, self.waves, compiler)
        self._kept: dict[Any, tuple[Array, Any]] = {}  # the constant load of each open wall, and its form
        may_continue = domain.dimension == 1 and not self._implicit_waves  # with corners, energy would grow
        charged_species = [each.name for each in problem.species if each.charge and may_continue]
        self._continued = [s.key for s in sides if any(s.conditions.species_wall(n).continues for n in charged_species)]
        self._surroundings: dict[Any, Surroundings] = {}
        self._magnetic_current: list[Scalar] = []
        self.is_driven = bool(self._antennas or self._ports.waves)
        keys = [str(side.key) for side in self._walls]
        sources = [f"antenna.{name}" if name in keys else name for name in self._antennas]
        self.budget_terms = [BudgetTerm("energy", source, "fields") for source in sources]
        for side in self._walls:
            receivers = ("fields", "incoming") if side.key in self._ports.waves else ("fields",)
            self.budget_terms += [BudgetTerm("energy", str(side.key), receiver) for receiver in receivers]

        self._leaves_charge = bool(self._antennas or problem.terms or self.layers)
        self.electric, self.magnetic = self.waves.electric, self.waves.magnetic
        self.left_charge = slice(self.magnetic.stop, self.magnetic.stop + self.gauss.space.size * self._leaves_charge)
        self.size = self.left_charge.stop + (self.layers.size if self.layers else 0)
        self.memory = slice(self.left_charge.stop, self.size)
        sizes = electric.size, electric.halo.global_size
        self._electric_vector = PETSc.Vec().createWithArray(self._electric.owned, sizes, comm=domain.comm)
        self._load = electric.vector()
        self._sources: dict[FieldVariable, Array] = {}  # the loads of `add_source`, until a rate takes them
        self._created_charge: Array | float = 0.0

    def _wall_form(self, side: Side, electric: Any) -> Any:
        ds = self._domain.ds_on(side.markers)
        return maxwell.wall_current(side.conditions.field_wall, electric, self._at.normal, self._electric.test, ds)

    def matrix_forms(self, densities: dict[str, Any]) -> dict[str, Any]:
        electric, magnetic, dx = self._electric, self._magnetic, self._domain.dx
        return {
            "E/curl": maxwell.ampere_curl(magnetic.function, electric.test, dx),
            **{f"E/wall.{side.key}": self._wall_form(side, electric.function) for side in self._walls},
            **{f"E/wall.{key}.initial": form for key, (_, form) in self._kept.items()},
            **{f"E/wall.{key}.beyond": each.form for key, each in self._surroundings.items()},
            **(self.layers.matrix_forms() if self.layers else {}),
            "B/curl": maxwell.faraday_curl(electric.function, magnetic.test, dx),
        }

    def _current_operator(self, label: str, current: list[Scalar], variable: FieldVariable) -> Operator:
        form = maxwell.current(self._at(current), variable.test, self._domain.dx)
        return self._compiler.operator([LabelledForm(label, form)])

    @cached_property
    def _antenna_operators(self) -> list[Operator]:
        return [self._current_operator(f"E/antenna.{name}", j, self._electric) for name, j in self._antennas.items()]

    @cached_property
    def _magnetic_operators(self) -> list[Operator]:
        current = self._magnetic_current
        return [self._current_operator("B/manufactured", current, self._magnetic)] if current else []

    def operators(self) -> list[Operator]:
        layers = [self.layers.operator] if self.layers else []
        return [*self._antenna_operators, *self._ports.operators.values(), *self._magnetic_operators, *layers]

    def manufacture(
        self, electric: list[Scalar], magnetic: list[Scalar], charge: Scalar, current: list[Scalar]
    ) -> None:
        radial = self._domain.radial_axis
        ampere = zip(curl(magnetic, radial), derivative(electric, TIME), current)
        self._antennas = dict.fromkeys(self._antennas, [a - b - c for a, b, c in ampere])
        self._magnetic_current = [-a - b for a, b in zip(derivative(magnetic, TIME), curl(electric, radial))]
        self._ports.waves.update(dict.fromkeys(self._ports.waves, Wave(electric, magnetic)))

    def initial_state(self, charges: list[Array]) -> Array:
        state = np.zeros(self.size)
        state[self.electric] = given_electric = projected(self.mass, self._initial_electric, "fields.E")
        if not all(map(is_zero, self._initial_magnetic)):
            given = projected(self.magnetic_mass, self._initial_magnetic, "fields.B")
            state[self.magnetic] = self._divergence.removed(given) if self._corrects_initial_fields else given
            lost, whole = self.magnetic_mass.energy(given - state[self.magnetic]), self.magnetic_mass.energy(given)
            if lost > 0.01 * whole:
                warn(
                    f"fields.B is not free of divergence on this mesh. The part that is not, {lost / whole:.0%} of "
                    "its energy, was removed."
                )
        charge = sum(charges, np.zeros(self.gauss.space.size))
        if not self._corrects_initial_fields:
            self.gauss.background = -self.gauss.residual(state[self.electric], charge)
            return state
        self.gauss.set_background(self._background, charges)
        for _ in range(2):  # the second pass removes the solver's own error
            if (
                self.gauss.relative_residual(state[self.electric], charges, self.mass.energy(state[self.electric]))
                > 2e-15
            ):
                self.restore_gauss(state, lambda: charge)
        if not all(map(is_zero, self._initial_electric)) and (whole := self.mass.energy(given_electric)):
            change = self._domain.total(self.mass.times(given_electric) @ (state[self.electric] - given_electric))
            if abs(share := change / (2 * whole)) > 0.01:
                warn(
                    f"fields.E does not match the charge, so Gauss's law has {'removed' if share < 0 else 'added'} "
                    f"{abs(share):.0%} of it. To start a longitudinal wave, perturb the density or the velocity."
                )
        for side in (each for each in self._draining_walls() if each.key not in self._ports.waves):
            warn_of_drain(self._domain, side, self._initial_electric, self._initial_magnetic)
        return state

    def _draining_walls(self) -> list[Side]:
        return [side for side in self._walls if not side.conditions.field_wall.keeps_initial_field]

    def initial_currents(self, species: Sequence[Callable[[], Any]], antennas: Sequence[str]) -> list[Array]:
        """Return (J, w) at time zero for functions that add a current to the load of E, and for the named antennas."""
        operators = [each for name, each in zip(self._antennas, self._antenna_operators) if name in antennas]
        return [-self._load_of(each, self._electric)[0] for each in [*species] + [partial(f, 0.0) for f in operators]]

    def add_moving_field(self, state: Array, charge: Array, velocity: Array) -> None:
        """Turn the electrostatic field of a charge into that of the same charge in rigid motion."""
        electric, magnetic, v = self._electric, self._magnetic, firedrake.Constant(velocity)
        gradient = self.gauss.gradient_of(self.gauss.moving_potential(charge, v))
        electric.set(gradient)
        forms = maxwell.moving_fields(
            electric.function, ufl.as_vector(velocity), electric.test, magnetic.test, self._domain.dx
        )
        loads = [
            self._load_of(self._compiler.operator([LabelledForm("moving", form)]), variable, 0.0)[0]
            for form, variable in zip(forms, (electric, magnetic))
        ]
        state[self.electric] += self.mass.solve(loads[0]) - gradient
        state[self.electric] -= self.gauss.field_of(charge)
        state[self.magnetic] += self._divergence.removed(self.magnetic_mass.solve(loads[1]).copy())

    def add_steady_field(self, state: Array, current: Array) -> None:
        """Add to B the magnetostatic field of a current."""
        own = magnetostatic_field(self._potential_mass(), self.magnetic_mass, current)
        state[self.magnetic] += own
        if self.magnetic_mass.energy(own) > 1e-20 * self._domain.total(current @ (current / self.mass.diagonal())):
            for side in self._draining_walls()[:1]:
                warn(f"the field of fields.self_field will drain through the boundary '{side.key}'. {KEEP_ADVICE}.")

    def keep(self, state: Array) -> None:
        """Tell the open walls the fields that are to stay."""
        self.load(0.0, state, lambda: np.zeros(0))
        variables = self._electric, self._magnetic
        for side in (each for each in self._walls if each.conditions.field_wall.keeps_initial_field):
            given = self._electric.function, self._magnetic.function, self._at.normal, self._electric.test
            form = maxwell.kept_field(side.conditions.field_wall, *given, self._domain.ds_on(side.markers))
            load, _ = self._load_of(self._compiler.operator([LabelledForm("kept", form)]), self._electric, 0.0)
            for each in variables:
                each.update_function()
            copies = {each.function: each.function.copy(deepcopy=True) for each in variables}
            self._kept[side.key] = load, ufl.replace(form, copies)
            if side.key in self._continued and side.key not in self._ports.waves:
                self._surroundings[side.key] = Surroundings(side, variables)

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
        return np.concatenate([electric, magnetic, left, np.zeros(self.size - self.memory.start)])

    def load(self, time: float, state: Array, charge: Charge) -> None:
        self._electric.set(state[self.electric])
        self._magnetic.set(state[self.magnetic])
        if self.layers:
            self.layers.load(state[self.memory])

    @staticmethod
    def _load_of(operator: Callable[..., Any], variable: FieldVariable, *time: float) -> tuple[Array, Array]:
        """Return an operator's own load and its totals, and leave the variable's load as it was."""
        before = variable.load.copy()
        variable.load.fill(0)
        totals = operator(*time)
        load, variable.load[:] = variable.space.halo.summed(variable.load).copy(), before
        return load, totals

    def add_source(self, operator: Operator, variable: FieldVariable, time: float) -> float:
        """Add a term to the coming rate of E or B, and return this rank's share of its power."""
        load, _ = self._load_of(operator, variable, time)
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
        rate[self.electric] = self.mass.solve(load)
        if self._magnetic in sources:
            rate[self.magnetic] += self.magnetic_mass.solve(sources[self._magnetic])

    def rate(self, time: float, rate: Array, budget: Array) -> None:
        load = self.mass.space.halo.summed(self._electric.load)
        powers = [self.add_source(each, self._electric, time) for each in self._antenna_operators]
        taken = self.layers.add_rates(time, load, self._sources, rate[self.memory]) if self.layers else {}
        if self._implicit_waves:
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
                wave, (incoming,) = self._load_of(self._ports.operators[side.key], self._electric, time)
                load = load + wave
                powers[-1:] = [powers[-1] + wave @ self._electric.owned - incoming, incoming]
        budget[:] = powers
        for each in self._magnetic_operators:
            self.add_source(each, self._magnetic, time)
        self.finish_rate(load, rate)

    def stiff_part(self) -> StiffPart | None:
        if not self._implicit_waves:
            return None

        def wave_rate(state: Array, rate: Array) -> None:
            rate.fill(0)
            self._electric.owned[:] = state[self.electric]
            self.waves.apply(self._electric_vector, state[self.magnetic], self._load, rate[self.magnetic])
            rate[self.electric] = self.mass.solve(self._load.array_r)

        self.implicit = ImplicitWaves(self.mass, self.waves)
        return StiffPart(wave_rate, self.implicit.solve)

    def energies(self) -> tuple[float, float]:
        return self.mass.energy(self._electric.owned), self.magnetic_mass.energy(self._magnetic.owned)

    @cached_property
    def _momentum_operator(self) -> Operator:
        totals = maxwell.field_momentum(self._electric.function, self._magnetic.function, self._domain.dx)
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

    def error_scales(self, energy: float) -> Array:
        count = self.mass.space.halo.global_size + self.magnetic_mass.space.halo.global_size
        scales = np.full(self.size, np.inf)
        scales[: self.magnetic.stop] = np.sqrt(2 * energy / count / self._diagonal)
        return scales

    @cached_property
    def _diagonal(self) -> Array:
        return np.concatenate([self.mass.diagonal(), self.magnetic_mass.diagonal()])

    def highest_frequency(self) -> float:
        radius = 0.0 if self._implicit_waves else self.waves.spectral_radius
        return self.layers.widened(radius) if self.layers else radius

    def drivers(self) -> list[Driver]:
        care, found = 1.0 if self._implicit_waves else INTEGRATED, []
        for name, current in self._antennas.items():
            found += drivers_of(f"antennas.{name}.current", current, None, True, care)
        found += self._ports.drivers(care)
        return [each for each in found if free_symbols([each.value]) <= set("xyzt")]
