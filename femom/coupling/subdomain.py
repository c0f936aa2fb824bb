"""Where a species may be: outside the solids, and between the interior boundaries that are walls for it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from femom.coupling.sides import Side, solid_markers
from femom.errors import InputError
from femom.fem.domain import Domain
from femom.fem.subdomain import Subdomain
from femom.problem.problem import Problem


def subdomain_of(name: str, problem: Problem, domain: Domain, sides: Sequence[Side]) -> tuple[Domain, list[Side]]:
    """Return the domain and the sides as a species meets them. Its interior walls are among their `markers`."""
    solid, mesh = solid_markers(problem, domain.mesh), domain.mesh
    if set(solid) == set(mesh.region_markers):
        raise InputError(f"plasma = false in every region, so species.{name} has no room. Set it to true in one.")
    own, walls = [], list[int]()
    for side in sides:
        most_faces = 1 if side.conditions.species_wall(name).continues else 2  # an open sheet is transparent
        faces = {
            marker: sum(each not in solid for each in mesh.interior_markers[marker]) for marker in side.interior_markers
        }
        inside = [marker for marker, count in faces.items() if 0 < count <= most_faces]
        own.append(replace(side, markers=tuple(dict.fromkeys((*side.markers, *inside)))))
        walls += inside
    if solid or walls:
        domain = Subdomain(domain, ~np.isin(mesh.cell_markers, solid), sorted(walls))
    return domain, [each for each in own if each.markers]
