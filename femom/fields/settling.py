"""Telling the loose mass solves of each step, and making E exact before anything is written."""

from femom.fields.maxwell import MaxwellSolver
from femom.solvers.loose import LooseSolves
from femom.system.semidiscretization import System
from femom.timestepping.integrator import Callback, Integrator
from femom.timestepping.methods import stage_weights


class Settling(Callback):
    """Adaptive and implicit steps solve tightly: which of their stages count is not known beforehand."""

    def __init__(self, system: System, fields: MaxwellSolver, loose: LooseSolves) -> None:
        self._system, self._fields, self._loose = system, fields, loose
        self._weights: list[float] = []

    def before_step(self, integrator: Integrator) -> None:
        if integrator.stepper.adaptive or integrator.clock.implicit:
            self.save(integrator)
            weights = []
        else:
            weights = self._weights = self._weights or stage_weights(integrator.scheme, self._system.options)
        self._loose.begin(integrator.step_end - integrator.step_start, weights)

    def after_step(self, integrator: Integrator) -> None:
        self._loose.end()
        if integrator.is_at_stop:
            self.save(integrator)

    def save(self, integrator: Integrator) -> None:
        self._loose.settle(integrator.state[self._system.field_block][self._fields.electric])


def settling(system: System) -> list[Callback]:
    """Return what a system needs. It must come before all that solve for E."""
    fields = system.fields
    return [Settling(system, fields, fields.loose)] if isinstance(fields, MaxwellSolver) and fields.loose else []
