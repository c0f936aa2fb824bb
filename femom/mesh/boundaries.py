"""Turn tagged groups of facets into boundaries, with exactly one marker on each exterior facet."""

from dataclasses import dataclass
from difflib import get_close_matches
from itertools import count

import numpy as np

from femom.errors import InputError
from femom.mesh.cells import Cells, Group, number_rows

UNTAGGED = "untagged"


@dataclass(frozen=True)
class Boundary:
    """A named or numbered part of a mesh's boundary, on which conditions can be set.

    Attributes:
        name: The group's name, or None if it has only a number.
        number: The group's number, or None if it has only a name.
        markers: The subdomain ids of its facets in the Firedrake mesh: `ds(markers)` integrates over it.
        facet_count: The number of its exterior facets, which are those that a condition acts on.
        interior_facet_count: The number of the group's facets that lie inside the mesh, and so are left out.
            Facets on periodic seams are not counted.
    """

    name: str | None
    number: int | None
    markers: tuple[int, ...]
    facet_count: int
    interior_facet_count: int = 0

    @property
    def label(self) -> str:
        """The name and number as messages show them, such as `wall (2)`."""
        if self.name is not None and self.number is not None:
            return f"{self.name} ({self.number})"
        return self.name or str(self.number)


@dataclass(frozen=True)
class BoundaryTable:
    """A mesh's groups of facets, to be looked up by name or number.

    Attributes:
        boundaries: The groups that have exterior facets.
        others: The remaining groups, each with words for what it is, such as "a periodic seam".
    """

    boundaries: tuple[Boundary, ...]
    others: tuple[tuple[Boundary, str], ...]

    def find(self, key: str | int) -> Boundary:
        known = ", ".join(boundary.label for boundary in self.boundaries)
        listing = f"The boundaries are: {known}." if known else "The mesh is fully periodic and has no boundaries."
        groups = [*((boundary, "") for boundary in self.boundaries), *self.others]
        text = str(key).strip()
        matches = [entry for entry in groups if entry[0].name == key]
        if not matches and text.isdecimal() and len(text) < 20:
            matches = [entry for entry in groups if entry[0].number == int(text)]
        if not matches:
            close = get_close_matches(text.lower(), [entry.name for entry in self.boundaries if entry.name], n=1)
            hint = f" Did you mean '{close[0]}'?" if close else ""
            raise InputError(f"The mesh has no boundary '{key}'.{hint} {listing}")
        group, kind = matches[0]
        if kind:
            raise InputError(f"'{key}' is {kind}, not a boundary, so it takes no condition. {listing}")
        return group


def mark_facets(cells: Cells, facet_numbers: np.ndarray) -> tuple[np.ndarray, BoundaryTable]:
    """The marker of each [cell, facet], -1 for interior ones, and what the markers mean."""
    numbers = facet_numbers.ravel()
    is_exterior = np.bincount(numbers)[numbers] == 1
    exterior = np.flatnonzero(is_exterior)
    on_seam = _on_seams(cells, numbers)
    groups = [group for group in cells.groups if is_exterior[group.facets].any()]
    others = tuple(
        (Boundary(group.name, group.number, (), 0), _kind_of_group(cells, on_seam, group))
        for group in cells.groups
        if not is_exterior[group.facets].any()
    )
    names = [(group.name, group.number) for group in groups]
    if UNTAGGED not in [name for name, _ in names]:
        names.append((UNTAGGED, None))
    member = np.zeros((len(exterior), len(names)), dtype=bool)
    for column, group in enumerate(groups):
        member[:, column] = np.isin(exterior, group.facets)
    member[~member.any(axis=1), [name for name, _ in names].index(UNTAGGED)] = True

    # Facets in one numbered group keep its number. Every other combination of groups gets an unused one.
    unused = count(max((group.number or 0 for group in cells.groups), default=0) + 1)
    _, examples, combination = np.unique(number_rows(member.astype(np.int8)), return_index=True, return_inverse=True)
    marker_of_combination = np.zeros(len(examples), dtype=int)
    for index, row in enumerate(member[examples]):
        number = names[row.argmax()][1]
        marker_of_combination[index] = number if row.sum() == 1 and number is not None and number > 0 else next(unused)
    markers = np.full(len(numbers), -1, dtype=np.int32)
    markers[exterior] = marker_of_combination[combination]
    is_interior = ~is_exterior & ~on_seam
    left_out = [len(np.unique(numbers[g.facets[is_interior[g.facets]]])) + g.loose_count for g in groups] + [0]
    boundaries = tuple(
        Boundary(name, number, tuple(np.unique(markers[exterior[inside]]).tolist()), int(inside.sum()), interior_count)
        for (name, number), inside, interior_count in zip(names, member.T, left_out)
        if inside.any()
    )
    return markers.reshape(facet_numbers.shape), BoundaryTable(boundaries, others)


def _on_seams(cells: Cells, numbers: np.ndarray) -> np.ndarray:
    """Whether each cell's facet is on a periodic seam, where its two cells see it a period apart."""
    if not len(cells.periods):
        return np.zeros(len(numbers), dtype=bool)
    centres = cells.corners[:, cells.shape.facets].mean(axis=2).reshape(len(numbers), -1)
    one_centre = np.empty((numbers.max() + 1, cells.shape.dimension))
    one_centre[numbers] = centres
    apart = np.abs((centres - one_centre[numbers]) @ np.linalg.pinv(cells.periods)).max(axis=1) > 0.5
    return np.isin(numbers, numbers[apart])


def _kind_of_group(cells: Cells, on_seam: np.ndarray, group: Group) -> str:
    if not len(group.facets):
        return "a group with no facets in the mesh"
    if on_seam[group.facets].all():
        return "a periodic seam"
    return "an interior " + ("point", "line", "surface")[cells.shape.dimension - 1]
