"""The contents of a mesh file, and the cells that they describe."""

from dataclasses import dataclass, field, replace

import numpy as np

from femom.errors import InputError
from femom.mesh.cells import Cells, Group, number_rows, without_gaps
from femom.mesh.periodicity import boundary_links, is_translation, join_seams
from femom.mesh.shapes import QUADRILATERAL, SHAPES, Shape

UNSUPPORTED = {"hexahedron": "hexahedra", "prism": "prisms", "pyramid": "pyramids"}
DIMENSIONS = {"point": 0} | {name: shape.dimension for name, shape in SHAPES.items()} | dict.fromkeys(UNSUPPORTED, 3)
ORDER_CURE = "Generate the mesh with Mesh.ElementOrder = 2."


@dataclass(frozen=True)
class Block:
    """Elements of one type in the same groups. Their nodes index the file's points, in VTK's order."""

    cell_type: str
    order: int
    nodes: np.ndarray
    groups: tuple[int, ...] = ()


@dataclass
class Elements:
    points: np.ndarray
    blocks: list[Block]
    names: dict[tuple[int, int], str] = field(default_factory=dict)  # by dimension and number
    links: list[np.ndarray] = field(default_factory=list)  # for each periodic entity, [pair, (copy, original)]
    model_dimension: int = 0  # of the geometry that was meshed, if the file says


def cells_from_elements(elements: Elements) -> Cells:
    blocks = [block for block in elements.blocks if len(block.nodes)]
    dimension = max((DIMENSIONS[block.cell_type] for block in blocks), default=0)
    if dimension < max(elements.model_dimension, 1):
        raise InputError(_no_cells(max(elements.model_dimension, 2)))
    if not np.isfinite(elements.points).all():
        raise InputError("It has coordinates that are not finite numbers. Generate the mesh again.")
    cell_blocks = [block for block in blocks if DIMENSIONS[block.cell_type] == dimension]
    axes = _spanned_axes(elements.points, cell_blocks, dimension)
    shape = _supported_shape(elements, cell_blocks)
    points = elements.points[:, axes]

    rows = np.vstack([block.nodes for block in cell_blocks])
    # MSH 2.2 repeats an element for each physical group that holds it.
    _, first = np.unique(number_rows(np.sort(rows[:, : shape.vertex_count], axis=1)), return_index=True)
    rows = rows[np.sort(first)]
    if shape is QUADRILATERAL:
        rows = rows[:, [0, 3, 1, 2, 7, 5, 4, 6, 8][: rows.shape[1]]]
    corners = rows[:, : shape.vertex_count]
    facets = corners[:, shape.facets].reshape(-1, len(shape.facets[0]))
    links = boundary_links(elements.links, facets)
    if not all(is_translation(points, link) for link in links):
        raise InputError(_ROTATION)
    points, originals, periods = join_seams(points, links)

    nodes = points[rows]
    if nodes.shape[1] == 8:
        centres = nodes[:, 4:].sum(axis=1) / 2 - nodes[:, :4].sum(axis=1) / 4
        nodes = np.concatenate([nodes, centres[:, None]], axis=1)
    notes = []
    if axes != list(range(dimension)):
        notes.append(f"axes: {', '.join('xyz'[:dimension])} here is the file's {', '.join('xyz'[a] for a in axes)}")
    groups = _groups(elements.names, blocks, facets, dimension - 1)
    return straightened(Cells(shape.name, nodes, without_gaps(originals[corners]), periods, groups, tuple(notes)))


def straightened(cells: Cells) -> Cells:
    """Drop the second-order nodes if no cell is curved, since straight cells are much cheaper."""
    if cells.degree == 2 and (cells.bulges() <= 1e-9 * np.ptp(cells.corners, axis=1).max(axis=1)).all():
        return replace(cells, nodes=cells.corners.copy())
    return cells


