"""The charge that lands on a dielectric, and stays there."""

from collections.abc import Sequence
from functools import cached_property
from math import prod

import numpy as np

from femom.arrays import Array
from femom.codegen.lowering import LabelledForm
from femom.codegen.operators import FormCompiler, Operator
from femom.coupling.fields import ElectromagneticField
from femom.coupling.sides import Side, solid_markers
from femom.coupling.species import SpeciesSolver
from femom.fem.domain import RowReader
from femom.fem.subdomain import Subdomain
from femom.fluids.forms import deposition
from femom.fluids.species import FluidSolver
from femom.mesh import Mesh
from femom.problem.fields import Electrostatic
from femom.problem.problem import Problem
from femom.symbolic.expression import building_graphs


def _holding_markers(problem: Problem, species: Sequence[SpeciesSolver], mesh: Mesh) -> dict[str, list[int]]:
    """Return the markers of the walls that keep what lands on them, by the name of their column.

    They are the interior walls that are no metal, and in an electrostatic run the exterior ones too.
    """
    names: dict[int, str] = {}
    for each in (each for each in species if each.charge and each.field.potential_space):
        for side in each.sides:
            insulates = isinstance(problem.fields, Electrostatic) and not side.conditions.field_wall.conducting
            outside = insulates and not side.conditions.species_wall(each.name).closed
            for marker in side.markers:
                if marker not in side.metal_markers if marker in side.interior_markers else outside:
                    names[marker] = _column(side, marker, problem, mesh)
    return {name: sorted(k for k in names if names[k] == name) for _, name in sorted(names.items())}


def surface_charge(
    problem: Problem, species: Sequence[SpeciesSolver], compiler: FormCompiler
) -> "SurfaceCharge | None":
    """Return the part of a system that holds such charge, if it has a wall for it. Collective."""
    walls = _holding_markers(problem, species, compiler.variables.domain.mesh)
    fluids = [each for each in species if isinstance(each, FluidSolver)]
    return SurfaceCharge(walls, problem, fluids, species[0].field, compiler) if walls else None


def _column(side: Side, marker: int, problem: Problem, mesh: Mesh) -> str:
    """A solid's surface that the user has not named goes by the name of its material."""
    if side.key != "default" or marker not in mesh.interior_markers:
        return str(side.key)
    (solid,) = set(mesh.interior_markers[marker]) & set(solid_markers(problem, mesh))
    named = [key for key in problem.materials if key != "default" and solid in mesh.region(key).markers]
    return str(next(iter(named), "default"))


class SurfaceCharge:
    """A surface density σ is held as the polynomial s in the cell beside it that has (s, ψ) = ∫ σ ψ ds for all ψ.

    Gauss's law cannot tell the two apart. The block of the state is [cell in `cells`, node, column], with one column
    for each of the `walls`.
    """

    def __init__(
        self,
        walls: dict[str, list[int]],
        problem: Problem,
        fluids: Sequence[FluidSolver],
        field: ElectromagneticField,
        compiler: FormCompiler,
    ) -> None:
        assert field.potential_space is not None
        whole, mesh = compiler.variables.domain, compiler.variables.domain.mesh
        markers = [marker for each in walls.values() for marker in each]
        touches = (np.isin(mesh.facet_markers, markers) | np.isin(mesh.interior_facet_markers, markers)).any(axis=1)
        touches &= ~np.isin(mesh.cell_markers, solid_markers(problem, mesh))
        self.walls, self.cells = walls, np.flatnonzero(touches)
        self.domain = Subdomain(whole, touches, [each for each in markers if each in mesh.interior_markers])
        self._fluids, self._space, self._compiler = fluids, field.potential_space, compiler
        self.shape = len(self.cells), whole.reference.size, len(walls)
        self.size = prod(self.shape)
        self.variable = compiler.variables.cell_variable(len(walls))
        self.variable.values = self.nodal(np.zeros(self.size))
        self._gain = self.variable.values.copy()
        self._weights = whole.weights(whole.reference.rule, self.cells)
        self._tests = whole.reference.values.T * self._weights[:, None]
        self._loads = self._tests @ self._space.table(whole.reference.rule.points)[:, 0]

    def nodal(self, state: Array) -> Array:
        """Return a block as [cell, node, column] over all cells."""
        values = np.zeros((self.domain.cell_count, *self.shape[1:]))
        values[self.cells] = state.reshape(self.shape)
        return values

    @cached_property
    @building_graphs()
    def _operators(self) -> dict[FluidSolver, Operator]:
        found = {}
        for fluid in (each for each in self._fluids if each.charge):
            forms = [
                deposition(
                    fluid.as_ufl, fluid.outflow(side), fluid.charge, self.variable.test[k], self.domain.ds_on(shared)
                )
                for side in fluid.sides
                for k, markers in enumerate(self.walls.values())
                if (shared := sorted({*markers} & {*side.markers}))
                and not side.conditions.species_wall(fluid.name).closed
            ]
            if forms:
                label = f"surface_charge/outflow.{fluid.name}"
                found[fluid] = self._compiler.operator([LabelledForm(label, sum(forms[1:], forms[0]))])
        return found

    def operators(self) -> list[Operator]:
        return list(self._operators.values())

    def rate(self, time: float, rate: Array) -> None:
        """Write what the fluids bring, from the values that their own rates were just computed from."""
        rate.fill(0)
        for fluid, operator in self._operators.items():
            if not fluid.is_empty:
                operator(time, self._gain)
                rate += self._gain[self.cells].ravel()

    @cached_property
    def _inverse_mass(self) -> Array:
        return np.linalg.inv(self._tests @ self.domain.reference.values)

    def add(self, state: Array, column: int, loads: Array) -> None:
        """Add charge to a block, given as ∫ σ ψ ds for each [cell, node]."""
        state.reshape(self.shape)[..., column] += np.einsum("cnm,cm->cn", self._inverse_mass, loads[self.cells])

    def charge_load(self, state: Array) -> Array:
        """Return ∫ σ φ ds for each owned basis function of the potential."""
        loads = np.einsum("cn,cnd->cd", state.reshape(self.shape).sum(axis=2), self._loads)
        return self._space.halo.summed(self._space.add_cells(loads, self.cells))

    def totals(self, state: Array) -> dict[str, float]:
        """Return the charge on each wall. Collective."""
        own = np.einsum("cn,cnk->k", self.domain.node_weights[self.cells], state.reshape(self.shape))
        return dict(zip(self.walls, self.domain.total(own).tolist(), strict=True))

    def stored(self, state: Array) -> dict[str, Array]:
        return self.domain.rows({"charge": self.nodal(state)})

    def restored(self, read: RowReader) -> Array:
        return self.domain.from_rows(read)["charge"][self.cells].ravel()
