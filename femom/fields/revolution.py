"""Faraday's law and the divergence of B in a body of revolution, where both are weak."""

from functools import cached_property
from typing import Any

import numpy as np

from femom.arrays import Array
from femom.codegen.operators import FormCompiler
from femom.fem.space import Space
from femom.fields.gauss import Gauss
from femom.physics.revolution import with_turning
from femom.solvers.linear import SolverChoice
from femom.solvers.mass import Mass


def revolved_curl(electric: Space, magnetic: Space, plane_curls: Array) -> Any:
    """Return the matrix from E to the projection of its curl, given the plane curls [node, component, unknown].

    The azimuthal component is the plane one, and exact. The others come from the azimuthal E, and B has them broken.
    """
    domain, azimuthal = electric.domain, electric.parts[-1].dofs
    rule, radial, poloidal = domain.reference.rule, domain.radial_axis, slice(magnetic.parts[-1].dofs.start)
    assert radial is not None
    # In one dimension the axial E is continuous too, and its curl is azimuthal.
    exact = electric.derivative_matrix(magnetic, plane_curls * [[0], [0], [1]])
    values = electric.table(rule.points)[:, 2, azimuthal]
    slopes = electric.table(rule.points, derivatives=True)[:, :, 2, azimuthal]
    rows = np.zeros((domain.cell_count, magnetic.cell_size, electric.cell_size))
    for cells in domain.chunks(len(rule.points) * magnetic.cell_size):
        jacobians = domain.jacobians(rule.points, cells)
        along = np.linalg.inv(jacobians).swapaxes(-1, -2) @ slopes.swapaxes(0, 1)  # [cell, point, axis, unknown]
        plane = [along[:, :, 1] if domain.dimension > 1 else 0 * along[:, :, 0], -along[:, :, 0]]
        curls = with_turning(plane, [0, 0, values], radial, domain.radii(rule.points, cells)[..., None])
        basis = (magnetic.piola_array(jacobians) @ magnetic.table(rule.points))[:, :, :2, poloidal]
        tests = basis * domain.weights(rule, cells)[..., None, None]
        mass, loads = (np.einsum("cpim,cpin->cmn", tests, each, optimize=True) for each in (basis, np.stack(curls, 2)))
        rows[cells, poloidal, azimuthal] = np.linalg.solve(mass, loads)
    holders, places = magnetic.first_holders
    exact.axpy(1.0, electric.matrix_from_rows(rows[holders, places], holders))
    return exact


class WeakDivergence:
    """The divergence of B, tested against the continuous elements that vanish on the walls, as that of E is."""

    def __init__(self, potential: Space, magnetic: Space, solvers: SolverChoice, compiler: FormCompiler) -> None:
        self._potential, self._solvers = potential, solvers
        self._mass, self._none = Mass(magnetic, "magnetic", solvers, compiler), np.zeros(potential.size)

    @cached_property
    def _gauss(self) -> Gauss:
        return Gauss(self._potential, self._mass, self._solvers, self._potential.domain.wall_markers)

    def norm(self, local: Array) -> float:
        """The L2 norm of div B times the distance between nodes, roughly."""
        field = local[: self._mass.space.size]
        return self._gauss.relative_residual(field, [], 0.5)

    def removed(self, field: Array) -> Array:
        """The nearest field without divergence."""
        for _ in range(2):  # the second pass removes the solver's own error
            field = field + self._gauss.field_of(self._gauss.residual(field, self._none))
        return field
