"""What materials add to the equations of the fields. Their ε and μ are coefficients of the other forms."""

from ufl import Form, Measure, grad, inner
from ufl.core.expr import Expr


def conduction(E: Expr, w: Expr, conductivity: Expr, dx: Measure) -> Form:
    """Ohm's law, in Ampère's: −∫ σ E · w dx."""
    return -inner(conductivity * E, w) * dx


def relaxation(potential: Expr, psi: Expr, conductivity: Expr, dx: Measure) -> Form:
    """The rate of the charge that conduction moves, in an electrostatic run: −∫ σ ∇φ · ∇ψ dx."""
    return -inner(conductivity * grad(potential), grad(psi)) * dx
