"""How fast a user's terms act on the quantities that they change, so that the automatic step can allow for them."""

from collections.abc import Callable

import numpy as np

from femom.arrays import Array
from femom.coupling.context import Context
from femom.fluids.species import FluidSpecies
from femom.symbolic.tracing import noise
from femom.system.unknowns import FieldUnknown

ITERATIONS = 10
MARGIN = 1.3  # so few iterations fall short of the largest eigenvalue
DIFFERENCE_STEP = 1e-6  # of the state's size, in differences
LEAST_SIZE = 1e-6  # of a field or a speed, in the solver's units


class Stiffness:
    """Power iteration on the terms' Jacobian. Its norm and its start are the same on any number of ranks.

    A Krylov method of PETSc's would use the plain norm of the state, whose entries have many scales.
    """

    def __init__(self, context: Context) -> None:
        self._domain, self._fluids = context.domain, context.all(FluidSpecies)
        groups = (
            [unknown for unknown in own.unknowns if isinstance(unknown, FieldUnknown)] for own in context.components
        )
        self._groups = [group for group in groups if group]  # each has one scale, as E and B do
        self._noise = {unknown: unknown.mass_matrix.noise() for group in self._groups for unknown in group}
        self._fluid_noise = [
            self._domain.project([noise(self._domain.dimension, 47 + c) for c in range(fluid.shape[2])], "")
            for fluid in self._fluids
        ]

    def _field_norms(self, vector: Array) -> Array:
        energies = [sum(each.mass_matrix.energy(vector[each.block]) for each in group) for group in self._groups]
        return np.sqrt(2 * np.abs(energies) / self._domain.volume)

    def __call__(self, rate_of: Callable[[Array], Array], state: Array) -> tuple[float, float]:
        """Return the Jacobian's spectral radius, and its rate on the state itself."""
        domain, rate = self._domain, rate_of(state)
        blocks = [fluid.unknown.block for fluid in self._fluids]
        field_sizes = [size or LEAST_SIZE for size in np.maximum(self._field_norms(state), self._field_norms(rate))]
        sizes = [np.array(fluid.typical_sizes(state[block], LEAST_SIZE)) for fluid, block in zip(self._fluids, blocks)]

        def norm(vector: Array) -> float:
            squares = sum(
                np.square(domain.reference.values @ fluid.nodal(vector[block]) / size).sum(axis=2).ravel() @ weights
                for fluid, block, size in zip(self._fluids, blocks, sizes)
            )
            return float(
                np.sqrt(
                    np.square(self._field_norms(vector) / field_sizes).sum() + domain.total(squares) / domain.volume
                )
            )

        def jacobian(vector: Array) -> tuple[Array, float]:
            """Return the product with the vector's direction, and its norm."""
            if not 0 < (length := norm(vector)) < np.inf:
                return vector, 0.0
            product = (rate_of(state + DIFFERENCE_STEP / length * vector) - rate) / DIFFERENCE_STEP
            return product, float(np.nan_to_num(norm(product), posinf=0))

        weights, vector, changed = (
            domain.weights(domain.reference.rule).ravel(),
            np.zeros_like(state),
            np.zeros_like(state),
        )
        for unknown, size in ((each, size) for group, size in zip(self._groups, field_sizes) for each in group):
            vector[unknown.block] = size * self._noise[unknown]
            changed[unknown.block] = domain.maximum(abs(rate[unknown.block])) > 0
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
