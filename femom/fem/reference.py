"""The reference cell: its elements, quadrature rules and tables of basis functions."""

import warnings
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import permutations, product
from typing import Any

import FIAT
import finat.ufl
import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from femom import firedrake_internals
from femom.arrays import Array

# UFL puts the text of a custom rule in a form's signature, and that text holds all of the rule.
warnings.filterwarnings("ignore", r"Applying str\(\) to a metadata value of type QuadratureRule")


@dataclass(frozen=True, eq=False)
class Rule:
    points: Array
    weights: Array
    degree: int


@cache
def quadrature(cell_type: str, degree: int) -> Rule:
    """A rule with the cell's full symmetry.

    A cell's vertices are ordered differently on different rank counts. Only a symmetric rule then has the same
    points, and FIAT's rules for tetrahedra are not symmetric.
    """
    if cell_type == "tetrahedron":
        import modepy

        rule = modepy.JaskowiecSukumarQuadrature(min(degree, 20) - 1, 3)
        return Rule((rule.nodes.T + 1) / 2, rule.weights / rule.weights.sum() / 6, degree)
    rule = FIAT.create_quadrature(FIAT.ufc_cell(cell_type), degree)
    return Rule(rule.get_points(), rule.get_weights(), degree)


def simplex_lattice(dimension: int, order: int, whole_cube: bool = False) -> tuple[Array, Array]:
    """Evenly spaced points of the reference simplex or cube, and the simplices between them (Kuhn's triangulation)."""
    if not dimension:
        return np.zeros((1, 0)), np.zeros((1, 1), dtype=int)
    steps = np.eye(dimension, dtype=int)[list(permutations(range(dimension)))]
    walks = np.pad(steps.cumsum(axis=1), [(0, 0), (1, 0), (0, 0)])
    corners = np.indices([order] * dimension).reshape(dimension, -1).T[:, None, None] + walks
    corners = corners.reshape(-1, dimension + 1, dimension)
    if not whole_cube:  # the simplex is 0 ≤ i ≤ j ≤ k, sheared
        corners = np.diff(corners, prepend=0)
        corners = corners[(corners >= 0).all(axis=(1, 2))]
    points, simplices = np.unique(corners.reshape(-1, dimension), axis=0, return_inverse=True)
    return points / order, simplices.reshape(-1, dimension + 1)


@cache
def _fiat_element(element: Any) -> Any:
    return firedrake_internals.fiat_element(element)


def tabulate(element: Any, points: Array, derivatives: bool = False) -> Array:
    """The basis as [point, component, function], or its gradient as [axis, point, component, function]."""
    fiat, dimension = _fiat_element(element), points.shape[1]
    if len(points) > 1000 and not fiat.get_reference_element().is_simplex():
        # FIAT loops over a quadrilateral's points in Python. Interpolation from a grid is exact, and far quicker.
        line = chebpts1(fiat.degree() + 2)
        x, y = chebvander(2 * points.T - 1, len(line) - 1) @ np.linalg.inv(chebvander(line, len(line) - 1))
        weights = (x[:, :, None] * y[:, None]).reshape(len(points), -1)
        on_grid = tabulate(element, np.array(list(product(line, line))) / 2 + 0.5, derivatives)
        return np.moveaxis(np.tensordot(weights, on_grid, (1, -3)), 0, -3)
    # FIAT needs at least one point
    tables = fiat.tabulate(int(derivatives), points if len(points) else np.zeros((1, dimension)))

    def table(*orders: int) -> Array:
        values = np.asarray(tables[orders])
        return values.reshape(len(values), -1, values.shape[-1]).T[: len(points)]

    if derivatives:
        return np.array([table(*row) for row in np.eye(dimension, dtype=int).tolist()])
    return table(*[0] * dimension)


def nodes_of(element: Any) -> Array:
    """Return the points [node, axis] whose values are a nodal element's unknowns."""
    return np.array([next(iter(dual.get_point_dict())) for dual in _fiat_element(element).dual_basis()])


