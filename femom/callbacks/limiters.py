"""Limiting the fluids after each step, in a way that keeps Gauss's law and enters the budgets."""

from femom.discretization.budget import BudgetTerm
from femom.discretization.system import System
from femom.timestepping.integrator import Callback, Integrator


class Limiters(Callback):
    def __init__(self, system: System) -> None:
        self._system = system
        self._counted = (
            not system.problem.settings.conserve_energy
        )  # else the correction undoes the gain, and counts it

    def after_step(self, integrator: Integrator) -> None:
        system, state, time = self._system, integrator.state, integrator.clock.time
        for k, fluid in system.fluids.items():
            limited = fluid.limited(state[system.blocks[k]])
            if limited is None:
                continue
            before = system.energy(time, state) if self._counted else 0.0
            state[system.blocks[k]] = limited
            if fluid.charge:
                system.restore_gauss(state)
            if self._counted:
                gain = system.energy(time, state) - before
                system.add_to_budget(state, BudgetTerm("energy", "limiter", fluid.name), gain / integrator.comm.size)
            if fluid.limiter and fluid.limiter.captures_shocks:
                integrator.review_within(2)
