"""Keeping a few small cells from setting the step of light waves.

A step that is implicit in those cells amounts to adding ℓ² (ε curl E, curl w) there to the mass matrix, for a length ℓ
that light crosses in a fraction of the step. Here that term takes only what a polynomial misses of curl E, on patches
as large as a usual cell. So it keeps the order, and since it has no part in gradients, Gauss's law.
"""

from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import csr_array

from femom.arrays import Array
from femom.fem.domain import Domain
from femom.fem.space import Space
from femom.fem.weight import Weight
from femom.solvers.linear import Solver, factorisation
from femom.solvers.mass import Mass
from femom.solvers.sparse import matrix_sum, petsc_matrix

SMALL = 0.6  # of the usual width
# By dimension, the frequency that the term allows, over `Domain.stiffness` of a cell with that width. Light on
# tetrahedra stays further below that bound, so there the term itself would set the step.
SLOWED = {1: 0.25, 2: 0.25, 3: 0.15}
OFFSET = 0.381966  # of the grid of patches, so that no cell of a regular mesh lies on its lines


def small_width(domain: Domain) -> float:
    """Return the width below which a cell counts as small. Collective."""
    measures = domain.cell_measures
    logarithms, measure = domain.total(np.array([measures @ np.log(domain.cell_widths), measures.sum()]))
    return SMALL * float(np.exp(logarithms / measure))


def _patches(domain: Domain, width: float) -> tuple[Array, float, Array, Array]:
    """Return the centres and the radius of balls that cover the small cells, and pairs of a ball and a cell in it."""
    corners = domain.positions(domain.reference.vertices)
    middles, measures = corners.mean(axis=1), domain.cell_measures
    radii = np.linalg.norm(corners - middles[:, None], axis=2).max(axis=1)
    radius = width * domain.total(measures @ (radii / domain.cell_widths)) / domain.total(measures.sum())
    own = np.unique(np.round(middles[domain.cell_widths < width] / radius - OFFSET), axis=0)
    centres = (np.unique(np.vstack(domain.comm.allgather(own)), axis=0) + OFFSET) * radius
    from scipy.spatial import KDTree  # slow to import

    near = KDTree(centres).query_ball_point(middles, radius + radii)
    cells = np.repeat(np.arange(len(near)), [len(each) for each in near])
    return centres, radius, np.concatenate([np.array(each, dtype=int) for each in near]), cells


