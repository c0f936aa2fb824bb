"""Self-gravity, as a declared field."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from femom.problem import checks
from femom.problem.constants import waits_for_units
from femom.problem.declared import Field
from femom.problem.fields import Boundary, Fields
from femom.problem.species import Species

NEWTONS_CONSTANT = {"si": 6.6743e-11, "gaussian": 6.6743e-8}  # CODATA 2018


@waits_for_units
@dataclass(kw_only=True)
class Gravitational(Fields):
    """Newton's gravity: ∇²φ = 4π G ρ, and the force −m ∇φ on every species.

    A boundary that is a `"conductor"`, which is the default, has the given `potential`, and at a `"magnetic"` one the
    normal slope of φ is zero. If no boundary has a potential, as on a periodic mesh, the mean of ρ is left out.

    Args:
        constant: G. The default is nature's in SI and Gaussian units, and otherwise 1.
        external_E: A field that acts on charged species (V/m in SI). It may depend on time.
        external_B: Likewise (T in SI).
    """

    constant: float | None = None
    has_potential: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self.constant = checks.optional_positive(self.constant, "fields.constant")

    def declared(self, species: Sequence[Species], boundaries: Mapping[Any, Boundary], units: str) -> list[Field]:
        from ufl import dx, grad, inner  # slow to import

        strength = 4 * math.pi * (self.constant or NEWTONS_CONSTANT.get(units, 1.0))

        def stiffness(state: Any, w: Any) -> Any:
            return inner(grad(state["potential"]), grad(w)) / strength * dx

        def source(state: Any, w: Any) -> Any:
            return sum(one.mass * state[f"{one.name}.density"] for one in species) * w * dx

        field = Field(
            "potential",
            lambda state, w: stiffness(state, w) + source(state, w),
            boundaries={
                key: wall.potential if wall.field_wall.conducting else None for key, wall in boundaries.items()
            },
            # The action that Poisson's equation makes stationary. With φ = 0 on the walls it is ∫ ρφ/2 dx.
            energy=lambda state: 0.5 * stiffness(state, state["potential"]) + source(state, state["potential"]),
            force=lambda matter: -matter.mass * field.gradient,
        )
        return [field]
