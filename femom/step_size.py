"""Choosing the time step."""

import math
from dataclasses import dataclass

import numpy as np

from femom.context import Rates
from femom.fem.domain import at_positions
from femom.stepping.stepper import Scheme
from femom.symbolic.calculus import derivative
from femom.symbolic.expression import free_symbols
from femom.symbolic.tracing import TIME
from femom.system import System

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
    if current and current <= wanted < 1.3 * current:
        return current
    return 0.9 * wanted if wanted < current else wanted


def dividing(remaining: float, largest: float) -> float:
    """The largest equal steps that land on a stop."""
    return remaining / max(math.ceil(remaining / largest * (1 - 1e-9)), 1)


def driving_frequency(system: System, end: float) -> float:
    """How fast the given functions of time change up to the end: their peak rate over their peak size."""
    domain = system.context.domain
    drivers = [each for each in system.drivers() if "t" in free_symbols([each])]
    if not drivers:
        return 0.0
    some_cells = np.flatnonzero(domain.mesh.cell_ids % (domain.mesh.cell_count // 200 + 1) == 0)
    centres = domain.positions(domain.reference.vertices.mean(axis=0)[None], some_cells)
    times = end * (np.arange(200) * 0.6180339887 % 1)  # never in step with a period
    values = at_positions([*drivers, *derivative(drivers, TIME)], centres.repeat(len(times), axis=1), times)
    sizes, slopes = np.reshape(domain.maxima(np.nan_to_num(abs(values), posinf=0).max(axis=(0, 1), initial=0)), (2, -1))
    return float(max(slopes[sizes > 0] / sizes[sizes > 0], default=0.0))
