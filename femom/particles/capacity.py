"""Stopping a run before its particles outgrow the memory."""

from typing import Any

import numpy as np

from femom.errors import Breakdown
from femom.machine import machine_total
from femom.memory import machine_memory, process_memory
from femom.problem.memory import STATE_COPIES
from femom.problem.species import Particles

SPARE = 0.25  # of a block that may grow. The time stepper is rebuilt only when that is used up.
WORKING_COPIES = 8  # of the rows, while they are exchanged, resampled, summed or written
WORKING_COLUMNS = 24  # numbers for each particle on top of those, whatever its degree


class Capacity:
    """The memory for one species' particles, whose rows have `columns` numbers."""

    def __init__(self, model: Particles, comm: Any, columns: int, scheme: str) -> None:
        self._model, self._comm = model, comm
        self._held = 8 * columns * STATE_COPIES[scheme]  # the bytes of one particle that stay allocated between steps
        self._bytes = 8 * (columns * (STATE_COPIES[scheme] + WORKING_COPIES) + WORKING_COLUMNS)  # for one particle
        self._granted = 0  # the count that this rank is known to have the memory for
        self.stepped = 0  # the count that its time stepper has already allocated for

    def require(self, count: int) -> None:
        """Raise Breakdown on all ranks, unless each has the memory to run with its `count` of particles.

        Call it while the state is sound, since the run then writes a checkpoint. It is cheap. Collective.
        """
        comm = self._comm
        if not (comm.allreduce(count > self._granted) if comm.size > 1 else count > self._granted):
            return
        granted = int(count * (1 + SPARE / 2))
        needed = granted * (1 + SPARE) * self._bytes - self._held * self.stepped
        resident, allowed = process_memory()
        needed_here, resident_here = machine_total(comm, np.array([needed, resident]))
        both = [(needed, allowed), (needed_here, machine_memory() - resident_here)]
        shortages = [(need, free) for pairs in comm.allgather(both) for need, free in pairs if need > free]
        if shortages:
            raise self._breakdown(comm.allreduce(count), *max(shortages))
        self._granted = granted

    def _breakdown(self, total: int, needed: float, free: float) -> Breakdown:
        model = self._model
        cure = "lower its max_count" if model.resample else "start anew with a lower count or with resample = true"
        return Breakdown(
            f"the species '{model.name}' would grow to {total:,} particles, which need about {needed / 1e9:.3g} GB "
            f"more memory where {max(free, 0) / 1e9:.3g} GB is free. Use more memory or more machines, or {cure}.",
            "memory",
            species=model.name,
        )
