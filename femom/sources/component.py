"""All sources of a system."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from femom.arrays import Array
from femom.codegen.operators import FormCompiler, Operator
from femom.coupling.sides import Side
from femom.coupling.species import SpeciesRates, SpeciesSolver
from femom.errors import InputError
from femom.fields.base import FieldSolver
from femom.fields.conductors import metal_markers
from femom.fluids.species import FluidSolver
from femom.particles.species import ParticleSolver
from femom.problem.fields import Electrostatic, Maxwell, Prescribed
from femom.problem.problem import Problem
from femom.problem.sources import Source, charged_sources
from femom.sources.births import Births, FluidStates
from femom.sources.fluids import STEP, FluidBirths
from femom.sources.particles import ParticleBirths
from femom.symbolic.calculus import derivative
from femom.symbolic.expression import Scalar, evaluate, free_symbols
from femom.symbolic.variables import bind
from femom.system.drivers import Driver, drivers_of_profiles

PERIODS_AHEAD = 2.0  # in radians of the plasma frequency: the step allows for what is born in so long
QUICKEST_DILUTION = 1e9  # in the solver's units. A faster one is that of a vacuum, whose velocity does not matter.


class Sources:
    """Methods take whole states, and are collective."""

    def __init__(
        self,
        problem: Problem,
        species: Sequence[SpeciesSolver],
        fields: FieldSolver,
        sides: Sequence[Side],
        compiler: FormCompiler,
    ) -> None:
        self._sources, self._species, self._fields = problem.sources, species, fields
        charged = [] if isinstance(problem.fields, Prescribed) else charged_sources(problem.sources, problem.species)
        if charged:
            _require_place_for_charge(charged[0], problem, sides)
        particles = [each for each in species if isinstance(each, ParticleSolver)]
        self.particles: list[ParticleBirths] = []
        fluids = [each for each in species if isinstance(each, FluidSolver)]
        self._states = FluidStates(fluids)
        self.fluids = [
            FluidBirths(each, own, self._states, compiler)
            for each in problem.sources
            for own in fluids
            if own.name in each.species
        ]
        for own in particles:
            feeding = [each for each in problem.sources if own.name in each.species]
            for each, first in zip(feeding, problem.births(own.model), strict=True):
                self.particles.append(ParticleBirths(each, own, self._states, first, species))
                if own.charge and isinstance(problem.fields, Maxwell):
                    _require_pairs(each, particles)
        self._all: list[Births] = [*self.fluids, *self.particles]
        self.budget_terms = [term for each in self._all for term in each.budget_terms]
        self.follow_time = "t" in free_symbols([each.value for each in self.drivers()])
        # Within a step, the charges that fluids gain then do not cancel.
        self._charging = isinstance(problem.fields, Electrostatic) and bool(charged or self.particles)

    def __bool__(self) -> bool:
        return bool(self._sources)

    def lay_out(self, blocks: Sequence[slice], budget: slice) -> None:
        """Learn where each species and its own budget terms lie in a state."""
        self._blocks, self._budget = dict(zip(self._species, blocks, strict=True)), budget

    def views(self, state: Array) -> dict[SpeciesSolver, Array]:
        return {own: state[block] for own, block in self._blocks.items()}

    def operators(self) -> list[Operator]:
        return [each.operator for each in self.fluids]

    def drivers(self) -> list[Driver]:
        """Return the given functions whose changes in time the step must follow."""
        return [f for each in self._sources for f in drivers_of_profiles(each.profiles(), self._species[0].scales)]

    def add_rates(self, time: float, rate: Array) -> None:
        """Add to a rate that the fluids and the fields have just been asked for."""
        for each, budget in zip(self.fluids, rate[self._budget].reshape(-1, 2)):
            own = rate[self._blocks[each.species]]
            change = np.empty_like(own)
            budget += each.operator(time, change)
            own += change
            if self._charging and each.species.charge:
                budget[0] += self._fields.create_charge(each.species.charge_load(change))

    def changes_at(self, states: Mapping[str, Sequence[Scalar]]) -> dict[str, list[Scalar]]:
        """Return what they add to the rates of the fluids that they feed, at states that are given by name."""
        values, found = bind([STEP], [0]), dict[str, list[Scalar]]()
        for own, names in self._states.symbols.items():
            values |= bind(names, states[own.name])
        for each in self.fluids:
            changes, name = evaluate(each.changes, values), each.species.name
            found[name] = [a + b for a, b in zip(changes, found.get(name, [0] * len(changes)), strict=True)]
        return found

    def check(self, time: float, state: Array) -> None:
        """Raise InputError if a rate or a temperature is negative."""
        for each in self._all:
            each.check(time, self.views(state))

    def hastened(self, time: float, state: Array, rates: Sequence[SpeciesRates]) -> list[SpeciesRates]:
        """Return each species' rates, allowing for what is about to be born."""
        found, views = dict(zip(self._species, rates, strict=True)), self.views(state)
        for each in self._all:
            own, before = each.species, found[each.species]
            wanted = [each.rate, each.speed, each.diluted, self._growth(each)]
            rate, speed, density, growth = each.greatest(wanted, time * (1 + 1e-10) + 1e-100, views)  # past a switch
            if rate < QUICKEST_DILUTION * density:
                growth = max(growth, rate / density)
            found[own] = replace(
                before,
                transport=max(before.transport, speed * each.stiffness),
                plasma=max(before.plasma, own.plasma_frequency(PERIODS_AHEAD * rate) ** (2 / 3)),
                turning=max(before.turning, growth),
            )
        return list(found.values())

    def _growth(self, births: Births) -> Scalar:
        """Return how fast the rate changes the densities that it depends on."""
        total = 0
        for own, names in self._states.symbols.items():
            if own.name in births.source.species:
                (slope,) = derivative([births.rate], names[own.closure.density_slot])
                total = total + abs(slope) * (births.species.density_unit / own.density_unit)
        return total


def _require_place_for_charge(source: Source, problem: Problem, sides: Sequence[Side]) -> None:
    if isinstance(problem.fields, Electrostatic):
        if any(metal_markers(side) and not side.conditions.floating for side in sides):
            return
        why = "no conducting wall can take its field lines"
    else:
        why = "Maxwell's equations let charge appear only through a current"
    raise InputError(
        f"{source.label} makes net charge, and {why}. Add a species of the opposite charge to it, or to a source with "
        'the same rate; or use the "electrostatic" model with a conducting wall.'
    )


def _require_pairs(source: Source, particles: Sequence[SpeciesSolver]) -> None:
    charges = [each.model.charge for each in particles if each.name in source.species]
    if abs(sum(charges)) > 1e-12 * sum(map(abs, charges)):
        raise InputError(
            f"{source.label} creates charged particles without opposite particles at the same places, and Maxwell's "
            'equations let charge appear only through a current. Make both particles, or use the "electrostatic" model.'
        )
