"""The largest eigenvalues of the discrete Maxwell operator, which bound an explicit step."""

from collections.abc import Callable
from typing import Any

import numpy as np

from femom.solvers.mass import Mass

LANCZOS_STEPS = 20


def largest_eigenvalue(operator: Callable[[Any, Any], None], mass: Mass) -> float:
    """Return that of M⁻¹ A by the Lanczos recurrence, where `operator(x, y)` puts A x in y and A is symmetric."""
    values = mass.noise()
    previous, values = np.zeros_like(values), values / np.sqrt(2 * mass.energy(values))
    vector, load = mass.space.vector(), mass.space.vector()
    diagonal, off_diagonal = [], [0.0]
    for _ in range(LANCZOS_STEPS):
        vector.array_w[:] = values
        operator(vector, load)
        diagonal.append(load.dot(vector))
        following = mass.solve(load.array_r) - diagonal[-1] * values - off_diagonal[-1] * previous
        off_diagonal.append(np.sqrt(2 * mass.energy(following)))
        if off_diagonal[-1] <= 1e-8 * max(diagonal):
            break
        previous, values = values, following / off_diagonal[-1]
    return float(np.linalg.eigvalsh(np.diag(diagonal) + np.diag(off_diagonal[1:-1], -1))[-1])
