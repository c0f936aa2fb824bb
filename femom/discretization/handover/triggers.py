"""The tests that find the cells in which a fluid is about to fail. Each closure names those that suit it."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from femom.arrays import Array
from femom.discretization.fluid.roughness import NOISY, measure
from femom.discretization.handover.particles import HandedParticles
from femom.symbolic.expression import Scalar, is_zero
from femom.symbolic.functions import dot, sqrt

SIGNIFICANT = 1e-3  # of the peak density: less than this may still gather
BESIDE = 0.02  # of the densest neighbour: in a cell with less, the velocity is the neighbour's
NARROW = 0.4  # a compression that falls to this share within the next cell is no longer resolved
STIFF = 1.0
SUPERSONIC = 2.0  # thermal speeds, at which streams pass through each other
KNUDSEN = 0.3  # Debye lengths over the temperature's scale length
MISFIT = 0.03
EARLY = 0.1  # of the noise at which the monitor would stop the run


class Look:
    """A fluid at one time, cell by cell. All is collective, and computed when it is first needed."""

    def __init__(self, triggers: "Triggers", time: float, state: Array, particles: Array) -> None:
        self.time, self.state, self._particles, self._triggers = time, state, particles, triggers
        self.fluid, self.domain = triggers.fluid, triggers.fluid.domain
        self.means = self.domain.cell_means(self.fluid.nodal(state))
        self.density = self.means[:, self.fluid.closure.density_slot]
        self.densest = np.maximum(self.density, self.around(self.density).max(axis=1))
        self.occupied = self.density > np.maximum(SIGNIFICANT, BESIDE * self.densest)

    def around(self, values: Array) -> Array:
        """[cell, facet, ...]: the values of the cell across each facet."""
        return self.domain.halo.with_ghosts(values.astype(float))[self.domain.neighbours[0]]

    @cached_property
    def joined(self) -> Array:
        """[cell, facet]: whether there is fluid on both sides."""
        return self.occupied[:, None] & (self.around(self.occupied) > 0)

    def least_around(self, values: Array) -> Array:
        """The least value among a cell and its neighbours that have fluid."""
        return np.minimum(values, np.where(self.joined, self.around(values), np.inf).min(axis=1))

    @cached_property
    def variance(self) -> Array:
        """The mean square of one component of the thermal momentum."""
        return np.maximum(np.nan_to_num(self.fluid.of_state([self._triggers.variance], self.means)[:, 0]), 0)

    @cached_property
    def lorentz_factor(self) -> Array:
        centre = self.fluid.closure.centre(self.fluid.hierarchy.state)
        return self.fluid.of_state([sqrt(1 + dot(centre, centre) * self.fluid.model.relativistic)], self.means)[:, 0]

    def plasma_frequency(self, with_particles: bool = True) -> Array:
        """That of the species, at the highest of its densities: now, next door, and at the start."""
        density, particles = self.densest, self._triggers.particles
        if with_particles and not particles.is_empty:
            density = density + self.domain.cell_means(particles.nodal(self._particles))[:, 0]
        density = np.maximum(density, self._triggers.initial_density)
        return self.fluid.plasma_frequency(1.0) * np.sqrt(np.maximum(density, 0) / self.lorentz_factor)


class Triggers:
    def __init__(self, particles: HandedParticles) -> None:
        self.particles, self.fluid = particles, particles.fluid
        fluid, domain, reference = self.fluid, particles.domain, particles.domain.reference
        covariance = fluid.closure.covariance(fluid.hierarchy.state)
        self.variance = sum(row[j] for j, row in enumerate(covariance)) / fluid.dimensions
        initial = domain.project(fluid.state_of(fluid.profile), fluid.model.label)
        self.initial_density = domain.cell_means(initial)[:, fluid.closure.density_slot]
        self._initial = initial.ravel()

        self._slopes = domain.table(reference.element, reference.nodes, True)[:, :, 0]
        self._inverses = np.linalg.inv(domain.jacobians(reference.nodes))
        weights = reference.facet_rule.weights
        self._facet_means = np.array([weights @ reference.basis(each) for each in reference.facet_points])
        self._facet_means /= weights.sum()
        geometry = [domain.facet_geometry(facet, slice(None)) for facet in range(reference.facet_count)]
        areas = np.stack([(normals * (sizes * weights)[..., None]).sum(axis=1) for normals, sizes in geometry], axis=1)
        self._depths = domain.cell_volumes[:, None] / np.linalg.norm(areas, axis=-1)
        self._normals = areas / np.linalg.norm(areas, axis=-1, keepdims=True)
        closed = [m for s in fluid.sides if s.conditions.species_wall(fluid.name).closed for m in s.markers]
        self._mirrors = np.isin(domain.mesh.facet_markers, closed)

    def __call__(
        self, time: float, state: Array, particles: Array, load_fields: Callable[[], None]
    ) -> dict[str, Array]:
        """Return which cells are in trouble, by the name of each test that finds any on some rank. Collective."""
        look, self._load_fields = Look(self, time, state, particles), load_fields
        tests = {
            "folding": self._folding,
            "noise": self._noise,
            "temperature gradient": self._temperature_gradient,
            "misfit": self._misfit,
        }
        found = {name: tests[name](look) & look.occupied for name in self.fluid.closure.handover_triggers}
        anywhere = self.fluid.domain.maxima([each.any() for each in found.values()])
        return {name: cells for (name, cells), is_found in zip(found.items(), anywhere) if is_found}

    def _approach(self, look: Look, here: Array, there: Array) -> Array:
        """[cell, facet]: the speed at which the flows on the two sides of each facet run into each other."""
        closing = (np.where(self._mirrors[..., None], 2 * here, here - there) * self._normals).sum(axis=-1)
        return np.maximum(closing, 0) * look.joined

    def _folding(self, look: Look) -> Array:
        """The flow is compressed faster than the fields and the pressure can stop it, over about one cell."""
        fluid, domain = self.fluid, self.fluid.domain
        velocity = fluid.at_nodes(fluid.hierarchy.centre_velocity(), look.state, slice(None), look.time)
        slopes = [table @ velocity for table in self._slopes]  # [axis of the reference cell][cell, node, component]
        rates = -np.sum([(each * self._inverses[:, :, a]).sum(axis=-1) for a, each in enumerate(slopes)], axis=0)
        on_facets = self._facet_means @ velocity
        across = domain.halo.with_ghosts(on_facets)[domain.neighbours]
        jumps = (self._approach(look, on_facets, across) * domain.order / self._depths).max(axis=1)
        rate = np.maximum(rates.max(axis=1), jumps)
        found = look.occupied & (rate * look.time > 0.5) & (rate > STIFF * look.plasma_frequency(False))
        if not domain.maximum(found):
            return found
        found &= look.least_around(rates.min(axis=1)) < NARROW * rate
        if not is_zero(self.variance):
            means = domain.cell_means(velocity)
            closing = self._approach(look, means[:, None], look.around(means)).sum(axis=1)
            found &= closing > SUPERSONIC * np.sqrt(look.least_around(look.variance)) / look.lorentz_factor
        if fluid.charge and domain.maximum(found):
            restoring = look.plasma_frequency()
            self._load_fields()
            cells = np.flatnonzero(found)
            nodes = rates[cells].argmax(axis=1)
            inverses = np.broadcast_to(self._inverses, (*rates.shape, *self._inverses.shape[2:]))[cells, nodes]
            gradients = np.einsum("aci,caj->cij", np.array([each[cells, nodes] for each in slopes]), inverses)
            turning = self._turning(look, cells, np.linalg.eigh(gradients + gradients.swapaxes(1, 2))[1][..., 0])
            found[cells] = rate[cells] > STIFF * np.hypot(restoring[cells], 2 * turning)
        return found

    def _turning(self, look: Look, cells: Array, directions: Array) -> Array:
        """The cyclotron frequency of the magnetic field across a direction in each of these cells.

        The quiver in a light wave compresses the flow at up to √2 times that rate, and does not fold.
        """
        fluid, field, nodes = self.fluid, self.fluid.field, self.fluid.domain.reference.nodes
        magnetic = fluid.domain.evaluate(field.applied[3:], nodes, cells, look.time)
        if field.magnetic and len(cells):
            magnetic += field.magnetic.space.evaluate(field.magnetic.values, nodes, cells)
        across = np.cross(np.pad(directions, [(0, 0), (0, 3 - directions.shape[1])])[:, None], magnetic)
        return abs(fluid.acceleration) * np.linalg.norm(across, axis=-1).max(axis=1) / look.lorentz_factor[cells]

    @cached_property
    def _initial_noise(self) -> float:
        return self.fluid.domain.maximum(measure(self.fluid, self._initial).moments)

    def _noise(self, look: Look) -> Array:
        """The moments are rough at the scale of the cells, as the spurious instability makes them."""
        if not self.fluid.spread:
            return np.zeros(len(look.density), bool)
        roughness = measure(self.fluid, look.state)
        limit = EARLY * NOISY * (min(roughness.signal, 1) if roughness.signal > 1e-12 else 1)
        return roughness.moments > max(limit, 2 * self._initial_noise)

    def _temperature_gradient(self, look: Look) -> Array:
        """The temperature changes within a few Debye lengths, so a closure without a heat flux lacks a large one."""
        if self.fluid.closure.degree > 2 or not self.fluid.plasma_frequency(1.0):
            return np.zeros(len(look.density), bool)
        here, there = np.sqrt(look.variance)[:, None], np.sqrt(look.around(look.variance))
        slope = (2 * abs(here - there) * look.joined / self._depths).max(axis=1) / look.lorentz_factor
        found = slope > KNUDSEN * look.plasma_frequency(False)
        return slope > KNUDSEN * look.plasma_frequency() if self.fluid.domain.maximum(found) else found

    @cached_property
    def _misfits(self) -> list[Scalar]:
        return self.fluid.closure.misfit(self.fluid.hierarchy.state)

    def _misfit(self, look: Look) -> Array:
        """The distribution has gone far from the closure's ansatz."""
        return np.linalg.norm(self.fluid.of_state(self._misfits, look.means), axis=1) > MISFIT
