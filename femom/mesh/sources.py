"""The ways to make a mesh. All are collective."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import firedrake
import numpy as np

from femom.errors import InputError
from femom.mesh.box import checked_box, is_number
from femom.mesh.cells import Cells
from femom.mesh.elements import Elements, cells_from_elements
from femom.mesh.from_firedrake import cells_from_pieces, local_piece
from femom.mesh.from_netgen import read_netgen
from femom.mesh.geo import convert_msh, mesh_script
from femom.mesh.mesh import Mesh, Original
from femom.mesh.msh import UnusualVariant, read_msh
from femom.mesh.other_formats import read_with_meshio


def load_mesh(path: str | os.PathLike[str], scale: float = 1.0, comm: Any = None) -> Mesh:
    """Load a Gmsh .msh file, mesh a .geo script, or read any format of meshio's. `scale` multiplies coordinates."""
    if not is_number(scale) or not 0 < scale < np.inf:
        raise InputError(f"The mesh's 'scale' must be a positive number, not {scale!r}.")

    def make_cells() -> Cells:
        cells = cells_from_elements(_read(Path(path)))
        return replace(cells, nodes=cells.nodes * scale, periods=cells.periods * scale)

    try:
        return Mesh(make_cells, firedrake.COMM_WORLD if comm is None else comm)
    except InputError as error:
        raise InputError(f"Cannot use the mesh file '{path}'. {error}") from None


def box_mesh(
    lengths: float | Sequence[float],
    cells: int | Sequence[int],
    periodic: bool | Sequence[bool] = False,
    quadrilateral: bool = False,
    jitter: float = 0.0,
    comm: Any = None,
) -> Mesh:
    """A box from the origin, with sides left, right (x), bottom, top (y), back, front (z), numbered 1 to 6.

    `jitter` moves interior vertices by up to that fraction of a cell, in the same way every time.
    """
    box = checked_box(lengths, cells, periodic, quadrilateral, jitter)
    return Mesh(box.cells, firedrake.COMM_WORLD if comm is None else comm, box)


def as_mesh(source: Any) -> Mesh:
    """A femom mesh as it is, or a copy of a Firedrake or Netgen mesh."""
    if isinstance(source, Mesh):
        return source
    if isinstance(source, firedrake.MeshGeometry):
        return _copy_of(source)
    if type(source).__module__.startswith("netgen") and type(source).__name__ == "Mesh":
        return Mesh(lambda: cells_from_elements(read_netgen(source)), firedrake.COMM_WORLD)
    raise InputError(
        f"A {type(source).__name__} is not a mesh. Pass the result of load_mesh or box_mesh, "
        "or a Firedrake or Netgen mesh."
    )


def _copy_of(source: Any) -> Mesh:
    pieces, numberings = source.comm.gather(local_piece(source)), None

    def make_cells() -> Cells:
        nonlocal numberings
        cells, numberings = cells_from_pieces(pieces)
        return cells

    try:
        mesh = Mesh(make_cells, source.comm)
    except InputError as error:
        # With 2 cells along a period, Firedrake lays one on top of the other.
        periodic = source.coordinates.function_space().finat_element.is_dg()
        hint = " Firedrake's periodic meshes need 3 cells along each period; box_mesh needs 2." if periodic else ""
        raise InputError(f"{error}{hint}") from None
    mesh.original = Original(source, *source.comm.scatter(numberings))
    return mesh


def _read(path: Path) -> Elements:
    try:
        if not path.is_file():
            raise InputError(f"It {'is not a file' if path.exists() else 'does not exist'}. Check the path.")
        suffix = path.suffix.lower()
        if suffix in (".geo", ".geo_unrolled"):
            return read_msh(mesh_script(path))
        if suffix not in (".msh", ".msh2", ".msh4", ".gmsh"):
            return read_with_meshio(path)
        data = path.read_bytes()
        try:
            return read_msh(data)
        except UnusualVariant:
            return read_msh(convert_msh(data))
    except UnusualVariant:
        raise InputError("Gmsh could not convert it. Save it as MSH 4.1 without partitions.") from None
    except OSError as error:
        raise InputError(f"It cannot be read: {error}. Check the path and its permissions.") from error
