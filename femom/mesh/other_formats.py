"""Read the formats that meshio knows."""

import io
import re
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np

from femom.errors import InputError
from femom.mesh.elements import DIMENSIONS, Block, Elements

# meshio's name: (cell type, the largest node count at each order)
_TYPES = {
    "vertex": ("point", (1,)),
    "line": ("interval", (2, 3, 4, 5)),
    "triangle": ("triangle", (3, 6, 10, 15)),
    "quad": ("quadrilateral", (4, 9, 16, 25)),
    "tetra": ("tetrahedron", (4, 10, 20, 35)),
    "hexahedron": ("hexahedron", (8, 27, 64, 125)),
    "wedge": ("prism", (6, 18, 40, 75)),
    "pyramid": ("pyramid", (5, 14, 30, 55)),
}
_TAG_ARRAYS = re.compile(r"gmsh:physical|\w+:(ref|tag|index|material)|cell_tags|CellEntityIds")


def read_with_meshio(path: Path) -> Elements:
    import meshio

    if not any(path.name.lower().endswith(suffix) for suffix in meshio.extension_to_filetypes):
        known = " ".join(sorted({".geo", *meshio.extension_to_filetypes}))
        raise InputError(f"Its suffix is not that of a mesh format. Use one of: {known}.")
    printed = io.StringIO()
    try:
        # On a bad file, meshio prints and exits, or raises whatever its parser ran into.
        with redirect_stdout(printed), redirect_stderr(printed):
            source = meshio.read(path)
    except (Exception, SystemExit) as error:
        reason = " ".join((printed.getvalue() if isinstance(error, SystemExit) else repr(error)).split())
        raise InputError(f"meshio cannot read it ({reason}). Export it again, preferably as MSH 4.1.") from error
    if not source.cells:
        raise InputError("It has no cells. Export the mesh with its elements.")

    elements = Elements(np.asarray(source.points, dtype=float), [])
    for name, value in source.field_data.items():
        if np.shape(value) == (2,):
            elements.names[int(value[1]), int(value[0])] = name
    tags = next((data for key, data in source.cell_data.items() if _TAG_ARRAYS.fullmatch(key)), None)
    for index, cells in enumerate(source.cells):
        cell_type, order, nodes = _checked(cells, len(source.points))
        numbers = np.zeros(len(nodes), dtype=int) if tags is None else np.ravel(tags[index]).astype(int)
        for number in np.unique(numbers).tolist():
            elements.blocks.append(Block(cell_type, order, nodes[numbers == number], (abs(number),) if number else ()))
            if named := getattr(source, "cell_tags", {}).get(number):
                elements.names[DIMENSIONS[cell_type], abs(number)] = named[0]
        # Formats such as Abaqus's have named sets in place of numbers.
        for number, (name, members) in enumerate(source.cell_sets.items() if tags is None else (), start=1):
            if index < len(members) and members[index] is not None and len(members[index]):
                elements.blocks.append(Block(cell_type, order, nodes[members[index]], (number,)))
                elements.names[DIMENSIONS[cell_type], number] = name
    return elements


def _checked(cells: Any, point_count: int) -> tuple[str, int, np.ndarray]:
    kind = cells.type.rstrip("0123456789")
    if kind not in _TYPES:
        raise InputError(f"It has cells of type '{cells.type}', which are not supported. Use triangles or tetrahedra.")
    cell_type, node_counts = _TYPES[kind]
    nodes = np.asarray(cells.data, dtype=np.int64)
    if nodes.size and (nodes.ndim != 2 or not 0 <= nodes.min() <= nodes.max() < point_count):
        raise InputError("It is damaged: a cell uses a point that is not in the file. Export it again.")
    return cell_type, int(np.searchsorted(node_counts, nodes.shape[-1])) + 1, nodes
