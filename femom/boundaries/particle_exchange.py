"""Before each step particles split. After it they bounce, leave, enter, change rank and merge, under Gauss's law."""

import numpy as np

from femom.arrays import Array
from femom.errors import Breakdown
from femom.fem.subdomain import Subdomain
from femom.fields.electrostatic import ElectrostaticSolver
from femom.fields.maxwell import MaxwellSolver
from femom.particles.landing import Landing
from femom.particles.migration import Exchange, Migration
from femom.particles.resampling import Resampler
from femom.particles.species import ParticleSolver
from femom.system.budget import BudgetTerm
from femom.system.semidiscretization import System
from femom.timestepping.integrator import Callback, Integrator


def _open_sheets(species: ParticleSolver) -> dict[BudgetTerm, Landing]:
    """Return the sheets that absorb a species, by the terms of their energy. Collective."""
    sheets = species.domain.sheets if isinstance(species.domain, Subdomain) else []
    return {
        BudgetTerm("energy", str(side.key), species.name): Landing(species, markers)
        for side in species.sides
        if (markers := [each for each in side.markers if each in sheets])
        and not side.conditions.species_wall(species.name).closed
    }


class ParticleExchange(Callback):
    def __init__(self, system: System) -> None:
        self._system = system
        self._all = {k: Migration(each) for k, each in system.particles.items()}
        self._resamplers = {k: Resampler(each) for k, each in system.particles.items() if each.model.resample}
        holding = list(system.surface.walls.values()) if system.surface else []
        charged = {k: each.species for k, each in self._all.items() if each.layer}
        self._dielectrics = {k: [Landing(each, markers) for markers in holding] for k, each in charged.items()}
        self._sheets = {k: _open_sheets(each) for k, each in charged.items()}
        self._collapses: list[tuple[BudgetTerm, Array]] = []  # of the clouds on sheets, in the latest exchange

    @property
    def _migrations(self) -> dict[int, Migration]:
        """Those of the species that have any particles, or may get some from a wall."""
        return {k: each for k, each in self._all.items() if each.species.counters["count"] or each.species.inflows}

    def start(self, integrator: Integrator, end: float) -> None:
        for migration in self._all.values():
            migration.prepare(end)

    def before_step(self, integrator: Integrator) -> None:
        """All that may run out of memory is decided here, where a checkpoint can go on as if nothing had happened."""
        system = self._system
        self._merge(integrator)  # a run may start with too many, or resume with a lower max_count
        for migration in self._migrations.values():
            migration.require_room(integrator.step_start, integrator.step_end)
        for k in (k for k in self._migrations if k in self._resamplers):
            # The charge keeps its moments, so Gauss's law can wait for the end of the step.
            if split := self._resamplers[k].split(integrator.state[system.blocks[k]]):
                integrator.replace_state(system.with_particles(integrator.state, k, *split))
        for k, migration in self._migrations.items():
            migration.before_step(integrator.state[system.blocks[k]])

    def after_step(self, integrator: Integrator) -> None:
        system = self._system
        for k, migration in self._migrations.items():
            if migration.moved_too_far(integrator.state[system.blocks[k]]):
                time, name = integrator.user_time, migration.species.name
                raise Breakdown(
                    f"at t = {time:.6g}, particles of the species '{name}' moved more than about two kernel widths in "
                    "one step. The likely cause is too large a time step. Lower time.step, or leave it out.",
                    "time step",
                    time,
                    name,
                )
            migration.bounce(integrator.state[system.blocks[k]])
        if any(each.species.charge for each in self._migrations.values()):
            self._restore_gauss(integrator)
        migrations = self._migrations
        charge = system.charge(integrator.state) if any(each.layer for each in migrations.values()) else None
        self._collapses.clear()
        if any([self._exchange(integrator, k, migration) for k, migration in migrations.items()]):
            system.restore_gauss(integrator.state)
        if charge is not None and (
            self._collapses or any(each.displacement is not None for each in migrations.values())
        ):
            self._count_layers(integrator.state, charge, list(migrations.values()))
        for k, migration in migrations.items():
            migration.species.watch_spread(integrator.state[system.blocks[k]])
        self._merge(integrator)

    def _merge(self, integrator: Integrator) -> None:
        system = self._system
        for k, resampler in self._resamplers.items():
            if merged := resampler.merge(integrator.state[system.blocks[k]]):
                integrator.replace_state(system.with_particles(integrator.state, k, *merged))
                if system.particles[k].charge:
                    self._restore_gauss(integrator)

    def _restore_gauss(self, integrator: Integrator) -> None:
        self._system.history.gauss_correction += np.sqrt(self._system.restore_gauss(integrator.state))

    def _exchange(self, integrator: Integrator, k: int, migration: Migration) -> bool:
        """Return whether charge has crossed a wall."""
        system = self._system
        exchange = migration.exchange(integrator.state[system.blocks[k]], integrator.step_start, integrator.clock.time)
        if exchange is None:
            return False
        if exchange.crossed and migration.layer:
            self._land(integrator.state, k, exchange)
        integrator.replace_state(system.with_particles(integrator.state, k, exchange.ids, exchange.rows))
        for term, gain in exchange.gains.items():
            system.add_to_budget(integrator.state, term, gain)
        return bool(migration.species.charge) and exchange.crossed

    def _land(self, state: Array, k: int, exchange: Exchange) -> None:
        """Put on dielectrics the charge that has reached them, and note what has reached sheets."""
        surface = self._system.surface
        for crossing in exchange.crossings:
            for column, landing in enumerate(self._dielectrics[k]):
                if surface and (loads := landing.loads(crossing)) is not None:
                    surface.add(state[self._system.surface_block], column, loads)
            for term, landing in self._sheets[k].items():
                if (change := landing.collapse(crossing)) is not None:
                    self._collapses.append((term, change))

    def _count_layers(self, state: Array, before: Array, migrations: list[Migration]) -> None:
        """The field is that of the charges between grounded walls, midway through the exchange.

        A cloud on a sheet lies on both sides of it, and the sheet takes up the energy of its collapse.
        """
        system = self._system
        assert isinstance(system.fields, ElectrostaticSolver | MaxwellSolver)
        gauss, halo = system.fields.gauss, system.fields.mass.space.halo
        conducted = state[system.fields.conduction.charge] if system.fields.conduction else 0
        potential = gauss.potential_of((before + system.charge(state)) / 2 + gauss.background + conducted)
        electric = halo.with_ghosts(-gauss.gradient_of(potential))
        for term, change in self._collapses:
            system.add_to_budget(state, term, float(potential @ change))
        for each in migrations:
            if each.layer and each.displacement is not None:
                for side, work in zip(each.species.sides, each.layer.work(each.displacement, electric), strict=True):
                    if work:
                        system.add_to_budget(state, BudgetTerm("energy", str(side.key), each.species.name), work)
