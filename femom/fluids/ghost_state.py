"""What lies beyond a gas's open wall."""

from collections.abc import Sequence

import numpy as np
from firedrake.petsc import PETSc

from femom.arrays import Array
from femom.codegen.variables import CellVariable, Definition, Variable, Variables
from femom.fem.continuation import continuation
from femom.fluids.limiter_rules import VACUUM
from femom.system.derived import cell_matrix, computed


def ghost_state(variables: Variables, gas: CellVariable, markers: Sequence[int], initial: Array) -> CellVariable:
    """Return the continuation of a gas in the cells along some walls, plus what that left out at the start.

    The second part keeps an equilibrium with a gradient at the wall. It scales with the density, the first component.
    """
    ghost = variables.cell_variable(gas.size, gas.domain)
    cells, projections = continuation(gas.domain, markers)
    ghost.values, inside = initial.copy(), initial[cells]
    beyond = projections @ inside
    filled = np.minimum(inside, beyond)[..., :1].min(axis=1, keepdims=True) > VACUUM
    left_out = (inside - beyond) * filled / np.where(filled, beyond[..., :1], 1)

    def update(state: Array) -> None:
        beyond = projections @ gas.values[cells]
        ghost.values[cells] = beyond + beyond[..., :1] * left_out

    def derivative() -> dict[Variable, PETSc.Mat]:
        mixing = np.eye(gas.size) + left_out[..., None] * np.eye(gas.size)[0]
        return {gas: cell_matrix(ghost, cells, gas, np.einsum("cnm,cnij->cnimj", projections, mixing))}

    ghost.definition = Definition([gas], computed(update), derivative)
    return ghost
