"""Poisson's equation for the potential φ, with E = −∇φ. It has no rate: its terms sum to zero for every test ψ."""

from ufl import Form, Measure, grad, inner
from ufl.core.expr import Expr


def laplacian(potential: Expr, psi: Expr, dx: Measure, permittivity: Expr = 1) -> Form:
    """The Laplacian, integrated by parts: −∫ ε ∇φ · ∇ψ dx."""
    return -inner(permittivity * grad(potential), grad(psi)) * dx


def charge(density: Expr, psi: Expr, dx: Measure) -> Form:
    """The charge of a species or of the background: ∫ ρ ψ dx."""
    return density * psi * dx
