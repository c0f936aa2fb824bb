"""The regions and further boundaries that a user draws in a box."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from femom.errors import InputError
from femom.mesh.labels import UNTAGGED
from femom.symbolic.expression import Scalar, evaluate
from femom.symbolic.tracing import POSITION, as_expression, call_symbolically, names_of


@dataclass(frozen=True)
class Patch:
    """The points that lie within `ranges`, as (axis, lowest, highest), and at which `condition` is positive."""

    name: str
    label: str
    ranges: tuple[tuple[int, float, float], ...] = ()
    condition: Scalar = 1.0

    def contains(self, points: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
        """Return whether it contains each of the points [..., axis]. `tolerance` is a length for each axis."""
        with np.errstate(all="ignore"):
            (value,) = evaluate([self.condition], dict(zip("xyz", np.moveaxis(points, -1, 0))))
        inside = np.broadcast_to(np.asarray(value) > 0, points.shape[:-1])
        for axis, lowest, highest in self.ranges:
            along = points[..., axis]
            inside = inside & (lowest - tolerance[axis] <= along) & (along <= highest + tolerance[axis])
        return inside


def checked_regions(table: object, dimension: int) -> tuple[Patch, ...]:
    """Return the patches for a box's `regions`: each is a condition on x, or a table of ranges."""
    patches = []
    for name, value in _by_name(table, "mesh.regions").items():
        label = f"mesh.regions.{name}"
        if isinstance(value, Mapping):
            patches.append(Patch(name, label, _ranges(value, label, dimension)))
            continue
        value = call_symbolically(value, label, POSITION[:dimension]) if callable(value) else value
        patches.append(Patch(name, label, condition=as_expression(value, label, names_of(*POSITION[:dimension]))))
    return tuple(patches)


def checked_boundaries(table: object, dimension: int, taken: list[str]) -> tuple[Patch, ...]:
    """Return the patches for a box's `boundaries`: each has one coordinate fixed, and may limit the others."""
    patches = []
    for name, value in _by_name(table, "mesh.boundaries").items():
        label = f"mesh.boundaries.{name}"
        if name in taken:
            raise InputError(f"{label} has the name of a side of the box. Rename it.")
        ranges = _ranges(value, label, dimension) if isinstance(value, Mapping) else ()
        if sum(lowest == highest for _, lowest, highest in ranges) != 1:
            raise InputError(
                f"{label} must fix one coordinate, and may limit the others, as in {{x = 0.5}} or "
                "{x = 0.5, y = [0, 0.2]}."
            )
        patches.append(Patch(name, label, ranges))
    return tuple(patches)


def _by_name(table: object, label: str) -> Mapping[str, object]:
    if not isinstance(table, Mapping | None):
        raise InputError(f"{label} must be a table by names, not {table!r}.")
    for name in table or {}:
        if not isinstance(name, str) or not name[:1].isalpha() or name.lower() in ("default", UNTAGGED):
            raise InputError(f"{label}: the name {name!r} is reserved, or does not start with a letter. Rename it.")
    return table or {}


def _ranges(table: Mapping[str, object], label: str, dimension: int) -> tuple[tuple[int, float, float], ...]:
    ranges = []
    for axis, value in table.items():
        if axis not in tuple("xyz"[:dimension]):
            raise InputError(f"{label} has the key {axis!r}. The box's axes are {', '.join('xyz'[:dimension])}.")
        ends = list(value) if isinstance(value, list | tuple | np.ndarray) else [value, value]
        if len(ends) != 2:
            raise InputError(f"{label}.{axis} must be a number, or a range like [0, 0.2].")
        lowest, highest = sorted(as_expression(end, f"{label}.{axis}", {}) for end in ends)
        ranges.append(("xyz".index(axis), lowest, highest))
    return tuple(ranges)
