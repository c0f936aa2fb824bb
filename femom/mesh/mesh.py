"""The distributed mesh that a simulation runs on."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import firedrake
import numpy as np
from firedrake import MeshGeometry
from mpi4py import MPI
from numpy.typing import ArrayLike

from femom.errors import InputError
from femom.mesh.boundaries import Boundary, BoundaryTable, mark_facets
from femom.mesh.box import Box
from femom.mesh.cells import Cells, format_point
from femom.mesh.checks import check_cells, check_contacts, check_neighbours
from femom.mesh.distribution import LocalMesh, Markers, Part, distribute, join
from femom.mesh.location import Locator
from femom.mesh.refinement import check_refined_size, refine
from femom.mesh.regions import Region, find_region, mark_cells
from femom.mesh.revolution import radial_axis
from femom.mesh.shapes import SHAPES
from femom.parallel import on_root, warn


@dataclass(frozen=True)
class Original:
    """The user's Firedrake mesh that a `Mesh` was copied from, and how the cells of the two correspond.

    Attributes:
        firedrake: The user's mesh.
        cell_ids: For each cell of that mesh that this rank owns, the id of the same cell in the copy.
        vertex_order: For each [owned cell, FIAT vertex] of that mesh, its place in the order to which the copy's
            `vertex_order` refers.
    """

    firedrake: MeshGeometry
    cell_ids: np.ndarray
    vertex_order: np.ndarray


class Mesh:
    """A mesh with named boundaries, distributed over MPI ranks. Make one with `load_mesh`, `box_mesh` or `as_mesh`.

    Lengths are in the user's unit (metres in an SI simulation), except in `firedrake`. Methods that are marked as
    collective must be called on all ranks.

    Attributes:
        dimension: The number of space dimensions: 1, 2 or 3.
        cell_type (str): "interval", "triangle", "quadrilateral" or "tetrahedron".
        cell_count: The number of cells on all ranks together.
        curved: Whether the cells have second-order geometry.
        affine: Whether all cells are straight simplices.
        lower: The lower corner of the bounding box.
        upper: The upper corner of the bounding box.
        periods: The periodic translations, one in each row.
        axisymmetric: The axis of revolution, "x" or "y", or None.
        radial_axis: The number of the other axis, which is then the radius, or None.
        boundaries: The groups that have exterior facets.
        interior_boundaries: The groups that have only interior ones.
        regions: The groups of cells.
        markers: The subdomain ids of all exterior facets. Each exterior facet has exactly one.
        facet_markers: The marker of each [owned cell, FIAT facet], or -1 for an interior facet.
        interior_facet_markers: Likewise that of an interior facet in a group or between two regions, and else -1.
        interior_markers: For each such marker, those of the cells on its two sides, in rising order.
        cell_markers: The marker of each owned cell. Each has exactly one, which is 0 outside all groups.
        region_markers: The markers of all cells.
        firedrake: The Firedrake mesh that the solver uses, with coordinates divided by `length_unit`. Build your
            own Functions on `unscaled`.
        length_unit: A power of two near the largest extent, so that dividing by it is exact.
        original: The Firedrake mesh that this one was copied from, or None.
        cell_ids: For each owned cell, a number below `cell_count` that does not depend on the number of ranks.
        vertex_order: For each [owned cell, FIAT vertex], its place in an order that does not depend on it either.
        comm: The MPI communicator.
    """

    def __init__(self, make_cells: Callable[[], Cells], comm: MPI.Comm, box: Box | None = None) -> None:
        # Collective. `make_cells` runs on rank 0 only.
        whole: Part | None = None

        def prepare() -> tuple[str, int, np.ndarray, np.ndarray, BoundaryTable, tuple[Region, ...]]:
            nonlocal whole
            cells = make_cells()
            if len(cells) < comm.size:
                raise InputError(
                    f"The mesh has {len(cells)} cell(s), too few for {comm.size} ranks. Use fewer ranks or more cells."
                )
            check_cells(cells)
            facet_numbers = cells.entity_numbers(cells.shape.facets)
            check_neighbours(cells, facet_numbers)
            if box is None:
                cells = check_contacts(cells, facet_numbers)
            cell_markers, regions = mark_cells(cells)
            exterior, interior, table = mark_facets(cells, facet_numbers, cell_markers, regions)
            whole = Part(cells, Markers(cell_markers, exterior, interior), np.arange(len(cells)))
            return cells.cell_type, len(cells), *_bounding_box(cells, exterior), table, regions

        self.comm: Any = comm
        self._box, self._has_box_sides = box, box is not None
        self.radial_axis: int | None = None
        self._set_global(*on_root(comm, prepare))
        self._set_local(distribute(whole, self.cell_count, self.length_unit, comm))

    def _set_global(
        self,
        cell_type: str,
        cell_count: int,
        lower: np.ndarray,
        upper: np.ndarray,
        table: BoundaryTable,
        regions: tuple[Region, ...],
    ) -> None:
        """Set the attributes that are the same on all ranks."""
        self.cell_type, self.cell_count, self.lower, self.upper = cell_type, cell_count, lower, upper
        self._boundary_table, self.regions = table, regions
        self.original: Original | None = None
        self.dimension: int = SHAPES[cell_type].dimension
        self.length_unit: float = 2.0 ** round(float(np.log2((upper - lower).max())))
        self.boundaries: tuple[Boundary, ...] = table.boundaries
        self.markers: tuple[int, ...] = tuple(sorted({m for boundary in self.boundaries for m in boundary.markers}))
        self.interior_boundaries: tuple[Boundary, ...] = table.interior
        self.interior_markers: dict[int, tuple[int, int]] = table.between

    def _set_local(self, local: LocalMesh) -> None:
        self._local, shape, comm = local, local.cells.shape, self.comm
        if comm.allreduce(len(local.cells), op=MPI.MIN) == 0:
            raise InputError(f"Splitting the mesh left one of the {comm.size} ranks with no cells. Use fewer ranks.")
        self.firedrake: MeshGeometry = local.firedrake
        self.periods: np.ndarray = local.cells.periods
        self.curved: bool = local.cells.degree > 1
        self.affine: bool = shape.simplex and not self.curved
        self.cell_ids: np.ndarray = local.cell_ids
        self.vertex_order: np.ndarray = local.vertex_order
        facet_order = shape.facet_order(local.vertex_order)
        self.facet_markers: np.ndarray = np.take_along_axis(local.markers.exterior, facet_order, 1)
        self.interior_facet_markers: np.ndarray = np.take_along_axis(local.markers.interior, facet_order, 1)
        self.cell_markers: np.ndarray = local.markers.cells
        self.region_markers = tuple(np.unique(np.concatenate(comm.allgather(np.unique(self.cell_markers)))).tolist())
        for message in local.cells.warnings:
            warn(message)

    def __repr__(self) -> str:
        return f"<Mesh of {self.cell_count} {SHAPES[self.cell_type].plural}>"

    @property
    def axisymmetric(self) -> str | None:
        return None if self.radial_axis is None else "yx"[self.radial_axis]

    def _revolved(self, axis: str | None) -> "Mesh":
        """Return the same cells as a cut through a body of revolution, if there is an axis."""
        if axis is None:
            return self
        revolved = copy(self)
        revolved.radial_axis = radial_axis(axis, self.lower, self.upper, self.periods)
        return revolved

    @cached_property
    def unscaled(self) -> MeshGeometry:
        """The Firedrake mesh in the user's coordinates, on which to build Functions. Collective on first use.

        If this mesh was made from a Firedrake mesh, it is that very mesh.
        """
        if self.original is not None:
            return self.original.firedrake
        if self.length_unit == 1:
            return self.firedrake
        coordinates = self.firedrake.coordinates
        stretched = firedrake.Function(coordinates.function_space())
        stretched.dat.data_wo_with_halos[:] = coordinates.dat.data_ro_with_halos * self.length_unit
        return firedrake.Mesh(stretched, comm=self.comm)

    def boundary(self, key: str | int) -> Boundary:
        """Look up a boundary.

        Args:
            key: Its name or its number. The name of a region stands for the facets between it and other cells.

        Returns:
            The boundary, exterior or interior, with its markers and its number of facets.

        Raises:
            InputError: There is no such group, or it is a periodic seam. The message lists the boundaries.
        """
        return self._boundary_table.find(key)

    def region(self, key: str | int) -> Region:
        """Look up a region.

        Args:
            key: Its name or its number.

        Returns:
            The region, with its markers and its number of cells.

        Raises:
            InputError: There is no such group of cells. The message lists the regions.
        """
        return find_region(self.regions, key)

    def describe(self) -> str:
        """Summarise the mesh.

        Returns:
            Lines of text on its cells, extent, periods, boundaries and regions, and on any splitting, gluing or
            reduction of order that was applied to its source.
        """
        shape = SHAPES[self.cell_type]
        # Round-off in a file's coordinates would print as 1e-17.
        box = np.array([self.lower, self.upper])
        lower, upper = np.where(np.abs(box) > 1e-12 * self.length_unit, box, 0)
        lines = [
            f"cells: {self.cell_count} {'curved (second-order) ' if self.curved else ''}{shape.plural}",
            "extent: " + ", ".join(f"{axis} from {a:.6g} to {b:.6g}" for axis, a, b in zip("xyz", lower, upper)),
            *self._local.cells.notes,
            *([f"axisymmetric: about {self.axisymmetric}, and z is the azimuth"] if self.axisymmetric else []),
            "periods: " + (", ".join(map(format_point, self.periods)) or "none"),
            "boundaries:" + ("" if self.boundaries else " none"),
            *map(_describe_boundary, self.boundaries),
        ]
        if self.interior_boundaries:
            lines += ["interior boundaries:", *map(_describe_boundary, self.interior_boundaries)]
        if self.regions:
            lines.append("regions:")
            lines += [f"  {region.label}: {_counted(region.cell_count, 'cell')}" for region in self.regions]
        if self._boundary_table.others and not self._has_box_sides:
            lines += ["not boundaries:", *(f"  {group.label}: {kind}" for group, kind in self._boundary_table.others)]
        return "\n".join(lines)

    def refined(self) -> "Mesh":
        """Refine the mesh uniformly. Collective.

        Each rank splits its own cells. Only a box made without `refine` is built anew, with twice the cells an axis.

        Returns:
            A new mesh with cells of half the size, and the same boundaries, regions, periods and shape. Curved
            cells are not moved nearer to the true geometry.
        """
        if self._box is None:
            return self._split(1)
        box = self._box.refined()
        return Mesh(box.cells, self.comm, box)._revolved(self.axisymmetric)

    def _split(self, times: int) -> "Mesh":
        """Refine uniformly `times` times. Each rank splits the cells that it owns. Collective."""
        if not times:
            return self
        comm, children = self.comm, 2**self.dimension
        check_refined_size(self._local, times, comm)
        own = refine(self._local)
        lowers, uppers = zip(*comm.allgather(_bounding_box(own.cells, own.markers.exterior)))
        finer = Mesh.__new__(Mesh)
        finer.comm, finer.radial_axis = comm, self.radial_axis
        finer._box, finer._has_box_sides = None, self._has_box_sides
        finer._set_global(
            self.cell_type,
            self.cell_count * children,
            np.min(lowers, axis=0),
            np.max(uppers, axis=0),
            self._boundary_table.split(children // 2),
            tuple(replace(region, cell_count=region.cell_count * children) for region in self.regions),
        )
        finer._set_local(join(own, finer.length_unit, comm))
        return finer._split(times - 1)

    def locate(self, points: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Find the cells that hold some points. Collective.

        Exactly one rank claims each point in the mesh: of the cells that touch it, the one with the lowest id.
        Points are not wrapped into a periodic mesh.

        Args:
            points: Positions as [point, axis] in the user's length unit, the same on all ranks.

        Returns:
            For each point, the index of its cell among this rank's cells, or -1 if this rank does not claim it; and
            its coordinates in FIAT's reference cell, as [point, axis].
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
        """Trace this rank's exterior facets, for drawing.

        Returns:
            The marker of each facet, and points along its outline as [facet, point, axis] in the user's length unit.
        """
        return self._outlines(self._local.markers.exterior)

    def _inner_outlines(self) -> tuple[tuple[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]:
        """Trace the marked interior facets likewise, and the regions: by their cells, or in 3D by their surfaces."""
        cells, markers = self._local.cells, self._local.markers
        if self.dimension == 3:
            between = [marker for marker, (a, b) in self.interior_markers.items() if a != b]
            bounds = (markers.exterior >= 0) | np.isin(markers.interior, between)
            return self._outlines(markers.interior), self._outlines(np.where(bounds, markers.cells[:, None], -1))
        corners = cells.shape.vertices[[0, 1, 3, 2] if self.cell_type == "quadrilateral" else slice(None)]
        return self._outlines(markers.interior), (markers.cells, cells.positions(self._polygon(corners)))

    def _polygon(self, corners: np.ndarray) -> np.ndarray:
        steps = np.linspace(0, 1, 4 if self.curved else 1, endpoint=False)[:, None]
        return np.vstack([start + steps * (end - start) for start, end in zip(corners, np.roll(corners, -1, axis=0))])

    def _outlines(self, markers_by_facet: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cells, shape = self._local.cells, self._local.cells.shape
        markers, outlines = [], []
        for facet, facet_markers in zip(shape.facets, markers_by_facet.T):
            loop, marked = self._polygon(shape.vertices[list(facet)]), np.flatnonzero(facet_markers >= 0)
            markers.append(facet_markers[marked])
            outlines.append(cells.select(marked).positions(loop if len(facet) == 3 else loop[: len(loop) // 2 + 1]))
        return np.concatenate(markers), np.vstack(outlines)

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self._local.cells)


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def _describe_boundary(boundary: Boundary) -> str:
    inside = boundary.interior_facet_count - boundary.loose_facet_count
    line = f"  {boundary.label}: {_counted(boundary.facet_count or inside, 'facet')}"
    if boundary.facet_count and inside:
        line += f", and {inside} inside the mesh"
    if boundary.loose_facet_count:
        line += f", and {boundary.loose_facet_count} that are not embedded, which no condition acts on"
    return line


def _bounding_box(cells: Cells, markers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    points = cells.nodes.reshape(-1, cells.shape.dimension)
    if cells.degree > 1:
        # A curved wall bulges out between its nodes.
        outer = cells.select(np.flatnonzero((markers >= 0).any(axis=1)))
        points = np.vstack([points, outer.positions(cells.shape.lattice(8)).reshape(-1, cells.shape.dimension)])
    return points.min(axis=0), points.max(axis=0)
