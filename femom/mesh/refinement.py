"""Split every cell into 2, 4 or 8, keeping its exact shape."""

from dataclasses import replace

import numpy as np

from femom.mesh.cells import Cells
from femom.mesh.shapes import INTERVAL, QUADRILATERAL, TETRAHEDRON, TRIANGLE, Shape

# The children's vertices among the parent's second-order nodes. The tetrahedra follow Bey's rule, under which
# repeated refinement gives only three shapes.
_CHILDREN = {
    INTERVAL: [[0, 2], [2, 1]],
    TRIANGLE: [[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 5, 4]],
    QUADRILATERAL: [[0, 4, 6, 8], [4, 1, 8, 7], [6, 8, 2, 5], [8, 7, 5, 3]],
    TETRAHEDRON: [
        *([0, 4, 6, 7], [4, 1, 5, 8], [6, 5, 2, 9], [7, 8, 9, 3]),
        *([4, 6, 7, 8], [4, 6, 5, 8], [6, 7, 8, 9], [6, 5, 8, 9]),
    ],
}


def refine(cells: Cells) -> Cells:
    shape = cells.shape
    children = np.array(_CHILDREN[shape])
    numbers = cells.vertices
    for size in sorted({len(entity) for entity in shape.midpoints}):
        entities = tuple(entity for entity in shape.midpoints if len(entity) == size)
        numbers = np.hstack([numbers, numbers.max() + 1 + cells.entity_numbers(entities)])
    child_nodes = shape.basis(1, shape.nodes(cells.degree)) @ shape.nodes(2)[children]
    nodes = cells.positions(child_nodes.reshape(-1, shape.dimension)).reshape(-1, *cells.nodes.shape[1:])

    inherited = _child_facets(shape, children)
    groups = []
    for group in cells.groups:
        parent, local = np.divmod(group.facets, len(shape.facets))
        facets = parent[:, None] * len(children) * len(shape.facets) + inherited[local]
        groups.append(replace(group, facets=facets.ravel()))
    regions = tuple(
        replace(region, cells=(region.cells[:, None] * len(children) + np.arange(len(children))).ravel())
        for region in cells.regions
    )
    vertices = numbers[:, children].reshape(-1, shape.vertex_count)
    return replace(cells, nodes=nodes, vertices=vertices, groups=groups, regions=regions)


def _child_facets(shape: Shape, children: np.ndarray) -> np.ndarray:
    """For each facet of the parent, the children's facets that lie in it, as `child * facets + local facet`."""
    supports = [{vertex} for vertex in range(shape.vertex_count)] + [set(entity) for entity in shape.midpoints]
    child_facets = children[:, shape.facets].reshape(-1, len(shape.facets[0]))
    return np.array(
        [
            [index for index, nodes in enumerate(child_facets) if all(supports[node] <= set(facet) for node in nodes)]
            for facet in shape.facets
        ]
    )
