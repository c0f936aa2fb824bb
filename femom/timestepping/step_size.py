"""Choosing the time step."""

import math
from dataclasses import dataclass

import numpy as np

from femom.context import Rates
from femom.fem.domain import at_positions
from femom.timestepping.stepper import Scheme
from femom.symbolic.calculus import derivative
from femom.symbolic.expression import free_symbols
from femom.symbolic.tracing import TIME
from femom.discretization.system import System

LIGHT_MARGIN = 0.97  # the highest frequency is known well
TRANSPORT_MARGIN = 0.8  # speeds change between reviews
REVIEW_STEPS = (10, 40)  # between reviews, when transport limits the step and when it is far from doing so


@dataclass(frozen=True)
class Limits:
    stable: float
    accurate: float
    transport: float

    @classmethod
    def of(cls, rates: Rates, scheme: Scheme, driving: float) -> "Limits":
        oscillation = math.hypot(rates.plasma, rates.other)
        waves = math.hypot(rates.light, oscillation) / LIGHT_MARGIN
        transport = math.hypot(rates.transport, oscillation) / TRANSPORT_MARGIN
        return cls(
            scheme.stability / max(waves, transport, 1e-300),
            scheme.resolution / max(oscillation, driving, 1e-300),
            scheme.stability / max(transport, 1e-300),
        )

    @property
    def automatic(self) -> float:
        return min(self.stable, self.accurate)


def settled(current: float, wanted: float) -> float:
    """The step to use from now on. It changes rarely, since each change costs an implicit scheme a factorisation."""
    if current and 0.98 * current <= wanted < 1.3 * current:
        return current
    return 0.9 * wanted if wanted < current else wanted


def dividing(remaining: float, largest: float) -> float:
    """The largest equal steps that land on a stop."""
    return remaining / max(math.ceil(remaining / largest * (1 - 1e-9)), 1)


class Driving:
    """How fast the given functions of time change: their peak rate over their peak size, at a sample of the cells."""

    def __init__(self, system: System) -> None:
        self._domain = domain = system.context.domain
        drivers = [each for each in system.drivers() if "t" in free_symbols([each])]
        self._expressions = [*drivers, *derivative(drivers, TIME)]
        self._fractions = np.arange(60) * 0.6180339887 % 1  # never in step with a period
        some_cells = np.flatnonzero(domain.mesh.cell_ids % (domain.mesh.cell_count // 200 + 1) == 0)
        self._points = domain.positions(domain.reference.vertices.mean(axis=0)[None], some_cells).repeat(60, axis=1)

    def frequency(self, time: float, step: float) -> float:
        """Over the steps up to the next review."""
        if not self._expressions:
            return 0.0
        values = at_positions(self._expressions, self._points, time + REVIEW_STEPS[1] * step * self._fractions)
        peaks = self._domain.maxima(np.nan_to_num(abs(values), posinf=0).max(axis=(0, 1), initial=0))
        sizes, slopes = np.reshape(peaks, (2, -1))
        return float(max(slopes[sizes > 0] / sizes[sizes > 0], default=0.0))
