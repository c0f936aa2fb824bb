"""A fluid species on a mesh."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from math import prod, sqrt
from typing import Any

import numpy as np

from femom.arrays import Array
from femom.codegen.lowering import LabelledForm
from femom.codegen.operators import FormCompiler, Operator
from femom.codegen.program import Program
from femom.coupling.fields import ElectromagneticField
from femom.coupling.sides import Side
from femom.coupling.species import ScaledProfile, SpeciesRates, SpeciesSolver
from femom.fem.domain import RowReader, at_positions
from femom.fields import forms as maxwell
from femom.fluids import forms as fluid
from femom.fluids.ghost_state import Surroundings
from femom.fluids.initial_state import MeasuredInitialState
from femom.fluids.limiter import Limited, Limiter
from femom.fluids.modal_filter import Ripples
from femom.fluids.seams import check_seams
from femom.fluids.smoothing import Smoothing
from femom.fluids.speeds import Crossing, Inflows, LocalRates
from femom.fluids.vacuum import Vacuum, fitted_velocity
from femom.fluids.wall_fields import WallFields, markers_feeling_fields
from femom.physics.hierarchy import Hierarchy
from femom.physics.indices import AXES, moment_name
from femom.physics.units import Scales
from femom.problem.problem import Problem
from femom.problem.species import Fluid
from femom.symbolic.calculus import derivative, directional_derivative
from femom.symbolic.expression import Scalar, building_graphs, evaluate, is_zero, symbols
from femom.symbolic.functions import padded
from femom.symbolic.tracing import TIME, at
from femom.symbolic.variables import bind
from femom.system.budget import BudgetTerm
from femom.system.pointwise import total_vector, vanishes

SMOOTHING_STRENGTH = 0.25


class FluidSolver(SpeciesSolver):
    """The block of the state is an array [cell, node, component]."""

    model: Fluid
    is_restrained = False  # whether its oscillations are implicit, and leave no direction to speed up in for long
    is_empty = False  # for good, once it has handed all its mass to particles

    def __init__(
        self,
        model: Fluid,
        problem: Problem,
        field: ElectromagneticField,
        sides: Sequence[Side],
        scales: Scales,
        compiler: FormCompiler,
    ) -> None:
        super().__init__(model, problem, compiler.variables.domain, scales, field, sides)
        domain, sides = self.domain, self.sides
        if model.law is not None:
            check_seams(self.law, self.dimensions, domain, model.label)
        initial = MeasuredInitialState(self, model, problem)
        self.closure = closure = model.closure_type.fitted(model.degree, initial)
        if closure.vacuum and not self.initial_peak:  # the density has no scale yet, so the limiter must find one
            closure.vacuum = 1e-40
        self.spread = initial.momentum_spread()
        self.hierarchy = Hierarchy(closure, self.law, domain.dimension, domain.radial_axis)
        self.variable, self._compiler = compiler.variables.cell_variable(closure.size), compiler
        self.variable.domain, self._outflows = domain, dict[Any, Any]()
        pointwise, self._beyond = field.pointwise, symbols("beyond", closure.size)
        self._derived: list[Surroundings | Ripples | WallFields] = []  # these follow the state at every stage
        if markers := [marker for side in sides if self._continues(side) for marker in side.markers]:
            self._derived.append(Surroundings(self.variable, markers, self._projected()))
            pointwise = pointwise.given(self._beyond, self._derived[-1].function)
        self._ripples, self._rippling = None, symbols("ripple", min(domain.dimension, closure.differentiated))
        if closure.rippling_speed:
            self._ripples = Ripples(self.variable, closure.density_slot, self.plasma_frequency(1.0), initial.mobility())
            self._derived.append(self._ripples)
            pointwise = pointwise.given(self._rippling, self._ripples.function)
        self.as_ufl = fluid.FluidState(self.hierarchy, self.variable.function, pointwise)
        if markers := markers_feeling_fields(self.hierarchy, self.name, sides, field.symbols):
            self._derived.append(WallFields(domain, field.solved, markers))
            pointwise = pointwise.given(field.symbols[: self._derived[-1].size], self._derived[-1].function)
        self._on_walls = fluid.FluidState(self.hierarchy, self.variable.function, pointwise)
        compiler.variables.cells += self._derived
        self.shape = domain.cell_count, domain.reference.size, closure.size
        self.size = self.unknowns = prod(self.shape)
        self.forcing: list[Scalar] = [0] * closure.size  # for manufactured solutions
        self._smoothed = problem.settings.smoothing and closure.orders_lost(closure.degree) > 0
        self._volume_terms = self._volume_budget()
        self.budget_terms = [*self._volume_terms, *self.wall_terms()]
        limiter = closure.limiter(bool(model.charge), model.limiter)
        self.limiter = None if limiter is None else Limiter(domain, self.hierarchy, limiter, self.initial_peak)
        if self.limiter:
            self.budget_terms += [BudgetTerm("energy", "limiter", self.name)] * (self._ripples is None)
            self.counters = {"limited_cells": 0, "limited_mass": 0.0}
        self._vacuum = None
        if closure.differentiated and (
            model.on_breakdown == "particles" or not (model.degree or model.limiter is False)
        ):
            inflows = self._on_inflows(lambda each: [each.density, *each.centre])
            self._vacuum = Vacuum(domain, self.dimensions, closure.size, inflows)

    def nodal(self, state: Array) -> Array:
        return state.reshape(self.shape)

    def state_of(self, profile: ScaledProfile) -> list[Scalar]:
        return self.closure.state(profile.centre, profile.moments(self.closure.degree))

    def initial_state(self) -> Array:
        values = self._projected()
        if self._vacuum:
            fitted_velocity(self.domain, self.profile.density, self.profile.centre, values[..., : self.dimensions])
        self.follow_into_vacuum(values, 0.0)
        limited = self.limited(values, 0.0)
        return (values if limited is None else limited.values).ravel()

    def hold_to(self, stable_rate: float) -> None:
        """Have the limiter slow tenuous cells whose signals cross them faster than this."""
        if self.limiter and self.model.law is None:
            self.limiter.inputs["ceiling"][:] = self._crossing.ceilings(stable_rate)

    def limited(self, state: Array, step: float) -> Limited | None:
        """Return what the limiter makes of the state after a step, if it changes that on any rank."""
        result = self.limiter(self.nodal(state), step) if self.limiter and not self.is_empty else None
        if result is not None:
            self.counters["limited_cells"] += result.cells
            self.counters["limited_mass"] += result.moved_mass * self.mass_unit
        return result

    def follow_into_vacuum(self, state: Array, time: float, is_even: bool = False) -> None:
        """Give a centre that does not depend on the density the value that the fluid nearby has. Collective."""
        if self._vacuum and not (self.is_empty or (is_even and not self.inflows)):
            self._vacuum.extend(self.nodal(state), time, self.limiter.peak if self.limiter else self.initial_peak)

    def _volume_budget(self) -> dict[BudgetTerm, Scalar]:
        x, power = self.hierarchy.x, self.outside_power()
        gain, loss = self.closure.averages(self.hierarchy.state, lambda u: [at([power], u)[0], self.law.R(u, x, TIME)])
        gain -= self.hierarchy.internal_energy * self.law.R(self.closure.centre(self.hierarchy.state), x, TIME)
        terms = {self.outside_term("energy"): gain * self.inertia, self.outside_term("mass"): -loss}
        if self._ripples:
            (power,) = directional_derivative([self.hierarchy.energy], dict(zip(self.hierarchy.state, self._rippling)))
            terms[BudgetTerm("energy", "limiter", self.name)] = -power * self.inertia
        return {term: value for term, value in terms.items() if not is_zero(value)}

    def _continues(self, side: Side) -> bool:
        """Whether a gas goes on beyond this side as it is inside."""
        return side.conditions.species_wall(self.name).continues and not self.closure.differentiated

    def _projected(self) -> Array:
        return self.domain.project(self.state_of(self.profile), f"the initial state of {self.model.label}")

    def outflow(self, side: Side) -> Any:
        """Return UFL for what leaves through a side. Walls of one kind share it."""
        wall = side.conditions.species_wall(self.name)
        key = wall, side.key if wall.injects else None
        if key not in self._outflows:
            given = self._beyond if self._continues(side) else self.state_of(self.inflows.get(side.key, self.profile))
            self._outflows[key] = fluid.wall_outflow(self._on_walls, wall, given)
        return self._outflows[key]

    def _wall_forms(self) -> list[LabelledForm]:
        state, forms = self._on_walls, []
        for side in self.sides:
            wall, ds = side.conditions.species_wall(self.name), self.domain.ds_on(side.markers)
            outflow = self.outflow(side)
            totals = []
            if not wall.closed:
                energy = self.inertia * fluid.energy_through_wall(state, outflow, ds)
                totals = [energy, fluid.mass_through_wall(state, outflow, ds)]
            form = fluid.wall(outflow, self.variable.test, ds)
            forms.append(LabelledForm(f"{self.name}/wall.{side.key}", form, totals))
        return forms

    @building_graphs()
    def _forms(self) -> list[LabelledForm]:
        """Their totals are in the order of the budget terms."""
        state, w, dx, dS = self.as_ufl, self.variable.test, self.domain.dx, self.domain.dS
        gains = [state.at.scalar(each) * dx for each in self._volume_terms.values()]
        forms = [
            LabelledForm(f"{self.name}/flux", fluid.flux(state, w, dx, dS), sides_alike=True),
            LabelledForm(f"{self.name}/transport", fluid.transport(state, w, dx, dS), sides_alike=True),
            LabelledForm(f"{self.name}/source", fluid.source(state, w, dx), gains),
            LabelledForm(f"{self.name}/inertia", fluid.inertia(state, w, dx)),
            LabelledForm(f"{self.name}/manufactured", fluid.forcing(state.at(self.forcing), w, dx)),
            *self._wall_forms(),
        ]
        if self._ripples:
            decay = state.at(padded([-each for each in self._rippling], self.closure.size))
            forms.append(LabelledForm(f"{self.name}/ripples", fluid.forcing(decay, w, dx)))
        if self.field.needs_current and self.field.electric:
            current = maxwell.current(fluid.current_density(state, self.charge), self.field.electric.test, dx)
            forms.append(LabelledForm(f"E/current.{self.name}", current))
        return [each for each in forms if each.totals or not vanishes(each.form)]

    @cached_property
    def operator(self) -> Operator:
        return self._compiler.operator(self._forms())

    def operators(self) -> list[Operator]:
        return [self.operator]

    def rate(self, time: float, state: Array, rate: Array, budget: Array) -> None:
        if self.is_empty:
            return rate.fill(0)
        nodal = self.nodal(state)
        self.variable.values = nodal = self.limiter.for_stage(nodal) if self.limiter else nodal
        for each in self._derived:
            each.follow()
        totals = self.operator(time, rate)
        budget[: len(totals)] = totals
        if self.smoothing_rate:
            self._smoothing.subtract(nodal, self.nodal(rate))

    def record_rate(self, program: Program, block: slice, budget: slice, alone: bool) -> None:
        changing = self._derived or self._smoothed or self.model.on_breakdown == "particles"
        if changing or not (alone and self.operator.can_be_recorded):
            return super().record_rate(program, block, budget, alone)
        state = program.state(block)
        state = self.limiter.record_stage(program, state) if self.limiter else state
        self.operator.record(program, state, program.rate(block), program.rate(budget))

    @cached_property
    def smoothing_rate(self) -> float:
        """Comparable with the rate at which the fastest initial signal crosses the spacing of the nodes."""
        if not self._smoothed:
            return 0.0
        speed = self.domain.statistics([self.hierarchy.top_speed(self.state_of(self.profile))], self.model.label)[1][0]
        widths = self.domain.cell_widths[self.domain.kept]
        width = self.domain.total(widths.sum()) / self.domain.total(len(widths))
        return SMOOTHING_STRENGTH * float(speed) * (self.domain.order + 1) * (self.domain.order + 2) / width

    @cached_property
    def _smoothing(self) -> Smoothing:
        return Smoothing(self.domain, self.smoothing_rate, self.closure.density_slot)

    def charge_load(self, state: Array) -> Array:
        space = self.field.potential_space
        assert space is not None
        return self.charge * space.halo.summed(space.test_against(self.nodal(state)[..., self.closure.density_slot]))

    def record_charge(self, program: Program, block: slice, total: Array) -> None:
        """Have a program on one rank add `charge_load` to an array."""
        if self.charge and (space := self.field.potential_space):
            blocks, densities = (
                self.charge * space.testing_blocks(),
                program.state(block).after(self.closure.density_slot),
            )
            places, shape = (
                np.array(each, np.intp, order="C") for each in (space.cell_dofs, [*blocks.shape, self.shape[2]])
            )
            program.call("add_blocks", total, places, blocks, densities, shape)

    @cached_property
    def _totals_operator(self) -> Operator:
        hierarchy, dx = self.hierarchy, self.domain.dx
        scalars = self.as_ufl.at([hierarchy.energy * self.inertia, hierarchy.state[self.closure.density_slot]])
        momentum = total_vector(self.as_ufl.at([each * self.inertia for each in hierarchy.momentum()]), dx)
        return self._compiler.operator([LabelledForm("totals", None, [*(each * dx for each in scalars), *momentum])])

    def totals(self, time: float, state: Array) -> Array:
        self.variable.values = self.nodal(state)
        return self._totals_operator(time).copy()

    def of_state(self, expressions: Sequence[Scalar], values: Array) -> Array:
        """Evaluate expressions in the state alone, on an array whose last axis is its components."""
        return at_positions(expressions, values[..., :0], others=bind(self.hierarchy.state, np.moveaxis(values, -1, 0)))

    def at_nodes(
        self, expressions: Sequence[Scalar], state: Array, cells: slice, time: float = 0.0, others: Any = ()
    ) -> Array:
        """[cell, node, expression], for expressions in the state, position, time and `others`."""
        values = bind(self.hierarchy.state, np.moveaxis(self.nodal(state)[cells], -1, 0)) | dict(others)
        return self.domain.evaluate(expressions, self.domain.reference.nodes, cells, time, values)

    @cached_property
    def _local_rates(self) -> LocalRates:
        state = self.hierarchy.state
        local = at([self.local_acceleration(), self.local_frequency()], self.closure.centre(state))
        rates = [self.hierarchy.top_speed(state), *local, abs(self.hierarchy.azimuthal_speed())]
        return LocalRates(self.domain, rates, state, self.field)

    def rates(self, time: float, state: Array) -> SpeciesRates:
        if self.is_empty:
            return SpeciesRates(0.0, 0.0, 0.0)
        domain, limiter, nodal = self.domain, self.limiter, self.nodal(state)
        speeds, accelerations, frequencies, swirls = self._local_rates(time, nodal).T
        if self.is_restrained:
            plasma = self.plasma_frequency(1.0) * np.sqrt(nodal[..., self.closure.density_slot].min(axis=1).clip(0))
            accelerations = self._crossing.restrained(accelerations, np.hypot(frequencies, plasma))
        if domain.radial_axis is not None:  # the Coriolis force turns a flow at twice its angular velocity
            frequencies = frequencies + 2 * swirls / domain.radii(domain.reference.nodes).max(axis=1)
        densities = limiter.measure(nodal) / (limiter.peak or 1) if limiter and self.model.law is None else None
        transport = self._crossing.rate(speeds, accelerations, densities)
        decay = self._ripples.rates(nodal).max() if self._ripples else 0.0
        frequency, density, decay = domain.maxima(
            [frequencies.max(), nodal[..., self.closure.density_slot].max(), decay]
        )
        density, transport = np.maximum([density, transport], self._crossing.entering(time))
        damping = self.closure.damping + self.smoothing_rate + decay
        return SpeciesRates(transport + damping, self.plasma_frequency(density), frequency)

    def _on_inflows(self, of_profile: Callable[[ScaledProfile], list[Scalar]]) -> Inflows:
        sides = [side for side in self.sides if side.key in self.inflows]
        return Inflows(self.domain, {side.markers: of_profile(self.inflows[side.key]) for side in sides})

    @cached_property
    def _crossing(self) -> Crossing:
        def density_and_speed(profile: ScaledProfile) -> list[Scalar]:
            return [
                profile.density,
                self.hierarchy.top_speed(self.state_of(profile if profile.overrides else replace(profile, density=1))),
            ]

        initial, inflows = density_and_speed(self.profile), self._on_inflows(density_and_speed)
        return Crossing(self.domain, self.model.relativistic, initial, inflows)

    def typical_sizes(self, state: Array, least_speed: float) -> list[float]:
        """Return what to measure each component's error against. Collective."""
        centres = self.of_state(self.closure.centre(self.hierarchy.state), self.nodal(state))
        return self.closure.typical_sizes(max(self.domain.maximum(abs(centres)), least_speed))

    def error_scales(self, state: Array, energy: float) -> Array:
        speed = sqrt(2 * energy / (self.inertia * self.domain.volume)) if self.charge else 0.0
        return np.tile(self.typical_sizes(state, max(speed, 1e-30)), self.shape[0] * self.shape[1])

    def energy_direction(self, state: Array, mean: Array) -> Array:
        components = (list(np.moveaxis(self.nodal(each), -1, 0)) for each in (state, state - mean))
        return np.stack(np.broadcast_arrays(*self.closure.energy_direction(*components)), axis=-1).ravel()

    def _primitives(self, degree: int) -> dict[str, tuple[int, float]]:
        """The quantities up to a degree: their places among the centre and its moments, and their units."""
        count, lowest = self.dimensions, self.closure.lowest_free_moment
        return {
            "density": (count, self.density_unit),
            **{f"v_{AXES[j]}": (j, self.scales.speed) for j in range(count)},  # momentum over mass
            **{
                moment_name(index): (count + k, self.moment_unit(sum(index)))
                for k, index in enumerate(self.closure.indices)
                if lowest <= sum(index) <= degree
            },
        }

    @cached_property
    def _centred(self) -> list[Scalar]:
        centre, moments = self.closure.centred(self.hierarchy.state)
        return [*centre, *moments.values()]

    def observables(self, degree: int) -> dict[str, Scalar]:
        return {name: self._centred[place] * unit for name, (place, unit) in self._primitives(degree).items()}

    def state_change(self, name: str) -> list[Scalar]:
        """Return ∂U/∂q for an observable q in the user's units, with the other observables held fixed."""
        place, unit = self._primitives(self.closure.degree)[name]
        primitives, count = symbols("primitive", len(self._centred)), self.dimensions
        state = self.closure.state(primitives[:count], dict(zip(self.closure.indices, primitives[count:])))
        return [each / unit for each in evaluate(derivative(state, primitives[place]), bind(primitives, self._centred))]

    def stored(self, state: Array) -> dict[str, Array]:
        return self.domain.rows({"moments": self.nodal(state)})

    def restored(self, read: RowReader) -> Array:
        return self.domain.from_rows(read)["moments"].ravel()

    def flow_energy(self, state: Array) -> float:
        centres = self.of_state(self.closure.centre(self.hierarchy.state), self.nodal(state)[self.domain.kept])
        extremes = self.domain.maxima(np.dstack([centres, -centres]).max(axis=(0, 1), initial=-np.inf).tolist())
        spread = np.reshape(extremes, (2, -1)).sum(axis=0)
        return float(self.inertia * self.domain.volume * (spread @ spread) / 16) if self.charge else 0.0

    def describe(self) -> str:
        kind = "relativistic fluid" if self.model.relativistic else "fluid"
        rates = "".join(
            f", {key} {rate / self.scales.time:.4g}" for key, rate in self.closure.chosen_rates().items() if rate
        )
        index = self.model.adiabatic_index
        which = f"with adiabatic index {index:.6g}" if index else f"of degree {self.closure.degree}"
        return f"{kind}, {self.model.closure} closure {which}{rates}"

    def resolved(self) -> dict[str, Any]:
        rates = {key: rate / self.scales.time for key, rate in self.closure.chosen_rates().items()}
        return {"limiter": self.limiter is not None, **rates}

    def identity(self) -> dict[str, Any]:
        return {**super().identity(), "closure": self.model.closure, **self.closure.constants()}
