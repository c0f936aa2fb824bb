"""The implicit stages of an IMEX step with terms that are not linear, as PETSc's nonlinear solver."""

from collections.abc import Callable

from femom.arrays import Array
from femom.semidiscrete import StiffPart, StiffTerms


class Stages:
    """The terms and the linear part act on different entries of the state, so they are solved one after the other.

    `within` moves a time to the step's own side of any jump.
    """

    def __init__(self, terms: StiffTerms, linear: StiffPart | None, within: Callable[[float], float]) -> None:
        self._terms, self._linear, self._within = terms, linear, within
        self._last: tuple[float, float, Array] | None = None

    def begin(self, time: float, step: float, state: Array) -> None:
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

    def end(self, time: float, state: Array, settle: bool) -> None:
        """With `settle`, solve the last stage once more, with the explicit correction that follows it.

        That correction is small, but would swamp a stiff quantity, such as the drift that a field drives against drag.
        """
        if settle and self._last is not None:
            last_time, span, change = self._last
            state -= change
            self._terms.solve(last_time, span, state.copy(), state)
        self._terms.end(time, state)
