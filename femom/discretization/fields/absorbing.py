"""Absorbing walls (the Silver-Müller condition), and the waves that enter through them."""

from typing import Any

import numpy as np

from femom.context import Context, Flow, Side
from femom.fem.domain import at_positions
from femom.fem.reference import Array
from femom.fem.space import Space
from femom.codegen.weak_form import bind, normal
from femom.symbolic.expression import is_zero


class AbsorbingWall:
    """Adds ∫ (2 E_in − E)·w, over the tangential components, to Ampère's law.

    The power is then |E_in|² − |E − E_in|²: what the source brings, less what leaves. `trace` gives the tangential
    E at the wall's quadrature points, times the roots of their weights.
    """

    def __init__(self, context: Context, space: Space, side: Side) -> None:
        domain, reference = context.domain, context.domain.reference
        self.incoming = context.scales.inside(
            side.conditions.incoming_wave(context.scales.units), context.scales.electric
        )
        self.driven = not all(map(is_zero, self.incoming))
        self.flows = [
            Flow("energy", str(side.key), "fields"),
            *[Flow("energy", str(side.key), "incoming")] * self.driven,
        ]
        pieces = []
        for facet, points in enumerate(reference.facet_points):
            cells = np.flatnonzero(np.isin(domain.mesh.facet_markers[:, facet], side.markers))
            normals, measures = domain.facet_geometry(facet, cells)
            positions = domain.positions(points, cells)
            pieces.append(
                [
                    np.repeat(cells, len(points)),
                    np.tile(points, (len(cells), 1)),
                    positions.reshape(-1, domain.dimension),
                    np.broadcast_to(normals, positions.shape).reshape(-1, domain.dimension),
                    (measures * reference.facet_rule.weights).ravel(),
                ]
            )
        cells, points, self._positions, normals, weights = map(np.concatenate, zip(*pieces, strict=True))
        self._normals = bind(normal(domain.dimension), normals.T)
        normals = np.pad(normals, [(0, 0), (0, 3 - domain.dimension)])
        self._tangential = (np.eye(3) - normals[:, :, None] * normals[:, None, :]) * np.sqrt(weights)[:, None, None]
        rows = (self._tangential @ space.basis_at(cells, points)).reshape(-1, space.cell_size)
        self.trace = space.matrix_from_rows(rows, np.repeat(cells, 3))
        self._values = self.trace.createVecLeft()

    def absorb(self, electric: Any, load: Any) -> None:
        """load −= ∫ E·w"""
        self.trace.mult(electric, self._values)
        self._values.scale(-1)
        self.trace.multTransposeAdd(self._values, load, load)

    def drive(self, time: float, electric: Any, load: Any) -> list[float]:
        """load += 2 ∫ E_in·w. Gives this rank's share of the flows."""
        self.trace.mult(electric, self._values)
        if not self.driven:
            return [-self._values.array_r @ self._values.array_r]
        wave: Array = at_positions(self.incoming, self._positions, time, **self._normals)
        wave = (self._tangential @ wave[..., None]).ravel()
        leaving = self._values.array_r - wave
        self._values.array_w[:] = 2 * wave
        self.trace.multTransposeAdd(self._values, load, load)
        return [-leaving @ leaving, wave @ wave]
