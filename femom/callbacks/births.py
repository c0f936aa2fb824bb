"""What sources do between steps."""

from femom.discretization.system import System
from femom.timestepping.integrator import Callback, Integrator


class Creation(Callback):
    def __init__(self, system: System) -> None:
        self._system = system

    def before_step(self, integrator: Integrator) -> None:
        sources, start = self._system.sources, integrator.step_start
        for each in sources.fluids:
            each.prepare(start, integrator.step_end - start, sources.views(integrator.state))

    def check(self, integrator: Integrator) -> None:
        self._system.sources.check(integrator.clock.time, integrator.state)
