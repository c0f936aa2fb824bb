"""Firedrake's halo exchange, applied to plain arrays."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from femom.fem.reference import Array


@cache
def row_type(length: int) -> Any:
    return MPI.DOUBLE if length == 1 else MPI.DOUBLE.Create_contiguous(length).Commit()


class Halo:
    """Joins the halos of function spaces whose owned nodes lie end to end in one array, and their ghosts in another."""

    def __init__(self, spaces: Sequence[Any], comm: Any) -> None:
        self.comm = comm
        owned = [space.node_set.size for space in spaces]
        ghosts = [space.node_set.total_size - space.node_set.size for space in spaces]
        self.owned_starts = np.cumsum([0, *owned])
        self.ghost_starts = np.cumsum([0, *ghosts])
        self.size, self.ghost_size = int(sum(owned)), int(sum(ghosts))
        starts = np.array(comm.allgather(self.owned_starts))
        offsets = np.cumsum([0, *starts[:, -1]])
        self.global_size = int(offsets[-1])
        owners = np.zeros((self.ghost_size, 2), dtype=PETSc.IntType)
        if comm.size > 1:
            for part, space in enumerate(spaces):
                _, leaves, roots = space.dof_dset.halo.sf.getGraph()
                rows = self.ghost_starts[part] + leaves - owned[part]
                owners[rows] = roots
                owners[rows, 1] += starts[roots[:, 0], part]
            self._forest = PETSc.SF().create(comm)
            self._forest.setGraph(self.size, None, owners)
        self.global_numbers = np.concatenate(
            [offsets[comm.rank] + np.arange(self.size), offsets[owners[:, 0]] + owners[:, 1]]
        ).astype(PETSc.IntType)

    def begin(self, owned: Array, ghosts: Array) -> None:
        """Start to copy owned rows to the ranks that have them as ghosts."""
        if self.comm.size > 1:
            self._forest.bcastBegin(row_type(int(np.prod(owned.shape[1:]))), owned, ghosts, MPI.REPLACE)

    def end(self, owned: Array, ghosts: Array) -> None:
        if self.comm.size > 1:
            self._forest.bcastEnd(row_type(int(np.prod(owned.shape[1:]))), owned, ghosts, MPI.REPLACE)

    def with_ghosts(self, owned: Array) -> Array:
        local = np.empty((self.size + self.ghost_size, *owned.shape[1:]))
        local[: self.size] = owned
        self.begin(local[: self.size], local[self.size :])
        self.end(local[: self.size], local[self.size :])
        return local

    def summed(self, local: Array) -> Array:
        """Add the ghost entries of a vector to their owners', in place, and give the owned part."""
        owned, ghosts = local[: self.size], local[self.size :]
        if self.comm.size > 1:
            self._forest.reduceBegin(MPI.DOUBLE, ghosts, owned, MPI.SUM)
            self._forest.reduceEnd(MPI.DOUBLE, ghosts, owned, MPI.SUM)
        return owned
