"""A step in which a part of the state is moved by the problem itself, and the rest by PETSc TS."""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

from femom.arrays import Array
from femom.fem.options import Options
from femom.system.semidiscretization import Semidiscretization
from femom.system.unknowns import Unknown
from femom.timestepping.stepper import Scheme, Stepper


class Splitting(Protocol):
    """A way to take a step in which some unknowns are `moved` by other means than their rate."""

    moved: list[Unknown]
    light_leap: float  # the longest step for which the rest may follow its waves in several of its own

    def step(self, time: float, size: float, state: Array, advance: Callable[[float, float], None]) -> None:
        """Take a step in place. `advance(time, span)` moves the other unknowns by their rate. Collective."""


class SplitStepper(Stepper):
    """TS has a vector of the continuous entries alone, since the others are most of the state."""

    def __init__(
        self,
        system: Semidiscretization,
        rate: Callable[[float, Array, Array], None],
        splitting: Splitting,
        scheme: Scheme,
        options: Options,
    ) -> None:
        self._whole, self._whole_rate, self._splitting = system.state, rate, splitting
        self._per_time = system.wave_frequency / scheme.stability  # the steps of TS in a unit of time
        self._rates = np.zeros(len(system.state))
        places = [unknown.block for unknown in system.unknowns if unknown not in splitting.moved]
        ends = np.cumsum([0, *(place.stop - place.start for place in places)]).tolist()
        self._places = [
            (place, slice(start, stop)) for place, start, stop in zip(places, ends, ends[1:]) if stop > start
        ]
        self._continuous = np.zeros(ends[-1])
        super().__init__(self._continuous, self._continuous_rate, scheme, options, system.domain.comm)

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
            count = max(math.ceil(span * self._per_time - 1e-9), 1)
            for k in range(count):
                Stepper.step(self, start + k * span / count, span / count, number)
            self._put(self._continuous)

        self._splitting.step(time, size, self._whole, advance)
        return size, size
