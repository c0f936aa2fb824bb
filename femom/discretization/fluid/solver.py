"""A fluid species on a mesh."""

from functools import cached_property
from math import factorial, prod, sqrt
from typing import Any

import numpy as np

from femom.context import Context, Flow, Rates
from femom.fem.domain import RowReader, at_positions
from femom.fem.reference import Array
from femom.discretization.fluid.closures import make_closure, momentum_spread
from femom.forms.fluid import FluidForms
from femom.discretization.fluid.limiter import ColdLimiter, Limiter, WarmLimiter
from femom.discretization.fluid.seams import check_seams
from femom.discretization.fluid.smoothing import Smoothing
from femom.codegen import weak_form as variables
from femom.codegen.weak_form import Operator, Wall, WeakForm, bind
from femom.problem.species import Fluid
from femom.physics.closures.exact import ExactClosure
from femom.physics.indices import AXES, moment_name
from femom.physics.closures.warm import WarmClosure
from femom.discretization.species import ScaledProfile, SpeciesSolver
from femom.symbolic import functions
from femom.symbolic.expression import Scalar, is_zero
from femom.symbolic.tracing import TIME, at

SMOOTHING_STRENGTH = 0.25
STEPS_AHEAD = 10  # the step must stay stable while the fluid speeds up for so many steps


