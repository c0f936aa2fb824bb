"""How a solution goes on beyond an open wall: as in the cell inside, but without its variation along the normal.

The values on the wall itself would not do. Where signals enter, they would extend the cell's polynomial beyond the wall
and carry that in, so that its slopes feed on themselves.
"""

from collections.abc import Sequence
from itertools import product

import numpy as np

from femom.arrays import Array
from femom.fem.domain import Domain


def continuation(domain: Domain, markers: Sequence[int]) -> tuple[Array, Array]:
    """Return the cells on some walls, and the projections [cell, node, node] on what ignores their normals."""
    reference, on_wall = domain.reference, np.isin(domain.mesh.facet_markers, markers)
    cells = np.flatnonzero(on_wall.any(axis=1))
    normals = [domain.facet_geometry(facet, cells)[0].mean(axis=1) for facet in range(reference.facet_count)]
    normals = np.stack(normals, axis=1) * on_wall[cells, :, None]
    offsets = domain.positions(reference.nodes, cells)
    offsets -= offsets.mean(axis=1, keepdims=True)
    along = offsets - offsets @ np.linalg.pinv(normals, 1e-6) @ normals
    along /= np.maximum(abs(along), 1e-3 * abs(offsets)).max(axis=(1, 2), keepdims=True, initial=0)
    degree = domain.order if domain.mesh.cell_type == "quadrilateral" else 0  # on simplices, more is unstable
    powers = np.array([p for p in product(range(degree + 1), repeat=domain.dimension) if sum(p) <= degree])
    basis, root = (along[:, :, None] ** powers).prod(axis=-1), np.linalg.cholesky(reference.mass).T
    return cells, basis @ np.linalg.pinv(root @ basis, 1e-9) @ root
