"""Finding one owner for things that several ranks know by the same number, without any rank seeing them all."""

from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI


def first_copies(comm: Any, names: np.ndarray, places: np.ndarray, total: int) -> tuple[np.ndarray, np.ndarray]:
    """Of all ranks' entries with one name, the one on the lowest rank and at the lowest place is the original.

    Names lie below `total`. Return which entries are copies, and for those the [rank, place] of the original.
    """
    share = -(-total // comm.size)
    directory = PETSc.SF().create(comm)
    directory.setGraph(share, None, np.column_stack(np.divmod(names, share)).astype(PETSc.IntType))
    own, least = comm.rank * 2.0**32 + places, np.full(share, np.inf)
    chosen = np.empty(len(places))
    directory.reduceBegin(MPI.DOUBLE, own, least, MPI.MIN)
    directory.reduceEnd(MPI.DOUBLE, own, least, MPI.MIN)
    directory.bcastBegin(MPI.DOUBLE, least, chosen, MPI.REPLACE)
    directory.bcastEnd(MPI.DOUBLE, least, chosen, MPI.REPLACE)
    directory.destroy()
    is_copy = chosen != own
    return is_copy, np.column_stack(np.divmod(chosen[is_copy], 2.0**32)).astype(PETSc.IntType)
