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
    """A group of exterior facets. `ds(markers)` integrates over it."""

    name: str | None
    number: int | None
    markers: tuple[int, ...]
    facet_count: int

    @property
    def label(self) -> str:
        if self.name is not None and self.number is not None:
            return f"{self.name} ({self.number})"
        return self.name or str(self.number)


@dataclass(frozen=True)
class Tags:
    """The boundaries, and the groups that are not boundaries, each with what it is instead."""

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
        group, nature = matches[0]
        if nature:
            raise InputError(f"'{key}' is {nature}, not a boundary, so it takes no condition. {listing}")
        return group


def mark_facets(cells: Cells, facet_numbers: np.ndarray) -> tuple[np.ndarray, Tags]:
    """The marker of each [cell, facet], -1 for interior ones, and what the markers mean."""
    numbers = facet_numbers.ravel()
    is_exterior = np.bincount(numbers)[numbers] == 1
    exterior = np.flatnonzero(is_exterior)
    groups = [group for group in cells.groups if is_exterior[group.facets].any()]
    others = tuple(
        (Boundary(group.name, group.number, (), 0), _nature(cells, numbers, group))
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
    boundaries = tuple(
        Boundary(name, number, tuple(np.unique(markers[exterior[inside]]).tolist()), int(inside.sum()))
        for (name, number), inside in zip(names, member.T)
        if inside.any()
    )
    return markers.reshape(facet_numbers.shape), Tags(boundaries, others)


def _nature(cells: Cells, numbers: np.ndarray, group: Group) -> str:
    if not len(group.facets):
        return "a group with no facets in the mesh"
    cell, local = np.divmod(np.flatnonzero(numbers == numbers[group.facets[0]]), len(cells.shape.facets))
    centres = cells.corners[cell[:, None], np.array(cells.shape.facets)[local]].mean(axis=1)
    if len(cells.periods) and np.abs((centres[0] - centres[1]) @ np.linalg.pinv(cells.periods)).max() > 0.5:
        return "a periodic seam"
    return "an interior " + ("point", "line", "surface")[cells.shape.dimension - 1]
