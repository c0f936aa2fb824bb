"""UFL measures on a body of revolution."""

import math
from typing import Any

import ufl


class RevolvedMeasure(ufl.Measure):
    """Integrates over the rings that a mesh sweeps out, by a factor 2πr. `radial` is the mesh's axis that is r."""

    __slots__ = ("_plane", "radial")

    def __init__(self, plane: ufl.Measure, radial: int) -> None:
        super().__init__(plane.integral_type(), plane.ufl_domain(), plane.subdomain_id(), plane.metadata())
        self._plane, self.radial = plane, radial

    def reconstruct(self, *arguments: Any, **keywords: Any) -> "RevolvedMeasure":
        return RevolvedMeasure(self._plane.reconstruct(*arguments, **keywords), self.radial)

    def __rmul__(self, integrand: Any) -> Any:
        radius = ufl.SpatialCoordinate(self.ufl_domain())[self.radial]
        radius = radius("+") if self.integral_type() == "interior_facet" else radius
        return 2 * math.pi * radius * integrand * self._plane


def radial_axis(measure: ufl.Measure) -> int | None:
    """Return the axis that is the radius, if the measure is that of a body of revolution."""
    return getattr(measure, "radial", None)
