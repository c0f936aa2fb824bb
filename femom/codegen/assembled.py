"""Forms that Firedrake assembles: the reference for the generated code, and the path for what that cannot do."""

from collections.abc import Sequence
from typing import Any

import firedrake
import numpy as np
import ufl

from femom import firedrake_internals
from femom.arrays import Array
from femom.codegen.lowering import INTERIOR, LabelledForm
from femom.codegen.variables import CellVariable, PointVariable, Variables
from femom.fem.domain import Domain


class _Assembler:
    """Assembles one linear form, again and again, into the same cofunction."""

    def __init__(self, integrals: list[Any]) -> None:
        self.form = ufl.Form(integrals)
        self._result = firedrake.Cofunction(self.form.arguments()[0].function_space().dual())
        self._assemble = firedrake_internals.repeated_assembly(self.form, self._result)

    def __call__(self) -> Any:
        self._assemble()
        return self._result


def _integrals(form: Any) -> list[Any]:
    found = () if form is None else form.integrals()
    return [each for each in found if not isinstance(each.integrand(), ufl.classes.Zero)]


def _inverse_mass(domain: Domain) -> Array:
    """[cell, node, node]. The mass matrix is block diagonal, and the same for every component."""
    scalar = firedrake.FunctionSpace(domain.mesh.firedrake, domain.reference.element)
    mass = firedrake.TrialFunction(scalar) * firedrake.TestFunction(scalar) * domain.dx
    starts, _, entries = firedrake.assemble(mass, mat_type="aij").petscmat.getValuesCSR()
    nodes = firedrake_internals.cell_nodes(scalar)
    columns = np.argsort(np.argsort(nodes, axis=1), axis=1)  # each row's entries are in ascending order
    return np.linalg.inv(entries[starts[nodes][:, :, None] + columns[:, None, :]])


class AssembledForms:
    """`terms` come with the place of their first total among the operator's."""

    def __init__(self, terms: Sequence[tuple[LabelledForm, int]], variables: Variables) -> None:
        self._variables, domain = variables, variables.domain
        self.loads: dict[Any, _Assembler] = {}
        tested = [(term.form.arguments()[0], _integrals(term.form)) for term, _ in terms if _integrals(term.form)]
        for variable in variables.unknowns:
            if integrals := [each for test, found in tested if test is variable.test for each in found]:
                self.loads[variable] = _Assembler(integrals)
        if any(isinstance(load, CellVariable) and not isinstance(load, PointVariable) for load in self.loads):
            self._inverse_mass = _inverse_mass(domain)

        totals = {k: _integrals(form) for term, start in terms for k, form in enumerate(term.totals, start)}
        self._places = [k for k, integrals in totals.items() if integrals]
        self._totals = self._totals_assembler([totals[k] for k in self._places]) if self._places else None
        forms = [each.form for each in (*self.loads.values(), self._totals) if each is not None]
        self._used = {each for form in forms for each in ufl.algorithms.extract_type(form, ufl.classes.Terminal)}

    def _totals_assembler(self, totals: list[list[Any]]) -> _Assembler:
        """All totals in one form: tested against constants on each cell, they stay this rank's own."""
        domain = self._variables.domain
        element = domain.reference.make_element("DG", 0)
        test = firedrake.TestFunction(firedrake.VectorFunctionSpace(domain.mesh.firedrake, element, dim=len(totals)))
        return _Assembler(
            [
                integral.reconstruct(
                    integral.integrand() * (ufl.avg(test[k]) if integral.integral_type() == INTERIOR else test[k])
                )
                for k, integrals in enumerate(totals)
                for integral in integrals
            ]
        )

    def __call__(self, time: float, rate: Array | None, totals: Array) -> None:
        self._variables.update(time, self._used)
        for variable, assembler in self.loads.items():
            if not isinstance(variable, CellVariable):
                with assembler().dat.vec_ro as vector:
                    variable.load[: vector.local_size] += vector.array_r
            elif rate is not None and isinstance(variable, PointVariable):
                weights = variable.domain.weights(variable.domain.reference.rule, variable.cells)
                rate += (
                    assembler().dat.data_ro.reshape(-1, variable.size)[variable.nodes] / weights[..., None]
                ).ravel()
            elif rate is not None:
                nodes = firedrake_internals.cell_nodes(variable.space)
                load = assembler().dat.data_ro.reshape(-1, variable.size)[nodes]
                rate += (self._inverse_mass @ load).reshape(rate.shape)
        if self._totals is not None:
            totals[self._places] += self._totals().dat.data_ro.sum(axis=0)
