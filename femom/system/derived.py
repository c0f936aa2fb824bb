"""Discontinuous variables that are computed from others cell by cell, with their derivatives."""

from collections.abc import Callable, Mapping
from math import prod
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse

from femom.arrays import Array
from femom.codegen.program import Program
from femom.codegen.variables import CellVariable, Definition, FieldVariable, Variable
from femom.fem.space import Space
from femom.solvers.sparse import local_matrix, petsc_matrix


def cell_matrix(
    target: CellVariable, cells: Array, source: Variable, blocks: Array, source_cells: Array | None = None
) -> PETSc.Mat:
    """Return the matrix from a variable's entries to the target's.

    `blocks[k]` takes the entries of the cell `source_cells[k]`, which by default is `cells[k]`, to those of `cells[k]`.
    """
    columns, height = source.global_entries(cells if source_cells is None else source_cells), prod(target.shape[1:])
    blocks = blocks.reshape(len(cells), height, columns.shape[1])
    k, row, column = blocks.nonzero()
    comm, entries = target.domain.comm, (blocks[k, row, column], (cells[k] * height + row, columns[k, column]))
    shape = target.entry_count, comm.allreduce(source.entry_count)
    return petsc_matrix(sparse.coo_array(entries, shape=shape), source.entry_count, comm)


def nodal_basis(space: Space, cells: Array, first: int = 0, size: int = 3) -> Array:
    """Return [cell, node, component, unknown]: a field's basis at the nodes, from component `first` of `size` on."""
    nodes = space.domain.reference.nodes
    basis = space.basis_at(cells.repeat(len(nodes)), np.tile(nodes, (len(cells), 1)))
    basis = basis.reshape(len(cells), len(nodes), *basis.shape[1:])
    return np.pad(basis, [(0, 0), (0, 0), (first, size - first - basis.shape[2]), (0, 0)])


def define_linear(
    target: CellVariable, matrices: Mapping[FieldVariable, PETSc.Mat], outer: PETSc.Mat | None = None, **more: Any
) -> None:
    """Define a variable as outer · Σ matrices[source] · source. `more` are further attributes of its `Definition`."""
    target.values = np.zeros(target.shape)
    result = PETSc.Vec().createWithArray(target.values.ravel(), (target.entry_count, None), comm=target.domain.comm)
    total = outer.createVecRight() if outer else result

    def record(program: Program) -> None:
        for k, (source, matrix) in enumerate(matrices.items()):
            program.petsc("MatMultAdd" if k else "MatMult", matrix, source.vector, total, total)
        if outer:
            program.petsc("MatMult", outer, total, result)

    def derivative() -> dict[Variable, PETSc.Mat]:
        return {source: outer.matMult(matrix) if outer else matrix for source, matrix in matrices.items()}

    target.definition = Definition(list(matrices), record, derivative, **more)


def computed(update: Callable[[Array], None]) -> Callable[[Program], None]:
    """Return a definition's `record` for a Python function of the state."""
    return lambda program: program.python(lambda time, state, rate: update(state))


def identity_on(variable: Variable) -> PETSc.Mat:
    return local_matrix(sparse.eye_array(variable.entry_count), variable.function.comm)
