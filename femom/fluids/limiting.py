"""Limiting the fluids after each step. The charge that this moves is a current, whose work is taken from the heat."""

from functools import cached_property

import numpy as np

from femom.arrays import Array
from femom.coupling.context import Context
from femom.fluids.displacement import displacement_matrix
from femom.fluids.limiter import Limited
from femom.fluids.species import FluidSpecies
from femom.system.budget import Budget
from femom.system.component import Component
from femom.system.semidiscretization import Semidiscretization
from femom.timestepping.integrator import Integrator

URGENT = 0.9  # of the stable rate: when a shock's signals cross cells that fast, the step is chosen anew


def _keeps_energy(fluid: FluidSpecies, limited: Limited) -> bool:
    """Whether no charge has moved, and the energy is linear in a state whose means are as they were."""
    linear = not (fluid.closure.differentiated or fluid.model.relativistic or fluid.model.law)
    return linear and not (limited.repaired or (limited.moved_mass and fluid.charge))


class Limiters(Component):
    def __init__(self, context: Context) -> None:
        self._context, self._fluids = context, context.all(FluidSpecies)
        self._stable = np.inf  # the greatest rate of transport that the step can bear
        # Else the correction undoes the gain, and counts it.
        self._counted = not context.problem.settings.conserve_energy

    @cached_property
    def _displacement(self) -> Array:
        assert self._context.field.electric
        return displacement_matrix(self._context.field.electric.space)

    def start(self, integrator: Integrator, end: float) -> None:
        for fluid in self._fluids:
            if fluid.limiter:
                fluid.limiter.measure(fluid.nodal(fluid.block(integrator.state)))

    def before_step(self, integrator: Integrator) -> None:
        stable = integrator.scheme.stability / integrator.clock.step_limit
        for fluid in self._fluids if stable != self._stable else ():
            fluid.hold_to(stable)
        self._stable = stable

    def after_step(self, integrator: Integrator) -> None:
        state, clock = integrator.state, integrator.clock
        limited: dict[FluidSpecies, Limited] = {}
        for fluid in self._fluids:
            if (result := fluid.limited(fluid.block(state), clock.last_step)) is None:
                continue
            if result.crossing > URGENT * self._stable:
                integrator.review_within(0)
            if _keeps_energy(fluid, result):
                fluid.block(state)[:] = result.values.ravel()
            else:
                limited[fluid] = result
        before = {fluid: fluid.block(state).copy() for fluid in limited}
        moved = {fluid: fluid.limiter.moved(result) for fluid, result in limited.items() if fluid.limiter}
        works = self._move_charge(integrator.system, clock.time, limited, moved) if limited else {}
        for fluid in self._fluids:
            block, limiter, work = fluid.block(state), fluid.limiter, works.get(fluid, 0.0)
            if result := limited.get(fluid):
                if limiter and limiter.restores_energy and (fluid.charge or result.repaired):
                    work = work - self._applied_work(clock.time, state, fluid, result, moved[fluid])
                    limiter.restore_energy(fluid.nodal(before[fluid]), result, work / fluid.inertia)
                block[:] = result.values.ravel()
            fluid.follow_into_vacuum(block, clock.time + clock.last_step, bool(limiter and limiter.found_even))
            if result and self._counted:
                gain = fluid.totals(clock.time, block)[0] - fluid.totals(clock.time, before[fluid])[0]
                self._context.ledger.add(state, Budget("energy", "limiter", fluid.name), gain + np.sum(work))

    def _applied_work(self, time: float, state: Array, fluid: FluidSpecies, limited: Limited, moved: Array) -> Array:
        """Return the work of the given E on the charge that has moved in each cell, and put it in the budget."""
        domain, ledger, budget = self._context.domain, self._context.ledger, fluid.outside_budget("energy")
        work, cells, nodes = np.zeros(domain.cell_count), np.flatnonzero(limited.changed), domain.reference.nodes
        if fluid.charge and budget in ledger.slots:
            field = domain.evaluate(fluid.applied[: domain.dimension], nodes.mean(axis=0)[None], cells, time)[:, 0]
            dipoles = np.einsum("cn,cni->ci", moved[cells], domain.positions(nodes, cells))
            work[cells] = fluid.charge * (field * dipoles).sum(axis=1)
            ledger.add(state, budget, work.sum())
        return work

    def _move_charge(
        self,
        system: Semidiscretization,
        time: float,
        limited: dict[FluidSpecies, Limited],
        moved: dict[FluidSpecies, Array],
    ) -> dict[FluidSpecies, Array]:
        """Put the limited charges in the state, with their field. Return the energy that each cell has given that."""
        state, electric = system.state, self._context.field.electric
        charged = [fluid for fluid in limited if fluid.charge]
        if not (electric and charged):
            return {}
        loads = {fluid: -fluid.charge * moved[fluid] @ self._displacement for fluid in charged}
        system.load(time, state)
        old = electric.values.copy()
        for fluid in charged:
            fluid.block(state)[:] = limited[fluid].values.ravel()
        load = electric.space.halo.summed(electric.space.add_cells(sum(loads.values(), np.zeros(1))))
        self._context.field.displace(state, load, time)
        system.load(time, state)
        midway = ((old + electric.values) / 2)[electric.space.cell_dofs]
        return {fluid: np.einsum("cd,cd->c", cell_loads, midway) for fluid, cell_loads in loads.items()}


def limiters(context: Context) -> list[Component]:
    return [Limiters(context)] if context.all(FluidSpecies) else []
