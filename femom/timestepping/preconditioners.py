"""The preconditioners of implicit stages that know nothing of their terms."""

from collections.abc import Sequence

import numpy as np
from firedrake.petsc import PETSc

from femom.arrays import Array
from femom.errors import Breakdown
from femom.fem.options import Options
from femom.solvers.sparse import matrix_sum, times
from femom.system.component import StageEquation
from femom.system.evaluation import Mode
from femom.system.linearization import Linearization
from femom.system.semidiscretization import Semidiscretization
from femom.system.terms import Term
from femom.system.unknowns import FieldUnknown, Unknown


class Identity:
    """If all terms are eliminated, the Jacobian is the identity over the span."""

    is_exact = True

    def guess(self, start: Array, state: Array) -> None:
        pass

    def linearize(self, stage: StageEquation, state: Array) -> None:
        pass

    def solve(self, span: float, residual: Array, change: Array) -> None:
        np.multiply(residual, span, out=change)


class FactorisedJacobian(Identity):
    """The factors of M/τ − ∂F/∂u, assembled from the forms of any implicit terms.

    Eliminated terms C are among them if they act on the same unknowns. Their elimination has divided the residual by
    1 − τ M⁻¹ ∂C/∂u, which is undone here.
    """

    is_exact = False

    def __init__(self, system: Semidiscretization, terms: Sequence[Term]) -> None:
        kept = {term.unknown for term in terms if not term.solver}
        self._system, self._terms = system, [term for term in terms if term.unknown in kept]
        self._space = Linearization(
            system, [unknown for unknown in system.unknowns if unknown in kept or unknown.is_algebraic]
        )
        self._evolved = [unknown for unknown in self._space.bases if not unknown.is_algebraic]
        self._loaded = system.program([term for term in terms if not term.solver], Mode(weak=True)).loaded
        self._mass, self._ksp = self._space.mass(), PETSc.KSP().create(system.domain.comm)
        self._ksp.setType("preonly")
        self._ksp.pc.setType("lu")
        self._ksp.pc.setFactorSolverType("mumps")

    def linearize(self, stage: StageEquation, state: Array) -> None:
        self._system.rate(stage.time, state, self._terms, Mode(weak=True))
        jacobian = self._space.jacobian_at(stage.time, self._terms)
        self._eliminated = self._space.jacobian([term for term in self._terms if term.solver])
        self._ksp.setOperators(matrix_sum([self._mass * (1 / stage.span), -jacobian]))
        with Options({}).inserted("", {"mat_mumps_icntl_14": 200}):
            self._ksp.setUp()
        if self._ksp.pc.getFailedReason():
            raise Breakdown("the Jacobian of the implicit terms could not be factorised. Lower time.step.", "solver")

    def solve(self, span: float, residual: Array, change: Array) -> None:
        super().solve(span, residual, change)
        rows = {unknown: unknown.values(residual) for unknown in self._evolved}
        loads: dict[Unknown, Array] = {
            each: rows.pop(each) for each in self._evolved if isinstance(each, FieldUnknown) and each in self._loaded
        }
        rates = self._space.gathered(rows)
        solution, load = self._mass.createVecs()
        load.array_w[:] = self._space.tested(loads) + times(self._mass, rates) - span * times(self._eliminated, rates)
        self._ksp.solve(load, solution)
        for unknown in self._evolved:
            unknown.assign(change, times(self._space.bases[unknown], solution.array_r))
