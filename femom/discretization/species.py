"""What fluids and particles share: their scaled law, their profiles, and the face that they show the simulation."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from femom.context import Context, Flow, Rates
from femom.errors import InputError
from femom.fem.domain import RowReader
from femom.fem.reference import Array
from femom.problem.profiles import Profile
from femom.problem.species import Species
from femom.physics.closures.base import maxwellian
from femom.physics.functional import Moments
from femom.physics.law import Law, Vector, vlasov
from femom.symbolic.calculus import derivative, directional_derivative
from femom.symbolic.expression import Scalar, is_zero
from femom.symbolic.functions import dot, sqrt
from femom.symbolic.tracing import MOMENTUM, POSITION, TIME, at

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


class SpeciesSolver(ABC):
    """A block of the state, its rate given the fields, its charge and current, and its invariants."""

    size: int  # of this rank's block of the state
    unknowns: int  # the part of that in use

    def __init__(self, context: Context, model: Species) -> None:
        self.context, self.model, self.name, self.domain = context, model, model.name, context.domain
        self.dimensions = context.settings.momentum_dimensions
        if self.dimensions < self.domain.dimension and context.sides and model.law is None:
            raise InputError(
                f"walls of a {self.domain.dimension}D mesh need as many momentum components. "
                "Raise discretization.momentum_dimensions."
            )
        scales = context.scales
        self.inflows = {
            side.key: context.problem.inflow(side.key, model)
            for side in context.sides
            if side.conditions.condition(model.name) == "inflow"
        }
        peaks = [self._peak_density(profile) for profile in (model.profile, *self.inflows.values())]
        self.density_unit = max(peaks) or self._density_of_unit_frequency()
        self.momentum_unit = model.mass * scales.speed
        self.mass_unit = model.mass * self.density_unit * scales.volume
        self.acceleration = model.charge / model.mass * scales.electric * scales.time / scales.speed
        self.charge = model.charge * self.density_unit / scales.charge_density
        self.inertia = model.mass * self.density_unit * scales.speed**2 / scales.energy_density
        self.profile = self.scaled(model.profile)
        self.law = self.scaled_law(*context.solved_fields())
        self.flows: list[Flow] = []
        self.counters: dict[str, float] = {}  # columns of the diagnostics, the same on all ranks

    def _peak_density(self, profile: Profile) -> float:
        label = f"{self.model.label}.density"
        (least,), (most,), _ = self.domain.statistics(self.context.scales.inside([profile.density]), label)
        if least < -1e-12 * most and profile is self.model.profile:
            raise InputError(f"{label} falls to {least:.3g}, but cannot be negative. Wrap it in max(0, ...).")
        return float(most)

    def _density_of_unit_frequency(self) -> float:
        scales = self.context.scales
        return float(scales.energy_density / (self.model.mass * scales.speed**2)) if self.model.charge else 1.0

    def scaled(self, profile: Profile) -> ScaledProfile:
        scales, count = self.context.scales, self.dimensions
        drift = scales.inside(profile.drift[:count], scales.speed)
        if self.model.relativistic and not profile.drift_is_proper:
            _, (fastest,), _ = self.domain.statistics([dot(drift, drift)], f"{self.model.label}.velocity")
            if fastest >= 1:
                raise InputError(
                    f"{self.model.label}.velocity reaches {fastest**0.5:.4g} times the speed of light. "
                    "Lower it, or give proper_velocity (momentum over mass)."
                )
            drift = [each / sqrt(1 - dot(drift, drift)) for each in drift]
        return ScaledProfile(
            scales.inside([profile.density], self.density_unit)[0],
            drift,
            scales.inside(profile.thermal_speed[:count], scales.speed),
            {
                index[:count]: scales.inside([value], self.moment_unit(sum(index)))[0]
                for index, value in profile.moments.items()
                if not any(index[count:])
            },
        )

    def plasma_frequency(self, density: float) -> float:
        """Zero if the species does not act on the fields."""
        return (
            float(np.sqrt(self.charge * self.acceleration * max(density, 0))) if self.context.potential_space else 0.0
        )

    def moment_unit(self, degree: int) -> float:
        return float(self.density_unit * self.momentum_unit**degree)

    def scaled_law(self, electric: Vector, magnetic: Vector, applied: bool = True) -> Law:
        """The law in the solver's units, in these fields and the applied ones."""
        context, scales = self.context, self.context.scales
        if self.model.law is None:

            def fields(x: Vector, t: Scalar) -> tuple[Vector, Vector]:
                given = [*context.applied_electric, *context.applied_magnetic] if applied else [0] * 6
                total = [a + b for a, b in zip([*electric, *magnetic], at(given, x=x, t=t), strict=True)]
                return total[:3], total[3:]

            return vlasov(self.acceleration, 1, fields, self.model.relativistic)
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
        law = self.scaled_law(self.context.applied_electric, [0, 0, 0], applied=False)
        energy = law.energy(u, x, TIME)
        flow = {
            **dict(zip(u, law.F(u, x, TIME), strict=True)),
            **dict(zip(x, law.G(u, x, TIME), strict=False)),
            TIME: 1,
        }
        return directional_derivative([energy], flow)[0] - law.R(u, x, TIME) * energy

    def wall_flows(self) -> list[Flow]:
        return [
            Flow(quantity, str(side.key), self.name)
            for side in self.context.sides
            if side.conditions.condition(self.name) != "reflect"
            for quantity in ("energy", "mass")
        ]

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
    def rate(self, time: float, state: Array, rate: Array, flows: Array) -> None:
        """Write the rate of the state and of the flows, and add the current to `context.fields`."""

    @abstractmethod
    def charge_load(self, state: Array) -> Array:
        """(ρ, φ) for each owned basis function of the potential."""

    @abstractmethod
    def totals(self, time: float, state: Array) -> Array:
        """This rank's share of TOTALS. Mass is in multiples of `mass_unit`."""

    @abstractmethod
    def rates(self, time: float, state: Array) -> Rates: ...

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
