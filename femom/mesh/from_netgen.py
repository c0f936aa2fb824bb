"""Read a Netgen mesh through its own interface, which keeps its names and needs no ngsPETSc."""

from typing import Any

import numpy as np

from femom.errors import InputError
from femom.mesh.elements import Block, Elements
from femom.mesh.shapes import SHAPES

_TYPES = {
    (2, 3): "triangle",
    (2, 4): "quadrilateral",
    (3, 4): "tetrahedron",
    (3, 5): "pyramid",
    (3, 6): "prism",
    (3, 8): "hexahedron",
}
_IGNORED_NAMES = ("", "default")


def read_netgen(mesh: Any) -> Elements:
    dimension = mesh.dim
    order = mesh.GetCurveOrder()
    if order > 2:
        raise InputError(f"The Netgen mesh is curved to order {order}; orders above 2 are not supported. Use Curve(2).")
    elements = Elements(np.array(mesh.Coordinates()), [], model_dimension=dimension)
    readers = (mesh.Elements0D, mesh.Elements1D, mesh.Elements2D, mesh.Elements3D)
    names = mesh.GetRegionNames(codim=1)
    numbers: dict[str, int] = {}
    rows: dict[tuple[str, int], list[list[int]]] = {}
    for element_dimension in (dimension - 1, dimension):
        for element in readers[element_dimension]():
            vertices = [vertex.nr - 1 for vertex in element.vertices]
            cell_type = _TYPES.get((element_dimension, len(vertices))) or ("point", "interval")[element_dimension]
            number = element.index if element_dimension < dimension else 0
            if 0 < number <= len(names) and names[number - 1] not in _IGNORED_NAMES:
                # Netgen numbers every face of the geometry; those with one name form one boundary.
                name = names[number - 1]
                number = numbers.setdefault(name, names.index(name) + 1)
                elements.names[element_dimension, number] = name
            rows.setdefault((cell_type, number), []).append(vertices)
    elements.blocks = [Block(kind, 1, np.array(nodes), (tag,) if tag else ()) for (kind, tag), nodes in rows.items()]

    pairs = np.array([[getattr(entry, "nr", entry) for entry in pair] for pair in mesh.GetIdentifications()])
    if len(pairs):
        elements.links = [pairs[pairs[:, 2] == number, :2] - 1 for number in np.unique(pairs[:, 2])]
    cells = [block for block in elements.blocks if block.cell_type in ("triangle", "tetrahedron") and not block.groups]
    if order == 2 and len(cells) == 1 and SHAPES[cells[0].cell_type].dimension == dimension:
        _curve(mesh, elements, cells[0])
    elif order == 2 and dimension > 1:
        raise InputError("A curved Netgen mesh must have only triangles or only tetrahedra. Generate it with those.")
    return elements


def _curve(mesh: Any, elements: Elements, block: Block) -> None:
    shape = SHAPES[block.cell_type]
    # Netgen's reference coordinates are the barycentric ones of all vertices but the last.
    reference = np.ascontiguousarray(shape.basis(1, shape.nodes(2)[shape.vertex_count :])[:, :-1])
    midpoints = np.zeros((len(block.nodes), len(reference), shape.dimension))
    mesh.CalcElementMapping(reference, midpoints)
    numbers = len(elements.points) + np.arange(midpoints[..., 0].size).reshape(midpoints.shape[:2])
    elements.points = np.vstack([elements.points, midpoints.reshape(-1, shape.dimension)])
    curved = Block(block.cell_type, 2, np.hstack([block.nodes, numbers]))
    elements.blocks = [curved if other is block else other for other in elements.blocks]
