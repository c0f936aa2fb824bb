"""Data on the mesh, as a function of position that expressions can call."""

from typing import Any

from femom import firedrake_internals
from femom.arrays import Array
from femom.symbolic.external import External


class CellData(External):
    """One component of a vector-valued DG Function on the solver's mesh, or its derivative along an axis.

    `Domain` evaluates it cell by cell, which needs no search for points and keeps the two sides of a jump apart.
    """

    def __init__(self, function: Any, component: int, label: str, axis: int | None = None) -> None:
        super().__init__(label)
        self.function, self.component, self.axis = function, component, axis
        self.element = function.ufl_element().sub_elements[0]

    def nodal(self, cells: slice | Array) -> Array:
        """[cell, node]: the unknowns of the component itself, in owned cells."""
        nodes = firedrake_internals.cell_nodes(self.function.function_space())[cells]
        return self.function.dat.data_ro.reshape(-1, self.function.ufl_shape[0])[nodes, self.component]

    def as_ufl(self) -> Any:
        value = self.function[self.component]
        return value if self.axis is None else value.dx(self.axis)

    def values(self, *arguments: Array) -> Array:
        raise NotImplementedError(f"{self.label} lives on the mesh, so only a Domain can evaluate it")

    def _differentiated(self, argument: int) -> External:
        if self.axis is not None:
            raise NotImplementedError(f"{self.label} has only first derivatives")
        return CellData(self.function, self.component, self.label, argument)
