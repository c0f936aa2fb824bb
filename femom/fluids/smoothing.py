"""Winning back the orders of accuracy that the exact closure loses at each level of its hierarchy.

Each level differentiates the one above it, and so amplifies that level's error at the scale of the cells. The facet
terms damp only the part of that error which jumps. This term damps all of it: it pulls each cell's polynomial towards
the polynomial of one degree more that fits the cell and its neighbours. A smooth solution hardly feels that.
"""

import numpy as np
from firedrake.petsc import PETSc

from femom.arrays import Array
from femom.codegen.variables import CellVariable, Definition, Variable, Variables
from femom.fem.domain import Domain
from femom.physics.indices import multi_indices
from femom.system.derived import cell_matrix, computed


def roughness_matrices(domain: Domain) -> Array:
    """[cell, node, k]: u − its fit, from the nodes of the cell and then those of its neighbours."""
    reference, (neighbours, far_facets) = domain.reference, domain.neighbours
    rule, size = reference.fine_rule, reference.size
    values = reference.basis(rule.points)
    positions = domain.halo.with_ghosts(domain.positions(reference.nodes))
    weights = domain.halo.with_ghosts(domain.weights(rule))
    middles = positions[:, reference.facet_nodes].mean(axis=2)
    powers = np.array(multi_indices(domain.dimension, domain.order + 1))
    patches = np.column_stack([np.arange(domain.cell_count), neighbours])
    result = np.empty((domain.cell_count, size, patches.shape[1] * size))
    for cells in domain.chunks(8 * len(rule.points)):
        patch = patches[cells]
        # Matching the middles of shared facets carries a neighbour across a periodic seam.
        seams = np.pad(middles[cells] - middles[neighbours[cells], far_facets[cells]], [(0, 0), (1, 0), (0, 0)])
        offsets = positions[patch] + (seams - positions[cells].mean(axis=1, keepdims=True))[:, :, None]
        offsets /= abs(offsets).max(axis=(1, 2, 3), keepdims=True)
        tests = values.T * weights[patch][:, :, None]
        roots = np.linalg.cholesky(tests @ values).swapaxes(-1, -2)
        monomials = np.linalg.solve(
            roots.swapaxes(-1, -2), tests @ ((values @ offsets)[..., None, :] ** powers).prod(axis=-1)
        )
        basis = np.linalg.qr(monomials.reshape(len(patch), -1, len(powers)))[0].reshape(monomials.shape)
        fit = np.linalg.solve(roots[:, 0], basis[:, 0])[:, None] @ (basis.swapaxes(-1, -2) @ roots)
        result[cells] = np.eye(*result.shape[1:]) - fit.swapaxes(1, 2).reshape(len(patch), size, -1)
    return result


def roughness(variables: Variables, fluid: CellVariable, rate: float, spared: int) -> CellVariable:
    """Return a rate times what the fit misses. `spared` is the density: changing it would break Gauss's law."""
    domain, rough = fluid.domain, variables.cell_variable(fluid.size, fluid.domain)
    matrices, rough.values = rate * roughness_matrices(domain), np.zeros(fluid.shape)
    stencil = np.column_stack([np.arange(domain.cell_count), domain.neighbours[0]])
    smoothed = np.arange(fluid.size) != spared

    def update(state: Array) -> None:
        around = domain.halo.with_ghosts(fluid.values)[stencil]
        around -= fluid.values[:, None, :1]  # so that a constant gives exactly zero
        np.multiply(matrices @ around.reshape(len(around), -1, fluid.size), smoothed, out=rough.values)

    def derivative() -> dict[Variable, PETSc.Mat]:
        blocks = matrices.reshape(*fluid.shape[:2], stencil.shape[1], -1)
        blocks = np.einsum("cnsm,ij->csnimj", blocks, np.diag(1.0 * smoothed)).reshape(stencil.size, -1)
        return {fluid: cell_matrix(rough, stencil[:, 0].repeat(stencil.shape[1]), fluid, blocks, stencil.ravel())}

    rough.definition = Definition([fluid], computed(update), derivative)
    return rough
