"""The initial magnetic field of a current, and what may become of the initial fields that were given."""

from collections.abc import Sequence

import numpy as np

from femom.arrays import Array
from femom.discretization.fields.implicit import ImplicitWaves
from femom.discretization.fields.mass import Mass
from femom.discretization.fields.waves import Waves
from femom.discretization.sides import Side
from femom.fem.domain import Domain
from femom.fem.points import Points
from femom.parallel import warn
from femom.physics.revolution import curl
from femom.physics.walls.fields import tangential
from femom.symbolic.expression import Scalar, is_zero
from femom.symbolic.external import calls
from femom.symbolic.functions import dot
from femom.symbolic.variables import normal

SHIFT = 0.1  # its square is far below the lowest eigenvalue of curl curl on a mesh one unit across
PASSES = 6
KEEP_ADVICE = 'Set fields = "open" there to keep it'


def magnetostatic_field(mass: Mass, magnetic_mass: Mass, current: Array) -> Array:
    """Return B = curl A with (B, curl w) = (J, w), given the latter. A is zero where `mass` holds E at zero.

    The part of J that no B can balance, such as a gradient, is left over.
    """
    waves = Waves(mass, magnetic_mass, [])
    solver = ImplicitWaves(mass, waves).solver(SHIFT)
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
    whole = domain.statistics([dot(given, given)], key)[2][0] * domain.volume / 2 if not all(map(is_zero, given)) else 0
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
        along = tangential(field, normal(domain.dimension))
        static = dot(along, along) * (sum(dot(each, each) for each in curls) < dot(field, field))
        if Points(domain, side.markers).largest([static])[0] > 1e-4 * Points(domain).largest([dot(field, field)])[0]:
            return warn(
                f"fields.{key} has a static part, which will drain through the absorbing boundary '{side.key}'. "
                f"{KEEP_ADVICE}, or give it as fields.external_{key}."
            )