_ROTATION = (
    "It has rotational periodicity (or a mirrored or scaled seam), and only translations are supported. "
    "Mesh the whole device, or remove the Periodic constraint and make those sides walls. "
    "(Converting a periodic MSH 2 file in Gmsh can scramble its seams too: load the original.)"
)


def _no_cells(dimension: int) -> str:
    kind = "Volume" if dimension == 3 else "Surface"
    return (
        f"It has no cells, at most their boundaries. Once any physical group exists, Gmsh saves only tagged elements: "
        f"add a Physical {kind} for the domain (or set Mesh.SaveAll = 1), and mesh it with gmsh -{dimension}."
    )


def _spanned_axes(points: np.ndarray, blocks: list[Block], dimension: int) -> list[int]:
    used = points[np.concatenate([block.nodes.ravel() for block in blocks])]
    extents = np.ptp(used, axis=0)
    axes = np.flatnonzero(extents > 1e-9 * extents.max()).tolist()
    if len(axes) < dimension:
        raise InputError("Its cells are degenerate (flat). Generate the mesh again.")
    if len(axes) > dimension:
        found = "lines that are not along one axis" if dimension == 1 else "surfaces that are not planar at constant z"
        raise InputError(
            f"{_no_cells(len(axes))} It holds only {found}; "
            f"a {dimension}D mesh must lie {'along x' if dimension == 1 else 'in the xy plane'}."
        )
    return axes


def _supported_shape(elements: Elements, blocks: list[Block]) -> Shape:
    types = sorted({block.cell_type for block in blocks})
    plurals = " and ".join(UNSUPPORTED.get(name) or SHAPES[name].plural for name in types)
    cure = f"Mesh it with {'tetrahedra' if DIMENSIONS[types[0]] == 3 else 'triangles'} only: remove Recombine in Gmsh."
    order = max(block.order for block in blocks)
    faults = []
    if len(types) > 1:
        faults.append(f"It has mixed cells ({plurals}), which are not supported. {cure}")
    elif types[0] in UNSUPPORTED:
        faults.append(f"It has {plurals}, for which Firedrake has no Nédélec space on an unstructured mesh. {cure}")
    elif order <= 2 and len({block.nodes.shape[1] for block in blocks}) > 1:
        faults.append(f"It has mixed cells of different geometry orders. {ORDER_CURE}")
    if order > 2:
        faults.append(f"Its geometry has order {order}, and orders above 2 are not supported. {ORDER_CURE}")
    if not faults:
        return SHAPES[types[0]]
    # Name every fault at once, so that one round of remeshing is enough.
    if not all(is_translation(elements.points, link) for link in elements.links if len(link)):
        faults.append(_ROTATION)
    raise InputError(" ".join(faults))


def _groups(names: dict[tuple[int, int], str], blocks: list[Block], facets: np.ndarray, dimension: int) -> list[Group]:
    """Find the tagged elements of the facets' dimension among the cells' facets."""
    width = facets.shape[1]
    tagged = [
        block
        for block in blocks
        if block.groups and DIMENSIONS[block.cell_type] == dimension and block.cell_type != QUADRILATERAL.name
    ]
    rows = [facets, *(block.nodes[:, :width] for block in tagged)]
    keys = np.split(number_rows(np.sort(np.vstack(rows), axis=1)), np.cumsum([len(part) for part in rows])[:-1])
    facet_of_key = np.full(sum(map(len, rows)), -1)
    facet_of_key[keys[0]] = np.arange(len(facets))
    members = {number: [np.zeros(0, dtype=int)] for group_dimension, number in names if group_dimension == dimension}
    for block, block_keys in zip(tagged, keys[1:]):
        found = facet_of_key[block_keys]
        for number in block.groups:
            members.setdefault(number, []).append(found[found >= 0])
    return [
        Group(names.get((dimension, number)) or None, number, np.unique(np.concatenate(members[number])))
        for number in sorted(members)
    ]
