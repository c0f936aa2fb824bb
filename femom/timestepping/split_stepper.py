"""A step in which a part of the state is moved by the problem itself, and the rest by PETSc TS."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from femom.arrays import Array
from femom.fem.options import Options
from femom.semidiscrete import Splitting
from femom.timestepping.stepper import Scheme, Stepper


class SplitStepper(Stepper):
    """TS has a vector of the continuous entries alone, since the others are most of the state."""

    def __init__(
        self,
        state: Array,
        rate: Callable[[float, Array, Array], None],
        splitting: Splitting,
        scheme: Scheme,
        options: Options,
        comm: Any,
    ) -> None:
        self._whole, self._whole_rate, self._splitting = state, rate, splitting
        self._reach = scheme.stability  # in radians, of one step of TS
        self._rates = np.zeros(len(state))
        places = splitting.continuous(len(state))
        ends = np.cumsum([0, *(each.stop - each.start for each in places)]).tolist()
        self._places = [(place, slice(start, stop)) for place, start, stop in zip(places, ends, ends[1:])]
        self._continuous = np.zeros(ends[-1])
        super().__init__(self._continuous, self._continuous_rate, None, scheme, options, comm)

    def _take(self, whole: Array, part: Array) -> None:
        for outer, inner in self._places:
            part[inner] = whole[outer]

    def _put(self, part: Array) -> None:
        for outer, inner in self._places:
            self._whole[outer] = part[inner]

    def _continuous_rate(self, time: float, state: Array, rate: Array) -> None:
        self._put(state)
        self._whole_rate(time, self._whole, self._rates)
        self._take(self._rates, rate)

    def step(self, time: float, size: float, number: int) -> tuple[float, float]:
        def advance(start: float, span: float) -> None:
            self._take(self._whole, self._continuous)
            count = max(math.ceil(span * self._splitting.highest_frequency() / self._reach - 1e-9), 1)
            for k in range(count):
                Stepper.step(self, start + k * span / count, span / count, number)
            self._put(self._continuous)

        self._splitting.step(time, size, self._whole, advance)
        return size, size
