"""Shock capturing and positivity, by smoothing within cells, with a record of where the mass went."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from femom.arrays import Array
from femom.codegen.limiter import LimiterKernel
from femom.discretization.fluid.limiter_rules import RULES, TENUOUS, VACUUM
from femom.fem.domain import Domain
from femom.physics.hierarchy import Hierarchy

VACUUM_REACH = 6  # cells, over which the scheme smears an edge
UNEVEN = 0.4  # the least density at a cell's nodes over the greatest, below which it may near zero between them
MOST_HEATING = 0.1  # in one step, as a share of the momenta that it scales
FILLINGS = 4  # as many cells as a step's stages reach


@dataclass(frozen=True)
class Limited:
    """`moved` [cell, node] is ∫ Γ·∇φ for the displacement Γ of mass within each cell, and its basis functions φ."""

    values: Array
    changed: Array
    moved: Array
    cells: int
    moved_mass: float
    repaired: bool  # whether a cell's mean was changed, and with it its energy
    crossing: float  # the greatest rate at which signals cross a changed cell of this rank that is not tenuous


class Limiter:
    """Keeps every cell's mass, apart from a negative mean, which is filled from its neighbours.

    `peak` is the density that tenuous cells are measured against, and `ceilings` has for each cell the greatest
    momentum that its signals may have if it is tenuous.
    """

    def __init__(self, domain: Domain, hierarchy: Hierarchy, kind: str, peak: float) -> None:
        self._domain = domain
        self._density, self._least_peak, self.peak = hierarchy.closure.density_slot, peak, peak
        self.is_gas = not self._density  # so that speeds are quotients with the density, and shocks are physical
        self.ceilings: Array | float = np.inf
        self._rules = RULES[kind](hierarchy, domain.order)
        self.pays = bool(self._rules.heating)

    @cached_property
    def _kernel(self) -> LimiterKernel:
        return LimiterKernel(self._domain, self._rules)

    def _mean_densities(self, values: Array) -> Array:
        return np.einsum("cn,cn->c", values[..., self._density], self._domain.node_weights) / self._domain.cell_volumes

    def measure(self, values: Array) -> Array:
        """Return the cells' mean densities, and raise `peak` if an inflow or a source has outgrown it. Collective."""
        densities = self._mean_densities(values)
        masses = densities * self._domain.cell_volumes
        mass, squares = self._domain.total(np.array([masses.sum(), masses @ densities]))
        typical = 2.0 ** np.floor(np.log2(squares / mass)) if mass > 0 and squares > 0 else 0.0
        self.peak = max(self._least_peak, typical)
        return densities

    def __call__(self, values: Array, step: float) -> Limited | None:
        """Limit values [cell, node, component] after a step. None if no cell on any rank needs it. Collective."""
        domain, slot = self._domain, self._density
        if not self.is_gas:  # a quick test clears most smooth cold states
            own = values[domain.kept, :, slot]
            most, minus_least = domain.maxima([own.max(initial=-np.inf), -own.min(initial=np.inf)])
            if -minus_least > max(0.5 * most, TENUOUS * self.peak):
                return None
        kernel, densities, limited = self._kernel, self.measure(values), values.copy()
        kernel.inputs["peak"][:] = self.peak
        self._tenuous = (densities < TENUOUS * self.peak) & domain.filled
        inflows = self._fill(limited, densities)
        kernel.inputs["rate"][:], kernel.inputs["ceiling"][:] = step * domain.stiffness, self.ceilings
        if not self.is_gas:  # only an outright shock is damped: doing that to a quiver would make the fluid radiate
            kernel.inputs["rate"] *= self.sticks(densities)
            kernel.inputs["top_speed"][:] = domain.maximum(abs(values[densities > VACUUM * self.peak, :, :slot]))
        changed = self._slow_down(limited) | (False if inflows is None else inflows.any(axis=1))
        kernel("limit", limited)
        changed |= kernel.changed > 0
        change = limited[changed, :, slot] - values[changed, :, slot]
        moved_mass = (abs(change) * abs(domain.node_weights[changed])).sum() / 2
        count, moved_mass, repairs = domain.total(np.array([changed.sum(), moved_mass, (kernel.changed > 1).sum()]))
        if not count:
            return None
        moved, basis = np.zeros(values.shape[:2]), domain.reference.values
        moved[changed] = (change @ basis.T * self._weights[changed]) @ basis
        if inflows is not None:
            moved -= inflows @ domain.reference.facet_means
        crossing = (kernel.speeds * domain.stiffness)[changed & ~self._tenuous].max(initial=0)
        return Limited(limited, changed, moved, int(count), float(moved_mass), bool(repairs), crossing)

    @cached_property
    def _weights(self) -> Array:
        return self._domain.weights(self._domain.reference.rule)

    def _across(self, values: Array) -> Array:
        """[cell, facet]: the neighbours' values, and zero at a wall."""
        domain = self._domain
        return domain.halo.with_ghosts(values)[domain.neighbours[0]] * (domain.mesh.facet_markers < 0)

    def sticks(self, densities: Array) -> Array:
        """Return the cells in which a cold fluid's crossing streams stick together. Collective."""
        near = (densities < TENUOUS * self.peak) & self._domain.filled
        for _ in range(VACUUM_REACH if self._domain.maximum(near) else 0):
            near |= self._across(near).any(axis=1)
        return near

    def _slow_down(self, values: Array) -> Array:
        """Hold a cold fluid's tenuous cells to their ceilings. Return which that changes."""
        slowed = self._tenuous.copy()
        if self.is_gas or not slowed.any():
            return np.zeros(len(values), dtype=bool)
        centres = values[slowed, :, : self._density]
        along = centres[..., : self._domain.dimension]
        excess = np.linalg.norm(along, axis=2, keepdims=True) / self._kernel.inputs["ceiling"][slowed, None, None]
        along /= np.maximum(excess, 1)
        values[slowed, :, : self._density], slowed[slowed.copy()] = centres, (excess > 1).any(axis=(1, 2))
        return slowed

    def _fill(self, values: Array, densities: Array) -> Array | None:
        """Let cells with a negative mass draw on their neighbours. Return what has entered by each facet, if any."""
        domain, slot, inflows = self._domain, self._density, None
        masses = densities * domain.cell_volumes
        for _ in range(FILLINGS):
            if not domain.maximum(masses < 0):
                break
            supply = np.maximum(masses, 0)
            offers = self._across(supply)
            asked = np.minimum(np.maximum(-masses, 0) * (1 + 1e-9) / np.maximum(offers.sum(axis=1), 1e-100), 1)
            requests = self._across(asked)
            granted = 1 / np.maximum(requests.sum(axis=1), 1)
            taken, given = asked[:, None] * offers * self._across(granted), requests * (granted * supply)[:, None]
            donors, gains = given.any(axis=1), taken.sum(axis=1)
            values[donors, :, slot:] *= np.maximum(1 - requests[donors].sum(axis=1), 0)[:, None, None]
            values[gains > 0, :, slot] += (gains / domain.cell_volumes)[gains > 0, None]
            masses, inflows = masses + gains - given.sum(axis=1), taken - given + (0 if inflows is None else inflows)
        return inflows

    def for_stage(self, values: Array) -> Array:
        """Return the values to compute fluxes from, within a step. The state itself is not changed."""
        if not self.is_gas or values[self._domain.kept, :, 0].min(initial=np.inf) > UNEVEN * self.peak:
            return values
        # Between its nodes a polynomial can dip far below them, so all uneven cells are looked at.
        densities = np.ascontiguousarray(values[..., 0].T)
        least, most = densities.min(axis=0), densities.max(axis=0)
        if not (marked := ((least < UNEVEN * most) | (least < TENUOUS * self.peak)) & self._domain.filled).any():
            return values
        kernel, limited = self._kernel, values.copy()
        kernel.changed[:] = marked
        kernel.inputs["ceiling"][:], kernel.inputs["peak"][:] = self.ceilings, self.peak
        kernel("limit_stage", limited)
        return limited

    def _heat(self, values: Array, cells: Array, amounts: Array | float = 0.0) -> Array:
        kernel, cells = self._kernel, cells & self._domain.filled
        kernel.changed[:], kernel.inputs["heating"][:] = cells, amounts
        kernel("heat", values)
        return np.where(cells[:, None], kernel.energies, 0)

    def pay(self, before: Array, limited: Limited, work: Array | float) -> None:
        """Take from the limited values the energy that each cell's limiting has put into the fields and the fluid.

        A cell and its neighbours pay in proportion to their heat. The heat that tenuous cells have had to give up
        goes to all cells. Collective.
        """
        values, changed = limited.values, limited.changed
        energies, means = self._heat(values, changed | self._across(changed).any(axis=1)).T
        debts = np.where(changed, work + energies - self._heat(before, changed)[:, 0], 0)
        means, slowed = np.maximum(means, 0), (debts < 0) & self._tenuous
        refund, debts[slowed] = -self._domain.total(debts[slowed].sum()), 0
        rates = debts / np.maximum(means + self._across(means).sum(axis=1), 1e-200)
        amounts = -rates - self._across(rates).sum(axis=1)
        if refund:
            dense = ~self._tenuous
            amounts[dense] += refund / max(self._domain.total(self._heat(values, dense)[:, 1].sum()), 1e-200)
        self._heat(values, amounts != 0, np.clip(amounts, -MOST_HEATING, MOST_HEATING))
