"""The metal parts of the boundary, outside and inside the mesh, and the charge on each."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from femom.arrays import Array
from femom.coupling.sides import Side
from femom.errors import InputError
from femom.fem.points import marked_facets
from femom.fem.space import Space
from femom.physics.units import Scales


def metal_markers(side: Side) -> tuple[int, ...]:
    return (*(side.markers if side.conditions.field_wall.conducting else ()), *side.metal_markers)


class Conductors:
    """`dofs` has each one's unknowns of the potential, by the key of its side. `others` are further walls' markers,
    on which the potential is zero too. Methods are collective.
    """

    def __init__(self, sides: Sequence[Side], space: Space, scales: Scales, others: Sequence[int] = ()) -> None:
        self._space, self.domain = space, space.domain
        found = [(side, space.boundary_dofs(metal_markers(side))) for side in sides if metal_markers(side)]
        found = [(side, dofs) for side, dofs in found if self.domain.total(len(dofs))]  # the axis is none
        self.sides, self.dofs = [side for side, _ in found], {side.key: dofs for side, dofs in found}
        self.markers = [marker for side in self.sides for marker in metal_markers(side)]
        floating = [side for side in self.sides if side.conditions.floating]
        self.floating = {side.key: self.dofs[side.key] for side in floating}
        unit = scales.charge_density * scales.volume
        self.initial_charges = {side.key: side.conditions.charge / unit for side in floating}
        own = {marker for side in floating for marker in metal_markers(side)}
        self.grounded_markers = [marker for marker in (*self.markers, *others) if marker not in own]
        for side in floating:
            self._check_apart(side, sides, {*self.markers, *others})

    def _check_apart(self, side: Side, sides: Sequence[Side], held: set[int]) -> None:
        for other in (each for each in sides if each is not side):
            dofs = self._space.boundary_dofs([m for m in (*other.markers, *other.interior_markers) if m in held])
            if self.domain.total(len(np.intersect1d(dofs, self.dofs[side.key]))):
                raise InputError(
                    f"boundaries.{side.key} cannot float, since it touches boundaries.{other.key}, which would take "
                    'its charge. Leave a gap between them, set fields = "magnetic" there, or make them one group.'
                )

    @property
    def initial_load(self) -> Array | None:
        """The initial charge of those that float, as (ρ, φ)."""
        return self.spread(self.initial_charges) if self.floating else None

    def spread(self, charges: dict[Any, float]) -> Array:
        """Return (ρ, φ) for charges on floating conductors. Only its sum over each has a meaning."""
        load = np.zeros(self._space.size)
        for key, charge in charges.items():
            load[self.floating[key]] = charge / self._counts[key]
        return load

    @cached_property
    def _counts(self) -> dict[Any, int]:
        return {key: self.domain.total(len(dofs)) for key, dofs in self.floating.items()}

    @cached_property
    def touch(self) -> bool:
        """Whether any two have a point in common."""
        dofs = np.concatenate([np.zeros(0, dtype=int), *self.dofs.values()])
        return bool(self.domain.total(len(dofs) - len(np.unique(dofs))))

    @cached_property
    def _shares(self) -> dict[Any, Array | float]:
        """Where conductors meet, each has a part of a node's charge in proportion to its ∫ φ² ds."""
        if not self.touch:
            return dict.fromkeys(self.dofs, 1.0)
        space, domain, reference, squares = self._space, self.domain, self.domain.reference, {}
        for side in self.sides:
            local = np.zeros(space.local_size)
            for facet, marked in enumerate(marked_facets(domain, metal_markers(side)).T):
                cells, points = np.flatnonzero(marked), reference.facet_points[facet]
                weights = domain.facet_geometry(facet, cells)[1] * reference.facet_rule.weights
                weights = weights * domain.circumferences(domain.positions(points, cells))
                local += space.add_cells(weights @ space.table(points)[:, 0] ** 2, cells)
            squares[side.key] = space.halo.summed(local).copy()
        whole = np.sum(list(squares.values()), axis=0)
        return {key: squares[key][dofs] / whole[dofs] for key, dofs in self.dofs.items()}

    def charges(self, surface: Array) -> dict[Any, float]:
        """Return the charge on each, given (σ, φ) of all surface charge but the initial one of those that float."""
        surface = surface + self.spread(self.initial_charges)
        own = [(surface[dofs] * self._shares[key]).sum() for key, dofs in self.dofs.items()]
        return dict(zip(self.dofs, self.domain.total(np.array(own)).tolist(), strict=True))
