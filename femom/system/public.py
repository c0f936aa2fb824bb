"""The system as users see it, in PETSc's vectors and matrices."""

from collections.abc import Callable
from functools import cached_property

from firedrake.petsc import PETSc

from femom.arrays import Array
from femom.errors import InputError
from femom.solvers.sparse import times
from femom.system.evaluation import Mode
from femom.system.linearization import Linearization
from femom.system.semidiscretization import Semidiscretization


class EquationSystem:
    """A simulation's equations as M du/dt = F(t, u). Time is in your units, and every rank makes the same calls.

    The vector u has the degrees of freedom of all fields and species, in the solver's scaled units. Fixed values, such
    as E along a conductor, are left out. An algebraic unknown, such as a potential, has rows of M that are zero. No
    limiter acts on u.
    """

    def __init__(self, system: Semidiscretization, time: Callable[[], float], time_unit: float) -> None:
        self._system, self._time, self._time_unit = system, time, time_unit
        self._count = system.count
        self._space = Linearization(system, [unknown for unknown in system.unknowns if not unknown.is_bookkeeping])

    def _fits(self) -> bool:
        """Return whether no rank has gained or lost a particle since it was made."""
        return not self._system.domain.maximum(self._count != self._system.count)

    def _vector(self, values: Array) -> PETSc.Vec:
        return PETSc.Vec().createWithArray(values, (len(values), None), comm=self._system.domain.comm)

    @property
    def state(self) -> PETSc.Vec:
        """A copy of the present u."""
        system, space = self._system, self._space
        system.rate(self._time() / self._time_unit, system.state, mode=Mode(weak=True))  # solves for the algebraic ones
        return self._vector(space.gathered({unknown: unknown.values(system.state) for unknown in space.bases}))

    def _evaluated(self, time: float, u: PETSc.Vec) -> tuple[Array, Array]:
        """Evaluate all terms at u, with the boundary values of the time. Return the whole state, and its rate."""
        system, space, state = self._system, self._space, self._system.state.copy()
        if not isinstance(u, PETSc.Vec) or system.domain.maximum(u.local_size != space.size):
            raise InputError("u must be a PETSc Vec with the layout of system.state. Start from a copy of that.")
        system.load(time, state)
        for unknown, basis in space.bases.items():
            values = unknown.values(state).copy()
            boundary = values - times(basis, space.gathered({unknown: values}))
            unknown.assign(state, boundary + times(basis, u.array_r))
        return state, system.rate(time, state, mode=Mode(reduced=False, weak=True))

    def rhs(self, t: float, u: PETSc.Vec) -> PETSc.Vec:
        """Return F(t, u) as a new vector. It is evaluated by the kernels that a run uses."""
        space, time = self._space, t / self._time_unit
        state, rate = self._evaluated(time, u)
        rates = {unknown: unknown.values(rate) for unknown in space.bases if not unknown.is_algebraic}
        loads = {unknown: load for unknown in space.bases if (load := unknown.load(time, state)) is not None}
        return self._vector(times(self._mass, space.gathered(rates)) + space.tested(loads))

    @cached_property
    def _mass(self) -> PETSc.Mat:
        return self._space.mass()

    def mass(self) -> PETSc.Mat:
        """Return M as a new AIJ matrix."""
        return self._mass * self._time_unit

    def jacobian(self, t: float, u: PETSc.Vec) -> PETSc.Mat:
        """Return ∂F/∂u as a new AIJ matrix. The eigenvalues λ of J x = λ M x are rates (1/s in SI).

        Raises:
            InputError: If a term has no derivative, as that of particles has none.
        """
        self._evaluated(time := t / self._time_unit, u)
        return self._space.jacobian_at(time, self._system.select())
