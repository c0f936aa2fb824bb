"""A scalar coefficient of the forms, such as a permittivity."""

from dataclasses import dataclass
from typing import Any

import firedrake

from femom.symbolic.expression import Scalar


@dataclass(frozen=True, eq=False)
class Weight:
    """The same function as an expression in position and as UFL. `cellwise` says that it is constant in each cell."""

    expression: Scalar = 1
    ufl: Any = 1
    cellwise: bool = True

    def plus(self, other: "Weight", factor: float = 1.0) -> "Weight":
        """Return the sum with a multiple of another. Its forms are compiled once for all factors."""
        return Weight(
            self.expression + factor * other.expression,
            self.ufl + firedrake.Constant(factor) * other.ufl,
            self.cellwise and other.cellwise,
        )


UNIT = Weight()
