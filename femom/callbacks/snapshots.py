"""The fields and moments at one time, on each cell's lattice of points."""

from pathlib import Path

import numpy as np

from femom.fem.reference import Array, simplex_lattice
from femom.discretization.observer import Observer
from femom.results.paraview import write_grid
from femom.discretization.system import System

SNAPSHOT_DEGREE = 4


class Snapshots:
    def __init__(self, system: System) -> None:
        self._domain = system.context.domain
        self._observer = Observer(system, SNAPSHOT_DEGREE)
        self._points, self._simplices = simplex_lattice(
            self._domain.dimension, self._domain.order, whole_cube=self._domain.mesh.cell_type == "quadrilateral"
        )

    def write(self, path: Path, time: float, state: Array) -> None:
        domain, points = self._domain, self._points
        self._observer.look(time, state)
        values = np.concatenate([self._observer.in_cells(points, cells) for cells in domain.chunks(len(points))])
        values = values.reshape(-1, values.shape[-1])
        data = {"E": values[:, :3], "B": values[:, 3:6], **dict(zip(self._observer.names[6:], values.T[6:]))}
        positions = domain.positions(points).reshape(-1, domain.dimension) * domain.mesh.length_unit
        cells = (np.arange(domain.cell_count)[:, None, None] * len(points) + self._simplices).reshape(
            -1, domain.dimension + 1
        )
        if domain.dimension > 1:  # Firedrake's cells come in both orientations
            inverted = np.linalg.det(positions[cells[:, 1:]] - positions[cells[:, :1]]) < 0
            cells[inverted, :2] = cells[inverted, 1::-1]
        write_grid(path, positions, cells, data, domain.comm)
