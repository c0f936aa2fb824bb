"""Which terms of a system may be implicit, and which of them share a stage."""

from collections.abc import Callable
from functools import partial

from femom.arrays import Array
from femom.collisions.component import Collisions
from femom.fields.base import FieldSolver
from femom.fields.conduction import Conduction
from femom.oscillations.component import Oscillations
from femom.semidiscrete import StiffPart, StiffTerms


class WithConduction:
    """The `StiffTerms` of a system that conducts. The others change neither E nor any charge, so they are solved next.

    A state starts with the fields' block, and `charge` gives the charge of the species in one.
    """

    def __init__(self, conduction: Conduction, others: StiffTerms, charge: Callable[[Array], Array]) -> None:
        self._conduction, self._others, self._charge = conduction, others, charge
        self.always_implicit, self.settles, self.varies = others.always_implicit, others.settles, others.varies
        self.implicit = others.implicit

    @property
    def implicit(self) -> bool:
        return self._conduction.implicit

    @implicit.setter
    def implicit(self, value: bool) -> None:
        self._conduction.implicit = self._others.implicit = value

    def decay_rates(self, time: float, state: Array) -> tuple[float, float]:
        fastest, slowest = self._others.decay_rates(time, state)
        return max(fastest, self._conduction.fastest), min(slowest, self._conduction.slowest)

    def begin(self, time: float, step: float, state: Array) -> None:
        self._conduction.begin(step)
        self._others.begin(time, step, state)

    def first_rate(self, time: float, state: Array, rate: Array) -> None:
        self._others.first_rate(time, state, rate)
        self._conduction.first_rate(time, state, rate, partial(self._charge, state))

    def solve(self, time: float, span: float, start: Array, state: Array) -> None:
        self._conduction.solve(time, span, state, partial(self._charge, state))
        self._others.solve(time, span, state.copy(), state)

    def end(self, time: float, state: Array) -> None:
        self._others.end(time, state)


def stiff_parts(
    fields: FieldSolver, collisions: Collisions, oscillations: Oscillations | None, charge: Callable[[Array], Array]
) -> tuple[StiffPart | None, StiffTerms | None]:
    """Return the linear part and the other terms. Conduction goes with any other implicit term that changes E."""
    linear = None if oscillations else fields.stiff_part()  # else their stage includes it
    if fields.conduction and not (linear or (oscillations and oscillations.drives_field)):
        return None, WithConduction(fields.conduction, oscillations or collisions, charge)
    if fields.conduction:
        fields.conduction.implicit = True
    return linear, oscillations or collisions or None
