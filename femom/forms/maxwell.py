"""Maxwell's equations. E, B and the test functions have three components on a mesh of any dimension."""

from ufl import Form, Measure, SpatialCoordinate, as_vector, grad, inner, max_value
from ufl.core.expr import Expr
from ufl.domain import extract_unique_domain

from femom.fem.measures import radial_axis
from femom.forms.pointwise import total_vector
from femom.physics.revolution import with_turning
from femom.physics.walls import FieldWall
from femom.symbolic.functions import cross, dot


def curl(field: Expr, dx: Measure) -> Expr:
    """The curl of a three-vector that does not vary along the axes that the mesh lacks, or about the axis of `dx`."""
    mesh, radial = extract_unique_domain(field, expand_mesh_sequence=True), radial_axis(dx)

    def slope(component: int, axis: int) -> Expr:
        return field[component % 3].dx(axis % 3) if axis % 3 < mesh.geometric_dimension else 0

    plane = [slope(i + 2, i + 1) - slope(i + 1, i + 2) for i in range(3)]
    return as_vector(plane if radial is None else with_turning(plane, field, radial, SpatialCoordinate(mesh)[radial]))


def mass(field: Expr, w: Expr, dx: Measure) -> Form:
    """The left side of either law, with the rate for `field`: ∫ field · w dx."""
    return inner(field, w) * dx


def faraday_curl(E: Expr, w: Expr, dx: Measure) -> Form:
    """Faraday's law: −∫ curl E · w dx. But for a body of revolution, it holds at every point."""
    return -inner(curl(E, dx), w) * dx


def ampere_curl(B: Expr, w: Expr, dx: Measure) -> Form:
    """The curl in Ampère's law, integrated by parts: ∫ B · curl w dx."""
    return inner(B, curl(w, dx)) * dx


def current(J: Expr, w: Expr, dx: Measure) -> Form:
    """The current of a species or an antenna, in Ampère's law: −∫ J · w dx."""
    return -inner(J, w) * dx


def _surface_current(wall: FieldWall, E: Expr, normal: Expr) -> Expr:
    return as_vector(wall.surface_current(list(E), list(normal)))


def wall_current(wall: FieldWall, E: Expr, normal: Expr, w: Expr, ds: Measure) -> Form:
    """The current K that E drives along a wall: −∫ K(E) · w ds. An absorbing wall has K(E) = E − (E·n) n."""
    return -inner(_surface_current(wall, E, normal), w) * ds


def incoming_wave(wall: FieldWall, E_in: Expr, B_in: Expr, normal: Expr, w: Expr, ds: Measure) -> Form:
    """A wave that enters through a wall, with its B times its speed: ∫ K(E_in + n × B_in) · w ds."""
    return inner(_surface_current(wall, E_in + as_vector(cross(list(normal), list(B_in))), normal), w) * ds


def incoming_power(wall: FieldWall, E_in: Expr, B_in: Expr, normal: Expr, ds: Measure) -> Form:
    """The power of that wave, where it flows inwards: ∫ K(E_in) · (n × B_in) ds."""
    return max_value(inner(_surface_current(wall, E_in, normal), as_vector(cross(list(normal), list(B_in)))), 0) * ds


def kept_field(wall: FieldWall, E0: Expr, B0: Expr, normal: Expr, w: Expr, ds: Measure) -> Form:
    """What makes a wall act only on the change of the fields from E0 and B0: ∫ (K(E0) + n × B0) · w ds."""
    return inner(_surface_current(wall, E0, normal) + as_vector(cross(list(normal), list(B0))), w) * ds


def moving_laplacian(phi: Expr, psi: Expr, velocity: Expr, dx: Measure) -> Form:
    """Gauss's law for the potential of a charge in rigid motion: ∫ ∇φ · ∇ψ − (v · ∇φ)(v · ∇ψ) dx."""
    along = [dot(list(velocity), list(grad(each))) for each in (phi, psi)]
    return (inner(grad(phi), grad(psi)) - along[0] * along[1]) * dx


def moving_fields(gradient: Expr, velocity: Expr, w_E: Expr, w_B: Expr, dx: Measure) -> tuple[Form, Form]:
    """What A = v φ adds to E = −∇φ, and B, given ∇φ: ∫ (v · ∇φ) v · w dx and ∫ (∇φ × v) · w dx."""
    magnetic = as_vector(cross(list(gradient), list(velocity)))
    return inner(velocity, gradient) * inner(velocity, w_E) * dx, inner(magnetic, w_B) * dx


def implicit_stage(E: Expr, w: Expr, shift_squared: Expr, dx: Measure) -> Form:
    """The operator that an implicit stage inverts, with B eliminated and no walls: ∫ σ² E · w + curl E · curl w dx."""
    return (shift_squared * inner(E, w) + inner(curl(E, dx), curl(w, dx))) * dx


def plasma_stage(E: Expr, w: Expr, susceptibility: Expr, span_squared: Expr, dx: Measure) -> Form:
    """The same over σ², with the fluids eliminated too: ∫ (E + χ E) · w + τ² curl E · curl w dx. χ is given by rows."""
    polarisation = as_vector([sum(susceptibility[3 * i + j] * E[j] for j in range(3)) for i in range(3)])
    return (inner(E + polarisation, w) + span_squared * inner(curl(E, dx), curl(w, dx))) * dx


def field_momentum(E: Expr, B: Expr, dx: Measure) -> list[Form]:
    """The three components of ∫ E × B dx."""
    return total_vector(as_vector(cross(list(E), list(B))), dx)
