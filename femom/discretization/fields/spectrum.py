"""The spectral radius of the discrete Maxwell operator, which bounds an explicit step."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from femom.discretization.fields.absorbing import AbsorbingWall
from femom.discretization.fields.mass import Mass
from femom.symbolic.functions import dot
from femom.symbolic.tracing import POSITION

LANCZOS_STEPS = 20


def spectral_radius(
    mass: Mass, curl: Any, weak_curl: Callable[[Any, Any], None], walls: Sequence[AbsorbingWall]
) -> float:
    """The larger of the highest frequency and the walls' fastest damping, which bounds every eigenvalue."""
    magnetic = curl.createVecLeft()

    def curl_curl(electric: Any, load: Any) -> None:
        curl.mult(electric, magnetic)
        weak_curl(magnetic.array_r, load)

    def absorption(electric: Any, load: Any) -> None:
        load.set(0)
        for wall in walls:
            wall.absorb(electric, load)
        load.scale(-1)

    frequency = np.sqrt(_largest_eigenvalue(curl_curl, mass))
    return float(max(frequency, _largest_eigenvalue(absorption, mass) if walls else 0))


def _largest_eigenvalue(operator: Callable[[Any, Any], None], mass: Mass) -> float:
    """Of M⁻¹ operator, by the Lanczos recurrence. It starts from noise that does not depend on the partition."""
    position = POSITION[: mass.space.domain.dimension]
    values = mass.project([((dot(position, [k, 0.73 * k, 1.37 * k]) + k) ** 2).sin() for k in (31, 37, 43)], "")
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
