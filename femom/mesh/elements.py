"""The contents of a mesh file, in the form that every reader returns."""

from dataclasses import dataclass, field

import numpy as np

from femom.errors import InputError
from femom.mesh.node_orders import VTK, NodeOrder
from femom.mesh.polytopes import POLYTOPES, Polytope

# A group's number, or its name if it has no number.
GroupKey = int | str


@dataclass(frozen=True)
class Block:
    """Elements of one type and order that are in the same groups.

    Attributes:
        nodes: The file's point at each [element, node].
        exterior_only: Whether only those elements count that turn out to be exterior facets.
    """

    cell_type: str
    order: int
    nodes: np.ndarray
    groups: tuple[GroupKey, ...] = ()
    node_order: NodeOrder = VTK
    exterior_only: bool = False

    @property
    def polytope(self) -> Polytope:
        return POLYTOPES[self.cell_type]

    @property
    def dimension(self) -> int:
        return self.polytope.dimension

    @property
    def corners(self) -> np.ndarray:
        return self.nodes[:, : self.polytope.vertex_count]

    def side(self, rows: np.ndarray, vertices: tuple[int, ...], group: GroupKey) -> "Block":
        """The facet with these local vertices of some of the elements, as a block in a group."""
        cell_type = ("point", "interval", "triangle", "quadrilateral")[len(vertices) - 1]
        return Block(cell_type, 1, self.nodes[rows][:, vertices], (group,))


@dataclass
class Elements:
    """Points, and elements of any dimension.

    Attributes:
        names: The names of groups, by dimension and number.
        links: For each periodic entity, its points as [pair, (copy, original)].
        model_dimension: The dimension of the geometry that was meshed, or 0 if the file does not say.
        source_order: The geometry's order, if the reader has already reduced it.
        node_sets: Named sets of points, with which some formats mark boundaries.
        warnings: What the reader had to guess.
    """

    points: np.ndarray
    blocks: list[Block]
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    links: list[np.ndarray] = field(default_factory=list)
    model_dimension: int = 0
    source_order: int = 1
    node_sets: dict[str, np.ndarray] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def checked_block(cell_type: str, nodes: np.ndarray, point_count: int, node_order: NodeOrder = VTK) -> Block:
    """A block in no group, with the order that its number of nodes implies."""
    polytope, nodes = POLYTOPES[cell_type], np.asarray(nodes, dtype=np.int64)
    if nodes.ndim != 2 or nodes.shape[1] < polytope.vertex_count:
        raise InputError(f"It is damaged: its {polytope.plural} have too few nodes. Export it again.")
    if nodes.size and not 0 <= nodes.min() <= nodes.max() < point_count:
        raise InputError("It is damaged: a cell uses a point that is not in the file. Export it again.")
    return Block(cell_type, polytope.order_for(nodes.shape[1]), nodes, node_order=node_order)


class TagIndex:
    """Finds nodes or elements by the numbers that a file gives them."""

    def __init__(self, tags: np.ndarray) -> None:
        self._order = np.append(np.argsort(tags), -1)
        self._sorted = np.append(np.sort(tags), np.iinfo(np.int64).max)

    def find(self, tags: np.ndarray) -> np.ndarray:
        """The position of each tag in the file, or -1."""
        places = np.searchsorted(self._sorted, tags)
        return np.where(self._sorted[places] == tags, self._order[places], -1)
