"""The charge that particles leave on a wall."""

from collections.abc import Sequence

import numpy as np

from femom.arrays import Array
from femom.particles.migration import Crossing
from femom.particles.species import ParticleSpecies


class Landing:
    """Spreads each particle's charge along the walls with some markers, as widely as its kernel reaches.

    Making it and its methods are collective.
    """

    def __init__(self, species: ParticleSpecies, markers: Sequence[int]) -> None:
        self._species, self._markers = species, markers
        domain, reference, pieces = species.domain, species.domain.reference, []
        for facet, marked in enumerate(domain.facets_of(markers).T):
            cells, points = np.flatnonzero(marked), reference.facet_points[facet]
            positions = domain.positions(points, cells)
            weights = domain.facet_geometry(facet, cells)[1] * reference.facet_rule.weights
            weights = weights * domain.circumferences(positions)
            pieces.append((cells, positions, weights, reference.basis(points) * weights[..., None]))
        self._cells, positions, self._weights, self._tests = map(np.concatenate, zip(*pieces))
        self._points = np.ascontiguousarray(positions.reshape(-1, domain.dimension))
        values, areas = np.zeros((self._weights.size, 8)), np.zeros((species.grid.size, 8))
        values[:, 0] = self._weights.ravel()
        species.loops("spread", self._points, values, areas)
        species.grid.combine(areas)
        reached = areas[:, :1] > 1e-9 * domain.maximum(areas[:, 0])
        self._over_area = reached / np.where(reached, areas[:, :1], 1)

    def _deposit(self, rows: Array) -> Array:
        deposit = np.zeros((self._species.grid.size, 4))
        self._species.loops("number", rows, None, deposit)
        return deposit

    def loads(self, crossing: Crossing) -> Array | None:
        """Return ∫ σ ψ ds [cell, node] for the charge that the walls gain, or None if no rank has a particle there."""
        species, domain, weight = self._species, self._species.domain, self._species.equations.weight
        rows = crossing.rows[np.isin(crossing.markers, self._markers)]
        if not (number := domain.total(rows[:, weight].sum())):
            return None
        rows[:, weight + 1 :] = 0
        deposit, sampled = self._deposit(rows), np.zeros((*self._weights.shape, 4))
        species.grid.combine(deposit)
        species.loops("sample", self._points, sampled, deposit * self._over_area)
        density = sampled[..., 0]
        if not domain.total((density * self._weights).sum()) > 1e-6 * number:  # a narrow kernel missed every point
            density = np.ones_like(density)
        density = density * (crossing.sign * species.charge * number / domain.total((density * self._weights).sum()))
        loads = np.zeros(domain.node_weights.shape)
        np.add.at(loads, self._cells, np.einsum("fp,fpn->fn", density, self._tests))
        return loads

    def collapse(self, crossing: Crossing) -> Array | None:
        """Return the change of (ρ, φ) as the particles' clouds go onto the walls, or come off them, if any do."""
        species, space = self._species, self._species.field.potential_space
        if space is None or (loads := self.loads(crossing)) is None:
            return None
        clouds = species.transfer.number_load(self._deposit(crossing.rows[np.isin(crossing.markers, self._markers)]))
        on_walls = space.halo.summed(space.add_cells(loads @ space.table(species.domain.reference.nodes)[:, 0]))
        return on_walls - crossing.sign * species.charge * clouds
