"""What lies beyond a gas's open wall."""

from collections.abc import Sequence

import numpy as np

from femom.arrays import Array
from femom.codegen.variables import CellVariable
from femom.fem.continuation import continuation
from femom.fluids.limiter_rules import VACUUM


class Surroundings(CellVariable):
    """The continuation of a gas in the cells along some walls, plus what that left out at the start.

    The second part keeps an equilibrium with a gradient at the wall. It scales with the density, the first component.
    """

    def __init__(self, gas: CellVariable, markers: Sequence[int], initial: Array) -> None:
        super().__init__(gas.domain, gas.size)
        self._gas, self.values = gas, initial.copy()
        self._cells, self._matrices = continuation(gas.domain, markers)
        inside = initial[self._cells]
        beyond = self._matrices @ inside
        filled = np.minimum(inside, beyond)[..., :1].min(axis=1, keepdims=True) > VACUUM
        self._left_out = (inside - beyond) * filled / np.where(filled, beyond[..., :1], 1)

    def follow(self) -> None:
        """Take the gas's present values."""
        beyond = self._matrices @ self._gas.values[self._cells]
        self.values[self._cells] = beyond + beyond[..., :1] * self._left_out

    def update_function(self) -> None:
        self.follow()
        super().update_function()
