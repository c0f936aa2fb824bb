"""The unknowns of the forms. Each is a Firedrake Function to write forms in, and plain arrays to compute with."""

from functools import cached_property
from typing import Any

import firedrake
import numpy as np

from femom import firedrake_internals
from femom.arrays import Array
from femom.fem.cell_data import CellData
from femom.fem.domain import Domain, dg_function
from femom.fem.space import Space
from femom.parallel import together
from femom.symbolic.expression import Expression, Scalar, evaluate, free_symbols
from femom.symbolic.tracing import TIME


class CellVariable:
    """A discontinuous unknown. Its owner points `values` [cell, node, component] at the state before operators run."""

    def __init__(self, domain: Domain, size: int) -> None:
        self.domain, self.size = domain, size
        self.space = firedrake.VectorFunctionSpace(domain.mesh.firedrake, domain.reference.element, dim=size)
        self.function, self.test = firedrake.Function(self.space), firedrake.TestFunction(self.space)
        self.values: Array = np.zeros((0, domain.reference.size, size))

    def update_function(self) -> None:
        dg_function(self.domain.mesh.firedrake, self.domain.reference.element, self.values, self.function)


class PointVariable(CellVariable):
    """An unknown at the quadrature points of some cells, so that its equation holds exactly at each.

    `values` are [listed cell, point, component]. Every form that it shares an operator with must vanish elsewhere.
    """

    def __init__(self, domain: Domain, size: int, cells: Array) -> None:
        self.domain, self.size, self.cells = domain, size, cells
        rule = domain.reference.rule
        scheme = domain.reference.measure_options(rule).get("scheme", "default")
        element = firedrake.FiniteElement("Quadrature", domain.mesh.cell_type, rule.degree, quad_scheme=scheme)
        self.space = firedrake.VectorFunctionSpace(domain.mesh.firedrake, element, dim=size)
        self.function, self.test = firedrake.Function(self.space), firedrake.TestFunction(self.space)
        self.shape = len(cells), len(rule.points), size
        self.values = np.zeros(self.shape)

    @property
    def nodes(self) -> Array:
        """[listed cell, point]: the rows of the Function's data."""
        return firedrake_internals.cell_nodes(self.space)[self.cells]

    def update_function(self) -> None:
        self.function.dat.data.reshape(-1, self.size)[self.nodes] = self.values


class FieldVariable:
    """A conforming unknown. Operators read `values`, and add their forms to `load`. Both have the ghosts at the end."""

    def __init__(self, space: Space) -> None:
        self.space, self.test = space, space.test
        self.function = firedrake.Function(space.firedrake)
        self.values, self.load = np.zeros(space.local_size), np.zeros(space.local_size)
        self.owned, self._ghosts = self.values[: space.size], self.values[space.size :]
        self._arriving = False

    def set(self, owned: Array) -> None:
        """Take the owned values, and start to fetch the ghosts."""
        self.wait()
        self.owned[:] = owned
        if self.space.domain.comm.size > 1:
            self.space.halo.begin(self.owned, self._ghosts)
            self._arriving = True

    def wait(self) -> None:
        """Return when the ghosts are there."""
        if self._arriving:
            self.space.halo.end(self.owned, self._ghosts)
            self._arriving = False

    def update_function(self) -> None:
        with self.function.dat.vec_wo as vector:
            vector.array_w[:] = self.owned


class Variables:
    """All that may change between two evaluations of a simulation's forms."""

    def __init__(self, domain: Domain) -> None:
        self.domain = domain
        self.cells: list[CellVariable] = []
        self.fields: list[FieldVariable] = []
        self.signals: dict[Any, Scalar] = {}  # Constants that follow a function of time
        self.changing: dict[Any, Expression] = {}  # Functions that follow one of position and time
        self._coefficients: dict[Expression, Any] = {}

    def cell_variable(self, size: int) -> CellVariable:
        self.cells.append(CellVariable(self.domain, size))
        return self.cells[-1]

    def point_variable(self, size: int, cells: Array) -> PointVariable:
        self.cells.append(variable := PointVariable(self.domain, size, cells))
        return variable

    def field_variable(self, space: Space) -> FieldVariable:
        self.fields.append(FieldVariable(space))
        return self.fields[-1]

    @property
    def unknowns(self) -> list[CellVariable | FieldVariable]:
        return [*self.cells, *self.fields]

    @cached_property
    def time(self) -> Any:
        return self.coefficient(TIME)

    def coefficient(self, node: Expression) -> Any:
        """Return UFL for the time, or for a call of an external function, which UFL cannot express. Collective."""
        if isinstance(node.operands[0], CellData):
            return node.operands[0].as_ufl()
        if node not in self._coefficients:
            if free_symbols([node]) == {"t"}:
                self._coefficients[node] = constant = firedrake.Constant(0.0)
                self.signals[constant] = node
            else:
                function = self._fitted(node, 0.0)
                self._coefficients[node] = function[0]
                if "t" in free_symbols([node]):
                    self.changing[function] = node
        return self._coefficients[node]

    def _fitted(self, node: Expression, time: float, function: Any = None) -> Any:
        def values(points: Array, cells: slice) -> Array:
            return together(self.domain.comm, lambda: self.domain.evaluate([node], points, cells, time))

        return self.domain.fit(min(self.domain.order + 2, 9 if self.domain.dimension == 3 else 14), values, function)

    def update(self, time: float, used: Any) -> None:
        """Bring those of the Functions and Constants that are in `used` up to date, for Firedrake to read."""
        for variable in self.unknowns:
            if variable.function in used:
                variable.update_function()
        for constant, expression in self.signals.items():
            if constant in used:
                constant.assign(evaluate([expression], {"t": np.float64(time)})[0])
        for function, node in self.changing.items():
            if function in used:
                self._fitted(node, time, function)
