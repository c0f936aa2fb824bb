"""The fields beyond an open wall through which the plasma goes on.

There the plasma's current changes the wave that comes in. Holding that wave fixed, as a vacuum does, would reflect
every wave that is slower than light.
"""

from collections.abc import Sequence
from typing import Any

import firedrake
import numpy as np
import ufl

from femom import firedrake_internals
from femom.arrays import Array
from femom.codegen.variables import FieldVariable
from femom.coupling.medium import Medium
from femom.coupling.sides import Side
from femom.fem.continuation import continuation
from femom.fem.domain import Domain
from femom.fields import forms as maxwell
from femom.problem.problem import Problem


def _facets(domain: Domain, markers: Sequence[int]) -> tuple[Array, Array, Array]:
    """Return the cell, the normal and the size of each facet with these markers."""
    found = []
    for facet in range(domain.reference.facet_count):
        cells = np.flatnonzero(np.isin(domain.mesh.facet_markers[:, facet], markers))
        normals, measures = domain.facet_geometry(facet, cells)
        found.append((cells, normals.mean(axis=1), measures.mean(axis=1)))
    cells, normals, sizes = map(np.concatenate, zip(*found, strict=True))
    return cells, normals, sizes


def _common_axis(domain: Domain, markers: Sequence[int]) -> Array | None:
    """Return the direction that all these facets face along or against, if there is one. Collective."""
    normals = _facets(domain, markers)[1]
    values, vectors = np.linalg.eigh(domain.total(normals.T @ normals))
    return vectors[:, -1] if values[:-1].sum() < 1e-12 * values[-1] else None


def _has_rectangles(domain: Domain, markers: Sequence[int]) -> bool:
    """Return whether the cells along some walls are intervals or rectangles. Collective."""
    jacobians = domain.jacobians(domain.reference.vertices, _facets(domain, markers)[0])
    edges = jacobians / np.linalg.norm(jacobians, axis=2, keepdims=True)
    skew = abs(edges.swapaxes(2, 3) @ edges - np.eye(domain.dimension)).max(initial=0)
    return domain.mesh.cell_type in ("interval", "quadrilateral") and domain.maximum(skew) < 1e-6


def continued_sides(problem: Problem, sides: Sequence[Side], domain: Domain) -> list[Any]:
    """Return the keys of the sides beyond which the fields may go on with the plasma. Collective.

    That feeds back on them. It is stable on flat ends that meet no other open wall: if their cells are rectangles, or
    else if they meet no wall at all and only the mean over each end goes on.
    """
    charged = [each.name for each in problem.species if each.charge]
    found = [side for side in sides if any(side.conditions.species_wall(name).continues for name in charged)]
    found = [side for side in found if side.conditions.field_wall.keeps_initial_field]
    if found and domain.dimension > 1:
        ends = [marker for side in sides if side.conditions.field_wall.passes_waves for marker in side.markers]
        axis = _common_axis(domain, ends if _has_rectangles(domain, ends) else domain.mesh.markers)
        if axis is None or domain.radial_axis is not None or problem.materials:
            return []
    return [side.key for side in found]


class Surroundings:
    """The change since the start of the continuation of E and B, and its load on one wall."""

    def __init__(self, side: Side, fields: Sequence[FieldVariable], medium: Medium) -> None:
        """`fields` are E and B, with their initial values."""
        domain, self._fields = fields[0].space.domain, fields
        cells, matrices = continuation(domain, side.markers)
        nodes, count = domain.reference.nodes, len(cells)
        self._dofs = [each.space.cell_dofs[cells] for each in fields]
        self._tables = []
        for space in (each.space for each in fields):
            basis = space.basis_at(cells.repeat(len(nodes)), np.tile(nodes, (count, 1)))
            self._tables.append(
                np.einsum("cmn,cnik->cmik", matrices, basis.reshape(count, len(nodes), *basis.shape[1:]))
            )
        self._domain, self._means = domain, None
        if not _has_rectangles(domain, side.markers):
            owners, normals, sizes = _facets(domain, side.markers)
            ends = normals @ _common_axis(domain, side.markers) > 0
            weights = np.zeros((2, count))  # of the cells, in the mean over each end
            weights[ends.astype(int), np.searchsorted(cells, owners)] = sizes
            self._means = (
                weights / np.maximum(domain.total(weights.sum(axis=1)), 1e-300)[:, None],
                weights.argmax(axis=0),
            )
        self._initial = self._continued()

        space = firedrake.VectorFunctionSpace(domain.mesh.firedrake, domain.reference.element, dim=6)
        self.function, self._nodes = firedrake.Function(space), firedrake_internals.cell_nodes(space)[cells]

        def form(change: Any) -> Any:
            electric, magnetic = (ufl.as_vector([change[k + i] for i in range(3)]) for k in (0, 3))
            normal, ds = ufl.FacetNormal(domain.mesh.firedrake), domain.ds_on(side.markers)
            given = electric, medium.reluctivity.ufl * magnetic, normal, fields[0].test, ds, medium.admittance
            return maxwell.kept_field(side.conditions.field_wall, *given)

        self.form = form(self.function)
        self._matrix = firedrake.assemble(form(firedrake.TrialFunction(space)), mat_type="aij").petscmat
        self._change, self._load = self._matrix.createVecs()
        self._change.set(0)

    def _continued(self) -> Array:
        parts = []
        for each, dofs, table in zip(self._fields, self._dofs, self._tables, strict=True):
            each.wait()
            parts.append(np.einsum("cnik,ck->cni", table, each.values[dofs]))
        values = np.concatenate(parts, axis=-1)
        if self._means:
            weights, ends = self._means
            values[:] = self._domain.total(weights @ values.mean(axis=1))[ends, None]
        return values

    def load(self) -> Array:
        """Return the form's values for the owned unknowns of E, at the present fields. Collective."""
        self._change.array_w.reshape(-1, 6)[self._nodes] = self._continued() - self._initial
        self._matrix.mult(self._change, self._load)
        return self._load.array_r

    def update_function(self) -> None:
        self.function.dat.data_wo[self._nodes] = self._continued() - self._initial
