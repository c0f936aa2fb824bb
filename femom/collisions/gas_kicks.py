"""After each step, particles in a warm gas get their random kicks, whose energy enters the gas's budget."""

import numpy as np

from femom.system.semidiscretization import System
from femom.timestepping.integrator import Callback, Integrator


class GasKicks(Callback):
    """It comes before the particles meet the walls, since a kick also moves them."""

    def __init__(self, system: System) -> None:
        self._system = system

    def after_step(self, integrator: Integrator) -> None:
        system, state, clock = self._system, integrator.state, integrator.clock
        for group in (each for each in system.collisions.particles if each.is_kicked):
            (species,) = group.species
            block = state[system.blocks[system.species.index(species)]]
            disturbs = bool(species.charge and system.field.potential_space)
            if disturbs:
                system.history.gauss_correction += np.sqrt(system.restore_gauss(state))
            field = system.field_energy(clock.time, state) if disturbs else 0.0
            before = species.totals(clock.time, block)[0]
            shares = group.kick(clock.time - clock.last_step / 2, clock.last_step, clock.steps, block)
            gain = species.totals(clock.time, block)[0] - before
            if disturbs:  # diffusion against the field takes energy from the gas
                system.restore_gauss(state)
                gain += (system.field_energy(clock.time, state) - field) / integrator.comm.size
            system.collisions.count(group, gain * shares, state)
