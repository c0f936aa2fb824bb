"""A mesh as plain arrays: the form that every source is turned into before it is distributed."""

from dataclasses import dataclass, field, replace

import numpy as np

from femom.mesh.shapes import SHAPES, Entities, Shape


@dataclass(frozen=True)
class Group:
    """A tagged set of cells, or of facets, exterior or not.

    Attributes:
        members: The indices of the cells, or each facet as `cell * facets per cell + local facet`.
        loose_count: The number of its facet elements that lie in the mesh but belong to no cell, as those of a curve
            that was not embedded in its surface.
    """

    name: str | None
    number: int | None
    members: np.ndarray
    loose_count: int = 0


@dataclass(frozen=True)
class Cells:
    """Cells of one type. Each has its own copy of its nodes, so both sides of a periodic seam can share vertices.

    Attributes:
        nodes: Positions as [cell, node, axis], in the user's units.
        vertices: The number of each [cell, vertex], from 0 with no gaps.
        periods: The periodic translations, as [period, axis].
        notes: Lines for the mesh's description, on how it differs from its source.
        warnings: What to tell the user once the mesh is accepted.
    """

    cell_type: str
    nodes: np.ndarray
    vertices: np.ndarray
    periods: np.ndarray
    groups: list[Group] = field(default_factory=list)
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    regions: tuple[Group, ...] = ()

    def __len__(self) -> int:
        return len(self.vertices)

    @property
    def shape(self) -> Shape:
        return SHAPES[self.cell_type]

    @property
    def degree(self) -> int:
        return 1 if self.nodes.shape[1] == self.shape.vertex_count else 2

    @property
    def corners(self) -> np.ndarray:
        return self.nodes[:, : self.shape.vertex_count]

    def positions(self, reference_points: np.ndarray) -> np.ndarray:
        """The images of reference points in every cell, as [cell, point, axis]."""
        return self.shape.basis(self.degree, reference_points) @ self.nodes

    def bulges(self) -> np.ndarray:
        """For each cell, the largest distance along an axis from a node to its place in the straight cell."""
        straight = self.shape.basis(1, self.shape.nodes(self.degree)) @ self.corners
        return np.abs(self.nodes - straight).max(axis=(1, 2))

    def select(self, indices: np.ndarray) -> "Cells":
        """Some of the cells, with their vertex numbers unchanged and no groups."""
        return replace(self, nodes=self.nodes[indices], vertices=self.vertices[indices], groups=[], regions=())

    def facet_vertices(self, facets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """An index into [cell, vertex] arrays that gives [facet, vertex], for facets numbered as in a `Group`."""
        cell, local = np.divmod(facets, len(self.shape.facets))
        return cell[:, None], np.array(self.shape.facets)[local]

    def vertex_positions(self) -> np.ndarray:
        """One position for each vertex; on a seam, that of any of its copies."""
        positions = np.empty((self.vertices.max() + 1, self.shape.dimension))
        positions[self.vertices] = self.corners
        return positions

    def entity_numbers(self, entities: Entities) -> np.ndarray:
        """Number edges or faces, given by their local vertices, across the mesh: [cell, local entity]."""
        vertices = self.vertices[:, entities]
        order = vertices.argsort(axis=2)
        keys = np.take_along_axis(vertices, order, axis=2)
        if len(self.periods):
            # With two cells along a period, different edges join the same vertices: one of them wraps around.
            wraps = (self.corners - self.vertex_positions()[self.vertices]) @ np.linalg.pinv(self.periods)
            codes = np.rint(wraps).astype(np.int64) @ 16 ** np.arange(len(self.periods))
            codes = np.take_along_axis(codes[:, entities], order, axis=2)
            keys = np.concatenate([keys, codes[:, :, 1:] - codes[:, :, :1]], axis=2)
        return number_rows(keys.reshape(-1, keys.shape[2])).reshape(len(self), -1)


def is_straight(nodes: np.ndarray, straight_weights: np.ndarray) -> bool:
    """Whether all [cell, node, axis] lie where `straight_weights` puts them, given the cells' vertices."""
    corners = nodes[:, : straight_weights.shape[1]]
    bulges = np.abs(nodes - straight_weights @ corners).max(axis=(1, 2))
    return bool((bulges <= 1e-9 * np.ptp(corners, axis=1).max(axis=1)).all())


def straightened(cells: Cells, source_order: int) -> Cells:
    """Drop the second-order nodes if no cell is curved, which is much cheaper. Note a reduction of the order."""
    if cells.degree == 2 and is_straight(cells.nodes, cells.shape.basis(1, cells.shape.nodes(2))):
        cells = replace(cells, nodes=cells.corners.copy())
    if source_order > 2:
        note = f"geometry: reduced from order {source_order} to order {cells.degree}"
        cells = replace(cells, notes=(*cells.notes, note))
    return cells


def number_rows(rows: np.ndarray) -> np.ndarray:
    """Give equal rows of integers equal numbers, from 0 in lexicographic order. Much faster than np.unique(axis=0)."""
    keys = np.zeros(len(rows), dtype=np.int64)
    if not len(rows):
        return keys
    for column in rows.T:
        span = int(column.max()) - int(column.min()) + 1
        if (int(keys.max()) + 1) * span >= 2**62:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * span + (column - column.min())
    return np.unique(keys, return_inverse=True)[1]


def without_gaps(numbers: np.ndarray) -> np.ndarray:
    """The numbers replaced by their ranks, from 0."""
    return np.unique(numbers, return_inverse=True)[1].reshape(numbers.shape)


def format_point(point: np.ndarray) -> str:
    """Coordinates for a message, with round-off shown as 0."""
    size = np.abs(point).max()
    return "(" + ", ".join(f"{value if abs(value) > 1e-12 * size else 0:.6g}" for value in point) + ")"
