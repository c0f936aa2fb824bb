"""ParaView's XML files: one piece for each rank, a file that joins the pieces, and a series over time."""

import base64
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from femom.arrays import Array
from femom.parallel import together
from femom.results.files import replace_file

CELL_TYPES = {1: 1, 2: 3, 3: 5, 4: 10}  # VTK's vertex, line, triangle and tetrahedron, by their corners
TYPE_NAMES = {"float64": "Float64", "int64": "Int64", "uint8": "UInt8"}


def _document(kind: str) -> tuple[Element, Element]:
    root = Element("VTKFile", type=kind, version="1.0", byte_order="LittleEndian", header_type="UInt64")
    return root, SubElement(root, kind)


def _save(root: Element, path: Path) -> None:
    replace_file(path, ElementTree.tostring(root, encoding="utf-8", xml_declaration=True))


def _declare(parent: Element, tag: str, name: str, values: Array) -> Element:
    components = str(values.shape[1] if values.ndim > 1 else 1)
    return SubElement(parent, tag, type=TYPE_NAMES[values.dtype.name], Name=name, NumberOfComponents=components)


def _add(parent: Element, name: str, values: Array) -> None:
    element = _declare(parent, "DataArray", name, values)
    element.set("format", "binary")
    element.text = base64.b64encode(np.uint64(values.nbytes).tobytes() + values.tobytes()).decode()


def write_grid(path: Path, points: Array, cells: Array, data: Mapping[str, Array], comm: Any) -> None:
    """Write a .pvtu file and its pieces. Collective."""
    points = np.pad(points, [(0, 0), (0, 3 - points.shape[1])])

    def write() -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        root, grid = _document("UnstructuredGrid")
        piece = SubElement(grid, "Piece", NumberOfPoints=str(len(points)), NumberOfCells=str(len(cells)))
        _add(SubElement(piece, "Points"), "points", points)
        topology = SubElement(piece, "Cells")
        _add(topology, "connectivity", cells.ravel().astype(np.int64))
        _add(topology, "offsets", np.arange(1, len(cells) + 1, dtype=np.int64) * cells.shape[1])
        _add(topology, "types", np.full(len(cells), CELL_TYPES[cells.shape[1]], dtype=np.uint8))
        point_data = SubElement(piece, "PointData")
        for name, values in data.items():
            _add(point_data, name, values)
        _save(root, path.with_name(f"{path.stem}_{comm.rank}.vtu"))

    def join() -> None:
        root, grid = _document("PUnstructuredGrid")
        _declare(SubElement(grid, "PPoints"), "PDataArray", "points", points)
        point_data = SubElement(grid, "PPointData")
        for name, values in data.items():
            _declare(point_data, "PDataArray", name, values)
        for rank in range(comm.size):
            SubElement(grid, "Piece", Source=f"{path.stem}_{rank}.vtu")
        _save(root, path)

    together(comm, write)
    together(comm, join if comm.rank == 0 else lambda: None)


def read_grid(path: Path) -> tuple[Array, Array, dict[str, Array]]:
    """The points, cells and point data of a .pvtu file that `write_grid` wrote."""
    pieces: list[dict[tuple[str, str], Array]] = []
    for source in ElementTree.parse(path).iter("Piece"):
        arrays = {}
        for group in next(ElementTree.parse(path.with_name(source.attrib["Source"])).iter("Piece")):
            for element in group:
                values = np.frombuffer(base64.b64decode(element.text or "")[8:], element.attrib["type"].lower())
                components = int(element.attrib["NumberOfComponents"])
                arrays[group.tag, element.attrib["Name"]] = values.reshape(-1, components) if components > 1 else values
        earlier = sum(len(piece["Points", "points"]) for piece in pieces)
        pieces.append({**arrays, ("Cells", "connectivity"): arrays["Cells", "connectivity"] + earlier})
    whole = {key: np.concatenate([piece[key] for piece in pieces]) for key in pieces[0]}
    corners = int(whole["Cells", "offsets"][0]) if len(whole["Cells", "offsets"]) else 1
    data = {name: values for (group, name), values in whole.items() if group == "PointData"}
    return whole["Points", "points"], whole["Cells", "connectivity"].reshape(-1, corners), data


def write_series(path: Path, entries: Sequence[tuple[float, str]]) -> None:
    root, collection = _document("Collection")
    for time, file in entries:
        SubElement(collection, "DataSet", timestep=repr(time), file=file)
    _save(root, path)


def read_series(path: Path) -> list[tuple[float, str]]:
    if not path.exists():
        return []
    entries = ElementTree.parse(path).iter("DataSet")
    return [(float(entry.attrib["timestep"]), entry.attrib["file"]) for entry in entries]
