"""Make a distributed Firedrake mesh of cells that rank 0 has, or that the ranks already share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import firedrake
import numpy as np
from finat.element_factory import create_element
from finat.ufl import FiniteElement
from firedrake.petsc import PETSc
from mpi4py import MPI

from femom import firedrake_internals as internals
from femom.mesh.cells import Cells
from femom.mesh.plex import build_plex, joined_plex, label_facets
from femom.mesh.shapes import Shape

# With fewer cells than this for each rank, a graph partitioner may leave a rank empty.
SMALL_SHARE = 64


@dataclass(frozen=True)
class Markers:
    """The subdomain ids of some cells and of their facets, in the source's order of vertices.

    Attributes:
        cells: That of each cell.
        exterior, interior: That of each [cell, facet] of this kind, or -1.
    """

    cells: np.ndarray
    exterior: np.ndarray
    interior: np.ndarray

    def select(self, indices: np.ndarray) -> "Markers":
        return Markers(self.cells[indices], self.exterior[indices], self.interior[indices])

    @property
    def facets(self) -> np.ndarray:
        """The marker of each [cell, facet] of either kind, or -1."""
        return np.maximum(self.exterior, self.interior)


@dataclass(frozen=True)
class Part:
    """Some cells of a mesh, their markers, and their numbers in the whole."""

    cells: Cells
    markers: Markers
    ids: np.ndarray


@dataclass(frozen=True)
class Share:
    """The cells that one rank owns, in Firedrake's order.

    Attributes:
        firedrake: The distributed Firedrake mesh, in units of the mesh's `length_unit`.
        cells: The owned cells, each with its vertices in the source's order.
        markers: Theirs.
        cell_ids: Each cell's number in the whole mesh.
        vertex_order: For each [cell, FIAT vertex], its place in the source's order.
    """

    firedrake: Any
    cells: Cells
    markers: Markers
    cell_ids: np.ndarray
    vertex_order: np.ndarray


def distribute(whole: Part | None, cell_count: int, length_unit: float, comm: Any) -> Share:
    """Partition a mesh. `whole` is all of it on rank 0, and None elsewhere."""
    if comm == MPI.COMM_WORLD:
        _keep_world_open()
    none = np.zeros(0, dtype=int)
    empty = comm.bcast(whole and Part(whole.cells.select(none), whole.markers.select(none), none))
    plex = build_plex(whole.cells if whole else None, empty.cells.shape, length_unit, comm)
    names = np.arange(whole.cells.vertices.max() + 1) if whole else none
    parameters = {"partitioner_type": "simple"} if cell_count < SMALL_SHARE * comm.size else {}
    return _shared(whole or empty, plex, names, parameters, length_unit, comm)


def join(own: Part, length_unit: float, comm: Any) -> Share:
    """Make one mesh of the ranks' parts, which stay where they are. A vertex has the same number in all of them."""
    return _shared(own, *joined_plex(own.cells, length_unit, comm), {"partition": False}, length_unit, comm)


def _fetched(comm: Any, sources: np.ndarray, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
    """For each [rank, row] in `sources`, that row of that rank's arrays."""
    order = np.argsort(sources[:, 0], kind="stable")
    requests = np.split(sources[order, 1], np.bincount(sources[:, 0], minlength=comm.size).cumsum()[:-1])
    parcels = comm.alltoall([[each[rows] for each in arrays] for rows in comm.alltoall(requests)])
    back = np.argsort(order)
    return [np.concatenate(each)[back] for each in zip(*parcels)]


def _shared(
    part: Part, plex: Any, vertex_names: np.ndarray, parameters: dict[str, Any], length_unit: float, comm: Any
) -> Share:
    """`plex` has each rank's `part`, whose cells know its vertices by these names."""
    shape = part.cells.shape
    label_facets(plex, shape, part.markers.facets)
    internals.set_cell_markers(plex, part.markers.cells)
    overlap = {"overlap_type": (firedrake.DistributedMeshOverlapType.FACET, 1)}
    mesh = firedrake.Mesh(plex, comm=comm, distribution_parameters=overlap | parameters)

    sources = internals.points_before_distribution(mesh)
    by_cell = [part.ids, part.cells.nodes, part.cells.vertices, *vars(part.markers).values()]
    cell_ids, nodes, vertices, *marks = _fetched(comm, sources[internals.cell_points(mesh)], by_cell)
    cells, markers = replace(part.cells, nodes=nodes, vertices=vertices, groups=[], regions=()), Markers(*marks)
    points, places = np.unique(internals.vertex_points(mesh), return_inverse=True)
    (names,) = _fetched(comm, sources[points], [np.pad(vertex_names, (len(part.ids), 0))])
    vertex_order = (names[places].reshape(vertices.shape)[:, :, None] == vertices[:, None, :]).argmax(axis=2)

    if len(cells.periods) or cells.degree > 1:
        nodes = np.take_along_axis(cells.nodes, shape.node_order(cells.degree, vertex_order)[..., None], axis=1)
        mesh = _with_coordinates(mesh, shape, cells.degree, nodes / length_unit, periodic=len(cells.periods) > 0)
    owned = np.arange(internals.owned_cell_count(mesh))
    return Share(mesh, cells.select(owned), markers.select(owned), cell_ids[owned], vertex_order[owned])


@cache
def _keep_world_open() -> None:
    """Hold one PETSc object for good, so that all ranks take part in the clean-up at exit.

    PetscFinalize does that collective step only on ranks that still have an object. Python frees objects at other
    moments on each rank, so one rank could have none left, and the others would wait for it forever.
    """
    PETSc.Vec().create(PETSc.COMM_WORLD).incRef()
    PETSc.garbage_cleanup(PETSc.COMM_WORLD)


@cache
def values_at_nodes(element: Any, shape: Shape, degree: int) -> np.ndarray:
    """The matrix from the unknowns of a scalar element to its values at the shape's nodes."""
    table = create_element(element).fiat_equivalent.tabulate(0, shape.nodes(degree))[(0,) * shape.dimension].T
    return np.where(np.abs(table - table.round()) < 1e-13, table.round(), table)


def node_numbers(mesh: Any, shape: Shape, degree: int) -> np.ndarray:
    """The number across all ranks of each [owned cell, node] of a geometry of this degree, in FIAT's order."""
    space = firedrake.FunctionSpace(mesh, "CG", degree)
    at_nodes = values_at_nodes(space.ufl_element(), shape, degree).argmax(axis=1)
    return internals.global_node_numbers(space)[internals.cell_nodes(space)[:, at_nodes]].astype(np.int64)


def _with_coordinates(mesh: Any, shape: Shape, degree: int, nodes: np.ndarray, periodic: bool) -> Any:
    """The same topology with curved or periodic coordinates, from each local cell's nodes in FIAT's order."""
    family = ("DG" if shape.simplex else "DQ") if periodic else "CG"
    element = FiniteElement(family, mesh.ufl_cell(), degree, variant="equispaced" if periodic else None)
    coordinates = firedrake.Function(firedrake.VectorFunctionSpace(mesh, element))
    unknowns = np.linalg.solve(values_at_nodes(element, shape, degree), np.eye(nodes.shape[1])) @ nodes
    values = coordinates.dat.data_with_halos.reshape(-1, shape.dimension)
    values[internals.cell_nodes(coordinates.function_space(), halo=True)] = unknowns
    return firedrake.Mesh(coordinates, comm=mesh.comm)
