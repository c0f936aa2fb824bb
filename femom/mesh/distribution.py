"""Spread cells from rank 0 over the ranks as a Firedrake mesh."""

from dataclasses import dataclass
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
from femom.mesh.plex import build_plex, label_facets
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


def distribute(
    whole: tuple[Cells, Markers] | None, shape: Shape, cell_count: int, length_unit: float, comm: Any
) -> Share:
    """Partition a mesh. `whole` holds all cells and their markers on rank 0, and is None elsewhere."""
    if comm == MPI.COMM_WORLD:
        _keep_world_open()
    plex = build_plex(whole[0] if whole else None, shape, length_unit, comm)
    label_facets(plex, shape, whole[1].facets if whole else np.zeros((0, len(shape.facets)), dtype=int))
    internals.set_cell_markers(plex, whole[1].cells if whole else np.zeros(0, dtype=int))
    parameters: dict[str, Any] = {"overlap_type": (firedrake.DistributedMeshOverlapType.FACET, 1)}
    if cell_count < SMALL_SHARE * comm.size:
        parameters["partitioner_type"] = "simple"
    mesh = firedrake.Mesh(plex, comm=comm, distribution_parameters=parameters)

    source_points = internals.points_before_distribution(mesh)
    cell_ids = source_points[internals.cell_points(mesh)]
    requests = comm.gather(cell_ids)
    cells, markers = comm.scatter([(whole[0].select(ids), whole[1].select(ids)) for ids in requests] if whole else None)
    vertices = source_points[internals.vertex_points(mesh)] - cell_count
    vertex_order = (vertices[:, :, None] == cells.vertices[:, None, :]).argmax(axis=2)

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


def _with_coordinates(mesh: Any, shape: Shape, degree: int, nodes: np.ndarray, periodic: bool) -> Any:
    """The same topology with curved or periodic coordinates, from each local cell's nodes in FIAT's order."""
    family = ("DG" if shape.simplex else "DQ") if periodic else "CG"
    element = FiniteElement(family, mesh.ufl_cell(), degree, variant="equispaced" if periodic else None)
    coordinates = firedrake.Function(firedrake.VectorFunctionSpace(mesh, element))
    unknowns = np.linalg.solve(values_at_nodes(element, shape, degree), np.eye(nodes.shape[1])) @ nodes
    values = coordinates.dat.data_with_halos.reshape(-1, shape.dimension)
    values[internals.cell_nodes(coordinates.function_space(), halo=True)] = unknowns
    return firedrake.Mesh(coordinates, comm=mesh.comm)
