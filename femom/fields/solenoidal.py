"""The divergence of B: its size, and its removal from the initial field."""

import numpy as np
from firedrake.petsc import PETSc

from femom.arrays import Array
from femom.solvers.linear import MULTIGRID, Shell, Solver, factorisation
from femom.solvers.mass import Mass


class Divergence:
    def __init__(self, mass: Mass) -> None:
        self._mass, self._space, self._domain = mass, mass.space, mass.space.domain
        rule, dimension = self._domain.reference.rule, self._domain.dimension
        slopes = self._space.table(rule.points, derivatives=True)
        table = sum(slopes[axis, :, axis] for axis in range(dimension)) * np.sqrt(rule.weights)[:, None]
        modes, singular, _ = np.linalg.svd(table, full_matrices=False)
        modes = modes[:, singular > 1e-9 * singular[0]]
        self._rows = modes.T @ table  # the coefficients of div B in an orthonormal basis
        self._integral = np.sqrt(rule.weights) @ modes
        node_spacing = self._domain.cell_widths / self._domain.order
        self._weights = node_spacing**2 * rule.weights.sum() / self._domain.cell_volumes

    def norm(self, local: Array) -> float:
        """The L2 norm of div B times the distance between nodes."""
        squares = ((local[self._space.cell_dofs] @ self._rows.T) ** 2).sum(axis=1)
        return float(np.sqrt(self._domain.total(squares @ self._weights)))

    def removed(self, field: Array) -> Array:
        """The nearest field without divergence, in the norm of the energy."""
        space, mass = self._space, self._mass
        if self._domain.dimension == 1:
            along = mass.project([1, 0, 0], "")
            mean = self._domain.total(mass.times(along) @ field) / (2 * mass.energy(along))
            return np.where(np.arange(space.size) < space.halo.owned_starts[1], mean * along, field)
        if self.norm(space.halo.with_ghosts(field)) <= 1e-14 * np.sqrt(mass.energy(field)):
            return field
        cells = np.arange(self._domain.cell_count)
        divergence = space.matrix_from_rows(np.tile(self._rows, (len(cells), 1)), np.repeat(cells, len(self._rows)))
        work, residual = divergence.createVecs()
        multiplier = residual.duplicate()

        def corrected(x: PETSc.Vec) -> Array:
            divergence.multTranspose(x, work)
            return mass.solve(work.array_r)

        def apply(values: Array, y: PETSc.Vec) -> None:
            work.array_w[:] = values
            divergence.mult(work, y)

        lumped = divergence.copy()
        work.array_w[:] = mass.diagonal() ** -0.5
        lumped.diagonalScale(None, work)
        laplacian = lumped.matMult(lumped.transpose(PETSc.Mat()))
        laplacian.shift(1e-9 * laplacian.getDiagonal().min()[1])  # singular on a mesh without walls
        inner = factorisation(self._domain.comm.size, 2) if self._domain.dimension == 2 else mass.direct or MULTIGRID
        schur = Shell(lambda x, y: apply(corrected(x), y)).matrix(residual)
        # Each pass gains eight digits, which the inner solves can deliver.
        solver = Solver(schur, "divergence", mass.options, None, {**inner, "ksp_rtol": 1e-8}, laplacian)
        signs = np.sign(np.linalg.det(self._domain.jacobians(self._domain.reference.nodes[:1])))
        total = (signs * self._integral).ravel()
        total_squared = self._domain.total(total @ total)
        for _ in range(2):
            apply(field, residual)
            if not self._domain.mesh.markers:  # without walls the divergence sums to zero, but for round-off
                residual.array[:] -= total * (self._domain.total(residual.array_r @ total) / total_squared)
            solver(residual, multiplier)
            field = field - corrected(multiplier)
        return field
