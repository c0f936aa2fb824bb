"""What collisions and sources do to the fluids at one point, for the dispersion relation and the forecast."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import numpy as np

from femom.arrays import Array
from femom.fem.cell_data import CellData
from femom.symbolic.calculus import derivative
from femom.symbolic.expression import Scalar, evaluate
from femom.symbolic.external import calls
from femom.symbolic.variables import bind, coupled
from femom.system.semidiscretization import System

Changes = Callable[[Mapping[str, Sequence[Scalar]]], Mapping[str, Sequence[Scalar]]]


class LocalChanges:
    """A state is those of all fluids, joined. `changes` gives their rates from their symbols, by name."""

    def __init__(self, system: System, changes: Changes, position: Sequence[float]) -> None:
        states = {each.name: coupled(k, each.closure.size) for k, each in enumerate(system.fluids.values())}
        found = changes(states)
        self._unknowns = [each for state in states.values() for each in state]
        rates = [each for name, state in states.items() for each in found.get(name, [0] * len(state))]
        data = calls(rates, CellData)  # these have values only on the mesh, and count with their means
        means = system.domain.statistics(data, "the collisions and sources")[2].tolist() if data else []
        self._rates, self._position = evaluate(rates, {}, dict(zip(data, means))), dict(zip("xyz", position))

    def _at(self, expressions: Sequence[Scalar], state: Array) -> Array:
        return np.array(evaluate(expressions, bind(self._unknowns, state) | self._position | {"t": 0.0}), dtype=float)

    @cached_property
    def _slopes(self) -> list[Scalar]:
        return [entry for each in self._unknowns for entry in derivative(self._rates, each)]

    def jacobian(self, state: Array) -> Array:
        """Return that of the rates by the state, with the given functions as they are at the start."""
        return self._at(self._slopes, state).reshape(len(state), len(state)).T

    def evolved(self, state: Array, times: Array) -> Array:
        """Return [time, component]: what these changes alone make of a state. The times start at zero."""
        from scipy.integrate import solve_ivp  # slow to import

        found = solve_ivp(
            lambda _, now: self._at(self._rates, now),
            (0, times[-1]),
            state,
            "LSODA",
            times,
            jac=lambda _, now: self.jacobian(now),
            atol=1e-14,
        ).y.T
        return found[np.minimum(np.arange(len(times)), len(found) - 1)]  # if it runs away, it stays at the last
