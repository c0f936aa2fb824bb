"""Reference cells, numbered as in FIAT, and the polynomial maps from them."""

from dataclasses import dataclass
from functools import cache, cached_property, reduce
from itertools import permutations, product

import numpy as np

Entities = tuple[tuple[int, ...], ...]


@dataclass(frozen=True, eq=False)
class Shape:
    """A reference cell that the solver runs on.

    Attributes:
        vertices: The reference coordinates, as [vertex, axis].
        facets: The vertices of each facet.
        midpoints: The vertices of each edge or face whose centre is a second-order node. These follow the vertices.
    """

    name: str
    plural: str
    vertices: np.ndarray
    facets: Entities
    midpoints: Entities

    @property
    def dimension(self) -> int:
        return self.vertices.shape[1]

    @property
    def vertex_count(self) -> int:
        return len(self.vertices)

    @property
    def simplex(self) -> bool:
        return self.vertex_count == self.dimension + 1

    @property
    def edges(self) -> Entities:
        return tuple(entity for entity in self.midpoints if len(entity) == 2)

    @cached_property
    def symmetries(self) -> np.ndarray:
        """The orders of the vertices that describe the same cell."""
        orders = permutations(range(self.vertex_count))
        return np.array([order for order in orders if self.simplex or order[0] + order[3] == 3])

    def nodes(self, degree: int) -> np.ndarray:
        """The reference coordinates of the geometry's nodes, at degree 1 or 2."""
        if degree == 1:
            return self.vertices
        return np.vstack([self.vertices, *(self.vertices[list(entity)].mean(axis=0) for entity in self.midpoints)])

    def lattice(self, divisions: int) -> np.ndarray:
        """Equally spaced points that cover the cell."""
        return _exponents(self, divisions) / divisions

    def basis(self, degree: int, points: np.ndarray) -> np.ndarray:
        """The Lagrange basis at reference points, as [point, node]."""
        return _monomials(points, _exponents(self, degree)) @ _coefficients(self, degree)

    def gradients(self, degree: int, points: np.ndarray) -> np.ndarray:
        """The derivatives of the basis, as [point, direction, node]."""
        slopes = _slope_coefficients(self, degree)
        values = _monomials(points, _exponents(self, degree)) @ slopes.reshape(len(slopes), -1)
        return values.reshape(len(points), *slopes.shape[1:])

    def distance_outside(self, points: np.ndarray) -> np.ndarray:
        """How far reference points lie outside the cell; negative inside."""
        # Column by column is much faster than along a short axis.
        largest = reduce(np.add if self.simplex else np.maximum, points.T)
        return np.maximum(-reduce(np.minimum, points.T), largest - 1)

    def node_order(self, degree: int, vertex_order: np.ndarray) -> np.ndarray:
        """For cells whose vertex i is their former vertex `vertex_order[:, i]`, the former index of each node."""
        if degree == 1:
            return vertex_order
        return np.hstack([vertex_order, self.vertex_count + _reordered(self.midpoints, vertex_order)])

    def facet_order(self, vertex_order: np.ndarray) -> np.ndarray:
        """As `node_order`, for facets."""
        return _reordered(self.facets, vertex_order)


def _reordered(entities: Entities, vertex_order: np.ndarray) -> np.ndarray:
    index_of_bits = np.zeros(16, dtype=int)
    for index, entity in enumerate(entities):
        index_of_bits[sum(1 << vertex for vertex in entity)] = index
    return np.stack([index_of_bits[(1 << vertex_order[:, entity]).sum(axis=1)] for entity in entities], axis=1)


@cache
def _exponents(shape: Shape, degree: int) -> np.ndarray:
    candidates = product(range(degree + 1), repeat=shape.dimension)
    return np.array([powers for powers in candidates if not shape.simplex or sum(powers) <= degree])


@cache
def _coefficients(shape: Shape, degree: int) -> np.ndarray:
    # They are whole numbers; rounding makes the basis exact at its nodes.
    return np.linalg.inv(_monomials(shape.nodes(degree), _exponents(shape, degree))).round()


@cache
def _slope_coefficients(shape: Shape, degree: int) -> np.ndarray:
    """The derivatives of the basis, as [monomial, direction, node]."""
    exponents = _exponents(shape, degree)
    steps = np.eye(shape.dimension, dtype=int)
    lowers_to = (exponents[:, None, None] + steps[:, None] == exponents).all(axis=3)
    return (lowers_to * exponents.T) @ _coefficients(shape, degree)


def _monomials(points: np.ndarray, exponents: np.ndarray) -> np.ndarray:
    values = np.ones((len(exponents), len(points)))
    for row, powers in zip(values, exponents):
        for column, power in zip(points.T, powers):
            for _ in range(power):
                row *= column
    return values.T


def _simplex_vertices(dimension: int) -> np.ndarray:
    return np.vstack([np.zeros(dimension), np.eye(dimension)])


INTERVAL = Shape("interval", "intervals", _simplex_vertices(1), ((0,), (1,)), ((0, 1),))
TRIANGLE = Shape("triangle", "triangles", _simplex_vertices(2), ((1, 2), (0, 2), (0, 1)), ((0, 1), (1, 2), (0, 2)))
QUADRILATERAL = Shape(
    "quadrilateral",
    "quadrilaterals",
    np.array([[0.0, 0.0], [0.0, 1.0], [1.0, 0.0], [1.0, 1.0]]),
    ((0, 1), (2, 3), (0, 2), (1, 3)),
    ((0, 1), (2, 3), (0, 2), (1, 3), (0, 1, 2, 3)),
)
TETRAHEDRON = Shape(
    "tetrahedron",
    "tetrahedra",
    _simplex_vertices(3),
    ((1, 2, 3), (0, 2, 3), (0, 1, 3), (0, 1, 2)),
    ((0, 1), (1, 2), (0, 2), (0, 3), (1, 3), (2, 3)),
)
SHAPES = {shape.name: shape for shape in (INTERVAL, TRIANGLE, QUADRILATERAL, TETRAHEDRON)}
