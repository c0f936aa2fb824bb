"""A distributed directory: it finds the owner of entities that several ranks share, without gathering them."""

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI


def first_copies(comm: MPI.Comm, names: np.ndarray, places: np.ndarray, total: int) -> tuple[np.ndarray, np.ndarray]:
    """Return which entries are ghosts, and the [rank, local index] of their owners. Collective.

    `names` are global numbers below `total`, and `places` local indices. Among the entries with one global number,
    the owner is that with the lowest rank, and then the lowest index.
    """
    block_size = -(-total // comm.size)
    directory = PETSc.SF().create(comm)
    directory.setGraph(block_size, None, np.column_stack(np.divmod(names, block_size)).astype(PETSc.IntType))
    own, least = comm.rank * 2.0**32 + places, np.full(block_size, np.inf)
    chosen = np.empty(len(places))
    directory.reduceBegin(MPI.DOUBLE, own, least, MPI.MIN)
    directory.reduceEnd(MPI.DOUBLE, own, least, MPI.MIN)
    directory.bcastBegin(MPI.DOUBLE, least, chosen, MPI.REPLACE)
    directory.bcastEnd(MPI.DOUBLE, least, chosen, MPI.REPLACE)
    directory.destroy()
    is_copy = chosen != own
    return is_copy, np.column_stack(np.divmod(chosen[is_copy], 2.0**32)).astype(PETSc.IntType)