class Reference:
    """The reference cell at one polynomial order. The moments' basis is nodal, with nodes on the facets."""

    def __init__(self, cell_type: str, order: int, curved: bool) -> None:
        self.cell_type = cell_type
        self.order = order
        self.cell = FIAT.ufc_cell(cell_type)
        self.dimension = self.cell.get_spatial_dimension()
        self.vertices = np.array(self.cell.get_vertices())
        self.facet_count = len(self.cell.get_topology()[self.dimension - 1])
        self.rule = quadrature(cell_type, 2 * order + 2 * curved)
        self.fine_rule = quadrature(cell_type, 2 * order + 4)
        self.facet_rule = (
            Rule(np.zeros((1, 0)), np.ones(1), self.rule.degree)
            if self.dimension == 1
            else quadrature(["interval", "triangle"][self.dimension - 2], self.rule.degree)
        )
        self.element = self.make_element("DG", order, variant="gll")
        self.nodes = nodes_of(self.element)
        self.size = len(self.nodes)

    def make_element(self, family: str, degree: int, variant: str | None = None) -> Any:
        if family.startswith("broken "):
            return finat.ufl.BrokenElement(self.make_element(family.removeprefix("broken "), degree, variant))
        if self.cell_type == "quadrilateral":
            family = {"DG": "DQ", "DG L2": "DQ L2", "CG": "Q", "N1curl": "RTCE", "RT": "RTCF"}[family]
        if family == "DG L2":  # with moments for unknowns, as Nédélec's elements have, the curl's matrix is sparser
            variant = "integral"
        return finat.ufl.FiniteElement(family, self.cell_type, degree, variant=variant)

    def portable_order(self, nodes: Array, vertex_order: Array) -> Array:
        """[cell, k]: the nodes, sorted by their weights on the vertices in a mesh's own order of those.

        Firedrake's order of a cell's vertices changes with the partition, and this order does not.
        """
        weights, corners = tabulate(self.make_element("CG", 1), np.vstack([self.vertices, nodes])), len(self.vertices)
        weights = (weights[corners:, 0] @ weights[:corners, 0].T).round(9)
        orders, kinds = np.unique(vertex_order, axis=0, return_inverse=True)
        sortings = [np.lexsort(weights[:, np.argsort(order)].T) for order in orders]
        return np.array(sortings, dtype=int).reshape(-1, len(nodes))[kinds.ravel()]

    def basis(self, points: Array) -> Array:
        """[point, node]"""
        return tabulate(self.element, points)[:, 0]

    def basis_gradient(self, points: Array) -> Array:
        """[axis, point, node]"""
        return tabulate(self.element, points, derivatives=True)[:, :, 0]

    @cached_property
    def values(self) -> Array:
        """The basis at the points of `rule`."""
        return self.basis(self.rule.points)

    @cached_property
    def mass(self) -> Array:
        return self.values.T @ (self.rule.weights[:, None] * self.values)

    @cached_property
    def top_modes(self) -> Array:
        """Takes nodal values to the coefficients of the orthonormal modes of the highest degree."""
        lower = tabulate(self.make_element("DG", self.order - 1), self.nodes)[:, 0]
        root = np.linalg.cholesky(self.mass / self.rule.weights.sum()).T
        return np.linalg.svd(root @ lower)[0][:, lower.shape[1] :].T @ root

    def top_mode_sizes(self, values: Array) -> Array:
        """[cell, component]: the root mean square of the part of highest degree, for values [cell, node, component]."""
        return np.sqrt(((self.top_modes @ values) ** 2).sum(axis=1))

    def facet_corners(self, facet: int) -> Array:
        """[corner, axis]"""
        return self.vertices[list(self.cell.get_topology()[self.dimension - 1][facet])]

    def _facet_frame(self, facet: int) -> tuple[Array, Array]:
        """The origin and edge vectors of a facet. Firedrake orders cells so that both sides agree on them."""
        corners = self.facet_corners(facet)
        return corners[0], corners[1:] - corners[0]

    @cached_property
    def facet_points(self) -> Array:
        """[facet, point, axis]"""
        frames = map(self._facet_frame, range(self.facet_count))
        return np.array([origin + self.facet_rule.points @ edges for origin, edges in frames])

    @cached_property
    def facet_means(self) -> Array:
        """[facet, node]: takes nodal values to their mean over each facet."""
        weights = self.facet_rule.weights / self.facet_rule.weights.sum()
        return np.array([weights @ self.basis(points) for points in self.facet_points])

    @cached_property
    def facet_normals(self) -> Array:
        """Outward normals, whose length is the facet's measure over that of the facet rule's own cell."""
        normals = []
        for facet in range(self.facet_count):
            origin, edges = self._facet_frame(facet)
            outward = origin - self.vertices.mean(axis=0)
            outward -= edges.T @ np.linalg.solve(edges @ edges.T, edges @ outward)
            normals.append(outward / np.linalg.norm(outward) * np.sqrt(np.linalg.det(edges @ edges.T)))
        return np.array(normals)

    @cached_property
    def facet_nodes(self) -> Array:
        """[facet, k]: the nodes on each facet, in an order that is the same from both sides."""
        rows = []
        for facet, normal in enumerate(self.facet_normals):
            origin, edges = self._facet_frame(facet)
            on_facet = np.flatnonzero(abs((self.nodes - origin) @ normal) < 1e-10)
            along = np.linalg.solve(edges @ edges.T, edges @ (self.nodes[on_facet] - origin).T)
            rows.append(on_facet[np.lexsort([on_facet * 0, *along.round(9)])])
        return np.array(rows)

    def measure_options(self, rule: Rule) -> dict[str, Any]:
        """Return the arguments that make UFL's `dx` use one of this cell's rules."""
        if self.cell_type != "tetrahedron":
            return {"degree": rule.degree}
        return {
            "scheme": firedrake_internals.quadrature_scheme(rule.points, rule.weights, self.cell),
            "degree": rule.degree,
        }


@cache
def reference_cell(cell_type: str, order: int, curved: bool) -> Reference:
    return Reference(cell_type, order, curved)
