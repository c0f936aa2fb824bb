"""Every use of Firedrake's and PyOP2's undocumented names, so that a new Firedrake release breaks only this file.

A "point" is PETSc's number for a cell, facet, edge or vertex of a DMPlex. Local cells are a rank's own cells,
followed by its halo.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from firedrake.cython.dmcommon import FACE_SETS_LABEL


def owned_cell_count(mesh: Any) -> int:
    """The number of cells that this rank owns."""
    return mesh.cell_set.size


def cell_points(mesh: Any) -> np.ndarray:
    """The point of each local cell."""
    return mesh.cell_closure[:, -1]


def vertex_points(mesh: Any) -> np.ndarray:
    """The point of each [local cell, FIAT vertex]."""
    return mesh.cell_closure[:, : mesh.ufl_cell().num_vertices]


def facet_points(mesh: Any) -> np.ndarray:
    """The point of each [local cell, FIAT facet]."""
    return mesh.cell_closure[:, -1 - mesh.ufl_cell().num_facets : -1]


def points_before_distribution(mesh: Any) -> np.ndarray:
    """For each local point, its number in the DMPlex that the mesh was made from."""
    topology = mesh.topology
    points = np.arange(topology.topology_dm.getChart()[1], dtype=np.int64)
    if topology.sfBC is not None:
        _, leaves, roots = topology.sfBC.getGraph()
        points[leaves] = roots.reshape(-1, 2)[:, 1]
    return points


def marked_facet_points(mesh: Any) -> dict[int, np.ndarray]:
    """The local facets' points under each marker that `ds` or `dS` accepts."""
    plex = mesh.topology_dm
    markers = plex.getLabelIdIS(FACE_SETS_LABEL).indices.tolist() if plex.hasLabel(FACE_SETS_LABEL) else []
    return {
        marker: plex.getStratumIS(FACE_SETS_LABEL, marker).indices.copy()
        for marker in markers
        if plex.getStratumSize(FACE_SETS_LABEL, marker)
    }


def set_facet_markers(plex: Any, markers: Iterable[tuple[int, int]]) -> None:
    """Store (point, marker) pairs in a DMPlex, where a mesh made from it finds them for `ds`."""
    plex.createLabel(FACE_SETS_LABEL)
    label = plex.getLabel(FACE_SETS_LABEL)
    for point, marker in markers:
        label.setValue(point, marker)


def cell_nodes(space: Any, halo: bool = False) -> np.ndarray:
    """A function space's local node numbers as [cell, node], for owned cells or for all local ones."""
    node_map = space.cell_node_map()
    return node_map.values_with_halo if halo else node_map.values


def global_node_numbers(space: Any) -> np.ndarray:
    """For each local node of a scalar function space, its number across all ranks."""
    return space.dof_dset.lgmap.indices


def has_discontinuous_coordinates(mesh: Any) -> bool:
    """Whether each cell has its own coordinates, which is how Firedrake stores a periodic mesh."""
    return mesh.coordinates.function_space().finat_element.is_dg()
