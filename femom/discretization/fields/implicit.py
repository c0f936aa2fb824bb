"""The stage equation of an IMEX step, in which the light waves are implicit."""

from typing import Any

import firedrake
import numpy as np

from femom.fem.reference import Array
from femom.fem.solvers import Solver
from femom.discretization.fields.mass import assemble_matrix
from femom.discretization.fields.maxwell import MaxwellSolver

SOLVERS_KEPT = 2  # the usual step, and the odd one before an output


def _curl(field: Any, dimension: int) -> Any:
    def slope(component: int, axis: int) -> Any:
        return field[component % 3].dx(axis % 3) if axis % 3 < dimension else 0

    return firedrake.as_vector([slope(i + 2, i + 1) - slope(i + 1, i + 2) for i in range(3)])


class ImplicitWaves:
    """Solves (σ − L) x = r for the wave operator L. Eliminating B leaves a definite problem for E:

    σ² (E, w) + σ ∫_absorbing E·w + (curl E, curl w) = σ (r_E, w) + (r_B, curl w)
    """

    def __init__(self, maxwell: MaxwellSolver) -> None:
        self._maxwell = maxwell
        self._solvers: dict[float, Solver] = {}
        self._load, self._electric = maxwell.mass.space.vector(), maxwell.mass.space.vector()
        self._magnetic = maxwell.magnetic_mass.space.vector()
        self.factorisations = 0

    def solver(self, shift: float) -> Solver:
        key = next((known for known in self._solvers if abs(known - shift) < 1e-11 * shift), shift)
        self._solvers[key] = self._solvers.pop(key) if key in self._solvers else self._build(shift)
        if len(self._solvers) > SOLVERS_KEPT:
            self._solvers.pop(next(iter(self._solvers))).ksp.destroy()
        return self._solvers[key]

    def _build(self, shift: float) -> Solver:
        mass, dimension, squared = (
            self._maxwell.mass,
            self._maxwell.context.domain.dimension,
            firedrake.Constant(shift**2),
        )
        matrix = assemble_matrix(
            lambda u, w: squared * firedrake.inner(u, w) + firedrake.inner(_curl(u, dimension), _curl(w, dimension)),
            mass.space,
            mass.fixed,
        )
        for wall in self._maxwell.walls:
            matrix.axpy(shift, wall.trace.transposeMatMult(wall.trace))
            matrix.zeroRowsColumns(mass.space.halo.global_numbers[mass.fixed])
        self.factorisations += 1
        iterative = {"pc_type": "bjacobi", "sub_pc_type": "icc", "ksp_max_it": 50_000}
        return Solver(matrix, "implicit", mass.context.options, mass.direct, iterative)

    def solve(self, shift: float, residual: Array, solution: Array) -> None:
        maxwell = self._maxwell
        maxwell.weak_curl(residual[maxwell.magnetic], self._load)
        self._load.array[:] += shift * maxwell.mass.times(residual[maxwell.electric])
        self._load.array[maxwell.mass.fixed] = 0
        self.solver(shift)(self._load, self._electric)
        maxwell.curl.mult(self._electric, self._magnetic)
        np.divide(residual, shift, out=solution)
        solution[maxwell.electric] = self._electric.array_r
        solution[maxwell.magnetic] -= self._magnetic.array_r / shift
