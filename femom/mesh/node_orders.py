"""How file formats order the nodes of curved cells, and the second-order cell that interpolates one of any order.

A second-order node on an edge or face depends only on the nodes of that edge or face, so neighbours agree on it.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from femom.mesh.polytopes import POLYTOPES, Polytope, entities


@dataclass(frozen=True, eq=False)
class NodeOrder:
    """A format's order of nodes: first the vertices, then those inside each listed edge, face and volume.

    Attributes:
        listings: For each cell type whose order differs from VTK's, its entities as words of vertex digits.
        spiral: Whether the nodes inside a quadrilateral come ring by ring (corners first), and not row by row.
    """

    listings: dict[str, str]
    spiral: bool = False


VTK = NodeOrder({})
# Files from before VTK 9 have the last two edges of a Lagrange hexahedron swapped.
VTK_8 = NodeOrder({"hexahedron": "01 12 23 30 45 56 67 74 04 15 37 26 0374 1265 0154 3267 0123 4567 01234567"})
GMSH = NodeOrder(
    {
        "tetrahedron": "01 12 20 30 32 31",
        "pyramid": "01 03 04 12 14 23 24 34 014 304 124 234 0321",
        "prism": "01 02 03 12 14 25 34 35 45 021 345 0143 0352 1254",
        "hexahedron": "01 03 04 12 15 23 26 37 45 47 56 67 0321 0154 0473 1265 2376 4567 01234567",
    },
    spiral=True,
)
MED = NodeOrder({"hexahedron": "01 12 23 30 45 56 67 74 04 15 26 37 0123 0154 1265 2376 3047 4567 01234567"})
ABAQUS = NodeOrder({"hexahedron": "01 12 23 30 45 56 67 74 04 15 26 37 01234567 0123 4567 0154 1265 2376 3047"})
EXODUS = NodeOrder(
    {
        "prism": "01 12 20 03 14 25 34 45 53 0143 1254 2035",
        "hexahedron": "01 12 23 30 04 15 26 37 45 56 67 74 01234567 0123 4567 0374 1265 0154 3267",
    }
)


@cache
def second_order_weights(node_order: NodeOrder, cell_type: str, order: int, node_count: int) -> np.ndarray:
    """The matrix from a cell's nodes in a file to the nodes at its polytope's `node_entities`."""
    polytope = POLYTOPES[cell_type]
    inside = _nodes_inside(node_order, polytope, order, node_count >= polytope.node_count(order))
    # The Lagrange polynomials of equally spaced nodes, halfway along. Their symmetry makes directions irrelevant.
    steps = range(order + 1)
    halfway = np.array([np.prod([(order / 2 - j) / (i - j) for j in steps if j != i]) for i in steps])
    end, inner = halfway[0], halfway[1:-1]
    interior_weights = {1: np.ones(1), 2: inner, 4: _face_weights(inner, node_order.spiral), 8: np.ones(1)}
    dimensions = {1: 0, 2: 1, 4: 2, 8: 3}

    rows: dict[frozenset[int], np.ndarray] = {}
    for entity in map(frozenset, polytope.node_entities):
        row = np.zeros(node_count)
        parts = {part: dimensions[len(entity)] - dimensions[len(part)] for part in rows if part < entity}
        if entity in inside and (len(entity) < 8 or order == 2):
            for part, codimension in (parts | {entity: 0}).items():
                row[inside[part]] = end**codimension * interior_weights[len(part)]
        else:
            # Transfinite (Gordon-Hall) interpolation from the entity's boundary.
            for part, codimension in parts.items():
                row -= (-0.5) ** codimension * rows[part]
        rows[entity] = row
    return np.array(list(rows.values()))


def _nodes_inside(node_order: NodeOrder, polytope: Polytope, order: int, complete: bool) -> dict[frozenset[int], slice]:
    """Where the nodes inside each vertex, edge, face and volume stand among a cell's nodes."""
    vertices = polytope.node_entities[: polytope.vertex_count]
    if polytope.name in node_order.listings:
        listing = entities(node_order.listings[polytope.name])
    else:
        triangles = tuple(facet for facet in polytope.facets if len(facet) == 3)
        listing = polytope.edges + triangles + polytope.node_entities[polytope.vertex_count + len(polytope.edges) :]
    counts = {1: 1, 2: order - 1, 3: (order - 1) * (order - 2) // 2, 4: (order - 1) ** 2, 8: (order - 1) ** 3}
    places, start = {}, 0
    for entity in vertices + listing:
        if complete or len(entity) <= 2:
            places[frozenset(entity)] = slice(start, start + counts[len(entity)])
            start += counts[len(entity)]
    return places


def _face_weights(inner: np.ndarray, spiral: bool) -> np.ndarray:
    """The weights of the nodes inside a quadrilateral, from those of the nodes inside an edge."""
    if not spiral or len(inner) < 2:
        return np.outer(inner, inner).ravel()
    ring = inner[0] * np.concatenate([np.repeat(inner[0], 4), np.tile(inner[1:-1], 4)])
    return np.concatenate([ring, _face_weights(inner[1:-1], spiral)])
