"""The fields and moments at one time, on each cell's lattice of points."""

from itertools import permutations
from pathlib import Path

import numpy as np

from femom.fem.reference import Array, Reference
from femom.output.observer import Observer
from femom.output.paraview import write_grid
from femom.system import System

SNAPSHOT_DEGREE = 4


def lattice(reference: Reference) -> tuple[Array, Array]:
    """Evenly spaced points of the reference cell, and the simplices between them (Kuhn's triangulation)."""
    dimension, order = reference.dimension, reference.order
    walks = np.pad(np.eye(dimension, dtype=int)[list(permutations(range(dimension)))].cumsum(axis=1),
                   [(0, 0), (1, 0), (0, 0)])
    corners = (np.indices([order] * dimension).reshape(dimension, -1).T[:, None, None] + walks)
    corners = corners.reshape(-1, dimension + 1, dimension)
    if reference.cell_type != "quadrilateral":  # the simplex is 0 ≤ i ≤ j ≤ k, sheared
        corners = np.diff(corners, prepend=0)
        corners = corners[(corners >= 0).all(axis=(1, 2))]
    points, simplices = np.unique(corners.reshape(-1, dimension), axis=0, return_inverse=True)
    return points / order, simplices.reshape(-1, dimension + 1)


class Snapshots:
    def __init__(self, system: System) -> None:
        self._domain = system.context.domain
        self._observer = Observer(system, SNAPSHOT_DEGREE)
        self._points, self._simplices = lattice(self._domain.reference)

    def write(self, path: Path, time: float, state: Array) -> None:
        domain, points = self._domain, self._points
        self._observer.look(time, state)
        values = np.concatenate([self._observer.in_cells(points, cells) for cells in domain.chunks(len(points))])
        values = values.reshape(-1, values.shape[-1])
        data = {"E": values[:, :3], "B": values[:, 3:6], **dict(zip(self._observer.names[6:], values.T[6:]))}
        positions = domain.positions(points).reshape(-1, domain.dimension) * domain.mesh.length_unit
        cells = (np.arange(domain.cell_count)[:, None, None] * len(points) + self._simplices).reshape(-1, domain.dimension + 1)
        if domain.dimension > 1:  # Firedrake's cells come in both orientations
            inverted = np.linalg.det(positions[cells[:, 1:]] - positions[cells[:, :1]]) < 0
            cells[inverted, :2] = cells[inverted, 1::-1]
        write_grid(path, positions, cells, data, domain.comm)
