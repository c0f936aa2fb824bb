"""The initial E and B: those that were given, those of the initial currents, and what may become of them."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import firedrake
import numpy as np
import ufl

from femom.arrays import Array
from femom.codegen.lowering import LabelledForm
from femom.fields.forms import moving_fields
from femom.fields.waves import Curl, stage_solver
from femom.parallel import warn
from femom.solvers.mass import Mass
from femom.symbolic.expression import Scalar, is_zero
from femom.symbolic.functions import dot
from femom.system.compiled import load_of

if TYPE_CHECKING:
    from femom.fields.maxwell import MaxwellEquations

SHIFT = 0.1  # its square is far below the lowest eigenvalue of curl curl on a mesh one unit across
PASSES = 6
KEEP_ADVICE = 'Set fields = "open" there to keep it'


def magnetostatic_field(mass: Mass, curl: Curl, current: Array, shift: float) -> Array:
    """Return B = curl A with (B/μ, curl w) = (J, w), given the latter. A is zero where `mass` holds E at zero.

    The part of J that no B can balance, such as a gradient, is left over.
    """
    solver = stage_solver(mass, mass.weight, firedrake.Constant(shift**-2) * curl.magnetic_mass.weight.ufl)
    load, potential, field = mass.space.vector(), mass.space.vector(), np.zeros(curl.magnetic_mass.space.size)
    for _ in range(PASSES):  # the shift makes the problem definite, and each pass removes most of its error
        load.array_w[:] = (current - curl.weak(field)) / shift**2
        load.array[mass.fixed] = 0
        solver(load, potential)
        field += curl.of(potential.array_r)
    solver.ksp.destroy()
    return field


def projected(mass: Mass, given: Sequence[Scalar], key: str) -> Array:
    """Return the unknowns of a given field, and warn if they hold much less than it."""
    field, domain = mass.project(given, key), mass.space.domain
    density = mass.weight.expression * dot(given, given) / 2
    whole = domain.statistics([density], key)[2][0] * domain.volume if not all(map(is_zero, given)) else 0
    if whole and (lost := 1 - mass.energy(field) / whole) > 0.1:
        walls = ", or make it normal to the conductors" * (key == "fields.E" and bool(domain.mesh.markers))
        warn(f"the mesh cannot hold {lost:.0%} of the energy of {key}, which was dropped. Refine the mesh{walls}.")
    return field


class InitialFields:
    """Methods are collective."""

    def __init__(self, field: "MaxwellEquations") -> None:
        model, scales, context = field.model, field.scales, field.context
        self._given = scales.to_solver(model.E, scales.electric), scales.to_solver(model.B, scales.magnetic)
        self._field, self._domain, self._corrects = field, field.domain, not context.problem.manufactured
        self._mass, self._magnetic_mass, self._gauss = field.mass, field.magnetic_mass, field.gauss
        walls = [(side, side.conditions.field_wall) for side in context.sides]
        self._draining = [side for side, wall in walls if wall.passes_waves and not wall.keeps_initial_field]
        self._ends = [m for side, wall in walls if wall.holds_charge for m in (*side.markers, *side.metal_markers)]

    def fields(self, charges: list[Array]) -> tuple[Array, Array]:
        """Return the given E and B, made to obey Gauss's laws."""
        mass, gauss = self._mass, self._gauss
        given, magnetic = projected(mass, self._given[0], "fields.E"), self._magnetic()
        electric, charge = given.copy(), sum(charges, np.zeros(gauss.space.size))
        if not self._corrects:
            gauss.background = -gauss.residual(electric, charge)
            return electric, magnetic
        gauss.set_background(self._field.model.background, charges, self._field.conductors.initial_load)
        for _ in range(2):  # the second pass removes the solver's own error
            if gauss.relative_residual(electric, charges, mass.energy(electric)) > 2e-15:
                electric += gauss.field_of(gauss.residual(electric, charge))
        if not all(map(is_zero, self._given[0])) and (whole := mass.energy(given)):
            change = self._domain.total(mass.times(given) @ (electric - given))
            if abs(share := change / (2 * whole)) > 0.01:
                warn(
                    f"fields.E does not match the charge, so Gauss's law has {'removed' if share < 0 else 'added'} "
                    f"{abs(share):.0%} of it. To start a longitudinal wave, perturb the density or the velocity."
                )
        return electric, magnetic

    def _magnetic(self) -> Array:
        mass = self._magnetic_mass
        if all(map(is_zero, self._given[1])):
            return np.zeros(mass.space.size)
        given = projected(mass, self._given[1], "fields.B")
        field = self._field.divergence.removed(given) if self._corrects else given
        if (lost := mass.energy(given - field)) > 0.01 * (whole := mass.energy(given)):
            warn(
                f"fields.B is not free of divergence on this mesh. The part that is not, {lost / whole:.0%} of "
                "its energy, was removed."
            )
        return field

    def moving(self, charge: Array, velocity: Array) -> tuple[Array, Array] | None:
        """Return what rigid motion adds to the E and B of a charge, or None if it is faster than light.

        That is exact in a uniform medium. Else it takes the fastest light, since the charge may outrun all others.
        """
        (electric, magnetic), medium, gauss = self._field.solved, self._field.medium, self._gauss
        index = medium.refractive_indices()[0]
        if np.linalg.norm(velocity := index * velocity) >= 1:
            return None
        gradient = gauss.gradient_of(gauss.moving_potential(charge, firedrake.Constant(velocity)))
        electric.set(gradient)
        tests = medium.permittivity.ufl * electric.test, medium.reluctivity.ufl * magnetic.test
        forms = moving_fields(electric.function, ufl.as_vector(velocity), *tests, self._domain.dx)
        loads = [
            load_of(variable, partial(self._field.context.compiler.operator([LabelledForm("moving", form)]), 0.0))
            for form, variable in zip(forms, (electric, magnetic))
        ]
        change = self._mass.solve(loads[0]) - gradient
        return change - gauss.field_of(charge), self._field.divergence.removed(
            index * self._magnetic_mass.solve(loads[1])
        )

    def steady(self, current: Array) -> Array:
        """Return the magnetostatic B of a current."""
        shift = SHIFT / np.sqrt(self._domain.maximum(self._mass.cell_weights))
        shift /= np.sqrt(self._domain.maximum(1 / self._magnetic_mass.cell_weights))
        own = magnetostatic_field(self._mass.holding(self._ends), self._field.curl, current, shift)
        if self._magnetic_mass.energy(own) > 1e-20 * self._domain.total(current @ (current / self._mass.diagonal())):
            for side in self._draining[:1]:
                warn(f"the field of fields.self_field will drain through the boundary '{side.key}'. {KEEP_ADVICE}.")
        return own
