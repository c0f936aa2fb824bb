"""Decide which coinciding nodes to merge, where a mesh's parts were meshed side by side but never joined.

Only separate parts are glued, and only along facets in no group. A slit within one part, or a tagged interface, may
be a thin wall that the user meant.
"""

from dataclasses import dataclass

import numpy as np

from femom.mesh.cells import Cells, number_rows
from femom.mesh.checks import check_cells
from femom.mesh.contacts import coinciding_nodes, components, exterior_facets, find_contacts


@dataclass(frozen=True)
class Glue:
    """Points of a file to merge.

    Attributes:
        copies, originals: The points to drop, and the point that replaces each.
        place: The position of one of them.
        walls: The number of touching facets that are meant to remain.
    """

    copies: np.ndarray
    originals: np.ndarray
    place: np.ndarray
    walls: int

    def closes_interfaces(self, glued: Cells) -> bool:
        """Whether the parts' facets matched. Gluing only some of them would leave a wall full of holes."""
        exterior = exterior_facets(glued.entity_numbers(glued.shape.facets))
        return len(np.unique(find_contacts(glued, exterior).facets)) <= self.walls


def find_glue(cells: Cells, corners: np.ndarray) -> Glue | None:
    """The points to merge, if any. `corners` is the file's point at each [cell, vertex]."""
    parts = _parts(corners[:, cells.shape.facets])
    if parts.max() == 0:
        return None
    check_cells(cells)
    contacts = find_contacts(cells, exterior_facets(cells.entity_numbers(cells.shape.facets)))
    if len(contacts.overlaps) or not len(contacts.facets):
        return None
    sides = np.sort(parts[np.column_stack([contacts.facets // len(cells.shape.facets), contacts.neighbours])], axis=1)
    interfaces = number_rows(sides)
    tagged = np.isin(contacts.facets, np.concatenate([[], *(group.members for group in cells.groups)]))
    is_wall = (sides[:, 0] == sides[:, 1]) | np.isin(interfaces, interfaces[tagged])
    if is_wall.all():
        return None
    pairs, places = coinciding_nodes(cells, np.unique(contacts.facets[~is_wall]), corners)
    if not len(pairs):
        return None
    clusters = components(pairs, corners.max() + 1)
    originals = np.unique(clusters, return_index=True)[1][clusters]
    copies = np.flatnonzero(originals != np.arange(len(originals)))
    return Glue(copies, originals[copies], places[0], len(np.unique(contacts.facets[is_wall])))


def _parts(facets: np.ndarray) -> np.ndarray:
    """Number each cell's part, given the points of each [cell, facet]. Facets connect a part, but seams do not."""
    numbers = number_rows(np.sort(facets, axis=2).reshape(-1, facets.shape[2]))
    cells = np.repeat(np.arange(len(facets)), facets.shape[1])
    one_cell_of_facet = np.empty(numbers.max() + 1, dtype=int)
    one_cell_of_facet[numbers] = cells
    return components(np.column_stack([cells, one_cell_of_facet[numbers]]), len(facets))
