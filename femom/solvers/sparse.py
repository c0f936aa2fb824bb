"""PETSc matrices from SciPy's, and products of them."""

import ctypes
from collections.abc import Iterable
from functools import reduce

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy import sparse

from femom.arrays import Array
from femom.fem.native import petsc_function


def petsc_matrix(rows: sparse.sparray, columns: int, comm: MPI.Comm) -> PETSc.Mat:
    """Return this rank's rows, whose columns are numbered over all ranks. `columns` of them are this rank's."""
    rows = sparse.csr_array(rows)
    rows.sum_duplicates()
    rows.eliminate_zeros()
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    return PETSc.Mat().createAIJ(((rows.shape[0], None), (columns, rows.shape[1])), csr=csr, comm=comm)


def local_matrix(block: sparse.sparray, comm: MPI.Comm) -> PETSc.Mat:
    """Return the matrix that has each rank's block on its diagonal."""
    block, counts = sparse.csr_array(block), comm.allgather(block.shape[1])
    entries = block.data, block.indices + sum(counts[: comm.rank]), block.indptr
    return petsc_matrix(sparse.csr_array(entries, shape=(block.shape[0], sum(counts))), block.shape[1], comm)


def picking(entries: Array, count: int, comm: MPI.Comm) -> PETSc.Mat:
    """Return the matrix that picks these entries among the `count` that each rank has of a vector."""
    return local_matrix(sparse.eye_array(count, format="csr")[entries], comm)


def column_matrix(rows: Array, comm: MPI.Comm) -> PETSc.Mat:
    """Return this rank's rows of a matrix with a few columns, for a vector that the first rank holds."""
    return petsc_matrix(sparse.csr_array(rows), rows.shape[1] * (comm.rank == 0), comm)


def transposed(matrix: PETSc.Mat) -> PETSc.Mat:
    return matrix.transpose(PETSc.Mat())


def product(*factors: PETSc.Mat) -> PETSc.Mat:
    return reduce(lambda right, left: left.matMult(right), reversed(factors))


def matrix_sum(matrices: Iterable[PETSc.Mat]) -> PETSc.Mat:
    first, *others = matrices
    total = first.copy()
    for matrix in others:
        total.axpy(1.0, matrix, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    return total


def times(matrix: PETSc.Mat, values: Array) -> Array:
    """Return this rank's entries of the product with a vector."""
    vector, result = matrix.createVecs()
    vector.array_w[:] = values
    matrix.mult(vector, result)
    return np.array(result.array_r)


def without_zeros(matrix: PETSc.Mat) -> PETSc.Mat:
    """A boundary form's matrix has room for all unknowns of the cells at the wall, and few of them meet there."""
    petsc_function("MatEliminateZeros")(ctypes.c_void_p(matrix.handle), False)  # in place, so that less is copied
    starts, columns, entries = matrix.getValuesCSR()
    entries[abs(entries) < 1e-15 * abs(entries).max(initial=0)] = 0
    rows = sparse.csr_array((entries, columns, starts), shape=(matrix.local_size[0], matrix.size[1]))
    smaller = petsc_matrix(rows, matrix.local_size[1], matrix.comm)
    matrix.destroy()
    return smaller
