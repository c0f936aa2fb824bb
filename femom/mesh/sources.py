"""The ways to make a mesh. All are collective."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import firedrake
import numpy as np
from mpi4py import MPI

from femom.errors import InputError
from femom.firedrake_internals import has_discontinuous_coordinates
from femom.mesh.box import checked_box, is_number
from femom.mesh.cells import Cells
from femom.mesh.from_elements import cells_from_elements
from femom.mesh.from_firedrake import cells_from_pieces, local_piece
from femom.mesh.mesh import Mesh, Original
from femom.mesh.readers import read_file
from femom.mesh.readers.netgen import read_netgen
from femom.mesh.refinement import checked_refinement


def load_mesh(
    path: str | os.PathLike[str],
    scale: float = 1.0,
    comm: MPI.Comm | None = None,
    axisymmetric: str | None = None,
    refine: int = 0,
) -> Mesh:
    """Load a mesh from a file, with its groups of facets as boundaries and of cells as regions. Collective.

    Hexahedra, prisms, pyramids and mixed cells are split into simplices, and geometry of order 3 or more is reduced
    to second order. `Mesh.describe` says what was done.

    Args:
        path: A Gmsh mesh (`.msh`) or script (`.geo`), a MED, Abaqus, Exodus or XDMF file, or any other that meshio
            reads. The suffix chooses the format.
        scale: The length of the file's unit in the simulation's, such as 0.01 for centimetres in an SI simulation.
        comm: The MPI communicator to distribute the mesh over. By default, all ranks.
        axisymmetric: `"x"` or `"y"`, to make the mesh a cut through a body of revolution about that coordinate axis.
        refine: How many times to halve the cells once they are distributed, so that no rank holds the fine mesh.

    Returns:
        The mesh.

    Raises:
        InputError: The file cannot be read, or its cells are flat, folded or overlapping.
    """
    if not is_number(scale) or not 0 < scale < np.inf:
        raise InputError(f"The mesh's 'scale' must be a positive number, not {scale!r}.")
    times = checked_refinement(refine)

    def make_cells() -> Cells:
        cells = cells_from_elements(read_file(Path(path)))
        return replace(cells, nodes=cells.nodes * scale, periods=cells.periods * scale)

    try:
        mesh = Mesh(make_cells, firedrake.COMM_WORLD if comm is None else comm)._revolved(axisymmetric)
    except InputError as error:
        raise InputError(f"Cannot use the mesh file '{path}'. {error}") from None
    return mesh._split(times)


def box_mesh(
    lengths: float | Sequence[float],
    cells: int | Sequence[int],
    periodic: bool | Sequence[bool] = False,
    quadrilateral: bool = False,
    jitter: float = 0.0,
    comm: MPI.Comm | None = None,
    origin: float | Sequence[float] | None = None,
    regions: Mapping[str, object] | None = None,
    boundaries: Mapping[str, Mapping[str, object]] | None = None,
    axisymmetric: str | None = None,
    refine: int = 0,
) -> Mesh:
    """Mesh an interval, a rectangle or a box. Collective.

    Its sides are `left` (1) and `right` (2) in x, `bottom` (3) and `top` (4) in y, and `back` (5) and `front` (6) in z.

    Args:
        lengths: The size along each of 1 to 3 axes, in the simulation's length unit.
        cells: The number of blocks along each axis. A block is split into 2 triangles or 6 tetrahedra.
        periodic: Whether opposite sides are joined: one value, or one for each axis. Such an axis needs 2 cells.
        quadrilateral: In 2D, whether to keep the blocks whole.
        jitter: The fraction of a cell, from 0 to 0.3, by which interior vertices are moved at most. They move in the
            same way on every run.
        comm: The MPI communicator to distribute the mesh over. By default, all ranks.
        origin: The position of the lower corner, in the unit of `lengths`. By default, zero.
        regions: Groups of cells by name. Each is a condition on a cell's centre, such as `"x > 0.8"`, or a table of
            ranges, such as `{"x": [0.8, 1]}`.
        boundaries: Further boundaries by name, inside the box or on a side. Each fixes one coordinate and may limit
            the others, as in `{"x": 0.5, "y": [0, 0.2]}`.
        axisymmetric: `"x"` or `"y"`, to make the mesh a cut through a body of revolution about that coordinate axis.
        refine: How many times to halve the cells once they are distributed, so that no rank holds the fine mesh.

    Returns:
        The mesh.
    """
    box = checked_box(lengths, cells, periodic, quadrilateral, jitter, origin, regions, boundaries)
    times = checked_refinement(refine)
    return Mesh(box.cells, firedrake.COMM_WORLD if comm is None else comm, box)._revolved(axisymmetric)._split(times)


def as_mesh(source: object, axisymmetric: str | None = None) -> Mesh:
    """Convert a Firedrake or Netgen mesh, keeping its markers, periods and curvature. Collective.

    Args:
        source: A Firedrake mesh, a Netgen mesh or a `Mesh`, in the simulation's length unit. It is not changed.
        axisymmetric: `"x"` or `"y"`, to make the mesh a cut through a body of revolution about that coordinate axis.

    Returns:
        A copy of a Firedrake or Netgen mesh, or a `Mesh` itself. For a Firedrake mesh, `Mesh.unscaled` is `source`.

    Raises:
        InputError: A Firedrake mesh is extruded, hexahedral, or a manifold in a space of higher dimension.
    """
    if isinstance(source, Mesh):
        return source._revolved(axisymmetric)
    if isinstance(source, firedrake.MeshGeometry):
        return _copy_of(source)._revolved(axisymmetric)
    if type(source).__module__.startswith("netgen") and type(source).__name__ == "Mesh":
        return Mesh(lambda: cells_from_elements(read_netgen(source)), firedrake.COMM_WORLD)._revolved(axisymmetric)
    raise InputError(
        f"A {type(source).__name__} is not a mesh. Pass the result of load_mesh or box_mesh, "
        "or a Firedrake or Netgen mesh."
    )


def _copy_of(source: firedrake.MeshGeometry) -> Mesh:
    """A Firedrake mesh, cell for cell."""
    pieces, numberings = source.comm.gather(local_piece(source)), None

    def make_cells() -> Cells:
        nonlocal numberings
        cells, numberings = cells_from_pieces(pieces)
        return cells

    try:
        mesh = Mesh(make_cells, source.comm)
    except InputError as error:
        # With 2 cells along a period, Firedrake lays one on top of the other.
        periodic = has_discontinuous_coordinates(source)
        hint = " Firedrake's periodic meshes need 3 cells along each period; box_mesh needs 2." if periodic else ""
        raise InputError(f"{error}{hint}") from None
    mesh.original = Original(source, *source.comm.scatter(numberings))
    return mesh
