"""What a body of revolution asks of a problem."""

from dataclasses import replace

from femom.coupling.sides import Side
from femom.errors import InputError
from femom.fem.domain import Domain
from femom.problem.problem import Problem
from femom.problem.species import Fluid, Particles


def check_species(problem: Problem) -> None:
    """Refuse species that cannot go around an axis."""
    for member in problem.species:
        particles = (
            member.as_particles() if isinstance(member, Fluid) and member.on_breakdown == "particles" else member
        )
        if isinstance(particles, Particles) and particles.degree:
            raise InputError(
                f"{member.label} would have particles of degree {particles.degree}, but on an axisymmetric mesh a "
                "particle's moments have no expansion at the axis. Use degree 0, or a fluid that does not hand over."
            )
        if isinstance(particles, Particles) and particles.file is not None:
            raise InputError(
                f"{member.label}.file has Cartesian particles, and an axisymmetric mesh takes rings. Give their axial "
                "and radial positions and their momenta in those axes as arrays."
            )
        is_cold = isinstance(particles, Fluid) and particles.closure_type.is_cold(member.degree)
        if problem.settings.momentum_dimensions < 3 and not is_cold:
            raise InputError(
                f"on an axisymmetric mesh, {member.label} needs the azimuthal momentum too. "
                "Set discretization.momentum_dimensions = 3."
            )


def off_axis(sides: list[Side], domain: Domain) -> list[Side]:
    """Return the sides without what lies on the axis, which has no area and takes no condition. Collective."""
    axis = set(domain.mesh.markers) - set(domain.wall_markers)
    kept = [replace(side, markers=tuple(marker for marker in side.markers if marker not in axis)) for side in sides]
    return [side for side, whole in zip(kept, sides) if side.markers or not whole.markers]
