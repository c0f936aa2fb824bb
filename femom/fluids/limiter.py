"""Shock capturing and positivity, by smoothing within cells, with a record of where the mass went."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from femom.arrays import Array
from femom.codegen.densities import Densities, Survey
from femom.codegen.limiter import CELL_INPUTS, LimiterKernel
from femom.codegen.program import Place, Program
from femom.fem.domain import Domain
from femom.fluids.limiter_rules import RULES, TENUOUS, VACUUM
from femom.physics.hierarchy import Hierarchy

SIGNIFICANT = 1e-3  # of the peak density: less than this is never handed over, and may go on gathering
VACUUM_REACH = 6  # cells, over which the scheme smears an edge
MOST_HEATING = 0.1  # in one step, as a share of the momenta that it scales
FILLINGS = 4  # as many cells as a step's stages reach


@dataclass
class Limited:
    """What a limiter has made of the values `before`."""

    values: Array
    before: Array
    changed: Array
    inflows: Array | None  # [cell, facet]: the mass that has come from the neighbours
    cells: int
    moved_mass: float
    repaired: bool  # whether a cell's mean was changed, and with it its energy
    crossing: float  # the greatest rate at which signals cross a changed cell that is not tenuous


class Limiter:
    """Keeps every cell's mass, apart from a negative mean, which is filled from its neighbours.

    `peak` is the density that tenuous cells are measured against. The "ceiling" of `inputs` has for each cell the
    greatest momentum that its signals may have if it is tenuous.
    """

    found_even = False  # whether the last cold state's density was nowhere below half of its greatest

    def __init__(self, domain: Domain, hierarchy: Hierarchy, kind: str, peak: float) -> None:
        self._domain = domain
        self._density, self._least_peak, self.peak = hierarchy.closure.density_slot, peak, peak
        self.is_gas = not self._density  # so that speeds are quotients with the density, and shocks are physical
        self._densities = Densities(domain, hierarchy.closure.size, self._density)
        self._inputs, self._step = np.zeros((domain.cell_count, len(CELL_INPUTS))), 0.0
        self.inputs = dict(zip(CELL_INPUTS, self._inputs.T))
        self.inputs["ceiling"][:], self.inputs["peak"][:] = np.inf, peak
        self._rules = RULES[kind](hierarchy, domain.order)
        self.restores_energy = bool(self._rules.heating)

    @cached_property
    def _kernel(self) -> LimiterKernel:
        return LimiterKernel(self._domain, self._rules, self._inputs, TENUOUS)

    def _follow_peak(self, survey: Survey) -> None:
        mass, squares = survey.mass, survey.squares
        typical = 2.0 ** (math.frexp(squares / mass)[1] - 1) if mass > 0 and squares > 0 else 0.0
        if (peak := max(self._least_peak, typical)) != self.peak:
            self.inputs["peak"][:] = self.peak = peak

    def measure(self, values: Array) -> Array:
        """Return the cells' mean densities, and raise `peak` if an inflow or a source has outgrown it. Collective."""
        survey = self._densities(values)
        self._follow_peak(survey)
        return survey.means.copy()

    def __call__(self, values: Array, step: float) -> Limited | None:
        """Limit values [cell, node, component] after a step. None if no cell on any rank needs it. Collective."""
        domain, values = self._domain, np.ascontiguousarray(values)
        survey = self._densities(values)
        self.found_even = not self.is_gas and survey.least > max(0.5 * survey.most, TENUOUS * self.peak)
        if self.found_even:
            return None  # as with most smooth cold states
        self._follow_peak(survey)
        kernel, densities, inputs = self._kernel, survey.means, self.inputs
        if step != self._step or not self.is_gas:
            inputs["rate"][:], self._step = step * domain.stiffness, step
        self._means, inflows = densities, None
        if self.is_gas and survey.least_mean >= 0:
            limited = kernel.limit(values, in_place=False)
        else:
            inflows = self._fill(limited := values.copy(), densities)
            if not self.is_gas:  # only an outright shock is damped: doing that to a quiver would make the fluid radiate
                inputs["rate"] *= self.sticks(densities)
                inputs["top_speed"][:] = domain.maximum(abs(values[densities > VACUUM * self.peak, :, : self._density]))
            changed = self._slow_down(limited) | (False if inflows is None else inflows.any(axis=1))
            kernel.limit(limited, in_place=True)
            np.maximum(kernel.changed, changed, out=kernel.changed)
        if limited is values and domain.comm.size == 1:
            return None
        sums = kernel.tally(values, limited, densities)
        if domain.comm.size > 1:
            every = np.array(domain.comm.allgather(sums))
            sums = np.append(every[:, :3].sum(axis=0), every[:, 3].max())
        count, moved_mass, repairs, crossing = sums.tolist()
        if not count:
            return None
        limited = limited.copy() if limited is values else limited
        return Limited(limited, values, kernel.changed > 0, inflows, int(count), moved_mass, bool(repairs), crossing)

    def moved(self, limited: Limited) -> Array:
        """[cell, node]: ∫ Γ·∇φ for the displacement Γ of mass within each cell, and its basis functions φ."""
        changed, reference, slot = limited.changed, self._domain.reference, self._density
        moved, change = np.zeros(limited.values.shape[:2]), limited.values[changed] - limited.before[changed]
        moved[changed] = (change[..., slot] @ reference.values.T * self._weights[changed]) @ reference.values
        return moved if limited.inflows is None else moved - limited.inflows @ reference.facet_means

    @property
    def _tenuous(self) -> Array:
        """The cells that were so before the last limiting."""
        return (self._means < TENUOUS * self.peak) & self._domain.filled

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
        slowed = self._tenuous
        if self.is_gas or not slowed.any():
            return np.zeros(len(values), dtype=bool)
        centres = values[slowed, :, : self._density]
        along = centres[..., : self._domain.dimension]
        excess = np.linalg.norm(along, axis=2, keepdims=True) / self.inputs["ceiling"][slowed, None, None]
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
        return self._kernel.limit_stage(np.ascontiguousarray(values)) if self.is_gas else values

    def record_stage(self, program: Program, values: Place) -> Place:
        """Have a program do as `for_stage`."""
        return self._kernel.record_stage(program, values)

    def _heat(self, values: Array, cells: Array, amounts: Array | float = 0.0) -> Array:
        kernel, cells = self._kernel, cells & self._domain.filled
        kernel.changed[:], self.inputs["heating"][:] = cells, amounts
        kernel.heat(values)
        return np.where(cells[:, None], kernel.energies, 0)

    def restore_energy(self, before: Array, limited: Limited, work: Array | float) -> None:
        """Restore energy conservation after limiting, which has put an error ΔW into the fields and the fluid.

        Each cell's ΔW is subtracted from the thermal energy of it and its neighbours, in proportion to that energy. The
        heat that tenuous cells have had to give up goes to all other cells. Collective.
        """
        values, changed = limited.values, limited.changed
        energies, means = self._heat(values, changed | self._across(changed).any(axis=1)).T
        errors = np.where(changed, work + energies - self._heat(before, changed)[:, 0], 0)
        means, slowed = np.maximum(means, 0), (errors < 0) & self._tenuous
        surplus, errors[slowed] = -self._domain.total(errors[slowed].sum()), 0
        rates = errors / np.maximum(means + self._across(means).sum(axis=1), 1e-200)
        amounts = -rates - self._across(rates).sum(axis=1)
        if surplus:
            dense = ~self._tenuous
            amounts[dense] += surplus / max(self._domain.total(self._heat(values, dense)[:, 1].sum()), 1e-200)
        self._heat(values, amounts != 0, np.clip(amounts, -MOST_HEATING, MOST_HEATING))


class SparingLimiter(Limiter):
    """The limiter of a cold fluid whose crossing streams become particles.

    Streams stick together only where they are too tenuous to be handed over, or on the fringe of the particles.
    For several cells around any empty one, the usual limiter would damp the flow that the particles are to take on.
    """

    fringe: Array | bool = False  # which cells are on that fringe in this step

    def sticks(self, densities: Array) -> Array:
        return (densities < SIGNIFICANT * self.peak) | self.fringe
