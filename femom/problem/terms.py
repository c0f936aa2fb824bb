"""Terms that a user adds to the equations."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from femom.errors import InputError
from femom.problem import checks


@dataclass
class Term:
    """A term of your own, added to the right side of `(∂t q, w) = …`.

    ```python
    ohm = femom.Term("ohm", "E", lambda state, w: -conductivity * inner(state["E"], w) * dx)
    ```

    Args:
        name: What the budgets count it under, as in the column `energy_in.ohm.fields`. Terms of several equations
            may share a name.
        equation: The quantity q: `"E"`, `"B"`, or a fluid's, such as `"e.density"`, `"e.v_x"`, `"e.v"` or `"e.S_xx"`.
        form: A function `form(state, w)` that returns a UFL form, linear in the test function `w`, which has the
            shape of q. `state[name]` is any quantity and `state.time` the time, as UFL on the mesh `state.mesh`.
            All are in your units, so the integrand over `dx` has those of q per time.
    """

    name: str
    equation: str
    form: Callable[[Any, Any], Any]

    def __post_init__(self) -> None:
        self.name = checks.name(self.name, "terms")
        if not isinstance(self.equation, str):
            raise InputError(f'the term \'{self.name}\' needs the name of an equation, such as "E" or "e.density".')
        if not callable(self.form) or hasattr(self.form, "integrals"):
            raise InputError(
                f"the term '{self.name}' needs a function that makes its form, as in "
                'lambda state, w: -inner(state["E"], w) * dx.'
            )

    @property
    def label(self) -> str:
        """Its key in `Simulation.forms()`."""
        return f"{self.equation}/{self.name}"
