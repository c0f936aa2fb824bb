"""Helpers that several test files use."""

import os
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def mpiexec(ranks):
    """The start of a command that runs on this many ranks, as root and on few cores too."""
    os.environ.update(OMPI_ALLOW_RUN_AS_ROOT="1", OMPI_ALLOW_RUN_AS_ROOT_CONFIRM="1")
    return ["mpiexec", "--oversubscribe", "--bind-to", "none", "--mca", "mpi_yield_when_idle", "1", "-n", str(ranks)]
