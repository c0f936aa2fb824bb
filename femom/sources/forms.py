"""Sources that create species."""

from ufl import Form, Measure, inner
from ufl.core.expr import Expr


def creation(rates: Expr, w: Expr, dx: Measure) -> Form:
    """The moments of what is born, at a rate S that may depend on other fluids: ∫ S m(U) · w dx."""
    return inner(rates, w) * dx
