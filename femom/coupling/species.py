"""What fluids and particles share: their law and profiles in the solver's units, and their interface."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from femom.arrays import Array
from femom.codegen.operators import Operator
from femom.codegen.program import Program
from femom.codegen.variables import CellVariable
from femom.coupling.fields import ElectromagneticField
from femom.coupling.sides import Side
from femom.coupling.subdomain import habitat
from femom.errors import InputError
from femom.fem.domain import Domain, RowReader
from femom.physics.closures.base import maxwellian
from femom.physics.functional import Moments
from femom.physics.law import Law, Vector, vlasov
from femom.physics.units import Scales
from femom.problem.problem import Problem
from femom.problem.profiles import Profile
from femom.problem.species import Species
from femom.symbolic.calculus import derivative, directional_derivative
from femom.symbolic.expression import Scalar, is_zero
from femom.symbolic.functions import dot, sqrt
from femom.symbolic.tracing import MOMENTUM, POSITION, TIME, at
from femom.system.budget import BudgetTerm
from femom.system.drivers import INTEGRATED, Driver, drivers_of

TOTALS = ("energy", "mass", "momentum_x", "momentum_y", "momentum_z")


@dataclass(frozen=True)
class ScaledProfile:
    """A profile in the solver's units: momentum over m c, and density over the species' `density_unit`."""

    density: Scalar
    centre: list[Scalar]
    widths: list[Scalar]
    overrides: Moments

    def moments(self, degree: int) -> Moments:
        return {
            index: self.overrides.get(index, value)
            for index, value in maxwellian(self.density, self.widths, degree).items()
        }


@dataclass(frozen=True)
class SpeciesRates:
    """What a species does to the time step, each as an inverse time."""

    transport: float  # the spectral radius of advection and damping
    plasma: float  # its plasma frequency; those of all species add in squares
    turning: float  # how fast its flow in phase space turns or decays


class SpeciesSolver(ABC):
    """A block of the state, its rate given the fields, its charge and current, and its invariants.

    In the solver's units, `charge` and `inertia` turn its density into those of charge and mass, and `acceleration` is
    its charge over its mass. `domain` and `sides` are those of its `habitat`.
    """

    size: int  # of this rank's block of the state
    unknowns: int  # the part of that in use
    variable: CellVariable  # stands for `nodal` in forms

    def __init__(
        self,
        model: Species,
        problem: Problem,
        domain: Domain,
        scales: Scales,
        field: ElectromagneticField,
        sides: Sequence[Side],
    ) -> None:
        dimensions, births = problem.settings.momentum_dimensions, problem.births(model)
        domain, sides = habitat(model.name, problem, domain, sides)
        self.model, self.name, self.dimensions = model, model.name, dimensions
        self.domain, self.scales, self.field, self.sides = domain, scales, field, sides
        if dimensions < domain.dimension and sides and model.law is None:
            raise InputError(
                f"walls of a {domain.dimension}D mesh need as many momentum components. "
                "Raise discretization.momentum_dimensions."
            )
        inflows = {side.key: side.inflows[model.name] for side in sides if model.name in side.inflows}
        for profile in (each for each in (model.profile, *inflows.values()) if each.temperature):
            least, most, _ = domain.statistics(scales.to_solver(profile.temperature), f"{profile.label}.temperature")
            model.check_temperature(least.min(), most.max(), scales.units.name, profile.label)
        peaks = [self._peak_density(profile) for profile in (model.profile, *inflows.values())]
        self.density_unit = max(peaks) or self._density_born(births) or self._density_of_unit_frequency()
        self.initial_peak = float(max(peaks) > 0)  # in that unit
        self.momentum_unit = model.mass * scales.speed
        self.mass_unit = model.mass * self.density_unit * scales.volume
        self.acceleration = model.charge / model.mass * scales.electric * scales.time / scales.speed
        self.charge = model.charge * self.density_unit / scales.charge_density
        self.inertia = model.mass * self.density_unit * scales.speed**2 / scales.energy_density
        self.profile = self.scaled(model.profile)
        self.inflows = {key: self.scaled(profile) for key, profile in inflows.items()}
        self.applied = field.applied  # the given E and B, as far as the law evaluates them itself
        self.budget_terms: list[BudgetTerm] = []
        self.counters: dict[str, float] = {}  # columns of the diagnostics, the same on all ranks

    @cached_property
    def law(self) -> Law:
        """The law in the solver's units, in the solved and the applied fields."""
        return self.law_in([a + b for a, b in zip(self.field.symbols, self.applied, strict=True)])

    def _peak_density(self, profile: Profile) -> float:
        label = f"{self.model.label}.density"
        (least,), (most,), _ = self.domain.statistics(self.scales.to_solver([profile.density]), label)
        if least < -1e-12 * most and profile is self.model.profile:
            raise InputError(f"{label} falls to {least:.3g}, but cannot be negative. Wrap it in max(0, ...).")
        return float(most)

    def _density_born(self, births: Sequence[Profile]) -> float:
        """Return what sources make while their particles cross the mesh. It errs low, which is harmless."""
        found, scales = [0.0], self.scales
        for each in births:
            speeds = scales.to_solver(
                [*each.drift, *each.thermal_speed, *self.model.profile.thermal_speed], scales.speed
            )
            values = [*scales.to_solver([each.density]), dot(speeds, speeds)]
            rate, squared = self.domain.statistics(values, f"{each.label}.rate")[1]
            found.append(float(f"{rate * scales.time / (np.sqrt(squared) or 1):.6g}"))
        return max(found)

    def _density_of_unit_frequency(self) -> float:
        scales = self.scales
        return float(scales.energy_density / (self.model.mass * scales.speed**2)) if self.model.charge else 1.0

    def scaled(self, profile: Profile) -> ScaledProfile:
        scales, count = self.scales, self.dimensions
        drift = scales.to_solver(profile.drift[:count], scales.speed)
        if self.model.relativistic and not profile.drift_is_proper:
            _, (fastest,), _ = self.domain.statistics([dot(drift, drift)], f"{self.model.label}.velocity")
            if fastest >= 1:
                raise InputError(
                    f"{self.model.label}.velocity reaches {fastest**0.5:.4g} times the speed of light. "
                    "Lower it, or give proper_velocity (momentum over mass)."
                )
            drift = [each / sqrt(1 - dot(drift, drift)) for each in drift]
        return ScaledProfile(
            scales.to_solver([profile.density], self.density_unit)[0],
            drift,
            scales.to_solver(profile.thermal_speed[:count], scales.speed),
            {
                index[:count]: scales.to_solver([value], self.moment_unit(sum(index)))[0]
                for index, value in profile.moments.items()
                if not any(index[count:])
            },
        )

    def plasma_frequency(self, density: float) -> float:
        """Zero if the species does not act on the fields."""
        return float(np.sqrt(self.charge * self.acceleration * max(density, 0))) if self.field.potential_space else 0.0

    def moment_unit(self, degree: int) -> float:
        return float(self.density_unit * self.momentum_unit**degree)

    def law_in(self, fields: Sequence[Scalar], gathered: Sequence[Scalar] = (0,) * 6) -> Law:
        """Return the law in the solver's units. E and B are `fields`, in POSITION and TIME, plus `gathered`."""
        scales = self.scales
        if self.model.law is None:

            def total(x: Vector, t: Scalar) -> tuple[Vector, Vector]:
                both = [a + b for a, b in zip(gathered, at(fields, x=x, t=t), strict=True)]
                return both[:3], both[3:]

            return vlasov(self.acceleration, 1, total, self.model.relativistic)
        own = self.model.law.traced(self.dimensions)

        def converted(function: Any, unit: float) -> Any:
            def scaled(u: Vector, x: Vector, t: Scalar) -> Any:
                value = function(
                    [each * self.momentum_unit for each in u],
                    [each * scales.length for each in x[: self.domain.dimension]],
                    t * scales.time,
                )
                return [each * (1 / unit) for each in value] if isinstance(value, list) else value * (1 / unit)

            return scaled

        return Law(
            converted(own.G, scales.speed),
            converted(own.F, self.momentum_unit / scales.time),
            converted(own.R, 1 / scales.time),
            converted(own.energy, self.momentum_unit * scales.speed),
        )

    def outside_power(self) -> Scalar:
        """The rate at which one particle gains energy from anything but the solved fields, in MOMENTUM and so on."""
        u, x = MOMENTUM[: self.dimensions], POSITION[: self.domain.dimension]
        law = self.law_in([*self.applied[:3], 0, 0, 0])
        energy = law.energy(u, x, TIME)
        flow = {
            **dict(zip(u, law.F(u, x, TIME), strict=True)),
            **dict(zip(x, law.G(u, x, TIME), strict=False)),
            TIME: 1,
        }
        return directional_derivative([energy], flow)[0] - law.R(u, x, TIME) * energy

    def outside_term(self, quantity: str) -> BudgetTerm:
        """Return the budget term of the applied fields, or of a law's own force and loss."""
        return BudgetTerm(quantity, "external" if self.model.law is None else "law", self.name)

    def wall_terms(self) -> list[BudgetTerm]:
        return [
            BudgetTerm(quantity, str(side.key), self.name)
            for side in self.sides
            if not side.conditions.species_wall(self.name).closed
            for quantity in ("energy", "mass")
        ]

    def drivers(self) -> list[Driver]:
        """Return the given functions whose changes in time the step must follow."""
        found = []
        for side in (each for each in self.sides if each.key in self.inflows):
            inflow = self.inflows[side.key]
            values = [inflow.density, *inflow.centre, *inflow.widths, *inflow.overrides.values()]
            found += drivers_of(f"boundaries.{side.key}.inflow.{self.name}", values, side.markers, care=INTEGRATED)
        if self.model.law is not None:
            u, x, law = MOMENTUM[: self.dimensions], POSITION[: self.domain.dimension], self.law
            values = at([*law.G(u, x, TIME), *law.F(u, x, TIME), law.R(u, x, TIME)], self.profile.centre)
            found += drivers_of(f"{self.model.label}.law", values)
        return found

    def operators(self) -> list[Operator]:
        """Return the operators of the species' forms."""
        return []

    def local_acceleration(self) -> Scalar:
        """A bound on the rate at which the velocity changes, in MOMENTUM and so on."""
        u, x = MOMENTUM[: self.dimensions], POSITION[: self.domain.dimension]
        force = self.law.F(u, x, TIME)
        return sqrt(dot(force, force)) * jacobian_norm(self.law.G(u, x, TIME)[: len(x)], u) / np.sqrt(len(x))

    def local_frequency(self) -> Scalar:
        """How fast the flow in phase space turns, oscillates or decays, in MOMENTUM and so on."""
        u, x = MOMENTUM[: self.dimensions], POSITION[: self.domain.dimension]
        velocity, force = self.law.G(u, x, TIME)[: len(x)], self.law.F(u, x, TIME)
        turning = jacobian_norm(force, u) / np.sqrt(2) + jacobian_norm(velocity, x)
        return turning + sqrt(jacobian_norm(force, x) * jacobian_norm(velocity, u)) + abs(self.law.R(u, x, TIME))

    @abstractmethod
    def initial_state(self) -> Array: ...

    @abstractmethod
    def rate(self, time: float, state: Array, rate: Array, budget: Array) -> None:
        """Write the rates of the state and of the budget terms, and add the current to the load of E."""

    def record_rate(self, program: Program, block: slice, budget: slice, alone: bool) -> None:
        """Have a program do as `rate`. It is `alone` if no later term reads its variable."""
        program.python(lambda time, state, rate: self.rate(time, state[block], rate[block], rate[budget]))

    @abstractmethod
    def charge_load(self, state: Array) -> Array:
        """(ρ, φ) for each owned basis function of the potential."""

    @abstractmethod
    def totals(self, time: float, state: Array) -> Array:
        """This rank's share of TOTALS. Mass is in multiples of `mass_unit`."""

    @abstractmethod
    def rates(self, time: float, state: Array) -> SpeciesRates: ...

    @abstractmethod
    def error_scales(self, state: Array, energy: float) -> Array:
        """What to measure each unknown's error against, given the energy of the motion."""

    @abstractmethod
    def energy_direction(self, state: Array, mean: Array) -> Array:
        """A change of state that adds energy. It changes the charge just as state − mean does."""

    @abstractmethod
    def nodal(self, state: Array) -> Array:
        """The species as DG data [cell, node, component]."""

    @abstractmethod
    def observables(self, degree: int) -> dict[str, Scalar]:
        """Its density and moments up to a degree, in the user's units, as expressions in the components of `nodal`."""

    @abstractmethod
    def stored(self, state: Array) -> dict[str, Array]:
        """This rank's rows of a checkpoint. The array "id" names each row, whatever the rank count."""

    @abstractmethod
    def restored(self, read: RowReader) -> Array:
        """The inverse of `stored`."""

    @abstractmethod
    def flow_energy(self, state: Array) -> float:
        """Roughly the energy of the motion apart from heat and a uniform drift. Collective."""

    @abstractmethod
    def describe(self) -> str: ...

    @abstractmethod
    def resolved(self) -> dict[str, Any]:
        """The values chosen for the keys that the user may leave out."""

    def identity(self) -> dict[str, Any]:
        """What gives the stored numbers their meaning, and so must be the same when a run resumes."""
        model = self.model
        return {
            "model": type(model).__name__,
            "degree": model.degree,
            "charge": model.charge,
            "mass": model.mass,
            "relativistic": model.relativistic,
            "density unit": self.density_unit,
        }


def jacobian_norm(vector: Vector, variables: Vector) -> Scalar:
    entries = [entry for variable in variables for entry in derivative(vector, variable) if not is_zero(entry)]
    return sqrt(dot(entries, entries))
