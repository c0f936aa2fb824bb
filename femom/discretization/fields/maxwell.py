"""Maxwell's equations: Faraday's law strong, and Ampère's law weak."""

from functools import cached_property
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from femom.context import Context, Flow, Rates
from femom.fem.reference import Array
from femom.discretization.fields.absorbing import AbsorbingWall
from femom.discretization.fields.base import Charge, FieldSolver
from femom.discretization.fields.gauss import Gauss
from femom.discretization.fields.mass import Mass
from femom.discretization.fields.solenoidal import Divergence
from femom.discretization.fields.spectrum import spectral_radius
from femom.codegen.weak_form import ELECTRIC_FIELD, MAGNETIC_FIELD, Operator, WeakForm
from femom.problem.fields import Maxwell
from femom.parallel import warn
from femom.symbolic.expression import Scalar, is_zero
from femom.symbolic.functions import cross


class MaxwellSolver(FieldSolver):
    """∂t B = −curl E,   (∂t E, w) = (B, curl w) − (J, w) + the walls' terms.

    The state is E, then B, then the charge that antennas have left, if there are any.
    """

    def __init__(self, context: Context, model: Maxwell) -> None:
        super().__init__(context)
        electric, magnetic, scales = self.local.electric_space, self.local.magnetic_space, context.scales
        assert electric is not None and magnetic is not None
        self._model = model
        conductors = [m for side in context.sides if side.conditions.fields == "conductor" for m in side.markers]
        self.mass, self.magnetic_mass = Mass(context, electric, "mass", conductors), Mass(context, magnetic, "magnetic")
        self.gauss = Gauss(
            context,
            self.mass,
            [
                marker
                for side in context.sides
                for marker in side.markers
                if side.conditions.fields != "magnetic"
                or any(
                    each.charge and side.conditions.condition(each.name) != "reflect"
                    for each in context.problem.species
                )
            ],
        )
        slopes = electric.table(context.domain.reference.nodes, derivatives=True)
        slopes = np.pad(slopes, [(0, 3 - len(slopes)), (0, 0), (0, 0), (0, 0)])
        self.curl = electric.derivative_matrix(
            magnetic, np.stack([slopes[i - 2, :, i - 1] - slopes[i - 1, :, i - 2] for i in range(3)], axis=1)
        )
        self._divergence = Divergence(self.magnetic_mass)
        self.walls = [AbsorbingWall(context, electric, s) for s in context.sides if s.conditions.fields == "absorbing"]
        self.antennas = [scales.inside(each.current, scales.charge_density * scales.speed) for each in model.antennas]
        for each, current in zip(model.antennas, self.antennas, strict=True):
            context.domain.statistics(current, f"antennas.{each.name}.current")
        self.flows = [Flow("energy", each.name, "fields") for each in model.antennas]
        self.flows += [flow for wall in self.walls for flow in wall.flows]
        self.magnetic_current: list[Scalar] = [0, 0, 0]  # for manufactured solutions, which also keep their own E
        self.correct_initial_field = True

        self.electric, self.magnetic = slice(0, electric.size), slice(electric.size, electric.size + magnetic.size)
        self.size = self.magnetic.stop + (self.gauss.space.size if self.antennas else 0)
        self.left_charge = slice(self.magnetic.stop, self.size)
        self._e, self._b = (
            PETSc.Vec().createWithArray(local[: space.size], (space.size, space.halo.global_size), comm=context.comm)
            for local, space in ((self.local.electric, electric), (self.local.magnetic, magnetic))
        )
        self._load, self._work = electric.vector(), magnetic.vector()

    def initial_state(self, charges: list[Array]) -> Array:
        scales, state = self.context.scales, np.zeros(self.size)
        state[self.electric] = self.mass.project(scales.inside(self._model.E, scales.electric), "fields.E")
        if not all(map(is_zero, self._model.B)):
            given = self.magnetic_mass.project(scales.inside(self._model.B, scales.magnetic), "fields.B")
            state[self.magnetic] = self._divergence.removed(given) if self.correct_initial_field else given
            lost, whole = self.magnetic_mass.energy(given - state[self.magnetic]), self.magnetic_mass.energy(given)
            if lost > 0.01 * whole:
                warn(
                    f"fields.B is not free of divergence on this mesh. The part that is not, {lost / whole:.0%} of "
                    "its energy, was removed."
                )
        charge = sum(charges, np.zeros(self.gauss.space.size))
        if not self.correct_initial_field:
            self.gauss.background = -self.gauss.residual(state[self.electric], charge)
            return state
        self.gauss.set_background(self._model.background, charges)
        for _ in range(2):  # the second pass removes the solver's own error
            if (
                self.gauss.relative_residual(state[self.electric], charges, self.mass.energy(state[self.electric]))
                > 2e-15
            ):
                self.restore_gauss(state, lambda: charge)
        return state

    def restore_gauss(self, state: Array, charge: Charge) -> float:
        total = charge() + state[self.left_charge] if self.antennas else charge()
        correction = self.gauss.field_of(self.gauss.residual(state[self.electric], total))
        state[self.electric] += correction
        return self.mass.energy(correction)

    def from_fields(self, electric: Array, magnetic: Array, charge: Charge) -> Array:
        electric[self.mass.fixed] = 0
        return np.concatenate([electric, magnetic, -self.gauss.residual(electric, charge()) if self.antennas else []])

    def load(self, time: float, state: Array, charge: Charge) -> None:
        self.local.set(state[self.electric], state[self.magnetic])

    @cached_property
    def _antenna_operators(self) -> list[Operator]:
        return [self.context.operator(WeakForm(current=current)) for current in self.antennas]

    def weak_curl(self, magnetic: Array, load: Any) -> None:
        """Put (B, curl w) in a PETSc vector."""
        self._work.array_w[:] = self.magnetic_mass.times(magnetic)
        self.curl.multTranspose(self._work, load)

    def _wave_terms(self, rate: Array) -> None:
        """Write Faraday's law, and start Ampère's load."""
        self.curl.mult(self._e, self._work)
        np.negative(self._work.array_r, out=rate[self.magnetic])
        self.weak_curl(self._b.array_r, self._load)
        for wall in self.walls:
            wall.absorb(self._e, self._load)

    def wave_rate(self, state: Array, rate: Array) -> None:
        """The linear part of the rate, which has the light waves."""
        self._e.array_w[:], self._b.array_w[:] = state[self.electric], state[self.magnetic]
        self._wave_terms(rate)
        rate[self.electric] = self.mass.solve(self._load.array_r)

    def rate(self, time: float, rate: Array, flows: Array, with_waves: bool = True) -> None:
        halo = self.mass.space.halo
        if with_waves:
            self._wave_terms(rate)
        else:
            rate[self.magnetic] = 0
            self._load.set(0)
        if self.walls:
            flows[len(self.antennas) :] = [
                flow for wall in self.walls for flow in wall.drive(time, self._e, self._load)
            ]
        load = self._load.array_r - halo.summed(self.local.current)
        if self.antennas:
            driven = np.zeros_like(load)
            for k, operator in enumerate(self._antenna_operators):
                self.local.current.fill(0)
                operator(time)
                current = halo.summed(self.local.current)
                flows[k] = -current @ self._e.array_r
                driven += current
            load -= driven
            rate[self.left_charge] = self.gauss.weak_divergence(driven)
        rate[self.electric] = self.mass.solve(load)
        if any(not is_zero(each) for each in self.magnetic_current):
            rate[self.magnetic] += self.magnetic_mass.project(self.magnetic_current, "the manufactured source", time)

    def energies(self) -> tuple[float, float]:
        return self.mass.energy(self._e.array_r), self.magnetic_mass.energy(self._b.array_r)

    @cached_property
    def _momentum_operator(self) -> Operator:
        return self.context.operator(WeakForm(totals=cross(ELECTRIC_FIELD, MAGNETIC_FIELD)))

    def momentum(self) -> Array:
        return np.array(self.context.domain.total(self._momentum_operator(0.0)))

    def residuals(self, state: Array, charges: list[Array], energy_scale: float) -> tuple[float, float]:
        sources = [*charges, state[self.left_charge]] if self.antennas else charges
        divergence = self._divergence.norm(self.local.magnetic)
        return (
            self.gauss.relative_residual(state[self.electric], sources, energy_scale),
            divergence / np.sqrt(2 * energy_scale) if divergence else 0.0,
        )

    def error_scales(self, energy: float) -> Array:
        count = self.mass.space.halo.global_size + self.magnetic_mass.space.halo.global_size
        scales = np.full(self.size, np.inf)
        scales[: self.magnetic.stop] = np.sqrt(2 * energy / count / self._diagonal)
        return scales

    @cached_property
    def _diagonal(self) -> Array:
        return np.concatenate([self.mass.diagonal(), self.magnetic_mass.diagonal()])

    def rates(self) -> Rates:
        return Rates(light=self._highest_frequency)

    @cached_property
    def _highest_frequency(self) -> float:
        return spectral_radius(self.mass, self.curl, self.weak_curl, self.walls)
