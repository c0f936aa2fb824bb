"""Build PETSc's topology from cells. Cell i becomes point i, and vertex j becomes point `cell count + j`."""

from dataclasses import replace

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from femom.firedrake_internals import set_facet_markers
from femom.mesh.cells import Cells, number_rows
from femom.mesh.directory import first_copies
from femom.mesh.shapes import INTERVAL, QUADRILATERAL, TETRAHEDRON, TRIANGLE, Entities, Shape

# The facets of a cell in the order and direction of PETSc's cones.
_CONES: dict[Shape, Entities] = {
    INTERVAL: ((0,), (1,)),
    TRIANGLE: ((0, 1), (1, 2), (2, 0)),
    QUADRILATERAL: ((0, 2), (2, 3), (3, 1), (1, 0)),
    TETRAHEDRON: ((0, 1, 2), (0, 3, 1), (0, 2, 3), (2, 1, 3)),
}
# PETSc's orientation for each order of a face's vertices.
_ORIENTATIONS = {(1, 0, 2): -3, (0, 2, 1): -2, (2, 1, 0): -1, (0, 1, 2): 0, (1, 2, 0): 1, (2, 0, 1): 2}


def build_plex(cells: Cells | None, shape: Shape, length_unit: float, comm: MPI.Comm) -> PETSc.DMPlex:
    """A DMPlex with everything on rank 0, which alone has `cells`."""
    positions = np.zeros((0, shape.dimension)) if cells is None else cells.vertex_positions() / length_unit
    if comm.bcast(cells is not None and _has_double_edges(cells)):
        return _from_cones(cells, shape, positions, comm)
    vertices = np.zeros((0, shape.vertex_count)) if cells is None else cells.vertices
    return PETSc.DMPlex().createFromCellList(shape.dimension, _in_petsc_order(vertices, shape), positions, comm=comm)


def joined_plex(cells: Cells, length_unit: float, comm: MPI.Comm) -> tuple[PETSc.DMPlex, np.ndarray]:
    """A DMPlex in which each rank has its own cells, and the global number of each of its vertices.

    No two edges may join the same vertices.
    """
    shape, count = cells.shape, len(cells)
    global_ids, vertices = np.unique(cells.vertices, return_inverse=True)
    own = replace(cells, vertices=vertices.reshape(count, -1))
    plex = PETSc.DMPlex().create(comm=comm)
    plex.setDimension(shape.dimension)
    plex.setChart(0, count + len(global_ids))
    for cell in range(count):
        plex.setConeSize(cell, shape.vertex_count)
    plex.setUp()
    for cell, cone in enumerate(count + _in_petsc_order(own.vertices, shape)):
        plex.setCone(cell, cone)
    plex.symmetrize()
    plex.stratify()
    if comm.size > 1:
        points = count + np.arange(len(global_ids), dtype=PETSc.IntType)
        is_copy, originals = first_copies(comm, global_ids, points, comm.allreduce(int(global_ids[-1]), op=MPI.MAX) + 1)
        point_sf = PETSc.SF().create(comm)
        point_sf.setGraph(count + len(global_ids), points[is_copy], originals)
        plex.setPointSF(point_sf)
    _set_positions(plex, count, own.vertex_positions() / length_unit)
    plex.interpolate()
    return plex, global_ids


def _in_petsc_order(vertices: np.ndarray, shape: Shape) -> np.ndarray:
    return (vertices[:, [0, 2, 3, 1]] if shape is QUADRILATERAL else vertices).astype(PETSc.IntType)


def label_facets(plex: PETSc.DMPlex, shape: Shape, markers: np.ndarray) -> None:
    """Set the markers of each [cell, facet] that is not -1, before the plex is distributed."""
    places = [[tuple(sorted(side)) for side in _CONES[shape]].index(facet) for facet in shape.facets]
    marked = np.argwhere(markers >= 0).tolist()
    set_facet_markers(plex, ((plex.getCone(cell)[places[facet]], markers[cell, facet]) for cell, facet in marked))


