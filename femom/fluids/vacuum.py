"""The velocity of a cold fluid where there is next to none of it: that of the fluid which is about to arrive."""

from collections.abc import Sequence

import numpy as np

from femom.arrays import Array
from femom.codegen.densities import Densities
from femom.fem import filters
from femom.fem.domain import Domain
from femom.fluids.limiter_rules import VACUUM
from femom.fluids.speeds import Inflows
from femom.symbolic.expression import Scalar

OUTWEIGHED = 1e-2  # a cell with less than this share of a neighbour's density follows that neighbour
LAYERS = 4  # of empty cells that follow, as far as a step's stages reach; those beyond get the mean velocity
INNER_WEIGHT = 0.25  # of the velocity of a cell's mass, against that on its facet
BENDING = 1e-5  # the weight of a polynomial's roughness, when it is fitted to the filled part of a cell


def fitted_velocity(domain: Domain, density: Scalar, velocity: Sequence[Scalar], projected: Array) -> None:
    """Refit the projected velocity [cell, node, component] of partly empty cells to the points that hold fluid."""
    reference, rule = domain.reference, domain.reference.fine_rule
    basis, roughness = reference.basis(rule.points), reference.mass @ filters.viscosity(reference)
    for cells in domain.chunks(len(rule.points)):
        values = domain.evaluate([density, *velocity], rule.points, cells)
        filled = values[..., 0] > VACUUM * values[..., 0].max(axis=1, keepdims=True)
        edge = filled.any(axis=1) & ~filled.all(axis=1)
        tests = basis.T * (filled[edge] * rule.weights)[:, None]
        projected[cells][edge] = np.linalg.solve(tests @ basis + BENDING * roughness, tests @ values[edge, :, 1:])


class Vacuum:
    """`inflows` has the density and the `count` components of the velocity. A state has `size` components."""

    def __init__(self, domain: Domain, count: int, size: int, inflows: Inflows) -> None:
        self._domain, self._count, self._inflows = domain, count, inflows
        self._inner, self._densities = domain.mesh.facet_markers < 0, Densities(domain, size, count)

    def _offered(self, values: Array) -> Array:
        """[cell, facet, component]: the velocity on a facet if the fluid is there, and otherwise that of its mass.

        An empty end of a cell must not pass on its own velocity, which would flow back in and feed on itself.
        """
        reference, count = self._domain.reference, self._count
        masses = abs(values[..., count] @ reference.values.T) * reference.rule.weights / reference.rule.weights.sum()
        momenta = np.einsum("cn,cnj->cj", masses @ reference.values, values[..., :count])[:, None]
        traces = reference.facet_means @ values[..., : count + 1]
        there = abs(traces[..., count:]) / INNER_WEIGHT
        return (there * traces[..., :count] + momenta) / (there + masses.sum(axis=1)[:, None, None] + 1e-200)

    def extend(self, values: Array, time: float, peak: float) -> None:
        """Give cells that are empty, or outweighed by a neighbour, their neighbours' velocity. Collective."""
        domain, count, survey = self._domain, self._count, self._densities(values)
        if not self._inflows and survey.least > OUTWEIGHED * survey.most > 0:
            return
        densities = survey.means
        walls = [(cells, facets, each.mean(axis=1)) for cells, facets, each in self._inflows.at(time)]
        for _, _, entering in walls:  # one that has yet to start still sets the velocity of a vacuum
            entering[:, 0] = np.maximum(entering[:, 0], 1e-100)
        empty = densities <= VACUUM * peak
        own = np.empty((*self._inner.shape, 1 + count))  # [cell, facet]: a weight, and a velocity
        own[..., 0] = np.where(empty, 0, densities)[:, None]
        own[..., 1:] = self._offered(values)
        every = np.concatenate([own.reshape(-1, 1 + count), *(entering for _, _, entering in walls)])
        weight, *momentum = domain.total(np.append(every[:, 0].sum(), every[:, 0] @ every[:, 1:]))
        values[empty & domain.filled, :, :count] = np.divide(momentum, weight or 1)
        for _ in range(LAYERS):
            offers = domain.halo.with_ghosts(own)[domain.neighbours] * self._inner[..., None]
            for cells, facets, entering in walls:
                offers[cells, facets] = entering
            best = offers[..., 0].max(axis=1)
            follows = np.flatnonzero((best > 0) & (empty | (densities < OUTWEIGHED * best)))
            offers, best = offers[follows], best[follows, None]
            weights = offers[..., 0] * (offers[..., 0] > own[follows, :, 0])
            velocity = np.einsum("cf,cfj->cj", weights / weights.sum(axis=1, keepdims=True), offers[..., 1:])[:, None]
            values[follows, :, :count], own[follows, :, 1:] = velocity, velocity
            own[follows, :, 0] = np.where(empty[follows, None], OUTWEIGHED * best, own[follows, :, 0])
