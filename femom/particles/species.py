"""A particle species on a mesh."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from femom.arrays import Array, Records
from femom.codegen.maxima import CellMaxima
from femom.codegen.variables import CellVariable, Variables
from femom.coupling.fields import ElectromagneticField
from femom.coupling.sides import Side
from femom.coupling.species import SpeciesRates, SpeciesSolver, jacobian_norm
from femom.errors import InputError
from femom.fem.domain import RowReader, at_positions
from femom.fem.reference import quadrature
from femom.parallel import warn
from femom.particles import records
from femom.particles.capacity import SPARE, Room
from femom.particles.equations import ParticleEquations
from femom.particles.grid import Grid, axis_periods
from femom.particles.kernel import make_stencil
from femom.particles.loading import FileReader, given_particles, sampled_particles
from femom.particles.loops import Loops
from femom.particles.rings import Rings
from femom.particles.routing import sent
from femom.particles.transfer import Deposited, Transfer
from femom.particles.walls import Walls
from femom.particles.width import choose_width
from femom.physics.indices import stepped
from femom.physics.law import ELECTRIC_FIELD, MAGNETIC_FIELD, Law
from femom.physics.units import Scales
from femom.problem.problem import Problem
from femom.problem.settings import LEAPFROG
from femom.problem.species import Particles
from femom.symbolic.expression import Scalar, free_symbols, is_zero
from femom.symbolic.external import calls
from femom.symbolic.functions import dot, sqrt
from femom.symbolic.tracing import MOMENTUM, POSITION, TIME, at
from femom.symbolic.variables import bind, inside

CACHED_ROWS, MOST_LANES = 8000, 8
FIELDS = [*ELECTRIC_FIELD, *MAGNETIC_FIELD]
GROWTH, LEAST_MAX_COUNT = 4, 20_000  # the default of `max_count`: times the loaded count, and at least


def _needs_mesh(expression: Scalar) -> bool:
    """Whether it calls an external function of position."""
    return bool(free_symbols(calls([expression])) - {"t"})


class ParticleSolver(SpeciesSolver):
    """The block of the state is rows [particle, entry], and then room for particles that arrive.

    In a body of revolution that room starts with each particle's offset from its meridian, which is zero between steps.

    To add particles between steps, call `room.require` with this rank's new count before anything is changed or
    allocated, and then give what `joined` returns to `System.with_particles`. An owner may set `max_count`.
    Ids below 2**60 are free for loading and for owners; sources take those from there, splitting those from 2**61,
    and inflows from 2**62.
    """

    model: Particles
    narrowing = 1.0  # of the kernel, if the user gives no width

    def __init__(
        self,
        model: Particles,
        problem: Problem,
        field: ElectromagneticField,
        sides: Sequence[Side],
        scales: Scales,
        variables: Variables,
        read_file: FileReader,
    ) -> None:
        super().__init__(model, problem, variables.domain, scales, field, sides)
        domain, self._is_fed = self.domain, bool(problem.births(model))
        # The compiled loops can evaluate formulas. Other applied fields are gathered, as the solved ones are.
        given = [each if model.charge and _needs_mesh(each) else 0 for each in field.applied]
        self.applied = [0 if _needs_mesh(each) else each for each in field.applied]
        self._gathered = [bool(model.charge) and not (is_zero(a) and is_zero(b)) for a, b in zip(field.symbols, given)]
        if not is_zero(self.law.R(MOMENTUM[: self.dimensions], POSITION, TIME)):
            raise InputError(f"{model.label}: the particle closure is exact only for R = 0. Use a fluid, or remove R.")
        self.equations = ParticleEquations(self)
        self.ids = np.zeros(0, dtype=np.int64)
        self.size = 0
        self.typical_weight = self.inflow_speed = 0.0
        self.max_count = model.max_count or max(GROWTH * (model.count or 0), LEAST_MAX_COUNT)  # over all ranks
        self.room = Room(model, domain.comm, self.equations.size, problem.settings.scheme)
        self._variables, self._read_file = variables, read_file
        self._coupled = bool(model.charge and field.potential_space)
        given_work = not all(map(is_zero, given[:3]))
        self.deposits = (self._coupled and field.needs_current) or given_work
        self.width, degree = choose_width(model, domain, scales.length, self.narrowing)
        stencils = [make_stencil(model.kernel, self.width, model.degree, period) for period in axis_periods(domain)]
        self.grid = Grid(domain, stencils)
        power = self.equations.average(self.outside_power()) * self.inertia
        self.leaps = problem.settings.scheme == LEAPFROG
        self.loops = Loops(self.equations, self.grid, stencils, power, self._gathered, self.deposits, self.leaps)
        self.transfer = Transfer(domain, field, given, self.grid, self.loops, quadrature(domain.mesh.cell_type, degree))
        self.walls = Walls(domain, self.grid)
        self.held: Deposited | None = None  # within a leapfrog step, what stands for the particles of any state
        self.deposited: Callable[[Array], Deposited] | None = None  # that scheme's way to deposit
        self._deposit = np.zeros((self.grid.size, 4))
        self._powered = given_work or not is_zero(power)
        self.budget_terms = [self.outside_term("energy")] * self._powered + self.wall_terms()
        self.counters = {"count": 0, **({"spread": 0.0} if model.degree else {})}
        self.counters |= {"splits": 0, "merges": 0, "repairs": 0} if model.resample else {}

    @cached_property
    def variable(self) -> CellVariable:  # type: ignore[override]
        return self._variables.cell_variable(1)

    @cached_property
    def law(self) -> Law:
        return self.law_in(self.applied, [each * used for each, used in zip(FIELDS, self._gathered)])

    @cached_property
    def column_units(self) -> Array:
        """The unit of each entry of a row, in the user's units."""
        centre = np.array([self.momentum_unit] * self.dimensions + [self.scales.length] * self.domain.dimension)
        moments = self.density_unit * self.scales.volume * (centre ** np.array(self.equations.indices)).prod(axis=1)
        return np.concatenate([centre, moments])

    def records(self, state: Array) -> Records:
        """Return this rank's particles as named arrays, in the user's units."""
        return records.to_records(self.equations, self.ids.copy(), self.rows(state) * self.column_units)

    @property
    def unknowns(self) -> int:  # type: ignore[override]
        return len(self.ids) * self.equations.size

    def rows(self, state: Array) -> Array:
        return state[: self.unknowns].reshape(-1, self.equations.size)

    def _rings(self, state: Array) -> Rings | None:
        radial, offsets = self.domain.radial_axis, state[self.unknowns :][: len(self.ids)]
        return None if radial is None or not len(offsets) else Rings(self.equations, radial, self.rows(state), offsets)

    def meridian_rows(self, state: Array) -> Array:
        """Return the rows, which in a body of revolution are turned to each particle's own meridian."""
        return rings.turned if (rings := self._rings(state)) else self.rows(state)

    def end_step(self, state: Array) -> None:
        """Turn each particle in a body of revolution to the meridian that it has reached, in place."""
        if rings := self._rings(state):
            self.rows(state)[:], state[self.unknowns :] = rings.turned, 0

    def packed(self, ids: Array, rows: Array, block: Array | None = None) -> Array:
        """Make these this rank's particles, and give their block: the present `block`, if it has a fitting size."""
        self.ids = ids
        width = self.equations.size
        needed = rows.size + (self.domain.radial_axis is not None) * -(-len(rows) // width) * width
        if not self.size // 4 - 100 * width <= needed <= self.size:
            may_grow = bool(self.inflows or self._is_fed or self.domain.comm.size > 1 or self.model.resample)
            self.size = needed + (int(len(rows) * SPARE) + 16) * width * may_grow
        self.loops.lending.plan(counts := self.domain.comm.allgather(len(ids)))
        self.counters["count"] = sum(counts)
        block = block if block is not None and len(block) == self.size else np.empty(self.size)
        block[: rows.size], block[rows.size :] = rows.ravel(), 0
        return block

    def delivered(self, ids: Array, rows: Array) -> tuple[Array, Array]:
        """Send particles to the ranks that own their places, and return those that this rank gets. Collective."""
        comm, position = self.domain.comm, self.equations.position
        rows[:, position] = self.grid.wrapped(rows[:, position])
        if comm.size == 1:
            return ids, rows
        owners = self.owners(rows[:, position])
        ids, rows = sent(comm, np.where(owners < 0, comm.rank, owners), ids, rows)
        return ids, rows

    def joined(self, state: Array, ids: Array, rows: Array) -> tuple[Array, Array]:
        """This rank's ids and rows, once all ranks have added new particles in or near their own cells. Collective."""
        ids, rows = self.delivered(ids, rows)
        return np.concatenate([self.ids, ids]), np.concatenate([self.rows(state), rows])

    def owners(self, positions: Array) -> Array:
        """The rank that each position belongs to, or −1 if it is far from this rank's cells or from the mesh."""
        nodes = self.grid.nearest_nodes(positions)
        return np.where(nodes >= 0, self.transfer.owners[nodes], -1)

    def is_inside(self, positions: Array) -> Array:
        """Whether each of this rank's positions is in the mesh. Only those near a wall are searched for. Collective."""
        nodes, mesh = self.grid.nearest_nodes(positions), self.domain.mesh
        result, near = self.transfer.coverage[nodes] > 0.5, self.walls.counts[nodes] > 0
        if mesh.markers:
            shares = mesh.comm.allgather(self.grid.wrapped(positions[near]) * mesh.length_unit)
            found = self.domain.total((mesh.locate(np.concatenate(shares))[0] >= 0).astype(int))
            result[near] = found[sum(map(len, shares[: mesh.comm.rank])) :][: near.sum()] > 0
        return result

    def claims(self, positions: Array) -> Array:
        """Which positions are in the mesh and this rank's. Collective."""
        own = self.owners(positions) == self.domain.comm.rank
        own[own] = self.is_inside(positions[own])
        return own

    def initial_state(self) -> Array:
        domain, weight = self.domain, self.equations.weight
        if self.model.count is None:
            ids, rows = given_particles(self, self.model, self.equations, self.column_units, self, self._read_file)
            self.typical_weight = domain.total(rows[:, weight].sum()) / max(domain.total(len(ids)), 1)
            if self.model.max_count is None:
                self.max_count = max(self.max_count, GROWTH * domain.total(len(ids)))
        else:
            ids, rows, self.typical_weight = sampled_particles(self, self.model, self.equations, self.grid, self)
        rows[:, self.equations.position] = self.grid.wrapped(rows[:, self.equations.position])
        block = self.packed(ids, rows)
        self.watch_spread(block)
        return block

    def gather_fields(self, time: float) -> None:
        """Put the present fields on the grid. Collective."""
        if any(self._gathered):
            self.transfer.fields_to_grid(time)

    def rate(self, time: float, state: Array, rate: Array, budget: Array) -> None:
        electric = self.field.electric
        if held := self.held:
            if electric and held.current is not None:
                electric.load += held.current
            budget[: self._powered] = held.power
            return
        self.gather_fields(time)
        self.loops.constants.set_time(time)
        self._deposit.fill(0)
        rings, self.loops.power[0] = self._rings(state), 0
        rows = rings.turned if rings else self.rows(state)
        self.loops.over_all("advance", rows, self.rows(rate), self._deposit if self.deposits else None)
        rate[self.unknowns :] = 0
        if rings:
            speeds = self.pointwise([self.equations.azimuthal_speed()], rows, time)[:, 0]
            rate[self.unknowns :][: len(speeds)] = rings.turn_back(self.rows(rate), speeds)
        budget[: self._powered] = self.loops.power
        if self.deposits:
            current = self.transfer.weighted(self._deposit)
            if electric:
                electric.load -= self.charge * self.transfer.current_load(current)
            budget[: self._powered] += self.charge * self.transfer.given_power(current, time)

    def _number(self, state: Array) -> Array:
        self._deposit.fill(0)
        self.loops.over_all("number", self.meridian_rows(state), None, self._deposit)
        return self._deposit

    def charge_load(self, state: Array) -> Array:
        if self.deposited and (charge := (self.held or self.deposited(state)).charge) is not None:
            return charge
        return self.charge * self.transfer.number_load(self._number(state))

    def nodal(self, state: Array) -> Array:
        if not (held := self.held):
            return self.transfer.nodal_density(self._number(state))
        if held.density is None:
            held.density = self.transfer.nodal_density(self._number(state))
        return held.density

    def observables(self, degree: int) -> dict[str, Scalar]:
        return {"density": inside(1)[0] * self.density_unit}

    def pointwise(self, expressions: list[Scalar], rows: Array, time: float = 0.0, **more: Any) -> Array:
        """[particle, expression], for expressions in the entries of a row."""
        return at_positions(expressions, rows[:, :0], time, bind(self.equations.row, rows.T) | more)

    def _in_chunks(self, expressions: list[Scalar], state: Array, time: float) -> Iterator[Array]:
        """Yield [expression, particle] for so many at a time that the temporary arrays stay in the cache."""
        rows = self.rows(state)
        for chunk in np.array_split(rows, len(rows) // CACHED_ROWS + 1):
            yield np.ascontiguousarray(self.pointwise(expressions, np.asfortranarray(chunk), time).T)

    @cached_property
    def total_expressions(self) -> list[Scalar]:
        return self.equations.totals()

    def totals(self, time: float, state: Array) -> Array:
        totals = np.sum([each.sum(axis=1) for each in self._in_chunks(self.total_expressions, state, time)], axis=0)
        if self.domain.radial_axis is not None:  # these cancel around a ring
            totals[[2 + self.domain.radial_axis, 4]] = 0
        return totals

    @cached_property
    def _rate_expressions(self) -> list[Scalar]:
        equations = self.equations
        velocity = self.law.G(MOMENTUM[: self.dimensions], POSITION, TIME)
        velocity = velocity[: equations.dimension if self.domain.radial_axis is None else 3]
        expressions = [sqrt(dot(velocity, velocity)), self.local_acceleration(), self.local_frequency()]
        if self.model.resample and self.model.degree >= 2:  # a particle must not outgrow the kernel within a step
            u, moments = MOMENTUM[: self.dimensions], equations.moments
            variance = sum(abs(moments[stepped(equations.indices[0], j, 2)]) for j in range(len(u)))
            spread = sqrt(variance / (len(u) * len(velocity) * equations.row[equations.weight] + 1e-300))
            expressions[0] += 3 * spread * jacobian_norm(velocity, u)
        return at(expressions, equations.row[: self.dimensions], equations.row[equations.position])

    @cached_property
    def _rate_maxima(self) -> CellMaxima:
        return CellMaxima(self._rate_expressions, self.equations.row, FIELDS)

    def _greatest_rates(self, time: float, rows: Array, fields: Sequence[float]) -> Any:
        if self.counters["count"] <= CACHED_ROWS:  # too few to be worth compiling for
            return self.pointwise(self._rate_expressions, rows, time, **bind(FIELDS, fields)).max(axis=0, initial=0)
        whole = len(rows) - len(rows) % MOST_LANES  # a share for each lane, and then the rest
        parts = rows[:whole].reshape(MOST_LANES, -1, rows.shape[1]), rows[whole:, None]
        found = [self._rate_maxima(time, each, np.tile(fields, (len(each), 1))) for each in parts if each.size]
        return np.vstack([np.zeros(3), *found]).max(axis=0)

    def rates(self, time: float, state: Array) -> SpeciesRates:
        density, strongest = 1.0 * bool(self.inflows), [0.0] * 6
        if any(self._gathered):
            self.gather_fields(time)
            strongest = self.domain.maxima(abs(self.loops.fields[:, :6]).max(axis=0))
        if self._coupled:
            density = max(
                density,
                self.domain.maximum(self.transfer.per_volume(self._number(state))[self.transfer.coverage > 0.3, 0]),
            )
        speed, acceleration, frequency = self.domain.maxima(self._greatest_rates(time, self.rows(state), strongest))
        spacing, speed = self.grid.spacing.min(), max(speed, 2 * self.inflow_speed)
        ahead = np.sqrt(10 * acceleration / spacing)
        crossing = max(speed / spacing, min(ahead, 1 / spacing) if self.model.relativistic else ahead)
        frequency *= max(self.model.degree, 1) if self.leaps else 1  # at which the highest moments turn
        return SpeciesRates(3 * crossing, self.plasma_frequency(density), frequency)

    def watch_spread(self, state: Array) -> None:
        """The Taylor series of the kernel fails for a particle that has spread wider than it."""
        if not self.model.degree:
            return
        rows, equations = self.rows(state), self.equations
        weights = np.maximum(rows[:, equations.weight], 1e-300)
        spread = (
            self.domain.maximum(
                [
                    (abs(rows[:, equations.column(power)]) / weights).max(initial=0) ** (1 / sum(power))
                    for power in equations.powers[1:]
                ]
            )
            / self.width
        )
        if self.counters["spread"] <= 1 < spread:
            cure = "Lower time.step" if self.model.resample else "Set resample = true"
            warn(
                f"{self.model.label}: the moments of a particle have spread beyond the kernel's width, where their "
                f"expansion fails. {cure}, or use more particles, a wider kernel or a lower degree."
            )
        self.counters["spread"] = max(self.counters["spread"], spread)

    def _momentum_range(self, state: Array) -> float:
        momenta = self.rows(state)[:, : self.dimensions]
        extremes = self.domain.maxima([*momenta.max(axis=0, initial=-np.inf), *(-momenta).max(axis=0, initial=-np.inf)])
        return float(np.maximum(np.reshape(extremes, (2, -1)).sum(axis=0), 0).max())

    def flow_energy(self, state: Array) -> float:
        mass = self.domain.total(self.rows(state)[:, self.equations.weight].sum())
        return float(self.inertia * mass * self._momentum_range(state) ** 2 / 16) if self._coupled else 0.0

    def error_scales(self, state: Array, energy: float) -> Array:
        speed = self.domain.maximum(abs(self.rows(state)[:, : self.dimensions]))
        speed = max(speed, math.sqrt(2 * energy / (self.inertia * self.domain.volume)) * self._coupled, 1e-12)
        centre = np.array([speed] * self.dimensions + [self.width] * self.equations.dimension)
        moments = (self.typical_weight or 1) * (centre ** np.array(self.equations.indices)).prod(axis=1)
        scales = np.tile(np.concatenate([centre, moments]), self.size // self.equations.size)
        scales[self.unknowns :] = self.width
        return scales

    def energy_direction(self, state: Array, mean: Array) -> Array:
        direction = np.zeros_like(state)
        self.rows(direction)[:, : self.dimensions] = self.rows(state)[:, : self.dimensions]
        return direction

    def stored(self, state: Array) -> dict[str, Array]:
        return {"id": self.ids, "rows": self.rows(state)}

    def restored(self, read: RowReader) -> Array:
        stored = read(lambda arrays: self.owners(arrays["rows"][:, self.equations.position]) == self.domain.comm.rank)
        return self.packed(stored["id"], stored["rows"])

    def identity(self) -> dict[str, Any]:
        return {**super().identity(), "kernel": self.model.kernel, "kernel width": self.width}

    def describe(self) -> str:
        return (
            f"{self.counters['count']} {'relativistic ' * self.model.relativistic}particles "
            f"of degree {self.model.degree}, {self.model.kernel} kernel of width {self.resolved()['kernel_width']:.4g}"
        )

    def resolved(self) -> dict[str, Any]:
        chosen = {"kernel_width": self.width * self.scales.length, "arrays": self.model.arrays and "given"}
        return chosen | ({"max_count": self.max_count} if self.model.resample else {})
