"""Read a Netgen mesh through its own interface, which keeps its names and needs no ngsPETSc."""

import re
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

import numpy as np

from femom.mesh.elements import Block, Elements
from femom.mesh.polytopes import POLYTOPES, entities

if TYPE_CHECKING:
    from netgen.meshing import Mesh as NetgenMesh

_TYPES = {
    (2, 3): "triangle",
    (2, 4): "quadrilateral",
    (3, 4): "tetrahedron",
    (3, 5): "pyramid",
    (3, 6): "prism",
    (3, 8): "hexahedron",
}
# Netgen's reference vertices, where they differ from the polytope's.
_REFERENCE_VERTICES = {
    "triangle": entities("10 01 00"),
    "tetrahedron": entities("100 010 001 000"),
    "pyramid": entities("000 100 110 010 001"),
    "prism": entities("100 010 000 101 011 001"),
}
_CLOSE_IDENTIFICATIONS = (3, 4)
_IGNORED_NAMES = ("", "default")


def read_netgen(mesh: "NetgenMesh") -> Elements:
    """The cells, groups and periodic identifications of a `netgen.meshing.Mesh`."""
    dimension = mesh.dim
    elements = Elements(np.array(mesh.Coordinates()), [], model_dimension=dimension)
    readers = (mesh.Elements0D, mesh.Elements1D, mesh.Elements2D, mesh.Elements3D)
    rows: dict[tuple[str, int], list[list[int]]] = {}
    cell_types = []
    for element_dimension in (dimension - 1, dimension):
        names = mesh.GetRegionNames(codim=dimension - element_dimension)
        for element in readers[element_dimension]():
            vertices = [vertex.nr - 1 for vertex in element.vertices]
            cell_type = _TYPES.get((element_dimension, len(vertices))) or ("point", "interval")[element_dimension]
            number = element.index
            if 0 < number <= len(names) and names[number - 1] not in _IGNORED_NAMES:
                # Netgen numbers every face of the geometry; those with one name form one group.
                name = names[number - 1]
                number = names.index(name) + 1
                elements.names[element_dimension, number] = name
            rows.setdefault((cell_type, number), []).append(vertices)
            if element_dimension == dimension:
                cell_types.append((cell_type, number))
    elements.blocks = [Block(kind, 1, np.array(nodes), (tag,) if tag else ()) for (kind, tag), nodes in rows.items()]

    pairs = np.array([[getattr(entry, "nr", entry) for entry in pair] for pair in mesh.GetIdentifications()])
    if len(pairs):
        periodic = np.setdiff1d(pairs[:, 2], _close_surface_identifications(mesh))
        elements.links = [pairs[pairs[:, 2] == number, :2] - 1 for number in periodic]
    if mesh.GetCurveOrder() > 1 and dimension > 1:
        elements.source_order = mesh.GetCurveOrder()
        for index, (key, block) in enumerate(zip(rows, elements.blocks)):
            if block.dimension == dimension:
                elements.blocks[index] = _curved(mesh, elements, block, np.array([kind == key for kind in cell_types]))
    return elements


def _close_surface_identifications(mesh: "NetgenMesh") -> list[int]:
    """The identifications that only ask for prisms between close surfaces. Netgen tells their types in files alone."""
    with TemporaryDirectory(prefix="femom-") as folder:
        mesh.Save(str(Path(folder) / "mesh.vol"))
        match = re.search(rb"identificationtypes\s+\d+([\s\d]*)", (Path(folder) / "mesh.vol").read_bytes())
    types = match[1].split() if match else []
    return [number for number, kind in enumerate(types, start=1) if int(kind) in _CLOSE_IDENTIFICATIONS]


def _curved(mesh: "NetgenMesh", elements: Elements, block: Block, in_block: np.ndarray) -> Block:
    """The block at second order, with its new nodes taken from Netgen's map and added to the points."""
    polytope = POLYTOPES[block.cell_type]
    vertices = _REFERENCE_VERTICES.get(block.cell_type, polytope.corners)
    reference = polytope.straight_weights[polytope.vertex_count :] @ vertices
    midpoints = np.zeros((len(in_block), len(reference), block.dimension))
    mesh.CalcElementMapping(reference, midpoints)
    midpoints = midpoints[in_block]
    numbers = len(elements.points) + np.arange(midpoints[..., 0].size).reshape(midpoints.shape[:2])
    elements.points = np.vstack([elements.points, midpoints.reshape(-1, block.dimension)])
    return Block(block.cell_type, 2, np.hstack([block.nodes, numbers]), block.groups)
