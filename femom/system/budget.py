"""The bookkeeping of a run: what has entered by which way, and what else must be remembered besides the state."""

from dataclasses import dataclass, field
from typing import Any

from femom.arrays import Array


@dataclass(frozen=True)
class BudgetTerm:
    """A way by which "energy" or "mass" enters. Its running total is part of the state."""

    quantity: str
    source: str
    receiver: str

    @property
    def column(self) -> str:
        return f"{self.quantity}_in.{self.source}.{self.receiver}"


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
