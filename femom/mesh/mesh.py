"""The distributed mesh that a simulation runs on."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import firedrake
import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from femom.errors import InputError
from femom.mesh.boundaries import Boundary, Tags, mark_facets
from femom.mesh.box import Box
from femom.mesh.cells import Cells, Group, format_point
from femom.mesh.checks import check_cells, check_neighbours
from femom.mesh.distribution import distribute
from femom.mesh.location import Locator
from femom.mesh.refinement import refine
from femom.mesh.shapes import SHAPES
from femom.parallel import on_root


@dataclass(frozen=True)
class Original:
    """The Firedrake mesh that a `Mesh` is a copy of, with the copy's `cell_ids` and `vertex_order` for its own cells."""

    firedrake: Any
    cell_ids: np.ndarray
    vertex_order: np.ndarray


class Mesh:
    """A Firedrake mesh with named boundaries. Make one with `load_mesh`, `box_mesh` or `as_mesh`.

    Attributes:
        firedrake: The Firedrake mesh. Its coordinates are the user's divided by `length_unit`.
        length_unit: A power of two near the largest extent, so that dividing by it is exact.
        affine: Whether all cells are straight simplices.
        lower, upper, periods: The bounding box and the [period, axis] translations, in the user's units.
        boundaries, markers: The groups of exterior facets, and all their markers. Each exterior facet has one.
        facet_markers: The marker of each [owned cell, FIAT facet], or -1 for an interior facet.
        cell_ids: For each owned cell, a number below `cell_count` that does not depend on the rank count.
        vertex_order: For each [owned cell, FIAT vertex], its place in an order that does not depend on it either.
    """

    def __init__(self, make_cells: Callable[[], Cells], comm: Any, box: Box | None = None) -> None:
        """Collective. `make_cells` runs on rank 0 only."""
        whole: tuple[Cells, np.ndarray] | None = None

        def prepare() -> tuple[str, int, np.ndarray, np.ndarray, Tags]:
            nonlocal whole
            cells = make_cells()
            if len(cells) < comm.size:
                raise InputError(
                    f"The mesh has {len(cells)} cell(s), too few for {comm.size} ranks. Use fewer ranks or more cells."
                )
            check_cells(cells)
            facet_numbers = cells.entity_numbers(cells.shape.facets)
            check_neighbours(cells, facet_numbers)
            markers, tags = mark_facets(cells, facet_numbers)
            whole = cells, markers
            return cells.cell_type, len(cells), *_bounding_box(cells, markers), tags

        self.comm = comm
        self._box = box
        self.original: Original | None = None
        self.cell_type, self.cell_count, self.lower, self.upper, self._tags = on_root(comm, prepare)
        shape = SHAPES[self.cell_type]
        self.dimension: int = shape.dimension
        self.length_unit: float = 2.0 ** round(float(np.log2((self.upper - self.lower).max())))
        self.boundaries: tuple[Boundary, ...] = self._tags.boundaries
        self.markers: tuple[int, ...] = tuple(sorted({m for boundary in self.boundaries for m in boundary.markers}))

        self._share = share = distribute(whole, shape, self.cell_count, self.length_unit, comm)
        if comm.allreduce(len(share.cells), op=MPI.MIN) == 0:
            raise InputError(f"Splitting the mesh left one of the {comm.size} ranks with no cells. Use fewer ranks.")
        self.firedrake: Any = share.firedrake
        self.periods: np.ndarray = share.cells.periods
        self.curved: bool = share.cells.degree > 1
        self.affine: bool = shape.simplex and not self.curved
        self.cell_ids: np.ndarray = share.cell_ids
        self.vertex_order: np.ndarray = share.vertex_order
        self.facet_markers: np.ndarray = np.take_along_axis(share.markers, shape.facet_order(share.vertex_order), 1)

    def __repr__(self) -> str:
        return f"<Mesh of {self.cell_count} {SHAPES[self.cell_type].plural}>"

    @cached_property
    def unscaled(self) -> Any:
        """The Firedrake mesh in the user's coordinates, for their Functions: the one they gave, if any. Collective."""
        if self.original is not None:
            return self.original.firedrake
        if self.length_unit == 1:
            return self.firedrake
        coordinates = self.firedrake.coordinates
        stretched = firedrake.Function(coordinates.function_space())
        stretched.dat.data_wo_with_halos[:] = coordinates.dat.data_ro_with_halos * self.length_unit
        return firedrake.Mesh(stretched, comm=self.comm)

    def boundary(self, key: str | int) -> Boundary:
        """The boundary with this name or number."""
        return self._tags.find(key)

    def describe(self) -> str:
        shape = SHAPES[self.cell_type]
        # Round-off in a file's coordinates would print as 1e-17.
        box = np.array([self.lower, self.upper])
        lower, upper = np.where(np.abs(box) > 1e-12 * self.length_unit, box, 0)
        lines = [
            f"cells: {self.cell_count} {'curved (second-order) ' if self.curved else ''}{shape.plural}",
            "extent: " + ", ".join(f"{axis} from {a:.6g} to {b:.6g}" for axis, a, b in zip("xyz", lower, upper)),
            *self._share.cells.notes,
            "periods: " + (", ".join(map(format_point, self.periods)) or "none"),
            "boundaries:" + ("" if self.boundaries else " none"),
            *(f"  {b.label}: {b.facet_count} facet{'s' * (b.facet_count > 1)}" for b in self.boundaries),
        ]
        if self._tags.others and self._box is None:
            lines += ["not boundaries:", *(f"  {group.label}: {nature}" for group, nature in self._tags.others)]
        return "\n".join(lines)

    def refined(self) -> "Mesh":
        """The mesh with cells of half the size, and the same names, periods and curved shape. Collective."""
        if self._box is not None:
            box = self._box.doubled()
            return Mesh(box.cells, self.comm, box)
        pieces = self.comm.gather((self.cell_ids, self._share.cells, self._share.markers))

        def make_cells() -> Cells:
            order = np.argsort(np.concatenate([ids for ids, _, _ in pieces]))
            markers = np.vstack([markers for _, _, markers in pieces])[order]
            whole = replace(
                self._share.cells,
                nodes=np.vstack([cells.nodes for _, cells, _ in pieces])[order],
                vertices=np.vstack([cells.vertices for _, cells, _ in pieces])[order],
                groups=[Group(b.name, b.number, np.flatnonzero(np.isin(markers, b.markers))) for b in self.boundaries],
            )
            return refine(whole)

        finer = Mesh(make_cells, self.comm)
        finer._tags = replace(finer._tags, others=self._tags.others)
        return finer

    def locate(self, points: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """The owned cell of each point, or -1, and the point's coordinates in FIAT's reference cell.

        Collective, with the same [point, axis] array on all ranks, in the user's units. Of the cells that touch a
        point, the one with the lowest id claims it. Points are not wrapped into a periodic mesh.
        """
        points = np.asarray(points, dtype=float)
        if points.size == 0 or (points.ndim == 1 and self.dimension in (1, len(points))):
            points = points.reshape(-1, self.dimension)
        if points.ndim != 2 or points.shape[1] != self.dimension:
            raise InputError(f"Points in a {self.dimension}D mesh need {self.dimension} coordinate(s) each.")
        cells, reference = self._locator.find(points, self.cell_ids)
        claims = np.where(cells >= 0, self.cell_ids[cells], self.cell_count)
        winners = np.empty_like(claims)
        self.comm.Allreduce(claims, winners, op=MPI.MIN)
        cells[claims != winners] = -1
        # The locator works in the source's order of vertices, which Firedrake has changed.
        shape = SHAPES[self.cell_type]
        weights = np.take_along_axis(shape.basis(1, reference), self.vertex_order[cells], axis=1)
        return cells, np.where(cells[:, None] >= 0, weights @ shape.vertices, 0.0)

    def exterior_facets(self) -> tuple[np.ndarray, np.ndarray]:
        """The markers of this rank's exterior facets, and their outlines as [facet, point, axis] in user's units."""
        cells, shape = self._share.cells, self._share.cells.shape
        steps = np.linspace(0, 1, 4 if self.curved else 1, endpoint=False)[:, None]
        markers, outlines = [], []
        for facet, facet_markers in zip(shape.facets, self._share.markers.T):
            corners = shape.vertices[list(facet)]
            sides = zip(corners, np.roll(corners, -1, axis=0))
            loop = np.vstack([start + steps * (end - start) for start, end in sides])
            exterior = np.flatnonzero(facet_markers >= 0)
            markers.append(facet_markers[exterior])
            outlines.append(cells.select(exterior).positions(loop if len(facet) == 3 else loop[: len(steps) + 1]))
        return np.concatenate(markers), np.vstack(outlines)

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self._share.cells)


def _bounding_box(cells: Cells, markers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    points = cells.nodes.reshape(-1, cells.shape.dimension)
    if cells.degree > 1:
        # A curved wall bulges out between its nodes.
        outer = cells.select(np.flatnonzero((markers >= 0).any(axis=1)))
        points = np.vstack([points, outer.positions(cells.shape.lattice(8)).reshape(-1, cells.shape.dimension)])
    return points.min(axis=0), points.max(axis=0)
