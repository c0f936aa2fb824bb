"""Turning a part of a fluid into particles with the same mass, momentum and energy."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from femom.arrays import Array
from femom.fem.domain import at_positions
from femom.fem.reference import quadrature
from femom.hybrid.matching import match
from femom.hybrid.particles import HandedParticles
from femom.particles.sampling import uniform
from femom.symbolic.expression import symbols
from femom.symbolic.variables import bind

HIGHEST_RULE = {"interval": 999, "quadrilateral": 199, "triangle": 50, "tetrahedron": 20}
NEGLIGIBLE = 1e-6  # of the peak density: a cell that would give less gives nothing
GATHERED = 0.02  # of a full cell: so much is worth handing over, even if it is less than a particle
HOLLOW = 0.05  # of a cell's mean density, below which the quotients of its polynomials are not trusted
STRIDES = np.array([(math.sqrt(5) - 1) / 2, math.sqrt(2) - 1])  # their multiples fill the unit square evenly
BROADENING = 1.6
PARTICLES_PER_CHUNK = 100_000


@dataclass(frozen=True)
class Plan:
    """This rank's cells that give mass. Each has a quadrature rule's places, and so many momenta at each."""

    cells: Array
    degrees: Array
    momenta: Array
    counts: Array


def normal_draws(ids: Array, dimensions: int) -> tuple[Array, Array]:
    """Return evenly spread vectors [..., momentum, axis] and their weights, which stand for a normal distribution.

    The ids [..., momentum] stagger the places against each other. Each place has the exact mean and covariance.
    """
    count = ids.shape[-1]
    if count == 1:
        return np.zeros((*ids.shape, dimensions)), np.ones(ids.shape)
    shifts = np.stack([uniform(0, ids[..., :1], axis) for axis in range(dimensions)], axis=-1)
    shifts[..., 0] = (ids[..., :1] // count * STRIDES[0] + 0.25) % 1 / count
    spread = BROADENING ** (1 / dimensions) if count >= 8 * dimensions else 1  # the tails get lighter particles
    draws = spread * ndtri(
        np.maximum((shifts + np.arange(count)[:, None] * [1 / count, *STRIDES][:dimensions]) % 1, 1e-9)
    )
    weights = np.exp((1 / spread**2 - 1) / 2 * (draws**2).sum(axis=-1, keepdims=True))
    weights /= weights.sum(axis=-2, keepdims=True)
    draws -= (weights * draws).sum(axis=-2, keepdims=True)
    root = np.linalg.cholesky(draws.swapaxes(-1, -2) @ (weights * draws) + 1e-14 * np.eye(dimensions))
    return np.linalg.solve(root, draws.swapaxes(-1, -2)).swapaxes(-1, -2), weights[..., 0]


class Conversion:
    """Particles sit at the points of symmetric quadrature rules, so they are the same on any number of ranks."""

    def __init__(self, particles: HandedParticles) -> None:
        self._particles, self._fluid, self._domain = particles, particles.fluid, particles.domain
        fluid = self._fluid
        self._draw = symbols("draw", fluid.dimensions)
        momentum, moments = fluid.closure.sampled(fluid.hierarchy.state, self._draw)
        indices, count = particles.equations.indices, fluid.dimensions
        self._sampled = [*momentum, *(0 if any(index[count:]) else moments[index[:count]] for index in indices)]
        hierarchy = fluid.hierarchy
        energy, *momenta = (each * fluid.inertia for each in (hierarchy.energy, *hierarchy.momentum()))
        self._totals = [energy, hierarchy.state[fluid.closure.density_slot], *momenta]

    def _degree_for(self, places: int) -> int:
        """The least degree of a rule with about so many points, all of positive weight."""
        cell_type, dimension = self._domain.mesh.cell_type, self._domain.dimension
        if not places:  # a trace of mass needs no shape
            return 1
        if cell_type in ("interval", "quadrilateral"):
            return min(2 * max(round(places ** (1 / dimension)), 2) - 1, HIGHEST_RULE[cell_type])
        for degree in range(3, HIGHEST_RULE[cell_type]):
            weights = quadrature(cell_type, degree).weights
            if len(weights) >= 0.85 * places and weights.min() > 0:
                return degree
        return HIGHEST_RULE[cell_type]

    def plan(self, densities: Array, surrounding: Array, urgent: Array) -> Plan:
        """Decide on the particles, given the mean density that each cell is to give, and that of the plasma there.

        A cell with too little for a particle keeps it, unless it is urgent.
        """
        domain, particles = self._domain, self._particles
        # A tenuous plasma gets lighter particles, or it would have none.
        weights = particles.typical_weight * np.sqrt(np.clip(surrounding, NEGLIGIBLE, 1))
        wanted = densities * domain.cell_measures * domain.mean_circumference / weights
        cells = np.flatnonzero((densities > NEGLIGIBLE) & (urgent | (wanted > min(1, GATHERED * particles.per_cell))))
        wanted = wanted[cells]
        momenta = np.ones(len(cells), dtype=int)
        if particles.per_place > 1:  # a small mass keeps its places, which follow its shape, and has fewer momenta
            halvings = np.maximum(np.floor(np.log2(particles.per_cell / wanted) - 0.0123), 0).astype(int)
            momenta = np.maximum(particles.per_place >> halvings, self._fluid.dimensions + 1)
        places, kinds = np.unique(np.floor(wanted / momenta + 0.5123).astype(int), return_inverse=True)
        degrees = np.array([self._degree_for(each) for each in places.tolist()], dtype=int)
        sizes = np.array([len(quadrature(domain.mesh.cell_type, each).weights) for each in degrees.tolist()], dtype=int)
        return Plan(cells, degrees[kinds], momenta, sizes[kinds] * momenta)

    def _cell_totals(self, values: Array, cells: Array, time: float) -> Array:
        """[cell, TOTALS] of values in these cells, by the quadrature that the fluid's own totals have."""
        domain, rule = self._domain, self._domain.reference.rule
        state = bind(self._fluid.hierarchy.state, np.moveaxis(domain.reference.values @ values, -1, 0))
        densities = domain.evaluate(self._totals, rule.points, cells, time, state)
        return np.einsum("cp,cpe->ce", domain.weights(rule, cells), densities)

    def _first_ids(self, plan: Plan, first: int) -> Array:
        """The id of each cell's first particle, when they are numbered in the mesh's own order of cells."""
        comm, names = self._domain.comm, self._domain.mesh.cell_ids[plan.cells]
        every_name, counts = (np.concatenate(comm.allgather(each)) for each in (names, plan.counts))
        order = np.argsort(every_name)
        return first + (np.cumsum(counts[order]) - counts[order])[np.searchsorted(every_name[order], names)]

    def _chunks(self, plan: Plan) -> Iterator[Array]:
        """Yield the places in the plan of cells whose particles are laid out alike."""
        for degree, momenta in np.unique([plan.degrees, plan.momenta], axis=1).T:
            members = np.flatnonzero((plan.degrees == degree) & (plan.momenta == momenta))
            pieces = min(plan.counts[members].sum() // PARTICLES_PER_CHUNK + 1, len(members))
            yield from np.array_split(members, pieces)

    def particles(
        self, plan: Plan, before: Array, after: Array, whole_loss: Array, time: float, first_id: int
    ) -> tuple[Array, Array]:
        """Return the ids and rows that make up for a change of the fluid's values. Collective.

        `whole_loss` is that of this rank's TOTALS, with the cells that give too little for a particle.
        """
        equations, cells = self._particles.equations, plan.cells
        lost = self._cell_totals(before[cells], cells, time) - self._cell_totals(after[cells], cells, time)
        firsts, none = self._first_ids(plan, first_id), np.zeros(0, dtype=np.int64)
        found = [(none, none, np.zeros((0, equations.size)))]
        for members in self._chunks(plan):
            ids = firsts[members, None] + np.arange(plan.counts[members[0]])
            chunk, by_place = cells[members], ids.reshape(len(members), -1, plan.momenta[members[0]])
            rows = self._sample(before[chunk], after[chunk], chunk, int(plan.degrees[members[0]]), by_place)
            masses = rows[..., equations.weight].sum(axis=1)
            rows[..., equations.weight :] *= (lost[members, 1] / masses)[:, None, None]
            kept = rows[..., equations.weight] > 0
            found.append((np.broadcast_to(members[:, None], ids.shape)[kept], ids[kept], rows[kept]))
        groups, ids, rows = map(np.concatenate, zip(*found))
        rest = self._particles.over_rings(whole_loss - lost.sum(axis=0))  # each cell keeps all its momenta
        match(self._particles, rows, groups, lost, rest, time)
        return ids, rows

    def _sample(self, before: Array, after: Array, cells: Array, degree: int, ids: Array) -> Array:
        """Rows [cell, particle, entry] that stand for the difference of the values in some cells.

        `ids` is [cell, place, momentum].
        """
        domain, equations, slot = self._domain, self._particles.equations, self._fluid.closure.density_slot
        rule = quadrature(domain.mesh.cell_type, degree)
        basis = domain.table(domain.reference.element, rule.points)[:, 0]
        order = domain.reference.portable_order(rule.points, domain.mesh.vertex_order[cells])[..., None]

        def in_order(values: Array) -> Array:
            return np.take_along_axis(values, order, axis=1)

        weights = domain.weights(rule, cells)[..., None] * np.ones((len(rule.weights), 1))
        masses = in_order(np.maximum(basis @ (before - after)[..., slot, None], 0) * weights)
        masses = np.where(masses.sum(axis=1, keepdims=True) > 0, masses, in_order(weights))
        means = (domain.node_weights[cells, None] @ before) / domain.cell_volumes[cells, None, None]
        values = in_order(basis @ before)
        values = np.where(values[..., slot, None] > HOLLOW * means[..., slot, None], values, means)
        draws, odds = normal_draws(ids, equations.momenta)
        known = bind(self._fluid.hierarchy.state, np.moveaxis(values[:, :, None], -1, 0))
        sampled = at_positions(
            self._sampled, draws[..., :0], others=known | bind(self._draw, np.moveaxis(draws, -1, 0))
        )
        momenta, moments = sampled[..., : equations.momenta], sampled[..., equations.momenta :]
        moments *= (odds * (moments[..., 0] > 0))[..., None]
        moments *= (masses / np.maximum(moments[..., 0].sum(axis=-1, keepdims=True), 1e-300))[..., None]
        positions = in_order(domain.positions(rule.points, cells))[:, :, None].repeat(ids.shape[2], axis=2)
        return np.concatenate([momenta, positions, moments], axis=-1).reshape(len(cells), -1, equations.size)
