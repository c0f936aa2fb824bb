"""Bodies of revolution. `radial` is the mesh's axis that is the radius r, and the third component is azimuthal."""

from femom.physics.law import Law, Vector
from femom.symbolic.calculus import derivative
from femom.symbolic.expression import Scalar
from femom.symbolic.functions import padded
from femom.symbolic.tracing import POSITION


def with_turning(curl: Vector, field: Vector, radial: int, radius: Scalar) -> list[Scalar]:
    """Turn the plane curl of a field into the true one. The azimuth's own direction has the curl (r̂ × θ̂)/r."""
    result = list(curl)
    result[1 - radial] = result[1 - radial] + (2 * radial - 1) * field[2] / radius
    return result


def with_spreading(divergence: Scalar, field: Vector, radial: int, radius: Scalar) -> Scalar:
    """Turn the plane divergence of a field into the true one."""
    return divergence + field[radial] / radius


def curl(field: Vector, radial: int | None) -> list[Scalar]:
    """The curl of expressions in position, in a body of revolution or else in Cartesian axes."""
    slopes = [derivative(field, each) for each in POSITION]
    plane = [slopes[i - 2][i - 1] - slopes[i - 1][i - 2] for i in range(3)]
    return plane if radial is None else with_turning(plane, field, radial, POSITION[radial])


def divergence(field: Vector, radial: int | None) -> Scalar:
    """Likewise the divergence."""
    plane = sum(derivative([each], x)[0] for each, x in zip(field, POSITION))
    return plane if radial is None else with_spreading(plane, field, radial, POSITION[radial])


def inertial_law(law: Law, radial: int, curvature: Scalar) -> Law:
    """Return the centrifugal and Coriolis forces alone: G_θ (u_θ r̂ − u_r θ̂) times the curvature 1/r."""

    def force(u: Vector, x: Vector, t: Scalar) -> Vector:
        result: list[Scalar] = [0] * len(u)
        if len(u) == 3:
            turning = padded(law.G(u, x, t))[2] * curvature
            result[radial], result[2] = turning * u[2], -turning * u[radial]
        return result

    return Law(lambda u, x, t: [0], force)
