"""The mass matrix of a field's space, and its solver."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import firedrake
import numpy as np

from femom.context import Context
from femom.fem.reference import Array
from femom.fem.solvers import Solver
from femom.fem.space import Space
from femom.symbolic.expression import Scalar, is_zero


def assemble_matrix(integrand: Any, space: Space, fixed: Array) -> Any:
    """The matrix of integrand(trial, test), with the rows and columns of the fixed unknowns those of the identity."""
    trial, test = firedrake.TrialFunction(space.firedrake), firedrake.TestFunction(space.firedrake)
    matrix = firedrake.assemble(integrand(trial, test) * space.domain.dx, mat_type="aij").petscmat
    matrix.zeroRowsColumns(space.halo.global_numbers[fixed])
    return matrix


class Mass:
    """Unknowns on the boundaries with these markers are held at zero."""

    def __init__(self, context: Context, space: Space, name: str, markers: Sequence[int] = ()) -> None:
        self.context, self.space, self.name = context, space, name
        self.fixed = space.boundary_dofs(markers)
        self.direct = context.solves_directly(space)
        self._in, self._out = space.vector(), space.vector()

    @cached_property
    def matrix(self) -> Any:
        return assemble_matrix(firedrake.inner, self.space, self.fixed)

    @cached_property
    def solver(self) -> Solver:
        preconditioner = {"pc_type": "bjacobi", "sub_pc_type": "sor"}
        return Solver(self.matrix, self.name, self.context.options, self.direct, preconditioner)

    def diagonal(self) -> Array:
        return np.array(self.matrix.getDiagonal().array_r)

    def times(self, values: Array) -> Any:
        """M values, in a vector that the next call reuses."""
        self._in.array_w[:] = values
        self.matrix.mult(self._in, self._out)
        return self._out

    def energy(self, values: Array) -> float:
        return float(self.times(values).dot(self._in)) / 2

    def solve(self, load: Array) -> Array:
        """M⁻¹ load, in an array that the next call reuses."""
        right_side = self._in.array_w
        right_side[:] = load
        right_side[self.fixed] = 0
        self.solver(self._in, self._out)
        return self._out.array_r  # type: ignore[no-any-return]

    def project(self, expressions: Sequence[Scalar], label: str, time: float = 0.0) -> Array:
        if all(map(is_zero, expressions)):
            return np.zeros(self.space.size)
        return self.solve(self.space.load_vector(expressions, label, time)).copy()
