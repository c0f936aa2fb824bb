"""The fields and the species, coupled into one system of ordinary differential equations."""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np

from femom.arrays import Array
from femom.boundaries.surface_charge import surface_charge
from femom.codegen.operators import FormCompiler, Operator
from femom.codegen.program import Program
from femom.codegen.variables import Variables
from femom.collisions.component import Collisions
from femom.coupling import revolution
from femom.coupling.fields import ElectromagneticField
from femom.coupling.scales import MeshScales
from femom.coupling.sides import find_sides
from femom.coupling.species import TOTALS, SpeciesSolver
from femom.errors import InputError
from femom.fem.domain import Domain
from femom.fem.options import Options
from femom.fem.user_mesh import UserMesh
from femom.fields.base import FieldSolver
from femom.fields.electrostatic import ElectrostaticSolver
from femom.fields.maxwell import MaxwellSolver
from femom.fields.self_field import meet_current
from femom.fluids.species import FluidSolver
from femom.hybrid.particles import HandedParticles
from femom.mesh import Mesh
from femom.oscillations.component import Oscillations
from femom.particles.loading import FileReader
from femom.particles.species import ParticleSolver
from femom.problem.fields import Electrostatic, Maxwell
from femom.problem.problem import Problem
from femom.problem.settings import STABLE
from femom.problem.species import Fluid, Particles, Species
from femom.semidiscrete import NativeRate, Rates
from femom.solvers.linear import SolverChoice
from femom.sources.component import Sources
from femom.symbolic.expression import Scalar, free_symbols, is_zero
from femom.system.budget import BudgetTerm, History
from femom.system.drivers import drivers_of
from femom.system.driving import Driving
from femom.system.stiff_terms import stiff_parts
from femom.user.copied_inputs import CopiedInputs
from femom.user.rewriting import Rewriter
from femom.user.state import State
from femom.user.stiffness import Stiffness
from femom.user.terms import UserTerms


