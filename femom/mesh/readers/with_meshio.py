"""Read the formats that meshio knows, with their element tags or sets as groups."""

import io
import re
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from femom.errors import InputError
from femom.mesh.elements import Block, Elements, checked_block
from femom.mesh.node_orders import VTK_8, second_order_weights

if TYPE_CHECKING:
    import meshio

_CELL_TYPES = {
    "vertex": "point",
    **dict.fromkeys(("line", "VTK_LAGRANGE_CURVE"), "interval"),
    **dict.fromkeys(("triangle", "VTK_LAGRANGE_TRIANGLE"), "triangle"),
    **dict.fromkeys(("quad", "VTK_LAGRANGE_QUADRILATERAL"), "quadrilateral"),
    **dict.fromkeys(("tetra", "VTK_LAGRANGE_TETRAHEDRON"), "tetrahedron"),
    **dict.fromkeys(("hexahedron", "VTK_LAGRANGE_HEXAHEDRON"), "hexahedron"),
    **dict.fromkeys(("wedge", "VTK_LAGRANGE_WEDGE"), "prism"),
    "pyramid": "pyramid",
}
# The arrays in which formats keep their tags, the names that users often give them, and arrays that are no tags.
_FORMAT_TAGS = re.compile(r"gmsh:physical|\w+:(ref|tag|index|material)|cell_tags|CellEntityIds")
_LIKELY_TAGS = re.compile(r"name_to_read|tag|mark|bound|facet|physical|group|label|region|domain", re.IGNORECASE)
_REGION_TAGS = re.compile(r"name_to_read|tag|mark|physical|group|label|region|domain|material", re.IGNORECASE)
_NOT_TAGS = re.compile(r"^(gmsh:|vtk)|global|pedigree|partition|rank|proc", re.IGNORECASE)


def meshio_suffixes() -> tuple[str, ...]:
    import meshio

    return tuple(meshio.extension_to_filetypes)


def read_with_meshio(path: Path) -> Elements:
    return elements_from_meshio(load_with_meshio(path))


def load_with_meshio(path: Path) -> "meshio.Mesh":
    import meshio

    # meshio reads these two types, but then fails to look up their dimension.
    meshio._mesh.topological_dimension.update(wedge15=3, pyramid13=3)
    printed = io.StringIO()
    try:
        # On a bad file, meshio prints and exits, or raises whatever its parser ran into.
        with redirect_stdout(printed), redirect_stderr(printed):
            source = meshio.read(path)
    except ModuleNotFoundError as error:
        raise InputError(f"Its format needs the {error.name} package. Install it: pip install {error.name}") from error
    except (Exception, SystemExit) as error:
        reason = " ".join((printed.getvalue() if isinstance(error, SystemExit) else repr(error)).split())
        raise InputError(f"meshio cannot read it ({reason}). Export it again, preferably as MSH 4.1.") from error
    if not source.cells:
        raise InputError("It has no cells. Export the mesh with its elements.")
    return source


def elements_from_meshio(source: "meshio.Mesh", cell_dimension: int | None = None) -> Elements:
    """The contents of a `meshio.Mesh`. `cell_dimension` is that of the whole mesh, if this is only a part of it."""
    elements = Elements(np.asarray(source.points, dtype=float), [])
    for name, value in source.field_data.items():
        if np.shape(value) == (2,):
            elements.names[int(value[1]), int(value[0])] = name
    blocks = [_block(cells, elements.points) for cells in source.cells]
    facet_dimension = (cell_dimension or max(block.dimension for block in blocks)) - 1
    facet_tags = _tags(source.cell_data, [block.dimension == facet_dimension for block in blocks], elements.warnings)
    # Other whole numbers on cells are common, so only an array with a telling name marks regions.
    likely = {
        name: arrays
        for name, arrays in source.cell_data.items()
        if _REGION_TAGS.search(name) or _FORMAT_TAGS.fullmatch(name)
    }
    cell_tags = _tags(likely, [block.dimension > facet_dimension for block in blocks], [])
    for index, block in enumerate(blocks):
        tags = cell_tags if block.dimension > facet_dimension else facet_tags
        numbers = np.zeros(len(block.nodes), dtype=int) if tags is None else tags[index]
        for number in np.unique(numbers).tolist():
            groups = (abs(number),) if number else ()
            elements.blocks.append(replace(block, nodes=block.nodes[numbers == number], groups=groups))
        for number, (name, members) in enumerate(source.cell_sets.items() if tags is None else (), start=1):
            if index < len(members) and members[index] is not None and len(members[index]):
                elements.blocks.append(replace(block, nodes=block.nodes[members[index]], groups=(number,)))
                elements.names[block.dimension, number] = name
    return elements


def _tags(
    cell_data: dict[str, list[np.ndarray]], is_facets: list[bool], warnings: list[str]
) -> list[np.ndarray] | None:
    """Each block's tags: from the format's own array, or else from an array of whole numbers. 0 is no tag."""
    for name, arrays in cell_data.items():
        if _FORMAT_TAGS.fullmatch(name):
            return [np.ravel(array).astype(int) for array in arrays]

    def holds_tags(arrays: list[np.ndarray]) -> bool:
        on_facets = [array for array, chosen in zip(arrays, is_facets) if chosen]
        whole = all(a.size == len(a) and a.dtype.kind in "iuf" and (a == np.rint(a)).all() for a in on_facets)
        return whole and any((array > 0).any() for array in on_facets)

    names = [name for name, arrays in cell_data.items() if not _NOT_TAGS.search(name) and holds_tags(arrays)]
    names = [name for name in names if _LIKELY_TAGS.search(name)] or names
    if not names:
        return None
    if len(names) > 1:
        warnings.append(
            f"The mesh file has several arrays that could hold boundary tags ({', '.join(names)}), and '{names[0]}' "
            "is used. To use another, name it 'cell_tags', or remove the rest."
        )
    # Programs fill such arrays with 0, -1 or the largest integer where there is no tag.
    return [
        np.where((array > 0) & (array < 2**31 - 1), array, 0).ravel().astype(int)
        if chosen
        else np.zeros(len(array), int)
        for array, chosen in zip(cell_data[names[0]], is_facets)
    ]


def _block(cells: "meshio.CellBlock", points: np.ndarray) -> Block:
    kind = cells.type.rstrip("0123456789")
    if kind not in _CELL_TYPES:
        raise InputError(f"It has cells of type '{cells.type}', which are not supported. Mesh it with standard cells.")
    block = checked_block(_CELL_TYPES[kind], cells.data, len(points))
    if kind == "VTK_LAGRANGE_HEXAHEDRON":
        # meshio does not say which version of VTK wrote the file. The wrong order of nodes bends edges right across.
        return min(block, replace(block, node_order=VTK_8), key=lambda candidate: _distortion(candidate, points))
    if block.order > 2 and block.dimension == 3 and not kind.startswith("VTK"):
        raise InputError(
            f"It has cells of type '{cells.type}', whose order of nodes differs between programs. "
            "Export it as MSH 4.1, or with VTK's Lagrange cells."
        )
    return block


def _distortion(block: Block, points: np.ndarray) -> float:
    weights = second_order_weights(block.node_order, block.cell_type, block.order, block.nodes.shape[1])
    return np.abs(weights @ points[block.nodes] - block.polytope.straight_weights @ points[block.corners]).sum()
