"""What sources do between steps: they tell cold fluids the step, and add particles."""

import math

import numpy as np

from femom.sources.particles import FIRST_ID, IDS_PER_STEP, ParticleBirths
from femom.system.semidiscretization import System
from femom.timestepping.integrator import Callback, Integrator

INSIDE = 1e-9  # of a step: a rate that is switched at its start or end must be seen from within


class Creation(Callback):
    """The particle species of one source are born at the same places, so that their charges cancel."""

    def __init__(self, system: System) -> None:
        self._system, self._sources = system, system.sources
        groups = [[own for own in system.sources.particles if own.source is each] for each in system.problem.sources]
        self._groups = [each for each in groups if each]

    def check(self, integrator: Integrator) -> None:
        self._sources.check(integrator.clock.time, integrator.state)

    def before_step(self, integrator: Integrator) -> None:
        start, views = integrator.step_start, self._sources.views(integrator.state)
        step = integrator.step_end - start
        for each in self._sources.fluids:
            each.prepare(start, step, views)
        self._rates = [group[0].total_rate(start + INSIDE * step, views) for group in self._groups]
        self._budget = self._system.budget(integrator.state) if self._groups else {}
        for group, rate in zip(self._groups, self._rates, strict=True):
            for own in group:
                own.species.room.require(len(own.species.ids) + self._count(group, rate * step, step))

    def after_step(self, integrator: Integrator) -> None:
        for k, group in enumerate(self._groups):
            if (made := self._made(integrator, group[0], self._rates[k])) > 0:
                self._add(integrator, group, made, integrator.clock.steps * len(self._groups) + k)

    def _made(self, integrator: Integrator, births: ParticleBirths, first_rate: float) -> float:
        """Return what the step has made. If a fluid has had its share, that is exactly as much."""
        for fluid in (each for each in self._sources.fluids if each.source is births.source):
            term = fluid.budget_terms[1]
            gain = self._system.budget(integrator.state)[term] - self._budget[term]
            return gain * fluid.species.density_unit / births.species.density_unit
        clock, views = integrator.clock, self._sources.views(integrator.state)
        return (first_rate + births.total_rate(clock.time - INSIDE * clock.last_step, views)) / 2 * clock.last_step

    def _count(self, group: list[ParticleBirths], made: float, step: float) -> int:
        unit = group[0].species.density_unit
        wanted = max(each.wanted(made * unit / each.species.density_unit, step) for each in group)
        return min(max(math.ceil(wanted - 1e-6), 1), IDS_PER_STEP)

    def _add(self, integrator: Integrator, group: list[ParticleBirths], made: float, number: int) -> None:
        system, clock, first = self._system, integrator.clock, group[0]
        count, middle = self._count(group, made, clock.last_step), clock.time - clock.last_step / 2
        places = first.places(count, number, middle, self._sources.views(integrator.state))
        ids = FIRST_ID + number * IDS_PER_STEP + np.arange(count)
        charged = [each for each in group if each.species.charge and system.field.potential_space]
        before = system.field_energy(clock.time, integrator.state) if charged else 0.0
        for each in group:
            species, k = each.species, system.species.index(each.species)
            share = made * first.species.density_unit / species.density_unit
            rows = each.born(ids, places, share, middle, self._sources.views(integrator.state))
            own = species.owners(places) == integrator.comm.rank
            rows = rows[own]
            each.age(rows, middle, clock.last_step / 2)
            gains = species.pointwise(species.total_expressions[:2], rows, clock.time).sum(axis=0)
            joined = species.joined(integrator.state[system.blocks[k]], ids[own], rows)
            integrator.replace_state(system.with_particles(integrator.state, k, *joined))
            for term, gain in zip(each.budget_terms, gains, strict=True):
                system.add_to_budget(integrator.state, term, gain)
        if charged:
            system.restore_gauss(integrator.state)
            gain = system.field_energy(clock.time, integrator.state) - before
            system.add_to_budget(integrator.state, charged[0].budget_terms[0], gain / integrator.comm.size)
