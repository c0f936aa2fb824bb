"""The stiff terms of charged fluids: the force on each, and its current in Ampère's law."""

from collections.abc import Sequence
from functools import cached_property

import firedrake
import numpy as np

from femom.arrays import Array
from femom.codegen.lowering import LabelledForm
from femom.codegen.operators import FormCompiler, Operator
from femom.coupling.fields import ElectromagneticField
from femom.fields import forms as maxwell
from femom.fluids import forms as fluid
from femom.fluids.species import FluidSolver
from femom.physics.law import ELECTRIC_FIELD
from femom.symbolic.expression import building_graphs
from femom.system.pointwise import vanishes


class Forces:
    """They are the fluids' own forms, so taking them from the explicit rate leaves no trace of them there.

    `probe` is a uniform field that the fluids feel on top of E, for finding how they respond to one.
    """

    def __init__(self, fluids: Sequence[FluidSolver], field: ElectromagneticField, compiler: FormCompiler) -> None:
        self.fluids, self._field, self._compiler = [each for each in fluids if each.charge], field, compiler
        self.probe = firedrake.Constant([0.0] * 3)

    @cached_property
    @building_graphs()
    def _forces(self) -> dict[FluidSolver, Operator]:
        found, electric = {}, self._field.electric
        for each in self.fluids:
            at = each.as_ufl.at.given(ELECTRIC_FIELD, electric.function + self.probe) if electric else each.as_ufl.at
            form = fluid.source(
                fluid.FluidState(each.hierarchy, each.variable.function, at), each.variable.test, each.domain.dx
            )
            found[each] = self._compiler.operator([] if vanishes(form) else [LabelledForm("force", form)])
        return found

    @cached_property
    @building_graphs()
    def _currents(self) -> dict[FluidSolver, Operator]:
        assert self._field.electric is not None
        test = self._field.electric.test
        forms = [
            maxwell.current(fluid.current_density(each.as_ufl, each.charge), test, each.domain.dx)
            for each in self.fluids
        ]
        return {
            each: self._compiler.operator([LabelledForm("current", form)]) for each, form in zip(self.fluids, forms)
        }

    def force(self, own: FluidSolver, time: float, values: Array) -> Array:
        """Return the rate [cell, node, component] that the loaded fields give a fluid."""
        if not own.charge or own.is_empty:
            return np.zeros_like(values)
        own.variable.values, rate = values, np.empty_like(values)
        self._forces[own](time, rate)
        return rate

    @cached_property
    @building_graphs()
    def _flows(self) -> dict[FluidSolver, Operator]:
        found = {}
        for own in self.fluids:
            flow, test = fluid.current_density(own.as_ufl, 1.0), own.variable.test[own.closure.density_slot]
            form = sum(flow[axis] * test.dx(axis) for axis in range(own.domain.dimension)) * own.domain.dx
            found[own] = self._compiler.operator([LabelledForm("flow", form)])
        return found

    def flow(self, own: FluidSolver, time: float, values: Array) -> Array:
        """Return the rate of a fluid's density by its flux within the cells, which the current is made of."""
        own.variable.values, rate = values, np.empty_like(values)
        self._flows[own](time, rate)
        return rate

    def current(self, time: float, values: dict[FluidSolver, Array]) -> Array:
        """Return −(J, w) of all fluids for this rank's unknowns of E, ghosts included."""
        assert self._field.electric is not None
        load = self._field.electric.load
        before = load.copy()
        load.fill(0)
        for own in (each for each in self.fluids if not each.is_empty):
            own.variable.values = values[own]
            self._currents[own](time)
        found, load[:] = load.copy(), before
        return found
