"""Find a file's groups of elements and sets of nodes among its cells and their facets."""

from collections import Counter
from dataclasses import replace

import numpy as np

from femom.mesh.cells import Cells, Group, number_rows
from femom.mesh.elements import Block, Elements, GroupKey
from femom.mesh.location import Locator

# Whichever diagonal cuts a quadrilateral, two of these triangles are facets.
_HALVES = [[0, 1, 2], [0, 2, 3], [0, 1, 3], [1, 2, 3]]


def facet_groups(elements: Elements, cells: Cells, corners: np.ndarray) -> list[Group]:
    """The groups of the facets' dimension. `corners` is the file's point at each [cell, vertex]."""
    facets = corners[:, cells.shape.facets].reshape(-1, len(cells.shape.facets[0]))
    groups = _merge_equal_names(_element_groups(elements, cells, facets))
    return groups + _node_set_groups(elements, facets)


def cell_groups(elements: Elements, blocks: list[tuple[Block, np.ndarray]], sources: np.ndarray) -> tuple[Group, ...]:
    """The groups of cells. Each block comes with its elements' indices in the file; `sources` has that of each cell."""
    members: dict[GroupKey, list[np.ndarray]] = {}
    for block, indices in blocks:
        for key in block.groups:
            members.setdefault(key, []).append(indices)
    groups = []
    for key in sorted(members, key=_numbers_before_names):
        name, number = _name_and_number(elements, blocks[0][0].dimension, key)
        groups.append(Group(name, number, np.flatnonzero(np.isin(sources, np.concatenate(members[key])))))
    return tuple(_merge_equal_names(groups))


def _numbers_before_names(key: GroupKey) -> tuple[bool, GroupKey]:
    return isinstance(key, str), key


def _name_and_number(elements: Elements, dimension: int, key: GroupKey) -> tuple[str | None, int | None]:
    return (key, None) if isinstance(key, str) else (elements.names.get((dimension, key)) or None, key)


def _element_groups(elements: Elements, cells: Cells, facets: np.ndarray) -> list[Group]:
    dimension, width = cells.shape.dimension - 1, facets.shape[1]
    tagged = [block for block in elements.blocks if block.groups and block.dimension == dimension]
    candidates = [block.corners[:, _HALVES] if block.corners.shape[1] > width else block.corners for block in tagged]
    rows = [facets, *(corners.reshape(-1, width) for corners in candidates)]
    keys = np.split(number_rows(np.sort(np.vstack(rows), axis=1)), np.cumsum([len(part) for part in rows])[:-1])
    facet_of_key = np.full(sum(map(len, rows)), -1)
    facet_of_key[keys[0]] = np.arange(len(facets))

    none = np.zeros(0, dtype=int)
    members: dict[GroupKey, list[np.ndarray]] = {key: [none] for of, key in elements.names if of == dimension}
    loose: dict[GroupKey, list[np.ndarray]] = {}
    for block, block_keys in zip(tagged, keys[1:]):
        found = facet_of_key[block_keys].reshape(len(block.nodes), -1)
        unmatched = block.corners[(found < 0).all(axis=1)]
        if block.exterior_only:
            found = found[np.bincount(keys[0])[keys[0][found]] == 1]
        for key in block.groups:
            members.setdefault(key, []).append(found[found >= 0])
            if len(unmatched):
                loose.setdefault(key, []).append(elements.points[unmatched].mean(axis=1))
    loose_counts = _count_inside(cells, loose)

    groups = []
    for key in sorted(members, key=_numbers_before_names):
        name, number = _name_and_number(elements, dimension, key)
        groups.append(Group(name, number, np.unique(np.concatenate(members[key])), loose_counts.get(key, 0)))
    return groups


def _count_inside(cells: Cells, centres: dict[GroupKey, list[np.ndarray]]) -> dict[GroupKey, int]:
    """How many of each group's elements lie in the mesh, given the centres of those that are no cell's facets."""
    if not centres:
        return {}
    try:
        locator = Locator(cells)
    except np.linalg.LinAlgError:  # flat cells, for which the mesh is refused later
        return {}
    return {key: len(np.unique(locator.containing(np.vstack(parts))[0])) for key, parts in centres.items()}


def _merge_equal_names(groups: list[Group]) -> list[Group]:
    """Let a name that several groups share stand for their union. Each keeps its number."""
    repeated = [name for name, count in Counter(group.name for group in groups).items() if name and count > 1]
    unions = []
    for name in repeated:
        parts = [group for group in groups if group.name == name]
        members = np.unique(np.concatenate([part.members for part in parts]))
        unions.append(Group(name, None, members, sum(part.loose_count for part in parts)))
    kept = [group for group in groups if group.name not in repeated or group.number is not None]
    return [replace(group, name=None) if group.name in repeated else group for group in kept] + unions


def _node_set_groups(elements: Elements, facets: np.ndarray) -> list[Group]:
    """The exterior facets with all their vertices in a set, for sets that mark no region and repeat no group."""
    taken = {*elements.names.values(), *(key for block in elements.blocks for key in block.groups)}
    node_sets = {name: members for name, members in elements.node_sets.items() if name not in taken}
    if not node_sets:
        return []
    numbers = number_rows(np.sort(facets, axis=1))
    exterior = np.flatnonzero(np.bincount(numbers)[numbers] == 1)
    vertices = np.unique(facets)
    interior_vertices = np.setdiff1d(vertices, facets[exterior])
    groups = []
    for name, members in node_sets.items():
        is_region = np.isin(interior_vertices, members).any() or np.isin(vertices, members).all()
        inside = exterior[np.isin(facets[exterior], members).all(axis=1)]
        if len(inside) and not is_region:
            groups.append(Group(name, None, inside))
    return groups
