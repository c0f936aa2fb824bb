"""Make a distributed Firedrake mesh, from cells that are all on rank 0 or already partitioned."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import firedrake
import numpy as np
from finat.element_factory import create_element
from finat.ufl import FiniteElement
from firedrake import MeshGeometry
from firedrake.petsc import PETSc
from mpi4py import MPI

from femom import firedrake_internals as internals
from femom.mesh.cells import Cells
from femom.mesh.plex import build_plex, joined_plex, label_facets
from femom.mesh.shapes import Shape

# With fewer cells than this for each rank, a graph partitioner may leave a rank empty.
MIN_CELLS_FOR_GRAPH_PARTITIONER = 64


@dataclass(frozen=True)
class Markers:
    """The subdomain ids of some cells and of their facets, in the source's order of vertices.

    Attributes:
        cells: The id of each cell.
        exterior, interior: The id of each [cell, facet], or -1 if the facet is of the other kind or unmarked.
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
class LocalMesh:
    """The cells that one rank owns, in Firedrake's order.

    Attributes:
        firedrake: The distributed Firedrake mesh, in units of the mesh's `length_unit`.
        cells: The owned cells, each with its vertices in the source's order.
        markers: The subdomain ids of these cells and their facets.
        cell_ids: Each cell's number in the whole mesh.
        vertex_order: For each [cell, FIAT vertex], its place in the source's order.
    """

    firedrake: MeshGeometry
    cells: Cells
    markers: Markers
    cell_ids: np.ndarray
    vertex_order: np.ndarray


def distribute(whole: Part | None, cell_count: int, length_unit: float, comm: MPI.Comm) -> LocalMesh:
    """Partition a mesh. `whole` is all of it on rank 0, and None elsewhere."""
    if comm == MPI.COMM_WORLD:
        _hold_petsc_object()
    none = np.zeros(0, dtype=int)
    empty = comm.bcast(whole and Part(whole.cells.select(none), whole.markers.select(none), none))
    plex = build_plex(whole.cells if whole else None, empty.cells.shape, length_unit, comm)
    vertex_ids = np.arange(whole.cells.vertices.max() + 1) if whole else none
    parameters = {"partitioner_type": "simple"} if cell_count < MIN_CELLS_FOR_GRAPH_PARTITIONER * comm.size else {}
    return _make_local_mesh(whole or empty, plex, vertex_ids, parameters, length_unit, comm)


def join(own: Part, length_unit: float, comm: MPI.Comm) -> LocalMesh:
    """Make one mesh of the ranks' parts, which stay where they are. A vertex has the same number in all of them."""
    return _make_local_mesh(own, *joined_plex(own.cells, length_unit, comm), {"partition": False}, length_unit, comm)


def _fetch_rows(comm: MPI.Comm, sources: np.ndarray, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
    """For each [rank, row] in `sources`, that row of that rank's arrays."""
    order = np.argsort(sources[:, 0], kind="stable")
    requests = np.split(sources[order, 1], np.bincount(sources[:, 0], minlength=comm.size).cumsum()[:-1])
    received = comm.alltoall([[array[rows] for array in arrays] for rows in comm.alltoall(requests)])
    back = np.argsort(order)
    return [np.concatenate(parts)[back] for parts in zip(*received)]


def _make_local_mesh(
    part: Part, plex: PETSc.DMPlex, vertex_ids: np.ndarray, parameters: dict, length_unit: float, comm: MPI.Comm
) -> LocalMesh:
    """Let Firedrake distribute `plex`, which holds each rank's `part`. `vertex_ids` numbers its vertices globally."""
    shape = part.cells.shape
    label_facets(plex, shape, part.markers.facets)
    internals.set_cell_markers(plex, part.markers.cells)
    overlap = {"overlap_type": (firedrake.DistributedMeshOverlapType.FACET, 1)}
    mesh = firedrake.Mesh(plex, comm=comm, distribution_parameters=overlap | parameters)

    sources = internals.points_before_distribution(mesh)
    by_cell = [part.ids, part.cells.nodes, part.cells.vertices, *vars(part.markers).values()]
    cell_ids, nodes, vertices, *marks = _fetch_rows(comm, sources[internals.cell_points(mesh)], by_cell)
    cells, markers = replace(part.cells, nodes=nodes, vertices=vertices, groups=[], regions=()), Markers(*marks)
    points, places = np.unique(internals.vertex_points(mesh), return_inverse=True)
    (global_ids,) = _fetch_rows(comm, sources[points], [np.pad(vertex_ids, (len(part.ids), 0))])
    vertex_order = (global_ids[places].reshape(vertices.shape)[:, :, None] == vertices[:, None, :]).argmax(axis=2)

    if len(cells.periods) or cells.degree > 1:
        nodes = np.take_along_axis(cells.nodes, shape.node_order(cells.degree, vertex_order)[..., None], axis=1)
        mesh = _with_coordinates(mesh, shape, cells.degree, nodes / length_unit, periodic=len(cells.periods) > 0)
    owned = np.arange(internals.owned_cell_count(mesh))
    return LocalMesh(mesh, cells.select(owned), markers.select(owned), cell_ids[owned], vertex_order[owned])


@cache
def _hold_petsc_object() -> None:
    """Hold one PETSc object for good, so that all ranks take part in the clean-up at exit.

    PetscFinalize does that collective step only on ranks that still have an object. Python frees objects at other
    moments on each rank, so one rank could have none left, and the others would wait for it forever.
    """
    PETSc.Vec().create(PETSc.COMM_WORLD).incRef()
    PETSc.garbage_cleanup(PETSc.COMM_WORLD)


@cache
def values_at_nodes(element: FiniteElement, shape: Shape, degree: int) -> np.ndarray:
    """The matrix from the unknowns of a scalar element to its values at the shape's nodes."""
    table = create_element(element).fiat_equivalent.tabulate(0, shape.nodes(degree))[(0,) * shape.dimension].T
    return np.where(np.abs(table - table.round()) < 1e-13, table.round(), table)


def node_numbers(mesh: MeshGeometry, shape: Shape, degree: int) -> np.ndarray:
    """The number across all ranks of each [owned cell, node] of a geometry of this degree, in FIAT's order."""
    space = firedrake.FunctionSpace(mesh, "CG", degree)
    at_nodes = values_at_nodes(space.ufl_element(), shape, degree).argmax(axis=1)
    return internals.global_node_numbers(space)[internals.cell_nodes(space)[:, at_nodes]].astype(np.int64)


def _with_coordinates(mesh: MeshGeometry, shape: Shape, degree: int, nodes: np.ndarray, periodic: bool) -> MeshGeometry:
    """The same topology with curved or periodic coordinates, from each local cell's nodes in FIAT's order."""
    family = ("DG" if shape.simplex else "DQ") if periodic else "CG"
    element = FiniteElement(family, mesh.ufl_cell(), degree, variant="equispaced" if periodic else None)
    coordinates = firedrake.Function(firedrake.VectorFunctionSpace(mesh, element))
    unknowns = np.linalg.solve(values_at_nodes(element, shape, degree), np.eye(nodes.shape[1])) @ nodes
    values = coordinates.dat.data_with_halos.reshape(-1, shape.dimension)
    values[internals.cell_nodes(coordinates.function_space(), halo=True)] = unknowns
    return firedrake.Mesh(coordinates, comm=mesh.comm)
