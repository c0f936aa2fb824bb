"""Split every cell into 2, 4 or 8 on the rank that owns it, keeping its exact shape."""

from dataclasses import replace

import numpy as np
from mpi4py import MPI

from femom.errors import InputError
from femom.machine import machine_total
from femom.memory import BYTES_PER_CELL, machine_memory
from femom.mesh.box import MAX_CELLS, is_number
from femom.mesh.distribution import LocalMesh, Markers, Part, node_numbers
from femom.mesh.shapes import INTERVAL, QUADRILATERAL, TETRAHEDRON, TRIANGLE, Shape
from femom.parallel import together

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


def refine(local: LocalMesh) -> Part:
    """Return the children of a rank's cells. Child k of cell i is cell `children * i + k`. Collective."""
    cells, shape = local.cells, local.cells.shape
    children = np.array(_CHILDREN[shape])
    numbers = np.empty((len(cells), len(shape.nodes(2))), dtype=np.int64)
    np.put_along_axis(numbers, shape.node_order(2, local.vertex_order), node_numbers(local.firedrake, shape, 2), 1)
    child_nodes = shape.basis(1, shape.nodes(cells.degree)) @ shape.nodes(2)[children]
    nodes = cells.positions(child_nodes.reshape(-1, shape.dimension)).reshape(-1, *cells.nodes.shape[1:])
    vertices = numbers[:, children].reshape(-1, shape.vertex_count)

    def inherited(markers: np.ndarray) -> np.ndarray:
        result = np.full((len(cells), len(children) * len(shape.facets)), -1, dtype=markers.dtype)
        result[:, _child_facets(shape, children)] = markers[:, :, None]
        return result.reshape(-1, len(shape.facets))

    old = local.markers
    return Part(
        replace(cells, nodes=nodes, vertices=vertices, warnings=()),
        Markers(old.cells.repeat(len(children)), inherited(old.exterior), inherited(old.interior)),
        (local.cell_ids[:, None] * len(children) + np.arange(len(children))).ravel(),
    )


def checked_refinement(times: int) -> int:
    if not is_number(times) or times not in range(21):
        raise InputError(f"'refine' must be a whole number from 0 to 20, not {times!r}.")
    return int(times)


def check_refined_size(local: LocalMesh, times: int, comm: MPI.Comm) -> None:
    """Refuse a refinement whose cells would exceed PETSc's indices or a machine's memory. Collective."""
    own = len(local.cells) * 2 ** (local.cells.shape.dimension * times)
    total, needed = comm.allreduce(own), machine_total(comm, own) * BYTES_PER_CELL

    def check() -> None:
        start = f"Refining the mesh {times} time(s) would give {total:.3g} cells"
        if total > MAX_CELLS:
            raise InputError(f"{start}, and the limit is {MAX_CELLS}. Refine it less.")
        if needed > machine_memory():
            raise InputError(
                f"{start}, which need about {needed / 1e9:.3g} GB on a machine that has {machine_memory() / 1e9:.3g} "
                "GB. Refine it less, or use more machines."
            )

    together(comm, check)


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
