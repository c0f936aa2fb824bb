"""What a body of revolution asks of a problem."""

from dataclasses import replace

from femom.discretization.sides import Side
from femom.errors import InputError
from femom.fem.domain import Domain
from femom.problem.problem import Problem
from femom.problem.species import Fluid


def check_species(problem: Problem) -> None:
    """Refuse species that cannot go around an axis."""
    for each in problem.species:
        if not isinstance(each, Fluid) or each.on_breakdown == "particles":
            raise InputError(f"{each.label} has particles, which an axisymmetric mesh cannot take yet. Use a fluid.")
        if problem.settings.momentum_dimensions < 3 and not each.closure_type.is_cold(each.degree):
            raise InputError(
                f"{each.label} has a pressure, which on an axisymmetric mesh needs the azimuthal momentum too. "
                "Set discretization.momentum_dimensions = 3."
            )


def off_axis(sides: list[Side], domain: Domain) -> list[Side]:
    """Return the sides without what lies on the axis, which has no area and takes no condition. Collective."""
    axis = set(domain.mesh.markers) - set(domain.wall_markers)
    kept = [replace(side, markers=tuple(each for each in side.markers if each not in axis)) for side in sides]
    return [side for side, whole in zip(kept, sides) if side.markers or not whole.markers]
