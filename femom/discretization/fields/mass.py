"""The mass matrix of a field's space, and its solver."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import firedrake
import numpy as np

from femom.context import Context
from femom.fem.reference import Array
from femom.fem.solvers import Shell, Solver
from femom.fem.space import Space
from femom.codegen.compiler import CompileError
from femom.codegen.mass import CellwiseMass, cell_diagonals
from femom.symbolic.expression import Scalar, is_zero

# Successive right-hand sides are alike, so a projection on the last solutions is a good first guess.
RECYCLING = {"ksp_guess_type": "fischer", "ksp_guess_fischer_model": "2,24"}


def assemble_matrix(integrand: Any, space: Space, fixed: Array) -> Any:
    """The matrix of integrand(trial, test), with the rows and columns of the fixed unknowns those of the identity."""
    trial, test = firedrake.TrialFunction(space.firedrake), firedrake.TestFunction(space.firedrake)
    matrix = firedrake.assemble(integrand(trial, test) * space.domain.dx, mat_type="aij").petscmat
    matrix.zeroRowsColumns(space.halo.global_numbers[fixed])
    return matrix


class Mass:
    """Unknowns on the boundaries with these markers are held at zero. The next call reuses a result's array."""

    def __init__(self, context: Context, space: Space, name: str, markers: Sequence[int] = ()) -> None:
        self.context, self.space, self.name = context, space, name
        self.fixed = space.boundary_dofs(markers)
        self.direct = context.factorisation_for(space)
        self._in, self._out = space.vector(), space.vector()

    @cached_property
    def matrix(self) -> Any:
        return assemble_matrix(firedrake.inner, self.space, self.fixed)

    @cached_property
    def _cellwise(self) -> CellwiseMass | None:
        if self.context.kernels == "tuned":
            try:
                return CellwiseMass(self.space)
            except CompileError as error:
                self.context.fall_back(error)
        return None

    def times(self, values: Array) -> Array:
        if self._cellwise is None:
            self._in.array_w[:] = values
            self.matrix.mult(self._in, self._out)
            return self._out.array_r
        self._cellwise.input[:] = values
        product = self._cellwise()
        product[self.fixed] = 0
        return product

    def energy(self, values: Array) -> float:
        return float(self.space.domain.total(self.times(values) @ values)) / 2

    def diagonal(self) -> Array:
        return self.space.halo.summed(self.space.add_cells(cell_diagonals(self.space)))

    @cached_property
    def solver(self) -> Solver:
        options = self.context.options
        if self.direct or self._cellwise is None:
            iterative = {"pc_type": "bjacobi", "sub_pc_type": "icc", **RECYCLING}
            return Solver(self.matrix, self.name, options, self.direct, iterative)
        # The Neumann-Neumann method: the cells' inverses, each with an even share of every unknown.
        inverse = CellwiseMass(self.space, inverse=True)
        shares = 1 / self.space.halo.summed(self.space.add_cells(np.ones(self.space.cell_dofs.shape)))
        shares[self.fixed] = 0

        def precondition(x: Any, y: Any) -> None:
            np.multiply(x.array_r, shares, out=inverse.input)
            np.multiply(inverse(), shares, out=y.array_w)

        matrix = Shell(lambda x, y: np.copyto(y.array_w, self.times(x.array_r))).matrix(self._in)
        return Solver(matrix, self.name, options, None, RECYCLING, Shell(precondition))

    def solve(self, load: Array) -> Array:
        right_side = self._in.array_w
        right_side[:] = load
        right_side[self.fixed] = 0
        self.solver(self._in, self._out)
        return self._out.array_r

    def project(self, expressions: Sequence[Scalar], label: str, time: float = 0.0) -> Array:
        if all(map(is_zero, expressions)):
            return np.zeros(self.space.size)
        return self.solve(self.space.load_vector(expressions, label, time)).copy()
