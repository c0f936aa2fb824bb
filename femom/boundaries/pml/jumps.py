"""Damping the waves in a layer that the mesh does not resolve.

A true wave cannot have both E and B mostly along one axis, but the shortest waves on tetrahedra can, and a layer
amplifies those. They show by the jumps of H between cells, which a resolved wave hardly has.
"""

from functools import cached_property
from typing import Any

import ufl

from femom.arrays import Array
from femom.boundaries.pml import forms as pml
from femom.fem.domain import dg_function
from femom.fields.maxwell import MaxwellEquations
from femom.solvers.sparse import without_zeros
from femom.solvers.spectrum import largest_eigenvalue
from femom.symbolic.expression import Scalar

STRENGTH = 100.0  # the shortest waves then decay at about the rate that `JumpDamping` is given


class JumpDamping:
    """A matrix on the space of B. It acts on curl E, and through the transposed curl on E."""

    def __init__(self, rate: Scalar, field: MaxwellEquations) -> None:
        space, self._field = field.magnetic.space, field
        domain, medium = space.domain, field.medium
        spacing = dg_function(
            domain.mesh.firedrake, domain.reference.make_element("DG", 0), 1 / domain.stiffness[:, None]
        )
        weight = (
            STRENGTH * field.pointwise.scalar(rate) * spacing**3 * medium.permittivity.ufl / medium.reluctivity.ufl**2
        )
        self._given = ufl.min_value(weight("+"), weight("-")), medium.reluctivity.ufl, field.pointwise.normal, domain.dS
        self._matrix = without_zeros(space.matrix(self.form(space.trial, space.test)))
        self._curl, self._tested = space.vector(), space.vector()

    def form(self, curl: Any, w: Any) -> Any:
        return pml.jump_damping(curl, w, *self._given)

    def __call__(self, curl: Array) -> Array:
        """Return the form, tested against the basis of B, in an array that the next call reuses."""
        self._curl.array_w[:] = curl
        self._matrix.mult(self._curl, self._tested)
        return self._tested.array_r

    @cached_property
    def fastest_decay(self) -> float:
        curl = self._field.curl
        return largest_eigenvalue(lambda electric: -curl.transposed(self(curl.of(electric))), self._field.mass)
