"""Counting, after each step, the energy that is no integral of a bounded power."""

from femom.arrays import Array
from femom.fields.conduction import Conduction
from femom.fields.electrostatic import ElectrostaticSolver
from femom.system.semidiscretization import System
from femom.timestepping.integrator import Callback, Integrator

BRIEF = 1e-4  # of a run with implicit light: its first step, whose loss is inexact since the currents set in at once


class ElectrodeCharging(Callback):
    """The sources of potentials that change pay for the change of their own field's energy, also when it jumps."""

    def __init__(self, system: System, fields: ElectrostaticSolver) -> None:
        self._system, self._fields = system, fields

    def _energy(self, time: float) -> float:
        _, field = self._fields.electrodes.at(time)
        return float(self._fields.mass.times(field) @ field) / 2

    def before_step(self, integrator: Integrator) -> None:
        self._before = self._energy(integrator.clock.time)

    def after_step(self, integrator: Integrator) -> None:
        gain = self._energy(integrator.clock.time) - self._before
        self._system.add_to_budget(integrator.state, self._fields.electrode_terms[0], gain)


class OhmicLoss(Callback):
    """The loss in an implicit step, and the work of electrodes on that current."""

    def __init__(self, system: System, conduction: Conduction) -> None:
        self._system, self._conduction = system, conduction

    def _electric(self, time: float, state: Array) -> Array:
        assert self._system.field.electric
        self._system.load(time, state)
        return self._system.field.electric.owned.copy()

    def start(self, integrator: Integrator, end: float) -> None:
        if not integrator.clock.steps:
            integrator.first_step = self._conduction.first_step(self._electric(0.0, integrator.state))
            if self._system.stiff_part and self._conduction.fastest * BRIEF * end > 1:
                integrator.first_step = min(integrator.first_step, BRIEF * end)

    def before_step(self, integrator: Integrator) -> None:
        if integrator.clock.implicit or self._conduction.implicit:
            self._start = self._electric(integrator.within_step(integrator.clock.time), integrator.state)

    def after_step(self, integrator: Integrator) -> None:
        system, conduction, state, fields = self._system, self._conduction, integrator.state, self._system.fields
        if not conduction.implicit:
            return
        step, start = integrator.clock.last_step, integrator.step_start
        times = [integrator.within_step(each) for each in (start, start + step / 2, integrator.clock.time)]
        courses = [(self._start, conduction.take_mean(state, step), self._electric(times[-1], state))]
        if terms := fields.electrode_terms if isinstance(fields, ElectrostaticSolver) else []:
            assert isinstance(fields, ElectrostaticSolver)
            first, middle, last = (fields.electrodes.at(each)[1] for each in times)
            courses.append((first, (first + 4 * middle + last) / 6, last))
        losses, *supplied = conduction.work(step, *courses)
        for term, gain in (*zip(conduction.budget_terms, -losses), *zip(terms, map(sum, supplied))):
            system.add_to_budget(state, term, gain)


def field_work(system: System) -> list[Callback]:
    """Return those that a system needs. They must come before all that change the state."""
    fields, found = system.fields, list[Callback]()
    if isinstance(fields, ElectrostaticSolver) and fields.drivers():
        found.append(ElectrodeCharging(system, fields))
    return found + ([OhmicLoss(system, fields.conduction)] if fields.conduction else [])
