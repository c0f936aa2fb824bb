"""The linear part of Maxwell's equations, as matrices: the two curls, and the currents in the walls."""

import ctypes
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import csr_array

from femom.arrays import Array
from femom.codegen.program import Place, Program, entries
from femom.fem.native import petsc_function
from femom.fem.space import Space
from femom.fields.revolution import revolved_curl
from femom.solvers.mass import Mass
from femom.solvers.spectrum import largest_eigenvalue


def without_zeros(matrix: Any) -> Any:
    """A boundary form's matrix has room for all unknowns of the cells at the wall, and few of them meet there."""
    petsc_function("MatEliminateZeros")(ctypes.c_void_p(matrix.handle), False)  # in place, so that less is copied
    starts, columns, entries = matrix.getValuesCSR()
    entries[abs(entries) < 1e-15 * abs(entries).max(initial=0)] = 0
    rows = csr_array((entries, columns, starts), shape=(matrix.local_size[0], matrix.size[1]))
    rows.eliminate_zeros()
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    smaller = PETSc.Mat().createAIJ(matrix.sizes, csr=csr, comm=matrix.comm)
    matrix.destroy()
    return smaller


def curl_matrix(electric: Space, magnetic: Space) -> Any:
    slopes = electric.table(electric.domain.reference.nodes, derivatives=True)
    slopes = np.pad(slopes, [(0, 3 - len(slopes)), (0, 0), (0, 0), (0, 0)])
    curls = np.stack([slopes[i - 2, :, i - 1] - slopes[i - 1, :, i - 2] for i in range(3)], axis=1)
    if electric.domain.radial_axis is None:
        return electric.derivative_matrix(magnetic, curls)
    return revolved_curl(electric, magnetic, curls)


class Waves:
    """The curl of E lies in the space of B, so one exact matrix serves Faraday's law and, transposed, Ampère's.

    `electric` and `magnetic` are the places of the fields in a state. `walls` are bilinear forms on E.
    """

    def __init__(self, mass: Mass, magnetic_mass: Mass, curl: Any, walls: Sequence[Any]) -> None:
        self._mass, self._magnetic_mass, self.reluctivity = mass, magnetic_mass, magnetic_mass.weight
        electric, magnetic = mass.space, magnetic_mass.space
        self.electric, self.magnetic = slice(0, electric.size), slice(electric.size, electric.size + magnetic.size)
        self.curl = curl
        self.walls = [without_zeros(electric.matrix(form)) for form in walls]
        self._electric, self._load = electric.vector(), electric.vector()
        self._work, self._product = magnetic.vector(), electric.vector()

    def weak_curl(self, magnetic: Array, load: Any) -> None:
        """Put (B/μ, curl w) in a PETSc vector."""
        self._work.array_w[:] = self._magnetic_mass.times(magnetic)
        self.curl.multTranspose(self._work, load)

    def apply(self, electric: Any, magnetic: Array, load: Any, magnetic_rate: Array) -> list[float]:
        """Write the right side of Ampère's law in a PETSc vector, and the rate of B. Return each wall's power."""
        self.curl.mult(electric, self._work)
        np.negative(self._work.array_r, out=magnetic_rate)
        self.weak_curl(magnetic, load)
        powers = []
        for wall in range(len(self.walls)):
            powers.append(self.wall_power(wall, electric))
            load.axpy(1.0, self._product)
        return powers

    def record(self, program: Program, electric: Any, magnetic: Array, load: Array, rate: Place, powers: Place) -> None:
        """Have a program on one rank do as `apply`, but add to `load` and to the walls' powers."""
        program.petsc("MatMult", self.curl, electric, self._work)
        program.call("negate", rate, entries(self._work), len(magnetic))
        self._magnetic_mass.record_times(program, magnetic, self._work)
        program.petsc("MatMultTranspose", self.curl, self._work, self._load)
        for k, wall in enumerate(self.walls):
            program.petsc("MatMult", wall, electric, self._product)
            program.call("add_dot", powers.after(k), entries(self._product), entries(electric), len(load))
            program.call("add", entries(self._load), entries(self._product), len(load))
        program.call("add", load, entries(self._load), len(load))

    def _electric_vector(self, state: Array) -> Any:
        self._electric.array_w[:] = state[self.electric]
        return self._electric

    def curl_of(self, state: Array) -> Array:
        """Return the curl of a state's E, in an array that the next call reuses."""
        self.curl.mult(self._electric_vector(state), self._work)
        return np.asarray(self._work.array_r)

    def load_of(self, state: Array) -> Array:
        """Return the right side of Ampère's law in a state, without currents, in such an array."""
        self.apply(self._electric_vector(state), state[self.magnetic], self._load, np.empty(self._work.local_size))
        return np.asarray(self._load.array_r)

    def wall_power(self, wall: int, electric: Any) -> float:
        """Return this rank's share of the power that a wall's current gives the fields."""
        self.walls[wall].mult(electric, self._product)
        return float(self._product.array_r @ electric.array_r)

    @cached_property
    def spectral_radius(self) -> float:
        """The larger of the highest frequency and the walls' fastest damping, which bounds every eigenvalue."""
        magnetic = self.curl.createVecLeft()

        def curl_curl(electric: Any, load: Any) -> None:
            self.curl.mult(electric, magnetic)
            self.weak_curl(magnetic.array_r, load)

        def absorption(electric: Any, load: Any) -> None:
            load.set(0)
            for wall in self.walls:
                wall.multAdd(electric, load, load)
            load.scale(-1)

        frequency = np.sqrt(largest_eigenvalue(curl_curl, self._mass))
        return float(max(frequency, largest_eigenvalue(absorption, self._mass) if self.walls else 0))
