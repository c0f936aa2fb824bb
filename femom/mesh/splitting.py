"""Split quadrilaterals, pyramids, prisms and hexahedra into conforming triangles and tetrahedra.

Each four-sided face is cut along a diagonal that depends only on the face, so both of its cells cut it alike. A cell
is then filled with simplices that join one apex to the faces that do not hold it.
"""

from dataclasses import dataclass, replace
from functools import cache
from itertools import product

import numpy as np

from femom.mesh.cells import number_rows
from femom.mesh.polytopes import POLYTOPES, Polytope
from femom.mesh.shapes import TETRAHEDRON, TRIANGLE

# A diagonal is rejected if its smaller triangle is below this fraction of the other diagonal's. The odd value keeps
# regular grids off the threshold, where round-off could decide differently on the two sides of a periodic seam.
WORST_DIAGONAL = 0.4713
# No other apex is tried once the smallest Jacobian of a cell's simplices reaches this fraction of their mean.
GOOD_SPLIT = 0.2


@dataclass(frozen=True)
class CellBlock:
    """Cells of one type.

    Attributes:
        corners: The file's point at each [cell, vertex].
        nodes: Positions as [cell, node, axis], of the vertices alone or of all the polytope's `node_entities`.
        sources: Each cell's place among the file's cells. The parts of a split cell share it.
    """

    polytope: Polytope
    corners: np.ndarray
    nodes: np.ndarray
    sources: np.ndarray

    def select(self, chosen: np.ndarray) -> "CellBlock":
        return CellBlock(self.polytope, self.corners[chosen], self.nodes[chosen], self.sources[chosen])

    @property
    def needs_splitting(self) -> bool:
        """Whether the solver cannot take these cells. Some programs write a triangle as a collapsed quadrilateral."""
        if self.polytope.name == "quadrilateral":
            return bool(_collapsed(self.corners).any())
        return bool(self.polytope.quadrilaterals)


def split_into_simplices(blocks: list[CellBlock], originals: np.ndarray) -> CellBlock:
    """All the blocks' cells as simplices. A vertex that is added inside a cell gets a number after the file's points.

    `originals` gives each point one number that it shares with its periodic copies.
    """
    simplex = POLYTOPES["triangle" if blocks[0].polytope.dimension == 2 else "tetrahedron"]
    pieces = [block for block in blocks if block.polytope is simplex]
    edges = np.vstack([np.zeros((0, 2), dtype=int), *(b.corners[:, simplex.edges].reshape(-1, 2) for b in pieces)])
    next_point = len(originals)
    for block in blocks:
        if block.polytope is not simplex:
            diagonals = _choose_diagonals(block, originals, edges)
            centres = next_point + np.arange(len(block.corners))
            next_point += len(centres)
            block = replace(block, corners=np.column_stack([block.corners, centres]))
            for pattern in range(2 ** diagonals.shape[1]):
                bits = pattern >> np.arange(diagonals.shape[1]) & 1
                alike = (diagonals == bits).all(axis=1)
                if alike.any():
                    pieces += _fill(block.select(alike), tuple(bits))
    return CellBlock(
        simplex, *(np.concatenate(parts) for parts in zip(*((p.corners, p.nodes, p.sources) for p in pieces)))
    )


def _choose_diagonals(block: CellBlock, originals: np.ndarray, simplex_edges: np.ndarray) -> np.ndarray:
    """For each [cell, four-sided face], 0 to cut it through its first vertex, or 1 through its second."""
    faces = block.polytope.quadrilaterals
    points = block.corners[:, faces]
    # Through the lowest vertex: the cell's own lowest vertex can then be the apex.
    choice = originals[points].argmin(axis=2) % 2

    positions = np.pad(block.nodes[:, faces], [(0, 0)] * 3 + [(0, 3 - block.nodes.shape[2])])
    sides = np.roll(positions, -1, axis=2) - positions
    normals = np.cross(np.roll(sides, 1, axis=2), sides)
    areas = (normals * normals.sum(axis=2, keepdims=True)).sum(axis=3)
    first, second = areas[..., 1::2].min(axis=2), areas[..., ::2].min(axis=2)
    choice[first < WORST_DIAGONAL * second] = 1
    choice[second < WORST_DIAGONAL * first] = 0

    # Where two tetrahedra stand on the face with no pyramid between, their edge decides.
    if len(simplex_edges) and block.polytope.dimension == 3:
        diagonals = points[..., [[0, 2], [1, 3]]]
        keys = number_rows(np.sort(np.vstack([simplex_edges, diagonals.reshape(-1, 2)]), axis=1))
        taken = np.isin(keys[len(simplex_edges) :], keys[: len(simplex_edges)]).reshape(*choice.shape, 2)
        choice = np.where(taken.any(axis=2), taken.argmax(axis=2), choice)
    return choice


