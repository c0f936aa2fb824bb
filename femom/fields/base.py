"""What a system needs of a field model. On its own, this is the model with prescribed fields."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from femom.arrays import Array
from femom.codegen.operators import Operator
from femom.codegen.program import Program
from femom.codegen.variables import FieldVariable
from femom.fields.conduction import Conduction
from femom.fields.conductors import Conductors
from femom.fields.gauss import Charge
from femom.semidiscrete import StiffPart
from femom.symbolic.expression import Scalar
from femom.system.budget import BudgetTerm
from femom.system.drivers import Driver

ChargeOf = Callable[[Array], Array]  # takes a whole state to (ρ, φ)
RecordCharge = Callable[[Program, Array], None]  # has a program add that to an array


def load_of(operator: Callable[..., Any], variable: FieldVariable, *time: float) -> tuple[Array, Array]:
    """Return an operator's own load and its totals, and leave the variable's load as it was."""
    before = variable.load.copy()
    variable.load.fill(0)
    totals = operator(*time)
    load, variable.load[:] = variable.space.halo.summed(variable.load).copy(), before
    return load, totals


class FieldSolver:
    """The fields' block of the state. Methods without a state work on the fields that were loaded last."""

    size = 0
    is_driven = False  # whether a source may start waves later on
    accelerates_in_time = False  # whether E changes with time in a fixed state
    conductors: Conductors | None = None
    conduction: Conduction | None = None

    def __init__(self) -> None:
        self.budget_terms: list[BudgetTerm] = []

    def initial_state(self, charges: list[Array]) -> Array:
        """Return the state at time zero, given each species' charge."""
        return np.zeros(0)

    def load(self, time: float, state: Array, charge: Charge) -> None:
        """Set E and B, for the species to read."""

    def rate(self, time: float, rate: Array, budget: Array) -> None:
        """Write the rates of the state and of the budget terms, once the species have added their currents."""

    def record_load(self, program: Program, block: slice, charge: ChargeOf, recorded: RecordCharge | None) -> None:
        """Have a program `load` this block of its state. The charge is given as Python, and perhaps `recorded`."""
        if type(self).load is not FieldSolver.load:
            program.python(lambda time, state, _: self.load(time, state[block], partial(charge, state)))

    def record_rate(self, program: Program, block: slice, budget: slice) -> None:
        """Have a program do as `rate`."""
        if type(self).rate is not FieldSolver.rate:
            program.python(lambda time, _, rate: self.rate(time, rate[block], rate[budget]))

    def create_charge(self, rate: Array) -> float:
        """Take note of charge that appears without a current, as (∂t ρ, φ). Return this rank's share of its power."""
        return 0.0

    def displace(self, state: Array, load: Array) -> dict[BudgetTerm, float]:
        """Apply a current's impulse, −(∫ J dt, w). Return this rank's share of the energy that enters meanwhile."""
        return {}

    def stiff_part(self) -> StiffPart | None:
        """Return what `rate` leaves to an implicit scheme. It acts on a whole state, which starts with this block."""
        return None

    def restore_gauss(self, state: Array, charge: Charge) -> float:
        """Add a gradient to E so that Gauss's law holds, and return that gradient's energy."""
        return 0.0

    def energies(self) -> tuple[float, float]:
        """Return the electric and the magnetic energy."""
        return 0.0, 0.0

    def momentum(self) -> Array:
        return np.zeros(3)

    def residuals(self, state: Array, charges: list[Array], energy_scale: float) -> tuple[float, float]:
        """Return the relative errors in Gauss's law and in div B = 0."""
        return 0.0, 0.0

    def charges_on(self, charge: Array) -> dict[Any, float]:
        """Return the charge that the field shows on each conductor, beside this charge of the species."""
        return {}

    def highest_frequency(self) -> float:
        """Return that of the waves that `rate` includes."""
        return 0.0

    def drivers(self) -> list[Driver]:
        """Return the given functions whose changes in time the step must follow."""
        return []

    def error_scales(self, energy: float) -> Array:
        """Return how large each unknown would be if this energy were spread evenly over them."""
        return np.zeros(0)

    def from_fields(self, electric: Array, magnetic: Array, charge: Charge) -> Array:
        """Return the state that has these owned unknowns of E and B."""
        return np.zeros(0)

    def manufacture(
        self, electric: list[Scalar], magnetic: list[Scalar], charge: Scalar, current: list[Scalar]
    ) -> None:
        """Add the sources that make these fields a solution, beside this charge and current of the species."""

    def matrix_forms(self, densities: dict[str, Any]) -> dict[str, Any]:
        """Return the forms that are applied as matrices, by label. `densities` are the fluids' charges, as UFL."""
        return {}

    def update_functions(self, used: Any) -> None:
        """Give those of its own Functions in these forms that are in `used` their present values."""

    def operators(self) -> list[Operator]:
        """Return the operators of all other forms."""
        return []
