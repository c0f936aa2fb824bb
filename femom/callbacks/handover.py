"""Every few steps, fluids hand their mass to particles where they are about to fail."""

from functools import partial

import numpy as np

from femom.arrays import Array
from femom.discretization.fluid.roughness import place_of_largest
from femom.discretization.handover.conversion import NEGLIGIBLE, Conversion
from femom.discretization.handover.triggers import Triggers
from femom.discretization.handover.zone import Zone
from femom.discretization.system import System
from femom.timestepping.integrator import Callback, Integrator

INTERVAL = 4  # steps, in which a stable scheme moves a fluid by less than half a cell
MOST = 0.6  # of a fluid's mass: trouble that would take more than this takes it all


class HandOver(Callback):
    """For the fluid that is the system's species k."""

    def __init__(self, system: System, k: int) -> None:
        self._system, self._k, self._fluid = system, k, system.fluids[k]
        self._j, self._particles = system.handed[k]
        self._triggers, self._zone = Triggers(self._particles), Zone(system.domain)
        self._conversion = Conversion(self._particles)

    def after_step(self, integrator: Integrator) -> None:
        system, state, time = self._system, integrator.state, integrator.clock.time
        own = state[system.blocks[self._j]]
        if not self._particles.is_empty:
            self._particles.focus(own)
        if integrator.clock.steps % INTERVAL == 0:
            found = self._triggers(time, state[system.blocks[self._k]], own, partial(system.load, time, state))
            if found:
                self.hand_over(integrator, np.any(list(found.values()), axis=0), next(iter(found)))

    def hand_over(self, integrator: Integrator, troubled: Array, cause: str) -> None:
        """Turn the fluid in and around some cells into particles. Collective."""
        system, fluid, particles, domain = self._system, self._fluid, self._particles, self._system.domain
        values = fluid.nodal(integrator.state[system.blocks[self._k]])
        shares, density = self._zone.shares(troubled), values[..., fluid.closure.density_slot] * domain.node_weights
        taken, whole = domain.total(np.array([(shares * density).sum(), density.sum()]))
        if takes_all := taken > MOST * whole:
            shares[:] = 1
        given = (shares * density).sum(axis=1) / domain.cell_volumes
        plan = self._conversion.plan(given)
        particles.room.require(len(particles.ids) + int(plan.counts.sum()))
        if not takes_all:
            shares[given <= NEGLIGIBLE] = 0
        left = values.copy()
        left[..., fluid.closure.density_slot :] *= 1 - shares[..., None]

        record = system.history.handed_over.setdefault(
            fluid.name,
            {
                "first_time": integrator.user_time,
                "first_place": place_of_largest(fluid, troubled * density.sum(axis=1)),
                "first_cause": cause,
                "times": 0,
                "mass": 0.0,
                "particles": 0,
            },
        )
        ids, rows = self._conversion.particles(plan, values, left, integrator.clock.time, record["particles"])
        record["last_time"] = integrator.user_time
        record["times"] += 1
        record["mass"] += float(domain.total(rows[:, particles.equations.weight].sum())) * fluid.mass_unit
        record["particles"] += int(domain.total(plan.counts.sum()))

        values[:] = left
        everyone = particles.joined(integrator.state[system.blocks[self._j]], ids, rows)
        integrator.replace_state(system.with_particles(integrator.state, self._j, *everyone))
        system.history.mean_state = None  # the charge is no longer linear in the state
        if fluid.charge:
            system.history.gauss_correction += np.sqrt(system.restore_gauss(integrator.state))
        integrator.review_within(0)
