"""PETSc's own C functions, for what petsc4py does not offer or would do through Python."""

import ctypes
from functools import cache
from typing import Any

from firedrake.petsc import PETSc


@cache
def petsc_function(name: str) -> Any:
    """Return one from the very library that petsc4py is linked with."""
    return getattr(ctypes.CDLL(PETSc.__file__), name)
