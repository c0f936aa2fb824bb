"""The ranks that share a machine, and so its memory and perhaps its disks."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI


@contextmanager
def on_machine(comm: Any) -> Iterator[Any]:
    """Give the communicator of those ranks that are on this one's machine. Collective."""
    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    try:
        yield machine
    finally:
        machine.Free()


def machine_total(comm: Any, value: Any) -> Any:
    """Return the sum of a value over them."""
    with on_machine(comm) as machine:
        return machine.allreduce(value)
