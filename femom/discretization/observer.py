"""The solution's values at chosen points, by name and in the user's units."""

import numpy as np

from femom.fem.domain import Cells, at_positions
from femom.fem.reference import Array, tabulate
from femom.fem.space import Space
from femom.codegen.weak_form import bind, inside
from femom.problem.fields import Prescribed
from femom.discretization.system import System

FIELD_NAMES = ("Ex", "Ey", "Ez", "Bx", "By", "Bz")


class Observer:
    """Observes E and B without the external fields, and each species' moments up to a degree."""

    def __init__(self, system: System, degree: int) -> None:
        self._system, self._context = system, system.context
        self._observables = [species.observables(degree) for species in system.species]
        self.names = [
            *FIELD_NAMES,
            *(f"{species.name}.{name}" for species, named in zip(system.species, self._observables) for name in named),
        ]
        model, scales = self._context.problem.fields, self._context.scales
        self._prescribed = scales.inside([*model.E, *model.B]) if isinstance(model, Prescribed) else [0] * 6

    def look(self, time: float, state: Array) -> None:
        """Take the state to observe from now on. Collective."""
        self._system.load(time, state)
        self._time = time
        self._nodal = [species.nodal(state[block]) for species, block in zip(self._system.species, self._system.blocks)]

    def _solved_fields(self) -> list[tuple[slice, Space, Array, float]]:
        local, scales = self._context.fields, self._context.scales
        both = (
            (slice(0, 3), local.electric_space, local.electric, scales.electric),
            (slice(3, 6), local.magnetic_space, local.magnetic, scales.magnetic),
        )
        return [(columns, space, vector, unit) for columns, space, vector, unit in both if space is not None]

    def _combined(self, positions: Array, fields: list[Array], species: list[Array]) -> Array:
        result = [at_positions(self._prescribed, positions, self._time)]
        for (columns, _, _, unit), values in zip(self._solved_fields(), fields):
            result[0][..., columns] = values * unit
        for named, values in zip(self._observables, species):
            components = bind(inside(values.shape[-1]), np.moveaxis(values, -1, 0))
            result.append(at_positions(list(named.values()), positions, **components))
        return np.concatenate(result, axis=-1)

    def in_cells(self, points: Array, cells: Cells = slice(None)) -> Array:
        """[cell, point, name], at the same reference points in each cell."""
        domain = self._context.domain
        basis = domain.table(domain.reference.element, points)[:, 0]
        return self._combined(
            domain.positions(points, cells),
            [space.evaluate(vector, points, cells) for _, space, vector, _ in self._solved_fields()],
            [basis @ nodal[cells] for nodal in self._nodal],
        )

    def at(self, places: "Places") -> Array:
        """[place, name], on every rank. Places outside the mesh get NaN."""
        result = np.zeros((len(places.found), len(self.names)))
        result[places.own] = self._combined(
            places.positions,
            [
                np.einsum("pcd,pd->pc", places.bases[space], vector[space.cell_dofs[places.cells]])
                for _, space, vector, _ in self._solved_fields()
            ],
            [np.einsum("pn,pnc->pc", places.basis, nodal[places.cells]) for nodal in self._nodal],
        )
        return np.where(places.found[:, None], self._context.domain.total(result), np.nan)


class Places:
    """Points in the user's units, located once."""

    def __init__(self, system: System, points: Array) -> None:
        domain, local = system.context.domain, system.context.fields
        cells, reference = domain.mesh.locate(points)
        self.own = cells >= 0
        self.found = domain.total(self.own.astype(int)) > 0
        self.cells, reference = cells[self.own], reference[self.own]
        self.positions = np.reshape(points, (-1, domain.dimension))[self.own] / domain.mesh.length_unit
        self.basis = tabulate(domain.reference.element, reference)[:, 0]
        self.bases = {
            space: space.basis_at(self.cells, reference)
            for space in (local.electric_space, local.magnetic_space)
            if space is not None
        }
