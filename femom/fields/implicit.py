"""The stage equation of an IMEX step, in which the light waves are implicit."""

import firedrake
import numpy as np

from femom.arrays import Array
from femom.fem.weight import Weight
from femom.fields import forms as maxwell
from femom.fields.waves import Waves
from femom.solvers.linear import Recent, Solver
from femom.solvers.mass import Mass

TRIAL_SHIFT = 100.0


class ImplicitWaves:
    """Solves (s − L) x = r for the wave operator L, with any conduction. Eliminating B leaves a definite problem for E:

    ((s² ε + s σ) E, w) + s ∫_absorbing Y E·w + (curl E/μ, curl w) = s (ε r_E, w) + (r_B/μ, curl w)
    """

    def __init__(self, mass: Mass, waves: Waves, conductivity: Weight | None = None) -> None:
        self._mass, self._waves, self._conductivity = mass, waves, conductivity
        self.solver = Recent(self._build, lambda solver: solver.ksp.destroy())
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

    def _build(self, shift: float) -> Solver:
        mass, space = self._mass, self._mass.space
        weight = mass.weight.plus(self._conductivity, 1 / shift) if self._conductivity else mass.weight
        scaled, reluctivity = firedrake.Constant(shift**2) * weight.ufl, self._waves.reluctivity.ufl
        matrix = space.matrix(maxwell.implicit_stage(space.trial, space.test, scaled, space.domain.dx, reluctivity))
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
