"""How fast a user's terms act on the quantities that they change, so that the automatic step can allow for them."""

from collections.abc import Callable, Sequence

import numpy as np

from femom.arrays import Array
from femom.fem.domain import Domain
from femom.fields.base import FieldSolver
from femom.fields.maxwell import MaxwellSolver
from femom.fluids.species import FluidSolver
from femom.symbolic.tracing import noise

ITERATIONS = 10
MARGIN = 1.3  # so few iterations fall short of the largest eigenvalue
NUDGE = 1e-6  # of the state's size, in differences
LEAST_SIZE = 1e-6  # of a field or a speed, in the solver's units


class Stiffness:
    """Power iteration on the terms' Jacobian. Its norm and its start are the same on any number of ranks."""

    def __init__(self, domain: Domain, fields: FieldSolver, fluids: Sequence[FluidSolver]) -> None:
        self._domain, self._fluids = domain, fluids
        self._fields = []
        if isinstance(fields, MaxwellSolver):
            self._fields = [(fields.mass, fields.electric), (fields.magnetic_mass, fields.magnetic)]
        self._field_noise = [mass.noise() for mass, _ in self._fields]
        self._fluid_noise = [
            domain.project([noise(domain.dimension, 47 + c) for c in range(each.shape[2])], "") for each in fluids
        ]

    def _field_norm(self, vector: Array) -> float:
        return float(np.sqrt(2 * sum(mass.energy(vector[block]) for mass, block in self._fields) / self._domain.volume))

    def __call__(self, rate_of: Callable[[Array], Array], state: Array, blocks: Sequence[slice]) -> tuple[float, float]:
        """Return the Jacobian's spectral radius, and its rate on the state itself. `blocks` are the fluids'."""
        domain, rate = self._domain, rate_of(state)
        field_size = max(self._field_norm(state), self._field_norm(rate)) or LEAST_SIZE
        sizes = [np.array(each.typical_sizes(state[block], LEAST_SIZE)) for each, block in zip(self._fluids, blocks)]

        def norm(vector: Array) -> float:
            squares = sum(
                np.square(domain.reference.values @ each.nodal(vector[block]) / size).sum(axis=2).ravel() @ weights
                for each, block, size in zip(self._fluids, blocks, sizes)
            )
            return float(
                np.hypot(self._field_norm(vector) / field_size, np.sqrt(domain.total(squares) / domain.volume))
            )

        def jacobian(vector: Array) -> tuple[Array, float]:
            """Return the product with the vector's direction, and its norm."""
            if not 0 < (length := norm(vector)) < np.inf:
                return vector, 0.0
            product = (rate_of(state + NUDGE / length * vector) - rate) / NUDGE
            return product, float(np.nan_to_num(norm(product), posinf=0))

        weights, vector, changed = (
            domain.weights(domain.reference.rule).ravel(),
            np.zeros_like(state),
            np.zeros_like(state),
        )
        for (_, block), values in zip(self._fields, self._field_noise):
            vector[block], changed[block] = field_size * values, domain.maximum(abs(rate[block])) > 0
        for each, block, size, values in zip(self._fluids, blocks, sizes, self._fluid_noise):
            vector[block] = (values * size).ravel()
            each.nodal(changed[block])[:] = np.array(domain.maxima(abs(each.nodal(rate[block])).max(axis=(0, 1)))) > 0
        gains = []
        for _ in range(ITERATIONS):
            vector, gain = jacobian(vector)
            gains.append(gain)
        radius = float(np.sqrt(gains[-1] * gains[-2]))  # two terms may feed each other
        if not radius:
            return 0.0, 0.0
        # Stiff modes that the state hardly holds need only be stable. From rest, the rate shows where it is going.
        return MARGIN * radius, min(jacobian(changed * (state - rate / radius))[1], radius)
