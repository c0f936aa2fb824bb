"""Turn tagged groups of cells into regions, with exactly one marker on each cell."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count

import numpy as np

from femom.errors import InputError
from femom.mesh.cells import Cells, number_rows
from femom.mesh.labels import UNTAGGED, Labelled, matching, nearest_name

NO_REGION = 0  # the marker of cells that are in no group


@dataclass(frozen=True)
class Region(Labelled):
    """A named or numbered group of cells, which can be given a material.

    Attributes:
        name: The group's name, or None if it has only a number.
        number: The group's number, or None if it has only a name.
        markers: The subdomain ids of its cells in the Firedrake mesh: `dx(markers)` integrates over it.
        cell_count: The number of its cells.
    """

    markers: tuple[int, ...]
    cell_count: int


def find_region(regions: Sequence[Region], key: str | int) -> Region:
    if found := matching(regions, key):
        return found[0]
    if regions:
        known = f"The regions are: {', '.join(region.label for region in regions)}."
    else:
        known = "It has none: tag its cells (Physical Surface or Volume in Gmsh), or give a box `regions`."
    raise InputError(f"The mesh has no region '{key}'.{nearest_name(regions, key)} {known}")


def mark_cells(cells: Cells) -> tuple[np.ndarray, tuple[Region, ...]]:
    """The marker of each cell, and the regions. Cells in one numbered group keep its number as their marker."""
    groups = [group for group in cells.regions if len(group.members)]
    if not groups:
        return np.full(len(cells), NO_REGION, dtype=np.int32), ()
    member = np.zeros((len(cells), len(groups)), dtype=bool)
    for column, group in enumerate(groups):
        member[group.members, column] = True
    unused = count(max(max(group.number or 0 for group in groups), NO_REGION) + 1)
    _, examples, combination = np.unique(number_rows(member.astype(np.int8)), return_index=True, return_inverse=True)

    def marker_of(row: np.ndarray) -> int:
        number = groups[row.argmax()].number or 0
        return NO_REGION if not row.any() else number if row.sum() == 1 and number > 0 else next(unused)

    markers = np.array([marker_of(row) for row in member[examples]], dtype=np.int32)[combination]
    regions = [
        Region(group.name, group.number, tuple(np.unique(markers[inside]).tolist()), int(inside.sum()))
        for group, inside in zip(groups, member.T)
    ]
    if (rest := int((markers == NO_REGION).sum())) and all(group.name != UNTAGGED for group in groups):
        regions.append(Region(UNTAGGED, None, (NO_REGION,), rest))
    return markers, tuple(regions)
