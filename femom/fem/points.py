"""The quadrature points of the cells or of a part of the boundary, where given functions are looked at."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from femom.arrays import Array
from femom.fem.domain import Cells, Domain
from femom.symbolic.expression import Scalar, free_symbols
from femom.symbolic.variables import bind, normal


def marked_facets(domain: Domain, markers: Sequence[int]) -> Array:
    """[cell, facet]: whether a facet has one of these markers, on the boundary or inside the mesh."""
    return domain.facets_of(markers) | np.isin(domain.mesh.interior_facet_markers, markers)


class Points:
    """This rank's, in the cells if there are no markers. On a boundary, expressions may also use the normal."""

    def __init__(self, domain: Domain, markers: Sequence[int] | None = None) -> None:
        self.domain, self._markers = domain, markers

    @cached_property
    def _facets(self) -> list[Array]:
        return [np.flatnonzero(each) for each in marked_facets(self.domain, self._markers or ()).T]

    def _pieces(self) -> Iterator[tuple[int, Array, Cells]]:
        reference = self.domain.reference
        if self._markers is None:
            return ((-1, reference.rule.points, cells) for cells in self.domain.chunks(len(reference.rule.points)))
        return ((k, reference.facet_points[k], cells) for k, cells in enumerate(self._facets) if len(cells))

    def chunks(self, expressions: Sequence[Scalar], time: float = 0.0) -> Iterator[Array]:
        """Yield values [point, expression]."""
        components = normal(self.domain.dimension)
        needs_normal = bool(free_symbols(expressions) & free_symbols(components))
        for facet, points, cells in self._pieces():
            normals = np.moveaxis(self.domain.facet_geometry(facet, cells)[0], -1, 0) if needs_normal else None
            others = None if normals is None else bind(components, normals)
            values = self.domain.evaluate(expressions, points, cells, time, others)
            yield values.reshape(values.shape[0] * values.shape[1], len(expressions))

    def largest(self, expressions: Sequence[Scalar], time: float = 0.0) -> Array:
        """Return the greatest value of each expression on any rank, leaving out NaN. Collective."""
        rows = [np.fmax.reduce(each) for each in self.chunks(expressions, time)]
        return np.array(self.domain.maxima(np.fmax.reduce([np.full(len(expressions), -np.inf), *rows]).tolist()))