def _has_double_edges(cells: Cells) -> bool:
    """Whether two edges join the same vertices, as with two cells along a period. PETSc would merge them."""
    if not len(cells.periods) or cells.shape.dimension == 1:
        return False
    ends = np.sort(cells.vertices[:, cells.shape.edges], axis=2).reshape(-1, 2)
    return bool(cells.entity_numbers(cells.shape.edges).max() > number_rows(ends).max())


def _from_cones(cells: Cells | None, shape: Shape, positions: np.ndarray, comm: MPI.Comm) -> PETSc.DMPlex:
    """Build the DMPlex edge by edge, so that edges with the same two vertices stay distinct."""
    strata = [] if cells is None else _cones(cells)
    points = [
        (start + offset, cone, orientation)
        for start, cones, orientations in strata
        for offset, (cone, orientation) in enumerate(zip(cones.tolist(), orientations.tolist()))
    ]
    plex = PETSc.DMPlex().create(comm=comm)
    plex.setDimension(shape.dimension)
    plex.setChart(0, len(points) + len(positions))
    for point, cone, _ in points:
        plex.setConeSize(point, len(cone))
    plex.setUp()
    for point, cone, orientation in points:
        plex.setCone(point, cone, orientation)
    plex.symmetrize()
    plex.stratify()
    _set_positions(plex, 0 if cells is None else len(cells), positions)
    return plex


def _set_positions(plex: PETSc.DMPlex, first_vertex: int, positions: np.ndarray) -> None:
    dimension = positions.shape[1]
    plex.setCoordinateDim(dimension)
    section = plex.getCoordinateSection()
    section.setNumFields(1)
    section.setFieldComponents(0, dimension)
    section.setChart(first_vertex, first_vertex + len(positions))
    for point in range(*section.getChart()):
        section.setDof(point, dimension)
        section.setFieldDof(point, 0, dimension)
    section.setUp()
    coordinates = PETSc.Vec().createSeq(positions.size, bsize=dimension, comm=PETSc.COMM_SELF)
    coordinates.setArray(positions.ravel())
    plex.setCoordinatesLocal(coordinates)


def _cones(cells: Cells) -> list[tuple[int, np.ndarray, np.ndarray]]:
    """For cells, faces and edges: the first point, the cones and their orientations.

    Edges and faces list their vertices in rising order.
    """
    shape, vertices = cells.shape, cells.vertices
    cone = _CONES[shape]
    first_facet = len(cells) + int(vertices.max()) + 1
    facets = cells.entity_numbers(cone)
    facet_vertices = vertices[:, cone]
    if shape.dimension == 2:
        ends = np.empty((facets.max() + 1, 2), dtype=int)
        ends[facets] = len(cells) + np.sort(facet_vertices, axis=2)
        reversed_edges = facet_vertices[..., 0] > facet_vertices[..., 1]
        return [(0, first_facet + facets, -1 * reversed_edges), (first_facet, ends, 0 * ends)]

    table = np.zeros((3, 3, 3), dtype=int)
    for order, orientation in _ORIENTATIONS.items():
        table[order] = orientation
    rising = facet_vertices.argsort(axis=2)
    orientations = table[tuple(np.moveaxis(rising.argsort(axis=2), 2, 0))]

    local_edges = np.array(shape.edges)
    edges = cells.entity_numbers(shape.edges)
    ends = np.empty((edges.max() + 1, 2), dtype=int)
    ends[edges] = len(cells) + np.sort(vertices[:, local_edges], axis=2)
    edge_between = np.zeros((4, 4), dtype=int)
    edge_between[tuple(local_edges.T)] = edge_between[tuple(local_edges.T[::-1])] = range(len(local_edges))
    corners = np.take_along_axis(np.array(cone)[None], rising, axis=2)
    sides = np.empty((facets.max() + 1, 3), dtype=int)
    first_edge = first_facet + len(sides)
    local_sides = edge_between[corners, np.roll(corners, -1, axis=2)]
    sides[facets] = first_edge + edges[np.arange(len(cells))[:, None, None], local_sides]
    return [
        (0, first_facet + facets, orientations),
        (first_facet, sides, np.broadcast_to([0, 0, -1], sides.shape)),
        (first_edge, ends, 0 * ends),
    ]
