"""All collisions of a system, as the terms that the time stepping may treat implicitly."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from femom.arrays import Array
from femom.codegen.operators import FormCompiler, Operator
from femom.collisions.fluids import FluidCollisions
from femom.collisions.local import Group
from femom.collisions.particles import ParticleCollisions
from femom.coupling.species import SpeciesSolver
from femom.fluids.species import FluidSolver
from femom.particles.species import ParticleSolver
from femom.problem.collisions import Collision
from femom.symbolic.expression import Scalar
from femom.system.budget import BudgetTerm
from femom.system.drivers import Driver, drivers_of_profiles

STEPS_AHEAD = 100  # in units of the inverse spectral radius: the step must stay stable for so long


class Collisions:
    """The `StiffTerms` of a system. Methods take whole states, and are collective.

    The energy that an implicit step takes from a species is the weighted sum over its stages, if that energy is linear
    in the state. Otherwise that sum is useless for a stiff rate, and the budget gets the species' change of energy less
    what all other terms have given it.
    """

    always_implicit, settles = False, True
    _reached = 0.0  # the latest time of a stage so far

    def __init__(
        self, collisions: Sequence[Collision], species: Sequence[SpeciesSolver], compiler: FormCompiler
    ) -> None:
        self._collisions, self._species, self.implicit = collisions, species, False
        for each in collisions:
            self._check_profiles(each)
        fluids = [each for each in species if isinstance(each, FluidSolver)]
        self.fluids = None
        if any(own.name in each.species for own in fluids for each in collisions):
            self.fluids = FluidCollisions(collisions, fluids, compiler)
        self.particles = [
            ParticleCollisions(found, own, compiler)
            for own in species
            if isinstance(own, ParticleSolver) and (found := [each for each in collisions if own.name in each.species])
        ]
        self._groups: list[Group] = [*([self.fluids] if self.fluids else []), *self.particles]
        self.budget_terms: list[BudgetTerm] = list(dict.fromkeys(t for each in self._groups for *_, t in each.budgets))
        self._places = {each: [self.budget_terms.index(t) for *_, t in each.budgets] for each in self._groups}
        self.follow_time = bool(self.drivers())
        self.varies = bool(self.particles) or any(each.varies for each in self._groups)

    def __bool__(self) -> bool:
        return bool(self._groups)

    def _check_profiles(self, collision: Collision) -> None:
        for own in (each for each in self._species if each.name in collision.species and collision.velocity):
            scales, label = own.scales, collision.label
            own.domain.statistics(scales.to_solver(collision.velocity), f"{label}.velocity")
            (least,), (most,), _ = own.domain.statistics(
                scales.to_solver([collision.temperature]), f"{label}.temperature"
            )
            own.model.check_temperature(least, most, scales.units.name, label)

    def lay_out(self, blocks: Sequence[slice], budget: slice) -> None:
        """Learn where each species and its own budget terms lie in a state."""
        self._blocks, self._budget = dict(zip(self._species, blocks, strict=True)), budget

    def operators(self) -> list[Operator]:
        return [operator for each in self._groups for operator in each.operators()]

    def drivers(self) -> list[Driver]:
        """Return the given functions whose changes in time the step must follow."""
        return [f for each in self._collisions for f in drivers_of_profiles(each.profiles(), self._species[0].scales)]

    def changes_at(self, states: Mapping[str, Sequence[Scalar]]) -> dict[str, list[Scalar]]:
        """Return what they add to the rates of the fluids that take part, at states that are given by name."""
        return self.fluids.changes_at(states) if self.fluids else {}

    def views(self, *arrays: Array) -> Iterator[tuple[Group, list[list[Array]]]]:
        """Yield each group, with its species' blocks of each array."""
        for each in self._groups:
            yield each, [[each.view(own, array[self._blocks[own]]) for own in each.species] for array in arrays]

    def count(self, group: Group, gains: Array, array: Array) -> None:
        """Add a group's gains to the budget terms in a state or a rate."""
        array[self._budget][self._places[group]] += gains

    def _count_stage(self, group: Group, gains: Array, array: Array) -> None:
        for places in map(group.places, group.curved):
            gains[places] -= group.shares[places] * gains[places].sum()
        self.count(group, gains, array)

    def _count_energies(self, group: Group, energies: dict[SpeciesSolver, float], sign: int, array: Array) -> None:
        self.count(group, sign * group.shares * [energies.get(own, 0.0) for _, own, _ in group.budgets], array)

    def add_rates(self, time: float, state: Array, rate: Array) -> None:
        """Add the explicit part to a rate that holds all other terms of the species."""
        self._reached = max(self._reached, time)
        for each, views in self.views(state, rate):
            if self.implicit:
                self._count_energies(each, each.powers(time, *views), -1, rate)
            elif not (isinstance(each, ParticleCollisions) and each.is_held):  # else the leapfrog scheme drags them
                self.count(each, each.add_explicit(time, *views), rate)

    def decay_rates(self, time: float, state: Array) -> tuple[float, float]:
        """Return the fastest and the slowest. A negative rate is refused, unless the run may yet end before it."""
        refuse = time <= self._reached * (1 + 1e-9)
        found = [each.decay_rates(time, own, refuse) for each, (own,) in self.views(state)]
        return max([most for most, _ in found], default=0.0), min([least for _, least in found], default=np.inf)

    def transport(self, time: float, state: Array, present: float) -> float:
        """Return the spectral radius of advection, which is `present` now, once collisions have sped the species up."""
        span = STEPS_AHEAD / max(present, 1e-30)
        return max([present, *(each.transport(time, own, span) for each, (own,) in self.views(state))])

    def _energies(self, group: Group, time: float, state: Array) -> dict[SpeciesSolver, float]:
        return {own: float(own.totals(time, state[self._blocks[own]])[0]) for own in group.curved}

    def begin(self, time: float, step: float, state: Array) -> None:
        for each, views in self.views(state):
            each.begin(time, step, *views)
        self._before = {each: self._energies(each, time, state) for each in self._groups}

    def first_rate(self, time: float, state: Array, rate: Array) -> None:
        for each, views in self.views(state, rate):
            self._count_stage(each, each.add_first(time, *views), rate)

    def solve(self, time: float, span: float, start: Array, state: Array) -> None:
        for each, views in self.views(start, state):
            self._count_stage(each, span * each.solve(time, span, *views), state)

    def end(self, time: float, state: Array) -> None:
        for each, views in self.views(state):
            self._count_stage(each, each.end(time, *views), state)
            gains = {own: now - self._before[each][own] for own, now in self._energies(each, time, state).items()}
            self._count_energies(each, gains, 1, state)
