"""Limiting the fluids after each step. The charge that this moves is a current, and the fluid pays for its work."""

from functools import cached_property

import numpy as np

from femom.arrays import Array
from femom.fluids.displacement import displacement_matrix
from femom.fluids.limiter import Limited
from femom.fluids.species import FluidSolver
from femom.system.budget import BudgetTerm
from femom.system.semidiscretization import System
from femom.timestepping.integrator import Callback, Integrator

URGENT = 0.9  # of the stable rate: when a shock's signals cross cells that fast, the step is chosen anew


def _keeps_energy(fluid: FluidSolver, limited: Limited) -> bool:
    """Whether no charge has moved, and the energy is linear in a state whose means are as they were."""
    linear = not (fluid.closure.differentiated or fluid.model.relativistic or fluid.model.law)
    return linear and not (limited.repaired or (limited.moved_mass and fluid.charge))


class Limiters(Callback):
    def __init__(self, system: System) -> None:
        self._system, self._stable = system, np.inf  # the greatest rate of transport that the step can bear
        # Else the correction undoes the gain, and counts it.
        self._counted = not system.problem.settings.conserve_energy

    @cached_property
    def _displacement(self) -> Array:
        assert self._system.field.electric
        return displacement_matrix(self._system.field.electric.space)

    def start(self, integrator: Integrator, end: float) -> None:
        for k, fluid in self._system.fluids.items():
            if fluid.limiter:
                fluid.limiter.measure(fluid.nodal(integrator.state[self._system.blocks[k]]))

    def before_step(self, integrator: Integrator) -> None:
        stable = integrator.scheme.stability / integrator.clock.step_limit
        for fluid in self._system.fluids.values() if stable != self._stable else ():
            fluid.hold_to(stable)
        self._stable = stable

    def after_step(self, integrator: Integrator) -> None:
        system, state, clock = self._system, integrator.state, integrator.clock
        blocks = {k: state[system.blocks[k]] for k in system.fluids}
        limited: dict[int, Limited] = {}
        for k, fluid in system.fluids.items():
            if (each := fluid.limited(blocks[k], clock.last_step)) is None:
                continue
            if each.crossing > URGENT * self._stable:
                integrator.review_within(0)
            if _keeps_energy(fluid, each):
                blocks[k][:] = each.values.ravel()
            else:
                limited[k] = each
        before = {k: blocks[k].copy() for k in limited}
        moved = {k: limiter.moved(each) for k, each in limited.items() if (limiter := system.fluids[k].limiter)}
        work = self._move_charge(clock.time, state, limited, moved) if limited else {}
        for k, fluid in system.fluids.items():
            if k in limited:
                if fluid.limiter and fluid.limiter.pays and (fluid.charge or limited[k].repaired):
                    work[k] = work.get(k, 0.0) - self._applied_work(clock.time, state, fluid, limited[k], moved[k])
                    fluid.limiter.pay(fluid.nodal(before[k]), limited[k], work[k] / fluid.inertia)
                blocks[k][:] = limited[k].values.ravel()
            is_even = bool(fluid.limiter and fluid.limiter.found_even)
            fluid.follow_into_vacuum(blocks[k], clock.time + clock.last_step, is_even)
            if k in limited and self._counted:
                gain = fluid.totals(clock.time, blocks[k])[0] - fluid.totals(clock.time, before[k])[0]
                system.add_to_budget(state, BudgetTerm("energy", "limiter", fluid.name), gain + np.sum(work.get(k, 0)))

    def _applied_work(self, time: float, state: Array, fluid: FluidSolver, limited: Limited, moved: Array) -> Array:
        """Return the work of the given E on the charge that has moved in each cell, and put it in the budget."""
        domain, term = self._system.domain, fluid.outside_term("energy")
        work, cells, nodes = np.zeros(domain.cell_count), np.flatnonzero(limited.changed), domain.reference.nodes
        if fluid.charge and term in fluid.budget_terms:
            field = domain.evaluate(fluid.applied[: domain.dimension], nodes.mean(axis=0)[None], cells, time)[:, 0]
            dipoles = np.einsum("cn,cni->ci", moved[cells], domain.positions(nodes, cells))
            work[cells] = fluid.charge * (field * dipoles).sum(axis=1)
            self._system.add_to_budget(state, term, work.sum())
        return work

    def _move_charge(
        self, time: float, state: Array, limited: dict[int, Limited], moved: dict[int, Array]
    ) -> dict[int, Array]:
        """Put the limited charges in the state, with their field. Return the energy that each cell has given that."""
        system, electric = self._system, self._system.field.electric
        charged = {k: each for k, each in limited.items() if system.fluids[k].charge}
        if not (electric and charged):
            return {}
        loads = {k: -system.fluids[k].charge * moved[k] @ self._displacement for k in charged}
        system.load(time, state)
        old = electric.values.copy()
        for k, each in charged.items():
            state[system.blocks[k]] = each.values.ravel()
        load = electric.space.halo.summed(electric.space.add_cells(sum(loads.values(), np.zeros(1))))
        for term, share in system.fields.displace(state[system.field_block], load).items():
            system.add_to_budget(state, term, share)
        system.load(time, state)
        midway = ((old + electric.values) / 2)[electric.space.cell_dofs]
        return {k: np.einsum("cd,cd->c", each, midway) for k, each in loads.items()}
