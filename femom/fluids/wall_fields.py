"""E and B beside a wall, for a flux that depends on them."""

from collections.abc import Sequence

import numpy as np

from femom.codegen.variables import CellVariable, FieldVariable
from femom.coupling.sides import Side
from femom.fem.domain import Domain
from femom.physics.hierarchy import Hierarchy
from femom.symbolic.expression import Scalar, building_graphs, free_symbols


@building_graphs()
def markers_feeling_fields(
    hierarchy: Hierarchy, name: str, sides: Sequence[Side], fields: Sequence[Scalar]
) -> list[int]:
    """Return the markers of the walls where a species' flux depends on the symbols of the solved fields."""
    walls = [side.conditions.species_wall(name) for side in sides]
    feels = {wall: free_symbols(wall.flux(hierarchy) or []) & free_symbols(fields) for wall in dict.fromkeys(walls)}
    return [marker for side, wall in zip(sides, walls, strict=True) if feels[wall] for marker in side.markers]


class WallFields(CellVariable):
    """The solved fields at the nodes of the cells along some walls. Compiled facet terms can only read such data."""

    def __init__(self, domain: Domain, fields: Sequence[FieldVariable], markers: Sequence[int]) -> None:
        nodes = domain.reference.nodes
        super().__init__(domain, 3 * len(fields))
        self._cells = cells = np.flatnonzero(np.isin(domain.mesh.facet_markers, markers).any(axis=1))
        self._parts = []
        for each in fields:
            basis = each.space.basis_at(cells.repeat(len(nodes)), np.tile(nodes, (len(cells), 1)))
            table = basis.reshape(len(cells), len(nodes), *basis.shape[1:])
            self._parts.append((each, each.space.cell_dofs[cells], table))
        self.values = np.zeros((domain.cell_count, len(nodes), self.size))

    def follow(self) -> None:
        """Take the fields' present values. Collective."""
        for k, (field, dofs, table) in enumerate(self._parts):
            field.wait()
            self.values[self._cells, :, 3 * k : 3 * k + 3] = np.einsum("cnik,ck->cni", table, field.values[dofs])

    def update_function(self) -> None:
        self.follow()
        super().update_function()
