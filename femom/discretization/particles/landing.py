"""The charge that particles leave on a dielectric."""

import numpy as np

from femom.arrays import Array
from femom.discretization.particles.solver import ParticleSolver
from femom.discretization.surface_charge import SurfaceCharge


class Landing:
    """Spreads each particle's charge along one of the walls that hold charge, as widely as its kernel reaches."""

    def __init__(self, species: ParticleSolver, surface: SurfaceCharge, column: int) -> None:
        """Collective."""
        self._species, self._surface, self._column = species, surface, column
        self._markers = list(surface.walls.values())[column]
        domain, reference, pieces = surface.domain, surface.domain.reference, []
        for facet, marked in enumerate(domain.facets_of(self._markers)[surface.cells].T):
            cells, points = surface.cells[marked], reference.facet_points[facet]
            positions = domain.positions(points, cells)
            weights = domain.facet_geometry(facet, cells)[1] * reference.facet_rule.weights
            weights = weights * domain.circumferences(positions)
            pieces.append((np.flatnonzero(marked), positions, weights, reference.basis(points) * weights[..., None]))
        self._rows, positions, self._weights, self._tests = map(np.concatenate, zip(*pieces))
        self._points = np.ascontiguousarray(positions.reshape(-1, domain.dimension))
        values, areas = np.zeros((self._weights.size, 8)), np.zeros((species.grid.size, 8))
        values[:, 0] = self._weights.ravel()
        species.loops("spread", self._points, values, areas)
        species.grid.combine(areas)
        reached = areas[:, :1] > 1e-9 * domain.maximum(areas[:, 0])
        self._over_area = reached / np.where(reached, areas[:, :1], 1)

    def __call__(self, state: Array, rows: Array, markers: Array, sign: int) -> None:
        """Add to the surface's block `sign` times the charge of those rows that are at this wall. Collective."""
        species, total, weight = self._species, self._surface.domain.total, self._species.equations.weight
        rows = rows[np.isin(markers, self._markers)]
        if not (number := total(rows[:, weight].sum())):
            return
        rows[:, weight + 1 :] = 0
        deposit, sampled = np.zeros((species.grid.size, 4)), np.zeros((*self._weights.shape, 4))
        species.loops("deposit", rows, None, deposit)
        species.grid.combine(deposit)
        species.loops("sample", self._points, sampled, deposit * self._over_area)
        density = sampled[..., 0]
        if not total((density * self._weights).sum()) > 1e-6 * number:  # the kernel fell between the wall's points
            density = np.ones_like(density)
        density = density * (sign * species.charge * number / total((density * self._weights).sum()))
        loads = np.zeros(self._surface.shape[:2])
        np.add.at(loads, self._rows, np.einsum("fp,fpn->fn", density, self._tests))
        self._surface.add(state, self._column, loads)
