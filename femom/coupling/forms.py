"""The terms by which species act on the fields."""

from ufl import Form, Measure, inner
from ufl.core.expr import Expr


def current(J: Expr, w: Expr, dx: Measure) -> Form:
    """The current of a species or an antenna, in Ampère's law: −∫ J · w dx."""
    return -inner(J, w) * dx


def charge(density: Expr, psi: Expr, dx: Measure) -> Form:
    """The charge of a species or of the background: ∫ ρ ψ dx."""
    return density * psi * dx
