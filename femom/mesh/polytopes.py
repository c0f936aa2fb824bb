"""The cell types that mesh files hold, with their vertices in the order that Gmsh, VTK, Abaqus and Exodus share."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from femom.mesh.shapes import Entities


def entities(text: str) -> Entities:
    """Edges or faces from words of vertex digits: "01 12" gives ((0, 1), (1, 2))."""
    return tuple(tuple(map(int, word)) for word in text.split())


@dataclass(frozen=True, eq=False)
class Polytope:
    """A reference cell of a mesh file. Each of its `facets` lists its vertices in cyclic order."""

    name: str
    plural: str
    dimension: int
    corners: Entities
    edges: Entities
    facets: Entities

    @property
    def vertex_count(self) -> int:
        return len(self.corners)

    @cached_property
    def quadrilaterals(self) -> Entities:
        """The four-sided faces. A quadrilateral is its own."""
        return ((0, 1, 2, 3),) if self.name == "quadrilateral" else tuple(f for f in self.facets if len(f) == 4)

    @cached_property
    def node_entities(self) -> Entities:
        """The vertices, edges, faces and volume whose centres are the nodes of a complete second-order cell."""
        volume = (tuple(range(8)),) if self.name == "hexahedron" else ()
        return (*((vertex,) for vertex in range(self.vertex_count)), *self.edges, *self.quadrilaterals, *volume)

    @cached_property
    def straight_weights(self) -> np.ndarray:
        """The matrix from the vertices of a straight cell to its second-order nodes."""
        return np.array([np.isin(range(self.vertex_count), entity) / len(entity) for entity in self.node_entities])

    def node_count(self, order: int, complete: bool = True) -> int:
        """The number of nodes at an order. An incomplete (serendipity) cell has them on its edges only."""
        if not complete or self.dimension < 2:
            return self.vertex_count + (order - 1) * len(self.edges)
        side = order + 1
        triangle = side * (side + 1) // 2
        return {
            "triangle": triangle,
            "quadrilateral": side**2,
            "tetrahedron": triangle * (side + 2) // 3,
            "pyramid": triangle * (2 * side + 1) // 3,
            "prism": triangle * side,
            "hexahedron": side**3,
        }[self.name]

    def order_for(self, node_count: int) -> int:
        """The order of a cell with so many nodes. Spare nodes, as at the centre of a 7-node triangle, do not count."""
        complete = (order for order in range(1, 21) if self.node_count(order) == node_count)
        return next(complete, 1 + (node_count >= self.node_count(2, complete=False)))


# The edges are in VTK's order.
POLYTOPES = {
    name: Polytope(name, plural, dimension, entities(corners), entities(edges), entities(facets))
    for name, plural, dimension, corners, edges, facets in [
        ("point", "points", 0, "0", "", ""),
        ("interval", "intervals", 1, "0 1", "01", "0 1"),
        ("triangle", "triangles", 2, "00 10 01", "01 12 20", "01 12 20"),
        ("quadrilateral", "quadrilaterals", 2, "00 10 11 01", "01 12 23 30", "01 12 23 30"),
        ("tetrahedron", "tetrahedra", 3, "000 100 010 001", "01 12 20 03 13 23", "012 013 123 023"),
        ("pyramid", "pyramids", 3, "000 200 220 020 112", "01 12 23 30 04 14 24 34", "014 124 234 304 0123"),
        ("prism", "prisms", 3, "000 100 010 001 101 011", "01 12 20 34 45 53 03 14 25", "012 345 0143 1254 2035"),
        (
            "hexahedron",
            "hexahedra",
            3,
            "000 100 110 010 001 101 111 011",
            "01 12 23 30 45 56 67 74 04 15 26 37",
            "0374 1265 0154 3267 0123 4567",
        ),
    ]
}
