"""Turn the contents of a mesh file into cells of one type, of first or second order."""

from dataclasses import replace

import numpy as np

from femom.errors import InputError
from femom.mesh.cells import Cells, format_point, is_straight, number_rows, straightened, without_gaps
from femom.mesh.elements import Block, Elements
from femom.mesh.gluing import Glue, find_glue
from femom.mesh.groups import cell_groups, facet_groups
from femom.mesh.node_orders import second_order_weights
from femom.mesh.periodicity import boundary_links, is_translation, join_seams
from femom.mesh.shapes import SHAPES
from femom.mesh.splitting import CellBlock, split_into_simplices

# Where each node of the solver's quadrilateral stands among the nodes of a file's.
_QUADRILATERAL_NODES = [0, 3, 1, 2, 7, 5, 4, 6, 8]


def cells_from_elements(elements: Elements) -> Cells:
    """The elements of the highest dimension as cells, with unglued parts joined where that is clearly meant."""
    elements = replace(elements, blocks=[block for block in elements.blocks if len(block.nodes)])
    cells, corners = _convert(elements)
    glue = find_glue(cells, corners)
    if glue is None:
        return cells
    glued, _ = _convert(_merged(elements, glue))
    if not glue.closes_interfaces(glued):
        return cells
    glued = _with_shared_midpoints(glued)
    count, place = len(glue.copies), format_point(glue.place)
    warning = (
        f"The mesh's parts were not glued: {count} of their nodes coincide with others, the first at {place}. femom "
        "has joined them. To join them yourself, add Coherence; or BooleanFragments in Gmsh. To keep a wall between "
        "the parts, put its facets in a physical group."
    )
    note = f"glued: {count} coinciding node{'s' * (count > 1)} merged, the first at {place}"
    return replace(glued, notes=(*glued.notes, note), warnings=(*glued.warnings, warning))


def _convert(elements: Elements) -> tuple[Cells, np.ndarray]:
    """The cells, and the file's point at each [cell, vertex]."""
    dimension = max((block.dimension for block in elements.blocks), default=0)
    if dimension < max(elements.model_dimension, 1):
        raise InputError(_no_cells(max(elements.model_dimension, 2)))
    if not np.isfinite(elements.points).all():
        raise InputError("It has coordinates that are not finite numbers. Generate the mesh again.")
    blocks = [block for block in elements.blocks if block.dimension == dimension]
    axes = _spanned_axes(elements.points, blocks, dimension)
    points, originals, periods = _join_periodic_sides(elements.points[:, axes], elements.links, blocks)
    by_type, sources = _blocks_by_type(points, blocks)
    orders = {block.order for block in blocks}

    notes = []
    if axes != list(range(dimension)):
        notes.append(f"axes: {', '.join('xyz'[:dimension])} here is the file's {', '.join('xyz'[a] for a in axes)}")
    split = len(by_type) > 1 or by_type[0].needs_splitting
    if split:
        counts = [f"{len(b.corners)} {b.polytope.plural}" for b in by_type if b.polytope.vertex_count > dimension + 1]
        whole = split_into_simplices(by_type, originals)
        notes.append(f"split: the source's {' and '.join(counts)} into {whole.polytope.plural}")
        originals = np.concatenate([originals, np.arange(len(originals), whole.corners.max() + 1)])
    else:
        whole = by_type[0]
    shape, corners, nodes = SHAPES[whole.polytope.name], whole.corners, whole.nodes
    if not shape.simplex:
        corners, nodes = corners[:, _QUADRILATERAL_NODES[:4]], nodes[:, _QUADRILATERAL_NODES[: nodes.shape[1]]]
    cells = Cells(shape.name, nodes, without_gaps(originals[corners]), periods, [], tuple(notes))
    if split or len(orders) > 1:
        cells = _with_shared_midpoints(cells)
    cells = straightened(cells, max(*orders, elements.source_order))
    groups = facet_groups(replace(elements, points=points), cells, corners)
    regions = cell_groups(elements, sources, whole.sources)
    return replace(cells, groups=groups, regions=regions, warnings=tuple(elements.warnings)), corners


