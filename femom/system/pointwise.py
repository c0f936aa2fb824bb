"""From the physics, which is arithmetic on symbols, to UFL."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import ufl
from ufl.core.expr import Expr

from femom.fem.measures import radial_axis
from femom.symbolic.expression import Expression, Scalar, evaluate
from femom.symbolic.external import calls
from femom.symbolic.variables import bind, normal


class Pointwise:
    """Replays expressions on UFL. `coefficient` gives the UFL for a call of an external function."""

    def __init__(self, mesh: Any, values: Mapping[str, Expr], coefficient: Callable[[Expression], Expr]) -> None:
        self._mesh, self._coefficient = mesh, coefficient
        self.position, self.normal = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
        self._values = {**dict(zip("xyz", self.position)), **bind(normal(len(self.normal)), self.normal), **values}
        self._known: dict[Expression, Any] = {}

    def given(self, symbols: Sequence[Expression], values: Any) -> "Pointwise":
        """Return the same, with values for more symbols."""
        return Pointwise(self._mesh, {**self._values, **bind(symbols, values)}, self._coefficient)

    def restricted(self, side: str) -> "Pointwise":
        """Return the same on one side of an interior facet."""
        values = {name: value(side) for name, value in self._values.items()}
        return Pointwise(self._mesh, values, lambda node: self._coefficient(node)(side))

    def __call__(self, expressions: Sequence[Scalar]) -> Expr:
        """Return the expressions as a UFL vector."""
        self._known |= {node: self._coefficient(node) for node in calls(expressions) if node not in self._known}
        return ufl.as_vector(evaluate(expressions, self._values, self._known))

    def scalar(self, expression: Scalar) -> Expr:
        return self([expression])[0]


def total_vector(density: Expr, dx: ufl.Measure) -> list[ufl.Form]:
    """The three components of a vector's integral. Around an axis of revolution, all but the axial one cancel."""
    radial = radial_axis(dx)
    return [density[axis] * int(radial is None or axis == 1 - radial) * dx for axis in range(3)]


def vanishes(form: ufl.Form) -> bool:
    return all(isinstance(each.integrand(), ufl.classes.Zero) for each in form.integrals())


def terminals(forms: Iterable[ufl.Form]) -> set[Expr]:
    """Return the Functions, Constants and other leaves of some forms."""
    return {leaf for form in forms for leaf in ufl.algorithms.extract_type(form, ufl.classes.Terminal)}
