"""The parts of a mesh's boundary, each with the conditions that the user gave it."""

from dataclasses import dataclass
from typing import Any

from femom.errors import InputError
from femom.mesh import Mesh
from femom.parallel import warn
from femom.problem.fields import Boundary
from femom.problem.problem import Problem
from femom.problem.profiles import Profile


@dataclass(frozen=True)
class Side:
    """`key` is the name or number that the user gave, and `inflows` has what enters, by species."""

    key: Any
    markers: tuple[int, ...]
    conditions: Boundary
    inflows: dict[str, Profile]


def find_sides(problem: Problem, mesh: Mesh) -> list[Side]:
    """Return the sides that have facets. Each marker of the mesh is in exactly one."""
    claimed: dict[int, Any] = {}
    for key, conditions in problem.boundaries.items():
        if key != "default":
            for marker in mesh.boundary(key).markers:
                first = claimed.setdefault(marker, key)
                if first != key and repr(problem.boundaries[first]) != repr(conditions):
                    raise InputError(
                        f"the boundaries '{first}' and '{key}' share facets, but differ in their "
                        "conditions. Give them the same conditions, or remove one."
                    )
            if inside := mesh.boundary(key).interior_facet_count:
                warn(
                    f"boundaries.{key} acts on {mesh.boundary(key).facet_count} facets of its group. Another "
                    f"{inside} lie inside the mesh, and are left out. Cut a hole along them, or take them out of it."
                )
    sides = [
        Side(
            key,
            tuple(marker for marker in mesh.markers if claimed.get(marker, "default") == key),
            conditions,
            {
                each.name: problem.inflow(key, each)
                for each in problem.species
                if conditions.species_wall(each.name).injects
            },
        )
        for key, conditions in problem.boundaries.items()
    ]
    return [side for side in sides if side.markers]
