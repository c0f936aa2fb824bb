"""Choosing the time step."""

import math
from dataclasses import dataclass

import numpy as np

from femom.arrays import Array
from femom.semidiscrete import Rates
from femom.timestepping.stepper import Scheme

WAVE_MARGIN = 0.97  # the highest frequency is known well
TRANSPORT_MARGIN = 0.8  # speeds change between reviews
REVIEW_STEPS = (10, 40)  # between reviews, when transport limits the step and when it is far from doing so


@dataclass(frozen=True)
class Limits:
    """The largest steps that are stable, that are accurate, and that are stable for the transport alone."""

    stable: float
    accurate: float
    transport: float

    @classmethod
    def of(cls, rates: Rates, scheme: Scheme) -> "Limits":
        waves = math.hypot(rates.waves, rates.oscillation) / WAVE_MARGIN + rates.extra
        transport = math.hypot(rates.transport, rates.oscillation) / TRANSPORT_MARGIN + rates.extra
        return cls(
            scheme.stability / max(waves, transport, 1e-300),
            scheme.resolution / max(rates.oscillation, rates.change, 1e-300),
            scheme.stability / max(transport, 1e-300),
        )

    @property
    def automatic(self) -> float:
        return min(self.stable, self.accurate)


def driven_step(windows: Array, rates: Array, scheme: Scheme) -> float:
    """The largest step that resolves the given functions until the next review. It shrinks as a brief pulse nears."""
    steps = np.minimum(windows / REVIEW_STEPS[1], scheme.resolution / np.maximum(rates, 1e-300))
    return float(max(steps.max(), windows[0] / REVIEW_STEPS[1]))  # no step resolves a cusp


def settled(current: float, wanted: float) -> float:
    """The step to use from now on. It changes rarely, since each change costs an implicit scheme a factorisation."""
    if current and 0.98 * current <= wanted < 1.3 * current:
        return current
    return 0.9 * wanted if wanted < current else wanted


def dividing(remaining: float, largest: float) -> float:
    """The largest equal steps that land on a stop."""
    return remaining / max(math.ceil(remaining / largest * (1 - 1e-9)), 1)
