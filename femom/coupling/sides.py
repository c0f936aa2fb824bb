"""The parts of a mesh's boundary, outside and inside, each with the conditions that the user gave it."""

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
    """`key` is the name or number that the user gave, and `inflows` has what enters, by species.

    `markers` are those of its exterior facets, and `interior_markers` those of its facets inside the mesh. Either may
    be empty. `metal_markers` are the interior ones that are a sheet of metal for the fields.
    """

    key: Any
    markers: tuple[int, ...]
    conditions: Boundary
    inflows: dict[str, Profile]
    interior_markers: tuple[int, ...] = ()
    metal_markers: tuple[int, ...] = ()


def solid_markers(problem: Problem, mesh: Mesh) -> tuple[int, ...]:
    """Return the markers of the cells that species stay out of."""
    named = {key: mesh.region(key).markers for key in problem.materials if key != "default"}
    solid = {marker for key, markers in named.items() for marker in markers if not problem.materials[key].plasma}
    if "default" in problem.materials and not problem.materials["default"].plasma:
        solid |= set(mesh.region_markers).difference(*named.values())
    return tuple(sorted(solid))


def find_sides(problem: Problem, mesh: Mesh) -> list[Side]:
    """Return the sides that have facets.

    Each exterior marker is in exactly one, and so is each marker of a solid's surface. Any other interior marker is
    in one only if the user has named its group.
    """
    solid = solid_markers(problem, mesh)
    surfaces = {marker for marker, (a, b) in mesh.interior_markers.items() if (a in solid) != (b in solid)}
    claimed = dict.fromkeys((*mesh.markers, *surfaces), "default") | _claims(problem, mesh)
    sides = []
    for key, conditions in problem.boundaries.items():
        markers = tuple(marker for marker in mesh.markers if claimed[marker] == key)
        inside = tuple(marker for marker in mesh.interior_markers if claimed.get(marker) == key)
        if key == "default" or not conditions.field_wall.conducting:
            metal: tuple[int, ...] = ()
        elif conditions.says_metal:
            metal = inside
        else:
            metal = () if _is_surface(mesh, key) else tuple(marker for marker in inside if marker not in surfaces)
        if key == "default" and inside and conditions.floating and problem.passes_charge(key):
            raise InputError(
                "boundaries.default floats, and also has the surface of a solid, whose charge stays where it lands. "
                "Give that surface an entry of its own, by the name of its region."
            )
        injected = [member for member in problem.species if conditions.species_wall(member.name).injects]
        inflows = {each.name: problem.inflow(key, each) for each in injected}
        sides.append(Side(key, markers, conditions, inflows, inside, metal))
    return [side for side in sides if side.markers or side.interior_markers]


def _is_surface(mesh: Mesh, key: Any) -> bool:
    """Return whether a key is the name of a region, and not that of a group of facets."""
    return mesh.boundary(key) not in (*mesh.boundaries, *mesh.interior_boundaries)


def _claims(problem: Problem, mesh: Mesh) -> dict[int, Any]:
    """Return the key that names each marker. A group of facets takes precedence over the surface of a region."""
    by_groups: dict[int, Any] = {}
    by_regions: dict[int, Any] = {}
    for key in sorted((key for key in problem.boundaries if key != "default"), key=lambda key: _is_surface(mesh, key)):
        group, conditions = mesh.boundary(key), problem.boundaries[key]
        claimed = by_regions if _is_surface(mesh, key) else by_groups
        acts_inside = conditions.fields in ("conductor", "magnetic")
        for marker in (*group.markers, *group.interior_markers * acts_inside):
            first = claimed.setdefault(marker, key)
            is_decided = claimed is by_regions and marker in by_groups
            if first != key and not is_decided and repr(problem.boundaries[first]) != repr(conditions):
                raise InputError(
                    f"the boundaries '{first}' and '{key}' share facets, but differ in their "
                    "conditions. Give them the same conditions, or remove one."
                )
        if group.interior_markers and not acts_inside:
            fault = f'boundaries.{key} has facets inside the mesh, where fields = "{conditions.fields}" cannot act.'
            if not group.markers:
                raise InputError(f'{fault} Use "conductor" for a sheet of metal, or "magnetic" for none.')
            warn(f"{fault} They are left out. Give them a group of their own.")
        if group.loose_facet_count:
            warn(
                f"boundaries.{key} leaves out {group.loose_facet_count} elements of its group, which lie inside the "
                "mesh but are no cell's facets. Embed them (Curve In Surface, or BooleanFragments, in Gmsh)."
            )
    return by_regions | by_groups