class Misfit:
    """The term is the least |W E − P y|² over the patches' polynomials y. The columns of P are orthonormal.

    Its matrix would be dense on each patch, so y stays among the unknowns: after those of E, on the last rank.
    """

    def __init__(self, mass: Mass, magnetic: Space, curl: Any, width: float) -> None:
        domain, comm, rule = magnetic.domain, magnetic.domain.comm, magnetic.domain.reference.rule
        centres, radius, patches, cells = _patches(domain, width)
        length = width / (SLOWED[domain.dimension] * (domain.order + 1) * (domain.order + 2))
        shares = mass.cell_weights[cells] / np.bincount(cells, minlength=1)[cells]
        roots = length * np.sqrt(domain.weights(rule, cells) * shares[:, None])  # [pair, point]

        powers = [each for each in product(range(domain.order), repeat=domain.dimension) if sum(each) < domain.order]
        offsets = (domain.positions(rule.points, cells) - centres[patches, None]) / radius
        values = (offsets[:, :, None] ** np.array(powers)).prod(axis=3) * roots[..., None]
        for _ in range(2):  # the second pass removes the first one's round-off
            grams = np.zeros((len(centres), len(powers), len(powers)))
            np.add.at(grams, patches, values.swapaxes(1, 2) @ values)
            sizes, directions = np.linalg.eigh(domain.total(grams))
            values = values @ (directions / np.sqrt(np.maximum(sizes, 1e-15 * sizes[:, -1:]))[:, None])[patches]

        # Each cell's rows, one for every point and component, are folded into as few as it has columns.
        basis = magnetic.piola_array(domain.jacobians(rule.points, cells)) @ magnetic.table(rule.points)
        fits = np.einsum("cpm,ij->cpijm", values, np.eye(3)).reshape(*roots.shape, 3, count := 3 * len(powers))
        rows = np.concatenate([basis * roots[..., None, None], fits], axis=3)
        rows = rows.reshape(len(cells), 3 * len(rule.points), magnetic.cell_size + count)
        rows = np.asarray(np.linalg.qr(rows, mode="r"))[:, : magnetic.cell_size + (not domain.mesh.affine) * count]
        rows, each = rows.reshape(-1, rows.shape[2]), rows.shape[1]
        self._curls = magnetic.matrix_from_rows(rows[:, :-count], cells.repeat(each)).matMult(curl)
        columns = (count * patches.repeat(each)[:, None] + np.arange(count)).ravel()
        entries = rows[:, -count:].ravel(), columns, count * np.arange(len(rows) + 1)
        self.size = count * len(centres) * (comm.rank == comm.size - 1)
        self._fits = petsc_matrix(csr_array(entries, shape=(len(rows), count * len(centres))), self.size, comm)
        (self._electric, self._rows), self._polynomials = self._curls.createVecs(), self._fits.createVecRight()

    def times(self, electric: Array) -> Array:
        """Return the term's product with E, in an array that the next call reuses."""
        self._electric.array_w[:] = electric
        self._curls.mult(self._electric, self._rows)
        self._fits.multTranspose(self._rows, self._polynomials)
        self._polynomials.scale(-1)
        self._fits.multAdd(self._polynomials, self._rows, self._rows)
        self._curls.multTranspose(self._rows, self._electric)
        return np.asarray(self._electric.array_r)

    def matrix(self) -> PETSc.Mat:
        """Return the term's own matrix, Wᵀ (1 − P Pᵀ) W."""
        fitted = self._fits.transposeMatMult(self._curls)
        return matrix_sum([self._curls.transposeMatMult(self._curls), -fitted.transposeMatMult(fitted)])

    def added_to(self, matrix: Any) -> Any:
        """Return the definite matrix on E and y that has the term beside a mass matrix."""
        (own, every), (more, extra) = matrix.sizes[0], self._fits.sizes[1]

        def placing(count: int, first: int) -> Any:
            entries = np.ones(count), first + np.arange(count), np.arange(count + 1)
            return petsc_matrix(csr_array(entries, shape=(count, every + extra)), own + more, matrix.comm)

        electric = placing(own, matrix.getOwnershipRange()[0])
        misfit = self._curls.matMult(electric)
        misfit.axpy(-1, self._fits.matMult(placing(more, every)))
        result = misfit.transposeMatMult(misfit)
        result.axpy(1, matrix.ptap(electric))
        return result


class GradedMass(Mass):
    """A mass matrix with the small cells' term, which is always factorised."""

    def __init__(self, plain: Mass, misfit: Misfit) -> None:
        vars(self).update(vars(plain))
        self.misfit, domain = misfit, plain.space.domain
        self.direct = factorisation(domain.comm.size, domain.dimension)

    def staged(self, weight: Weight) -> Mass:
        return GradedMass(super().staged(weight), self.misfit)

    def times(self, values: Array) -> Array:
        product = super().times(values) + self.misfit.times(values)
        product[self.fixed] = 0
        return product

    def whole(self) -> PETSc.Mat:
        return matrix_sum([self.matrix, self.misfit.matrix()])

    def added_energy(self, values: Array) -> float:
        return float(self.space.domain.total(self.misfit.times(values) @ values)) / 2

    @cached_property
    def solver(self) -> Solver:
        matrix = self.misfit.added_to(self.matrix)
        matrix.zeroRowsColumns(self.space.halo.global_numbers[self.fixed])
        return Solver(matrix, self.name, self.options, self.direct)

    @cached_property
    def _vectors(self) -> tuple[Any, Any]:
        load, solution = self.solver.ksp.getOperators()[0].createVecs()
        load.set(0)
        return load, solution


def with_small_cells(mass: Mass, magnetic: Space, curl: Any) -> Mass:
    """Return the mass matrix of E with the term, or as it is if no cell is small. Collective."""
    domain, width = magnetic.domain, small_width(magnetic.domain)
    return GradedMass(mass, Misfit(mass, magnetic, curl, width)) if domain.maximum(domain.cell_widths < width) else mass