class FluidSolver(SpeciesSolver):
    """The state is an array [cell, node, component]."""

    model: Fluid

    def __init__(self, context: Context, model: Fluid) -> None:
        super().__init__(context, model)
        if model.law is not None:
            check_seams(self.law, self.dimensions, self.domain, model.label)
        self.closure = closure = make_closure(self, model)
        self.exact = isinstance(closure, ExactClosure)
        self.spread = momentum_spread(self)
        self.forms = FluidForms(closure, self.law, self.domain.dimension)
        self.shape = self.domain.cell_count, self.domain.reference.size, closure.size
        self.size = self.unknowns = prod(self.shape)
        self.forcing: list[Scalar] = [0] * closure.size  # for manufactured solutions
        self._sources = self._volume_flows()
        self.flows = [*self._sources, *self.wall_flows()]
        self.limiter: Limiter | None = None
        if model.limiter or (model.limiter is None and (not self.exact or (model.degree == 0 and model.charge))):
            self.limiter = (
                WarmLimiter(self.domain, closure)
                if isinstance(closure, WarmClosure)
                else ColdLimiter(self.domain, closure.density_slot)
            )
            self.flows.append(Flow("energy", "limiter", self.name))
            self.counters = {"limited_cells": 0, "limited_mass": 0.0}

    def nodal(self, state: Array) -> Array:
        return state.reshape(self.shape)

    def state_of(self, profile: ScaledProfile) -> list[Scalar]:
        return self.closure.state(profile.centre, profile.moments(self.closure.degree))

    def initial_state(self) -> Array:
        state = self.domain.project(self.state_of(self.profile), f"the initial state of {self.model.label}").ravel()
        limited = self.limited(state)
        return state if limited is None else limited

    def limited(self, state: Array) -> Array | None:
        """The state after the limiter, if that changes it on any rank."""
        result = self.limiter(self.nodal(state)) if self.limiter else None
        if result is None:
            return None
        self.counters["limited_cells"] += result.cells
        self.counters["limited_mass"] += result.moved_mass * self.mass_unit
        return result.values.ravel()

    def _volume_flows(self) -> dict[Flow, Scalar]:
        x, power = self.forms.x, self.outside_power()
        gain, loss = self.closure.averages(self.forms.inside, lambda u: [at([power], u)[0], self.law.R(u, x, TIME)])
        source = "external" if self.model.law is None else "law"
        flows = {Flow("energy", source, self.name): gain * self.inertia, Flow("mass", source, self.name): -loss}
        return {flow: value for flow, value in flows.items() if not is_zero(value)}

    def _walls(self) -> list[Wall]:
        closure, forms, walls = self.closure, self.forms, []
        mirrors: list[int] = []
        for side in self.context.sides:
            if side.conditions.condition(self.name) == "reflect":
                mirrors += side.markers
                continue
            outside = (
                self.state_of(self.scaled(self.inflows[side.key]))
                if side.key in self.inflows
                else self._beyond_opening()
            )
            totals = [forms.energy_outflow() * -self.inertia, -variables.outflow(closure.size)[closure.density_slot]]
            walls.append(Wall(side.markers, outside, totals=totals))
        if mirrors:
            walls.append(Wall(tuple(mirrors), closure.reflected(forms.inside, forms.normal), [closure.density_slot]))
        return walls

    def _beyond_opening(self) -> list[Scalar]:
        """The state inside. A flow that turns inwards brings the initial moments, or errors would feed on it."""
        inside, count = list(self.forms.inside), self.closure.differentiated
        if not self.exact:
            return inside
        inward = functions.dot(self.forms.centre_velocity(), self.forms.normal) < 0
        return inside[:count] + [
            functions.where(inward, a, b) for a, b in zip(self.state_of(self.profile)[count:], inside[count:])
        ]

    def weak_form(self) -> WeakForm:
        charge = self.charge if self.context.needs_current else 0
        return self.forms.weak_form(self._walls(), charge, list(self._sources.values()), self.forcing)

    @cached_property
    def operator(self) -> Operator:
        return self.context.operator(self.weak_form())

    def rate(self, time: float, state: Array, rate: Array, flows: Array) -> None:
        if self.limiter:
            state = self.limiter.for_stage(self.nodal(state)).ravel()
        totals = self.operator(time, state, rate)
        flows[: len(totals)] = totals
        if self.smoothing_rate:
            self._smoothing.subtract(self.nodal(state), self.nodal(rate))

    @cached_property
    def smoothing_rate(self) -> float:
        """Comparable with the rate at which the fastest initial signal crosses the spacing of the nodes."""
        if not (self.context.settings.smoothing and self.exact and self.closure.degree):
            return 0.0
        _, (speed,), _ = self.domain.statistics([self.forms.top_speed(self.state_of(self.profile))], self.model.label)
        width = self.domain.total(self.domain.cell_widths.sum()) / self.domain.mesh.cell_count
        return SMOOTHING_STRENGTH * float(speed) * (self.domain.order + 1) * (self.domain.order + 2) / width

    @cached_property
    def _smoothing(self) -> Smoothing:
        return Smoothing(self.domain, self.smoothing_rate, self.closure.density_slot)

    def charge_load(self, state: Array) -> Array:
        space = self.context.potential_space
        assert space is not None
        return self.charge * space.halo.summed(space.test_against(self.nodal(state)[..., self.closure.density_slot]))

    @cached_property
    def _totals_operator(self) -> Operator:
        inside = self.forms.inside
        momentum = [each * self.inertia for each in self.closure.averages(inside, functions.padded)]
        totals = [self.forms.energy() * self.inertia, inside[self.closure.density_slot], *momentum]
        return self.context.operator(WeakForm(size=self.closure.size, totals=totals))

    def totals(self, time: float, state: Array) -> Array:
        return self._totals_operator(time, state).copy()

    def pointwise(
        self, expressions: list[Scalar], values: Array, positions: Array, time: float = 0.0, **more: Any
    ) -> Array:
        """Expressions in the state, evaluated on an array whose last axis is its components."""
        return at_positions(expressions, positions, time, **bind(self.forms.inside, np.moveaxis(values, -1, 0)), **more)

    @cached_property
    def _rate_expressions(self) -> list[Scalar]:
        centre = self.closure.centre(self.forms.inside)
        return [
            self.forms.top_speed(self.forms.inside),
            *at([self.local_acceleration(), self.local_frequency()], centre),
        ]

    def rates(self, time: float, state: Array) -> Rates:
        domain, nodal, order = self.domain, self.nodal(state), self.domain.order
        transport = frequency = 0.0
        for cells in domain.chunks(domain.reference.size):
            values = self.pointwise(
                self._rate_expressions,
                nodal[cells],
                domain.positions(domain.reference.nodes, cells),
                time,
                **self.context.fields_at_centres(cells),
            ).max(axis=1)
            stiffness = (order + 1) * (order + 2) / domain.cell_widths[cells]
            ahead = np.sqrt(6 * STEPS_AHEAD * values[:, 1] * stiffness)
            ahead = np.minimum(ahead, stiffness) if self.model.relativistic else ahead
            transport = max(transport, np.maximum(values[:, 0] * stiffness, ahead).max())
            frequency = max(frequency, values[:, 2].max())
        density = np.max(nodal[..., self.closure.density_slot], initial=0.0)
        transport, frequency, density = domain.maxima([transport, frequency, density])
        if self.inflows:
            density = max(density, 1.0)
            transport = max(
                transport, self._inflow_speed * (order + 1) * (order + 2) / -domain.maximum(-domain.cell_widths)
            )
        damping = self.closure.damping + self.smoothing_rate
        return Rates(transport=transport + damping, plasma=self.plasma_frequency(density), other=frequency)

    @cached_property
    def hermite_tail(self) -> list[Scalar]:
        """A warm fluid's normalised Hermite coefficients above degree 2, about the local mean."""
        assert isinstance(self.closure, WarmClosure)
        local = self.closure.about_mean(self.forms.inside)
        return [value / sqrt(prod(map(factorial, index))) for index, value in local.items() if sum(index) > 2]

    @cached_property
    def _inflow_speed(self) -> float:
        states = [self.state_of(self.scaled(profile)) for profile in self.inflows.values()]
        return float(self.domain.statistics([self.forms.top_speed(state) for state in states], "an inflow")[1].max())

    def error_scales(self, state: Array, energy: float) -> Array:
        closure = self.closure
        if self.exact:
            moving = self.domain.maximum(abs(self.nodal(state)[..., : closure.dimensions]))
            speed = max(moving, sqrt(2 * energy / (self.inertia * self.domain.volume)) if self.charge else 0, 1e-30)
            spread = max(speed, getattr(closure, "thermal_speed", 0))
            scales = [speed] * closure.dimensions + [spread ** sum(index) for index in closure.indices]
        else:
            scales = [sqrt(prod(map(factorial, index))) for index in closure.indices]
        return np.tile(scales, self.shape[0] * self.shape[1])

    def energy_direction(self, state: Array, mean: Array) -> Array:
        direction = self.nodal(state - mean)
        if self.exact:  # its energy is not convex in state − mean, but always grows with the speed
            direction[..., self.closure.density_slot + 1 :] = 0
            direction[..., : self.dimensions] = self.nodal(state)[..., : self.dimensions]
        return direction.ravel()

    def observables(self, degree: int) -> dict[str, Scalar]:
        """The centre is given as momentum over mass."""
        centre, moments = self.closure.centred(self.forms.inside)
        return {
            "density": moments[self.closure.indices[0]] * self.density_unit,
            **{f"v_{axis}": value * self.context.scales.speed for axis, value in zip(AXES, centre)},
            **{
                moment_name(index): value * self.moment_unit(sum(index))
                for index, value in moments.items()
                if (0 if self.exact else 1) < sum(index) <= degree
            },
        }

    def stored(self, state: Array) -> dict[str, Array]:
        return self.domain.rows({"moments": self.nodal(state)})

    def restored(self, read: RowReader) -> Array:
        return self.domain.from_rows(read)["moments"].ravel()

    def flow_energy(self, state: Array) -> float:
        centres = self.pointwise(self.closure.centre(self.forms.inside), self.nodal(state), self.nodal(state)[..., :0])
        extremes = self.domain.maxima([*centres.max(axis=(0, 1)), *-centres.min(axis=(0, 1))])
        spread = np.reshape(extremes, (2, -1)).sum(axis=0)
        return float(self.inertia * self.domain.volume * (spread @ spread) / 16) if self.charge else 0.0

    def describe(self) -> str:
        kind = "relativistic fluid" if self.model.relativistic else "fluid"
        damping = f", damping {self.resolved()['damping']:.4g}" if self.closure.degree > 2 and not self.exact else ""
        return f"{kind}, {self.model.closure} closure of degree {self.closure.degree}{damping}"

    def resolved(self) -> dict[str, Any]:
        damping = {} if self.exact else {"damping": self.closure.damping / self.context.scales.time}
        return {"limiter": self.limiter is not None, **damping}

    def identity(self) -> dict[str, Any]:
        basis = {key: getattr(self.closure, key) for key in ("widths", "origin") if not self.exact}
        return {**super().identity(), "closure": self.model.closure, **basis}
