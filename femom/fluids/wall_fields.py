"""E and B beside a wall, for a flux that depends on them."""

from collections.abc import Sequence

import numpy as np

from femom.codegen.variables import CellVariable, FieldVariable, Variables
from femom.coupling.sides import Side
from femom.fem.domain import Domain
from femom.physics.hierarchy import Hierarchy
from femom.symbolic.expression import Scalar, building_graphs, free_symbols
from femom.system.derived import cell_matrix, define_linear, nodal_basis


@building_graphs()
def markers_feeling_fields(
    hierarchy: Hierarchy, name: str, sides: Sequence[Side], fields: Sequence[Scalar]
) -> list[int]:
    """Return the markers of the walls where a species' flux depends on the symbols of the solved fields."""
    walls = [side.conditions.species_wall(name) for side in sides]
    feels = {wall: free_symbols(wall.flux(hierarchy) or []) & free_symbols(fields) for wall in dict.fromkeys(walls)}
    return [marker for side, wall in zip(sides, walls, strict=True) if feels[wall] for marker in side.markers]


def wall_fields(
    variables: Variables, domain: Domain, fields: Sequence[FieldVariable], markers: Sequence[int]
) -> CellVariable:
    """Return the solved fields at the nodes of the cells along some walls. Compiled facet terms read only such data."""
    copies = variables.cell_variable(3 * len(fields), domain)
    cells = np.flatnonzero(np.isin(domain.mesh.facet_markers, markers).any(axis=1))
    bases = {field: nodal_basis(field.space, cells, 3 * k, copies.size) for k, field in enumerate(fields)}
    define_linear(copies, {field: cell_matrix(copies, cells, field, basis) for field, basis in bases.items()})
    return copies
