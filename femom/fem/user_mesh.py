"""The mesh as the user knows it, and the way of Functions between it and the solver's.

The solver's mesh is scaled. If it is a copy of a Firedrake mesh, it also has a partition and a numbering of its own.
"""

from functools import cached_property
from math import prod
from typing import Any

import firedrake
import numpy as np
import ufl

from femom import firedrake_internals
from femom.arrays import Array
from femom.errors import InputError
from femom.fem.cell_data import CellData
from femom.fem.domain import Domain, dg_function
from femom.fem.reference import nodes_of
from femom.symbolic.tracing import POSITION

MAX_DEGREE = {1: 16, 2: 14, 3: 9}  # of copies, by dimension; quadrature rules and memory end there


class UserMesh:
    """All methods are collective. `coarser` is the same user's mesh for a run that this one's mesh refines."""

    def __init__(self, domain: Domain, coarser: "UserMesh | None" = None) -> None:
        self.domain, self._mesh, self._coarser = domain, domain.mesh, coarser

    @property
    def firedrake(self) -> Any:
        """The Firedrake mesh, in the user's coordinates."""
        return self._mesh.unscaled if self._coarser is None else self._coarser.firedrake

    @property
    def has_solver_markers(self) -> bool:
        """Whether its boundary markers are the solver's own."""
        return self._mesh.original is None and self._coarser is None

    def length_unit_of(self, mesh: Any, label: str) -> float:
        """Return the solver's unit of length in the coordinates of a mesh that the user's UFL may be on."""
        if self._coarser is not None:
            return self._coarser.length_unit_of(mesh, label)
        if mesh is self.firedrake:
            return self._mesh.length_unit
        if mesh is not self._mesh.firedrake:
            raise InputError(
                f"{label} is on another mesh than the simulation's. Make it on the Firedrake mesh that you give to "
                "Simulation (for a femom mesh, on its `unscaled`), or interpolate it onto that one first."
            )
        return 1.0

    def copy_in(self, expression: Any, label: str, copy: Any = None) -> Any:
        """Return a DG Function on the solver's mesh with all the expression's components in one vector.

        It equals a finite-element function exactly, unless that needs a Piola map on a curved cell.
        """
        degree = self._degree_for(expression)
        if self._coarser is not None:
            coarse, function = self._coarser.domain, self._coarser.copy_in(expression, label)
            data = [CellData(function, k, label)(*POSITION[: coarse.dimension]) for k in range(function.ufl_shape[0])]
            positions = self.domain.positions
            return self.domain.fit(degree, lambda *where: coarse.evaluate_anywhere(data, positions(*where)), copy)
        element, source = self._element(degree), ufl.domain.extract_unique_domain(expression)
        self.length_unit_of(source, label)
        size = prod(expression.ufl_shape)
        entries = [expression[index] if index else expression for index in np.ndindex(expression.ufl_shape)]
        function = firedrake.Function(firedrake.VectorFunctionSpace(source, element, dim=size))
        function.interpolate(ufl.as_vector(entries))
        nodal = function.dat.data_ro.reshape(-1, size)[firedrake_internals.cell_nodes(function.function_space())]
        if source is not self._mesh.firedrake:
            nodal = self._moved(nodal, element, inwards=True)
        return dg_function(self._mesh.firedrake, element, nodal, copy)

    def copy_out(self, nodal: Array, element: Any) -> Any:
        """Return the Function on the user's mesh that has the solver's DG data [cell, node, ...]."""
        return dg_function(self._mesh.unscaled, element, self._moved(nodal, element, inwards=False))

    def _element(self, degree: int) -> Any:
        return self.domain.reference.make_element("DG", degree, "gll")

    def _degree_for(self, expression: Any) -> int:
        functions = ufl.algorithms.extract_coefficients(expression)
        degree = max([function.ufl_element().embedded_superdegree or 0 for function in functions], default=0)
        polynomial = isinstance(expression, ufl.Coefficient) and (
            self._mesh.affine or expression.ufl_element().pullback == ufl.identity_pullback
        )
        return min(
            max(degree, 1) if polynomial else max(degree, self.domain.order) + 2, MAX_DEGREE[self._mesh.dimension]
        )

    @cached_property
    def _routes(self) -> list[list[Array]]:
        """For the original mesh and for the solver's: by the other side's rank, the own cells that they share."""
        assert self._mesh.original is not None
        comm = self._mesh.comm
        gathered, tables = comm.gather([self._mesh.original.cell_ids, self._mesh.cell_ids]), None
        if comm.rank == 0:
            owners = np.empty((2, self._mesh.cell_count), dtype=np.int32)
            for rank, (theirs, ours) in enumerate(gathered):
                owners[0, theirs] = owners[1, ours] = rank
            tables = [(owners[1, theirs], owners[0, ours]) for theirs, ours in gathered]
        routes = []
        for ids, ranks in zip((self._mesh.original.cell_ids, self._mesh.cell_ids), comm.scatter(tables)):
            routes.append(np.split(np.lexsort([ids, ranks]), np.bincount(ranks, minlength=comm.size).cumsum()[:-1]))
        return routes

    def _moved(self, nodal: Array, element: Any, inwards: bool) -> Array:
        """Send each cell's values to the rank, place and order of nodes that it has on the other mesh."""
        if self._mesh.original is None:
            return nodal
        sides = list(zip(self._routes, (self._mesh.original.vertex_order, self._mesh.vertex_order)))
        (sent, sent_order), (received, received_order) = sides if inwards else sides[::-1]
        sent_nodes, received_nodes = (
            self.domain.reference.portable_order(nodes_of(element), each) for each in (sent_order, received_order)
        )
        parcels = self._mesh.comm.alltoall([nodal[cells[:, None], sent_nodes[cells]] for cells in sent])
        result = np.empty((len(received_order), *nodal.shape[1:]))
        for cells, parcel in zip(received, parcels):
            result[cells[:, None], received_nodes[cells]] = parcel
        return result


class Fingerprint:
    """Tells when the user has changed Functions or Constants that the solver keeps copies of."""

    def __init__(self, comm: Any) -> None:
        self._comm = comm
        self._seen: dict[Any, tuple[str, int]] = {}

    @staticmethod
    def _of(watched: Any) -> int:
        return hash(tuple(part.data_ro.tobytes() for part in watched.dat))

    def watch(self, watched: Any, label: str) -> None:
        self._seen.setdefault(watched, (label, self._of(watched)))

    def changed(self) -> list[tuple[Any, str]]:
        """Return what has changed on any rank since the last call, with its label. Collective."""
        if not self._seen:
            return []
        before, self._seen = self._seen, {each: (label, self._of(each)) for each, (label, _) in self._seen.items()}
        differs = self._comm.allreduce(np.array([self._seen[each] != before[each] for each in before], dtype=int))
        return [(each, label) for (each, (label, _)), count in zip(before.items(), differs) if count]
