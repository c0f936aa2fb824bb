"""Boxes of intervals, triangles, quadrilaterals or tetrahedra."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import permutations
from math import factorial, prod
from numbers import Real
from typing import Any

import numpy as np

from femom.errors import InputError
from femom.mesh.cells import Cells, Group
from femom.mesh.patches import Patch, checked_boundaries, checked_regions
from femom.mesh.shapes import INTERVAL, QUADRILATERAL, TETRAHEDRON, TRIANGLE
from femom.symbolic.formula import rounded_if_whole

SIDES = (("left", "right"), ("bottom", "top"), ("back", "front"))
MAX_JITTER = 0.3
# PETSc numbers all cells, faces, edges and vertices with 32 bits.
MAX_CELLS = 200_000_000
# At this distance from 0, round-off in a coordinate is 1e-6 of a cell.
MAX_ORIGIN_IN_CELLS = 1e10


@dataclass(frozen=True)
class Box:
    """The checked arguments of `box_mesh`. `counts` is the number of blocks along each axis."""

    lengths: tuple[float, ...]
    counts: tuple[int, ...]
    periodic: tuple[bool, ...]
    quadrilateral: bool
    jitter: float
    origin: tuple[float, ...]
    regions: tuple[Patch, ...] = ()
    boundaries: tuple[Patch, ...] = ()

    def __post_init__(self) -> None:
        total = prod(self.counts) * (1 if self.quadrilateral else factorial(len(self.counts)))
        if total > MAX_CELLS:
            raise InputError(f"The box would have {total} cells, and the limit is {MAX_CELLS}. Use fewer cells.")

    def refined(self) -> "Box":
        return replace(self, counts=tuple(2 * count for count in self.counts))

    def cells(self) -> Cells:
        dimension, counts = len(self.counts), np.array(self.counts)
        shape = QUADRILATERAL if self.quadrilateral else (INTERVAL, TRIANGLE, TETRAHEDRON)[dimension - 1]
        if self.quadrilateral:
            pattern = shape.vertices[None].astype(int)
        else:
            # One simplex for each order in which to step along the axes from a corner to the opposite one.
            steps = np.eye(dimension, dtype=int)[list(permutations(range(dimension)))]
            pattern = np.pad(steps.cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))
        block_corners = np.indices(self.counts).reshape(dimension, -1).T
        grid = (block_corners[:, None, None] + pattern).reshape(-1, shape.vertex_count, dimension)
        distinct = counts + 1 - np.array(self.periodic)
        vertices = np.ravel_multi_index(tuple(np.moveaxis(grid, 2, 0)), tuple(distinct), mode="wrap")

        straight = Cells(
            shape.name, grid / counts * self.lengths + self.origin, vertices, np.diag(self.lengths)[list(self.periodic)]
        )
        regions, patches = self._regions(straight), self._patches(straight)

        # No vertex moves further than `jitter`, which keeps every cell upright.
        shifts = np.random.default_rng(0).uniform(-1, 1, (distinct.prod(), dimension))[vertices]
        on_side = (grid == 0) | (grid == counts)
        on_wall = (on_side & ~np.array(self.periodic)).any(axis=2, keepdims=True)
        on_wall |= _on_interfaces(straight, regions, patches)[vertices, None]
        shifts *= self.jitter / np.sqrt(dimension) * ~(on_side | on_wall)
        nodes = (grid + shifts) / counts * self.lengths + self.origin

        groups = [
            Group(name, 2 * axis + end + 1, np.flatnonzero((grid[:, shape.facets, axis] == end * count).all(axis=2)))
            for axis, count in enumerate(self.counts)
            for end, name in enumerate(SIDES[axis])
        ]
        for patch in patches:  # a patch on a side is no longer a part of it
            groups = [replace(side, members=np.setdiff1d(side.members, patch.members)) for side in groups]
        return replace(straight, nodes=nodes, groups=groups + patches, regions=regions)

    @property
    def _tolerance(self) -> np.ndarray:
        return 1e-4 * np.divide(self.lengths, self.counts)

    def _regions(self, cells: Cells) -> tuple[Group, ...]:
        regions = []
        for number, patch in enumerate(self.regions, start=1):
            inside = np.flatnonzero(patch.contains(cells.corners.mean(axis=1), self._tolerance))
            if not len(inside):
                raise InputError(f"{patch.label} holds the centre of no cell. Correct it, or use more cells.")
            regions.append(Group(patch.name, number, inside))
        return tuple(regions)

    def _patches(self, cells: Cells) -> list[Group]:
        groups = []
        for number, patch in enumerate(self.boundaries, start=2 * len(SIDES) + 1):
            facets = np.flatnonzero(patch.contains(cells.corners, self._tolerance)[:, cells.shape.facets].all(axis=2))
            if not len(facets):
                steps = ", ".join(f"{a / n:.6g} in {axis}" for axis, a, n in zip("xyz", self.lengths, self.counts))
                raise InputError(
                    f"{patch.label} holds no facet. It must lie between cells, whose sizes are {steps}. Move it, or "
                    "change the number of cells."
                )
            groups.append(Group(patch.name, number, facets))
        return groups


def _on_interfaces(cells: Cells, regions: tuple[Group, ...], patches: list[Group]) -> np.ndarray:
    """Whether each vertex lies on a patch or on the surface of a region."""
    found = np.zeros(cells.vertices.max() + 1, dtype=bool)
    for region in regions:
        found[np.intersect1d(cells.vertices[region.members], np.delete(cells.vertices, region.members, axis=0))] = True
    for patch in patches:
        found[cells.vertices[cells.facet_vertices(patch.members)]] = True
    return found


def checked_box(
    lengths: float | Sequence[float],
    counts: float | Sequence[float],
    periodic: bool | Sequence[bool],
    quadrilateral: bool,
    jitter: float,
    origin: float | Sequence[float] | None,
    regions: object = None,
    boundaries: object = None,
) -> Box:
    """The box for the arguments of `box_mesh`, or an InputError."""
    lengths = _as_list(lengths, 1)
    dimension = len(lengths)
    counts, periodic = _as_list(counts, dimension), _as_list(periodic, dimension)
    counts = [rounded_if_whole(n) if is_number(n) and abs(n) < np.inf else n for n in counts]
    if not 1 <= dimension <= 3 or not all(is_number(length) and 0 < length < np.inf for length in lengths):
        raise InputError(f"A box needs 1, 2 or 3 positive lengths, not {lengths}.")
    if len(counts) != dimension or not all(is_number(n) and n % 1 == 0 and n > 0 for n in counts):
        raise InputError(f"'cells' needs a positive whole number for each of the box's {dimension} axes, not {counts}.")
    if len(periodic) != dimension or not all(isinstance(flag, bool | np.bool_) for flag in periodic):
        raise InputError(f"'periodic' must be true or false, or one of these for each of the box's {dimension} axes.")
    if quadrilateral and dimension != 2:
        raise InputError(
            "Only a 2D box can have quadrilaterals (a 3D box has tetrahedra, not hexahedra). Drop 'quadrilateral'."
        )
    if not is_number(jitter) or not 0 <= jitter <= MAX_JITTER:
        raise InputError(f"'jitter' is a fraction of a cell and must be from 0 to {MAX_JITTER}, not {jitter!r}.")
    for axis, count, wraps in zip("xyz", counts, periodic):
        if wraps and count < 2:
            raise InputError(f"The box is periodic along {axis} and has 1 cell there. Use at least 2 cells along it.")
    origin = [0] * dimension if origin is None else _as_list(origin, 1)
    if len(origin) != dimension or not all(is_number(start) and abs(start) < np.inf for start in origin):
        raise InputError(f"'origin' needs a finite number for each of the box's {dimension} axes, not {origin}.")
    for axis, start, length, count in zip("xyz", origin, lengths, counts):
        if abs(start) > MAX_ORIGIN_IN_CELLS * length / count:
            raise InputError(
                f"'origin' is {start:g} along {axis}, where round-off would distort cells of size {length / count:g}. "
                "Move the box nearer to 0, and check that 'origin' has the same unit as its lengths."
            )
    return Box(
        tuple(map(float, lengths)),
        tuple(map(int, counts)),
        tuple(map(bool, periodic)),
        bool(quadrilateral),
        jitter,
        tuple(map(float, origin)),
        checked_regions(regions, dimension),
        checked_boundaries(boundaries, dimension, [name for pair in SIDES[:dimension] for name in pair]),
    )


def is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _as_list(value: object, repeats: int) -> list[Any]:
    if isinstance(value, np.ndarray):
        value = value.tolist()
    return list(value) if isinstance(value, Sequence) and not isinstance(value, str) else [value] * repeats
