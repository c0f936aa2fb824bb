"""What the simulation needs of a field model. On its own, this is the model with prescribed fields."""

from collections.abc import Callable

import numpy as np

from femom.context import Context, Flow, Rates
from femom.fem.reference import Array

Charge = Callable[[], Array]  # gives (ρ, φ) of all species, for each owned basis function φ of the potential


class FieldSolver:
    size = 0

    def __init__(self, context: Context) -> None:
        self.context = context
        self.local = context.fields
        self.flows: list[Flow] = []

    def initial_state(self, charges: list[Array]) -> Array:
        """The state at time zero, given each species' charge."""
        return np.zeros(0)

    def load(self, time: float, state: Array, charge: Charge) -> None:
        """Put E and B in `context.fields`, for the species to read."""

    def rate(self, time: float, rate: Array, flows: Array, with_waves: bool = True) -> None:
        """The rate of the state that was loaded, once the species have added their currents."""

    def restore_gauss(self, state: Array, charge: Charge) -> float:
        """Add a gradient to E so that Gauss's law holds, and give that gradient's energy."""
        return 0.0

    def energies(self) -> tuple[float, float]:
        """The electric and magnetic energy of the fields that were loaded."""
        return 0.0, 0.0

    def momentum(self) -> Array:
        return np.zeros(3)

    def residuals(self, state: Array, charges: list[Array], energy_scale: float) -> tuple[float, float]:
        """The relative errors in Gauss's law and in div B = 0."""
        return 0.0, 0.0

    def rates(self) -> Rates:
        return Rates()

    def error_scales(self, energy: float) -> Array:
        """How large each unknown would be if this energy were spread evenly over them."""
        return np.zeros(0)

    def from_fields(self, electric: Array, magnetic: Array, charge: Charge) -> Array:
        """The state that has these owned unknowns of E and B."""
        return np.zeros(0)
