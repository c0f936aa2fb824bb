"""Copy the cells of a Firedrake mesh, in an order that depends only on their geometry."""

from dataclasses import dataclass

import numpy as np
from firedrake import MeshGeometry

from femom import firedrake_internals as internals
from femom.errors import InputError
from femom.mesh.cells import Cells, Group, number_rows, straightened, without_gaps
from femom.mesh.distribution import node_numbers, values_at_nodes
from femom.mesh.periodicity import TOLERANCE, find_periods
from femom.mesh.regions import NO_REGION
from femom.mesh.shapes import SHAPES


@dataclass(frozen=True)
class Piece:
    """The cells of a Firedrake mesh that one rank owns. `order` is that of the mesh's own geometry."""

    cell_type: str
    order: int
    nodes: np.ndarray
    vertices: np.ndarray
    tagged: dict[int, np.ndarray]  # for each marker, whether [cell, facet] has it
    regions: dict[int, np.ndarray]  # for each marker, whether a cell has it


def local_piece(mesh: MeshGeometry) -> Piece:
    """This rank's cells, with geometry of higher order interpolated at the second-order nodes."""
    cell_type = "extruded" if mesh.extruded else mesh.ufl_cell().cellname
    if cell_type not in SHAPES:
        found = {"hexahedron": "has hexahedra", "extruded": "is extruded (prisms, hexahedra or layers)"}
        raise InputError(
            f"The Firedrake mesh {found.get(cell_type, 'has no cells')}, which is not supported. "
            "Use an unextruded mesh of intervals, triangles, quadrilaterals or tetrahedra, or pass the mesh's file "
            "to load_mesh, which splits other cells."
        )
    shape, coordinates = SHAPES[cell_type], mesh.coordinates
    if coordinates.ufl_shape != (shape.dimension,):
        raise InputError(
            f"The Firedrake mesh is a {shape.dimension}D manifold in {coordinates.ufl_shape[0]}D space, which is not "
            "supported. Use a planar mesh with as many coordinates as dimensions."
        )
    element = coordinates.ufl_element().sub_elements[0]
    order = int(np.max(element.degree()))
    values = coordinates.dat.data_ro_with_halos.real.reshape(-1, shape.dimension)
    nodes = values_at_nodes(element, shape, min(order, 2)) @ values[internals.cell_nodes(coordinates.function_space())]
    vertices = node_numbers(mesh, shape, 1)

    facets = internals.facet_points(mesh)[: len(nodes)]
    tagged = {marker: np.isin(facets, points) for marker, points in internals.marked_facet_points(mesh).items()}
    own = internals.cell_points(mesh)[: len(nodes)]
    regions = {marker: np.isin(own, points) for marker, points in internals.marked_cell_points(mesh).items()}
    return Piece(cell_type, order, nodes, vertices, tagged, regions)


def cells_from_pieces(pieces: list[Piece]) -> tuple[Cells, list[tuple[np.ndarray, np.ndarray]]]:
    """Return the cells, and for each piece the ids and vertex order that its cells have among them."""
    shape = SHAPES[pieces[0].cell_type]
    nodes = np.vstack([piece.nodes for piece in pieces])
    vertices = without_gaps(np.vstack([piece.vertices for piece in pieces]))
    cells = Cells(shape.name, nodes, vertices, np.zeros((0, shape.dimension)))
    if not np.isfinite(nodes).all():
        raise InputError("The Firedrake mesh has coordinates that are not finite numbers. Generate it again.")
    extent = np.ptp(nodes, axis=(0, 1)).max() or 1.0
    shifts = (cells.corners - cells.vertex_positions()[vertices]).reshape(-1, shape.dimension)
    periods = find_periods(shifts[np.abs(shifts).max(axis=1) > TOLERANCE * extent])

    # The irrational factor keeps regular grids away from the points where rounding could go either way.
    rounded = np.rint((cells.corners - nodes.min(axis=(0, 1))) / extent * np.pi * 1e9).astype(np.int64)
    places = number_rows(rounded.reshape(-1, shape.dimension)).reshape(vertices.shape)
    ranks = places.argsort(axis=1).argsort(axis=1)
    scores = [ranks[:, symmetry] @ 4 ** np.arange(shape.vertex_count)[::-1] for symmetry in shape.symmetries]
    vertex_order = shape.symmetries[np.argmin(scores, axis=0)]
    cell_order = np.argsort(number_rows(np.sort(places, axis=1)))

    def reordered(array: np.ndarray, order: np.ndarray) -> np.ndarray:
        return array[cell_order[:, None], order[cell_order]]

    groups = []
    facet_order = shape.facet_order(vertex_order)
    for marker in sorted({marker for piece in pieces for marker in piece.tagged}):
        parts = [piece.tagged.get(marker, np.zeros((len(piece.nodes), len(shape.facets)), bool)) for piece in pieces]
        groups.append(Group(None, marker, np.flatnonzero(reordered(np.vstack(parts), facet_order))))
    regions = []
    for marker in sorted({marker for piece in pieces for marker in piece.regions} - {NO_REGION}):
        parts = [piece.regions.get(marker, np.zeros(len(piece.nodes), bool)) for piece in pieces]
        regions.append(Group(None, marker, np.flatnonzero(np.concatenate(parts)[cell_order])))
    nodes = reordered(nodes, shape.node_order(cells.degree, vertex_order))
    ends = np.cumsum([len(piece.nodes) for piece in pieces])[:-1]
    numberings = zip(np.split(np.argsort(cell_order), ends), np.split(np.argsort(vertex_order, axis=1), ends))
    cells = Cells(shape.name, nodes, reordered(vertices, vertex_order), periods, groups, regions=tuple(regions))
    return straightened(cells, pieces[0].order), list(numberings)
