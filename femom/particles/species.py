"""A particle species on a mesh."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import astuple
from functools import cached_property, partial
from itertools import product
from typing import Any

import numpy as np

from femom.arrays import Array, Records
from femom.codegen.maxima import CellMaxima
from femom.codegen.variables import CellVariable, Definition
from femom.coupling.context import Context
from femom.coupling.fields import Charge
from femom.coupling.species import SpeciesComponent, jacobian_norm
from femom.errors import InputError
from femom.fem.domain import at_positions
from femom.fem.reference import quadrature
from femom.parallel import warn
from femom.particles import records
from femom.particles.capacity import SPARE, Capacity
from femom.particles.equations import SLOTS, ParticleEquations
from femom.particles.grid import FARTHEST, REACH, Grid, axis_periods
from femom.particles.kernel import make_stencil
from femom.particles.loading import FileReader, given_particles, sampled_particles
from femom.particles.loops import Loops
from femom.particles.rings import Rings
from femom.particles.routing import sent
from femom.particles.subcycling import Subcycling, subcycles_of
from femom.particles.transfer import Deposited, Transfer
from femom.particles.walls import Walls
from femom.particles.width import choose_width
from femom.physics.indices import stepped
from femom.physics.law import ELECTRIC_FIELD, MAGNETIC_FIELD, Law
from femom.problem.settings import LEAPFROG
from femom.problem.species import Particles
from femom.problem.tables import Table, with_splines
from femom.symbolic.expression import Expression, Scalar, free_symbols, is_zero
from femom.symbolic.external import calls
from femom.symbolic.functions import dot, padded, sqrt
from femom.symbolic.tracing import MOMENTUM, POSITION, TIME, at
from femom.symbolic.variables import bind, inside
from femom.system.component import Rates, Reader
from femom.system.derived import computed
from femom.system.evaluation import Evaluation
from femom.system.semidiscretization import Semidiscretization
from femom.system.terms import Tag, Term
from femom.system.unknowns import Unknown
from femom.timestepping.integrator import Integrator

CACHED_ROWS, MOST_LANES = 8000, 8
FIELDS = [*ELECTRIC_FIELD, *MAGNETIC_FIELD]
GROWTH, LEAST_MAX_COUNT = 4, 20_000  # the default of `max_count`: times the loaded count, and at least


def needs_mesh(expression: Scalar) -> bool:
    """Whether it calls an external function of position, other than a table."""
    return bool(free_symbols(call for call in calls([expression]) if not isinstance(call.operands[0], Table)) - {"t"})


class ParticleRows(Unknown):
    """The part of its block that is in use."""

    def __init__(self, species: "ParticleSpecies") -> None:
        super().__init__(species.label, 0)
        self._species = species

    @property
    def count(self) -> int:
        return self._species.used

    def values(self, state: Array) -> Array:
        return state[self.block][: self.count]

    def assign(self, state: Array, values: Array) -> None:
        self.values(state)[:] = values


class ParticleSpecies(SpeciesComponent):
    """The block of the state is rows [particle, entry], and then room for particles that arrive.

    In a body of revolution that room starts with each particle's offset from its meridian, which is zero between steps.

    To add particles between steps, call `capacity.require` with this rank's new count before anything is changed or
    allocated, and then give what `joined` returns to `replace`. An owner may set `max_count`.
    Ids below 2**59 are free for loading and for owners; collisions and walls take those from there, sources those
    from 2**60, splitting those from 2**61,
    and inflows from 2**62.
    """

    model: Particles
    narrowing = 1.0  # of the kernel, if the user gives no width

    def __init__(self, model: Particles, context: Context, read_file: FileReader) -> None:
        super().__init__(model, context)
        problem, domain, field = context.problem, self.domain, self.field
        self.merges = model.resample or problem.multiplies(model)
        self._is_fed = bool(problem.births(model) or problem.window)
        self.subcycling = Subcycling(self, subcycles_of(model, problem))
        # The compiled loops evaluate formulas and tables. Other applied fields are gathered, as the solved ones are.
        given = [each if model.charge and needs_mesh(each) else 0 for each in field.applied]
        self.applied = [0 if needs_mesh(each) else with_splines(each) for each in field.applied]
        self.gathered = [bool(model.charge) and not (is_zero(a) and is_zero(b)) for a, b in zip(field.symbols, given)]
        if not is_zero(self.law.R(MOMENTUM[: self.dimensions], POSITION, TIME)):
            raise InputError(f"{model.label}: the particle closure is exact only for R = 0. Use a fluid, or remove R.")
        if field.intensity and model.charge:
            self._make_room_for_envelope()
        self.declared = self._declared_slots()
        self.equations = ParticleEquations(self, self.gathered, {k: entry[0] for k, entry in self.declared.items()})
        self.ids = np.zeros(0, dtype=np.int64)
        self.size = 0  # of this rank's block
        self.typical_weight = self.inflow_speed = self.greatest_acceleration = 0.0
        self.max_count = model.max_count or max(GROWTH * (model.count or 0), LEAST_MAX_COUNT)  # over all ranks
        self.capacity = Capacity(model, domain.comm, self.equations.size, problem.settings.scheme)
        self._read_file, self._coupled = read_file, bool(model.charge and field.potential_space)
        given_work = not all(map(is_zero, given[:3]))
        self.deposits = (self._coupled and field.needs_current) or given_work
        self.width, degree = choose_width(model, domain, self.scales.length, self.narrowing)
        stencils = [make_stencil(model.kernel, self.width, model.degree, period) for period in axis_periods(domain)]
        self.leaps = problem.settings.scheme == LEAPFROG
        deposits_midway = self.leaps and not (field.magnetic or model.degree)
        self.grid = Grid(domain, stencils, FARTHEST[domain.dimension] if deposits_midway else REACH)
        power = self.equations.average(self.outside_power()) * self.inertia
        axes = {
            k: axis
            for k, (symbol, _, axis) in self.declared.items()
            if symbol not in [f.model.value for f in field.declared]
        }
        self.loops = Loops(self.equations, self.grid, stencils, power, self.deposits, self.leaps, axes)
        rule = quadrature(domain.mesh.cell_type, degree)
        self.transfer = Transfer(domain, field, given, self.declared, self.grid, self.loops, rule)
        self.walls = Walls(domain, self.grid)
        self.held: Deposited | None = None  # within a leapfrog step, what stands for the particles of any state
        self.felt: Array | None = None  # the charges' own E in its latest electrostatic leap, as local unknowns
        self.deposited: Callable[[Array], Deposited] | None = None  # that scheme's way to deposit
        self.drags: list[Callable[[float, float, Array, bool], None]] = []  # and its (time, span, state, implicit)
        self.ageing: Callable[..., Array] | None = (
            None  # what a gas does to those that come in, in place of a free flight
        )
        self._deposit = np.zeros((self.grid.size, 4))
        open_budget = partial(context.ledger.open, shared=self.label != self.name)  # a fluid shares with its own
        self._work = open_budget(*astuple(self.outside_budget("energy"))) if given_work or not is_zero(power) else None
        for side, quantity in product(self.open_sides(), ("energy", "mass")):
            open_budget(quantity, str(side.key), self.name)
        self.counters = {"count": 0, **({"spread": 0.0} if model.degree else {})}
        self.counters |= {"splits": 0, "merges": 0, "repairs": 0} if self.merges else {}
        first_cure = "Shorten time.step" if model.resample else "Set resample = true"
        self.cure = f"{first_cure}, or use more particles, a wider kernel or a lower degree."
        self.unknown = ParticleRows(self)
        self.unknowns = [self.unknown]
        if self._coupled:
            charge = Charge(
                self.label,
                lambda state: self.charge_load(self.block(state)),
                lambda: self.charge * self.variable.function[0],
            )
            field.charges.append(charge)

    @property
    def label(self) -> str:
        """What its terms are named after."""
        return self.name

    @property
    def _group(self) -> str:
        """Its name in a checkpoint."""
        return f"species{self.number}"

    def _make_room_for_envelope(self) -> None:
        """In 2D they give up the plasma's own B along the laser, which the wake of an envelope does not have."""
        problem, label = self.context.problem, self.model.label
        if problem.settings.scheme == LEAPFROG:
            raise InputError(
                f'a laser\'s envelope slows {label} during its drift, which leapfrog cannot do. Use "rk4".'
            )
        if self.domain.dimension == 3:
            raise InputError(
                f"particles cannot gather an envelope in 3D. Make {label} a fluid, or the mesh axisymmetric."
            )
        if self.domain.dimension == 2:
            radial = self.domain.radial_axis
            self.gathered[3 + (radial == 0 if radial is not None else problem.window.axis if problem.window else 0)] = (
                False
            )

    def _declared_slots(self) -> dict[int, tuple[Expression, CellVariable, int]]:
        """Return the values and slopes of the user's fields that the law reads, by their slots among those gathered."""
        arguments = MOMENTUM[: self.dimensions], POSITION[: self.domain.dimension], TIME
        used = free_symbols([*self.law.G(*arguments), *self.law.F(*arguments)])
        entries = [entry for entry in self.field.declared_entries if entry[0].operands[0] in used]
        free = [slot for slot, taken in enumerate(padded(self.gathered, SLOTS)) if not taken]
        if len(entries) > len(free):
            raise InputError(
                f"{self.model.label} reads {len(entries)} values and slopes of your fields, but beside E and B its "
                f"particles can gather only {len(free)}. Combine those fields, or use a fluid."
            )
        return dict(zip(free, entries))

    @cached_property
    def terms(self) -> list[Term]:
        """They have no form: the compiled loops move the particles, and deposit their current."""
        term = partial(Term, form=None, action=self._record, is_idle=self.is_idle)
        currents = [term(f"{self.label}/current", self.field.ampere, tags=Tag.CURRENT)] * (
            self.deposits and self._coupled
        )
        return [term(f"{self.label}/particles", self.unknown), *currents]

    def is_idle(self) -> bool:
        return False

    @cached_property
    def variable(self) -> CellVariable:  # type: ignore[override]
        """Their density."""
        variable = self.context.variables.cell_variable(1)
        variable.values = np.zeros(variable.shape)
        variable.definition = Definition(
            [], computed(lambda state: np.copyto(variable.values, self.observed(state))), dict
        )
        return variable

    @cached_property
    def law(self) -> Law:
        return self.law_in(self.applied, [field * used for field, used in zip(FIELDS, self.gathered)])

    @cached_property
    def column_units(self) -> Array:
        """The unit of each entry of a row, in the user's units."""
        centre = np.array([self.momentum_unit] * self.dimensions + [self.scales.length] * self.domain.dimension)
        moments = self.density_unit * self.scales.volume * (centre ** np.array(self.equations.indices)).prod(axis=1)
        return np.concatenate([centre, moments])

    def records(self, block: Array) -> Records:
        """Return this rank's particles as named arrays, in the user's units."""
        values = self.rows(block) * self.column_units
        values[:, self.equations.position] += self.context.displacement
        return records.to_records(self.equations, self.ids.copy(), values)

    @property
    def used(self) -> int:
        """The entries of its block that hold particles."""
        return len(self.ids) * self.equations.size

    def rows(self, block: Array) -> Array:
        return block[: self.used].reshape(-1, self.equations.size)

    def _rings(self, block: Array) -> Rings | None:
        radial, offsets = self.domain.radial_axis, block[self.used :][: len(self.ids)]
        return None if radial is None or not len(offsets) else Rings(self.equations, radial, self.rows(block), offsets)

    def meridian_rows(self, block: Array) -> Array:
        """Return the rows, which in a body of revolution are turned to each particle's own meridian."""
        return rings.turned if (rings := self._rings(block)) else self.rows(block)

    def move(self, block: Array, moves: Array) -> None:
        """Shift the particles by [particle, axis] within a step. About an axis they may leave their meridians."""
        along = moves[:, : self.domain.dimension]
        self.rows(block)[:, self.equations.position][:, : along.shape[1]] += along
        if self.domain.radial_axis is not None:
            block[self.used :][: len(moves)] += moves[:, 2]

    def end_step(self, block: Array) -> None:
        """Turn each particle in a body of revolution to the meridian that it has reached, in place."""
        if rings := self._rings(block):
            self.rows(block)[:], block[self.used :] = rings.turned, 0

    def packed(self, ids: Array, rows: Array, block: Array | None = None) -> Array:
        """Make these this rank's particles, and give their block: the present `block`, if it has a fitting size."""
        width, before, self.ids = self.equations.size, self.used, ids
        needed = rows.size + (self.domain.radial_axis is not None) * -(-len(rows) // width) * width
        if not self.size // 4 - 100 * width <= needed <= self.size:
            may_grow = bool(self.inflows or self._is_fed or self.domain.comm.size > 1 or self.merges)
            self.size = needed + (int(len(rows) * SPARE) + 16) * width * may_grow
        self.loops.balancer.plan(counts := self.domain.comm.allgather(len(ids)))
        self.counters["count"] = sum(counts)
        if block is None or len(block) != self.size:
            block, before = np.empty(self.size), self.size
        block[: rows.size], block[rows.size : before] = rows.ravel(), 0
        return block

    def replace(self, system: Semidiscretization, ids: Array, rows: Array) -> None:
        """Make these this rank's particles in the present state. Collective."""
        system.replace(self.unknown, self.packed(ids, rows, self.block(system.state)))

    def delivered(self, ids: Array, rows: Array) -> tuple[Array, Array]:
        """Send particles to the ranks that own their places, and return those that this rank gets. Collective."""
        comm, position = self.domain.comm, self.equations.position
        rows[:, position] = self.grid.wrapped(rows[:, position])
        if comm.size == 1:
            return ids, rows
        owners = self.owners(rows[:, position])
        ids, rows = sent(comm, np.where(owners < 0, comm.rank, owners), ids, rows)
        return ids, rows

    def joined(self, block: Array, ids: Array, rows: Array) -> tuple[Array, Array]:
        """This rank's ids and rows, once all ranks have added new particles in or near their own cells. Collective."""
        ids, rows = self.delivered(ids, rows)
        return np.concatenate([self.ids, ids]), np.concatenate([self.rows(block), rows])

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

    def initial_values(self) -> dict[Unknown, Array]:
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
        return {self.unknown: block}

    def start(self, integrator: Integrator, end: float) -> None:
        super().start(integrator, end)
        integrator.may_lag |= self.subcycling.most > 1

    def before_step(self, integrator: Integrator) -> None:
        self.subcycling.plan(integrator)

    def gather_fields(self, time: float, electric: Array | None = None) -> None:
        """Put the present fields on the grid, or in place of the solved E these local unknowns. Collective."""
        if self.loops.gathers:
            self.transfer.fields_to_grid(time, electric)

    def _add_rates(self, time: float, state: Array, rate: Array) -> None:
        if (held := self.held) is None:
            self.felt = None
            current, power = self._advance(time, self.block(state), self.block(rate))
        else:
            current, power = held.current, held.power
        if self.field.electric and current is not None:
            self.field.electric.load += current
        if self._work:
            self.context.ledger.add(rate, self._work, power)

    def _advance(self, time: float, block: Array, rate: Array) -> tuple[Array | None, float]:
        """Write the rate of a block. Return the load −(J, w), and the power of what is given."""
        self.gather_fields(time)
        self.loops.constants.set_time(time)
        self._deposit.fill(0)
        rings, self.loops.power[0] = self._rings(block), 0
        rows = rings.turned if rings else self.rows(block)
        self.loops.over_all("advance", rows, self.rows(rate), self._deposit if self.deposits else None)
        rate[self.used :] = 0
        if rings:
            speeds = self.pointwise([self.equations.azimuthal_speed()], rows, time)[:, 0]
            rate[self.used :][: len(speeds)] = rings.turn_back(self.rows(rate), speeds)
        if not self.deposits:
            return None, self.loops.power[0]
        current = self.transfer.weighted(self._deposit)
        load = -self.charge * self.transfer.current_load(current) if self.field.electric else None
        return load, self.loops.power[0] + self.charge * self.transfer.given_power(current, time)

    def _record(self, program: Evaluation, terms: Sequence[Term]) -> None:
        program.overwrites(self.unknown)  # while they are held, nothing reads their rate
        program.python(self._add_rates)

    def _number(self, block: Array) -> Array:
        self._deposit.fill(0)
        self.loops.over_all("number", self.meridian_rows(block), None, self._deposit)
        return self._deposit

    def charge_load(self, block: Array) -> Array:
        if self.deposited and (charge := (self.held or self.deposited(block)).charge) is not None:
            return charge
        return self.charge * self.transfer.number_load(self._number(block))

    def nodal(self, block: Array) -> Array:
        if not (held := self.held):
            return self.transfer.nodal_density(self._number(block))
        if held.density is None:
            held.density = self.transfer.nodal_density(self._number(block))
        return held.density

    def observables(self, degree: int) -> dict[str, Scalar]:
        return {"density": inside(1)[0] * self.density_unit}

    def pointwise(self, expressions: list[Scalar], rows: Array, time: float = 0.0, **more: Any) -> Array:
        """[particle, expression], for expressions in the entries of a row."""
        return at_positions(expressions, rows[:, :0], time, bind(self.equations.row, rows.T) | more)

    def _in_chunks(self, expressions: list[Scalar], block: Array, time: float) -> Iterator[Array]:
        """Yield [expression, particle] for so many at a time that the temporary arrays stay in the cache."""
        rows = self.rows(block)
        for chunk in np.array_split(rows, len(rows) // CACHED_ROWS + 1):
            yield np.ascontiguousarray(self.pointwise(expressions, np.asfortranarray(chunk), time).T)

    @cached_property
    def total_expressions(self) -> list[Scalar]:
        return self.equations.totals()

    def energy_and_mass(self, rows: Array, time: float) -> Array:
        """Return those of a few rows together."""
        return np.asarray(self.pointwise(self.total_expressions[:2], rows, time).sum(axis=0))

    def kinetic_energies(self, rows: Array, time: float) -> Array:
        """Return that of one real particle in each row, in the user's units."""
        energies, weights = self.pointwise(self.total_expressions[:2], rows, time).T
        return np.asarray(
            energies / np.maximum(weights, 1e-300) * self.momentum_unit * self.scales.speed / self.inertia
        )

    def mean_speed(self, block: Array, axes: int) -> float:
        """Return the root mean square of the momentum along the first axes, rounded to hide the ranks. Collective."""
        momenta = self.rows(block)[:, :axes]
        square = self.domain.total(np.einsum("pj,pj->", momenta, momenta)) / max(self.counters["count"], 1)
        return float(f"{math.sqrt(square):.4g}")

    def totals(self, time: float, block: Array) -> Array:
        totals = np.sum([each.sum(axis=1) for each in self._in_chunks(self.total_expressions, block, time)], axis=0)
        return self.over_rings(totals)

    def over_rings(self, totals: Array) -> Array:
        """Clear the radial and azimuthal momentum, in place, since they cancel around a body of revolution."""
        if self.domain.radial_axis is not None:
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
        return CellMaxima(self._rate_expressions, self.equations.row, self._field_symbols)

    @property
    def _field_symbols(self) -> list[Expression]:
        return [*FIELDS, *(entry[0] for entry in self.declared.values())]

    def _greatest_rates(self, time: float, rows: Array, fields: Sequence[float]) -> Any:
        if self.counters["count"] <= CACHED_ROWS:  # too few to be worth compiling for
            return self.pointwise(self._rate_expressions, rows, time, **bind(self._field_symbols, fields)).max(
                axis=0, initial=0
            )
        whole = len(rows) - len(rows) % MOST_LANES  # a share for each lane, and then the rest
        parts = rows[:whole].reshape(MOST_LANES, -1, rows.shape[1]), rows[whole:, None]
        found = [self._rate_maxima(time, part, np.tile(fields, (len(part), 1))) for part in parts if part.size]
        return np.vstack([np.zeros(3), *found]).max(axis=0)

    def limit_step(self, system: Semidiscretization, time: float, state: Array, rates: Rates) -> None:
        block, density, strongest = self.block(state), 1.0 * bool(self.inflows), [0.0] * 6
        if self.loops.gathers:
            self.gather_fields(time)
            strongest = self.domain.maxima(abs(self.loops.fields[:, [*range(6), *self.declared]]).max(axis=0))
        if self._coupled:
            density = max(
                density,
                self.domain.maximum(self.transfer.per_volume(self._number(block))[self.transfer.coverage > 0.3, 0]),
            )
        speed, acceleration, frequency = self.domain.maxima(self._greatest_rates(time, self.rows(block), strongest))
        spacing, speed = self.grid.spacing.min(), max(speed, 2 * self.inflow_speed)
        ahead = np.sqrt(10 * acceleration / spacing)
        crossing = max(speed / spacing, min(ahead, 1 / spacing) if self.model.relativistic else ahead)
        frequency *= max(self.model.degree, 1) if self.leaps else 1  # at which the highest moments turn
        steps, stable, self.greatest_acceleration = self.subcycling.most, crossing, acceleration
        if self.grid.farthest > REACH and self.model.law is None:  # a tail may outrun the bulk
            bulk = min(self.mean_speed(block, self.domain.dimension) / 2, speed)
            stable = min(max(bulk, speed / self.grid.farthest) / spacing + ahead / 10, crossing)
            rates.crossing = max(rates.crossing, 3 * crossing * steps)
        rates.transport, rates.turning = max(rates.transport, 3 * stable * steps), max(rates.turning, frequency * steps)
        rates.frequencies[self] = self.plasma_frequency(density) * steps

    @cached_property
    def _moving_tables(self) -> list[Expression]:
        return [call for call in calls(self.field.applied, Table) if free_symbols([call]) > {"t"}]

    def check(self, integrator: Integrator) -> None:
        """The compiled loops do not notice when the mesh leaves the range of a table in position and time."""
        if self._moving_tables:
            self.domain.statistics(self._moving_tables, "a prescribed or external field", integrator.clock.time)

    def limits_follow_time(self) -> bool:
        return self.model.law is not None and super().limits_follow_time()

    def watch_spread(self, block: Array) -> None:
        """The Taylor series of the kernel fails for a particle that has spread wider than it."""
        if not self.model.degree:
            return
        rows, equations = self.rows(block), self.equations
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
            warn(
                f"{self.model.label}: the moments of a particle have spread beyond the kernel's width, where their "
                f"expansion fails. {self.cure}"
            )
        self.counters["spread"] = max(self.counters["spread"], spread)

    def _momentum_range(self, block: Array) -> float:
        momenta = self.rows(block)[:, : self.dimensions]
        extremes = self.domain.maxima([*momenta.max(axis=0, initial=-np.inf), *(-momenta).max(axis=0, initial=-np.inf)])
        return float(np.maximum(np.reshape(extremes, (2, -1)).sum(axis=0), 0).max())

    def signal_energy(self, state: Array) -> float:
        block = self.block(state)
        mass = self.domain.total(self.rows(block)[:, self.equations.weight].sum())
        return (
            float(self.inertia * mass * self._momentum_range(block) ** 2 / 16)
            if self._coupled or self.declared
            else 0.0
        )

    def error_scales(self, state: Array, energy: float, implicit: bool, scales: Array) -> None:
        block, scales = self.block(state), self.block(scales)
        speed = self.domain.maximum(abs(self.rows(block)[:, : self.dimensions]))
        speed = max(
            speed,
            math.sqrt(2 * energy / (self.inertia * self.domain.volume)) * bool(self._coupled or self.declared),
            1e-12,
        )
        centre = np.array([speed] * self.dimensions + [self.width] * self.equations.dimension)
        moments = (self.typical_weight or 1) * (centre ** np.array(self.equations.indices)).prod(axis=1)
        scales[:] = np.tile(np.concatenate([centre, moments]), self.size // self.equations.size)
        scales[self.used :] = self.width

    def energy_direction(self, block: Array, mean: Array) -> Array:
        direction = np.zeros_like(block)
        self.rows(direction)[:, : self.dimensions] = self.rows(block)[:, : self.dimensions]
        return direction

    def stored(self, state: Array) -> dict[str, dict[str, Array]]:
        return {self._group: {"id": self.ids, "rows": self.rows(self.block(state))}}

    def restored(self, read: Reader) -> dict[Unknown, Array]:
        position, rank = self.equations.position, self.domain.comm.rank
        stored = read(self._group)(lambda arrays: self.owners(arrays["rows"][:, position]) == rank)
        return {self.unknown: self.packed(stored["id"], stored["rows"])}

    def identity(self) -> dict[str, Any]:
        return {**super().identity(), "kernel": self.model.kernel, "kernel width": self.width}

    def describe(self) -> str:
        return (
            f"{self.counters['count']} {'relativistic ' * self.model.relativistic}particles "
            f"of degree {self.model.degree}, {self.model.kernel} kernel of width {self.resolved()['kernel_width']:.4g}"
            + f", one step in {self.subcycling.most}"
            * (self.subcycling.most > 1)
        )

    def resolved(self) -> dict[str, Any]:
        chosen = {"kernel_width": self.width * self.scales.length, "arrays": self.model.arrays and "given"}
        return chosen | ({"max_count": self.max_count} if self.merges else {})
