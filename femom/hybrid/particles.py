"""The particles that a fluid hands its mass to."""

from functools import cached_property
from typing import Any

import numpy as np

from femom.arrays import Array
from femom.coupling.species import TOTALS
from femom.errors import InputError
from femom.fem.domain import at_positions
from femom.fluids.species import FluidSpecies
from femom.particles.grid import REACH
from femom.particles.kernel import stencil_nodes
from femom.particles.species import GROWTH, ParticleSpecies
from femom.physics.closures import exact
from femom.physics.jets import variables as jet_variables
from femom.problem.species import HANDOVER_KEYS
from femom.symbolic.expression import Scalar, free_symbols, is_zero, symbols
from femom.symbolic.tracing import MOMENTUM, POSITION, TIME
from femom.symbolic.variables import bind
from femom.system.component import Rates, Reader
from femom.system.drivers import Driver
from femom.system.semidiscretization import Semidiscretization
from femom.system.unknowns import Unknown

# By the mesh's dimension: the places in a kernel's width along each axis, and the momenta at a place of a warm fluid.
COLD_PLACES, WARM_PLACES, MOMENTA = {1: 3.0, 2: 1.5, 3: 1.0}, {1: 2.0, 2: 1.0, 3: 0.7}, {1: 64, 2: 16, 3: 8}
FAINT = 0.01  # of the highest density in a cell: the particles' mean momentum means nothing below this


