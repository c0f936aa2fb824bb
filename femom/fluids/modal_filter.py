"""Keeping a cold plasma that drifts through the mesh from rippling.

E is of a lower degree than the velocity, and the potential is continuous. So the velocity's highest modes and its jumps
move charge, but no force restores them. At rest they stay as they are. A drift mixes them into the plasma oscillation,
which then grows at up to 0.3 times the plasma frequency. Those modes are damped here, and the jumps by the closure's
signal speed. The eigenvalues of the discrete operator show that triangles and tetrahedra need both.
"""

import numpy as np
from firedrake.petsc import PETSc

from femom.arrays import Array
from femom.codegen.variables import CellVariable, Definition, Variable, Variables
from femom.coupling.species import SpeciesComponent
from femom.fem.domain import Domain
from femom.problem.problem import Problem
from femom.system.derived import cell_matrix, computed


def drifts(species: SpeciesComponent, problem: Problem) -> bool:
    """Return whether a species keeps passing through the cells. Damping a quiver would make it radiate. Collective."""
    absorbed = any(side.conditions.condition(species.name) == "absorb" for side in species.sides)
    if absorbed or species.inflows or problem.births(species.model):
        return True
    density, along = species.profile.density, species.profile.centre[: species.domain.dimension]
    values = [density, density * sum(each * each for each in along), *(density * each for each in along)]
    mass, square, *net = species.domain.statistics(values, species.model.label)[2]
    return bool(np.dot(net, net) > mass * square / 2)  # the mean outweighs what varies about it


def resonant_speeds(domain: Domain, plasma_frequency: float) -> Array:
    """Return for each cell the speed above which the growth falls off."""
    return 4 * domain.dimension * plasma_frequency / domain.stiffness


class ModalFilter:
    """`variable` has the highest modes of a cold fluid's velocity along the mesh, times their rate of decay.

    That rate is the one at which the flow passes the nodes. Above the resonant speed it falls again, in proportion to
    the cells' size, so the order of accuracy is kept.
    """

    def __init__(
        self, variables: Variables, fluid: CellVariable, density_slot: int, plasma_frequency: float, mobility: float
    ) -> None:
        """`plasma_frequency` is that at unit density, and `mobility` turns a momentum into a speed."""
        domain, reference = fluid.domain, fluid.domain.reference
        self.domain, self.size = domain, min(domain.dimension, density_slot)
        self.variable = variables.cell_variable(self.size, domain)
        self._fluid, self._slot = fluid, density_slot
        squares = resonant_speeds(domain, plasma_frequency) ** 2
        self._weights = domain.node_weights * (squares / domain.cell_volumes)[:, None]
        top, along = reference.top_modes, np.eye(fluid.size, self.size)
        self._to_modes = np.kron(top.T, along)
        self._to_nodes = np.kron(
            np.linalg.solve(reference.mass / reference.rule.weights.sum(), top.T).T, np.eye(self.size)
        )
        self._to_squares = np.tile(along.sum(axis=1), reference.size) * mobility**2 / reference.size
        self.variable.values = np.zeros(self.variable.shape)
        self.variable.definition = Definition([fluid], computed(self._update), self._derivative)

    def _squared_speeds(self, values: Array) -> tuple[Array, Array]:
        """Return each cell's mean square of the flow's speed, and the square of its resonant speed."""
        squares = np.square(values.reshape(len(values), -1)) @ self._to_squares
        return squares, np.maximum(np.einsum("cn,cn->c", values[..., self._slot], self._weights), 0)

    def rates(self, values: Array) -> Array:
        """Return each cell's rate of decay, for the fluid's values [cell, node, component]."""
        squares, resonant = self._squared_speeds(values)
        return self.domain.stiffness * np.sqrt(squares) * resonant / (resonant + squares + 1e-300)

    def _update(self, state: Array) -> None:
        values = self._fluid.values
        modes = self.rates(values)[:, None] * (values.reshape(len(values), -1) @ self._to_modes)
        np.matmul(modes, self._to_nodes, out=self.variable.values.reshape(len(values), -1))

    def _derivative(self) -> dict[Variable, PETSc.Mat]:
        values, highest = self._fluid.values, (self._to_modes @ self._to_nodes).T
        rows, rates, (squares, resonant) = (
            values.reshape(len(values), -1),
            self.rates(values),
            self._squared_speeds(values),
        )
        # The logarithmic derivatives of the rate.
        inverse = 1 / (resonant + squares + 1e-300)
        by_squares, by_resonant = 0.5 / (squares + 1e-300) - inverse, 1 / (resonant + 1e-300) - inverse
        slopes = (2 * rates * by_squares)[:, None] * rows * self._to_squares
        slopes.reshape(values.shape)[..., self._slot] += (rates * by_resonant)[:, None] * self._weights
        blocks = rates[:, None, None] * highest + (rows @ highest.T)[..., None] * slopes[:, None]
        return {self._fluid: cell_matrix(self.variable, np.arange(len(values)), self._fluid, blocks)}
