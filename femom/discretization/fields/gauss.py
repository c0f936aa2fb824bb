"""Gauss's law, tested against the continuous elements: (E, ∇φ) + (ρ, φ) = 0."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from femom.arrays import Array
from femom.discretization.fields.mass import Mass
from femom.errors import InputError
from femom.fem.solvers import MULTIGRID, Solver, SolverChoice, pin
from femom.fem.space import Space
from femom.forms import maxwell, poisson


class Gauss:
    """φ vanishes on the boundaries with these markers, where any surface charge may sit."""

    def __init__(self, space: Space, mass: Mass, solvers: SolverChoice, markers: Sequence[int]) -> None:
        self.domain, self.space, self._mass, self._solvers = space.domain, space, mass, solvers
        self.fixed = self.space.boundary_dofs(markers)
        self.closed = not markers
        slopes = self.space.table(self.domain.reference.nodes, derivatives=True)[:, :, 0]
        padding = [(0, 0), (0, 3 - self.domain.dimension), (0, 0)]
        self.gradient = self.space.derivative_matrix(mass.space, np.pad(slopes.swapaxes(0, 1), padding))
        self.unit_charge = self.space.halo.summed(self.space.test_against(np.ones(self.domain.node_weights.shape)))
        self.background = np.zeros(self.space.size)
        self._load, self._potential, self._field = self.space.vector(), self.space.vector(), mass.space.vector()

    def norm(self, values: Array) -> float:
        return float(np.sqrt(self.domain.total(values @ values)))

    def set_background(self, kind: str, charges: list[Array]) -> None:
        charge = sum(charges, np.zeros(self.space.size))
        net, gross = self.domain.total(np.array([charge.sum(), sum(abs(each).sum() for each in charges)]))
        if kind == "matched":
            self.background = -charge
        elif kind == "uniform" or (self.closed and abs(net) <= 1e-9 * gross):
            self.background = -net / self.domain.volume * self.unit_charge
        elif self.closed:
            raise InputError(
                f"the species carry a net charge ({net / gross:.2g} of their total), and no wall can take its field "
                'lines, so Gauss\'s law has no solution. Set fields.background = "uniform", or balance the densities.'
            )

    @cached_property
    def solver(self) -> Solver:
        return self._solver_for(-poisson.laplacian(self.space.trial, self.space.test, self.domain.dx))

    def _solver_for(self, form: Any) -> Solver:
        matrix = self.space.matrix(form, self.fixed)
        if self.closed:
            pin(matrix)
        direct = self._solvers.factorisation_for(self.space.halo.global_size)
        return Solver(matrix, "poisson", self._solvers.options, direct, MULTIGRID)

    def weak_divergence(self, load: Array) -> Array:
        """(f, ∇φ), from (f, w)."""
        self._field.array_w[:] = load
        self.gradient.multTranspose(self._field, self._load)
        return np.array(self._load.array_r)

    def residual(self, electric: Array, charge: Array) -> Array:
        residual = self.weak_divergence(self._mass.times(electric)) + charge + self.background
        residual[self.fixed] = 0
        return residual

    def gradient_of(self, potential: Array) -> Array:
        self._potential.array_w[:] = potential
        self.gradient.mult(self._potential, self._field)
        return np.array(self._field.array_r)

    def balanced(self, charge: Array) -> Array:
        """Return the charge with none on the fixed boundaries. Without such, a uniform background cancels its sum."""
        net = self.domain.total(charge.sum()) if self.closed else 0.0
        result = charge - net / self.domain.volume * self.unit_charge
        result[self.fixed] = 0
        return result

    def potential_of(self, charge: Array) -> Array:
        """Return the potential of a charge, which is zero on the fixed boundaries."""
        self._load.array_w[:] = self.balanced(charge)
        self.solver(self._load, self._potential)
        return np.array(self._potential.array_r)

    def moving_potential(self, charge: Array, velocity: Any) -> Array:
        """Return the potential of a charge that moves rigidly."""
        solver = self._solver_for(maxwell.moving_laplacian(self.space.trial, self.space.test, velocity, self.domain.dx))
        self._load.array_w[:] = self.balanced(charge)
        solver(self._load, self._potential)
        return np.array(self._potential.array_r)

    def field_of(self, charge: Array) -> Array:
        return -self.gradient_of(self.potential_of(charge))

    def relative_residual(self, electric: Array, charges: list[Array], energy: float) -> float:
        """The residual over the size of its terms: each charge's, and that of a uniform field with this energy."""
        residual = self.norm(self.residual(electric, sum(charges, np.zeros(self.space.size))))
        scale = sum(map(self.norm, charges)) + np.sqrt(2 * energy / self.domain.volume) * self._gradient_scale
        return residual / scale if residual else 0.0

    @cached_property
    def _gradient_scale(self) -> float:
        """The norm of ∫|∇φ| over the basis functions, roughly."""
        per_node = self.domain.cell_volumes / self.domain.cell_widths * self.domain.order / self.space.cell_size
        return self.norm(self.space.halo.summed(self.space.add_cells(np.repeat(per_node, self.space.cell_size))))
