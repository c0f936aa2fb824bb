"""How fast the given functions of time change, which the step must follow."""

from collections.abc import Sequence

import numpy as np

from femom.fem.domain import Domain
from femom.symbolic.calculus import derivative
from femom.symbolic.expression import Scalar, free_symbols
from femom.symbolic.guards import lenient
from femom.symbolic.tracing import TIME


class Driving:
    """Their peak rate over their peak size, at a sample of the cells."""

    def __init__(self, domain: Domain, drivers: Sequence[Scalar]) -> None:
        drivers = [each for each in lenient(drivers) if "t" in free_symbols([each])]
        self._domain, self._expressions = domain, [*drivers, *derivative(drivers, TIME)]
        self._fractions = np.arange(60) * 0.6180339887 % 1  # never in step with a period
        self._cells = np.flatnonzero(domain.mesh.cell_ids % (domain.mesh.cell_count // 200 + 1) == 0)
        self._points = domain.reference.vertices.mean(axis=0)[None].repeat(60, axis=0)

    def rate(self, time: float, span: float) -> float:
        if not self._expressions:
            return 0.0
        values = self._domain.evaluate(self._expressions, self._points, self._cells, time + span * self._fractions)
        peaks = self._domain.maxima(np.nan_to_num(abs(values), posinf=0).max(axis=(0, 1), initial=0))
        sizes, slopes = np.reshape(peaks, (2, -1))
        return float(max(slopes[sizes > 0] / sizes[sizes > 0], default=0.0))
