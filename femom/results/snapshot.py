"""Stored fields at one time, and their values anywhere in the mesh. Nothing here needs Firedrake."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from femom.arrays import Array
from femom.errors import InputError, suggestion
from femom.problem import checks
from femom.results.lattice import Lattice
from femom.results.units import UnitNames

if TYPE_CHECKING:
    import xarray

MOST_SAMPLES = 10**8


def _coordinates(given: Any, label: str) -> Array:
    try:
        return np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{label} must be numbers, in rows of equal length.") from None


@dataclass(frozen=True)
class Snapshot:
    """The solution at one time, in the run's units. `snapshot["Ez"]` gives one component at every point.

    Attributes:
        time: Its time (s in SI).
        points: The positions [point, 3] (m in SI).
        cells: The points [simplex, corner] that make up each piece of the mesh.
        data: The values at the points, by name.
    """

    time: float
    points: Array = field(repr=False)
    cells: Array = field(repr=False)
    data: dict[str, Array] = field(repr=False)
    _case: Mapping[str, Any] | None = field(default=None, repr=False)  # from the record

    def names(self) -> list[str]:
        """The scalar quantities."""
        return [name + axis for name, values in self.data.items() for axis in ("xyz" if values.ndim > 1 else [""])]

    def __getitem__(self, name: str) -> Array:
        if name in self.data:
            return self.data[name]
        if name not in self.names():
            raise InputError(f"a snapshot has no '{name}'. {suggestion(name, self.names())}")
        return self.data[name[:-1]][:, "xyz".index(name[-1])]

    def unit(self, name: str) -> str | None:
        """Return the unit of a quantity or of `"x"`, such as `"V m^-1"`, or None if femom cannot know it."""
        if self._case is None:
            return None
        units = UnitNames(self._case)
        return units.of_kind("length") if name in ("x", "y", "z") else units.of_field(name)

    @property
    def _dimension(self) -> int:
        if self._case is None or self.cells.shape[1] == 1:
            raise InputError("only fields on a mesh can be sampled. For particles, sample their species' density.")
        return int(self.cells.shape[1] - 1)

    @cached_property
    def _lattice(self) -> Lattice:
        assert self._case is not None
        is_cube = self._case["mesh"]["cell_type"] == "quadrilateral"
        return Lattice(self.points[:, : self._dimension], self._case["order"], is_cube)

    def sample(self, name: str, points: Any) -> Array:
        """Return a quantity at points, at the order of the run. Outside the mesh it is NaN.

        Args:
            name: Such as `"Ez"` or `"electrons.density"`. A vector, such as `"E"`, adds an axis of three components.
            points: An array [..., axis] (m in SI), or a flat list of coordinates.
        """
        dimension, values, places = self._dimension, self[name], _coordinates(points, "the points")
        if places.ndim < 2 and places.size % dimension == 0:
            places = places.reshape(-1, dimension)
        if places.ndim < 2 or places.shape[-1] < dimension or places[..., dimension:].any():
            raise InputError(f"the points have the shape {places.shape}. Give each {dimension} coordinate(s).")
        found = self._lattice.interpolate(values, places[..., :dimension].reshape(-1, dimension))
        return found.reshape(*places.shape[:-1], *values.shape[1:])

    def line(self, name: str, start: Any, end: Any, count: int = 200) -> "xarray.DataArray":
        """Return a quantity along a straight line, with the dimension `distance` and the coordinates of each point.

        Args:
            name: As for `sample`.
            start: The first point (m in SI).
            end: The last.
            count: How many points.
        """
        ends = _coordinates([start, end], "start and end").reshape(2, -1)
        if ends.shape[1] != self._dimension:
            raise InputError(f"the mesh is {self._dimension}D, so give start and end as many coordinates.")
        points = np.linspace(ends[0], ends[1], checks.whole_number(count, "count", 2, MOST_SAMPLES))
        coordinates = {axis: ("distance", along) for axis, along in zip("xyz", points.T)}
        coordinates["distance"] = ("distance", np.linalg.norm(points - ends[0], axis=1))
        return self._labelled(name, self.sample(name, points), ["distance"], coordinates)

    def grid(self, name: str, **axes: Any) -> "xarray.DataArray":
        """Return a quantity on a rectangular grid.

        Args:
            name: As for `sample`.

        Keyword Args:
            x (Any): The coordinates along x (m in SI), or one number for a slice. By default 100 span the mesh.
            y (Any): Likewise.
            z (Any): Likewise.
        """
        names = list("xyz"[: self._dimension])
        given = checks.known_keys(axes, f"a grid on a {self._dimension}D mesh", names)
        ends = [[float(f"{end:.13g}") for end in (along.min(), along.max())] for along in self.points.T]
        spans = {axis: np.linspace(low, high, 100) for axis, (low, high) in zip(names, ends)}
        along = {axis: _coordinates(given.get(axis, spans[axis]), axis) for axis in names}
        if any(values.ndim > 1 for values in along.values()):
            raise InputError("a grid takes one list of coordinates for each axis. Give other points to `sample`.")
        checks.whole_number(np.prod([float(x.size) for x in along.values()]), "the grid's size", 1, MOST_SAMPLES)
        points = np.stack(np.meshgrid(*along.values(), indexing="ij"), axis=-1)
        coordinates = {axis: (axis, values.ravel()) for axis, values in along.items()}
        whole = self._labelled(name, self.sample(name, points), names, coordinates)
        return whole.squeeze([axis for axis, values in along.items() if not values.ndim])

    def _labelled(
        self, name: str, values: Array, dimensions: list[str], coordinates: Mapping[str, tuple[str, Array]]
    ) -> "xarray.DataArray":
        import xarray

        found: dict[str, Any] = {key: (*along, {"units": self.unit("x")}) for key, along in coordinates.items()}
        if values.ndim > len(dimensions):
            dimensions, found["component"] = [*dimensions, "component"], list("xyz")
        unit = self.unit(name)
        return xarray.DataArray(values, found, dimensions, name, {"units": unit} if unit else {})