class HandedParticles(ParticleSpecies):
    """A second block of a fluid's species, in the same units. It costs nothing while it is empty."""

    narrowing = 2 / 3  # they carry the sharpest features, and a finer quadrature near them alone costs little

    def __init__(
        self,
        fluid: FluidSpecies,
    ) -> None:
        if not is_zero(fluid.law.R(MOMENTUM[: fluid.dimensions], POSITION, TIME)):
            raise InputError(f"{fluid.model.label}.on_breakdown: particles cannot follow a loss. Remove it, or R.")
        if abs((fluid.closure.heat_capacity or 0) - fluid.dimensions / 2) > 1e-9:
            raise InputError(
                f"{fluid.model.label}.on_breakdown: particles cannot hold the internal energy of this gas. Set its "
                f"adiabatic_index to {1 + 2 / fluid.dimensions:.16g}, that of {fluid.dimensions} momentum component(s)."
            )
        model = fluid.model.as_particles()
        super().__init__(model, fluid.context, lambda model: iter(()))
        self.fluid, fluid.handed, self.inflows = fluid, self, {}  # what enters is fluid
        self._choose_numbers()

    @property
    def label(self) -> str:
        return f"{self.name}.particles"

    @property
    def _group(self) -> str:
        return f"handed{self.number}"

    def is_idle(self) -> bool:
        return self.is_empty

    def _choose_numbers(self) -> None:
        """Set how many particles a cell becomes, how many momenta share a place, and the budget."""
        fluid, domain = self.fluid, self.domain
        volume, draw = domain.mean_cell_measure, symbols("draw", self.dimensions)
        is_warm = bool(free_symbols(draw) & free_symbols(fluid.closure.sampled(fluid.hierarchy.state, draw)[0]))
        along = (WARM_PLACES if is_warm else COLD_PLACES)[domain.dimension]
        places = max(round(float(f"{volume * (along / self.width) ** domain.dimension:.6g}")), 1)
        momenta = MOMENTA[domain.dimension] if is_warm else 1
        self.per_cell = fluid.model.particles_per_cell or places * momenta
        # More or fewer of them go half into places and half into momenta.
        self.per_place = max(round((momenta * self.per_cell / places) ** 0.5), self.dimensions + 1) if is_warm else 1
        self.typical_weight = volume * domain.mean_circumference / self.per_cell
        if fluid.model.max_count is None:
            self.max_count = max(self.max_count, GROWTH * self.per_cell * domain.mesh.cell_count)

    @property
    def is_empty(self) -> bool:
        """Whether no rank has a particle."""
        return not self.counters["count"]

    def initial_values(self) -> dict[Unknown, Array]:
        return {self.unknown: self.packed(self.ids[:0], np.zeros((0, self.equations.size)))}

    def restored(self, read: Reader) -> dict[Unknown, Array]:
        return super().restored(read) if self.name in self.context.history.handed_over else self.initial_values()

    def replace(self, system: Semidiscretization, ids: Array, rows: Array) -> None:
        was_empty = self.is_empty
        super().replace(system, ids, rows)
        if self.is_empty != was_empty:
            system.recompile()

    def packed(self, ids: Array, rows: Array, block: Array | None = None) -> Array:
        block = super().packed(ids, rows, block)
        self.focus(block)
        return block

    def focus(self, block: Array) -> None:
        """Confine the transfer to the cells that the particles can touch within a step. Collective."""
        self.transfer.focus(self.rows(block)[:, self.equations.position], stencil_nodes(self.model.degree) + REACH + 1)

    def drivers(self) -> list[Driver]:
        return []

    def charge_load(self, block: Array) -> Array:
        assert self.field.potential_space is not None
        return np.zeros(self.field.potential_space.size) if self.is_empty else super().charge_load(block)

    def totals(self, time: float, block: Array) -> Array:
        return np.zeros(len(TOTALS)) if self.is_empty else super().totals(time, block)

    def limit_step(self, system: Semidiscretization, time: float, state: Array, rates: Rates) -> None:
        if not self.is_empty:
            super().limit_step(system, time, state, rates)

    def identity(self) -> dict[str, Any]:
        return {"on_breakdown": "particles", "kernel_width": self.resolved()["kernel_width"]}

    def resolved(self) -> dict[str, Any]:
        chosen = {key: value for key, value in super().resolved().items() if key in HANDOVER_KEYS}
        return {**chosen, "particles_per_cell": self.per_cell, "resample": self.model.resample}

    def describe(self) -> str:
        return f"hands over where it would fail, at {self.per_cell} particles a cell; {super().describe()}"

    def observables(self, degree: int) -> dict[str, Scalar]:
        return {"particle_density": super().observables(degree)["density"]}

    @cached_property
    def _centre_nodes(self) -> Array:
        centre = self.domain.reference.vertices.mean(axis=0)[None]
        return self.grid.nearest_nodes(self.domain.positions(centre)[:, 0])

    def rough_density(self, block: Array) -> Array:
        """Return the density on the grid at the middle of each cell, which is cheap. Collective."""
        if self.is_empty:
            return np.zeros(self.domain.cell_count)
        return np.maximum(self.transfer.per_volume(self._number(block))[self._centre_nodes, 0], 0)

    def mass(self, block: Array) -> float:
        """Return that of all ranks' particles, in multiples of `mass_unit`."""
        return float(self.domain.total(self.rows(block)[:, self.equations.weight].sum()))

    def merged(self, block: Array, fluid_values: Array) -> Array:
        """Return the whole species as values [cell, node, component] of the fluid's state. Collective."""
        if self.is_empty:
            return fluid_values
        equations, closure, rows = self.equations, self.fluid.closure, self.rows(block)
        weights = rows[:, equations.weight]
        *momentum, mass = self.domain.total(np.append(weights @ rows[:, : self.dimensions], weights.sum()))
        origin = symbols("origin", self.dimensions)
        known = bind(origin, np.divide(momentum, mass))
        u = jet_variables(equations.row[: equations.weight], self.model.degree)[: self.dimensions]
        columns, carriers, sums = [equations.column(power) for power in equations.powers], rows.copy(), []
        for function in closure.summands(u, origin):
            deposited: list[Scalar] = exact.deposited(equations.moments, function, equations.powers)
            carriers[:, columns] = self.pointwise(deposited, rows, **known)
            sums.append(self.transfer.nodal_density(self._number(carriers.ravel()))[..., 0])
        least = FAINT * abs(sums[0] + fluid_values[..., closure.density_slot]).max(axis=1, keepdims=True) + 1e-100
        own, added, (floor,) = self.fluid.hierarchy.state, symbols("sum", len(sums)), symbols("least", 1)
        known |= bind([*own, *added, floor], [*np.moveaxis(fluid_values, -1, 0), *sums, least])
        return at_positions(closure.merged(own, added, origin, floor), fluid_values[..., :0], others=known)