class System:
    """One rank's state is the fields' block, each species', that of any `surface` charge, and the budgets' totals.

    `named` are the user's species. In `species` they are followed by the particles that fluids hand over to, each
    with its fluid's name. `handed` takes such a fluid's number to that of its particles, and to them.

    `coarser` is the user's mesh of a system that this one refines, if the user's UFL is on that.
    """

    def __init__(
        self, problem: Problem, mesh: Mesh, read_particles: FileReader, coarser: UserMesh | None = None
    ) -> None:
        self.problem, self.sides, settings = problem, find_sides(problem, mesh), problem.settings
        self.domain = domain = Domain(mesh, problem.order(mesh.dimension))
        if domain.radial_axis is not None:
            revolution.check_species(problem)
            self.sides = revolution.off_axis(self.sides, domain)
        self.user_mesh = UserMesh(domain, coarser)
        self.scales = scales = MeshScales(problem, self.user_mesh)
        self.options = Options(settings.petsc_options)
        self.compiler = FormCompiler(Variables(domain), settings.kernels == "tuned")
        for name, value in problem.left_out_components():
            if np.any(domain.statistics(scales.to_solver([value]), name)[:2]):
                problem.refuse_component(name)
        has_electrodes = any(not is_zero(side.conditions.potential) for side in self.sides)
        self.field = ElectromagneticField(problem, self.compiler.variables, scales, has_electrodes)
        self.fields = self._field_solver()
        self.species = [self._species_solver(model, read_particles) for model in problem.species]
        self.fluids = {k: each for k, each in enumerate(self.species) if isinstance(each, FluidSolver)}
        self.named, self.handed = list(self.species), dict[int, tuple[int, HandedParticles]]()
        for k in (k for k, each in self.fluids.items() if each.model.on_breakdown == "particles"):
            self.handed[k] = len(self.species), HandedParticles(self.fluids[k], problem, self.compiler.variables)
            self.species.append(self.handed[k][1])
        self.particles = {k: each for k, each in enumerate(self.species) if isinstance(each, ParticleSolver)}
        self.surface = surface_charge(problem, self.species, self.compiler)
        if self.species and isinstance(self.fields, MaxwellSolver | ElectrostaticSolver):
            self.fields.gauss.confine_background(self.species[0].domain.filled)

        self.user_state = State(self.user_mesh, self.field, self.species, scales.time * self.compiler.variables.time)
        self.rewriter = Rewriter(self.user_state, self.user_mesh, self.compiler.variables.signals)
        self.terms = UserTerms(
            problem.terms,
            self.user_state,
            self.rewriter,
            self.user_mesh,
            self.fields,
            self.field,
            self.species,
            scales,
            self.compiler,
        )
        self.collisions = Collisions(problem.collisions, self.species, self.compiler)
        self.sources = Sources(problem, self.species, self.fields, self.sides, self.compiler)
        self._copied_inputs = CopiedInputs(problem, domain.comm)

        self._parts: list[FieldSolver | SpeciesSolver | UserTerms | Collisions | Sources] = [self.fields, *self.species]
        self._parts += [self.terms, self.collisions, self.sources]
        self.budget_terms: list[BudgetTerm] = [term for part in self._parts for term in part.budget_terms]
        parts = [each for each in self._parts if not isinstance(each, HandedParticles)]  # those share their fluids'
        columns = [term.column for part in parts for term in part.budget_terms]
        for column in (each for each in columns if columns.count(each) > 1):
            raise InputError(f"two budgets would share the column {column}. Rename the boundary or species in it.")
        if self.fields.conductors:
            self.fields.conductors.follow(self.budget_terms, {each.name: each.charge for each in self.named})
        self.oscillations = None
        if settings.implicit_oscillations and any(each.charge for each in self.fluids.values()):
            stiff = self.fields, self.collisions
            self.oscillations = Oscillations(self.species, self.field, *stiff, self.compiler, self.load)
        self.stiff_part, self.stiff_terms = stiff_parts(self.fields, self.collisions, self.oscillations, self.charge)
        self.history = History()
        self.lay_out()

    def _field_solver(self) -> FieldSolver:
        settings, domain = self.problem.settings, self.domain
        solvers = SolverChoice(settings.solver, self.options, domain.dimension, domain.comm.size)
        for model, solver in ((Maxwell, MaxwellSolver), (Electrostatic, ElectrostaticSolver)):
            if isinstance(self.problem.fields, model):
                return solver(self.problem, self.field, self.sides, self.scales, solvers, self.compiler)
        return FieldSolver()

    def _species_solver(self, model: Species, read_particles: FileReader) -> SpeciesSolver:
        surroundings = self.problem, self.field, self.sides, self.scales
        if isinstance(model, Particles):
            return ParticleSolver(model, *surroundings, self.compiler.variables, read_particles)
        assert isinstance(model, Fluid)
        return FluidSolver(model, *surroundings, self.compiler)

    def take_in_changes(self) -> bool:
        """Look for Functions and Constants that the user has changed. Return whether a form has such. Collective."""
        if changed := self.rewriter.refresh():
            self.terms.rebuild()
            self.__dict__.pop("driving", None)
        self._copied_inputs.warn_of_changes()
        return changed

    def lay_out(self) -> None:
        """Place the blocks. Their sizes change only when particles need more room."""
        sizes = [self.fields.size, *(each.size for each in self.species), self.surface.size if self.surface else 0]
        ends = np.cumsum([0, *sizes, *(len(part.budget_terms) for part in self._parts)]).tolist()
        slices = [slice(*pair) for pair in pairwise(ends)]
        self.field_block, *self.blocks, self.surface_block = slices[: len(sizes)]
        self._field_budget, *self._species_budgets, self._terms_budget, collisions, sources = slices[len(sizes) :]
        self.collisions.lay_out(self.blocks, collisions)
        self.sources.lay_out(self.blocks, sources)
        if self.oscillations:
            self.oscillations.lay_out(self.blocks)
        self.budget_block = slice(ends[len(sizes)], ends[-1])
        self.__dict__.pop("_program", None)

    def with_particles(self, state: Array, k: int, ids: Array, rows: Array) -> Array:
        """Make these this rank's particles of species k. Return the state: the same array if all fit. Collective."""
        block = self.particles[k].packed(ids, rows, state[place := self.blocks[k]])
        if not self.domain.maximum(len(block) != place.stop - place.start):
            state[place] = block
            return state
        self.lay_out()
        return np.concatenate([state[: place.start], block, state[place.stop :]])

    @property
    def unknowns(self) -> int:
        """This rank's, without spare room and the budgets."""
        return self.fields.size + sum(each.unknowns for each in self.species)

    def state_with(self, blocks: Sequence[Array]) -> Array:
        """Return a state that has these blocks of the species, and is otherwise zero."""
        self.lay_out()
        rest = self.budget_block.stop - self.surface_block.start
        return np.concatenate([np.zeros(self.fields.size), *blocks, np.zeros(rest)])

    def initial_state(self) -> Array:
        state = self.state_with([species.initial_state() for species in self.species])
        state[self.field_block] = self.fields.initial_state(self.charges(state))
        if isinstance(self.fields, MaxwellSolver):
            self.load(0.0, state)
            species = [(each, state[block]) for each, block in zip(self.named, self.blocks)]
            meet_current(self.problem, self.fields, self.sides, state[self.field_block], species)
            self.fields.keep(state[self.field_block])
        self.collisions.decay_rates(0.0, state)  # refuses a negative rate
        self.sources.check(0.0, state)
        self.history.initial_energy = self.energy(0.0, state)
        self.history.initial_masses = self.species_totals(0.0, state)[:, TOTALS.index("mass")].tolist()
        return state

    def charges(self, state: Array) -> list[Array]:
        """Return (ρ, φ) of each charged species, and of what has landed on dielectrics and floating conductors."""
        if self.fields.conductors is None:
            return []
        own = [each.charge_load(state[block]) for each, block in zip(self.species, self.blocks) if each.charge]
        own += [self.surface.charge_load(state[self.surface_block])] if self.surface else []
        return own + self.fields.conductors.landed(state[self.budget_block])

    def charge(self, state: Array) -> Array:
        assert self.field.potential_space is not None
        return sum(self.charges(state), np.zeros(self.field.potential_space.size))

    def load(self, time: float, state: Array) -> None:
        """Make the fields of this state the current ones."""
        self.fields.load(time, state[self.field_block], partial(self.charge, state))
        self.field.wait()

    @cached_property
    def _program(self) -> Program:
        program, budgets = Program(), self.budget_block
        coupled = any([self.surface, self.oscillations, self.terms, self.sources, self.collisions])
        # A recorded Poisson solve leaves only E, and a coupling may need the potential too.
        recorded = None if coupled or self.particles else self._record_charge
        self.fields.record_load(program, self.field_block, self.charge, recorded)
        if self.field.electric:
            program.call("zero", self.field.electric.load, len(self.field.electric.load))
        program.call("zero", program.rate(budgets), budgets.stop - budgets.start)
        for species, block, budget in zip(self.species, self.blocks, self._species_budgets, strict=True):
            species.record_rate(program, block, budget, not coupled)
        if coupled or self.domain.comm.size > 1:
            program.python(self._add_couplings)
        self.fields.record_rate(program, self.field_block, self._field_budget)
        return program

    def _record_charge(self, program: Program, total: Array) -> None:
        for k, each in self.fluids.items():
            each.record_charge(program, self.blocks[k], total)

    def _add_couplings(self, time: float, state: Array, rate: Array) -> None:
        self.field.wait()
        if self.surface:
            self.surface.rate(time, rate[self.surface_block])
        stiff = self.oscillations.take_current(time, state) if self.oscillations else {}
        if self.terms:
            self.terms.add_rates(time, self.blocks, state, rate, rate[self._terms_budget])
        self.sources.add_rates(time, rate)
        self.collisions.add_rates(time, state, rate)
        for species, force in stiff.items():  # only now, since the budgets of collisions need the whole rate
            rate[self.blocks[self.species.index(species)]] -= force.ravel()

    def rate(self, time: float, state: Array, rate: Array) -> None:
        self._program(time, state, rate)

    def native_rate(self) -> NativeRate | None:
        return self._program.native

    def _rate_of_terms(self, time: float, state: Array) -> Array:
        rate = np.zeros_like(state)
        self.load(time, state)
        self.terms.add_rates(time, self.blocks, state, rate, rate[self._terms_budget])
        if isinstance(self.fields, MaxwellSolver):
            self.fields.finish_rate(np.zeros(self.fields.mass.space.size), rate[self.field_block])
        return rate

    @cached_property
    def _stiffness(self) -> Stiffness:
        return Stiffness(self.domain, self.fields, list(self.fluids.values()))

    def rates(self, time: float, state: Array) -> Rates:
        extra = change = 0.0
        if self.terms.depend_on_state:
            extra, change = self._stiffness(
                partial(self._rate_of_terms, time), state, [self.blocks[k] for k in self.fluids]
            )
        self.load(time, state)
        each = [species.rates(time, state[block]) for species, block in zip(self.species, self.blocks, strict=True)]
        if self.oscillations:
            each = list(map(self.oscillations.left_explicit, self.species, each))
        each = self.sources.hastened(time, state, each)
        oscillation = np.linalg.norm([*(rates.plasma for rates in each), max([r.turning for r in each], default=0.0)])
        transport = self.collisions.transport(time, state, max([rates.transport for rates in each], default=0.0))
        stiff, slowest = self.stiff_terms.decay_rates(time, state) if self.stiff_terms else (0.0, np.inf)
        waves, passed_over = self.fields.highest_frequency(), self.problem.settings.step == STABLE
        return Rates(transport, waves, float(oscillation), extra, change, stiff, slowest, passed_over)

    @cached_property
    def driving(self) -> Driving:
        drivers = [*self.field.drivers(), *self.fields.drivers(), *(f for each in self.species for f in each.drivers())]
        drivers += self.collisions.drivers() + self.sources.drivers()
        for each in self.terms.operators():
            drivers += drivers_of(f"the term {each.terms[0].label}", each.given_functions())
        return Driving(self.domain, drivers)

    def driving_rates(self, time: float, state: Array, span: float, end: float) -> tuple[Array, Array]:
        span = min(span, end - time) if self.driving.has_data else span  # a table may end with the run
        return self.driving.rates(time, span, lambda: np.sqrt(2 * self.field_energy(time, state) / self.domain.volume))

    @property
    def rates_follow_time(self) -> bool:
        followed = [each for k, each in enumerate(self.species) if each.model.law or k in self.fluids]  # with inflows
        laws = [f.value for each in followed for f in each.drivers()]
        terms = [f for each in self.terms.operators() if self.terms.depend_on_state for f in each.given_functions()]
        timed = self.collisions.follow_time or self.sources.follow_time or self.fields.accelerates_in_time
        return timed or "t" in free_symbols([*self.field.applied, *laws, *terms])

    def jumps(self, start: float, stop: float) -> Array:
        return self.driving.jumps.between(start, stop)

    def error_scales(self, time: float, state: Array) -> tuple[Array, int]:
        self.load(time, state)
        self.history.peak_energy = max(self.history.peak_energy, sum(self.fields.energies()))
        parts = list(zip(self.species, (state[block] for block in self.blocks)))
        energy = self.history.peak_energy + sum(species.flow_energy(own) for species, own in parts)
        energy = max(energy, 1e-12 * self.driving.impulse**2 * self.domain.volume) or 1e-24  # as a source sets in
        scales = [self.fields.error_scales(energy), *(species.error_scales(own, energy) for species, own in parts)]
        return np.concatenate([*scales, np.full(len(state) - self.surface_block.start, np.inf)]), self.unknowns

    def restore_gauss(self, state: Array) -> float:
        """Add a gradient to E so that Gauss's law holds, and return that gradient's energy."""
        return self.fields.restore_gauss(state[self.field_block], partial(self.charge, state))

    def species_totals(self, time: float, state: Array) -> Array:
        """[named species, TOTALS], over all ranks."""
        shares = [each.totals(time, state[block]) for each, block in zip(self.species, self.blocks, strict=True)]
        for k, (j, _) in self.handed.items():
            shares[k] = shares[k] + shares[j]
        return self.domain.total(np.reshape(shares[: len(self.named)], (-1, len(TOTALS))))

    def number(self, name: str) -> int:
        """Return the place of a species among those that the user has given."""
        return [each.name for each in self.named].index(name)

    def nodal(self, k: int, state: Array) -> Array:
        """Return species k as DG data, with any particles that it has handed over. Collective."""
        values = self.species[k].nodal(state[self.blocks[k]])
        if k not in self.handed:
            return values
        j, particles = self.handed[k]
        return particles.merged(state[self.blocks[j]], values)

    def field_energy(self, time: float, state: Array) -> float:
        self.load(time, state)
        return sum(self.fields.energies())

    def energy(self, time: float, state: Array) -> float:
        return float(self.field_energy(time, state) + self.species_totals(time, state)[:, 0].sum())

    def budget(self, state: Array) -> dict[BudgetTerm, float]:
        """Return each budget term's total since the start, over all ranks."""
        totals = dict.fromkeys(self.budget_terms, 0.0)  # a fluid and its particles share theirs
        for term, total in zip(self.budget_terms, self.domain.total(state[self.budget_block]).tolist(), strict=True):
            totals[term] += total
        return totals

    def add_to_budget(self, state: Array, term: BudgetTerm, share: float) -> None:
        """Count this rank's share of something that entered between two steps."""
        state[self.budget_block][self.budget_terms.index(term)] += share

    def expected_energy(self, state: Array) -> float:
        """Return the initial energy plus all that the budgets have counted since."""
        gains = [total for term, total in self.budget(state).items() if term.quantity == "energy"]
        return self.history.initial_energy + sum(gains)

    def local_changes(self, states: Mapping[str, Sequence[Scalar]]) -> dict[str, list[Scalar]]:
        """Return what collisions and sources add to the rates of all fluids, at states that are given by name."""
        parts = self.collisions.changes_at(states), self.sources.changes_at(states)
        return {
            name: [sum(each[name][c] for each in parts if name in each) for c in range(len(state))]
            for name, state in states.items()
        }

    def operators(self) -> list[Operator]:
        return [operator for part in (*self._parts, self.surface) if part is not None for operator in part.operators()]

    def update_functions(self, time: float, state: Array, used: Any, whole: bool = False) -> None:
        """Give those of the forms' Functions and Constants that are in `used` the values of a state.

        With `whole`, a fluid's include the particles that it has handed over.
        """
        self.load(time, state)
        for k, (species, block) in enumerate(zip(self.species, self.blocks)):
            if species.variable.function in used:
                species.variable.values = self.nodal(k, state) if whole else species.nodal(state[block])
        if self.surface:
            self.surface.variable.values = self.surface.nodal(state[self.surface_block])
        self.fields.update_functions(used)
        self.compiler.variables.update(time, used)
