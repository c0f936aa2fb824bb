"""An approximate inverse of a stage's Jacobian: the fluids are eliminated point by point, which leaves E."""

from collections.abc import Callable, Sequence

import firedrake
import numpy as np

from femom.arrays import Array
from femom.collisions.fluids import inner_points
from femom.fem.domain import dg_function
from femom.fields import forms as maxwell
from femom.fields.maxwell import MaxwellSolver
from femom.fluids.species import FluidSolver
from femom.solvers.linear import Solver
from femom.symbolic.calculus import derivative

Values = dict[FluidSolver, Array]
NUDGE = 1e-6  # of a component's size, for differences


class Response:
    """How the solution of U = update(U, E) changes with a residual, and with E, at points inside the cells.

    A uniform nudge of one component shows that column of the Jacobian at all points at once, whatever the closure, the
    force and the collisions are. `groups` are the fluids that are strongly coupled. `sizes` are those of components.
    """

    def __init__(
        self, groups: Sequence[Sequence[FluidSolver]], update: Callable[[Values], Values], values: Values, sizes: Values
    ) -> None:
        self._groups, self._domain = groups, groups[0][0].domain
        self._element, self._points, sites = inner_points(self._domain)
        self._to_points, self._to_nodes = sites.to_points, sites.to_nodes
        self._update, self._values, self._base = update, values, update(values)
        columns: list[list[Array]] = [[] for _ in groups]
        components = [[(own, c) for own in group for c in range(own.closure.size)] for group in groups]
        for k in range(max(map(len, components))):
            nudged, nudges = {own: each.copy() for own, each in values.items()}, {}
            for number, (own, c) in ((number, each[k]) for number, each in enumerate(components) if k < len(each)):
                nudges[number] = NUDGE * sizes[own][c] if c != own.closure.density_slot else np.inf  # a stage keeps it
                nudged[own][..., c] += np.nan_to_num(nudges[number], posinf=0)
            changes = self._changes(nudged)
            for number, nudge in nudges.items():
                columns[number].append(changes[number] / nudge)
        self._inverses = [np.linalg.inv(np.eye(len(each)) - np.nan_to_num(np.stack(each, axis=-1))) for each in columns]

    def _joined(self, values: Values) -> list[Array]:
        """[cell, point, component] for each group."""
        return [self._to_points @ np.concatenate([values[own] for own in group], axis=-1) for group in self._groups]

    def _split(self, joined: Sequence[Array]) -> Values:
        """Its last axis but two is cut into the fluids' components."""
        found: Values = {}
        for group, each in zip(self._groups, joined, strict=True):
            found |= zip(group, np.split(each, np.cumsum([own.closure.size for own in group[:-1]]), axis=2))
        return found

    def _changes(self, values: Values) -> list[Array]:
        return self._joined({own: each - self._base[own] for own, each in self._update(values).items()})

    def to_residual(self, residuals: Values) -> Values:
        """Return the change of the fluids that removes their residuals."""
        pairs = zip(self._inverses, self._joined(residuals), strict=True)
        return self._split([self._to_nodes @ (inverse @ each[..., None])[..., 0] for inverse, each in pairs])

    def couple(self, fields: MaxwellSolver, probe: firedrake.Constant, nudge: float, span: float, waves: bool) -> None:
        """Find the response to E, and factorise what is left of Ampère's law. `nudge` is a small change of E."""
        columns = []
        for direction in np.eye(3):
            probe.assign(nudge * direction)
            columns.append(self._changes(self._values))
        probe.assign(np.zeros(3))
        pairs = zip(self._inverses, zip(*columns, strict=True), strict=True)
        self._to_field = [inverse @ np.stack(each, axis=-1) / nudge for inverse, each in pairs]
        conductivity = np.zeros((*self._to_field[0].shape[:2], 3, 3))
        for own, response in ((own, each) for own, each in self._split(self._to_field).items() if own.charge):
            flux = own.hierarchy.balance.flux[own.closure.density_slot]
            slopes = [entry for each in own.hierarchy.state for entry in derivative(flux, each)]
            slopes_at = own.of_state(slopes, self._to_points @ self._values[own]).reshape(*response.shape[:3], 3)
            conductivity += own.charge * slopes_at.swapaxes(-1, -2) @ response
        self._space, self._fixed = fields.mass.space, fields.mass.fixed
        self._solver = self._factorised(fields, span * conductivity, span, waves)
        self._load, self._solution = self._space.vector(), self._space.vector()

    def _factorised(self, fields: MaxwellSolver, susceptibility: Array, span: float, waves: bool) -> Solver:
        """`waves` says whether light is implicit."""
        space, mass, flat = self._space, fields.mass, susceptibility.reshape(*susceptibility.shape[:2], 9)
        tensor = dg_function(self._domain.mesh.firedrake, self._element, flat)
        weight = mass.weight.plus(fields.conduction.conductivity, span) if fields.conduction else mass.weight
        stiffness = firedrake.Constant(span**2 * waves) * fields.waves.reluctivity.ufl
        form = maxwell.plasma_stage(space.trial, space.test, tensor, weight.ufl, stiffness, space.domain.dx)
        matrix = space.matrix(form)
        for wall in fields.waves.walls if waves else ():
            matrix.axpy(-span, wall)
        matrix.zeroRowsColumns(space.halo.global_numbers[mass.fixed])
        # A magnetic field makes it unsymmetric. It only preconditions, so a loose solve will do.
        iterative = {"ksp_type": "gmres", "ksp_norm_type": "preconditioned", "ksp_rtol": 1e-5, "pc_type": "bjacobi"}
        return Solver(matrix, "implicit", mass.options, mass.direct and {**mass.direct, "pc_type": "lu"}, iterative)

    def field_change(self, load: Array) -> Array:
        """Return the change of E that removes a residual of Ampère's law, with the fluids following it."""
        self._load.array_w[:] = load
        self._load.array[self._fixed] = 0
        self._solver(self._load, self._solution)
        return np.array(self._solution.array_r)

    def to_field(self, change: Array) -> Values:
        """Return how the fluids follow a change of E."""
        field = self._space.evaluate(self._space.halo.with_ghosts(change), self._points)[..., None]
        return self._split([self._to_nodes @ (each @ field)[..., 0] for each in self._to_field])

    def destroy(self) -> None:
        if hasattr(self, "_solver"):
            self._solver.ksp.destroy()
