"""The implicit stages of an IMEX step: U = Z + τ S(t, U), for the terms S that are selected by their tags."""

from collections.abc import Callable, Sequence

import numpy as np

from femom.arrays import Array
from femom.system.component import Preconditioner
from femom.system.evaluation import Mode
from femom.system.semidiscretization import Semidiscretization
from femom.system.terms import Tag, Term
from femom.system.unknowns import FieldUnknown
from femom.timestepping.preconditioners import FactorisedJacobian, Identity

# In ARK4's stiff limit, the last implicit rate misses minus the explicit one by this sum over the stages' explicit
# rates. It is the last row of (implicit tableau)⁻¹ (explicit tableau), less one for the last stage.
LEAD = (2.58049989387, 2.49361749989, -8.0315264181, 4.05837114833, -1.10096212398, 0.0)


class Stage:
    """The equation that PETSc's SNES solves. All methods are collective.

    Terms with a `LocalSolver` Φ are eliminated, so the residual is (U − Φ(Z + τ S(U)))/τ with only the others in S.
    That is nonlinear elimination (Lanzkron, Rose and Wilkes 1996). Their own residual would be swamped by round-off
    when they are very stiff.
    """

    time, span = 0.0, 1.0

    def __init__(self, system: Semidiscretization, terms: Sequence[Term], within: Callable[[float], float]) -> None:
        """`within` moves a time to the step's own side of any jump."""
        self._system, self._within, self._terms = system, within, [term for term in terms if not term.solver]
        self._solvers = list(dict.fromkeys(term.solver for term in terms if term.solver))
        self._weak, self._strong = (system.program(self._terms, Mode(weak=weak)) for weak in (True, False))
        self._loaded = [
            unknown for unknown in system.unknowns if isinstance(unknown, FieldUnknown) and unknown in self._weak.loaded
        ]
        offers = (component.preconditioner(self._terms) for component in system.components)
        self.preconditioner: Preconditioner = Identity()
        if self._terms:
            self.preconditioner = next(filter(None, offers), None) or FactorisedJacobian(system, terms)
        self.is_linear = all(Tag.LINEAR in term.tags for term in self._terms)
        self._rate = np.zeros(len(system.state) * bool(self._terms))
        self._change: Array | None = None  # by the local solvers, in the latest stage
        self._number, self._lead = 0, np.zeros(0)
        self.is_observed = False  # whether an output follows this step

    def begin_step(self, time: float, step: float, state: Array) -> None:
        self._number = 0
        for solver in self._solvers:
            solver.begin(self._within(time), step, state)

    def first_rate(self, time: float, state: Array, rate: Array) -> None:
        """Write S at the first stage, the only one where it is not found by solving."""
        self._strong(self._within(time), state, rate) if self._terms else rate.fill(0)
        for solver in self._solvers:
            solver.first_rate(self._within(time), state, rate)

    def begin(self, time: float, span: float, start: Array, state: Array) -> None:
        """Set Z, and turn the previous stage's solution into a first guess."""
        self.time, self.span, self._start = self._within(time), span, start
        for unknown in self._system.unknowns:
            if not any(term.unknown is unknown for term in self._terms):
                state[unknown.block] = start[unknown.block]
        self.preconditioner.guess(start, state)

    def _solved(self, start: Array) -> Array:
        state = start.copy()
        for solver in self._solvers:
            solver.solve(self.time, self.span, state)
        return state

    def residual(self, state: Array, out: Array) -> None:
        target = self._start
        if self._terms:
            self._weak(self.time, state, self._rate)
            target = target + self.span * self._rate
        if self._solvers:
            target, before = self._solved(target), target
            self._change = target - before
        np.subtract(state, target, out=out)
        out /= self.span
        for unknown in self._loaded:
            rows = out[unknown.block]
            rows[:] = unknown.mass_matrix.times(rows) - unknown.load(self.time, state)
            rows[unknown.fixed] = 0

    def finish(self, state: Array, residual: Array) -> None:
        """Take the fields and the budgets from the last rates, so that Gauss's law does not depend on the iteration."""
        for unknown in self._loaded:
            state[unknown.block] -= self.span * unknown.mass_matrix.solve(residual[unknown.block])
        for each in self._system.unknowns:
            if each.is_bookkeeping or each is self._system.ledger:
                state[each.block] -= self.span * residual[each.block]

    def note_explicit(self, rate: Array) -> None:
        """Take note of a stage's explicit rate."""
        if self.is_observed and self._solvers:
            self._lead = LEAD[self._number] * rate + (self._lead if self._number else 0)
            self._number = (self._number + 1) % len(LEAD)

    def end_step(self, time: float, state: Array, is_ark4: bool) -> None:
        if is_ark4 and self.is_linear and self._change is not None:  # else solving again would break Gauss's law
            self._solve_last_again(state, state - self._change)
        for solver in self._solvers:
            solver.end(time, state)

    def _solve_last_again(self, state: Array, start: Array) -> None:
        """Solve the last stage once more, with the explicit correction that ARK4 adds after it.

        That correction is small, but would swamp a stiff quantity, such as the drift that a field drives against drag.
        Such a quantity then still runs ahead of what drives it, though its integral over the step does not. Before an
        output that lead is removed, from the stiff directions alone: a solve keeps all the others.
        """
        state[:] = self._solved(start)
        if self.is_observed:
            lead = -self.span * self._lead
            for _ in range(2):
                lead -= self._solved(start + lead) - state
            state[:] = self._solved(start + lead)