def _fill(block: CellBlock, diagonals: tuple[int, ...]) -> list[CellBlock]:
    """Split cells with the same diagonals, each from the first apex that is good, or else from the best one."""
    polytope = block.polytope
    shape = TRIANGLE if polytope.dimension == 2 else TETRAHEDRON
    degree = 1 if block.nodes.shape[1] == polytope.vertex_count else 2
    options = _triangulations(polytope, diagonals)
    weights = [_node_weights(polytope, simplices, degree) for simplices in options]
    gradients = shape.gradients(degree, shape.lattice(2) if degree == 2 else shape.vertices[:1])

    best, chosen = np.full(len(block.nodes), -np.inf), np.zeros(len(block.nodes), dtype=int)
    for index, matrix in enumerate(weights):
        undecided = np.flatnonzero(best < GOOD_SPLIT)
        relative = block.nodes[undecided] - block.nodes[undecided, :1]
        jacobians = np.linalg.det((gradients @ matrix[:, None]) @ relative[:, None, None])
        mean = jacobians.mean(axis=(1, 2), keepdims=True)
        ratios = (jacobians / np.where(mean == 0, np.inf, mean)).min(axis=2)
        quality = np.where(_collapsed(block.corners[undecided][:, options[index]]), np.inf, ratios).min(axis=1)
        better = quality > best[undecided]
        best[undecided[better]], chosen[undecided[better]] = quality[better], index
    pieces = []
    for index, (simplices, matrix) in enumerate(zip(options, weights)):
        alike = block.select(chosen == index)
        corners, sources = alike.corners[:, simplices], alike.sources[:, None].repeat(len(simplices), axis=1)
        parts = CellBlock(POLYTOPES[shape.name], corners, matrix @ alike.nodes[:, None], sources)
        pieces.append(parts.select(~_collapsed(corners)))
    return pieces


def _collapsed(corners: np.ndarray) -> np.ndarray:
    """Whether each cell uses a point twice."""
    return (np.diff(np.sort(corners), axis=-1) == 0).any(axis=-1)


def _triangulations(polytope: Polytope, diagonals: tuple[int, ...]) -> list[np.ndarray]:
    """The ways to fill a cell, each as positively oriented [simplex, vertex]. The last vertex number is the centre."""
    cuts = {face: face[start:] + face[:start] for face, start in zip(polytope.quadrilaterals, diagonals)}
    halves = {face: [(a, b, c), (a, c, d)] for face, (a, b, c, d) in cuts.items()}
    if polytope.dimension == 2:
        return [np.array(halves[0, 1, 2, 3])]
    apexes = [v for v in range(polytope.vertex_count) if all(v in cut[::2] for cut in cuts.values() if v in cut)]
    options = []
    for apex in apexes[:1] if polytope.name == "pyramid" else [*apexes, polytope.vertex_count]:
        opposite = [face for face in polytope.facets if apex not in face]
        simplices = np.array([(apex, *triangle) for face in opposite for triangle in halves.get(face, [face])])
        corners = _vertices_and_centre(polytope)[simplices]
        reversed_ = np.linalg.det(corners[:, 1:] - corners[:, :1]) < 0
        simplices[reversed_] = simplices[reversed_][:, [0, 1, 3, 2]]
        options.append(simplices)
    return options


def _vertices_and_centre(polytope: Polytope) -> np.ndarray:
    return np.vstack([polytope.corners, np.mean(polytope.corners, axis=0)])


def _node_weights(polytope: Polytope, simplices: np.ndarray, degree: int) -> np.ndarray:
    """The matrix from a cell's nodes to those of its simplices, as [simplex, simplex's node, cell's node]."""
    count = polytope.vertex_count
    if degree == 1:
        return np.vstack([np.eye(count), np.full(count, 1 / count)])[simplices]
    simplex = POLYTOPES["triangle" if polytope.dimension == 2 else "tetrahedron"]
    places = simplex.straight_weights @ _vertices_and_centre(polytope)[simplices]
    return np.array([[_basis_at(polytope, tuple(place)) for place in nodes] for nodes in places])


@cache
def _basis_at(polytope: Polytope, place: tuple[float, ...]) -> np.ndarray:
    """The second-order Lagrange basis at a node of any cell, or at any point of a prism or hexahedron."""
    nodes = polytope.straight_weights @ polytope.corners
    at_node = np.isclose(nodes, place).all(axis=1)
    if at_node.any():
        return at_node.astype(float)
    powers = np.array([p for p in product(range(3), repeat=3) if polytope.name == "hexahedron" or p[0] + p[1] <= 2])
    return np.linalg.solve((nodes[:, None] ** powers).prod(axis=2).T, (np.array(place) ** powers).prod(axis=1))
