"""The share of a fluid that is handed over around the cells that are in trouble."""

import numpy as np

from femom.arrays import Array
from femom.fem.domain import Domain
from femom.fem.space import Space

BUFFER = 1  # layers of cells that are emptied too, so that what flows in gathers there before it is in trouble
TAPER = 2  # layers over which the share falls to zero: the kernel would turn a sharp border into a double layer


class Zone:
    def __init__(self, domain: Domain) -> None:
        self._vertices = Space(domain, {domain.dimension: [("CG", domain.order - 1)]})
        self._linear = self._vertices.table(domain.reference.nodes)[:, 0].round(14)

    def _corners_of(self, cells: Array) -> Array:
        """[cell, corner]: whether each is a vertex of a marked cell, on any rank."""
        space = self._vertices
        counts = space.halo.summed(space.add_cells(np.repeat(cells, space.cell_size).astype(float)))
        return space.halo.with_ghosts(counts)[space.cell_dofs] > 0

    def shares(self, troubled: Array) -> Array:
        """Return a continuous function [cell, node], which is 1 in and beside the troubled cells. Collective."""
        for _ in range(BUFFER):
            troubled = self._corners_of(troubled).max(axis=1)
        levels = np.zeros(self._vertices.cell_dofs.shape)
        for _ in range(TAPER):
            corners = self._corners_of(troubled)
            levels, troubled = levels + corners / TAPER, corners.max(axis=1)
        level = np.where((levels == 1).all(axis=1, keepdims=True), 1, np.clip(levels @ self._linear.T, 0, 1))
        return level**2 * (3 - 2 * level)