def _blocks_by_type(points: np.ndarray, blocks: list[Block]) -> tuple[list[CellBlock], list[tuple[Block, np.ndarray]]]:
    """One block for each cell type: all of second order if any cell is curved, and otherwise all of first order.

    With them comes each given block, with its elements' places among the distinct cells.
    """
    curved = any(block.order > 1 for block in blocks)

    def positions(block: Block) -> np.ndarray:
        if not curved:
            return points[block.corners]
        weights = second_order_weights(block.node_order, block.cell_type, block.order, block.nodes.shape[1])
        return weights @ points[block.nodes]

    merged: list[CellBlock] = []
    sources: list[tuple[Block, np.ndarray]] = []
    for polytope in dict.fromkeys(block.polytope for block in blocks):
        alike = [block for block in blocks if block.polytope is polytope]
        corners = np.vstack([block.corners for block in alike])
        # Readers repeat an element for each group that holds it.
        numbers = number_rows(np.sort(corners, axis=1)) + sum(len(block.corners) for block in merged)
        first = np.sort(np.unique(numbers, return_index=True)[1])
        nodes = np.vstack([positions(block) for block in alike])
        merged.append(CellBlock(polytope, corners, nodes, numbers).select(first))
        sources += zip(alike, np.split(numbers, np.cumsum([len(block.nodes) for block in alike])[:-1]))
    if curved and all(is_straight(block.nodes, block.polytope.straight_weights) for block in merged):
        merged = [replace(block, nodes=points[block.corners]) for block in merged]
    return merged, sources


def _with_shared_midpoints(cells: Cells) -> Cells:
    """Where cells disagree on the shape of an edge, as a straight and a curved one do, take the most curved."""
    if cells.degree == 1:
        return cells
    edges, start = cells.shape.edges, cells.shape.vertex_count
    chords = cells.corners[:, edges].mean(axis=2)
    offsets = (cells.nodes[:, start : start + len(edges)] - chords).reshape(-1, cells.shape.dimension)
    numbers = cells.entity_numbers(edges)
    order = np.lexsort((-np.linalg.norm(offsets, axis=1), numbers.ravel()))
    largest = order[np.unique(numbers.ravel()[order], return_index=True)[1]]
    nodes = cells.nodes.copy()
    nodes[:, start : start + len(edges)] = chords + offsets[largest[numbers]]
    return replace(cells, nodes=nodes)


def _merged(elements: Elements, glue: Glue) -> Elements:
    """The elements with each coinciding point replaced by the one that is kept."""
    kept = np.arange(len(elements.points))
    kept[glue.copies] = glue.originals
    return replace(
        elements,
        blocks=[replace(block, nodes=kept[block.nodes]) for block in elements.blocks],
        links=[kept[link] for link in elements.links],
        node_sets={name: kept[members] for name, members in elements.node_sets.items()},
    )


def _join_periodic_sides(
    points: np.ndarray, links: list[np.ndarray], blocks: list[Block]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if links:
        facets = []
        for polytope in dict.fromkeys(block.polytope for block in blocks):
            corners = np.vstack([block.corners for block in blocks if block.polytope is polytope])
            corners = corners[np.unique(number_rows(np.sort(corners, axis=1)), return_index=True)[1]]
            for facet in polytope.facets:
                # Repeating the last vertex gives triangles and quadrilaterals one width.
                facets.append(np.pad(np.sort(corners[:, facet], axis=1), ((0, 0), (0, 4 - len(facet))), mode="edge"))
        links = boundary_links(links, np.vstack(facets))
    if not all(is_translation(points, link) for link in links):
        raise InputError(
            "It has rotational periodicity (or a mirrored or scaled seam), and only translations are supported. "
            "Mesh the whole device, or remove the Periodic constraint and make those sides walls. "
            "(Converting a periodic MSH 2 file in Gmsh can scramble its seams too: load the original.)"
        )
    return join_seams(points, links)


def _no_cells(dimension: int) -> str:
    kind = "Volume" if dimension == 3 else "Surface"
    return (
        f"It has no cells, at most their boundaries. Once any physical group exists, Gmsh saves only tagged elements: "
        f"add a Physical {kind} for the domain (or set Mesh.SaveAll = 1), and mesh it with gmsh -{dimension}."
    )


def _spanned_axes(points: np.ndarray, blocks: list[Block], dimension: int) -> list[int]:
    """The file's axes along which the cells extend."""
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
