"""Turn tagged groups of facets into boundaries.

Each exterior facet gets exactly one marker, and so does each interior one that is in a group or between two regions.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from femom.errors import InputError
from femom.mesh.cells import Cells, Group, number_rows
from femom.mesh.labels import UNTAGGED, Labelled, matching, nearest_name
from femom.mesh.regions import Region


@dataclass(frozen=True)
class Boundary(Labelled):
    """A named or numbered group of facets, on which conditions can be set. It may be partly or wholly interior.

    Attributes:
        name: The group's name, or None if it has only a number.
        number: The group's number, or None if it has only a name.
        markers: The subdomain ids of its exterior facets in the Firedrake mesh: `ds(markers)` integrates over them.
        facet_count: The number of its exterior facets.
        interior_facet_count: The number of its facets that lie inside the mesh, loose ones included. Facets on
            periodic seams are not counted.
        interior_markers: The subdomain ids of its interior facets, for `dS`. None of them marks an exterior facet.
        loose_facet_count: The number of its elements that lie in the mesh but are no cell's facet, as those of a
            curve that was not embedded. No condition acts on them.
    """

    markers: tuple[int, ...]
    facet_count: int
    interior_facet_count: int = 0
    interior_markers: tuple[int, ...] = ()
    loose_facet_count: int = 0


@dataclass(frozen=True)
class BoundaryTable:
    """A mesh's groups of facets, to be looked up by name or number.

    Attributes:
        boundaries: The groups that have exterior facets.
        interior: The groups that have only interior ones.
        surfaces: For each named region that borders on other cells, the facets between them.
        others: The remaining groups, each with words for what it is, such as "a periodic seam".
        between: For each interior marker, the markers of the cells on its two sides, in rising order.
    """

    boundaries: tuple[Boundary, ...]
    interior: tuple[Boundary, ...]
    surfaces: tuple[Boundary, ...]
    others: tuple[tuple[Boundary, str], ...]
    between: dict[int, tuple[int, int]]

    def split(self, pieces: int) -> "BoundaryTable":
        """Return the table of the refined mesh, in which each facet is split into `pieces` facets."""

        def finer(boundary: Boundary) -> Boundary:
            counts = "facet_count", "interior_facet_count", "loose_facet_count"
            return replace(boundary, **{name: pieces * getattr(boundary, name) for name in counts})

        outer, inner = tuple(map(finer, self.boundaries)), tuple(map(finer, self.interior))
        return replace(self, boundaries=outer, interior=inner, surfaces=tuple(map(finer, self.surfaces)))

    def find(self, key: str | int) -> Boundary:
        usable, kinds = [*self.boundaries, *self.interior], dict(self.others)
        known = ", ".join(boundary.label for boundary in usable)
        listing = f"The boundaries are: {known}." if known else "The mesh is fully periodic and has no boundaries."
        if self.surfaces:
            surfaces = ", ".join(surface.label for surface in self.surfaces)
            listing += f" A region's name stands for its surface: {surfaces}."
        matches = matching([*usable, *kinds, *self.surfaces], key)
        if not matches:
            raise InputError(
                f"The mesh has no boundary '{key}'.{nearest_name([*usable, *self.surfaces], key)} {listing}"
            )
        if matches[0] in kinds:
            raise InputError(f"'{key}' is {kinds[matches[0]]}, not a boundary, so it takes no condition. {listing}")
        return matches[0]


def mark_facets(
    cells: Cells, facet_numbers: np.ndarray, cell_markers: np.ndarray, regions: Sequence[Region]
) -> tuple[np.ndarray, np.ndarray, BoundaryTable]:
    """The exterior and the interior marker of each [cell, facet], -1 where there is none, and what they mean."""
    numbers = facet_numbers.ravel()
    is_exterior, on_seam = np.bincount(numbers)[numbers] == 1, _on_seams(cells, numbers)
    unused = count(max((group.number or 0 for group in cells.groups), default=0) + 1)
    groups, rest = list(cells.groups), is_exterior.copy()
    for group in groups:
        rest[group.members] = False
    outer = [np.unique(group.members[is_exterior[group.members]]) for group in groups]
    own_untagged = [k for k, group in enumerate(groups) if group.name == UNTAGGED and len(outer[k])]
    if own_untagged:
        outer[own_untagged[0]] = np.union1d(outer[own_untagged[0]], np.flatnonzero(rest))
    elif rest.any():
        groups.append(Group(UNTAGGED, None, np.flatnonzero(rest)))
        outer.append(groups[-1].members)
    markers = _exterior_markers(groups, outer, is_exterior, unused)

    # From here on a facet is counted once, by its number, and not once for each of its cells.
    inner = [np.unique(numbers[group.members[~(is_exterior | on_seam)[group.members]]]) for group in groups]
    sides = np.empty((numbers.max() + 1, 2), dtype=int)
    sides[numbers, 0] = sides[numbers, 1] = of_cell = cell_markers.repeat(facet_numbers.shape[1])
    np.minimum.at(sides[:, 0], numbers, of_cell)
    np.maximum.at(sides[:, 1], numbers, of_cell)
    interior = _interior_markers(groups, inner, sides, set(markers.tolist()), unused)

    found, others = [], []
    for group, outside, inside in zip(groups, outer, inner):
        counts = len(outside), len(inside) + group.loose_count
        entry = Boundary(
            group.name,
            group.number,
            _distinct(markers[outside]),
            *counts,
            _distinct(interior[inside]),
            group.loose_count,
        )
        if len(outside) or len(inside):
            found.append(entry)
        else:
            others.append((entry, "a periodic seam" if len(group.members) else "a group with no facets in the mesh"))
    surfaces = [
        Boundary(region.name, None, (), 0, int(bounds.sum()), _distinct(interior[bounds]))
        for region in regions
        if region.name not in (None, UNTAGGED) and (bounds := np.isin(sides, region.markers).sum(axis=1) == 1).any()
    ]
    table = BoundaryTable(
        tuple(entry for entry in found if entry.markers),
        tuple(entry for entry in found if not entry.markers),
        tuple(surfaces),
        tuple(others),
        {marker: tuple(sides[interior == marker][0].tolist()) for marker in _distinct(interior[interior >= 0])},
    )
    return markers.reshape(facet_numbers.shape), interior[facet_numbers], table


def _distinct(markers: np.ndarray) -> tuple[int, ...]:
    return tuple(np.unique(markers).tolist())


def _membership(facets: np.ndarray, members: list[np.ndarray]) -> np.ndarray:
    """Whether each facet is in each group, as [facet, group]."""
    return np.array([np.isin(facets, group) for group in members], dtype=np.int8).reshape(len(members), len(facets)).T


def _exterior_markers(
    groups: list[Group], members: list[np.ndarray], is_exterior: np.ndarray, unused: Iterator[int]
) -> np.ndarray:
    """Facets in one numbered group keep its number. Every other combination of groups gets an unused one."""
    member = _membership(np.flatnonzero(is_exterior), members)
    _, examples, combination = np.unique(number_rows(member), return_index=True, return_inverse=True)
    numbers = [(groups[row.argmax()].number or 0) * (row.sum() == 1) for row in member[examples]]
    markers = np.full(len(is_exterior), -1, dtype=np.int32)
    markers[is_exterior] = np.array([number if number > 0 else next(unused) for number in numbers])[combination]
    return markers


def _interior_markers(
    groups: list[Group], members: list[np.ndarray], sides: np.ndarray, taken: set[int], unused: Iterator[int]
) -> np.ndarray:
    """One marker for each combination of groups and of the regions on both sides.

    A wholly interior group that needs only one marker keeps its number.
    """
    facets = np.unique(np.concatenate([np.flatnonzero(sides[:, 0] != sides[:, 1]), *members]))
    member = _membership(facets, members)
    rows = number_rows(np.hstack([member, sides[facets]]))
    _, examples, combination, sizes = np.unique(rows, return_index=True, return_inverse=True, return_counts=True)

    def marker_of(row: np.ndarray, size: int) -> int:
        whole = [groups[k].number or 0 for k in np.flatnonzero(row) if len(members[k]) == size]
        return next((number for number in whole if number > 0 and number not in taken), None) or next(unused)

    markers = np.full(len(sides), -1, dtype=np.int32)
    markers[facets] = np.array([marker_of(*pair) for pair in zip(member[examples], sizes)], dtype=int)[combination]
    return markers


def _on_seams(cells: Cells, numbers: np.ndarray) -> np.ndarray:
    """Whether each cell's facet is on a periodic seam, where its two cells see it a period apart."""
    if not len(cells.periods):
        return np.zeros(len(numbers), dtype=bool)
    centres = cells.corners[:, cells.shape.facets].mean(axis=2).reshape(len(numbers), -1)
    one_centre = np.empty((numbers.max() + 1, cells.shape.dimension))
    one_centre[numbers] = centres
    apart = np.abs((centres - one_centre[numbers]) @ np.linalg.pinv(cells.periods)).max(axis=1) > 0.5
    return np.isin(numbers, numbers[apart])
