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
from femom.discretization.fields.medium import Medium
from femom.discretization.sides import Side
from femom.fem.continuation import continuation
from femom.forms import maxwell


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
        return np.concatenate(parts, axis=-1)

    def load(self) -> Array:
        """Return the form's values for the owned unknowns of E, at the present fields. Collective."""
        self._change.array_w.reshape(-1, 6)[self._nodes] = self._continued() - self._initial
        self._matrix.mult(self._change, self._load)
        return self._load.array_r

    def update_function(self) -> None:
        self.function.dat.data_wo[self._nodes] = self._continued() - self._initial
