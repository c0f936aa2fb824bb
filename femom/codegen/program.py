"""A rate as a list of calls that C runs. On a small mesh, Python would take longer than the kernels that it calls."""

import ctypes
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from femom.arrays import Array
from femom.codegen.c_compiler import build, working_compiler
from femom.fem.native import petsc_function

ARGUMENTS = 6
NOTHING, STATE, RATE = range(3)
VECTOR_ACCESS = ("VecGetArrayRead", "VecRestoreArrayRead", "VecGetArrayWrite", "VecRestoreArrayWrite")
Step = Callable[[float, Array, Array], object]  # (time, state, rate)


@dataclass(frozen=True)
class NativeRate:
    """A rate that does not depend on time, as a C function that PETSc's TS can call."""

    function: int  # its address
    context: Array  # its last argument, whose first entry counts the evaluations
    owner: object  # of all that the context points to


class Place(NamedTuple):
    """An address that is known only when the program runs: so many bytes after the state, the rate or a result."""

    base: int
    offset: int

    def after(self, count: int) -> "Place":
        """Return the place so many numbers further on."""
        return Place(self.base, self.offset + 8 * count)


@cache
def _library() -> ctypes.CDLL:
    library = build("", "program.c", MPI.COMM_SELF, working_compiler())
    library.run.argtypes = [ctypes.c_void_p] * 5
    return library


def _address(function: Any) -> int:
    return ctypes.cast(function, ctypes.c_void_p).value or 0


def entries(vector: Any) -> int:
    """Return the address of a PETSc vector's entries."""
    return int(vector.array_r.ctypes.data)


class Program:
    """A list of C calls and Python functions, which turns a state into a rate when it is called."""

    def __init__(self) -> None:
        self._calls: list[list[int]] = []
        self._stages: list[Step | list[int]] = []  # each Python's, or the first and the end of some calls
        self._kept: list[Any] = []  # what the calls point to

    @staticmethod
    def state(block: slice) -> Place:
        return Place(STATE, 8 * block.start)

    @staticmethod
    def rate(block: slice) -> Place:
        return Place(RATE, 8 * block.start)

    def python(self, stage: Step) -> None:
        self._stages.append(stage)

    def call(self, function: Any, *arguments: Any) -> Place:
        """Add a C function, or the name of one in `program.c`, and return the place of the address that it returns.

        Arguments are places, integers, arrays or PETSc's objects.
        """
        function = getattr(_library(), function) if isinstance(function, str) else function
        self._kept += [function, *arguments]
        result, places = RATE + 1 + len(self._calls), [self._place(argument) for argument in arguments]
        padding = [NOTHING, 0] * (ARGUMENTS - len(arguments))
        self._calls.append([_address(function), result, *(number for place in places for number in place), *padding])
        if self._stages and isinstance(last := self._stages[-1], list):
            last[1] = len(self._calls)
        else:
            self._stages.append([len(self._calls) - 1, len(self._calls)])
        return Place(result, 0)

    def petsc(self, name: str, *arguments: Any) -> None:
        """Add a function of PETSc's that cannot fail once its objects are set up."""
        self.call(petsc_function(name), *arguments)

    @staticmethod
    def _place(argument: Any) -> Place:
        if isinstance(argument, Place):
            return argument
        if isinstance(argument, np.ndarray):
            return Place(NOTHING, argument.ctypes.data)
        if isinstance(argument, ctypes.Array):
            return Place(NOTHING, ctypes.addressof(argument))
        return Place(NOTHING, argument.handle if isinstance(argument, PETSc.Object) else int(argument))

    @cached_property
    def _struct(self) -> tuple[Array, int]:
        """The C `Program`, and its address."""
        calls, bases = np.array(self._calls, dtype=np.intp), np.zeros(RATE + 1 + len(self._calls), dtype=np.intp)
        self._kept += [calls, bases]
        access = [_address(petsc_function(name)) for name in VECTOR_ACCESS]
        struct = np.array([0, len(calls), bases.ctypes.data, calls.ctypes.data, *access], dtype=np.intp)
        return struct, struct.ctypes.data

    def __call__(self, time: float, state: Array, rate: Array) -> None:
        addresses = (self._struct[1], state.ctypes.data, rate.ctypes.data) if self._calls else ()
        for stage in self._stages:
            if isinstance(stage, list):
                _library().run(*addresses, *stage)
            else:
                stage(time, state, rate)

    @property
    def native(self) -> NativeRate | None:
        """The whole program as PETSc can call it, if no part of it is Python."""
        if any(callable(stage) for stage in self._stages):
            return None
        return NativeRate(_address(_library().right_side), self._struct[0], self)
