"""The stage equation of an IMEX step, in which the light waves are implicit."""

import firedrake
import numpy as np

from femom.arrays import Array
from femom.discretization.fields.mass import Mass
from femom.discretization.fields.waves import Waves
from femom.fem.solvers import Solver
from femom.forms import maxwell

SOLVERS_KEPT = 2  # the usual step, and the odd one before an output
TRIAL_SHIFT = 100.0


class ImplicitWaves:
    """Solves (σ − L) x = r for the wave operator L. Eliminating B leaves a definite problem for E:

    σ² (E, w) + σ ∫_absorbing E·w + (curl E, curl w) = σ (r_E, w) + (r_B, curl w)
    """

    def __init__(self, mass: Mass, waves: Waves) -> None:
        self._mass, self._waves = mass, waves
        self._solvers: dict[float, Solver] = {}
        self._load, self._electric, self._magnetic = (
            mass.space.vector(),
            mass.space.vector(),
            waves.curl.createVecLeft(),
        )
        self.factorisations = 0
        # Bad options should fail before anything is written.
        if mass.options.under("implicit_"):
            self._build(TRIAL_SHIFT).ksp.destroy()
        if mass.options.under("mass_"):
            mass.solver  # noqa: B018

    def solver(self, shift: float) -> Solver:
        key = next((known for known in self._solvers if abs(known - shift) < 1e-11 * shift), shift)
        self._solvers[key] = self._solvers.pop(key) if key in self._solvers else self._build(shift)
        if len(self._solvers) > SOLVERS_KEPT:
            self._solvers.pop(next(iter(self._solvers))).ksp.destroy()
        return self._solvers[key]

    def _build(self, shift: float) -> Solver:
        mass, space = self._mass, self._mass.space
        stage = maxwell.implicit_stage(space.trial, space.test, firedrake.Constant(shift**2), space.domain.dx)
        matrix = space.matrix(stage)
        for wall in self._waves.walls:
            matrix.axpy(-shift, wall)
        matrix.zeroRowsColumns(space.halo.global_numbers[mass.fixed])
        self.factorisations += 1
        iterative = {"pc_type": "bjacobi", "sub_pc_type": "icc", "ksp_max_it": 50_000}
        return Solver(matrix, "implicit", mass.options, mass.direct, iterative)

    def solve(self, shift: float, residual: Array, solution: Array) -> None:
        waves = self._waves
        waves.weak_curl(residual[waves.magnetic], self._load)
        self._load.array[:] += shift * self._mass.times(residual[waves.electric])
        self._load.array[self._mass.fixed] = 0
        self.solver(shift)(self._load, self._electric)
        waves.curl.mult(self._electric, self._magnetic)
        np.divide(residual, shift, out=solution)
        solution[waves.electric] = self._electric.array_r
        solution[waves.magnetic] -= self._magnetic.array_r / shift
