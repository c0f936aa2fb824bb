"""The changes made to the state between steps, each of which keeps Gauss's law and enters the budgets."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from femom.context import Flow
from femom.fem.reference import Array
from femom.discretization.fluid.solver import FluidSolver
from femom.discretization.particles.solver import ParticleSolver
from femom.discretization.particles.migration import Traffic

if TYPE_CHECKING:
    from femom.timestepping.integrator import Evolution


class Upkeep:
    def __init__(self, evolution: "Evolution") -> None:
        self._evolution, self._system = evolution, evolution.system
        self.traffic = {
            k: Traffic(each) for k, each in enumerate(self._system.species) if isinstance(each, ParticleSolver)
        }

    def _block(self, k: int) -> Array:
        return self._evolution.state[self._system.blocks[k]]

    def _energy(self) -> float:
        return self._system.energy(self._evolution.clock.time, self._evolution.state)

    def _restore_gauss(self) -> float:
        system, state = self._system, self._evolution.state
        return system.fields.restore_gauss(state[system.field_block], partial(system.charge, state))

    def _add(self, flow: Flow, share: float) -> None:
        self._evolution.state[self._system.totals_block][self._system.flows.index(flow)] += share

    def before_step(self) -> None:
        for k, traffic in self.traffic.items():
            traffic.before_step(self._block(k))

    def after_step(self, start: float) -> bool:
        """Gives whether a limiter acted on a warm fluid."""
        for k, traffic in self.traffic.items():
            if traffic.moved_too_far(self._block(k)):
                self._evolution.monitor.stop_for_particles(traffic.species, self._evolution.clock.time)
            traffic.bounce(self._block(k))
        if any(traffic.species.charge for traffic in self.traffic.values()):
            self._evolution.clock.gauss_correction += np.sqrt(self._restore_gauss())
        for k, traffic in self.traffic.items():
            self._exchange(k, traffic, start)
            traffic.species.watch_spread(self._block(k))
        return any(
            [self._limit(k, each) for k, each in enumerate(self._system.species) if isinstance(each, FluidSolver)]
        )

    def _limit(self, k: int, fluid: FluidSolver) -> bool:
        limited = fluid.limited(self._block(k))
        if limited is None:
            return False
        counted = self._evolution.correction is None  # otherwise the correction undoes the gain, and counts it
        before = self._energy() if counted else 0.0
        self._block(k)[:] = limited
        if fluid.charge:
            self._restore_gauss()
        if counted:
            self._add(Flow("energy", "limiter", fluid.name), (self._energy() - before) / fluid.domain.comm.size)
        return not fluid.exact

    def _exchange(self, k: int, traffic: Traffic, start: float) -> None:
        evolution, system, species = self._evolution, self._system, traffic.species
        exchange = traffic.exchange(self._block(k), start, evolution.clock.time)
        if exchange is None:
            return
        disturbs = bool(species.charge) and exchange.crossings.any()
        before = self._field_energy() if disturbs else 0.0
        place, block = system.blocks[k], species.packed(exchange.ids, exchange.rows)
        if species.domain.maximum(len(block) != place.stop - place.start):
            evolution.replace_state(
                np.concatenate([evolution.state[: place.start], block, evolution.state[place.stop :]])
            )
            system.lay_out()
        else:
            evolution.state[place] = block
        for flow, gain in exchange.gains.items():
            self._add(flow, gain)
        if disturbs:  # a particle takes the energy of its own field with it
            self._restore_gauss()
            gain = (self._field_energy() - before) / species.domain.comm.size
            for side, share in zip(system.context.sides, exchange.crossings / exchange.crossings.sum()):
                if share:
                    self._add(Flow("energy", str(side.key), species.name), share * gain)

    def _field_energy(self) -> float:
        self._system.load(self._evolution.clock.time, self._evolution.state)
        return sum(self._system.fields.energies())
