"""The current that carries a change of charge within a cell, so that Gauss's law needs no projection."""

import numpy as np

from femom.arrays import Array
from femom.fem.space import Space


def displacement_matrix(electric: Space) -> Array:
    """[node, unknown]: takes ∫ Γ·∇φ, for a cell's basis functions φ, to ∫ Γ·w for those of E.

    Of all such Γ it takes the least on the regular cell, which does not depend on how the vertices are numbered. Piola
    maps cancel in both integrals, so one matrix serves every cell.
    """
    reference, dimension = electric.domain.reference, electric.domain.dimension
    rule = reference.fine_rule
    metric = np.eye(dimension) - (reference.cell_type != "quadrilateral") / (dimension + 1)
    slopes = reference.basis_gradient(rule.points)
    tests = np.einsum("ab,bpn,p->apn", metric, slopes, rule.weights)
    stiffness = np.einsum("apn,apm->nm", tests, slopes)
    loads = np.einsum("apn,pak->nk", tests, electric.table(rule.points)[:, :dimension])
    return np.linalg.solve(stiffness + 1, loads)  # the added ones fix the constant, which no Γ depends on
