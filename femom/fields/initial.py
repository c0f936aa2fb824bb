"""The initial E and B: those that were given, those of the initial currents, and what may become of them."""

from collections.abc import Callable, Container, Sequence
from typing import Any

import firedrake
import numpy as np
import ufl

from femom.arrays import Array
from femom.codegen.lowering import LabelledForm
from femom.codegen.operators import FormCompiler
from femom.coupling.fields import ElectromagneticField
from femom.coupling.sides import Side
from femom.fem.domain import Domain
from femom.fem.points import Points
from femom.fields import forms as maxwell
from femom.fields.base import load_of
from femom.fields.gauss import Gauss
from femom.fields.implicit import ImplicitWaves
from femom.fields.waves import Waves, curl_matrix
from femom.parallel import warn
from femom.physics.revolution import curl
from femom.physics.units import Scales
from femom.physics.walls.fields import tangential
from femom.problem.fields import Maxwell
from femom.problem.problem import Problem
from femom.solvers.mass import Mass
from femom.symbolic.expression import Scalar, is_zero
from femom.symbolic.external import calls
from femom.symbolic.functions import dot
from femom.symbolic.variables import normal

SHIFT = 0.1  # its square is far below the lowest eigenvalue of curl curl on a mesh one unit across
PASSES = 6
KEEP_ADVICE = 'Set fields = "open" there to keep it'


def magnetostatic_field(mass: Mass, magnetic_mass: Mass, current: Array, shift: float) -> Array:
    """Return B = curl A with (B/μ, curl w) = (J, w), given the latter. A is zero where `mass` holds E at zero.

    The part of J that no B can balance, such as a gradient, is left over.
    """
    waves = Waves(mass, magnetic_mass, curl_matrix(mass.space, magnetic_mass.space), [])
    solver = ImplicitWaves(mass, waves).solver(shift)
    load, potential, curled = mass.space.vector(), mass.space.vector(), magnetic_mass.space.vector()
    field = np.zeros(magnetic_mass.space.size)
    for _ in range(PASSES):  # the shift makes the problem definite, and each pass removes most of its error
        waves.weak_curl(field, load)
        load.array[:] = current - load.array_r
        load.array[mass.fixed] = 0
        solver(load, potential)
        waves.curl.mult(potential, curled)
        field += curled.array_r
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


def warn_of_drain(domain: Domain, side: Side, electric: Sequence[Scalar], magnetic: Sequence[Scalar]) -> None:
    """Warn of a given field that lies along an absorbing wall and has no curl there, so that it is no wave."""
    for key, field in (("B", magnetic), ("E", electric)):
        if all(map(is_zero, field)):
            continue
        curls = [curl(electric, domain.radial_axis), curl(magnetic, domain.radial_axis)]
        curls += [curl(each, domain.radial_axis) for each in curls if not calls(each)]
        # A layer stretches the normal part too, where anything can vary along it.
        is_whole = side.conditions.field_wall.has_layer and domain.dimension > 1
        along = list(field) if is_whole else tangential(field, normal(domain.dimension))
        static = dot(along, along) * (sum(dot(each, each) for each in curls) < dot(field, field))
        if Points(domain, side.markers).largest([static])[0] > 1e-4 * Points(domain).largest([dot(field, field)])[0]:
            return warn(
                f"fields.{key} has a static part, which will drain through the absorbing boundary '{side.key}'. "
                f"{KEEP_ADVICE}, or give it as fields.external_{key}."
            )


class InitialFields:
    """`masses` are those of E and B, and `solenoidal` removes the divergence of a B. Methods are collective."""

    def __init__(
        self,
        problem: Problem,
        field: ElectromagneticField,
        sides: Sequence[Side],
        scales: Scales,
        masses: tuple[Mass, Mass],
        gauss: Gauss,
        solenoidal: Callable[[Array], Array],
        compiler: FormCompiler,
    ) -> None:
        model = problem.fields
        assert isinstance(model, Maxwell)
        self._given = scales.to_solver(model.E, scales.electric), scales.to_solver(model.B, scales.magnetic)
        self._background, self._corrects = model.background, not problem.manufactured
        (self._mass, self._magnetic_mass), self._gauss, self._solenoidal = masses, gauss, solenoidal
        self._field, self._domain, self._compiler = field, gauss.domain, compiler
        walls = [(side, side.conditions.field_wall) for side in sides]
        self._draining = [side for side, wall in walls if wall.passes_waves and not wall.keeps_initial_field]
        self._ends = [m for side, wall in walls if wall.holds_charge for m in (*side.markers, *side.metal_markers)]

    def fields(self, charges: list[Array], held: Array | None) -> tuple[Array, Array]:
        """Return the given E and B, made to obey Gauss's laws. `held` is the charge of floating conductors."""
        mass, gauss = self._mass, self._gauss
        given, magnetic = projected(mass, self._given[0], "fields.E"), self._magnetic()
        electric, charge = given.copy(), sum(charges, np.zeros(gauss.space.size))
        if not self._corrects:
            gauss.background = -gauss.residual(electric, charge)
            return electric, magnetic
        gauss.set_background(self._background, charges, held)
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
        field = self._solenoidal(given) if self._corrects else given
        if (lost := mass.energy(given - field)) > 0.01 * (whole := mass.energy(given)):
            warn(
                f"fields.B is not free of divergence on this mesh. The part that is not, {lost / whole:.0%} of "
                "its energy, was removed."
            )
        return field

    def warn_of_drain(self, driven: Container[Any]) -> None:
        """`driven` are the keys of the sides through which a wave enters."""
        for side in (each for each in self._draining if self._corrects and each.key not in driven):
            warn_of_drain(self._domain, side, *self._given)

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
        forms = maxwell.moving_fields(electric.function, ufl.as_vector(velocity), *tests, self._domain.dx)
        loads = [
            load_of(self._compiler.operator([LabelledForm("moving", form)]), variable, 0.0)[0]
            for form, variable in zip(forms, (electric, magnetic))
        ]
        change = self._mass.solve(loads[0]) - gradient
        return change - gauss.field_of(charge), self._solenoidal(index * self._magnetic_mass.solve(loads[1]))

    def steady(self, current: Array) -> Array:
        """Return the magnetostatic B of a current."""
        shift = SHIFT / np.sqrt(self._domain.maximum(self._mass.cell_weights))
        shift /= np.sqrt(self._domain.maximum(1 / self._magnetic_mass.cell_weights))
        own = magnetostatic_field(self._mass.holding(self._ends), self._magnetic_mass, current, shift)
        if self._magnetic_mass.energy(own) > 1e-20 * self._domain.total(current @ (current / self._mass.diagonal())):
            for side in self._draining[:1]:
                warn(f"the field of fields.self_field will drain through the boundary '{side.key}'. {KEEP_ADVICE}.")
        return own
