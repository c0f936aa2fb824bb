"""Fields that a user declares by an equation of their own."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from femom.arrays import Array
from femom.errors import InputError
from femom.physics.indices import AXES
from femom.physics.law import DECLARED
from femom.problem import checks
from femom.problem.constants import waits_for_units
from femom.problem.profiles import scalar_field
from femom.problem.species import Species
from femom.symbolic.expression import Expression, Scalar, symbol
from femom.symbolic.functions import padded
from femom.symbolic.tracing import MOMENTUM, POSITION, TIME, as_expressions, names_of


@waits_for_units
@dataclass
class Field:
    """A continuous scalar field φ that obeys your own equation, and that laws may use in G, F and R.

    ```python
    def screened(state, w):
        phi = state["phi"]
        return (state["dust.density"] * w - inner(grad(phi), grad(w)) - phi * w / length**2) * dx

    phi = femom.Field("phi", screened)
    law = femom.Law(G=["ux"], F=["-phi_x"])
    ```

    Args:
        name: In a law's formulas, `name` is its value and `name_x`, `name_y` and `name_z` are its slopes.
        equation: A function `equation(state, w)` that returns a UFL form, as that of a `Term` does. The form is zero
            for every test function w, or if the field evolves it equals `(∂t φ, w)`. A fluid's moments there include
            the particles that it has handed over. If a constant φ leaves the form unchanged, the mean of the source is
            left out, and φ has the mean zero.
        evolving: Whether it has a rate of change. Otherwise it is solved for in each stage.
        initial: The profile that an evolving field starts from, and Newton's first guess for any other.
        boundaries: Its given values, as profiles by the names of boundaries. `"default"` stands for all others. Where
            none is given, or None, the form's natural condition holds.
        energy: A function `energy(state)` that returns its energy as a UFL functional. That is then a part of the
            total, and the field's work on the species is no longer counted as coming from outside.
        force: A function of a species that returns a force on it, in `value` and `gradient`. It is added to every law.
        implicit: Whether the equation of an evolving field is implicit while it would limit the step, as diffusion
            does.

    Attributes:
        value: Its symbol, for laws that are Python functions.
        gradient: Likewise its three slopes, as a NumPy array.
    """

    name: str
    equation: Callable[[Any, Any], Any]
    _: KW_ONLY
    evolving: bool = False
    initial: Any = 0
    boundaries: Any = None
    energy: Callable[[Any], Any] | None = None
    force: Callable[[Species], Any] | None = None
    implicit: bool = False

    def __post_init__(self) -> None:
        self.name = checks.name(self.name, "fields")
        self.label = label = f"the field '{self.name}'"
        if not self.name.isidentifier() or self.name in (
            *names_of(*MOMENTUM, *POSITION, TIME),
            *(f + axis for f in "EB" for axis in ("", *AXES)),
        ):
            raise InputError(f"{label} needs a name that a formula can tell from others, such as 'phi'. Rename it.")
        for key in ("equation", "energy", "force"):
            function = getattr(self, key)
            if (function is not None or key == "equation") and (
                not callable(function) or hasattr(function, "integrals")
            ):
                raise InputError(f"the {key} of {label} must be a Python function. See help(femom.Field).")
        self.evolving, self.implicit = (
            checks.flag(self.evolving, f"{label}: evolving"),
            checks.flag(self.implicit, f"{label}: implicit"),
        )
        self.initial = scalar_field(self.initial, f"{label}: initial")
        self.boundaries = {
            key: value if value is None else scalar_field(value, f"{label}: boundaries.{key}", timed=not self.evolving)
            for key, value in checks.table(self.boundaries or {}, f"{label}: boundaries").items()
        }

    @property
    def value(self) -> Expression:
        return symbol(f"{DECLARED}{self.name}")

    @property
    def gradient(self) -> Array:
        return np.array([symbol(f"{DECLARED}{self.name}_{axis}") for axis in AXES], dtype=object)

    def names(self) -> dict[str, Expression]:
        """Return its symbols by their names in formulas."""
        return {each.operands[0].removeprefix(DECLARED): each for each in (self.value, *self.gradient)}

    def force_on(self, species: Species) -> list[Scalar]:
        """Return the three components of its `force`."""
        assert self.force is not None
        names = names_of(*MOMENTUM, *POSITION, TIME) | self.names()
        return padded(as_expressions(self.force(species), f"the force of {self.label}", names))
