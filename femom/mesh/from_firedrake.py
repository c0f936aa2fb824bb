"""Copy the cells of a Firedrake mesh, in an order that depends only on their geometry."""

from dataclasses import dataclass
from typing import Any

import firedrake
import numpy as np
from firedrake.cython.dmcommon import FACE_SETS_LABEL

from femom.errors import InputError
from femom.mesh.cells import Cells, Group, number_rows, without_gaps
from femom.mesh.distribution import values_at_nodes
from femom.mesh.elements import straightened
from femom.mesh.periodicity import TOLERANCE, find_periods
from femom.mesh.shapes import SHAPES


@dataclass(frozen=True)
class Piece:
    """One rank's owned cells."""

    cell_type: str
    nodes: np.ndarray
    vertices: np.ndarray
    tagged: dict[int, np.ndarray]  # for each marker, whether [cell, facet] has it


def local_piece(mesh: Any) -> Piece:
    cell_type = "extruded" if mesh.extruded else mesh.ufl_cell().cellname
    if cell_type not in SHAPES:
        found = {"hexahedron": "has hexahedra", "extruded": "is extruded (prisms, hexahedra or layers)"}
        raise InputError(
            f"The Firedrake mesh {found.get(cell_type, 'has no cells')}, which is not supported. "
            "Use an unextruded mesh of intervals, triangles, quadrilaterals or tetrahedra."
        )
    shape, coordinates = SHAPES[cell_type], mesh.coordinates
    if coordinates.ufl_shape != (shape.dimension,):
        raise InputError(
            f"The Firedrake mesh is a {shape.dimension}D manifold in {coordinates.ufl_shape[0]}D space, which is not "
            "supported. Use a planar mesh with as many coordinates as dimensions."
        )
    element = coordinates.ufl_element().sub_elements[0]
    degree = int(np.max(element.degree()))
    if degree > 2:
        raise InputError(
            f"The Firedrake mesh's geometry has order {degree}, and orders above 2 are not supported. "
            "Interpolate its coordinates into a space of degree 2."
        )
    values = coordinates.dat.data_ro_with_halos.real.reshape(-1, shape.dimension)
    nodes = values_at_nodes(element, shape, degree) @ values[coordinates.cell_node_map().values]
    linear = firedrake.FunctionSpace(mesh, "CG", 1)
    global_numbers = linear.dof_dset.lgmap.indices
    at_vertices = values_at_nodes(linear.ufl_element(), shape, 1).argmax(axis=1)
    vertices = global_numbers[linear.cell_node_map().values[:, at_vertices]].astype(np.int64)

    plex, facets = mesh.topology_dm, mesh.cell_closure[: len(nodes), -1 - len(shape.facets) : -1]
    markers = plex.getLabelIdIS(FACE_SETS_LABEL).indices.tolist() if plex.hasLabel(FACE_SETS_LABEL) else []
    tagged = {
        marker: np.isin(facets, plex.getStratumIS(FACE_SETS_LABEL, marker).indices)
        for marker in markers
        if plex.getStratumSize(FACE_SETS_LABEL, marker)
    }
    return Piece(cell_type, nodes, vertices, tagged)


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
    nodes = reordered(nodes, shape.node_order(cells.degree, vertex_order))
    ends = np.cumsum([len(piece.nodes) for piece in pieces])[:-1]
    numberings = zip(np.split(np.argsort(cell_order), ends), np.split(np.argsort(vertex_order, axis=1), ends))
    return straightened(Cells(shape.name, nodes, reordered(vertices, vertex_order), periods, groups)), list(numberings)
