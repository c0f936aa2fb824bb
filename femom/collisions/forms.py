"""Collisions, which act at a point and may join several fluids."""

from ufl import Form, Measure, inner
from ufl.core.expr import Expr


def collision(rates: Expr, w: Expr, dx: Measure) -> Form:
    """What an operator adds to one fluid's moments, given the states of all that take part: ∫ c(U_a, U_b) · w dx."""
    return inner(rates, w) * dx
