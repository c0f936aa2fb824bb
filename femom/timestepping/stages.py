"""The implicit stages of an IMEX step with terms that are not linear, as PETSc's nonlinear solver."""

from collections.abc import Callable

import numpy as np

from femom.arrays import Array
from femom.semidiscrete import StiffPart, StiffTerms

# In ARK4's stiff limit, the last implicit rate misses minus the explicit one by this sum over the stages' explicit
# rates. It is the last row of (implicit tableau)⁻¹ (explicit tableau), less one for the last stage.
LEAD = (2.58049989387, 2.49361749989, -8.0315264181, 4.05837114833, -1.10096212398, 0.0)


class Stages:
    """The terms and the linear part act on different entries of the state, so they are solved one after the other.

    `within` moves a time to the step's own side of any jump.
    """

    def __init__(self, terms: StiffTerms, linear: StiffPart | None, within: Callable[[float], float]) -> None:
        self._terms, self._linear, self._within = terms, linear, within
        self._last: tuple[float, float, Array] | None = None
        self._stage, self._lead = 0, np.zeros(0)
        self.is_observed = False  # whether an output follows this step

    def begin(self, time: float, step: float, state: Array) -> None:
        self._stage = 0
        self._terms.begin(self._within(time), step, state)

    def first_rate(self, time: float, state: Array, rate: Array) -> None:
        """Write the implicit rate of the first stage, the only one that is not found by solving."""
        if self._linear is None:
            rate.fill(0)
        else:
            self._linear.rate(state, rate)
        self._terms.first_rate(self._within(time), state, rate)

    def solve(self, time: float, shift: float, start: Array, state: Array) -> None:
        state[:] = start
        self._terms.solve(self._within(time), 1 / shift, start, state)
        self._last = self._within(time), 1 / shift, state - start
        if self._linear is not None:
            self._linear.solve(shift, shift * state, state)

    def note_explicit(self, rate: Array) -> None:
        """Take note of a stage's explicit rate."""
        if self.is_observed and self._terms.settles:
            self._lead = LEAD[self._stage] * rate + (self._lead if self._stage else 0)
            self._stage = (self._stage + 1) % len(LEAD)

    def end(self, time: float, state: Array, is_ark4: bool) -> None:
        if is_ark4 and self._terms.settles and self._last is not None:
            self._settle(state, *self._last)
        self._terms.end(time, state)

    def _settle(self, state: Array, time: float, span: float, change: Array) -> None:
        """Solve the last stage once more, with the explicit correction that ARK4 adds after it.

        That correction is small, but would swamp a stiff quantity, such as the drift that a field drives against drag.
        Such a quantity then still runs ahead of what drives it, though its integral over the step does not. Before an
        output that lead is removed, from the stiff directions alone: a solve keeps all the others.
        """

        def solved(start: Array) -> Array:
            result = start.copy()
            self._terms.solve(time, span, start, result)
            return result

        start = state - change
        state[:] = solved(start)
        if self.is_observed:
            lead = -span * self._lead
            for _ in range(2):
                lead -= solved(start + lead) - state
            state[:] = solved(start + lead)
