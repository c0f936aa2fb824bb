"""The bookkeeping of a run: what has entered by which way, and what else must be remembered besides the state."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from femom.arrays import Array
from femom.errors import InputError
from femom.fem.domain import Domain
from femom.system.unknowns import Unknown


@dataclass(frozen=True)
class Budget:
    """A way by which "energy" or "mass" enters. Its running total is part of the state."""

    quantity: str
    source: str
    receiver: str

    @property
    def column(self) -> str:
        return f"{self.quantity}_in.{self.source}.{self.receiver}"


class Ledger(Unknown):
    """Each rank's share of the running total of every budget. Some are `exposed`, since an equation reads them."""

    def __init__(self, domain: Domain) -> None:
        super().__init__("budgets", 0)
        self._domain, self.slots, self.exposed = domain, dict[Budget, int](), list[Budget]()

    def open(self, quantity: str, source: str, receiver: str, shared: bool = False) -> Budget:
        """Return a new budget, or if it may be `shared` the one of that name."""
        budget = Budget(quantity, source, receiver)
        if not shared and budget.column in [known.column for known in self.slots]:
            raise InputError(
                f"two budgets would share the column {budget.column}. Rename the boundary or species in it."
            )
        self.slots.setdefault(budget, len(self.slots))
        self.size = len(self.slots)
        return budget

    @property
    def count(self) -> int:
        return 0

    def add(self, array: Array, budget: Budget, share: float) -> None:
        """Add this rank's share to a total in a state, or to its rate."""
        array[self.block.start + self.slots[budget]] += share

    def totals(self, state: Array) -> dict[Budget, float]:
        """Return each total since the start, over all ranks."""
        return dict(zip(self.slots, self._domain.total(state[self.block]).tolist(), strict=True))

    def values(self, state: Array) -> Array:
        totals = self.totals(state)
        return np.array([totals[budget] for budget in self.exposed if self._domain.comm.rank == 0])

    def assign(self, state: Array, values: Array) -> None:
        state[self.block][[self.slots[budget] for budget in self.exposed]] = values if len(values) else 0


@dataclass
class History:
    """What callbacks keep from step to step, in the solver's units. A checkpoint stores it."""

    initial_energy: float = 0.0
    initial_masses: list[float] = field(default_factory=list)
    peak_energy: float = 0.0  # of the fields, which gives errors a scale
    gauss_correction: float = 0.0  # the sum of the roots of the energies of the gradients added to E
    energy_correction: float = 0.0  # the sum of the sizes of the corrections of `conserve_energy`
    mean_state: Array | None = None  # the running mean that those corrections move away from
    monitor: dict[str, float] = field(default_factory=dict)
    handed_over: dict[str, dict[str, Any]] = field(default_factory=dict)  # when and how much, in the user's units
